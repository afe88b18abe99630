//! A provider of its own for each account.

use std::collections::HashMap;
use std::sync::{Arc, Weak};

use tokenkeeper_core::machine::Slots;
use tokenkeeper_core::wire::Protocol;

use crate::driver::limiter::Limiter;
use crate::setup::{Environment, Setup};
use crate::sync::Mutex;
use crate::{Error, ErrorKind, Provider, Tokens};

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

    pub(super) fn setup(&self, provider: Provider) -> Result<Setup<Tokens>, Error> {
        let like = self.like.exchanger.as_ref().ok_or_else(|| {
            let message = "accounts_with needs the keeper of an HTTP client; a refresher of your \
                           own can tell accounts apart by Refresh::account";
            Error::new(ErrorKind::Misconfigured, message)
        })?;
        let protocol = Protocol::new(provider, None::<&str>, &self.like.env.policy)?;
        let env = Environment { limiter: self.limiter(protocol.server()), ..self.like.env.clone() };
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
            let limiter =
                Limiter::new(Slots::new(Arc::clone(&self.like.env.policy)), &self.like.env.runtime);
            limiters.insert(endpoint.into(), Arc::downgrade(&limiter));
            limiter
        })
    }
}
