//! The task that performs a renewal's steps.
//!
//! It exists exactly while the machine has a deadline, and it belongs to the keeper: no caller's
//! cancellation reaches it.

use std::future::poll_fn;
use std::pin::pin;
use std::{sync::Arc, time::Duration};

use async_lock::Semaphore;
use futures_lite::future::or;
use tokenkeeper_core::machine::{Event, Outcome, Record, Step};

use crate::driver::supervisor::Supervisor;
use crate::driver::{Credential, Driver};
use crate::runtime::{self, Task};
use crate::store::Transaction;
use crate::{Error, ErrorKind, RecordFault, Refresh, metrics, setup::tokens};

/// How long a sign-in or a sign-out waits for an issuer that it can do without.
const DISCOVERY_PATIENCE: Duration = Duration::from_secs(2);

pub(crate) fn spawn<T: Credential>(driver: &Arc<Driver<T>>) {
    driver.setup.runtime.spawn(task(Arc::clone(driver)));
}

fn task<T: Credential>(driver: Arc<Driver<T>>) -> Task {
    // Made outside the future, so that it is dropped even if that is never polled.
    let mut supervisor = Supervisor::new(Arc::clone(&driver));
    Box::pin(async move {
        let (setup, mut transaction) = (&*driver.setup, driver.transaction());
        while let Some((id, step)) = poll_fn(|cx| supervisor.poll_next(cx)).await {
            let (began, has_slot) = (setup.runtime.now().monotonic(), supervisor.has_slot());
            let reason = if let Step::Exchange(it) = &step { Some(it.reason) } else { None };
            let is_reread = matches!(&step, Step::Exchange(it) if it.unless_unchanged.is_some());
            let outcome = {
                let mut work = pin!(perform(&driver, transaction.as_mut(), step, has_slot));
                let work = poll_fn(|cx| driver.id.renew(|| work.as_mut().poll(cx)));
                or(work, poll_fn(|cx| supervisor.poll_stopped(cx, id).map(|()| None))).await
            };

            let took = setup.runtime.now().monotonic().saturating_sub(began);
            let exchanged = match &outcome {
                Some(Outcome::Exchanged(result)) => Some(result.as_ref().err().cloned()),
                None if reason.is_some() && took >= setup.policy.exchange_timeout => {
                    Some(Some(Error::new(ErrorKind::Transient, "a call was never answered")))
                }
                _ => None,
            };
            if let Some((reason, error)) = reason.zip(exchanged) {
                // Nearly all rereads that fail have made no call.
                if !(is_reread && error.is_some()) {
                    metrics::exchange(reason, error.as_ref(), took);
                }
                supervisor.exchanged(error.map_or(Ok(()), Err));
            }
            if let Some(outcome) = outcome {
                metrics::store_step(&outcome, took);
                driver.dispatch(Event::Done(id, outcome));
            }
        }
    })
}

async fn perform<'a, T: Credential>(
    driver: &'a Arc<Driver<T>>,
    transaction: Option<&mut Transaction<'a, T>>,
    step: Step<Arc<T>>,
    has_slot: bool,
) -> Option<Outcome<Arc<T>>> {
    Some(match step {
        Step::Exchange(exchange) => {
            match exchange.unless_unchanged {
                None => tracing::info!(reason = ?exchange.reason, "refreshing"),
                Some(_) => tracing::debug!("looking for a changed secret"),
            }
            let refresh = Refresh::new(exchange, driver.name().cloned());
            let began = driver.setup.runtime.now();
            let result = (driver.setup.refresher)(refresh).await;
            if let Err(error) = &result {
                tracing::debug!(%error, "exchange failed");
            }
            Outcome::Exchanged(result.map(|issued| tokens::take_in(issued, began)))
        }
        Step::Lock => {
            let (transaction, setup) = (transaction?, &driver.setup);
            // A record that names its endpoint can be shared with programs that know no issuer.
            if let Some(issuer) = setup.issuer().filter(|it| it.discovered().is_none()) {
                let discovery = issuer.discover(driver.account_name());
                runtime::within(&*setup.runtime, DISCOVERY_PATIENCE, discovery).await;
            }
            let fleet = setup.fleet.as_ref().filter(|_| !has_slot);
            Outcome::Locked(lock(driver, transaction, fleet.map(|fleet| &fleet.lock_permits)).await)
        }
        Step::Load => Box::pin(load(driver, transaction?)).await,
        Step::Save(record) => Outcome::Saved(transaction?.save(&record).await),
        Step::Unlock => {
            transaction?.unlock().await;
            Outcome::Unlocked
        }
    })
}

async fn lock<'a, T: Credential>(
    driver: &Arc<Driver<T>>,
    transaction: &mut Transaction<'a, T>,
    permits: Option<&'a Semaphore>,
) -> Result<(), Error> {
    loop {
        let locked = transaction.lock(permits).await;
        let Some(other) = driver.audience_ahead() else { return locked };
        transaction.unlock().await;
        Box::pin(other.flush()).await?;
    }
}

async fn load<T: Credential>(
    driver: &Arc<Driver<T>>,
    transaction: &mut Transaction<'_, T>,
) -> Outcome<Arc<T>> {
    while let Some(other) = driver.audience_ahead() {
        if let Err(error) = other.flush().await {
            return Outcome::Loaded(Err(error));
        }
    }
    let mut outcome = match (read(driver, transaction).await, transaction.mismatched()) {
        (Err(error), Some(record)) => Outcome::Mismatched(error, record),
        (loaded, _) => Outcome::Loaded(loaded),
    };
    if let Outcome::Loaded(Ok(Some(record))) | Outcome::Mismatched(_, record) = &mut outcome {
        tokens::take_in_stored(driver, record).await;
    }
    outcome
}

pub(crate) async fn read<T: Credential>(
    driver: &Driver<T>,
    transaction: &mut Transaction<'_, T>,
) -> Result<Option<Record<Arc<T>>>, Error> {
    let Some(issuer) = driver.setup.issuer() else { return transaction.load().await };
    // A record that was made for an endpoint is ours if our issuer publishes that endpoint.
    let protocol = match issuer.discovered() {
        Some(protocol) => protocol,
        None => match transaction.load().await {
            Err(it)
                if it.record_fault() == Some(RecordFault::Foreign) && !transaction.is_locked() =>
            {
                issuer.discover(driver.account_name()).await?
            }
            loaded => return loaded,
        },
    };
    transaction.rebind(protocol.binding());
    transaction.load().await
}
