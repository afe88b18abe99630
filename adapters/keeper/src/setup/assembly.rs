//! What an adapter is given to build its client from.

use std::sync::{Arc, OnceLock};
use std::{fmt, time::Duration};

use tokenkeeper_core::wire::Protocol;

use super::{Environment, Options, Setup};
#[cfg(doc)]
use crate::ClientBuilder;
use crate::exchange::{Exchanger, token_sender::TokenSender};
use crate::runtime::Runtime;
use crate::session::Session;
use crate::store::OwnFormat;
use crate::{Error, ErrorKind, Issued, Keeper, Policy, Provider, Tokens};

/// A [`ClientBuilder`]'s settings, on their way to becoming a [`Session`].
#[must_use]
pub struct Assembly {
    pub(super) provider: Provider,
    pub(super) origins: Vec<String>,
    pub(super) options: Options<Tokens>,
    pub(super) format: Option<OwnFormat>,
    pub(super) keeper: Option<Keeper>,
    pub(super) has_own_http: bool,
    pub(super) sender: Option<TokenSender>,
    pub(super) timeout: Option<Duration>,
    pub(super) has_own_redirect_limit: bool,
    /// Where the keeper goes, if that is all that the user wants.
    pub(crate) keeper_only: Option<Arc<OnceLock<Keeper>>>,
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
    pub fn finish(mut self, sender: TokenSender) -> Result<Session, Error> {
        if self.format.is_some() && self.options.backend.is_none() {
            return Err(misconfigured("a format needs a place; add .store(…)"));
        }
        let sender = self.sender.take().unwrap_or(sender);
        let origins = Origins { named: self.origins, are_needed: self.keeper_only.is_none() };
        let policy = &self.options.policy;
        let is_lazy = self.provider.is_lazy();
        let protocol = Arc::new(match is_lazy {
            true => Protocol::new(self.provider.clone(), None::<&str>, policy)?,
            false => origins.join(self.provider.clone(), policy)?,
        });
        let keeper = match self.keeper {
            Some(_) if is_lazy => {
                return Err(misconfigured(
                    "a lazy provider needs a keeper of its own; remove .keeper(…)",
                ));
            }
            Some(keeper) => adopt(keeper, &protocol, &self.options)?,
            None => {
                let (env, seed) = environment(self.options, self.format);
                let exchanger = Exchanger::new(Arc::clone(&protocol), sender, &env);
                if is_lazy {
                    stand_in(env, exchanger, self.provider, origins, seed)
                } else {
                    Keeper::start(
                        Setup::for_provider(env, exchanger)?,
                        seed.or(protocol.default_seed()),
                    )
                }
            }
        };
        if let Some(place) = self.keeper_only {
            place.get_or_init(|| keeper.clone());
        }
        Ok(Session::new(keeper, protocol, is_lazy, self.timeout))
    }
}

struct Origins {
    named: Vec<String>,
    are_needed: bool,
}

impl Origins {
    fn join(&self, provider: Provider, policy: &Policy) -> Result<Protocol, Error> {
        let protocol = Protocol::new(provider, &self.named, policy)?;
        if self.are_needed {
            protocol.require_origin()?;
        }
        Ok(protocol)
    }
}

/// Checks that a keeper that exists already can serve `protocol`.
fn adopt(keeper: Keeper, protocol: &Protocol, options: &Options<Tokens>) -> Result<Keeper, Error> {
    if options.backend.is_some() || options.seed.is_some() || options.listener.is_some() {
        return Err(misconfigured(
            "on_token, a store or seed would have no effect beside .keeper(…); set it where that \
             keeper is built",
        ));
    }
    let driver = keeper.driver();
    if let Some(first) = driver.setup.exchanger.as_ref().filter(|_| !driver.is_stand_in()) {
        protocol.require_covered_by(&first.protocol)?;
    }
    Ok(keeper)
}

fn environment(
    options: Options<Tokens>,
    format: Option<OwnFormat>,
) -> (Environment<Tokens>, Option<Issued<Tokens>>) {
    let (mut env, seed) = options.finish();
    if let Some(format) = format {
        env.backend = env.backend.map(|backend| {
            backend.in_format(format, Arc::clone(&env.policy), Arc::clone(&env.runtime))
        });
    }
    (env, seed)
}

/// The keeper of a lazy provider.
fn stand_in(
    env: Environment<Tokens>,
    exchanger: Exchanger,
    lazy: Provider,
    origins: Origins,
    seed: Option<Issued<Tokens>>,
) -> Keeper {
    // A seed ages while it waits for the provider.
    let now = env.runtime.now();
    let seed = seed.map(|mut seed| {
        seed.date(now);
        seed.counted_from(now)
    });
    let exchanger = Arc::new(exchanger);
    let (ours, means) = (env.limited_by(env.new_limiter()), Arc::clone(&exchanger));
    let setup = Setup::stand_in(ours, exchanger, lazy, move |provider| {
        Setup::for_provider(env.clone(), means.for_protocol(origins.join(provider, &env.policy)?))
    });
    if let Some(lookup) = &setup.lookup {
        *lookup.seed.lock() = seed;
    }
    Keeper::start(setup, None)
}

pub(super) fn misconfigured(message: &str) -> Error {
    Error::new(ErrorKind::Misconfigured, message)
}

impl fmt::Debug for Assembly {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Assembly").field("provider", &self.provider).finish_non_exhaustive()
    }
}
