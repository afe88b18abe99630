//! One renewal's dealings with the store: lock, load, save, unlock.

#[cfg(feature = "sign-in")]
mod registration;

use std::{borrow::Cow, sync::Arc, time::Duration};

use async_lock::{Semaphore, SemaphoreGuard};
use tokenkeeper_core::machine::{DamagedCopy, Record};
use tokenkeeper_core::wire::{Binding, RecordFormat};

use super::codec::{Previous, RecordState};
use super::{AnyStore, Layout, erased::AnyLock};
use crate::runtime::{self, Runtime};
use crate::sync::Mutex;
use crate::{Error, ErrorKind, RecordFault};

/// A save is conditional on all that it replaces, so a reset has to read that much.
const MAX_RESET_BYTES: usize = 256 << 20;
/// How long a load without the lock waits for a store that wants to change the record's form.
const MIGRATION_PATIENCE: Duration = Duration::from_secs(2);

pub(crate) struct Transaction<'a, T> {
    store: &'a Arc<dyn AnyStore>,
    layout: &'a Layout<T>,
    runtime: &'a dyn Runtime,
    format: Cow<'a, RecordFormat>,
    key: String,
    account: Option<&'a str>,
    state: &'a Mutex<RecordState>,
    lock: Option<Box<dyn AnyLock>>,
    /// Nothing has been read or written since the lock was taken or confirmed.
    is_just_locked: bool,
    /// Counts the lock against a bound, unless a slot does.
    permit: Option<SemaphoreGuard<'a>>,
    /// The bytes last loaded or saved, which the next save is conditional on.
    seen: Option<Vec<u8>>,
    /// What is wrong with those.
    fault: Option<RecordFault>,
    #[cfg(feature = "sign-in")]
    staged: Option<Box<registration::Staged>>,
}

impl<'a, T: Send + Sync + 'static> Transaction<'a, T> {
    pub(crate) fn new(
        store: &'a Arc<dyn AnyStore>,
        layout: &'a Layout<T>,
        runtime: &'a dyn Runtime,
        key: String,
        account: Option<&'a str>,
        state: &'a Mutex<RecordState>,
    ) -> Self {
        let key = layout.key(key, state.lock().place);
        Self {
            store,
            layout,
            runtime,
            format: Cow::Borrowed(&layout.format),
            key,
            account,
            state,
            lock: None,
            is_just_locked: false,
            permit: None,
            seen: None,
            fault: None,
            #[cfg(feature = "sign-in")]
            staged: None,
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
                let lock = Arc::clone(self.store).lock(&self.key).await;
                lock.map(|lock| (self.lock, self.permit) = (Some(lock), permit))
            }
        };
        self.is_just_locked = result.is_ok();
        result.map_err(|error| self.locate(&error))
    }

    pub(crate) async fn load(&mut self) -> Result<Option<Record<Arc<T>>>, Error> {
        let loaded = self.read().await;
        let present = self.state.lock().place;
        let place = present.after_load(self.fault, self.layout.self_service);
        if place == present {
            return loaded;
        }
        self.state.lock().place = place;
        self.key = self.layout.key(std::mem::take(&mut self.key), place);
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
        self.layout
            .codec
            .decode(&lenient, &mut RecordState::default(), self.seen.as_deref())
            .ok()?
    }

    pub(crate) async fn save(&mut self, record: &Record<Arc<T>>) -> Result<(), Error> {
        let saved = self.write(record).await.map_err(|error| self.locate(&error))?;
        self.seen = Some(saved);
        self.fault = None;
        self.layout.codec.saved(&mut self.state.lock());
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
        self.fault = None;
        self.state.lock().reading();
        let is_just_locked = std::mem::take(&mut self.is_just_locked);
        let lock = self.lock.as_mut().filter(|_| is_just_locked);
        let loaded = match lock.and_then(|lock| lock.prefetched()) {
            Some(bytes) => Ok(Some(bytes)),
            None => self.store.load(&self.key, self.layout.limit).await,
        };
        self.seen = loaded.map_err(|error| self.locate(&error))?;
        let record =
            self.layout.codec.decode(&self.format, &mut self.state.lock(), self.seen.as_deref());
        self.fault = record.as_ref().err().and_then(Error::record_fault);
        let record = record.map_err(|error| error.at(&self.store.describe(&self.key)))?;
        self.migrate().await.map_err(|error| self.locate(&error))?;
        Ok(record)
    }

    async fn migrate(&mut self) -> Result<(), Error> {
        match (&self.seen, &mut self.lock) {
            (Some(bytes), Some(lock)) => lock.migrate(&self.key, bytes).await,
            (Some(bytes), None) => {
                let migration = self.store.migrate(&self.key, bytes);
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
        self.is_just_locked = false;
        let lock = self.lock.as_mut().ok_or_else(not_locked)?;
        if self.fault == Some(RecordFault::TooLarge) {
            self.seen = self.store.load(&self.key, MAX_RESET_BYTES).await?;
        }
        let previous = self.seen.as_deref();
        let replaced = Previous { bytes: previous, fault: self.fault };
        let bytes = self.layout.codec.encode(
            &self.format,
            &mut self.state.lock(),
            self.account,
            record,
            replaced,
        )?;
        #[cfg(feature = "sign-in")]
        let bytes = match &self.staged {
            Some(staged) => staged.apply(&self.format, previous, bytes)?,
            None => bytes,
        };

        match DamagedCopy::before_save(record, previous.unwrap_or_default(), self.fault) {
            DamagedCopy::Replace => lock.keep_damaged(previous).await?,
            DamagedCopy::Delete => {
                if let Err(error) = lock.keep_damaged(None).await {
                    tracing::warn!(%error, "the copy of a damaged record was not deleted");
                }
            }
            _ => {}
        }
        lock.save(previous, &bytes).await.map(|()| bytes)
    }

    fn locate(&self, error: &Error) -> Error {
        let place = self.store.describe(&self.key);
        Error::new(ErrorKind::Store, format!("{place}: {}", error.message()))
    }
}

fn not_locked() -> Error {
    Error::new(ErrorKind::Store, "the lock is not held")
}
