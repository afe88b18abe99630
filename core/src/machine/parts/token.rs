use alloc::{boxed::Box, sync::Arc};

use super::suspicion::Suspicion;
use crate::machine::lease::{Lease, Ticket};
use crate::{Error, Moment, Policy};

/// A token, and what is known of it.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(crate) struct Cached<T> {
    credential: T,
    expires: Option<Moment>,
    refresh_at: Option<Moment>,
    /// `None` if neither it nor the token before it was rejected.
    doubts: Option<Box<Doubts>>,
}

#[derive(Clone, Default, PartialEq, Eq, Hash)]
struct Doubts {
    /// While the token is on trial: until when a rejection means that the refresh did not help.
    trial: Option<Moment>,
    /// Set from a rejection until a server takes it after all.
    suspicion: Option<Suspicion>,
    /// What the server that rejected it wants of the next.
    claims: Option<Arc<str>>,
}

impl<T> Cached<T> {
    pub(crate) fn new(credential: T, expires: Option<Moment>, refresh_at: Option<Moment>) -> Self {
        Self { credential, expires, refresh_at, doubts: None }
    }

    pub(crate) fn credential(&self) -> &T {
        &self.credential
    }

    pub(crate) fn expires(&self) -> Option<Moment> {
        self.expires
    }

    pub(crate) fn refresh_at(&self) -> Option<Moment> {
        self.refresh_at
    }

    /// Neither expired nor rejected.
    pub(crate) fn is_good(&self, now: Moment) -> bool {
        !self.is_rejected() && self.is_live(now)
    }

    pub(crate) fn is_rejected(&self) -> bool {
        self.doubts.as_ref().is_some_and(|doubts| doubts.suspicion.is_some())
    }

    pub(crate) fn is_due(&self, now: Moment) -> bool {
        self.refresh_at.is_some_and(|point| now.has_reached(point))
    }

    fn trial(&self) -> Option<Moment> {
        self.doubts.as_ref()?.trial
    }

    fn is_live(&self, now: Moment) -> bool {
        !self.expires.is_some_and(|expiry| now.has_reached(expiry))
    }
}

/// What callers are handed, and the two counters that keep late news harmless.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(crate) struct TokenCache<T> {
    current: Option<Cached<T>>,
    /// The result of an exchange. Waiters get it once it is saved (G2).
    staged: Option<Box<Result<Cached<T>, Error>>>,
    /// Rises with each sign-in and sign-out.
    epoch: u64,
    /// Rises with each token.
    generation: u64,
    /// No token has been handed out yet, so the program may be about to exit.
    is_first_use: bool,
    /// Our last exchange was for a caller who needs a token that lasts. Another process's token leaves
    /// this as it is, or two such processes would keep outbidding each other.
    is_bought_to_last: bool,
}

impl<T> TokenCache<T> {
    pub(crate) fn new(seed: Option<Cached<T>>, is_first_use: bool) -> Self {
        Self {
            current: seed,
            staged: None,
            epoch: 0,
            generation: 0,
            is_first_use,
            is_bought_to_last: false,
        }
    }

    pub(crate) fn current(&self) -> Option<&Cached<T>> {
        self.current.as_ref()
    }

    pub(crate) fn epoch(&self) -> u64 {
        self.epoch
    }

    pub(crate) fn generation(&self) -> u64 {
        self.generation
    }

    /// G3: only what is said of the current token counts.
    pub(crate) fn is_current(&self, ticket: Ticket) -> bool {
        ticket.generation == self.generation
    }

    pub(crate) fn is_first_use(&self) -> bool {
        self.is_first_use
    }

    pub(crate) fn mark_used(&mut self) {
        self.is_first_use = false;
    }

    pub(crate) fn is_bought_to_last(&self) -> bool {
        self.is_bought_to_last
    }

    pub(crate) fn set_bought_to_last(&mut self, is_so: bool) {
        self.is_bought_to_last = is_so;
    }

    /// Forgets all about the last sign-in, so that nothing of it can come back (G8).
    pub(crate) fn begin_epoch(&mut self) {
        self.epoch += 1;
        self.generation += 1;
        self.current = None;
        self.staged = None;
        self.is_bought_to_last = false;
    }

