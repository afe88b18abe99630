//! G3. A late rejection causes no refresh. Nor does anything else, while the newest token is young and good.

use std::collections::BTreeMap;
use std::time::Duration;

use super::{Judgement, Limit};
use crate::history::{History, Message, Stamp, Verdict, Way, Work};
use crate::plan::Feature::*;
use crate::token::Api;

pub(super) fn check(history: &History, judgement: &mut Judgement) {
    let mut latest = BTreeMap::<_, &Message>::new();
    for refresh in history.exchanges() {
        let Some(grant) = refresh.refreshes() else { continue };
        if let Some(last) = latest.insert((grant, refresh.asks_for()), refresh)
            && !has_reason(history, last, refresh)
        {
            let (account, to) = (refresh.account.unwrap_or_default(), refresh.left);
            let is_elsewhere = last.life != refresh.life || history.has(Accounts);
            let limits = [
                (history.had_wrong_clock(to), Limit::WallClocks),
                (is_elsewhere && history.has(NoAccessToken), Limit::NoAccessToken),
                (
                    is_elsewhere && history.has(OwnFormat) && refresh.asks_for() != Some(Api::Main),
                    Limit::FurtherAudience,
                ),
                (is_elsewhere && history.has(NoBookkeeping), Limit::NoBookkeeping),
                (history.may_be_unusable(refresh.life, account, to), Limit::DamagedRecord),
            ];
            let limits = [&limits[..], &super::g02::ways_to_lose(history, last, to)].concat();
            judgement.fail_unless(&limits, "G3-needless", || {
                format!("{refresh} replaces the good token of {last}")
            });
        }
    }
}

fn has_reason(history: &History, last: &Message, next: &Message) -> bool {
    let Some(token) = last.new_access_token().filter(|_| last.is_heard()) else { return true };
    // The margin is a quarter of the lifetime at most, its jitter a fifth of that, and a file may round.
    let is_due = history.plan.lifetime().is_some_and(|it| {
        next.left.since(history.start(last)) + Duration::from_secs(1) >= it * 7 / 10
    });
    let in_use = rival(history, last, next).and_then(Message::new_access_token).unwrap_or(token);
    let was_rejected = history.messages.iter().any(|message| {
        (message.token == Some(token) || message.token == Some(in_use))
            && message.served < next.left
            && matches!(
                message.verdict,
                Verdict::Rejected | Verdict::DeadGrant | Verdict::Challenged
            )
    });
    // A forced refresh goes on after its caller has given up.
    let was_asked_for =
        history.calls.iter().filter(|call| call.life == next.life && call.began < next.left).any(
            |call| {
                let is_unmet = last.left < call.ended || !call.is_ok();
                match call.work {
                    Work::Refresh(_) | Work::Lasting(..) | Work::SignIn(_, Way::Again) => {
                        Some(call.account) == next.account && is_unmet
                    }
                    Work::KeepAlive(_) => next.left < call.ended,
                    _ => false,
                }
            },
        );
    let is_handed_in_again = history.calls.iter().any(|call| {
        matches!(call.work, Work::SignIn(it, Way::Again) if it == token.grant)
            && last.left < call.ended
            && call.began < next.left
    });
    let is_idle = history.has(KeepAliveTask)
        && next.left.since(history.start(last)) >= crate::program::MAX_IDLE * 2 / 5;
    let is_unsaved = last.life != next.life
        && history.had(crate::history::STORE_TROUBLES, Stamp::default(), next.left);
    is_due || was_rejected || was_asked_for || is_handed_in_again || is_idle || is_unsaved
}

/// A dead process's save may land late, and win over an exchange that began from the same record.
fn rival<'a>(history: &'a History, last: &Message, next: &Message) -> Option<&'a Message> {
    let is_rival = |it: &&Message| it.life != last.life && it.token == last.token;
    let has_landed_late = |it: &&Message| {
        history.late_writes().any(|write| write.life == Some(it.life) && write.at < next.left)
    };
    // A refresh token that does not rotate cannot show whose record has won.
    let earlier = history.exchanges().filter(|it| {
        it.left < last.left && it.token == last.token && it.new_access_token().is_some()
    });
    let source = next.token.and_then(|it| history.source(it));
    source.filter(is_rival).or(earlier.last().filter(is_rival).filter(has_landed_late))
}
