//! The callers who wait for the machine's answer.

use std::collections::BTreeMap;
use std::{sync::Arc, task::Waker};

use tokenkeeper_core::machine::{Answer, WaiterId};

/// Where each waiter's waker, and then its answer, is kept.
pub(crate) struct WaitList<T>(BTreeMap<WaiterId, Entry<T>>);

pub(crate) enum Entry<T> {
    Waiting(Waker),
    Answered(Arc<Answer<Arc<T>>>),
}

impl<T> WaitList<T> {
    pub(crate) fn new() -> Self {
        Self(BTreeMap::new())
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(crate) fn insert(&mut self, id: WaiterId) {
        self.0.insert(id, Entry::Waiting(Waker::noop().clone()));
    }

    pub(crate) fn answer(
        &mut self,
        ids: &[WaiterId],
        answer: Answer<Arc<T>>,
        wake: &mut Vec<Waker>,
    ) {
        let answer = Arc::new(answer);
        for id in ids {
            let Some(entry) = self.0.get_mut(id) else { continue };
            if let Entry::Waiting(waker) = std::mem::replace(entry, Entry::Answered(answer.clone()))
            {
                wake.push(waker);
            }
        }
    }

    /// The entry of a caller who has no answer yet.
    pub(crate) fn waker(&mut self, id: WaiterId) -> Option<&mut Waker> {
        match self.0.get_mut(&id)? {
            Entry::Waiting(waker) => Some(waker),
            Entry::Answered(_) => None,
        }
    }

    pub(crate) fn remove(&mut self, id: WaiterId) -> Option<Entry<T>> {
        self.0.remove(&id)
    }
}
