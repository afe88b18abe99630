//! What an API's word on the token leads to.

use alloc::sync::Arc;

use super::answers::no_sign_in;
use crate::machine::event::Budget;
use crate::machine::parts::context::Context;
use crate::machine::parts::waiters::Awaited;
use crate::machine::{Answer, Machine, Rejection, Ticket};
use crate::{Error, ErrorKind, Moment};

impl<T: Clone> Machine<T> {
    pub(crate) fn on_rejected(&mut self, cx: &mut Context<T>, rejection: Rejection) {
        let Rejection { ticket, budget } = rejection;
        let now = cx.now;
        if ticket.epoch != self.token.epoch() {
            // G8: a request is never replayed as another sign-in.
            let signed_out = !self.can_exchange();
            return cx.answer(if signed_out { Answer::Failed(no_sign_in()) } else { Answer::Done });
        }
        let is_current = self.token.is_current(ticket);
        if let Some(suspicion) = self.token.suspicion().filter(|_| is_current && ticket.suspect) {
            suspicion.strike();
        }
        match budget {
            Budget::Full => self.reject(now, ticket),
            Budget::NoResend => self.invalidate(now, ticket),
            Budget::Spent if ticket.suspect => self.reject(now, ticket),
            Budget::Spent => self.pause.blame(&self.policy, now, ticket.generation),
            Budget::CutOff if !is_current || self.upload_pause.is_on(now) => {}
            Budget::CutOff => {
                self.upload_pause.blame(&self.policy, now, ticket.generation);
                self.reject(now, ticket);
            }
        }
        match (self.good_token(now).is_some(), budget) {
            (true, _) if is_current => cx.answer(Answer::Done),
            (false, Budget::Spent) if ticket.suspect => {
                cx.answer(Answer::Failed(self.backoff.error(now).unwrap_or_else(no_replacement)));
            }
            (false, Budget::Spent) => cx.answer(Answer::Done),
            _ => self.acquire(cx, Awaited::Resend),
        }
    }

    pub(crate) fn on_challenged(
        &mut self,
        cx: &mut Context<T>,
        rejection: Rejection,
        claims: Arc<str>,
    ) {
        if self.token.is_current(rejection.ticket) {
            self.token.set_claims(claims);
        }
        self.on_rejected(cx, rejection);
    }

    /// A rejection from a caller who will not resend, and so will never report that the new
    /// token was refused too. The token's age has to tell.
    pub(crate) fn invalidate(&mut self, now: Moment, ticket: Ticket) {
        if self.token.is_current(ticket) && self.token.is_early_in_trial(now) {
            self.pause.blame(&self.policy, now, ticket.generation);
        }
        self.reject(now, ticket);
    }

    pub(crate) fn on_accepted(&mut self, ticket: Ticket, resent: bool) {
        if self.token.is_current(ticket) {
            self.token.accept(ticket);
            self.pause.accepted();
            if resent {
                self.pause.helped();
            }
        }
    }

    pub(crate) fn on_uploaded(&mut self, ticket: Ticket) {
        if self.token.is_current(ticket) {
            self.upload_pause = Default::default();
        }
        self.on_accepted(ticket, false);
    }

    /// G3: only the current token counts. G4: and not during a pause.
    fn reject(&mut self, now: Moment, ticket: Ticket) {
        if self.token.is_current(ticket) {
            self.pause.rejected(&self.policy, now);
            if !self.pause.is_on(now) {
                self.token.reject();
            }
        }
    }
}

fn no_replacement() -> Error {
    Error::new(ErrorKind::Transient, "the token was rejected, and no other can be had yet")
}
