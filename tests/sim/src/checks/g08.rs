//! G8. A sign-out wins, and nobody gets another user's token.

use super::{Judgement, Limit, ROUND_TRIP};
use crate::history::{Call, History, Message, Origin, Stamp, Verdict, Work};
use crate::plan::Feature::*;
use crate::token::{Token, user};

pub(super) fn check(history: &History, judgement: &mut Judgement) {
    for (index, call) in history.calls.iter().enumerate() {
        let mut users =
            history.sends(index).filter_map(|send| send.token).map(|it| history.user(it.grant));
        let is_sign_in = |grant: usize| history.grants[grant].origin == Origin::SignIn;
        if let Some(first) = users.next()
            && let Some(second) = users.find(|it| *it != first && is_sign_in(*it))
        {
            let what =
                || format!("{call} was sent as {}, and again as {}", user(first), user(second));
            judgement.fail_unless(
                &[(
                    history.has(NoBookkeeping) && !history.has(SubjectKeeper),
                    Limit::NoBookkeeping,
                )],
                "G8-resent",
                what,
            );
        }
    }
    for (call, token, used) in history.loans() {
        is_the_caller_s(history, judgement, call, token);
        let ending = history.ending(call.life, history.user(token.grant));
        if let Some(ending) = ending.filter(|it| it.ended < call.began) {
            let may_not_know =
                ending.life != call.life && call.life < first_life_after(history, ending.ended);
            // A call that joins a look under way gets what that has seen.
            let has_had_to_look = history
                .policy
                .max_staleness
                .is_some_and(|limit| call.began.since(ending.ended) > limit + ROUND_TRIP);
            let limits = [
                (may_not_know && !has_had_to_look, Limit::NotYetSeen),
                (
                    may_not_know
                        && history.lost_lease(call.life, call.account, Stamp::default(), used),
                    Limit::LostLease,
                ),
            ];
            let limits =
                [&limits[..], &ways_back(history, history.user(token.grant), ending, used)]
                    .concat();
            judgement
                .fail_unless(&limits, "G8-ended", || format!("{call} got {token}, after {ending}"));
        }
    }
    for refresh in history.exchanges() {
        let Some(grant) = refresh.refreshes() else { continue };
        if let Some(ending) =
            history.ending(refresh.life, grant).filter(|it| it.ended < history.start(refresh))
        {
            let has_lost = |life: usize, by: Stamp| {
                history.lost_lease(life, ending.account, Stamp::default(), by)
            };
            // An ending whose process has lost its lease is saved behind the new holder's back.
            let is_close = history.start(refresh).since(ending.ended) <= ROUND_TRIP;
            let lost_lease = has_lost(refresh.life, refresh.left)
                || (is_close && has_lost(ending.life, ending.ended));
            let limits = [
                &[(lost_lease, Limit::LostLease)],
                &ways_back(history, grant, ending, refresh.left)[..],
            ]
            .concat();
            judgement
                .fail_unless(&limits, "G8-refreshed", || format!("{refresh} comes after {ending}"));
        }
    }
}

/// Processes from this one on have started after `at`, and so have had to look.
fn first_life_after(history: &History, at: Stamp) -> usize {
    history.plan.processes() + history.lives.iter().filter(|life| life.ended < at).count()
}

fn ways_back(history: &History, grant: usize, ending: &Call, by: Stamp) -> [(bool, Limit); 4] {
    let was_refused =
        history.exchanges().any(|it| it.verdict == Verdict::DeadGrant && it.served < by);
    // A process that ends before its next save takes the news with it.
    let was_saved = |exchange: &Message| {
        let mut writes = history.writes.iter().filter(|it| exchange.ended < it.at && it.at < by);
        writes.any(|it| (it.life, it.account) == (Some(exchange.life), ending.account))
    };
    let was_answered = history.exchanges().any(|it| {
        it.refreshes() == Some(grant)
            && it.is_heard()
            && it.ended < ending.began
            && matches!(it.verdict, Verdict::Issued { .. })
            && was_saved(it)
    });
    // So does the reset of a record that its process cannot open.
    let was_reset_unread = history.calls.iter().any(|it| {
        (it.work, it.account) == (Work::Reset, ending.account)
            && it.began < by
            && history.may_be_unusable(it.life, it.account, it.ended)
    });
    let is_new_seed = history.is_seed(grant) && (!was_answered || was_reset_unread);
    [
        (history.has_purged_cache(ending.account, by), Limit::PurgedCache),
        (is_new_seed && was_refused, Limit::NewSeed),
        (history.was_overwritten(ending.account, Stamp::default(), by), Limit::DamagedRecord),
        (history.has(NoBookkeeping) && !history.has(SubjectKeeper), Limit::NoBookkeeping),
    ]
}

fn is_the_caller_s(history: &History, judgement: &mut Judgement, call: &Call, token: Token) {
    let user = history.user(token.grant);
    let is_theirs = match history.grants[user].origin {
        Origin::Subject { process } => process == history.lives[call.life].process,
        Origin::SignIn if history.has(SubjectKeeper) => {
            let mut sign_ins = history.switches(call.life, call.account);
            sign_ins.any(|it| it.brings(user))
        }
        Origin::Attacker => false,
        _ => true,
    };
    if !is_theirs || history.grants[token.grant].account != call.account {
        judgement.fail("G8-another-user", format!("{call} got {token}, which is not its user's"));
    }
}
