//! RFC 6749, section 4.1.3, with the verifier of RFC 7636.

use crate::error::misconfigured;
use crate::wire::exchange::builder::TokenRequestBuilder;
use crate::wire::exchange::grant::{Grant, Inputs, SignInScopes};
use crate::wire::text::reply::Reply;
use crate::{Error, ErrorKind};

pub(crate) struct AuthorizationCode {
    pub code: String,
    pub verifier: Option<String>,
    pub redirect_uri: String,
    pub scopes: SignInScopes,
}

impl Grant for AuthorizationCode {
    fn grant_type(&self) -> Option<&str> {
        Some("authorization_code")
    }

    fn present(&self, request: &mut TokenRequestBuilder<'_>, _: &Inputs<'_>) -> Result<(), Error> {
        request.secret_param("code", &self.code);
        if !self.redirect_uri.is_empty() {
            request.param("redirect_uri", &self.redirect_uri);
        }
        if let Some(verifier) = &self.verifier {
            request.secret_param("code_verifier", verifier);
        }
        Ok(())
    }

    fn sign_in_scopes(&self) -> Option<&SignInScopes> {
        Some(&self.scopes)
    }

    /// GitHub's own codes.
    fn explain(&self, reply: &Reply<'_>) -> Option<Error> {
        Some(match &*reply.string("error")? {
            "bad_verification_code" => {
                Error::new(ErrorKind::NeedsReauth, "the sign-in's code is wrong or has expired")
            }
            "unverified_user_email" => {
                Error::new(ErrorKind::NeedsReauth, "verify the account's email address first")
            }
            "redirect_uri_mismatch" => misconfigured("register this redirect URI for the client"),
            _ => return None,
        })
    }
}
