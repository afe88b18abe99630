//! What a loaded record does to the lifecycle. `parts::replica` says which record wins.

use crate::machine::parts::context::Context;
use crate::machine::parts::replica::Comparison;
use crate::machine::parts::waiters::Awaited;
use crate::machine::{Answer, Change, Machine, Reason, Record, Refusal};
use crate::{Error, ErrorKind, Moment};

impl<T: Clone> Machine<T> {
    pub(super) fn reconcile(&mut self, cx: &mut Context<T>, stored: Option<Record<T>>) {
        match self.replica.compare(stored, self.token.epoch()) {
            Comparison::First(stored) => self.start_from(cx, stored),
            Comparison::Behind(None) => {}
            Comparison::Behind(Some(stored)) => self.note_replaced(&stored),
            Comparison::Same { is_newly_refused } => {
                // If anything was unsaved, the save landed though its acknowledgement did not. A
                // listener may still have missed it, but cannot keep the lock from others for long.
                if !self.listened || !self.replica.is_unsaved() || self.replica.is_save_overdue() {
                    self.saved(cx);
                }
                if is_newly_refused {
                    self.heed_refusal(cx);
                }
            }
            Comparison::Rotated => self.follow_rotation(cx),
            Comparison::Ahead(stored) => self.catch_up(cx, stored),
            Comparison::OtherSignIn(stored) => self.join_sign_in(cx, stored),
        }
        self.heed_other_audiences(cx);
        self.heed_throttle(cx);
    }

    /// The store's sign-in was made with other settings. We cannot use it, and it has ended ours.
    pub(super) fn leave_sign_in(&mut self, cx: &mut Context<T>, error: Error) {
        if self.replica.has_credential() {
            self.begin_epoch();
        }
        self.replica.clear();
        self.saved(cx);
        self.require_reauth(cx, error.with_kind(ErrorKind::NeedsReauth));
    }

    fn start_from(&mut self, cx: &mut Context<T>, stored: Option<Record<T>>) {
        self.replica.mark_saved();
        self.backoff.open();
        if let Some(stored) = stored {
            self.token.set(None);
            self.adopt(cx.now, stored);
        }
        self.require_sign_in();
        // Servers have refused good grants during outages, so a restart may try one again.
        let is_recent = |refusal: &Refusal| {
            cx.now.wall().saturating_sub(refusal.at) < self.policy.misconfigured_backoff
        };
        if self.replica.record().refusal.as_ref().is_some_and(is_recent)
            || self.replica.is_seed_due()
        {
            self.heed_refusal(cx);
        }
    }

    fn join_sign_in(&mut self, cx: &mut Context<T>, stored: Record<T>) {
        let was_signed_in = self.replica.has_credential();
        self.begin_epoch();
        self.saved(cx);
        self.adopt(cx.now, stored);
        if self.replica.has_credential() {
            self.announce_sign_in(cx);
            self.heed_refusal(cx);
        } else if was_signed_in && self.self_service {
            // It may have been another subject's sign-out, which is no reason to fail our callers.
            cx.notify(Change::SignedOut);
            self.end_resends(cx);
        } else if was_signed_in {
            self.announce_sign_out(cx);
        } else {
            self.require_sign_in();
        }
    }

    /// The token and its backoff are this audience's own, so they stay (G13).
    fn follow_rotation(&mut self, cx: &mut Context<T>) {
        self.demand.take_if(|reason| *reason == Reason::KeepAlive);
        self.backoff.forget_lost_reply();
        if self.backoff.needs_reauth() && self.replica.record().is_signed_in() {
            self.backoff.open();
        }
        self.heed_refusal(cx);
    }

    fn catch_up(&mut self, cx: &mut Context<T>, stored: Record<T>) {
        // Another host has kept the grant alive.
        self.demand.take_if(|reason| *reason == Reason::KeepAlive);
        // Without a demand, that exchange's own callers have been turned away.
        let has_exchanged = self.token.take_staged().is_some() && self.demand.is_some();
        self.saved(cx);
        self.backoff.open();
        self.backoff.forget_lost_reply();
        if self.adopt(cx.now, stored) {
            cx.notify(Change::Refreshed);
            // Our own exchange has been overtaken, and its waiters have had their one (G4).
            if has_exchanged {
                self.wake_with_token(cx, Awaited::takes_any_token, true);
            }
        }
        self.require_sign_in();
        self.heed_refusal(cx);
    }

    /// Takes over `stored`. Returns whether it held a good token; if not, ours stays (G6).
    fn adopt(&mut self, now: Moment, stored: Record<T>) -> bool {
        match self.replica.adopt(stored, now) {
            Some(token) if token.is_good(now) => {
                self.publish(now, token);
                return true;
            }
            expired if self.token.current().is_none() => self.token.set(expired),
            // The record no longer tells our token's age, so that cannot pass for the best to be had.
            _ => self.token.set_bought_to_last(false),
        }
        false
    }

    /// Takes another machine's word that the grant is dead, unless told to try anyway.
    fn heed_refusal(&mut self, cx: &mut Context<T>) {
        let Some(refusal) = &self.replica.record().refusal else { return };
        if self.replica.is_seed_due() {
            self.token.make_due();
        } else if self.demand != Some(Reason::Forced) {
            self.require_reauth(cx, Error::new(ErrorKind::NeedsReauth, refusal.message.clone()));
        }
    }

    /// Keeps a wait that the server asked of any machine, even if told to refresh.
    fn heed_throttle(&mut self, cx: &mut Context<T>) {
        let Some(left) = self.replica.record().throttle.and_then(|it| it.left(cx.now.wall()))
        else {
            return;
        };
        let error = self.backoff.throttle(cx.now, left.min(self.policy.max_retry_after));
        if self.backoff.needs_reauth() {
            self.demand = None;
            self.wake(cx, |awaited| awaited == Awaited::Forced, Answer::Failed(error));
        } else {
            self.turn_away(cx, error);
        }
    }
}
