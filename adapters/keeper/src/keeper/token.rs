use std::time::SystemTime;
use std::{fmt, ops::Deref, sync::Arc};

use tokenkeeper_core::Moment;
use tokenkeeper_core::machine::{Answer, Lease, Ticket};

use crate::Error;
use crate::sync::watched::Guard;

/// What readers see without a lock.
///
/// Having no token is a snapshot too, and not a null pointer: that keeps a `Result<Token, _>` in
/// two registers. A round trip through memory would be a third of each read.
pub(crate) struct Snapshot<T> {
    lease: Option<Lease<Arc<T>>>,
    /// From then on, the machine has to be asked. Always in the past if there is no lease.
    pub until: Moment,
}

impl<T> Snapshot<T> {
    pub(crate) fn new(fresh: Option<(Lease<Arc<T>>, Moment)>) -> Arc<Self> {
        let (lease, until) = fresh.unzip();
        Arc::new(Self { lease, until: until.unwrap_or_default() })
    }

    pub(crate) fn shows(&self, fresh: Option<&(Lease<Arc<T>>, Moment)>) -> bool {
        let shown = self.lease.as_ref().map(|lease| (lease.ticket(), self.until));
        shown == fresh.map(|(lease, until)| (lease.ticket(), *until))
    }
}

/// A credential on loan. It dereferences to `T`.
///
/// Ask for one for each use: that is nearly free, and a kept one goes stale.
///
/// ```
/// # async fn example(keeper: tokenkeeper::Keeper) -> Result<(), tokenkeeper::Error> {
/// let token = keeper.token().await?;
/// let (header, end) = (token.bearer(), token.expires_at());
/// # Ok(()) }
/// ```
pub struct Token<T>(Guard<Snapshot<T>>);

impl<T> Token<T> {
    /// When it expires, if that is known.
    ///
    /// A stated time comes back as it was given, to the millisecond if it has been through a store. A
    /// lifetime counts from when the token was asked for. If the server's clock differs from ours, this
    /// is the time by ours.
    pub fn expires_at(&self) -> Option<SystemTime> {
        SystemTime::UNIX_EPOCH.checked_add(self.expires()?.wall())
    }

    pub(crate) fn expires(&self) -> Option<Moment> {
        self.lease().expires()
    }

    /// `guard` must be before its `until`.
    #[inline]
    pub(crate) fn published(guard: Guard<Snapshot<T>>) -> Self {
        Self(guard)
    }

    #[inline(always)]
    pub(crate) fn from_answer(answer: Answer<Arc<T>>) -> Result<Self, Error> {
        match answer {
            Answer::Token(lease) => Ok(Self::new(lease)),
            Answer::Failed(error) => Err(error),
            Answer::Done => unreachable!("a call for a token gets one or an error: G5's checks"),
        }
    }

    #[cold]
    pub(crate) fn new(lease: Lease<Arc<T>>) -> Self {
        Self(Snapshot::new(Some((lease, Moment::default()))).into())
    }

    #[inline]
    pub(crate) fn ticket(&self) -> Ticket {
        self.lease().ticket()
    }

    #[inline]
    fn lease(&self) -> &Lease<Arc<T>> {
        self.0.lease.as_ref().expect("a snapshot with no lease is never fresh")
    }
}

impl<T> Deref for Token<T> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        self.lease().credential()
    }
}

impl<T> Clone for Token<T> {
    fn clone(&self) -> Self {
        Self(Arc::clone(&self.0).into())
    }
}

impl<T> fmt::Debug for Token<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Token").finish_non_exhaustive()
    }
}
