//! The order of a renewal's steps: the protocol between processes.
//!
//! ```text
//!             ┌───────────── Delaying ◀─── a retry of an exchange or a save
//!             ▼
//! Polling ─▶ Locking ─▶ Loading ─▶ Exchanging ─▶ Saving ─▶ Unlocking
//!                        │  ▲          │           ▲          ▲
//!                        │  └─ refused ┘           │          │
//!                        ├── something is unsaved ─┘          │
//!                        └── the store had a newer token ─────┘
//! ```
//!
//! An exchange starts only from `decide`, straight after the lock was confirmed and the record
//! loaded (G1, G2). The lock is not let go while a new token is unsaved, since a sibling would then
//! send the spent token. Without a store, only `Exchanging` and `Delaying` occur.
//!
//! One of many accounts is `Queued` for a slot before `Locking` (G12). If it finds under the lock
//! that it needs one, as for a retry, it lets go first (`Requeueing`), unless a token is unsaved.

use crate::error::Cause;
use crate::machine::parts::backoff::wait_asked;
use crate::machine::parts::context::Context;
use crate::machine::parts::mailbox::News;
use crate::machine::parts::renewal::{Retry, Stage};
use crate::machine::parts::waiters::Awaited;
use crate::machine::{Action, Answer, Exchange, Machine, Outcome, Record, Role, Step, StepId};
use crate::{Error, ErrorKind, RecordFault};

impl<T: Clone> Machine<T> {
    pub(crate) fn on_done(&mut self, cx: &mut Context<T>, step: StepId, mut outcome: Outcome<T>) {
        let Some(stage) = self.renewal.stage_of(step).cloned() else { return };
        if self.renewal.is_running_step() {
            self.notice_freeze(cx);
        }
        self.note_sight(&stage, &mut outcome);
        match (stage, outcome) {
            (Stage::Polling, Outcome::Loaded(Ok(stored))) => {
                // A sign-in or sign-out since the poll began is newer than what it saw.
                if !self.replica.is_unsaved() {
                    self.reconcile(cx, stored);
                    if self.waiters.any(Awaited::is_for_token)
                        && self.staleness.needs_repeat(cx.now)
                    {
                        self.polling.request();
                    } else {
                        self.review_demand(cx);
                    }
                }
                self.begin(cx);
            }
            (Stage::Polling, Outcome::Loaded(Err(error)) | Outcome::Mismatched(error, _)) => {
                self.on_not_loaded(cx, error, None);
            }
            (Stage::Locking, Outcome::Locked(Ok(()))) => self.load(cx, None),
            (
                Stage::Loading { refusal },
                loaded @ (Outcome::Loaded(_) | Outcome::Mismatched(..)),
            ) => {
                self.on_locked_load(cx, loaded, refusal);
            }
            (Stage::Exchanging { sent }, Outcome::Exchanged(Ok(issued))) => {
                self.renewal.end_exchange();
                self.stage(cx, issued, sent);
                if self.replica.is_stored() { self.save(cx) } else { self.proceed(cx) }
            }
            (Stage::Exchanging { .. }, Outcome::Exchanged(Err(it))) if it.is(Cause::Unchanged) => {
                self.renewal.end_exchange();
                if let Some(error) = self.backoff.end_reread(&self.policy, cx.now) {
                    self.turn_away(cx, error);
                }
                self.proceed(cx);
            }
            (Stage::Exchanging { .. }, Outcome::Exchanged(Err(error))) => {
                self.on_exchange_failed(cx, error);
            }
            (Stage::Saving { version }, Outcome::Saved(Ok(()))) => {
                if version == self.replica.record().version() {
                    self.saved(cx);
                }
                self.proceed(cx);
            }
            (Stage::SavingThrottle { error }, Outcome::Saved(_)) => {
                self.on_throttle_saved(cx, error)
            }
            (Stage::Locking, Outcome::Locked(Err(error)))
            | (Stage::Saving { .. }, Outcome::Saved(Err(error))) => self.on_store_failed(cx, error),
            (Stage::Requeueing, Outcome::Unlocked) => self.requeue(cx),
            (Stage::Yielding, Outcome::Unlocked) => self.delay(cx, Retry::Save),
            (Stage::Unlocking, Outcome::Unlocked) => self.begin(cx),
            _ => {}
        }
    }

