use std::{fmt, sync::Arc};

use serde::{Serialize, de::DeserializeOwned};
use tokenkeeper_core::wire::Binding;

use super::closure::Closure;
use super::{AudienceSetup, Environment, Options, Setup};
use crate::runtime::{MaybeSend, Runtime};
use crate::store::{Backend, Store};
use crate::{Error, Issued, Keeper, Policy, Refresh};

/// Sets up a [`Keeper`] around a refresher of your own.
#[must_use]
pub struct KeeperBuilder<T> {
    refresher: Closure<T>,
    options: Options<T>,
    self_service: bool,
    binding: Binding,
}

impl<T: Send + Sync + 'static> Keeper<T> {
    /// Starts on a keeper whose credential comes from an async closure.
    ///
    /// The kind of an [`Error`] that it returns decides what follows: a transient one is retried,
    /// and [`NeedsReauth`](crate::ErrorKind::NeedsReauth) stops calls until a sign-in. The future
    /// is dropped after [`Policy::exchange_timeout`], and on a sign-in or sign-out.
    pub fn builder<F>(
        refresher: impl Fn(Refresh<T>) -> F + Send + Sync + 'static,
    ) -> KeeperBuilder<T>
    where
        F: Future<Output = Result<Issued<T>, Error>> + MaybeSend + 'static,
    {
        KeeperBuilder {
            refresher: Closure(Box::new(move |refresh| Box::pin(refresher(refresh)))),
            options: Options::default(),
            self_service: true,
            binding: Binding::new(),
        }
    }

    /// [`builder`](Self::builder) for a blocking closure, which runs on another thread.
    ///
    /// A thread cannot be dropped, so a call that outlasts its deadline holds up the next one
    /// for the same account, and its result is discarded.
    #[cfg(not(target_family = "wasm"))]
    pub fn builder_blocking(
        refresher: impl Fn(Refresh<T>) -> Result<Issued<T>, Error> + Send + Sync + 'static,
    ) -> KeeperBuilder<T> {
        Self::builder(super::closure::blocking(refresher)).policy(|policy| {
            policy.max_concurrent_exchanges = crate::runtime::threads::MAX_BLOCKING_EXCHANGES;
        })
    }
}

impl<T: Send + Sync + 'static> KeeperBuilder<T> {
    /// Says that the refresher needs a previous credential. Until there is a sign-in, calls
    /// fail with [`NeedsReauth`](crate::ErrorKind::NeedsReauth) and it is not run.
    pub fn needs_sign_in(mut self) -> Self {
        self.self_service = false;
        self
    }

    /// Keeps the credential in `store`, shared with every keeper that uses it.
    pub fn store(mut self, store: impl Store) -> Self
    where
        T: Serialize + DeserializeOwned,
    {
        self.options.backend = Some(Backend::new(store));
        self
    }

    /// Ties the stored record to a setting, such as a host. A record made with another value is
    /// refused. The value is stored in the clear.
    pub fn bound_to(mut self, name: &str, value: &str) -> Self {
        self.binding = self.binding.with(name, value);
        self
    }

    /// Starts from this credential, unless the store has a record. If the stored grant has been
    /// refused, a seed that is new to the record is tried in its place.
    pub fn seed(mut self, seed: impl Into<Issued<T>>) -> Self {
        self.options.seed = Some(seed.into());
        self
    }

    /// Changes timings and limits.
    pub fn policy(mut self, change: impl FnOnce(&mut Policy)) -> Self {
        change(&mut self.options.policy);
        self
    }

    /// Runs renewals on `runtime`, not on the library's threads. A refresher that uses tokio's
    /// I/O needs this.
    pub fn runtime(mut self, runtime: impl Runtime) -> Self {
        self.options.runtime = Some(Arc::new(runtime));
        self
    }

    /// Makes the keeper. Nothing is fetched or loaded until its first use.
    pub fn build(self) -> Keeper<T> {
        let Self { refresher, options, self_service, binding } = self;
        let Options { policy, backend, seed, runtime } = options;
        let layout = backend.as_ref().map(|backend| backend.layout(binding, &policy, self_service));
        let env = Environment::new(policy, runtime, backend);
        Keeper::start(Setup::new(env, refresher, self_service, AudienceSetup::sole(layout)), seed)
    }
}

impl<T> fmt::Debug for KeeperBuilder<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("KeeperBuilder")
            .field("policy", &self.options.policy)
            .finish_non_exhaustive()
    }
}
