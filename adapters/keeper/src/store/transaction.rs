//! One renewal's dealings with the store: lock, load, save, unlock.

use std::{borrow::Cow, sync::Arc, time::Duration};

use async_lock::{Semaphore, SemaphoreGuard};
use tokenkeeper_core::machine::Record;
use tokenkeeper_core::wire::{Binding, RecordFormat};

use super::{Storage, codec::Previous, erased::AnyLock, notes::Notes};
use crate::runtime::{self, Runtime};
use crate::{Error, ErrorKind, RecordFault};

/// A save is conditional on all that it replaces, so a reset has to read that much.
const MAX_RESET_BYTES: usize = 256 << 20;
/// How long a load without the lock waits for a store that wants to change the record's form.
const MIGRATION_PATIENCE: Duration = Duration::from_secs(2);

pub(crate) struct Transaction<'a, T> {
    storage: &'a Storage<T>,
    runtime: &'a dyn Runtime,
    format: Cow<'a, RecordFormat>,
    key: String,
    account: Option<&'a str>,
    notes: &'a Notes,
    lock: Option<Box<dyn AnyLock>>,
    /// Nothing has been read or written since the lock was taken or confirmed.
    is_just_locked: bool,
    /// Counts the lock against a bound, unless a slot does.
    permit: Option<SemaphoreGuard<'a>>,
    /// The bytes last loaded or saved, which the next save is conditional on.
    seen: Option<Vec<u8>>,
    /// What is wrong with those.
    fault: Option<RecordFault>,
}

