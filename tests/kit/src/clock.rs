use std::collections::BTreeMap;
use std::future::poll_fn;
use std::sync::{Arc, Mutex};
use std::task::{Poll, Waker};
use std::time::Duration;

use tokenkeeper::runtime::{Moment, Runtime, Task};

use crate::lock;

/// 2026-01-01, so that dates look like dates.
const START: Duration = Duration::from_secs(1_767_225_600);

/// A clock that moves only when told to. Clones share the time.
#[derive(Clone, Debug)]
pub struct Clock(Arc<Mutex<State>>);

#[derive(Debug)]
struct State {
    now: Moment,
    /// By deadline, then by age.
    sleepers: BTreeMap<(Duration, u64), Waker>,
    sleeps: u64,
}

impl Default for Clock {
    fn default() -> Self {
        let now = Moment::new(Duration::ZERO, START);
        Self(Arc::new(Mutex::new(State { now, sleepers: BTreeMap::new(), sleeps: 0 })))
    }
}

impl Clock {
    /// Both readings.
    pub fn now(&self) -> Moment {
        lock(&self.0).now
    }

    /// Moves both clocks on, and wakes whatever sleeps until then.
    ///
    /// A keeper takes a jump past its deadline for a frozen process, and waits a little longer.
    /// To see a timeout, advance to the deadline exactly: [`next_wake`](Self::next_wake) has it.
    pub fn advance(&self, span: Duration) {
        let mut state = lock(&self.0);
        state.now = state.now.after(span);
        let limit = (state.now.monotonic(), u64::MAX);
        let later = state.sleepers.split_off(&limit);
        let due = std::mem::replace(&mut state.sleepers, later);
        drop(state);
        due.into_values().for_each(Waker::wake);
    }

    /// Moves only the wall clock on, as closing a laptop's lid does.
    pub fn suspend(&self, span: Duration) {
        let mut state = lock(&self.0);
        state.now = Moment::new(state.now.monotonic(), state.now.after(span).wall());
    }

    /// Completes once the clock has advanced by `span`.
    pub fn sleep(&self, span: Duration) -> impl Future<Output = ()> + Send + use<> {
        self.sleep_until(self.now().after(span).monotonic())
    }

    fn sleep_until(&self, deadline: Duration) -> impl Future<Output = ()> + Send + use<> {
        let mut state = lock(&self.0);
        state.sleeps += 1;
        let sleeper = Sleeper(self.clone(), (deadline, state.sleeps));
        drop(state);
        poll_fn(move |cx| {
            let Sleeper(clock, key) = &sleeper;
            let mut state = lock(&clock.0);
            if state.now.monotonic() >= key.0 {
                return Poll::Ready(());
            }
            state.sleepers.insert(*key, cx.waker().clone());
            Poll::Pending
        })
    }

    /// A runtime that spawns on `spawner` and tells the time by this clock.
    pub fn runtime<R: Runtime>(&self, spawner: R) -> impl Runtime + use<R> {
        Timed(self.clone(), spawner)
    }

    /// The time until the first sleeper is due, if anything sleeps.
    pub fn next_wake(&self) -> Option<Duration> {
        let state = lock(&self.0);
        let (&(deadline, _), _) = state.sleepers.first_key_value()?;
        Some(deadline.saturating_sub(state.now.monotonic()))
    }
}

struct Sleeper(Clock, (Duration, u64));

impl Drop for Sleeper {
    fn drop(&mut self) {
        let _waker = lock(&self.0.0).sleepers.remove(&self.1);
    }
}

struct Timed<R>(Clock, R);

impl<R: Runtime> Runtime for Timed<R> {
    fn spawn(&self, task: Task) {
        self.1.spawn(task);
    }

    fn sleep_until(&self, deadline: Duration) -> Task {
        Box::pin(self.0.sleep_until(deadline))
    }

    fn now(&self) -> Moment {
        self.0.now()
    }

    fn entropy(&self) -> u64 {
        self.1.entropy()
    }
}
