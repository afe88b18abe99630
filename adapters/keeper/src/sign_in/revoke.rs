//! A sign-out that the server hears of. The machine decides what is revoked, and in which order.

use std::sync::Arc;

use tokenkeeper_core::machine::{Event, Revoking};
use tokenkeeper_core::wire::sign_in::Revocation;

use super::calls::Calls;
use crate::driver::waiting::ask_for_completion;
use crate::{Error, Tokens, runtime};

pub(super) async fn revoke(calls: Arc<Calls>) -> Result<(), Error> {
    let signed_out = ask_for_completion(&calls.driver, Event::Revoke).await;
    let told = tell_server(&calls, begin_round(&calls)).await;
    let Err(error) = signed_out else { return told.map_err(|error| not_told(&error)) };
    if !calls.driver.status().unsaved {
        return Err(error);
    }
    calls.runtime().spawn(Box::pin(revoke_once_saved(Arc::clone(&calls))));
    let message = format!("{}; the server may not have been told of the sign-out", error.message());
    Err(Error::new(error.kind(), message))
}

pub(super) fn not_told(cause: &Error) -> Error {
    cause.clone().at("signed out here, but the server was not told")
}

/// The save is still being tried, and will erase whichever token is the newest by then.
async fn revoke_once_saved(calls: Arc<Calls>) {
    let mut changes = calls.driver.subscribe();
    let saved = async { while calls.driver.status().unsaved && changes.recv().await.is_some() {} };
    let policy = &calls.driver.setup.env.policy;
    let patience = policy.wait_timeout.saturating_add(policy.exchange_timeout);
    runtime::within(calls.runtime(), patience, saved).await;
    let round = begin_round(&calls);
    if !round.has_news() {
        return;
    }
    if let Err(error) = tell_server(&calls, round).await {
        tracing::warn!(%error, "a sign-out was saved late, and the server was not told");
    }
}

fn begin_round(calls: &Calls) -> Revoking<Arc<Tokens>> {
    calls.driver.state.lock().machine.begin_revoking()
}

async fn tell_server(calls: &Calls, mut round: Revoking<Arc<Tokens>>) -> Result<(), Error> {
    while let Some(tokens) = round.credential() {
        let result = revoke_one(calls, tokens).await;
        if let Err(error) = &result {
            tracing::warn!(%error, "a token was not revoked");
        }
        if let Some(event) = round.answered(result) {
            calls.driver.dispatch(event);
        }
    }
    round.finish()
}

async fn revoke_one(calls: &Calls, tokens: &Tokens) -> Result<(), Error> {
    // A browser keeps its cookies out of our sight.
    if *tokens == Tokens::default() {
        return Ok(());
    }
    let step = Revocation::request(&*calls.protocol_of(tokens).await?, tokens)?;
    calls.call(&step, |call, reply, now| Revocation::read(&call, reply, now)).await
}
