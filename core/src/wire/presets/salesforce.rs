//! The Salesforce preset.

use crate::ErrorKind::{self, Misconfigured, NeedsReauth, Transient};
use crate::wire::{ClientAuth, Provider, Reply, Url, Verdict};

pub(super) fn provider(login_url: &str, consumer_key: &str) -> Provider {
    let Ok(given) = Url::parse(login_url.trim_start_matches('\u{feff}').trim()) else {
        // `build` says what is wrong with it.
        return Provider::oauth2(login_url, consumer_key);
    };
    let site = given.path().trim_end_matches('/');
    let host = given.host_str().unwrap_or_default();
    let mut endpoint = given.clone();
    if !site.ends_with("/token") {
        endpoint.set_path(&format!("{site}/services/oauth2/token"));
    }
    let origin = given.origin().ascii_serialization();
    let beside = |name| endpoint.join(name).map(String::from).unwrap_or_default();
    let issuer = site.split("/services/oauth2/").next().unwrap_or_default();
    let provider = Provider::oauth2(&endpoint, consumer_key)
        .expected_issuer(format!("{origin}{issuer}"))
        .authorization_endpoint(beside("authorize"))
        .revocation_endpoint(beside("revoke"))
        // The first release bound records to a site's URL as it was given.
        .former_endpoint(&given)
        .default_client_auth(ClientAuth::Post)
        .scopes_at_sign_in_only()
        .token_rule_with_hint(explain)
        .base_url_field("instance_url")
        .api_rule([400, 401, 403, 500], judge)
        // The reply's `id` URL is on the login host.
        .api_prefix(format!("{origin}/id/"))
        .api_prefix(format!("{origin}/services/oauth2/userinfo"))
        // Bulk API 1.0 does not read Authorization.
        .token_header_below("/services/async/", "x-sfdc-session");
    if host.ends_with(".lightning.force.com") {
        return provider.invalid(
            "a lightning.force.com host is not a login host; use the org's My Domain URL, which \
             ends in .my.salesforce.com",
        );
    }
    let sandboxes = [".sandbox.my.salesforce.com", ".scratch.my.salesforce.com"];
    let is_sandbox =
        host == "test.salesforce.com" || sandboxes.iter().any(|end| host.ends_with(end));
    provider.assertion_audience(format!(
        "https://{}.salesforce.com",
        if is_sandbox { "test" } else { "login" }
    ))
}

/// Each of Salesforce's APIs reports a dead session in its own way.
fn judge(reply: &Reply<'_>) -> Option<Verdict> {
    const SESSION: &str = "INVALID_SESSION_ID";
    /// A policy that refuses this token would refuse a new one too.
    const INCURABLE: [&str; 3] = [
        "not valid for use with the REST API",
        "Connected app is not attached to Agent",
        "BlackTab users cannot perform API operations",
    ];
    let text = reply.text();
    let expired = match reply.status().as_u16() {
        401 if INCURABLE.iter().any(|phrase| text.contains(phrase)) => false,
        401 => return None,
        403 => text.eq_ignore_ascii_case("Bad_OAuth_Token"),
        400 => {
            element(text, "exceptionCode") == Some("InvalidSessionId")
                || reply.field_is("exceptionCode", "InvalidSessionId")
        }
        _ => element(text, "faultcode").and_then(|code| code.rsplit(':').next()) == Some(SESSION),
    };
    Some(if expired { Verdict::Refresh } else { Verdict::Pass })
}

/// The text of the first XML element with this local name.
fn element<'a>(xml: &'a str, name: &str) -> Option<&'a str> {
    xml.split('<').find_map(|piece| {
        let (tag, text) = piece.split_once('>')?;
        (tag.split_whitespace().next()?.rsplit(':').next() == Some(name)).then(|| text.trim())
    })
}

/// Salesforce says `invalid_grant` for nearly everything, so its wording has to decide.
fn explain(reply: &Reply<'_>, grant_type: &str) -> Option<(ErrorKind, &'static str)> {
    if reply.status().is_server_error() {
        return None;
    }
    let said = [reply.field("error")?, reply.field("error_description").unwrap_or_default()];
    let said = said.join(" ").to_ascii_lowercase().replace('_', " ");
    let says = |phrases: &[&str]| phrases.iter().any(|phrase| said.contains(phrase));
    let is_refresh = grant_type == "refresh_token";
    let is_code = grant_type == "authorization_code";

    let diagnosis = if says(&["already being processed"])
        || (is_refresh && says(&["expired authorization code"]))
    {
        (Transient, "another refresh of this token was under way")
    } else if is_code && says(&["expired authorization code", "authentication failure"]) {
        (NeedsReauth, "the sign-in's code has expired or was used")
    } else if says(&["expired authorization code"]) {
        (Misconfigured, "the assertion had expired, so check this machine's clock")
    } else if says(&["rate limit exceeded", "login rate exceeded"]) {
        (Transient, "the user's hourly limit on logins is used up")
    } else if says(&["not supported on this domain"]) {
        (Misconfigured, "wrong login host: this grant needs the org's My Domain URL")
    } else if says(&["audience"]) {
        (
            Misconfigured,
            "wrong audience: set .claim(\"aud\", …) to https://login.salesforce.com, to \
             https://test.salesforce.com for a sandbox, or to an Experience Cloud site's URL",
        )
    } else if says(&["approved this consumer"]) {
        (Misconfigured, "pre-authorize the user for the app, and check the login host")
    } else if says(&["refresh token scope is required"]) {
        (Misconfigured, "give the app the refresh_token (offline_access) scope")
    } else if says(&["ip restricted", "invalid app access"]) {
        (Misconfigured, "the app's policy bars this user, address or hour")
    } else if says(&["inactive user", "inactive org"]) {
        (if is_refresh { NeedsReauth } else { Misconfigured }, "the user or org is deactivated")
    } else if !is_refresh && says(&["authentication failure"]) {
        (
            Misconfigured,
            "check the user name, password and security token, and the login host: a sandbox \
             uses test.salesforce.com",
        )
    } else {
        return None;
    };
    Some(diagnosis)
}
