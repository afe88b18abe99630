//! RFC 8414 and OpenID Connect Discovery.

use std::fmt;

use http::{HeaderMap, Method, Request, StatusCode};
use url::Url;

use super::reach;
use crate::error::misconfigured;
use crate::wire::credential::lifetime;
use crate::wire::exchange::builder::{BodyFormat, TokenRequestBuilder};
use crate::wire::exchange::client::ClientAuth;
use crate::wire::exchange::grant::ClientAudience;
use crate::wire::protocol::Protocol;
use crate::wire::provider::server::{Endpoint, Metadata};
use crate::wire::secret::vault::Vault;
use crate::wire::text::origin::label;
use crate::wire::text::{encoding::tidy, json, reply::Reply, scrub::Secrets};
use crate::{Error, ErrorKind, Moment};

const OTHER_WAYS: &str = "If its document is elsewhere, add .discovery_url(…), or name the endpoints \
                          with Provider::oauth2";

/// The search for an issuer's metadata. Send each [`request`](Self::request) as you would a token
/// call, until [`answered`](Self::answered) gives the protocol.
pub struct Discovery<'a> {
    protocol: &'a Protocol,
    issuer: &'a str,
    /// Those that are left, last first.
    urls: Vec<Url>,
    /// The most telling so far.
    fault: Option<Error>,
    /// Of the replies that held no document.
    statuses: Vec<String>,
}

impl<'a> Discovery<'a> {
    /// `None` if the provider has no issuer.
    pub fn new(protocol: &'a Protocol) -> Option<Self> {
        let issuer = protocol.issuer()?;
        let base = Url::parse(issuer).ok()?;
        let path = base.path().trim_end_matches('/');
        let [openid, oauth] =
            ["/.well-known/openid-configuration", "/.well-known/oauth-authorization-server"];
        // Each standard has its own place for an issuer's path, and some servers use the other's.
        let places = [[path, openid], [oauth, path], [openid, path], [path, oauth]];
        // MCP has an order of its own.
        let of_resource = [[oauth, path], [openid, path], [path, openid], [path, oauth]];
        let places = if protocol.resource().is_some() { of_resource } else { places };
        let places = places[..if path.is_empty() { 2 } else { 4 }].iter().rev().map(|parts| {
            let mut url = base.clone();
            url.set_path(&parts.concat());
            url
        });
        let given = protocol.server.discovery_url.as_ref().and_then(|it| Url::parse(tidy(it)).ok());
        let urls = given.map_or_else(|| places.collect(), |url| vec![url]);
        Some(Self { protocol, issuer, urls, fault: None, statuses: Vec::new() })
    }

    /// The next request.
    ///
    /// # Errors
    ///
    /// Once there is nowhere left to look.
    pub fn request(&self) -> Result<Request<Vec<u8>>, Error> {
        let url = self.urls.last().ok_or_else(|| {
            self.fault.clone().unwrap_or_else(|| {
                misconfigured(format!(
                    "{} has no RFC 8414 or OpenID discovery document (it answered {}); check the \
                     issuer's URL, whose redirects are not followed. {OTHER_WAYS}",
                    self.issuer,
                    self.statuses.join(", then ")
                ))
            })
        })?;
        document_request(url)
    }

    /// The protocol with its endpoints, if the reply is the issuer's metadata.
    pub fn answered(&mut self, reply: &Reply<'_>, now: Moment) -> Option<Protocol> {
        let url = self.urls.pop()?;
        let status = reply.status();
        self.statuses.push(status.to_string());
        self.statuses.dedup();
        if let Some(error) = outage(&url, reply, now) {
            self.fault.get_or_insert(error);
        } else if status.is_success() {
            match self.read(reply) {
                Ok(Some(found)) => return Some(found),
                Ok(None) => {}
                Err(error) => self.fault = Some(error.at(label(&url))),
            }
        }
        if self.urls.is_empty() && self.fault.is_none() { self.by_convention() } else { None }
    }

    /// A server of MCP 2025-03-26 that publishes nothing has its endpoints at these paths.
    fn by_convention(&self) -> Option<Protocol> {
        self.protocol.server.resource.as_ref().filter(|it| it.is_own_issuer)?;
        let at = |path: &str| [self.issuer, path].concat();
        let document = serde_json::json!({
            "issuer": self.issuer,
            "authorization_endpoint": at("/authorize"),
            "token_endpoint": at("/token"),
            "registration_endpoint": at("/register"),
            "code_challenge_methods_supported": ["S256"],
        });
        self.read(&Reply::new(StatusCode::OK, &HeaderMap::new(), document.to_string().as_bytes()))
            .ok()?
    }

