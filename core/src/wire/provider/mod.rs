//! What the user describes. Its two halves, the token call and the API, do not see each other.

pub(super) mod api;
pub(super) mod audience;
mod lazy;
pub(super) mod learning;
pub(super) mod server;
pub(super) mod token_endpoint;

use std::{fmt, sync::Arc, time::Duration};

use api::{Api, ApiSettings};
use audience::Audience;
use base64::{Engine, engine::general_purpose::STANDARD};
use http::Method;
use lazy::{Lookup, Part};
use server::{Endpoint, Server};
use token_endpoint::{ScopeUse, TokenEndpoint};
use url::Url;

use crate::error::misconfigured;
use crate::wire::credential::layout::TokenIn;
#[cfg(feature = "dpop")]
use crate::wire::dpop::{Dpop, key::DpopKey};
use crate::wire::exchange::builder::BodyFormat;
use crate::wire::exchange::client::ClientAuth;
use crate::wire::exchange::grant::{ClientAudience, Grant};
use crate::wire::exchange::param::Param;
use crate::wire::request::verdict::Verdict;
use crate::wire::secret::Secret;
#[cfg(feature = "jwt")]
use crate::wire::signing::key::PrivateKey;
use crate::wire::text::encoding::tidy;
use crate::wire::text::reply::Reply;
use crate::{Error, ErrorKind, Policy};

/// Describes a server: how to get tokens from it, and how its API takes and rejects them.
///
/// Mistakes, such as a malformed URL, are reported when the client is built. Ids, secrets and
/// URLs may have the byte-order mark and line ending of the file that they came from.
///
/// ```
/// # use tokenkeeper_core::wire::Provider;
/// # let secret = "";
/// let provider = Provider::oauth2("https://id.example.com/token", "my-client")
///     .client_secret(secret)
///     .client_credentials()
///     .scopes(["orders:read"]);
/// ```
#[derive(Clone)]
#[must_use]
pub struct Provider {
    token: Part<TokenEndpoint>,
    server: Part<Server>,
    api: Part<ApiSettings>,
    plain_http: bool,
    lookup: Option<Lookup>,
    /// The first mistake, kept for [`check`](Self::check) to report.
    fault: Option<Error>,
}

/// # The token call
impl Provider {
    /// Sets the client's secret.
    pub fn client_secret(mut self, secret: impl Into<Secret>) -> Self {
        self.token.client_mut().set_secret(secret.into());
        self
    }

    /// Adds scopes to ask for. A refresh asks for those of them that were granted, and with none it
    /// keeps those of the sign-in.
    pub fn scopes(mut self, scopes: impl IntoIterator<Item = impl AsRef<str>>) -> Self {
        scopes.into_iter().for_each(|scope| self.token.add_scopes(scope.as_ref()));
        self
    }

    /// Adds scopes that new sign-ins ask for, and that older ones go on without. A change to
    /// [`scopes`](Self::scopes) would have every user sign in again.
    ///
    /// Leave them here for good. `Keeper::granted_scopes` says whether a sign-in has them.
    pub fn added_scopes(mut self, scopes: impl IntoIterator<Item = impl AsRef<str>>) -> Self {
        scopes.into_iter().for_each(|scope| self.token.add_later_scopes(scope.as_ref()));
        self
    }

    /// Adds a parameter, such as `audience` or `resource`. It replaces one of the same name that
    /// we would send; your own are all sent, repeats too. In a JSON body, `a/b` nests.
    pub fn param(mut self, name: impl Into<String>, value: impl Into<String>) -> Self {
        self.token.add_param(Param::plain(name, value));
        self
    }

    /// Authenticates the client with a JWT that someone else has signed, such as a Kubernetes
    /// service account's token.
    pub fn client_assertion(mut self, assertion: impl Into<Secret>) -> Self {
        self.token.client_mut().set_assertion(assertion.into());
        self
    }

    /// Sets how the client's id and secret are sent.
    pub fn client_auth(mut self, auth: ClientAuth) -> Self {
        self.token.client_mut().set_auth(auth);
        self
    }

