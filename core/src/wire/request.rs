//! An API request as the core sees it, and one attempt at it as a transport must send it.

use std::fmt;

use http::header::{
    AUTHORIZATION, CONTENT_ENCODING, CONTENT_LANGUAGE, CONTENT_LENGTH, CONTENT_LOCATION,
    CONTENT_TYPE, COOKIE, EXPECT, HOST, PROXY_AUTHORIZATION, TRANSFER_ENCODING,
};
use http::{HeaderMap, HeaderName, HeaderValue, Method, Uri, request::Parts};
use url::Url;

use super::{BASE_URL, misuse};
use crate::Error;

/// Put this in a request's extensions to send it with no token and no refresh.
#[derive(Clone, Copy, Debug, Default)]
pub struct Public;

/// The request as its caller wrote it, but for the body.
#[derive(Clone, Copy)]
pub struct Head<'a> {
    pub(super) method: &'a Method,
    target: Target<'a>,
    pub(super) headers: &'a HeaderMap,
    pub(super) public: bool,
}

/// Each client's own URL type, so that the common request is neither copied nor parsed again.
#[derive(Clone, Copy)]
enum Target<'a> {
    Uri(&'a Uri),
    Url(&'a Url),
}

impl<'a> Head<'a> {
    /// For a client that does not use [`http::Request`]. A relative path goes under [`BASE_URL`].
    #[inline]
    pub fn new(method: &'a Method, url: &'a Url, headers: &'a HeaderMap, public: bool) -> Self {
        Self { method, target: Target::Url(url), headers, public }
    }

    /// The scheme, authority and path, as written.
    #[inline]
    pub(super) fn pieces(&self) -> (&'a str, &'a str, &'a str) {
        match self.target {
            Target::Url(url) => (url.scheme(), url.authority(), url.path()),
            Target::Uri(uri) => {
                let authority = uri.authority().map_or("", |authority| authority.as_str());
                (uri.scheme_str().unwrap_or(""), authority, uri.path())
            }
        }
    }

    /// Whether it is a gRPC call.
    pub fn is_grpc(&self) -> bool {
        self.headers
            .get(CONTENT_TYPE)
            .is_some_and(|it| it.as_bytes().starts_with(b"application/grpc"))
    }

    pub(super) fn url(&self) -> Result<Url, Error> {
        let text = match self.target {
            Target::Url(url) => return Ok(url.clone()),
            Target::Uri(uri) if uri.scheme().is_some() => uri.to_string(),
            Target::Uri(uri) if uri.path().starts_with('/') => format!("{BASE_URL}{uri}"),
            Target::Uri(_) => String::new(),
        };
        Url::parse(&text)
            .map_err(|_| misuse("the URL must be absolute, or a path that begins with /"))
    }
}

impl<'a> From<&'a Parts> for Head<'a> {
    #[inline]
    fn from(parts: &'a Parts) -> Self {
        let public = parts.extensions.get::<Public>().is_some();
        Self {
            method: &parts.method,
            target: Target::Uri(&parts.uri),
            headers: &parts.headers,
            public,
        }
    }
}

impl fmt::Debug for Head<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Head").field("method", self.method).finish_non_exhaustive()
    }
}

/// How one send differs from the request as its caller wrote it.
pub struct Attempt {
    pub(super) credential: Option<Header>,
    /// `None` for the common request, which goes as written but for its token.
    pub(super) detour: Option<Box<Detour>>,
    pub(super) browser_cookies: bool,
}

pub(super) type Header = (HeaderName, HeaderValue);

pub(super) struct Detour {
    pub url: Url,
    /// The URL that redirected to it.
    pub from: Option<Url>,
    pub as_get: bool,
    /// Set when a redirect has left the first origin; names the header that carries tokens.
    pub abroad: Option<HeaderName>,
    pub second_credential: Option<Header>,
}

impl Attempt {
    /// Where to send it, if not to the URL as written.
    #[inline]
    pub fn url(&self) -> Option<&Url> {
        self.detour.as_ref().map(|detour| &detour.url)
    }

    /// The URL that redirected here, if one did.
    #[inline]
    pub fn redirected_from(&self) -> Option<&Url> {
        self.detour.as_ref()?.from.as_ref()
    }

    /// Whether to send the body. If not, a redirect has made the request a GET.
    #[inline]
    pub fn has_body(&self) -> bool {
        !self.detour.as_ref().is_some_and(|detour| detour.as_get)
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
        if let Some(detour) = self.detour {
            detour.apply(method, headers)?;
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

impl Detour {
    fn apply(self, method: &mut Method, headers: &mut HeaderMap) -> Result<(), Error> {
        if self.as_get {
            *method = Method::GET;
            let of_content = [CONTENT_ENCODING, CONTENT_LANGUAGE, CONTENT_LENGTH, CONTENT_LOCATION];
            for name in of_content.into_iter().chain([CONTENT_TYPE, EXPECT, TRANSFER_ENCODING]) {
                headers.remove(name);
            }
        }
        if let Some(token_header) = self.abroad {
            let sensitive = headers.iter().filter(|(_, value)| value.is_sensitive());
            let sensitive: Vec<_> = sensitive.map(|(name, _)| name.clone()).collect();
            let usual = [token_header, AUTHORIZATION, COOKIE, PROXY_AUTHORIZATION, HOST];
            for name in sensitive.into_iter().chain(usual) {
                headers.remove(name);
            }
        }
        insert(headers, self.second_credential)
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
