//! Counters and timings. docs/fleets.md lists them. No label comes from an account or a server.
#![cfg_attr(not(feature = "metrics"), expect(unused_variables))]

use std::time::Duration;

use tokenkeeper_core::machine::Outcome;

use crate::{Change, Error, Reason};

pub(crate) fn exchange(reason: Reason, error: Option<&Error>, took: Duration) {
    #[cfg(feature = "metrics")]
    {
        let labels = [("reason", format!("{reason:?}")), ("outcome", outcome(error))];
        metrics::counter!("tokenkeeper_exchanges_total", &labels).increment(1);
        metrics::histogram!("tokenkeeper_exchange_seconds", &labels[1..]).record(took);
    }
}

pub(crate) fn store_step<T>(done: &Outcome<T>, took: Duration) {
    let (step, error) = match done {
        Outcome::Locked(result) => ("Lock", result.as_ref().err()),
        Outcome::Loaded(result) => ("Load", result.as_ref().err()),
        Outcome::Mismatched(error, _) => ("Load", Some(error)),
        Outcome::Saved(result) => ("Save", result.as_ref().err()),
        _ => return,
    };
    #[cfg(feature = "metrics")]
    metrics::histogram!("tokenkeeper_store_seconds", "step" => step, "outcome" => outcome(error))
        .record(took);
}

pub(crate) fn admission(error: Option<&Error>, waited: Duration) {
    #[cfg(feature = "metrics")]
    metrics::histogram!("tokenkeeper_queue_seconds", "outcome" => outcome(error)).record(waited);
}

pub(crate) fn limit(limit: usize) {
    #[cfg(feature = "metrics")]
    metrics::histogram!("tokenkeeper_exchange_limit").record(limit as f64);
}

pub(crate) fn change(change: &Change) {
    #[cfg(feature = "metrics")]
    {
        let name = match change {
            Change::Failed(_) => "Failed".into(),
            Change::NeedsReauth(_) => "NeedsReauth".into(),
            Change::SignedIn | Change::Refreshed | Change::Saved | Change::SignedOut => {
                format!("{change:?}")
            }
            _ => "Other".into(),
        };
        metrics::counter!("tokenkeeper_changes_total", "change" => name).increment(1);
    }
}

#[cfg(feature = "metrics")]
fn outcome(error: Option<&Error>) -> String {
    error.map_or_else(|| "Ok".into(), |error| format!("{:?}", error.kind()))
}
