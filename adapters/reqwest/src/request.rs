use std::{fmt, sync::Arc, time::Duration};

use reqwest::header::{HeaderMap, HeaderName, HeaderValue};
use reqwest::{Body, Request, Response};
use tokenkeeper::{BASE_URL, http};

use crate::Error;
use crate::call::{Inner, Outgoing, PUBLIC_FRAGMENT};

/// Like [`reqwest::RequestBuilder`].
#[must_use]
pub struct RequestBuilder {
    pub(crate) client: Arc<Inner>,
    inner: reqwest::RequestBuilder,
    public: bool,
    /// It was given a path, which has been joined to the base URL.
    is_spelled_out: bool,
}

macro_rules! forward {
    ($($(#[$gate:meta])* $name:ident($($argument:ident: $kind:ty),*);)*) => {$(
        #[doc = concat!("See [`reqwest::RequestBuilder::", stringify!($name), "`].")]
        $(#[$gate])*
        pub fn $name(self, $($argument: $kind),*) -> Self {
            self.map(|inner| inner.$name($($argument),*))
        }
    )*};
}

impl RequestBuilder {
    #[inline]
    pub(crate) fn new(
        client: Arc<Inner>,
        inner: reqwest::RequestBuilder,
        is_spelled_out: bool,
    ) -> Self {
        Self { client, inner, public: false, is_spelled_out }
    }

    /// Sends this request with no token, and never refreshes for it. A request that sets the
    /// token's header itself is treated the same way.
    pub fn public(mut self) -> Self {
        self.public = true;
        self
    }

    /// See [`reqwest::RequestBuilder::header`].
    pub fn header<K, V>(self, key: K, value: V) -> Self
    where
        HeaderName: TryFrom<K, Error: Into<http::Error>>,
        HeaderValue: TryFrom<V, Error: Into<http::Error>>,
    {
        self.map(|inner| inner.header(key, value))
    }

    forward! {
        headers(headers: HeaderMap);
        basic_auth(username: impl fmt::Display, password: Option<impl fmt::Display>);
        bearer_auth(token: impl fmt::Display);
        body(body: impl Into<Body>);
        timeout(timeout: Duration);
        #[cfg(not(target_family = "wasm"))]
        version(version: http::Version);
        #[cfg(feature = "query")]
        query(query: &(impl serde::Serialize + ?Sized));
        #[cfg(feature = "form")]
        form(form: &(impl serde::Serialize + ?Sized));
        #[cfg(feature = "json")]
        json(json: &(impl serde::Serialize + ?Sized));
        #[cfg(feature = "multipart")]
        multipart(form: reqwest::multipart::Form);
    }

    /// Applies any other method of reqwest's builder.
    pub fn map(
        self,
        change: impl FnOnce(reqwest::RequestBuilder) -> reqwest::RequestBuilder,
    ) -> Self {
        Self { inner: change(self.inner), ..self }
    }

    /// A copy, unless the body is a stream.
    pub fn try_clone(&self) -> Option<Self> {
        Some(Self { client: self.client.clone(), inner: self.inner.try_clone()?, ..*self })
    }

    /// The request, for [`Client::execute`](crate::Client::execute). It has no token yet, a relative path is beneath
    /// [`BASE_URL`], and a public one is marked in its URL's fragment.
    ///
    /// # Errors
    ///
    /// If the URL or a header is malformed.
    pub fn build(self) -> reqwest::Result<Request> {
        let mut request = self.inner.build()?;
        // Another account's client may send it, with a base URL of its own.
        let base = self.client.session.url_for("/").filter(|_| self.is_spelled_out);
        let path = base.and_then(|base| request.url().as_str().strip_prefix(base.as_str()));
        if let Some(Ok(relative)) = path.map(|path| format!("{BASE_URL}/{path}").parse()) {
            *request.url_mut() = relative;
        }
        if self.public {
            request.url_mut().set_fragment(Some(PUBLIC_FRAGMENT));
        }
        Ok(request)
    }

    /// Sends the request, and again with a new token if the first is rejected.
    ///
    /// A stream, a file or a multipart form is sent only once: if it is rejected, the token is
    /// refreshed and you get that reply.
    ///
    /// # Errors
    ///
    /// If there is no token, or the request fails.
    ///
    /// # Cancel safety
    ///
    /// Dropping this future does not stop a refresh that it began.
    pub async fn send(self) -> Result<Response, Error> {
        let (http, request) = self.inner.build_split();
        let client = &*self.client;
        client.session.send(&mut Outgoing::new(client, request?, self.public, &http)).await
    }
}

/// The URL and the headers are left out, since they may hold the caller's own secrets.
impl fmt::Debug for RequestBuilder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("RequestBuilder").field("public", &self.public).finish_non_exhaustive()
    }
}
