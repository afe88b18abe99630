//! A store joined to the record's format, and one renewal's dealings with it.

use std::any::Any;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use serde::{Serialize, de::DeserializeOwned};
use sha2::{Digest, Sha256};
use tokenkeeper_core::machine::Record;
use tokenkeeper_core::wire::{Binding, RecordFormat};

use super::erased::{AnyLock, AnyStore};
use super::{Store, Watcher};
use crate::{Error, ErrorKind, Policy, RecordFault, Tokens};

/// A save is conditional on all that it replaces, so a reset has to read that much.
const MAX_RESET_BYTES: usize = 256 << 20;

type Decode<T> = fn(&RecordFormat, &[u8]) -> Result<Record<Arc<T>>, Error>;
type Encode<T> = fn(&RecordFormat, &Record<Arc<T>>, Option<&[u8]>) -> Result<Vec<u8>, Error>;

/// A store, and how to serialize `T`. Only keepers with a store need `T: Serialize`.
pub(crate) struct Backend<T> {
    store: Arc<dyn AnyStore>,
    decode: Decode<T>,
    encode: Encode<T>,
}

impl<T> Backend<T> {
    pub(crate) fn new(store: impl Store) -> Self
    where
        T: Serialize + DeserializeOwned,
    {
        Self { store: Arc::new(store), decode: RecordFormat::decode, encode: RecordFormat::encode }
    }

    pub(crate) fn bind(self, binding: Binding, policy: &Policy, self_service: bool) -> Storage<T> {
        let aside = self_service.then(|| binding.to_bytes());
        let format = RecordFormat::new(binding, policy);
        Storage { backend: self, format, limit: policy.max_document, aside }
    }
}

pub(crate) struct Storage<T> {
    backend: Backend<T>,
    format: RecordFormat,
    limit: usize,
    /// For a grant that needs no sign-in: what names its record when a sibling with other settings
    /// has the usual key. Replacing that record would break the sibling.
    aside: Option<Vec<u8>>,
}

impl<T: 'static> Storage<T> {
    pub(crate) fn visit<'a>(
        &'a self,
        account: Option<&str>,
        has_moved_aside: &'a AtomicBool,
    ) -> Visit<'a, T> {
        let key = super::key(account);
        let key = if has_moved_aside.load(Ordering::Relaxed) { self.key_beside(&key) } else { key };
        Visit { storage: self, key, has_moved_aside, lock: None, seen: None, fault: None }
    }

    pub(crate) fn watch(&self, key: &str, changed: Watcher) {
        self.backend.store.watch(key, changed);
    }

    /// Of tokens only the refresh token counts, since that is all that a seed can spend.
    pub(crate) fn seed_hash(&self, seed: &Arc<T>) -> Option<u64> {
        let digest = match (&**seed as &dyn Any).downcast_ref::<Tokens>() {
            Some(tokens) if *tokens == Tokens::default() => return None,
            Some(tokens) if tokens.refresh_token().is_some() => {
                Sha256::digest(tokens.refresh_token()?)
            }
            _ => {
                let mut record = Record::new(0, 0);
                record.credential = Some(Arc::clone(seed));
                let format = RecordFormat::new(Binding::new(), &Policy::default());
                Sha256::digest((self.backend.encode)(&format, &record, None).ok()?)
            }
        };
        digest.first_chunk().copied().map(u64::from_be_bytes)
    }

    /// The first byte is not UTF-8, so this is no account's key.
    fn key_beside(&self, key: &str) -> String {
        let settings = self.aside.as_deref().unwrap_or_default();
        format!("{:x}", Sha256::digest([&[0xff], key.as_bytes(), settings].concat()))
    }
}

/// One renewal's dealings with the store.
pub(crate) struct Visit<'a, T> {
    storage: &'a Storage<T>,
    key: String,
    has_moved_aside: &'a AtomicBool,
    lock: Option<Box<dyn AnyLock>>,
    /// The bytes last loaded or saved, which the next save is conditional on.
    seen: Option<Vec<u8>>,
    /// What is wrong with those.
    fault: Option<RecordFault>,
}

impl<T: 'static> Visit<'_, T> {
    pub(crate) async fn lock(&mut self) -> Result<(), Error> {
        let result = match &mut self.lock {
            Some(lock) => lock.confirm().await,
            None => {
                let lock = Arc::clone(&self.storage.backend.store).lock(&self.key).await;
                lock.map(|lock| self.lock = Some(lock))
            }
        };
        result.map_err(|error| self.locate(&error))
    }

    pub(crate) async fn load(&mut self) -> Result<Option<Record<Arc<T>>>, Error> {
        let loaded = self.read().await;
        let moves = self.fault == Some(RecordFault::OtherSettings) && self.storage.aside.is_some();
        if !moves || self.has_moved_aside.swap(true, Ordering::Relaxed) {
            return loaded;
        }
        self.key = self.storage.key_beside(&self.key);
        if self.lock.is_some() {
            self.unlock().await;
            self.lock().await?;
        }
        self.read().await
    }

    pub(crate) async fn save(&mut self, record: &Record<Arc<T>>) -> Result<(), Error> {
        let saved = self.write(record).await.map_err(|error| self.locate(&error))?;
        (self.seen, self.fault) = (Some(saved), None);
        Ok(())
    }

    pub(crate) async fn unlock(&mut self) {
        if let Some(lock) = self.lock.take() {
            lock.unlock().await;
        }
    }

    async fn read(&mut self) -> Result<Option<Record<Arc<T>>>, Error> {
        let Storage { backend, format, limit, .. } = self.storage;
        self.fault = None;
        let loaded = backend.store.load(&self.key, *limit).await;
        self.seen = loaded.map_err(|error| self.locate(&error))?;
        let record = self.seen.as_deref().map(|bytes| (backend.decode)(format, bytes)).transpose();
        self.fault = record.as_ref().err().and_then(Error::record_fault);
        record.map_err(|error| {
            self.fault.into_iter().fold(self.locate(&error), Error::with_record_fault)
        })
    }

    /// Whether a record with a fault may be replaced is the machine's decision, and is made.
    async fn write(&mut self, record: &Record<Arc<T>>) -> Result<Vec<u8>, Error> {
        let Storage { backend, format, .. } = self.storage;
        let lock = self.lock.as_mut();
        let lock = lock.ok_or_else(|| Error::new(ErrorKind::Store, "the lock is not held"))?;
        if self.fault == Some(RecordFault::TooLarge) {
            self.seen = backend.store.load(&self.key, MAX_RESET_BYTES).await?;
        }
        let previous = self.seen.as_deref();
        let is_ours = matches!(self.fault, None | Some(RecordFault::OtherSettings));
        let bytes = (backend.encode)(format, record, previous.filter(|_| is_ours))?;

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
