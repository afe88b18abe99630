use std::collections::VecDeque;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use serde_json::json;
use tokenkeeper::http::header::{AUTHORIZATION, CONTENT_TYPE, HOST, RETRY_AFTER, WWW_AUTHENTICATE};
use tokenkeeper::http::{HeaderValue, Request, Response, StatusCode};
use tokenkeeper::{Tokens, runtime::Moment};

use crate::{Clock, lock};

/// An OAuth server and the API behind it. Clones share their state.
///
/// `/token` takes the `refresh_token` and `client_credentials` grants from any client. By
/// default refresh tokens are single-use, and reusing one revokes its grant. Every other path
/// wants a bearer token, and answers with the request's own body.
///
/// ```
/// let server = tokenkeeper_test::FakeServer::new();
/// let site = server.listen()?;
/// let (token_endpoint, tokens) = (site.url("/token"), server.sign_in());
/// server.kill_access_tokens();
/// # Ok::<(), std::io::Error>(())
/// ```
#[derive(Clone, Debug, Default)]
pub struct FakeServer {
    state: Arc<Mutex<State>>,
    clock: Clock,
}

/// What a [`FakeServer`] has seen.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Counters {
    /// Calls of the token endpoint, whatever came of them.
    pub token_calls: usize,
    /// Those that issued a token.
    pub refreshes: usize,
    /// Those that presented a spent refresh token.
    pub replays: usize,
    /// API requests that were served.
    pub accepted: usize,
    /// API requests that got a 401.
    pub rejected: usize,
}

/// What goes wrong with one call of the token endpoint.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum Fault {
    /// It gets this status, and has no effect.
    Status(u16),
    /// It gets 429 with this many seconds in `Retry-After`.
    Throttled(u64),
    /// It has its effect, and gets no reply.
    ReplyLost,
    /// It gets this reply, and has no effect.
    Reply(Response<Vec<u8>>),
}

#[derive(Debug)]
struct State {
    pairs: Vec<Pair>,
    counters: Counters,
    script: VecDeque<Fault>,
    lifetime: Option<Duration>,
    rotation: bool,
    grace: Duration,
    refuse_all: bool,
    /// A further API's authority, and the value that asks for its tokens.
    audiences: Vec<(String, String)>,
}

/// The tokens `access-N` and `refresh-N`, where N is the index.
#[derive(Debug)]
struct Pair {
    grant: usize,
    /// An index into `audiences`; `None` for the main API.
    audience: Option<usize>,
    issued: Moment,
    from_exchange: bool,
    access_killed: bool,
    spent: Option<Moment>,
    revoked: bool,
}

impl Default for State {
    fn default() -> Self {
        Self {
            pairs: Vec::new(),
            counters: Counters::default(),
            script: VecDeque::new(),
            lifetime: Some(Duration::from_secs(3600)),
            rotation: true,
            grace: Duration::ZERO,
            refuse_all: false,
            audiences: Vec::new(),
        }
    }
}

impl FakeServer {
    /// A server with no grants, whose access tokens last an hour by its own [`Clock`].
    pub fn new() -> Self {
        Self::default()
    }

    /// The same on `clock`, which several servers can share.
    pub fn with_clock(clock: Clock) -> Self {
        Self { clock, ..Self::default() }
    }

    /// The clock by which tokens expire.
    pub fn clock(&self) -> &Clock {
        &self.clock
    }

    /// Sets the lifetime of access tokens. With `None` they have none, and replies state none.
    pub fn set_lifetime(&self, lifetime: Option<Duration>) {
        lock(&self.state).lifetime = lifetime;
    }

    /// Without rotation, a refresh token can be used again and replies carry none.
    pub fn set_rotation(&self, rotation: bool) {
        lock(&self.state).rotation = rotation;
    }

    /// Sets how long a spent refresh token still works.
    pub fn set_grace(&self, grace: Duration) {
        lock(&self.state).grace = grace;
    }

    /// Makes the API refuse every token, however new.
    pub fn set_refuse_all(&self, refuse: bool) {
        lock(&self.state).refuse_all = refuse;
    }

