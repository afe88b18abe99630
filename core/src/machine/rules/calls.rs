//! What each call is answered. `acquire` holds the whole lifecycle in one `match`.

use alloc::vec::Vec;
use core::time::Duration;

use super::answers::no_sign_in;
use crate::error::misuse;
use crate::machine::parts::context::Context;
use crate::machine::parts::mailbox::News;
use crate::machine::parts::renewal::Stage;
use crate::machine::parts::replica::{Known, Occasion};
use crate::machine::parts::waiters::Awaited;
use crate::machine::{Answer, Change, Machine, Reason, State};
use crate::{Issued, Moment};

impl<T: Clone> Machine<T> {
    pub(crate) fn acquire(&mut self, cx: &mut Context<T>, awaited: Awaited) {
        let now = cx.now;
        self.token.note_expiry(now);
        if self.look_first(cx, awaited) {
            return;
        }
        let is_due = self.good_token(now).map(|token| token.is_due(now));
        match (self.state(now), is_due) {
            (State::Closed, _) => return cx.answer(closed()),
            (State::Empty, _) => {
                self.demand = Some(self.refresh_reason());
                self.wait(cx, awaited);
            }
            (State::Valid | State::Refreshing, Some(false)) => self.answer_now(cx, awaited),
            (state @ (State::Valid | State::Refreshing), Some(true)) => {
                let starts_refresh = state == State::Valid;
                if starts_refresh {
                    self.demand = Some(Reason::Early);
                }
                // A program that exits after one request must not leave a refresh half done.
                let waits = starts_refresh && self.policy.wait_for_early_refresh;
                if waits || self.token.is_first_use() {
                    self.wait(cx, awaited)
                } else {
                    self.answer_now(cx, awaited)
                }
            }
            (State::Valid | State::Refreshing, None) => self.wait(cx, awaited),
            (State::Failed, None) if self.backoff.is_reread_due(now) => {
                self.backoff.begin_reread();
                self.demand = Some(self.refresh_reason());
                self.wait(cx, awaited);
            }
            (State::Failed | State::NeedsReauth, None) if self.may_poll(now) => {
                self.wait_for_poll(cx, awaited);
            }
            (State::Failed | State::NeedsReauth, _) => self.answer_now(cx, awaited),
        }
        self.wake_renewal(cx);
    }

    pub(crate) fn force_refresh(&mut self, cx: &mut Context<T>) {
        let has_nothing = !self.can_exchange() && !self.replica.is_stored();
        let obstacle = if has_nothing {
            self.backoff.error(cx.now)
        } else {
            self.backoff.demanded_wait(cx.now)
        };
        if self.closed {
            cx.answer(closed());
        } else if let Some(error) = obstacle {
            cx.answer(Answer::Failed(error));
        } else {
            if !self.backoff.needs_reauth() {
                self.backoff.open();
            }
            self.demand = Some(Reason::Forced);
            self.wait(cx, Awaited::Forced);
            self.wake_renewal(cx);
        }
    }

    pub(crate) fn sign_in(&mut self, cx: &mut Context<T>, issued: Issued<T>) {
        if self.closed {
            return cx.answer(closed());
        }
        let grant = self.replica.hash(Some(issued.credential()));
        let known = self.replica.recognise(self.replica.record(), grant);
        let is_exchanging = matches!(self.renewal.stage(), Some(Stage::Exchanging { .. }));
        // G2: its grant is spent, or is being spent, and ours is the one that lives on.
        let spent = match known {
            Some(Known::Present) if !is_exchanging => self.replica.record().spent.clone(),
            Some(_) => return cx.answer(Answer::Done),
            None => Vec::new(),
        };
        let last = self.replica.record().clone();
        if known.is_none() {
            // A revocation that is waiting was meant for the last sign-in.
            self.sign_out_to_revoke(cx);
        }
        self.begin_sign_in(cx, Occasion::User);
        self.replica.set_spent(spent);
        let token = self.time(issued, cx.now);
        self.replica.put(&token, cx.now);
        self.replica.complete_grant(&last);
        self.token.set(Some(token));
        self.token.mark_used();
        self.announce_sign_in(cx);
        if self.good_token(cx.now).is_some() {
            self.wake_with_token(cx, |it| it.is_for_token() && !it.is_lasting(), false);
        }
        self.review_demand(cx);
        self.save_sign_in(cx);
    }

