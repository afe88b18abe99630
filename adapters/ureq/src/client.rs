use std::sync::Arc;

use tokenkeeper::http::{self, Method, Request, Response, Uri};
use tokenkeeper::transport::{Adapter, Assembly, Session, TokenSender};
use tokenkeeper::{ClientBuilder, Keeper, Provider, Reply};
use ureq::{Body, ResponseExt};

use crate::agent::Agent;
use crate::call::read;
use crate::inner::{HasUri, Inner};
use crate::settings::Overrides;
use crate::{Error, KeeperError, RequestBody, RequestBuilder, token_call};

/// Like [`ureq::Agent`], but signed in. Clones share one keeper and one connection pool, and
/// dropping the last waits for a refresh under way.
///
/// A URL may be a path that begins with `/`: it goes to the base URL that came with the token,
/// or else to the first origin named.
///
/// ```
/// # use tokenkeeper_ureq::{Client, Error, Provider};
/// # fn example(provider: Provider) -> Result<(), Error> {
/// let client = Client::builder(provider).origin("https://api.example.com").build()?;
/// let orders = client.get("/orders").call()?.body_mut().read_to_string()?;
/// # Ok(()) }
/// ```
#[derive(Clone)]
pub struct Client(Arc<Inner>);

macro_rules! verbs {
    ($($name:ident $method:ident),*) => {$(
        #[doc = concat!("Starts a `", stringify!($method), "` request.")]
        pub fn $name(&self, url: impl TryInto<Uri, Error: Into<http::Error>>) -> RequestBuilder {
            self.request(Method::$method, url)
        }
    )*};
}

impl Client {
    /// Starts on a client. [`ClientBuilder::http`] takes a [`ureq::Agent`].
    ///
    /// Its settings, and those of a single request, mean what they do in ureq. The global timeout
    /// also covers any wait for a token, and no timeout cuts a token call short.
    pub fn builder(provider: Provider) -> ClientBuilder<Self> {
        ClientBuilder::new(provider, None)
            .policy(|policy| policy.max_concurrent_exchanges = token_call::MAX_AT_ONCE)
    }

    /// For signing in and out, the status, and news.
    pub fn keeper(&self) -> &Keeper {
        self.0.session.keeper()
    }

    /// This client as another [account](crate::Accounts), with the same connection pool.
    #[must_use]
    pub fn with_keeper(&self, keeper: Keeper) -> Self {
        let session = self.0.session.with_keeper(keeper);
        Self(Arc::new(Inner { session, agent: self.0.agent.clone(), ..*self.0 }))
    }

    /// The provider's rules, for judging or reading a reply that came by another way.
    pub fn session(&self) -> &Session {
        &self.0.session
    }

    /// Signs in with the reply to a login request, by the provider's field names or cookies.
    ///
    /// # Errors
    ///
    /// If the login failed or its reply holds no credential, or as for [`Keeper::sign_in`]. Cookies
    /// need the login's URL, which is known only of a reply that came through a `Client`.
    pub fn sign_in_with(&self, login: Response<Body>) -> Result<(), Error> {
        let url = login.extensions().get::<HasUri>().map(|_| login.get_uri().to_string());
        let session = self.session();
        let url = url.unwrap_or_default();
        let login = read(login, session.read_limit())?;
        let reply = Reply::new(login.status(), login.headers(), login.body());
        Ok(self.keeper().sign_in_blocking(session.read_sign_in(&url, &reply)?)?)
    }

    verbs!(get GET, post POST, put PUT, patch PATCH, delete DELETE, head HEAD);
    verbs!(options OPTIONS, connect CONNECT, trace TRACE);

    /// Starts a request.
    pub fn request(
        &self,
        method: Method,
        url: impl TryInto<Uri, Error: Into<http::Error>>,
    ) -> RequestBuilder {
        RequestBuilder::new(Arc::clone(&self.0), Request::builder().method(method).uri(url))
    }

    /// Sends a request that is already built.
    ///
    /// # Errors
    ///
    /// As for [`RequestBuilder::send`].
    pub fn run<'a>(
        &self,
        request: Request<impl Into<RequestBody<'a>>>,
    ) -> Result<Response<Body>, Error> {
        self.0.send(request.map(Into::into), None)
    }
}

impl Adapter for Client {
    type Http = Option<ureq::Agent>;

    fn assemble(agent: Self::Http, assembly: Assembly) -> Result<Self, KeeperError> {
        let sender = token_call::sender(agent.clone());
        let mut agent = Agent::new(agent);
        let overrides = Overrides::of(&assembly);
        agent.settings = overrides.apply(agent.settings, &agent.settings);
        Ok(Self(Arc::new(Inner { session: assembly.finish(sender)?, agent, overrides })))
    }

    fn token_sender(agent: Self::Http) -> Result<TokenSender, KeeperError> {
        Ok(token_call::sender(agent))
    }
}

/// The HTTP client is left out, since it may show default headers, a proxy or cookies.
impl std::fmt::Debug for Client {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_tuple("Client").field(self.session()).finish()
    }
}
