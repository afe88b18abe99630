//! The task that performs a renewal's steps and keeps the machine's timer.
//!
//! It exists exactly while the machine has a deadline, and it belongs to the keeper: no caller's
//! cancellation reaches it.

use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use futures_lite::future::or;
use tokenkeeper_core::machine::{Event, Outcome, Step, StepId};

use crate::Refresh;
use crate::reentry::Renewing;
use crate::runtime::Task;
use crate::shared::{Credential, Shared};
use crate::step_queue::StepQueue;
use crate::store::Transaction;

/// Timers overflow on absurd spans, and waking early is harmless.
const LONGEST_SLEEP: Duration = Duration::from_secs(3600);

pub(crate) fn spawn<T: Credential>(shared: &Arc<Shared<T>>) {
    let task = task(Arc::clone(shared));
    #[cfg(all(feature = "tokio", not(target_family = "wasm")))]
    crate::exit::spawn_guarded(shared, task);
    #[cfg(not(all(feature = "tokio", not(target_family = "wasm"))))]
    shared.setup.runtime.spawn(task);
}

fn task<T: Credential>(shared: Arc<Shared<T>>) -> Task {
    // Made outside the future, so that it is dropped even if that is never polled.
    let mut supervisor = Supervisor { shared: Arc::clone(&shared), timer: None, finished: false };
    Box::pin(async move {
        let (account, aside) = (shared.account.as_deref(), &shared.has_moved_aside);
        let mut transaction =
            shared.setup.storage.as_ref().map(|to| Transaction::new(to, account, aside));
        while let Some((id, step)) = poll_fn(|cx| supervisor.poll_next(cx)).await {
            let outcome = {
                let mut work = pin!(perform(&shared, transaction.as_mut(), step));
                let mark = Renewing::of(&*shared);
                let work = poll_fn(|cx| mark.during(|| work.as_mut().poll(cx)));
                or(work, poll_fn(|cx| supervisor.poll_stopped(cx, id).map(|()| None))).await
            };
            if let Some(outcome) = outcome {
                shared.dispatch(Event::Done(id, outcome));
            }
        }
    })
}

async fn perform<T: Credential>(
    shared: &Shared<T>,
    transaction: Option<&mut Transaction<'_, T>>,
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
        Step::Lock => Outcome::Locked(transaction?.lock().await),
        Step::Load => Outcome::Loaded(transaction?.load().await),
        Step::Save(record) => Outcome::Saved(transaction?.save(&record).await),
        Step::Unlock => {
            transaction?.unlock().await;
            Outcome::Unlocked
        }
    })
}

/// Watches the queue and the clock; and tells the machine if the task dies (G5).
struct Supervisor<T: Credential> {
    shared: Arc<Shared<T>>,
    timer: Option<(Duration, Task)>,
    finished: bool,
}

impl<T: Credential> Supervisor<T> {
    /// The next step; `None` once the machine is idle.
    fn poll_next(&mut self, cx: &mut Context<'_>) -> Poll<Option<(StepId, Step<Arc<T>>)>> {
        let next = self.poll_until(cx, StepQueue::take);
        self.finished = matches!(next, Poll::Ready(None));
        next
    }

    fn poll_stopped(&mut self, cx: &mut Context<'_>, id: StepId) -> Poll<()> {
        self.poll_until(cx, |steps, _| (!steps.is_wanted(id)).then_some(()))
    }

    /// Ticks the machine at its deadlines until `check` finds something.
    fn poll_until<R>(
        &mut self,
        cx: &mut Context<'_>,
        check: impl Fn(&mut StepQueue<T>, bool) -> Option<R>,
    ) -> Poll<R> {
        let runtime = &self.shared.setup.runtime;
        loop {
            let waker = cx.waker().clone();
            let mut state = self.shared.state.lock();
            let deadline = state.machine.deadline();
            if let Some(found) = check(&mut state.steps, deadline.is_none()) {
                return Poll::Ready(found);
            }
            let deadline = deadline.unwrap_or(Duration::MAX);
            let _old = state.steps.sleep(waker, deadline);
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

impl<T: Credential> Drop for Supervisor<T> {
    fn drop(&mut self) {
        if self.finished {
            return;
        }
        let mut state = self.shared.state.lock();
        let steps = std::mem::take(&mut state.steps);
        if let Some(id) = steps.last_started() {
            self.shared.dispatch_with(state, self.shared.setup.runtime.now(), Event::Abandoned(id));
        } else {
            drop(state);
        }
    }
}
