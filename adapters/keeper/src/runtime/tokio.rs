//! The one tokio runtime that renewals share.

use std::cell::Cell;
use std::future::poll_fn;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::time::Duration;

use tokio::runtime::{Builder, Handle};

use super::{Delay, Runtime, Task, threads::Threads};
use crate::sync::Mutex;

/// How often the runtime looks whether it is still needed.
const IDLE_CHECK: Duration = Duration::from_secs(2);
const MAX_WORKERS: usize = 4;
/// Each connection that is opened looks its host up on one of these.
const MAX_BLOCKING_THREADS: usize = 16;

thread_local! {
    /// Any other runtime may have no timers, and tokio would then panic.
    static IS_BACKGROUND: Cell<bool> = const { Cell::new(false) };
}

static BACKGROUND: Mutex<Option<Background>> = Mutex::new(None);
/// How many of [`Hold`] there are.
static HOLDS: AtomicUsize = AtomicUsize::new(0);
/// Something may hold a socket of the runtime, with no task to show for it.
static IS_KEPT_FOR_GOOD: AtomicBool = AtomicBool::new(false);

struct Background {
    runtime: tokio::runtime::Runtime,
    /// A task has been spawned since the last check.
    was_used: bool,
}

/// Runs renewals on a tokio runtime of its own, which is started once for the whole process.
///
/// The caller's runtime will not do: it stops when `main` returns, or when its `block_on` does,
/// and would cut an exchange short. This one is kept, because connections that a renewal opens
/// stay in the client's pool and need their runtime. It has up to four workers.
#[derive(Clone, Copy, Debug, Default)]
pub struct Tokio;

impl Tokio {
    /// The same runtime, but it ends a few seconds after its last task, and starts again when needed.
    ///
    /// Each connection of hyper or reqwest is a task, so none of those is ever cut. A pool that keeps
    /// sockets with no task, as sqlx does, needs [`Tokio`] itself.
    pub fn while_needed() -> impl Runtime {
        WhileNeeded
    }
}

struct WhileNeeded;

impl Runtime for Tokio {
    fn spawn(&self, task: Task) {
        keep_for_good();
        WhileNeeded.spawn(task);
    }

    fn sleep_until(&self, deadline: Duration) -> Task {
        WhileNeeded.sleep_until(deadline)
    }

    fn keeps_system_time(&self) -> bool {
        true
    }

    fn may_block(&self) -> bool {
        WhileNeeded.may_block()
    }

    fn is_detached(&self) -> bool {
        true
    }
}

impl Runtime for WhileNeeded {
    fn spawn(&self, task: Task) {
        // If there is no runtime to be had the task is dropped, which its waiters are told.
        if let Some((handle, _hold)) = hold() {
            handle.spawn(task);
        }
    }

    fn sleep_until(&self, deadline: Duration) -> Task {
        let span = deadline.saturating_sub(self.now().monotonic());
        if IS_BACKGROUND.get() {
            Box::pin(tokio::time::sleep(span))
        } else {
            Box::pin(Delay::new(span))
        }
    }

    fn keeps_system_time(&self) -> bool {
        true
    }

    fn may_block(&self) -> bool {
        Handle::try_current().is_err()
    }

    fn is_detached(&self) -> bool {
        true
    }
}

/// Our own threads, with tokio's I/O and timers at hand. Unlike a worker of tokio's, a task here may
/// still block on a runtime of the app's.
pub(super) struct ThreadsWithTokio;

impl Runtime for ThreadsWithTokio {
    fn spawn(&self, mut task: Task) {
        Threads.spawn(Box::pin(async move {
            let held = hold();
            poll_fn(|cx| {
                let _inside = held.as_ref().map(|(handle, _)| handle.enter());
                task.as_mut().poll(cx)
            })
            .await;
        }));
    }

    fn keeps_system_time(&self) -> bool {
        true
    }

    fn may_block(&self) -> bool {
        true
    }

    fn is_detached(&self) -> bool {
        true
    }
}

pub(super) fn keep_for_good() {
    IS_KEPT_FOR_GOOD.store(true, Ordering::Relaxed);
}

/// Keeps the runtime from ending.
struct Hold;

impl Drop for Hold {
    fn drop(&mut self) {
        HOLDS.fetch_sub(1, Ordering::Release);
    }
}

/// The runtime, which is started if need be.
fn hold() -> Option<(Handle, Hold)> {
    let mut known = BACKGROUND.lock();
    if known.is_none() {
        let runtime = start()?;
        runtime.spawn(end_when_idle());
        *known = Some(Background { runtime, was_used: true });
    }
    let background = known.as_mut()?;
    background.was_used = true;
    HOLDS.fetch_add(1, Ordering::Relaxed);
    Some((background.runtime.handle().clone(), Hold))
}

fn start() -> Option<tokio::runtime::Runtime> {
    // Tokio panics if it cannot start a thread, so one is tried first.
    std::thread::Builder::new().spawn(|| {}).ok()?.join().ok()?;
    let workers = std::thread::available_parallelism().map_or(1, usize::from).min(MAX_WORKERS);
    let build = || {
        let mut builder = Builder::new_multi_thread();
        builder.worker_threads(workers).max_blocking_threads(MAX_BLOCKING_THREADS);
        builder.on_thread_start(|| IS_BACKGROUND.set(true));
        builder.thread_name("tokenkeeper").enable_all().build().ok()
    };
    std::panic::catch_unwind(build).ok().flatten()
}

/// Shuts the runtime down once this is its only task.
async fn end_when_idle() {
    loop {
        tokio::time::sleep(IDLE_CHECK).await;
        let is_idle = |background: &mut Background| {
            !std::mem::take(&mut background.was_used)
                && HOLDS.load(Ordering::Acquire) == 0
                && background.runtime.metrics().num_alive_tasks() == 1
        };
        if IS_KEPT_FOR_GOOD.load(Ordering::Relaxed) {
            return;
        }
        let idle = BACKGROUND.lock().take_if(is_idle);
        if let Some(background) = idle {
            return background.runtime.shutdown_background();
        }
    }
}
