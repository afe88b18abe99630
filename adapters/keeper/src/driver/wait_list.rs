//! The callers who wait for the machine's answer.

use std::collections::HashMap;
use std::hash::{BuildHasherDefault, Hasher};
use std::{sync::Arc, task::Waker};

use tokenkeeper_core::machine::{Answer, WaiterId};

/// Where each waiter's waker, and then its answer, is kept.
pub(crate) struct WaitList<T>(HashMap<WaiterId, Entry<T>, BuildHasherDefault<InOrder>>);

pub(crate) enum Entry<T> {
    Waiting(Option<Waker>),
    Answered(Arc<Answer<Arc<T>>>),
}

impl<T> WaitList<T> {
    pub(crate) fn new() -> Self {
        Self(HashMap::default())
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(crate) fn insert(&mut self, id: WaiterId) {
        self.0.insert(id, Entry::Waiting(None));
    }

    pub(crate) fn answer(
        &mut self,
        ids: &[WaiterId],
        answer: Answer<Arc<T>>,
        wake: &mut Vec<Waker>,
    ) {
        let answer = Arc::new(answer);
        for id in ids {
            if let Some(entry) = self.0.get_mut(id)
                && let Entry::Waiting(waker) =
                    std::mem::replace(entry, Entry::Answered(answer.clone()))
            {
                wake.extend(waker);
            }
        }
    }

    /// The entry of a caller who has no answer yet.
    pub(crate) fn waker(&mut self, id: WaiterId) -> Option<&mut Option<Waker>> {
        match self.0.get_mut(&id)? {
            Entry::Waiting(waker) => Some(waker),
            Entry::Answered(_) => None,
        }
    }

    pub(crate) fn remove(&mut self, id: WaiterId) -> Option<Entry<T>> {
        let entry = self.0.remove(&id);
        if self.0.is_empty() {
            self.0.shrink_to_fit();
        }
        entry
    }
}

/// Ids come in order, so keeping their low bits puts neighbours side by side in the table.
#[derive(Default)]
struct InOrder(u64);

impl Hasher for InOrder {
    fn write_u64(&mut self, id: u64) {
        // The table tells entries apart by the top seven bits.
        self.0 = id ^ (id << 57);
    }

    fn write(&mut self, bytes: &[u8]) {
        self.0 = bytes.iter().fold(self.0, |hash, &byte| hash.rotate_left(8) ^ u64::from(byte));
    }

    fn finish(&self) -> u64 {
        self.0
    }
}
