//! Keeps a tokio program that ends without `close` from cutting a renewal short.
//!
//! The renewal runs apart from the program's runtime, so it survives that runtime's shutdown. A
//! task on the program's runtime does nothing but wait for it. Tokio drops that task only as it
//! shuts down, and there, for once, it is right to block.

use std::sync::atomic::Ordering;
use std::sync::{Arc, Weak};
use std::{thread, time::Duration};

use tokenkeeper_core::machine::Event;
use tokio::runtime::Handle;

use super::{Credential, Driver};

const POLL: Duration = Duration::from_millis(2);

struct ExitGuard<T: Credential>(Weak<Driver<T>>);

/// After a call: guards the renewal under way, whoever started it, if this caller is on a tokio
/// runtime and it has no guard yet.
pub(crate) fn guard<T: Credential>(driver: &Arc<Driver<T>>) {
    let saves = driver.audience_setup().layout.is_some() || driver.setup.listener().is_some();
    let needs_guard = saves && driver.runtime().is_detached();
    let Some(caller) = Handle::try_current().ok().filter(|_| needs_guard) else { return };
    let mut state = driver.state.lock();
    let latch = state.machine.deadline().and_then(|_| state.activity().steps.first_latch());
    drop(state);
    let Some(latch) = latch else { return };
    driver.used_from_tokio.store(true, Ordering::Relaxed);
    let mut guard = ExitGuard(Arc::downgrade(driver));
    caller.spawn(async move {
        drop(latch.lock().await);
        guard.disarm();
    });
}

/// The last handle is gone. A runtime in a `static` never shuts down, so this is its only chance.
pub(crate) fn on_last_drop<T: Credential>(driver: &Arc<Driver<T>>) {
    if driver.used_from_tokio.load(Ordering::Relaxed) && Handle::try_current().is_err() {
        wait(driver);
    }
}

fn wait<T: Credential>(driver: &Arc<Driver<T>>) {
    driver.dispatch(Event::Exiting);
    while driver.state.lock().machine.holds_exit(driver.runtime().now()) {
        thread::sleep(POLL);
    }
}

impl<T: Credential> ExitGuard<T> {
    fn disarm(&mut self) {
        self.0 = Weak::new();
    }
}

impl<T: Credential> Drop for ExitGuard<T> {
    fn drop(&mut self) {
        if let Some(driver) = self.0.upgrade() {
            wait(&driver);
        }
    }
}
