use alloc::boxed::Box;

use crate::{Error, Moment, Policy};

/// How long ago the store was last seen, for [`Policy::max_staleness`]. It is empty without that.
#[derive(Clone, Default, PartialEq, Eq, Hash)]
pub(crate) struct Staleness(Option<Box<Sight>>);

#[derive(Clone, Default, PartialEq, Eq, Hash)]
struct Sight {
    /// When the latest load or save began. What it shows may be as old as that.
    began: Moment,
    /// Whether it has shown the record.
    has_worked: bool,
    next_look: Moment,
    stale_at: Moment,
    /// The latest look is the second in a row, since the first came back too late to count.
    is_repeat: bool,
    /// That of the record that the store had.
    sign_in: Option<u64>,
    /// Why the last try at a save has failed.
    save_failure: Option<Error>,
}

impl Staleness {
    pub(crate) fn new(is_limited: bool) -> Self {
        Self(is_limited.then(Box::default))
    }

    /// When a use of the token starts a look in the background.
    pub(crate) fn next_look(&self) -> Moment {
        self.0.as_ref().map_or(Moment::NEVER, |sight| sight.next_look)
    }

    /// When callers have to wait for one.
    pub(crate) fn stale_at(&self) -> Moment {
        self.0.as_ref().map_or(Moment::NEVER, |sight| sight.stale_at)
    }

    pub(crate) fn has_seen(&self, sign_in: u64) -> bool {
        self.0.as_ref().is_some_and(|sight| sight.sign_in == Some(sign_in))
    }

    pub(crate) fn last_look_worked(&self) -> bool {
        self.0.as_ref().is_some_and(|sight| sight.has_worked)
    }

    pub(crate) fn save_failure(&self) -> Option<&Error> {
        self.0.as_ref()?.save_failure.as_ref()
    }

    pub(crate) fn save_failed(&mut self, error: &Error) {
        if let Some(sight) = &mut self.0 {
            sight.save_failure = Some(error.clone());
        }
    }

    pub(crate) fn begin_look(&mut self, policy: &Policy, now: Moment) {
        if let Some((sight, limit)) = self.0.as_mut().zip(policy.max_staleness) {
            sight.began = now;
            sight.has_worked = false;
            sight.next_look = now.after(policy.store_interval.min(limit / 2));
        }
    }

    /// Whether the look that has just ended is already too old, as after a freeze. The next counts
    /// however long it takes, or a store that is slower than the bound would starve every caller.
    pub(crate) fn needs_repeat(&mut self, now: Moment) -> bool {
        let Some(sight) = &mut self.0 else { return false };
        sight.is_repeat = now.has_reached(sight.stale_at) && !sight.is_repeat;
        sight.is_repeat
    }

    /// That look has found a record of `sign_in`, or none.
    pub(crate) fn saw(&mut self, policy: &Policy, sign_in: Option<u64>) {
        if let Some((sight, limit)) = self.0.as_mut().zip(policy.max_staleness) {
            sight.next_look = sight.began.after(limit / 2);
            sight.stale_at = sight.began.after(limit);
            sight.sign_in = sign_in;
            sight.has_worked = true;
        }
    }
}
