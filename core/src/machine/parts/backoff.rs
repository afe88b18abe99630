use alloc::{boxed::Box, format};
use core::time::Duration;

use self::Kind::{Failed, NeedsReauth, Rereading, Throttled};
use super::jitter::{Jitter, doubled};
use crate::error::Cause;
use crate::{Error, ErrorKind, Moment, Policy};

/// What has gone wrong with renewals, and so whether an exchange may start.
#[derive(Clone, Default, PartialEq, Eq, Hash)]
pub(crate) struct Backoff {
    /// `None` while an exchange may start.
    barrier: Option<Box<Barrier>>,
    /// Transient failures in a row.
    failures: u32,
    /// An exchange of the present credential got no reply.
    reply_lost: bool,
}

#[derive(Clone, PartialEq, Eq, Hash)]
struct Barrier {
    kind: Kind,
    error: Error,
    /// The end of the backoff, or of a wait that the server has set.
    until: Moment,
    /// When to fetch again the secrets that the last exchange failed with.
    next_reread: Option<Moment>,
    /// How many exchanges in a row have failed, each with new secrets.
    vain_changes: u32,
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Kind {
    /// Shut until its end, unless a refresh is forced.
    Failed,
    /// The same, but open to one exchange if a fetched secret has changed.
    Rereading,
    /// Shut until its end, even if a refresh is forced.
    Throttled,
    /// Shut until a sign-in, unless a refresh is forced after its end.
    NeedsReauth,
}

impl Backoff {
    /// What keeps an exchange from starting.
    pub(crate) fn error(&self, now: Moment) -> Option<Error> {
        let Barrier { kind, error, until, .. } = self.barrier.as_deref()?;
        match kind {
            NeedsReauth => Some(error.clone()),
            Failed | Throttled if !now.has_reached(*until) => {
                Some(error.clone().with_retry_after(now.until(*until)))
            }
            _ => None,
        }
    }

    /// The end of the last failure's backoff, which may have passed.
    pub(crate) fn until(&self) -> Option<Moment> {
        self.barrier(&[Failed, Throttled]).map(|it| it.until)
    }

    pub(crate) fn needs_reauth(&self) -> bool {
        self.barrier(&[NeedsReauth]).is_some()
    }

    /// The server's word, if that is why a sign-in is needed. It may also be for want of a refresh token.
    pub(crate) fn refusal(&self) -> Option<&Error> {
        Some(&self.barrier(&[NeedsReauth])?.error).filter(|it| !it.is(Cause::NothingToPresent))
    }

    pub(crate) fn is_throttled(&self, now: Moment) -> bool {
        self.barrier(&[Throttled]).is_some_and(|it| !now.has_reached(it.until))
    }

    /// What holds back even a forced refresh.
    pub(crate) fn demanded_wait(&self, now: Moment) -> Option<Error> {
        let Barrier { kind, until, .. } = self.barrier.as_deref()?;
        match kind {
            Throttled => self.error(now),
            NeedsReauth if !now.has_reached(*until) => Some(throttled(now.until(*until))),
            _ => None,
        }
    }

    pub(crate) fn reply_lost(&self) -> bool {
        self.reply_lost
    }

    /// A renewal has failed. Returns the error, with how long calls will now fail fast.
    pub(crate) fn fail(
        &mut self,
        policy: &Policy,
        jitter: Jitter,
        now: Moment,
        error: Error,
    ) -> Error {
        let asked = wait_asked(policy, &error);
        let wait = asked.max(match error.kind() {
            ErrorKind::Misconfigured => policy.misconfigured_backoff,
            ErrorKind::Store => policy.store_interval,
            _ => {
                let full = doubled(policy.min_backoff, self.failures, policy.max_backoff);
                let jittered = full - jitter.of(full, self.failures.into());
                self.failures = self.failures.saturating_add(1);
                jittered.max(policy.min_backoff)
            }
        });
        let error = error.with_retry_after(wait);
        // A failed second try does not lift a refusal, or it would be announced again (G7).
        match self.barrier.as_mut().filter(|it| it.kind == NeedsReauth) {
            Some(_) if asked.is_zero() => {}
            Some(refusal) => refusal.until = now.after(asked),
            None => {
                let kind = if asked.is_zero() { Failed } else { Throttled };
                let mut barrier = Barrier::new(kind, error.clone(), now.after(wait));
                barrier.plan_reread(policy, now, self.barrier(&[Failed, Rereading]));
                self.barrier = Some(barrier);
            }
        }
        error
    }

