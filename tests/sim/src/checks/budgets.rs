//! Token calls and discoveries stay in proportion to what causes them.

use std::collections::BTreeMap;

use super::{Judgement, Limit};
use crate::history::{History, Purpose, Verdict, Work};
use crate::plan::Feature::*;
use crate::program::MAX_IDLE;

pub(super) fn check(history: &History, judgement: &mut Judgement) {
    discoveries(history, judgement);
    exchanges(history, judgement);
}

/// Each client asks an issuer once, and again only after a call to it has failed.
fn discoveries(history: &History, judgement: &mut Judgement) {
    let clients = if history.has(SubjectKeeper) { 2 } else { 1 };
    let mut left = BTreeMap::new();
    for message in history.messages.iter().filter(|it| it.host.api().is_none() && it.call.is_none())
    {
        let left = left
            .entry((message.life, message.host))
            .or_insert_with(|| clients + sign_ins(history, message.life));
        let has_worked = message.is_heard()
            && matches!(message.verdict, Verdict::Served | Verdict::Issued { access: Some(_), .. });
        match message.purpose {
            _ if !has_worked => *left += clients,
            Purpose::Discovery => *left -= 1,
            _ => {}
        }
        if *left < 0 {
            judgement.fail("discoveries", format!("{message} asks again for what is known"));
        }
    }
}

/// Each sign-in at a resource asks anew.
fn sign_ins(history: &History, life: usize) -> i32 {
    let own =
        history.calls.iter().filter(|it| it.life == life && matches!(it.work, Work::SignIn(..)));
    let mix_ups = history.troubles.iter().filter(|it| it.kind == MixUp);
    if history.has(Resource) { (own.count() + mix_ups.count()) as i32 } else { 0 }
}

/// A call leads to one exchange for each audience that it needs, with its quick retries. Each of those
/// can be challenged twice, and tried once more without its scope.
fn exchanges(history: &History, judgement: &mut Judgement) {
    let mut made = BTreeMap::<_, Vec<_>>::new();
    for exchange in history
        .exchanges()
        .filter(|it| !matches!(it.verdict, Verdict::Challenged | Verdict::RefusedScope))
    {
        made.entry((exchange.life, exchange.account)).or_default().push(exchange);
    }
    for ((life, account), exchanges) in made {
        let made = exchanges.len() as u32;
        let calls = history.calls.iter().filter(|it| it.life == life);
        let causes = calls.map(|call| match call.work {
            Work::KeepAlive(_) => 1,
            _ if Some(call.account) != account => 0,
            Work::Request(..) => 4,
            Work::Lasting(..) => 2,
            _ => 1,
        });
        let rounds = match history.has(KeepAliveTask) {
            true => history.lives[life].ended.time.as_secs() * 100 / MAX_IDLE.as_secs() + 1,
            false => 0,
        };
        let tries = 1 + history.policy.quick_retries;
        let subject = if history.has(SubjectKeeper) { 1 + tries } else { 1 };
        let budget = (causes.sum::<u32>() + rounds as u32) * tries * subject;
        if made > budget {
            let repeats = exchanges.iter().filter(|it| history.may_be_mistimed(it)).count() / 2;
            let falls_back_on_seed = exchanges.windows(2).any(|pair| {
                let seed = history.lives[life].seed;
                pair[0].verdict == Verdict::DeadGrant
                    && pair[0].token != pair[1].token
                    && pair[1].token.is_some_and(|it| Some(it.grant) == seed && it.serial == 0)
            });
            let limits = [
                (made - repeats as u32 <= budget, Limit::MistimedProof),
                (falls_back_on_seed && made - 1 <= budget, Limit::NewSeed),
            ];
            judgement.fail_unless(&limits, "token-calls", || {
                format!("p{life} made {made} token calls for account {account:?}, and had cause for {budget}")
            });
        }
    }
}
