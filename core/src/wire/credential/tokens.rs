use std::{collections::BTreeMap, fmt, mem, sync::Arc, time::Duration};

use http::{HeaderMap, HeaderValue, StatusCode};
use serde::{Deserialize, Serialize, Serializer, ser::SerializeMap};
use url::Url;

use super::access_token::{AccessToken, Bound};
use super::cookies::{Cookie, Jar};
use super::extras::{BoxedExtras, Extras};
use super::fields::Fields;
use super::layout::ReplyLayout;
use super::lifetime::{Claims, Lifetime, Term};
use crate::error::misuse;
use crate::machine::Record;
use crate::wire::dpop::stored::StoredKey;
use crate::wire::exchange::scope;
use crate::wire::text::encoding;
use crate::wire::text::reply::Reply;
use crate::wire::text::scrub::Secrets;
use crate::{Error, Issued, Moment};

const MAX_FORMER_BASE_URLS: usize = 4;
const MAX_FORMER_TOKENS: usize = 16;
pub(crate) const CONTROL_CHARACTER: &str =
    "the access token has a control character, so it cannot be sent";

/// The credential of an HTTP API: tokens, cookies, and the other fields of the token reply.
///
/// They know their lifetime, so a keeper that is given them, or a copy of another's, keeps that.
///
/// `Debug` shows no secret. `Serialize` does: it is what a store keeps.
///
/// ```
/// # use tokenkeeper_core::wire::Tokens;
/// let tokens = Tokens::parse(r#"{"access_token":"a","refresh_token":"r","expires_in":3600}"#)?;
/// assert_eq!(tokens.bearer().unwrap(), "Bearer a");
/// # Ok::<(), tokenkeeper_core::Error>(())
/// ```
#[derive(Clone, Default, PartialEq, Eq, Deserialize)]
pub struct Tokens {
    #[serde(default)]
    access_token: Option<AccessToken>,
    #[serde(default)]
    refresh_token: Option<Box<str>>,
    #[serde(default)]
    fields: Fields,
    #[serde(flatten)]
    extras: BoxedExtras,
}

type Own = (Option<AccessToken>, Fields);

/// How tokens travel with a request.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Placement {
    Header,
    Cookies,
    /// In cookies that the browser keeps out of our sight.
    Browser,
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
        let text = encoding::decode(bytes).unwrap_or_else(|| String::from_utf8_lossy(bytes));
        let headers = HeaderMap::new();
        Self::read_sign_in(
            &ReplyLayout::default(),
            &Reply::new(StatusCode::OK, &headers, text.as_bytes()),
        )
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
        let token = Some(encoding::tidy(token.as_ref())).filter(|token| !token.is_empty());
        let mut tokens = Self { refresh_token: token.map(Box::from), ..Self::default() };
        tokens.set_lifetime(Lifetime::OVER);
        tokens
    }

    /// An access token alone, for a refresher of your own to return. Its lifetime is unknown
    /// unless it is a JWT.
    ///
    /// # Errors
    ///
    /// If it is empty or has a control character.
    pub fn from_access_token(token: impl AsRef<str>) -> Result<Self, Error> {
        Self::from_response(&serde_json::json!({ "access_token": encoding::tidy(token.as_ref()) }))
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
        self.access_token.as_ref()?.bearer()
    }

    /// Another top-level field of the token reply, such as `id_token`, `scope` or
    /// `instance_url`. Values other than strings are given as JSON. A refresh that leaves a
    /// field out keeps its old value.
    pub fn field(&self, name: &str) -> Option<&str> {
        self.fields.get(name)
    }

    /// The scopes that the server has listed. A server need list none if it grants what was asked for,
    /// and `Keeper::granted_scopes` allows for that.
    pub fn scopes(&self) -> impl Iterator<Item = &str> {
        scope::listed(self.field("scope").unwrap_or_default()).into_iter()
    }

    /// The value of a session's cookie, such as a CSRF token that must be repeated in a header.
    pub fn cookie(&self, name: &str) -> Option<&str> {
        self.cookies().iter().find(|cookie| cookie.name == name).map(|cookie| cookie.value.as_str())
    }
}

