//! What cuts a renewal short: a deadline, a dead task, a new sign-in, or an exit.

use core::time::Duration;

use crate::machine::parts::context::Context;
use crate::machine::parts::mailbox::News;
use crate::machine::parts::renewal::{Retry, Stage};
use crate::machine::parts::replica::Occasion;
use crate::machine::parts::waiters::Awaited;
use crate::machine::{Action, Answer, Change, Machine, Role, StepId};
use crate::{Error, ErrorKind};

/// A tick that is later than this means that the process was stopped, or its machine slept.
const LATE: Duration = Duration::from_millis(250);
/// How much longer callers wait after a freeze, so that what has arrived can be read and saved.
const THAW: Duration = Duration::from_secs(5);

impl<T: Clone> Machine<T> {
    /// The first news after a freeze may be a tick, or whatever the renewal was waiting for.
    pub(super) fn notice_freeze(&mut self, cx: &Context<T>) {
        let now = cx.now.monotonic();
        let was_frozen = self.deadline().is_some_and(|due| now > due.saturating_add(LATE));
        let has_something_to_lose = self.replica.is_stored() || self.replica.has_credential();
        if was_frozen && has_something_to_lose && self.renewal.thaw(&self.policy, cx.now) {
            let thawed = cx.after(THAW.min(self.policy.wait_timeout));
            self.waiters.postpone(thawed);
            if let Some(revocations) = &mut self.revocations {
                revocations.postpone(thawed);
            }
        }
    }

    pub(crate) fn on_tick(&mut self, cx: &mut Context<T>) {
        let now = cx.now.monotonic();
        self.notice_freeze(cx);
        self.fall_back(cx, now);
        let late = self.waiters.take_until(now, self.times_out());
        cx.wake(late, || Answer::Failed(self.renewal.timeout_error(self.policy.wait_timeout)));
        if self.revocation_deadline().is_some_and(|deadline| deadline <= now) {
            self.sign_out_to_revoke(cx);
            self.restart_renewal(cx);
        }
        if let Some((stage, error)) = self.renewal.overdue(&self.policy, cx.now) {
            self.stop_step(cx);
            self.give_up(cx, stage, error);
        }
    }

    /// Picks the waiters whose deadline counts.
    pub(crate) fn times_out(&self) -> impl Fn(Awaited) -> bool + use<T> {
        let is_exchanging = matches!(self.renewal.stage(), Some(Stage::Exchanging { .. }));
        let only_saves = self.replica.is_save_overdue() && !is_exchanging;
        move |awaited| awaited.has_deadline() || (awaited == Awaited::Closed && only_saves)
    }

    /// Nothing restarts the renewal here, since whatever killed it might do so again at once.
    /// The next call does.
    pub(crate) fn on_abandoned(&mut self, cx: &mut Context<T>, step: StepId) {
        let Some(stage) = self.renewal.stage_of(step) else { return };
        let was_unlocking = *stage == Stage::Unlocking;
        if let Stage::Exchanging { .. } = stage {
            self.backoff.lose_reply();
        }
        self.renewal.end();
        self.polling.cancel();
        self.sign_out_to_revoke(cx);
        let is_clean_end = was_unlocking && !self.replica.is_unsaved();
        let message = "the renewal was cut short: its task panicked, or its runtime shut down";
        let error = Error::new(ErrorKind::Transient, message);
        if !is_clean_end || self.demand.is_some() || self.waiters.any(Awaited::is_for_token) {
            self.fail(cx, error.clone());
        }
        self.wake(cx, |_| true, if is_clean_end { Answer::Done } else { Answer::Failed(error) });
    }

    /// The sign-in has changed, so an exchange or a load for the old one is of no use (G8).
    pub(super) fn restart_renewal(&mut self, cx: &mut Context<T>) {
        match self.renewal.stage() {
            None => self.begin(cx),
            Some(
                Stage::Queued
                | Stage::Loading { .. }
                | Stage::Exchanging { .. }
                | Stage::Delaying(_),
            ) => {
                self.stop_step(cx);
                self.renewal.end();
                self.proceed(cx);
            }
            Some(_) => {}
        }
    }

    /// Like a sign-out, but that callers who have sent nothing yet go on as the next subject (G8).
    pub(crate) fn on_subject_changed(&mut self, cx: &mut Context<T>) {
        let is_idle = self.renewal.stage().is_none();
        if !self.self_service || (self.closed && is_idle) {
            return;
        }
        if is_idle && self.token.current().is_none() {
            self.begin_epoch();
        } else if self.role() == Role::Further {
            // A sign-out of its own would erase what the others buy for the next subject.
            self.mailbox.post(News::BoughtForLastSubject);
        } else {
            self.end_purchases(cx);
        }
    }

    pub(crate) fn end_purchases(&mut self, cx: &mut Context<T>) {
        let has_bought = self.token.current().is_some();
        self.begin_sign_in(cx, Occasion::User);
        if has_bought {
            cx.notify(Change::SignedOut);
        }
        self.end_resends(cx);
        self.review_demand(cx);
        self.restart_renewal(cx);
    }

    /// Before an exit: an exchange that nobody waits for and that has not begun need not happen.
    pub(crate) fn drop_idle_demand(&mut self, cx: &mut Context<T>) {
        let has_not_begun =
            matches!(self.renewal.stage(), Some(Stage::Polling | Stage::Queued | Stage::Locking));
        let is_needed = self.backoff.reply_lost()
            || self.replica.is_unsaved()
            || self.waiters.any(Awaited::is_for_token);
        if has_not_begun && !is_needed {
            self.demand = None;
            self.polling.cancel();
            self.stop_step(cx);
            self.proceed(cx);
        }
    }

    fn give_up(&mut self, cx: &mut Context<T>, stage: Stage, error: Error) {
        match stage {
            Stage::Delaying(_) => self.lock(cx),
            Stage::Queued => self.on_admitted(cx, Err(error)),
            Stage::Requeueing => self.requeue(cx),
            Stage::Yielding => self.delay(cx, Retry::Save),
            Stage::Unlocking => self.begin(cx),
            Stage::SavingThrottle { error } => self.on_throttle_saved(cx, error),
            Stage::Exchanging { .. } if self.closed => {
                self.fail(cx, error);
                self.proceed(cx);
            }
            Stage::Exchanging { .. } => self.on_exchange_failed(cx, error.with_reply_lost()),
            // Another audience may be exchanging, and a revocation has its own time to wait for that.
            Stage::Locking if self.role() != Role::Sole => self.fail_store_step(cx, error),
            _ => self.on_store_failed(cx, error),
        }
    }

    pub(super) fn stop_step(&self, cx: &mut Context<T>) {
        if self.renewal.is_running_step() {
            cx.push(Action::Stop);
        }
    }
}
