//! The order of a renewal's steps: the protocol between processes.
//!
//! ```text
//!             ┌───────────── Resting ◀──── a retry of an exchange or a save
//!             ▼
//! Looking ─▶ Locking ─▶ Loading ─▶ Exchanging ─▶ Saving ─▶ Unlocking
//!                        │  ▲          │           ▲          ▲
//!                        │  └─ refused ┘           │          │
//!                        ├── something is unsaved ─┘          │
//!                        └── the store had a newer token ─────┘
//! ```
//!
//! An exchange starts only from `decide`, straight after the lock was confirmed and the record
//! loaded (G1, G2). The lock is not let go while a new token is unsaved, since a sibling would then
//! send the spent token. Without a store, only `Exchanging` and `Resting` occur.

use alloc::format;
use core::time::Duration;

use super::timing::doubled;
use super::waiters::Wish;
use super::{
    Action, Answer, Exchange, Machine, Outcome, Record, Step, StepId, Sync, Throttle, Turn,
};
use crate::error::Cause;
use crate::{Error, ErrorKind, Issued, Moment, RecordFault};

/// A tick that is later than this means that the process was not running.
const LATE: Duration = Duration::from_millis(250);
/// How much longer callers wait after a freeze, so that what has arrived can be read and saved.
const THAW: Duration = Duration::from_secs(5);
/// A host that is always late must still give up in the end.
const MAX_FREEZES: u8 = 3;
/// How long an exit waits for a step that is about to lead to an exchange.
const IMMINENT: Duration = Duration::from_millis(250);

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) struct Renewal {
    stage: Stage,
    pub deadline: Duration,
    /// After a freeze, no waiter times out before this.
    pub thawed: Duration,
    /// Freezes during this step.
    freezes: u8,
    /// Quick retries of the exchange so far.
    retries: u32,
    /// Failed attempts to save so far.
    failed_saves: u32,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
enum Stage {
    /// Loading without the lock, which is all that most starts need.
    Looking,
    Locking,
    /// `refusal` is the server's word on the grant, held back until the store is checked (G7).
    Loading {
        refusal: Option<Error>,
    },
    Exchanging {
        sent: Moment,
    },
    Saving {
        version: (u64, u64),
    },
    /// Saving a wait that the server asked for. Callers get `error` afterwards, since a
    /// command-line tool exits as soon as it has that.
    Throttling {
        error: Error,
    },
    /// Unlocking, in order to rest and try a save again.
    Yielding,
    Resting(Rest),
    Unlocking,
}

/// What is retried when the rest ends.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
enum Rest {
    Exchange,
    Save,
}

impl<T: Clone> Machine<T> {
    pub(super) fn on_done(&mut self, cx: &mut Turn<T>, step: StepId, outcome: Outcome<T>) {
        let Some(stage) = self.current_stage().filter(|_| step.0 == self.steps) else { return };
        match (stage.clone(), outcome) {
            (Stage::Looking, Outcome::Loaded(Ok(stored))) => {
                // A sign-in or sign-out since the look began is newer than what it saw.
                if self.unsaved().is_none() {
                    self.reconcile(cx, stored);
                    self.review_demand(cx);
                }
                self.begin(cx);
            }
            (Stage::Locking, Outcome::Locked(Ok(()))) => self.load(cx, None),
            (Stage::Loading { refusal }, Outcome::Loaded(Ok(stored))) => {
                self.on_loaded(cx, stored, refusal);
            }
            (Stage::Exchanging { sent }, Outcome::Exchanged(Ok(issued))) => {
                self.on_issued(cx, issued, sent);
            }
            (Stage::Exchanging { .. }, Outcome::Exchanged(Err(error))) => {
                self.on_exchange_failed(cx, error);
            }
            (Stage::Saving { version }, Outcome::Saved(Ok(()))) => {
                if version == self.record.version() {
                    self.saved(cx);
                }
                self.proceed(cx);
            }
            (Stage::Throttling { error }, Outcome::Saved(_)) => self.on_throttled(cx, error),
            (Stage::Looking, Outcome::Loaded(Err(error))) => self.on_not_loaded(cx, error, None),
            (Stage::Loading { refusal }, Outcome::Loaded(Err(error))) => {
                self.on_not_loaded(cx, error, refusal);
            }
            (Stage::Locking, Outcome::Locked(Err(error)))
            | (Stage::Saving { .. }, Outcome::Saved(Err(error))) => self.on_store_failed(cx, error),
            (Stage::Yielding, Outcome::Unlocked) => self.rest(cx, Rest::Save),
            (Stage::Unlocking, Outcome::Unlocked) => self.begin(cx),
            _ => {}
        }
    }

    /// The process was stopped, or its machine slept. The reply may be waiting in a socket, so
    /// the step gets its time again. With no credential and no store there is nothing to lose.
    pub(super) fn excuse_freeze(&mut self, cx: &Turn<T>) {
        let (Some(due), Some(stage)) = (self.deadline(), self.current_stage()) else { return };
        let is_late = cx.now.monotonic() > due.saturating_add(LATE);
        let has_stake = self.stored || self.record.credential.is_some();
        let again = (!matches!(stage, Stage::Resting(_))).then(|| self.time_allowed(stage));
        let is_excused = |it: &&mut Renewal| is_late && has_stake && it.freezes < MAX_FREEZES;
        if let Some(renewal) = self.renewal.as_mut().filter(is_excused) {
            renewal.freezes += 1;
            renewal.thawed = cx.after(THAW.min(self.policy.wait_timeout));
            renewal.deadline = again.map_or(renewal.deadline, |span| cx.after(span));
        }
    }

    /// Whether a program that exited at `now` might lose a rotated token, or a sign-in or
    /// sign-out, and should wait a little. Send [`Event::Exiting`](super::Event::Exiting) first.
    ///
    /// It does not stay true for a lock that someone else holds, for a store that keeps failing,
    /// or past [`Policy::wait_timeout`](crate::Policy) for a server that does not answer.
    pub fn holds_exit(&self, now: Moment) -> bool {
        let Some(Renewal { stage, deadline, .. }) = &self.renewal else { return false };
        let patience = match stage {
            Stage::Exchanging { .. } | Stage::Saving { .. } => self.policy.wait_timeout,
            _ if self.is_save_overdue() => return false,
            Stage::Looking | Stage::Locking if self.unsaved().is_none() && !self.reply_lost => {
                IMMINENT
            }
            _ => self.policy.wait_timeout,
        };
        let began = deadline.saturating_sub(self.time_allowed(stage));
        now.monotonic() < began.saturating_add(patience)
    }

    pub(super) fn expire_step(&mut self, cx: &mut Turn<T>) {
        let Some(renewal) = self.renewal.as_ref().filter(|r| r.deadline <= cx.now.monotonic())
        else {
            return;
        };
        let stage = renewal.stage.clone();
        let (kind, subject) = self.holdup();
        let message = format!("gave up after {:?} on {subject}", self.time_allowed(&stage));
        let error = Error::new(kind, message);
        self.stop_step(cx);
        match stage {
            Stage::Resting(_) => self.lock(cx),
            Stage::Yielding => self.rest(cx, Rest::Save),
            Stage::Unlocking => self.begin(cx),
            Stage::Throttling { error } => self.on_throttled(cx, error),
            Stage::Exchanging { .. } if self.closed => {
                self.fail(cx, error);
                self.proceed(cx);
            }
            Stage::Exchanging { .. } => self.on_exchange_failed(cx, error.with_reply_lost()),
            _ => self.on_store_failed(cx, error),
        }
    }

    /// Nothing restarts the renewal here, since whatever killed it might do so again at once.
    /// The next call does.
    pub(super) fn on_abandoned(&mut self, cx: &mut Turn<T>, step: StepId) {
        let Some(renewal) = self.renewal.take_if(|_| step.0 == self.steps) else { return };
        self.reply_lost |= matches!(renewal.stage, Stage::Exchanging { .. });
        self.look_wanted = false;
        let message = "the renewal was cut short: its task panicked, or its runtime shut down";
        let error = Error::new(ErrorKind::Transient, message);
        let clean_end = renewal.stage == Stage::Unlocking && self.unsaved().is_none();
        if !clean_end || self.wanted.is_some() || self.waiters.any(Wish::is_for_token) {
            self.fail(cx, error.clone());
        }
        self.wake(cx, |_| true, if clean_end { Answer::Done } else { Answer::Failed(error) });
    }

    /// A call may have made work.
    pub(super) fn wake_renewal(&mut self, cx: &mut Turn<T>) {
        match self.current_stage() {
            None => self.begin(cx),
            // Callers should not sit out the delay between two tries at a save.
            Some(Stage::Resting(Rest::Save)) if self.wants_exchange() || self.closed => {
                self.lock(cx)
            }
            Some(_) => {}
        }
    }

    /// The sign-in has changed, so an exchange or a load for the old one is of no use (G8).
    pub(super) fn restart_renewal(&mut self, cx: &mut Turn<T>) {
        match self.current_stage() {
            None => self.begin(cx),
            Some(Stage::Loading { .. } | Stage::Exchanging { .. } | Stage::Resting(_)) => {
                self.stop_step(cx);
                self.renewal = None;
                self.proceed(cx);
            }
            Some(_) => {}
        }
    }

    /// Before an exit: an exchange that nobody waits for and that has not begun need not happen.
    pub(super) fn drop_idle_demand(&mut self, cx: &mut Turn<T>) {
        let not_begun = matches!(self.current_stage(), Some(Stage::Looking | Stage::Locking));
        let needed =
            self.reply_lost || self.unsaved().is_some() || self.waiters.any(Wish::is_for_token);
        if not_begun && !needed {
            (self.wanted, self.look_wanted) = (None, false);
            self.stop_step(cx);
            self.proceed(cx);
        }
    }

    pub(super) fn is_looking(&self) -> bool {
        self.current_stage() == Some(&Stage::Looking)
    }

    /// What the renewal is waiting on, for an error message.
    pub(super) fn holdup(&self) -> (ErrorKind, &'static str) {
        match self.current_stage() {
            Some(Stage::Exchanging { .. } | Stage::Resting(Rest::Exchange)) => {
                (ErrorKind::Transient, "the token endpoint, which has not answered")
            }
            Some(Stage::Locking) => {
                (ErrorKind::Store, "the store's lock; another process may be stuck in a refresh")
            }
            _ => (ErrorKind::Store, "the store, which has not answered"),
        }
    }

    /// With no lock held: starts on whatever there is to do, or goes idle.
    fn begin(&mut self, cx: &mut Turn<T>) {
        let unread = self.sync == Sync::Unread && self.wanted.is_some();
        self.renewal = None;
        if self.unsaved().is_none() && (self.look_wanted || unread) {
            self.enter(cx, Stage::Looking, Some(Step::Load));
        } else if self.has_work() {
            self.lock(cx);
        } else {
            self.wake(cx, |wish| wish == Wish::Closed, Answer::Done);
        }
    }

    /// With the lock held: goes round again if there is more to do, or lets go.
    fn proceed(&mut self, cx: &mut Turn<T>) {
        if self.has_work() {
            self.lock(cx);
        } else if self.stored {
            self.enter(cx, Stage::Unlocking, Some(Step::Unlock));
        } else {
            self.begin(cx);
        }
    }

    /// With the lock confirmed and the record loaded.
    fn decide(&mut self, cx: &mut Turn<T>) {
        // A store that cannot be written must not keep a dead token from being replaced.
        let may_exchange = self.unsaved().is_none() || self.is_save_overdue();
        match self.wanted.filter(|_| self.wants_exchange() && may_exchange) {
            Some(reason) => {
                let previous = self.due_seed().or(self.record.credential.as_ref()).cloned();
                let exchange = Exchange { previous, reason };
                self.enter(cx, Stage::Exchanging { sent: cx.now }, Some(Step::Exchange(exchange)));
            }
            None if self.unsaved().is_some() => self.save(cx),
            None => self.proceed(cx),
        }
    }

    fn on_loaded(&mut self, cx: &mut Turn<T>, stored: Option<Record<T>>, refusal: Option<Error>) {
        let refused = self.record.version();
        let store_has_it = stored.as_ref().is_some_and(|stored| stored.version() == refused);
        self.reconcile(cx, stored);
        match refusal.filter(|_| self.record.version() == refused) {
            Some(error) => {
                // The mark spares siblings the same call. A seed is never saved with one, so
                // that correcting the configuration is enough.
                let is_news = !self.record.is_initial() && !error.is(Cause::NothingToPresent);
                self.refuse(cx, error);
                let is_final = self.due_seed().is_none();
                if store_has_it && is_news && is_final { self.save(cx) } else { self.decide(cx) }
            }
            None => {
                self.review_demand(cx);
                self.decide(cx);
            }
        }
    }

    fn on_not_loaded(&mut self, cx: &mut Turn<T>, error: Error, refusal: Option<Error>) {
        let Some(fault) = error.record_fault() else { return self.on_store_failed(cx, error) };
        let is_looking = self.is_looking();
        match fault {
            // Without the lock, what looks like damage may be a write that is half done.
            _ if is_looking && (fault.is_damage() || self.unsaved().is_some()) => self.lock(cx),
            // As with an empty store, any sign-in that turns up later has come after ours.
            _ if self.may_replace(fault) => self.on_loaded(cx, None, refusal),
            RecordFault::OtherSettings if !self.self_service => {
                self.leave_sign_in(cx, error);
                if is_looking { self.begin(cx) } else { self.proceed(cx) }
            }
            _ => self.on_store_failed(cx, error),
        }
    }

    fn on_issued(&mut self, cx: &mut Turn<T>, issued: Issued<T>, sent: Moment) {
        if let Some(renewal) = &mut self.renewal {
            renewal.retries = 0;
        }
        self.stage(cx, issued, sent);
        if self.stored { self.save(cx) } else { self.proceed(cx) }
    }

    fn on_exchange_failed(&mut self, cx: &mut Turn<T>, error: Error) {
        let error = self.after_lost_reply(error);
        self.reply_lost |= error.reply_lost();
        let retries = self.renewal.as_ref().map_or(0, |renewal| renewal.retries);
        let asked = error.retry_after().unwrap_or_default().min(self.policy.max_retry_after);
        let worth_retrying = retries < self.policy.quick_retries
            && asked.is_zero()
            && (error.reply_lost() || self.waiters.any(Wish::is_for_token));
        let retries_now = worth_retrying && error.kind() == ErrorKind::Transient;
        if let Some(renewal) = self.renewal.as_mut().filter(|_| !retries_now) {
            renewal.retries = 0;
        }
        match error.kind() {
            ErrorKind::NeedsReauth if self.stored => {
                self.spend_seed();
                return self.load(cx, Some(error));
            }
            ErrorKind::NeedsReauth => self.refuse(cx, error),
            _ if retries_now => return self.rest(cx, Rest::Exchange),
            ErrorKind::Transient if self.stored && !asked.is_zero() => {
                self.record.throttle = Some(Throttle::new(cx.now.wall(), asked));
                if self.unsaved().is_none() {
                    let save = Step::Save(self.record.clone());
                    return self.enter(cx, Stage::Throttling { error }, Some(save));
                }
                self.fail(cx, error);
            }
            _ => self.fail(cx, error),
        }
        self.proceed(cx);
    }

    fn on_throttled(&mut self, cx: &mut Turn<T>, error: Error) {
        // A sign-in or sign-out in the meantime has cleared the wait.
        if self.unsaved().is_none() {
            self.fail(cx, error);
        }
        self.proceed(cx);
    }

    fn on_store_failed(&mut self, cx: &mut Turn<T>, error: Error) {
        let error = error.with_kind(ErrorKind::Store);
        let is_anothers = error.record_fault().is_some();
        let was_saving = matches!(self.current_stage(), Some(Stage::Saving { .. }));
        if self.unsaved().is_some() {
            self.not_saved(cx, &error);
            if self.is_save_overdue() && self.wants_exchange() {
                // With the lock and a readable record an exchange is safe; otherwise it is not.
                if was_saving {
                    return self.lock(cx);
                }
                self.fail(cx, error);
            }
            // A record that we cannot read may be another program's. Unless it may also hold a
            // token that we have spent, there is no call to keep that program locked out.
            let was_loading = matches!(self.current_stage(), Some(Stage::Loading { .. }));
            if was_loading && (is_anothers || self.record.revision == 0) {
                return self.enter(cx, Stage::Yielding, Some(Step::Unlock));
            }
            return self.rest(cx, Rest::Save);
        }
        // A failed save with nothing unsaved was only of a refusal's mark.
        if !was_saving {
            self.fail(cx, error);
        }
        if self.is_looking() { self.begin(cx) } else { self.proceed(cx) }
    }

    fn lock(&mut self, cx: &mut Turn<T>) {
        if self.stored { self.enter(cx, Stage::Locking, Some(Step::Lock)) } else { self.decide(cx) }
    }

    fn load(&mut self, cx: &mut Turn<T>, refusal: Option<Error>) {
        self.enter(cx, Stage::Loading { refusal }, Some(Step::Load));
    }

    fn save(&mut self, cx: &mut Turn<T>) {
        let stage = Stage::Saving { version: self.record.version() };
        self.enter(cx, stage, Some(Step::Save(self.record.clone())));
    }

    fn rest(&mut self, cx: &mut Turn<T>, rest: Rest) {
        self.enter(cx, Stage::Resting(rest), None);
        if let Some(renewal) = &mut self.renewal {
            let count = match rest {
                Rest::Exchange => &mut renewal.retries,
                Rest::Save => &mut renewal.failed_saves,
            };
            *count = count.saturating_add(1);
        }
    }

    fn enter(&mut self, cx: &mut Turn<T>, stage: Stage, step: Option<Step<T>>) {
        let deadline = cx.after(self.time_allowed(&stage));
        let (retries, failed_saves) = self.retry_counts();
        let thawed = self.renewal.as_ref().map_or(Duration::ZERO, |renewal| renewal.thawed);
        self.renewal = Some(Renewal { stage, deadline, thawed, freezes: 0, retries, failed_saves });
        if let Some(step) = step {
            if let Step::Load = step {
                self.look_wanted = false;
                self.next_look = cx.now.after(self.policy.store_interval);
            }
            self.steps += 1;
            cx.actions.push(Action::Start(StepId(self.steps), step));
        }
    }

    fn time_allowed(&self, stage: &Stage) -> Duration {
        let (policy, (retries, failed_saves)) = (&self.policy, self.retry_counts());
        match stage {
            Stage::Locking => policy.wait_timeout,
            Stage::Exchanging { .. } => policy.exchange_timeout,
            Stage::Resting(Rest::Exchange) => {
                doubled(policy.retry_delay, retries, policy.max_backoff)
            }
            Stage::Resting(Rest::Save) => {
                doubled(policy.retry_delay, failed_saves, policy.store_interval)
            }
            _ => policy.store_timeout,
        }
    }

    fn stop_step(&self, cx: &mut Turn<T>) {
        if !matches!(self.current_stage(), Some(Stage::Resting(_))) {
            cx.actions.push(Action::Stop);
        }
    }

    fn retry_counts(&self) -> (u32, u32) {
        self.renewal.as_ref().map_or((0, 0), |renewal| (renewal.retries, renewal.failed_saves))
    }

    fn current_stage(&self) -> Option<&Stage> {
        self.renewal.as_ref().map(|renewal| &renewal.stage)
    }

    fn wants_exchange(&self) -> bool {
        self.wanted.is_some() && self.staged.is_none()
    }

    fn has_work(&self) -> bool {
        self.wants_exchange() || self.unsaved().is_some()
    }
}
