use std::{fmt, sync::Arc};

use tokenkeeper_core::wire::Protocol;

use super::{Session, TokenSender};
use crate::builder::Options;
use crate::runtime::{self, Runtime};
use crate::store::{Backend, Store};
use crate::{Error, ErrorKind, Issued, Keeper, Policy, Provider, Tokens};

/// Sets up a client. Every adapter's `builder` returns one, so the names are the same in all.
#[must_use]
pub struct ClientBuilder<A: Adapter> {
    http: A::Http,
    assembly: Assembly,
}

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
}

/// A [`ClientBuilder`]'s settings, on their way to becoming a [`Session`].
#[must_use]
pub struct Assembly {
    provider: Provider,
    origins: Vec<String>,
    options: Options<Tokens>,
    keeper: Option<Keeper>,
}

impl<A: Adapter> ClientBuilder<A> {
    /// For an adapter's own `builder` function to call.
    pub fn new(provider: Provider, http: A::Http) -> Self {
        let (origins, options) = (Vec::new(), Options::default());
        Self { http, assembly: Assembly { provider, origins, options, keeper: None } }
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
        self
    }

    /// Keeps the tokens in `store`, shared with every client that uses it. Without one they
    /// live in memory.
    pub fn store(mut self, store: impl Store) -> Self {
        self.assembly.options.backend = Some(Backend::new(store));
        self
    }

    /// Starts from these tokens, unless the store has a record. This is the safe way to pass a
    /// refresh token from configuration: a restart never puts a spent one back.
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
    pub fn build(self) -> Result<A, Error> {
        A::assemble(self.http, self.assembly)
    }
}

impl Assembly {
    /// Sets the runtime, unless the user has.
    pub fn default_runtime(mut self, runtime: impl Runtime) -> Self {
        self.options.runtime.get_or_insert_with(|| Arc::new(runtime));
        self
    }

    /// Lowers the limit on redirects to the HTTP client's own.
    pub fn limit_redirects(mut self, limit: u32) -> Self {
        self.options.policy.max_redirects = self.options.policy.max_redirects.min(limit);
        self
    }

    /// Checks the settings and makes the session.
    ///
    /// # Errors
    ///
    /// [`Misconfigured`](ErrorKind::Misconfigured), naming the setting at fault.
    pub fn finish(self, sender: TokenSender) -> Result<Session, Error> {
        let Self { provider, origins, mut options, keeper } = self;
        let protocol = Arc::new(Protocol::new(provider, origins, &options.policy)?);
        protocol.require_origin()?;
        let keeper = match keeper {
            Some(_) if options.backend.is_some() || options.seed.is_some() => {
                let message = "a store or seed would have no effect beside .keeper(…); set it \
                               where that keeper is built";
                return Err(Error::new(ErrorKind::Misconfigured, message));
            }
            Some(keeper) => {
                let mut first = keeper.shared.setup.protocol.iter();
                first.try_for_each(|first| protocol.require_covered_by(first))?;
                keeper
            }
            None => {
                protocol.require_endpoint()?;
                options.seed = options.seed.or_else(|| protocol.default_seed());
                let runtime = Arc::clone(options.runtime.get_or_insert_with(runtime::default));
                let refresher =
                    sender.into_refresher(Arc::clone(&protocol), runtime, &options.policy);
                let (self_service, binding) = (protocol.is_self_service(), protocol.binding());
                options.build(refresher, self_service, binding, Some(Arc::clone(&protocol)))
            }
        };
        Ok(Session { keeper, protocol })
    }
}

impl Adapter for Session {
    type Http = TokenSender;

    fn assemble(sender: TokenSender, assembly: Assembly) -> Result<Self, Error> {
        assembly.finish(sender)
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
