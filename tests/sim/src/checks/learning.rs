//! Processes share one registration, a step-up gets what was demanded, and a resource is not pestered.
//!
//! The servers themselves refuse a client or a token that belongs to another issuer.

use super::{Judgement, Limit};
use crate::history::{Call, History, Message, Purpose, STORE_TROUBLES, Stamp, Verdict, Way, Work};
use crate::plan::Feature::*;
use crate::token::{Api, DEMANDED_SCOPE};
use crate::world::parameter;

pub(super) fn check(history: &History, judgement: &mut Judgement) {
    registrations(history, judgement);
    step_ups(history, judgement);
    metadata(history, judgement);
}

/// Each account has one, and a further one for each time that it may have been lost.
fn registrations(history: &History, judgement: &mut Judgement) {
    let all = history.messages.iter().filter(|it| it.purpose == Purpose::Register);
    let made = all.filter(|it| it.is_heard() && it.verdict == Verdict::Served).count();
    let is_kept = history.has(Store)
        && !history.had(&[Damage, ForeignRecord, PlantedRecord], Stamp::default(), Stamp::NEVER);
    let accounts = history.plan.accounts();
    let changes =
        history.troubles(&[ClientsForgotten, IssuerMoves], Stamp::default(), Stamp::NEVER).count();
    let mix_ups = history.troubles(&[MixUp], Stamp::default(), Stamp::NEVER).count();
    let lost = history.calls.iter().filter(|call| match call.work {
        Work::Reset | Work::Purge => true,
        Work::SignIn(..) => !call.is_ok() || !is_kept,
        _ => false,
    });
    let is_sure = !history.had(STORE_TROUBLES, Stamp::default(), Stamp::NEVER);
    // A sign-in that is under way during a move registers at the old issuer, and so displaces the new one's.
    let is_overtaken = |call: &&Call| {
        matches!(call.work, Work::SignIn(..)) && history.had(&[IssuerMoves], call.began, call.ended)
    };
    let overtaken = history.calls.iter().filter(is_overtaken).count();
    let budget = accounts * (1 + changes) + mix_ups + lost.count() + 2 * overtaken;
    if made > budget {
        let what = || format!("{made} clients were registered, and there was cause for {budget}");
        judgement.fail_unless(&[(!is_sure, Limit::StoreFailure)], "registrations", what);
    }
}

fn step_ups(history: &History, judgement: &mut Judgement) {
    for call in &history.calls {
        let Work::SignIn(grant, Way::StepUp) = call.work else { continue };
        let is_alone = history
            .switches(call.life, call.account)
            .all(|it| std::ptr::eq(it, call) || it.ended < call.began || call.ended < it.began);
        if is_alone && history.grants[grant].asks_demanded == Some(false) {
            judgement.fail("step-up", format!("{call} does not ask for what was demanded"));
        }
    }
    for refresh in history.exchanges().filter(|it| it.purpose == Purpose::Refresh(Api::Main)) {
        let Some((grant, scope)) = refresh.refreshes().zip(parameter(&refresh.request, "scope"))
        else {
            continue;
        };
        let is_due =
            history.grants[grant].asks_demanded == Some(true) && !history.has(DeclinedScope);
        if scope.contains(DEMANDED_SCOPE) != is_due {
            let came_bare =
                history.calls.iter().any(|it| it.work == Work::SignIn(grant, Way::Again));
            let limits = [
                (is_due && history.has(NoBookkeeping), Limit::NoBookkeeping),
                (is_due && came_bare, Limit::BareRefreshToken),
            ];
            judgement
                .fail_unless(&limits, "stepped-up-scope", || format!("{refresh} asks for {scope}"));
        }
    }
}

/// A call has the metadata read once, and once more before its sign-in is ended for a move. So does a
/// failure at the issuer. A request whose second token is rejected too has it read again.
fn metadata(history: &History, judgement: &mut Judgement) {
    let is_read =
        |it: &&Message| it.call.is_none() && it.request.uri().path().contains("protected-resource");
    for life in (0..history.lives.len()).filter(|_| !history.has(KeepAliveTask)) {
        let reads = history.messages.iter().filter(is_read).filter(|it| it.life == life).count();
        let causes =
            history.calls.iter().filter(|it| it.life == life).map(|call| match call.work {
                Work::KeepAlive(_) => history.plan.accounts(),
                _ => 1,
            });
        let mix_ups = history.troubles(&[MixUp], Stamp::default(), Stamp::NEVER).count();
        let failures = history
            .messages
            .iter()
            .filter(|it| it.life == life && it.call.is_none())
            .filter(|it| {
                !it.is_heard() || !matches!(it.verdict, Verdict::Served | Verdict::Issued { .. })
            });
        let calls = (0..history.calls.len()).filter(|call| history.calls[*call].life == life);
        let repeats = calls.filter(|call| {
            let rejected = history.sends(*call).filter(|it| it.verdict == Verdict::Rejected);
            let mut tokens = rejected.filter_map(|it| it.token);
            tokens.next().is_some_and(|first| tokens.any(|it| it != first))
        });
        let budget = 2 * (causes.sum::<usize>() + mix_ups) + failures.count() + repeats.count();
        if reads > budget {
            judgement.fail(
                "metadata",
                format!("p{life} read the metadata {reads} times, and had cause for {budget}"),
            );
        }
    }
}
