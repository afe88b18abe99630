//! The APIs, and a stranger's site.

use super::{Answer, reply};
use crate::history::{Message, Verdict};
use crate::host::Host;
use crate::plan::Feature;
use crate::token::DEMANDED_SCOPE;
use crate::world::State;

impl State {
    pub(super) fn serve_api(&mut self, index: usize) -> Answer {
        let Message { host, token, account, ref request, .. } = self.history.messages[index];
        let path = request.uri().path().to_owned();
        if let Err(refusal) = self.check_proof(index, token) {
            return *refusal;
        }
        let is_good = token.zip(host.api()).is_some_and(|(token, api)| self.accepts(token, api))
            && token.is_some_and(|token| self.trusts(host, token))
            && path != "/refusing"
            && self.trouble(Feature::StrayRejection, |it| Some(it.account) == account).is_none();
        if !is_good {
            let challenge = [("www-authenticate", "Bearer error=\"invalid_token\"")];
            return (Verdict::Rejected, (path != "/upload").then(|| reply(401, &challenge, "")));
        }
        let scopes = token.iter().flat_map(|token| &self.server.grants[token.grant].scopes);
        if path == "/demanding" && scopes.into_iter().all(|scope| scope != DEMANDED_SCOPE) {
            let challenge =
                format!("Bearer error=\"insufficient_scope\", scope=\"{DEMANDED_SCOPE}\"");
            return (
                Verdict::InsufficientScope,
                Some(reply(403, &[("www-authenticate", &challenge)], "")),
            );
        }
        match path.strip_prefix("/to/") {
            Some(next) => redirect(&Host::parse(next).url(&format!("/from/{host}"))),
            None => (Verdict::Served, Some(reply(200, &[], ""))),
        }
    }

    /// It sends each visitor back to where they came from.
    pub(super) fn serve_stranger(&mut self, index: usize) -> Answer {
        match self.history.messages[index].request.uri().path().strip_prefix("/from/") {
            Some(back) => redirect(&Host::parse(back).url("/data")),
            None => (Verdict::Failed, Some(reply(404, &[], ""))),
        }
    }
}

fn redirect(url: &str) -> Answer {
    (Verdict::Redirected, Some(reply(307, &[("location", url)], "")))
}
