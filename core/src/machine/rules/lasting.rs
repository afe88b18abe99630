//! A token that has at least so long left, for a caller who cannot send again.
//!
//! Only an exchange can show how long a new token lasts. Once one has been made for such a caller, a
//! token that never had enough life serves for the first half of it. So no span causes a loop (G4).

use core::time::Duration;

use crate::Moment;
use crate::machine::parts::context::Context;
use crate::machine::parts::waiters::Awaited;
use crate::machine::{Answer, Machine, Reason, Ticket};

impl<T: Clone> Machine<T> {
    pub(crate) fn outlast(&mut self, cx: &mut Context<T>, ticket: Ticket, span: Duration) {
        if ticket.waited && self.token.is_current(ticket) {
            self.token.set_bought_to_last(true);
        }
        let awaited = Awaited::lasting(span);
        if self.closed || self.lasts_for(cx.now)(awaited) {
            self.acquire(cx, Awaited::Token);
        } else if self.may_poll(cx.now) {
            self.wait_for_poll(cx, awaited);
            self.wake_renewal(cx);
        } else if let Some(error) = self.backoff.error(cx.now) {
            cx.answer(Answer::Failed(error));
        } else {
            let is_good = self.good_token(cx.now).is_some();
            let reason = if is_good { Reason::Early } else { self.refresh_reason() };
            self.demand.get_or_insert(reason);
            self.wait(cx, awaited);
            self.wake_renewal(cx);
        }
    }

    /// After a load or a sign-in: answers those whom the token will do for, or who can have no other.
    pub(super) fn review_lasting(&mut self, cx: &mut Context<T>) {
        self.wake_with_token(cx, self.lasts_for(cx.now), false);
        if let Some(error) = self.backoff.error(cx.now) {
            self.wake(cx, Awaited::is_lasting, Answer::Failed(error));
        }
    }

    /// Picks the waiters whom the present token will do for.
    fn lasts_for(&self, now: Moment) -> impl Fn(Awaited) -> bool + use<T> {
        let left = self.good_token(now).map(|it| now.until(it.expires().unwrap_or(Moment::NEVER)));
        let age = now.wall().saturating_sub(self.replica.record().issued_at);
        let is_best = self.token.is_bought_to_last();
        let is_new = age < self.policy.min_refresh_gap;
        move |awaited| {
            let (Awaited::Lasting { seconds }, Some(left)) = (awaited, left) else { return false };
            let span = Duration::from_secs(seconds.into());
            let never_had_enough = left.saturating_add(age) <= span;
            left >= span || (is_best && (is_new || (never_had_enough && age < left)))
        }
    }
}
