use std::{sync::Arc, time::Duration};

use tokenkeeper::http::{self, Method, Request, Response, Uri, header::SET_COOKIE};
use tokenkeeper::transport::{Adapter, Assembly, Session, TokenSender};
use tokenkeeper::{ClientBuilder, Keeper, Provider, Public, Reply};
use ureq::{Body, ResponseExt};

use crate::agent::Agent;
use crate::call::{Outgoing, read};
use crate::settings::Settings;
use crate::{Error, KeeperError, RequestBody, RequestBuilder, probe, token_call};

/// Like [`ureq::Agent`], but signed in. Clones share one keeper and one connection pool, and
/// dropping the last waits for a refresh under way.
///
/// A URL may be a path that begins with `/`: it goes to the base URL that came with the token,
/// or else to the first origin named.
#[derive(Clone)]
pub struct Client(Arc<Inner>);

struct Inner {
    session: Session,
    agent: Agent,
}

/// Marks a reply with cookies that ureq made. [`ResponseExt::get_uri`] panics on one that it did not.
#[derive(Clone)]
struct HasUri;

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
    }

    /// For signing in and out, the status, and news.
    pub fn keeper(&self) -> &Keeper {
        self.0.session.keeper()
    }

    /// This client as another [account](crate::Accounts), with the same connection pool.
    #[must_use]
    pub fn with_keeper(&self, keeper: Keeper) -> Self {
        let session = self.0.session.with_keeper(keeper);
        Self(Arc::new(Inner { session, agent: self.0.agent.clone() }))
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
        let (session, url) = (self.session(), url.unwrap_or_default());
        let login = read(login, session.read_limit())?;
        let reply = Reply::new(login.status(), login.headers(), login.body());
        Ok(self.keeper().sign_in_blocking(session.read_sign_in(&url, &reply)?)?)
    }

    verbs!(get GET, post POST, put PUT, patch PATCH, delete DELETE, head HEAD, options OPTIONS);

    /// Starts a request.
    pub fn request(
        &self,
        method: Method,
        url: impl TryInto<Uri, Error: Into<http::Error>>,
    ) -> RequestBuilder {
        RequestBuilder::new(self.clone(), Request::builder().method(method).uri(url))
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
        self.send(request.map(Into::into), None)
    }

    pub(crate) fn send(
        &self,
        request: Request<RequestBody<'_>>,
        timeout: Option<Duration>,
    ) -> Result<Response<Body>, Error> {
        let (Inner { session, agent }, extensions) = (&*self.0, request.extensions());
        let is_plain = extensions.is_empty()
            || (extensions.len() == 1 && extensions.get::<Public>().is_some());
        let own = if is_plain {
            None
        } else {
            probe::own_config(extensions).as_ref().map(Settings::from)
        };
        let mut call =
            Outgoing::new(agent, own.as_ref().unwrap_or(&agent.settings), request, timeout);
        let mut response = session.send_blocking(&mut call)?;
        call.finish(&mut response)?;
        if response.headers().contains_key(SET_COOKIE) {
            response.extensions_mut().insert(HasUri);
        }
        Ok(response)
    }
}

impl Adapter for Client {
    type Http = Option<ureq::Agent>;

    fn assemble(agent: Self::Http, assembly: Assembly) -> Result<Self, KeeperError> {
        let agent = Agent::new(agent);
        let session = assembly.finish(token_call::sender(agent.clone()))?;
        Ok(Self(Arc::new(Inner { session, agent })))
    }

    fn token_sender(agent: Self::Http) -> Result<TokenSender, KeeperError> {
        Ok(token_call::sender(Agent::new(agent)))
    }
}

/// The HTTP client is left out, since it may show default headers, a proxy or cookies.
impl std::fmt::Debug for Client {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_tuple("Client").field(self.session()).finish()
    }
}
