//! What a renewal's task does beside its steps: it keeps the machine's timer, queues for a slot,
//! discovers an issuer's endpoints, and tells the machine if it dies (G5).

use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use tokenkeeper_core::machine::{Event, SlotNeed, StepId};

use super::limiter::{Admission, Claim};
use super::step_queue::{Started, StepQueue};
use super::{Credential, Driver};
use crate::runtime::{BoxFuture, Task};
use crate::{Error, ErrorKind, metrics};

/// Timers overflow on absurd spans, and waking early is harmless.
const LONGEST_SLEEP: Duration = Duration::from_secs(3600);

pub(crate) struct Supervisor<T: Credential> {
    driver: Arc<Driver<T>>,
    claim: Option<Claim>,
    queued_at: Option<Duration>,
    /// It has its slot, and the machine hears of that once this has ended.
    discovery: Option<BoxFuture<'static, Result<(), Error>>>,
    timer: Option<(Duration, Task)>,
    finished: bool,
}

impl<T: Credential> Supervisor<T> {
    pub(crate) fn new(driver: Arc<Driver<T>>) -> Self {
        let setup = &driver.setup;
        let overall = setup.env.fleet.as_ref().and_then(|fleet| fleet.overall.as_ref());
        let claim =
            setup.is_queued().then(|| Claim::new(&setup.env.limiter, overall, driver.account_id()));
        Self { driver, claim, queued_at: None, discovery: None, timer: None, finished: false }
    }

    pub(crate) fn has_slot(&self) -> bool {
        self.claim.as_ref().is_some_and(Claim::has_slot)
    }

    pub(crate) fn exchanged(&self, result: Result<(), Error>) {
        if let Some(claim) = &self.claim {
            metrics::limit(claim.exchanged(result));
        }
    }

    /// The next step; `None` once the machine is idle.
    pub(crate) fn poll_next(&mut self, cx: &mut Context<'_>) -> Poll<Option<Started<T>>> {
        let next = self.poll_until(cx, StepQueue::take);
        self.finished = matches!(next, Poll::Ready(None));
        next
    }

    pub(crate) fn poll_stopped(&mut self, cx: &mut Context<'_>, id: StepId) -> Poll<()> {
        self.poll_until(cx, |steps, _| (!steps.is_wanted(id)).then_some(()))
    }

    /// Passes on verdicts and ticks until `check` finds something.
    fn poll_until<R>(
        &mut self,
        cx: &mut Context<'_>,
        check: impl Fn(&mut StepQueue<T>, bool) -> Option<R>,
    ) -> Poll<R> {
        loop {
            let waker = cx.waker().clone();
            let mut state = self.driver.state.lock();
            let deadline = state.machine.deadline();
            let need = state.machine.slot_need();
            if let Some(found) = check(&mut state.activity().steps, deadline.is_none()) {
                state.shrink();
                return Poll::Ready(found);
            }
            let deadline = deadline.unwrap_or(Duration::MAX);
            let _old = state.activity().steps.sleep(waker, deadline, need);
            drop(state);

            let Admission::Pending(alarm) = self.queue(cx, need) else { continue };
            ready!(self.poll_timer(cx, alarm.map_or(deadline, |alarm| alarm.min(deadline))));
            if let Some(claim) = &self.claim {
                claim.tick();
            }
            self.driver.dispatch(Event::Tick);
        }
    }

    /// A verdict that it returns has been given to the machine.
    fn queue(&mut self, cx: &mut Context<'_>, need: SlotNeed) -> Admission {
        let Some(claim) = &mut self.claim else { return Admission::Pending(None) };
        let is_wanted = matches!(need, SlotNeed::Wanted(_));
        self.discovery.take_if(|_| !is_wanted);
        let admission = match self.discovery {
            Some(_) => Admission::Verdict(Ok(())),
            None => claim.update(need, cx.waker()),
        };
        let admission =
            if let Admission::Verdict(Ok(())) = admission { self.discover(cx) } else { admission };
        let now = || self.driver.runtime().now().monotonic();
        self.queued_at = is_wanted.then(|| self.queued_at.unwrap_or_else(now));
        if let Admission::Verdict(verdict) = &admission {
            let waited = self.queued_at.take().map(|at| now().saturating_sub(at));
            metrics::admission(verdict.as_ref().err(), waited.unwrap_or_default());
            self.driver.dispatch(Event::Admitted(verdict.clone()));
        }
        admission
    }

    fn discover(&mut self, cx: &mut Context<'_>) -> Admission {
        if self.driver.setup.refresher.issuer().is_none() {
            return Admission::Verdict(Ok(()));
        }
        let discovery = self.discovery.get_or_insert_with(|| {
            let driver = Arc::clone(&self.driver);
            Box::pin(async move {
                #[cfg(feature = "sign-in")]
                if let Some(registrar) = driver.setup.refresher.registrar() {
                    return registrar
                        .prepare(driver.account_name(), driver.credential().as_deref())
                        .await;
                }
                let Some(issuer) = driver.setup.refresher.issuer() else { return Ok(()) };
                issuer.discover(driver.account_name()).await
            })
        });
        let Poll::Ready(result) = discovery.as_mut().poll(cx) else {
            return Admission::Pending(None);
        };
        self.discovery = None;
        if result.is_err() {
            self.exchanged(result.clone());
        }
        Admission::Verdict(result)
    }

    fn poll_timer(&mut self, cx: &mut Context<'_>, deadline: Duration) -> Poll<()> {
        let runtime = &self.driver.setup.env.runtime;
        self.timer.take_if(|(armed, _)| *armed != deadline);
        let (_, timer) = self.timer.get_or_insert_with(|| {
            let latest = runtime.now().after(LONGEST_SLEEP).monotonic();
            (deadline, runtime.sleep_until(deadline.min(latest)))
        });
        timer.as_mut().poll(cx).map(|()| self.timer = None)
    }
}

impl<T: Credential> Drop for Supervisor<T> {
    fn drop(&mut self) {
        if self.finished {
            return;
        }
        let mut state = self.driver.state.lock();
        let steps = std::mem::take(&mut state.activity().steps);
        let is_queued = matches!(state.machine.slot_need(), SlotNeed::Wanted(_));
        let event = match steps.last_started() {
            Some(step) if !is_queued => Event::Abandoned(step),
            _ => {
                let message =
                    "the renewal could not start: no thread, or its runtime has shut down";
                Event::Admitted(Err(Error::new(ErrorKind::Transient, message)))
            }
        };
        self.driver.dispatch_with(state, self.driver.runtime().now(), event);
    }
}
