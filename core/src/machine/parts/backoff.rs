use alloc::format;
use core::time::Duration;

use super::jitter::{Jitter, doubled};
use super::rare::Usual;
use crate::error::Cause;
use crate::{Error, ErrorKind, Moment, Policy};

/// What has gone wrong with renewals, and so whether an exchange may start.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(crate) struct Backoff {
    gate: Gate,
    /// Transient failures in a row.
    failures: u32,
    /// An exchange of the present credential got no reply.
    reply_lost: bool,
    /// When to fetch again the secrets that the last exchange failed with.
    next_reread: Moment,
    /// How many exchanges in a row have failed, each with new secrets.
    vain_changes: u32,
}

#[derive(Clone, PartialEq, Eq, Hash)]
enum Gate {
    Open,
    /// Shut until then, unless a refresh is forced.
    Failed(Error, Moment),
    /// The same, but open to one exchange if a fetched secret has changed.
    Rereading(Error, Moment),
    /// Shut until the time that the server set, even if a refresh is forced.
    Throttled(Error, Moment),
    /// Shut until a sign-in, unless a refresh is forced after the end of any wait that the server set.
    NeedsReauth(Error, Moment),
}

impl Usual for Backoff {
    const USUAL: &Self = &Self {
        gate: Gate::Open,
        failures: 0,
        reply_lost: false,
        next_reread: Moment::NEVER,
        vain_changes: 0,
    };
}

impl Backoff {
    /// What keeps an exchange from starting.
    pub(crate) fn error(&self, now: Moment) -> Option<Error> {
        match &self.gate {
            Gate::NeedsReauth(error, _) => Some(error.clone()),
            Gate::Failed(error, until) | Gate::Throttled(error, until)
                if !now.has_reached(*until) =>
            {
                Some(error.clone().with_retry_after(now.until(*until)))
            }
            _ => None,
        }
    }

    /// The end of the last failure's backoff, which may have passed.
    pub(crate) fn until(&self) -> Option<Moment> {
        match self.gate {
            Gate::Failed(_, until) | Gate::Throttled(_, until) => Some(until),
            Gate::Open | Gate::Rereading(..) | Gate::NeedsReauth(..) => None,
        }
    }

    pub(crate) fn needs_reauth(&self) -> bool {
        matches!(self.gate, Gate::NeedsReauth(..))
    }

    /// The server's word, if that is why a sign-in is needed. It may also be for want of a refresh token.
    pub(crate) fn refusal(&self) -> Option<&Error> {
        match &self.gate {
            Gate::NeedsReauth(error, _) if !error.is(Cause::NothingToPresent) => Some(error),
            _ => None,
        }
    }

    pub(crate) fn is_throttled(&self, now: Moment) -> bool {
        matches!(self.gate, Gate::Throttled(_, until) if !now.has_reached(until))
    }

    /// What holds back even a forced refresh.
    pub(crate) fn demanded_wait(&self, now: Moment) -> Option<Error> {
        match self.gate {
            Gate::Throttled(..) => self.error(now),
            Gate::NeedsReauth(_, until) if !now.has_reached(until) => {
                Some(throttled(now.until(until)))
            }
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
        self.plan_reread(policy, now, error.fingerprint());
        // A failed second try does not lift a refusal, or it would be announced again (G7).
        match &mut self.gate {
            Gate::NeedsReauth(..) if asked.is_zero() => {}
            Gate::NeedsReauth(_, until) => *until = now.after(asked),
            gate if asked.is_zero() => *gate = Gate::Failed(error.clone(), now.after(wait)),
            gate => *gate = Gate::Throttled(error.clone(), now.after(wait)),
        }
        error
    }

    /// Whether a caller with no token should have the secrets fetched again.
    pub(crate) fn is_reread_due(&self, now: Moment) -> bool {
        matches!(self.gate, Gate::Failed(..)) && now.has_reached(self.next_reread)
    }

    pub(crate) fn begin_reread(&mut self) {
        if let Gate::Failed(error, until) = &self.gate {
            self.gate = Gate::Rereading(error.clone(), *until);
        }
    }

    /// The fingerprint of the secrets with which no exchange may be made yet.
    pub(crate) fn refused_secrets(&self, now: Moment) -> Option<u64> {
        match &self.gate {
            Gate::Rereading(error, until) if !now.has_reached(*until) => error.fingerprint(),
            _ => None,
        }
    }

    /// The secrets are as they were. Returns the old error, if its backoff goes on.
    pub(crate) fn end_reread(&mut self, policy: &Policy, now: Moment) -> Option<Error> {
        let Gate::Rereading(error, until) = &self.gate else { return None };
        self.gate = Gate::Failed(error.clone(), *until);
        (self.next_reread, self.vain_changes) = (now.after(policy.reread_interval), 0);
        self.error(now)
    }

    /// An assertion may differ on every read, so each change that does not help doubles the gap.
    fn plan_reread(&mut self, policy: &Policy, now: Moment, fingerprint: Option<u64>) {
        let last = match &self.gate {
            Gate::Failed(error, _) | Gate::Rereading(error, _) => error.fingerprint(),
            _ => None,
        };
        let has_changed = last.zip(fingerprint).is_some_and(|(last, this)| last != this);
        self.vain_changes = if has_changed { self.vain_changes.saturating_add(1) } else { 0 };
        let gap = doubled(policy.reread_interval, self.vain_changes, Duration::MAX);
        self.next_reread = fingerprint.map_or(Moment::NEVER, |_| now.after(gap));
    }

    /// The server has asked some machine for a wait. If it asked us, we keep its own words.
    pub(crate) fn throttle(&mut self, now: Moment, wait: Duration) -> Error {
        let error = throttled(wait);
        if self.needs_reauth() {
            return error;
        }
        if !self.is_throttled(now) {
            self.gate = Gate::Throttled(error.clone(), now.after(wait));
        }
        self.error(now).unwrap_or(error)
    }

    /// Returns whether this is news.
    pub(crate) fn require_reauth(&mut self, error: Error) -> bool {
        let is_news = !self.needs_reauth();
        let wait_ends = match self.gate {
            Gate::NeedsReauth(_, until) | Gate::Throttled(_, until) => until,
            _ => Moment::default(),
        };
        self.gate = Gate::NeedsReauth(error, wait_ends);
        is_news
    }

    /// Lets an exchange start. The next failure still backs off further.
    pub(crate) fn open(&mut self) {
        self.gate = Gate::Open;
    }

    /// There is a new token.
    pub(crate) fn succeed(&mut self) {
        *self = Self::USUAL.clone();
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

/// The wait that the server asked for with `error`; zero if it asked for none.
pub(crate) fn wait_asked(policy: &Policy, error: &Error) -> Duration {
    error.retry_after().unwrap_or_default().min(policy.max_retry_after)
}

fn throttled(wait: Duration) -> Error {
    let message = "the token endpoint has asked for a wait (Retry-After)";
    Error::new(ErrorKind::Transient, message).with_retry_after(wait)
}
