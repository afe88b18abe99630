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

use crate::shared::{Credential, Shared};

const POLL: Duration = Duration::from_millis(2);

struct Guard<T: Credential>(Weak<Shared<T>>);

/// After a call: guards the renewal under way, whoever started it, if this caller is on a tokio
/// runtime and it has no guard yet.
pub(crate) fn guard<T: Credential>(shared: &Arc<Shared<T>>) {
    let needs_guard = shared.setup.storage.is_some() && shared.setup.runtime.is_detached();
    let Some(caller) = Handle::try_current().ok().filter(|_| needs_guard) else { return };
    let mut state = shared.state.lock();
    let latch = state.machine.deadline().and_then(|_| state.activity().steps.first_latch());
    drop(state);
    let Some(latch) = latch else { return };
    shared.used_from_tokio.store(true, Ordering::Relaxed);
    let mut guard = Guard(Arc::downgrade(shared));
    caller.spawn(async move {
        drop(latch.lock().await);
        guard.disarm();
    });
}

/// The last handle is gone. A runtime in a `static` never shuts down, so this is its only chance.
pub(crate) fn on_last_drop<T: Credential>(shared: &Arc<Shared<T>>) {
    if shared.used_from_tokio.load(Ordering::Relaxed) && Handle::try_current().is_err() {
        wait(shared);
    }
}

fn wait<T: Credential>(shared: &Arc<Shared<T>>) {
    shared.dispatch(Event::Exiting);
    while shared.state.lock().machine.holds_exit(shared.setup.runtime.now()) {
        thread::sleep(POLL);
    }
}

impl<T: Credential> Guard<T> {
    fn disarm(&mut self) {
        self.0 = Weak::new();
    }
}

impl<T: Credential> Drop for Guard<T> {
    fn drop(&mut self) {
        self.0.upgrade().iter().for_each(wait);
    }
}
