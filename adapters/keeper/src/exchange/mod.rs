//! Carries out the exchanges that a provider describes.

mod discovery;
#[cfg(feature = "sign-in")]
pub(crate) mod learning;
#[cfg(feature = "sign-in")]
pub(crate) mod resource;
pub(crate) mod servers;
pub(crate) mod token_sender;

use std::borrow::Cow;
use std::sync::{Arc, Weak};

use http::{Request, Response};
use tokenkeeper_core::Moment;
use tokenkeeper_core::wire::{Follower, Protocol, ServerClock, TokenCall};

use self::discovery::{Endpoints, Issuers};
use self::servers::Servers;
use self::token_sender::{TokenRequest, TokenSender};
#[cfg(feature = "sign-in")]
use crate::driver::refresher::Registrar;
use crate::driver::refresher::{Issuer, Refresher};
use crate::runtime::{self, BoxFuture, Runtime};
use crate::setup::Environment;
use crate::{Error, ErrorKind, Issued, Policy, Refresh, Reply, Tokens};

/// A provider's protocol, and the means to speak it.
pub(crate) struct Exchanger {
    /// As the user described it, with no endpoint discovered.
    pub protocol: Arc<Protocol>,
    pub runtime: Arc<dyn Runtime>,
    pub policy: Arc<Policy>,
    /// The protocol is one account's, and not that of the client that made the accounts.
    pub is_of_account: bool,
    sender: TokenSender,
    issuers: Arc<Issuers>,
    /// `None` without an issuer.
    endpoints: Option<Endpoints>,
    servers: Arc<Servers>,
    #[cfg(feature = "sign-in")]
    pub learned: learning::Learned,
}

impl Exchanger {
    pub(crate) fn new(
        protocol: Arc<Protocol>,
        sender: TokenSender,
        env: &Environment<Tokens>,
    ) -> Self {
        let issuers = Arc::<Issuers>::default();
        Self {
            endpoints: issuers.endpoints(&protocol),
            protocol,
            runtime: Arc::clone(&env.runtime),
            policy: Arc::clone(&env.policy),
            is_of_account: false,
            sender,
            issuers,
            servers: Arc::default(),
            #[cfg(feature = "sign-in")]
            learned: learning::Learned::new(),
        }
    }

    /// The same means, for an account's own protocol.
    pub(crate) fn for_account(&self, protocol: Protocol) -> Self {
        Self { is_of_account: true, ..self.for_protocol(protocol) }
    }

    /// The same means, and what they have learned of issuers and servers.
    pub(crate) fn for_protocol(&self, protocol: Protocol) -> Self {
        Self {
            endpoints: self.issuers.endpoints(&protocol),
            protocol: Arc::new(protocol),
            runtime: Arc::clone(&self.runtime),
            policy: Arc::clone(&self.policy),
            is_of_account: false,
            sender: self.sender.clone(),
            issuers: Arc::clone(&self.issuers),
            servers: Arc::clone(&self.servers),
            #[cfg(feature = "sign-in")]
            learned: learning::Learned::new(),
        }
    }

    /// The token endpoint's, if a reply has shown it.
    pub(crate) fn clock(&self) -> Option<ServerClock> {
        self.servers.get(self.protocol.server()).clock
    }

    /// Makes the call that `protocol` describes, whose secrets have been fetched.
    pub(crate) async fn call<R>(
        &self,
        protocol: &Protocol,
        account: Option<&str>,
        previous: Option<&Tokens>,
        read: impl FnOnce(TokenCall<'_>, &Reply<'_>, Moment) -> Result<R, Error>,
    ) -> Result<R, Error> {
        let described = protocol;
        let server = described.issuer().unwrap_or(self.protocol.server());
        let heard = self.servers.get(server);
        let mut protocol = protocol.with_proof(previous, heard.nonce.as_deref())?;
        let mut clock = heard.clock.unwrap_or_default();
        // The call is made once more for each of these.
        let mut has_met_nonce = false;
        let mut has_met_clock = false;
        let result = loop {
            let id = runtime::unique_id(&*self.runtime);
            let sent = self.runtime.now();
            let (request, call) = protocol.token_call_by(clock, previous, sent, id)?;
            let response = match self.send(request).await {
                Ok(response) => response,
                Err(cause) => break Err(call.failed(cause)),
            };
            let reply = as_reply(&response);
            let now = self.runtime.now();
            let written = ServerClock::written_at(&reply, sent, now);
            self.servers.note(server, &reply, written);
            if !has_met_nonce && call.nonce_challenge(&reply).is_some() {
                has_met_nonce = true;
            } else if let Some(other) = clock
                .instead(&reply, written)
                .filter(|_| !has_met_clock && call.may_be_mistimed(&reply))
            {
                has_met_clock = true;
                self.servers.go_by(server, other);
            } else {
                break read(call, &reply, now);
            }
            let heard = self.servers.get(server);
            // A client's assertion may be good for one call only.
            let fetched = Box::pin(protocol.fetch_secrets(None)).await?;
            protocol =
                Cow::Owned(fetched.with_proof(previous, heard.nonce.as_deref())?.into_owned());
            clock = heard.clock.unwrap_or_default();
        };
        result.inspect_err(|error| {
            if let Some(endpoints) = self.issuers.endpoints(described) {
                endpoints.call_failed(account, error);
            }
        })
    }

