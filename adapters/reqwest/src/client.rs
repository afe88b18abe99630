use std::sync::Arc;

use reqwest::{Method, Request, Response};
use tokenkeeper::transport::{Adapter, Assembly, Session, TokenSender};
use tokenkeeper::{BASE_URL, ClientBuilder, ErrorKind, Keeper, Provider, Reply};

use crate::call::{Inner, Outgoing, send_token_request, take_public_mark};
use crate::settings::Settings;
use crate::{Error, KeeperError, RequestBuilder, own_pool, platform};

/// Like [`reqwest::Client`], but signed in. Clones share one keeper and one connection pool.
///
/// A URL may be a path that begins with `/`: it goes to the base URL that came with the token,
/// or else to the first origin named.
///
/// ```
/// # use tokenkeeper_reqwest::{Client, Error, Provider};
/// # async fn example(provider: Provider) -> Result<(), Error> {
/// let client = Client::builder(provider).origin("https://api.example.com").build()?;
/// let orders = client.get("/orders").send().await?.text().await?;
/// # Ok(()) }
/// ```
#[derive(Clone)]
pub struct Client(pub(crate) Arc<Inner>);

macro_rules! verbs {
    ($($name:ident $method:ident),*) => {$(
        #[doc = concat!("Starts a `", stringify!($method), "` request.")]
        pub fn $name(&self, url: impl AsRef<str>) -> RequestBuilder {
            self.request(Method::$method, url)
        }
    )*};
}

impl Client {
    /// Starts on a client. [`ClientBuilder::http`] takes a [`reqwest::ClientBuilder`].
    ///
    /// Set a [`timeout`](ClientBuilder::timeout) and [`max_redirects`](ClientBuilder::max_redirects) on
    /// this builder. Otherwise reqwest's own count in the same way, as far as it lets us read them.
    /// Redirects are followed here, since each hop must be checked, so a custom policy is not kept.
    /// reqwest's default headers go to every host, so keep secrets out of them.
    pub fn builder(provider: Provider) -> ClientBuilder<Self> {
        ClientBuilder::new(provider, platform::default_http())
    }

    /// Starts on a client around one that is already built, and shares its connection pool.
    ///
    /// `http` must have `redirect::Policy::none()`, or `build` fails. We then follow redirects
    /// ourselves, up to [`Policy::max_redirects`](crate::Policy), and check each hop.
    #[cfg(not(target_family = "wasm"))]
    pub fn wrap(provider: Provider, http: reqwest::Client) -> ClientBuilder<Self> {
        Self::builder(provider).assemble_with(|assembly| {
            let assembly = platform::configure(assembly);
            if Settings::of(&http).max_redirects != Some(0) {
                let message = "this reqwest::Client follows redirects, and could carry credentials \
                               to other hosts; build it with redirect::Policy::none(), or accept \
                               that with Client::wrap_following_redirects";
                return Err(KeeperError::new(ErrorKind::Misconfigured, message));
            }
            Self::around(http, assembly)
        })
    }

    /// [`wrap`](Self::wrap) for a client that follows redirects by itself, where we cannot check
    /// them. **A redirect can then take the token to any host**, and one from the token endpoint
    /// can take the secrets in a token call, unless you add [`ClientBuilder::token_http`].
    #[cfg(not(target_family = "wasm"))]
    pub fn wrap_following_redirects(
        provider: Provider,
        http: reqwest::Client,
    ) -> ClientBuilder<Self> {
        Self::builder(provider).assemble_with(|assembly| Self::around(http, assembly))
    }

    #[cfg(not(target_family = "wasm"))]
    fn around(http: reqwest::Client, assembly: Assembly) -> Result<Self, KeeperError> {
        let settings = Settings::of(&http).behind(&assembly);
        let session = platform::configure(assembly).finish(sender_on(http.clone()))?;
        Ok(Self(Arc::new(Inner { session, settings, http })))
    }

    /// For signing in and out, the status, and news.
    pub fn keeper(&self) -> &Keeper {
        self.0.session.keeper()
    }

