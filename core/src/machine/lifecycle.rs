//! What each call is answered. `acquire` holds the whole lifecycle in one `match`.

use alloc::format;
use core::time::Duration;

use super::event::Budget;
use super::suspicion::Suspicion;
use super::waiters::Wish;
use super::{
    Action, Answer, Change, Machine, Overrules, Reason, Rejection, Standing, State, Sync, Ticket,
    Turn, Unsaved,
};
use crate::error::Cause;
use crate::{Error, ErrorKind, Issued, Moment, Policy};

impl<T: Clone> Machine<T> {
    pub(super) fn acquire(&mut self, cx: &mut Turn<T>, wish: Wish) {
        let now = cx.now;
        if let Some(token) = self.token.as_mut().filter(|token| !token.is_live(now)) {
            // Setting the clock back must not revive a token that was seen to expire.
            token.expires = Some(Moment::default());
        }
        let good = self.good_token(now);
        let (has_token, due) = (good.is_some(), good.is_some_and(|token| token.is_due(now)));
        match self.state(now) {
            State::Closed => return cx.answer(closed()),
            State::Empty => {
                self.wanted = Some(self.shortfall());
                self.wait(cx, wish);
            }
            State::Valid | State::Refreshing if has_token => {
                let starts = due && self.staged.is_none() && self.wanted.is_none();
                if starts {
                    self.wanted = Some(Reason::Early);
                }
                // A program that exits after one request must not leave a refresh half done.
                let waits =
                    (due && self.first_use) || (starts && self.policy.wait_for_early_refresh);
                if waits { self.wait(cx, wish) } else { self.answer_now(cx, wish) }
            }
            State::Valid | State::Refreshing => self.wait(cx, wish),
            State::Failed | State::NeedsReauth if !has_token && self.may_look(now) => {
                self.look_wanted |= !self.is_looking();
                self.wait(cx, wish);
            }
            State::Failed | State::NeedsReauth => self.answer_now(cx, wish),
        }
        self.wake_renewal(cx);
    }

    pub(super) fn on_rejected(&mut self, cx: &mut Turn<T>, rejection: Rejection) {
        let Rejection { ticket, budget } = rejection;
        if ticket.epoch != self.epoch {
            // G8: a request is never replayed as another sign-in.
            let signed_out = !self.can_exchange();
            return cx.answer(if signed_out { Answer::Failed(no_sign_in()) } else { Answer::Done });
        }
        let is_present = ticket.generation == self.generation;
        if let Some(suspicion) = self.suspicion().filter(|_| is_present && ticket.suspect) {
            suspicion.strike();
        }
        match budget {
            Budget::Full => self.discard(cx.now, ticket),
            Budget::NoResend => self.invalidate(cx.now, ticket),
            Budget::Spent if ticket.suspect => self.discard(cx.now, ticket),
            Budget::Spent => self.pause.blame(&self.policy, cx.now, ticket.generation),
            Budget::CutOff if !is_present || self.upload_pause.is_on(cx.now) => {}
            Budget::CutOff => {
                self.upload_pause.blame(&self.policy, cx.now, ticket.generation);
                self.discard(cx.now, ticket);
            }
        }
        let has_token = self.good_token(cx.now).is_some();
        let gives_up = budget == Budget::Spent && !has_token;
        if gives_up && ticket.suspect {
            let message = "the token was rejected, and no other can be had yet";
            let error = self.obstacle(cx.now);
            cx.answer(Answer::Failed(
                error.unwrap_or_else(|| Error::new(ErrorKind::Transient, message)),
            ));
        } else if gives_up || (has_token && is_present) {
            cx.answer(Answer::Done);
        } else {
            self.acquire(cx, Wish::Resend);
        }
    }

    /// A rejection from a caller who will not resend, and so will never report that the new
    /// token was refused too. The token's age has to tell.
    pub(super) fn invalidate(&mut self, now: Moment, ticket: Ticket) {
        let trial = self.token.as_ref().and_then(|token| token.trial);
        if ticket.generation == self.generation && trial.is_some_and(|end| !now.has_reached(end)) {
            self.pause.blame(&self.policy, now, ticket.generation);
        }
        self.discard(now, ticket);
    }

    fn discard(&mut self, now: Moment, ticket: Ticket) {
        // G3: only the present token counts. G4: and not during a pause.
        if let Some(token) = self.token.as_mut().filter(|_| ticket.generation == self.generation) {
            self.pause.rejected(&self.policy, now);
            if !self.pause.is_on(now) {
                token.suspicion.get_or_insert_default();
            }
        }
    }

    pub(super) fn on_accepted(&mut self, ticket: Ticket, resent: bool) {
        if let Some(token) = self.token.as_mut().filter(|_| ticket.generation == self.generation) {
            token.trial = None;
            // An answer to an older request says nothing of a rejection that came after it.
            token.suspicion.take_if(|_| ticket.suspect);
            self.pause.accepted();
            if resent {
                self.pause.helped();
            }
        }
    }

