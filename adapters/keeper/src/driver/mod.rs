//! The machine behind a mutex, and the one function that carries out its actions.

pub(crate) mod audiences;
#[cfg(all(feature = "tokio", not(target_family = "wasm")))]
pub(crate) mod exit;
pub(crate) mod fleet;
mod followers;
pub(crate) mod limiter;
pub(crate) mod reentry;
pub(crate) mod renewal;
mod step_queue;
mod supervisor;
mod wait_list;
pub(crate) mod waiting;

use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::ops::DerefMut;
use std::sync::Arc;
use std::task::Waker;

use tokenkeeper_core::machine::{Action, Answer, Config, Event, Machine, Role, WaiterId};

use tokenkeeper_core::{Issued, Moment, Policy};

use crate::driver::audiences::Audiences;
use crate::driver::fleet::Fleet;
use crate::driver::followers::Followers;
use crate::driver::limiter::Limiter;
use crate::driver::reentry::DriverId;
use crate::driver::step_queue::StepQueue;
use crate::driver::wait_list::WaitList;
use crate::exchange::Exchanger;
use crate::keeper::changes::Subscriber;
use crate::keeper::token::{Snapshot, Token};
use crate::runtime::{Runtime, system};
use crate::setup::refresher::Refresher;
use crate::store::{self, Storage, Transaction, notes::Notes};
use crate::sync::watched::{AtomicBool, AtomicUsize, Mutex, Published};
use crate::{Change, Changes, Error, Status, metrics, setup::tokens};

pub(crate) trait Credential: Send + Sync + 'static {}
impl<T: Send + Sync + 'static> Credential for T {}

/// What the accounts of one provider have in common.
pub(crate) struct Setup<T> {
    pub refresher: Refresher<T>,
    pub storage: Option<Arc<Storage<T>>>,
    pub runtime: Arc<dyn Runtime>,
    pub policy: Arc<Policy>,
    pub self_service: bool,
    /// What the refresher asks for and how, unless it is the user's own.
    pub http: Option<Arc<Exchanger>>,
    /// The slots at the token endpoint.
    pub limiter: Arc<Limiter>,
    pub fleet: Option<Arc<Fleet>>,
    /// Why every call fails, for an account whose settings could not be had.
    pub fault: Option<Error>,
    /// Starts the task that performs the machine's steps.
    pub spawn_renewal: fn(&Arc<Driver<T>>),
    /// Set if there are further audiences.
    pub split: Option<Split<T>>,
}

/// Gives each audience its own set-up and seed, the main one first.
pub(crate) type Split<T> = fn(&Setup<T>, Option<Issued<T>>) -> Vec<Member<T>>;

pub(crate) struct Member<T> {
    pub audience: Option<String>,
    pub setup: Arc<Setup<T>>,
    pub seed: Option<Issued<T>>,
}

/// Whose credential a keeper keeps.
#[derive(Clone, Hash)]
pub(crate) enum Account {
    Default,
    Named(Arc<str>),
    /// A stored record that does not say its name.
    Hashed(Arc<String>),
}

pub(crate) struct Driver<T> {
    published: Published<Snapshot<T>>,
    keeps_system_time: bool,
    id: DriverId,
    pub setup: Arc<Setup<T>>,
    account: Account,
    pub state: Mutex<State<T>>,
    /// How many `Keeper`s there are, of any audience. A renewal holds the `Arc`, but is not one.
    pub handles: AtomicUsize,
    pub used_blocking: AtomicBool,
    #[cfg(all(feature = "tokio", not(target_family = "wasm")))]
    pub used_from_tokio: AtomicBool,
    pub notes: Notes,
    /// `None` without further audiences.
    audiences: Option<Box<Audiences<T>>>,
}

pub(crate) struct State<T> {
    pub machine: Machine<Arc<T>>,
    /// `None` while idle, to keep an account small.
    activity: Option<Box<Activity<T>>>,
}

pub(crate) struct Activity<T> {
    pub waiters: WaitList<T>,
    pub steps: StepQueue<T>,
    pub subscribers: Vec<Subscriber>,
    pub followers: Followers,
}

/// The machine's first word on a call.
pub(crate) enum Response<T> {
    Now(Answer<Arc<T>>),
    Later(WaiterId),
}

impl<T> Clone for Setup<T> {
    fn clone(&self) -> Self {
        Self {
            refresher: Arc::clone(&self.refresher),
            storage: self.storage.clone(),
            runtime: Arc::clone(&self.runtime),
            policy: Arc::clone(&self.policy),
            http: self.http.clone(),
            limiter: Arc::clone(&self.limiter),
            fleet: self.fleet.clone(),
            fault: self.fault.clone(),
            ..*self
        }
    }
}

