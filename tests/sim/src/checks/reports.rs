//! A listing, and the report of a round of keep-alive, say what is so.

use super::{Judgement, Limit};
use crate::history::{Call, History, Outcome, Stamp, Verdict, Work};
use crate::plan::Feature::*;

pub(super) fn check(history: &History, judgement: &mut Judgement) {
    for call in &history.calls {
        match &call.outcome {
            Outcome::Listed(accounts) => {
                for &(account, must_reconnect) in accounts {
                    check_listed(history, judgement, call, account, must_reconnect);
                }
            }
            Outcome::Refreshed(accounts) => {
                for account in accounts.iter().filter(|it| !has_refreshed(history, call, **it)) {
                    judgement.fail("report", format!("{call} has not refreshed account {account}"));
                }
            }
            _ => {}
        }
    }
}

fn check_listed(
    history: &History,
    judgement: &mut Judgement,
    list: &Call,
    account: usize,
    must_reconnect: bool,
) {
    let &Call { life, began, ended, .. } = list;
    let is_wrong = match history.sign_in(life, account, began, ended) {
        Some((sign_in, grant)) => {
            let is_refusal = |verdict| verdict == Verdict::DeadGrant;
            must_reconnect
                && !history.had(&[IssuerMoves], sign_in.began, ended)
                && !history.messages.iter().any(|it| {
                    is_refusal(it.verdict) && it.token.is_some_and(|token| token.grant == grant)
                })
        }
        None => {
            !must_reconnect
                && history.plan.features.has_users()
                && is_signed_out(history, list, account)
        }
    };
    if is_wrong {
        let limits = [
            (history.had(&[NewSettings], Stamp::default(), ended), Limit::OtherSettings),
            (history.was_overwritten(account, Stamp::default(), ended), Limit::DamagedRecord),
        ];
        judgement
            .fail_unless(&limits, "listing", || format!("{list} is wrong about account {account}"));
    }
}

fn is_signed_out(history: &History, list: &Call, account: usize) -> bool {
    let switches = || history.switches(list.life, account).filter(|it| it.began < list.ended);
    let follows_all_sign_ins = |out: &Call| {
        switches()
            .all(|it| !matches!(it.work, Work::SignIn(..)) || (it.is_ok() && it.ended < out.began))
    };
    switches().any(|it| it.is_ok() && it.ended < list.began && follows_all_sign_ins(it))
}

fn has_refreshed(history: &History, round: &Call, account: usize) -> bool {
    history.exchanges().any(|it| {
        (it.life, it.account) == (round.life, Some(account))
            && matches!(it.verdict, Verdict::Issued { .. })
            && round.began < it.ended
            && it.ended < round.ended
    })
}
