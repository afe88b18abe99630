//! The calls that tell a server of a sign-out.

use alloc::vec::Vec;
use core::fmt;

use super::Event;
use super::parts::revocations::{Erased, ErasedId};
use crate::{Error, ErrorKind};

/// One round of calls that revoke what sign-outs have erased.
///
/// 1. Send the machine [`Event::Revoke`], and wait for its answer.
/// 2. Whatever that is, get this from [`Machine::begin_revoking`](super::Machine::begin_revoking).
/// 3. Have the server revoke each [`credential`](Self::credential), and give the machine the event
///    from [`answered`](Self::answered).
#[must_use]
pub struct Revoking<T> {
    /// The newest is last, and goes first, since it is the likeliest to be alive.
    left: Vec<Erased<T>>,
    has_news: bool,
    failure: Option<Error>,
    /// Why the stored credential is not among them.
    unreadable: Option<Error>,
}

/// What became of one call. [`Revoking::answered`] makes this.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Revoked {
    pub(super) id: ErasedId,
    /// No later round need try it.
    pub(super) is_over: bool,
    pub(super) is_outage: bool,
}

impl<T> Revoking<T> {
    pub(super) fn new(left: Vec<Erased<T>>, unreadable: Option<Error>) -> Self {
        Self { has_news: left.iter().any(|it| it.is_new), left, failure: None, unreadable }
    }

    /// Whether it has a credential that no earlier round had.
    pub fn has_news(&self) -> bool {
        self.has_news
    }

    /// What to revoke next. `None` once the round is over.
    pub fn credential(&self) -> Option<&T> {
        self.left.last().map(|it| &it.credential)
    }

    /// The call for the present [`credential`](Self::credential) has ended.
    pub fn answered(&mut self, result: Result<(), Error>) -> Option<Event<T>> {
        let Erased { id, is_new, .. } = self.left.pop()?;
        let is_outage = result.as_ref().is_err_and(|error| error.kind() == ErrorKind::Transient);
        if is_outage {
            self.left.clear();
        }
        // An earlier round has reported this one, and it must not fail every later sign-in's.
        let is_given_up = self.has_news && !is_new && !is_outage;
        let failure = result.err().filter(|_| !is_given_up);
        let is_over = failure.is_none();
        self.failure = self.failure.take().or(failure);
        Some(Event::Revoked(Revoked { id, is_over, is_outage }))
    }

    /// How the round went.
    ///
    /// # Errors
    ///
    /// If a credential may still work. The machine keeps it for the next round.
    pub fn finish(self) -> Result<(), Error> {
        self.failure.or(self.unreadable).map_or(Ok(()), Err)
    }
}

impl<T> fmt::Debug for Revoking<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Revoking").field("left", &self.left.len()).finish_non_exhaustive()
    }
}
