//! Lets a conformance test take a lease away behind its holder's back.

use std::cell::RefCell;
use std::{future::poll_fn, pin::pin, sync::Arc};

use super::{LeaseCommand, LeaseLock, Server};

thread_local! {
    /// Set while the work that is watched is being polled.
    static BEGUN: RefCell<Option<Vec<Arc<Server>>>> = const { RefCell::new(None) };
}

pub(super) fn note(server: &Arc<Server>) {
    BEGUN.with_borrow_mut(|begun| {
        if let Some(begun) = begun {
            begun.push(Arc::clone(server));
        }
    });
}

impl LeaseLock {
    /// For `tokenkeeper-test`: does `work`, and then has the server forget each lease that it took.
    /// Also returns whether there was one.
    #[doc(hidden)]
    pub async fn lose_after<R>(work: impl Future<Output = R>) -> (R, bool) {
        let mut work = pin!(work);
        let mut servers = Vec::new();
        let watched = poll_fn(|cx| {
            BEGUN.set(Some(Vec::new()));
            let progress = work.as_mut().poll(cx);
            servers.extend(BEGUN.take().unwrap_or_default());
            progress
        });
        let result = watched.await;
        let mut has_lost = false;
        for server in servers {
            has_lost |= server.run(LeaseCommand::Release).await.is_ok();
        }
        (result, has_lost)
    }
}
