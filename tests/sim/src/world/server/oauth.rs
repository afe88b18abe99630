//! An authorization server's endpoints.

use std::time::Duration;

use serde_json::json;

use super::{Answer, Pair, malformed, parameter, reply};
use crate::history::{Message, Origin, Purpose, Trouble, Verdict};
use crate::host::Host;
use crate::plan::Feature;
use crate::token::{Api, Token};
use crate::world::State;

/// It lists the causes that RFC 6749 gives for `invalid_grant`, as many servers do.
const DEAD_GRANT: &str = "the grant (a code, resource owner credentials or a refresh token) is invalid, \
                          expired or revoked";

impl State {
    pub(super) fn serve_oauth(&mut self, index: usize) -> Answer {
        let Message { host, purpose, token, account, ref request, .. } =
            self.history.messages[index];
        let scope = parameter(request, "scope").unwrap_or_default();
        if let Some(answer) = self.fail(host, purpose, account) {
            return answer;
        }
        if purpose == Purpose::Discovery {
            return (Verdict::Served, Some(reply(200, &[], metadata(host))));
        }
        if purpose == Purpose::Register {
            return self.register(host);
        }
        if let Some(refusal) = self.check_client(index) {
            return refusal;
        }
        let bound = token.filter(|_| !matches!(purpose, Purpose::Buy(_)));
        let key = match self.check_proof(index, bound) {
            Ok(key) => key,
            Err(refusal) => return *refusal,
        };
        let asks_further =
            matches!(purpose, Purpose::Refresh(api) | Purpose::Buy(api) if api == Api::Billing);
        if asks_further && self.endpoint_trouble(Feature::RefusedAudience, host, |_| true).is_some()
        {
            return refusal(Verdict::RefusedAudience, "invalid_target", "it may not have that");
        }

        let account = account.unwrap_or_default();
        let pair = match (purpose, token) {
            (Purpose::Revoke, Some(token)) => {
                self.revoke_token(token);
                return (Verdict::Served, Some(reply(200, &[], "{}")));
            }
            (Purpose::Refresh(_), Some(token)) if !self.has_granted(token, &scope) => {
                return refusal(Verdict::RefusedScope, "invalid_scope", "that was not granted");
            }
            (Purpose::Refresh(api), Some(token)) => self.refresh(token, api),
            (Purpose::Redeem, Some(code)) => Some(Pair::first(code.grant)),
            (Purpose::Buy(api), None) => self.buy(account, Origin::ClientCredentials, api),
            (Purpose::Buy(api), Some(subject)) if self.accepts(subject, Api::Main) => {
                self.buy(account, Origin::Exchange(subject.grant), api)
            }
            (Purpose::Buy(_), Some(_)) => None,
            _ => return malformed("a call came without a token"),
        };
        let Some(mut pair) = pair else {
            // Some servers quote what they were sent.
            let description =
                format!("{DEAD_GRANT}: {}", token.map(Token::text).unwrap_or_default());
            return refusal(Verdict::DeadGrant, "invalid_grant", &description);
        };
        if let Some((token, key)) = pair.access.zip(key) {
            self.server.grants[token.grant].keys.insert(token.serial, key);
        }
        if matches!(purpose, Purpose::Refresh(_))
            && pair.refresh.is_some()
            && self.endpoint_trouble(Feature::UnusableReply, host, |_| true).is_some()
        {
            pair.access = None;
        }
        (
            Verdict::Issued { access: pair.access, refresh: pair.refresh },
            Some(self.token_reply(pair)),
        )
    }

    /// The answer of a server that is in trouble.
    fn fail(&mut self, host: Host, purpose: Purpose, account: Option<usize>) -> Option<Answer> {
        let breaks = |trouble: &Trouble| account.is_some_and(|account| trouble.breaks(account));
        if self.endpoint_trouble(Feature::Outage, host, |_| true).is_some() {
            return Some((Verdict::Failed, Some(reply(503, &[], ""))));
        }
        if purpose == Purpose::Discovery {
            return None;
        }
        if self.trouble(Feature::BrokenAccounts, breaks).is_some() {
            return Some((Verdict::Failed, Some(reply(500, &[], ""))));
        }
        let seconds = self.endpoint_trouble(Feature::Throttle, host, |_| true)?.span.as_secs() + 1;
        let reply = reply(429, &[("retry-after", &seconds.to_string())], "");
        Some((Verdict::Throttled(Duration::from_secs(seconds)), Some(reply)))
    }

    fn has_granted(&self, token: Token, scope: &str) -> bool {
        let granted = &self.server.grants[token.grant].scopes;
        scope.split_whitespace().all(|asked| granted.iter().any(|it| it == asked))
    }
}

fn refusal(verdict: Verdict, code: &str, description: &str) -> Answer {
    (verdict, Some(reply(400, &[], json!({ "error": code, "error_description": description }))))
}

fn metadata(host: Host) -> serde_json::Value {
    json!({
        "issuer": host.url("/"),
        "authorization_endpoint": host.url("/authorize"),
        "token_endpoint": host.url("/oauth/token"),
        "revocation_endpoint": host.url("/oauth/revoke"),
        "registration_endpoint": host.url("/register"),
        "code_challenge_methods_supported": ["S256"],
        "token_endpoint_auth_methods_supported": ["client_secret_post"],
    })
}
