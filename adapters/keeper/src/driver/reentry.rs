//! Tells a call from inside a keeper's own refresher, which would wait for itself.

use std::sync::atomic::{AtomicU64, Ordering};

use crate::sync::watched::RENEWING;

/// Names one driver in this process.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct DriverId(u64);

impl DriverId {
    const NONE: Self = Self(0);

    pub(super) fn new() -> Self {
        static NEXT: AtomicU64 = AtomicU64::new(1);
        Self(NEXT.fetch_add(1, Ordering::Relaxed))
    }

    /// The driver whose renewal this thread is working for.
    pub(crate) fn renewing() -> Self {
        RENEWING.try_with(|current| Self(current.get())).unwrap_or(Self::NONE)
    }

    /// Does `work` for this driver's renewal.
    pub(crate) fn renew<R>(self, work: impl FnOnce() -> R) -> R {
        struct Restore(u64);
        impl Drop for Restore {
            fn drop(&mut self) {
                RENEWING.with(|current| current.set(self.0));
            }
        }
        let _restore = Restore(RENEWING.with(|current| current.replace(self.0)));
        work()
    }
}