    /// Puts in a token that nobody has been lent, with no new generation.
    pub(crate) fn set(&mut self, token: Option<Cached<T>>) {
        self.current = token;
    }

    /// Replaces the current token. If that was rejected, the new one is on trial.
    pub(crate) fn publish(&mut self, policy: &Policy, now: Moment, mut token: Cached<T>) {
        let was_rejected = self.current().is_some_and(Cached::is_rejected);
        if was_rejected {
            token.doubts.get_or_insert_default().trial = Some(now.after(policy.min_pause));
        }
        self.current = Some(token);
        self.generation += 1;
    }

    pub(crate) fn is_staged(&self) -> bool {
        self.staged.is_some()
    }

    pub(crate) fn stage(&mut self, result: Result<Cached<T>, Error>) {
        self.staged = Some(Box::new(result));
        self.is_bought_to_last = false;
    }

    pub(crate) fn take_staged(&mut self) -> Option<Result<Cached<T>, Error>> {
        self.staged.take().map(|staged| *staged)
    }

    /// Setting the clock back must not revive a token that was seen to expire.
    pub(crate) fn note_expiry(&mut self, now: Moment) {
        if let Some(token) = self.current.as_mut().filter(|token| !token.is_live(now)) {
            token.expires = Some(Moment::default());
            // If the endpoint fails every call that has them, this is the way out.
            self.drop_claims();
        }
    }

    /// The next use starts a refresh.
    pub(crate) fn make_due(&mut self) {
        if let Some(token) = &mut self.current {
            token.refresh_at = Some(Moment::default());
        }
    }

    /// Whether it replaced a rejected token only just now, and no server has taken it.
    pub(crate) fn is_early_in_trial(&self, now: Moment) -> bool {
        self.current().and_then(Cached::trial).is_some_and(|end| !now.has_reached(end))
    }

    pub(crate) fn reject(&mut self) {
        if let Some(token) = &mut self.current {
            token.doubts.get_or_insert_default().suspicion.get_or_insert_default();
        }
    }

    /// A server took the current token, as it was lent with `ticket`.
    pub(crate) fn accept(&mut self, ticket: Ticket) {
        if let Some(doubts) = self.doubts() {
            doubts.trial = None;
            // An answer to an older request says nothing of a rejection that came after it.
            doubts.suspicion.take_if(|_| ticket.suspect);
        }
    }

    /// The claims that the next exchange asks for. They count only while the token stands rejected.
    pub(crate) fn claims(&self) -> Option<&Arc<str>> {
        self.current().filter(|token| token.is_rejected())?.doubts.as_ref()?.claims.as_ref()
    }

    pub(crate) fn set_claims(&mut self, claims: Arc<str>) {
        if let Some(token) = &mut self.current {
            token.doubts.get_or_insert_default().claims = Some(claims);
        }
    }

    pub(crate) fn drop_claims(&mut self) {
        if let Some(doubts) = self.doubts() {
            doubts.claims = None;
        }
    }

    /// The case against the current token, if that was rejected.
    pub(crate) fn suspicion(&mut self) -> Option<&mut Suspicion> {
        self.doubts()?.suspicion.as_mut()
    }

    /// The same, while the token has not expired.
    pub(crate) fn live_suspicion(&mut self, now: Moment) -> Option<&mut Suspicion> {
        self.current().filter(|token| token.is_live(now))?;
        self.suspicion()
    }

    fn doubts(&mut self) -> Option<&mut Doubts> {
        self.current.as_mut()?.doubts.as_deref_mut()
    }

    /// The current token, whatever state it is in.
    pub(crate) fn lend(&self, sign_in: u64, waited: bool) -> Option<Lease<T>>
    where
        T: Clone,
    {
        let token = self.current()?;
        let ticket = Ticket {
            epoch: self.epoch,
            sign_in: sign_in as u32,
            generation: self.generation,
            waited,
            on_trial: token.is_rejected() || token.trial().is_some(),
            suspect: token.is_rejected(),
            after_cut_off: false,
        };
        Some(Lease { credential: token.credential.clone(), ticket, expires: token.expires })
    }
}
