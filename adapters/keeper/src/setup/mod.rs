//! The builders, and the set-up that they make.
//!
//! A provider becomes a set-up in [`Setup::for_provider`] alone, whether it is a client's or one
//! account's, and with all its audiences. So none of them escapes a check.

pub(crate) mod assembly;
pub(crate) mod client_builder;
mod closure;
mod credential;
pub(crate) mod keeper_builder;
pub(crate) mod lookup;

use std::sync::Arc;

use credential::CredentialType;
use lookup::Lookup;
use tokenkeeper_core::machine::{Role, Slots};

use crate::driver::listener::Listener;
use crate::driver::{Credential, fleet::Fleet, limiter::Limiter, refresher::Refresher};
use crate::exchange::Exchanger;
use crate::runtime::{self, Runtime};
use crate::store::{Backend, Layout};
use crate::{Error, ErrorKind, Issued, Policy, Tokens};

/// The settings that both builders have.
struct Options<T> {
    policy: Policy,
    backend: Option<Backend<T>>,
    seed: Option<Issued<T>>,
    runtime: Option<Arc<dyn Runtime>>,
    listener: Option<Listener<T>>,
}

/// What does not depend on where the credential comes from.
pub(crate) struct Environment<T> {
    pub policy: Arc<Policy>,
    pub runtime: Arc<dyn Runtime>,
    pub backend: Option<Backend<T>>,
    listener: Option<Listener<T>>,
    /// The slots at the token endpoint.
    pub limiter: Arc<Limiter>,
    /// `None` outside a set of accounts.
    pub fleet: Option<Arc<Fleet>>,
}

/// All that a driver is made from. The accounts of one provider share one.
pub(crate) struct Setup<T: 'static> {
    pub env: Environment<T>,
    pub credential: &'static CredentialType<T>,
    pub refresher: Arc<dyn Refresher<T>>,
    pub self_service: bool,
    /// The main one comes first.
    pub audiences: Arc<[AudienceSetup<T>]>,
    /// The refresher as sessions and sign-ins need it, unless it is the user's own.
    pub exchanger: Option<Arc<Exchanger>>,
    /// Why every call fails, for an account whose provider could not be had.
    pub fault: Option<Error>,
    /// `Some` if it only stands in for one whose provider is yet to be looked up.
    pub lookup: Option<Box<Lookup<T>>>,
}

pub(crate) struct AudienceSetup<T> {
    pub role: Role,
    /// Only a further audience has one.
    pub name: Option<String>,
    /// `None` if it has neither a store nor another audience.
    pub layout: Option<Layout<T>>,
}

impl<T> Default for Options<T> {
    fn default() -> Self {
        Self { policy: Policy::default(), backend: None, seed: None, runtime: None, listener: None }
    }
}

impl<T> Options<T> {
    /// The environment, and the seed.
    fn finish(self) -> (Environment<T>, Option<Issued<T>>) {
        let Self { policy, backend, seed, runtime, listener } = self;
        if backend.as_ref().is_some_and(|backend| backend.store.needs_runtime()) {
            runtime::keep_for_good();
        }
        let runtime = runtime.unwrap_or_else(runtime::default);
        let policy = Arc::new(policy);
        let limiter = Limiter::new(Slots::new(Arc::clone(&policy)), &runtime);
        (Environment { policy, runtime, backend, listener, limiter, fleet: None }, seed)
    }
}

impl<T> Environment<T> {
    /// The same, with slots and a breaker that are `limiter`'s.
    pub(crate) fn limited_by(&self, limiter: Arc<Limiter>) -> Self {
        Self { limiter, ..self.clone() }
    }

    pub(crate) fn new_limiter(&self) -> Arc<Limiter> {
        Limiter::new(Slots::new(Arc::clone(&self.policy)), &self.runtime)
    }
}

impl<T> AudienceSetup<T> {
    fn sole(layout: Option<Layout<T>>) -> Arc<[Self]> {
        Arc::new([Self { role: Role::Sole, name: None, layout }])
    }
}

