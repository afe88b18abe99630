//! What a new token, a failure or a refusal does to the lifecycle.

use alloc::{format, string::ToString};
use core::time::Duration;

use super::timing::doubled;
use super::waiters::Wish;
use super::{
    Answer, Change, Held, Machine, Overrules, Reason, Record, Refusal, Standing, Sync, Turn,
    Unsaved,
};
use crate::error::Cause;
use crate::{Error, ErrorKind, Issued, Moment};

/// Servers state lifetimes in whole seconds, so one token's expiry can seem to move this much.
const ROUNDING: Duration = Duration::from_secs(1);

impl<T: Clone> Machine<T> {
    /// Puts `issued` in the record and works out its times.
    pub(super) fn hold(&mut self, issued: Issued<T>, at: Moment) -> Held<T> {
        let lifetime = issued.lifetime_from(at.wall()).or(self.policy.assumed_lifetime);
        let stated = issued.refresh_in.filter(|&span| lifetime.is_none_or(|life| span < life));
        let point = |life| self.dice.refresh_point(&self.policy, life, self.generation);
        let gap = doubled(self.policy.min_refresh_gap, self.repeats, self.policy.max_backoff);
        let token = Held::new(
            issued.credential,
            lifetime.map(|life| at.after(life)),
            stated.or(lifetime.map(point)).map(|span| at.after(span.max(gap))),
        );
        self.record = Record {
            revision: self.record.revision,
            credential: Some(token.credential.clone()),
            issued_at: at.wall(),
            expires_at: token.expires.map(Moment::wall),
            refresh_at: token.refresh_at.map(Moment::wall),
            ..self.record.successor(self.record.sign_in)
        };
        token
    }

    /// Takes in the result of an exchange that began at `sent`. Waiters get it once it is
    /// saved (G2).
    pub(super) fn stage(&mut self, cx: &mut Turn<T>, mut issued: Issued<T>, sent: Moment) {
        let is_new_seed = self.due_seed().is_some();
        self.spend_seed();
        if is_new_seed {
            self.sign_in_by_seed(cx);
        }
        self.skew.correct(&mut issued, cx.now.wall());
        // The lifetime began at some point during the exchange. Assume the earliest, unless a
        // slow server could then never deliver a live token.
        let outlived = issued.lifetime.is_some_and(|life| cx.now.has_reached(sent.after(life)));
        let at = if outlived { cx.now } else { sent };

        let old_expiry = self.token.as_ref().and_then(|token| token.expires);
        let repeated =
            old_expiry.zip(issued.lifetime_from(at.wall())).is_some_and(|(old, life)| {
                self.wanted == Some(Reason::Early) && at.until(old.after(ROUNDING)) >= life
            });
        self.repeats = if repeated { self.repeats.saturating_add(1) } else { 0 };

        let defect = issued.defect.take();
        let token = self.hold(issued, at);
        self.record.revision = self.record.revision.saturating_add(1);
        self.staged = Some(defect.map_or(Ok(token), Err));
        self.reply_lost = false;
        match self.sync {
            _ if !self.stored => self.release(cx),
            Sync::Unsaved(_) => {}
            Sync::Unread | Sync::Clean => {
                let patience = Some(cx.after(self.policy.save_patience));
                let replaces = Some(self.record.sign_in);
                self.sync =
                    Sync::Unsaved(Unsaved { replaces, patience, overrules: Overrules::Nothing });
            }
        }
    }

    /// The seed to present in place of a grant that was refused.
    pub(super) fn due_seed(&self) -> Option<&T> {
        let (seed, hash) = self.seed.as_deref()?;
        // Only the stored record knows every seed that has been used.
        let is_stored = self.sync == Sync::Clean && self.record.credential.is_some();
        let is_refused = is_stored && self.record.refusal.is_some();
        (is_refused && !self.record.used_seeds.contains(hash)).then_some(seed)
    }

    /// The server has answered an exchange. If that presented the seed, it is not tried again.
    pub(super) fn spend_seed(&mut self) {
        let was_presented = self.due_seed().is_some() || self.record.is_initial();
        if let Some(seed) = self.seed.take_if(|_| was_presented) {
            self.record.remember_seed(seed.1);
        }
    }

    /// A new seed may be another user's, so it is a new sign-in (G8).
    fn sign_in_by_seed(&mut self, cx: &mut Turn<T>) {
        let replaced = Some(self.record.sign_in);
        self.begin_sign_in(cx, false);
        if let Sync::Unsaved(unsaved) = &mut self.sync {
            (unsaved.replaces, unsaved.overrules) = (replaced, Overrules::Nothing);
        }
        cx.notify(Change::SignedIn);
        self.wake(cx, |wish| wish == Wish::Resend, Answer::Done);
    }

    /// The store now holds the record.
    pub(super) fn saved(&mut self, cx: &mut Turn<T>) {
        if self.is_save_overdue() {
            cx.notify(Change::Saved);
        }
        self.sync = Sync::Clean;
        self.release(cx);
        self.wake(cx, |wish| wish == Wish::Saved, Answer::Done);
    }

    /// An attempt to save has failed. Past the bound, callers stop waiting for it.
    pub(super) fn not_saved(&mut self, cx: &mut Turn<T>, error: &Error) {
        let Sync::Unsaved(unsaved) = &mut self.sync else { return };
        if unsaved.patience.is_some_and(|end| cx.now.monotonic() < end) {
            return;
        }
        let message = format!("{}; the change is kept in memory and retried", error.message());
        let error = error.clone().with_message(message);
        if unsaved.patience.take().is_some() {
            cx.notify(Change::Failed(error.clone()));
        }
        self.release(cx);
        self.wake(cx, |wish| !wish.is_for_token(), Answer::Failed(error));
    }

