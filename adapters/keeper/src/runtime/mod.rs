//! Where renewals run, and where the time comes from.
//!
//! By default renewals share a few threads, or use `spawn_local` in a browser. The reqwest and
//! tower adapters use tokio. Any closure that spawns is a [`Runtime`] too:
//!
//! ```
//! # use tokenkeeper::{Issued, Keeper};
//! # mod smol { pub struct T; impl T { pub fn detach(self) {} } pub fn spawn<F>(_: F) -> T { T } }
//! let keeper = Keeper::builder(|_| async { Ok(Issued::new("secret")) })
//!     .runtime(|task| smol::spawn(task).detach())
//!     .build();
//! ```

#[cfg(not(target_family = "wasm"))]
pub(crate) mod pool;
pub(crate) mod system;
#[cfg(not(target_family = "wasm"))]
pub(crate) mod threads;
#[cfg(not(target_family = "wasm"))]
mod timer;
#[cfg(all(feature = "tokio", not(target_family = "wasm")))]
mod tokio;

use std::{pin::Pin, sync::Arc, time::Duration};

#[cfg(target_family = "wasm")]
pub(crate) use futures_timer::Delay;
#[cfg(not(target_family = "wasm"))]
pub use threads::unblock;
#[cfg(not(target_family = "wasm"))]
pub(crate) use timer::Delay;
pub use tokenkeeper_core::Moment;

#[cfg(all(feature = "tokio", not(target_family = "wasm")))]
pub use self::tokio::Tokio;

/// `Send`, except on wasm, where a browser's futures cannot be.
#[cfg(not(target_family = "wasm"))]
pub trait MaybeSend: Send {}
#[cfg(not(target_family = "wasm"))]
impl<T: Send> MaybeSend for T {}
#[cfg(not(target_family = "wasm"))]
pub(crate) type BoxFuture<'a, T> = Pin<Box<dyn Future<Output = T> + Send + 'a>>;

/// `Send`, except on wasm, where a browser's futures cannot be.
#[cfg(target_family = "wasm")]
pub trait MaybeSend {}
#[cfg(target_family = "wasm")]
impl<T> MaybeSend for T {}
#[cfg(target_family = "wasm")]
pub(crate) type BoxFuture<'a, T> = Pin<Box<dyn Future<Output = T> + 'a>>;

/// A boxed future with no output; `Send`, except on wasm.
pub type Task = BoxFuture<'static, ()>;

/// A way to run a renewal apart from its callers, so that no caller can cancel it.
///
/// Only [`spawn`](Self::spawn) is required. A simulation replaces the rest too.
pub trait Runtime: Send + Sync + 'static {
    /// Runs `task` to its end. If it is dropped instead, its waiters get an error.
    fn spawn(&self, task: Task);

    /// Completes once the monotonic clock reads `deadline`. The default works on any executor.
    fn sleep_until(&self, deadline: Duration) -> Task {
        Box::pin(Delay::new(deadline.saturating_sub(self.now().monotonic())))
    }

    /// Reads both clocks.
    fn now(&self) -> Moment {
        system::now()
    }

    /// Whether [`now`](Self::now) is the default one. Say so, and reading a token uses cheaper
    /// clocks where the system has them.
    fn keeps_system_time(&self) -> bool {
        false
    }

    /// A random number, for jitter and for unique names. It need not be secret.
    fn entropy(&self) -> u64 {
        system::entropy()
    }

    /// Whether spawned tasks go on while this thread blocks. If so, dropping the last handle
    /// of a keeper that was used from blocking code waits for its renewal.
    fn may_block(&self) -> bool {
        false
    }

    /// Whether spawned tasks go on after the caller's tokio runtime has shut down. If so, with the
    /// `tokio` feature, that shutdown waits for an exchange or a save in flight.
    fn is_detached(&self) -> bool {
        false
    }
}

impl<F: Fn(Task) + Send + Sync + 'static> Runtime for F {
    fn spawn(&self, task: Task) {
        self(task);
    }

    fn keeps_system_time(&self) -> bool {
        true
    }
}

/// Makes an assertion or a proof unique.
pub(crate) fn unique_id(runtime: &dyn Runtime) -> u128 {
    u128::from(runtime.entropy()) << 64 | u128::from(runtime.entropy())
}

pub(crate) fn sleep(runtime: &dyn Runtime, span: Duration) -> Task {
    runtime.sleep_until(runtime.now().after(span).monotonic())
}

/// The result of `work`, unless it takes longer than `span`.
pub(crate) async fn within<R>(
    runtime: &dyn Runtime,
    span: Duration,
    work: impl Future<Output = R>,
) -> Option<R> {
    // Counted from before `work` begins, whose first steps may take long.
    let deadline = runtime.now().after(span).monotonic();
    let timeout = async {
        runtime.sleep_until(deadline).await;
        None
    };
    futures_lite::future::or(async { Some(work.await) }, timeout).await
}

pub(crate) fn default() -> Arc<dyn Runtime> {
    #[cfg(not(target_family = "wasm"))]
    return Arc::new(threads::Threads);
    #[cfg(target_family = "wasm")]
    return Arc::new(wasm_bindgen_futures::spawn_local::<Task>);
}

/// The default for an async function of the user's, which may need tokio.
pub(crate) fn default_with_tokio() -> Arc<dyn Runtime> {
    #[cfg(all(feature = "tokio", not(target_family = "wasm")))]
    return Arc::new(tokio::ThreadsWithTokio);
    #[cfg(not(all(feature = "tokio", not(target_family = "wasm"))))]
    return default();
}

/// For code of the user's that may keep a connection from one renewal to the next.
pub(crate) fn keep_for_good() {
    #[cfg(all(feature = "tokio", not(target_family = "wasm")))]
    tokio::keep_for_good();
}

/// Each wake polls them all, so this is for a few.
pub(crate) fn join_all<F: Future>(
    futures: impl Iterator<Item = F>,
) -> impl Future<Output = Vec<F::Output>> {
    let mut all = Vec::from_iter(futures.map(|future| (Box::pin(future), None)));
    std::future::poll_fn(move |cx| {
        for (future, output) in all.iter_mut().filter(|(_, output)| output.is_none()) {
            if let std::task::Poll::Ready(ready) = future.as_mut().poll(cx) {
                *output = Some(ready);
            }
        }
        if all.iter().any(|(_, output)| output.is_none()) {
            return std::task::Poll::Pending;
        }
        std::task::Poll::Ready(all.drain(..).filter_map(|(_, output)| output).collect())
    })
}
