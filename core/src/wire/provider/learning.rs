//! The settings of a provider that learns its issuer from a resource, or its client from the issuer.
#![cfg_attr(not(feature = "sign-in"), allow(dead_code))]

use url::Url;

use crate::Error;
use crate::error::misconfigured;
use crate::wire::text::origin::parse_trusted;
#[cfg(feature = "sign-in")]
use {super::Provider, crate::wire::text::encoding::tidy};

/// A protected resource (RFC 9728).
#[derive(Clone)]
pub(crate) struct Resource {
    /// As the user gave it, without a fragment.
    pub url: Url,
    /// What its metadata calls it.
    pub name: String,
    /// It has no metadata, and is taken for its own issuer, as servers of MCP 2025-03-26 are.
    pub is_own_issuer: bool,
    /// What its metadata says to ask for.
    pub scopes: Vec<String>,
    /// What it has asked for when it was probed.
    pub challenged: Vec<String>,
}

/// How to come by a client, if the user has given none.
#[derive(Clone, Default)]
pub(crate) struct Enrolment {
    pub registers: bool,
    /// The user's part of a registration request.
    pub metadata: Vec<(String, String)>,
    /// The client's id, at a server that takes client ID metadata documents.
    pub document_url: Option<String>,
}

impl Resource {
    pub(super) fn check(&self, plain_http: bool) -> Result<(), Error> {
        parse_trusted("the resource", self.url.as_str(), plain_http).map(drop)
    }
}

impl Enrolment {
    pub(crate) fn is_on(&self) -> bool {
        self.registers || self.document_url.is_some()
    }

    pub(super) fn check(&self, is_discovered: bool) -> Result<(), Error> {
        if self.is_on() && !is_discovered {
            return Err(misconfigured(
                "a client registers only with Provider::issuer or Provider::resource",
            ));
        }
        let is_id =
            |url: Url| url.scheme() == "https" && url.path() != "/" && url.fragment().is_none();
        match &self.document_url {
            Some(url) if !Url::parse(url).is_ok_and(is_id) => {
                Err(misconfigured("a client's metadata URL is HTTPS, with a path and no fragment"))
            }
            _ => Ok(()),
        }
    }
}

/// # A server that is known only by its URL
#[cfg(feature = "sign-in")]
impl Provider {
    /// A protected resource that names its own authorization server (RFC 9728), as an MCP server does.
    /// Its origin may receive the token. While nobody is signed in, requests go out with none.
    ///
    /// The client is the one of [`client_id`](Self::client_id), else that of
    /// [`client_metadata_url`](Self::client_metadata_url), else one that is registered at the first sign-in.
    ///
    /// ```
    /// # use tokenkeeper_core::wire::Provider;
    /// let provider = Provider::resource("https://mcp.example.com/mcp").register("My app");
    /// ```
    pub fn resource(url: impl AsRef<str>) -> Self {
        let mut provider = Self::oauth2("", "");
        let mut url = match parse_trusted("the resource", url.as_ref(), true) {
            Ok(url) => url,
            Err(fault) => return provider.invalid(fault.message()),
        };
        url.set_fragment(None);
        let origin = url.origin().ascii_serialization();
        provider.server.enrolment.registers = true;
        provider.server.resource = Some(Box::new(Resource {
            url,
            name: String::new(),
            is_own_issuer: false,
            scopes: Vec::new(),
            challenged: Vec::new(),
        }));
        provider.base_url(origin)
    }

    /// Sets the client's id. With a [`resource`](Self::resource), say whose client it is with
    /// [`expected_issuer`](Self::expected_issuer). Otherwise it belongs to the first issuer that is named.
    pub fn client_id(mut self, id: impl AsRef<str>) -> Self {
        self.token.client_mut().set_id(id.as_ref());
        self
    }

    /// Sets the URL of your app's client ID metadata document, which is its id at a server that takes
    /// those.
    pub fn client_metadata_url(mut self, url: impl AsRef<str>) -> Self {
        self.server.enrolment.document_url = Some(tidy(url.as_ref()).into());
        self
    }

    /// Registers a client (RFC 7591) if the client's id is empty. Users see `name` when they sign in.
    pub fn register(mut self, name: impl Into<String>) -> Self {
        self.server.enrolment.registers = true;
        self.client_metadata("client_name", name)
    }

    /// Adds a string to the request that registers the client, such as `client_uri` or `scope`.
    pub fn client_metadata(mut self, name: impl Into<String>, value: impl Into<String>) -> Self {
        self.server.enrolment.metadata.push((name.into(), value.into()));
        self
    }
}
