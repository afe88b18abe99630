//! Keep-alive keeps every healthy account, and a round says `Ok` only if it could.

use std::time::Duration;

use tokenkeeper::{Change, ErrorKind};

use super::{Judgement, Limit};
use crate::history::{Call, History, Message, Phase, Route, Stamp, Verdict, Work};
use crate::plan::Feature::*;
use crate::program::MAX_IDLE;
use crate::token::Api;

pub(super) fn check(history: &History, judgement: &mut Judgement) {
    if history.plan.features.is_self_service() && !history.has(SubjectKeeper) {
        return;
    }
    for round in &history.calls {
        if let Work::KeepAlive(max_idle) = round.work
            && round.ended < history.lives[round.life].ended
        {
            check_round(history, judgement, round, max_idle);
        }
    }
    // At the end of a run, the task is left alone for its whole `max_idle`.
    let is_probe =
        |call: &&Call| matches!(call.work, Work::Request(_, Route::Probe(Phase::AfterTroubles)));
    let probes = history.calls.iter().filter(is_probe).filter(|_| history.has(KeepAliveTask));
    if let Some(last) = probes.max_by_key(|call| call.ended) {
        let (from, to) = (last.ended, last.ended.after(MAX_IDLE - Duration::from_secs(1)));
        for account in (0..history.plan.accounts())
            .filter(|it| is_idle(history, last.life, *it, from, to, from))
        {
            let what = || format!("account {account} was left idle from {from} to {to}");
            judgement.fail_unless(
                &limits(history, last.life, account, to),
                "keep-alive-task",
                what,
            );
        }
    }
}

fn check_round(history: &History, judgement: &mut Judgement, round: &Call, max_idle: Duration) {
    let &Call { life, began, ended, .. } = round;
    let is_closed = history
        .calls
        .iter()
        .any(|it| (it.life, it.work) == (life, Work::Close) && it.began < ended);
    let Some(since) = began.time.checked_sub(max_idle / 2).map(|time| Stamp { time, order: 0 })
    else {
        return;
    };
    let neglected = (0..history.plan.accounts())
        .filter(|it| !is_closed && is_idle(history, life, *it, began, ended, since));
    for account in neglected {
        let is_blind = history.may_be_unusable(life, account, ended);
        // A round that says that it has failed, for want of any record that it can read, is honest.
        if is_blind && !round.is_ok() {
            continue;
        }
        let all_are_sealed = !history.was_overwritten(account, Stamp::default(), ended)
            && history.lives[life].key == crate::history::Key::Wrong
            && history.writes.iter().all(|it| {
                it.life
                    .is_some_and(|writer| history.lives[writer].key == crate::history::Key::Right)
                    || ended < it.at
            });
        if all_are_sealed {
            judgement
                .fail("keep-alive-blind", format!("{round} says Ok, and could read no record"));
        } else {
            let what = || {
                format!("{round} has left out account {account}, and ends with {:?}", round.outcome)
            };
            let mut limits = limits(history, life, account, ended).to_vec();
            limits.push((has_missed_lock(history, round, account), Limit::StoreFailure));
            judgement.fail_unless(&limits, "keep-alive-round", what);
        }
    }
}

/// Whether others have kept the lock for too long, in the round or within a backoff of it.
fn has_missed_lock(history: &History, round: &Call, account: usize) -> bool {
    let was_in_use = |at: Stamp| {
        let mut writes = history.writes.iter().filter(|it| it.account == account && it.at < at);
        writes.any(|it| at.since(it.at) <= history.policy.wait_timeout)
    };
    // A program may end while a sign-in tries the store, and its lease then has to run out.
    let may_be_left_held = history.has(Lease)
        && history.lives.iter().any(|life| life.ended < round.ended)
        && history
            .troubles(&[MixUp], Stamp::default(), round.ended)
            .any(|it| it.account == account);
    history.news.iter().filter(|it| (it.life, it.account) == (round.life, account)).any(|it| {
        matches!(&it.change, Change::Failed(error) if error.kind() == ErrorKind::Store)
            && it.at < round.ended
            && round.began.since(it.at) < longest_backoff(history)
            && (was_in_use(it.at) || may_be_left_held)
    })
}

fn longest_backoff(history: &History) -> Duration {
    history.policy.max_backoff.max(history.policy.min_backoff)
}

/// Whether the account is signed in from `from` to `to`, is healthy, and has had no refresh `since`.
fn is_idle(
    history: &History,
    life: usize,
    account: usize,
    from: Stamp,
    to: Stamp,
    since: Stamp,
) -> bool {
    let Some((sign_in, grant)) = history.sign_in(life, account, from, to) else { return false };
    let refreshes = history.exchanges().filter(|it| it.refreshes() == Some(grant) && it.left < to);
    let has_worked = |it: &Message| it.is_heard() && it.new_access_token().is_some();
    // Keep-alive is the main audience's work, and another one's success does not end its backoff.
    let last_main = refreshes.clone().filter(|it| it.asks_for() == Some(Api::Main)).last();
    let is_backing_off = last_main
        .is_some_and(|it| !has_worked(it) && from.since(it.ended) < longest_backoff(history));
    sign_in.ended < since
        && to < history.grants[grant].revoked
        && !history.had(&[IssuerMoves], sign_in.began, to)
        && !history.troubles(&[BrokenAccounts], Stamp::default(), to).any(|it| it.breaks(account))
        && !history
            .troubles(&[UnreadableRecord], Stamp::default(), to)
            .any(|it| it.account == account)
        && refreshes.clone().all(|it| it.ended < since)
        && !is_backing_off
        && refreshes.last().is_none_or(has_worked)
}

fn limits(history: &History, life: usize, account: usize, by: Stamp) -> [(bool, Limit); 9] {
    let start = Stamp::default();
    // Failures that callers have met may open the breaker. Those of keep-alive itself may not.
    let callers_have_failed = history.exchanges().any(|failure| {
        let is_cause = |call: &Call| {
            call.api().is_some()
                && Some(call.account) == failure.account
                && call.life == life
                && call.began < failure.left
        };
        failure.life == life
            && failure.left < by
            && failure.verdict == Verdict::Failed
            && history.calls.iter().any(is_cause)
    });
    let was_crowded_out = history.calls.iter().any(|it| it.api().is_some() && it.life == life)
        && history.news.iter().any(|it| match &it.change {
            Change::Failed(error) if (it.life, it.account) == (life, account) && it.at < by => {
                error.message().contains("behind other accounts")
            }
            _ => false,
        });
    let is_in_store = history.has(Store) && !history.has(SubjectKeeper);
    [
        (was_crowded_out, Limit::Queue),
        (is_in_store && history.has(NoBookkeeping), Limit::NoBookkeeping),
        (is_in_store && history.has(OwnFormat) && history.has(OwnProviders), Limit::HashesOnly),
        (
            callers_have_failed
                || history.had(&[Outage, Throttle, LostReply, Hang, SlowDiscovery], start, by),
            Limit::Breaker,
        ),
        (
            history.had(&[StoreDown, StoreHangs, LostAck, SlowAck, ListenerFails], start, by),
            Limit::StoreFailure,
        ),
        (history.had(&[Crash, DeadTask], start, by), Limit::Crash),
        (history.had(&[Freeze], start, by), Limit::Frozen),
        (history.had_wrong_clock(by), Limit::WallClocks),
        (history.may_be_unusable(life, account, by), Limit::DamagedRecord),
    ]
}
