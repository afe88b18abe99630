//! The default runtime: a few threads for all renewals, and more for calls that block.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::{Context, Wake, Waker};
use std::time::Duration;

use super::pool::{Pool, Reservation};
use super::{Runtime, Task};
use crate::Error;
use crate::sync::Mutex;

/// The default limit on exchanges that each need a thread. A few threads are left for stores.
pub(crate) const MAX_BLOCKING_EXCHANGES: usize = 40;

static TASKS: Pool = Pool::new(3, Duration::from_millis(100));
static BLOCKING: Pool = Pool::new(MAX_BLOCKING_EXCHANGES + 2, Duration::from_millis(100));

pub(crate) struct Threads;

/// A task on these threads.
pub(crate) struct Spawned {
    /// `None` once it has ended.
    task: Mutex<Option<(Task, Reservation)>>,
    is_scheduled: AtomicBool,
}

impl Threads {
    /// Polls `task` once on this thread, so that one that only waits costs no other thread anything.
    ///
    /// # Errors
    ///
    /// If there is no thread to be had. `task` is then dropped.
    pub(crate) fn start(task: Task) -> Result<Arc<Spawned>, Error> {
        Spawned::new(task).inspect(|spawned| Arc::clone(spawned).poll())
    }
}

impl Runtime for Threads {
    fn spawn(&self, task: Task) {
        // The waiters of a task that is dropped are told.
        let _ = Spawned::new(task).and_then(Spawned::schedule);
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

impl Spawned {
    fn new(task: Task) -> Result<Arc<Self>, Error> {
        let task = Mutex::new(Some((task, TASKS.reserve()?)));
        Ok(Arc::new(Self { task, is_scheduled: true.into() }))
    }

    /// Drops the task.
    pub(crate) fn abort(&self) {
        self.task.lock().take();
    }

    fn schedule(self: Arc<Self>) -> Result<(), Error> {
        TASKS.submit(Box::new(|| self.poll()))
    }

    fn poll(self: Arc<Self>) {
        let mut slot = self.task.lock();
        self.is_scheduled.swap(false, Ordering::AcqRel);
        let waker = Waker::from(Arc::clone(&self));
        slot.take_if(|(task, _)| {
            let poll = AssertUnwindSafe(|| task.as_mut().poll(&mut Context::from_waker(&waker)));
            !catch_unwind(poll).is_ok_and(|progress| progress.is_pending())
        });
    }
}

impl Wake for Spawned {
    fn wake(self: Arc<Self>) {
        if !self.is_scheduled.swap(true, Ordering::AcqRel) {
            // Until the task has ended, its reservation keeps a thread for it.
            let _ = self.schedule();
        }
    }
}

/// Runs blocking `work` on another thread, for a store or a transport that cannot be async.
///
/// All such work shares 42 threads. If they all hang, one is added every 100 ms.
///
/// # Errors
///
/// Those of `work`, or [`Transient`](crate::ErrorKind::Transient) if no thread can be started.
///
/// # Cancel safety
///
/// Once this future has been polled, `work` runs to its end whatever becomes of the future.
pub async fn unblock<R: Send + 'static>(
    work: impl FnOnce() -> Result<R, Error> + Send + 'static,
) -> Result<R, Error> {
    BLOCKING.run(work).await
}
