use alloc::{collections::VecDeque, vec::Vec};
use core::time::Duration;

use crate::machine::event::WaiterId;

/// What a waiter is waiting for.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) enum Awaited {
    /// Any good token.
    Token,
    /// Any good token, or a rejected one if no other can be had.
    Send,
    /// A good token of the sign-in that the request was first sent as.
    Resend,
    /// A token that has so long left, or else the result of an exchange.
    Lasting { seconds: u32 },
    /// The result of an exchange.
    Forced,
    /// The save of a sign-in or sign-out.
    Saved,
    /// The save of a sign-out that may first wait for an exchange.
    Revocation,
    /// A moment at which the store has all that we have, with no exchange in flight.
    Flushed,
    /// The end of the renewal.
    Idle,
    /// The same, before an exit, so a save that fails is worth waiting for.
    Closed,
}

impl Awaited {
    pub(crate) fn lasting(span: Duration) -> Self {
        let seconds = span.as_secs().saturating_add((span.subsec_nanos() > 0).into());
        Self::Lasting { seconds: seconds.try_into().unwrap_or(u32::MAX) }
    }

    pub(crate) fn is_lasting(self) -> bool {
        matches!(self, Self::Lasting { .. })
    }

    /// Whether a token that is already there would do.
    pub(crate) fn takes_any_token(self) -> bool {
        matches!(self, Self::Token | Self::Send | Self::Resend)
    }

    pub(crate) fn is_for_token(self) -> bool {
        self.takes_any_token() || self.is_lasting() || self == Self::Forced
    }

    /// The others are bounded by the deadline of each step that they wait for.
    pub(crate) fn has_deadline(self) -> bool {
        !matches!(self, Self::Revocation | Self::Idle | Self::Closed)
    }

    pub(crate) fn is_for_idleness(self) -> bool {
        matches!(self, Self::Idle | Self::Closed)
    }
}

/// The callers who wait. Joining, leaving and timing out each take constant time.
#[derive(Clone, Default, PartialEq, Eq, Hash)]
pub(crate) struct Waiters {
    /// One place for each id from `first` on, in order of deadline. The front one is occupied.
    places: VecDeque<Option<(Awaited, Duration)>>,
    first: u64,
    occupied: usize,
}

impl Waiters {
    pub(crate) fn len(&self) -> usize {
        self.occupied
    }

    pub(crate) fn push(&mut self, awaited: Awaited, deadline: Duration) -> WaiterId {
        let id = WaiterId(self.first + self.places.len() as u64);
        self.places.push_back(Some((awaited, deadline)));
        self.occupied += 1;
        id
    }

    pub(crate) fn remove(&mut self, id: WaiterId) {
        let index = id.0.checked_sub(self.first).and_then(|index| usize::try_from(index).ok());
        if index.and_then(|index| self.places.get_mut(index)?.take()).is_some() {
            self.occupied -= 1;
            self.trim();
        }
    }

    /// Removes and names the waiters that are picked.
    pub(crate) fn take(&mut self, pick: impl Fn(Awaited) -> bool) -> Vec<WaiterId> {
        self.take_until(Duration::MAX, pick)
    }

    /// The same, among those whose deadline is `limit` or earlier.
    pub(crate) fn take_until(
        &mut self,
        limit: Duration,
        pick: impl Fn(Awaited) -> bool,
    ) -> Vec<WaiterId> {
        let mut taken = Vec::new();
        for (id, place) in (self.first..).zip(self.places.iter_mut()) {
            match *place {
                Some((_, deadline)) if deadline > limit => break,
                Some((awaited, _)) if pick(awaited) => {
                    *place = None;
                    taken.push(WaiterId(id));
                }
                _ => {}
            }
        }
        self.occupied -= taken.len();
        self.trim();
        taken
    }

    /// Nobody times out before `earliest`.
    pub(crate) fn postpone(&mut self, earliest: Duration) {
        for (_, deadline) in self.places.iter_mut().flatten() {
            *deadline = earliest.max(*deadline);
        }
    }

    pub(crate) fn any(&self, pick: impl Fn(Awaited) -> bool) -> bool {
        self.places.iter().flatten().any(|&(awaited, _)| pick(awaited))
    }

    /// The earliest deadline of those that are picked.
    pub(crate) fn deadline(&self, pick: impl Fn(Awaited) -> bool) -> Option<Duration> {
        let mut waiters = self.places.iter().flatten();
        waiters.find(|(awaited, _)| pick(*awaited)).map(|&(_, deadline)| deadline)
    }

    fn trim(&mut self) {
        while let Some(None) = self.places.front() {
            self.places.pop_front();
            self.first += 1;
        }
        if self.places.is_empty() {
            self.places.shrink_to_fit();
        }
    }
}
