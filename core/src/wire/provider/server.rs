//! The authorization server's other endpoints, which only a sign-in or a revocation uses.

use url::Url;

use super::learning::{Enrolment, Resource};
use crate::Error;
use crate::error::misconfigured;
use crate::wire::text::origin::parse_trusted;
use crate::wire::text::{claims, encoding::tidy};

#[derive(Clone, Copy)]
pub(crate) enum Endpoint {
    Authorization,
    Device,
    Revocation,
    PushedAuthorization,
    Registration,
}

#[derive(Clone, Default)]
pub(crate) struct Server {
    /// As the user gave it.
    pub issuer: Option<String>,
    /// Where its document is, if not in a usual place.
    pub discovery_url: Option<String>,
    /// What it calls itself in a callback, if there is no document to say.
    pub expected_issuer: Option<String>,
    /// The user's, by [`Endpoint`]. They win over those that are discovered.
    urls: [Option<String>; Endpoint::ALL.len()],
    pub sign_in_params: Vec<(String, String)>,
    pub plain_http: bool,
    /// Whether to push a sign-in's request although the server does not demand it.
    #[cfg(feature = "sign-in")]
    pub pushes: bool,
    /// `None` unless the issuer is learned from a resource.
    pub resource: Option<Box<Resource>>,
    pub enrolment: Enrolment,
    #[cfg(feature = "sign-in")]
    pub metadata: Option<Metadata>,
}

/// What a discovery document says.
#[cfg(feature = "sign-in")]
#[derive(Clone)]
pub(crate) struct Metadata {
    pub issuer: String,
    /// A bad one matters only to whoever needs it.
    pub urls: [Option<Result<Url, Error>>; Endpoint::ALL.len()],
    pub sends_iss: bool,
    pub lacks_pkce: bool,
    /// Whether `prompt=consent` may be sent unasked.
    pub takes_consent_prompt: bool,
    pub demands_push: bool,
    pub takes_metadata_documents: bool,
    /// The whole of it, for the few fields that only a resource's sign-in or a registration reads.
    pub document: std::sync::Arc<str>,
}

impl Endpoint {
    pub(crate) const ALL: [Self; 5] = [
        Self::Authorization,
        Self::Device,
        Self::Revocation,
        Self::PushedAuthorization,
        Self::Registration,
    ];

    /// In RFC 8414, and as a method of `Provider`.
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Authorization => "authorization_endpoint",
            Self::Device => "device_authorization_endpoint",
            Self::Revocation => "revocation_endpoint",
            Self::PushedAuthorization => "pushed_authorization_request_endpoint",
            Self::Registration => "registration_endpoint",
        }
    }
}

impl Server {
    pub(super) fn set(&mut self, endpoint: Endpoint, url: &str) {
        self.urls[endpoint as usize] = Some(url.into());
    }

    pub(crate) fn add_claims(&mut self, demanded: &str) {
        let own = self.sign_in_params.iter().rfind(|(name, _)| name == "claims");
        let merged = claims::merge(own.map(|(_, value)| value.as_str()), demanded);
        self.sign_in_params.push(("claims".into(), merged));
    }

    pub(super) fn check(mut self, plain_http: bool) -> Result<Self, Error> {
        self.plain_http = plain_http;
        Endpoint::ALL
            .into_iter()
            .filter_map(|it| self.given(it))
            .try_for_each(|url| url.map(drop))?;
        if let Some(resource) = &self.resource {
            resource.check(plain_http)?;
        }
        self.enrolment.check(self.is_discovered())?;
        if let Some(url) = &self.discovery_url {
            parse_trusted("the discovery URL", url, plain_http)?;
            if self.issuer.is_none() {
                return Err(misconfigured("a discovery URL needs Provider::issuer"));
            }
        }
        if let Some(issuer) = &mut self.issuer {
            parse_issuer(issuer, plain_http)?;
            *issuer = tidy(issuer).into();
        }
        Ok(self)
    }

    pub(crate) fn is_discovered(&self) -> bool {
        self.issuer.is_some() || self.resource.is_some()
    }

    #[cfg(feature = "sign-in")]
    pub(crate) fn url(&self, endpoint: Endpoint) -> Result<Url, Error> {
        let discovered = || self.metadata.as_ref()?.urls[endpoint as usize].clone();
        self.given(endpoint).or_else(discovered).unwrap_or_else(|| {
            let name = endpoint.name();
            Err(misconfigured(match self.issuer {
                Some(_) => format!("the issuer publishes no {name}; if it has one, set .{name}(…)"),
                None => format!("no {name} is known; set .{name}(…), or use Provider::issuer"),
            }))
        })
    }

    /// Whether a callback with this `iss` may be from this server (RFC 9207, section 2.4).
    #[cfg(feature = "sign-in")]
    pub(crate) fn may_have_sent(&self, iss: Option<&str>) -> bool {
        match (&self.metadata, &self.expected_issuer, iss) {
            (Some(metadata), _, None) => !metadata.sends_iss,
            (Some(metadata), _, Some(iss)) => iss == metadata.issuer,
            (None, Some(expected), Some(iss)) => {
                is_issuer(expected, iss) || self.has_moved_to(expected, iss)
            }
            (None, ..) => true,
        }
    }

    /// A preset that was pointed at another cloud no longer knows more of its issuer than the host.
    #[cfg(feature = "sign-in")]
    fn has_moved_to(&self, expected: &str, iss: &str) -> bool {
        let Ok(endpoint) = self.url(Endpoint::Authorization) else { return false };
        let is_there = |url| Url::parse(url).is_ok_and(|url| url.origin() == endpoint.origin());
        !is_there(expected) && is_there(iss)
    }

    fn given(&self, endpoint: Endpoint) -> Option<Result<Url, Error>> {
        let text = self.urls[endpoint as usize].as_ref()?;
        Some(parse_trusted(&format!("the {}", endpoint.name()), text, self.plain_http))
    }
}

#[cfg(feature = "sign-in")]
impl Metadata {
    /// Whether the document's `list` has `name`. `None` if there is no such list.
    pub(crate) fn lists(&self, list: &str, name: &str) -> Option<bool> {
        crate::wire::text::json::lists(&self.document, list, name)
    }
}

pub(crate) fn parse_issuer(text: &str, plain_http: bool) -> Result<Url, Error> {
    let url = parse_trusted("the issuer", text, plain_http)?;
    if url.query().is_some() || url.fragment().is_some() || url.path().contains("/.well-known/") {
        return Err(misconfigured("an issuer's URL has no query, fragment or /.well-known/"));
    }
    Ok(url)
}

#[cfg(feature = "sign-in")]
fn is_issuer(expected: &str, iss: &str) -> bool {
    let Some((start, end)) = expected.split_once("{tenantid}") else { return iss == expected };
    let tenant = iss.strip_prefix(start).and_then(|rest| rest.strip_suffix(end));
    tenant.is_some_and(|tenant| !tenant.contains('/'))
}