    /// Makes `origin` a further API. It takes only tokens that were asked for with `value` as their
    /// `audience`, `resource` or `scope`, and no other origin takes those.
    pub fn add_audience(&self, origin: &str, value: &str) {
        let authority = origin.split('/').nth(2).unwrap_or(origin);
        lock(&self.state).audiences.push((authority.into(), value.into()));
    }

    /// Queues faults for the next token calls, one each.
    pub fn script(&self, faults: impl IntoIterator<Item = Fault>) {
        lock(&self.state).script.extend(faults);
    }

    /// Starts a new grant, as a user's login would.
    pub fn sign_in(&self) -> Tokens {
        let reply = lock(&self.state).issue(None, None, false, self.clock.now());
        Tokens::from_response(&reply).expect("the reply has an access token")
    }

    /// Kills every access token. Refresh tokens go on working.
    pub fn kill_access_tokens(&self) {
        lock(&self.state).pairs.iter_mut().for_each(|pair| pair.access_killed = true);
    }

    /// Revokes every grant so far; or, with `false`, takes that back.
    pub fn set_revoked(&self, revoked: bool) {
        lock(&self.state).pairs.iter_mut().for_each(|pair| pair.revoked = revoked);
    }

    /// What it has seen so far.
    pub fn counters(&self) -> Counters {
        lock(&self.state).counters
    }

    /// Answers one request. `None` is a lost reply.
    pub fn handle(&self, request: &Request<Vec<u8>>) -> Option<Response<Vec<u8>>> {
        let (mut state, now) = (lock(&self.state), self.clock.now());
        if request.uri().path() != "/token" {
            return Some(state.api(request, now));
        }
        state.counters.token_calls += 1;
        match state.script.pop_front() {
            None => Some(state.token(request, now)),
            Some(Fault::Status(status)) => Some(reply(status, Vec::new())),
            Some(Fault::Throttled(seconds)) => {
                let mut reply = reply(429, Vec::new());
                reply.headers_mut().insert(RETRY_AFTER, seconds.into());
                Some(reply)
            }
            Some(Fault::ReplyLost) => {
                state.token(request, now);
                None
            }
            Some(Fault::Reply(reply)) => Some(reply),
        }
    }

    /// Serves on a free loopback port until the result is dropped.
    ///
    /// # Errors
    ///
    /// If no port can be bound.
    #[cfg(not(target_family = "wasm"))]
    pub fn listen(&self) -> std::io::Result<crate::Loopback> {
        let server = self.clone();
        crate::Loopback::serve(move |request| server.handle(&request))
    }

    /// Whether this call would replace an access token that an exchange gave only just now,
    /// and that nothing is wrong with.
    pub(crate) fn is_needless(&self, request: &Request<Vec<u8>>) -> bool {
        let (state, now) = (lock(&self.state), self.clock.now());
        let is_young = |pair: &Pair| {
            state.lifetime.is_none_or(|life| !now.has_reached(pair.issued.after(life / 2)))
        };
        let replaced = state.presented(request).and_then(|index| {
            let same = (state.pairs[index].grant, state.audience_asked(request));
            state.pairs[..=index].iter().rfind(|pair| (pair.grant, pair.audience) == same)
        });
        replaced.is_some_and(|pair| {
            pair.from_exchange && state.rotation && state.accepts(pair, now) && is_young(pair)
        })
    }
}

impl State {
    fn api(&mut self, request: &Request<Vec<u8>>, now: Moment) -> Response<Vec<u8>> {
        let header = request.headers().get(AUTHORIZATION).and_then(|value| value.to_str().ok());
        let index =
            header.and_then(|text| text.strip_prefix("Bearer access-")?.parse::<usize>().ok());
        let host = request.headers().get(HOST).and_then(|value| value.to_str().ok());
        let host = request.uri().authority().map(|it| it.as_str()).or(host);
        let audience = self.audiences.iter().position(|(authority, _)| Some(&**authority) == host);
        let pair = index.and_then(|index| self.pairs.get(index));
        if pair.is_some_and(|pair| pair.audience == audience && self.accepts(pair, now)) {
            self.counters.accepted += 1;
            return reply(200, request.body().clone());
        }
        self.counters.rejected += 1;
        let mut reply = reply(401, b"the token was rejected".to_vec());
        let challenge = HeaderValue::from_static("Bearer error=\"invalid_token\"");
        reply.headers_mut().insert(WWW_AUTHENTICATE, challenge);
        reply
    }

