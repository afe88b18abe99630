//! The function that gets a new credential, and what it is told.

use std::{fmt, sync::Arc};

use tokenkeeper_core::machine::Exchange;

use crate::runtime::BoxFuture;
use crate::{Error, Issued, Reason};

pub(crate) type Refresher<T> =
    Arc<dyn Fn(Refresh<T>) -> BoxFuture<'static, Result<Issued<T>, Error>> + Send + Sync>;

/// What a refresher is told.
pub struct Refresh<T> {
    exchange: Exchange<Arc<T>>,
    account: Option<Arc<str>>,
}

impl<T> Refresh<T> {
    pub(crate) fn new(exchange: Exchange<Arc<T>>, account: Option<Arc<str>>) -> Self {
        Self { exchange, account }
    }

    /// The newest credential, from memory or the store. The one that you return replaces it, so
    /// carry over whatever the next refresh will need.
    pub fn previous(&self) -> Option<&T> {
        self.exchange.previous.as_deref()
    }

    /// Why a new one is needed.
    pub fn reason(&self) -> Reason {
        self.exchange.reason
    }

    /// The claims that an API has demanded of the new token, as JSON.
    pub fn claims(&self) -> Option<&str> {
        self.exchange.claims.as_deref()
    }

    pub(crate) fn unless_unchanged(&self) -> Option<u64> {
        self.exchange.unless_unchanged
    }

    /// The key, for a keeper from [`Accounts`](crate::Accounts).
    pub fn account(&self) -> Option<&str> {
        self.account.as_deref()
    }
}

impl<T> fmt::Debug for Refresh<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Refresh").field("reason", &self.reason()).finish_non_exhaustive()
    }
}

/// Runs a blocking refresher on another thread. A thread cannot be dropped, so a mutex for each
/// account keeps a call that was given up on from overlapping the next (G1).
#[cfg(not(target_family = "wasm"))]
pub(crate) fn blocking<T: Send + Sync + 'static>(
    refresher: impl Fn(Refresh<T>) -> Result<Issued<T>, Error> + Send + Sync + 'static,
) -> impl Fn(Refresh<T>) -> BoxFuture<'static, Result<Issued<T>, Error>> {
    use std::collections::HashMap;
    use std::sync::Weak;

    use crate::sync::Mutex;

    let refresher = Arc::new(refresher);
    let running = Mutex::new(HashMap::<_, Weak<async_lock::Mutex<()>>>::new());
    move |refresh| {
        let mut running = running.lock();
        running.retain(|_, mutex| mutex.strong_count() > 0);
        let known = running.entry(refresh.account.clone()).or_default();
        let mutex = known.upgrade().unwrap_or_default();
        *known = Arc::downgrade(&mutex);
        let refresher = Arc::clone(&refresher);
        Box::pin(async move {
            let guard = mutex.lock_arc().await;
            crate::runtime::unblock(move || {
                let _guard = guard;
                refresher(refresh)
            })
            .await
        })
    }
}
