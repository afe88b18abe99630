//! Dynamic client registration (RFC 7591).

use std::fmt;

use http::{Method, Request};
use serde_json::{Value, json};
use url::Url;

use super::authorization::{check_pkce, check_redirect_uri};
use super::discovery::outage;
use crate::error::misconfigured;
use crate::wire::credential::registration::{AuthMethod, Dynamic, Registration};
use crate::wire::exchange::builder::{BodyFormat, TokenRequestBuilder};
use crate::wire::protocol::Protocol;
use crate::wire::provider::server::{Endpoint, Metadata};
use crate::wire::secret::vault::Vault;
use crate::wire::text::origin::label;
use crate::wire::text::{reply::Reply, scrub::Secrets};
use crate::{Error, Moment};

const DEVICE_GRANT: &str = "urn:ietf:params:oauth:grant-type:device_code";
const METHODS: &str = "token_endpoint_auth_methods_supported";
/// Of an id or a secret, which the record keeps. Some servers put the whole registration in the id.
const MAX_VALUE_BYTES: usize = 16 << 10;

/// The call that registers a client. Send its [`request`](Self::request) as you would a token call.
pub struct RegistrationRequest<'a> {
    found: &'a Protocol,
    metadata: &'a Metadata,
    url: Url,
    redirect_uri: Option<&'a str>,
}

impl<'a> RegistrationRequest<'a> {
    /// Prepares it for the issuer that `found` has discovered. `redirect_uri` is `None` for a device's
    /// sign-in.
    ///
    /// # Errors
    ///
    /// If the issuer registers no clients, or could not make that sign-in.
    pub fn new(found: &'a Protocol, redirect_uri: Option<&'a str>) -> Result<Self, Error> {
        let server = &found.server;
        let offer = server.metadata.as_ref().filter(|_| server.enrolment.registers);
        let offer =
            offer.and_then(|it| Some((it, it.urls[Endpoint::Registration as usize].clone()?)));
        let (metadata, url) = offer.ok_or_else(|| {
            misconfigured(format!(
                "no client can be registered with {}; get one from its owner, and set .client_id(…)",
                found.server()
            ))
        })?;
        let redirect_uri =
            redirect_uri.map(|uri| check_redirect_uri(uri, server.plain_http)).transpose()?;
        match redirect_uri {
            Some(_) => server.url(Endpoint::Authorization).and(check_pkce(found))?,
            None => server.url(Endpoint::Device).map(drop)?,
        }
        Ok(Self { found, metadata, url: url?, redirect_uri })
    }

    /// The request.
    ///
    /// # Errors
    ///
    /// If its URL is too long.
    pub fn request(&self) -> Result<Request<Vec<u8>>, Error> {
        let vault = Vault::default();
        let mut request = TokenRequestBuilder::new(self.url.clone(), &vault, Moment::default());
        request.set_body(&self.body().to_string().into())?;
        Ok(request.build(&Method::POST, BodyFormat::Json)?.0)
    }

    /// Reads the reply.
    ///
    /// # Errors
    ///
    /// If the server refused, or registered a client that we cannot be.
    pub fn read(&self, reply: &Reply<'_>, now: Moment) -> Result<Registration, Error> {
        outage(&self.url, reply, now).map_or(Ok(()), Err)?;
        let fault = |text: String| {
            misconfigured(format!("{} registered no usable client: {text}", label(&self.url)))
        };
        let limit = self.found.max_document;
        if reply.length() > limit {
            return Err(fault(format!("its reply is over {limit} bytes (Policy::max_document)")));
        }
        let Some(client_id) = reply.string("client_id").filter(|_| reply.status().is_success())
        else {
            let said =
                ["error", "error_description"].into_iter().filter_map(|name| reply.string(name));
            let said =
                Vec::from_iter(said.map(|text| Secrets::default().summary(&text))).join(": ");
            return Err(fault(format!(
                "it answered {} ({said}); change .client_metadata(…), or get a client from its owner",
                reply.status().as_u16()
            )));
        };
        let client_secret = reply.string("client_secret");
        if client_secret.iter().chain([&client_id]).any(|it| it.len() > MAX_VALUE_BYTES) {
            return Err(fault(format!("its id or secret is over {MAX_VALUE_BYTES} bytes")));
        }
        let auth_method =
            match (reply.string("token_endpoint_auth_method").as_deref(), &client_secret) {
                (Some("none"), _) | (None, None) => AuthMethod::None,
                (Some("client_secret_basic"), Some(_)) => AuthMethod::Basic,
                (Some("client_secret_post"), Some(_)) => AuthMethod::Post,
                (None, Some(_)) => {
                    self.first_offered([AuthMethod::Basic, AuthMethod::Post, AuthMethod::None])
                }
                (Some(_), _) => {
                    return Err(fault("we have nothing for its token_endpoint_auth_method".into()));
                }
            };
        let expires_at =
            reply.field("client_secret_expires_at").and_then(|it| it.parse::<u64>().ok());
        let dynamic = Dynamic {
            client_secret,
            auth_method,
            expires_at: expires_at.filter(|end| *end != 0),
            redirect_uri: self.redirect_uri.map(String::from),
            listener: None,
        };
        Ok(Registration::at(self.found, client_id, Some(dynamic)))
    }

    /// The error for a request that got no reply.
    pub fn failed(&self, cause: &Error) -> Error {
        let message = format!("no reply from {}: {}", label(&self.url), cause.message());
        cause.retold(message)
    }

    fn body(&self) -> Value {
        let is_web = self.redirect_uri.is_some_and(|uri| uri.starts_with("https:"));
        let method = self.first_offered([AuthMethod::None, AuthMethod::Basic, AuthMethod::Post]);
        let mut body = json!({
            "client_name": "tokenkeeper",
            "application_type": if is_web { "web" } else { "native" },
            "token_endpoint_auth_method": method,
        });
        for (name, value) in &self.found.server.enrolment.metadata {
            body[name] = value.as_str().into();
        }
        let mut grants = vec![self.redirect_uri.map_or(DEVICE_GRANT, |_| "authorization_code")];
        if self.metadata.lists("grant_types_supported", "refresh_token") != Some(false) {
            grants.push("refresh_token");
        }
        body["grant_types"] = grants.into();
        body["redirect_uris"] = Vec::from_iter(self.redirect_uri).into();
        body["response_types"] = Vec::from_iter(self.redirect_uri.map(|_| "code")).into();
        body
    }

    /// The first of `methods`, unless the issuer lists only later ones.
    fn first_offered(&self, methods: [AuthMethod; 3]) -> AuthMethod {
        let is_offered = |method: &AuthMethod| {
            self.metadata.lists(METHODS, json!(method).as_str().unwrap_or_default()) == Some(true)
        };
        methods.into_iter().find(is_offered).unwrap_or(methods[0])
    }
}

impl fmt::Debug for RegistrationRequest<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("RegistrationRequest")
            .field("endpoint", &label(&self.url))
            .finish_non_exhaustive()
    }
}
