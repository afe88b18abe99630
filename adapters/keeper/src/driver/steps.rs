//! The I/O of each step that the machine orders.

use std::sync::{Arc, atomic::Ordering};
use std::time::Duration;

use futures_lite::future::zip;
use tokenkeeper_core::machine::{Event, Outcome, Record, Step};

use super::{Credential, Driver};
use crate::store::Transaction;
use crate::{Error, Issued, RecordFault, Refresh, runtime};

/// How long a sign-in or a sign-out waits for an issuer that it can do without.
const DISCOVERY_PATIENCE: Duration = Duration::from_secs(2);

/// `heard` is the token that the app's listener last took.
pub(super) async fn perform<'a, T: Credential>(
    driver: &'a Arc<Driver<T>>,
    transaction: Option<&mut Transaction<'a, T>>,
    step: Step<Arc<T>>,
    has_slot: bool,
    heard: &mut Option<Arc<T>>,
) -> Outcome<Arc<T>> {
    match (step, transaction) {
        #[cfg(feature = "sign-in")]
        (Step::Exchange(from), transaction) if driver.setup.refresher.registrar().is_some() => {
            Outcome::Exchanged(Box::pin(exchange_as_client(driver, transaction, from)).await)
        }
        (Step::Exchange(from), _) => {
            Outcome::Exchanged(exchange(driver, Refresh::new(from, driver.name().cloned())).await)
        }
        (Step::Lock, Some(transaction)) => {
            Outcome::Locked(lock(driver, transaction, has_slot).await)
        }
        (Step::Lock, None) => Outcome::Locked(Ok(())),
        (Step::Load, Some(transaction)) => Box::pin(load(driver, transaction)).await,
        (Step::Load, None) => Outcome::Loaded(Ok(None)),
        (Step::Save(record), transaction) => {
            Outcome::Saved(Box::pin(save(driver, transaction, record, heard)).await)
        }
        (Step::Unlock, Some(transaction)) => {
            transaction.unlock().await;
            Outcome::Unlocked
        }
        (Step::Unlock, None) => Outcome::Unlocked,
    }
}

/// The store and the listener go side by side, so that neither can keep the token from the other.
async fn save<T: Credential>(
    driver: &Driver<T>,
    transaction: Option<&mut Transaction<'_, T>>,
    record: Record<Arc<T>>,
    heard: &mut Option<Arc<T>>,
) -> Result<(), Error> {
    let write = async {
        let Some(transaction) = transaction else { return Ok(()) };
        transaction.save(&record).await
    };
    let (written, told) = zip(write, driver.tell_listener(&record, heard)).await;
    written.and(told)
}

async fn exchange<T: Credential>(
    driver: &Driver<T>,
    refresh: Refresh<T>,
) -> Result<Issued<Arc<T>>, Error> {
    match refresh.unless_unchanged() {
        _ if driver.is_stand_in() => tracing::debug!("looking the provider up"),
        None => tracing::info!(reason = ?refresh.reason(), "refreshing"),
        Some(_) => tracing::debug!("looking for a changed secret"),
    }
    if let Some(lookup) = &driver.setup.lookup {
        driver.hand_over(lookup, Box::pin(lookup.find()).await?);
    }
    let audience = driver.audience_setup().name.as_deref();
    let began = driver.runtime().now();
    let result = driver.setup.refresher.refresh(audience, refresh).await;
    let issued = result.inspect_err(|error| tracing::debug!(%error, "exchange failed"))?;
    driver.exchanges.fetch_add(1, Ordering::Relaxed);
    Ok(driver.setup.credential.take_in(issued, began))
}

/// The same, where the record keeps a registration.
#[cfg(feature = "sign-in")]
async fn exchange_as_client<T: Credential>(
    driver: &Driver<T>,
    mut transaction: Option<&mut Transaction<'_, T>>,
    from: tokenkeeper_core::machine::Exchange<Arc<T>>,
) -> Result<Issued<Arc<T>>, Error> {
    let stored = transaction.as_deref().and_then(Transaction::registration);
    let previous = from.previous.clone();
    let mut refresh = Refresh::new(from, driver.name().cloned());
    refresh.registration = stored.clone().map(Box::new);
    let Some(registrar) = driver.setup.refresher.registrar() else {
        return exchange(driver, refresh).await;
    };
    if let Some(transaction) = &mut transaction {
        if let Some(own) =
            registrar.own_client(&refresh).await.filter(|it| Some(it) != stored.as_ref())
        {
            transaction.stage_registration(Some(own.clone()));
            // A service saves no record until it has a token, and its secret is shown before that.
            if driver.setup.self_service && transaction.has_room() {
                transaction.save_registration(Some(own)).await?;
            }
        }
    }
    exchange(driver, refresh).await.inspect_err(|error| {
        let is_ended =
            registrar.failed(driver.account_name(), stored.as_ref(), previous.as_deref(), error);
        if let Some(transaction) = transaction.filter(|_| is_ended) {
            transaction.stage_registration(None);
        }
    })
}

async fn lock<'a, T: Credential>(
    driver: &'a Arc<Driver<T>>,
    transaction: &mut Transaction<'a, T>,
    mut has_slot: bool,
) -> Result<(), Error> {
    // A record that names its endpoint can be shared with programs that know no issuer.
    if let Some(issuer) = driver.setup.refresher.issuer().filter(|it| it.binding().is_none()) {
        let discovery = issuer.discover(driver.account_name());
        runtime::within(driver.runtime(), DISCOVERY_PATIENCE, discovery).await;
    }
    loop {
        let fleet = driver.setup.env.fleet.as_ref().filter(|_| !has_slot);
        let locked = transaction.lock(fleet.map(|fleet| &fleet.lock_permits)).await;
        let Some(other) = driver.audience_ahead() else { return locked };
        transaction.unlock().await;
        driver.dispatch(Event::Deferring);
        has_slot = false;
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
        (driver.setup.credential.date_record)(record);
        if let Some(stored) = record.credential.as_ref().filter(|_| driver.setup.self_service) {
            if !driver.setup.refresher.owns(stored, driver.credential().as_deref()).await {
                record.credential = None;
            }
        }
    }
    outcome
}

/// A record that was made for an endpoint is ours if our issuer publishes that endpoint.
pub(crate) async fn read<T: Credential>(
    driver: &Driver<T>,
    transaction: &mut Transaction<'_, T>,
) -> Result<Option<Record<Arc<T>>>, Error> {
    let Some(issuer) = driver.setup.refresher.issuer() else { return transaction.load().await };
    let mut binding = issuer.binding();
    if binding.is_none() {
        let loaded = transaction.load().await;
        let fault = loaded.as_ref().err().and_then(Error::record_fault);
        if fault != Some(RecordFault::Foreign) || transaction.is_locked() {
            return loaded;
        }
        issuer.discover(driver.account_name()).await?;
        binding = issuer.binding();
    }
    if let Some(binding) = binding {
        transaction.rebind(binding);
    }
    transaction.load().await
}