    /// Authenticates the client with a signed assertion (`private_key_jwt`), not a secret.
    #[cfg(feature = "jwt")]
    pub fn private_key_jwt(mut self, key: PrivateKey) -> Self {
        self.token.client_mut().set_key(key);
        self
    }

    /// Sets a claim of the JWT bearer grant's assertion; with another grant, of the client's.
    /// Unless set here, `aud` is the token endpoint; for the client's, the issuer if there is one.
    #[cfg(feature = "jwt")]
    pub fn claim(mut self, name: impl Into<String>, value: impl Into<String>) -> Self {
        self.token.options_mut().claims.insert(name.into(), value.into());
        self
    }

    /// Sets a second secret that the server wants straight after a [`password`](Self::password).
    pub fn password_suffix(mut self, suffix: impl AsRef<str>) -> Self {
        self.token.options_mut().password_suffix = tidy(suffix.as_ref()).into();
        self
    }

    /// [`param`](Self::param) for a value that is secret, and may be fetched.
    pub fn secret_param(mut self, name: impl Into<String>, value: impl Into<Secret>) -> Self {
        self.token.add_param(Param::secret(name, value.into()));
        self
    }

    /// Sets a header of the token call.
    pub fn header(mut self, name: &str, value: impl Into<Secret>) -> Self {
        let set = self.token.set_header(name, value.into());
        self.require(set, "a header of the token call has a character that HTTP does not allow")
    }

    /// Sends `Authorization: Bearer …` with the token call.
    pub fn bearer_auth(self, token: impl Into<Secret>) -> Self {
        self.header("authorization", token.into().map(|token| format!("Bearer {}", tidy(token))))
    }

    /// Sends a user's name and password with the token call, by HTTP Basic.
    pub fn basic_auth(self, username: impl AsRef<str>, password: impl Into<Secret>) -> Self {
        let username = tidy(username.as_ref()).to_owned();
        let bound = self.bound_to("subject", &username);
        let pair = password.into().map(move |it| STANDARD.encode(format!("{username}:{it}")));
        bound.header("authorization", pair.map(|pair| format!("Basic {pair}")))
    }

    /// Sets how parameters go in the body. The default is a form for OAuth, and otherwise JSON.
    pub fn body_format(mut self, format: BodyFormat) -> Self {
        self.token.set_body_format(format);
        self
    }

    /// Sets the whole body of a [`login`](Self::login); parameters then go in the query. It is
    /// labelled as JSON unless you set `content-type`. [`Secret::map`] puts a secret into one.
    pub fn body(mut self, body: impl Into<Secret>) -> Self {
        self.token.set_body(body.into());
        self
    }

    /// Replaces the token endpoint's URL, as for a preset's in another cloud or in a test.
    pub fn token_endpoint(mut self, url: impl AsRef<str>) -> Self {
        self.token.set_url(url.as_ref());
        self
    }

    /// Ties the stored record to a setting that says whose tokens these are, such as a tenant or
    /// the user of a login. A record made with another value is refused. It is stored in the clear.
    pub fn bound_to(mut self, name: &str, value: &str) -> Self {
        self.token.bind_to(name, value);
        self
    }

    /// Sets the method of the token call, which is POST by default.
    pub fn method(mut self, method: Method) -> Self {
        self.token.set_method(method);
        self
    }

    /// Says where the reply has its tokens, as paths for [`Reply::field`].
    pub fn reply_fields(mut self, access: impl Into<String>, refresh: impl Into<String>) -> Self {
        self.token.layout_mut().set_refresh_field(refresh.into());
        self.reply_token(TokenIn::Field(&access.into()))
    }

    /// Says where the reply has the access token.
    pub fn reply_token(mut self, place: TokenIn<'_>) -> Self {
        self.token.layout_mut().set_access(place);
        self
    }

    /// Sets the lifetime of a token whose reply states none.
    pub fn default_lifetime(mut self, lifetime: Duration) -> Self {
        self.token.layout_mut().set_default_lifetime(lifetime);
        self
    }

    /// Refreshes a token once it is this old, however long it lasts. It stays in use meanwhile.
    pub fn refresh_after(mut self, age: Duration) -> Self {
        self.token.layout_mut().set_refresh_after(age);
        self
    }

