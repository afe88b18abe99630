use std::sync::{Arc, Weak};
use std::{borrow::Cow, fmt};

use http::Request;
use url::Url;

use super::credential::tokens::{Placement, Tokens};
use super::dpop::{Dpop, Prover};
use super::exchange::call::TokenCall;
use super::exchange::{grant::TokenReply, owner::Owner};
use super::provider::Provider;
use super::provider::api::Api;
use super::provider::audience::Audience;
use super::provider::server::Server;
use super::provider::token_endpoint::{ScopeUse, TokenEndpoint};
use super::record::{binding::Binding, view::View};
use super::request::verdict::Verdict;
use super::secret::{Follower, vault::Vault};
use super::server_clock::ServerClock;
use super::text::origin;
use super::text::reply::Reply;
use crate::error::{Cause, misconfigured, misuse};
use crate::{Error, ErrorKind, Issued, Moment, Policy};

/// A [`Provider`] whose settings have been checked, with the origins that may get its tokens.
#[derive(Clone)]
pub struct Protocol {
    pub(super) token: TokenEndpoint,
    pub(super) token_url: Option<Url>,
    pub(super) server: Server,
    api: Api,
    /// `None` for a grant that needs a sign-in.
    owner: Option<Arc<Owner>>,
    pub(super) max_document: usize,
}

impl Protocol {
    /// Checks `provider` and `origins`, and takes its limits from `policy`.
    ///
    /// # Errors
    ///
    /// [`Misconfigured`](crate::ErrorKind::Misconfigured), naming the setting at fault.
    pub fn new(
        provider: Provider,
        origins: impl IntoIterator<Item = impl AsRef<str>>,
        policy: &Policy,
    ) -> Result<Self, Error> {
        let (token, token_url, server, api) = provider.check(origins, policy)?;
        let owner = token.owner().map(Arc::new);
        Ok(Self { token, token_url, server, api, owner, max_document: policy.max_document })
    }

    /// Checks that an API request could ever carry the token.
    ///
    /// # Errors
    ///
    /// If no origin was named and the token reply gives none.
    pub fn require_origin(&self) -> Result<(), Error> {
        let message = "no origin may receive the token; name the API's with .origin(…)";
        self.api.has_destination().then_some(()).ok_or_else(|| misconfigured(message))
    }

    /// Checks that there is a token call to make.
    ///
    /// # Errors
    ///
    /// For [`Provider::external`], and before an issuer's endpoints are discovered.
    pub fn require_endpoint(&self) -> Result<&Url, Error> {
        self.token_url.as_ref().ok_or_else(|| {
            misconfigured(if self.server.is_discovered() {
                "the issuer's endpoints are not known yet; run a Discovery first"
            } else {
                "Provider::external has no token endpoint; pass a keeper with .keeper(…)"
            })
        })
    }

    /// Checks that there is a way to get a token.
    ///
    /// # Errors
    ///
    /// For [`Provider::external`].
    pub fn require_grant(&self) -> Result<(), Error> {
        let needs_no_url = self.token.grant().source().is_some() || self.server.is_discovered();
        if needs_no_url { Ok(()) } else { self.require_endpoint().map(drop) }
    }

    /// The issuer, if the endpoints are discovered from one.
    pub fn issuer(&self) -> Option<&str> {
        self.server.issuer.as_deref()
    }

    /// The resource's URL, if the issuer is learned from one.
    #[inline]
    pub fn resource(&self) -> Option<&str> {
        self.server.resource.as_ref().map(|resource| resource.url.as_str())
    }

    /// Whether its calls need a `Registration`, since the issuer or the client has to be learned.
    pub fn needs_registration(&self) -> bool {
        self.resource().is_some()
            || (self.server.enrolment.is_on() && self.token.client_id().is_empty())
    }

    /// Names the server that gives tokens, so that calls to it can be bounded together. It is empty
    /// if there is none.
    pub fn server(&self) -> &str {
        let of_resource =
            self.resource().map(|url| self.server.expected_issuer.as_deref().unwrap_or(url));
        self.issuer()
            .or(of_resource)
            .or(self.token_url.as_ref().map(Url::as_str))
            .unwrap_or_default()
    }

