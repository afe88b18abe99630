//! The grants, and their labelled tokens.

use std::collections::BTreeMap;
use std::time::Duration;

use http::{Request, Response};
use serde_json::{Value, json};
use tokenkeeper_test::FakeServer;

use super::reply;
use crate::history::{Grant, Origin, Stamp};
use crate::host::{DOMAIN, Host};
use crate::plan::Feature;
use crate::token::{ADDED_SCOPE, Api, DEMANDED_SCOPE, Token};
use crate::world::State;

pub(super) struct Granted {
    server: FakeServer,
    pub scopes: Vec<String>,
    /// The DPoP key that each reply's tokens are bound to, by their serial.
    pub keys: BTreeMap<usize, String>,
    /// The serial of the refresh token that works.
    newest: usize,
    /// The registered client that redeemed its code.
    pub client: Option<usize>,
}

/// The tokens of one reply.
#[derive(Clone, Copy)]
pub struct Pair {
    pub access: Option<Token>,
    pub refresh: Option<Token>,
}

impl State {
    /// A new grant, with its first tokens. Users may decline all scopes but the first.
    pub fn grant(&mut self, account: usize, origin: Origin, scopes: &[&str]) -> Pair {
        let server = FakeServer::with_clock(self.clock.clone());
        let is_fixed = matches!(origin, Origin::Subject { .. });
        server.set_lifetime(self.history.plan.lifetime().filter(|_| !is_fixed));
        server.set_rotation(!self.has(Feature::ReusableRefreshToken));
        if self.has(Feature::GraceWindow) {
            server.set_grace(Duration::from_secs(10));
        }
        for api in [Api::Billing, Api::Reports] {
            server.add_audience(&Host::Api(api).url(""), api.name());
        }
        server.sign_in();
        let declines = origin == Origin::SignIn && self.has(Feature::DeclinedScope);
        let scopes =
            scopes[..if declines { 1 } else { scopes.len() }].iter().map(|it| it.to_string());
        let scopes = Vec::from_iter(scopes);
        let has_added_scope = scopes.iter().any(|it| it == ADDED_SCOPE);
        self.server.grants.push(Granted {
            server,
            scopes,
            keys: BTreeMap::new(),
            newest: 0,
            client: None,
        });
        self.history.grants.push(Grant {
            account,
            origin,
            has_added_scope,
            asks_demanded: None,
            revoked: Stamp::NEVER,
        });
        Pair::first(self.history.grants.len() - 1)
    }

    /// The user has seen what a sign-in asks for.
    pub fn consent(&mut self, grant: usize, asks_demanded: bool) {
        self.history.grants[grant].asks_demanded = Some(asks_demanded);
        if asks_demanded && !self.has(Feature::DeclinedScope) {
            self.server.grants[grant].scopes.push(DEMANDED_SCOPE.into());
        }
    }

    /// A fixed subject is the program's to keep alive, so it is spared.
    pub fn kill_access_tokens(&mut self, account: Option<usize>) {
        for (grant, granted) in self.history.grants.iter().zip(&self.server.grants) {
            let is_fixed = matches!(grant.origin, Origin::Subject { .. });
            if account.is_none_or(|it| it == grant.account) && !is_fixed {
                granted.server.kill_access_tokens();
            }
        }
    }

    pub fn revoke_grant(&mut self, grant: usize) {
        self.server.grants[grant].server.set_revoked(true);
        let now = self.stamp();
        let revoked = &mut self.history.grants[grant].revoked;
        *revoked = now.min(*revoked);
    }

    /// Like many servers, this one forgets a refresh token that is spent, so revoking it does nothing.
    pub(super) fn revoke_token(&mut self, token: Token) {
        if token.api.is_some() || token.serial >= self.server.grants[token.grant].newest {
            self.revoke_grant(token.grant);
        }
    }

    pub(super) fn accepts(&self, token: Token, api: Api) -> bool {
        let request = Request::get(Host::Api(api).url("/"));
        let request = request.header("authorization", format!("Bearer access-{}", token.serial));
        token.api.is_some() && self.ask(token.grant, request, String::new()).status() == 200
    }

    /// `None` if the grant is dead, as it is once a spent token has been presented.
    pub(super) fn refresh(&mut self, token: Token, api: Api) -> Option<Pair> {
        let form = format!("grant_type=refresh_token&refresh_token=refresh-{}", token.serial);
        let pair = self.exchange(token.grant, form, api);
        match pair {
            Some(Pair { refresh: Some(new), .. }) => {
                self.server.grants[token.grant].newest = new.serial
            }
            Some(_) => {}
            None => self.revoke_grant(token.grant),
        }
        pair
    }

    pub(super) fn buy(&mut self, account: usize, origin: Origin, api: Api) -> Option<Pair> {
        let grant = self.grant(account, origin, &[]).access?.grant;
        self.exchange(grant, "grant_type=client_credentials".into(), api)
    }

    /// The reply that gives these tokens.
    pub fn token_reply(&self, Pair { access, refresh }: Pair) -> Response<Vec<u8>> {
        let lifetime = self.history.plan.lifetime().map(|it| it.as_secs());
        if self.has(Feature::Cookies) {
            let age = lifetime.map(|it| format!("; Max-Age={it}")).unwrap_or_default();
            let access =
                access.map(|it| format!("access={}; Domain={DOMAIN}; Path=/{age}", it.text()));
            let refresh = refresh.map(|it| format!("refresh={}; Path=/oauth", it.text()));
            let cookies = [&access, &refresh].into_iter().flatten();
            return reply(
                200,
                &Vec::from_iter(cookies.map(|it| ("set-cookie", it.as_str()))),
                "{}",
            );
        }
        let token = access.or(refresh).expect("a reply has a token");
        let granted = &self.server.grants[token.grant];
        let mut body = json!({
            "access_token": access.map(Token::text),
            "refresh_token": refresh.map(Token::text),
            "token_type": if granted.keys.contains_key(&token.serial) { "DPoP" } else { "Bearer" },
            "expires_in": lifetime,
            "scope": Some(granted.scopes.join(" ")).filter(|it| !it.is_empty()),
        });
        body.as_object_mut().expect("it is an object").retain(|_, value| !value.is_null());
        reply(200, &[], body)
    }

    fn exchange(&self, grant: usize, form: String, api: Api) -> Option<Pair> {
        let reply =
            self.ask(grant, Request::post("/token"), format!("{form}&audience={}", api.name()));
        let body: Value = serde_json::from_slice(reply.body()).ok()?;
        let token = |field: &str, api| {
            let serial = body[field].as_str()?.split_once('-')?.1.parse().ok()?;
            Some(Token { grant, api, serial })
        };
        let access = token("access_token", Some(api))?;
        Some(Pair { access: Some(access), refresh: token("refresh_token", None) })
    }

    fn ask(
        &self,
        grant: usize,
        request: http::request::Builder,
        body: String,
    ) -> Response<Vec<u8>> {
        let request = request.body(body.into_bytes()).expect("the request is valid");
        self.server.grants[grant].server.handle(&request).expect("no reply is scripted to be lost")
    }
}

impl Pair {
    pub fn first(grant: usize) -> Self {
        let token = |api| Some(Token { grant, api, serial: 0 });
        Self { access: token(Some(Api::Main)), refresh: token(None) }
    }
}
