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
use super::{Action, Answer, Exchange, Machine, Outcome, Record, Step, StepId, Sync, Turn};
use crate::{Error, ErrorKind, Issued, Moment};

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) struct Renewal {
    stage: Stage,
    pub deadline: Duration,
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
            (Stage::Looking | Stage::Loading { .. }, Outcome::Loaded(Err(error)))
            | (Stage::Locking, Outcome::Locked(Err(error)))
            | (Stage::Saving { .. }, Outcome::Saved(Err(error))) => self.on_store_failed(cx, error),
            (Stage::Yielding, Outcome::Unlocked) => self.rest(cx, Rest::Save),
            (Stage::Unlocking, Outcome::Unlocked) => self.begin(cx),
            _ => {}
        }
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

    /// On close: an exchange that nobody waits for and that has not begun need not happen.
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
                let exchange = Exchange { previous: self.record.credential.clone(), reason };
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
                self.refuse(cx, error);
                // The mark spares siblings the same call. A seed is never saved with one, so
                // that correcting the configuration is enough.
                if store_has_it { self.save(cx) } else { self.decide(cx) }
            }
            None => {
                self.review_demand(cx);
                self.decide(cx);
            }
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
        let worth_retrying = retries < self.policy.quick_retries
            && error.retry_after().is_none_or(|wait| wait.is_zero())
            && (error.reply_lost() || self.waiters.any(Wish::is_for_token));
        match error.kind() {
            ErrorKind::NeedsReauth if self.stored => return self.load(cx, Some(error)),
            ErrorKind::NeedsReauth => self.refuse(cx, error),
            ErrorKind::Transient if worth_retrying => return self.rest(cx, Rest::Exchange),
            _ => self.fail(cx, error),
        }
        if let Some(renewal) = &mut self.renewal {
            renewal.retries = 0;
        }
        self.proceed(cx);
    }

    fn on_store_failed(&mut self, cx: &mut Turn<T>, error: Error) {
        let error = error.with_kind(ErrorKind::Store);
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
            // A record that we cannot read may be another program's. Unless we have spent a
            // token, there is no call to keep that program locked out.
            let was_loading = matches!(self.current_stage(), Some(Stage::Loading { .. }));
            if was_loading && self.record.revision == 0 {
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
        self.renewal = Some(Renewal { stage, deadline, retries, failed_saves });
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