    /// Works on a closed machine too: nothing may keep a user from signing out.
    pub(crate) fn sign_out(&mut self, cx: &mut Context<T>, occasion: Occasion) {
        self.begin_sign_in(cx, occasion);
        self.announce_sign_out(cx);
        self.save_sign_in(cx);
    }

    pub(crate) fn close(&mut self, cx: &mut Context<T>, awaited: Awaited) {
        self.closed = true;
        self.drop_idle_demand(cx);
        self.wait_until_idle(cx, awaited);
    }

    pub(crate) fn load_status(&mut self, cx: &mut Context<T>) {
        if self.renewal.stage().is_none() {
            self.poll_store(cx);
        }
        self.wait_until_idle(cx, Awaited::Idle);
    }

    /// Any renewal that is wanted already keeps the grant alive too.
    pub(crate) fn keep_alive(&mut self, cx: &mut Context<T>, max_idle: Duration) {
        let may_start = matches!(self.state(cx.now), State::Valid | State::Empty);
        if may_start && self.replica.record().needs_keep_alive(cx.now, max_idle) {
            self.demand = Some(Reason::KeepAlive);
            self.wake_renewal(cx);
        }
        self.wait_until_idle(cx, Awaited::Idle);
    }

    fn wait_until_idle(&mut self, cx: &mut Context<T>, awaited: Awaited) {
        if self.renewal.stage().is_none() && !self.replica.is_unsaved() {
            return cx.answer(Answer::Done);
        }
        self.wait(cx, awaited);
        self.wake_renewal(cx);
    }

    pub(crate) fn poll_store(&mut self, cx: &mut Context<T>) {
        if self.replica.is_stored() && !self.closed {
            self.polling.request();
        }
        self.wake_renewal(cx);
    }

    pub(super) fn begin_sign_in(&mut self, cx: &Context<T>, occasion: Occasion) {
        self.begin_epoch();
        if !matches!(occasion, Occasion::Seed) {
            self.mailbox.post(News::SignedInOrOut);
        }
        self.replica.begin_sign_in(
            occasion,
            self.token.epoch(),
            cx.now,
            cx.after(self.policy.save_patience),
        );
    }

    /// Forgets all about the last sign-in, so that nothing of it can come back (G8).
    pub(super) fn begin_epoch(&mut self) {
        self.token.begin_epoch();
        self.schedule.signed_in();
        self.backoff = Default::default();
        self.pause = Default::default();
        self.upload_pause = Default::default();
        self.demand = None;
    }

    pub(super) fn announce_sign_in(&mut self, cx: &mut Context<T>) {
        cx.notify(Change::SignedIn);
        self.end_resends(cx);
    }

    /// No request of the last sign-in is sent again as the next (G8).
    pub(super) fn end_resends(&mut self, cx: &mut Context<T>) {
        self.wake(cx, |awaited| awaited == Awaited::Resend, Answer::Done);
    }

    pub(super) fn announce_sign_out(&mut self, cx: &mut Context<T>) {
        self.require_sign_in();
        cx.notify(Change::SignedOut);
        self.wake(cx, Awaited::is_for_token, Answer::Failed(no_sign_in()));
    }

    pub(crate) fn require_sign_in(&mut self) {
        if !self.can_exchange() {
            self.backoff.require_reauth(no_sign_in());
        }
    }

    fn save_sign_in(&mut self, cx: &mut Context<T>) {
        if self.replica.is_stored() {
            self.wait(cx, Awaited::Saved)
        } else {
            cx.answer(Answer::Done)
        }
        self.restart_renewal(cx);
    }

    /// Whether to look in the store for a sign-in from elsewhere. A backoff of our own is short,
    /// and while something is unsaved, memory is newer than the store.
    pub(super) fn may_poll(&self, now: Moment) -> bool {
        (self.backoff.needs_reauth() || self.backoff.is_throttled(now))
            && self.replica.is_clean()
            && (self.renewal.is_loading() || self.polling.is_due(now))
    }

    pub(super) fn wait_for_poll(&mut self, cx: &mut Context<T>, awaited: Awaited) {
        if !self.renewal.is_loading() {
            self.polling.request();
        }
        self.wait(cx, awaited);
    }
}

fn closed<T>() -> Answer<T> {
    Answer::Failed(misuse("the keeper is closed; build a new one"))
}
