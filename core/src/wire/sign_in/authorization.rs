//! The authorization code flow (RFC 6749, section 4.1), with PKCE (RFC 7636).

use std::{fmt, time::Duration};

use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD};
use serde::{Deserialize, Serialize};
use url::Url;

use super::{Registration, callback::Callback, step};
use crate::error::{misconfigured, misuse};
use crate::wire::dpop::{Prover, stored::StoredKey};
use crate::wire::grants::authorization_code::AuthorizationCode;
use crate::wire::protocol::Protocol;
use crate::wire::provider::server::Endpoint;
use crate::wire::text::{encoding::tidy, origin};
use crate::{Error, ErrorKind, Moment};

const MAX_KEPT_BYTES: usize = 32 << 10;

/// A sign-in that a browser is about to make.
#[derive(Clone)]
pub struct Authorization {
    pub(super) url: String,
    pub(super) kept: String,
    pub(super) prover: Option<Prover>,
}

#[derive(Serialize, Deserialize)]
struct Kept {
    state: String,
    verifier: String,
    redirect_uri: String,
    /// In seconds since the Unix epoch.
    expires_at: u64,
    /// So that it is finished with the provider that began it. That alone does not show which server
    /// sent the code: only `iss` does, or a redirect URI for each server (RFC 9700, section 4.4.2).
    server: String,
    client_id: String,
    dpop_key: Option<StoredKey>,
    /// What it asks for because a server has named it.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    named_scopes: Vec<String>,
}

impl Authorization {
    /// `random` must be secret and unpredictable. `deadline` counts from the Unix epoch.
    ///
    /// # Errors
    ///
    /// If the provider has no such sign-in, or `redirect_uri` cannot be used.
    pub fn new(
        protocol: &Protocol,
        redirect_uri: &str,
        random: [u8; 64],
        deadline: Duration,
    ) -> Result<Self, Error> {
        let mut params = step::sign_in_params(protocol)?;
        let mut url = protocol.server.url(Endpoint::Authorization)?;
        check_pkce(protocol)?;
        // This binds the code to the key too (RFC 9449, section 10).
        let prover = protocol.token.dpop().map(|dpop| dpop.prover(None)).transpose()?;
        if let Some(prover) = &prover {
            params.retain(|(name, _)| name != "dpop_jkt");
            params.push(("dpop_jkt".into(), prover.key.thumbprint().into()));
        }
        let kept = Kept {
            dpop_key: prover.as_ref().and_then(|prover| prover.stored.clone()),
            named_scopes: protocol.token.named_scopes().into(),
            state: URL_SAFE_NO_PAD.encode(&random[..32]),
            verifier: URL_SAFE_NO_PAD.encode(&random[32..]),
            redirect_uri: check_redirect_uri(redirect_uri, protocol.server.plain_http)?.into(),
            expires_at: deadline.as_secs().saturating_add(1),
            server: protocol.server().into(),
            client_id: protocol.token.client_id().into(),
        };
        // The endpoint's own parameters stay, and none is sent twice (RFC 6749, section 3.1).
        let is_ours = |name: &str| {
            let is_set = |(known, value): &(String, String)| {
                known == name && name != "resource" && (name != "scope" || !value.is_empty())
            };
            step::RESERVED.contains(&name) || params.iter().any(is_set)
        };
        let theirs = Vec::from_iter(url.query_pairs().into_owned().filter(|it| !is_ours(&it.0)));
        params.splice(..0, theirs);
        add_openid_params(&mut params, protocol, &random);
        url.set_query(None);
        url.set_fragment(None);
        url.query_pairs_mut()
            .append_pair("response_type", "code")
            .append_pair("client_id", &kept.client_id)
            .append_pair("redirect_uri", &kept.redirect_uri)
            .append_pair("state", &kept.state)
            .append_pair("code_challenge", &step::code_challenge(&kept.verifier))
            .append_pair("code_challenge_method", "S256")
            .extend_pairs(params.iter().filter(|(_, value)| !value.is_empty()));
        let kept = URL_SAFE_NO_PAD.encode(serde_json::to_vec(&kept).unwrap_or_default());
        Ok(Self { url: url.into(), kept, prover })
    }

    /// Where to send the user's browser.
    pub fn url(&self) -> &str {
        &self.url
    }

    /// What is needed to finish the sign-in. It is secret, and belongs to this one browser.
    pub fn kept(&self) -> &str {
        &self.kept
    }

