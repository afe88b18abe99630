use crate::{Moment, Policy};

/// When to read the store without its lock, for news from other processes.
#[derive(Clone, Default, PartialEq, Eq, Hash)]
pub(crate) struct Polling {
    is_requested: bool,
    next: Moment,
}

impl Polling {
    pub(crate) fn is_requested(&self) -> bool {
        self.is_requested
    }

    /// Whether the last load is old enough for a caller to cause another.
    pub(crate) fn is_due(&self, now: Moment) -> bool {
        now.has_reached(self.next)
    }

    pub(crate) fn request(&mut self) {
        self.is_requested = true;
    }

    pub(crate) fn cancel(&mut self) {
        self.is_requested = false;
    }

    /// A load has begun, with or without the lock.
    pub(crate) fn loading(&mut self, policy: &Policy, now: Moment) {
        *self = Self { is_requested: false, next: now.after(policy.store_interval) };
    }
}
