use core::time::Duration;

use crate::Policy;

/// How many requests in a row may be turned away before the token counts as dead.
const STRIKES: u8 = 16;

/// The case against a token that was rejected.
///
/// One rejection is evidence, not proof: it may have come from a route that refuses every token.
/// So while no other token can be had, requests still go out with this one. This bounds what they
/// cost the API if it is really dead.
#[derive(Clone, Copy, Default, PartialEq, Eq, Hash)]
pub(crate) struct Suspicion {
    strikes: u8,
    /// On the monotonic clock.
    next_probe: Duration,
}

impl Suspicion {
    pub(crate) fn strike(&mut self) {
        self.strikes = self.strikes.saturating_add(1);
    }

    /// Whether any number of requests may still try the token.
    pub(crate) fn is_open(&self) -> bool {
        self.strikes < STRIKES
    }

    /// Whether one more request may. Once the token counts as dead, one a pause does.
    pub(crate) fn admit(&mut self, policy: &Policy, now: Duration) -> bool {
        if self.is_open() {
            return true;
        }
        let is_due = now >= self.next_probe;
        if is_due {
            self.next_probe = now.saturating_add(policy.min_pause);
        }
        is_due
    }
}
