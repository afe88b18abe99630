//! Whether one request is sent again (G4, G8, G10).

use super::event::{Answer, Budget, Event, Rejection};
use super::lease::{Lease, Ticket};
use crate::Error;
use crate::error::misuse;

/// The attempts of one request: send, judge, wait, resend.
///
/// 1. Get a token with [`Event::Send`], and call [`sending`](Self::sending).
/// 2. If the server takes it, give the machine the event from [`accepted`](Self::accepted).
/// 3. If not, give it the one from [`rejected`](Self::rejected), and its answer to
///    [`answered`](Self::answered), which says what comes next.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Attempts {
    /// The token of the last send.
    ticket: Option<Ticket>,
    rejections: u8,
    waited: bool,
    may_resend: bool,
}

/// What a request does after a rejection.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Next<T> {
    /// Call [`Attempts::sending`], and send it again with this token.
    Resend(Lease<T>),
    /// Give the caller the server's reply.
    Deliver,
    /// Give the caller this error.
    Fail(Error),
}

impl Attempts {
    /// A request that has not been sent.
    pub fn new() -> Self {
        Self::default()
    }

    /// The request is about to be sent with this token.
    ///
    /// # Errors
    ///
    /// If it was sent before as another sign-in, which can happen between a redirect's hops.
    #[inline]
    pub fn sending(&mut self, ticket: Ticket) -> Result<(), Error> {
        if self.ticket.is_some_and(|last| last.epoch != ticket.epoch) {
            return Err(sign_in_changed());
        }
        self.waited |= ticket.waited;
        self.ticket = Some(ticket);
        Ok(())
    }

    /// The same check against the request's attempts with another audience's machine.
    #[cfg(feature = "http")]
    pub(crate) fn follow(&self, other: &Self) -> Result<(), Error> {
        match self.ticket.zip(other.ticket) {
            Some((ours, theirs)) if ours.sign_in != theirs.sign_in => Err(sign_in_changed()),
            _ => Ok(()),
        }
    }

    /// The token of the last send, if it had one.
    pub fn ticket(&self) -> Option<Ticket> {
        self.ticket
    }

    /// The server did not reject the token. Nearly always the machine need not be told.
    #[inline]
    pub fn accepted<T>(&self) -> Option<Event<T>> {
        let resent = self.rejections > 0;
        let ticket = self.ticket.filter(|ticket| ticket.on_trial || resent)?;
        Some(Event::Accepted { ticket, resent })
    }

    /// In place of [`accepted`](Self::accepted), for a request with a large body.
    #[inline]
    pub fn uploaded<T>(&self) -> Option<Event<T>> {
        let ticket = self.ticket.filter(|ticket| ticket.after_cut_off && self.rejections == 0);
        ticket.map(Event::Uploaded).or_else(|| self.accepted())
    }

    /// The connection broke while a large body was being sent. A server that rejects a token
    /// often closes without reading the body, and its reply is then lost.
    ///
    /// The request may have been acted on, so it is not sent again, whatever the answer.
    pub fn cut_off<T>(&mut self) -> Option<Event<T>> {
        self.may_resend = false;
        let ticket = self.ticket.filter(|_| !self.waited)?;
        Some(Event::Rejected(Rejection { ticket, budget: Budget::CutOff }))
    }

    /// The server rejected the token. `replayable` is false if the body can be read only once.
    ///
    /// `None` if no token was sent: the reply stands.
    pub fn rejected<T>(&mut self, replayable: bool) -> Option<Event<T>> {
        let ticket = self.ticket?;
        self.rejections = self.rejections.saturating_add(1);
        // A third send is only for a request whose second token was old, and had died too.
        let has_sends_left = self.rejections == 1 || (self.rejections == 2 && !ticket.waited);
        self.may_resend = replayable && has_sends_left;
        let budget = match replayable {
            _ if self.waited || !has_sends_left => Budget::Spent,
            true => Budget::Full,
            false => Budget::NoResend,
        };
        Some(Event::Rejected(Rejection { ticket, budget }))
    }

    /// The machine has answered the event from [`rejected`](Self::rejected).
    pub fn answered<T>(&self, answer: Answer<T>) -> Next<T> {
        // Another request may have cleared the very token that this one was refused with.
        let is_new = |lease: &Lease<T>| {
            self.ticket.is_none_or(|it| it.generation != lease.ticket().generation)
        };
        match answer {
            Answer::Token(lease) if self.may_resend && is_new(&lease) => Next::Resend(lease),
            Answer::Failed(error) if self.may_resend => Next::Fail(error),
            _ => Next::Deliver,
        }
    }
}

fn sign_in_changed() -> Error {
    misuse("the sign-in changed during this request; make a new request")
}
