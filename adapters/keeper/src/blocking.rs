//! The keeper for blocking code: the same futures, polled on the caller's thread.

use std::collections::HashMap;
use std::future::ready;
use std::pin::{Pin, pin};
use std::sync::{Arc, PoisonError, Weak, atomic::Ordering};
use std::task::{Context, Poll, Wake, Waker};
use std::time::Duration;

use tokenkeeper_core::machine::Event;

use crate::sync::{Condvar, Mutex};
use crate::{Error, Issued, Keeper, Token};

/// How often a blocked thread checks deadlines itself, in case the runtime is not running.
const CHECK_INTERVAL: Duration = Duration::from_secs(1);

/// # Blocking code
///
/// Each of these is its async namesake, and blocks the thread. Do not call one from async code.
///
/// Once a keeper has been used this way, dropping its last handle waits for a renewal under way,
/// so a program that returns from `main` need not close it.
impl<T: Send + Sync + 'static> Keeper<T> {
    /// See [`token`](Self::token).
    #[inline]
    pub fn token_blocking(&self) -> Result<Token<T>, Error> {
        match self.shared.fresh() {
            Some(token) => Ok(token),
            None => self.block_on(self.token()),
        }
    }

    /// See [`run`](Self::run).
    pub fn run_blocking<R>(
        &self,
        mut operation: impl FnMut(Token<T>) -> R,
        is_rejected: impl FnMut(&R) -> bool,
    ) -> Result<R, Error> {
        self.block_on(self.run(|token| ready(operation(token)), is_rejected))
    }

    /// See [`refresh`](Self::refresh).
    pub fn refresh_blocking(&self) -> Result<Token<T>, Error> {
        self.block_on(self.refresh())
    }

    /// See [`sign_in`](Self::sign_in).
    pub fn sign_in_blocking(&self, credential: impl Into<Issued<T>>) -> Result<(), Error> {
        self.block_on(self.sign_in(credential))
    }

    /// See [`sign_out`](Self::sign_out).
    pub fn sign_out_blocking(&self) -> Result<(), Error> {
        self.block_on(self.sign_out())
    }

    /// See [`reset`](Self::reset).
    pub fn reset_blocking(&self) -> Result<(), Error> {
        self.block_on(self.reset())
    }

    /// See [`close`](Self::close).
    pub fn close_blocking(&self) -> Result<(), Error> {
        self.block_on(self.close())
    }

    pub(crate) fn finish_before_exit(&self) {
        if self.shared.setup.runtime.may_block()
            && let Err(error) = self.close_blocking()
        {
            tracing::warn!(%error, "dropped before its renewal was saved");
        }
    }

    #[inline]
    pub(crate) fn block_on<R>(&self, future: impl Future<Output = R>) -> R {
        // Read first: a write on every call would bounce this cache line between threads.
        if !self.shared.used_blocking.load(Ordering::Relaxed) {
            self.shared.used_blocking.store(true, Ordering::Relaxed);
        }
        let mut future = pin!(future);
        match future.as_mut().poll(&mut Context::from_waker(Waker::noop())) {
            Poll::Ready(result) => result,
            Poll::Pending => self.park_on(future),
        }
    }

    #[cold]
    fn park_on<R>(&self, mut future: Pin<&mut impl Future<Output = R>>) -> R {
        let bell = Arc::new(Bell { rung: Mutex::new(false), signal: Condvar::new() });
        let waker = Waker::from(Arc::clone(&bell));
        loop {
            if let Poll::Ready(result) = future.as_mut().poll(&mut Context::from_waker(&waker)) {
                return result;
            }
            if !bell.wait() {
                self.shared.dispatch(Event::Tick);
            }
        }
    }
}

struct Bell {
    rung: Mutex<bool>,
    signal: Condvar,
}

impl Bell {
    /// Returns whether it rang in time.
    fn wait(&self) -> bool {
        let mut rung = self.rung.lock();
        if !*rung {
            let woken = self.signal.wait_timeout(rung, CHECK_INTERVAL);
            rung = woken.unwrap_or_else(PoisonError::into_inner).0;
        }
        std::mem::take(&mut *rung)
    }
}

impl Wake for Bell {
    fn wake(self: Arc<Self>) {
        *self.rung.lock() = true;
        self.signal.notify_one();
    }
}

/// Keeps two calls of a blocking refresher for one account from overlapping (G1).
#[derive(Default)]
pub(crate) struct Turns(std::sync::Mutex<HashMap<Option<Arc<str>>, Weak<Turn>>>);

type Turn = async_lock::Mutex<()>;

impl Turns {
    pub(crate) fn of(&self, account: &Option<Arc<str>>) -> Arc<Turn> {
        let mut turns = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        turns.retain(|_, turn| turn.strong_count() > 0);
        turns.get(account).and_then(Weak::upgrade).unwrap_or_else(|| {
            let turn = Arc::default();
            turns.insert(account.clone(), Arc::downgrade(&turn));
            turn
        })
    }
}