    pub(crate) fn on_admitted(&mut self, cx: &mut Context<T>, verdict: Result<(), Error>) {
        match verdict {
            _ if self.renewal.stage() != Some(&Stage::Queued) => {}
            Ok(()) => {
                self.notice_freeze(cx);
                self.renewal.grant_slot();
                self.lock(cx);
            }
            Err(error) => {
                self.fail(cx, error);
                self.begin(cx);
            }
        }
    }

    /// The lock has been let go in order to queue. A sign-in may have come meanwhile.
    pub(super) fn requeue(&mut self, cx: &mut Context<T>) {
        if self.must_queue() { self.queue(cx) } else { self.begin(cx) }
    }

    /// A call may have made work.
    pub(super) fn wake_renewal(&mut self, cx: &mut Context<T>) {
        match self.renewal.stage() {
            None => self.begin(cx),
            // Callers should not sit out the delay between two tries at a save.
            Some(Stage::Delaying(Retry::Save)) if self.wants_exchange() || self.closed => {
                self.lock(cx)
            }
            Some(_) => {}
        }
    }

    /// With no lock held: starts on whatever there is to do, or goes idle.
    pub(super) fn begin(&mut self, cx: &mut Context<T>) {
        if self.role() == Role::Sole || !self.replica.is_stored() {
            self.sign_out_to_revoke(cx);
        }
        let needs_first_load = self.replica.is_unread() && self.demand.is_some();
        self.renewal.end();
        if !self.replica.is_unsaved() && (self.polling.is_requested() || needs_first_load) {
            self.start(cx, Stage::Polling, Step::Load);
        } else if self.must_queue() {
            self.queue(cx);
        } else if self.has_work() {
            self.lock(cx);
        } else {
            self.wake(cx, Awaited::is_for_idleness, Answer::Done);
        }
    }

    /// With the lock held: goes round again if there is more to do, or lets go.
    pub(super) fn proceed(&mut self, cx: &mut Context<T>) {
        if self.has_work() {
            self.lock(cx);
        } else if self.replica.is_stored() {
            self.unlock(cx);
        } else {
            self.begin(cx);
        }
    }

    /// With the lock confirmed and the record loaded.
    fn decide(&mut self, cx: &mut Context<T>) {
        // A store that cannot be written must not keep a dead token from being replaced.
        let may_exchange = !self.replica.is_unsaved() || self.replica.is_save_overdue();
        match self.demand.filter(|_| self.wants_exchange() && may_exchange) {
            Some(_) if self.renewal.lacks_slot() && self.replica.is_clean() => {
                self.start(cx, Stage::Requeueing, Step::Unlock);
            }
            Some(_) if self.renewal.lacks_slot() => self.queue(cx),
            Some(reason) => {
                let previous = self.replica.grant().cloned();
                let unless_unchanged = self.backoff.refused_secrets(cx.now);
                let claims = self.token.claims().cloned();
                let exchange = Exchange { previous, reason, unless_unchanged, claims };
                self.start(cx, Stage::Exchanging { sent: cx.now }, Step::Exchange(exchange));
            }
            None if self.replica.is_unsaved() => self.save(cx),
            None => self.proceed(cx),
        }
    }

    fn on_locked_load(
        &mut self,
        cx: &mut Context<T>,
        loaded: Outcome<T>,
        mut refusal: Option<Error>,
    ) {
        if self.may_revoke_under_lock() {
            self.sign_out_to_revoke(cx);
            refusal = None;
        }
        match loaded {
            Outcome::Loaded(Ok(stored)) => self.on_loaded(cx, stored, refusal),
            Outcome::Loaded(Err(error)) => {
                let may_hold_token =
                    error.record_fault().is_some() && !error.is(Cause::BlankRecord);
                if let Some(revocations) = self.revocations.as_mut().filter(|_| may_hold_token) {
                    revocations.replacing_unreadable(&error);
                }
                self.on_not_loaded(cx, error, refusal);
            }
            Outcome::Mismatched(error, stored) => {
                if self.replica.may_replace(RecordFault::OtherSettings) {
                    self.replica.complete_grant(&stored);
                    self.note_replaced(&stored);
                }
                self.on_not_loaded(cx, error, refusal);
            }
            _ => {}
        }
    }

