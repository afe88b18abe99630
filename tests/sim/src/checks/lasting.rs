//! A caller who asks for a token with so long left gets one, or else a new one.

use std::time::Duration;

use super::{Judgement, Limit};
use crate::history::{History, Outcome, Work};
use crate::plan::Feature::*;

/// Spans and stated times are whole seconds.
const ROUNDING: Duration = Duration::from_secs(2);

pub(super) fn check(history: &History, judgement: &mut Judgement) {
    let Some(lifetime) = history.plan.lifetime() else { return };
    for call in &history.calls {
        let (Work::Lasting(_, span), &Outcome::Token(Some(token))) = (call.work, &call.outcome)
        else {
            continue;
        };
        let Some(source) = history.source(token) else { continue };
        let age = call.ended.since(source.served);
        let is_new = call.began < source.ended || age < history.policy.min_refresh_gap + ROUNDING;
        let can_last = span + ROUNDING < lifetime;
        let needed = if can_last { span } else { lifetime / 2 };
        if !is_new && lifetime.saturating_sub(age) + ROUNDING < needed {
            let is_slow = source.ended.since(history.start(source)) >= lifetime;
            let left_by_reply = lifetime.saturating_sub(call.ended.since(source.ended));
            let limits = [
                (is_slow && left_by_reply + ROUNDING >= needed, Limit::SlowReply),
                (history.had_wrong_clock(call.ended), Limit::WallClocks),
                (history.has(NoExpiry), Limit::NoExpiry),
                (history.has(NoBookkeeping), Limit::NoBookkeeping),
                (history.had(&[Freeze], source.left, call.ended), Limit::Frozen),
            ];
            judgement
                .fail_unless(&limits, "too-short", || format!("{call} got {token}, {age:?} old"));
        }
    }
}
