//! Decides who must act on a token reply that holds no token.
//!
//! A wrong "sign in again" throws a user out, and a wrong "try later" costs one more call. So
//! whatever is not recognised is transient (G7).

use std::sync::Arc;

use http::header::{CONTENT_ENCODING, RETRY_AFTER};

use super::client::Client;
use super::error_code::{self, Meaning};
use super::grant::{Grant, TokenReply};
use crate::error::{Cause, IfProven};
use crate::wire::credential::lifetime;
use crate::wire::text::reply::Reply;
use crate::wire::text::scrub::Secrets;
use crate::{Error, ErrorKind};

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

/// Who must act, and what they should check. That may be empty.
pub(crate) type Diagnosis = (ErrorKind, &'static str);
type Rule = dyn Fn(&Reply<'_>, &str) -> Option<Diagnosis> + Send + Sync;

/// The user's rules, and the general ones behind them.
#[derive(Clone, Default)]
pub(crate) struct FailureRules(Vec<Arc<Rule>>);

/// A token call whose reply holds no token.
pub(crate) struct Failure<'a> {
    pub grant: &'a dyn Grant,
    pub client: &'a Client,
    pub answer: &'a TokenReply<'a>,
    /// The endpoint, as a message may name it.
    pub label: &'a str,
    pub secrets: &'a Secrets,
    pub max_document: usize,
}

impl FailureRules {
    pub(crate) fn add(&mut self, rule: Arc<Rule>) {
        self.0.push(rule);
    }

    pub(crate) fn explain(&self, failure: &Failure<'_>) -> Error {
        let Failure { grant, answer: &TokenReply { reply, now, .. }, label, secrets, .. } =
            *failure;
        let grant_type = grant.grant_type().unwrap_or_default();
        let by_rule = self.0.iter().rev().find_map(|rule| rule(reply, grant_type));
        let meaning = error_code::meaning(reply);
        let (kind, hint) = by_rule.unwrap_or_else(|| classify(reply, meaning, grant));

        let description = DESCRIPTIONS.iter().find_map(|path| reply.string(path));
        let said = [error_code::named_codes(reply).into_iter().next(), description];
        let said: Vec<_> = said.iter().flatten().map(|text| secrets.summary(text)).collect();
        let detail = if said.is_empty() { failure.describe() } else { said.join(": ") };
        let status = reply.status().as_u16();
        let mut parts = vec![format!("{label} answered {status} ({detail})"), hint.into()];
        let misplaced = failure.misplaced_token().filter(|_| by_rule.is_none() && said.is_empty());
        let kind = if misplaced.is_some() { ErrorKind::Misconfigured } else { kind };
        parts.extend(misplaced);
        if by_rule.is_none() {
            parts.extend(failure.further_advice(meaning).map(String::from));
        }
        parts.retain(|part| !part.is_empty());
        let message = parts.join("; ");

        let fields = reply.fields().unwrap_or_default().into_iter();
        let fields = fields.filter(|(_, value)| value.len() <= MAX_FIELD_BYTES).take(MAX_FIELDS);
        let fields = fields.map(|(name, value)| (name, secrets.blank(&value)));
        let mut error = Error::new(kind, message).with_fields(fields.collect());
        if let Some(wait) = lifetime::retry_after(reply, now.wall()) {
            error = error.with_retry_after(wait);
        }
        let is_vague = by_rule.is_none() && meaning == Some(Meaning::InvalidRequest);
        let has_no_reason = is_vague || (by_rule.is_none() && meaning.is_none() && status == 400);
        if has_no_reason && grant.presents_sign_in() && !error_code::is_about_scope(reply) {
            error = error.if_proven(IfProven::GrantMayBeDead);
        }
        let is_mangled = status < 300 && said.is_empty();
        match kind {
            ErrorKind::Transient if is_mangled || gateway_gave_up(reply) => error.with_reply_lost(),
            ErrorKind::Transient => match status {
                500 => error.with_cause(Cause::Crashed),
                404 | 405 | 408 | 501.. => error,
                429 => error.with_rate_limit(),
                _ if by_rule.is_some() || meaning.is_some() => error.with_rate_limit(),
                _ => error.with_cause(Cause::OneCall),
            },
            ErrorKind::Misconfigured if error_code::is_about_scope(reply) => {
                error.with_cause(Cause::ScopeRefused)
            }
            ErrorKind::Misconfigured if is_vague && !grant.is_self_service() => {
                error.with_cause(Cause::PerhapsSpent)
            }
            _ => error,
        }
    }
}

impl Failure<'_> {
    /// Where a successful reply seems to have its token.
    fn misplaced_token(&self) -> Option<String> {
        let reply = self.answer.reply;
        let is_read = reply.status().is_success() && reply.length() <= self.max_document;
        let is_in_body = self.grant.missing_outside_body().is_none();
        self.answer.layout.advice(reply).filter(|_| is_read && is_in_body)
    }

    /// For a refusal that does not rule out the subject, or the way of authentication.
    fn further_advice(&self, meaning: Option<Meaning>) -> impl Iterator<Item = &'static str> {
        let reply = self.answer.reply;
        let is_open = matches!(meaning, None | Some(Meaning::InvalidRequest))
            && matches!(reply.status().as_u16(), 400 | 401 | 403)
            && !error_code::is_about_scope(reply);
        let names_client = meaning == Some(Meaning::BadSetup)
            && error_code::named_codes(reply).iter().any(|code| code.contains("client"));
        let subject =
            "check that the subject token is live, and of the subject_token_type that is sent";
        let subject = self.grant.subject().filter(|_| is_open).map(|_| subject);
        subject.into_iter().chain(self.client.other_ways().filter(|_| is_open || names_client))
    }

    /// Says what the body is like without quoting it.
    fn describe(&self) -> String {
        let reply = self.answer.reply;
        let limit = self.max_document;
        let encoding = reply.header(CONTENT_ENCODING).filter(|name| *name != "identity");
        if let Some(encoding) = encoding.filter(|_| reply.fields().is_none()) {
            let encoding = self.secrets.summary(encoding);
            return format!("a body with Content-Encoding {encoding}, which we cannot read");
        }
        let is_success = reply.status().is_success();
        let layout = self.answer.layout;
        match self.grant.missing_outside_body().or_else(|| layout.missing_outside_fields()) {
            _ if reply.length() > limit => format!("a body of over {limit} bytes"),
            Some(missing) if is_success => missing,
            _ if reply.text().is_empty() => "an empty body".into(),
            _ if reply.text().starts_with('<') => "an HTML or XML page".into(),
            _ if reply.fields().is_none() => {
                "a body that is not a whole JSON object or a form".into()
            }
            _ if is_success => format!("no string in {}", layout.names()[0]),
            _ => "no error code".into(),
        }
    }
}

