use core::time::Duration;

use super::jitter::doubled;
use super::rare::Usual;
use crate::{Moment, Policy};

/// The brake on refreshes that do not help (G4).
///
/// An API that refuses every token would otherwise cost one refresh a request, until the
/// provider locks the account.
///
/// One route that refuses every token causes a pause too, and the token may then really die. What
/// gives that away is that other requests used to succeed, and now none does.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(crate) struct Pause {
    until: Moment,
    doublings: u32,
    /// The oldest generation that has not caused a pause. A thousand refusals of one count once.
    blameless: u64,
    /// A server has taken a token since the pauses began, or since one was last lifted.
    has_worked: bool,
    /// Since when, on the monotonic clock, every request has been rejected.
    failing_since: Option<Duration>,
    lifts: u32,
}

impl Usual for Pause {
    const USUAL: &Self = &Self {
        until: Moment::new(Duration::ZERO, Duration::ZERO),
        doublings: 0,
        blameless: 0,
        has_worked: false,
        failing_since: None,
        lifts: 0,
    };
}

impl Pause {
    pub(crate) fn is_on(&self, now: Moment) -> bool {
        !now.has_reached(self.until)
    }

    /// The token of `generation` was new, and was refused too.
    pub(crate) fn blame(&mut self, policy: &Policy, now: Moment, generation: u64) {
        if generation >= self.blameless && !self.is_on(now) {
            self.until = now.after(doubled(policy.min_pause, self.doublings, policy.max_pause));
            self.doublings = self.doublings.saturating_add(1);
            self.blameless = generation + 1;
        }
    }

    /// The present token was rejected. Lifts the pause if nothing has worked for long enough,
    /// which doubles each time that this does not help.
    pub(crate) fn rejected(&mut self, policy: &Policy, now: Moment) {
        if self.is_on(now) {
            let since = *self.failing_since.get_or_insert(now.monotonic());
            let patience = doubled(policy.min_pause, self.lifts, policy.max_pause);
            if self.has_worked && now.monotonic() >= since.saturating_add(patience) {
                (self.until, self.has_worked) = (Moment::default(), false);
                self.lifts = self.lifts.saturating_add(1);
            }
        }
    }

    /// Whether a success would be news.
    pub(crate) fn is_watching(&self) -> bool {
        self.failing_since.is_some()
    }

    /// A server took the present token.
    pub(crate) fn accepted(&mut self) {
        (self.has_worked, self.failing_since) = (self.has_begun(), None);
    }

    pub(crate) fn token_replaced(&mut self) {
        self.failing_since = None;
    }

    /// Whether there has been a pause since a refresh last helped.
    pub(crate) fn has_begun(&self) -> bool {
        self.doublings > 0
    }

    /// A request that was rejected has succeeded with a new token.
    pub(crate) fn helped(&mut self) {
        (self.doublings, self.lifts, self.has_worked) = (0, 0, false);
    }
}
