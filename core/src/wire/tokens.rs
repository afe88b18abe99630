use std::{collections::BTreeMap, fmt, sync::Arc};

use bytes::Bytes;
use http::{HeaderMap, HeaderValue, StatusCode};
use serde::{Deserialize, Serialize};

use super::cookies::Jar;
use super::fields::Fields;
use super::lifetime::Lifetime;
use super::token_reply::Layout;
use super::{Reply, misuse, text};
use crate::{Error, Issued};

const BEARER: &str = "Bearer ";

/// The credential of an HTTP API: tokens, cookies, and the other fields of the token reply.
///
/// A refresher of your own should return `tokens.into()`, which keeps the lifetime that the reply
/// stated; [`Issued::new`] does not.
///
/// `Debug` shows no secret. `Serialize` does: it is what a store keeps.
#[derive(Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Tokens {
    #[serde(default)]
    pub(super) access_token: Option<AccessToken>,
    #[serde(default)]
    pub(super) refresh_token: Option<String>,
    #[serde(default, skip_serializing_if = "Jar::is_empty")]
    pub(super) cookies: Jar,
    #[serde(default, skip_serializing_if = "Fields::is_empty")]
    pub(super) fields: Fields,
    /// Earlier base URLs, so that a request that still names one follows the move.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub(super) former_base_urls: Vec<String>,
    /// Written by a later release.
    #[serde(flatten)]
    unknown: serde_json::Map<String, serde_json::Value>,
    /// It lasts only until the tokens become an [`Issued`].
    #[serde(skip)]
    pub(super) lifetime: Lifetime,
}

/// An access token with its `Authorization` header made in advance.
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(from = "String", into = "String")]
pub(super) struct AccessToken {
    /// `Bearer ` and the token. The header shares these bytes.
    text: Arc<str>,
    /// `None` if the token has a control character.
    pub bearer: Option<HeaderValue>,
}

impl Tokens {
    /// Reads an OAuth token response, as JSON or as a form. It needs an `access_token`, a
    /// `refresh_token` or both.
    ///
    /// It may be one that was saved long ago: if it, or a JWT in it, says when it ends, that
    /// counts.
    ///
    /// # Errors
    ///
    /// If it has neither, or the access token has a control character.
    pub fn parse(response: impl AsRef<[u8]>) -> Result<Self, Error> {
        let bytes = response.as_ref();
        let text = text::decode(bytes).unwrap_or_else(|| String::from_utf8_lossy(bytes));
        let headers = HeaderMap::new();
        Layout::default().read_sign_in(&Reply::new(StatusCode::OK, &headers, text.as_bytes()))
    }

    /// Takes the token response of the `oauth2` or `openidconnect` crate, or anything else that
    /// serializes as one, such as a `serde_json::Value`.
    ///
    /// # Errors
    ///
    /// As for [`parse`](Self::parse).
    pub fn from_response(response: &impl Serialize) -> Result<Self, Error> {
        let json = serde_json::to_vec(response);
        Self::parse(json.map_err(|_| misuse("the token response cannot be written as JSON"))?)
    }

    /// A refresh token alone. The first use exchanges it.
    pub fn from_refresh_token(token: impl AsRef<str>) -> Self {
        let token = Some(text::tidy(token.as_ref())).filter(|token| !token.is_empty());
        Self {
            refresh_token: token.map(str::to_owned),
            lifetime: Lifetime::OVER,
            ..Self::default()
        }
    }

    /// An access token alone, for a refresher of your own to return. Its lifetime is unknown
    /// unless it is a JWT.
    ///
    /// # Errors
    ///
    /// If it is empty or has a control character.
    pub fn from_access_token(token: impl AsRef<str>) -> Result<Self, Error> {
        Self::from_response(&serde_json::json!({ "access_token": text::tidy(token.as_ref()) }))
    }

    /// Takes from `previous` the refresh token and the fields that these lack. A refresher of your
    /// own needs this where a reply need not repeat them.
    #[must_use]
    pub fn inherit(mut self, previous: Option<&Self>) -> Self {
        if let Some(previous) = previous {
            self.refresh_token = self.refresh_token.or_else(|| previous.refresh_token.clone());
            self.fields = previous.fields.clone().updated(BTreeMap::from(self.fields));
        }
        self
    }

    /// The access token. A cookie session has none.
    #[inline]
    pub fn access_token(&self) -> Option<&str> {
        self.access_token.as_ref().map(AccessToken::as_str)
    }

    /// The refresh token. Do not redeem it yourself: the keeper would then send a spent one.
    pub fn refresh_token(&self) -> Option<&str> {
        self.refresh_token.as_deref()
    }

    /// `Bearer <access token>`, marked sensitive. Cloning it allocates nothing.
    #[inline]
    pub fn bearer(&self) -> Option<&HeaderValue> {
        self.access_token.as_ref()?.bearer.as_ref()
    }

    /// Another top-level field of the token reply, such as `id_token`, `scope` or
    /// `instance_url`. Values other than strings are given as JSON. A refresh that leaves a
    /// field out keeps its old value.
    pub fn field(&self, name: &str) -> Option<&str> {
        self.fields.get(name)
    }

    /// The value of a session's cookie, such as a CSRF token that must be repeated in a header.
    pub fn cookie(&self, name: &str) -> Option<&str> {
        self.cookies.iter().find(|cookie| cookie.name == name).map(|cookie| cookie.value.as_str())
    }
}

impl From<Tokens> for Issued<Tokens> {
    fn from(mut tokens: Tokens) -> Self {
        let Lifetime { span, end, refresh_in } = std::mem::take(&mut tokens.lifetime);
        Self { credential: tokens, lifetime: span, expires_at: end, refresh_in, defect: None }
    }
}

impl fmt::Debug for Tokens {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Tokens")
            .field("has_access_token", &self.access_token.is_some())
            .field("has_refresh_token", &self.refresh_token.is_some())
            .finish_non_exhaustive()
    }
}

impl AccessToken {
    #[inline]
    fn as_str(&self) -> &str {
        &self.text[BEARER.len()..]
    }
}

impl From<String> for AccessToken {
    fn from(token: String) -> Self {
        let text: Arc<str> = [BEARER, &token].concat().into();
        Self { bearer: shared_secret_header(Arc::clone(&text)), text }
    }
}

impl From<AccessToken> for String {
    fn from(token: AccessToken) -> Self {
        token.as_str().into()
    }
}

/// A header that `Debug` and HTTP/2 compression leave alone; `None` for a control character.
pub(super) fn secret_header(text: &str) -> Option<HeaderValue> {
    shared_secret_header(text.into())
}

fn shared_secret_header(text: Arc<str>) -> Option<HeaderValue> {
    // HTTP itself would let a tab through.
    let text = Some(text).filter(|text| !text.contains(char::is_control))?;
    let mut value =
        HeaderValue::from_maybe_shared(Bytes::from_owner(Arc::<[u8]>::from(text))).ok()?;
    value.set_sensitive(true);
    Some(value)
}