/// # For a refresher or a driver of your own
impl Tokens {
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

    /// For [`grant_key`](crate::machine::Config::grant_key): these with the DPoP key that is
    /// stored with `known`. `None` if that has none, or these have their own.
    pub fn with_key_of(&self, known: &Self) -> Option<Self> {
        let key = known.dpop_key().filter(|_| self.dpop_key().is_none())?;
        let mut tokens = self.clone();
        tokens.change_extras(|extras| extras.dpop_key = Some(key.clone()));
        Some(tokens)
    }

    /// Cleans `error` from a function that was shown these tokens. If it has a source, they are
    /// blanked out of its message, and a source that shows one is dropped.
    pub fn redact(&self, error: Error) -> Error {
        if std::error::Error::source(&error).is_none() {
            return error;
        }
        let mut secrets = Secrets::default();
        self.secrets().for_each(|secret| secrets.add(secret));
        let message = secrets.blank(error.message());
        secrets.withhold_source(error).with_message(message)
    }

    /// Reads a sign-in, which may have been saved long ago.
    pub(crate) fn read_sign_in(layout: &ReplyLayout, reply: &Reply<'_>) -> Result<Self, Error> {
        let mut tokens = Self::default();
        let claims = tokens.merge(layout, reply);
        let is_renewable = tokens.refresh_token.is_some();
        let lifetime = match &tokens.access_token {
            Some(token) if token.bearer().is_none() => return Err(misuse(CONTROL_CHARACTER)),
            Some(_) => claims.handed_in(is_renewable),
            None if is_renewable => Lifetime::OVER,
            None => {
                let [access, refresh] = layout.names();
                return Err(misuse(format!(
                    "the token response is not a JSON object or a form with {access} or {refresh}"
                )));
            }
        };
        tokens.set_lifetime(lifetime);
        Ok(tokens)
    }

    /// Replaces the access token, and whatever else `reply` has. What it lacks is kept (G2).
    pub(crate) fn merge(&mut self, layout: &ReplyLayout, reply: &Reply<'_>) -> Claims {
        let [access, refresh] = layout.tokens(reply);
        let claims = layout.claims(reply, access.as_deref());
        self.access_token = access.map(AccessToken::from);
        self.refresh_token = refresh.map(Box::from).or(self.refresh_token.take());
        let old = std::mem::take(&mut self.fields);
        let old = if old.proof_type().is_some() { old.untyped() } else { old };
        self.fields = old.updated(layout.other_fields(reply));
        claims
    }

    pub(crate) fn set_field(&mut self, name: &str, value: String) {
        self.fields = mem::take(&mut self.fields).updated([(name.into(), value)]);
    }

    pub(crate) fn set_lifetime(&mut self, lifetime: Lifetime) {
        self.extras.change(|extras| extras.lifetime = lifetime);
    }

    pub(crate) fn extras(&self) -> &Extras {
        &self.extras
    }

    pub(crate) fn change_extras<R>(&mut self, change: impl FnOnce(&mut Extras) -> R) -> R {
        self.extras.change(change)
    }

    pub(crate) fn bound_token(&self) -> Option<&Bound> {
        self.access_token.as_ref().map(AccessToken::bound)
    }

    pub(crate) fn named_scopes(&self) -> impl Iterator<Item = &str> {
        self.extras.named_scope.iter().flat_map(|scopes| scopes.split_whitespace())
    }

    pub(crate) fn dpop_key(&self) -> Option<&StoredKey> {
        self.extras.dpop_key.as_ref()
    }

    /// Exchanges what is one audience's own: its access token, and the fields that came with that.
    pub(crate) fn swap_token(&mut self, (token, fields): Own) -> Own {
        (mem::replace(&mut self.access_token, token), mem::replace(&mut self.fields, fields))
    }

    pub(crate) fn drop_access_token(&mut self) {
        self.access_token = None;
    }

    pub(crate) fn cookies(&self) -> &Jar {
        &self.extras.cookies
    }

    pub(crate) fn update_cookies(&mut self, set: &[Cookie], wall: Duration) {
        self.extras.change(|extras| extras.cookies.update(set, wall));
    }

