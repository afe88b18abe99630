//! The token lifecycle as events and actions.
//!
//! Give [`Machine::handle`] an [`Event`] and the time. Carry out the [`Action`]s that come back,
//! in order, and send [`Event::Tick`] at [`Machine::deadline`]. [`Attempts`] does the same for
//! one request. A stale, repeated or out-of-order event is harmless.
//!
//! ```
//! use std::time::Duration;
//! use tokenkeeper_core::machine::{Action, Answer, Config, Event, Machine, Outcome, Step};
//! use tokenkeeper_core::{Issued, Moment};
//!
//! let now = Moment::default();
//! let mut machine = Machine::new(Config::new(7).self_service(true), now);
//!
//! // Two callers ask, and one exchange starts.
//! let first = machine.handle(now, Event::Acquire);
//! let [Action::Wait(_), Action::Start(step, Step::Exchange(_))] = first[..] else { panic!() };
//! assert!(matches!(machine.handle(now, Event::Acquire)[..], [Action::Wait(_)]));
//!
//! // Its result goes to both.
//! let issued = Issued::new("hunter2").expires_in(Duration::from_secs(3600));
//! let done = machine.handle(now, Event::Done(step, Outcome::Exchanged(Ok(issued))));
//! let Some(Action::Wake(waiters, Answer::Token(lease))) = done.last() else { panic!() };
//! assert_eq!((waiters.len(), *lease.credential()), (2, "hunter2"));
//! ```

// Where things are decided:
//
// lifecycle  what each call is answered, in each state
// renewal    the order of lock, load, exchange, save and unlock
// outcome    what a new token, a failure or a refusal does to the lifecycle
// reconcile  whether a loaded record or the one in memory wins
// attempts   whether one request is sent again
mod attempts;
mod config;
mod event;
mod lease;
mod lifecycle;
mod outcome;
mod pause;
mod reconcile;
mod record;
mod renewal;
mod status;
mod suspicion;
mod timing;
mod waiters;

use alloc::{boxed::Box, sync::Arc, vec::Vec};
use core::{fmt, time::Duration};

pub use attempts::{Attempts, Next};
pub use config::Config;
pub use event::{
    Action, Answer, Change, Event, Exchange, Outcome, Reason, Rejection, Step, StepId,
};
pub use lease::{Lease, Ticket};
pub use record::{Record, Refusal, Throttle};
pub use status::{State, Status};
pub use waiters::WaiterId;

use crate::{Error, Moment, Policy};
use lease::Held;
use pause::Pause;
use renewal::Renewal;
use timing::{Dice, Skew};
use waiters::Waiters;

/// The lifecycle of one credential of type `T`. See the [module's docs](self).
///
/// `T` is cloned for each answer, so wrap a large one in an `Arc`.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Machine<T> {
    policy: Arc<Policy>,
    dice: Dice,
    self_service: bool,
    stored: bool,

    /// The newest credential: what the next exchange presents and the next save writes.
    record: Record<T>,
    sync: Sync,
    /// What callers are handed. It lags behind `record` until that is saved.
    token: Option<Held<T>>,
    /// What waiters will be told once `record` is saved.
    staged: Option<Result<Held<T>, Error>>,
    /// The configured seed and its hash, in case the stored grant is refused.
    seed: Option<Box<(T, u64)>>,
    epoch: u64,
    generation: u64,

    standing: Standing,
    /// Why an exchange is needed, for as long as one is.
    wanted: Option<Reason>,
    renewal: Option<Renewal>,
    steps: u64,
    waiters: Waiters,

    pause: Pause,
    /// The same brake, on refreshes after uploads that were cut off.
    upload_pause: Pause,
    /// An exchange of the present credential got no reply.
    reply_lost: bool,
    failures: u32,
    /// How many early refreshes in a row brought no later expiry.
    repeats: u32,
    skew: Skew,
    look_wanted: bool,
    next_look: Moment,
    /// No token has been handed out yet, so the program may be about to exit.
    first_use: bool,
    closed: bool,
}

/// Whether an exchange may start.
#[derive(Clone, PartialEq, Eq, Hash)]
enum Standing {
    Good,
    /// Not before `until`; and if the server itself set that time, not even when forced.
    Failed {
        error: Error,
        until: Moment,
        by_server: bool,
    },
    NeedsReauth(Error),
}

