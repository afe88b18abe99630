//! A token as a caller gets it.

use core::fmt;

use crate::Moment;

/// Says which token a request used, without holding the secret.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Ticket {
    /// Rises with each sign-in and sign-out.
    pub(super) epoch: u64,
    /// The low bits of the sign-in's name, which all its audiences' machines share.
    pub(super) sign_in: u32,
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
    pub(super) credential: T,
    pub(super) ticket: Ticket,
    pub(super) expires: Option<Moment>,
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
