//! What a grant must say about itself. The grants are in `wire::grants`.

use std::collections::BTreeMap;

use http::Method;
use url::Url;

use super::builder::{BodyFormat, TokenRequestBuilder, has_body};
use crate::error::{Cause, misconfigured};
use crate::wire::credential::layout::ReplyLayout;
use crate::wire::credential::tokens::{Placement, Tokens};
use crate::wire::secret::Secret;
#[cfg(feature = "jwt")]
use crate::wire::signing::assertion::AssertionClaims;
use crate::wire::text::reply::Reply;
use crate::{Error, ErrorKind, Moment};

/// One way of getting a token. The defaults suit a call that sends nothing of its own, needs a
/// sign-in, and is answered with tokens in its body.
pub(crate) trait Grant: Send + Sync + 'static {
    /// `None` for a call that is not OAuth, and empty for one that is but is no grant.
    fn grant_type(&self) -> Option<&str> {
        None
    }

    /// Whom it acts as, if it needs no sign-in.
    fn identity(&self) -> Option<Identity<'_>> {
        None
    }

    /// For the grant that ends a sign-in: the scopes that it asked for.
    fn sign_in_scopes(&self) -> Option<&SignInScopes> {
        None
    }

    /// Adds what it sends, but for `grant_type`.
    fn present(&self, _: &mut TokenRequestBuilder<'_>, _: &Inputs<'_>) -> Result<(), Error> {
        Ok(())
    }

    /// Whether `tokens` have what it would present.
    fn can_renew(&self, _: &Tokens) -> bool {
        true
    }

    /// Those that it reveals.
    fn secrets(&self) -> Vec<&Secret> {
        Vec::new()
    }

    /// Somebody's token, which it trades for ours.
    fn subject(&self) -> Option<&Secret> {
        None
    }

    /// What holds the token itself, for a grant that makes no call.
    fn source(&self) -> Option<&Secret> {
        None
    }

    /// Whether it sends a signed assertion, which then takes the user's claims.
    fn is_assertion(&self) -> bool {
        false
    }

    fn has_endpoint(&self) -> bool {
        true
    }

    fn body_format(&self) -> BodyFormat {
        if self.is_oauth() { BodyFormat::Form } else { BodyFormat::Json }
    }

    /// Checks that it can be sent with `method`.
    fn check(&self, method: &Method) -> Result<(), Error> {
        if self.is_oauth() && !has_body(method) {
            return Err(misconfigured("an OAuth token call has a body, so it cannot be a GET"));
        }
        Ok(())
    }

    fn placement(&self) -> Placement {
        Placement::Header
    }

    /// Takes a successful reply into `tokens`, and returns whether they can now be sent.
    fn read(&self, answer: &TokenReply<'_>, tokens: &mut Tokens) -> Result<bool, Error> {
        Ok(answer.read_into(tokens))
    }

    /// Reads the successful reply to a login.
    fn read_sign_in(&self, answer: &TokenReply<'_>) -> Result<Tokens, Error> {
        Tokens::read_sign_in(answer.layout, answer.reply)
    }

    /// The error for a reply that only this grant can get.
    fn explain(&self, _: &Reply<'_>) -> Option<Error> {
        None
    }

    /// What a useless reply lacks, if the token is not expected in its body.
    fn missing_outside_body(&self) -> Option<String> {
        None
    }

    fn is_oauth(&self) -> bool {
        self.grant_type().is_some()
    }

    /// Whether it renews a sign-in that exists.
    fn presents_sign_in(&self) -> bool {
        !self.is_self_service() && self.sign_in_scopes().is_none() && self.grant_type() != Some("")
    }

    /// Whether it works with no sign-in. Its refusal is then never the user's to fix.
    fn is_self_service(&self) -> bool {
        self.identity().is_some()
    }
}

/// What a grant that needs no sign-in binds a record to.
#[derive(Default)]
pub(crate) struct Identity<'a> {
    pub grant: &'a str,
    /// The user that it acts as; empty for none.
    pub subject: &'a str,
}

/// What a sign-in asked for.
#[derive(Clone)]
#[cfg_attr(not(feature = "sign-in"), allow(dead_code))]
pub(crate) struct SignInScopes {
    /// As it was sent.
    pub requested: String,
    /// The main API's, as the user gave them.
    pub main: String,
}

/// Settings of grants, which may be given before the grant is chosen.
#[derive(Clone, Default)]
pub(crate) struct GrantOptions {
    pub password_suffix: String,
    /// The `aud` of an assertion that is the grant, unless `claims` has one.
    pub audience: Option<String>,
    /// `None` for the token endpoint, wherever the assertion is sent.
    pub client_audience: Option<ClientAudience>,
    pub claims: BTreeMap<String, String>,
}

/// The `aud` of the client's assertion.
#[derive(Clone)]
#[cfg_attr(not(feature = "jwt"), expect(dead_code))]
pub(crate) enum ClientAudience {
    Fixed(String),
    /// The URL that it is sent to.
    Called,
}

/// What one token call is made from.
#[cfg_attr(not(feature = "jwt"), expect(dead_code))]
pub(crate) struct Inputs<'a> {
    pub endpoint: &'a Url,
    pub client_id: &'a str,
    pub options: &'a GrantOptions,
    pub previous: Option<&'a Tokens>,
    pub now: Moment,
    pub nonce: u128,
}

/// A reply to a token call or a login.
pub(crate) struct TokenReply<'a> {
    pub reply: &'a Reply<'a>,
    /// Where it came from, if that is known.
    pub url: Option<&'a Url>,
    pub layout: &'a ReplyLayout,
    pub now: Moment,
}

impl TokenReply<'_> {
    /// Takes the tokens in its body, and returns whether they can be sent.
    pub(crate) fn read_into(&self, tokens: &mut Tokens) -> bool {
        let claims = tokens.merge(self.layout, self.reply);
        tokens.set_lifetime(claims.fresh_at(self.now.wall()));
        tokens.bearer().is_some()
    }
}

impl Inputs<'_> {
    pub(crate) fn refresh_token(&self) -> Result<&str, Error> {
        self.previous.and_then(Tokens::refresh_token).ok_or_else(|| {
            nothing_to_present(
                "this sign-in cannot be renewed, as it came without offline_access",
                "its refresh token is missing or empty; most providers send one only if the \
                 sign-in asks for the offline_access scope",
            )
        })
    }

    #[cfg(feature = "jwt")]
    pub(crate) fn claims(&self) -> AssertionClaims<'_> {
        let Self { endpoint, client_id, options, nonce, .. } = *self;
        let server = match &options.client_audience {
            Some(ClientAudience::Fixed(audience)) => Some(audience.as_str()),
            Some(ClientAudience::Called) | None => None,
        };
        AssertionClaims { endpoint, server, client_id, own: &options.claims, nonce }
    }
}

/// The user must sign in again, though no server has said so.
pub(crate) fn nothing_to_present(message: &str, hint: &'static str) -> Error {
    Error::new(ErrorKind::NeedsReauth, message).with_hint(hint).with_cause(Cause::NothingToPresent)
}
