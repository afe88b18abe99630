//! One token call, from its request to its result.

use std::fmt;

use url::Url;

use super::error_code::{self, Meaning};
use super::grant::TokenReply;
use super::{failure::Failure, owner::Owner};
use crate::wire::credential::tokens::{CONTROL_CHARACTER, Tokens};
use crate::wire::provider::api::Api;
use crate::wire::provider::token_endpoint::TokenEndpoint;
use crate::wire::text::origin;
use crate::wire::text::reply::Reply;
use crate::wire::text::scrub::Secrets;
use crate::{Error, ErrorKind, Issued, Moment};

/// One call to the token endpoint, from its request to its result.
///
/// Send the request exactly once, with redirects off, and read no more than one byte past
/// [`Policy::max_document`](crate::Policy) of the reply.
pub struct TokenCall<'a> {
    pub(crate) endpoint: &'a TokenEndpoint,
    pub(crate) url: &'a Url,
    /// What the new token must be fit for.
    pub(crate) api: &'a Api,
    pub(crate) owner: Option<&'a Owner>,
    pub(crate) previous: Option<&'a Tokens>,
    pub(crate) secrets: Secrets,
    pub(crate) max_document: usize,
}

impl TokenCall<'_> {
    /// The result of the exchange.
    ///
    /// # Errors
    ///
    /// If the reply holds no token. The error's kind says who must act.
    pub fn answered(self, reply: &Reply<'_>, now: Moment) -> Result<Issued<Tokens>, Error> {
        let layout = self.endpoint.layout();
        let answer = &TokenReply { reply, url: Some(self.url), layout, now };
        if !reply.status().is_success() || reply.length() > self.max_document {
            return self.settle(self.explain(answer), reply);
        }
        let old = self.previous.cloned().unwrap_or_default();
        let mut tokens = old.clone();
        let is_sendable = self.endpoint.grant().read(answer, &mut tokens)?;
        self.api.note_refresh(&old, &mut tokens);
        let key = self.endpoint.prover().and_then(|prover| prover.stored.clone());
        if key.is_some() || old.extras().refused_audience.is_some() {
            tokens.change_extras(|it| (it.dpop_key, it.refused_audience) = (key, None));
        }
        let sign_in_scopes = self.endpoint.grant().sign_in_scopes();
        let check =
            || self.api.check_token_type(&tokens).and(self.endpoint.check_audience(&tokens));
        let error = match is_sendable.then(check) {
            Some(Ok(())) => {
                match sign_in_scopes {
                    Some(scopes) => self.endpoint.note_signed_in(scopes, &mut tokens),
                    None => self.endpoint.note_refreshed(&old, &mut tokens),
                }
                if tokens.extras().redeemed != sign_in_scopes.is_some() {
                    tokens.change_extras(|extras| extras.redeemed = sign_in_scopes.is_some());
                }
                self.endpoint.note_learned(&mut tokens);
                if let Some(owner) = self.owner {
                    owner.mark(&mut tokens, self.endpoint.vault());
                }
                return Ok(tokens.into());
            }
            Some(Err(error)) => error,
            None if tokens.access_token().is_some() => Error::new(
                ErrorKind::Transient,
                format!("{}: {CONTROL_CHARACTER}", origin::label(self.url)),
            ),
            None => self.explain(answer),
        };
        // The old refresh token is spent, however useless the rest of the reply is.
        let is_rotation = sign_in_scopes.is_none() && tokens.is_rotation_of(&old);
        if is_rotation && error.kind() != ErrorKind::NeedsReauth {
            tokens.drop_access_token();
            return Ok(Issued::unusable(Issued::from(tokens).credential, error));
        }
        self.settle(error, reply)
    }

    /// The nonce, if the reply asks for the same call with that in its proof (RFC 9449, section 8).
    /// Answer that once: make the call anew, from [`Protocol::with_proof`](crate::wire::Protocol).
    pub fn nonce_challenge<'r>(&self, reply: &Reply<'r>) -> Option<&'r str> {
        let is_challenge =
            self.endpoint.prover().is_some() && reply.field_is("error", "use_dpop_nonce");
        reply.dpop_nonce().filter(|_| is_challenge)
    }

    /// Whether the reply may refuse the call for the time in something that we signed. If its
    /// [`ServerClock`](crate::wire::ServerClock) is not the one that the call went by, make the call
    /// once more by that. A refresh token or a code that was refused is never sent again.
    pub fn may_be_mistimed(&self, reply: &Reply<'_>) -> bool {
        let is_dead = error_code::meaning(reply) == Some(Meaning::DeadGrant);
        self.endpoint.is_signed()
            && matches!(reply.status().as_u16(), 400 | 401)
            && (!is_dead || self.endpoint.grant().is_self_service())
    }

    /// A refusal of one further audience must not mark the grant (G13). Some servers spend the
    /// refresh token before they refuse, so a note is saved for the error that then follows.
    fn settle(&self, error: Error, reply: &Reply<'_>) -> Result<Issued<Tokens>, Error> {
        let is_dead = error.kind() == ErrorKind::NeedsReauth;
        let asked = || self.endpoint.targets().chain(self.endpoint.asked_scopes());
        let is_refusal = error.kind() == ErrorKind::Misconfigured
            || (is_dead && error_code::is_about_audience(reply, asked()));
        if let Some(name) = self.endpoint.audience().filter(|_| is_refusal) {
            let message = format!("for the audience {name:?}, {}", error.message());
            let error = error.with_message(message);
            let Some(mut tokens) = self.previous.filter(|it| it.refresh_token().is_some()).cloned()
            else {
                return Err(error);
            };
            tokens.drop_access_token();
            tokens.change_extras(|extras| extras.refused_audience = Some(name.into()));
            return Ok(Issued::unusable(tokens, error));
        }
        let refused = self.previous.and_then(|it| it.extras().refused_audience.as_ref());
        let Some(name) = refused.filter(|_| is_dead) else { return Err(error) };
        let message = format!(
            "{}; the server had just refused the audience {name:?}, and may have spent the refresh \
             token on that",
            error.message()
        );
        Err(error.with_message(message))
    }

    /// The error for a call that got no complete reply. `cause` is the transport's; it should
    /// say [`with_reply_lost`](Error::with_reply_lost) unless nothing was sent.
    pub fn failed(self, cause: Error) -> Error {
        let summary = self.secrets.summary(cause.message());
        let message = format!("no reply from {}: {summary}", origin::label(self.url));
        self.secrets.withhold_source(cause).with_message(message)
    }

    /// The error for a reply that is not the one that was hoped for.
    #[cfg(feature = "sign-in")]
    pub(crate) fn refused(&self, reply: &Reply<'_>, now: Moment) -> Error {
        self.explain(&TokenReply {
            reply,
            url: Some(self.url),
            layout: self.endpoint.layout(),
            now,
        })
    }

    fn explain(&self, answer: &TokenReply<'_>) -> Error {
        let Self { endpoint, url, max_document, .. } = self;
        let secrets = &mut self.secrets.clone();
        answer.layout.tokens(answer.reply).iter().flatten().for_each(|token| secrets.add(token));
        let grant = endpoint.grant();
        let label = origin::label(url);
        let client = endpoint.client();
        let max_document = *max_document;
        let failure = Failure { grant, client, answer, label, secrets, max_document };
        let error =
            grant.explain(answer.reply).unwrap_or_else(|| endpoint.rules().explain(&failure));
        let code = error_code::named_codes(answer.reply).first().map(|code| secrets.summary(code));
        let error = error.with_reply(Some(answer.reply.status().as_u16()), code);
        if endpoint.registration().is_some_and(|it| it.is_refused_by(&error)) {
            let message = format!("{label} no longer knows the client that was registered");
            return error.with_kind(ErrorKind::NeedsReauth).with_message(message);
        }
        let has_worked = self.previous.is_some_and(|tokens| tokens.extras().redeemed);
        endpoint.vault().blame(if has_worked { error.proven() } else { error })
    }
}

impl fmt::Debug for TokenCall<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("TokenCall")
            .field("endpoint", &origin::label(self.url))
            .finish_non_exhaustive()
    }
}
