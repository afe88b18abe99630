use alloc::{collections::VecDeque, format};
use core::time::Duration;

use crate::error::Cause;
use crate::machine::parts::backoff::wait_asked;
use crate::machine::parts::jitter::doubled;
use crate::{Error, ErrorKind, Moment, Policy};

/// The score from which failures shrink the window.
const STRAINED: usize = 3;
/// One probe in this long is no load, and all accounts wait for it to succeed.
const MAX_REST: Duration = Duration::from_secs(10);
const REMEMBERED: usize = 256;

/// A circuit breaker. It opens once an endpoint has failed several accounts, and then lets one
/// call through at a time, until one succeeds.
#[derive(Clone, Default, PartialEq, Eq, Hash)]
pub(super) struct Breaker {
    /// Up by one for each account that is failed, and down by one for each success.
    score: usize,
    /// Accounts whose last call failed. They may be broken by themselves, so their further
    /// failures are no news.
    suspects: VecDeque<u64>,
    open: Option<Open>,
}

#[derive(Clone, PartialEq, Eq, Hash)]
struct Open {
    /// The last failure, and when it came.
    error: Error,
    failed_at: Duration,
    /// No probe goes before `until`, which was `rest` away when it was set.
    until: Duration,
    rest: Duration,
    openings: u32,
}

/// What the breaker says to a call.
pub(super) enum Ruling {
    Free,
    /// It may go, if no other is in flight.
    Probe,
    /// The breaker will soon let a probe through.
    Held,
    Refused(Error),
}

/// A refused grant or a bad setting shows that the endpoint works.
pub(super) fn is_about_endpoint(error: &Error) -> bool {
    error.kind() == ErrorKind::Transient && !error.is(Cause::OneCall)
}

impl Breaker {
    pub(super) fn is_strained(&self, policy: &Policy) -> bool {
        self.score >= STRAINED.min(policy.breaker_threshold)
    }

    pub(super) fn is_open(&self) -> bool {
        self.open.is_some()
    }

    pub(super) fn succeeded(&mut self, account: u64) {
        self.score = self.score.saturating_sub(1);
        self.open = None;
        self.suspects.retain(|suspect| *suspect != account);
    }

    pub(super) fn failed(&mut self, policy: &Policy, now: Moment, account: u64, error: Error) {
        let now = now.monotonic();
        let is_news = !self.suspects.contains(&account);
        if is_news {
            self.score = (self.score + 1).min(policy.breaker_threshold);
            self.suspects.push_front(account);
            self.suspects.truncate(REMEMBERED);
        }
        let (until, rest, openings) = match &self.open {
            Some(open) => (open.until, open.rest, open.openings),
            None if is_news && self.score == policy.breaker_threshold => (now, Duration::ZERO, 0),
            None => return,
        };
        let reopens = is_news && now >= until;
        let own = doubled(policy.retry_delay, openings, MAX_REST.min(policy.max_backoff));
        // A rate limit may be each account's own. It counts for all once a probe has met it too.
        let asked = match wait_asked(policy, &error) {
            asked if !error.is(Cause::RateLimit) => asked,
            asked if reopens && openings > 0 => asked.min(policy.max_backoff),
            _ => Duration::ZERO,
        };
        let wait = if reopens { asked.max(own) } else { asked };
        let (until, rest) = (until, rest).max((now.saturating_add(wait), wait));
        let openings = openings.saturating_add(reopens.into());
        self.open = Some(Open { error, failed_at: now, until, rest, openings });
    }

    /// Callers sit out a short rest, since most failures are over by then.
    pub(super) fn ruling(&self, policy: &Policy, now: Moment, account: u64) -> Ruling {
        let Some(open) = &self.open else { return Ruling::Free };
        let left = open.until.saturating_sub(now.monotonic());
        // A suspect's failure would prove nothing, so other accounts get the first chance.
        let left_to_others =
            open.failed_at.saturating_add(policy.min_backoff).saturating_sub(now.monotonic());
        if !left_to_others.is_zero() && self.suspects.contains(&account) {
            Ruling::Refused(open.refusal(left.max(left_to_others)))
        } else if left.is_zero() {
            Ruling::Probe
        } else if open.rest <= policy.min_backoff {
            Ruling::Held
        } else {
            Ruling::Refused(open.refusal(left))
        }
    }

    /// When the next probe may go, if that is still to come.
    pub(super) fn reopens(&self, now: Moment) -> Option<Duration> {
        self.open.as_ref().map(|open| open.until).filter(|until| *until > now.monotonic())
    }
}

impl Open {
    fn refusal(&self, wait: Duration) -> Error {
        let message = format!(
            "no call was made, as the token endpoint is failing for many accounts: {}",
            self.error.message()
        );
        Error::new(ErrorKind::Transient, message).with_retry_after(wait)
    }
}