    fn token(&mut self, request: &Request<Vec<u8>>, now: Moment) -> Response<Vec<u8>> {
        let result = match parameter(request, "grant_type").as_deref() {
            Some("refresh_token") => self.redeem(request, now).map(Some).ok_or("invalid_grant"),
            Some("client_credentials") => Ok(None),
            _ => Err("unsupported_grant_type"),
        };
        let (status, body) = match result {
            Ok(grant) => (200, self.issue(grant, self.audience_asked(request), true, now)),
            Err(code) => (400, json!({ "error": code })),
        };
        let mut reply = reply(status, body.to_string().into_bytes());
        reply.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static("application/json"));
        reply
    }

    /// The grant, if the refresh token is good.
    fn redeem(&mut self, request: &Request<Vec<u8>>, now: Moment) -> Option<usize> {
        let index = self.presented(request)?;
        let Pair { grant, spent, .. } = self.pairs[index];
        self.counters.replays += usize::from(spent.is_some());
        if spent.is_some_and(|spent| now.has_reached(spent.after(self.grace))) {
            self.pairs.iter_mut().for_each(|pair| pair.revoked |= pair.grant == grant);
        }
        let pair = Some(&mut self.pairs[index]).filter(|pair| !pair.revoked)?;
        pair.spent = spent.or(self.rotation.then_some(now));
        Some(grant)
    }

    fn issue(
        &mut self,
        grant: Option<usize>,
        audience: Option<usize>,
        from_exchange: bool,
        now: Moment,
    ) -> serde_json::Value {
        let index = self.pairs.len();
        let mut reply =
            json!({ "access_token": format!("access-{index}"), "token_type": "Bearer" });
        if !from_exchange || (grant.is_some() && self.rotation) {
            reply["refresh_token"] = format!("refresh-{index}").into();
        }
        if let Some(lifetime) = self.lifetime {
            reply["expires_in"] = lifetime.as_secs().into();
        }
        self.counters.refreshes += usize::from(from_exchange);
        self.pairs.push(Pair {
            grant: grant.unwrap_or(index),
            audience,
            issued: now,
            from_exchange,
            access_killed: false,
            spent: None,
            revoked: false,
        });
        reply
    }

    fn audience_asked(&self, request: &Request<Vec<u8>>) -> Option<usize> {
        let asked = ["audience", "resource", "scope"].map(|name| parameter(request, name));
        self.audiences.iter().position(|(_, value)| asked.iter().flatten().any(|it| it == value))
    }

    fn presented(&self, request: &Request<Vec<u8>>) -> Option<usize> {
        let index = parameter(request, "refresh_token")?.strip_prefix("refresh-")?.parse().ok();
        index.filter(|&index| index < self.pairs.len())
    }

    fn accepts(&self, pair: &Pair, now: Moment) -> bool {
        let expired = self.lifetime.is_some_and(|life| now.has_reached(pair.issued.after(life)));
        !(self.refuse_all || pair.revoked || pair.access_killed || expired)
    }
}

pub(crate) fn parameter(request: &Request<Vec<u8>>, name: &str) -> Option<String> {
    form_urlencoded::parse(request.body())
        .find(|(key, _)| key == name)
        .map(|(_, it)| it.into_owned())
}

pub(crate) fn reply(status: u16, body: Vec<u8>) -> Response<Vec<u8>> {
    let mut reply = Response::new(body);
    *reply.status_mut() = StatusCode::from_u16(status).unwrap_or(StatusCode::INTERNAL_SERVER_ERROR);
    reply
}
