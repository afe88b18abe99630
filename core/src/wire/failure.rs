//! Decides who must act on a token reply that holds no token.
//!
//! A wrong "sign in again" throws a user out, and a wrong "try later" costs one more call. So
//! whatever is not recognised is transient (G7).

use std::sync::Arc;

use http::header::CONTENT_ENCODING;

use super::endpoint::Grant;
use super::error_code::{self, Meaning};
use super::{Reply, TokenCall, lifetime, origin};
use crate::error::Cause;
use crate::{Error, ErrorKind, Moment};

/// What providers call an error's text.
const DESCRIPTIONS: [&str; 7] = [
    "error_description",
    "errorSummary",
    "message",
    "msg",
    "detail",
    "error/message",
    "errors/0/message",
];

const MAX_FIELDS: usize = 32;
const MAX_FIELD_BYTES: usize = 16 << 10;

pub(super) type FailureRule = Arc<dyn Fn(&Reply<'_>, &Grant) -> Option<Finding> + Send + Sync>;

#[derive(Clone, Copy)]
pub(super) struct Finding {
    pub kind: ErrorKind,
    /// What to check; may be empty.
    pub hint: &'static str,
}

impl From<ErrorKind> for Finding {
    fn from(kind: ErrorKind) -> Self {
        Self { kind, hint: "" }
    }
}

impl TokenCall<'_> {
    pub(super) fn explain(&self, reply: &Reply<'_>, now: Moment) -> Error {
        let provider = &self.protocol.provider;
        let by_rule =
            provider.failure_rules.iter().rev().find_map(|rule| rule(reply, &provider.grant));
        let meaning = error_code::meaning(reply);
        let Finding { kind, hint } =
            by_rule.unwrap_or_else(|| classify(reply, meaning, &provider.grant));

        let description = DESCRIPTIONS.iter().find_map(|path| reply.string(path));
        let said = [error_code::named_codes(reply).into_iter().next(), description];
        let said: Vec<_> = said.iter().flatten().map(|text| self.secrets.summary(text)).collect();
        let unexplained = said.is_empty();
        let detail = if unexplained { self.describe(reply) } else { said.join(": ") };
        let separator = if hint.is_empty() { "" } else { "; " };
        let (endpoint, status) = (origin::label(self.endpoint), reply.status().as_u16());
        let message = format!("{endpoint} answered {status} ({detail}){separator}{hint}");

        let fields = reply.fields().unwrap_or_default().into_iter();
        let fields = fields.filter(|(_, value)| value.len() <= MAX_FIELD_BYTES).take(MAX_FIELDS);
        let fields = fields.map(|(name, value)| (name, self.secrets.blank(&value)));
        let mut error = Error::new(kind, message).with_fields(fields.collect());
        if let Some(wait) = lifetime::retry_after(reply, now.wall()) {
            error = error.with_retry_after(wait);
        }
        let is_vague = by_rule.is_none() && meaning == Some(Meaning::InvalidRequest);
        let is_mangled = status < 300 && unexplained;
        match kind {
            ErrorKind::Transient if is_mangled || gateway_gave_up(reply) => error.with_reply_lost(),
            ErrorKind::Misconfigured if is_vague && !provider.grant.is_self_service() => {
                error.with_cause(Cause::PerhapsSpent)
            }
            _ => error,
        }
    }

    /// Says what the body is like without quoting it.
    fn describe(&self, reply: &Reply<'_>) -> String {
        let (provider, limit) = (&self.protocol.provider, self.protocol.max_document);
        let encoding = reply.header(CONTENT_ENCODING).filter(|name| *name != "identity");
        if let Some(encoding) = encoding.filter(|_| reply.fields().is_none()) {
            let encoding = self.secrets.summary(encoding);
            return format!("a body with Content-Encoding {encoding}, which we cannot read");
        }
        match &provider.grant {
            _ if reply.length > limit => format!("a body of over {limit} bytes"),
            Grant::Cookies { access_cookie } if reply.status().is_success() => {
                format!("it did not set the cookie {access_cookie}")
            }
            _ if reply.text().is_empty() => "an empty body".into(),
            _ if reply.text().starts_with('<') => "an HTML or XML page".into(),
            _ if reply.fields().is_none() => {
                "a body that is not a whole JSON object or a form".into()
            }
            _ if reply.status().is_success() => {
                format!("no string in {}", provider.layout.access[0])
            }
            _ => "no error code".into(),
        }
    }
}

fn classify(reply: &Reply<'_>, meaning: Option<Meaning>, grant: &Grant) -> Finding {
    let misconfigured = |hint| Finding { kind: ErrorKind::Misconfigured, hint };
    match (reply.status().as_u16(), meaning) {
        (408 | 429 | 500.., _) => ErrorKind::Transient.into(),
        (300..=399, _) => {
            misconfigured("a token endpoint's redirects are never followed, so give its final URL")
        }
        (_, Some(Meaning::TryLater)) => ErrorKind::Transient.into(),
        (_, Some(Meaning::DeadGrant)) if grant.is_self_service() => {
            misconfigured("check the credentials, the audience and the token endpoint's host")
        }
        (401, _) if grant.is_home_made() => ErrorKind::NeedsReauth.into(),
        (_, Some(Meaning::DeadGrant)) => ErrorKind::NeedsReauth.into(),
        // In OAuth, a 401 is about the client (RFC 6749, section 5.2).
        (401, _) | (_, Some(Meaning::BadSetup | Meaning::InvalidRequest)) => misconfigured(
            "check the client's id, secret, way of authentication, scopes and parameters",
        ),
        (407, _) => misconfigured("check the proxy's user name and password"),
        (415, _) => misconfigured("check whether the endpoint takes a form or JSON"),
        (404 | 405, _) => {
            Finding { kind: ErrorKind::Transient, hint: "if this lasts, check the endpoint's URL" }
        }
        _ => ErrorKind::Transient.into(),
    }
}

/// Whether a proxy failed in a way that leaves open whether the call reached the server.
fn gateway_gave_up(reply: &Reply<'_>) -> bool {
    // Envoy, Varnish and Fastly use 503 for it.
    const PHRASES: [&str; 3] = ["reset before headers", "first byte timeout", "backend read error"];
    match reply.status().as_u16() {
        503 => PHRASES.iter().any(|phrase| reply.text().contains(phrase)),
        // Cloudflare's other codes mean that it never connected.
        status => matches!(status, 502 | 504 | 520 | 522 | 524 | 527 | 598 | 599),
    }
}
