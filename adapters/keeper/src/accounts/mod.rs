use std::collections::HashMap;
use std::fmt;
use std::sync::Arc;

use tokenkeeper_core::machine::Event;

use crate::changes::Listener;
use crate::shared::{Setup, Shared};
use crate::sync::Mutex;
use crate::{Keeper, State, Tokens};

/// One keeper for each key, all with the same refresher, HTTP client, store and settings.
///
/// An idle account has no task or timer, and one account's failure never delays another. A key
/// is only data: any two different strings name different records.
///
/// Make one with [`Keeper::accounts`], and clone it to share it.
pub struct Accounts<T: Send + Sync + 'static = Tokens> {
    setup: Arc<Setup<T>>,
    table: Arc<Mutex<Table<T>>>,
}

struct Table<T: Send + Sync + 'static> {
    entries: HashMap<Arc<str>, Entry<T>>,
    capacity: usize,
    sweep_at: usize,
    /// Counts calls of `get`, to order entries by their last use.
    uses: u64,
}

struct Entry<T: Send + Sync + 'static> {
    keeper: Keeper<T>,
    last_use: u64,
}

impl<T: Send + Sync + 'static> Keeper<T> {
    /// A new, empty set of accounts that are set up like this keeper, but for its seed.
    ///
    /// Past `capacity`, the least recently used accounts that are safe to forget are evicted;
    /// see [`Accounts::evict`].
    pub fn accounts(&self, capacity: usize) -> Accounts<T> {
        let table = Table { entries: HashMap::new(), capacity, sweep_at: capacity, uses: 0 };
        Accounts { setup: Arc::clone(&self.shared.setup), table: Arc::new(Mutex::new(table)) }
    }
}

impl<T: Send + Sync + 'static> Accounts<T> {
    /// The keeper for `key`, made now if there is none. It does no I/O.
    pub fn get(&self, key: &str) -> Keeper<T> {
        if let Some(keeper) = self.table.lock().touch(key) {
            return keeper;
        }
        // Made outside the lock, since that calls the store. If another thread wins the race,
        // this one is dropped unused.
        let key = Arc::<str>::from(key);
        let new = Keeper::new(Shared::new(Arc::clone(&self.setup), Some(Arc::clone(&key)), None));
        let mut table = self.table.lock();
        let _evicted = table.sweep();
        let keeper = table.touch(&key).unwrap_or_else(|| {
            let entry = Entry { keeper: new.clone(), last_use: table.uses };
            table.entries.insert(key, entry);
            new.clone()
        });
        drop(table);
        keeper
    }

    /// Forgets the account if that loses nothing, and returns whether it did.
    ///
    /// It stays while anyone holds its keeper or listens to it, while a renewal is under way or
    /// backing off, and while memory has the only copy of its sign-in.
    pub fn evict(&self, key: &str) -> bool {
        let evicted = self.table.lock().evict(key);
        evicted.is_some()
    }

    /// How many accounts are in memory.
    pub fn len(&self) -> usize {
        self.table.lock().entries.len()
    }

    /// Whether there are none.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// [Closes](Keeper::close) every account that is in memory.
    ///
    /// # Errors
    ///
    /// The first of any. The others are closed all the same.
    pub async fn close(&self) -> Result<(), crate::Error> {
        let keepers: Vec<_> =
            self.table.lock().entries.values().map(|e| e.keeper.clone()).collect();
        let mut result = Ok(());
        for keeper in keepers {
            result = result.and(keeper.close().await);
        }
        result
    }
}

impl<T: Send + Sync + 'static> Table<T> {
    fn touch(&mut self, key: &str) -> Option<Keeper<T>> {
        self.uses += 1;
        let entry = self.entries.get_mut(key)?;
        entry.last_use = self.uses;
        Some(entry.keeper.clone())
    }

    /// Frees an eighth at a time, so that the cost for each new account stays small.
    fn sweep(&mut self) -> Vec<Keeper<T>> {
        if self.entries.len() < self.sweep_at {
            return Vec::new();
        }
        let batch = self.capacity / 8 + 1;
        let excess = self.entries.len().saturating_sub(self.capacity) + batch;
        let mut keys: Vec<_> = self.entries.iter().map(|(k, e)| (e.last_use, k.clone())).collect();
        keys.sort_unstable();
        let evicted = keys.iter().filter_map(|(_, key)| self.evict(key)).take(excess).collect();
        let left = self.entries.len();
        self.sweep_at = if left < self.capacity { self.capacity } else { left + left / 8 + 1 };
        evicted
    }

    fn evict(&mut self, key: &str) -> Option<Keeper<T>> {
        let shared = &self.entries.get(key)?.keeper.shared;
        let now = shared.setup.runtime.now();
        let state = shared.state.lock();
        let status = state.machine.status(now);
        let can_be_restored = shared.setup.storage.is_some()
            || shared.setup.self_service
            || state.machine.credential().is_none();
        // A handle or a renewal would each hold the `Arc`.
        let in_use =
            Arc::strong_count(shared) > 1 || state.listeners.iter().any(Listener::is_alive);
        if in_use || status.unsaved || status.state == State::Failed || !can_be_restored {
            return None;
        }
        // A store's watcher may still reach the old machine, so it must never act again.
        shared.dispatch_with(state, now, Event::Close);
        self.entries.remove(key).map(|entry| entry.keeper)
    }
}

impl<T: Send + Sync + 'static> Clone for Accounts<T> {
    fn clone(&self) -> Self {
        Self { setup: Arc::clone(&self.setup), table: Arc::clone(&self.table) }
    }
}

impl<T: Send + Sync + 'static> fmt::Debug for Accounts<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Accounts").field("len", &self.len()).finish_non_exhaustive()
    }
}
