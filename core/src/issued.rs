use core::{fmt, time::Duration};

use crate::{Error, Moment};

/// A credential as a sign-in or an exchange produced it, with what is known of its lifetime.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Issued<T> {
    pub(crate) credential: T,
    pub(crate) lifetime: Option<Duration>,
    /// When it says that it ends, since the Unix epoch.
    pub(crate) expires_at: Option<Duration>,
    pub(crate) refresh_in: Option<Duration>,
    pub(crate) defect: Option<Error>,
}

impl<T> Issued<T> {
    /// A credential of unknown lifetime: it is used until it is rejected. A keeper's `Tokens` keep
    /// the lifetime that they state, unless you set another.
    pub fn new(credential: T) -> Self {
        Self { credential, lifetime: None, expires_at: None, refresh_in: None, defect: None }
    }

    /// The result of an exchange that rotated the grant and yet gave nothing usable.
    ///
    /// `credential` is saved for the next exchange and never handed out; callers get `error`.
    pub fn unusable(credential: T, error: Error) -> Self {
        Self { defect: Some(error), ..Self::new(credential).expires_in(Duration::ZERO) }
    }

    /// Sets the lifetime. At a sign-in, zero means "refresh before the first use".
    #[must_use]
    pub fn expires_in(mut self, lifetime: Duration) -> Self {
        self.lifetime = Some(lifetime);
        self
    }

    /// Sets when it ends, as the time since the Unix epoch. With a lifetime too, the earlier
    /// end counts.
    ///
    /// A sign-in or seed that has ended is refreshed before its first use. An exchange does not
    /// give a dead token, so there an end in the past is put down to our clock, and ignored.
    #[must_use]
    pub fn expires_at(mut self, since_epoch: Duration) -> Self {
        self.expires_at = Some(since_epoch);
        self
    }

    /// Counts the lifetime from `sent`, when it was asked for, and not from when it is handed in. Use it
    /// for a sign-in whose reply may have been slow.
    #[must_use]
    pub fn counted_from(mut self, sent: Moment) -> Self {
        let end = self.lifetime.map(|lifetime| sent.wall().saturating_add(lifetime));
        self.expires_at = self.expires_at.into_iter().chain(end).min();
        self
    }

    /// Sets the refresh point, in place of [`Policy::refresh_margin`](crate::Policy).
    #[must_use]
    pub fn refresh_in(mut self, span: Duration) -> Self {
        self.refresh_in = Some(span);
        self
    }

    /// The credential.
    pub fn credential(&self) -> &T {
        &self.credential
    }

    /// Wraps or converts the credential and keeps the rest.
    pub fn map<U>(self, convert: impl FnOnce(T) -> U) -> Issued<U> {
        let Self { credential, lifetime, expires_at, refresh_in, defect } = self;
        Issued { credential: convert(credential), lifetime, expires_at, refresh_in, defect }
    }

    /// How long it lasts from the wall time `start`.
    pub(crate) fn lifetime_from(&self, start: Duration) -> Option<Duration> {
        let left = self.expires_at.map(|end| end.saturating_sub(start));
        left.into_iter().chain(self.lifetime).min()
    }
}

impl<T> fmt::Debug for Issued<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Issued").field("lifetime", &self.lifetime).finish_non_exhaustive()
    }
}