/// How the record in memory relates to the store.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Sync {
    Unread,
    Clean,
    Unsaved(Unsaved),
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct Unsaved {
    /// The stored sign-in that the record replaces; unknown until the first load after a
    /// sign-in or sign-out.
    replaces: Option<u64>,
    /// When failed saves stop holding up waiters; `None` once they have.
    patience: Option<Duration>,
    overrules: Overrules,
}

/// Which records that cannot be loaded a save may replace. Any save may replace damage.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Overrules {
    Nothing,
    /// A sign-in or sign-out, until it has loaded a record of its own settings. One of other
    /// settings has then come after it.
    OtherSettings,
    /// A reset.
    Everything,
}

/// The time of one event, and the actions that follow from it.
struct Turn<T> {
    now: Moment,
    actions: Vec<Action<T>>,
}

impl<T> Turn<T> {
    fn answer(&mut self, answer: Answer<T>) {
        self.actions.push(Action::Answer(answer));
    }

    fn notify(&mut self, change: Change) {
        self.actions.push(Action::Notify(change));
    }

    fn after(&self, span: Duration) -> Duration {
        self.now.monotonic().saturating_add(span)
    }
}

impl<T: Clone> Machine<T> {
    /// A machine that has seen no event.
    pub fn new(config: Config<T>, now: Moment) -> Self {
        let mut machine = Self {
            policy: config.policy,
            dice: Dice::new(config.entropy),
            self_service: config.self_service,
            stored: config.stored,
            record: Record::new(0, 0),
            sync: if config.stored { Sync::Unread } else { Sync::Clean },
            token: None,
            staged: None,
            seed: None,
            epoch: 0,
            generation: 0,
            standing: Standing::Good,
            wanted: None,
            renewal: None,
            steps: 0,
            waiters: Waiters::default(),
            pause: Pause::default(),
            upload_pause: Pause::default(),
            reply_lost: false,
            failures: 0,
            repeats: 0,
            skew: Skew::default(),
            look_wanted: false,
            next_look: Moment::default(),
            first_use: config.stored,
            closed: false,
        };
        if let Some(seed) = config.seed {
            let hash = config.seed_hash.filter(|_| config.stored);
            machine.seed = hash.map(|hash| Box::new((seed.credential.clone(), hash)));
            machine.token = Some(machine.hold(seed, now));
        }
        if !machine.stored {
            machine.require_sign_in();
        }
        machine
    }

    /// Applies `event`, which happened at `now`.
    #[must_use = "the machine counts on these actions being carried out"]
    pub fn handle(&mut self, now: Moment, event: Event<T>) -> Vec<Action<T>> {
        let mut turn = Turn { now, actions: Vec::new() };
        let cx = &mut turn;
        match event {
            Event::Acquire => self.acquire(cx, waiters::Wish::Token),
            Event::Send => self.acquire(cx, waiters::Wish::Send),
            Event::Rejected(rejection) => self.on_rejected(cx, rejection),
            Event::Refresh => self.force_refresh(cx),
            Event::SignIn(issued) => self.sign_in(cx, issued),
            Event::SignOut => self.sign_out(cx, false),
            Event::Reset => self.sign_out(cx, true),
            Event::Close => self.close(cx),
            Event::Invalidate(ticket) => self.invalidate(now, ticket),
            Event::Accepted { ticket, resent } => self.on_accepted(ticket, resent),
            Event::Uploaded(ticket) => self.on_uploaded(ticket),
            Event::Exiting => self.drop_idle_demand(cx),
            Event::Cancel(waiter) => self.waiters.remove(waiter),
            Event::StoreChanged => self.look(cx),
            Event::Done(step, outcome) => self.on_done(cx, step, outcome),
            Event::Abandoned(step) => self.on_abandoned(cx, step),
            Event::Tick => {
                self.excuse_freeze(cx);
                self.expire_waiters(cx);
                self.expire_step(cx);
            }
        }
        turn.actions
    }

    /// When to send [`Event::Tick`], on the monotonic clock. `None` exactly when no renewal is
    /// under way: an idle machine needs no timer.
    pub fn deadline(&self) -> Option<Duration> {
        let Renewal { deadline: step, thawed, .. } = *self.renewal.as_ref()?;
        Some(self.waiters.deadline().map_or(step, |waiter| waiter.max(thawed).min(step)))
    }
}

impl<T> fmt::Debug for Machine<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Machine")
            .field("epoch", &self.epoch)
            .field("generation", &self.generation)
            .field("wanted", &self.wanted)
            .field("renewal", &self.renewal)
            .field("waiters", &self.waiters.len())
            .finish_non_exhaustive()
    }
}
