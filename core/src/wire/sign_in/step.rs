//! What the calls of a sign-in have in common.

use std::time::Duration;

use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD};
use url::Url;

use crate::error::{Cause, misuse};
use crate::wire::exchange::builder::{BodyFormat, TokenRequestBuilder};
use crate::wire::exchange::grant::{ClientAudience, Grant, Inputs, SignInScopes};
use crate::wire::exchange::param::Param;
use crate::wire::protocol::Protocol;
use crate::{Error, ErrorKind, Policy};

/// What makes a sign-in safe, and so is never the user's to set.
pub(super) const RESERVED: [&str; 6] = [
    "client_id",
    "code_challenge",
    "code_challenge_method",
    "redirect_uri",
    "response_type",
    "state",
];

/// A call with the client's authentication that is no grant.
pub(super) struct SideCall {
    pub params: Vec<(String, String)>,
    /// It is sent as `token`.
    pub token: Option<String>,
}

impl Grant for SideCall {
    fn grant_type(&self) -> Option<&str> {
        Some("")
    }

    fn present(&self, request: &mut TokenRequestBuilder<'_>, _: &Inputs<'_>) -> Result<(), Error> {
        if let Some(token) = &self.token {
            request.secret_param("token", token);
        }
        self.params.iter().for_each(|(name, value)| request.param(name, value));
        Ok(())
    }
}

/// The protocol that redeems `grant` at the token endpoint.
pub(super) fn exchange(protocol: &Protocol, grant: impl Grant) -> Protocol {
    let mut step = protocol.clone();
    let is_of_grant =
        |name: &str| ["code", "code_verifier", "device_code", "redirect_uri"].contains(&name);
    step.token = protocol.token.with_grant(grant, |name| !is_of_grant(name));
    // Entra gives a token for one API at a time, and tells which by the scope.
    let scope = protocol.token.wanted_scopes().join(" ");
    if !scope.is_empty() && protocol.token.audiences().iter().any(|it| !it.scopes.is_empty()) {
        step.token.add_param(Param::plain("scope", scope));
    }
    step
}

/// The protocol that makes `call` at another endpoint.
pub(super) fn side_call(protocol: &Protocol, url: Url, call: SideCall) -> Protocol {
    let mut step = protocol.clone();
    step.token = protocol.token.with_grant(call, |name| name.starts_with("client_"));
    step.token.set_dpop(None);
    step.token.set_body_format(BodyFormat::Form);
    let audience = &mut step.token.options_mut().client_audience;
    let token_url = step.token_url.replace(url).map(|url| ClientAudience::Fixed(url.into()));
    *audience = audience.take().or(token_url);
    step
}

/// What a sign-in asks for, and the user's own parameters.
pub(super) fn sign_in_params(protocol: &Protocol) -> Result<Vec<(String, String)>, Error> {
    let grant = protocol.token.grant();
    if !grant.is_oauth() || grant.is_self_service() {
        return Err(misuse(
            "this provider has no sign-in by OAuth; use Provider::issuer or oauth2",
        ));
    }
    let mut params = protocol.token.sign_in_params();
    for (name, value) in &protocol.server.sign_in_params {
        params.retain(|(known, _)| known != name);
        params.push((name.clone(), value.clone()));
    }
    params.retain(|(name, _)| !RESERVED.contains(&name.as_str()));
    Ok(params)
}

/// The names of those [`sign_in_param`](crate::wire::Provider::sign_in_param)s that a sign-in sets
/// by itself. Warn the programmer of them.
pub fn ignored_params(protocol: &Protocol) -> impl Iterator<Item = &str> {
    let names = protocol.server.sign_in_params.iter().map(|(name, _)| name.as_str());
    names.filter(|name| RESERVED.contains(name))
}

pub(super) fn scopes(protocol: &Protocol) -> Result<SignInScopes, Error> {
    let requested = sign_in_params(protocol)?.into_iter().find(|(name, _)| name == "scope");
    let requested = requested.unwrap_or_default().1;
    let main = protocol.token.wanted_scopes();
    Ok(SignInScopes { requested, main: main.join(" ") })
}

/// PKCE's S256 (RFC 7636, section 4.2).
pub(super) fn code_challenge(verifier: &str) -> String {
    URL_SAFE_NO_PAD.encode(hmac_sha256::Hash::hash(verifier.as_bytes()))
}

/// How long to wait before `step`'s call, which has failed `failures` times, is made again. `None`:
/// give up. A code that the server may have seen is never sent again (RFC 6749, section 4.1.2).
pub fn retry_delay(
    step: &Protocol,
    policy: &Policy,
    error: &Error,
    failures: u32,
) -> Option<Duration> {
    let is_blip = error.kind() == ErrorKind::Transient && error.retry_after().is_none();
    let may_be_spent = step.token.grant().sign_in_scopes().is_some()
        && (error.reply_lost() || error.is(Cause::OneCall) || error.is(Cause::Crashed));
    (is_blip && !may_be_spent && failures <= policy.quick_retries)
        .then(|| policy.retry_delay.saturating_mul(failures))
}
