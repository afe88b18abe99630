//! How long things take: refresh points, backoffs and their jitter.

use core::time::Duration;

use crate::{Issued, Policy};

/// Randomness as a pure function of the entropy, so that it adds no states to a model.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct Dice(u64);

impl Dice {
    pub(super) fn new(entropy: u64) -> Self {
        Self(scramble(entropy))
    }

    /// Up to a fifth of `span`.
    fn jitter(self, span: Duration, roll: u64) -> Duration {
        span / 5000 * (scramble(self.0.wrapping_add(roll)) % 1000) as u32
    }

    /// The name of the sign-in or sign-out that began `epoch` on this machine.
    pub(super) fn sign_in(self, epoch: u64) -> u64 {
        self.0.wrapping_add(epoch)
    }

    /// Whether this machine named `sign_in` in an epoch up to `epoch`.
    pub(super) fn named(self, sign_in: u64, epoch: u64) -> bool {
        (1..=epoch).contains(&sign_in.wrapping_sub(self.0))
    }

    /// How long after its issue a token should be refreshed.
    pub(super) fn refresh_point(self, policy: &Policy, lifetime: Duration, roll: u64) -> Duration {
        let margin = policy.refresh_margin.min(lifetime / 4);
        lifetime - margin - self.jitter(margin, roll)
    }

    /// How long to fail fast after a transient failure that followed `failures` others.
    pub(super) fn backoff(self, policy: &Policy, failures: u32) -> Duration {
        let full = doubled(policy.min_backoff, failures, policy.max_backoff);
        (full - self.jitter(full, failures.into())).max(policy.min_backoff)
    }
}

/// Tells a token that was old when it came from a local clock that is ahead.
#[derive(Clone, Default, PartialEq, Eq, Hash)]
pub(super) struct Skew {
    /// The end of the last exchange's token, if over half of its life seemed to be gone.
    aged: Option<Duration>,
}

impl Skew {
    /// Drops the stated end of an exchange's result where believing it would cause a loop: if it
    /// has passed, or if this is the second token in a row to arrive old.
    pub(super) fn correct<T>(&mut self, issued: &mut Issued<T>, wall: Duration) {
        let is_aged = |end: &Duration| {
            issued.lifetime.is_some_and(|life| end.saturating_sub(wall) < life / 2)
        };
        let aged = issued.expires_at.filter(is_aged);
        let is_second =
            core::mem::replace(&mut self.aged, aged).zip(aged).is_some_and(|(a, b)| a != b);
        issued.expires_at.take_if(|end| is_second || *end <= wall);
    }
}

/// `first`, doubled `times` times, but no more than `most`.
pub(super) fn doubled(first: Duration, times: u32, most: Duration) -> Duration {
    first.saturating_mul(2u32.saturating_pow(times)).min(most)
}

/// SplitMix64's output function: nearby inputs give unrelated outputs.
fn scramble(input: u64) -> u64 {
    let rounds = [(30, 0xbf58_476d_1ce4_e5b9), (27, 0x94d0_49bb_1331_11eb), (31, 1)];
    let start = input.wrapping_add(0x9e37_79b9_7f4a_7c15);
    rounds.iter().fold(start, |x, &(shift, factor)| (x ^ (x >> shift)).wrapping_mul(factor))
}
