use std::{fmt, sync::Arc};

use serde::{Serialize, de::DeserializeOwned};
use tokenkeeper_core::wire::Binding;

use super::closure::Closure;
use super::{AudienceSetup, Options, Setup};
use crate::driver::listener::{self, Heard};
use crate::runtime::{self, MaybeSend, Runtime};
use crate::store::{Backend, Store};
use crate::{Error, Issued, Keeper, NewToken, Policy, Refresh};

/// Sets up a [`Keeper`] around a refresher of your own.
#[must_use]
pub struct KeeperBuilder<T> {
    refresher: Closure<T>,
    options: Options<T>,
    self_service: bool,
    binding: Binding,
    default_runtime: fn() -> Arc<dyn Runtime>,
}

/// # A refresher of your own
impl<T: Send + Sync + 'static> Keeper<T> {
    /// Starts on a keeper whose credential comes from an async closure.
    ///
    /// The kind of an [`Error`] that it returns decides what follows: a transient one is retried,
    /// and [`NeedsReauth`](crate::ErrorKind::NeedsReauth) stops calls until a sign-in. The future
    /// is dropped after [`Policy::exchange_timeout`], and on a sign-in or sign-out.
    ///
    /// With the `tokio` feature, the closure may use tokio's I/O and timers. It cannot borrow from a
    /// caller, since a refresh has to outlive the caller who began it.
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
            default_runtime: runtime::default_with_tokio,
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
        let builder = Self::builder(super::closure::blocking(refresher));
        KeeperBuilder { default_runtime: runtime::default, ..builder }.policy(|policy| {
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

    /// Tells `listen` of each new credential, as [`ClientBuilder::on_token`](crate::ClientBuilder::on_token)
    /// does. Keep the credential out of its error.
    pub fn on_token<F>(mut self, listen: impl Fn(NewToken<T>) -> F + Send + Sync + 'static) -> Self
    where
        F: Future<Output = Heard> + MaybeSend + 'static,
    {
        self.options.listener = Some(listener::boxed(listen));
        self
    }

    /// Changes timings and limits.
    pub fn policy(mut self, change: impl FnOnce(&mut Policy)) -> Self {
        change(&mut self.options.policy);
        self
    }

    /// Runs renewals on `runtime`, not on the library's threads.
    pub fn runtime(mut self, runtime: impl Runtime) -> Self {
        self.options.runtime = Some(Arc::new(runtime));
        self
    }

    /// Makes the keeper. Nothing is fetched or loaded until its first use.
    pub fn build(self) -> Keeper<T> {
        let Self { refresher, mut options, self_service, binding, default_runtime } = self;
        options.runtime.get_or_insert_with(default_runtime);
        let (env, seed) = options.finish();
        let layout = env.backend.as_ref().map(|it| it.layout(binding, &env.policy, self_service));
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
