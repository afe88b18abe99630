//! The machine behind a mutex, and the one function that carries out its actions.

use std::ops::DerefMut;
use std::sync::Arc;
use std::task::Waker;

use tokenkeeper_core::machine::{Action, Answer, Config, Event, Machine, Ticket, WaiterId};
use tokenkeeper_core::wire::Protocol;
use tokenkeeper_core::{Issued, Moment, Policy};

use crate::changes::Listener;
use crate::refresher::Refresher;
use crate::runtime::{Runtime, system};
use crate::step_queue::StepQueue;
use crate::store::{self, Storage};
use crate::sync::{AtomicBool, AtomicUsize, Mutex, Published};
use crate::token::{Snapshot, Token};
use crate::wait_list::WaitList;
use crate::{Change, Changes, Status};

pub(crate) trait Credential: Send + Sync + 'static {}
impl<T: Send + Sync + 'static> Credential for T {}

/// What the accounts of one provider have in common.
pub(crate) struct Setup<T> {
    pub refresher: Refresher<T>,
    pub storage: Option<Storage<T>>,
    pub runtime: Arc<dyn Runtime>,
    pub policy: Arc<Policy>,
    pub self_service: bool,
    /// What the refresher asks for, unless it is the user's own.
    pub protocol: Option<Arc<Protocol>>,
    /// Starts the task that performs the machine's steps.
    pub spawn_renewal: fn(&Arc<Shared<T>>),
}

pub(crate) struct Shared<T> {
    published: Published<Snapshot<T>>,
    keeps_system_time: bool,
    pub setup: Arc<Setup<T>>,
    pub account: Option<Arc<str>>,
    pub state: Mutex<State<T>>,
    /// How many `Keeper`s there are. A renewal holds the `Arc`, but is not one.
    pub handles: AtomicUsize,
    pub used_blocking: AtomicBool,
    #[cfg(all(feature = "tokio", not(target_family = "wasm")))]
    pub used_from_tokio: AtomicBool,
    /// The account's record is a sibling's with other settings, so ours is kept beside it.
    pub has_moved_aside: std::sync::atomic::AtomicBool,
}

pub(crate) struct State<T> {
    pub machine: Machine<Arc<T>>,
    pub waiters: WaitList<T>,
    pub steps: StepQueue<T>,
    pub listeners: Vec<Listener>,
    published: Option<(Ticket, Moment)>,
}

/// The machine's first word on a call.
pub(crate) enum Response<T> {
    Now(Answer<Arc<T>>),
    Later(WaiterId),
}

impl<T: Credential> Shared<T> {
    pub(crate) fn new(
        setup: Arc<Setup<T>>,
        account: Option<Arc<str>>,
        seed: Option<Issued<T>>,
    ) -> Arc<Self> {
        let seed = seed.map(|seed| seed.map(Arc::new));
        let hash = setup.storage.as_ref().zip(seed.as_ref());
        let hash = hash.and_then(|(storage, seed)| storage.seed_hash(seed.credential()));
        let config = Config::new(setup.runtime.entropy())
            .policy(Arc::clone(&setup.policy))
            .self_service(setup.self_service)
            .stored(setup.storage.is_some())
            .seed(seed)
            .seed_hash(hash);
        let state = State {
            machine: Machine::new(config, setup.runtime.now()),
            waiters: WaitList::new(),
            steps: StepQueue::default(),
            listeners: Vec::new(),
            published: None,
        };
        let shared = Arc::new(Self {
            published: Published::new(Snapshot::new(None)),
            keeps_system_time: setup.runtime.keeps_system_time(),
            setup,
            account,
            state: Mutex::new(state),
            handles: AtomicUsize::new(1),
            used_blocking: AtomicBool::new(false),
            #[cfg(all(feature = "tokio", not(target_family = "wasm")))]
            used_from_tokio: AtomicBool::new(false),
            has_moved_aside: false.into(),
        });
        if let Some(storage) = &shared.setup.storage {
            let weak = Arc::downgrade(&shared);
            let changed =
                move || weak.upgrade().map(|it| it.dispatch(Event::StoreChanged)).is_some();
            storage.watch(&store::key(shared.account.as_deref()), Box::new(changed));
        }
        shared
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

    pub(crate) fn status(&self) -> Status {
        let now = self.setup.runtime.now();
        self.state.lock().machine.status(now)
    }

    pub(crate) fn listen(&self) -> Changes {
        let (changes, listener) = Changes::new();
        let now = self.setup.runtime.now();
        let mut state = self.state.lock();
        state.listeners.retain(Listener::is_alive);
        if state.machine.status(now).state != crate::State::Closed {
            state.listeners.push(listener);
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
        for action in state.machine.handle(now, event) {
            match action {
                Action::Answer(answer) => response = Some(Response::Now(answer)),
                Action::Wait(id) => {
                    state.waiters.insert(id);
                    response = Some(Response::Later(id));
                }
                Action::Wake(ids, answer) => state.waiters.answer(&ids, answer, &mut wakers),
                Action::Start(id, step) => state.steps.start(id, step),
                Action::Stop => state.steps.stop(),
                Action::Notify(change) => {
                    wakers.extend(state.listeners.iter().filter_map(|to| to.post(&change)));
                    changes.push(change);
                }
            }
        }
        let needs_task = state.steps.notify(state.machine.deadline(), &mut wakers);

        let fresh = state.machine.fresh();
        let summary = fresh.as_ref().map(|(lease, until)| (lease.ticket(), *until));
        let changed = std::mem::replace(&mut state.published, summary) != summary;
        let _old_snapshot = changed.then(|| self.published.swap(Snapshot::new(fresh)));
        drop(guard);

        if needs_task {
            (self.setup.spawn_renewal)(self);
        }
        changes.iter().for_each(trace);
        wakers.into_iter().for_each(Waker::wake);
        response
    }
}

fn trace(change: &Change) {
    match change {
        Change::Refreshed => tracing::info!("refreshed"),
        Change::Failed(error) => tracing::warn!(%error, "renewal failed"),
        Change::NeedsReauth(error) => tracing::warn!(%error, hint = error.hint(), "grant refused"),
        change => tracing::info!(?change, "changed"),
    }
}
