//! No exchange begins after `close` has returned, and it does not give up on a save early.

use tokenkeeper::{Error, ErrorKind};

use super::Judgement;
use crate::history::{History, Work};

pub(super) fn check(history: &History, judgement: &mut Judgement) {
    let policy = &history.policy;
    for close in history.calls.iter().filter(|it| it.work == Work::Close) {
        let is_outage = |it: &Error| it.kind() == ErrorKind::Store && it.record_fault().is_none();
        let is_early = close.ended.since(close.began) + policy.store_interval < policy.wait_timeout;
        if close.error().is_some_and(is_outage) && is_early {
            judgement.fail("close-gives-up", format!("{close} gave up at {}", close.ended));
        }
    }
    for close in history.calls.iter().filter(|it| it.work == Work::Close && it.is_ok()) {
        for late in history.exchanges().filter(|it| it.life == close.life && close.ended < it.left)
        {
            judgement.fail("after-close", format!("{late} begins after {close} has returned"));
        }
    }
}
