//! A refresher of the user's own.

use super::credential::CredentialType;
use crate::driver::Credential;
use crate::driver::refresher::{Refresh, Refresher};
use crate::runtime::BoxFuture;
use crate::{Error, Issued};

type Refreshing<'a, T> = BoxFuture<'a, Result<Issued<T>, Error>>;

pub(super) struct Closure<T>(pub Box<dyn Fn(Refresh<T>) -> Refreshing<'static, T> + Send + Sync>);

impl<T: Credential> Refresher<T> for Closure<T> {
    fn refresh<'a>(&'a self, _: Option<&'a str>, refresh: Refresh<T>) -> Refreshing<'a, T> {
        let previous = refresh.exchange.previous.clone();
        let refreshing = self.0(refresh);
        Box::pin(async move {
            refreshing.await.map_err(|error| match &previous {
                Some(previous) => (CredentialType::get().redact)(&**previous, error),
                None => error,
            })
        })
    }
}

/// Runs a blocking refresher on another thread. A thread cannot be dropped, so a mutex for each
/// account keeps a call that was given up on from overlapping the next (G1).
#[cfg(not(target_family = "wasm"))]
pub(super) fn blocking<T: Send + Sync + 'static>(
    refresher: impl Fn(Refresh<T>) -> Result<Issued<T>, Error> + Send + Sync + 'static,
) -> impl Fn(Refresh<T>) -> Refreshing<'static, T> {
    use std::collections::HashMap;
    use std::sync::{Arc, Weak};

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