    pub(super) fn on_uploaded(&mut self, ticket: Ticket) {
        if ticket.generation == self.generation {
            self.upload_pause = Default::default();
        }
        self.on_accepted(ticket, false);
    }

    fn suspicion(&mut self) -> Option<&mut Suspicion> {
        self.token.as_mut()?.suspicion.as_mut()
    }

    /// The rejected token, if `admit` lets requests try it. Once the server has refused the grant
    /// too, the case is proven.
    fn lend_suspect(
        &mut self,
        now: Moment,
        waited: bool,
        admit: impl FnOnce(&mut Suspicion, &Policy) -> bool,
    ) -> Option<Answer<T>> {
        if matches!(&self.standing, Standing::NeedsReauth(why) if !why.is(Cause::NothingToPresent))
        {
            return None;
        }
        let token = self.token.as_mut().filter(|token| token.is_live(now))?;
        let is_admitted = admit(token.suspicion.as_mut()?, &self.policy);
        let token = self.token.as_ref().filter(|_| is_admitted)?;
        Some(Answer::Token(self.lend(token, waited)))
    }

    /// No new token is coming for the requests whose deadline is `limit` or earlier.
    pub(super) fn wake_with_suspect(&mut self, cx: &mut Turn<T>, limit: Duration) {
        if let Some(answer) = self.lend_suspect(cx.now, true, |it, _| it.is_open()) {
            let waiters = self.waiters.take_until(limit, |wish| wish == Wish::Send);
            if !waiters.is_empty() {
                cx.actions.push(Action::Wake(waiters, answer));
            }
        }
    }

    pub(super) fn force_refresh(&mut self, cx: &mut Turn<T>) {
        let barred = match self.standing {
            Standing::Good => false,
            Standing::Failed { by_server, .. } => by_server,
            Standing::NeedsReauth(_) => !self.can_exchange() && !self.stored,
        };
        if self.closed {
            cx.answer(closed());
        } else if let Some(error) = self.obstacle(cx.now).filter(|_| barred) {
            cx.answer(Answer::Failed(error));
        } else {
            if let Standing::Failed { .. } = self.standing {
                self.standing = Standing::Good;
            }
            self.wanted = Some(Reason::Forced);
            self.wait(cx, Wish::Forced);
            self.wake_renewal(cx);
        }
    }

    pub(super) fn sign_in(&mut self, cx: &mut Turn<T>, issued: Issued<T>) {
        if self.closed {
            return cx.answer(closed());
        }
        self.begin_sign_in(cx, false);
        self.token = Some(self.hold(issued, cx.now));
        self.first_use = false;
        cx.notify(Change::SignedIn);
        self.wake(cx, |wish| wish == Wish::Resend, Answer::Done);
        if self.good_token(cx.now).is_some() {
            self.wake_with_token(cx, Wish::is_for_token, false);
        }
        self.review_demand(cx);
        self.save_sign_in(cx);
    }

    /// Works on a closed machine too: nothing may keep a user from signing out.
    pub(super) fn sign_out(&mut self, cx: &mut Turn<T>, is_reset: bool) {
        self.begin_sign_in(cx, is_reset);
        self.announce_sign_out(cx);
        self.save_sign_in(cx);
    }

    pub(super) fn close(&mut self, cx: &mut Turn<T>) {
        self.closed = true;
        self.drop_idle_demand(cx);
        if self.renewal.is_none() && self.unsaved().is_none() {
            return cx.answer(Answer::Done);
        }
        self.wait(cx, Wish::Closed);
        self.wake_renewal(cx);
    }

    pub(super) fn look(&mut self, cx: &mut Turn<T>) {
        self.look_wanted |= self.stored && !self.closed;
        self.wake_renewal(cx);
    }

    pub(super) fn expire_waiters(&mut self, cx: &mut Turn<T>) {
        let limit = cx.now.monotonic();
        if self.renewal.as_ref().is_some_and(|renewal| limit < renewal.thawed) {
            return;
        }
        self.wake_with_suspect(cx, limit);
        if self.good_token(cx.now).is_some() {
            let late = self.waiters.take_until(limit, Wish::takes_any_token);
            if !late.is_empty() {
                let answer = self.present_answer(cx.now, false);
                cx.actions.push(Action::Wake(late, answer));
            }
        }
        let late = self.waiters.take_until(limit, |wish| wish != Wish::Closed);
        if !late.is_empty() {
            let (kind, subject) = self.holdup();
            let message = format!("gave up after {:?} on {subject}", self.policy.wait_timeout);
            cx.actions.push(Action::Wake(late, Answer::Failed(Error::new(kind, message))));
        }
    }