    /// Gives waiters the result of the last exchange, if they have not had it.
    fn release(&mut self, cx: &mut Turn<T>) {
        match self.staged.take() {
            Some(Ok(token)) if token.is_good(cx.now) => {
                self.publish(cx.now, token);
                self.wanted = None;
                cx.notify(Change::Refreshed);
                self.wake_with_token(cx, Wish::is_for_token, true);
            }
            Some(Ok(_)) => {
                let message = "the new token expired before it could be used";
                self.fail(cx, Error::new(ErrorKind::Transient, message));
            }
            Some(Err(defect)) => self.fail(cx, defect),
            None => {}
        }
    }

    pub(super) fn publish(&mut self, now: Moment, mut token: Held<T>) {
        let was_rejected = self.token.as_ref().is_some_and(|old| old.suspicion.is_some());
        token.trial = was_rejected.then(|| now.after(self.policy.min_pause));
        self.token = Some(token);
        self.generation += 1;
        self.standing = Standing::Good;
        self.pause.token_replaced();
        self.failures = 0;
    }

    /// The renewal has failed, and the grant is as good as it was.
    pub(super) fn fail(&mut self, cx: &mut Turn<T>, error: Error) {
        let asked = error.retry_after().unwrap_or_default().min(self.policy.max_retry_after);
        let wait = asked.max(match error.kind() {
            ErrorKind::Misconfigured => self.policy.misconfigured_backoff,
            ErrorKind::Store => self.policy.store_interval,
            _ => {
                let backoff = self.dice.backoff(&self.policy, self.failures);
                self.failures = self.failures.saturating_add(1);
                backoff
            }
        });
        let error = error.with_retry_after(wait);
        // A failed second try does not lift a refusal, or it would be announced again (G7).
        if !matches!(self.standing, Standing::NeedsReauth(_)) {
            let (until, by_server) = (cx.now.after(wait), !asked.is_zero());
            self.standing = Standing::Failed { error: error.clone(), until, by_server };
        }
        cx.notify(Change::Failed(error.clone()));
        self.turn_away(cx, error);
    }

    /// Reads a refusal in the light of an earlier exchange that got no reply.
    pub(super) fn after_lost_reply(&self, error: Error) -> Error {
        let is_refusal = matches!(error.kind(), ErrorKind::NeedsReauth | ErrorKind::Misconfigured);
        if !(self.reply_lost && is_refusal) {
            return error;
        }
        let kind =
            if error.is(Cause::PerhapsSpent) { ErrorKind::NeedsReauth } else { error.kind() };
        let message = format!(
            "{}; an earlier attempt got no reply, and may have spent the refresh token",
            error.message()
        );
        error.with_message(message).with_kind(kind).with_reply_lost()
    }

    /// The server has refused the grant, and the store has nothing newer.
    pub(super) fn refuse(&mut self, cx: &mut Turn<T>, error: Error) {
        self.record.refusal = Some(Refusal::new(cx.now.wall(), error.message().to_string()));
        if self.due_seed().is_some() {
            self.reply_lost = false;
        } else {
            self.need_reauth(cx, error);
        }
    }

    pub(super) fn need_reauth(&mut self, cx: &mut Turn<T>, error: Error) {
        if !matches!(self.standing, Standing::NeedsReauth(_)) {
            cx.notify(Change::NeedsReauth(error.clone()));
        }
        self.standing = Standing::NeedsReauth(error.clone());
        self.turn_away(cx, error);
    }

    /// Ends the wait for a new token. Whoever can use the old one gets it (G6).
    pub(super) fn turn_away(&mut self, cx: &mut Turn<T>, error: Error) {
        self.wanted = None;
        self.wake_with_suspect(cx, Duration::MAX);
        if self.good_token(cx.now).is_some() {
            self.wake_with_token(cx, Wish::takes_any_token, false);
        }
        self.wake(cx, Wish::is_for_token, Answer::Failed(error));
    }

    /// After a load or a sign-in: answers whoever can be answered, and decides whether an
    /// exchange is still needed.
    pub(super) fn review_demand(&mut self, cx: &mut Turn<T>) {
        if self.staged.is_some() {
            return;
        }
        let good = self.good_token(cx.now);
        let (has_token, due) = (good.is_some(), good.is_some_and(|token| token.is_due(cx.now)));
        let blocked = self.obstacle(cx.now).is_some();
        let demand = self.wanted.is_some() || self.waiters.any(Wish::takes_any_token);
        let forced = self.wanted == Some(Reason::Forced) || self.waiters.any(|w| w == Wish::Forced);

        let holds_back = due && (self.first_use || self.policy.wait_for_early_refresh);
        if blocked {
            self.wake_with_suspect(cx, Duration::MAX);
        }
        if blocked || (has_token && !holds_back) {
            self.wake_with_token(cx, Wish::takes_any_token, false);
        }
        self.wanted = match () {
            () if !self.can_exchange() => {
                self.wake_with_token(cx, Wish::is_for_token, false);
                None
            }
            () if forced => Some(Reason::Forced),
            () if blocked || !demand => None,
            () if has_token => due.then_some(Reason::Early),
            () => Some(self.shortfall()),
        };
    }

    pub(super) fn unsaved(&self) -> Option<Unsaved> {
        match self.sync {
            Sync::Unsaved(unsaved) => Some(unsaved),
            Sync::Unread | Sync::Clean => None,
        }
    }

    pub(super) fn is_save_overdue(&self) -> bool {
        self.unsaved().is_some_and(|unsaved| unsaved.patience.is_none())
    }
}
