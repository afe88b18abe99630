//! Carries requests to the servers, and writes each into the history.

use std::time::Duration;

use http::header::{AUTHORIZATION, COOKIE};
use http::{Request, Response};
use tokenkeeper::{Error, ErrorKind};

use super::server::{header, parameter};
use super::{State, World};
use crate::history::{Fate, Message, Purpose, Stamp, Trouble, Verdict};
use crate::host::Host;
use crate::plan::Feature;
use crate::token::{Api, Token};

/// Notes when the sender stopped waiting.
struct InFlight {
    world: World,
    index: usize,
    fate: Fate,
}

impl World {
    /// `call` is `None` for a request that the library makes for itself.
    pub fn send(
        &self,
        life: usize,
        call: Option<usize>,
        request: Request<Vec<u8>>,
    ) -> impl Future<Output = Result<Response<Vec<u8>>, Error>> + use<> {
        let (index, delay) = self.state().depart(life, call, request);
        let reply = self.remote(delay, move |state| state.arrive(index));
        let mut in_flight = InFlight { world: self.clone(), index, fate: Fate::Dropped };
        async move {
            let reply = reply.await;
            in_flight.end(if reply.is_some() { Fate::Heard } else { Fate::Lost });
            let reset = || Error::new(ErrorKind::Transient, "connection reset").with_reply_lost();
            reply.ok_or_else(reset)
        }
    }
}

impl State {
    fn depart(
        &mut self,
        life: usize,
        call: Option<usize>,
        request: Request<Vec<u8>>,
    ) -> (usize, Duration) {
        let purpose = if call.is_some() { Purpose::Api } else { purpose(&request) };
        let token = shown_token(&request, purpose);
        let of_call = call.map(|call| self.history.calls[call].account);
        let of_token = token.map(|token| self.history.grants[token.grant].account);
        let of_client = || parameter(&request, "client_id")?.strip_prefix("client")?.parse().ok();
        let message = Message {
            life,
            call,
            host: Host::parse(request.uri().host().unwrap_or_default()),
            purpose,
            token,
            account: of_call.or(of_token).or_else(of_client),
            request,
            left: self.stamp(),
            served: Stamp::NEVER,
            verdict: Verdict::None,
            ended: Stamp::NEVER,
            fate: Fate::Dropped,
        };
        let index = self.history.messages.len();
        self.history.messages.push(message);
        self.note(|history| {
            let Message { host, request, .. } = &history.messages[index];
            let token = token.map_or("no token".into(), |token| token.to_string());
            format!(
                "p{life} sends #{index}: {purpose:?} to {host}{} with {token}",
                request.uri().path()
            )
        });
        let hang = self.hang(index, |trouble| trouble.roll.is_multiple_of(2));
        (index, self.latency() + hang)
    }

    fn arrive(&mut self, index: usize) -> (Option<Response<Vec<u8>>>, Duration) {
        let (verdict, mut reply) = self.serve(index);
        let served = self.stamp();
        let message = &mut self.history.messages[index];
        (message.verdict, message.served) = (verdict, served);
        let (host, purpose) = (message.host, message.purpose);
        self.note(|_| format!("    #{index} is answered: {verdict}"));

        let mut delay =
            self.latency() + self.hang(index, |trouble| !trouble.roll.is_multiple_of(2));
        if purpose == Purpose::Discovery {
            let slow = self.trouble(Feature::SlowDiscovery, |_| true);
            delay += slow.map_or(Duration::ZERO, |it| Duration::from_secs(1 + it.roll as u64 % 12));
        }
        if self.endpoint_trouble(Feature::LostReply, host, |_| true).is_some() {
            reply = None;
        }
        (reply, delay)
    }

    /// An endpoint hangs either before it serves a call, or after.
    fn hang(&mut self, index: usize, is_now: impl Fn(&Trouble) -> bool) -> Duration {
        let (host, now) = (self.history.messages[index].host, self.stamp());
        let hang = self.endpoint_trouble(Feature::Hang, host, is_now);
        hang.map_or(Duration::ZERO, |trouble| trouble.until.since(now))
    }

    pub(super) fn endpoint_trouble(
        &mut self,
        kind: Feature,
        host: Host,
        hits: impl Fn(&Trouble) -> bool,
    ) -> Option<Trouble> {
        let Host::Issuer(endpoint) = host else { return None };
        let is_shared = !self.has(Feature::OwnProviders);
        self.trouble(kind, |it| (is_shared || it.hits_endpoint(endpoint)) && hits(it))
    }
}

fn purpose(request: &Request<Vec<u8>>) -> Purpose {
    let resource = parameter(request, "resource").unwrap_or_default();
    let api = Api::named(resource.trim_start_matches("urn:")).unwrap_or(Api::Main);
    match (request.uri().path(), parameter(request, "grant_type").as_deref()) {
        _ if request.method() == "GET" => Purpose::Discovery,
        ("/register", _) => Purpose::Register,
        ("/oauth/revoke", _) => Purpose::Revoke,
        (_, Some("authorization_code")) => Purpose::Redeem,
        (_, Some("refresh_token") | None) => Purpose::Refresh(api),
        (_, Some(_)) => Purpose::Buy(api),
    }
}

fn shown_token(request: &Request<Vec<u8>>, purpose: Purpose) -> Option<Token> {
    let cookie = |name| header(request, COOKIE).split("; ").find(|it| it.starts_with(name));
    let text = match purpose {
        Purpose::Api => Some(cookie("access=").unwrap_or(header(request, AUTHORIZATION)).into()),
        Purpose::Refresh(_) => {
            parameter(request, "refresh_token").or(cookie("refresh=").map(String::from))
        }
        Purpose::Buy(_) => parameter(request, "subject_token"),
        Purpose::Redeem => parameter(request, "code"),
        Purpose::Revoke => parameter(request, "token"),
        Purpose::Discovery | Purpose::Register => None,
    };
    Token::find(&text?)
}

impl InFlight {
    fn end(&mut self, fate: Fate) {
        self.fate = fate;
    }
}

impl Drop for InFlight {
    fn drop(&mut self) {
        let (mut state, Self { index, fate, .. }) = (self.world.state(), &*self);
        let ended = state.stamp();
        let message = &mut state.history.messages[*index];
        (message.ended, message.fate) = (ended, *fate);
        if *fate != Fate::Heard {
            state.note(|_| format!("    #{index} is {fate:?}"));
        }
    }
}
