//! The half of a provider that gets tokens.

mod scopes;

use std::sync::Arc;

use http::{HeaderName, Method, Request, header::AUTHORIZATION};
pub(crate) use scopes::ScopeUse;
use url::Url;

use super::{audience::Audience, server::Server};
use crate::error::misconfigured;
use crate::wire::credential::layout::ReplyLayout;
use crate::wire::credential::{registration::Registration, tokens::Tokens};
use crate::wire::dpop::{Dpop, Prover, key::Proof};
use crate::wire::exchange::builder::{BodyFormat, TokenRequestBuilder, has_body};
use crate::wire::exchange::client::Client;
use crate::wire::exchange::failure::FailureRules;
use crate::wire::exchange::grant::{Grant, GrantOptions, Inputs};
use crate::wire::exchange::{owner::Owner, param::Param, source};
use crate::wire::record::binding::Binding;
use crate::wire::secret::{Secret, vault::Vault};
use crate::wire::server_clock::ServerClock;
use crate::wire::text::encoding::tidy;
use crate::wire::text::header::secret_header;
use crate::wire::text::scrub::Secrets;
use crate::wire::text::{claims, jwt, origin::parse_trusted};
use crate::{Error, Moment};

/// Parameters that change whom a token is good for, and so belong in a record's binding.
const AUDIENCE_PARAMS: [&str; 3] = ["audience", "resource", "scope"];

/// What to send to the token endpoint, and how to read its reply.
#[derive(Clone)]
pub(crate) struct TokenEndpoint {
    url: String,
    /// An endpoint that stored records may still be bound to.
    former_url: Option<String>,
    method: Method,
    grant: Arc<dyn Grant>,
    options: GrantOptions,
    client: Client,
    scopes: Vec<String>,
    /// Asked for at a sign-in, and no part of a record's binding.
    added_scopes: Vec<String>,
    scope_use: ScopeUse,
    params: Vec<Param>,
    headers: Vec<(HeaderName, Secret)>,
    /// In place of the grant's.
    body_format: Option<BodyFormat>,
    body: Option<Secret>,
    /// What else the user binds a record to.
    bound_to: Vec<(String, String)>,
    audiences: Vec<Audience>,
    dpop: Option<Dpop>,
    layout: ReplyLayout,
    rules: FailureRules,
    /// Empty but in the copy that is made for one exchange.
    exchange: OneExchange,
}

#[derive(Clone, Default)]
struct OneExchange {
    vault: Vault,
    /// The further audience that it is for.
    audience: Option<String>,
    /// What the main API is called, in such an exchange.
    main_targets: Vec<String>,
    prover: Option<Prover>,
    /// The issuer and the client, if either was learned. New tokens keep it.
    registration: Option<Box<Registration>>,
    /// The scopes that a server has named, and the user has not.
    named_scopes: Vec<String>,
}

/// Describing it.
impl TokenEndpoint {
    pub(super) fn new(url: &str, client_id: &str, grant: Arc<dyn Grant>) -> Self {
        Self {
            url: url.into(),
            former_url: None,
            method: Method::POST,
            grant,
            options: GrantOptions::default(),
            client: Client::new(client_id),
            scopes: Vec::new(),
            added_scopes: Vec::new(),
            scope_use: ScopeUse::Sent,
            params: Vec::new(),
            headers: Vec::new(),
            body_format: None,
            body: None,
            bound_to: Vec::new(),
            audiences: Vec::new(),
            dpop: None,
            exchange: OneExchange::default(),
            layout: ReplyLayout::default(),
            rules: FailureRules::default(),
        }
    }

    pub(super) fn set_url(&mut self, url: &str) {
        self.url = url.into();
    }

    pub(super) fn set_former_url(&mut self, url: &str) {
        self.former_url = Url::parse(tidy(url)).ok().map(String::from);
    }

    pub(super) fn set_method(&mut self, method: Method) {
        self.method = method;
    }

    pub(super) fn set_grant(&mut self, grant: Arc<dyn Grant>) {
        self.grant = grant;
    }

    pub(super) fn add_scopes(&mut self, scopes: &str) {
        self.scopes.extend(scopes.split_whitespace().map(str::to_owned));
    }

    pub(crate) fn add_param(&mut self, param: Param) {
        self.params.push(param);
    }

    /// `None` if HTTP does not allow it.
    pub(super) fn set_header(&mut self, name: &str, value: Secret) -> Option<()> {
        let name = HeaderName::try_from(name).ok()?;
        secret_header(tidy(value.as_fixed().unwrap_or_default()))?;
        self.headers.retain(|(known, _)| *known != name);
        self.headers.push((name, value));
        Some(())
    }