    fn on_loaded(
        &mut self,
        cx: &mut Context<T>,
        stored: Option<Record<T>>,
        refusal: Option<Error>,
    ) {
        let presented = self.replica.record().version();
        let store_has_it = stored.as_ref().is_some_and(|stored| stored.version() == presented);
        self.reconcile(cx, stored);
        let Some(error) = refusal.filter(|_| self.replica.record().version() == presented) else {
            self.review_demand(cx);
            return self.decide(cx);
        };
        // The mark spares siblings the same call. A seed is never saved with one, so that
        // correcting the configuration is enough.
        let is_news = !self.replica.record().is_initial() && !error.is(Cause::NothingToPresent);
        self.refuse(cx, error);
        self.mailbox.post(News::GrantRefused);
        let is_final = !self.replica.is_seed_due();
        if store_has_it && is_news && is_final { self.save(cx) } else { self.decide(cx) }
    }

    fn on_not_loaded(&mut self, cx: &mut Context<T>, error: Error, refusal: Option<Error>) {
        let Some(fault) = error.record_fault() else { return self.on_store_failed(cx, error) };
        let has_no_lock = self.renewal.is_polling();
        match fault {
            // Without the lock, what looks like damage may be a write that is half done.
            _ if has_no_lock && (fault.is_damage() || self.replica.is_unsaved()) => self.lock(cx),
            // As with an empty store, any sign-in that turns up later has come after ours.
            _ if self.replica.may_replace(fault) => self.on_loaded(cx, None, refusal),
            // With no sign-in to wait for, the next token replaces it (G11).
            _ if self.self_service
                && fault.is_damage()
                && !error.is(Cause::PreciousRecord(fault)) =>
            {
                // Damage was a record once, which may have spent the seed (G2). What we buy in its
                // place is not the seed's sign-in, which a sibling may still be using (G8).
                if self.replica.is_unread() && self.replica.has_credential() {
                    self.begin_epoch();
                    self.replica.give_up_seed(self.token.epoch());
                }
                self.on_loaded(cx, None, refusal);
            }
            RecordFault::OtherSettings if !self.self_service => {
                self.leave_sign_in(cx, error);
                self.move_on(cx);
            }
            _ => self.on_store_failed(cx, error),
        }
    }

    pub(super) fn on_exchange_failed(&mut self, cx: &mut Context<T>, error: Error) {
        let has_worked = self.replica.record().revision > 0;
        let error = self.backoff.interpret(if has_worked { error.proven() } else { error });
        let kind = error.kind();
        let asked = wait_asked(&self.policy, &error);
        let is_urgent = error.reply_lost() || self.waiters.any(Awaited::is_for_token);
        let may_retry = asked.is_zero() && self.renewal.may_retry_exchange(&self.policy);
        // After a lost reply the server's grace window is closing, so that retry keeps its slot.
        if !error.reply_lost() {
            self.renewal.spend_slot();
        }
        if kind == ErrorKind::Transient && is_urgent && may_retry {
            if self.is_refused_elsewhere() {
                return self.lock(cx);
            }
            return self.delay(cx, Retry::Exchange);
        }
        self.renewal.end_exchange();
        match kind {
            _ if error.is(Cause::NotSent) => self.fail(cx, error),
            ErrorKind::NeedsReauth if self.replica.is_stored() => {
                self.replica.spend_seed();
                return self.load(cx, Some(error));
            }
            ErrorKind::NeedsReauth => self.refuse(cx, error),
            ErrorKind::Transient if self.replica.is_stored() && !asked.is_zero() => {
                self.replica.mark_throttled(cx.now, asked);
                if self.replica.is_clean() {
                    let save = Step::Save(self.replica.record().clone());
                    return self.start(cx, Stage::SavingThrottle { error }, save);
                }
                self.fail(cx, error);
            }
            _ => self.fail(cx, error),
        }
        self.proceed(cx);
    }

