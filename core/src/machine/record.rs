use alloc::{string::String, vec::Vec};
use core::{fmt, time::Duration};

use super::parts::jitter::Jitter;
use crate::Moment;

/// What machines share through a store. Its times count from the Unix epoch.
#[derive(Clone, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub struct Record<T> {
    /// Names the sign-in or sign-out that this record descends from; 0 before the first.
    pub sign_in: u64,
    /// Counts the exchanges since then.
    pub revision: u64,
    /// `None` after a sign-out, which must be remembered so that no refresh can undo it.
    pub credential: Option<T>,
    /// When the credential was obtained, or the sign-out was made.
    pub issued_at: Duration,
    /// When it expires, if that is known.
    pub expires_at: Option<Duration>,
    /// When to refresh it early.
    pub refresh_at: Option<Duration>,
    /// Set when the server has refused the grant.
    pub refusal: Option<Refusal>,
    /// Set when the server has asked for a wait before the next exchange.
    pub throttle: Option<Throttle>,
    /// The [hashes](super::Config::seed_hash) of the latest seeds that the server has answered.
    pub used_seeds: Vec<u64>,
    /// The [hashes](super::Config::grant_hash) of the first grant that this sign-in has spent, and
    /// of the last few.
    pub spent: Vec<u64>,
    /// How many of the latest exchanges were for other audiences, and left this token as it was.
    pub token_age: u64,
}

/// A wait that the server asked for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub struct Throttle {
    /// When it asked.
    pub at: Duration,
    /// For how long.
    pub wait: Duration,
}

impl Throttle {
    /// A wait as it was read from a store.
    pub fn new(at: Duration, wait: Duration) -> Self {
        Self { at, wait }
    }

    /// What is left of it. One from far in the future, by a wrong clock, would never end, so it
    /// does not count.
    pub(super) fn left(self, wall: Duration) -> Option<Duration> {
        let left = self.wait.saturating_sub(wall.saturating_sub(self.at));
        Some(left).filter(|left| !left.is_zero() && self.at.saturating_sub(wall) <= self.wait)
    }
}

/// The mark on a grant that the server has refused.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub struct Refusal {
    /// When it was refused.
    pub at: Duration,
    /// Why, free of secrets.
    pub message: String,
    /// What the server wants the next sign-in to ask for.
    pub claims: Option<String>,
}

impl Refusal {
    /// A mark as it was read from a store.
    pub fn new(at: Duration, message: String) -> Self {
        Self { at, message, claims: None }
    }
}

impl<T> Record<T> {
    /// A record with no credential.
    pub fn new(sign_in: u64, revision: u64) -> Self {
        Self {
            sign_in,
            revision,
            credential: None,
            issued_at: Duration::ZERO,
            expires_at: None,
            refresh_at: None,
            refusal: None,
            throttle: None,
            used_seeds: Vec::new(),
            spent: Vec::new(),
            token_age: 0,
        }
    }

    /// Whether to exchange a grant that dies after `max_idle` without one.
    ///
    /// It is due from a point between two fifths and a half of that. The point depends only on the
    /// record, so all hosts agree on it, and accounts that began together drift apart. A grant that
    /// was handed in with no live token may be of any age, so it is due at once.
    pub fn needs_keep_alive(&self, now: Moment, max_idle: Duration) -> bool {
        let half = max_idle / 2;
        let due = half - Jitter::new(self.sign_in).of(half, self.revision);
        let is_of_unknown_age = self.revision == 0 && self.came_without_token();
        self.is_signed_in()
            && (is_of_unknown_age || now.wall().saturating_sub(self.issued_at) >= due)
    }

    /// Whether it holds a grant that the server has not refused.
    pub fn is_signed_in(&self) -> bool {
        self.credential.is_some() && self.refusal.is_none()
    }

    /// The same record with another credential, which may be of another type.
    pub fn with_credential<U>(self, credential: Option<U>) -> Record<U> {
        let Self { sign_in, revision, issued_at, expires_at, refresh_at, .. } = self;
        let Self { refusal, throttle, used_seeds, spent, token_age, .. } = self;
        Record {
            sign_in,
            revision,
            credential,
            issued_at,
            expires_at,
            refresh_at,
            refusal,
            throttle,
            used_seeds,
            spent,
            token_age,
        }
    }

    pub(super) fn came_without_token(&self) -> bool {
        self.expires_at.is_some_and(|end| end <= self.issued_at)
    }

    /// The revision that its token came with.
    pub(crate) fn token_revision(&self) -> u64 {
        self.revision.saturating_sub(self.token_age)
    }

    pub(crate) fn version(&self) -> (u64, u64) {
        (self.sign_in, self.revision)
    }

    /// Whether no sign-in, sign-out or exchange has gone into it, so that it holds a seed at most.
    pub(super) fn is_initial(&self) -> bool {
        self.version() == (0, 0)
    }

    /// The hash of the seed that its sign-in began with. The first release did not save that.
    pub(super) fn first_seed(&self) -> Option<u64> {
        self.used_seeds.first().copied().filter(|_| self.sign_in == 0)
    }

    /// A record with no credential that follows this one.
    pub(super) fn successor(&self, sign_in: u64) -> Self {
        Self { used_seeds: self.used_seeds.clone(), ..Self::new(sign_in, 0) }
    }

    /// The first stays, since that is the one in a program's configuration.
    pub(super) fn remember_spent(&mut self, hash: u64) {
        const REMEMBERED: usize = 8;
        if self.spent.len() >= REMEMBERED {
            self.spent.drain(1..=self.spent.len() + 1 - REMEMBERED);
        }
        // Most accounts rotate seldom, and there may be a million.
        self.spent.reserve_exact(1);
        self.spent.push(hash);
    }

    /// One that is known keeps its place, since the first names the sign-in (G8).
    pub(super) fn remember_seed(&mut self, hash: u64) {
        const REMEMBERED: usize = 16;
        if self.used_seeds.contains(&hash) {
            return;
        }
        self.used_seeds.push(hash);
        self.used_seeds.drain(..self.used_seeds.len().saturating_sub(REMEMBERED));
    }
}

impl<T> fmt::Debug for Record<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Record")
            .field("sign_in", &self.sign_in)
            .field("revision", &self.revision)
            .field("signed_in", &self.credential.is_some())
            .field("refusal", &self.refusal)
            .finish_non_exhaustive()
    }
}
