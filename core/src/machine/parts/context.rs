use alloc::vec::Vec;
use core::time::Duration;

use crate::Moment;
use crate::machine::event::{Action, Answer, Change, WaiterId};

/// The time of one event, and the actions that follow from it.
pub(crate) struct Context<T> {
    pub now: Moment,
    actions: Vec<Action<T>>,
}

impl<T> Context<T> {
    pub(crate) fn new(now: Moment) -> Self {
        Self { now, actions: Vec::new() }
    }

    pub(crate) fn push(&mut self, action: Action<T>) {
        self.actions.push(action);
    }

    pub(crate) fn answer(&mut self, answer: Answer<T>) {
        self.push(Action::Answer(answer));
    }

    pub(crate) fn notify(&mut self, change: Change) {
        self.push(Action::Notify(change));
    }

    /// The answer is made only if there is someone to give it to.
    pub(crate) fn wake(&mut self, waiters: Vec<WaiterId>, answer: impl FnOnce() -> Answer<T>) {
        if !waiters.is_empty() {
            self.push(Action::Wake(waiters, answer()));
        }
    }

    /// A deadline on the monotonic clock.
    pub(crate) fn after(&self, span: Duration) -> Duration {
        self.now.after(span).monotonic()
    }

    pub(crate) fn changes(&self) -> impl Iterator<Item = &Change> {
        self.actions.iter().filter_map(|action| match action {
            Action::Notify(change) => Some(change),
            _ => None,
        })
    }

    pub(crate) fn into_actions(self) -> Vec<Action<T>> {
        self.actions
    }
}
