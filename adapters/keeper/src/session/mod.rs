//! A keeper joined to a provider's rules: everything of an HTTP adapter but the bytes.

mod call;
#[cfg(feature = "sign-in")]
mod challenges;
mod deadline;
pub(crate) mod fn_client;
pub(crate) mod fn_error;
#[cfg(feature = "http-body")]
pub(crate) mod peeked;
mod receipt;
mod rules;

use std::{fmt, sync::Arc, time::Duration};

pub use call::Call;
use deadline::Deadline;
pub use receipt::Receipt;
use rules::{AsBuilt, Rules};
use tokenkeeper_core::Moment;
use tokenkeeper_core::machine::{Event, Next};
use tokenkeeper_core::wire::{Attempt, Flow, Protocol, ServerClock, Then, Url};

use crate::driver::waiting::{ask, token_to_send};
use crate::driver::{Driver, stand_in::not_looked_up};
use crate::exchange::servers::Servers;
use crate::{Error, ErrorKind, Keeper, Reply, Token, Tokens, Verdict, runtime};

/// Sends requests with the token attached, through their rejections and redirects.
#[derive(Clone)]
pub struct Session {
    keeper: Keeper,
    rules: Rules,
    servers: Arc<Servers>,
    /// For a request that has none of its own.
    timeout: Option<Duration>,
}

/// Where a DPoP proof went, and the clock that it was dated by.
struct Proven {
    origin: Box<str>,
    clock: ServerClock,
    sent: Moment,
}

impl Session {
    /// If the provider `is_lazy`, `keeper` is the one that looks it up.
    pub(crate) fn new(
        keeper: Keeper,
        protocol: Arc<Protocol>,
        is_lazy: bool,
        timeout: Option<Duration>,
    ) -> Self {
        let as_built = if is_lazy {
            AsBuilt::Lazy(Arc::clone(&keeper.driver))
        } else {
            AsBuilt::Known(protocol)
        };
        Self { keeper, rules: Rules::new(as_built), servers: Arc::default(), timeout }
    }

    /// The keeper.
    pub fn keeper(&self) -> &Keeper {
        &self.keeper
    }

    /// The same rules with another keeper. If that is an account with a
    /// [provider of its own](Keeper::accounts_with), what that provider sets about its API counts.
    #[must_use]
    pub fn with_keeper(&self, keeper: Keeper) -> Self {
        let rules = Rules::new(self.rules.as_built.clone());
        Self { keeper, rules, servers: Arc::clone(&self.servers), timeout: self.timeout }
    }

    /// The URL of a relative `path`, if that is plain and does not depend on the token. A transport need
    /// not ask, since [`send`](Self::send) handles any path, but that way parses the URL again.
    #[inline]
    pub fn url_for(&self, path: &str) -> Option<Url> {
        self.rules.get(&self.keeper)?.url_for(path)
    }

    /// The same for a [`Uri`](http::Uri), in its place. Any other is left as it is.
    #[inline]
    pub fn spell_out(&self, uri: &mut http::Uri) {
        if let Some(protocol) = self.rules.get(&self.keeper) {
            protocol.spell_out(uri);
        }
    }