    /// This client as another [account](crate::Accounts), with the same connection pool.
    #[must_use]
    pub fn with_keeper(&self, keeper: Keeper) -> Self {
        let session = self.0.session.with_keeper(keeper);
        Self(Arc::new(Inner { session, http: self.0.http.clone(), ..*self.0 }))
    }

    /// The provider's rules, for judging or reading a reply that came by another way.
    pub fn session(&self) -> &Session {
        &self.0.session
    }

    /// Signs in with the reply to a login request, by the provider's field names or cookies.
    ///
    /// # Errors
    ///
    /// If the login failed or its reply holds no credential, or as for [`Keeper::sign_in`].
    pub async fn sign_in_with(&self, login: Response) -> Result<(), Error> {
        let session = self.session();
        let url = login.url().clone();
        let login = platform::read(login, session.read_limit()).await?;
        let reply = Reply::new(login.status(), login.headers(), login.body());
        let tokens = session.read_sign_in(url.as_str(), &reply)?;
        Ok(self.keeper().sign_in(tokens).await?)
    }

    verbs!(get GET, post POST, put PUT, patch PATCH, delete DELETE, head HEAD);

    /// Starts a request.
    pub fn request(&self, method: Method, url: impl AsRef<str>) -> RequestBuilder {
        let (Inner { session, http, .. }, url) = (&*self.0, url.as_ref());
        let whole = session.url_for(url);
        let is_spelled_out = whole.is_some();
        let inner = match whole {
            Some(whole) => http.request(method, whole),
            None if url.starts_with('/') => http.request(method, [BASE_URL, url].concat()),
            None => http.request(method, url),
        };
        RequestBuilder::new(Arc::clone(&self.0), inner, is_spelled_out)
    }

    /// Sends a request that is already built.
    ///
    /// # Errors
    ///
    /// As for [`RequestBuilder::send`].
    pub async fn execute(&self, request: Request) -> Result<Response, Error> {
        self.0.session.send(&mut Outgoing::built(&self.0, request, false, &self.0.http)).await
    }
}

impl RequestBuilder {
    /// [`build`](Self::build), with the client too.
    pub fn build_split(self) -> (Client, reqwest::Result<Request>) {
        (Client(Arc::clone(&self.client)), self.build())
    }

    /// Goes on with a request that was built.
    pub fn from_parts(client: Client, mut request: Request) -> Self {
        let is_public = take_public_mark(&mut request);
        let inner = reqwest::RequestBuilder::from_parts(client.0.http.clone(), request);
        let builder = Self::new(client.0, inner, false);
        if is_public { builder.public() } else { builder }
    }
}

impl Adapter for Client {
    type Http = reqwest::ClientBuilder;

    fn assemble(http: Self::Http, mut assembly: Assembly) -> Result<Self, KeeperError> {
        let settings = Settings::of(&http).behind(&assembly);
        if let Some(limit) = settings.max_redirects {
            assembly = assembly.limit_redirects(limit);
        }
        let http = build(http)?;
        let session = match assembly.has_own_http() {
            true => platform::configure(assembly).finish(sender_on(http.clone()))?,
            false => {
                platform::configure(own_pool::configure(assembly)).finish(own_pool::sender())?
            }
        };
        Ok(Self(Arc::new(Inner { session, http, settings })))
    }

    fn token_sender(http: Self::Http) -> Result<TokenSender, KeeperError> {
        build(http).map(sender_on)
    }
}

pub(crate) fn build(http: reqwest::ClientBuilder) -> Result<reqwest::Client, KeeperError> {
    let built = platform::without_redirects(http).build();
    built.map_err(|cause| KeeperError::from_cause(ErrorKind::Misconfigured, &cause))
}

fn sender_on(client: reqwest::Client) -> TokenSender {
    TokenSender::new(move |request| send_token_request(client.clone(), request))
}

/// The HTTP client is left out, since it may show default headers, a proxy or cookies.
impl std::fmt::Debug for Client {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_tuple("Client").field(self.session()).finish()
    }
}
