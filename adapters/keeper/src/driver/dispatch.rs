//! The one function that gives the machine an event, and carries out its actions.

use std::ops::DerefMut;
use std::sync::Arc;
use std::task::Waker;

use tokenkeeper_core::Moment;
use tokenkeeper_core::machine::{Action, Answer, Event, WaiterId};

use super::state::{Activity, State};
use super::{Credential, Driver, renewal};
use crate::keeper::token::Snapshot;
use crate::{Change, metrics};

/// The machine's first word on a call.
pub(crate) enum Response<T> {
    Now(Answer<Arc<T>>),
    Later(WaiterId),
}

impl<T: Credential> Driver<T> {
    pub(crate) fn dispatch(self: &Arc<Self>, event: Event<Arc<T>>) -> Option<Response<T>> {
        // The clock is read under the lock, so that the machine never sees time go back.
        let state = self.state.lock();
        self.dispatch_with(state, self.runtime().now(), event)
    }

    /// Applies `event`. Whatever may run a user's code (wakers, the spawner, a subscriber, a
    /// credential's destructor) waits until the lock has been let go.
    pub(crate) fn dispatch_with(
        self: &Arc<Self>,
        mut guard: impl DerefMut<Target = State<T>>,
        now: Moment,
        event: Event<Arc<T>>,
    ) -> Option<Response<T>> {
        let state = &mut *guard;
        let _old_credential = state.machine.credential().cloned();
        let mut response = None;
        let mut wakers = Vec::new();
        let mut changes = Vec::new();
        let actions = state.machine.handle(now, event);
        let message = state.machine.take_message();
        let role = state.machine.role();
        let epoch = state.machine.epoch();
        let deadline = state.machine.deadline();
        let need = state.machine.slot_need();
        let Activity { waiters, steps, subscribers, followers } = state.activity();
        for action in actions {
            match action {
                Action::Answer(answer) => response = Some(Response::Now(answer)),
                Action::Wait(id) => {
                    waiters.insert(id);
                    response = Some(Response::Later(id));
                }
                Action::Wake(ids, answer) => waiters.answer(&ids, answer, &mut wakers),
                Action::Start(id, step) => steps.start(id, step),
                Action::Stop => steps.stop(),
                Action::Notify(_) if self.successor().is_some() => {}
                Action::Notify(change) => {
                    wakers.extend(subscribers.iter().filter_map(|to| to.post(&change)));
                    let fleet = self.setup.env.fleet.as_ref().filter(|_| role.announces(&change));
                    if let (Some(fleet), Some(name)) = (fleet, self.name()) {
                        fleet.post(name, &change, &mut wakers);
                    }
                    changes.push(change);
                }
            }
        }
        let needs_task = steps.notify(deadline, need, &mut wakers);
        let has_news_for_followers = followers.are_behind(epoch);
        state.shrink();

        let fresh = state.machine.fresh().filter(|_| !self.is_stand_in());
        let changed = !self.published.load().shows(fresh.as_ref());
        let _old_snapshot = changed.then(|| self.published.swap(Snapshot::new(fresh)));
        drop(guard);

        if let Some(message) = message {
            self.tell_other_audiences(&message);
        }
        if has_news_for_followers {
            self.tell_followers();
        }
        if needs_task {
            renewal::spawn(self);
        }
        changes.iter().for_each(trace);
        wakers.into_iter().for_each(Waker::wake);
        response
    }
}

fn trace(change: &Change) {
    metrics::change(change);
    match change {
        Change::Refreshed => tracing::info!("refreshed"),
        Change::Failed(error) => tracing::warn!(%error, "renewal failed"),
        Change::NeedsReauth(error) => tracing::warn!(%error, hint = error.hint(), "grant refused"),
        change => tracing::info!(?change, "changed"),
    }
}
