//! The bound on how long a token is lent without a look in the store (G8).
//!
//! From half of the bound on, a use starts a look in the background. Past the bound, callers wait for
//! one, and fail if it does.

use crate::machine::parts::context::Context;
use crate::machine::parts::renewal::{Retry, Stage};
use crate::machine::parts::waiters::Awaited;
use crate::machine::{Answer, Machine, Outcome, Record, State};
use crate::{ErrorKind, Moment};

impl<T: Clone> Machine<T> {
    pub(super) fn is_stale(&self, now: Moment) -> bool {
        now.has_reached(self.staleness.stale_at()) && !self.needs_no_look()
    }

    /// When a use of the good token next has to do something about the store.
    pub(crate) fn next_look(&self) -> Moment {
        match self.renewal.stage() {
            _ if self.needs_no_look() => Moment::NEVER,
            None => self.staleness.next_look().earlier(self.staleness.stale_at()),
            Some(_) => self.staleness.stale_at(),
        }
    }

    /// Before a call is answered from memory. Returns whether it has dealt with that call.
    pub(super) fn look_first(&mut self, cx: &mut Context<T>, awaited: Awaited) -> bool {
        let now = cx.now;
        if self.closed || !now.has_reached(self.next_look()) {
            return false;
        }
        // Any other call leads to a look by itself, or gets no token.
        let may_get_suspect = matches!(self.state(now), State::Failed | State::NeedsReauth)
            && self.token.live_suspicion(now).is_some();
        if self.good_token(now).is_none() && !may_get_suspect {
            return false;
        }
        if !self.is_stale(now) {
            self.polling.request();
            return false;
        }
        // A store whose lock cannot be had may well be read.
        let may_be_read = self.staleness.last_look_worked() || self.renewal.is_polling();
        let outage =
            self.backoff.error(now).filter(|it| it.kind() == ErrorKind::Store && !may_be_read);
        let unsaved = self.staleness.save_failure().filter(|_| self.replica.is_save_overdue());
        match unsaved.cloned().or(outage) {
            Some(error) => cx.answer(Answer::Failed(error)),
            None => {
                self.wait(cx, awaited);
                self.look_now(cx);
            }
        }
        self.wake_renewal(cx);
        true
    }

    /// Notes what a step has shown of the store. A record that has gone becomes a sign-out.
    pub(super) fn note_sight(&mut self, stage: &Stage, outcome: &mut Outcome<T>) {
        let ours = self.replica.record().sign_in;
        let seen = match (stage, outcome) {
            (Stage::Polling, _) if self.replica.is_unsaved() => return,
            (Stage::Polling | Stage::Loading { .. }, Outcome::Loaded(Ok(stored))) => {
                let seen = stored.as_ref().map(|stored| stored.sign_in);
                if self.has_gone(stored.as_ref()) {
                    let throttle = stored.take().and_then(|stored| stored.throttle);
                    *stored = Some(Record { throttle, ..Record::new(!ours, 0) });
                }
                seen
            }
            (Stage::Saving { version: (sign_in, _) }, Outcome::Saved(Ok(()))) => Some(*sign_in),
            _ => return,
        };
        self.staleness.saw(&self.policy, seen);
    }

    /// A service that finds no record and is asked to wait saves one with nothing else in it.
    fn has_gone(&self, stored: Option<&Record<T>>) -> bool {
        let ours = self.replica.record();
        let was_saved = self.replica.is_clean() && !ours.is_initial();
        let is_only_a_wait =
            |stored: &Record<T>| stored.is_initial() && stored.credential.is_none();
        // A save that has failed may have landed, and been purged with what it replaced.
        let has_seen = |sign_in: u64| self.staleness.has_seen(sign_in);
        (has_seen(ours.sign_in) || self.replica.replaces().is_some_and(has_seen))
            && self.replica.has_credential()
            && stored.is_none_or(|stored| was_saved && is_only_a_wait(stored))
    }

    /// Callers who could have the token do not wait for a refresh's slot or lock.
    fn look_now(&mut self, cx: &mut Context<T>) {
        if self.renewal.is_polling() {
            return;
        }
        self.polling.request();
        match self.renewal.stage() {
            _ if self.backoff.reply_lost() || self.replica.is_unsaved() => {}
            Some(Stage::Queued) => self.renewal.end(),
            Some(Stage::Locking) => {
                self.stop_step(cx);
                self.unlock(cx);
            }
            _ => {}
        }
    }

    /// Nobody else can sign out while we hold the lock, and a new sign-in here replaces any record.
    fn needs_no_look(&self) -> bool {
        let has_lock = matches!(
            self.renewal.stage(),
            Some(
                Stage::Exchanging { .. }
                    | Stage::Delaying(Retry::Exchange)
                    | Stage::SavingThrottle { .. }
            )
        );
        let is_saving = self.replica.is_unsaved() && self.renewal.stage().is_some();
        let is_newest = self.renewal.has_kept_lock() || self.replica.replaces_any();
        has_lock || (is_saving && is_newest && !self.replica.is_save_overdue())
    }
}
