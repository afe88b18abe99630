//! What a keeper remembers of its store from one renewal to the next.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{MutexGuard, OnceLock};

use tokenkeeper_core::wire::Mirror;

use crate::sync::Mutex;

#[derive(Default)]
pub(crate) struct Notes(OnceLock<Box<Inner>>);

#[derive(Default)]
struct Inner {
    has_moved_aside: AtomicBool,
    mirror: Mutex<Mirror>,
}

impl Notes {
    pub(super) fn has_moved_aside(&self) -> bool {
        self.0.get().is_some_and(|notes| notes.has_moved_aside.load(Ordering::Relaxed))
    }

    pub(super) fn move_aside(&self) {
        self.inner().has_moved_aside.store(true, Ordering::Relaxed);
    }

    pub(super) fn mirror(&self) -> MutexGuard<'_, Mirror> {
        self.inner().mirror.lock()
    }

    fn inner(&self) -> &Inner {
        self.0.get_or_init(Box::default)
    }
}
