//! A store with its type erased.

use std::sync::Arc;

use super::{Store, Watcher};
use crate::Error;
use crate::runtime::{BoxFuture, MaybeSend};

type Fallible<'a, T> = BoxFuture<'a, Result<T, Error>>;

/// A page of keys, and the cursor of the next.
type Keys = (Vec<String>, Option<String>);

pub(crate) trait AnyStore: Send + Sync {
    fn lock(self: Arc<Self>, key: &str) -> Fallible<'_, Box<dyn AnyLock>>;
    fn load<'a>(&'a self, key: &'a str, limit: usize) -> Fallible<'a, Option<Vec<u8>>>;
    fn list<'a>(&'a self, cursor: Option<&'a str>, limit: usize) -> Fallible<'a, Keys>;
    fn migrate<'a>(&'a self, key: &'a str, record: &'a [u8]) -> Fallible<'a, ()>;
    fn needs_runtime(&self) -> bool;
    fn describe(&self, key: &str) -> String;
    fn watch(&self, key: &str, changed: Watcher);
}

pub(crate) trait AnyLock: MaybeSend {
    fn keep_damaged<'a>(&'a mut self, bytes: Option<&'a [u8]>) -> Fallible<'a, ()>;
    fn migrate<'a>(&'a mut self, key: &'a str, record: &'a [u8]) -> Fallible<'a, ()>;
    fn confirm(&mut self) -> Fallible<'_, ()>;
    fn prefetched(&mut self) -> Option<Vec<u8>>;
    fn delete<'a>(&'a mut self, previous: &'a [u8]) -> Fallible<'a, ()>;
    fn save<'a>(&'a mut self, previous: Option<&'a [u8]>, record: &'a [u8]) -> Fallible<'a, ()>;
    fn unlock(self: Box<Self>) -> BoxFuture<'static, ()>;
}

impl<S: Store> AnyStore for S {
    fn lock(self: Arc<Self>, key: &str) -> Fallible<'_, Box<dyn AnyLock>> {
        Box::pin(async move {
            let lock = Store::lock(&*self, key).await?;
            Ok(Box::new(OwnedLock { store: self, lock }) as Box<dyn AnyLock>)
        })
    }

    fn load<'a>(&'a self, key: &'a str, limit: usize) -> Fallible<'a, Option<Vec<u8>>> {
        Box::pin(Store::load(self, key, limit))
    }

    fn list<'a>(&'a self, cursor: Option<&'a str>, limit: usize) -> Fallible<'a, Keys> {
        Box::pin(Store::list(self, cursor, limit))
    }

    fn migrate<'a>(&'a self, key: &'a str, record: &'a [u8]) -> Fallible<'a, ()> {
        Box::pin(Store::migrate(self, key, None, record))
    }

    fn needs_runtime(&self) -> bool {
        Store::needs_runtime(self)
    }

    fn describe(&self, key: &str) -> String {
        Store::describe(self, key)
    }

    fn watch(&self, key: &str, changed: Watcher) {
        Store::watch(self, key, changed);
    }
}

struct OwnedLock<S: Store> {
    store: Arc<S>,
    lock: S::Lock,
}

impl<S: Store> AnyLock for OwnedLock<S> {
    fn keep_damaged<'a>(&'a mut self, bytes: Option<&'a [u8]>) -> Fallible<'a, ()> {
        Box::pin(self.store.keep_damaged(&mut self.lock, bytes))
    }

    fn delete<'a>(&'a mut self, previous: &'a [u8]) -> Fallible<'a, ()> {
        Box::pin(self.store.delete(&mut self.lock, previous))
    }

    fn migrate<'a>(&'a mut self, key: &'a str, record: &'a [u8]) -> Fallible<'a, ()> {
        Box::pin(Store::migrate(&*self.store, key, Some(&mut self.lock), record))
    }

    fn confirm(&mut self) -> Fallible<'_, ()> {
        Box::pin(self.store.confirm(&mut self.lock))
    }

    fn prefetched(&mut self) -> Option<Vec<u8>> {
        self.store.prefetched(&mut self.lock)
    }

    fn save<'a>(&'a mut self, previous: Option<&'a [u8]>, record: &'a [u8]) -> Fallible<'a, ()> {
        Box::pin(self.store.save(&mut self.lock, previous, record))
    }

    fn unlock(self: Box<Self>) -> BoxFuture<'static, ()> {
        let Self { store, lock } = *self;
        Box::pin(async move { store.unlock(lock).await })
    }
}
