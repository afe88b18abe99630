//! A resource's metadata (RFC 9728), and the clients that its issuers register (RFC 7591).

use serde_json::json;

use super::{Answer, CLIENT_SECRET, malformed, parameter, reply};
use crate::history::{Message, Purpose, Verdict};
use crate::host::Host;
use crate::plan::Feature;
use crate::token::{Api, Token};
use crate::world::State;

pub(super) struct Client {
    issuer: Host,
    is_forgotten: bool,
}

impl State {
    pub fn forget_clients(&mut self) {
        self.server.clients.iter_mut().for_each(|client| client.is_forgotten = true);
    }

    pub(super) fn serve_resource(&mut self, index: usize) -> Answer {
        let Message { host, ref request, .. } = self.history.messages[index];
        let metadata = json!({ "resource": host.url("/mcp"), "authorization_servers": [self.issuer_of(host).url("/")] });
        let reply = match request.uri().path() {
            "/.well-known/oauth-protected-resource/mcp" => reply(200, &[], metadata),
            _ => reply(401, &[("www-authenticate", "Bearer")], ""),
        };
        (Verdict::Served, Some(reply))
    }

    pub(super) fn register(&mut self, issuer: Host) -> Answer {
        let id = self.server.clients.len();
        self.server.clients.push(Client { issuer, is_forgotten: false });
        let client = json!({ "client_id": format!("registered{id}"), "client_secret": format!("{CLIENT_SECRET}{id}") });
        (Verdict::Served, Some(reply(201, &[], client)))
    }

    /// The refusal of a call that is not made as the right client, or for the resource.
    pub(super) fn check_client(&mut self, index: usize) -> Option<Answer> {
        let Message { host, purpose, token, ref request, .. } = self.history.messages[index];
        if self.has(Feature::Resource)
            && purpose != Purpose::Revoke
            && parameter(request, "resource").is_none()
        {
            return Some(malformed("a call came without its resource"));
        }
        let id = parameter(request, "client_id")
            .and_then(|id| id.strip_prefix("registered")?.parse::<usize>().ok());
        let secret = format!("{CLIENT_SECRET}{}", id.map(|id| id.to_string()).unwrap_or_default());
        if parameter(request, "client_secret") != Some(secret) && !self.has(Feature::Cookies) {
            return Some(malformed("a call came without the client's secret"));
        }
        let (id, grant) = id.zip(token.map(|token| token.grant))?;
        let client = &self.server.clients[id];
        if client.issuer != host {
            return Some(malformed("a client was shown to another issuer"));
        }
        if *self.server.grants[grant].client.get_or_insert(id) != id {
            return Some(malformed("a token came from another client than its own"));
        }
        client.is_forgotten.then(|| {
            self.revoke_grant(grant);
            (Verdict::DeadGrant, Some(reply(401, &[], json!({ "error": "invalid_client" }))))
        })
    }

    /// Whether `api` still trusts the issuer of `token`.
    pub(super) fn trusts(&self, api: Host, token: Token) -> bool {
        let client =
            self.server.grants[token.grant].client.filter(|_| api.api() == Some(Api::Main));
        client.is_none_or(|id| self.server.clients[id].issuer == self.issuer_of(api))
    }

    /// The issuers that one endpoint has had are three apart.
    fn issuer_of(&self, api: Host) -> Host {
        let account = if let Host::Shop(account) = api { account } else { 0 };
        Host::Issuer(self.history.plan.endpoint(account) + 3 * self.server.moves)
    }
}
