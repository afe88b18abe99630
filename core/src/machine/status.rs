//! What can be read off a machine without changing it.

use core::time::Duration;

use super::{Held, Lease, Machine, Standing, Sync, Ticket};
use crate::{Error, Moment};

/// Where the lifecycle stands.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum State {
    /// There is no usable token, and the next caller will set about getting one.
    Empty,
    /// There is a good token.
    Valid,
    /// A new token is on its way.
    Refreshing,
    /// The last renewal failed, and its backoff has not ended.
    Failed,
    /// There is no sign-in, or the server has refused it.
    NeedsReauth,
    /// No more calls are taken.
    Closed,
}

/// A report on a credential, free of secrets.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Status {
    /// Where the lifecycle stands.
    pub state: State,
    /// Why, in [`State::Failed`] and [`State::NeedsReauth`].
    pub error: Option<Error>,
    /// The time left to the good token, if there is one and its lifetime is known.
    pub expires_in: Option<Duration>,
    /// The time until a use of the good token will start a refresh.
    pub refresh_in: Option<Duration>,
    /// When the credential was last obtained, since the Unix epoch.
    pub refreshed_at: Option<Duration>,
    /// Whether memory holds something that the store does not have yet.
    pub unsaved: bool,
}

impl<T: Clone> Machine<T> {
    /// A report as of `now`.
    pub fn status(&self, now: Moment) -> Status {
        let token = self.good_token(now);
        Status {
            state: self.state(now),
            error: self.obstacle(now),
            expires_in: token.and_then(|token| token.expires).map(|at| now.until(at)),
            refresh_in: token.and_then(|token| self.next_refresh(token)).map(|at| now.until(at)),
            refreshed_at: self.record.credential.as_ref().map(|_| self.record.issued_at),
            unsaved: self.unsaved().is_some(),
        }
    }

    /// A token, and a moment before which [`Event::Acquire`](super::Event::Acquire) would do
    /// nothing but hand it out.
    ///
    /// A driver can publish this to readers who take no lock. Ask again after every event.
    pub fn fresh(&self) -> Option<(Lease<T>, Moment)> {
        let save_is_stalled = self.unsaved().is_some() && self.renewal.is_none();
        if self.closed || self.first_use || save_is_stalled {
            return None;
        }
        let token = self.token.as_ref().filter(|token| token.suspicion.is_none())?;
        let expiry = token.expires.unwrap_or(Moment::NEVER);
        let until = self.next_refresh(token).map_or(expiry, |point| point.earlier(expiry));
        Some((self.lend(token, false), until))
    }

    /// The newest credential, whether or not it is usable.
    pub fn credential(&self) -> Option<&T> {
        self.record.credential.as_ref()
    }

    pub(super) fn state(&self, now: Moment) -> State {
        match self.standing {
            _ if self.closed => State::Closed,
            Standing::NeedsReauth(_) => State::NeedsReauth,
            Standing::Failed { until, .. } if !now.has_reached(until) => State::Failed,
            _ if self.wanted.is_some() || self.staged.is_some() => State::Refreshing,
            _ if self.good_token(now).is_some() => State::Valid,
            _ => State::Empty,
        }
    }

    /// The token that may be handed out. A seed may not until the store is known to be empty.
    pub(super) fn good_token(&self, now: Moment) -> Option<&Held<T>> {
        self.token.as_ref().filter(|token| self.sync != Sync::Unread && token.is_good(now))
    }

    pub(super) fn lend(&self, token: &Held<T>, waited: bool) -> Lease<T> {
        let suspect = token.suspicion.is_some();
        token.lend(Ticket {
            epoch: self.epoch,
            generation: self.generation,
            waited,
            on_trial: suspect || token.trial.is_some() || self.pause.is_watching(),
            suspect,
            after_cut_off: self.upload_pause.has_begun(),
        })
    }

    /// What keeps an exchange from starting.
    pub(super) fn obstacle(&self, now: Moment) -> Option<Error> {
        match &self.standing {
            Standing::NeedsReauth(error) => Some(error.clone()),
            Standing::Failed { error, until, .. } if !now.has_reached(*until) => {
                Some(error.clone().with_retry_after(now.until(*until)))
            }
            _ => None,
        }
    }

    fn next_refresh(&self, token: &Held<T>) -> Option<Moment> {
        let point = token.refresh_at?;
        match self.standing {
            Standing::NeedsReauth(_) => None,
            _ if self.wanted.is_some() => None,
            Standing::Failed { until, .. } => Some(point.later(until)),
            Standing::Good => Some(point),
        }
    }
}