    /// Checks that the tokens of a keeper that was built for `first` serve this provider too.
    ///
    /// # Errors
    ///
    /// If both name scopes or an audience, and this asks for one that `first` does not.
    pub fn require_covered_by(&self, first: &Self) -> Result<(), Error> {
        if self.resource().is_some() && self.resource() != first.resource() {
            return Err(misconfigured("this client's keeper was built for another resource"));
        }
        for audience in self.token.audiences() {
            if first.audience(&audience.name).map(Audience::key) != Ok(audience.key()) {
                return Err(misconfigured(format!(
                    "this client has the audience {:?}, and its keeper has no such one; add it \
                     where the keeper is built",
                    audience.name
                )));
            }
        }
        let granted = first.token.asks_for();
        let missing = self.token.asks_for().into_iter().find(|asked| !granted.contains(asked));
        match missing.filter(|_| !granted.is_empty()) {
            None => Ok(()),
            Some((what, name)) => Err(misconfigured(format!(
                "this client asks for the {what} {name:?}, and its keeper's tokens are not made for \
                 that; add it where the keeper is built, or give this client a keeper of its own"
            ))),
        }
    }

    /// This client's protocol for an account that has a provider of its own. What that sets about
    /// its API counts, and the rest stays ours. With a base URL of its own, ours gets no token.
    #[must_use]
    pub fn for_account(&self, account: &Self) -> Self {
        Self { api: self.api.for_account(&account.api), ..account.clone() }
    }

    /// Whether an exchange works with no sign-in.
    pub fn is_self_service(&self) -> bool {
        self.token.grant().is_self_service()
    }

    /// Whether the browser holds the credential, and must be asked to send and keep cookies.
    #[inline]
    pub fn uses_browser_cookies(&self) -> bool {
        self.api.placement() == Placement::Browser
    }

    /// The credential to start from when the user gives none.
    pub fn default_seed(&self) -> Option<Issued<Tokens>> {
        self.uses_browser_cookies().then(|| Tokens::default().into())
    }

    /// What a stored record must have been made for.
    pub fn binding(&self) -> Binding {
        let binding = self.token.binding(self.token_url.as_ref());
        // Either part makes earlier releases take the record for another program's.
        match self.resource() {
            Some(url) => binding.with("resource_url", url),
            None if self.needs_registration() => {
                binding.with("client", "learned").with_issuer(self.issuer())
            }
            None => binding.with_issuer(self.issuer()),
        }
    }

    /// Whether stored tokens may be used. Those of a grant that needs no sign-in may have been bought
    /// for another subject, which a [`binding`](Self::binding) cannot tell. If so, give the machine
    /// their record with no credential. This fetches the subject, if that has to be fetched.
    pub async fn owns(&self, stored: &Tokens) -> bool {
        match &self.owner {
            Some(owner) => owner.owns(stored).await,
            None => true,
        }
    }

    /// Has `follower` told when a sign-in ends that this provider's tokens are bought with.
    pub fn follow_subjects(&self, follower: &Weak<dyn Follower>) {
        if let Some(owner) = &self.owner {
            owner.follow_subjects(follower);
        }
    }

