//! The task that performs a renewal's steps and keeps the machine's timer.
//!
//! It exists exactly while the machine has a deadline, and it belongs to the keeper: no caller's
//! cancellation reaches it.

use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use futures_lite::future::or;
use tokenkeeper_core::machine::{Event, Outcome, Step, StepId};

use crate::Refresh;
use crate::reentry::Renewing;
use crate::runtime::Task;
use crate::shared::{Credential, Shared};
use crate::store::Visit;

/// Timers overflow on absurd spans, and waking early is harmless.
const LONGEST_SLEEP: Duration = Duration::from_secs(3600);

/// The machine's instructions to the task.
pub(crate) struct Orders<T> {
    /// Started by the machine, and not yet picked up.
    next: Option<(StepId, Step<Arc<T>>)>,
    /// The last step started, and whether the machine still wants its outcome.
    last: Option<(StepId, bool)>,
    has_task: bool,
    /// Set while the task sleeps, with the deadline that it sleeps towards.
    sleeper: Option<(Waker, Duration)>,
    changed: bool,
}

impl<T> Default for Orders<T> {
    fn default() -> Self {
        Self { next: None, last: None, has_task: false, sleeper: None, changed: false }
    }
}

impl<T> Orders<T> {
    pub(crate) fn start(&mut self, id: StepId, step: Step<Arc<T>>) {
        (self.next, self.last, self.changed) = (Some((id, step)), Some((id, true)), true);
    }

    pub(crate) fn stop(&mut self) {
        (self.next, self.last, self.changed) = (None, self.last.map(|(id, _)| (id, false)), true);
    }

    /// Wakes the task if it has news. Returns whether there is none and one must be spawned.
    pub(crate) fn rouse(&mut self, deadline: Option<Duration>, wakers: &mut Vec<Waker>) -> bool {
        let changed = std::mem::take(&mut self.changed);
        let has_news = |(_, armed): &mut (Waker, Duration)| {
            changed || deadline.is_none_or(|deadline| deadline < *armed)
        };
        wakers.extend(self.sleeper.take_if(has_news).map(|(waker, _)| waker));
        deadline.is_some() && !std::mem::replace(&mut self.has_task, true)
    }
}

pub(crate) fn task<T: Credential>(shared: Arc<Shared<T>>) -> Task {
    // Made outside the future, so that it is dropped even if that is never polled.
    let mut watch = Watch { shared: Arc::clone(&shared), timer: None, finished: false };
    Box::pin(async move {
        let (account, aside) = (shared.account.as_deref(), &shared.has_moved_aside);
        let mut visit = shared.setup.storage.as_ref().map(|to| to.visit(account, aside));
        while let Some((id, step)) = poll_fn(|cx| watch.poll_next(cx)).await {
            let outcome = {
                let mut work = pin!(perform(&shared, visit.as_mut(), step));
                let mark = Renewing::of(&*shared);
                let work = poll_fn(|cx| mark.during(|| work.as_mut().poll(cx)));
                or(work, poll_fn(|cx| watch.poll_stopped(cx, id).map(|()| None))).await
            };
            if let Some(outcome) = outcome {
                shared.dispatch(Event::Done(id, outcome));
            }
        }
    })
}

async fn perform<T: Credential>(
    shared: &Shared<T>,
    visit: Option<&mut Visit<'_, T>>,
    step: Step<Arc<T>>,
) -> Option<Outcome<Arc<T>>> {
    Some(match step {
        Step::Exchange(exchange) => {
            tracing::info!(reason = ?exchange.reason, "refreshing");
            let refresh = Refresh::new(exchange, shared.account.clone());
            let result = (shared.setup.refresher)(refresh).await;
            if let Err(error) = &result {
                tracing::debug!(%error, "exchange failed");
            }
            Outcome::Exchanged(result.map(|issued| issued.map(Arc::new)))
        }
        Step::Lock => Outcome::Locked(visit?.lock().await),
        Step::Load => Outcome::Loaded(visit?.load().await),
        Step::Save(record) => Outcome::Saved(visit?.save(&record).await),
        Step::Unlock => {
            visit?.unlock().await;
            Outcome::Unlocked
        }
    })
}

/// Watches the orders and the clock; and tells the machine if the task dies (G5).
struct Watch<T: Credential> {
    shared: Arc<Shared<T>>,
    timer: Option<(Duration, Task)>,
    finished: bool,
}

impl<T: Credential> Watch<T> {
    /// The next step; `None` once the machine is idle.
    fn poll_next(&mut self, cx: &mut Context<'_>) -> Poll<Option<(StepId, Step<Arc<T>>)>> {
        let next = self.poll_until(cx, |orders, idle| {
            orders.has_task = !idle;
            if idle { Some(None) } else { orders.next.take().map(Some) }
        });
        self.finished = matches!(next, Poll::Ready(None));
        next
    }

    fn poll_stopped(&mut self, cx: &mut Context<'_>, id: StepId) -> Poll<()> {
        self.poll_until(cx, |orders, _| (orders.last != Some((id, true))).then_some(()))
    }

    /// Ticks the machine at its deadlines until `check` finds something.
    fn poll_until<R>(
        &mut self,
        cx: &mut Context<'_>,
        check: impl Fn(&mut Orders<T>, bool) -> Option<R>,
    ) -> Poll<R> {
        let runtime = &self.shared.setup.runtime;
        loop {
            let waker = cx.waker().clone();
            let mut state = self.shared.state.lock();
            let deadline = state.machine.deadline();
            if let Some(found) = check(&mut state.orders, deadline.is_none()) {
                return Poll::Ready(found);
            }
            let deadline = deadline.unwrap_or(Duration::MAX);
            let _old = state.orders.sleeper.replace((waker, deadline));
            drop(state);

            self.timer.take_if(|(armed, _)| *armed != deadline);
            let (_, timer) = self.timer.get_or_insert_with(|| {
                let latest = runtime.now().after(LONGEST_SLEEP).monotonic();
                (deadline, runtime.sleep_until(deadline.min(latest)))
            });
            std::task::ready!(timer.as_mut().poll(cx));
            self.timer = None;
            self.shared.dispatch(Event::Tick);
        }
    }
}

impl<T: Credential> Drop for Watch<T> {
    fn drop(&mut self) {
        if self.finished {
            return;
        }
        let mut state = self.shared.state.lock();
        let orders = std::mem::take(&mut state.orders);
        if let Some((id, _)) = orders.last {
            self.shared.dispatch_with(state, self.shared.setup.runtime.now(), Event::Abandoned(id));
        } else {
            drop(state);
        }
    }
}