impl<'a, T: Send + Sync + 'static> Transaction<'a, T> {
    pub(crate) fn new(
        storage: &'a Storage<T>,
        runtime: &'a dyn Runtime,
        key: String,
        account: Option<&'a str>,
        notes: &'a Notes,
    ) -> Self {
        let key = if notes.has_moved_aside() { storage.key_beside(&key) } else { key };
        Self {
            storage,
            runtime,
            format: Cow::Borrowed(&storage.format),
            key,
            account,
            notes,
            lock: None,
            is_just_locked: false,
            permit: None,
            seen: None,
            fault: None,
        }
    }

    pub(crate) fn rebind(&mut self, binding: Binding) {
        self.format = Cow::Owned(self.format.with_binding(binding));
    }

    pub(crate) fn is_locked(&self) -> bool {
        self.lock.is_some()
    }

    pub(crate) async fn lock(&mut self, permits: Option<&'a Semaphore>) -> Result<(), Error> {
        let result = match &mut self.lock {
            Some(lock) => lock.confirm().await,
            None => {
                let permit = match permits {
                    Some(permits) => Some(permits.acquire().await),
                    None => self.permit.take(),
                };
                let lock = Arc::clone(&self.storage.backend.store).lock(&self.key).await;
                lock.map(|lock| (self.lock, self.permit) = (Some(lock), permit))
            }
        };
        self.is_just_locked = result.is_ok();
        result.map_err(|error| self.locate(&error))
    }

    pub(crate) async fn load(&mut self) -> Result<Option<Record<Arc<T>>>, Error> {
        let loaded = self.read().await;
        let moves = self.fault == Some(RecordFault::OtherSettings) && self.storage.aside.is_some();
        if !moves || self.notes.has_moved_aside() {
            return loaded;
        }
        self.notes.move_aside();
        self.key = self.storage.key_beside(&self.key);
        if let Some(lock) = self.lock.take() {
            lock.unlock().await;
            self.lock(None).await?;
        }
        self.read().await
    }

    /// The record that was just loaded, if only its settings kept it from being used.
    pub(crate) fn mismatched(&self) -> Option<Record<Arc<T>>> {
        self.fault.filter(|fault| *fault == RecordFault::OtherSettings)?;
        let lenient = self.format.with_binding(self.format.binding().clone().ignoring_settings());
        self.storage.backend.codec.decode(&lenient, &Notes::default(), self.seen.as_deref()).ok()?
    }

    pub(crate) async fn save(&mut self, record: &Record<Arc<T>>) -> Result<(), Error> {
        let saved = self.write(record).await.map_err(|error| self.locate(&error))?;
        (self.seen, self.fault) = (Some(saved), None);
        self.storage.backend.codec.saved(self.notes);
        Ok(())
    }

    /// Deletes what was last loaded.
    pub(crate) async fn delete(&mut self) -> Result<(), Error> {
        self.is_just_locked = false;
        match self.lock.as_mut().zip(self.seen.as_deref()) {
            Some((lock, seen)) => lock.delete(seen).await,
            None => Ok(()),
        }
    }

    pub(crate) async fn unlock(&mut self) {
        let _permit = self.permit.take();
        if let Some(lock) = self.lock.take() {
            lock.unlock().await;
        }
    }

    async fn read(&mut self) -> Result<Option<Record<Arc<T>>>, Error> {
        let (Storage { backend, limit, .. }, format) = (self.storage, &self.format);
        self.fault = None;
        let is_just_locked = std::mem::take(&mut self.is_just_locked);
        let lock = self.lock.as_mut().filter(|_| is_just_locked);
        let loaded = match lock.and_then(|lock| lock.prefetched()) {
            Some(bytes) => Ok(Some(bytes)),
            None => backend.store.load(&self.key, *limit).await,
        };
        self.seen = loaded.map_err(|error| self.locate(&error))?;
        let record = backend.codec.decode(format, self.notes, self.seen.as_deref());
        self.fault = record.as_ref().err().and_then(Error::record_fault);
        let record = record.map_err(|error| error.at(&backend.store.describe(&self.key)))?;
        self.migrate().await.map_err(|error| self.locate(&error))?;
        Ok(record)
    }

    async fn migrate(&mut self) -> Result<(), Error> {
        match (&self.seen, &mut self.lock) {
            (Some(bytes), Some(lock)) => lock.migrate(&self.key, bytes).await,
            (Some(bytes), None) => {
                let migration = self.storage.backend.store.migrate(&self.key, bytes);
                runtime::within(self.runtime, MIGRATION_PATIENCE, migration).await.unwrap_or_else(
                    || {
                        tracing::warn!("a record stays in the clear until its lock comes free");
                        Ok(())
                    },
                )
            }
            (None, _) => Ok(()),
        }
    }

    /// Whether a record with a fault may be replaced is the machine's decision, and is made.
    async fn write(&mut self, record: &Record<Arc<T>>) -> Result<Vec<u8>, Error> {
        let (backend, format) = (&self.storage.backend, &self.format);
        self.is_just_locked = false;
        let lock = self.lock.as_mut();
        let lock = lock.ok_or_else(|| Error::new(ErrorKind::Store, "the lock is not held"))?;
        if self.fault == Some(RecordFault::TooLarge) {
            self.seen = backend.store.load(&self.key, MAX_RESET_BYTES).await?;
        }
        let previous = self.seen.as_deref();
        let replaced = Previous { bytes: previous, fault: self.fault };
        let bytes = backend.codec.encode(format, self.notes, self.account, record, replaced)?;

        let is_damaged = self.fault.is_some_and(RecordFault::is_damage);
        if record.credential.is_none() {
            // Nothing may keep a user from signing out.
            if let Err(error) = lock.keep_damaged(None).await {
                tracing::warn!(%error, "the copy of a damaged record was not deleted");
            }
        } else if is_damaged && previous.is_some_and(|bytes| !bytes.is_empty()) {
            lock.keep_damaged(previous).await?;
        }
        lock.save(previous, &bytes).await.map(|()| bytes)
    }

    fn locate(&self, error: &Error) -> Error {
        let place = self.storage.backend.store.describe(&self.key);
        Error::new(ErrorKind::Store, format!("{place}: {}", error.message()))
    }
}
