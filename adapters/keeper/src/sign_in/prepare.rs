//! What is done before a user is sent to sign in, or a code is redeemed.

use std::sync::Arc;

use tokenkeeper_core::machine::Record;
use tokenkeeper_core::wire::Protocol;

use super::calls::Calls;
use crate::sync::Mutex;
use crate::{Error, ErrorKind, RecordFault, State, Tokens, driver::steps, runtime, store};

/// The protocol for a sign-in, with any claims that a server has demanded. It fails if the sign-in
/// could not be kept, since that would leave a live grant that nobody holds.
pub(super) async fn prepare(calls: Arc<Calls>) -> Result<Arc<Protocol>, Error> {
    let driver = &calls.driver;
    if driver.status().state == State::Closed {
        return Err(Error::new(ErrorKind::Usage, "the keeper is closed; build a new one"));
    }
    let protocol = calls.discover().await?;
    let span = driver.setup.env.policy.store_timeout;
    let stored = store::within(calls.runtime(), span, try_store(&calls)).await?;

    let known = driver
        .all_audiences()
        .iter()
        .find_map(|it| it.state.lock().machine.claims().map(String::from));
    Ok(match known.or_else(|| stored?.refusal?.claims) {
        Some(claims) => Arc::new(protocol.with_claims(&claims)),
        None => protocol,
    })
}

/// Does all that a sign-in's save will, but the writing. Returns the record, if it can be used.
async fn try_store(calls: &Calls) -> Result<Option<Record<Arc<Tokens>>>, Error> {
    let driver = &calls.driver;
    let record = Mutex::default();
    let Some(mut transaction) = driver.transaction_with(&record) else { return Ok(None) };
    let stored = match steps::read(driver, &mut transaction).await {
        Err(error) if error.record_fault().is_none_or(RecordFault::needs_reset) => {
            return Err(error);
        }
        loaded => loaded.unwrap_or_default(),
    };
    // A lock that someone else holds is a lock that works.
    let patience = driver.setup.env.policy.store_interval;
    if driver.state.lock().machine.deadline().is_none() {
        runtime::within(calls.runtime(), patience, transaction.lock(None)).await.transpose()?;
        transaction.unlock().await;
    }
    Ok(stored)
}
