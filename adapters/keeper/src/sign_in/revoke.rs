//! A sign-out that the server hears of.

use std::sync::Arc;

use tokenkeeper_core::machine::{Answer, Event};
use tokenkeeper_core::wire::sign_in::Revocation;

use super::calls::Calls;
use crate::driver::waiting::{ask, sign_out_if};
use crate::store::notes::Ended;
use crate::{Error, ErrorKind, Tokens, runtime};

const MAX_UNREVOKED: usize = 16;

/// The tokens that a sign-out has erased, or why they are not known.
type Erased = Result<Vec<Arc<Tokens>>, Error>;

pub(super) async fn revoke(calls: Arc<Calls>) -> Result<(), Error> {
    let stored = calls.driver.notes.watch_sign_out();
    let (newest, signed_out) = sign_out(&calls, &stored).await;
    let told = revoke_all(&calls, newest).await;
    let Err(error) = signed_out else { return told.map_err(|error| not_told(&error)) };
    if !calls.driver.status().unsaved {
        return Err(error);
    }
    calls.runtime().spawn(Box::pin(revoke_once_saved(Arc::clone(&calls), stored)));
    let message = format!("{}; the server may not have been told of the sign-out", error.message());
    Err(Error::new(error.kind(), message))
}

/// The save is still being tried, and will erase whichever token is the newest by then.
async fn revoke_once_saved(calls: Arc<Calls>, stored: Arc<Ended>) {
    let (policy, mut changes) = (&calls.driver.setup.policy, calls.driver.listen());
    let saved = async { while calls.driver.status().unsaved && changes.recv().await.is_some() {} };
    let patience = policy.wait_timeout.saturating_add(policy.exchange_timeout);
    runtime::within(calls.runtime(), patience, saved).await;
    if let Some(erased) = take(&stored)
        && let Err(error) = revoke_all(&calls, erased.map(|tokens| vec![tokens])).await
    {
        tracing::warn!(%error, "a sign-out was saved late, and the server was not told");
    }
}

fn take(stored: &Ended) -> Option<Result<Arc<Tokens>, Error>> {
    stored.lock().take()?.map(|credential| credential.downcast().ok()).transpose()
}

/// Revokes these, and any that an earlier call could not. Those that fail are kept for the next.
async fn revoke_all(calls: &Calls, erased: Erased) -> Result<(), Error> {
    let notes = &calls.driver.notes;
    let due = {
        let known = &mut notes.unrevoked().tokens;
        known.extend(erased.iter().flatten().filter(|it| ***it != Tokens::default()).cloned());
        known.dedup();
        known.drain(..known.len().saturating_sub(MAX_UNREVOKED));
        known.clone()
    };
    let mut told = Ok(());
    let is_new = |tokens| erased.iter().flatten().any(|it| it == tokens);
    // The newest is the likeliest to be alive.
    for tokens in due.iter().rev() {
        let mut result = tell_server(calls, tokens).await;
        // An earlier call has reported this, and it must not fail every later sign-in's.
        if let Err(error) = &result
            && !is_outage(&result)
            && !is_new(tokens)
            && due.iter().any(is_new)
        {
            tracing::warn!(%error, "an earlier sign-in was never revoked");
            result = Ok(());
        }
        if result.is_ok() {
            notes.unrevoked().tokens.retain(|known| known != tokens);
        }
        told = told.and(result);
        if is_outage(&told) {
            break;
        }
    }
    notes.unrevoked().is_worth_keeping = is_outage(&told);
    told.and(erased.map(drop))
}

fn is_outage(told: &Result<(), Error>) -> bool {
    told.as_ref().is_err_and(|error| error.kind() == ErrorKind::Transient)
}

pub(super) fn not_told(cause: &Error) -> Error {
    let message = format!("signed out here, but the server was not told: {}", cause.message());
    Error::new(cause.kind(), message)
}

/// Returns the tokens that may still work: the store's, and ours if it did not have them yet.
async fn sign_out(calls: &Calls, stored: &Ended) -> (Erased, Result<(), Error>) {
    let (driver, patience) = (&calls.driver, calls.driver.setup.policy.wait_timeout);
    let give_up = calls.now().after(patience);
    // Audiences exchange only under the store's lock, so while we hold it, none has a call in flight.
    let mut turn = driver.transaction().filter(|_| !driver.further_audiences().is_empty());
    let mut must_wait = true;
    if let Some(turn) = &mut turn {
        let permits = driver.setup.fleet.as_ref().map(|fleet| &fleet.lock_permits);
        let locked = runtime::within(calls.runtime(), patience, turn.lock(permits)).await;
        must_wait = matches!(locked, Some(Err(_)));
    }
    // Without the lock, the next best is a moment at which each has just been idle.
    for (_, further) in
        driver.further_audiences().iter().take(if must_wait { usize::MAX } else { 0 })
    {
        runtime::within(calls.runtime(), calls.now().until(give_up), ask(further, Event::Load))
            .await;
    }
    let ((held, is_unsaved), answer) = loop {
        // A sign-out drops an exchange in flight, whose reply has the token to revoke.
        let begun = sign_out_if(driver, move |machine| {
            let held = (machine.credential().cloned(), machine.status(calls.now()).unsaved);
            (machine.deadline().is_none() || !must_wait).then_some(held)
        });
        if let Some(begun) = begun {
            break begun;
        }
        let left = calls.now().until(give_up);
        let idle = runtime::within(calls.runtime(), left, ask(driver, Event::Load)).await;
        must_wait = matches!(idle, Some(Answer::Done)) && !left.is_zero();
    };
    if let Some(mut turn) = turn {
        runtime::within(calls.runtime(), driver.setup.policy.store_timeout, turn.unlock()).await;
    }
    let result = if let Answer::Failed(error) = answer.await { Err(error) } else { Ok(()) };
    let erased = match take(stored) {
        // The store's may have been bought for another subject, and ours is then no longer there.
        Some(Ok(stored)) if !calls.owns(&stored).await => Ok(Vec::from_iter(held)),
        Some(Ok(stored)) => Ok(held.filter(|_| is_unsaved).into_iter().chain([stored]).collect()),
        Some(Err(unreadable)) if held.is_none() => Err(unreadable),
        _ => Ok(Vec::from_iter(held)),
    };
    (erased, result)
}

async fn tell_server(calls: &Calls, tokens: &Tokens) -> Result<(), Error> {
    let step = Revocation::request(&*calls.discover().await?, tokens)?;
    calls.call(&step, |call, reply, now| Revocation::read(&call, reply, now)).await
}
