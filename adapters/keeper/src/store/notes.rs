//! What a keeper remembers of its store from one renewal to the next. Few have anything to.

use std::any::Any;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, MutexGuard, OnceLock};

use tokenkeeper_core::wire::Mirror;

use crate::sync::Mutex;
use crate::{Error, Tokens};

/// The stored credential that a sign-out has replaced, or why that could not be read.
pub(crate) type Ended = Mutex<Option<Replaced>>;
pub(crate) type Replaced = Result<Arc<dyn Any + Send + Sync>, Error>;

#[derive(Default)]
pub(crate) struct Notes(OnceLock<Box<Inner>>);

#[derive(Default)]
struct Inner {
    has_moved_aside: AtomicBool,
    mirror: Mutex<Mirror>,
    /// Those who are about to revoke.
    revokers: Mutex<Vec<std::sync::Weak<Ended>>>,
    unrevoked: Mutex<Unrevoked>,
}

/// Tokens that are signed out, and that the server has yet to revoke. They are in memory alone.
#[derive(Default)]
#[cfg_attr(not(all(feature = "sign-in", not(target_family = "wasm"))), expect(dead_code))]
pub(crate) struct Unrevoked {
    pub tokens: Vec<Arc<Tokens>>,
    /// Whether the last try failed in a way that a later one may not.
    pub is_worth_keeping: bool,
}

impl Notes {
    /// Whether the usual record is a sibling's with other settings, so that ours is kept beside it.
    pub(super) fn has_moved_aside(&self) -> bool {
        self.0.get().is_some_and(|notes| notes.has_moved_aside.load(Ordering::Relaxed))
    }

    pub(super) fn move_aside(&self) {
        self.inner().has_moved_aside.store(true, Ordering::Relaxed);
    }

    pub(super) fn mirror(&self) -> MutexGuard<'_, Mirror> {
        self.inner().mirror.lock()
    }

    /// While this is held, it gets what a sign-out finds in the store.
    #[cfg(all(feature = "sign-in", not(target_family = "wasm")))]
    pub(crate) fn watch_sign_out(&self) -> Arc<Ended> {
        let (ended, mut revokers) = (Arc::default(), self.inner().revokers.lock());
        revokers.retain(|revoker| revoker.strong_count() > 0);
        revokers.push(Arc::downgrade(&ended));
        ended
    }

    pub(super) fn note_signed_out(&self, ended: impl Fn() -> Option<Replaced>) {
        let revokers = self.0.get().map(|notes| notes.revokers.lock().clone());
        for revoker in revokers.iter().flatten().filter_map(std::sync::Weak::upgrade) {
            ended().into_iter().for_each(|credential| *revoker.lock() = Some(credential));
        }
    }

    #[cfg(all(feature = "sign-in", not(target_family = "wasm")))]
    pub(crate) fn unrevoked(&self) -> MutexGuard<'_, Unrevoked> {
        self.inner().unrevoked.lock()
    }

    pub(crate) fn awaits_revocation(&self) -> bool {
        self.0.get().is_some_and(|notes| notes.unrevoked.lock().is_worth_keeping)
    }

    fn inner(&self) -> &Inner {
        self.0.get_or_init(Box::default)
    }
}
