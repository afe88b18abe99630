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

// `parts` holds the state, and `rules` what each event does to it. The other modules are the types
// that go in and come out.
mod attempts;
mod audiences;
mod config;
mod contender;
mod discovery;
mod event;
mod housekeeping;
mod lease;
mod parts;
mod reauth;
mod record;
mod revoking;
mod rules;
mod slots;
mod status;

use alloc::{boxed::Box, sync::Arc, vec::Vec};
use core::{fmt, time::Duration};

pub use attempts::{Attempts, Next};
pub use audiences::{Role, Turn};
pub use config::Config;
pub use contender::Contender;
pub use discovery::DiscoverySchedule;
pub use event::{
    Action, Answer, Change, Event, Exchange, Outcome, Reason, Rejection, Step, StepId, WaiterId,
};
pub use housekeeping::{DamagedCopy, RecordPlace};
pub use lease::{Lease, Ticket};
pub use reauth::{Reauth, ReauthReason};
pub use record::{Record, Refusal, Throttle};
pub use revoking::{Revoked, Revoking};
pub use slots::{ClaimId, Priority, SlotEvent, SlotNeed, Slots};
pub use status::{State, Status};

use crate::{Moment, Policy};
use parts::backoff::Backoff;
use parts::context::Context;
use parts::jitter::Jitter;
use parts::mailbox::Mailbox;
use parts::pause::Pause;
use parts::polling::Polling;
use parts::renewal::{Renewal, Stage};
use parts::replica::{Occasion, Replica};
use parts::revocations::Revocations;
use parts::schedule::Schedule;
use parts::staleness::Staleness;
use parts::token::TokenCache;
use parts::waiters::{Awaited, Waiters};

/// The lifecycle of one credential of type `T`. See the [module's docs](self).
///
/// `T` is cloned for each answer, so wrap a large one in an `Arc`.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Machine<T> {
    policy: Arc<Policy>,
    jitter: Jitter,
    self_service: bool,
    listened: bool,
    closed: bool,

    /// The newest credential.
    replica: Replica<T>,
    /// What callers are handed. It lags behind `replica` until that is saved.
    token: TokenCache<T>,
    schedule: Schedule,
    backoff: Backoff,
    pause: Pause,
    /// The same brake, on refreshes after uploads that were cut off.
    upload_pause: Pause,

    waiters: Waiters,
    /// Why an exchange is needed, for as long as one is.
    demand: Option<Reason>,
    polling: Polling,
    staleness: Staleness,
    renewal: Renewal,
    mailbox: Mailbox,
    /// `None` until the first.
    revocations: Option<Box<Revocations<T>>>,
}

impl<T: Clone> Machine<T> {
    /// A machine that has seen no event.
    pub fn new(config: Config<T>, now: Moment) -> Self {
        let Config {
            entropy,
            policy,
            self_service,
            stored,
            listened,
            queued,
            role,
            seed,
            seed_hash,
            grant_rules,
        } = config;
        let jitter = Jitter::new(entropy);
        let schedule = Schedule::default();
        let seed = seed.map(|seed| schedule.time(&policy, (jitter, 0), seed, now));
        let saves = stored || listened;
        let mut replica = Replica::new(entropy, saves, grant_rules);
        if let Some(seed) = &seed {
            replica.plant(seed, seed_hash, now);
        }
        let mut machine = Self {
            staleness: Staleness::new(stored && policy.max_staleness.is_some()),
            policy,
            jitter,
            self_service,
            listened,
            closed: false,
            replica,
            token: TokenCache::new(seed, saves),
            schedule,
            backoff: Backoff::default(),
            pause: Pause::default(),
            upload_pause: Pause::default(),
            waiters: Waiters::default(),
            demand: None,
            polling: Polling::default(),
            renewal: Renewal::new(queued),
            mailbox: Mailbox::new(role),
            revocations: None,
        };
        if !saves {
            machine.require_sign_in();
        }
        machine
    }

