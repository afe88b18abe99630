//! A machine behind its mutex, its waiters, and the task that performs its steps.
//!
//! Nothing here knows HTTP. A credential comes from a [`Refresher`](refresher::Refresher), and goes
//! to a store by a [`Transaction`].

mod audiences;
mod dispatch;
#[cfg(all(feature = "tokio", not(target_family = "wasm")))]
pub(crate) mod exit;
pub(crate) mod fleet;
mod followers;
pub(crate) mod limiter;
pub(crate) mod listener;
#[cfg(all(test, tokenkeeper_loom))]
mod races;
pub(crate) mod reentry;
pub(crate) mod refresher;
mod renewal;
pub(crate) mod stand_in;
mod state;
mod step_queue;
pub(crate) mod steps;
mod supervisor;
mod wait_list;
pub(crate) mod waiting;

use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::sync::{Arc, atomic::AtomicU32};

use audiences::Audiences;
use reentry::DriverId;
pub(crate) use state::State;
use tokenkeeper_core::machine::{Config, Event, Machine};
use tokenkeeper_core::{Issued, Moment};

use crate::keeper::token::{Snapshot, Token};
use crate::runtime::{Runtime, system};
use crate::setup::{AudienceSetup, Setup};
use crate::store::{self, RecordState, Transaction};
use crate::sync::{Mutex, watched};
use crate::{Changes, Status};

pub(crate) trait Credential: Send + Sync + 'static {}
impl<T: Send + Sync + 'static> Credential for T {}

/// Whose credential a keeper keeps.
#[derive(Clone, PartialEq, Hash)]
pub(crate) enum Account {
    Default,
    Named(Arc<str>),
    /// A stored record that does not say its name.
    Hashed(Arc<str>),
}

/// The driver of one audience of one account.
pub(crate) struct Driver<T: 'static> {
    published: watched::Published<Snapshot<T>>,
    keeps_system_time: bool,
    id: DriverId,
    pub setup: Arc<Setup<T>>,
    account: Account,
    pub state: watched::Mutex<State<T>>,
    /// How many `Keeper`s there are, of any audience. A renewal holds the `Arc`, but is not one.
    pub handles: watched::AtomicUsize,
    #[cfg(not(target_family = "wasm"))]
    pub used_blocking: watched::AtomicBool,
    #[cfg(all(feature = "tokio", not(target_family = "wasm")))]
    used_from_tokio: watched::AtomicBool,
    /// Counts those that have brought a credential, and wraps around.
    pub exchanges: AtomicU32,
    record: Mutex<RecordState>,
    /// `None` if it is the only one.
    audiences: Option<Box<Audiences<T>>>,
}

impl<T: Credential> Driver<T> {
    /// The main audience's driver, with those of any others. It starts out counting one handle.
    pub(crate) fn start(
        setup: Arc<Setup<T>>,
        account: Account,
        seed: Option<Issued<T>>,
    ) -> Arc<Self> {
        let driver = match &*setup.audiences {
            [sole] => Arc::new(Self::new(&setup, sole, &account, seed)),
            _ => Self::with_audiences(&setup, &account, seed),
        };
        if let Some(backend) = driver.setup.env.backend.as_ref().filter(|_| !driver.is_stand_in()) {
            let weak = Arc::downgrade(&driver);
            let changed =
                move || weak.upgrade().map(|it| it.dispatch_to_all(&Event::StoreChanged)).is_some();
            backend.store.watch(&driver.key(), Box::new(changed));
        }
        driver.setup.refresher.follow_subjects(&(Arc::downgrade(&driver) as _));
        driver
    }

