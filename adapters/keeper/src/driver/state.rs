//! What a driver's mutex guards.

use std::sync::Arc;

use tokenkeeper_core::machine::Machine;

use super::{followers::Followers, step_queue::StepQueue, wait_list::WaitList};
use crate::keeper::changes::Subscriber;

pub(crate) struct State<T> {
    pub machine: Machine<Arc<T>>,
    /// `None` while idle, as nearly all of a million accounts are.
    activity: Option<Box<Activity<T>>>,
}

pub(super) struct Activity<T> {
    pub waiters: WaitList<T>,
    pub steps: StepQueue<T>,
    pub subscribers: Vec<Subscriber>,
    pub followers: Followers,
}

impl<T> State<T> {
    pub(super) fn new(machine: Machine<Arc<T>>) -> Self {
        Self { machine, activity: None }
    }

    pub(super) fn activity(&mut self) -> &mut Activity<T> {
        self.activity.get_or_insert_with(|| {
            Box::new(Activity {
                waiters: WaitList::new(),
                steps: StepQueue::default(),
                subscribers: Vec::new(),
                followers: Followers::default(),
            })
        })
    }

    /// Frees the activity if there is none.
    pub(super) fn shrink(&mut self) {
        self.activity.take_if(|it| {
            let is_watched = !it.subscribers.is_empty() || !it.followers.is_empty();
            it.waiters.is_empty() && !it.steps.has_task() && !is_watched
        });
    }

    pub(crate) fn has_subscriber(&self) -> bool {
        self.activity.as_ref().is_some_and(|it| it.subscribers.iter().any(Subscriber::is_alive))
    }
}
