//! The store of one sign-in that has no other, through which its audiences take turns.

use std::sync::Arc;

use async_lock::{Semaphore, SemaphoreGuardArc};

use super::Store;
use crate::Error;
use crate::sync::Mutex;

/// It holds one record, whatever the key.
pub(crate) struct MemoryStore {
    /// Not async-lock's mutex, which picks its next holder by the system's clock.
    turn: Arc<Semaphore>,
    record: Mutex<Option<Vec<u8>>>,
}

impl Default for MemoryStore {
    fn default() -> Self {
        Self { turn: Arc::new(Semaphore::new(1)), record: Mutex::default() }
    }
}

impl Store for MemoryStore {
    type Lock = SemaphoreGuardArc;

    async fn lock(&self, _: &str) -> Result<Self::Lock, Error> {
        Ok(self.turn.acquire_arc().await)
    }

    async fn load(&self, _: &str, _: usize) -> Result<Option<Vec<u8>>, Error> {
        Ok(self.record.lock().clone())
    }

    /// Its lock cannot be lost and a save cannot come late, so there is nothing to compare.
    async fn save(&self, _: &mut Self::Lock, _: Option<&[u8]>, record: &[u8]) -> Result<(), Error> {
        *self.record.lock() = Some(record.into());
        Ok(())
    }

    async fn delete(&self, _: &mut Self::Lock, _: &[u8]) -> Result<(), Error> {
        *self.record.lock() = None;
        Ok(())
    }

    fn describe(&self, _: &str) -> String {
        "memory".into()
    }
}
