//! Timers for any executor. The usual crates panic if their thread cannot start.

use std::collections::BTreeMap;
use std::pin::Pin;
use std::sync::atomic::{AtomicU64, Ordering};
use std::task::{Context, Poll, Waker};
use std::time::{Duration, Instant};

use super::pool::{LINGER, spawn};
use crate::sync::{Condvar, Mutex};

/// An `Instant` overflows on absurd spans.
const LONGEST: Duration = Duration::from_secs(10 * 365 * 86_400);

static TIMERS: Mutex<Timers> = Mutex::new(Timers { due: BTreeMap::new(), wakes_at: None });
static CHANGED: Condvar = Condvar::new();

struct Timers {
    due: BTreeMap<(Instant, u64), Waker>,
    /// When the thread will next look; `None` if there is no thread.
    wakes_at: Option<Instant>,
}

/// Completes after a span of real time.
pub(crate) struct Delay((Instant, u64));

impl Delay {
    pub(crate) fn new(span: Duration) -> Self {
        static COUNT: AtomicU64 = AtomicU64::new(0);
        Self((Instant::now() + span.min(LONGEST), COUNT.fetch_add(1, Ordering::Relaxed)))
    }
}

impl Future for Delay {
    type Output = ();

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<()> {
        let deadline = self.0.0;
        let waker = cx.waker().clone();
        if Instant::now() >= deadline {
            return Poll::Ready(());
        }
        let mut timers = TIMERS.lock();
        if timers.wakes_at.is_none() && spawn(run).is_err() {
            // Until there is a thread, the task watches the clock itself.
            drop(timers);
            waker.wake();
            return Poll::Pending;
        }
        if timers.wakes_at.is_none_or(|at| deadline < at) {
            timers.wakes_at = Some(deadline);
            CHANGED.notify_one();
        }
        let _old = timers.due.insert(self.0, waker);
        drop(timers);
        Poll::Pending
    }
}

impl Drop for Delay {
    fn drop(&mut self) {
        let _waker = TIMERS.lock().due.remove(&self.0);
    }
}

fn run() {
    let mut timers = TIMERS.lock();
    while let Some(first) = timers.due.first_entry() {
        let now = Instant::now();
        // Short naps let the thread end soon after the last timer is dropped.
        let nap = first.key().0.saturating_duration_since(now).min(LINGER);
        if nap.is_zero() {
            let waker = first.remove();
            drop(timers);
            waker.wake();
            timers = TIMERS.lock();
        } else {
            timers.wakes_at = Some(now + nap);
            timers = CHANGED.wait_timeout(timers, nap).0;
        }
    }
    timers.wakes_at = None;
}

#[cfg(test)]
mod tests {
    use std::sync::{Arc, atomic::AtomicBool};
    use std::task::Wake;

    use super::*;

    struct Woken(AtomicBool);

    impl Wake for Woken {
        fn wake(self: Arc<Self>) {
            self.0.store(true, Ordering::SeqCst);
        }
    }

    #[test]
    fn a_task_that_sleeps_does_not_spin() {
        let woken = Arc::new(Woken(AtomicBool::new(false)));
        let waker = Waker::from(Arc::clone(&woken));
        let mut delay = Delay::new(LONGEST);
        assert!(Pin::new(&mut delay).poll(&mut Context::from_waker(&waker)).is_pending());
        assert!(!woken.0.load(Ordering::SeqCst));
    }
}