    /// The protocol for one exchange, with the present values of its fetched
    /// [secrets](super::Secret). With none, it is ready at once.
    ///
    /// # Errors
    ///
    /// If one cannot be had, or [`unless_unchanged`](crate::machine::Exchange::unless_unchanged)
    /// rules the exchange out. Give the machine either as the exchange's result.
    pub async fn fetch_secrets(
        &self,
        unless_unchanged: Option<u64>,
    ) -> Result<Cow<'_, Self>, Error> {
        let mut protocol = Cow::Borrowed(self);
        if let Some(vault) = Vault::fetch(self.token.secrets(), unless_unchanged).await? {
            protocol.to_mut().token.set_vault(vault);
        }
        Ok(protocol)
    }

    /// The names of the further audiences. Each needs a machine of its own, on the same store.
    pub fn audiences(&self) -> impl Iterator<Item = &str> {
        self.token.audiences().iter().map(|audience| audience.name.as_str())
    }

    /// What the machine for a further audience, or with `None` the main one, sees of a record.
    ///
    /// # Errors
    ///
    /// If there is no such audience.
    pub fn view(&self, audience: Option<&str>) -> Result<View, Error> {
        Ok(View { key: audience.map(|name| self.audience(name)).transpose()?.map(Audience::key) })
    }

    /// The protocol for a further audience's exchanges.
    ///
    /// # Errors
    ///
    /// If there is no such audience.
    pub fn for_audience(&self, name: &str) -> Result<Self, Error> {
        let mut other = self.clone();
        other.token.choose_audience(self.audience(name)?);
        Ok(other)
    }

    /// The protocol for one exchange, whose call has a DPoP proof if the provider asks for that.
    /// `nonce` is the server's last. The key is this protocol's if it came from here, else that of
    /// `previous`, else a new one.
    ///
    /// # Errors
    ///
    /// If the key is damaged.
    pub fn with_proof(
        &self,
        previous: Option<&Tokens>,
        nonce: Option<&str>,
    ) -> Result<Cow<'_, Self>, Error> {
        let Some(dpop) = self.token.dpop() else { return Ok(Cow::Borrowed(self)) };
        let new = || dpop.prover(previous.and_then(Tokens::dpop_key));
        let prover = self.token.prover().cloned().map_or_else(new, Ok)?;
        let mut other = self.clone();
        other.token.set_prover(Some(Prover { nonce: nonce.map(String::from), ..prover }));
        Ok(Cow::Owned(other))
    }

    /// The protocol whose token calls and sign-ins also ask for the `claims` that an API has demanded.
    /// Only OAuth has a place for them.
    #[must_use]
    pub fn with_claims(&self, claims: &str) -> Self {
        let mut other = self.clone();
        if self.token.grant().is_oauth() {
            other.token.add_claims(claims);
            other.server.add_claims(claims);
        }
        other
    }

    /// The protocol for one more try, if `error` has refused this one's refresh for its `scope`.
    /// RFC 6749 lets a refresh go without, and the tokens that this gives remember to.
    ///
    /// If that try is [`Misconfigured`](ErrorKind::Misconfigured) too, report `error`.
    pub fn without_scope(&self, previous: Option<&Tokens>, error: &Error) -> Option<Self> {
        (error.is(Cause::ScopeRefused) && self.token.may_drop_scope(previous)).then(|| {
            let mut other = self.clone();
            other.token.set_scope_use(ScopeUse::Dropped);
            other
        })
    }

    /// Checks that an app's own format, which keeps only tokens, is enough.
    ///
    /// # Errors
    ///
    /// If a DPoP key or a registration has to be stored too.
    pub fn require_no_stored_key(&self) -> Result<(), Error> {
        if self.needs_registration() {
            return Err(misconfigured(
                "a format of your own has no room for a learned issuer or client; remove .store_format(…)",
            ));
        }
        let message = "a format of your own has no room for the DPoP key; use .dpop_with(…)";
        if let Some(Dpop::Stored(_)) = self.token.dpop() {
            Err(misconfigured(message))
        } else {
            Ok(())
        }
    }

    /// For [`Provider::token_source`]: the result of the exchange, which needs no call.
    pub fn read_source(&self, now: Moment) -> Option<Result<Issued<Tokens>, Error>> {
        let mut tokens = self.token.read_source(now)?;
        if let (Ok(tokens), Some(owner)) = (&mut tokens, &self.owner) {
            owner.mark(tokens, self.token.vault());
        }
        Some(tokens.map(Issued::from).map_err(|error| self.token.vault().blame(error)))
    }

    /// Begins an exchange. `nonce` must be random: it makes a signed assertion unique.
    ///
    /// # Errors
    ///
    /// If there is nothing to present, as when the sign-in brought no refresh token.
    pub fn token_call<'a>(
        &'a self,
        previous: Option<&'a Tokens>,
        now: Moment,
        nonce: u128,
    ) -> Result<(Request<Vec<u8>>, TokenCall<'a>), Error> {
        self.token_call_by(ServerClock::default(), previous, now, nonce)
    }

    /// [`token_call`](Self::token_call), with what it signs dated by the server's `clock`.
    ///
    /// # Errors
    ///
    /// As for `token_call`.
    pub fn token_call_by<'a>(
        &'a self,
        clock: ServerClock,
        previous: Option<&'a Tokens>,
        now: Moment,
        nonce: u128,
    ) -> Result<(Request<Vec<u8>>, TokenCall<'a>), Error> {
        let url = self.require_endpoint()?;
        let Self { token, api, max_document, .. } = self;
        let request = token.request(url, previous, now, clock, nonce);
        let (request, secrets) = request.map_err(|error| token.vault().blame(error))?;
        let owner = self.owner.as_deref();
        let max_document = *max_document;
        Ok((
            request,
            TokenCall { endpoint: token, url, api, owner, previous, secrets, max_document },
        ))
    }

    /// Reads the reply that a login at `url` got, by this provider's field names or cookies.
    ///
    /// # Errors
    ///
    /// If the login failed, or its reply holds no credential.
    pub fn read_sign_in(&self, url: &str, reply: &Reply<'_>, now: Moment) -> Result<Tokens, Error> {
        if reply.status().is_client_error() || reply.status().is_server_error() {
            let message = format!("the login was answered with {}", reply.status());
            return Err(Error::new(ErrorKind::NeedsReauth, message));
        }
        if reply.length() > self.max_document {
            return Err(misuse(format!("the login's reply is over {} bytes", self.max_document)));
        }
        let url = Url::parse(url).ok();
        let layout = self.token.layout();
        self.token.grant().read_sign_in(&TokenReply { reply, url: url.as_ref(), layout, now })
    }

    /// False if an exchange would need a refresh token, and `tokens` have none.
    pub fn can_renew(&self, tokens: &Tokens) -> bool {
        self.token.grant().can_renew(tokens)
    }

    /// What `tokens` may be used for: the scopes that the server has listed, or else those that were
    /// asked for.
    pub fn granted_scopes(&self, tokens: &Tokens) -> Vec<String> {
        self.token.granted_scopes(tokens)
    }

    /// For a driver, before it signs in with tokens that the app has got by itself.
    pub fn note_handed_in(&self, tokens: &mut Tokens) {
        self.token.note_handed_in(tokens);
    }

    /// Judges a reply to a request that carried the token. For gRPC trailers, pass them as the
    /// headers of a 200.
    pub fn judge(&self, reply: &Reply<'_>) -> Verdict {
        self.api.judge(reply)
    }

    /// The base URL that came with `tokens`, if the provider has such a thing.
    ///
    /// # Errors
    ///
    /// If it is one that must not be sent a token.
    pub fn base_url(&self, tokens: &Tokens) -> Result<Option<Url>, Error> {
        self.api.base_url(tokens)
    }

    /// For `Session::url_for`.
    #[doc(hidden)]
    pub fn url_for(&self, path: &str) -> Option<Url> {
        self.api.url_for(path)
    }

    /// For `Session::spell_out`.
    #[doc(hidden)]
    #[inline]
    pub fn spell_out(&self, uri: &mut http::Uri) {
        self.api.spell_out(uri);
    }

    fn audience(&self, name: &str) -> Result<&Audience, Error> {
        let unknown = || misconfigured(format!("no audience is named {name:?}"));
        self.token.find_audience(name).ok_or_else(unknown)
    }

    #[inline]
    pub(crate) fn api(&self) -> &Api {
        &self.api
    }
}

impl fmt::Debug for Protocol {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Protocol")
            .field("endpoint", &self.token_url.as_ref().map(origin::label))
            .field("origins", &Vec::from_iter(self.api.origins().iter().map(Url::as_str)))
            .finish_non_exhaustive()
    }
}
