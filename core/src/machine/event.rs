//! What goes into the machine and what comes out.

use alloc::{sync::Arc, vec::Vec};
use core::{fmt, time::Duration};

use super::lease::{Lease, Ticket};
use super::record::Record;
use super::revoking::Revoked;
use crate::{Error, Issued};

/// Something that happened.
///
/// The first thirteen are *calls*, as are `ClosePatiently` and `Outlast`: each gets exactly one
/// [`Action::Answer`] or [`Action::Wait`].
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Event<T> {
    /// A caller wants a token.
    Acquire,
    /// A caller wants a token for a request, and will report how that goes through
    /// [`Attempts`](super::Attempts). While no other can be had, it may get one that was rejected.
    Send,
    /// A request was rejected and wants another token. [`Attempts`](super::Attempts) makes this.
    Rejected(Rejection),
    /// The same, from a server that wants a token with these claims.
    Challenged(Rejection, Arc<str>),
    /// A caller wants an exchange now, even of a grant that was refused.
    Refresh,
    /// A new sign-in replaces the present one, unless that has [spent](Record::spent) its grant.
    /// Answered once it is saved.
    SignIn(Issued<T>),
    /// The user signs out. Answered once that is saved.
    SignOut,
    /// A sign-out that the server is to hear of, as [`Revoking`](super::Revoking) describes. It first
    /// waits for an exchange in flight. Answered once it is saved.
    Revoke,
    /// A sign-out that replaces even a record of another client or a newer format.
    Reset,
    /// The program is about to exit. Answered once the renewal under way has ended.
    Close,
    /// A caller wants a status that reflects the store. Answered once that has been read, and any
    /// renewal has ended.
    Load,
    /// Exchange the grant if it [may soon have been idle](Record::needs_keep_alive) for this long.
    /// Send [`Load`](Self::Load) first. Answered once the renewal has ended.
    KeepAlive(Duration),
    /// Another audience's [`Turn`](super::Turn) comes after this one's. Answered once nothing is
    /// unsaved and no exchange is in flight, or once the save has failed for too long.
    Flush,

    /// This token was rejected, and nobody is waiting for another yet.
    Invalidate(Ticket),
    /// A server took this token. [`Attempts`](super::Attempts) makes this when it matters.
    Accepted {
        /// The token that was sent.
        ticket: Ticket,
        /// Whether the same request had been rejected with an earlier token.
        resent: bool,
    },
    /// A server took this token with a large body. [`Attempts`](super::Attempts) makes this when it
    /// matters.
    Uploaded(Ticket),
    /// The program may be about to exit, and has not closed. A refresh that has not begun, and
    /// that nobody waits for, is dropped. See [`Machine::holds_exit`](super::Machine::holds_exit).
    Exiting,
    /// A call of a revocation has ended. [`Revoking`](super::Revoking) makes this.
    Revoked(Revoked),
    /// A waiter has gone away and needs no answer.
    Cancel(WaiterId),
    /// Someone else may have written to the store.
    StoreChanged,
    /// The machine for the main audience, in this process, has signed in or out.
    /// [`Machine::take_message`](super::Machine::take_message) makes this, and the next three.
    Superseded(u64),
    /// The same, for a sign-in that brings a grant. A machine that knows that grant goes on, since it
    /// may be spending it.
    #[non_exhaustive]
    SupersededBy {
        /// Names the sign-in.
        sign_in: u64,
        /// Its grant's [hash](super::Config::grant_hash).
        grant: u64,
    },
    /// Another audience has changed the store, and knows more than that may show.
    #[non_exhaustive]
    GrantChanged {
        /// As in its [record](Record::used_seeds).
        used_seeds: Vec<u64>,
        /// The hash of a grant that the server has called dead, and its words.
        refusal: Option<(u64, Error)>,
    },
    /// A further audience has, or is buying, a token of a [subject that has changed](Self::SubjectChanged).
    /// The main one signs out for all.
    BoughtForLastSubject,
    /// The sign-in whose token buys ours has ended or been replaced. What was bought goes with it,
    /// and new requests wait for the next. It does nothing to a grant that needs a sign-in. Send it
    /// to every audience.
    SubjectChanged,
    /// A step has ended.
    Done(StepId, Outcome<T>),
    /// Whatever ran the renewal has died and let go of the lock. Names the last step started.
    /// While the machine waits for a slot, send [`Admitted`](Self::Admitted) with an error instead.
    Abandoned(StepId),
    /// What [`Slots`](super::Slots) said to this machine's request for a slot.
    Admitted(Result<(), Error>),
    /// Time has passed.
    Tick,
    /// Like [`Close`](Self::Close), but a save that keeps failing is tried until
    /// [`Policy::wait_timeout`](crate::Policy), and not only once more.
    ClosePatiently,
    /// A caller was lent this token, and needs one that has at least so long left. If a new one has
    /// less too, it gets that.
    Outlast(Ticket, Duration),
    /// The step in progress waits for another audience, whose [`Turn`](super::Turn) comes first. It
    /// gives up its slot, so that other accounts do not wait too.
    Deferring,
}

