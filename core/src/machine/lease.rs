//! A token as the machine holds it and as a caller gets it.

use core::fmt;

use super::suspicion::Suspicion;
use crate::Moment;

/// Says which token a request used, without holding the secret.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Ticket {
    /// Rises with each sign-in and sign-out.
    pub(super) epoch: u64,
    /// Rises with each token.
    pub(super) generation: u64,
    /// The holder waited for the exchange that made this token.
    pub(super) waited: bool,
    /// The token is in doubt, so the machine wants to hear if a server takes it.
    pub(super) on_trial: bool,
    /// The token had been rejected, and was lent for want of another.
    pub(super) suspect: bool,
    /// An upload has been cut off, so the machine wants to hear if one gets through.
    pub(super) after_cut_off: bool,
}

/// A token on loan to a caller.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Lease<T> {
    credential: T,
    ticket: Ticket,
    expires: Option<Moment>,
}

impl<T> Lease<T> {
    /// The credential.
    pub fn credential(&self) -> &T {
        &self.credential
    }

    /// What to show the machine if the credential is rejected.
    pub fn ticket(&self) -> Ticket {
        self.ticket
    }

    /// When the credential expires, if that is known.
    pub fn expires(&self) -> Option<Moment> {
        self.expires
    }
}

impl<T> fmt::Debug for Lease<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Lease").field("ticket", &self.ticket).finish_non_exhaustive()
    }
}

#[derive(Clone, PartialEq, Eq, Hash)]
pub(super) struct Held<T> {
    pub credential: T,
    pub expires: Option<Moment>,
    pub refresh_at: Option<Moment>,
    /// While the token is on trial: until when a rejection means that the refresh did not help.
    pub trial: Option<Moment>,
    /// Set from a rejection until a server takes it after all.
    pub suspicion: Option<Suspicion>,
}

impl<T: Clone> Held<T> {
    pub(super) fn new(credential: T, expires: Option<Moment>, refresh_at: Option<Moment>) -> Self {
        Self { credential, expires, refresh_at, trial: None, suspicion: None }
    }

    pub(super) fn is_good(&self, now: Moment) -> bool {
        self.suspicion.is_none() && self.is_live(now)
    }

    pub(super) fn is_live(&self, now: Moment) -> bool {
        !self.expires.is_some_and(|expiry| now.has_reached(expiry))
    }

    pub(super) fn is_due(&self, now: Moment) -> bool {
        self.refresh_at.is_some_and(|point| now.has_reached(point))
    }

    pub(super) fn lend(&self, ticket: Ticket) -> Lease<T> {
        Lease { credential: self.credential.clone(), ticket, expires: self.expires }
    }
}
