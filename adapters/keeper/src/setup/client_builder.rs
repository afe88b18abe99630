use std::sync::{Arc, OnceLock};
use std::{fmt, time::Duration};

use super::Options;
use super::assembly::{Assembly, misconfigured};
use crate::driver::listener::{self, Heard};
use crate::exchange::token_sender::TokenSender;
use crate::runtime::{MaybeSend, Runtime};
use crate::session::Session;
use crate::store::{Backend, OwnFormat, Store};
use crate::{Error, ErrorKind, Issued, Keeper, NewToken, Policy, Provider, Tokens};

/// Sets up a client. Every adapter's `builder` returns one, so the names are the same in all.
///
/// ```
/// # use std::time::Duration;
/// # use tokenkeeper::{ClientBuilder, Error, FileStore, FnClient};
/// # fn example(builder: ClientBuilder<FnClient>) -> Result<(), Error> {
/// let client = builder
///     .origin("https://api.example.com")
///     .store(FileStore::new("tokens.json"))
///     .timeout(Duration::from_secs(10))
///     .build()?;
/// # Ok(()) }
/// ```
#[must_use]
pub struct ClientBuilder<A: Adapter> {
    http: A::Http,
    token_http: Option<A::Http>,
    /// In place of `A::assemble` and `http`.
    assemble: Option<Box<Assemble<A>>>,
    assembly: Assembly,
}

type Assemble<A> = dyn FnOnce(Assembly) -> Result<A, Error> + Send + Sync;

/// A client type that [`ClientBuilder`] can build.
pub trait Adapter: Sized {
    /// The settings of the HTTP client beneath.
    type Http;

    /// Makes the client, around the session that [`Assembly::finish`] gives.
    ///
    /// # Errors
    ///
    /// [`Misconfigured`](ErrorKind::Misconfigured), naming the setting at fault.
    fn assemble(http: Self::Http, assembly: Assembly) -> Result<Self, Error>;

    /// Makes the sender for [`ClientBuilder::token_http`].
    ///
    /// # Errors
    ///
    /// [`Misconfigured`](ErrorKind::Misconfigured); by default, always.
    fn token_sender(http: Self::Http) -> Result<TokenSender, Error> {
        drop(http);
        let message =
            "this adapter takes no separate client for token calls; remove .token_http(…)";
        Err(Error::new(ErrorKind::Misconfigured, message))
    }
}

impl<A: Adapter> ClientBuilder<A> {
    /// Names an origin, such as `https://api.example.com`, that may receive the token. Requests
    /// to any other go without it. Relative paths go to the first one named.
    pub fn origin(mut self, origin: impl AsRef<str>) -> Self {
        self.assembly.origins.push(origin.as_ref().into());
        self
    }

    /// Uses your own HTTP settings (TLS, proxy, timeouts) for API requests and token calls. The
    /// adapter's `builder` says which type it takes.
    pub fn http(mut self, http: impl Into<A::Http>) -> Self {
        self.http = http.into();
        self.assembly.has_own_http = true;
        self
    }

    /// Gives token calls an HTTP client of their own, with these settings.
    ///
    /// Add it whenever you give reqwest your own [`http`](Self::http) settings and the API shares
    /// a host with the token endpoint. A token call could otherwise take a pooled connection that
    /// your runtime drives, and lose its reply when that runtime stops.
    pub fn token_http(mut self, http: impl Into<A::Http>) -> Self {
        self.token_http = Some(http.into());
        self
    }