fn classify(reply: &Reply<'_>, meaning: Option<Meaning>, grant: &dyn Grant) -> Diagnosis {
    let misconfigured = |hint| (ErrorKind::Misconfigured, hint);
    let is_login = grant.is_self_service() && !grant.is_oauth();
    match (reply.status().as_u16(), meaning) {
        (408 | 429 | 500.., _) => (ErrorKind::Transient, ""),
        (300..=399, _) => {
            misconfigured("a token endpoint's redirects are never followed, so give its final URL")
        }
        (_, Some(Meaning::TryLater)) => (ErrorKind::Transient, ""),
        (_, Some(Meaning::DeadGrant)) if grant.is_self_service() => {
            misconfigured("check the credentials, the audience and the token endpoint's host")
        }
        // A login has no codes of its own, and repeating a wrong password can lock an account.
        (400 | 401 | 403 | 422, _) if is_login && !reply.headers().contains_key(RETRY_AFTER) => {
            misconfigured("check the login's credentials, headers and body")
        }
        (401, _) if !grant.is_oauth() && !is_login => (ErrorKind::NeedsReauth, ""),
        (_, Some(Meaning::DeadGrant)) => (ErrorKind::NeedsReauth, ""),
        _ if reply.field_is("error", "invalid_dpop_proof") => {
            misconfigured("check this machine's clock, and that the sign-in was made with this key")
        }
        // In OAuth, a 401 is about the client (RFC 6749, section 5.2).
        (401, _) | (_, Some(Meaning::BadSetup | Meaning::InvalidRequest)) => misconfigured(
            "check the client's id, secret, way of authentication, scopes and parameters",
        ),
        (407, _) => misconfigured("check the proxy's user name and password"),
        (415, _) => misconfigured("check whether the endpoint takes a form or JSON"),
        (404 | 405, _) => (ErrorKind::Transient, "if this lasts, check the endpoint's URL"),
        _ => (ErrorKind::Transient, ""),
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
