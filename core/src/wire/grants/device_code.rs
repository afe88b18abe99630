//! RFC 8628, section 3.4, with the error codes of GitHub, Google and Entra.

use crate::error::{Cause, misconfigured};
use crate::wire::credential::lifetime;
use crate::wire::exchange::builder::TokenRequestBuilder;
use crate::wire::exchange::error_code;
use crate::wire::exchange::grant::{Grant, Inputs, SignInScopes};
use crate::wire::text::reply::Reply;
use crate::{Error, ErrorKind};

pub(crate) const EXPIRED: &str = "the code expired before the sign-in was approved";

pub(crate) struct DeviceCodeGrant {
    pub device_code: String,
    pub verifier: Option<String>,
    pub scopes: SignInScopes,
}

impl Grant for DeviceCodeGrant {
    fn grant_type(&self) -> Option<&str> {
        Some("urn:ietf:params:oauth:grant-type:device_code")
    }

    fn present(&self, request: &mut TokenRequestBuilder<'_>, _: &Inputs<'_>) -> Result<(), Error> {
        request.secret_param("device_code", &self.device_code);
        if let Some(verifier) = &self.verifier {
            request.secret_param("code_verifier", verifier);
        }
        Ok(())
    }

    fn sign_in_scopes(&self) -> Option<&SignInScopes> {
        Some(&self.scopes)
    }

    /// The status says nothing: it is 200 at GitHub, and 428 or 403 at Google.
    fn explain(&self, reply: &Reply<'_>) -> Option<Error> {
        let waiting = Error::new(ErrorKind::Transient, "the sign-in is not approved yet");
        let ended = |why| Error::new(ErrorKind::NeedsReauth, why);
        error_code::named_codes(reply).iter().find_map(|code| {
            Some(match code.as_str() {
                "authorization_pending" => waiting.clone().with_cause(Cause::Pending),
                "slow_down" => {
                    let interval = reply.field("interval").and_then(|it| lifetime::seconds(&it));
                    let error = waiting.clone().with_cause(Cause::SlowDown);
                    if let Some(wait) = interval { error.with_retry_after(wait) } else { error }
                }
                "access_denied" | "authorization_declined" => ended("the sign-in was denied"),
                "expired_token" | "token_expired" | "code_expired" => ended(EXPIRED),
                "bad_verification_code" | "incorrect_device_code" => {
                    ended("the server no longer knows this sign-in's code")
                }
                "device_flow_disabled" => misconfigured("turn on the device flow for this client"),
                _ => return None,
            })
        })
    }
}
