use alloc::boxed::Box;
use core::time::Duration;

use super::jitter::doubled;
use crate::{Moment, Policy};

/// The brake on refreshes that do not help (G4).
///
/// An API that refuses every token would otherwise cost one refresh a request, until the
/// provider locks the account.
///
/// One route that refuses every token causes a pause too, and the token may then really die. What
/// gives that away is that other requests used to succeed, and now none does.
#[derive(Clone, Default, PartialEq, Eq, Hash)]
pub(crate) struct Pause {
    /// `None` until the first pause, which most sign-ins never have.
    history: Option<Box<History>>,
}

#[derive(Clone, Default, PartialEq, Eq, Hash)]
struct History {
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

impl Pause {
    pub(crate) fn is_on(&self, now: Moment) -> bool {
        self.history.as_ref().is_some_and(|it| !now.has_reached(it.until))
    }

    /// The token of `generation` was new, and was refused too.
    pub(crate) fn blame(&mut self, policy: &Policy, now: Moment, generation: u64) {
        let history = self.history.get_or_insert_default();
        if generation >= history.blameless && now.has_reached(history.until) {
            history.until =
                now.after(doubled(policy.min_pause, history.doublings, policy.max_pause));
            history.doublings = history.doublings.saturating_add(1);
            history.blameless = generation + 1;
        }
    }

    /// The present token was rejected. Lifts the pause if nothing has worked for long enough,
    /// which doubles each time that this does not help.
    pub(crate) fn rejected(&mut self, policy: &Policy, now: Moment) {
        let Some(history) = self.history.as_mut().filter(|it| !now.has_reached(it.until)) else {
            return;
        };
        let since = *history.failing_since.get_or_insert(now.monotonic());
        let patience = doubled(policy.min_pause, history.lifts, policy.max_pause);
        if history.has_worked && now.monotonic() >= since.saturating_add(patience) {
            history.until = Moment::default();
            history.has_worked = false;
            history.lifts = history.lifts.saturating_add(1);
        }
    }

    /// Whether a success would be news.
    pub(crate) fn is_watching(&self) -> bool {
        self.history.as_ref().is_some_and(|it| it.failing_since.is_some())
    }

    /// A server took the present token.
    pub(crate) fn accepted(&mut self) {
        if let Some(history) = &mut self.history {
            history.has_worked = history.doublings > 0;
            history.failing_since = None;
        }
    }

    pub(crate) fn token_replaced(&mut self) {
        if let Some(history) = &mut self.history {
            history.failing_since = None;
        }
    }

    /// Whether there has been a pause since a refresh last helped.
    pub(crate) fn has_begun(&self) -> bool {
        self.history.as_ref().is_some_and(|it| it.doublings > 0)
    }

    /// A request that was rejected has succeeded with a new token.
    pub(crate) fn helped(&mut self) {
        if let Some(history) = &mut self.history {
            history.doublings = 0;
            history.lifts = 0;
            history.has_worked = false;
        }
    }
}