    pub(crate) fn set_body_format(&mut self, format: BodyFormat) {
        self.body_format = Some(format);
    }

    pub(super) fn set_body(&mut self, body: Secret) {
        self.body = Some(body);
    }

    /// `None` if it could not be told from another.
    pub(super) fn add_audience(&mut self, audience: Audience) -> Option<()> {
        let is_new = self.find_audience(&audience.name).is_none() && !audience.key().is_empty();
        is_new.then(|| self.audiences.push(audience))
    }

    #[cfg(any(feature = "dpop", feature = "sign-in"))]
    pub(crate) fn set_dpop(&mut self, dpop: Option<Dpop>) {
        self.dpop = dpop;
    }

    pub(super) fn bind_to(&mut self, name: &str, value: &str) {
        self.bound_to.push((name.into(), tidy(value).into()));
    }

    pub(crate) fn options_mut(&mut self) -> &mut GrantOptions {
        &mut self.options
    }

    pub(crate) fn client_mut(&mut self) -> &mut Client {
        &mut self.client
    }

    pub(super) fn layout_mut(&mut self) -> &mut ReplyLayout {
        &mut self.layout
    }

    pub(super) fn rules_mut(&mut self) -> &mut FailureRules {
        &mut self.rules
    }
}

/// Using it.
impl TokenEndpoint {
    /// Checks the settings. Returns the endpoint's URL, unless there is none or it is to be discovered.
    pub(crate) fn check(&self, server: &Server) -> Result<Option<Url>, Error> {
        self.client.check(self.grant(), &server.enrolment)?;
        self.grant.check(&self.method)?;
        if self.body.is_some() && (self.grant.is_oauth() || !has_body(&self.method)) {
            let message = "a GET or an OAuth call cannot have a body of your own; use .param(…)";
            return Err(misconfigured(message));
        }
        if !self.grant.is_oauth() && (self.dpop.is_some() || !self.audiences.is_empty()) {
            return Err(misconfigured("only OAuth has further audiences and DPoP"));
        }
        let parse = || parse_trusted("the token endpoint", &self.url, server.plain_http);
        let is_discovered = server.is_discovered() && self.url.is_empty();
        (self.grant.has_endpoint() && !is_discovered).then(parse).transpose()
    }

    pub(crate) fn grant(&self) -> &dyn Grant {
        &*self.grant
    }

    pub(crate) fn client(&self) -> &Client {
        &self.client
    }

    pub(crate) fn client_id(&self) -> &str {
        self.client.id()
    }

    /// Whether its call has a proof or an assertion that we sign.
    pub(crate) fn is_signed(&self) -> bool {
        self.exchange.prover.is_some() || self.grant.is_assertion() || self.client.signs()
    }

    pub(crate) fn scopes(&self) -> &[String] {
        &self.scopes
    }

    pub(crate) fn layout(&self) -> &ReplyLayout {
        &self.layout
    }

    pub(crate) fn rules(&self) -> &FailureRules {
        &self.rules
    }

    pub(crate) fn vault(&self) -> &Vault {
        &self.exchange.vault
    }

    /// All that an exchange reveals.
    pub(crate) fn secrets(&self) -> Vec<&Secret> {
        let mut all = [self.grant.secrets(), self.client.secrets()].concat();
        all.extend(self.params.iter().map(|param| &param.secret));
        all.extend(self.headers.iter().map(|(_, value)| value).chain(&self.body));
        all
    }

    pub(crate) fn registration(&self) -> Option<&Registration> {
        self.exchange.registration.as_deref()
    }

    /// Has new tokens remember what was learned to get them.
    pub(crate) fn note_learned(&self, tokens: &mut Tokens) {
        let OneExchange { registration, named_scopes, .. } = &self.exchange;
        if registration.is_some() {
            tokens.change_extras(|extras| extras.registration.clone_from(registration));
        }
        if !named_scopes.is_empty() {
            tokens.change_extras(|extras| extras.named_scope = Some(named_scopes.join(" ")));
        }
    }

    pub(crate) fn set_vault(&mut self, vault: Vault) {
        self.exchange.vault = vault;
    }

    /// The token, if the grant makes no call for it.
    pub(crate) fn read_source(&self, now: Moment) -> Option<Result<Tokens, Error>> {
        let text = self.exchange.vault.reveal(self.grant.source()?, now, &mut Secrets::default());
        Some(text.and_then(|text| source::read(&text, &self.layout, now)))
    }