    /// Says where the reply has the lifetime in seconds, or the time of expiry.
    pub fn lifetime_field(mut self, path: impl Into<String>) -> Self {
        self.token.layout_mut().set_lifetime(path.into());
        self
    }

    /// Adds a rule that says who must act on a token reply that holds no token.
    ///
    /// The rule added last is asked first. `None` leaves the reply to the next, and in the end
    /// to the general rules.
    pub fn token_rule(
        self,
        rule: impl Fn(&Reply<'_>) -> Option<ErrorKind> + Send + Sync + 'static,
    ) -> Self {
        self.token_rule_with_hint(move |reply, _| Some((rule(reply)?, "")))
    }

    /// [`token_rule`](Self::token_rule) for a rule that also says what to check, which goes in
    /// the error's message. It is shown the grant's type, which is empty outside OAuth.
    pub fn token_rule_with_hint(
        mut self,
        rule: impl Fn(&Reply<'_>, &str) -> Option<(ErrorKind, &'static str)> + Send + Sync + 'static,
    ) -> Self {
        self.token.rules_mut().add(Arc::new(rule));
        self
    }

    /// Lets a stored record open although it was made for this token endpoint. Use it when the
    /// endpoint has moved and its grants still work, so that nobody has to sign in again.
    pub fn former_endpoint(mut self, url: impl AsRef<str>) -> Self {
        self.token.set_former_url(url.as_ref());
        self
    }
}

/// # Signing in
///
/// The `sign-in` feature uses these. [`issuer`](Self::issuer) finds the endpoints by itself.
impl Provider {
    /// An OAuth 2.0 or OpenID Connect server, whose endpoints are discovered when one is first
    /// needed. The grant is `refresh_token` unless you choose another.
    #[cfg(feature = "sign-in")]
    pub fn issuer(issuer: impl AsRef<str>, client_id: impl AsRef<str>) -> Self {
        let mut provider = Self::oauth2("", client_id);
        provider.server.issuer = Some(issuer.as_ref().into());
        provider
    }

    /// Says where the [`issuer`](Self::issuer)'s document is, if not in a usual place. The document
    /// must still name that issuer.
    #[cfg(feature = "sign-in")]
    pub fn discovery_url(mut self, url: impl AsRef<str>) -> Self {
        self.server.discovery_url = Some(url.as_ref().into());
        self
    }

    /// For endpoints that are not discovered: a callback whose `iss` names any other server is
    /// refused (RFC 9207). In `issuer`, `{tenantid}` stands for any one segment of a path.
    ///
    /// For a provider that is made from a resource's URL: the only issuer that may be used.
    pub fn expected_issuer(mut self, issuer: impl AsRef<str>) -> Self {
        self.server.expected_issuer = Some(tidy(issuer.as_ref()).into());
        self
    }

    /// Sets where a browser sign-in begins.
    pub fn authorization_endpoint(mut self, url: impl AsRef<str>) -> Self {
        self.server.set(Endpoint::Authorization, url.as_ref());
        self
    }

    /// Sets where a device sign-in begins.
    pub fn device_authorization_endpoint(mut self, url: impl AsRef<str>) -> Self {
        self.server.set(Endpoint::Device, url.as_ref());
        self
    }

    /// Sets where tokens are revoked.
    pub fn revocation_endpoint(mut self, url: impl AsRef<str>) -> Self {
        self.server.set(Endpoint::Revocation, url.as_ref());
        self
    }

    /// Sends a browser sign-in's request straight to the server (RFC 9126), and not through the browser.
    /// An issuer that demands this gets it unasked.
    #[cfg(feature = "sign-in")]
    pub fn pushed_authorization(mut self) -> Self {
        self.server.pushes = true;
        self
    }

    /// [`pushed_authorization`](Self::pushed_authorization), at an endpoint that is not discovered.
    #[cfg(feature = "sign-in")]
    pub fn pushed_authorization_request_endpoint(mut self, url: impl AsRef<str>) -> Self {
        self.server.set(Endpoint::PushedAuthorization, url.as_ref());
        self.pushed_authorization()
    }

