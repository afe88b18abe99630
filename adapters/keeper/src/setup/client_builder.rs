use std::{fmt, sync::Arc, time::Duration};

use tokenkeeper_core::wire::Protocol;

use super::{Environment, Options, Setup};
use crate::exchange::{Exchanger, token_sender::TokenSender};
use crate::runtime::Runtime;
use crate::session::Session;
use crate::store::{Backend, OwnFormat, Store};
use crate::{Error, ErrorKind, Issued, Keeper, Policy, Provider, Tokens};

/// Sets up a client. Every adapter's `builder` returns one, so the names are the same in all.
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

/// A [`ClientBuilder`]'s settings, on their way to becoming a [`Session`].
#[must_use]
pub struct Assembly {
    provider: Provider,
    origins: Vec<String>,
    options: Options<Tokens>,
    format: Option<OwnFormat>,
    keeper: Option<Keeper>,
    has_own_http: bool,
    sender: Option<TokenSender>,
    timeout: Option<Duration>,
    has_own_redirect_limit: bool,
}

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
}

impl Assembly {
    /// Whether the user has called [`ClientBuilder::http`].
    pub fn has_own_http(&self) -> bool {
        self.has_own_http
    }

    /// Sets the runtime, unless the user has.
    pub fn default_runtime(mut self, runtime: impl Runtime) -> Self {
        self.options.runtime.get_or_insert_with(|| Arc::new(runtime));
        self
    }

    /// What [`ClientBuilder::timeout`] has set. The session applies it to a [`Call`](crate::transport::Call)
    /// that states none, so do not state the HTTP client's own then.
    pub fn timeout(&self) -> Option<Duration> {
        self.timeout
    }

    /// Whether the user has called [`ClientBuilder::max_redirects`].
    pub fn has_own_redirect_limit(&self) -> bool {
        self.has_own_redirect_limit
    }

    /// Lowers the limit on redirects to the HTTP client's own, unless the user has set ours.
    pub fn limit_redirects(mut self, limit: u32) -> Self {
        if !self.has_own_redirect_limit {
            self.options.policy.max_redirects = self.options.policy.max_redirects.min(limit);
        }
        self
    }

    /// Checks the settings and makes the session. [`ClientBuilder::token_http`] replaces `sender`.
    ///
    /// # Errors
    ///
    /// [`Misconfigured`](ErrorKind::Misconfigured), naming the setting at fault.
    pub fn finish(self, sender: TokenSender) -> Result<Session, Error> {
        let Self {
            provider, origins, options, format, keeper, sender: own_sender, timeout, ..
        } = self;
        if format.is_some() && options.backend.is_none() {
            let message = "a format needs a place; add .store(…)";
            return Err(Error::new(ErrorKind::Misconfigured, message));
        }
        let sender = own_sender.unwrap_or(sender);
        let protocol = Arc::new(Protocol::new(provider, origins, &options.policy)?);
        protocol.require_origin()?;
        let keeper = match keeper {
            Some(_) if options.backend.is_some() || options.seed.is_some() => {
                let message = "a store or seed would have no effect beside .keeper(…); set it \
                               where that keeper is built";
                return Err(Error::new(ErrorKind::Misconfigured, message));
            }
            Some(keeper) => {
                if let Some(first) = &keeper.driver.setup.exchanger {
                    protocol.require_covered_by(&first.protocol)?;
                }
                keeper
            }
            None => {
                let Options { policy, backend, seed, runtime } = options;
                let mut env = Environment::new(policy, runtime, backend);
                if let Some(format) = format {
                    env.backend = env.backend.map(|backend| {
                        backend.in_format(format, Arc::clone(&env.policy), Arc::clone(&env.runtime))
                    });
                }
                let exchanger = Exchanger::new(Arc::clone(&protocol), sender, &env);
                let seed = seed.or_else(|| protocol.default_seed());
                Keeper::start(Setup::for_provider(env, exchanger)?, seed)
            }
        };
        Ok(Session::new(keeper, protocol, timeout))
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

impl fmt::Debug for Assembly {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Assembly").field("provider", &self.provider).finish_non_exhaustive()
    }
}