    /// Applies `event`, which happened at `now`.
    #[must_use = "the machine counts on these actions being carried out"]
    pub fn handle(&mut self, now: Moment, event: Event<T>) -> Vec<Action<T>> {
        let mut context = Context::new(now);
        let cx = &mut context;
        let was_ahead_of_store = self.is_ahead_of_store();
        match event {
            // rules::calls
            Event::Acquire => self.acquire(cx, Awaited::Token),
            Event::Send => self.acquire(cx, Awaited::Send),
            Event::Refresh => self.force_refresh(cx),
            Event::SignIn(issued) => self.sign_in(cx, issued),
            Event::SignOut => self.sign_out(cx, Occasion::User),
            Event::Reset => self.sign_out(cx, Occasion::Reset),
            Event::Close => self.close(cx, Awaited::Idle),
            Event::ClosePatiently => self.close(cx, Awaited::Closed),
            Event::Load => self.load_status(cx),
            Event::KeepAlive(max_idle) => self.keep_alive(cx, max_idle),
            Event::StoreChanged => self.poll_store(cx),
            Event::Cancel(waiter) => self.waiters.remove(waiter),
            // rules::lasting
            Event::Outlast(ticket, span) => self.outlast(cx, ticket, span),
            // rules::rejections
            Event::Rejected(rejection) => self.on_rejected(cx, rejection),
            Event::Challenged(rejection, claims) => self.on_challenged(cx, rejection, claims),
            Event::Invalidate(ticket) => self.invalidate(now, ticket),
            Event::Accepted { ticket, resent } => self.on_accepted(ticket, resent),
            Event::Uploaded(ticket) => self.on_uploaded(ticket),
            // rules::steps
            Event::Done(step, outcome) => self.on_done(cx, step, outcome),
            Event::Admitted(verdict) => self.on_admitted(cx, verdict),
            // rules::interruptions
            Event::Tick => self.on_tick(cx),
            Event::Abandoned(step) => self.on_abandoned(cx, step),
            Event::SubjectChanged => self.on_subject_changed(cx),
            Event::Exiting => self.drop_idle_demand(cx),
            // rules::revocation
            Event::Revoke => self.revoke(cx),
            Event::Revoked(call) => self.on_revoked(call),
            // rules::audiences
            Event::Flush => self.flush(cx),
            Event::Deferring => self.renewal.give_up_slot(),
            Event::Superseded(sign_in) => self.on_superseded(cx, sign_in),
            Event::SupersededBy { grant, .. } if self.replica.knows(grant) => {}
            Event::SupersededBy { sign_in, .. } => self.on_superseded(cx, sign_in),
            Event::GrantChanged { used_seeds, refusal } => {
                self.on_grant_changed(cx, &used_seeds, refusal)
            }
            Event::BoughtForLastSubject if self.role() == Role::Main => self.end_purchases(cx),
            Event::BoughtForLastSubject => {}
        }
        if was_ahead_of_store && !self.is_ahead_of_store() {
            self.wake(cx, |awaited| awaited == Awaited::Flushed, Answer::Done);
        }
        for change in cx.changes() {
            self.mailbox.note_change(change);
        }
        context.into_actions()
    }

    /// When to send [`Event::Tick`], on the monotonic clock. `None` exactly when no renewal is
    /// under way: an idle machine needs no timer.
    pub fn deadline(&self) -> Option<Duration> {
        let step = self.renewal.deadline()?;
        let caller = self
            .waiters
            .deadline(self.times_out())
            .into_iter()
            .chain(self.revocation_deadline())
            .min();
        Some(caller.map_or(step, |caller| caller.min(step)))
    }

    /// What the renewal needs from [`Slots`]. Ask again after every event. It is always
    /// [`SlotNeed::None`] unless the machine is [queued](Config::queued).
    pub fn slot_need(&self) -> SlotNeed {
        let has_caller = || self.waiters.any(Awaited::is_for_token);
        self.renewal.slot_need(|| match self.demand {
            // Its failures must open no breaker, even if its last reply was lost (G12).
            Some(Reason::KeepAlive) if !has_caller() => Priority::KeepAlive,
            _ if self.backoff.reply_lost() => Priority::Retry,
            _ if has_caller() => Priority::Waiting,
            _ => Priority::Early,
        })
    }

