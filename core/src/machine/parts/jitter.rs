use core::time::Duration;

/// Randomness as a pure function of the entropy, so that it adds no states to a model.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) struct Jitter(u64);

impl Jitter {
    pub(crate) fn new(entropy: u64) -> Self {
        Self(scramble(entropy))
    }

    /// Up to a fifth of `span`. The same `roll` gives the same share.
    pub(crate) fn of(self, span: Duration, roll: u64) -> Duration {
        span / 5000 * (scramble(self.0.wrapping_add(roll)) % 1000) as u32
    }
}

/// `first`, doubled `times` times, but no more than `most`.
pub(crate) fn doubled(first: Duration, times: u32, most: Duration) -> Duration {
    first.saturating_mul(2u32.saturating_pow(times)).min(most)
}

/// SplitMix64's output function: nearby inputs give unrelated outputs.
pub(crate) fn scramble(input: u64) -> u64 {
    let rounds = [(30, 0xbf58_476d_1ce4_e5b9), (27, 0x94d0_49bb_1331_11eb), (31, 1)];
    let start = input.wrapping_add(0x9e37_79b9_7f4a_7c15);
    rounds.iter().fold(start, |x, &(shift, factor)| (x ^ (x >> shift)).wrapping_mul(factor))
}