    /// Sets a parameter of the request that begins a sign-in, such as `prompt` or `login_hint`. An
    /// empty value removes one. Those that make the sign-in safe, such as `state`, cannot be set, and a
    /// warning says so.
    pub fn sign_in_param(mut self, name: impl Into<String>, value: impl Into<String>) -> Self {
        self.server.sign_in_params.push((name.into(), value.into()));
        self
    }
}

/// # The API
impl Provider {
    /// Sends the token in this header after this prefix, which may be empty. The default is
    /// `("authorization", "Bearer ")`.
    pub fn token_header(mut self, name: &str, prefix: &str) -> Self {
        let set = self.api.set_token_header(name, prefix);
        self.require(set, BAD_TOKEN_HEADER)
    }

    /// Adds a further API on the same sign-in. Each request gets the token for its origin, and the
    /// exchanges take turns on the one refresh token.
    pub fn audience(mut self, audience: Audience) -> Self {
        self.api.add_audience(&audience);
        let added = self.token.add_audience(audience);
        self.require(added, "each audience needs a name of its own, and a scope or a parameter")
    }

    /// Binds tokens to a key (RFC 9449), which is made for each sign-in and stored with it.
    #[cfg(feature = "dpop")]
    pub fn dpop(self) -> Self {
        self.with_dpop(Dpop::Stored(&crate::wire::dpop::p256::P256))
    }

    /// [`dpop`](Self::dpop) with a key of your own, which is never stored. Every process that shares
    /// the store needs the same one.
    #[cfg(feature = "dpop")]
    pub fn dpop_with(self, key: DpopKey) -> Self {
        self.with_dpop(Dpop::Own(key))
    }

    #[cfg(feature = "dpop")]
    fn with_dpop(mut self, dpop: Dpop) -> Self {
        self.api.set_dpop(dpop.clone());
        self.token.set_dpop(Some(dpop));
        self
    }

    /// Sends the token in this query parameter, and in no header. It is kept out of our errors, and
    /// out of the URL that a reply reports. Servers and proxies may still log it.
    pub fn token_query(mut self, name: impl Into<String>) -> Self {
        self.api.set_token_query(name.into());
        self
    }

    /// Sends relative paths beneath this URL, such as `https://api.example.com/v2/`. Its whole
    /// origin may receive the token.
    pub fn base_url(mut self, url: impl AsRef<str>) -> Self {
        self.api.set_base_url(url.as_ref().into());
        self
    }

    /// Also sends the bare token in the header `name`, with requests whose path begins with `path`.
    pub fn token_header_below(mut self, path: impl Into<String>, name: &str) -> Self {
        let added = self.api.add_extra_header(path.into(), name);
        self.require(added, BAD_TOKEN_HEADER)
    }

    /// Lets the token go to the URLs that begin with `url`, on an origin that is not otherwise
    /// the API's. To name a folder, end it with `/`.
    pub fn api_prefix(mut self, url: impl AsRef<str>) -> Self {
        self.api.add_url_prefix(url.as_ref().into());
        self
    }

    /// Names a top-level field of the token reply whose origin is the base for relative paths
    /// and may be sent the token. When a refresh changes it, requests follow.
    ///
    /// Only the token can then tell whether a URL is the API's, so a request to any other host
    /// needs a sign-in too, unless it is public. It is still sent without the token.
    pub fn base_url_field(mut self, name: impl Into<String>) -> Self {
        self.api.set_base_url_field(name.into());
        self
    }

    /// Adds a route that gets no token and causes no refresh. `path` is exact, or a prefix if
    /// it ends in `*`.
    pub fn public_route(mut self, method: Method, path: impl Into<String>) -> Self {
        let added = self.api.add_public_route(method, path.into());
        self.require(added, "a public route's path must begin with /")
    }