    async fn exchange(
        &self,
        audience: Option<&str>,
        refresh: &Refresh<Tokens>,
    ) -> Result<Issued<Tokens>, Error> {
        let discovered = self.discovered();
        #[cfg(feature = "sign-in")]
        let discovered = match self.protocol.needs_registration() {
            true => Some(Arc::new(Box::pin(self.for_exchange(refresh)).await?)),
            false => discovered,
        };
        let protocol = discovered.as_ref().unwrap_or(&self.protocol);
        let further = audience.map(|name| protocol.for_audience(name).map(Box::new)).transpose()?;
        let protocol = further.as_deref().unwrap_or(protocol);
        let with_claims = refresh.claims().map(|claims| Box::new(protocol.with_claims(claims)));
        let protocol = with_claims.as_deref().unwrap_or(protocol);
        let error = match self.try_exchange(protocol, refresh).await {
            Ok(issued) => return Ok(issued),
            Err(error) => error,
        };
        let Some(unscoped) = protocol.without_scope(refresh.previous(), &error).map(Box::new)
        else {
            return Err(error);
        };
        tracing::warn!(%error, "the refresh was refused for its scope, so it goes without");
        let again = Box::pin(self.try_exchange(&unscoped, refresh)).await;
        again.map_err(|it| if it.kind() == ErrorKind::Misconfigured { error } else { it })
    }

    async fn try_exchange(
        &self,
        protocol: &Protocol,
        refresh: &Refresh<Tokens>,
    ) -> Result<Issued<Tokens>, Error> {
        let protocol = protocol.fetch_secrets(refresh.unless_unchanged()).await?;
        if let Some(result) = protocol.read_source(self.runtime.now()) {
            return result;
        }
        let account = refresh.account();
        let previous = refresh.previous();
        self.call(&protocol, account, previous, |call, reply, now| call.answered(reply, now)).await
    }

    pub(crate) async fn send(&self, request: Request<Vec<u8>>) -> Result<Response<Vec<u8>>, Error> {
        self.send_for(request, true).await
    }

    async fn send_for(
        &self,
        request: Request<Vec<u8>>,
        wants_body: bool,
    ) -> Result<Response<Vec<u8>>, Error> {
        let request = TokenRequest {
            request,
            read_limit: if wants_body { self.policy.max_document.saturating_add(1) } else { 0 },
            timeout: self.policy.exchange_timeout,
            browser_cookies: self.protocol.uses_browser_cookies(),
        };
        self.sender.send(request).await
    }
}

impl Refresher<Tokens> for Arc<Exchanger> {
    fn refresh<'a>(
        &'a self,
        audience: Option<&'a str>,
        refresh: Refresh<Tokens>,
    ) -> BoxFuture<'a, Result<Issued<Tokens>, Error>> {
        Box::pin(async move { self.exchange(audience, &refresh).await })
    }

    fn issuer(&self) -> Option<&dyn Issuer> {
        (self.endpoints.is_some() || self.protocol.resource().is_some()).then_some(self)
    }

    #[cfg(feature = "sign-in")]
    fn registrar(&self) -> Option<&dyn Registrar<Tokens>> {
        self.protocol.needs_registration().then_some(self)
    }

    fn owns<'a>(&'a self, stored: &'a Tokens, held: Option<&'a Tokens>) -> BoxFuture<'a, bool> {
        Box::pin(async move {
            let is_known = held.is_some_and(|held| held.access_token() == stored.access_token());
            // A subject that is slow to come must not be reported as the store's failure.
            let patience = self.policy.store_timeout / 2;
            is_known
                || runtime::within(&*self.runtime, patience, self.protocol.owns(stored)).await
                    == Some(true)
        })
    }

    fn can_renew(&self, tokens: &Tokens) -> bool {
        self.protocol.can_renew(tokens)
    }

    fn default_seed(&self) -> Option<Issued<Tokens>> {
        self.protocol.default_seed()
    }

    fn handed_in(&self, mut tokens: Tokens) -> Tokens {
        self.protocol.note_handed_in(&mut tokens);
        tokens
    }

    fn scopes(&self, audience: Option<&str>, tokens: &Tokens) -> Vec<String> {
        let further = audience.and_then(|name| self.protocol.for_audience(name).ok());
        further.as_ref().unwrap_or(&self.protocol).granted_scopes(tokens)
    }

    fn follow_subjects(&self, follower: &Weak<dyn Follower>) {
        self.protocol.follow_subjects(follower);
    }
}

pub(crate) fn as_reply(response: &Response<Vec<u8>>) -> Reply<'_> {
    Reply::new(response.status(), response.headers(), response.body())
}
