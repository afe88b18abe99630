//! A protected resource's metadata (RFC 9728), and the issuer that it leads to.

use std::fmt;

use http::Request;
use url::Url;

use super::challenge::{Challenge, scope_list};
use super::discovery::{document_request, is_same_issuer, outage};
use super::{Demands, Registration, reach};
use crate::error::misconfigured;
use crate::wire::exchange::param::Param;
use crate::wire::protocol::Protocol;
use crate::wire::provider::server::parse_issuer;
use crate::wire::text::origin::{label, same_origin};
use crate::wire::text::{json, reply::Reply, scrub::Secrets};
use crate::{Error, Moment};

const WELL_KNOWN: &str = "/.well-known/oauth-protected-resource";
/// The record keeps an issuer's URL and a resource's name.
const MAX_URL_BYTES: usize = 2 << 10;
const MAX_ISSUERS: usize = 16;

/// The search for a resource's metadata. Send each [`request`](Self::request) as you would a token call,
/// and give its reply to [`answered`](Self::answered). When there is none left, [`finish`](Self::finish).
pub struct ResourceDiscovery<'a> {
    protocol: &'a Protocol,
    resource: &'a Url,
    /// No request has met a challenge yet, so the resource is asked for one.
    must_probe: bool,
    /// The scopes of that challenge.
    challenged: Vec<String>,
    /// Those that are left, last first.
    urls: Vec<Url>,
    outcome: Option<Result<ResourceMetadata, Error>>,
}

/// What a resource says of itself.
#[derive(Clone, Debug)]
pub struct ResourceMetadata {
    name: String,
    /// Empty if it has no metadata.
    issuers: Vec<String>,
    scopes: Vec<String>,
    challenged: Vec<String>,
}

impl<'a> ResourceDiscovery<'a> {
    /// `None` if the provider has no resource.
    pub fn new(protocol: &'a Protocol, demands: &Demands) -> Option<Self> {
        let resource = &protocol.server.resource.as_ref()?.url;
        let mut root = resource.clone();
        root.set_path(WELL_KNOWN);
        let mut own = root.clone();
        own.set_path(&[WELL_KNOWN, resource.path().trim_end_matches('/')].concat());
        root.set_query(None);
        let mut urls = vec![root, own];
        urls.dedup();
        let must_probe = !demands.wants_token();
        let mut discovery =
            Self { protocol, resource, must_probe, challenged: Vec::new(), urls, outcome: None };
        discovery.try_first(demands.metadata_url());
        Some(discovery)
    }

    /// The next request, if there is one.
    ///
    /// # Errors
    ///
    /// If its URL is too long.
    pub fn request(&self) -> Result<Option<Request<Vec<u8>>>, Error> {
        let url = if self.must_probe { Some(self.resource) } else { self.urls.last() };
        url.map(document_request).transpose()
    }

    /// Whether to read the body of that request's reply. The resource's own may be a stream with no end.
    pub fn wants_body(&self) -> bool {
        !self.must_probe
    }

    /// Takes the reply to the last request.
    pub fn answered(&mut self, reply: &Reply<'_>, now: Moment) {
        if std::mem::take(&mut self.must_probe) {
            let challenge = Challenge::read(reply).unwrap_or_default();
            self.try_first(challenge.metadata_url.as_deref());
            self.challenged = challenge.scopes;
            return;
        }
        let Some(url) = self.urls.pop() else { return };
        let outcome = match outage(&url, reply, now) {
            Some(error) => Some(Err(error)),
            None if reply.status().is_success() => {
                self.read(reply).map_err(|it| it.at(label(&url))).transpose()
            }
            None => None,
        };
        // The root's document may be another resource's, so it does not stand in for one that has failed.
        if outcome.is_some() {
            self.outcome = outcome;
            self.urls.clear();
        }
    }

    /// The error for a request that got no reply.
    pub fn failed(self, cause: &Error) -> Error {
        let message = format!("no metadata from {}: {}", label(self.resource), cause.message());
        cause.retold(message)
    }

    /// What was found. A resource that has no metadata is its own issuer.
    ///
    /// # Errors
    ///
    /// If its metadata could not be had, or cannot be used.
    pub fn finish(self) -> Result<ResourceMetadata, Error> {
        let name = self.resource.as_str().into();
        let none = ResourceMetadata {
            name,
            issuers: Vec::new(),
            scopes: Vec::new(),
            challenged: Vec::new(),
        };
        Ok(ResourceMetadata { challenged: self.challenged, ..self.outcome.unwrap_or(Ok(none))? })
    }

    fn try_first(&mut self, named: Option<&str>) {
        let url = named.and_then(|it| self.resource.join(it).ok());
        match url.map(|url| {
            reach::parse_named(&self.protocol.server, "the resource_metadata", url.as_str())
        }) {
            Some(Ok(url)) => {
                self.urls.retain(|known| *known != url);
                self.urls.push(url);
            }
            Some(Err(error)) => (self.outcome, self.urls) = (Some(Err(error)), Vec::new()),
            None => {}
        }
    }