/// A rejected token, and what the request that sent it can still do.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Rejection {
    pub(super) ticket: Ticket,
    pub(super) budget: Budget,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum Budget {
    /// It can wait for an exchange and be sent again.
    Full,
    /// It can wait, but its body is gone.
    NoResend,
    /// It has had its new token, and that was refused too.
    Spent,
    /// The connection broke under its upload, which may have hidden a rejection.
    CutOff,
}

/// Something for the driver to do.
///
/// This enum and [`Step`] are exhaustive on purpose: a driver could not safely skip a new one.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Action<T> {
    /// Give this to the caller whose call is being handled.
    Answer(Answer<T>),
    /// That caller must wait. A [`Wake`](Self::Wake) will name it, unless it is cancelled.
    Wait(WaiterId),
    /// Give this to each of these waiters.
    Wake(Vec<WaiterId>, Answer<T>),
    /// Start this step and report its end with [`Event::Done`]. One step runs at a time.
    Start(StepId, Step<T>),
    /// Drop the step in progress. Its outcome would be ignored.
    Stop,
    /// Tell whoever is listening.
    Notify(Change),
}

/// The answer to a call.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Answer<T> {
    /// Use this token.
    Token(Lease<T>),
    /// The sign-in, sign-out or close is complete; or, after a rejection, the reply stands.
    Done,
    /// The call failed.
    Failed(Error),
}

/// Names a caller who is waiting. Ids rise and are never reused.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct WaiterId(pub(super) u64);

/// Names one run of a [`Step`], so that a late outcome is not taken for a later step's.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct StepId(pub(super) u64);

/// One piece of I/O in a renewal.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Step<T> {
    /// Take the store's lock; or, if it was taken earlier, confirm that it is still held.
    Lock,
    /// Read the record. The lock may or may not be held.
    Load,
    /// Get a new credential.
    Exchange(Exchange<T>),
    /// Write the record, unless the stored one has changed since the last load or save.
    Save(Record<T>),
    /// Let go of the lock, if it is held.
    Unlock,
}

/// What an exchange starts from.
#[derive(Clone, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub struct Exchange<T> {
    /// The newest credential. `None` only for a self-service grant.
    pub previous: Option<T>,
    /// Why a new one is needed.
    pub reason: Reason,
    /// Set during a backoff, when the exchange is to happen only if a fetched secret has changed.
    /// Pass it to `Protocol::fetch_secrets`.
    pub unless_unchanged: Option<u64>,
    /// What an API has demanded of the next token. Pass it to `Protocol::with_claims`.
    pub claims: Option<Arc<str>>,
}

impl<T> fmt::Debug for Exchange<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Exchange").field("reason", &self.reason).finish_non_exhaustive()
    }
}

/// Why a refresh happens.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Reason {
    /// There is no token yet.
    Missing,
    /// The token has expired.
    Expired,
    /// A server rejected the token.
    Rejected,
    /// The token is still good, but past its refresh point.
    Early,
    /// A caller asked for it.
    Forced,
    /// The grant would die of disuse.
    KeepAlive,
}

/// How a [`Step`] ended.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Outcome<T> {
    /// Of [`Step::Lock`].
    Locked(Result<(), Error>),
    /// Of [`Step::Load`]. `None` if the store has no record. After an error with a
    /// [`record_fault`](Error::record_fault), a [`Step::Save`] may follow to replace what is there.
    Loaded(Result<Option<Record<T>>, Error>),
    /// Of [`Step::Load`], in place of an error for [other settings](crate::RecordFault::OtherSettings),
    /// with the record as it reads regardless. Its token is never lent, and may have to be revoked.
    Mismatched(Error, Record<T>),
    /// Of [`Step::Exchange`].
    Exchanged(Result<Issued<T>, Error>),
    /// Of [`Step::Save`].
    Saved(Result<(), Error>),
    /// Of [`Step::Unlock`].
    Unlocked,
}

/// News for the rest of the program.
///
/// ```
/// # use tokenkeeper_core::machine::Change;
/// fn shows_login(change: &Change) -> bool {
///     matches!(change, Change::NeedsReauth(_) | Change::SignedOut)
/// }
/// ```
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Change {
    /// Someone signed in, here or in a process that shares the store.
    SignedIn,
    /// There is a new token for the same sign-in.
    Refreshed,
    /// A renewal or a save failed. Nothing was lost.
    Failed(Error),
    /// A save that was reported as failed has landed.
    Saved,
    /// The server refused the grant. Announced once for each refusal that ends a working sign-in.
    NeedsReauth(Error),
    /// Someone signed out, here or in a process that shares the store.
    SignedOut,
}

impl Change {
    /// Whether it is about what all audiences share, and not about one's token.
    pub(super) fn is_of_grant(&self) -> bool {
        matches!(self, Self::SignedIn | Self::SignedOut | Self::NeedsReauth(_))
    }
}