    /// Checks the URL that the browser came back to, or its query. Returns the protocol whose
    /// token call redeems the code.
    ///
    /// # Errors
    ///
    /// [`Usage`](ErrorKind::Usage) if this is not the sign-in's callback, which may yet come. Any
    /// other kind ends the sign-in.
    pub fn redeem(
        protocol: &Protocol,
        kept: &str,
        callback: &str,
        now: Moment,
    ) -> Result<Protocol, Error> {
        let bytes = Some(kept).filter(|it| it.len() <= MAX_KEPT_BYTES);
        let bytes = bytes.and_then(|it| URL_SAFE_NO_PAD.decode(tidy(it)).ok());
        let kept: Kept = bytes
            .and_then(|bytes| serde_json::from_slice(&bytes).ok())
            .ok_or_else(|| misuse("this is not the value that was kept when the sign-in began"))?;
        if [&kept.server, &kept.client_id] != [protocol.server(), protocol.token.client_id()] {
            return Err(misuse("this sign-in began with another server or client"));
        }
        let code = Callback::parse(callback)?.code(&kept.state, &protocol.server)?;
        if now.wall().as_secs() >= kept.expires_at {
            return Err(Self::timed_out_for(protocol));
        }
        let Kept { verifier, redirect_uri, dpop_key, named_scopes, .. } = kept;
        let protocol = &mut protocol.clone();
        protocol.token.add_named_scopes(named_scopes.iter().map(String::as_str));
        let scopes = step::scopes(protocol)?;
        let verifier = Some(verifier);
        let mut step =
            step::exchange(protocol, AuthorizationCode { code, verifier, redirect_uri, scopes });
        step.token
            .set_prover(protocol.token.dpop().map(|it| it.prover(dpop_key.as_ref())).transpose()?);
        Ok(step)
    }

    /// The protocol whose token call redeems a code that the app has obtained, and checked, by itself.
    ///
    /// # Errors
    ///
    /// If the provider has no such sign-in, or the code is empty.
    pub fn redeem_code(
        protocol: &Protocol,
        code: &str,
        redirect_uri: &str,
        verifier: Option<&str>,
    ) -> Result<Protocol, Error> {
        let [code, redirect_uri] = [code, redirect_uri].map(|it| String::from(tidy(it)));
        if code.is_empty() {
            return Err(misuse("the authorization code is empty"));
        }
        let verifier = verifier.map(|it| tidy(it).into());
        let scopes = step::scopes(protocol)?;
        Ok(step::exchange(protocol, AuthorizationCode { code, verifier, redirect_uri, scopes }))
    }

    /// The error for a sign-in whose deadline has passed.
    pub fn timed_out() -> Error {
        Error::new(ErrorKind::NeedsReauth, "the sign-in was not finished in time")
    }

    /// The same, with advice for a client that was registered. An error about that is shown in the browser,
    /// and never reaches us.
    pub fn timed_out_for(protocol: &Protocol) -> Error {
        let error = Self::timed_out();
        if !protocol.token.registration().is_some_and(Registration::is_dynamic) {
            return error;
        }
        let advice =
            "if the browser showed an error about the client, a reset forgets its registration";
        Error::new(error.kind(), format!("{}; {advice}", error.message()))
    }
}

pub(super) fn check_pkce(protocol: &Protocol) -> Result<(), Error> {
    if protocol.server.metadata.as_ref().is_some_and(|it| it.lacks_pkce) {
        return Err(misconfigured("the issuer does not offer PKCE with S256"));
    }
    Ok(())
}

/// What OpenID Connect adds for some scopes, unless the user or the endpoint's URL has a say.
fn add_openid_params(params: &mut Vec<(String, String)>, protocol: &Protocol, random: &[u8]) {
    let scope = params.iter().find(|(name, _)| name == "scope").map(|it| it.1.clone());
    let has_scope = |wanted| scope.iter().flat_map(|it| it.split(' ')).any(|it| it == wanted);
    let mut add = |name: &str, value: String| {
        if params.iter().all(|(known, _)| known != name) {
            params.push((name.into(), value));
        }
    };
    // Without this a provider ignores the scope (OpenID Connect Core, section 11).
    let metadata = protocol.server.metadata.as_ref();
    if has_scope("offline_access") && metadata.is_some_and(|it| it.takes_consent_prompt) {
        add("prompt", "consent".into());
    }
    // It is optional in this flow, and some providers demand it all the same.
    if has_scope("openid") {
        add("nonce", URL_SAFE_NO_PAD.encode(hmac_sha256::Hash::hash(random)));
    }
}

/// It is sent as it was given, since servers compare it as text.
pub(super) fn check_redirect_uri(text: &str, plain_http: bool) -> Result<&str, Error> {
    Err(misconfigured(match Url::parse(tidy(text)) {
        Err(_) => "the redirect URI is not an absolute URL",
        Ok(url) if url.fragment().is_some() => "a redirect URI has no fragment",
        Ok(url) if url.scheme() == "http" && !plain_http && !origin::is_loopback(&url) => {
            "the redirect URI is plain HTTP, which would expose the code; use HTTPS"
        }
        Ok(_) => return Ok(tidy(text)),
    }))
}

impl fmt::Debug for Authorization {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Authorization").finish_non_exhaustive()
    }
}
