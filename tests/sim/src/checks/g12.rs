//! G12. Bounded load.

use std::collections::BTreeSet;

use super::Judgement;
use crate::history::{History, Message, STORE_TROUBLES, Stamp};
use crate::plan::Feature::*;

pub(super) fn check(history: &History, judgement: &mut Judgement) {
    // The keeper of the subjects is a second set of accounts, with slots of its own.
    let sets = if history.has(SubjectKeeper) { 2 } else { 1 };
    let each = history.policy.max_concurrent_exchanges;
    let mut in_flight = Vec::<&Message>::new();
    for exchange in history.exchanges().filter(|_| history.has(Accounts)) {
        in_flight.retain(|it| exchange.left < it.ended);
        in_flight.push(exchange);
        let ours = in_flight.iter().filter(|it| it.life == exchange.life);
        // An account's own resource counts as an endpoint, since its issuer is not known in advance.
        let has_own = history.has(Resource) && history.has(OwnProviders);
        let endpoint = |it: &Message| (it.host, it.account.filter(|_| has_own));
        let here = ours.clone().filter(|it| endpoint(it) == endpoint(exchange)).count();
        // While calls or the store hang, each further endpoint may make one past the bound.
        let endpoints = BTreeSet::from_iter(ours.clone().map(|it| endpoint(it))).len();
        let had = |troubles| history.had(troubles, Stamp::default(), exchange.left);
        let may_hang = had(&[Hang, SlowDiscovery, Freeze])
            || had(STORE_TROUBLES)
            || (history.has(Lease) && history.lives.iter().any(|it| it.ended < exchange.left));
        let past_bound = if may_hang { endpoints.saturating_sub(1) } else { 0 };
        if here > sets * each || ours.count() > sets * (each + each.div_ceil(4) + past_bound) {
            judgement.fail(
                "G12-slots",
                format!("{exchange} is one more than the limit of {each} allows"),
            );
        }
    }
}
