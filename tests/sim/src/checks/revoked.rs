//! After `revoke` has said `Ok`, the grant is dead.

use super::{Judgement, Limit};
use crate::history::{History, Work};
use crate::plan::Feature::*;

pub(super) fn check(history: &History, judgement: &mut Judgement) {
    for revoke in history.calls.iter().filter(|it| it.work == Work::Revoke && it.is_ok()) {
        let (life, account, to) = (revoke.life, revoke.account, revoke.ended);
        let Some((sign_in, grant)) = history.sign_in(life, account, revoke.began, revoke.began)
        else {
            continue;
        };
        let is_alone =
            history.switches(life, account).all(|it| it.began <= revoke.began || to < it.began);
        if is_alone && to < history.grants[grant].revoked {
            let rotations = history
                .exchanges()
                .filter(|it| it.refreshes() == Some(grant) && it.new_refresh_token().is_some());
            let last = rotations.filter(|it| it.left < to).max_by_key(|it| it.served);
            let mut limits = Vec::from_iter(
                last.into_iter().flat_map(|it| super::g02::ways_to_lose(history, it, to)),
            );
            // It waits for an exchange of its own process, for as long as any call may.
            let is_patient = to.since(revoke.began) >= history.policy.wait_timeout;
            let is_own = last.is_some_and(|it| it.life == life && revoke.began < it.ended);
            limits.retain(|(_, limit)| *limit != Limit::Superseded || is_patient || !is_own);
            limits
                .push((history.was_overwritten(account, sign_in.began, to), Limit::DamagedRecord));
            let has_no_cache = life != sign_in.life && history.may_leave_no_cache(sign_in);
            limits.push((has_no_cache, Limit::KnownToken));
            limits.push((history.has(NoBookkeeping) && history.has(Seed), Limit::NoBookkeeping));
            judgement.fail_unless(&limits, "not-revoked", || {
                format!("{revoke} says Ok, and the grant of {sign_in} lives on")
            });
        }
    }
}
