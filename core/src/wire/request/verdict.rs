//! Decides whether an API's reply rejects the token.

use std::sync::Arc;

use http::header::WWW_AUTHENTICATE;
use http::{HeaderName, HeaderValue, StatusCode};

use crate::wire::text::{claims, reply::Reply};

/// Challenges that a token refreshed in the usual way would meet again: RFC 6750, RFC 9470,
/// RFC 9449 and a claims challenge that does not say which.
const BEYOND_A_REFRESH: [&str; 5] = [
    "insufficient_scope",
    "insufficient_user_authentication",
    "insufficient_claims",
    "use_dpop_nonce",
    "invalid_dpop_proof",
];
/// gRPC's UNAUTHENTICATED, which comes with HTTP status 200.
pub(crate) const GRPC_STATUS: HeaderName = HeaderName::from_static("grpc-status");
const UNAUTHENTICATED: &str = "16";

/// What an API's reply says about the token.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Verdict {
    /// A new token would not change the reply: give it to the caller.
    Pass,
    /// The token is dead: refresh it and send the request again.
    Refresh,
}

type Judge = dyn Fn(&Reply<'_>) -> Option<Verdict> + Send + Sync;

/// The user's rules, each with the statuses that it is for, and the general ones behind them.
#[derive(Clone, Default)]
pub(crate) struct ApiRules(Vec<(Vec<u16>, Arc<Judge>)>);

impl ApiRules {
    pub(crate) fn add(&mut self, statuses: Vec<u16>, rule: Arc<Judge>) {
        self.0.push((statuses, rule));
    }

    /// Adds `later`, which are asked first.
    pub(crate) fn extend(&mut self, later: &Self) {
        self.0.extend(later.0.iter().cloned());
    }

    /// Whether a rule will want to see the body of a reply with this status.
    #[inline]
    pub(crate) fn cover(&self, status: StatusCode) -> bool {
        self.for_status(status).next().is_some()
    }

    #[inline]
    pub(crate) fn judge(&self, reply: &Reply<'_>) -> Verdict {
        if let Some(verdict) = self.for_status(reply.status()).find_map(|rule| rule(reply)) {
            return verdict;
        }
        let rejected = match reply.status().as_u16() {
            200 => reply.headers().iter().any(is_unauthenticated),
            400 | 401 | 403 => challenges_token(reply),
            _ => false,
        };
        if rejected { Verdict::Refresh } else { Verdict::Pass }
    }

    #[inline]
    fn for_status(&self, status: StatusCode) -> impl Iterator<Item = &Arc<Judge>> {
        let rules =
            self.0.iter().rev().filter(move |(statuses, _)| statuses.contains(&status.as_u16()));
        rules.map(|(_, rule)| rule)
    }
}

/// For the headers of a usual reply, a look at each costs less than hashing the name.
#[inline]
fn is_unauthenticated((name, code): (&HeaderName, &HeaderValue)) -> bool {
    name == GRPC_STATUS && code == UNAUTHENTICATED
}

fn challenges_token(reply: &Reply<'_>) -> bool {
    let errors = challenge_errors(reply);
    let says = |code: &str| errors.iter().any(|error| error.eq_ignore_ascii_case(code));
    says("invalid_token")
        || claims_challenge(reply).is_some()
        || (reply.status() == 401 && !BEYOND_A_REFRESH.into_iter().any(says))
}

/// The nonce, if an API's reply asks for the request again with that in its proof (RFC 9449,
/// section 9). Some say so only in the body, and then their challenge names no error.
pub(super) fn nonce_challenge<'r>(reply: &Reply<'r>) -> Option<&'r str> {
    let status = Some(reply.status().as_u16()).filter(|it| matches!(it, 400 | 401))?;
    let errors = challenge_errors(reply);
    let is_named = errors.iter().any(|error| error.eq_ignore_ascii_case("use_dpop_nonce"));
    reply.dpop_nonce().filter(|_| is_named || (status == 401 && errors.is_empty()))
}

/// Servers refuse a proof in any of a 401's words, and some with a 400.
pub(super) fn may_refuse_proof(reply: &Reply<'_>) -> bool {
    let is_named =
        || challenge_errors(reply).iter().any(|it| it.eq_ignore_ascii_case("invalid_dpop_proof"));
    reply.status() == 401 || (reply.status() == 400 && is_named())
}

/// The claims that an API's reply demands of the next token, as Microsoft Entra's APIs do.
pub(super) fn claims_challenge(reply: &Reply<'_>) -> Option<String> {
    let is_demand = |error: &String| {
        ["insufficient_claims", "invalid_token"].iter().any(|it| error.eq_ignore_ascii_case(it))
    };
    let claims = challenge_params(reply, "claims").iter().find_map(|text| claims::decode(text))?;
    challenge_errors(reply).iter().any(is_demand).then_some(claims)
}

fn challenge_errors(reply: &Reply<'_>) -> Vec<String> {
    challenge_params(reply, "error")
}

/// One parameter of every challenge (RFC 9110, section 11.3).
///
/// The `http-auth` crate gives up on a whole header that has a token68 or a missing comma, both
/// of which servers send.
pub(crate) fn challenge_params(reply: &Reply<'_>, wanted: &str) -> Vec<String> {
    let headers = reply.headers().get_all(WWW_AUTHENTICATE).iter();
    let words: Vec<Word> = headers.flat_map(|header| words(header.as_bytes())).collect();
    let value = |window: &[Word]| match window {
        [Word::Bare(name), Word::Equals, Word::Bare(value) | Word::Quoted(value)] => {
            name.eq_ignore_ascii_case(wanted).then(|| value.clone())
        }
        _ => None,
    };
    words.windows(3).filter_map(value).collect()
}

enum Word {
    Bare(String),
    Quoted(String),
    Equals,
}

fn words(header: &[u8]) -> Vec<Word> {
    let mut chars = header.iter().map(|&byte| char::from(byte)).peekable();
    let mut words = Vec::new();
    while let Some(first) = chars.next() {
        match first {
            ' ' | '\t' | ',' => {}
            '=' => words.push(Word::Equals),
            '"' => {
                let mut text = String::new();
                while let Some(next) = chars.next().filter(|&next| next != '"') {
                    text.extend(if next == '\\' { chars.next() } else { Some(next) });
                }
                words.push(Word::Quoted(text));
            }
            _ => {
                let rest = std::iter::from_fn(|| chars.next_if(|&next| !" \t,=\"".contains(next)));
                words.push(Word::Bare(std::iter::once(first).chain(rest).collect()));
            }
        }
    }
    words
}
