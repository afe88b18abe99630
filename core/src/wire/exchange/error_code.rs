//! Finds the error code in a token endpoint's reply, and says what it means.

use crate::wire::text::json;
use crate::wire::text::reply::Reply;

/// What providers call an error's code. These fields are believed before any other.
const CODE_FIELDS: [&str; 7] =
    ["error", "error_code", "errorCode", "errorType", "code", "type", "reason"];
const ENVELOPES: [&str; 2] = ["error", "errors"];
const MAX_ENVELOPE_DEPTH: usize = 3;
const MAX_ENVELOPES: usize = 32;

// Codes are compared in lower case and without separators.
const DEAD_GRANT: &[&str] = &[
    // RFC 6749, section 5.2, and OpenID Connect.
    "invalidgrant",
    "interactionrequired",
    "loginrequired",
    "consentrequired",
    "accountselectionrequired",
    // The only token that a token endpoint was shown is the refresh token.
    "invalidtoken",
    "expiredtoken",
    "tokenexpired",
    "tokenrevoked",
    "tokeninactive",
    "tokennotvalid",
    "munknowntoken",
    // The user or their session has gone, or needs more than a token.
    "userdisabled",
    "usernotfound",
    "userbanned",
    "accountinactive",
    "sessionnotfound",
    "sessionexpired",
    "mfarequired",
];
const BAD_SETUP: &[&str] = &[
    // RFC 6749, RFC 8707 and RFC 9449.
    "unsupportedgranttype",
    "invalidscope",
    "invalidtarget",
    "invaliddpopproof",
    "invalidgranttype",
    "invalidresource",
    "invalidaudience",
    "invalidtenant",
    "adminpolicyenforced",
    "orginternal",
];
const TRY_LATER: &[&str] = &["temporarilyunavailable", "servererror", "slowdown", "usedpopnonce"];
/// Other codes count when they pair a subject, the refresh token or the client, with one of
/// these, and say nothing more.
const REFUSALS: &[&str] = &[
    "invalid",
    "bad",
    "incorrect",
    "unknown",
    "unauthorized",
    "expired",
    "revoked",
    "notfound",
    "alreadyused",
    "reused",
    "reuse",
    "disabled",
    "deleted",
    "invalidated",
];
const FILLERS: &[&str] =
    &["id", "secret", "credentials", "assertion", "detected", "error", "exception", "is", "or"];

/// What an error code says.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Meaning {
    DeadGrant,
    BadSetup,
    /// `invalid_request`, which some servers also say of a spent refresh token.
    InvalidRequest,
    TryLater,
}

/// The meaning of the first code that has one. `invalid_request` yields to any more exact code.
pub(crate) fn meaning(reply: &Reply<'_>) -> Option<Meaning> {
    let named = named_codes(reply).into_iter().filter_map(|code| meaning_of(&code, true));
    let others = other_strings(reply).into_iter().filter_map(|text| meaning_of(&text, false));
    named.chain(others).min_by_key(|meaning| *meaning == Meaning::InvalidRequest)
}

/// Whether a refusal is about the scopes or the resource that were `asked` for, and not about the
/// grant. Entra says `invalid_grant` for a lack of consent too. Only a code shows that, or the name of
/// what was asked for: descriptions of a dead grant use words such as "resource" as well.
pub(crate) fn is_about_audience<'a>(
    reply: &Reply<'_>,
    mut asked: impl Iterator<Item = &'a str>,
) -> bool {
    const CODES: [&str; 3] = ["consent_required", "interaction_required", "mfa_required"];
    // Entra's codes for consent, conditional access, a user with no role, an external challenge, and
    // a second factor.
    const ENTRA: [&str; 5] =
        ["AADSTS65001", "AADSTS530", "AADSTS50105", "AADSTS50158", "AADSTS5007"];
    let mut codes = named_codes(reply).into_iter().chain(reply.string("suberror"));
    let description = reply.string("error_description").unwrap_or_default();
    // A scope such as `read` is a common word too.
    let is_quoted = |name: &str| name.contains([':', '/', '.']) && description.contains(name);
    codes.any(|code| CODES.iter().any(|known| code.eq_ignore_ascii_case(known)))
        || ENTRA.iter().any(|code| reply.text().contains(code))
        || reply.field("claims").is_some()
        || asked.any(is_quoted)
}

