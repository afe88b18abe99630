//! Work that runs where renewals do, so that it has their I/O and no caller can cancel it.

use std::sync::Arc;

use async_lock::MutexGuardArc;

use crate::runtime::Runtime;
use crate::sync::Mutex;
use crate::{Error, ErrorKind};

pub(super) struct JoinHandle<R> {
    result: Arc<Mutex<Option<Result<R, Error>>>>,
    /// Held until the work has ended or been dropped.
    latch: Arc<async_lock::Mutex<()>>,
}

impl<R> Clone for JoinHandle<R> {
    fn clone(&self) -> Self {
        Self { result: Arc::clone(&self.result), latch: Arc::clone(&self.latch) }
    }
}

impl<R: Send + 'static> JoinHandle<R> {
    pub(super) fn spawn(
        runtime: &dyn Runtime,
        work: impl Future<Output = Result<R, Error>> + Send + 'static,
    ) -> Self {
        let task = Self { result: Arc::default(), latch: Arc::default() };
        let result = Arc::clone(&task.result);
        let running: Option<MutexGuardArc<()>> = task.latch.try_lock_arc();
        runtime.spawn(Box::pin(async move {
            let outcome = work.await;
            *result.lock() = Some(outcome);
            drop(running);
        }));
        task
    }

    pub(super) async fn join(self) -> Result<R, Error> {
        drop(self.latch.lock().await);
        self.result.lock().take().unwrap_or_else(|| Err(cut_short()))
    }

    /// The same, for any number of callers.
    pub(super) async fn wait(&self) -> Result<R, Error>
    where
        R: Clone,
    {
        drop(self.latch.lock().await);
        self.result.lock().clone().unwrap_or_else(|| Err(cut_short()))
    }
}

fn cut_short() -> Error {
    Error::new(
        ErrorKind::Transient,
        "it was cut short: its task panicked, or its runtime shut down",
    )
}
