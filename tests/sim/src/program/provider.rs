//! The providers that a set-up calls for.

use std::{sync::Arc, time::Duration};

use tokenkeeper::{Audience, ClientAuth, DpopKey, Provider, presets};

use crate::history::{Life, Origin};
use crate::host::Host;
use crate::plan::{Feature, Plan};
use crate::token::{ADDED_SCOPE, Api, Token};
use crate::world::{CLIENT_SECRET, ProcessRuntime, World};

/// How long a lazy provider takes.
pub const LOOKUP: Duration = Duration::from_millis(2);
pub(super) const HOSTILE_ACCOUNT: &str = "hostile";

/// One process's configuration.
#[derive(Clone)]
pub(super) struct Settings {
    pub plan: Arc<Plan>,
    pub life: Life,
    /// For `TokenExchange`: this process's subject for each account.
    subjects: Arc<[Token]>,
}

/// What its sign-ins ask for.
pub fn scopes(life: Life) -> Vec<&'static str> {
    bound_scopes(life).iter().copied().chain(life.has_added_scope.then_some(ADDED_SCOPE)).collect()
}

fn bound_scopes(life: Life) -> &'static [&'static str] {
    if life.has_new_settings { &["read", "write", "admin"] } else { &["read", "write"] }
}

impl Settings {
    pub(super) fn new(world: &World, life: usize) -> Self {
        let history = &world.state().history;
        let life = history.lives[life];
        let is_ours = |grant: &usize| {
            history.grants[*grant].origin == Origin::Subject { process: life.process }
        };
        let subjects = (0..history.grants.len()).filter(is_ours);
        let subjects =
            subjects.map(|grant| Token { grant, api: Some(Api::Main), serial: 0 }).collect();
        Self { plan: Arc::new(history.plan.clone()), life, subjects }
    }

    pub(super) fn has(&self, feature: Feature) -> bool {
        self.plan.has(feature)
    }

    pub(super) fn host(&self, account: usize, api: Api) -> Host {
        if api == Api::Main && self.has(Feature::OwnProviders) {
            Host::Shop(account)
        } else {
            Host::Api(api)
        }
    }

    pub(super) fn issuer(&self, account: usize) -> Host {
        Host::Issuer(self.plan.endpoint(account))
    }

    /// For a keeper that only signs users in.
    pub(super) fn of_user(&self, account: usize) -> Provider {
        let (issuer, client) = (self.issuer(account), format!("client{account}"));
        let provider = if self.has(Feature::Cookies) {
            Provider::cookie_session(issuer.url("/oauth/token"), "access")
        } else {
            let resource = || Provider::resource(self.host(account, Api::Main).url("/mcp"));
            let oauth = if self.has(Feature::Registered) {
                resource()
            } else if self.has(Feature::Resource) {
                resource().client_id(client)
            } else if self.has(Feature::Issuer) {
                Provider::issuer(issuer.url("/"), client)
            } else if self.has(Feature::Preset) {
                presets::auth0(issuer.to_string(), client)
            } else {
                Provider::oauth2(issuer.url("/oauth/token"), client)
                    .authorization_endpoint(issuer.url("/authorize"))
                    .revocation_endpoint(issuer.url("/oauth/revoke"))
                    .expected_issuer(issuer.url("/"))
                    .client_auth(ClientAuth::Post)
            };
            let secret = (!self.has(Feature::Registered)).then_some(CLIENT_SECRET);
            secret
                .into_iter()
                .fold(oauth, Provider::client_secret)
                .scopes(bound_scopes(self.life))
                .added_scopes(self.life.has_added_scope.then_some(ADDED_SCOPE))
        };
        match self.has(Feature::OwnProviders) {
            true => provider.base_url(Host::Shop(account).url("")),
            false => provider,
        }
    }

    /// For the keeper whose tokens go to the APIs.
    pub(super) fn of_api(&self, account: usize) -> Provider {
        let mut provider = self.of_user(account);
        if self.has(Feature::ClientCredentials) {
            provider = provider.client_credentials();
        }
        if let Some(subject) = self.subjects.get(account) {
            provider = provider.token_exchange(subject.text());
        }
        if self.has(Feature::Audiences) {
            provider = provider.param("resource", "urn:api");
            for api in [Api::Billing, Api::Reports] {
                let audience = Audience::new(api.name()).origin(Host::Api(api).url(""));
                provider =
                    provider.audience(audience.param("resource", format!("urn:{}", api.name())));
            }
        }
        match (self.has(Feature::Dpop), self.has(Feature::OwnFormat)) {
            (false, _) => provider,
            (true, false) => provider.dpop(),
            (true, true) => provider.dpop_with(own_key()),
        }
    }
}

/// With `LazyProvider`, each of `provider`'s takes a moment to look up.
pub(super) fn looked_up<P: Fn(usize) -> Provider + Send + Sync + 'static>(
    runtime: &ProcessRuntime,
    settings: &Settings,
    provider: P,
) -> impl Fn(usize) -> Provider + Send + Sync + use<P> {
    let (clock, is_lazy) = (runtime.world.clock.clone(), settings.has(Feature::LazyProvider));
    move |account| {
        let (clock, found) = (clock.clone(), provider(account));
        if !is_lazy {
            return found;
        }
        Provider::lazy(move || {
            let (delay, found) = (clock.sleep(LOOKUP), found.clone());
            async move {
                delay.await;
                Ok(found)
            }
        })
    }
}

/// Zoho passes this host in the callback, where anyone can write it.
pub(super) fn hostile() -> Provider {
    presets::zoho(format!("accounts.zoho.com.{}", Host::Stranger), "client")
        .client_secret(CLIENT_SECRET)
}

/// The server checks no signature, so any will do.
fn own_key() -> DpopKey {
    let jwk = r#"{"kty":"OKP","crv":"Ed25519","x":"the-app-s-own"}"#;
    DpopKey::from_signer("EdDSA", jwk, |_| Ok(vec![0; 64])).expect("it is a public JWK")
}
