//! Hands steps from the machine to the renewal task.

use std::{sync::Arc, task::Waker, time::Duration};

use tokenkeeper_core::machine::{SlotNeed, Step, StepId};

/// Boxed, since a save holds a whole record, and most renewals in a burst have no step yet.
pub(crate) type Started<T> = Box<(StepId, Step<Arc<T>>)>;

/// The step that the task is to perform, and how to wake it.
pub(crate) struct StepQueue<T> {
    /// Started by the machine, and not yet picked up.
    next: Option<Started<T>>,
    /// The last step started, and whether the machine still wants its outcome.
    last: Option<(StepId, bool)>,
    has_task: bool,
    /// Set while the task sleeps, with the deadline and the need that it last saw.
    sleeper: Option<(Waker, Duration, SlotNeed)>,
    changed: bool,
    /// Held until the task ends, once somebody waits for that.
    latch: Option<async_lock::MutexGuardArc<()>>,
}

impl<T> Default for StepQueue<T> {
    fn default() -> Self {
        Self { next: None, last: None, has_task: false, sleeper: None, changed: false, latch: None }
    }
}

impl<T> StepQueue<T> {
    pub(crate) fn start(&mut self, id: StepId, step: Step<Arc<T>>) {
        self.next = Some(Box::new((id, step)));
        self.last = Some((id, true));
        self.changed = true;
    }

    pub(crate) fn stop(&mut self) {
        self.next = None;
        self.last = self.last.map(|(id, _)| (id, false));
        self.changed = true;
    }

    /// Wakes the task if it has news. Returns whether there is none and one must be spawned.
    pub(crate) fn notify(
        &mut self,
        deadline: Option<Duration>,
        need: SlotNeed,
        wakers: &mut Vec<Waker>,
    ) -> bool {
        let changed = std::mem::take(&mut self.changed);
        let has_news = |(_, armed, seen): &mut (Waker, Duration, SlotNeed)| {
            changed || need != *seen || deadline.is_none_or(|deadline| deadline < *armed)
        };
        wakers.extend(self.sleeper.take_if(has_news).map(|(waker, ..)| waker));
        deadline.is_some() && !std::mem::replace(&mut self.has_task, true)
    }

    /// The task's next step; `Some(None)` tells it to end, since the machine is idle.
    pub(crate) fn take(&mut self, is_idle: bool) -> Option<Option<Started<T>>> {
        self.has_task = !is_idle;
        self.latch.take_if(|_| is_idle);
        if is_idle { Some(None) } else { self.next.take().map(Some) }
    }

    /// A mutex that comes free when the task ends. Only the first to ask gets one.
    #[cfg(all(feature = "tokio", not(target_family = "wasm")))]
    pub(crate) fn first_latch(&mut self) -> Option<Arc<async_lock::Mutex<()>>> {
        let latch = self.latch.is_none().then(|| Arc::new(async_lock::Mutex::new(())))?;
        self.latch = latch.try_lock_arc();
        Some(latch)
    }

    pub(crate) fn has_task(&self) -> bool {
        self.has_task
    }

    pub(crate) fn is_wanted(&self, id: StepId) -> bool {
        self.last == Some((id, true))
    }

    pub(crate) fn last_started(&self) -> Option<StepId> {
        self.last.map(|(id, _)| id)
    }

    /// Returns the old waker, to be dropped outside the lock.
    pub(crate) fn sleep(
        &mut self,
        waker: Waker,
        deadline: Duration,
        need: SlotNeed,
    ) -> Option<Waker> {
        self.sleeper.replace((waker, deadline, need)).map(|(waker, ..)| waker)
    }
}
