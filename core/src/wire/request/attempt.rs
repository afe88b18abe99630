//! One attempt at an API request, as a transport must send it.

use std::fmt;

use http::header::{
    AUTHORIZATION, CONTENT_ENCODING, CONTENT_LANGUAGE, CONTENT_LENGTH, CONTENT_LOCATION,
    CONTENT_TYPE, COOKIE, EXPECT, HOST, PROXY_AUTHORIZATION, TRANSFER_ENCODING,
};
use http::{HeaderMap, HeaderName, HeaderValue, Method, request::Parts};
use url::Url;

use super::query::QueryToken;
use crate::error::misuse;
use crate::wire::dpop::key::{DpopKey, Proof};
use crate::{Error, Moment};

/// How one send differs from the request as its caller wrote it.
pub struct Attempt {
    credential: Option<Header>,
    /// `None` for the common request, which goes as written but for its token.
    rewrite: Option<Box<Rewrite>>,
    browser_cookies: bool,
}

pub(crate) type Header = (HeaderName, HeaderValue);

/// What a base URL or a redirect changes.
pub(crate) struct Rewrite {
    pub url: Url,
    /// The URL that redirected to it.
    pub from: Option<Url>,
    pub as_get: bool,
    /// Set when a redirect has left the first origin; names the header that carries tokens.
    pub cross_origin: Option<HeaderName>,
    pub extra_credentials: Vec<Header>,
    pub redaction: Option<Redaction>,
    pub unproven: Option<Unproven>,
}

/// A DPoP proof that is still to be signed.
pub(crate) struct Unproven {
    pub key: DpopKey,
    pub method: Method,
    pub ath: [u8; 32],
    /// The nonce of the challenge that this attempt answers.
    pub challenge: Option<String>,
}

/// Keeps a token that is in a URL out of what the caller sees.
#[derive(Clone)]
pub struct Redaction {
    pub(super) url: Url,
    pub(super) token: QueryToken,
}

impl Redaction {
    /// The attempt's URL without the token, for a reply or an error to report.
    pub fn url(&self) -> &Url {
        &self.url
    }

    /// `text` without the token.
    pub fn apply(&self, text: &str) -> String {
        self.token.redact(text)
    }
}

impl fmt::Debug for Redaction {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Redaction").finish_non_exhaustive()
    }
}

impl Attempt {
    #[inline]
    pub(crate) fn new(
        credential: Option<Header>,
        rewrite: Option<Box<Rewrite>>,
        browser_cookies: bool,
    ) -> Self {
        Self { credential, rewrite, browser_cookies }
    }

    /// Where to send it, if not to the URL as written.
    #[inline]
    pub fn url(&self) -> Option<&Url> {
        self.rewrite.as_ref().map(|rewrite| &rewrite.url)
    }

    /// `Some` if the token is in that [`url`](Self::url).
    #[inline]
    pub fn redaction(&self) -> Option<&Redaction> {
        self.rewrite.as_ref()?.redaction.as_ref()
    }

    /// The origin, if the attempt needs a DPoP proof for it. Call [`prove`](Self::prove), and keep
    /// the reply's [`dpop_nonce`](crate::wire::Reply::dpop_nonce) for that origin.
    #[inline]
    pub fn proof_origin(&self) -> Option<&str> {
        let rewrite = self.rewrite.as_ref().filter(|rewrite| rewrite.unproven.is_some())?;
        Some(&rewrite.url[..url::Position::BeforePath])
    }

    /// Adds the proof. `nonce` is the origin's last, and `id` must be random.
    ///
    /// # Errors
    ///
    /// If the key cannot sign.
    pub fn prove(&mut self, nonce: Option<&str>, now: Moment, id: u128) -> Result<(), Error> {
        let Some(rewrite) = &mut self.rewrite else { return Ok(()) };
        let Some(Unproven { key, method, ath, challenge }) = &rewrite.unproven else {
            return Ok(());
        };
        let url = &rewrite.url;
        let ath = Some(*ath);
        let nonce = challenge.as_deref().or(nonce);
        let proof = key.prove(&Proof { method, url, ath, nonce, now, id })?;
        rewrite.extra_credentials.push(proof);
        Ok(())
    }

    /// The URL that redirected here, if one did.
    #[inline]
    pub fn redirected_from(&self) -> Option<&Url> {
        self.rewrite.as_ref()?.from.as_ref()
    }

    /// Whether to send the body. If not, a redirect has made the request a GET.
    #[inline]
    pub fn has_body(&self) -> bool {
        !self.rewrite.as_ref().is_some_and(|rewrite| rewrite.as_get)
    }

    /// Whether a browser should send and keep its cookies for this request.
    pub fn uses_browser_cookies(&self) -> bool {
        self.browser_cookies
    }

    /// Turns copies of the request's method and headers into this attempt's.
    ///
    /// # Errors
    ///
    /// If the request has so many headers that there is no room for the token.
    #[inline]
    pub fn apply(self, method: &mut Method, headers: &mut HeaderMap) -> Result<(), Error> {
        if let Some(rewrite) = self.rewrite {
            rewrite.apply(method, headers)?;
        }
        insert(headers, self.credential)
    }

    /// This attempt's head, for a client that takes an [`http::Request`].
    ///
    /// # Errors
    ///
    /// If a redirect's URL is not a valid URI, or as for [`apply`](Self::apply).
    #[inline]
    pub fn head(self, original: &Parts) -> Result<Parts, Error> {
        let mut parts = original.clone();
        if let Some(url) = self.url() {
            let uri = url[..url::Position::AfterQuery].parse();
            parts.uri =
                uri.map_err(|_| misuse("the request leads to a URL that cannot be sent"))?;
        }
        self.apply(&mut parts.method, &mut parts.headers)?;
        Ok(parts)
    }
}

impl Rewrite {
    fn apply(self, method: &mut Method, headers: &mut HeaderMap) -> Result<(), Error> {
        if self.as_get {
            *method = Method::GET;
            let of_content = [CONTENT_ENCODING, CONTENT_LANGUAGE, CONTENT_LENGTH, CONTENT_LOCATION];
            for name in of_content.into_iter().chain([CONTENT_TYPE, EXPECT, TRANSFER_ENCODING]) {
                headers.remove(name);
            }
        }
        if let Some(token_header) = self.cross_origin {
            let sensitive = headers.iter().filter(|(_, value)| value.is_sensitive());
            let sensitive: Vec<_> = sensitive.map(|(name, _)| name.clone()).collect();
            let usual = [token_header, AUTHORIZATION, COOKIE, PROXY_AUTHORIZATION, HOST];
            for name in sensitive.into_iter().chain(usual) {
                headers.remove(name);
            }
        }
        self.extra_credentials.into_iter().try_for_each(|header| insert(headers, Some(header)))
    }
}

#[inline]
fn insert(headers: &mut HeaderMap, header: Option<Header>) -> Result<(), Error> {
    match header.map(|(name, value)| headers.try_insert(name, value)) {
        Some(Err(_)) => Err(misuse("the request has too many headers")),
        _ => Ok(()),
    }
}

impl fmt::Debug for Attempt {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Attempt").field("has_body", &self.has_body()).finish_non_exhaustive()
    }
}
