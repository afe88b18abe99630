//! The device authorization grant (RFC 8628): getting the codes, and the pace of the polls.

use std::{fmt, time::Duration};

use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD};

use super::step::{self, SideCall};
use crate::error::{Cause, misconfigured};
use crate::wire::credential::lifetime;
use crate::wire::exchange::{call::TokenCall, param::Param};
use crate::wire::grants::device_code::{DeviceCodeGrant, EXPIRED};
use crate::wire::protocol::Protocol;
use crate::wire::provider::server::Endpoint;
use crate::wire::text::{origin::parse_trusted, reply::Reply};
use crate::{Error, ErrorKind, Moment};

/// The RFC's interval where the server names none, and its step for `slow_down`.
const STEP: Duration = Duration::from_secs(5);
const MIN_INTERVAL: Duration = Duration::from_secs(1);
const MAX_BACKOFF: Duration = Duration::from_secs(60);
const DEFAULT_LIFETIME: Duration = Duration::from_secs(900);
const MAX_LIFETIME: Duration = Duration::from_secs(86_400);
const MAX_USER_CODE: usize = 128;

/// The call that asks for a device sign-in's codes.
pub struct DeviceRequest<'a> {
    protocol: &'a Protocol,
    step: Protocol,
    verifier: Option<String>,
}

/// A device sign-in that waits for the user.
pub struct DeviceCode {
    url: String,
    user_code: String,
    exchange: Protocol,
    interval: Duration,
    /// Polls in a row that got no answer.
    blips: u32,
    next_poll: Moment,
    expires: Moment,
}

impl<'a> DeviceRequest<'a> {
    /// Prepares it.
    ///
    /// # Errors
    ///
    /// If the provider has no such sign-in.
    pub fn new(protocol: &'a Protocol) -> Result<Self, Error> {
        let mut params = step::sign_in_params(protocol)?;
        params.retain(|(_, value)| !value.is_empty());
        let url = protocol.server.url(Endpoint::Device)?;
        let mut step = step::side_call(protocol, url, SideCall { params, token: None });
        // Some servers look for it here even when HTTP Basic has it.
        step.token.add_client_id();
        Ok(Self { protocol, step, verifier: None })
    }

    /// The protocol whose token call this is. Give its reply to [`read`](Self::read).
    pub fn step(&self) -> &Protocol {
        &self.step
    }

    /// Changes the request so that it is worth making again. Keycloak wants PKCE here, if its client
    /// is set to. `random` must be secret and unpredictable.
    ///
    /// # Errors
    ///
    /// If `error` ends the sign-in.
    pub fn failed(&mut self, error: Error, random: [u8; 32]) -> Result<(), Error> {
        if self.verifier.is_some() || !error.is(Cause::PkceRequired) {
            return Err(error);
        }
        let challenge = step::code_challenge(self.verifier.insert(URL_SAFE_NO_PAD.encode(random)));
        self.step.token.add_param(Param::plain("code_challenge", challenge));
        self.step.token.add_param(Param::plain("code_challenge_method", "S256"));
        Ok(())
    }

    /// Reads the codes.
    ///
    /// # Errors
    ///
    /// If the server refused, or sent something that is not safe to show.
    pub fn read(
        &self,
        call: &TokenCall<'_>,
        reply: &Reply<'_>,
        now: Moment,
    ) -> Result<DeviceCode, Error> {
        let protocol = self.protocol;
        let verifier = self.verifier.clone();
        let is_readable = reply.status().is_success() && reply.length() <= protocol.max_document;
        let Some(device_code) = reply.string("device_code").filter(|_| is_readable) else {
            let error = call.refused(reply, now);
            return Err(if reply.field_is("error", "device_flow_disabled") {
                error.with_kind(ErrorKind::Misconfigured)
            } else if verifier.is_none() && reply.text().contains("code_challenge") {
                // No code stands for this, so the server names the parameter that it misses.
                error.with_cause(Cause::PkceRequired)
            } else {
                error
            });
        };
        let is_printable =
            |it: &String| it.len() <= MAX_USER_CODE && !it.contains(char::is_control);
        let user_code = reply.field("user_code").filter(is_printable);
        let urls = ["verification_uri_complete", "verification_uri", "verification_url"];
        let (user_code, url) =
            user_code.zip(urls.into_iter().find_map(|name| reply.string(name))).ok_or_else(
                || misconfigured("the server sent no usable user_code or verification_uri"),
            )?;
        let seconds = |name| lifetime::seconds(&reply.field(name)?);
        let interval =
            reply.field("interval").map_or(STEP, |_| seconds("interval").unwrap_or_default());
        let interval = interval.max(MIN_INTERVAL);
        let scopes = step::scopes(protocol)?;
        Ok(DeviceCode {
            url: parse_trusted("the verification_uri", &url, protocol.server.plain_http)?.into(),
            user_code,
            exchange: step::exchange(protocol, DeviceCodeGrant { device_code, verifier, scopes })
                .with_proof(None, None)?
                .into_owned(),
            interval,
            blips: 0,
            next_poll: now.after(interval),
            expires: now.after(seconds("expires_in").unwrap_or(DEFAULT_LIFETIME).min(MAX_LIFETIME)),
        })
    }
}

impl DeviceCode {
    /// Where the user approves. It has the code in it, if the server offers that.
    pub fn url(&self) -> &str {
        &self.url
    }

    /// What the user enters or confirms there. Always show it.
    pub fn user_code(&self) -> &str {
        &self.user_code
    }

    /// When to call [`poll`](Self::poll).
    pub fn deadline(&self) -> Moment {
        self.next_poll.earlier(self.expires)
    }

    /// The protocol whose token call asks whether the user has approved. If that fails, give the
    /// error to [`failed`](Self::failed).
    ///
    /// # Errors
    ///
    /// Once the code has expired.
    pub fn poll(&self, now: Moment) -> Result<&Protocol, Error> {
        let expired = || Error::new(ErrorKind::NeedsReauth, EXPIRED);
        (!now.has_reached(self.expires)).then_some(&self.exchange).ok_or_else(expired)
    }

    /// Sets the next deadline.
    ///
    /// # Errors
    ///
    /// If `error` ends the sign-in. An unknown error code does (section 3.5).
    pub fn failed(&mut self, error: Error, now: Moment) -> Result<(), Error> {
        let asked = error.retry_after().unwrap_or_default();
        let is_refusal = error.is(Cause::OneCall) && error.field("error").is_some();
        if error.is(Cause::SlowDown) {
            self.interval = self.interval.saturating_add(STEP).max(asked);
            self.blips = 0;
        } else if error.is(Cause::Pending) {
            self.blips = 0;
        } else if error.kind() == ErrorKind::Transient && !is_refusal {
            self.blips = self.blips.saturating_add(1);
        } else {
            return Err(error);
        }
        let backoff =
            self.interval.saturating_mul(2u32.saturating_pow(self.blips)).min(MAX_BACKOFF);
        self.next_poll = now.after(self.interval.max(backoff).max(asked));
        Ok(())
    }
}

impl fmt::Debug for DeviceRequest<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("DeviceRequest").finish_non_exhaustive()
    }
}

impl fmt::Debug for DeviceCode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("DeviceCode").field("interval", &self.interval).finish_non_exhaustive()
    }
}
