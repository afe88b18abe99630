use std::cell::Cell;
use std::time::Duration;

use tokio::runtime::{Builder, Handle};

use super::{Delay, Runtime, Task};
use crate::sync::Mutex;

const MAX_WORKERS: usize = 4;
/// Each connection that is opened looks its host up on one of these.
const MAX_BLOCKING_THREADS: usize = 16;

thread_local! {
    /// Any other runtime may have no timers, and tokio would then panic.
    static IS_BACKGROUND: Cell<bool> = const { Cell::new(false) };
}

/// Runs renewals on a tokio runtime of its own, which is started once for the whole process.
///
/// The caller's runtime will not do: it stops when `main` returns, or when its `block_on` does,
/// and would cut an exchange short. This one is kept, because connections that a renewal opens
/// stay in the client's pool and need their runtime. It has up to four workers.
#[derive(Clone, Copy, Debug, Default)]
pub struct Tokio;

impl Runtime for Tokio {
    fn spawn(&self, task: Task) {
        // If there is no runtime to be had the task is dropped, which its waiters are told.
        if let Some(handle) = background() {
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

fn background() -> Option<Handle> {
    static RUNTIME: Mutex<Option<tokio::runtime::Runtime>> = Mutex::new(None);
    let mut known = RUNTIME.lock();
    // Tokio panics if it cannot start a thread, so one is tried first.
    if known.is_none() && std::thread::Builder::new().spawn(|| {}).is_ok_and(|it| it.join().is_ok())
    {
        let workers = std::thread::available_parallelism().map_or(1, usize::from).min(MAX_WORKERS);
        let build = || {
            let mut builder = Builder::new_multi_thread();
            builder.worker_threads(workers).max_blocking_threads(MAX_BLOCKING_THREADS);
            builder.on_thread_start(|| IS_BACKGROUND.set(true));
            builder.thread_name("tokenkeeper").enable_all().build().ok()
        };
        *known = std::panic::catch_unwind(build).ok().flatten();
    }
    known.as_ref().map(|runtime| runtime.handle().clone())
}