impl<T> Setup<T> {
    /// The exchanger, if its endpoints have to be discovered.
    pub(crate) fn issuer(&self) -> Option<&Arc<Exchanger>> {
        self.http.as_ref().filter(|exchanger| exchanger.has_issuer())
    }

    /// A machine that waits for a slot holds no lock, so discovery happens then too.
    pub(crate) fn is_queued(&self) -> bool {
        self.fleet.is_some() || self.issuer().is_some()
    }
}

impl<T> State<T> {
    pub(crate) fn activity(&mut self) -> &mut Activity<T> {
        self.activity.get_or_insert_with(|| {
            let (waiters, steps) = (WaitList::new(), StepQueue::default());
            let (subscribers, followers) = Default::default();
            Box::new(Activity { waiters, steps, subscribers, followers })
        })
    }

    /// Frees the activity if there is none.
    pub(crate) fn shrink(&mut self) {
        self.activity.take_if(|it| {
            let is_watched = !it.subscribers.is_empty() || !it.followers.is_empty();
            it.waiters.is_empty() && !it.steps.has_task() && !is_watched
        });
    }

    pub(crate) fn has_subscriber(&self) -> bool {
        self.activity.iter().flat_map(|it| &it.subscribers).any(Subscriber::is_alive)
    }
}

impl<T: Credential> Driver<T> {
    pub(crate) fn new(
        setup: Arc<Setup<T>>,
        account: Account,
        seed: Option<Issued<T>>,
    ) -> Arc<Self> {
        let driver = match setup.split {
            None => Arc::new(Self::alone(setup, Role::Sole, account, seed)),
            Some(split) => Arc::new_cyclic(|main| {
                let mut members = split(&setup, seed).into_iter().map(|member| {
                    let role = if member.audience.is_some() { Role::Further } else { Role::Main };
                    (member.audience, Self::alone(member.setup, role, account.clone(), member.seed))
                });
                let first = members.next().expect("there is always a main audience").1;
                let further = members.map(|(name, alone)| {
                    let audiences = Some(Box::new(Audiences::Further { main: main.clone() }));
                    (name.unwrap_or_default(), Arc::new(Self { audiences, ..alone }))
                });
                let audiences = Audiences::Main { further: further.collect(), template: setup };
                Self { audiences: Some(Box::new(audiences)), ..first }
            }),
        };
        if let Some(storage) = &driver.setup.storage {
            let weak = Arc::downgrade(&driver);
            let changed =
                move || weak.upgrade().map(|it| it.dispatch_to_all(&Event::StoreChanged)).is_some();
            storage.watch(&driver.key(), Box::new(changed));
        }
        if let Some(http) = &driver.setup.http {
            http.protocol.follow_subjects(&(Arc::downgrade(&driver) as _));
        }
        driver
    }

    fn alone(setup: Arc<Setup<T>>, role: Role, account: Account, seed: Option<Issued<T>>) -> Self {
        let seed = seed.map(|seed| tokens::take_in(seed, setup.runtime.now()));
        let hash = setup.storage.as_ref().zip(seed.as_ref());
        let hash = hash.and_then(|(storage, seed)| storage.seed_hash(seed.credential()));
        let config = Config::new(setup.runtime.entropy())
            .policy(Arc::clone(&setup.policy))
            .self_service(setup.self_service)
            .stored(setup.storage.is_some())
            .queued(setup.is_queued())
            .role(role)
            .seed(seed)
            .seed_hash(hash)
            .grant_hash(tokens::grant_hash);
        let state = State { machine: Machine::new(config, setup.runtime.now()), activity: None };
        Self {
            published: Published::new(Snapshot::new(None)),
            keeps_system_time: setup.runtime.keeps_system_time(),
            id: DriverId::new(),
            setup,
            account,
            state: Mutex::new(state),
            handles: AtomicUsize::new(1),
            used_blocking: AtomicBool::new(false),
            #[cfg(all(feature = "tokio", not(target_family = "wasm")))]
            used_from_tokio: AtomicBool::new(false),
            notes: Notes::default(),
            audiences: None,
        }
    }

    /// What another account is set up from.
    pub(crate) fn template(&self) -> &Arc<Setup<T>> {
        match self.audiences.as_deref() {
            Some(Audiences::Main { template, .. }) => template,
            _ => &self.setup,
        }
    }

    pub(crate) fn name(&self) -> Option<&Arc<str>> {
        if let Account::Named(name) = &self.account { Some(name) } else { None }
    }

    pub(crate) fn account_name(&self) -> Option<&str> {
        self.name().map(|name| &**name)
    }

