//! The set-up of a keeper whose provider is known only at first use.
//!
//! Its driver is a stand-in, whose one exchange looks the provider up. So that gets all that a refresh
//! does: one call for all, a deadline, a backoff, and a place apart from its callers.

use std::sync::{Arc, OnceLock};

use async_lock::OnceCell;

use super::{AudienceSetup, Environment, Setup};
use crate::driver::refresher::{Refresh, Refresher};
use crate::driver::{Credential, Driver};
use crate::exchange::Exchanger;
use crate::runtime::BoxFuture;
use crate::sync::Mutex;
use crate::{Error, Issued, Provider, Tokens};

type Finding<T> = BoxFuture<'static, Result<Setup<T>, Error>>;

/// What one stand-in has beside its machine.
pub(crate) struct Lookup<T: 'static> {
    search: Arc<Search<T>>,
    pub seed: Mutex<Option<Issued<T>>>,
    /// The driver that takes every call once the provider is known.
    pub successor: OnceLock<Arc<Driver<T>>>,
}

/// The accounts of one provider share one.
struct Search<T: 'static> {
    find: Box<dyn Fn() -> Finding<T> + Send + Sync>,
    found: OnceCell<Arc<Setup<T>>>,
}

impl<T: Credential> Lookup<T> {
    fn new(find: impl Fn() -> Finding<T> + Send + Sync + 'static) -> Box<Self> {
        Self::sharing(Arc::new(Search { find: Box::new(find), found: OnceCell::new() }))
    }

    fn sharing(search: Arc<Search<T>>) -> Box<Self> {
        Box::new(Self { search, seed: Mutex::default(), successor: OnceLock::new() })
    }

    pub(crate) async fn find(&self) -> Result<&Arc<Setup<T>>, Error> {
        self.search.run().await
    }

    /// What any stand-in that shares the search has found.
    pub(crate) fn found(&self) -> Option<&Arc<Setup<T>>> {
        self.search.found.get()
    }

    /// A lookup of the same provider, whose set-up then has `change` made to it.
    pub(super) fn then(
        &self,
        change: impl Fn(&Setup<T>) -> Setup<T> + Clone + Send + Sync + 'static,
    ) -> Box<Self> {
        let search = Arc::clone(&self.search);
        Self::new(move || {
            let (search, change) = (Arc::clone(&search), change.clone());
            Box::pin(async move { Ok(change(search.run().await?)) })
        })
    }
}

impl<T: Credential> Search<T> {
    async fn run(&self) -> Result<&Arc<Setup<T>>, Error> {
        self.found.get_or_try_init(async || (self.find)().await.map(Arc::new)).await
    }
}

/// It ends a stand-in's exchange with a token that nobody is lent.
struct Blank;

impl Refresher<Tokens> for Blank {
    fn refresh<'a>(
        &'a self,
        _: Option<&'a str>,
        _: Refresh<Tokens>,
    ) -> BoxFuture<'a, Result<Issued<Tokens>, Error>> {
        Box::pin(async { Ok(Issued::new(Tokens::default())) })
    }
}

impl Setup<Tokens> {
    /// Stands in for what `set_up` will make of the provider that `lazy` gives.
    pub(crate) fn stand_in(
        env: Environment<Tokens>,
        exchanger: Arc<Exchanger>,
        lazy: Provider,
        set_up: impl Fn(Provider) -> Result<Self, Error> + Send + Sync + 'static,
    ) -> Self {
        let set_up = Arc::new(set_up);
        let lookup = Lookup::new(move || {
            let (lazy, set_up) = (lazy.clone(), Arc::clone(&set_up));
            Box::pin(async move { set_up(lazy.look_up().await?) })
        });
        Self {
            exchanger: Some(exchanger),
            lookup: Some(lookup),
            ..Self::new(env, Blank, true, AudienceSetup::sole(None))
        }
    }
}

impl<T: Credential> Setup<T> {
    /// What one more driver starts from. No two stand-ins can share theirs.
    pub(crate) fn for_another(self: &Arc<Self>) -> Arc<Self> {
        let Some(lookup) = &self.lookup else { return Arc::clone(self) };
        lookup.found().cloned().unwrap_or_else(|| {
            Arc::new(Self {
                lookup: Some(Lookup::sharing(Arc::clone(&lookup.search))),
                ..Self::clone(self)
            })
        })
    }
}
