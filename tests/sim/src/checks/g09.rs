//! G9. Secrets go only where you say, and what we send is what a server expects.

use super::{Judgement, Limit};
use crate::history::{History, Message, Origin, Purpose, Verdict};
use crate::host::Host;
use crate::plan::Feature::*;
use crate::token::SECRET;

pub(super) fn check(history: &History, judgement: &mut Judgement) {
    if let Some(text) = history.leaks.first() {
        judgement.fail("G9-printed", format!("a secret is in this text: {text}"));
    }
    for message in &history.messages {
        if !may_have_secrets(history, message) && has_secret(message) {
            judgement
                .fail("G9-wrong-host", format!("{message} has a secret that is not for that host"));
        }
        if message.purpose == Purpose::Redeem
            && message.token.is_some_and(|it| history.grants[it.grant].origin == Origin::Attacker)
        {
            judgement.fail("G9-mix-up", format!("{message} redeems another server's code"));
        }
        if let Verdict::Malformed(why) = message.verdict {
            let lacks_key =
                message.account.is_some_and(|it| history.may_lack_key(message.life, it));
            let limits = [(lacks_key, Limit::KeyGone)];
            judgement.fail_unless(&limits, "malformed", || format!("{message}: {why}"));
        }
    }
    for (index, call) in history.calls.iter().enumerate() {
        if history.sends(index).skip_while(|send| send.host != Host::Stranger).any(has_secret) {
            judgement.fail(
                "G9-redirected",
                format!("{call} took a secret on a hop that a stranger chose"),
            );
        }
    }
}

fn may_have_secrets(history: &History, message: &Message) -> bool {
    let has_refresh_token = || text(message).contains("_refresh_");
    match (message.host, message.account) {
        (Host::Issuer(endpoint), Some(account)) => endpoint % 3 == history.plan.endpoint(account),
        (Host::Issuer(_), None) => message.purpose != Purpose::Discovery,
        (Host::Shop(shop), account) => Some(shop) == account && !has_refresh_token(),
        (Host::Api(api), _) => {
            !has_refresh_token() && (api != crate::token::Api::Main || !history.has(OwnProviders))
        }
        (Host::Stranger, _) => false,
    }
}

fn has_secret(message: &Message) -> bool {
    text(message).contains(SECRET)
}

fn text(Message { request, .. }: &Message) -> String {
    let headers = request.headers().values().map(|value| value.as_bytes());
    let bytes = Vec::from_iter(headers.chain([&request.body()[..]])).concat();
    format!("{} {}", request.uri(), String::from_utf8_lossy(&bytes))
}