    /// The request to `url`, and all that its errors must not repeat.
    pub(crate) fn request(
        &self,
        url: &Url,
        previous: Option<&Tokens>,
        now: Moment,
        clock: ServerClock,
        nonce: u128,
    ) -> Result<(Request<Vec<u8>>, Secrets), Error> {
        let client_id = self.client.id();
        let options = &self.options;
        let inputs = Inputs { endpoint: url, client_id, options, previous, now, nonce };
        let signed_at = clock.at(now);
        let mut request = TokenRequestBuilder::new(url.clone(), &self.exchange.vault, signed_at);
        previous.into_iter().flat_map(Tokens::secrets).for_each(|secret| request.hide(secret));
        request.hide(&options.password_suffix);

        if let Some(grant_type) = self.grant.grant_type().filter(|name| !name.is_empty()) {
            request.param("grant_type", grant_type);
        }
        self.grant.present(&mut request, &inputs)?;
        self.client.authenticate(&mut request, self.grant(), &inputs)?;
        if !self.scopes.is_empty() {
            request.param("scope", &self.scopes.join(" "));
        }
        request.override_params(&self.params)?;
        let scopes = self.sent_scopes(previous);
        if scopes != self.asked_scopes() {
            request.replace_param("scope", &scopes.join(" "));
        }
        self.headers.iter().try_for_each(|(name, value)| request.own_header(name, value))?;
        if let Some(Prover { key, nonce: theirs, .. }) = &self.exchange.prover {
            let method = &self.method;
            let theirs = theirs.as_deref();
            let proof = Proof { method, url, ath: None, nonce: theirs, now: signed_at, id: nonce };
            request.header(key.prove(&proof)?);
        }
        if let Some(body) = &self.body {
            request.set_body(body)?;
        }
        request.build(&self.method, self.body_format.unwrap_or_else(|| self.grant.body_format()))
    }

    /// What a record of tokens from `url` is bound to.
    pub(crate) fn binding(&self, url: Option<&Url>) -> Binding {
        let mut scopes = self.scopes.clone();
        scopes.sort();
        scopes.dedup();
        let identity = self.grant.identity().unwrap_or_default();
        let binding = Binding::new()
            .with("endpoint", url.map_or("", Url::as_str))
            .or("endpoint", self.former_url.as_deref().unwrap_or_default())
            .with("client_id", self.client.id())
            .with("grant", identity.grant)
            .with("subject", identity.subject)
            .with("scopes", &scopes.join(" "))
            .with("dpop", self.dpop.as_ref().map_or("", Dpop::binding));
        let binding = self.bound_to.iter().fold(binding, |to, (name, value)| to.with(name, value));
        let joined = |name| Vec::from_iter(self.values(name)).join(" ");
        AUDIENCE_PARAMS.into_iter().fold(binding, |binding, name| binding.with(name, &joined(name)))
    }

    /// What says whom its tokens are for, unless a sign-in does.
    pub(crate) fn owner(&self) -> Option<Owner> {
        let mut owner = self.grant.is_self_service().then(Owner::default)?;
        for (name, input) in [("subject_token", self.grant.subject()), ("", self.grant.source())] {
            if let Some(input) = input {
                owner.add(name, input);
            }
        }
        for param in self.params.iter().filter(|it| !AUDIENCE_PARAMS.contains(&&*it.name)) {
            owner.add(&param.name, &param.secret);
        }
        for (name, value) in &self.options.claims {
            owner.add(name, &value.into());
        }
        // Beside a user's name in the binding, `Authorization` has that user's password.
        let has_user = self.bound_to.iter().any(|(name, _)| name == "subject");
        for (name, value) in self.headers.iter().filter(|it| !has_user || it.0 != AUTHORIZATION) {
            owner.add(name.as_str(), value);
        }
        if let Some(body) = self.body.as_ref().filter(|it| it.has_sign_in()) {
            owner.add("body", body);
        }
        Some(owner)
    }

    /// Each scope and audience that the token call names, and which of the two it is.
    pub(crate) fn asks_for(&self) -> Vec<(&'static str, &str)> {
        let audiences = self.targets().map(|it| ("audience", it));
        self.wanted_scopes().into_iter().map(|it| ("scope", it)).chain(audiences).collect()
    }

    /// The names of the API that it asks a token for.
    pub(crate) fn targets(&self) -> impl Iterator<Item = &str> {
        self.values("audience").chain(self.values("resource"))
    }