    /// Bounds each whole request: any wait for a token, every redirect and a resend. It never cuts a
    /// token call short. It takes the place of the HTTP client's own, and a request can set another.
    ///
    /// Under tower, and in an [`FnClient`](crate::FnClient), it ends only a wait for a token.
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.assembly.timeout = Some(timeout);
        self
    }

    /// Sets [`Policy::max_redirects`], in place of the HTTP client's own limit. With 0, the caller
    /// gets the redirect itself.
    pub fn max_redirects(mut self, limit: u32) -> Self {
        self.assembly.options.policy.max_redirects = limit;
        self.assembly.has_own_redirect_limit = true;
        self
    }

    /// Keeps the tokens in `store`, shared with every client that uses it. Without one they
    /// live in memory.
    pub fn store(mut self, store: impl Store) -> Self {
        self.assembly.options.backend = Some(Backend::new(store));
        self
    }

    /// Keeps the [`store`](Self::store)'s content in your app's own format.
    pub fn store_format(mut self, format: OwnFormat) -> Self {
        self.assembly.format = Some(format);
        self
    }

    /// Starts from these tokens, unless the store has a record. This is the safe way to pass a
    /// refresh token from configuration: a restart never puts a spent one back.
    ///
    /// If the stored grant has been refused, a seed that is new to the record is tried in its place.
    pub fn seed(mut self, seed: impl Into<Issued<Tokens>>) -> Self {
        self.assembly.options.seed = Some(seed.into());
        self
    }

    /// Tells `listen` of each token that a refresh or a sign-in here brings, for an app that saves tokens
    /// itself. A refresh's token is lent once `listen` has ended, and a sign-in returns then.
    ///
    /// It runs beside any [`store`](Self::store), one call at a time for each account, and its failure
    /// counts as a failed save. So it is tried again, and after [`Policy::save_patience`] the token is lent
    /// all the same. The tries go on until one succeeds, or until a store has the token.
    ///
    /// ```
    /// # use tokenkeeper::{FnClient, Provider};
    /// # let provider = Provider::oauth2("https://id.example.com/token", "my-client");
    /// # let builder = FnClient::builder_blocking(provider, |_| unimplemented!());
    /// # async fn save(_: Option<&str>) -> std::io::Result<()> { Ok(()) }
    /// let keeper = builder.on_token(async |new| Ok(save(new.refresh_token()).await?)).build_keeper()?;
    /// # Ok::<(), tokenkeeper::Error>(())
    /// ```
    pub fn on_token<F>(mut self, listen: impl Fn(NewToken) -> F + Send + Sync + 'static) -> Self
    where
        F: Future<Output = Heard> + MaybeSend + 'static,
    {
        self.assembly.options.listener = Some(listener::boxed(listen));
        self
    }

    /// Changes timings and limits.
    pub fn policy(mut self, change: impl FnOnce(&mut Policy)) -> Self {
        change(&mut self.assembly.options.policy);
        self
    }

    /// Runs renewals on `runtime`, in place of the adapter's choice.
    pub fn runtime(mut self, runtime: impl Runtime) -> Self {
        self.assembly.options.runtime = Some(Arc::new(runtime));
        self
    }

    /// Takes tokens from a keeper that exists already: another client's, or one with a refresher
    /// of your own. That keeper's store, runtime and timings then apply.
    ///
    /// `build` fails if this client asks for a scope or an audience that the other did not.
    pub fn keeper(mut self, keeper: Keeper) -> Self {
        self.assembly.keeper = Some(keeper);
        self
    }

    /// Checks the settings and makes the client. Nothing is sent or loaded until its first use.
    ///
    /// # Errors
    ///
    /// [`Misconfigured`](ErrorKind::Misconfigured), naming the setting at fault.
    pub fn build(mut self) -> Result<A, Error> {
        self.assembly.sender = self.token_http.map(A::token_sender).transpose()?;
        match self.assemble {
            Some(_) if self.assembly.has_own_http => {
                let message = "this client was given its HTTP client at the start; remove .http(…)";
                Err(Error::new(ErrorKind::Misconfigured, message))
            }
            Some(assemble) => assemble(self.assembly),
            None => A::assemble(self.http, self.assembly),
        }
    }

    /// Makes only the keeper, for code that sends its own requests. It needs no [`origin`](Self::origin).
    ///
    /// # Errors
    ///
    /// As for [`build`](Self::build).
    pub fn build_keeper(mut self) -> Result<Keeper, Error> {
        let place = Arc::new(OnceLock::new());
        self.assembly.keeper_only = Some(Arc::clone(&place));
        self.build()?;
        let message = "this adapter has made no keeper; it must call Assembly::finish";
        place.get().cloned().ok_or_else(|| misconfigured(message))
    }
}

/// # For an adapter of your own
impl<A: Adapter> ClientBuilder<A> {
    /// For an adapter's own `builder` function to call.
    pub fn new(provider: Provider, http: A::Http) -> Self {
        let assembly = Assembly {
            provider,
            origins: Vec::new(),
            options: Options::default(),
            format: None,
            keeper: None,
            has_own_http: false,
            sender: None,
            timeout: None,
            has_own_redirect_limit: false,
            keeper_only: None,
        };
        Self { http, token_http: None, assemble: None, assembly }
    }

    /// For an adapter that has a second way to start, such as from an HTTP client that is already
    /// built: `assemble` takes the place of [`Adapter::assemble`], and [`http`](Self::http) becomes
    /// a mistake.
    pub fn assemble_with(
        self,
        assemble: impl FnOnce(Assembly) -> Result<A, Error> + Send + Sync + 'static,
    ) -> Self {
        Self { assemble: Some(Box::new(assemble)), ..self }
    }
}

impl Session {
    /// Starts on a session whose token calls go through `sender`.
    pub fn builder(provider: Provider, sender: TokenSender) -> ClientBuilder<Self> {
        ClientBuilder::new(provider, sender)
    }
}

impl Adapter for Session {
    type Http = TokenSender;

    fn assemble(sender: TokenSender, assembly: Assembly) -> Result<Self, Error> {
        assembly.finish(sender)
    }

    fn token_sender(sender: TokenSender) -> Result<TokenSender, Error> {
        Ok(sender)
    }
}

impl<A: Adapter> fmt::Debug for ClientBuilder<A> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("ClientBuilder").field(&self.assembly).finish()
    }
}
