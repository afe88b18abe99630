//! Answering callers, now or after a wait.

use alloc::format;
use core::time::Duration;

use crate::machine::parts::context::Context;
use crate::machine::parts::suspicion::Suspicion;
use crate::machine::parts::waiters::Awaited;
use crate::machine::{Action, Answer, Lease, Machine};
use crate::{Error, ErrorKind, Moment, Policy};

impl<T: Clone> Machine<T> {
    pub(super) fn wait(&mut self, cx: &mut Context<T>, awaited: Awaited) {
        if awaited.is_for_token() && self.waiters.len() >= self.policy.max_waiters {
            let message = format!(
                "{} callers are already waiting for a token; send fewer at once, or raise \
                 Policy::max_waiters",
                self.policy.max_waiters
            );
            let error = Error::new(ErrorKind::Transient, message);
            return cx.answer(Answer::Failed(error.with_retry_after(self.policy.min_backoff)));
        }
        let id = self.waiters.push(awaited, cx.after(self.policy.wait_timeout));
        cx.push(Action::Wait(id));
    }

    pub(super) fn answer_now(&mut self, cx: &mut Context<T>, awaited: Awaited) {
        let now = cx.now;
        let admit = |suspicion: &mut Suspicion, policy: &Policy| {
            awaited == Awaited::Send && suspicion.admit(policy, now.monotonic())
        };
        let suspect = self.lend_suspect(now, false, admit);
        cx.answer(suspect.unwrap_or_else(|| self.token_or_error(now, false)));
    }

    pub(crate) fn wake(
        &mut self,
        cx: &mut Context<T>,
        pick: impl Fn(Awaited) -> bool,
        with: Answer<T>,
    ) {
        cx.wake(self.waiters.take(pick), || with);
    }

    /// Gives the picked waiters the good token, else the reason why there is none.
    pub(super) fn wake_with_token(
        &mut self,
        cx: &mut Context<T>,
        pick: impl Fn(Awaited) -> bool,
        waited: bool,
    ) {
        let now = cx.now;
        cx.wake(self.waiters.take(pick), || self.token_or_error(now, waited));
    }

    /// No new token is coming for the waiters whose deadline is `limit` or earlier. Whoever can
    /// use the old one gets it (G6).
    pub(super) fn fall_back(&mut self, cx: &mut Context<T>, limit: Duration) {
        let now = cx.now;
        if let Some(suspect) = self.lend_suspect(now, true, |suspicion, _| suspicion.is_open()) {
            cx.wake(self.waiters.take_until(limit, |it| it == Awaited::Send), || suspect);
        } else if self.good_token(now).is_some() && !self.is_stale(now) {
            let waiters = self.waiters.take_until(limit, Awaited::takes_any_token);
            cx.wake(waiters, || self.token_or_error(now, false));
        }
    }

    /// Ends everyone's wait for a new token.
    pub(super) fn turn_away(&mut self, cx: &mut Context<T>, error: Error) {
        self.demand = None;
        self.fall_back(cx, Duration::MAX);
        // After a look that came back too late, the good token is lent once that has been dealt with.
        let has_looked = self.renewal.is_polling() && self.staleness.last_look_worked();
        let will_lend = has_looked && self.good_token(cx.now).is_some();
        let is_in_vain = |it: Awaited| it.is_for_token() && !(will_lend && it.takes_any_token());
        self.wake(cx, is_in_vain, Answer::Failed(error));
    }

    /// The current token, with a ticket that asks for whatever news the pauses need.
    pub(crate) fn lend(&self, waited: bool) -> Option<Lease<T>> {
        let mut lease = self.token.lend(self.replica.sign_in_name(), waited)?;
        lease.ticket.on_trial |= self.pause.is_watching();
        lease.ticket.after_cut_off = self.upload_pause.has_begun();
        Some(lease)
    }

    /// The good token if there is one (G6), else the reason why there is none.
    fn token_or_error(&mut self, now: Moment, waited: bool) -> Answer<T> {
        match self.good_token(now).and_then(|_| self.lend(waited)) {
            Some(lease) => {
                self.token.mark_used();
                Answer::Token(lease)
            }
            None => Answer::Failed(self.backoff.error(now).unwrap_or_else(no_sign_in)),
        }
    }

    /// The rejected token, if `admit` lets requests try it. Once the server has refused the grant
    /// too, the case is proven.
    fn lend_suspect(
        &mut self,
        now: Moment,
        waited: bool,
        admit: impl FnOnce(&mut Suspicion, &Policy) -> bool,
    ) -> Option<Answer<T>> {
        let may_lend = self.backoff.refusal().is_none() && !self.is_stale(now);
        let suspicion = self.token.live_suspicion(now).filter(|_| may_lend)?;
        admit(suspicion, &self.policy).then(|| self.lend(waited).map(Answer::Token))?
    }
}

pub(super) fn no_sign_in() -> Error {
    Error::new(ErrorKind::NeedsReauth, "nobody is signed in")
        .with_hint("pass a token response to sign_in, or give the builder a seed")
}
