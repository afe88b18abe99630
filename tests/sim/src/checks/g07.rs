//! G7. Only the server ends a sign-in, and that is announced once.

use std::{collections::BTreeMap, time::Duration};

use tokenkeeper::{Change, ErrorKind};

use super::{Judgement, Limit};
use crate::history::{Call, History, STORE_TROUBLES, Stamp, Verdict};
use crate::plan::Feature::*;

/// How long a healthy store may take to show the result of an exchange to every audience.
const SAVE: Duration = Duration::from_millis(50);

pub(super) fn check(history: &History, judgement: &mut Judgement) {
    announces_once(history, judgement);
    let needs_user = history
        .calls
        .iter()
        .filter(|it| it.api().is_some() && it.failed_with(ErrorKind::NeedsReauth));
    for call in needs_user {
        let Some((sign_in, grant)) =
            history.sign_in(call.life, call.account, call.began, call.ended)
        else {
            continue;
        };
        let mut refusals = history
            .messages
            .iter()
            .filter(|it| it.verdict == Verdict::DeadGrant && it.served < call.ended);
        if refusals.any(|it| it.token.is_some_and(|token| token.grant == grant)) {
            continue;
        }
        if history.had(&[IssuerMoves], sign_in.began, call.ended) {
            continue;
        }
        // A lone keeper that has signed in needs no cache to stay so.
        let needs_no_cache = history.has(Cache)
            && call.life == sign_in.life
            && ![Siblings, Accounts, PlantedRecord].into_iter().any(|it| history.has(it));
        let has_no_cache = history.may_leave_no_cache(sign_in)
            && (call.life != sign_in.life || history.has(Siblings));
        // After a lost reply, the server's word on a missing key counts as a refusal.
        let lacks_key = history.may_lack_key(call.life, call.account)
            && history.exchanges().any(|it| {
                it.refreshes() == Some(grant) && matches!(it.verdict, Verdict::Malformed(_))
            });
        let limits = [
            (lacks_key, Limit::KeyGone),
            (history.may_be_passed_over(sign_in), Limit::NotYetSeen),
            (has_no_cache, Limit::KnownToken),
            (call.life != sign_in.life && may_have_looked_lately(history, call), Limit::NotYetSeen),
            (history.had(&[NewSettings], Stamp::default(), call.ended), Limit::OtherSettings),
            (
                history.was_overwritten(call.account, sign_in.began, call.ended) && !needs_no_cache,
                Limit::DamagedRecord,
            ),
            (history.has(Cookies) && history.had_wrong_clock(call.ended), Limit::NothingToPresent),
        ];
        judgement.fail_unless(&limits, "G7-signed-out", || {
            format!("{call} needs a sign-in, though {sign_in} was never refused")
        });
    }
}

/// A process looks for a sign-in once in each `store_interval`, and not while a look is under way.
fn may_have_looked_lately(history: &History, call: &Call) -> bool {
    // An audience also looks when another has found something, which may be just after that one's call.
    let lag = Duration::from_millis(if history.has(Audiences) { 50 } else { 0 });
    let is_lately = |ended: Stamp| call.began.since(ended) <= history.policy.store_interval + lag;
    let mut earlier =
        history.calls.iter().filter(|it| it.life == call.life && it.began < call.began);
    let mut renewals =
        history.exchanges().filter(|it| it.life == call.life && it.left < call.began);
    let mut freezes = history.troubles_in(call.life, &[Freeze], Stamp::default(), call.ended);
    earlier.any(|it| is_lately(it.ended))
        || freezes.any(|it| is_lately(it.until))
        || renewals.any(|it| is_lately(it.ended))
        || history.has(Reload)
        || history.has(KeepAliveTask)
        || history.had(STORE_TROUBLES, Stamp::default(), call.ended)
        || history.had_wrong_clock(call.ended)
}

fn announces_once(history: &History, judgement: &mut Judgement) {
    // An account that is evicted forgets what it has announced.
    let mut announced = BTreeMap::new();
    for news in history.news.iter().filter(|_| !history.has(Accounts)) {
        match news.change {
            Change::NeedsReauth(_) => {
                let Some(last) = announced.insert((news.life, news.account), news.at) else {
                    continue;
                };
                let refusal = |by: Stamp| {
                    let all = history.exchanges().filter(|it| it.verdict == Verdict::DeadGrant);
                    all.filter(|it| it.served < by).last()
                };
                let refused = |by: Stamp| refusal(by).and_then(|it| it.refreshes());
                // A process that froze in a look announces what it had found only when it thaws.
                let found = history
                    .troubles_in(news.life, &[Freeze], Stamp::default(), last)
                    .find(|it| it.until.time == last.time)
                    .map_or(last, |it| it.from);
                // A sibling that has not yet heard of a move may refresh once more at the old issuer.
                let is_renewed = history.had(&[IssuerMoves], Stamp::default(), news.at)
                    && history.exchanges().any(|it| {
                        matches!(it.verdict, Verdict::Issued { .. })
                            && found < it.ended.after(SAVE)
                            && it.served < news.at
                    });
                if is_renewed || refused(last) != refused(news.at) {
                    continue;
                }
                let has_switched =
                    history.may_have_switched(news.life, news.account, last, news.at);
                // Each of these can bring a newer record, which is then refused in its turn.
                let start = Stamp::default();
                let saves_seed = history.exchanges().any(|it| {
                    it.life != news.life
                        && it.verdict == Verdict::RefusedAudience
                        && it.left < news.at
                });
                let has_landed_late = refusal(last).is_some_and(|it| {
                    history.late_writes().any(|write| it.left < write.at && write.at < news.at)
                });
                let limits = [
                    (history.had(&[DeadTask], start, last) || has_landed_late, Limit::LateRotation),
                    (history.has(Seed) && saves_seed, Limit::UnmarkedSeed),
                    (history.had(&[NewSettings], start, news.at), Limit::OtherSettings),
                    (history.takeovers.iter().any(|it| it.at < news.at), Limit::LostLease),
                    (history.was_overwritten(news.account, start, news.at), Limit::DamagedRecord),
                    (history.has(NoBookkeeping) && has_switched, Limit::NoBookkeeping),
                ];
                let what = || format!("p{} announces one refusal again at {}", news.life, news.at);
                judgement.fail_unless(&limits, "G7-announced-twice", what);
            }
            Change::SignedIn | Change::SignedOut | Change::Refreshed => {
                _ = announced.remove(&(news.life, news.account))
            }
            _ => {}
        }
    }
}
