//! What is done before a user is sent to sign in, or a code is redeemed.

use std::sync::Arc;

use tokenkeeper_core::machine::Record;
use tokenkeeper_core::wire::{Protocol, sign_in::Registration};

use super::calls::Calls;
use crate::exchange::resource::Freshness;
use crate::sync::Mutex;
use crate::{Error, ErrorKind, RecordFault, State, Tokens, driver::steps, runtime, store};

pub(super) struct Prepared {
    /// At the issuer, with any claims that a server has demanded.
    pub protocol: Arc<Protocol>,
    /// The tokens that the sign-in would replace.
    pub held: Option<Arc<Tokens>>,
    pub known: Option<Registration>,
}

#[derive(Default)]
struct Stored {
    /// `None` if it cannot be used.
    record: Option<Record<Arc<Tokens>>>,
    registration: Option<Registration>,
}

/// It fails if the sign-in could not be kept, since that would leave a live grant that nobody holds.
pub(super) async fn prepare(calls: &Calls, freshness: Freshness) -> Result<Prepared, Error> {
    let driver = &calls.driver;
    if driver.status().state == State::Closed {
        return Err(Error::new(ErrorKind::Usage, "the keeper is closed; build a new one"));
    }
    let account = driver.account_name();
    let exchanger = &calls.exchanger;
    let mut protocol = exchanger.with_endpoints(account).await?;
    let span = driver.setup.env.policy.store_timeout;
    let Stored { record, registration } =
        store::within(calls.runtime(), span, try_store(calls)).await?;
    let known = exchanger.learned.known(account, registration);
    if protocol.resource().is_some() {
        protocol = exchanger.search(account, freshness).for_sign_in(known.as_ref()).await?;
    }

    let held = record.as_ref().map_or_else(|| driver.credential(), |it| it.credential.clone());
    let claims = driver
        .all_audiences()
        .iter()
        .find_map(|it| it.state.lock().machine.claims().map(String::from));
    if let Some(claims) = claims.or_else(|| record?.refusal?.claims) {
        protocol = Arc::new(protocol.with_claims(&claims));
    }
    Ok(Prepared { protocol, held, known })
}

/// The protocol for a sign-in that has begun, and so registers no client.
pub(super) async fn as_known_client(calls: &Calls) -> Result<Arc<Protocol>, Error> {
    let Prepared { protocol, known, .. } = prepare(calls, Freshness::Usual).await?;
    if !protocol.needs_registration() {
        return Ok(protocol);
    }
    let client = Registration::choose(&protocol, known.as_ref())?;
    Ok(Arc::new(client.ok_or_else(Registration::missing)?.apply(&protocol)))
}

/// Does all that a sign-in's save will, but the writing.
async fn try_store(calls: &Calls) -> Result<Stored, Error> {
    let driver = &calls.driver;
    let record = Mutex::default();
    let Some(mut transaction) = driver.transaction_with(&record) else {
        return Ok(Stored::default());
    };
    // The lock comes first, since its holder may be saving the refusal that has led to this sign-in.
    // One that someone else keeps is a lock that works.
    let patience = driver.setup.env.policy.store_interval;
    let mut locked = None;
    if driver.state.lock().machine.deadline().is_none() {
        locked = runtime::within(calls.runtime(), patience, transaction.lock(None)).await;
        transaction.unlock().await;
    }
    let stored = replaceable(steps::read(driver, &mut transaction).await)?;
    locked.transpose()?;
    Ok(Stored { record: stored, registration: transaction.registration() })
}

/// Counts a faulty record as none if a sign-in may write over it.
pub(super) fn replaceable<T: Default>(loaded: Result<T, Error>) -> Result<T, Error> {
    match loaded {
        Err(error) if error.record_fault().is_none_or(RecordFault::needs_reset) => Err(error),
        loaded => Ok(loaded.unwrap_or_default()),
    }
}
