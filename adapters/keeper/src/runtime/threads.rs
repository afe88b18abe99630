//! Threads as a runtime. None is pooled, so one hung call never delays another, and none
//! outlives its job.

use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::{Arc, Mutex, PoisonError};
use std::task::{Poll, Waker};
use std::{future::poll_fn, thread};

use super::{Runtime, Task};
use crate::reentry::Renewing;
use crate::{Error, ErrorKind};

pub(crate) struct Threads;

impl Runtime for Threads {
    fn spawn(&self, task: Task) {
        // If there is no thread to be had the task is dropped, which its waiters are told.
        let _ = start(move || futures_lite::future::block_on(task));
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

/// Runs blocking `work` on a thread of its own, for a store or a transport that cannot be async.
///
/// # Errors
///
/// Those of `work`, or [`Transient`](ErrorKind::Transient) if no thread can be started.
///
/// # Cancel safety
///
/// Once this future has been polled, `work` runs to its end whatever becomes of the future.
pub async fn unblock<R: Send + 'static>(
    work: impl FnOnce() -> Result<R, Error> + Send + 'static,
) -> Result<R, Error> {
    let slot = Arc::new(Mutex::new((None, Waker::noop().clone())));
    let (theirs, renewing) = (Arc::clone(&slot), Renewing::current());
    start(move || {
        let result = catch_unwind(AssertUnwindSafe(|| renewing.during(work)));
        let mut slot = theirs.lock().unwrap_or_else(PoisonError::into_inner);
        slot.0 = Some(result);
        let waker = slot.1.clone();
        drop(slot);
        waker.wake();
    })?;
    let result = poll_fn(|cx| {
        let mut slot = slot.lock().unwrap_or_else(PoisonError::into_inner);
        slot.1.clone_from(cx.waker());
        slot.0.take().map_or(Poll::Pending, Poll::Ready)
    });
    result.await.unwrap_or_else(|panic| resume_unwind(panic))
}

fn start(work: impl FnOnce() + Send + 'static) -> Result<(), Error> {
    match thread::Builder::new().name("tokenkeeper".into()).spawn(work) {
        Ok(_) => Ok(()),
        Err(cause) => {
            Err(Error::new(ErrorKind::Transient, format!("no thread to be had: {cause}")))
        }
    }
}