impl Setup<Tokens> {
    pub(crate) fn for_provider(
        env: Environment<Tokens>,
        exchanger: Exchanger,
    ) -> Result<Self, Error> {
        let exchanger = Arc::new(exchanger);
        let protocol = &exchanger.protocol;
        let backend = env.backend.as_ref();
        if backend.is_some_and(|backend| backend.has_own_format) {
            protocol.require_no_stored_key()?;
        }
        protocol.require_grant()?;
        if protocol.needs_registration() && cfg!(not(feature = "sign-in")) {
            let message = "a resource or a registration needs tokenkeeper's sign-in feature";
            return Err(Error::new(ErrorKind::Misconfigured, message));
        }

        let self_service = protocol.is_self_service();
        let one_of_several = |name: Option<&str>| {
            let view = protocol.view(name)?;
            let layout =
                Layout::viewed(backend, view, protocol.binding(), &env.policy, self_service);
            let role = if name.is_some() { Role::Further } else { Role::Main };
            Ok(AudienceSetup { role, name: name.map(String::from), layout: Some(layout) })
        };
        let audiences = if protocol.audiences().next().is_some() {
            let names = [None].into_iter().chain(protocol.audiences().map(Some));
            names.map(one_of_several).collect::<Result<_, Error>>()?
        } else {
            AudienceSetup::sole(
                backend.map(|it| it.layout(protocol.binding(), &env.policy, self_service)),
            )
        };
        let setup = Self::new(env, Arc::clone(&exchanger), self_service, audiences);
        Ok(Self { exchanger: Some(exchanger), ..setup })
    }
}

impl<T: Credential> Setup<T> {
    fn new(
        env: Environment<T>,
        refresher: impl Refresher<T> + 'static,
        self_service: bool,
        audiences: Arc<[AudienceSetup<T>]>,
    ) -> Self {
        Self {
            env,
            credential: CredentialType::get(),
            refresher: Arc::new(refresher),
            self_service,
            audiences,
            exchanger: None,
            fault: None,
            lookup: None,
        }
    }

    pub(crate) fn in_fleet(&self, fleet: Arc<Fleet>) -> Self {
        let mut setup = self.clone();
        setup.env.fleet = Some(Arc::clone(&fleet));
        let join = move |found: &Self| found.in_fleet(Arc::clone(&fleet));
        Self { lookup: self.lookup.as_ref().map(|lookup| lookup.then(join)), ..setup }
    }

    pub(crate) fn listener(&self) -> Option<&Listener<T>> {
        self.env.listener.as_ref().filter(|_| self.lookup.is_none())
    }

    /// For an account whose every call is to fail with `fault`.
    pub(crate) fn failing(&self, fault: Error) -> Self {
        let mut setup = self.clone();
        setup.env.backend = None;
        Self { audiences: AudienceSetup::sole(None), fault: Some(fault), ..setup }
    }

    /// A machine that waits for a slot holds no lock, so discovery happens then too.
    pub(crate) fn is_queued(&self) -> bool {
        self.env.fleet.is_some() || self.refresher.issuer().is_some()
    }
}

impl<T> Clone for Environment<T> {
    fn clone(&self) -> Self {
        Self {
            policy: Arc::clone(&self.policy),
            runtime: Arc::clone(&self.runtime),
            backend: self.backend.clone(),
            listener: self.listener.clone(),
            limiter: Arc::clone(&self.limiter),
            fleet: self.fleet.clone(),
        }
    }
}

/// A lookup is one driver's alone, so it is left out.
impl<T> Clone for Setup<T> {
    fn clone(&self) -> Self {
        Self {
            env: self.env.clone(),
            refresher: Arc::clone(&self.refresher),
            audiences: Arc::clone(&self.audiences),
            exchanger: self.exchanger.clone(),
            fault: self.fault.clone(),
            lookup: None,
            ..*self
        }
    }
}
