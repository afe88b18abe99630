use core::time::Duration;

use super::jitter::{Jitter, doubled};
use super::token::Cached;
use crate::{Issued, Moment, Policy};

/// Servers state lifetimes in whole seconds, so one token's expiry can seem to move this much.
const ROUNDING: Duration = Duration::from_secs(1);

/// Works out when a token expires and when to refresh it, so that neither a server nor a wrong
/// clock can cause a loop.
#[derive(Clone, Default, PartialEq, Eq, Hash)]
pub(crate) struct Schedule {
    /// How many early refreshes in a row brought no later expiry.
    repeats: u32,
    /// The end of the last exchange's token, if over half of its life seemed to be gone.
    aged: Option<Duration>,
}

impl Schedule {
    /// Takes in the result of an exchange that ran from `sent` to `now`, and returns when its
    /// life began. `to_beat` is the expiry that an early refresh set out to improve on.
    pub(crate) fn exchanged<T>(
        &mut self,
        issued: &mut Issued<T>,
        (sent, now): (Moment, Moment),
        to_beat: Option<Moment>,
    ) -> Moment {
        self.correct_for_skew(issued, now.wall());
        // The lifetime began at some point during the exchange. Assume the earliest, unless a
        // slow server could then never deliver a live token.
        let is_live =
            |start: &Moment| issued.lifetime.is_none_or(|life| !now.has_reached(start.after(life)));
        // If only the wall clock has passed its end, that was set ahead or the machine slept.
        let took = now.monotonic().saturating_sub(sent.monotonic());
        let sent_by_new_clock = Moment::new(sent.monotonic(), now.wall().saturating_sub(took));
        let start = [sent, sent_by_new_clock].into_iter().find(is_live).unwrap_or(now);
        // A refresh that came at once would bring the same token, so its age does not count.
        issued.lifetime = issued.lifetime_from(start.wall());
        issued.expires_at = None;
        let spans = to_beat.zip(issued.lifetime);
        let repeated = spans.is_some_and(|(old, life)| start.until(old.after(ROUNDING)) >= life);
        self.repeats = if repeated { self.repeats.saturating_add(1) } else { 0 };
        start
    }

    pub(crate) fn signed_in(&mut self) {
        self.repeats = 0;
    }

    /// `issued` with its times, counted from `start`. `roll` picks its jitter.
    pub(crate) fn time<T>(
        &self,
        policy: &Policy,
        (jitter, roll): (Jitter, u64),
        issued: Issued<T>,
        start: Moment,
    ) -> Cached<T> {
        let left = issued.lifetime_from(start.wall()).or(policy.assumed_lifetime);
        // The margin follows the whole lifetime, of which a token that is handed in has used some.
        let lifetime = issued.lifetime.or(left);
        let age = lifetime.unwrap_or_default().saturating_sub(left.unwrap_or_default());
        let stated = issued.refresh_in.filter(|&span| lifetime.is_none_or(|life| span < life));
        let usual = lifetime.map(|life| {
            let margin = policy.refresh_margin.min(life / 4);
            life - margin - jitter.of(margin, roll)
        });
        let gap = doubled(policy.min_refresh_gap, self.repeats, policy.max_backoff);
        let refresh_at =
            stated.or(usual).map(|span| start.after(span.max(gap).saturating_sub(age)));
        Cached::new(issued.credential, left.map(|left| start.after(left)), refresh_at)
    }

    /// Drops a stated end that only a clock that is ahead can explain: one that has passed, or
    /// that of the second token in a row to arrive old.
    fn correct_for_skew<T>(&mut self, issued: &mut Issued<T>, wall: Duration) {
        let left = |end: &Duration| end.saturating_sub(wall);
        let is_aged = |end: &Duration| issued.lifetime.is_some_and(|life| left(end) < life / 2);
        let aged = issued.expires_at.filter(is_aged);
        let earlier = core::mem::replace(&mut self.aged, aged);
        let is_second = earlier.zip(aged).is_some_and(|(earlier, this)| earlier != this);
        issued.expires_at.take_if(|end| is_second || *end <= wall);
    }
}