    pub(super) fn on_throttle_saved(&mut self, cx: &mut Context<T>, error: Error) {
        // A sign-in or sign-out in the meantime has cleared the wait.
        if self.replica.is_clean() {
            self.fail(cx, error);
        }
        self.proceed(cx);
    }

    pub(super) fn on_store_failed(&mut self, cx: &mut Context<T>, error: Error) {
        // A look without the lock has not waited for the other audiences.
        if !self.renewal.is_polling() {
            self.sign_out_to_revoke(cx);
        }
        self.fail_store_step(cx, error);
    }

    pub(super) fn fail_store_step(&mut self, cx: &mut Context<T>, error: Error) {
        let error = error.with_kind(ErrorKind::Store);
        let was_saving = matches!(self.renewal.stage(), Some(Stage::Saving { .. }));
        if !self.replica.is_unsaved() {
            // A failed save with nothing unsaved was only of a refusal's mark.
            if !was_saving {
                self.fail(cx, error);
            }
            return self.move_on(cx);
        }
        // A record that we cannot read may be another program's. Unless it may also hold a token
        // that we have spent, there is no call to keep that program locked out.
        let yields = matches!(self.renewal.stage(), Some(Stage::Loading { .. }))
            && (error.record_fault().is_some() || self.replica.record().revision == 0);
        self.not_saved(cx, &error);
        if self.replica.is_save_overdue() && self.wants_exchange() {
            // With the lock and a readable record an exchange is safe; otherwise it is not.
            if was_saving {
                return self.lock(cx);
            }
            self.fail(cx, error);
        }
        if yields {
            self.start(cx, Stage::Yielding, Step::Unlock)
        } else {
            self.delay(cx, Retry::Save)
        }
    }

    /// Goes on from a step that may or may not have had the lock.
    fn move_on(&mut self, cx: &mut Context<T>) {
        if self.renewal.is_polling() { self.begin(cx) } else { self.proceed(cx) }
    }

    pub(super) fn lock(&mut self, cx: &mut Context<T>) {
        if self.replica.is_stored() {
            self.start(cx, Stage::Locking, Step::Lock)
        } else {
            self.decide(cx)
        }
    }

    pub(super) fn unlock(&mut self, cx: &mut Context<T>) {
        self.start(cx, Stage::Unlocking, Step::Unlock);
    }

    fn load(&mut self, cx: &mut Context<T>, refusal: Option<Error>) {
        self.start(cx, Stage::Loading { refusal }, Step::Load);
    }

    fn save(&mut self, cx: &mut Context<T>) {
        let record = self.replica.record().clone();
        self.start(cx, Stage::Saving { version: record.version() }, Step::Save(record));
    }

    pub(super) fn delay(&mut self, cx: &Context<T>, retry: Retry) {
        self.renewal.delay(&self.policy, cx.now, retry);
    }

    fn start(&mut self, cx: &mut Context<T>, stage: Stage, step: Step<T>) {
        if let Step::Load = step {
            self.polling.loading(&self.policy, cx.now);
        }
        if let Step::Load | Step::Save(_) = step {
            self.staleness.begin_look(&self.policy, cx.now);
        }
        let id = self.renewal.start(&self.policy, cx.now, stage);
        cx.push(Action::Start(id, step));
    }

    fn queue(&mut self, cx: &Context<T>) {
        self.renewal.queue(&self.policy, cx.now);
    }

    /// A save waits behind no token call.
    fn must_queue(&self) -> bool {
        self.wants_exchange() && self.renewal.lacks_slot() && !self.replica.is_unsaved()
    }

    fn has_work(&self) -> bool {
        let awaits_lock = self.wants_revocation() && self.replica.is_stored();
        self.wants_exchange() || self.replica.is_unsaved() || awaits_lock
    }
}
