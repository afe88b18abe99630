//! Writes the token call.

use std::fmt;

use base64::{Engine, engine::general_purpose::STANDARD};
use http::header::{
    ACCEPT, ACCEPT_ENCODING, AUTHORIZATION, CONTENT_LENGTH, CONTENT_TYPE, COOKIE, USER_AGENT,
};
use http::{HeaderMap, HeaderName, HeaderValue, Method, Request};
use serde_json::{Map, Value};
use url::Url;

use super::endpoint::{Grant, Place};
use super::scrub::Secrets;
use super::text::form_encode;
use super::tokens::secret_header;
use super::{ClientAuth, Protocol, Tokens, misconfigured, origin};
use crate::error::Cause;
use crate::{Error, ErrorKind, Moment};

/// One call to the token endpoint, from its request to its result.
///
/// Send the request exactly once, with redirects off, and read no more than one byte past
/// [`Policy::max_document`](crate::Policy) of the reply.
pub struct TokenCall<'a> {
    pub(super) protocol: &'a Protocol,
    pub(super) endpoint: &'a Url,
    pub(super) previous: Option<&'a Tokens>,
    pub(super) secrets: Secrets,
}

/// A token call while it is put together.
pub(super) struct Draft {
    pub params: Vec<(String, String)>,
    headers: HeaderMap,
    url: Url,
    secrets: Secrets,
}

impl Protocol {
    /// Begins an exchange. `nonce` must be random: it makes a signed assertion unique.
    ///
    /// # Errors
    ///
    /// If there is nothing to present, as when the sign-in brought no refresh token.
    pub fn token_call<'a>(
        &'a self,
        previous: Option<&'a Tokens>,
        now: Moment,
        nonce: u128,
    ) -> Result<(Request<Vec<u8>>, TokenCall<'a>), Error> {
        let endpoint = self.require_endpoint()?;
        let mut draft = Draft {
            params: Vec::new(),
            headers: HeaderMap::new(),
            url: endpoint.clone(),
            secrets: self.standing_secrets(previous),
        };
        self.present_grant(&mut draft, previous, now)?;
        #[cfg(feature = "jwt")]
        let signed = super::assertion::add(&self.provider, endpoint, &mut draft, now, nonce)?;
        #[cfg(not(feature = "jwt"))]
        let (signed, _) = (false, nonce);
        if !signed && !self.provider.grant.is_home_made() {
            self.authenticate_client(&mut draft)?;
        }
        if !self.provider.scopes.is_empty() {
            draft.param("scope", &self.provider.scopes.join(" "));
        }
        let own = &self.provider.params;
        draft.params.retain(|(ours, _)| own.iter().all(|(name, _)| name != ours));
        draft.params.extend(own.iter().cloned());

        let secrets = std::mem::take(&mut draft.secrets);
        Ok((self.encode(draft)?, TokenCall { protocol: self, endpoint, previous, secrets }))
    }

    fn standing_secrets(&self, previous: Option<&Tokens>) -> Secrets {
        let provider = &self.provider;
        let mut secrets = Secrets::default();
        secrets.add(provider.client_secret.as_deref().unwrap_or_default());
        secrets.add(&provider.security_token);
        let headers = provider.headers.iter().filter(|(name, _)| *name != CONTENT_TYPE);
        headers.filter_map(|(_, value)| value.to_str().ok()).for_each(|value| secrets.add(value));
        let is_secret = |name: &str| {
            let name = name.to_ascii_lowercase();
            ["secret", "password", "key", "token", "assertion"]
                .iter()
                .any(|word| name.contains(word))
        };
        let params = provider.params.iter().filter(|(name, _)| is_secret(name));
        params.for_each(|(_, value)| secrets.add(value));
        if let Some(tokens) = previous {
            let held = [tokens.access_token(), tokens.refresh_token(), tokens.field("id_token")];
            held.into_iter().flatten().for_each(|secret| secrets.add(secret));
            tokens.cookies.iter().for_each(|cookie| secrets.add(&cookie.value));
        }
        secrets
    }

    fn present_grant(
        &self,
        draft: &mut Draft,
        previous: Option<&Tokens>,
        now: Moment,
    ) -> Result<(), Error> {
        let reauth = |message, hint| {
            let error = Error::new(ErrorKind::NeedsReauth, message).with_hint(hint);
            error.with_cause(Cause::NothingToPresent)
        };
        let refresh_token = previous.and_then(Tokens::refresh_token).ok_or_else(|| {
            reauth(
                "this sign-in cannot be renewed, as it came without offline_access",
                "its refresh token is missing or empty; most providers send one only if the \
                 sign-in asks for the offline_access scope",
            )
        });
        match &self.provider.grant {
            Grant::RefreshToken => {
                draft.param("grant_type", "refresh_token");
                draft.param("refresh_token", refresh_token?);
            }
            Grant::ClientCredentials => draft.param("grant_type", "client_credentials"),
            Grant::Password { username, password } => {
                draft.secrets.add(password);
                draft.param("grant_type", "password");
                draft.param("username", username);
                draft
                    .secret_param("password", &[password, &*self.provider.security_token].concat());
            }
            #[cfg(feature = "jwt")]
            Grant::JwtBearer { .. } => {
                draft.param("grant_type", "urn:ietf:params:oauth:grant-type:jwt-bearer");
            }
            Grant::Carried { place: Place::Json | Place::Form, name } => {
                draft.param(name, refresh_token?);
            }
            Grant::Carried { place: Place::Query, name } => {
                draft.url.query_pairs_mut().append_pair(name, refresh_token?);
            }
            Grant::Carried { place: Place::Header { prefix }, name } => {
                draft.secret_header(name.as_str(), &[prefix, refresh_token?].concat())?;
            }
            Grant::Cookies { .. } => {
                let cookies = previous.and_then(|t| t.cookies.header(&draft.url, now.wall(), &[]));
                let cookies = cookies.ok_or_else(|| {
                    let hint = "no live cookie has a domain and path that cover the refresh URL";
                    reauth("the session has ended", hint)
                })?;
                draft.secret_header(COOKIE, &cookies)?;
            }
            Grant::BrowserCookies | Grant::External => {}
        }
        Ok(())
    }

    fn authenticate_client(&self, draft: &mut Draft) -> Result<(), Error> {
        let provider = &self.provider;
        let (id, secret) = (&provider.client_id, provider.client_secret.as_deref());
        let default = if secret.is_some() { provider.secret_auth } else { ClientAuth::None };
        let secret = secret.unwrap_or_default();
        let pair = match provider.client_auth.unwrap_or(default) {
            ClientAuth::Basic => format!("{}:{}", form_encode(id), form_encode(secret)),
            ClientAuth::BasicRaw => format!("{id}:{secret}"),
            auth @ (ClientAuth::None | ClientAuth::Post) => {
                draft.param("client_id", id);
                if auth == ClientAuth::Post {
                    draft.param("client_secret", secret);
                }
                return Ok(());
            }
        };
        let encoded = STANDARD.encode(pair);
        draft.secrets.add(&encoded);
        draft.secret_header(AUTHORIZATION, &format!("Basic {encoded}"))
    }

    fn encode(&self, draft: Draft) -> Result<Request<Vec<u8>>, Error> {
        let Draft { params, mut headers, mut url, .. } = draft;
        let provider = &self.provider;
        let is_form = matches!(provider.grant, Grant::Carried { place: Place::Form, .. });
        let (content_type, body) = if params.is_empty() {
            (None, String::new())
        } else if matches!(provider.method, Method::GET | Method::HEAD) {
            url.query_pairs_mut().extend_pairs(&params);
            (None, String::new())
        } else if provider.grant.is_home_made() && !is_form {
            (Some("application/json"), nest(params).to_string())
        } else {
            let form =
                form_urlencoded::Serializer::new(String::new()).extend_pairs(params).finish();
            (Some("application/x-www-form-urlencoded"), form)
        };
        headers.extend(content_type.map(|value| (CONTENT_TYPE, HeaderValue::from_static(value))));
        if body.is_empty() && provider.method == Method::POST {
            // Some servers answer 411 to a POST of unstated length.
            headers.insert(CONTENT_LENGTH, HeaderValue::from_static("0"));
        }
        headers.insert(ACCEPT, HeaderValue::from_static("application/json"));
        // A browser sends its own of these.
        if !cfg!(target_family = "wasm") {
            // A request that names no encoding allows any, and not every client can decode.
            headers.insert(ACCEPT_ENCODING, HeaderValue::from_static("identity"));
            // Some firewalls refuse a request without a user agent.
            let agent = concat!("tokenkeeper/", env!("CARGO_PKG_VERSION"));
            headers.insert(USER_AGENT, HeaderValue::from_static(agent));
        }
        headers.extend(provider.headers.clone());

        let request = Request::builder().method(&provider.method).uri(url.as_str());
        let mut request = request
            .body(body.into_bytes())
            .map_err(|_| misconfigured("the token call's URL is too long"))?;
        *request.headers_mut() = headers;
        Ok(request)
    }
}

