//! What the parts add up to.

use crate::Moment;
use crate::machine::parts::token::Cached;
use crate::machine::{Machine, Reason, State};

impl<T: Clone> Machine<T> {
    pub(crate) fn state(&self, now: Moment) -> State {
        match self.backoff.until() {
            _ if self.closed => State::Closed,
            _ if self.backoff.needs_reauth() => State::NeedsReauth,
            Some(until) if !now.has_reached(until) => State::Failed,
            _ if self.demand.is_some() || self.token.is_staged() => State::Refreshing,
            _ if self.good_token(now).is_some() => State::Valid,
            _ => State::Empty,
        }
    }

    /// The token that may be handed out. A seed may not until the store is known to be empty.
    pub(crate) fn good_token(&self, now: Moment) -> Option<&Cached<T>> {
        self.token.current().filter(|token| !self.replica.is_unread() && token.is_good(now))
    }

    /// When a use of `token` will start a refresh.
    pub(crate) fn next_refresh(&self, token: &Cached<T>) -> Option<Moment> {
        let may_start = !self.backoff.needs_reauth() && self.demand.is_none();
        let point = token.refresh_at().filter(|_| may_start)?;
        Some(self.backoff.until().map_or(point, |until| point.later(until)))
    }

    /// Why there is no good token.
    pub(super) fn refresh_reason(&self) -> Reason {
        match self.token.current() {
            Some(token) if token.is_rejected() => Reason::Rejected,
            Some(_) => Reason::Expired,
            None => Reason::Missing,
        }
    }

    pub(super) fn can_exchange(&self) -> bool {
        self.self_service || self.replica.has_credential()
    }

    pub(super) fn wants_exchange(&self) -> bool {
        self.demand.is_some() && !self.token.is_staged()
    }
}
