//! A process lends no token of its own exchange before its listener has taken that.

use super::{Judgement, Limit};
use crate::history::{History, Purpose, STORE_TROUBLES, Stamp};
use crate::plan::Feature::*;

pub(super) fn check(history: &History, judgement: &mut Judgement) {
    for (call, token, used) in history.loans().filter(|_| history.has(Listener)) {
        let source = history.source(token).filter(|it| it.life == call.life);
        if source.is_none_or(|it| it.purpose == Purpose::Redeem)
            || history.heard.iter().any(|&(_, heard, at)| heard == token && at < used)
        {
            continue;
        }
        let start = Stamp::default();
        let had_cause = history.had(STORE_TROUBLES, start, used)
            || history.had_in(call.life, &[Freeze, DeadTask], start, used)
            || history.may_be_unusable(call.life, call.account, used);
        judgement.fail_unless(&[(had_cause, Limit::FailingSave)], "unheard", || {
            format!("{call} got {token} before the listener")
        });
    }
}