impl TokenCall<'_> {
    /// The error for a call that got no complete reply. `cause` is the transport's; it should
    /// say [`with_reply_lost`](Error::with_reply_lost) unless nothing was sent.
    pub fn failed(self, cause: Error) -> Error {
        let summary = self.secrets.summary(cause.message());
        cause.with_message(format!("no reply from {}: {summary}", origin::label(self.endpoint)))
    }
}

impl fmt::Debug for TokenCall<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("TokenCall").field("protocol", self.protocol).finish_non_exhaustive()
    }
}

impl Draft {
    pub(super) fn param(&mut self, name: &str, value: &str) {
        self.params.push((name.into(), value.into()));
    }

    pub(super) fn secret_param(&mut self, name: &str, value: &str) {
        self.secrets.add(value);
        self.param(name, value);
    }

    fn secret_header(&mut self, name: impl TryInto<HeaderName>, value: &str) -> Result<(), Error> {
        let (name, value) = name.try_into().ok().zip(secret_header(value)).ok_or_else(|| {
            misconfigured("the refresh token has a control character, so it cannot go in a header")
        })?;
        self.headers.insert(name, value);
        Ok(())
    }
}

/// A JSON object in which the name `a/b` is the member `b` of the member `a`.
fn nest(params: Vec<(String, String)>) -> Value {
    const MAX_DEPTH: usize = 32;
    let mut root = Value::Null;
    for (path, value) in params {
        let names = path.trim_start_matches('/').splitn(MAX_DEPTH, '/');
        let slot = names.fold(&mut root, |parent, name| {
            if !parent.is_object() {
                *parent = Value::Object(Map::new());
            }
            &mut parent[name]
        });
        *slot = Value::String(value);
    }
    root
}
