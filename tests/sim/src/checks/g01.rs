//! G1. One refresh at a time.

use std::collections::BTreeMap;

use super::{Judgement, Limit};
use crate::history::{Call, Fate, History, Message, Purpose, STORE_TROUBLES, Stamp, Verdict, Work};
use crate::plan::Feature::*;

pub(super) fn check(history: &History, judgement: &mut Judgement) {
    let mut by_credential = BTreeMap::<_, Vec<&Message>>::new();
    for exchange in history.exchanges() {
        by_credential.entry(credential(history, exchange)).or_default().push(exchange);
    }
    for exchanges in by_credential.values() {
        for pair in exchanges.windows(2) {
            no_overlap(history, judgement, pair[0], pair[1]);
        }
        for (index, first) in exchanges.iter().enumerate() {
            heeds_a_wait(history, judgement, first, &exchanges[index + 1..]);
            outlasts_a_freeze(history, judgement, first);
        }
    }
}

/// A grant, or else the record that a bought token goes in.
fn credential(
    history: &History,
    exchange: &Message,
) -> (Option<usize>, Option<(Option<usize>, usize)>) {
    let place = match history.has(Store) {
        true => history.settings(history.lives[exchange.life]),
        false => exchange.life,
    };
    (
        exchange.refreshes(),
        matches!(exchange.purpose, Purpose::Buy(_)).then_some((exchange.account, place)),
    )
}

fn no_overlap(history: &History, judgement: &mut Judgement, first: &Message, second: &Message) {
    if second.left < first.ended {
        let account = first.account.unwrap_or_default();
        let lost =
            |it: &Message| history.lost_lease(it.life, account, Stamp::default(), second.left);
        // A service with other settings moves its record aside, and so takes another lock.
        let limits = [
            (lost(first) || lost(second), Limit::LostLease),
            (
                (history.had(&[NewSettings], Stamp::default(), second.left)
                    || history.has(AddedScope))
                    && first.refreshes().is_none(),
                Limit::OtherSettings,
            ),
        ];
        let rule = if first.purpose == second.purpose { "G1-overlap" } else { "G13-overlap" };
        judgement.fail_unless(&limits, rule, || format!("{second} overlaps {first}"));
    }
}

fn heeds_a_wait(history: &History, judgement: &mut Judgement, first: &Message, later: &[&Message]) {
    let Verdict::Throttled(wait) = first.verdict else { return };
    let until = first.ended.time + wait.min(history.policy.max_retry_after);
    let is_early =
        |it: &&&Message| first.is_heard() && first.ended < it.left && it.left.time < until;
    let Some(early) = later.iter().find(is_early) else { return };
    let (account, from, to) = (first.account.unwrap_or_default(), first.left, early.left);
    // A wait belongs to its sign-in. A process with another subject may end that when it writes,
    // and may buy its token first if that write is overdue.
    let mut others = history.writes.iter().filter(|it| it.life != Some(first.life));
    let has_new_subject = history.has(SubjectKeeper)
        && (others.any(|it| it.account == account && from < it.at && it.at < to)
            || (early.life != first.life && has_unsaved_switch(history, early, account)));
    if has_new_subject || history.may_have_switched(first.life, account, from, to) {
        return;
    }
    // An own format has no account's key, so keep-alive works beside the account's own keeper.
    let is_kept_alive = history.has(KeepAliveTask)
        || history.calls.iter().any(|it| {
            matches!(it.work, Work::KeepAlive(_))
                && it.life == first.life
                && [from, to].iter().any(|&left| it.began < left && left < it.ended)
        });
    let is_elsewhere = first.life != early.life
        || first.purpose != early.purpose
        || history.has(Eviction)
        || (history.has(OwnFormat) && is_kept_alive);
    let limits = [
        (history.had_wrong_clock(to), Limit::WallClocks),
        (is_elsewhere && history.has(NoBookkeeping), Limit::NoBookkeeping),
        (is_elsewhere && history.had(STORE_TROUBLES, Stamp::default(), to), Limit::StoreFailure),
        (is_elsewhere && history.had(&[Crash, DeadTask], from, to), Limit::Crash),
        (history.any_lost_lease(account, to), Limit::LostLease),
        (history.may_be_unusable(early.life, account, to), Limit::DamagedRecord),
    ];
    judgement.fail_unless(&limits, "G1-retry-after", || {
        format!("{early} came within the {wait:?} that {first} was told")
    });
}

/// Whether the exchange's process has written nothing since its last sign-in or sign-out, which
/// came after it had begun to use the store.
fn has_unsaved_switch(history: &History, exchange: &Message, account: usize) -> bool {
    let &Message { life, left, .. } = exchange;
    let Some(switch) = history.switches(life, account).rfind(|it| it.began < left) else {
        return false;
    };
    let is_earlier_use = |it: &Call| {
        (it.life, it.account) == (life, account) && it.api().is_some() && it.began < switch.began
    };
    let mut writes = history.writes.iter().filter(|it| switch.began < it.at && it.at < left);
    history.calls.iter().any(is_earlier_use)
        && !writes.any(|it| (it.life, it.account) == (Some(life), account))
}

fn outlasts_a_freeze(history: &History, judgement: &mut Judgement, exchange: &Message) {
    let &Message { life, left, ended, .. } = exchange;
    let freezes = || history.troubles_in(life, &[Freeze], left, ended);
    let is_timed_out = exchange.fate == Fate::Dropped
        && ended < history.lives[life].ended
        && !history.had_in(life, &[DeadTask], left, ended)
        && !history.may_have_switched(life, exchange.account.unwrap_or_default(), left, ended);
    // The library takes a tick that is this late for a sign that it was frozen.
    // An earlier freeze may have given the exchange its time again.
    let began =
        freezes().map(|it| it.until).filter(|it| it.time < ended.time).max().unwrap_or(left);
    let is_late = ended.since(began)
        > history.policy.exchange_timeout + std::time::Duration::from_millis(250);
    if is_timed_out && is_late && freezes().any(|it| it.until.time == ended.time) {
        let is_purchase = exchange.refreshes().is_none() && !history.has(Store);
        let limits =
            [(freezes().count() > 3, Limit::FourthFreeze), (is_purchase, Limit::NothingToLose)];
        judgement.fail_unless(&limits, "G1-frozen", || {
            format!("{exchange} was given up when its process thawed")
        });
    }
}