    /// Whether a caller with no token should have the secrets fetched again.
    pub(crate) fn is_reread_due(&self, now: Moment) -> bool {
        self.barrier(&[Failed]).and_then(|it| it.next_reread).is_some_and(|at| now.has_reached(at))
    }

    pub(crate) fn begin_reread(&mut self) {
        if let Some(barrier) = self.barrier.as_mut().filter(|it| it.kind == Failed) {
            barrier.kind = Rereading;
        }
    }

    /// The fingerprint of the secrets with which no exchange may be made yet.
    pub(crate) fn refused_secrets(&self, now: Moment) -> Option<u64> {
        self.barrier(&[Rereading]).filter(|it| !now.has_reached(it.until))?.error.fingerprint()
    }

    /// The secrets are as they were. Returns the old error, if its backoff goes on.
    pub(crate) fn end_reread(&mut self, policy: &Policy, now: Moment) -> Option<Error> {
        let barrier = self.barrier.as_mut().filter(|it| it.kind == Rereading)?;
        barrier.kind = Failed;
        barrier.next_reread = Some(now.after(policy.reread_interval));
        barrier.vain_changes = 0;
        self.error(now)
    }

    /// The server has asked some machine for a wait. If it asked us, we keep its own words.
    pub(crate) fn throttle(&mut self, now: Moment, wait: Duration) -> Error {
        let error = throttled(wait);
        if self.needs_reauth() {
            return error;
        }
        if !self.is_throttled(now) {
            self.barrier = Some(Barrier::new(Throttled, error.clone(), now.after(wait)));
        }
        self.error(now).unwrap_or(error)
    }

    /// Returns whether this is news.
    pub(crate) fn require_reauth(&mut self, error: Error) -> bool {
        let is_news = !self.needs_reauth();
        let wait_ends = self.barrier(&[NeedsReauth, Throttled]).map(|it| it.until);
        self.barrier = Some(Barrier::new(NeedsReauth, error, wait_ends.unwrap_or_default()));
        is_news
    }

    /// Lets an exchange start. The next failure still backs off further.
    pub(crate) fn open(&mut self) {
        self.barrier = None;
    }

    /// The barrier, if it is of one of these kinds.
    fn barrier(&self, kinds: &[Kind]) -> Option<&Barrier> {
        self.barrier.as_deref().filter(|it| kinds.contains(&it.kind))
    }

    /// There is a new token.
    pub(crate) fn succeed(&mut self) {
        *self = Self::default();
    }

    pub(crate) fn lose_reply(&mut self) {
        self.reply_lost = true;
    }

    /// The next exchange presents another credential.
    pub(crate) fn forget_lost_reply(&mut self) {
        self.reply_lost = false;
    }

    /// Notes an exchange's error, and reads a refusal in the light of an earlier lost reply.
    pub(crate) fn interpret(&mut self, error: Error) -> Error {
        let is_refusal = matches!(error.kind(), ErrorKind::NeedsReauth | ErrorKind::Misconfigured);
        if !(self.reply_lost && is_refusal) || error.is(Cause::NotSent) {
            self.reply_lost |= error.reply_lost();
            return error;
        }
        let kind =
            if error.is(Cause::PerhapsSpent) { ErrorKind::NeedsReauth } else { error.kind() };
        let message = format!(
            "{}; an earlier attempt got no reply, and may have spent the refresh token",
            error.message()
        );
        error.with_message(message).with_kind(kind).with_reply_lost()
    }
}

impl Barrier {
    fn new(kind: Kind, error: Error, until: Moment) -> Box<Self> {
        Box::new(Self { kind, error, until, next_reread: None, vain_changes: 0 })
    }

    /// An assertion may differ on every read, so each change that does not help doubles the gap.
    fn plan_reread(&mut self, policy: &Policy, now: Moment, last: Option<&Self>) {
        let Some(secrets) = self.error.fingerprint() else { return };
        if let Some(last) = last.filter(|it| it.error.fingerprint().is_some_and(|it| it != secrets))
        {
            self.vain_changes = last.vain_changes.saturating_add(1);
        }
        let gap = doubled(policy.reread_interval, self.vain_changes, Duration::MAX);
        self.next_reread = Some(now.after(gap));
    }
}

/// The wait that the server asked for with `error`; zero if it asked for none.
pub(crate) fn wait_asked(policy: &Policy, error: &Error) -> Duration {
    error.retry_after().unwrap_or_default().min(policy.max_retry_after)
}

fn throttled(wait: Duration) -> Error {
    let message = "the token endpoint has asked for a wait (Retry-After)";
    Error::new(ErrorKind::Transient, message).with_retry_after(wait)
}
