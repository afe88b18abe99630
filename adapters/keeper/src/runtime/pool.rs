//! A bounded set of threads, which exist only while there is work.

use std::collections::VecDeque;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::Arc;
use std::task::{Poll, Waker};
use std::{future::poll_fn, io, thread, time::Duration};

use crate::driver::reentry::DriverId;
use crate::sync::{Condvar, Mutex};
use crate::{Error, ErrorKind};

/// How long a thread with nothing to do stays.
pub(super) const LINGER: Duration = Duration::from_millis(250);
/// Not even jobs that hang make a pool larger than this.
const MAX_THREADS: usize = 512;

type Job = Box<dyn FnOnce() + Send>;

/// Runs jobs in order on up to `size` threads. Jobs that hang must not stop the rest, so it gains
/// a thread for each `patience` in which none could start.
pub(crate) struct Pool {
    size: usize,
    patience: Duration,
    state: Mutex<State>,
    has_jobs: Condvar,
}

struct State {
    jobs: VecDeque<Job>,
    threads: usize,
    idle: usize,
    reservations: usize,
    started: u64,
    is_watched: bool,
}

/// Keeps one of a pool's threads alive, so that work that has begun can always go on.
pub(super) struct Reservation(&'static Pool);

impl Pool {
    pub(crate) const fn new(size: usize, patience: Duration) -> Self {
        let jobs = VecDeque::new();
        let state =
            State { jobs, threads: 0, idle: 0, reservations: 0, started: 0, is_watched: false };
        Self { size, patience, state: Mutex::new(state), has_jobs: Condvar::new() }
    }

    pub(super) fn reserve(&'static self) -> Result<Reservation, Error> {
        let mut state = self.state.lock();
        if state.threads == 0 {
            self.grow(&mut state).map_err(no_thread)?;
        }
        state.reservations += 1;
        Ok(Reservation(self))
    }

    /// `job` is dropped if there is no thread to be had.
    pub(super) fn submit(&'static self, job: Job) -> Result<(), Error> {
        let mut state = self.state.lock();
        if state.jobs.len() < state.idle {
            self.has_jobs.notify_one();
        } else if state.threads >= self.size {
            state.is_watched = state.is_watched || spawn(|| self.watch()).is_ok();
        } else if let Err(cause) = self.grow(&mut state) {
            if state.threads == 0 {
                return Err(no_thread(cause));
            }
        }
        state.jobs.push_back(job);
        Ok(())
    }

    /// Once this has been polled, `work` runs to its end whatever becomes of the future.
    pub(crate) async fn run<R: Send + 'static>(
        &'static self,
        work: impl FnOnce() -> Result<R, Error> + Send + 'static,
    ) -> Result<R, Error> {
        let slot = Arc::new(Mutex::new((None, Waker::noop().clone())));
        let theirs = Arc::clone(&slot);
        let driver = DriverId::renewing();
        self.submit(Box::new(move || {
            let result = catch_unwind(AssertUnwindSafe(|| driver.renew(work)));
            let mut slot = theirs.lock();
            slot.0 = Some(result);
            let waker = slot.1.clone();
            drop(slot);
            waker.wake();
        }))?;
        let result = poll_fn(|cx| {
            let mut slot = slot.lock();
            slot.1.clone_from(cx.waker());
            slot.0.take().map_or(Poll::Pending, Poll::Ready)
        });
        result.await.unwrap_or_else(|panic| resume_unwind(panic))
    }

    fn grow(&'static self, state: &mut State) -> io::Result<()> {
        spawn(|| self.work()).map(|()| state.threads += 1)
    }

    fn work(&self) {
        let mut state = self.state.lock();
        loop {
            while let Some(job) = state.jobs.pop_front() {
                state.started += 1;
                drop(state);
                // A result's destructor is the user's code.
                let _ = catch_unwind(AssertUnwindSafe(job));
                state = self.state.lock();
            }
            state.idle += 1;
            let (guard, has_timed_out) = self.has_jobs.wait_timeout(state, LINGER);
            state = guard;
            state.idle -= 1;
            let is_reserved = state.threads == 1 && state.reservations > 0;
            if has_timed_out && state.jobs.is_empty() && !is_reserved {
                state.threads -= 1;
                return state.jobs.shrink_to_fit();
            }
        }
    }

    fn watch(&'static self) {
        loop {
            let started = self.state.lock().started;
            thread::sleep(self.patience);
            let mut state = self.state.lock();
            state.is_watched = !state.jobs.is_empty();
            if !state.is_watched {
                return;
            }
            if state.started == started && state.threads < MAX_THREADS {
                // If this fails, the next round tries again.
                let _ = self.grow(&mut state);
            }
        }
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        self.0.state.lock().reservations -= 1;
    }
}

fn no_thread(cause: io::Error) -> Error {
    Error::new(ErrorKind::Transient, format!("no thread to be had: {cause}"))
}

pub(super) fn spawn(work: impl FnOnce() + Send + 'static) -> io::Result<()> {
    thread::Builder::new().name("tokenkeeper".into()).spawn(work).map(drop)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reservations_share_one_thread_and_end_when_they_are_dropped() {
        static POOL: Pool = Pool::new(3, Duration::from_secs(1));
        let counts = || {
            let state = POOL.state.lock();
            (state.threads, state.reservations)
        };
        let [first, _second] = [(); 2].map(|()| POOL.reserve().unwrap());
        assert_eq!(counts(), (1, 2));
        drop(first);
        assert_eq!(counts(), (1, 1));
    }
}