    /// Sends the request, as many times as its redirects and a rejected token call for.
    ///
    /// # Errors
    ///
    /// The transport's own, or why there is no token.
    pub async fn send<C: Call>(&self, call: &mut C) -> Result<C::Response, C::Error> {
        let deadline = Deadline::of(call, self.timeout, self.keeper.driver.runtime());
        let protocol = match self.rules.get(&self.keeper) {
            Some(protocol) => protocol,
            None => Box::pin(deadline.bound(call, self.rules.look_up(&self.keeper))).await??,
        };
        let mut flow = Flow::new(protocol);
        let mut driver = self.keeper.driver();
        let mut resend_with = None;
        loop {
            let token = match resend_with.take() {
                Some(token) => Some(token),
                None if flow.needs_token(call.head())?
                    || (flow.has_token_in_link()
                        && Box::pin(self.claim_link(&mut flow, call, deadline)).await?) =>
                {
                    driver = self.driver_for(&flow)?;
                    match driver.fresh() {
                        Some(token) => Some(token),
                        None => {
                            let wait = challenges::token_if_any(driver, call.is_replayable());
                            // Waits are boxed, to keep the future of every request small.
                            Box::pin(deadline.bound(call, wait)).await??
                        }
                    }
                }
                None => None,
            };
            let mut attempt = {
                let held = if token.is_none() { driver.credential() } else { None };
                let tokens = token.as_deref().or(held.as_deref());
                let ticket = token.as_ref().map(Token::ticket);
                match flow.attempt(call.head(), tokens, ticket, || driver.runtime().now()) {
                    Ok(attempt) => attempt,
                    Err(error) => {
                        if let Some(event) = flow.failed() {
                            driver.dispatch_to_all(&event);
                        }
                        return Err(error.into());
                    }
                }
            };
            let is_bare = token.is_none();
            drop(token);
            let proven = match attempt.proof_origin() {
                Some(origin) => Some(self.prove(origin.into(), &mut attempt)?),
                None => None,
            };

            if let Some(left) = deadline.left() {
                call.set_time_left(left);
            }
            let mut response = 'sent: {
                match call.send(attempt).await {
                    Ok(response) => break 'sent response,
                    Err(error) => call.keep_cut_off(error)?,
                }
                if let Some(event) = flow.cut_off(call.head(), call.body_size()) {
                    // The next upload, perhaps in the next run, finds a new token.
                    let _ = Box::pin(deadline.bound(call, ask(driver, event))).await;
                }
                let unkept = || Error::new(ErrorKind::Transient, "the request was cut off").into();
                return Err(call.take_cut_off().unwrap_or_else(unkept));
            };
            let mut start = Vec::new();
            let limit = flow.peek_limit(C::inspect(&response).0);
            if limit > 0 {
                (response, start) = C::peek(response, limit).await;
                start.truncate(limit);
            }

            let (status, headers) = C::inspect(&response);
            let reply = Reply::new(status, headers, &start);
            if let Some(proven) = proven {
                self.check_clock(&proven, &reply, &mut flow);
            }
            if challenges::heed(driver, &flow, call, &reply) && is_bare {
                let token = Box::pin(deadline.bound(call, token_to_send(driver))).await??;
                if call.is_replayable() {
                    resend_with = Some(token);
                    continue;
                }
                return Ok(response);
            }
            if status.is_redirection() {
                flow.limit_redirects(call.max_redirects());
            }
            let asking = match flow.reply(call.head(), &reply, call.is_replayable())? {
                Then::Follow => continue,
                Then::Ask(event) => Box::pin(deadline.bound(call, ask(driver, event))),
                Then::Deliver => {
                    if let Some(receipt) = C::READS_TRAILERS.then(|| flow.receipt(&reply)).flatten()
                    {
                        let keeper = flow.audience().map(|name| self.keeper.audience(name));
                        let keeper = keeper.unwrap_or_else(|| Ok(self.keeper.clone()))?;
                        let protocol = Arc::clone(protocol);
                        call.await_trailers(Receipt { keeper, protocol, receipt });
                    } else if let Some(event) = flow.delivered_with_body(|| call.body_size()) {
                        driver.dispatch(event);
                    }
                    return Ok(response);
                }
            };
            match flow.answered(asking.await?) {
                Next::Resend(lease) => resend_with = Some(Token::new(lease)),
                Next::Deliver => return Ok(response),
                Next::Fail(error) if challenges::withholds(driver, &error) => return Ok(response),
                Next::Fail(error) => return Err(error.into()),
            }
        }
    }

    /// The driver of the audience that the hop is for.
    #[inline]
    fn driver_for(&self, flow: &Flow<'_>) -> Result<&Arc<Driver<Tokens>>, Error> {
        let main = self.keeper.driver();
        flow.audience().map_or(Ok(main), |name| main.audience(name))
    }

    /// Whether the token in the request's URL is ours. It may be from before a restart.
    async fn claim_link<C: Call>(
        &self,
        flow: &mut Flow<'_>,
        call: &mut C,
        deadline: Deadline<'_>,
    ) -> Result<bool, C::Error> {
        let driver = self.driver_for(flow)?;
        if driver.credential().is_none() {
            deadline.bound(call, ask(driver, Event::Load)).await?;
        }
        Ok(flow.claim_link(call.head(), driver.credential().as_deref())?)
    }

    /// Adds a DPoP proof for `origin`.
    #[cold]
    fn prove(&self, origin: Box<str>, attempt: &mut Attempt) -> Result<Box<Proven>, Error> {
        let setup = &self.keeper.driver().setup;
        let heard = self.servers.get(&origin);
        // Of two clocks that differ, ours is the likelier to be wrong.
        let clock = heard.clock.or_else(|| setup.exchanger.as_ref()?.clock()).unwrap_or_default();
        let sent = setup.env.runtime.now();
        let id = runtime::unique_id(&*setup.env.runtime);
        attempt.prove(heard.nonce.as_deref(), clock.at(sent), id)?;
        Ok(Box::new(Proven { origin, clock, sent }))
    }

    #[cold]
    fn check_clock(&self, proven: &Proven, reply: &Reply<'_>, flow: &mut Flow<'_>) {
        let written =
            ServerClock::written_at(reply, proven.sent, self.keeper.driver.runtime().now());
        self.servers.note(&proven.origin, reply, written);
        if let Some(other) = proven.clock.instead(reply, written) {
            self.servers.go_by(&proven.origin, other);
            flow.mistimed();
        }
    }

    /// [`send`](Self::send) for a [`Call`] that blocks.
    ///
    /// # Errors
    ///
    /// The transport's own, or why there is no token.
    #[cfg(not(target_family = "wasm"))]
    #[inline]
    pub fn send_blocking<C: Call>(&self, call: &mut C) -> Result<C::Response, C::Error> {
        self.keeper.block_on(self.send(call))
    }

    /// Reads the reply that a login at `url` got, by the provider's field names or cookies.
    ///
    /// # Errors
    ///
    /// If the login failed, or its reply holds no credential.
    pub fn read_sign_in(&self, url: &str, reply: &Reply<'_>) -> Result<Tokens, Error> {
        let protocol = self.rules.get(&self.keeper).ok_or_else(not_looked_up)?;
        protocol.read_sign_in(url, reply, self.keeper.driver.runtime().now())
    }

    /// How much of a login's reply [`read_sign_in`](Self::read_sign_in) needs at most.
    pub fn read_limit(&self) -> usize {
        self.keeper.driver.setup.env.policy.max_document.saturating_add(1)
    }

    /// What the provider's rules make of a reply, for use with [`Keeper::run`].
    pub fn judge(&self, reply: &Reply<'_>) -> Verdict {
        // Until the provider is known, no reply can be about a token of ours.
        self.rules.get(&self.keeper).map_or(Verdict::Pass, |protocol| protocol.judge(reply))
    }
}

impl fmt::Debug for Session {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Session")
            .field("keeper", &self.keeper)
            .field("protocol", &self.rules.get(&self.keeper))
            .finish_non_exhaustive()
    }
}

/// Without the feature, no provider is a resource, and no challenge leads to a sign-in.
#[cfg(not(feature = "sign-in"))]
mod challenges {
    use super::{Arc, Call, Driver, Error, Flow, Reply, Token, Tokens, token_to_send};

    pub(super) async fn token_if_any(
        driver: &Arc<Driver<Tokens>>,
        _: bool,
    ) -> Result<Option<Token<Tokens>>, Error> {
        token_to_send(driver).await.map(Some)
    }

    pub(super) fn heed(_: &Driver<Tokens>, _: &Flow<'_>, _: &impl Call, _: &Reply<'_>) -> bool {
        false
    }

    pub(super) fn withholds(_: &Driver<Tokens>, _: &Error) -> bool {
        false
    }
}
