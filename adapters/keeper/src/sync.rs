//! The one way in which this crate locks a mutex, and the switch to loom's primitives.
//!
//! A mutex here is never poisoned, since one panic must not spread to every caller.

use std::sync::{MutexGuard, PoisonError};

#[derive(Debug, Default)]
pub(crate) struct Mutex<T>(std::sync::Mutex<T>);

impl<T> Mutex<T> {
    pub(crate) const fn new(value: T) -> Self {
        Self(std::sync::Mutex::new(value))
    }

    pub(crate) fn lock(&self) -> MutexGuard<'_, T> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

#[cfg(not(target_family = "wasm"))]
pub(crate) struct Condvar(std::sync::Condvar);

#[cfg(not(target_family = "wasm"))]
impl Condvar {
    pub(crate) const fn new() -> Self {
        Self(std::sync::Condvar::new())
    }

    pub(crate) fn notify_one(&self) {
        self.0.notify_one();
    }

    /// Also returns whether the time ran out.
    pub(crate) fn wait_timeout<'a, T>(
        &self,
        guard: MutexGuard<'a, T>,
        span: std::time::Duration,
    ) -> (MutexGuard<'a, T>, bool) {
        let (guard, wait) =
            self.0.wait_timeout(guard, span).unwrap_or_else(PoisonError::into_inner);
        (guard, wait.timed_out())
    }
}

/// What the loom tests watch: all that stands between a caller, the machine and its renewal.
#[cfg(not(all(test, tokenkeeper_loom)))]
pub(crate) mod watched {
    use std::cell::Cell;
    #[cfg(not(target_family = "wasm"))]
    pub(crate) use std::sync::atomic::AtomicBool;
    pub(crate) use std::sync::atomic::AtomicUsize;

    #[cfg(not(target_family = "wasm"))]
    pub(crate) use super::Condvar;
    pub(crate) use super::Mutex;

    pub(crate) type Published<T> = arc_swap::ArcSwap<T>;
    pub(crate) type Guard<T> = arc_swap::Guard<std::sync::Arc<T>>;

    thread_local!(pub(crate) static RENEWING: Cell<u64> = const { Cell::new(0) });
}

/// loom cannot see inside arc-swap, so a mutex around an `Arc` stands in. `Arc` stays std's, since
/// loom's has no `Weak`.
#[cfg(all(test, tokenkeeper_loom))]
pub(crate) mod watched {
    use std::{cell::Cell, sync::Arc, time::Duration};

    use loom::sync::MutexGuard;
    pub(crate) use loom::sync::atomic::{AtomicBool, AtomicUsize};

    pub(crate) struct Mutex<T>(loom::sync::Mutex<T>);
    pub(crate) struct Condvar(loom::sync::Condvar);
    pub(crate) struct Published<T>(Mutex<Arc<T>>);
    pub(crate) type Guard<T> = Box<Arc<T>>;

    impl<T> Mutex<T> {
        pub(crate) fn new(value: T) -> Self {
            Self(loom::sync::Mutex::new(value))
        }

        pub(crate) fn lock(&self) -> MutexGuard<'_, T> {
            self.0.lock().expect("a model ends at its first panic")
        }
    }

    impl Condvar {
        pub(crate) fn new() -> Self {
            Self(loom::sync::Condvar::new())
        }

        pub(crate) fn notify_one(&self) {
            self.0.notify_one();
        }

        /// Time stands still.
        pub(crate) fn wait_timeout<'a, T>(
            &self,
            guard: MutexGuard<'a, T>,
            _: Duration,
        ) -> (MutexGuard<'a, T>, bool) {
            (self.0.wait(guard).expect("a model ends at its first panic"), false)
        }
    }

    impl<T> Published<T> {
        pub(crate) fn new(value: Arc<T>) -> Self {
            Self(Mutex::new(value))
        }

        pub(crate) fn load(&self) -> Guard<T> {
            Box::new(self.0.lock().clone())
        }

        pub(crate) fn swap(&self, value: Arc<T>) -> Arc<T> {
            std::mem::replace(&mut self.0.lock(), value)
        }
    }

    loom::thread_local!(pub(crate) static RENEWING: Cell<u64> = Cell::new(0));
}
