//! The order of a sign-out that the server is to hear of.
//!
//! A sign-out drops an exchange in flight, whose reply would have the token to revoke. So this one
//! waits until there is none: until our own renewal has ended, or with several audiences, until we
//! hold the lock under which they all exchange. It does not wait for a store that fails, or past
//! [`Policy::wait_timeout`](crate::Policy). What its save then replaces is the newest that any process had.

use core::time::Duration;

use crate::machine::parts::context::Context;
use crate::machine::parts::renewal::Stage;
use crate::machine::parts::replica::Occasion;
use crate::machine::parts::waiters::Awaited;
use crate::machine::{Answer, Machine, Record, Revoked, Revoking};

/// # Revocation
impl<T: Clone> Machine<T> {
    /// Begins on the calls that revoke what [`Event::Revoke`](crate::machine::Event::Revoke) has
    /// erased, and what earlier rounds could not.
    pub fn begin_revoking(&mut self) -> Revoking<T> {
        self.revocations.get_or_insert_default().begin_round()
    }

    /// Whether it has the only copy of a credential that an outage kept from being revoked.
    pub fn owes_revocation(&self) -> bool {
        self.revocations.as_ref().is_some_and(|it| it.is_worth_retrying())
    }
}

impl<T: Clone> Machine<T> {
    pub(crate) fn revoke(&mut self, cx: &mut Context<T>) {
        let held = self.credential().cloned();
        self.revocations.get_or_insert_default().request(cx.after(self.policy.wait_timeout), held);
        self.wait(cx, Awaited::Revocation);
        match self.renewal.stage() {
            // A refresh that has not begun need not happen.
            Some(Stage::Queued) if !self.backoff.reply_lost() => self.restart_renewal(cx),
            _ => self.wake_renewal(cx),
        }
    }

    pub(crate) fn on_revoked(&mut self, call: Revoked) {
        if let Some(revocations) = &mut self.revocations {
            revocations.revoked(call);
        }
    }

    /// When a sign-out that waits for an exchange gives up on that.
    pub(crate) fn revocation_deadline(&self) -> Option<Duration> {
        self.revocations.as_ref()?.deadline()
    }

    pub(crate) fn wants_revocation(&self) -> bool {
        self.revocation_deadline().is_some()
    }

    /// With the lock held: whether we have the newest grant that can be had, and so has the store.
    pub(super) fn may_revoke_under_lock(&self) -> bool {
        let owes_retry = self.backoff.reply_lost() && self.wants_exchange();
        self.wants_revocation() && !self.replica.is_unsaved() && !owes_retry
    }

    /// Makes the sign-out, if one is waiting.
    pub(super) fn sign_out_to_revoke(&mut self, cx: &mut Context<T>) {
        let Some(revocations) = self.revocations.as_mut().filter(|it| it.deadline().is_some())
        else {
            return;
        };
        revocations.sign_out(self.token.epoch(), self.replica.record(), self.replica.is_unsaved());
        self.begin_sign_in(cx, Occasion::User);
        self.announce_sign_out(cx);
        if !self.replica.is_stored() {
            self.end_revocation_save(cx);
        }
    }

    /// A save is about to replace `stored`.
    pub(super) fn note_replaced(&mut self, stored: &Record<T>) {
        let Some(revocations) = &mut self.revocations else { return };
        if stored.sign_in != self.replica.record().sign_in {
            revocations.replacing(stored);
        }
    }

    pub(super) fn end_revocation_save(&mut self, cx: &mut Context<T>) {
        if let Some(revocations) = &mut self.revocations {
            revocations.end_save();
            if !self.wants_revocation() {
                self.wake(cx, |awaited| awaited == Awaited::Revocation, Answer::Done);
            }
        }
    }
}
