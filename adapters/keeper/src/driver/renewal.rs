//! The task that performs a renewal's steps.
//!
//! It exists exactly while the machine has a deadline, and it belongs to the keeper: no caller's
//! cancellation reaches it.

use std::future::poll_fn;
use std::pin::pin;
use std::{sync::Arc, time::Duration};

use futures_lite::future::or;
use tokenkeeper_core::machine::{Event, Outcome, Step};

use super::step_queue::Started;
use super::supervisor::Supervisor;
use super::{Credential, Driver, steps};
use crate::{Error, ErrorKind, metrics};

pub(super) fn spawn<T: Credential>(driver: &Arc<Driver<T>>) {
    // Made outside the future, so that it is dropped even if that is never polled.
    let mut supervisor = Supervisor::new(Arc::clone(driver));
    let ours = Arc::clone(driver);
    driver.runtime().spawn(Box::pin(async move {
        // In a burst nearly every renewal waits for its first step, so room for steps is made only then.
        let Some(first) = poll_fn(|cx| supervisor.poll_next(cx)).await else { return };
        Box::pin(run(&ours, &mut supervisor, first)).await;
    }));
}

async fn run<T: Credential>(
    driver: &Arc<Driver<T>>,
    supervisor: &mut Supervisor<T>,
    first: Started<T>,
) {
    driver.follow_record();
    let mut transaction = driver.transaction();
    let mut heard = None;
    let mut next = Some(first);
    while let Some(started) = next {
        let (id, step) = *started;
        let began = driver.runtime().now().monotonic();
        let exchange = match &step {
            Step::Exchange(from) => Some((from.reason, from.unless_unchanged.is_some())),
            _ => None,
        };
        let outcome = {
            let has_slot = supervisor.has_slot();
            let mut work =
                pin!(steps::perform(driver, transaction.as_mut(), step, has_slot, &mut heard));
            let work = poll_fn(|cx| driver.id.renew(|| work.as_mut().poll(cx)).map(Some));
            or(work, poll_fn(|cx| supervisor.poll_stopped(cx, id).map(|()| None))).await
        };

        let took = driver.runtime().now().monotonic().saturating_sub(began);
        if let (Some((reason, is_reread)), Some(result)) =
            (exchange, call_result(driver, outcome.as_ref(), took))
        {
            // Nearly all rereads that fail have made no call, and a lookup makes none.
            if !(driver.is_stand_in() || (is_reread && result.is_err())) {
                metrics::exchange(reason, result.as_ref().err(), took);
            }
            supervisor.exchanged(result);
        }
        if let Some(outcome) = outcome {
            metrics::store_step(&outcome, took);
            driver.dispatch(Event::Done(id, outcome));
        }
        next = poll_fn(|cx| supervisor.poll_next(cx)).await;
    }
}

/// What an exchange has shown of the endpoint. One that was dropped early has shown nothing.
fn call_result<T: Credential>(
    driver: &Driver<T>,
    outcome: Option<&Outcome<Arc<T>>>,
    took: Duration,
) -> Option<Result<(), Error>> {
    match outcome {
        Some(Outcome::Exchanged(result)) => Some(result.as_ref().map(drop).map_err(Error::clone)),
        None if took >= driver.setup.env.policy.exchange_timeout => {
            Some(Err(Error::new(ErrorKind::Transient, "a call was never answered")))
        }
        _ => None,
    }
}
