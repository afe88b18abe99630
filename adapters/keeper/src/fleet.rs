//! What the members of one set of accounts share, whatever their endpoints.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::task::Waker;

use async_lock::Semaphore;

use crate::changes::{AccountChanges, Listener};
use crate::{Change, gate::Gate};

/// How many locks may be open for sign-ins and sign-outs, which take no slot.
const MAX_LOCKS_WITHOUT_SLOT: usize = 128;

type Listeners = Vec<Listener<(Arc<str>, Change)>>;

pub(crate) struct Fleet {
    /// The bound on calls to all endpoints, if there may be several.
    pub overall: Option<Arc<Gate>>,
    pub lock_permits: Semaphore,
    listeners: Mutex<Listeners>,
}

impl Fleet {
    pub(crate) fn new(overall: Option<Arc<Gate>>) -> Arc<Self> {
        let lock_permits = Semaphore::new(MAX_LOCKS_WITHOUT_SLOT);
        Arc::new(Self { overall, lock_permits, listeners: Mutex::default() })
    }

    pub(crate) fn listen(&self) -> AccountChanges {
        let (changes, listener) = AccountChanges::new();
        let mut listeners = self.listeners();
        listeners.retain(Listener::is_alive);
        listeners.push(listener);
        changes
    }

    pub(crate) fn post(&self, account: &Arc<str>, change: &Change, wakers: &mut Vec<Waker>) {
        wakers.extend(self.listeners().iter().filter_map(|to| to.post_for(account, change)));
    }

    pub(crate) fn end_changes(&self) {
        let _listeners = std::mem::take(&mut *self.listeners());
    }

    fn listeners(&self) -> MutexGuard<'_, Listeners> {
        self.listeners.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
