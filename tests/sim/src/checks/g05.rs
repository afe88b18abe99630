//! G5. Every waiter gets an answer, within its deadline.

use std::time::Duration;

use super::{Judgement, Limit};
use crate::history::{History, Route, Stamp, Way, Work};
use crate::plan::Feature::*;
use crate::program::LOOKUP;
use crate::token::Api;

pub(super) fn check(history: &History, judgement: &mut Judgement) {
    for (index, call) in history.calls.iter().enumerate() {
        let end = call.ended.min(history.lives[call.life].ended);
        // The program has to call `load_status` first, which waits for a whole renewal.
        let loads_first = history.has(LazyProvider)
            && match call.work {
                Work::Token(api) | Work::Refresh(api) | Work::Lasting(api, _) => api != Api::Main,
                work => matches!(work, Work::SignIn(_, Way::HandedIn)),
            };
        let deadline = match call.work {
            _ if loads_first => 10 * crate::run::bound(&history.plan),
            Work::Request(_, Route::Timeout(span)) => span.min(history.policy.wait_timeout),
            Work::Request(..) | Work::Token(_) | Work::Refresh(_) | Work::SignOut | Work::List => {
                history.policy.wait_timeout
            }
            Work::SignIn(_, Way::HandedIn | Way::Again) => history.policy.wait_timeout,
            Work::Lasting(..) => 2 * history.policy.wait_timeout,
            // These have several steps, each with a deadline of its own.
            _ => 10 * crate::run::bound(&history.plan),
        };
        // The client's provider is looked up, and the account's, which may have to queue for a slot.
        let lookups = match (history.has(LazyProvider), history.has(Accounts)) {
            (true, true) => LOOKUP + history.policy.wait_timeout,
            (true, false) => LOOKUP,
            (false, _) => Duration::ZERO,
        };
        let deadline = deadline + lookups;
        for (from, to) in waits(history, index, end) {
            if to.since(from) > deadline {
                let was_frozen = history.had_in(call.life, &[Freeze], Stamp::default(), to);
                let what = || {
                    format!("{call} waited from {from} to {to}, and its deadline was {deadline:?}")
                };
                judgement.fail_unless(&[(was_frozen, Limit::Frozen)], "G5-deadline", what);
            }
        }
    }
}

/// The spans in which a call, which lasted until `end`, had no request on the wire.
pub(super) fn waits(
    history: &History,
    call: usize,
    end: Stamp,
) -> impl Iterator<Item = (Stamp, Stamp)> {
    let starts =
        [history.calls[call].began].into_iter().chain(history.sends(call).map(|it| it.ended));
    starts.zip(history.sends(call).map(|it| it.left).chain([end]))
}
