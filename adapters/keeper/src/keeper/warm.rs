use std::sync::Arc;
use std::time::Duration;

use futures_lite::future::or;

use crate::driver::waiting::Acquire;
use crate::runtime::MaybeSend;
use crate::{Keeper, State};

/// A timer stands still while a laptop sleeps, so a long nap could overshoot the refresh point.
const LONGEST_NAP: Duration = Duration::from_secs(60);
const SHORTEST_NAP: Duration = Duration::from_millis(10);

/// # Refreshing while nobody calls
impl<T: Send + Sync + 'static> Keeper<T> {
    /// A future to spawn, which refreshes ahead of expiry while nobody is calling.
    ///
    /// It only spares the first request after a lull its wait; nothing depends on it. It holds
    /// the keeper weakly, and ends when that is closed or dropped.
    pub fn keep_warm(&self) -> impl Future<Output = ()> + MaybeSend + use<T> {
        let weak = Arc::downgrade(&self.driver);
        let mut changes = self.changes();
        async move {
            while let Some(driver) = weak.upgrade() {
                // A failure is announced as a change, and shows in the status.
                drop(Acquire::new(driver.current()).await);
                let now = driver.runtime().now();
                let status = driver.current().status();
                if status.state == State::Closed {
                    return;
                }
                let retry = status.error.and_then(|error| error.retry_after());
                let nap = status.refresh_in.or(retry).or(status.expires_in).unwrap_or(LONGEST_NAP);
                let alarm = now.after(nap.clamp(SHORTEST_NAP, LONGEST_NAP)).monotonic();
                let nap = driver.runtime().sleep_until(alarm);
                drop(driver);
                or(nap, async { drop(changes.recv().await) }).await;
            }
        }
    }
}