    /// The `token_type`, if it is one that works only with proof of holding a key.
    #[inline]
    pub(crate) fn proof_type(&self) -> Option<&str> {
        self.fields.proof_type()
    }

    /// Whether the next exchange would present something other than `old` does.
    pub(crate) fn is_rotation_of(&self, old: &Self) -> bool {
        self.refresh_token != old.refresh_token || self.cookies() != old.cookies()
    }

    /// All that must be kept out of errors.
    pub(crate) fn secrets(&self) -> impl Iterator<Item = &str> {
        let tokens = [self.access_token(), self.refresh_token(), self.field("id_token")];
        tokens
            .into_iter()
            .flatten()
            .chain(self.cookies().iter().map(|cookie| cookie.value.as_str()))
    }

    /// Whether `token` is the access token, or one of the last that were noted.
    pub(crate) fn has_had(&self, token: &str) -> bool {
        self.access_token() == Some(token)
            || self.extras.former_tokens.contains(&encoding::digest([token]))
    }

    pub(crate) fn note_former_token(&mut self, token: &str) {
        self.extras.change(|extras| {
            extras.former_tokens.insert(0, encoding::digest([token]));
            extras.former_tokens.truncate(MAX_FORMER_TOKENS);
        });
    }

    pub(crate) fn has_moved_from(&self, url: &Url) -> bool {
        let former = &self.extras.former_base_urls;
        !former.is_empty() && former.contains(&url.origin().ascii_serialization())
    }

    pub(crate) fn note_move_from(&mut self, origin: String) {
        self.extras.change(|extras| {
            extras.former_base_urls.retain(|url| *url != origin);
            extras.former_base_urls.insert(0, origin);
            extras.former_base_urls.truncate(MAX_FORMER_BASE_URLS);
        });
    }
}

impl From<Tokens> for Issued<Tokens> {
    fn from(mut tokens: Tokens) -> Self {
        let stated = tokens.extras.change(|extras| std::mem::take(&mut extras.lifetime));
        let term = tokens.access_token.as_ref().and_then(|token| token.term);
        let Lifetime { span, end, refresh_in } = term.map_or(stated, Lifetime::from);
        Self { credential: tokens, lifetime: span, expires_at: end, refresh_in, defect: None }
    }
}

impl Issued<Tokens> {
    /// For a driver, before it gives these to the machine at `now`. If no lifetime was set, the one
    /// that the tokens state counts. They then remember it, so that a copy does too.
    pub fn date(&mut self, now: Moment) {
        let stated = Self::from(mem::take(&mut self.credential));
        if self.lifetime.is_none() && self.expires_at.is_none() {
            self.lifetime = stated.lifetime;
            self.expires_at = stated.expires_at;
        }
        self.credential = stated.credential;
        self.refresh_in = self.refresh_in.or(stated.refresh_in);
        let left = self.lifetime_from(now.wall());
        let now = now.wall();
        let term = |left| Term::new(self.lifetime.unwrap_or(left), now.saturating_add(left), now);
        let term = left.and_then(term);
        if let Some(token) = &mut self.credential.access_token {
            token.term = term;
        }
    }
}

impl Record<Arc<Tokens>> {
    /// The same as [`Issued::date`], for a record that was loaded.
    pub fn date(&mut self) {
        let term =
            |end: Duration| Term::new(end.saturating_sub(self.issued_at), end, Duration::ZERO);
        let term = self.expires_at.and_then(term);
        let token = self.credential.as_mut().and_then(|it| Arc::make_mut(it).access_token.as_mut());
        if let Some(token) = token {
            token.term = term;
        }
    }
}

impl Serialize for Tokens {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut map = serializer.serialize_map(None)?;
        map.serialize_entry("access_token", &self.access_token)?;
        map.serialize_entry("refresh_token", &self.refresh_token)?;
        if !self.cookies().is_empty() {
            map.serialize_entry("cookies", self.cookies())?;
        }
        if !self.fields.is_empty() {
            map.serialize_entry("fields", &self.fields)?;
        }
        self.extras.serialize_rest(&mut map)?;
        map.end()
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
