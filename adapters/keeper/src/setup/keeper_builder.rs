use std::{fmt, sync::Arc};

use serde::{Serialize, de::DeserializeOwned};
use tokenkeeper_core::machine::Slots;
use tokenkeeper_core::wire::Binding;

use crate::driver::limiter::Limiter;
use crate::driver::{Account, Driver, Setup, Split};
use crate::exchange::Exchanger;
use crate::runtime::{self, MaybeSend, Runtime};
use crate::setup::refresher::{Refresh, Refresher};
use crate::store::{Backend, Store};
use crate::{Error, Issued, Keeper, Policy, driver::renewal};

/// The settings that every kind of keeper has.
pub(crate) struct Options<T> {
    pub policy: Policy,
    pub backend: Option<Backend<T>>,
    pub seed: Option<Issued<T>>,
    pub runtime: Option<Arc<dyn Runtime>>,
    pub split: Option<Split<T>>,
}

impl<T> Default for Options<T> {
    fn default() -> Self {
        Self { policy: Policy::default(), backend: None, seed: None, runtime: None, split: None }
    }
}

impl<T: Send + Sync + 'static> Options<T> {
    pub(crate) fn build(
        self,
        refresher: Refresher<T>,
        self_service: bool,
        binding: Binding,
        http: Option<Arc<Exchanger>>,
    ) -> Keeper<T> {
        let (policy, runtime) =
            (Arc::new(self.policy), self.runtime.unwrap_or_else(runtime::default));
        let setup = Setup {
            refresher,
            storage: self.backend.map(|backend| backend.bind(binding, &policy, self_service)),
            limiter: Limiter::new(Slots::new(Arc::clone(&policy)), &runtime),
            runtime,
            policy,
            self_service,
            http,
            fleet: None,
            fault: None,
            spawn_renewal: renewal::spawn,
            split: self.split,
        };
        Keeper::new(Driver::new(Arc::new(setup), Account::Default, self.seed))
    }
}

/// Sets up a [`Keeper`] around a refresher of your own.
#[must_use]
pub struct KeeperBuilder<T> {
    refresher: Refresher<T>,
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
            refresher: Arc::new(move |refresh| Box::pin(refresher(refresh))),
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
        Self::builder(crate::setup::refresher::blocking(refresher)).policy(|policy| {
            policy.max_concurrent_exchanges = runtime::threads::MAX_BLOCKING_EXCHANGES;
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
        self.options.build(self.refresher, self.self_service, self.binding, None)
    }
}

impl<T> fmt::Debug for KeeperBuilder<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("KeeperBuilder")
            .field("policy", &self.options.policy)
            .finish_non_exhaustive()
    }
}
