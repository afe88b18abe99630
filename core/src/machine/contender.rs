//! When a store's lease is renewed, and when one that has lapsed is taken over.
//!
//! After an outage, the holder of a lapsed lease may have a rotated token still to save. So others
//! leave it a grace, which counts only while they themselves can reach the server.

use core::time::Duration;

const RENEWALS_PER_LEASE: u32 = 5;
/// However long the lease, a holder that was cut off is back this soon after the server is.
const LONGEST_RETRY: Duration = Duration::from_secs(1);
const RETRIES_OF_GRACE: u32 = 3;

/// One process's bid for a lock that is a lease. Tell it how each try at taking the lease has ended.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Contender {
    renewal_interval: Duration,
    /// `None` unless the last try was refused.
    wait: Option<Wait>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
struct Wait {
    refused_at: Duration,
    /// How much of the grace has passed.
    counted: Duration,
    has_tried_takeover: bool,
    /// The server said that the holder's lease had not ended.
    is_live: bool,
}

impl Contender {
    /// For a lease that ends after `length`, unless it is renewed.
    pub fn new(length: Duration) -> Self {
        let renewal_interval = (length / RENEWALS_PER_LEASE).max(Duration::from_millis(1));
        Self { renewal_interval, wait: None }
    }

    /// The time from a renewal that has worked to the next.
    pub fn renewal_interval(&self) -> Duration {
        self.renewal_interval
    }

    /// The time from a renewal that has failed to the next. Try to take the lease at least as often.
    pub fn retry_interval(&self) -> Duration {
        self.renewal_interval.min(LONGEST_RETRY)
    }

    /// Whether the next try may take a lease that another holder has let lapse.
    pub fn may_take_over(&self) -> bool {
        self.is_grace_over() && self.wait.is_some_and(|wait| !wait.is_live)
    }

    /// Whether to go on trying though the caller has given up, and to release what that takes.
    /// Otherwise callers with less patience than the grace would never get past a dead holder.
    pub fn is_unfinished(&self) -> bool {
        self.wait.is_some_and(|wait| !wait.has_tried_takeover)
    }

    /// Someone else holds the lease. `now` is on the monotonic clock.
    pub fn refused(&mut self, now: Duration) {
        // If it has lapsed in a silence, the server may have been out of the holder's reach too.
        let interval = self.retry_interval();
        self.wait.take_if(|last| last.is_live && now.saturating_sub(last.refused_at) > interval);
        self.count(now, self.may_take_over(), false);
    }

    /// The same, from a server that says that the lease has not ended. No takeover is then sent, which
    /// a server that stalls could carry out much later.
    pub fn held(&mut self, now: Duration) {
        self.count(now, self.is_grace_over(), true);
    }

    /// The lease was taken, or the server has failed. Any later wait starts anew.
    pub fn reset(&mut self) {
        self.wait = None;
    }

    fn is_grace_over(&self) -> bool {
        self.wait.is_some_and(|wait| wait.counted >= self.retry_interval() * RETRIES_OF_GRACE)
    }

    fn count(&mut self, now: Duration, has_tried_takeover: bool, is_live: bool) {
        // In a longer silence the server may have been out of the holder's reach too.
        let since = |last: Wait| now.saturating_sub(last.refused_at).min(self.retry_interval());
        let counted = self.wait.map_or(Duration::ZERO, |it| it.counted.saturating_add(since(it)));
        self.wait = Some(Wait { refused_at: now, counted, has_tried_takeover, is_live });
    }
}