    /// Adds a rule that says whether an API reply with one of `statuses` rejects the token.
    ///
    /// The rule sees the start of the body, up to [`Policy::max_peek`], and the caller still gets
    /// all of it. The reply is held back until that much has arrived or the body ends, so do not
    /// name 200 for an API that streams.
    ///
    /// The rule added last is asked first. `None` leaves the reply to the next, and in the end
    /// to the general rules.
    pub fn api_rule(
        mut self,
        statuses: impl IntoIterator<Item = u16>,
        rule: impl Fn(&Reply<'_>) -> Option<Verdict> + Send + Sync + 'static,
    ) -> Self {
        self.api.rules_mut().add(statuses.into_iter().collect(), Arc::new(rule));
        self
    }

    /// Lets credentials travel over plain HTTP to hosts other than loopback. Anyone on the path
    /// can then read them.
    pub fn allow_plain_http(mut self) -> Self {
        self.plain_http = true;
        self
    }
}

/// # For a preset of your own
///
/// A preset is a function that returns a `Provider`, which its user then adds to.
impl Provider {
    /// Sets how a secret is sent, if one is added and [`client_auth`](Self::client_auth) is not.
    pub fn default_client_auth(mut self, auth: ClientAuth) -> Self {
        self.token.client_mut().set_default_auth(auth);
        self
    }

    /// Sets the `aud` of the JWT bearer grant's assertion, if that grant is chosen and no claim
    /// sets another. A client's own assertion is not affected.
    pub fn assertion_audience(mut self, audience: impl Into<String>) -> Self {
        self.token.options_mut().audience = Some(audience.into());
        self
    }

    /// Sets the `aud` of the client's own assertion, unless a claim sets another. With `None`, it is
    /// the URL that each call goes to. The default is the issuer, or else the token endpoint.
    pub fn client_assertion_audience(mut self, audience: Option<&str>) -> Self {
        let audience =
            audience.map_or(ClientAudience::Called, |it| ClientAudience::Fixed(it.into()));
        self.token.options_mut().client_audience = Some(audience);
        self
    }

    /// Sends the [`scopes`](Self::scopes) only where a sign-in begins, for a server that refuses
    /// them in a token call.
    pub fn scopes_at_sign_in_only(mut self) -> Self {
        self.token.set_scope_use(ScopeUse::Never);
        self
    }

    /// Makes `build` fail with this message, unless there was a mistake before.
    pub fn invalid(mut self, message: impl Into<String>) -> Self {
        self.fault.get_or_insert_with(|| misconfigured(message));
        self
    }
}

impl Provider {
    pub(crate) fn new(endpoint: &str, client_id: &str, grant: impl Grant) -> Self {
        let token = Part::new(TokenEndpoint::new(endpoint, client_id, Arc::new(grant)));
        let server = Part::new(Server::default());
        let api = Part::new(ApiSettings::new());
        Self { token, server, api, plain_http: false, lookup: None, fault: None }
    }

    pub(crate) fn grant(mut self, grant: impl Grant) -> Self {
        self.token.set_grant(Arc::new(grant));
        self
    }

    pub(crate) fn refresh_cookie(mut self, name: &str) -> Self {
        self.token.layout_mut().set_refresh_cookie(name);
        self
    }

    /// The two halves, the token endpoint's URL if it is known, and the server's other endpoints.
    pub(crate) fn check(
        self,
        origins: impl IntoIterator<Item = impl AsRef<str>>,
        policy: &Policy,
    ) -> Result<(TokenEndpoint, Option<Url>, Server, Api), Error> {
        self.check_lazy()?;
        let Self { token, server, api, plain_http, fault, .. } = self;
        let (mut token, server, api) = (token.settings, server.settings, api.settings);
        fault.map_or(Ok(()), Err)?;
        if server.resource.is_some() {
            token.unbind_scopes();
        }
        token.settle_added_scopes();
        let server = server.check(plain_http)?;
        let url = token.check(&server)?;
        let api = api.check(origins, token.grant().placement(), plain_http, policy)?;
        Ok((token, url, server, api))
    }

    fn require(self, done: Option<()>, otherwise: &str) -> Self {
        if done.is_some() { self } else { self.invalid(otherwise) }
    }
}

const BAD_TOKEN_HEADER: &str = "the token's header has a character that HTTP does not allow";

impl fmt::Debug for Provider {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Provider")
            .field("client_id", &self.token.client_id())
            .field("scopes", &self.token.scopes())
            .finish_non_exhaustive()
    }
}