    /// Forgets all about the last sign-in, so that nothing of it can come back (G8).
    pub(super) fn begin_epoch(&mut self) {
        self.epoch += 1;
        self.generation += 1;
        (self.token, self.staged, self.wanted) = (None, None, None);
        self.reply_lost = false;
        (self.failures, self.repeats) = (0, 0);
        self.standing = Standing::Good;
        (self.pause, self.upload_pause) = Default::default();
    }

    pub(super) fn announce_sign_out(&mut self, cx: &mut Turn<T>) {
        self.require_sign_in();
        cx.notify(Change::SignedOut);
        self.wake(cx, Wish::is_for_token, Answer::Failed(no_sign_in()));
    }

    pub(super) fn require_sign_in(&mut self) {
        if !self.can_exchange() {
            self.standing = Standing::NeedsReauth(no_sign_in());
        }
    }

    pub(super) fn can_exchange(&self) -> bool {
        self.self_service || self.record.credential.is_some()
    }

    /// Why there is no good token.
    pub(super) fn shortfall(&self) -> Reason {
        match &self.token {
            Some(token) if token.suspicion.is_some() => Reason::Rejected,
            Some(_) => Reason::Expired,
            None => Reason::Missing,
        }
    }

    pub(super) fn begin_sign_in(&mut self, cx: &Turn<T>, is_reset: bool) {
        self.begin_epoch();
        self.record = self.record.successor(self.dice.sign_in(self.epoch));
        if self.stored {
            let patience = Some(cx.after(self.policy.save_patience));
            let follows_reset =
                self.unsaved().is_some_and(|it| it.overrules == Overrules::Everything);
            let overrules = if is_reset || follows_reset {
                Overrules::Everything
            } else {
                Overrules::OtherSettings
            };
            self.sync = Sync::Unsaved(Unsaved { replaces: None, patience, overrules });
        }
    }

    fn save_sign_in(&mut self, cx: &mut Turn<T>) {
        if self.stored {
            self.wait(cx, Wish::Saved)
        } else {
            cx.answer(Answer::Done)
        }
        self.restart_renewal(cx);
    }

    /// Whether to look in the store for a sign-in from elsewhere.
    fn may_look(&self, now: Moment) -> bool {
        // A backoff of our own is short. While something is unsaved, memory is newer than the store.
        self.stored
            && !matches!(self.standing, Standing::Failed { by_server: false, .. })
            && self.sync == Sync::Clean
            && (self.is_looking() || now.has_reached(self.next_look))
    }

    fn wait(&mut self, cx: &mut Turn<T>, wish: Wish) {
        if wish.is_for_token() && self.waiters.len() >= self.policy.max_waiters {
            let message = format!(
                "{} callers are already waiting for a token; send fewer at once, or raise \
                 Policy::max_waiters",
                self.policy.max_waiters
            );
            let error = Error::new(ErrorKind::Transient, message);
            return cx.answer(Answer::Failed(error.with_retry_after(self.policy.min_backoff)));
        }
        let id = self.waiters.push(wish, cx.after(self.policy.wait_timeout));
        cx.actions.push(Action::Wait(id));
    }

    fn answer_now(&mut self, cx: &mut Turn<T>, wish: Wish) {
        let admit = |it: &mut Suspicion, policy: &Policy| {
            wish == Wish::Send && it.admit(policy, cx.now.monotonic())
        };
        let suspect = self.lend_suspect(cx.now, false, admit);
        let answer = suspect.unwrap_or_else(|| self.present_answer(cx.now, false));
        cx.answer(answer);
    }

    /// The good token if there is one (G6), else the reason why there is none.
    fn present_answer(&mut self, now: Moment, waited: bool) -> Answer<T> {
        match self.good_token(now).map(|token| self.lend(token, waited)) {
            Some(lease) => {
                self.first_use = false;
                Answer::Token(lease)
            }
            None => Answer::Failed(self.obstacle(now).unwrap_or_else(no_sign_in)),
        }
    }

    /// Gives the picked waiters the good token, else the reason why there is none.
    pub(super) fn wake_with_token(
        &mut self,
        cx: &mut Turn<T>,
        pick: impl Fn(Wish) -> bool,
        waited: bool,
    ) {
        let waiters = self.waiters.take(pick);
        if !waiters.is_empty() {
            let answer = self.present_answer(cx.now, waited);
            cx.actions.push(Action::Wake(waiters, answer));
        }
    }

    pub(super) fn wake(&mut self, cx: &mut Turn<T>, pick: impl Fn(Wish) -> bool, with: Answer<T>) {
        let waiters = self.waiters.take(pick);
        if !waiters.is_empty() {
            cx.actions.push(Action::Wake(waiters, with));
        }
    }
}

fn no_sign_in() -> Error {
    Error::new(ErrorKind::NeedsReauth, "nobody is signed in")
        .with_hint("pass a token response to sign_in, or give the builder a seed")
}

fn closed<T>() -> Answer<T> {
    Answer::Failed(Error::new(ErrorKind::Usage, "the keeper is closed; build a new one"))
}