    /// A report as of `now`.
    pub fn status(&self, now: Moment) -> Status {
        let token = self.good_token(now);
        let record = self.replica.record();
        let state = self.state(now);
        // After a restart an old refusal bars no call, but it is still the server's last word.
        let was_refused = state == State::Empty && record.refusal.is_some();
        Status {
            state: if was_refused { State::NeedsReauth } else { state },
            signed_in: record.is_signed_in() && !self.backoff.needs_reauth(),
            error: self.backoff.error(now),
            expires_in: token.and_then(|token| token.expires()).map(|at| now.until(at)),
            refresh_in: token.and_then(|token| self.next_refresh(token)).map(|at| now.until(at)),
            refreshed_at: record.credential.as_ref().map(|_| record.issued_at),
            unsaved: self.replica.is_unsaved(),
        }
    }

    /// A token, and a moment before which [`Event::Acquire`] would do nothing but hand it out.
    ///
    /// A driver can publish this to readers who take no lock. Ask again after every event.
    pub fn fresh(&self) -> Option<(Lease<T>, Moment)> {
        let save_is_stalled = self.replica.is_unsaved() && self.renewal.stage().is_none();
        if self.closed || self.token.is_first_use() || save_is_stalled {
            return None;
        }
        let token = self.token.current().filter(|token| !token.is_rejected())?;
        let expiry = token.expires().unwrap_or(Moment::NEVER);
        let until = self.next_refresh(token).map_or(expiry, |point| point.earlier(expiry));
        Some((self.lend(false)?, until.earlier(self.next_look())))
    }

    /// The newest credential, whether or not it is usable.
    pub fn credential(&self) -> Option<&T> {
        self.replica.record().credential.as_ref()
    }

    /// The record as this machine has it, which may be ahead of the store's.
    pub fn record(&self) -> &Record<T> {
        self.replica.record()
    }

    /// The claims that a server has demanded and no refresh has brought. A sign-in should ask for them.
    pub fn claims(&self) -> Option<&str> {
        let refusal = self.replica.record().refusal.as_ref();
        refusal.and_then(|it| it.claims.as_deref()).or(self.token.claims().map(|it| &**it))
    }

    /// A number that rises with each sign-in and sign-out that this machine has made or heard of.
    pub fn epoch(&self) -> u64 {
        self.token.epoch()
    }

    /// Whether a program that exited at `now` might lose a rotated token, or a sign-in or
    /// sign-out, and should wait a little. Send [`Event::Exiting`] first.
    ///
    /// It does not stay true for a lock that someone else holds, for a store that keeps failing,
    /// or past [`Policy::wait_timeout`] for a server that does not answer.
    pub fn holds_exit(&self, now: Moment) -> bool {
        /// For a step that is about to lead to an exchange.
        const IMMINENT: Duration = Duration::from_millis(250);
        let is_at_risk =
            self.replica.is_unsaved() || self.backoff.reply_lost() || self.wants_revocation();
        let patience = match self.renewal.stage() {
            Some(Stage::Exchanging { .. } | Stage::Saving { .. }) => self.policy.wait_timeout,
            _ if self.replica.is_save_overdue() => return false,
            Some(Stage::Polling | Stage::Locking) if !is_at_risk => IMMINENT,
            _ => self.policy.wait_timeout,
        };
        let began = self.renewal.began(&self.policy);
        began.is_some_and(|began| now.monotonic() < began.saturating_add(patience))
    }
}

impl<T> fmt::Debug for Machine<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Machine")
            .field("epoch", &self.token.epoch())
            .field("generation", &self.token.generation())
            .field("demand", &self.demand)
            .field("renewal", &self.renewal)
            .field("waiters", &self.waiters.len())
            .finish_non_exhaustive()
    }
}
