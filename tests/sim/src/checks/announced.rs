//! A grant that the server has refused is announced.

use std::time::Duration;

use tokenkeeper::Change;

use super::{Judgement, Limit};
use crate::history::{History, Message, STORE_TROUBLES, Stamp, Verdict, Way, Work};
use crate::plan::Feature::*;

/// Long enough to look in the store, for each audience.
const PROMPTLY: Duration = Duration::from_secs(1);

pub(super) fn check(history: &History, judgement: &mut Judgement) {
    for refusal in
        history.exchanges().filter(|it| it.verdict == Verdict::DeadGrant && it.is_heard())
    {
        let (&Message { life, left, ended, .. }, Some(grant)) = (refusal, refusal.refreshes())
        else {
            continue;
        };
        let (account, mut by) = (history.grants[grant].account, ended.after(PROMPTLY));
        let mut is_repeated = false;
        for retry in history.exchanges().filter(|it| it.life == life && it.left > ended) {
            if retry.refreshes() == Some(grant) && retry.left < by {
                is_repeated = true;
                // An audience's refusal is announced after a look in the store, and that look waits
                // for a `refresh` that is already trying the grant again.
                if history.has(Audiences) {
                    by = by.max(retry.ended.after(PROMPTLY));
                }
            }
        }
        let is_closed = history
            .calls
            .iter()
            .any(|it| (it.life, it.work) == (life, Work::Close) && it.began < by);
        let Some((sign_in, present)) = history.sign_in(life, account, left, by) else { continue };
        if present != grant || is_closed || history.lives[life].ended < by {
            continue;
        }
        if is_overtaken(history, refusal, by) {
            continue;
        }
        // A token that is handed in again may change nothing, and one refusal is announced once.
        let since = match sign_in.work {
            Work::SignIn(_, Way::Again) if sign_in.life != life => {
                history.switches(life, account).find(|it| it.brings(grant)).unwrap_or(sign_in).began
            }
            _ => sign_in.began,
        };
        let mut news = history.news.iter().filter(|it| (it.life, it.account) == (life, account));
        // Keep-alive has no key to announce for an account that is known by its hash.
        if !news
            .any(|it| since < it.at && it.at < by && matches!(it.change, Change::NeedsReauth(_)))
        {
            let limits = [
                (history.may_be_mistimed(refusal) && is_repeated, Limit::MistimedProof),
                (history.had(STORE_TROUBLES, Stamp::default(), by), Limit::StoreFailure),
                (history.had_in(life, &[Freeze], left, by), Limit::Frozen),
                (history.had_in(life, &[DeadTask], left, by), Limit::Crash),
                (history.may_be_unusable(life, account, by), Limit::DamagedRecord),
                (history.lost_lease(life, account, Stamp::default(), by), Limit::LostLease),
                (history.has(OwnFormat) && history.has(Accounts), Limit::HashesOnly),
                (history.lives[life].seed.is_some_and(|seed| seed != grant), Limit::NewSeed),
                (history.has(Seed) && history.has(NoBookkeeping), Limit::SeedForgotten),
            ];
            judgement.fail_unless(&limits, "unannounced", || {
                format!("{refusal} was refused, and nobody was told")
            });
        }
    }
}

/// Whether another process has saved the refused token's successor meanwhile. G7 then tries that.
fn is_overtaken(history: &History, refusal: &Message, by: Stamp) -> bool {
    let spending = history.exchanges().filter(|it| it.token == refusal.token);
    spending.filter(|it| it.life != refusal.life).any(|exchange| {
        let successor = exchange.new_refresh_token().filter(|it| Some(*it) != refusal.token);
        let mut writes = history.writes.iter().filter(|it| refusal.left < it.at && it.at < by);
        writes.any(|write| successor.is_some_and(|it| it.is_in(&write.content)))
    })
}
