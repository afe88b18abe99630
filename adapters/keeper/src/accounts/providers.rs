//! A provider of its own for each account.

use std::collections::HashMap;
use std::sync::{Arc, Weak};

use tokenkeeper_core::wire::Protocol;

use crate::driver::limiter::Limiter;
use crate::setup::Setup;
use crate::sync::Mutex;
use crate::{Error, ErrorKind, Provider, Tokens};

/// In place of an endpoint: lookups have slots and a breaker of their own.
const LOOKUPS: &str = "lookups";

pub(super) struct Providers {
    like: Arc<Setup<Tokens>>,
    /// Accounts with the same token endpoint share its slots and its breaker.
    limiters: Mutex<HashMap<String, Weak<Limiter>>>,
}

impl Providers {
    pub(super) fn new(like: Arc<Setup<Tokens>>) -> Self {
        let own = like.exchanger.as_ref().map(|exchanger| exchanger.protocol.server());
        let limiters =
            HashMap::from_iter(own.map(|url| (url.into(), Arc::downgrade(&like.env.limiter))));
        Self { like, limiters: Mutex::new(limiters) }
    }

    pub(super) fn setup(self: &Arc<Self>, provider: Provider) -> Result<Setup<Tokens>, Error> {
        let like = self.like.exchanger.as_ref().ok_or_else(|| {
            let message = "accounts_with needs the keeper of an HTTP client; a refresher of your \
                           own can tell accounts apart by Refresh::account";
            Error::new(ErrorKind::Misconfigured, message)
        })?;
        let protocol = Protocol::new(provider.clone(), None::<&str>, &self.like.env.policy)?;
        if provider.is_lazy() {
            let env = self.like.env.limited_by(self.limiter(LOOKUPS));
            let providers = Arc::clone(self);
            let set_up = move |found| providers.setup(found);
            return Ok(Setup::stand_in(env, Arc::clone(like), provider, set_up));
        }
        let env = self.like.env.limited_by(self.limiter(protocol.server()));
        Setup::for_provider(env, like.for_account(protocol))
    }

    fn limiter(&self, endpoint: &str) -> Arc<Limiter> {
        let mut limiters = self.limiters.lock();
        limiters.get(endpoint).and_then(Weak::upgrade).unwrap_or_else(|| {
            if limiters.len() == limiters.capacity() {
                limiters.retain(|_, limiter| limiter.strong_count() > 0);
                let live = limiters.len();
                limiters.reserve(live);
            }
            let limiter = self.like.env.new_limiter();
            limiters.insert(endpoint.into(), Arc::downgrade(&limiter));
            limiter
        })
    }
}