    /// Tells this account's failures from others', and stays the same if it is evicted.
    pub(crate) fn account_id(&self) -> u64 {
        BuildHasherDefault::<DefaultHasher>::default().hash_one(&self.account)
    }

    /// `None` without a store.
    pub(crate) fn transaction(&self) -> Option<Transaction<'_, T>> {
        self.transaction_with(&self.notes)
    }

    /// With other `notes`, what it reads leaves the machine's own view of the store as it is.
    pub(crate) fn transaction_with<'a>(&'a self, notes: &'a Notes) -> Option<Transaction<'a, T>> {
        let (storage, name) = (self.setup.storage.as_deref()?, self.account_name());
        Some(Transaction::new(storage, &*self.setup.runtime, self.key(), name, notes))
    }

    fn key(&self) -> String {
        match &self.account {
            Account::Default => store::DEFAULT_KEY.into(),
            Account::Named(name) => store::key(&**name),
            Account::Hashed(key) => key.to_string(),
        }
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
        !self.setup.runtime.now().has_reached(*moment)
    }

    /// The newest, whether or not it is usable.
    pub(crate) fn credential(&self) -> Option<Arc<T>> {
        self.state.lock().machine.credential().cloned()
    }

    pub(crate) fn status(&self) -> Status {
        let now = self.setup.runtime.now();
        self.state.lock().machine.status(now)
    }

    pub(crate) fn subscribe(&self) -> Changes {
        let (changes, subscriber) = Changes::new();
        let now = self.setup.runtime.now();
        let mut state = self.state.lock();
        state.activity().subscribers.retain(Subscriber::is_alive);
        if state.machine.status(now).state != crate::State::Closed {
            state.activity().subscribers.push(subscriber);
        }
        changes
    }

    pub(crate) fn dispatch(self: &Arc<Self>, event: Event<Arc<T>>) -> Option<Response<T>> {
        // The clock is read under the lock, so that the machine never sees time go back.
        let state = self.state.lock();
        self.dispatch_with(state, self.setup.runtime.now(), event)
    }

    /// Applies `event`. Whatever may run a user's code (wakers, the spawner, a subscriber, a
    /// credential's destructor) waits until the lock has been let go.
    pub(crate) fn dispatch_with(
        self: &Arc<Self>,
        mut guard: impl DerefMut<Target = State<T>>,
        now: Moment,
        event: Event<Arc<T>>,
    ) -> Option<Response<T>> {
        let state = &mut *guard;
        let _old_credential = state.machine.credential().cloned();
        let (mut response, mut wakers, mut changes) = (None, Vec::new(), Vec::new());
        let actions = state.machine.handle(now, event);
        let message = state.machine.take_message();
        let role = state.machine.role();
        let epoch = state.machine.epoch();
        let (deadline, need) = (state.machine.deadline(), state.machine.slot_need());
        let Activity { waiters, steps, subscribers, followers } = state.activity();
        for action in actions {
            match action {
                Action::Answer(answer) => response = Some(Response::Now(answer)),
                Action::Wait(id) => {
                    waiters.insert(id);
                    response = Some(Response::Later(id));
                }
                Action::Wake(ids, answer) => waiters.answer(&ids, answer, &mut wakers),
                Action::Start(id, step) => steps.start(id, step),
                Action::Stop => steps.stop(),
                Action::Notify(change) => {
                    wakers.extend(subscribers.iter().filter_map(|to| to.post(&change)));
                    if let Some((fleet, name)) = self
                        .setup
                        .fleet
                        .as_ref()
                        .zip(self.name())
                        .filter(|_| role.announces(&change))
                    {
                        fleet.post(name, &change, &mut wakers);
                    }
                    changes.push(change);
                }
            }
        }
        let needs_task = steps.notify(deadline, need, &mut wakers);
        let has_news_for_followers = followers.are_behind(epoch);
        state.shrink();

        let fresh = state.machine.fresh();
        let changed = !self.published.load().shows(fresh.as_ref());
        let _old_snapshot = changed.then(|| self.published.swap(Snapshot::new(fresh)));
        drop(guard);

        if let Some(message) = message {
            self.tell_other_audiences(&message);
        }
        if has_news_for_followers {
            self.tell_followers();
        }
        if needs_task {
            (self.setup.spawn_renewal)(self);
        }
        changes.iter().for_each(trace);
        wakers.into_iter().for_each(Waker::wake);
        response
    }
}

fn trace(change: &Change) {
    metrics::change(change);
    match change {
        Change::Refreshed => tracing::info!("refreshed"),
        Change::Failed(error) => tracing::warn!(%error, "renewal failed"),
        Change::NeedsReauth(error) => tracing::warn!(%error, hint = error.hint(), "grant refused"),
        change => tracing::info!(?change, "changed"),
    }
}
