//! How the machines for the audiences of one sign-in take turns in one process (G13).
//!
//! They share a store as processes do, and that alone keeps their exchanges apart. What is here
//! covers the moments at which one of them knows more than the store.

use super::Change;

/// A machine's place among the audiences of its sign-in.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Role {
    /// There is no other audience.
    #[default]
    Sole,
    /// It signs in and out for all.
    Main,
    /// It follows the main one's sign-in.
    Further,
}

impl Role {
    /// Whether this audience's `change` is to be announced for the whole account. The main one
    /// speaks for the grant, so that each change of that is announced once.
    pub fn announces(self, change: &Change) -> bool {
        self != Self::Further || !change.is_of_grant()
    }
}

/// Where one audience's renewal stands, as [`Machine::turn`](super::Machine::turn) says.
///
/// Compare it with each other audience's before a load, and after a try for the lock. If it
/// [comes after](Self::comes_after) one, let go of the lock, send this machine
/// [`Event::Deferring`](super::Event::Deferring) and that one [`Event::Flush`](super::Event::Flush),
/// and begin the step again. An error from the flush is the step's outcome.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Turn {
    pub(super) role: Role,
    pub(super) is_polling: bool,
    pub(super) is_locking: bool,
    pub(super) is_unsaved: bool,
    pub(super) is_ahead_of_store: bool,
}

impl Turn {
    /// Whether this audience's present step must wait for `other`.
    pub fn comes_after(self, other: Self) -> bool {
        // Until the main audience has saved its sign-in or sign-out, the store shows the one before.
        let would_see_the_past = self.is_polling && other.role == Role::Main && other.is_unsaved;
        // A task that dies lets go of the lock, and its new refresh token is then in memory alone.
        let would_spend_twice = self.is_locking && !self.is_unsaved && other.is_ahead_of_store;
        would_see_the_past || would_spend_twice
    }
}
