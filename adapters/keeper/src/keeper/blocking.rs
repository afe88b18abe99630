//! The keeper for blocking code: the same futures, polled on the caller's thread.

use std::future::ready;
use std::pin::{Pin, pin};
use std::sync::{Arc, atomic::Ordering};
use std::task::{Context, Poll, Wake, Waker};
use std::time::Duration;

use tokenkeeper_core::machine::Event;

use crate::sync::watched::{Condvar, Mutex};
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
        match self.driver().fresh() {
            Some(token) => Ok(token),
            None => self.block_on(self.token()),
        }
    }

    /// See [`token_lasting`](Self::token_lasting).
    pub fn token_lasting_blocking(&self, span: Duration) -> Result<Token<T>, Error> {
        self.block_on(self.token_lasting(span))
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

    /// See [`load_status`](Self::load_status).
    pub fn load_status_blocking(&self) -> crate::Status {
        self.block_on(self.load_status())
    }

    /// See [`granted_scopes`](Self::granted_scopes).
    pub fn granted_scopes_blocking(&self) -> Result<Vec<String>, Error> {
        self.block_on(self.granted_scopes())
    }

    /// See [`close`](Self::close).
    pub fn close_blocking(&self) -> Result<(), Error> {
        self.block_on(self.close())
    }

    /// For the last handle: the program may be about to exit.
    pub(super) fn finish_before_exit(&self) {
        if !self.main().used_blocking.load(Ordering::Relaxed) {
            #[cfg(feature = "tokio")]
            self.main().all_audiences().iter().for_each(crate::driver::exit::on_last_drop);
        } else if self.driver.runtime().may_block() {
            if let Err(error) = self.block_on(self.close_with(Event::Close)) {
                tracing::warn!(%error, "dropped before its renewal was saved");
            }
        }
    }

    #[inline]
    pub(crate) fn block_on<R>(&self, future: impl Future<Output = R>) -> R {
        // Read first: a write on every call would bounce this cache line between threads.
        if !self.main().used_blocking.load(Ordering::Relaxed) {
            self.main().used_blocking.store(true, Ordering::Relaxed);
        }
        let mut future = pin!(future);
        match future.as_mut().poll(&mut Context::from_waker(Waker::noop())) {
            Poll::Ready(result) => result,
            Poll::Pending => park_on(future, || self.driver.dispatch_to_all(&Event::Tick)),
        }
    }
}

pub(crate) fn block_on<R>(future: impl Future<Output = R>) -> R {
    park_on(pin!(future), || ())
}

#[cold]
fn park_on<R>(mut future: Pin<&mut impl Future<Output = R>>, check: impl Fn()) -> R {
    let parker = Arc::new(Parker { woken: Mutex::new(false), signal: Condvar::new() });
    let waker = Waker::from(Arc::clone(&parker));
    loop {
        if let Poll::Ready(result) = future.as_mut().poll(&mut Context::from_waker(&waker)) {
            return result;
        }
        if !parker.park() {
            check();
        }
    }
}

struct Parker {
    woken: Mutex<bool>,
    signal: Condvar,
}

impl Parker {
    /// Returns whether it was woken in time.
    fn park(&self) -> bool {
        let mut woken = self.woken.lock();
        if !*woken {
            woken = self.signal.wait_timeout(woken, CHECK_INTERVAL).0;
        }
        std::mem::take(&mut *woken)
    }
}

impl Wake for Parker {
    fn wake(self: Arc<Self>) {
        *self.woken.lock() = true;
        self.signal.notify_one();
    }
}