/// Whether it refuses the call's `scope`. Salesforce has no code for that.
pub(crate) fn is_about_scope(reply: &Reply<'_>) -> bool {
    let description = reply.field("error_description").unwrap_or_default().to_ascii_lowercase();
    reply.field_is("error", "invalid_scope")
        || (reply.field_is("error", "invalid_request") && description.contains("scope"))
}

/// Every string under a code's usual names, the top level's first.
pub(crate) fn named_codes(reply: &Reply<'_>) -> Vec<String> {
    let top = CODE_FIELDS.iter().filter_map(|name| reply.string(name));
    let inner = envelopes(reply).into_iter().flat_map(|json| {
        let named = CODE_FIELDS.iter().filter_map(move |name| json::find(json, name));
        named.chain([json]).filter_map(json::string)
    });
    top.chain(inner).collect()
}

/// Every field at the top level or in an envelope, and the body as a whole.
fn other_strings(reply: &Reply<'_>) -> Vec<String> {
    let top = reply.fields().into_iter().flatten().map(|(_, value)| value);
    let inner = envelopes(reply).into_iter().filter_map(json::members).flatten();
    let inner = inner.filter_map(|(_, value)| json::string(value.get()));
    top.chain(inner).chain([json::text(reply.text())]).collect()
}

fn envelopes<'a>(reply: &'a Reply<'_>) -> Vec<&'a str> {
    let mut found = Vec::new();
    let mut level = vec![reply.text()];
    for _ in 0..MAX_ENVELOPE_DEPTH {
        let opened = |json| ENVELOPES.iter().filter_map(move |name| json::find(json, name));
        let inner = level.into_iter().flat_map(|json| opened(json).chain(json::items(json)));
        level = inner.take(MAX_ENVELOPES).collect();
        found.extend(&level);
    }
    found
}

/// `is_named` if `text` stood under one of a code's usual names.
fn meaning_of(text: &str, is_named: bool) -> Option<Meaning> {
    const MAX_BYTES: usize = 64;
    let words = text.split_whitespace().count();
    if text.len() > MAX_BYTES || words > if is_named { 4 } else { 3 } {
        return None;
    }
    let letters = text.chars().filter(char::is_ascii_alphanumeric);
    let code: String = letters.map(|letter| letter.to_ascii_lowercase()).collect();
    let refuses = |subject: &str| {
        let Some((before, after)) = code.split_once(subject) else { return false };
        // One word where a code belongs cannot be a sentence, so it may have more in it.
        let stands_alone = (is_named && words == 1) || is_only_refusal(&[before, after].concat());
        stands_alone && REFUSALS.iter().any(|refusal| code.contains(refusal))
    };
    match code.as_str() {
        "invalidrequest" => Some(Meaning::InvalidRequest),
        // In two words it is how Zoho throttles, and how firewalls block.
        "accessdenied" if words == 1 && text.contains('_') => Some(Meaning::BadSetup),
        code if DEAD_GRANT.contains(&code) || refuses("refreshtoken") => Some(Meaning::DeadGrant),
        code if BAD_SETUP.contains(&code) || refuses("client") => Some(Meaning::BadSetup),
        code if TRY_LATER.contains(&code) => Some(Meaning::TryLater),
        _ => None,
    }
}

fn is_only_refusal(letters: &str) -> bool {
    let mut rests = REFUSALS.iter().chain(FILLERS).filter_map(|word| letters.strip_prefix(word));
    letters.is_empty() || rests.any(is_only_refusal)
}
