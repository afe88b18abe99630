//! A connection that is opened at first need, and kept until it fails.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use redis::RedisResult;
use tokio::sync::OnceCell;

/// One try at opening it. All who come meanwhile share its result, or in an outage a thousand
/// accounts would take turns.
pub(crate) type Attempt<T> = Arc<OnceCell<RedisResult<T>>>;

pub(crate) struct Kept<T>(Mutex<Attempt<T>>);

impl<T: Clone> Kept<T> {
    pub(crate) fn new() -> Self {
        Self(Mutex::default())
    }

    pub(crate) fn attempt(&self) -> Attempt<T> {
        Arc::clone(&self.lock())
    }

    pub(crate) async fn get<F: Future<Output = RedisResult<T>>>(
        &self,
        attempt: &Attempt<T>,
        open: impl FnOnce() -> F,
    ) -> RedisResult<T> {
        attempt.get_or_init(|| Box::pin(open())).await.clone().inspect_err(|_| self.forget(attempt))
    }

    /// A later attempt stays.
    pub(crate) fn forget(&self, attempt: &Attempt<T>) {
        let mut present = self.lock();
        if Arc::ptr_eq(&present, attempt) {
            *present = Attempt::default();
        }
    }

    fn lock(&self) -> MutexGuard<'_, Attempt<T>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
