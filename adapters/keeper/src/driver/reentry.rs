//! Tells a call from inside a keeper's own refresher, which would wait for itself.

use crate::sync::RENEWING;

/// Which keeper's renewal this thread is working for, by address; 0 for none.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Renewing(usize);

impl Renewing {
    pub(crate) fn of<S>(driver: &S) -> Self {
        Self(std::ptr::from_ref(driver).addr())
    }

    pub(crate) fn current() -> Self {
        Self(RENEWING.try_with(|current| current.get()).unwrap_or(0))
    }

    pub(crate) fn during<R>(self, work: impl FnOnce() -> R) -> R {
        struct Restore(usize);
        impl Drop for Restore {
            fn drop(&mut self) {
                RENEWING.with(|current| current.set(self.0));
            }
        }
        let _restore = Restore(RENEWING.with(|current| current.replace(self.0)));
        work()
    }
}
