//! G2. No refresh token is sent twice.

use std::collections::BTreeMap;

use super::{Judgement, Limit, ROUND_TRIP};
use crate::history::{Fate, History, Key, Message, STORE_TROUBLES, Stamp, Way, Work};
use crate::plan::Feature::*;
use crate::token::Token;

pub(super) fn check(history: &History, judgement: &mut Judgement) {
    let mut spent = BTreeMap::<Token, &Message>::new();
    for refresh in history.exchanges().filter(|it| it.refreshes().is_some()) {
        let Some(token) = refresh.token else { continue };
        if let Some(first) = spent.get(&token) {
            let what = || format!("{refresh} shows a token that {first} has spent");
            judgement.fail_unless(
                &ways_to_lose(history, first, refresh.left),
                "G2-sent-twice",
                what,
            );
        }
        if refresh.new_refresh_token().is_some() {
            spent.insert(token, refresh);
        }
    }
    if history.has(Store) && !history.has(SubjectKeeper) {
        spent.values().for_each(|rotation| saved_before_use(history, judgement, rotation));
    }
}

/// How the result of a rotation may have been unknown `by` then.
pub(super) fn ways_to_lose(
    history: &History,
    rotation: &Message,
    by: Stamp,
) -> [(bool, Limit); 12] {
    let &Message { life, left, fate, .. } = rotation;
    let (account, grant) = (rotation.account.unwrap_or_default(), rotation.refreshes());
    let saved = saved_at(history, rotation);
    let is_handed_in_again = history.lives.iter().any(|life| life.seed == grant)
        || history.calls.iter().any(|call| {
            matches!(call.work, Work::SignIn(it, Way::Again) if Some(it) == grant)
                && call.began < by
        });
    let is_unconfirmed = history.calls.iter().any(|call| {
        matches!(call.work, Work::SignIn(it, _) if Some(it) == grant)
            && call.life != life
            && call.began < left
            && (!call.is_ok()
                || history
                    .troubles(STORE_TROUBLES, call.began, call.ended)
                    .any(|it| it.hits_store_of(history.lives[call.life].process)))
    });
    let is_superseded = history
        .switches(life, account)
        .any(|it| it.life == life && it.began < saved.min(by) && left < it.ended);
    let has_ended = grant.is_some_and(|grant| {
        let mut switches = history.switches(life, account).filter(|call| call.began < by);
        let last_other = switches.rfind(|call| !call.brings(grant));
        last_other.is_some()
            || history.grants[grant].revoked < by
            || history.had(&[NewSettings], Stamp::default(), by)
    });
    [
        (fate == Fate::Lost, Limit::LostReply),
        (is_superseded, Limit::Superseded),
        (
            history.lives[life].ended < saved.min(by)
                || history.had_in(life, &[DeadTask], left, saved.min(by)),
            Limit::Crash,
        ),
        (history.has_timed_out(rotation), Limit::GivenUp),
        (was_encrypted_meanwhile(history, rotation, saved.min(by)), Limit::WithoutKey),
        (history.any_lost_lease(account, by), Limit::LostLease),
        (history.was_overwritten(account, Stamp::default(), by), Limit::DamagedRecord),
        (is_handed_in_again && history.has(NoBookkeeping), Limit::NoBookkeeping),
        (is_unconfirmed && history.has(NoBookkeeping), Limit::UnconfirmedSignIn),
        (is_unconfirmed && was_first_record_twice(history, rotation, by), Limit::FirstSave),
        (history.has_purged_cache(account, by), Limit::PurgedCache),
        (is_handed_in_again && has_ended, Limit::EndedSignIn),
    ]
}

/// Whether the token that a rotation spent has gone into an empty store twice, with a purge between.
fn was_first_record_twice(history: &History, rotation: &Message, by: Stamp) -> bool {
    let firsts = history.writes.iter().filter(|it| it.at < by && it.replaced.is_none());
    firsts.filter(|it| rotation.token.is_some_and(|token| token.is_in(&it.content))).count() > 1
}

/// A process that dies or freezes as it encrypts a record lets go of the lock, and its write may land late.
fn was_encrypted_meanwhile(history: &History, rotation: &Message, by: Stamp) -> bool {
    let mut writes = history.writes.iter().filter(|it| {
        Some(it.account) == rotation.account
            && it.at < by
            && history.start(rotation).since(it.at) <= ROUND_TRIP
    });
    history.lives[rotation.life].key == Key::None
        && writes.any(|write| {
            write.life.is_some_and(|life| {
                history.lives[life].key == Key::Right
                    && history.had_in(life, &[Crash, DeadTask, Freeze], Stamp::default(), write.at)
            })
        })
}

fn saved_at(history: &History, rotation: &Message) -> Stamp {
    let Some(token) = rotation.new_refresh_token() else { return Stamp::NEVER };
    let later = &history.writes[history.writes.partition_point(|it| it.at < rotation.served)..];
    later.iter().find(|write| token.is_in(&write.content)).map_or(Stamp::NEVER, |write| write.at)
}

fn saved_before_use(history: &History, judgement: &mut Judgement, rotation: &Message) {
    let (Some(access), saved) = (rotation.new_access_token(), saved_at(history, rotation)) else {
        return;
    };
    let Some((call, _, used)) =
        history.loans().find(|(_, token, at)| *token == access && *at < saved)
    else {
        return;
    };
    // Saves may have been failing since before this rotation.
    let is_overdue = used.since(rotation.ended) >= history.policy.save_patience
        || history.exchanges().any(|it| {
            it.life == call.life
                && it.ended < rotation.left
                && it.new_refresh_token().is_some()
                && saved_at(history, it) > rotation.left
        })
        || history
            .switches(call.life, call.account)
            .any(|it| it.life == call.life && it.began < used && !it.is_ok());
    let had_cause = history.had(STORE_TROUBLES, Stamp::default(), used)
        || history.had(&[Freeze, DeadTask], Stamp::default(), used)
        || history.may_be_unusable(call.life, call.account, used);
    let limits = [(is_overdue && had_cause, Limit::FailingSave)];
    judgement.fail_unless(&limits, "G2-unsaved", || {
        format!("{call} got {access} before its refresh token was saved")
    });
}