    fn new(
        setup: &Arc<Setup<T>>,
        audience: &AudienceSetup<T>,
        account: &Account,
        seed: Option<Issued<T>>,
    ) -> Self {
        let runtime = &setup.env.runtime;
        let seed = seed.map(|seed| setup.credential.take_in(seed, runtime.now()));
        let config = Config::new(runtime.entropy())
            .policy(Arc::clone(&setup.env.policy))
            .self_service(setup.self_service)
            .stored(audience.layout.is_some())
            .listened(setup.listener().is_some())
            .queued(setup.is_queued())
            .role(audience.role)
            .seed_hash(seed.as_ref().and_then(|seed| seed_hash(setup, audience, seed.credential())))
            .seed(seed)
            .grant_hash(setup.credential.grant_hash)
            .grant_key(setup.credential.with_key_of);
        Self {
            published: watched::Published::new(Snapshot::new(None)),
            keeps_system_time: runtime.keeps_system_time(),
            id: DriverId::new(),
            setup: Arc::clone(setup),
            account: account.clone(),
            state: watched::Mutex::new(State::new(Machine::new(config, runtime.now()))),
            handles: watched::AtomicUsize::new(1),
            #[cfg(not(target_family = "wasm"))]
            used_blocking: watched::AtomicBool::new(false),
            #[cfg(all(feature = "tokio", not(target_family = "wasm")))]
            used_from_tokio: watched::AtomicBool::new(false),
            exchanges: AtomicU32::new(0),
            record: Mutex::default(),
            audiences: None,
        }
    }

    #[inline]
    pub(crate) fn runtime(&self) -> &dyn Runtime {
        &*self.setup.env.runtime
    }

    pub(crate) fn name(&self) -> Option<&Arc<str>> {
        if let Account::Named(name) = &self.account { Some(name) } else { None }
    }

    pub(crate) fn account_name(&self) -> Option<&str> {
        self.name().map(|name| &**name)
    }

    /// The account's name, or its hash if that is all that is known.
    pub(crate) fn label(&self) -> String {
        self.account_name().map_or_else(|| self.key(), String::from)
    }

    /// Tells this account's failures from others', and stays the same if it is evicted.
    fn account_id(&self) -> u64 {
        BuildHasherDefault::<DefaultHasher>::default().hash_one(&self.account)
    }

    pub(crate) fn key(&self) -> String {
        match &self.account {
            Account::Default => store::DEFAULT_KEY.into(),
            Account::Named(name) => store::key(&**name),
            Account::Hashed(key) => key.to_string(),
        }
    }

    /// `None` without a store.
    pub(crate) fn transaction(&self) -> Option<Transaction<'_, T>> {
        self.transaction_with(&self.record)
    }

    /// With another `record`, what it reads leaves the machine's own view of the store as it is.
    pub(crate) fn transaction_with<'a>(
        &'a self,
        record: &'a Mutex<RecordState>,
    ) -> Option<Transaction<'a, T>> {
        let store = match &self.audiences {
            Some(audiences) => &audiences.store,
            None => &self.setup.env.backend.as_ref()?.store,
        };
        let layout = self.audience_setup().layout.as_ref()?;
        Some(Transaction::new(
            store,
            layout,
            self.runtime(),
            self.key(),
            self.account_name(),
            record,
        ))
    }

    /// The published token, if nothing needs doing about it. No lock, no allocation.
    #[inline(always)]
    pub(crate) fn fresh(&self) -> Option<Token<T>> {
        let guard = self.published.load();
        let until = &guard.until;
        let is_fresh =
            (self.keeps_system_time && system::is_long_before(until)) || self.is_before(until);
        if is_fresh { Some(Token::published(guard)) } else { None }
    }

    #[cold]
    fn is_before(&self, moment: &Moment) -> bool {
        !self.runtime().now().has_reached(*moment)
    }

    /// The newest, whether or not it is usable.
    pub(crate) fn credential(&self) -> Option<Arc<T>> {
        self.state.lock().machine.credential().cloned()
    }

    pub(crate) fn status(&self) -> Status {
        let now = self.runtime().now();
        self.state.lock().machine.status(now)
    }

    pub(crate) fn subscribe(&self) -> Changes {
        let now = self.runtime().now();
        let mut state = self.state.lock();
        if let Some(successor) = self.successor() {
            return successor.subscribe();
        }
        let (changes, subscriber) = Changes::new();
        state.activity().subscribers.retain(|known| known.is_alive());
        if state.machine.status(now).state != crate::State::Closed {
            state.activity().subscribers.push(subscriber);
        }
        changes
    }
}

/// How a record remembers a seed. One with no refresh token goes by all that it has.
fn seed_hash<T>(setup: &Setup<T>, audience: &AudienceSetup<T>, seed: &Arc<T>) -> Option<u64> {
    let layout = audience.layout.as_ref().filter(|_| !(setup.credential.is_blank)(seed))?;
    (setup.credential.grant_hash)(seed).or_else(|| layout.hash(seed))
}