    fn values(&self, param: &'static str) -> impl Iterator<Item = &str> {
        self.params.iter().filter(move |it| it.name == param).filter_map(Param::plain_value)
    }
}

/// Its copies for a further audience, and for an exchange with a proof.
impl TokenEndpoint {
    pub(crate) fn audiences(&self) -> &[Audience] {
        &self.audiences
    }

    pub(crate) fn find_audience(&self, name: &str) -> Option<&Audience> {
        self.audiences.iter().find(|audience| audience.name == name)
    }

    pub(crate) fn audience(&self) -> Option<&str> {
        self.exchange.audience.as_deref()
    }

    /// Auth0 answers with the main API's token when a refresh token may not have the one asked for.
    pub(crate) fn check_audience(&self, tokens: &Tokens) -> Result<(), Error> {
        let (Some(name), Some(token)) = (&self.exchange.audience, tokens.access_token()) else {
            return Ok(());
        };
        let named = jwt::audiences(token);
        let is_named = |target: &str| named.iter().any(|it| it == target);
        let is_missed = self.targets().next().is_some() && !self.targets().any(is_named);
        if is_missed && self.exchange.main_targets.iter().any(|it| is_named(it)) {
            return Err(misconfigured(format!(
                "for the audience {name:?}, the server sent the main API's token; allow this \
                 client's refresh tokens for that audience"
            )));
        }
        Ok(())
    }

    pub(crate) fn choose_audience(&mut self, audience: &Audience) {
        self.exchange.main_targets = self.targets().map(String::from).collect();
        let is_replaced = |name: &str| {
            AUDIENCE_PARAMS.contains(&name) || audience.params.iter().any(|it| it.0 == name)
        };
        self.params.retain(|param| !is_replaced(&param.name));
        self.params.extend(audience.params.iter().map(|(name, value)| Param::plain(name, value)));
        self.scopes = audience.scopes.clone();
        self.added_scopes.clear();
        self.exchange.audience = Some(audience.name.clone());
    }

    pub(crate) fn add_claims(&mut self, demanded: &str) {
        let merged = claims::merge(self.values("claims").last(), demanded);
        self.params.retain(|param| param.name != "claims");
        self.params.push(Param::plain("claims", merged));
    }

    pub(crate) fn dpop(&self) -> Option<&Dpop> {
        self.dpop.as_ref()
    }

    pub(crate) fn prover(&self) -> Option<&Prover> {
        self.exchange.prover.as_ref()
    }

    pub(crate) fn set_prover(&mut self, prover: Option<Prover>) {
        self.exchange.prover = prover;
    }
}

/// Making another call from it, with the same client.
#[cfg(feature = "sign-in")]
impl TokenEndpoint {
    /// This with another grant. Of the user's parameters, it keeps those whose names are picked.
    pub(crate) fn with_grant(&self, grant: impl Grant, pick: impl Fn(&str) -> bool) -> Self {
        let mut other = Self { grant: Arc::new(grant), scopes: Vec::new(), ..self.clone() };
        other.params.retain(|it| it.name != "grant_type" && it.name != "scope" && pick(&it.name));
        other
    }

    pub(crate) fn has_param(&self, name: &str) -> bool {
        self.params.iter().any(|param| param.name == name)
    }

    pub(crate) fn set_registration(&mut self, registration: Registration) {
        self.exchange.registration = Some(Box::new(registration));
    }

    /// Sends the client's id as a parameter, however the client proves who it is.
    pub(crate) fn add_client_id(&mut self) {
        if !self.client.id().is_empty() && !self.has_param("client_id") {
            self.params.push(Param::plain("client_id", self.client.id()));
        }
    }

    /// A sign-in asks for every scope and resource. Servers that take `audience` take only one.
    pub(crate) fn sign_in_params(&self) -> Vec<(String, String)> {
        let scopes = self.sign_in_scopes().into_iter();
        let further = self.audiences.iter().flat_map(|it| &it.params);
        let resources = further.filter(|(name, _)| name == "resource");
        let resources = self.values("resource").chain(resources.map(|(_, value)| &**value));
        let mut params = vec![("scope".into(), distinct(scopes).join(" "))];
        params.extend(self.values("audience").map(|it| ("audience".into(), it.into())));
        params.extend(distinct(resources).into_iter().map(|it| ("resource".into(), it.into())));
        params
    }
}

#[cfg(feature = "sign-in")]
fn distinct<'a>(all: impl Iterator<Item = &'a str>) -> Vec<&'a str> {
    let mut seen = std::collections::HashSet::new();
    all.filter(|item| seen.insert(*item)).collect()
}
