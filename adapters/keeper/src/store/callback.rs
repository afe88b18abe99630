use std::collections::HashMap;
use std::sync::{Arc, Weak};
use std::{fmt, path::Path};

use async_lock::MutexGuardArc;

use super::Store;
use super::file::{FileLock, FileStore};
use crate::runtime::unblock;
use crate::sync::Mutex;
use crate::{Error, ErrorKind};

type Cause = Box<dyn std::error::Error + Send + Sync>;
type Load = dyn Fn(&str) -> Result<Option<Vec<u8>>, Cause> + Send + Sync;
type Save = dyn Fn(&str, &[u8]) -> Result<(), Cause> + Send + Sync;
type Turns = HashMap<String, Weak<async_lock::Mutex<()>>>;

/// A store for an app that has only a way to load and a way to save.
///
/// Its clones take turns. Other processes do so only with a [`lock_file`](Self::lock_file).
#[derive(Clone)]
pub struct CallbackStore {
    load: Arc<Load>,
    save: Arc<Save>,
    turns: Arc<Mutex<Turns>>,
    lock_file: Option<FileStore>,
}

/// A [`CallbackStore`]'s lock. A save that was given up on keeps it until its callback returns.
#[derive(Debug)]
pub struct CallbackLock(Arc<Held>);

#[derive(Debug)]
struct Held {
    key: String,
    _file: Option<FileLock>,
    _turn: MutexGuardArc<()>,
    saving: Mutex<()>,
}

impl CallbackStore {
    /// Both get the record's [key](Store), and may block. `save` must replace the record as a whole,
    /// and not return before it is durable. Keep secrets out of their errors.
    pub fn new(
        load: impl Fn(&str) -> Result<Option<Vec<u8>>, Cause> + Send + Sync + 'static,
        save: impl Fn(&str, &[u8]) -> Result<(), Cause> + Send + Sync + 'static,
    ) -> Self {
        Self { load: Arc::new(load), save: Arc::new(save), turns: Arc::default(), lock_file: None }
    }

    /// Takes turns with other processes too, by the lock that a [`FileStore`] at `path` would use.
    /// Nothing is written at `path` itself.
    #[must_use]
    pub fn lock_file(self, path: impl AsRef<Path>) -> Self {
        Self { lock_file: Some(FileStore::new(path)), ..self }
    }

    fn turn(&self, key: &str) -> Arc<async_lock::Mutex<()>> {
        let mut turns = self.turns.lock();
        turns.retain(|_, turn| turn.strong_count() > 0);
        let known = turns.entry(key.into()).or_default();
        let turn = known.upgrade().unwrap_or_default();
        *known = Arc::downgrade(&turn);
        turn
    }
}

impl Store for CallbackStore {
    type Lock = CallbackLock;

    async fn lock(&self, key: &str) -> Result<Self::Lock, Error> {
        let turn = self.turn(key).lock_arc().await;
        let file = match &self.lock_file {
            Some(store) => Some(store.lock(key).await?),
            None => None,
        };
        Ok(CallbackLock(Arc::new(Held {
            key: key.into(),
            _file: file,
            _turn: turn,
            saving: Mutex::new(()),
        })))
    }

    async fn load(&self, key: &str, _: usize) -> Result<Option<Vec<u8>>, Error> {
        let load = Arc::clone(&self.load);
        let key = key.to_owned();
        unblock(move || load(&key).map_err(failed)).await
    }

    async fn save(
        &self,
        lock: &mut CallbackLock,
        previous: Option<&[u8]>,
        record: &[u8],
    ) -> Result<(), Error> {
        let store = self.clone();
        let held = Arc::clone(&lock.0);
        let previous = previous.map(Vec::from);
        let record = record.to_vec();
        unblock(move || {
            let _saving = held.saving.lock();
            if (store.load)(&held.key).map_err(failed)? != previous {
                return Err(failed("something that takes no lock has changed it".into()));
            }
            (store.save)(&held.key, &record).map_err(failed)
        })
        .await
    }

    fn needs_runtime(&self) -> bool {
        false
    }

    fn describe(&self, _: &str) -> String {
        "the app's store".into()
    }
}

fn failed(cause: Cause) -> Error {
    Error::from_cause(ErrorKind::Store, &*cause)
}

impl fmt::Debug for CallbackStore {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("CallbackStore").field("lock_file", &self.lock_file).finish_non_exhaustive()
    }
}
