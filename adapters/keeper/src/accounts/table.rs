//! The accounts in memory, and which of them may be forgotten.

use std::collections::HashMap;
use std::sync::{Arc, Weak, atomic::Ordering};

use tokenkeeper_core::machine::Event;

use crate::driver::{self, Credential, Driver};
use crate::{Keeper, State};

pub(super) struct Table<T: Credential> {
    entries: HashMap<Arc<str>, Entry<T>>,
    capacity: usize,
    sweep_at: usize,
    /// Counts calls of `get`, to order entries by their last use.
    uses: u64,
    /// Those that keep-alive is at work on, and knows only by their hash.
    unnamed: Vec<Weak<Driver<T>>>,
    is_closed: bool,
}

struct Entry<T: Credential> {
    keeper: Keeper<T>,
    last_use: u64,
}

impl<T: Credential> Table<T> {
    pub(super) fn new(capacity: usize) -> Self {
        Self {
            entries: HashMap::new(),
            capacity,
            sweep_at: capacity,
            uses: 0,
            unnamed: Vec::new(),
            is_closed: false,
        }
    }

    pub(super) fn len(&self) -> usize {
        self.entries.len()
    }

    /// It differs once anyone has asked for the account again.
    pub(super) fn last_use(&self, key: &str) -> Option<u64> {
        self.entries.get(key).map(|entry| entry.last_use)
    }

    pub(super) fn is_closed(&self) -> bool {
        self.is_closed
    }

    /// Returns all that are now to be closed, in an order that a run can repeat.
    pub(super) fn close(&mut self) -> Vec<Arc<Driver<T>>> {
        self.is_closed = true;
        self.all()
    }

    pub(super) fn all(&self) -> Vec<Arc<Driver<T>>> {
        let mut entries = Vec::from_iter(self.entries.values());
        entries.sort_by_key(|entry| entry.last_use);
        let named = entries.into_iter().map(|entry| Arc::clone(&entry.keeper.driver));
        named.chain(self.unnamed.iter().filter_map(Weak::upgrade)).collect()
    }

    pub(super) fn insert_unnamed(&mut self, new: &Arc<Driver<T>>) {
        self.close_if_late(new);
        self.unnamed.retain(|known| known.strong_count() > 0);
        self.unnamed.push(Arc::downgrade(new));
    }

    /// A new machine is idle, so this runs nothing of the user's.
    fn close_if_late(&self, new: &Arc<Driver<T>>) {
        if self.is_closed {
            new.dispatch_to_all(&Event::Close);
        }
    }

    /// The first `limit` by key, after `cursor`.
    pub(super) fn page(&self, cursor: Option<&str>, limit: usize) -> Vec<Keeper<T>> {
        let mut later =
            Vec::from_iter(self.entries.iter().filter(|(key, _)| Some(&***key) > cursor));
        if later.len() > limit {
            later.select_nth_unstable_by_key(limit, |(key, _)| *key);
            later.truncate(limit);
        }
        later.sort_unstable_by_key(|(key, _)| *key);
        later.into_iter().map(|(_, entry)| entry.keeper.clone()).collect()
    }

    pub(super) fn touch(&mut self, key: &str) -> Option<Keeper<T>> {
        self.uses += 1;
        let entry = self.entries.get_mut(key)?;
        entry.last_use = self.uses;
        Some(entry.keeper.clone())
    }

    /// Returns the keeper for `key`, which is `new` unless there was one.
    pub(super) fn insert(&mut self, key: Arc<str>, new: &Keeper<T>) -> Keeper<T> {
        self.close_if_late(&new.driver);
        let entry = self.entries.entry(key);
        entry.or_insert_with(|| Entry { keeper: new.clone(), last_use: self.uses }).keeper.clone()
    }

    /// Frees an eighth at a time, so that the cost for each new account stays small.
    pub(super) fn sweep(&mut self) -> Vec<Keeper<T>> {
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

    /// Returns the keeper, to be dropped outside the table's lock.
    pub(super) fn evict(&mut self, key: &str) -> Option<Keeper<T>> {
        let keeper = &self.entries.get(key)?.keeper;
        // Read first: while ours is the only handle, nobody can start a renewal that matters.
        let is_held = keeper.main().handles.load(Ordering::Acquire) > 1;
        let driver = keeper.driver();
        let now = driver.runtime().now();
        let is_busy = |state: &driver::State<T>| {
            let status = state.machine.status(now);
            let in_use = state.machine.deadline().is_some() || state.has_subscriber();
            in_use
                || status.unsaved
                || state.machine.owes_revocation()
                || status.state == State::Failed
        };
        if is_held || driver.further_audiences().iter().any(|other| is_busy(&other.state.lock())) {
            return None;
        }
        let state = driver.state.lock();
        let can_be_restored = driver.setup.env.backend.is_some()
            || driver.setup.self_service
            || state.machine.credential().is_none();
        if is_busy(&state) || !can_be_restored {
            return None;
        }
        // A store's watcher may still reach the old machine, so it must never act again.
        driver.dispatch_with(state, now, Event::Close);
        for other in driver.further_audiences() {
            other.dispatch(Event::Close);
        }
        self.entries.remove(key).map(|entry| entry.keeper)
    }
}

#[cfg(all(test, not(tokenkeeper_loom)))]
mod tests {
    use super::*;
    use crate::Issued;

    #[test]
    fn an_unnamed_account_is_remembered_only_while_it_is_in_use() {
        let new = || Keeper::builder(async |_| Ok(Issued::new(1))).build();
        let mut table = Table::new(1);
        let in_use = [new(), new()];
        table.insert_unnamed(&new().driver);
        in_use.iter().for_each(|keeper| table.insert_unnamed(&keeper.driver));
        assert_eq!((table.unnamed.len(), table.close().len()), (2, 2));
    }
}