    /// `None` for a page that a site gives for any path.
    fn read(&self, reply: &Reply<'_>) -> Result<Option<ResourceMetadata>, Error> {
        let limit = self.protocol.max_document;
        if reply.length() > limit {
            return Err(misconfigured(format!("it is over {limit} bytes (Policy::max_document)")));
        }
        let strings = |name| {
            json::find(reply.text(), name)
                .into_iter()
                .flat_map(json::items)
                .filter_map(json::string)
        };
        let issuers = strings("authorization_servers").filter(|it| it.len() <= MAX_URL_BYTES);
        let issuers = Vec::from_iter(issuers.take(MAX_ISSUERS));
        let Some(name) = reply.string("resource") else {
            return if issuers.is_empty() {
                Ok(None)
            } else {
                Err(misconfigured("it names no resource"))
            };
        };
        if name.len() > MAX_URL_BYTES
            || !Url::parse(&name).is_ok_and(|it| covers(&it, self.resource))
        {
            let theirs = Secrets::default().summary(&name);
            let ours = label(self.resource);
            return Err(misconfigured(format!(
                "it is for the resource {theirs}, and not for {ours}; check the URL"
            )));
        }
        if issuers.is_empty() {
            return Err(misconfigured("it names no authorization_servers"));
        }
        Ok(Some(ResourceMetadata {
            name,
            issuers,
            scopes: scope_list(strings("scopes_supported")),
            challenged: Vec::new(),
        }))
    }
}

impl ResourceMetadata {
    /// The protocol at one of the resource's issuers, ready for a [`Discovery`](super::Discovery). It is
    /// the one that the user expects, else that of a `known` registration, else the first.
    ///
    /// # Errors
    ///
    /// If the resource names no issuer that may be used.
    pub fn locate(
        &self,
        protocol: &Protocol,
        known: Option<&Registration>,
    ) -> Result<Protocol, Error> {
        let expected = protocol.server.expected_issuer.as_deref();
        let origin =
            protocol.server.resource.as_ref().map(|it| it.url.origin().ascii_serialization());
        let at = |issuer: &str| at_issuer(protocol, issuer, &self.name, false);
        let is_fit = |it: &&Registration| {
            !self.has_left(&it.issuer)
                && expected.is_none_or(|issuer| is_same_issuer(issuer, &it.issuer))
        };
        let mut located = match (expected, known.filter(is_fit)) {
            (_, Some(known)) if self.issuers.is_empty() => known.locate(protocol),
            (None, _) if self.issuers.is_empty() => {
                at_issuer(protocol, &origin.unwrap_or_default(), &self.name, true)
            }
            (Some(expected), _) if self.has_left(expected) => Err(misconfigured(format!(
                "the resource does not name the expected issuer {expected}, but {}",
                Secrets::default().summary(&self.issuers.join(", "))
            ))),
            (Some(expected), _) => at(expected),
            (None, Some(known)) => at(&known.issuer),
            (None, None) => {
                let usable = self.issuers.iter().find(|issuer| at(issuer).is_ok());
                at(usable.or(self.issuers.first()).map_or("", String::as_str))
            }
        }?;
        if let Some(resource) = &mut located.server.resource {
            resource.scopes.clone_from(&self.scopes);
            resource.challenged.clone_from(&self.challenged);
        }
        Ok(located)
    }

    /// Whether the resource takes no more tokens from `issuer`. Metadata that has gone missing does not
    /// show that.
    pub fn has_left(&self, issuer: &str) -> bool {
        !self.issuers.is_empty() && !self.names(issuer)
    }

    fn names(&self, issuer: &str) -> bool {
        self.issuers.iter().any(|named| is_same_issuer(named, issuer))
    }
}

/// `name` is sent as the `resource` of every call, just as it was published (RFC 8707).
pub(super) fn at_issuer(
    protocol: &Protocol,
    issuer: &str,
    name: &str,
    is_own_issuer: bool,
) -> Result<Protocol, Error> {
    reach::parse_named(&protocol.server, "the resource's issuer", issuer)?;
    parse_issuer(issuer, protocol.server.plain_http)?;
    let mut located = protocol.clone();
    located.server.issuer = Some(issuer.trim().into());
    if let Some(resource) = &mut located.server.resource {
        resource.is_own_issuer = is_own_issuer;
        resource.name = name.into();
    }
    if !protocol.token.has_param("resource") {
        located.token.add_param(Param::plain("resource", name));
    }
    Ok(located)
}

/// Whether `name` is `resource`, or a folder above it on the same origin.
fn covers(name: &Url, resource: &Url) -> bool {
    let below = resource.path().strip_prefix(name.path().trim_end_matches('/'));
    same_origin(name, resource)
        && below.is_some_and(|rest| rest.is_empty() || rest.starts_with('/'))
        && (name.query().is_none() || name.query() == resource.query())
        && name.fragment().is_none()
}

impl fmt::Debug for ResourceDiscovery<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ResourceDiscovery")
            .field("resource", &label(self.resource))
            .finish_non_exhaustive()
    }
}
