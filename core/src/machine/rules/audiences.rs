//! What the audiences of one sign-in tell each other, and what each makes of it (G13).

use crate::Error;
use crate::machine::parts::context::Context;
use crate::machine::parts::mailbox::News;
use crate::machine::parts::renewal::{Retry, Stage};
use crate::machine::parts::waiters::Awaited;
use crate::machine::{Answer, Change, Event, Machine, Reason, Role, Turn};

/// # Several audiences
///
/// Give each audience a machine with its [`Role`], all on one store.
impl<T: Clone> Machine<T> {
    /// Its place among the audiences.
    pub fn role(&self) -> Role {
        self.mailbox.role()
    }

    /// An event for the machine of every other audience. Ask after every event.
    pub fn take_message(&mut self) -> Option<Event<T>> {
        Some(match self.mailbox.take_news(self.renewal.stage())? {
            News::SignedInOrOut => self.superseding(),
            News::BoughtForLastSubject => Event::BoughtForLastSubject,
            news @ (News::GrantChanged | News::GrantRefused | News::SeedSpent) => {
                let error = self.backoff.refusal().filter(|_| news == News::GrantRefused);
                let refusal = self.replica.hash(self.credential()).zip(error.cloned());
                let used_seeds = self.replica.record().used_seeds.clone();
                if refusal.is_none() && used_seeds.is_empty() {
                    Event::StoreChanged
                } else {
                    Event::GrantChanged { used_seeds, refusal }
                }
            }
        })
    }

    /// After a sign-in or sign-out here: the event for the machines of further audiences.
    /// [`take_message`](Self::take_message) gives it at the right time.
    pub fn superseding(&self) -> Event<T> {
        let sign_in = self.replica.record().sign_in;
        match self.replica.hash(self.credential()) {
            Some(grant) => Event::SupersededBy { sign_in, grant },
            None => Event::Superseded(sign_in),
        }
    }

    /// Where its renewal stands, to be compared with the other audiences'.
    pub fn turn(&self) -> Turn {
        Turn {
            role: self.role(),
            is_polling: self.renewal.is_polling(),
            is_locking: self.renewal.stage() == Some(&Stage::Locking),
            is_unsaved: self.replica.is_unsaved(),
            is_ahead_of_store: self.is_ahead_of_store(),
        }
    }
}

impl<T: Clone> Machine<T> {
    /// Whether memory has a grant that the store lacks, or an exchange may be about to bring one.
    pub(crate) fn is_ahead_of_store(&self) -> bool {
        let stage = self.renewal.stage();
        self.replica.is_unsaved()
            || matches!(stage, Some(Stage::Exchanging { .. } | Stage::Delaying(Retry::Exchange)))
    }

    pub(crate) fn flush(&mut self, cx: &mut Context<T>) {
        if !self.is_ahead_of_store() {
            return cx.answer(Answer::Done);
        }
        self.wait(cx, Awaited::Flushed);
        match self.renewal.stage() {
            // The caller may have less time than the delay, and should hear why the save fails.
            Some(Stage::Delaying(Retry::Save)) => self.lock(cx),
            _ => self.wake_renewal(cx),
        }
    }

    /// Drops all of the last sign-in, and goes by the store from now on.
    pub(crate) fn on_superseded(&mut self, cx: &mut Context<T>, sign_in: u64) {
        if !self.replica.is_stored() || self.replica.record().sign_in == sign_in {
            return;
        }
        // What it had bought is gone, and its next load will be like the first, which announces nothing.
        if self.self_service && self.token.current().is_some() {
            cx.notify(Change::SignedOut);
        }
        // Unless the main audience saves this too, the seed would one day count as new (G2, G8).
        if self.replica.is_unsaved() && !self.replica.record().used_seeds.is_empty() {
            self.mailbox.post(News::SeedSpent);
        }
        self.begin_epoch();
        self.replica.forget();
        self.wake(cx, |awaited| matches!(awaited, Awaited::Resend | Awaited::Saved), Answer::Done);
        self.demand = self.waiters.any(Awaited::is_for_token).then_some(Reason::Missing);
        if self.renewal.stage().is_some() {
            self.stop_step(cx);
            self.unlock(cx);
        }
    }

    /// A refusal counts only after a look in the store, which may have something newer (G7).
    pub(crate) fn on_grant_changed(
        &mut self,
        cx: &mut Context<T>,
        used_seeds: &[u64],
        refusal: Option<(u64, Error)>,
    ) {
        self.replica.remember_seeds(used_seeds);
        if let Some((grant, error)) = refusal {
            self.mailbox.hear_of_refusal(grant, error);
            // A dead grant needs no slot, lock or next try, and the wait would hold the news back.
            match self.renewal.stage() {
                _ if self.replica.is_unsaved() => {}
                Some(Stage::Queued) => self.renewal.end(),
                Some(Stage::Locking) => {
                    self.stop_step(cx);
                    self.unlock(cx);
                }
                Some(Stage::Exchanging { .. } | Stage::Delaying(Retry::Exchange))
                    if self.demand == Some(Reason::Forced) =>
                {
                    self.heed_other_audiences(cx);
                }
                Some(Stage::Delaying(Retry::Exchange)) if self.is_refused_elsewhere() => {
                    self.lock(cx);
                }
                _ => {}
            }
        }
        self.poll_store(cx);
    }

    /// Whether another audience was refused our grant, and we have yet to look in the store.
    pub(super) fn is_refused_elsewhere(&self) -> bool {
        self.replica.hash(self.replica.grant()).is_some_and(|ours| self.mailbox.has_refusal(ours))
    }

    /// After a load: takes another audience's word that our grant is dead.
    pub(super) fn heed_other_audiences(&mut self, cx: &mut Context<T>) {
        let Some((grant, error)) = self.mailbox.take_refusal() else { return };
        if self.replica.hash(self.replica.grant()) == Some(grant) && !self.backoff.needs_reauth() {
            if self.demand == Some(Reason::Forced) {
                // The grant is tried all the same, and that may take long or show nothing.
                self.backoff.require_reauth(error.clone());
                cx.notify(Change::NeedsReauth(error));
            } else {
                self.replica.spend_seed();
                self.refuse(cx, error);
            }
        }
    }
}