    /// The error for a request that got no reply.
    pub fn failed(self, cause: &Error) -> Error {
        let message = format!("no discovery document from {}: {}", self.issuer, cause.message());
        cause.retold(message)
    }

    /// `None` for a page that a site gives for any path.
    fn read(&self, reply: &Reply<'_>) -> Result<Option<Protocol>, Error> {
        let mut found = self.protocol.clone();
        let limit = self.protocol.max_document;
        if reply.length() > limit {
            return Err(misconfigured(format!("it is over {limit} bytes (Policy::max_document)")));
        }
        let Some(issuer) = reply.string("issuer") else { return Ok(None) };
        if !is_same_issuer(&issuer, self.issuer) {
            let theirs = Secrets::default().summary(&issuer);
            let ours = self.issuer;
            return Err(misconfigured(format!(
                "its issuer is {theirs}, which is not {ours}; use that one. {OTHER_WAYS}"
            )));
        }
        let lacks = |list: &str, name: &str| json::lists(reply.text(), list, name) == Some(false);
        // MCP forbids a sign-in at a server that does not say.
        let has_pkce = json::lists(reply.text(), "code_challenge_methods_supported", "S256");
        if found.token_url.is_none() {
            let url = self.endpoint(reply, "token_endpoint");
            found.token_url = Some(url.ok_or_else(|| misconfigured("it has no token_endpoint"))??);
        }
        let methods = "token_endpoint_auth_methods_supported";
        if lacks(methods, "client_secret_basic") && !lacks(methods, "client_secret_post") {
            found.token.client_mut().set_default_auth(ClientAuth::Post);
        }
        // The revision of RFC 7523 wants this, since an endpoint's URL is another server's to claim.
        found
            .token
            .options_mut()
            .client_audience
            .get_or_insert(ClientAudience::Fixed(issuer.clone()));
        found.server.metadata = Some(Metadata {
            issuer,
            urls: Endpoint::ALL.map(|endpoint| self.endpoint(reply, endpoint.name())),
            sends_iss: reply.field_is("authorization_response_iss_parameter_supported", "true"),
            lacks_pkce: !has_pkce.unwrap_or(self.protocol.resource().is_none()),
            demands_push: reply.field_is("require_pushed_authorization_requests", "true"),
            takes_metadata_documents: reply
                .field_is("client_id_metadata_document_supported", "true"),
            document: reply.text().into(),
            // Entra needs none, and where users may not consent it shuts out all but administrators.
            takes_consent_prompt: reply.field("cloud_instance_name").is_none()
                && !lacks("prompt_values_supported", "consent"),
        });
        Ok(Some(found))
    }

    /// G9. A remote issuer may not send us to this machine in the clear either.
    fn endpoint(&self, reply: &Reply<'_>, name: &str) -> Option<Result<Url, Error>> {
        let plain_http = self.protocol.server.plain_http;
        let what = format!("the issuer's {name}");
        let url = reach::parse_named(&self.protocol.server, &what, &reply.string(name)?);
        Some(url.and_then(|url| match url.scheme() {
            "http" if self.issuer.starts_with("https") && !plain_http => Err(misconfigured(
                format!("the issuer's {name} is plain HTTP, and the issuer is not"),
            )),
            _ => Ok(url),
        }))
    }
}

pub(super) fn document_request(url: &Url) -> Result<Request<Vec<u8>>, Error> {
    let vault = Vault::default();
    let request = TokenRequestBuilder::new(url.clone(), &vault, Moment::default());
    Ok(request.build(&Method::GET, BodyFormat::Form)?.0)
}

/// The error, if the reply from `url` says to try later.
pub(super) fn outage(url: &Url, reply: &Reply<'_>, now: Moment) -> Option<Error> {
    let status = Some(reply.status()).filter(|it| matches!(it.as_u16(), 408 | 429 | 500..))?;
    let error = Error::new(ErrorKind::Transient, format!("{} answered {status}", label(url)));
    Some(match lifetime::retry_after(reply, now.wall()) {
        Some(wait) => error.with_retry_after(wait),
        None => error,
    })
}

/// They must be identical (RFC 8414, section 3.3), but an empty path and `/` are one URL.
pub(super) fn is_same_issuer(a: &str, b: &str) -> bool {
    let is_root = |url: &str| url.matches('/').count() == 2;
    let [a, b] = [a, b].map(|url| url.strip_suffix('/').filter(|it| is_root(it)).unwrap_or(url));
    a == b
}

impl fmt::Debug for Discovery<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Discovery").field("issuer", &self.issuer).finish_non_exhaustive()
    }
}
