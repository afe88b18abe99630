//! G6. A good token is served, and a dead one is not.

use std::time::Duration;

use tokenkeeper::ErrorKind;

use super::{Judgement, Limit};
use crate::history::{
    Call, History, Message, Outcome, Route, STORE_TROUBLES, Stamp, Verdict, Work,
};
use crate::host::Host;
use crate::plan::Feature::*;
use crate::token::{Api, Token};

pub(super) fn check(history: &History, judgement: &mut Judgement) {
    for (call, token, used) in history.loans() {
        is_not_expired(history, judgement, call, token, used);
    }
    for (index, call) in history.calls.iter().enumerate() {
        let is_named = |host: Host| {
            host != Host::Stranger && !matches!(host, Host::Shop(it) if it != call.account)
        };
        let mut trusted = history.sends(index).take_while(|send| is_named(send.host));
        let is_wrong = |send: &Message| send.token.is_none() && !may_go_bare(history, call, send);
        if matches!(call.outcome, Outcome::Token(None)) || trusted.any(is_wrong) {
            // A cookie that has expired is left out, where any other token would be sent.
            let was_frozen = history.had_in(call.life, &[Freeze], call.began, call.ended);
            let limits = [
                (history.has(Cookies) && history.had_wrong_clock(call.ended), Limit::WallClocks),
                (history.has(Cookies) && was_frozen, Limit::Frozen),
            ];
            judgement.fail_unless(&limits, "G6-no-token", || {
                format!("{call} went on with no access token")
            });
        }
        is_not_withheld(history, judgement, call);
    }
}

fn is_not_expired(
    history: &History,
    judgement: &mut Judgement,
    call: &Call,
    token: Token,
    used: Stamp,
) {
    let Some((lifetime, source)) = history.plan.lifetime().zip(history.source(token)) else {
        return;
    };
    if used.since(source.served) > lifetime {
        let is_from_file =
            source.life != call.life || history.has(Accounts) || history.has(Audiences);
        let is_read_back = history.has(Audiences)
            && history
                .switches(call.life, call.account)
                .any(|it| it.brings(token.grant) && source.left < it.ended && it.began < used);
        let limits = [
            (is_read_back && history.had_wrong_clock(used), Limit::ReadBack),
            (source.ended.since(history.start(source)) >= lifetime, Limit::SlowReply),
            (history.had_in(source.life, &[Freeze], source.left, used), Limit::Frozen),
            (history.had_in(call.life, &[Freeze], call.began, used), Limit::Frozen),
            (history.had_wrong_clock(used) && history.has(Store), Limit::WallClocks),
            (history.has(NoExpiry) && is_from_file, Limit::NoExpiry),
        ];
        judgement.fail_unless(&limits, "G6-expired", || {
            format!("{call} got {token}, which had expired")
        });
    }
}

fn is_not_withheld(history: &History, judgement: &mut Judgement, call: &Call) {
    let takes_any_token = matches!(call.work, Work::Token(_) | Work::Request(_, Route::Plain));
    if !takes_any_token
        || !(call.failed_with(ErrorKind::Transient) || call.failed_with(ErrorKind::Store))
    {
        return;
    }
    let is_ours = |(lent_to, token, at): &(&Call, Token, Stamp)| {
        (lent_to.life, lent_to.account) == (call.life, call.account)
            && token.api == call.api()
            && *at < call.began
    };
    let Some((_, token, _)) = history.loans().filter(is_ours).max_by_key(|(.., at)| *at) else {
        return;
    };
    let Some(source) = history.source(token) else { return };
    let lasts_from = |start: Stamp| {
        let age = call.ended.since(start) + Duration::from_secs(1);
        history.plan.lifetime().is_none_or(|it| age < it)
    };
    let is_live = lasts_from(history.start(source));
    let is_rejected = history.messages.iter().any(|it| {
        it.account == Some(call.account)
            && source.left < it.served
            && it.served < call.ended
            && it.call.is_some()
            && matches!(it.verdict, Verdict::Rejected | Verdict::Challenged)
    });
    // An account that has left memory has to be read from the store.
    let is_in_memory = !history.has(Eviction);
    let has_switched = history.may_have_switched(call.life, call.account, source.left, call.ended)
        || (history.has(SubjectKeeper)
            && history.calls.iter().any(|it| {
                it.life != call.life
                    && it.began < call.ended
                    && it.is_switch()
                    && source.left < it.ended
            }));
    if is_live && is_in_memory && !is_rejected && !has_switched {
        let mut emptyings = history.writes.iter().filter(|it| {
            let is_between = source.left < it.at && it.at < call.ended;
            it.account == call.account && is_between && Token::find(&it.content).is_none()
        });
        let was_emptied = emptyings.clone().next().is_some();
        let has_other_subject_gone = history.has(SubjectKeeper)
            && emptyings.any(|write| {
                let is_cause = |it: &Call| Some(it.life) == write.life && it.began < write.at;
                write.life != Some(call.life)
                    && history.calls.iter().any(|it| it.is_switch() && is_cause(it))
            });
        let is_service = history.plan.features.is_self_service();
        let has_new_seed = history.exchanges().any(|it| {
            it.refreshes().is_some_and(|grant| grant != token.grant && history.is_seed(grant))
                && source.left < it.left
                && it.served < call.ended
        });
        let is_before_any_request = !history
            .messages
            .iter()
            .any(|it| it.life == call.life && it.call.is_some() && it.left < call.began);
        let lookup_died = history.has(LazyProvider)
            && history.has(OwnProviders)
            && matches!(call.work, Work::Request(..))
            && is_before_any_request
            && history.had_in(call.life, &[DeadTask], Stamp::default(), call.ended);
        let waited_for_subject = history.has(SubjectKeeper)
            && history.calls.iter().any(|it| {
                (it.life, it.account) == (call.life, call.account)
                    && source.left < it.ended
                    && !lasts_from(it.began)
            });
        let limits = [
            (waited_for_subject, Limit::SlowSubject),
            (has_new_seed, Limit::NewSeed),
            (has_other_subject_gone, Limit::OtherSubject),
            (lookup_died, Limit::ClientLookup),
            (was_emptied && is_service && history.has(NoBookkeeping), Limit::EmptiedFile),
            (history.had_wrong_clock(call.ended), Limit::WallClocks),
            (history.may_be_unusable(call.life, call.account, call.ended), Limit::OtherSettings),
            (
                history.has(MaxStaleness)
                    && (history.had(STORE_TROUBLES, source.left, call.ended)
                        || history.had_in(call.life, &[DeadTask], source.left, call.ended)),
                Limit::Stale,
            ),
        ];
        judgement.fail_unless(&limits, "G6-withheld", || {
            format!("{call} failed, though {token} was good")
        });
    }
}

/// A resource is tried with no token while this process knows of no sign-in. `g07` judges whether it should.
fn may_go_bare(history: &History, call: &Call, send: &Message) -> bool {
    let sign_in = history.sign_in(call.life, call.account, call.began, send.left);
    let may_be_unknown = |(sign_in, _): (&Call, usize)| {
        sign_in.life != call.life
            || history.may_be_passed_over(sign_in)
            || history.was_overwritten(call.account, sign_in.began, send.left)
            || history.may_have_given_up(call)
    };
    history.has(Resource)
        && send.host.api() == Some(Api::Main)
        && sign_in.is_none_or(may_be_unknown)
}
