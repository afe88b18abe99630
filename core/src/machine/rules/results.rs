//! What a new token, a failure or a refusal does to the lifecycle.

use alloc::{format, string::String};
use core::time::Duration;

use crate::machine::parts::context::Context;
use crate::machine::parts::replica::Occasion;
use crate::machine::parts::token::Cached;
use crate::machine::parts::waiters::Awaited;
use crate::machine::{Answer, Change, Machine, Reason, Refusal};
use crate::{Error, ErrorKind, Issued, Moment};

impl<T: Clone> Machine<T> {
    pub(super) fn time(&self, issued: Issued<T>, start: Moment) -> Cached<T> {
        self.schedule.time(&self.policy, (self.jitter, self.token.generation()), issued, start)
    }

    /// Takes in the result of an exchange that began at `sent`. Waiters get it once it is
    /// saved (G2).
    pub(super) fn stage(&mut self, cx: &mut Context<T>, mut issued: Issued<T>, sent: Moment) {
        let is_new_seed = self.replica.is_seed_due();
        let presented = self.replica.hash(self.replica.grant());
        self.replica.spend_seed();
        if is_new_seed {
            // It may be another user's, so it is a new sign-in (G8).
            self.begin_sign_in(cx, Occasion::Seed);
            self.announce_sign_in(cx);
        }
        let old = self.token.current().filter(|_| self.demand == Some(Reason::Early));
        let start =
            self.schedule.exchanged(&mut issued, (sent, cx.now), old.and_then(Cached::expires));
        let defect = issued.defect.take();
        // A server may refuse one audience before it looks at the grant, which is then as dead as it was.
        let shows_nothing =
            defect.is_some() && self.replica.hash(Some(issued.credential())) == presented;
        // Another audience's word on a seed has left no mark.
        let heard = |error: &Error| Refusal::new(cx.now.wall(), error.message().into());
        let refusal = self.replica.record().refusal.clone().or(self.backoff.refusal().map(heard));
        let refusal = refusal.filter(|_| shows_nothing);
        let token = self.time(issued, start);
        self.replica.rotate(presented, &token, start, cx.after(self.policy.save_patience));
        if let Some(refusal) = refusal {
            self.replica.mark_refused(refusal);
        }
        self.token.stage(defect.map_or(Ok(token), Err));
        self.backoff.forget_lost_reply();
        // Our own exchange is later news of the grant than another audience's.
        self.mailbox.take_refusal();
        if !self.replica.is_stored() {
            self.release(cx);
        }
    }

    /// The store now holds the record.
    pub(super) fn saved(&mut self, cx: &mut Context<T>) {
        if self.replica.is_save_overdue() {
            cx.notify(Change::Saved);
        }
        self.replica.mark_saved();
        self.release(cx);
        self.wake(cx, |awaited| awaited == Awaited::Saved, Answer::Done);
        self.end_revocation_save(cx);
    }

    /// An attempt to save has failed. Past the bound, callers stop waiting for it.
    pub(super) fn not_saved(&mut self, cx: &mut Context<T>, error: &Error) {
        let message = format!("{}; the change is kept in memory and retried", error.message());
        let error = error.clone().with_message(message);
        self.staleness.save_failed(&error);
        if self.replica.lose_patience(cx.now) {
            cx.notify(Change::Failed(error.clone()));
        }
        if self.replica.is_save_overdue() {
            self.release(cx);
            let has_signed_out = !self.wants_revocation();
            let is_of_save = |awaited| match awaited {
                Awaited::Revocation => has_signed_out,
                // Only its user can mend a record.
                Awaited::Closed => error.record_fault().is_some(),
                other => !other.is_for_token(),
            };
            let next_try = cx.after(self.policy.store_interval);
            let mut given_up = self.waiters.take_until(next_try, |it| it == Awaited::Closed);
            given_up.extend(self.waiters.take(is_of_save));
            cx.wake(given_up, || Answer::Failed(error));
        }
    }

    /// Gives waiters the result of the last exchange, if they have not had it.
    fn release(&mut self, cx: &mut Context<T>) {
        match self.token.take_staged() {
            Some(Ok(token)) if token.is_good(cx.now) => {
                self.publish(cx.now, token);
                self.token.set_bought_to_last(self.waiters.any(Awaited::is_lasting));
                self.demand = None;
                cx.notify(Change::Refreshed);
                self.wake_with_token(cx, Awaited::is_for_token, true);
            }
            Some(Ok(_)) => {
                let message = "the new token expired before it could be used";
                self.fail(cx, Error::new(ErrorKind::Transient, message));
            }
            Some(Err(defect)) => self.fail(cx, defect),
            None => {}
        }
    }

    pub(super) fn publish(&mut self, now: Moment, token: Cached<T>) {
        self.token.publish(&self.policy, now, token);
        self.backoff.succeed();
        self.pause.token_replaced();
    }

    /// The renewal has failed, and the grant is as good as it was.
    pub(super) fn fail(&mut self, cx: &mut Context<T>, error: Error) {
        if error.kind() == ErrorKind::Misconfigured {
            // The claims may be what it refuses, and a token without them is better than none.
            self.token.drop_claims();
        }
        let error = self.backoff.fail(&self.policy, self.jitter, cx.now, error);
        cx.notify(Change::Failed(error.clone()));
        self.turn_away(cx, error);
    }

    /// The server has refused the grant, and the store has nothing newer.
    pub(super) fn refuse(&mut self, cx: &mut Context<T>, error: Error) {
        let claims = error.field("claims").or(self.claims()).map(String::from);
        self.replica.mark_refused(Refusal {
            claims,
            ..Refusal::new(cx.now.wall(), error.message().into())
        });
        if self.replica.is_seed_due() {
            self.backoff.forget_lost_reply()
        } else {
            self.require_reauth(cx, error)
        }
    }

    pub(super) fn require_reauth(&mut self, cx: &mut Context<T>, error: Error) {
        if self.backoff.require_reauth(error.clone()) {
            cx.notify(Change::NeedsReauth(error.clone()));
        }
        self.turn_away(cx, error);
    }

    /// After a load or a sign-in: answers whoever can be answered, and decides whether an
    /// exchange is still needed.
    pub(super) fn review_demand(&mut self, cx: &mut Context<T>) {
        if self.token.is_staged() {
            return;
        }
        self.review_lasting(cx);
        let is_too_short = self.waiters.any(Awaited::is_lasting);
        let is_due = self.good_token(cx.now).map(|token| token.is_due(cx.now));
        let is_blocked = self.backoff.error(cx.now).is_some();
        let is_wanted =
            self.demand.is_some() || is_too_short || self.waiters.any(Awaited::takes_any_token);
        let is_forced =
            self.demand == Some(Reason::Forced) || self.waiters.any(|it| it == Awaited::Forced);
        let waits_if_due = self.token.is_first_use() || self.policy.wait_for_early_refresh;

        if is_blocked {
            self.fall_back(cx, Duration::MAX);
        }
        if is_blocked || is_due.is_some_and(|is_due| !(is_due && waits_if_due)) {
            self.wake_with_token(cx, Awaited::takes_any_token, false);
        }
        self.demand = match is_due {
            _ if !self.can_exchange() => {
                self.wake_with_token(cx, Awaited::is_for_token, false);
                None
            }
            _ if is_forced => Some(Reason::Forced),
            _ if is_blocked || !is_wanted => None,
            _ if self.demand == Some(Reason::KeepAlive) => self.demand,
            Some(is_due) => (is_due || is_too_short).then_some(Reason::Early),
            None => Some(self.refresh_reason()),
        };
    }
}
