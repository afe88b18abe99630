//! What the members of one set of accounts share, whatever their endpoints.

use std::sync::Arc;
use std::task::Waker;

use async_lock::Semaphore;

use crate::keeper::changes::{AccountChanges, Subscriber};
use crate::sync::Mutex;
use crate::{Change, driver::limiter::Limiter};

type AccountSubscriber = Subscriber<(Arc<str>, Change)>;

/// How many locks may be open for sign-ins and sign-outs, which take no slot.
const MAX_LOCKS_WITHOUT_SLOT: usize = 128;

pub(crate) struct Fleet {
    /// The bound on calls to all endpoints, if there may be several.
    pub overall: Option<Arc<Limiter>>,
    pub lock_permits: Semaphore,
    subscribers: Mutex<Vec<AccountSubscriber>>,
}

impl Fleet {
    pub(crate) fn new(overall: Option<Arc<Limiter>>) -> Arc<Self> {
        let lock_permits = Semaphore::new(MAX_LOCKS_WITHOUT_SLOT);
        Arc::new(Self { overall, lock_permits, subscribers: Mutex::default() })
    }

    pub(crate) fn subscribe(&self) -> AccountChanges {
        let (changes, subscriber) = AccountChanges::new();
        let mut subscribers = self.subscribers.lock();
        subscribers.retain(Subscriber::is_alive);
        subscribers.push(subscriber);
        changes
    }

    pub(crate) fn post(&self, account: &Arc<str>, change: &Change, wakers: &mut Vec<Waker>) {
        wakers.extend(self.subscribers.lock().iter().filter_map(|to| to.post_for(account, change)));
    }

    pub(crate) fn end_changes(&self) {
        let _subscribers = std::mem::take(&mut *self.subscribers.lock());
    }
}
