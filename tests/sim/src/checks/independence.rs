//! One account never delays another.

use std::time::Duration;

use super::{Judgement, Limit};
use crate::history::{Call, History, Purpose, STORE_TROUBLES, Stamp, Verdict};
use crate::host::Host;
use crate::plan::Feature::*;

/// Far more than every account of a crowd needs, one after the other.
const PROMPTLY: Duration = Duration::from_secs(5);

pub(super) fn check(history: &History, judgement: &mut Judgement) {
    for (index, call) in history
        .calls
        .iter()
        .enumerate()
        .filter(|(_, it)| it.api().is_some() && history.has(Accounts))
    {
        let end = call.ended.min(history.lives[call.life].ended);
        let is_slow =
            super::g05::waits(history, index, end).any(|(from, to)| to.since(from) > PROMPTLY);
        if is_slow && !has_trouble_of_its_own(history, call, end) {
            // A lost reply keeps its slot until the retry, as a call that hangs does.
            let many_hang = history.has(Resource)
                && history.has(OwnProviders)
                && history.had(&[Hang, SlowDiscovery, LostReply], Stamp::default(), end);
            let what = || format!("{call} took until {end}, though nothing was wrong with it");
            judgement.fail_unless(&[(many_hang, Limit::OwnResources)], "delayed", what);
        }
    }
}

fn has_trouble_of_its_own(history: &History, call: &Call, end: Stamp) -> bool {
    let (start, endpoint) = (Stamp::default(), history.plan.endpoint(call.account));
    let mut of_endpoints =
        history.troubles(&[Outage, Throttle, LostReply, UnusableReply, Hang], start, end);
    // Until the issuer has answered once, nobody can do without it.
    let is_undiscovered = history.had(&[SlowDiscovery], start, end) && {
        let mut discoveries = history
            .messages
            .iter()
            .filter(|it| it.purpose == Purpose::Discovery && it.verdict == Verdict::Served);
        let found = discoveries.find(|it| {
            it.is_heard()
                && it.ended < call.began
                && it.host == Host::Issuer(endpoint)
                && it.life == call.life
        });
        found.is_none() || history.has(SubjectKeeper)
    };
    of_endpoints.any(|it| !history.has(OwnProviders) || it.hits_endpoint(endpoint))
        || is_undiscovered
        // A process that ends in the middle of a call leaves its lease behind.
        || (history.has(Lease) && history.lives.iter().any(|life| life.ended < end))
        || history.had(STORE_TROUBLES, start, end)
        || history.had(&[Crash, Freeze, DeadTask, BrokenAccounts], start, end)
        || history.may_be_unusable(call.life, call.account, end)
}
