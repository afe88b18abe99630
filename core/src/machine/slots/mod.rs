//! Which of many accounts may call a token endpoint now (G12).

mod breaker;
mod holders;
mod pace;
mod queue;
mod shares;
mod window;

use alloc::{sync::Arc, vec::Vec};
use core::{fmt, time::Duration};

use breaker::{Breaker, Ruling};
use holders::Holders;
use pace::Pace;
use queue::Queue;
pub use queue::{ClaimId, Priority};
use shares::Shares;
use window::Window;

use crate::error::Cause;
use crate::{Error, Moment, Policy};

/// How many slots may be held past the limit by renewals that are only saving.
const MAX_FINISHING: usize = 128;
/// A call that has taken this long no longer counts against a limit that has dropped.
const STALL: Duration = Duration::from_secs(5);
/// The same among all endpoints, where it is another's callers who wait meanwhile.
const STALL_AMONG_ENDPOINTS: Duration = Duration::from_secs(2);

/// What a renewal needs from [`Slots`], as [`Machine::slot_need`](super::Machine::slot_need) says.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum SlotNeed {
    /// It has no slot, and wants none.
    None,
    /// It waits for one.
    Wanted(Priority),
    /// It has one, and its exchange has not ended.
    Calling,
    /// It has one, and is only saving and unlocking.
    Finishing,
}

/// Something that happened to a renewal, for [`Slots::handle`].
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum SlotEvent {
    /// Its need has changed. Send [`SlotNeed::None`] if whatever runs it dies.
    Need(ClaimId, SlotNeed),
    /// Its exchange has ended, or timed out. Send this before the change of need.
    Exchanged(ClaimId, Result<(), Error>),
    /// Time has passed.
    Tick,
}

/// The queue, the limit and the circuit breaker in front of one token endpoint.
///
/// Give it each [`SlotEvent`], and send [`SlotEvent::Tick`] at its [`deadline`](Self::deadline).
/// Pass each verdict that comes back to its machine, as [`Event::Admitted`](super::Event::Admitted).
/// It then counts that renewal's need as [`SlotNeed::Calling`], or after an error as none.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Slots {
    policy: Arc<Policy>,
    queue: Queue,
    holders: Holders,
    window: Window,
    breaker: Breaker,
    pace: Pace,
    /// Only for the bound on all endpoints.
    shares: Option<Shares>,
}

impl Slots {
    /// Allows up to [`Policy::max_concurrent_exchanges`] at once, and at least one.
    pub fn new(policy: impl Into<Arc<Policy>>) -> Self {
        let policy = policy.into();
        let window = Window::adaptive(policy.max_concurrent_exchanges);
        Self {
            policy,
            queue: Queue::default(),
            holders: Holders::new(STALL),
            window,
            breaker: Breaker::default(),
            pace: Pace::default(),
            shares: None,
        }
    }

    /// A bound on the calls to all endpoints together. It is a quarter above that of one, and an
    /// endpoint gets a slot of that quarter only while it has fewer calls than there are slots left.
    /// While calls hang, up to 16 endpoints that have none in flight may each go past it with one. So those
    /// that hang cannot stop the rest.
    ///
    /// Take its slot second, with a [`ClaimId`] whose `account` names the endpoint. Tell it of no exchange.
    pub fn overall(policy: impl Into<Arc<Policy>>) -> Self {
        let slots = Self::new(policy);
        let each = slots.window.max();
        let max = each.saturating_add(each.div_ceil(4));
        Self {
            holders: Holders::new(STALL_AMONG_ENDPOINTS),
            window: Window::fixed(max),
            shares: Some(Shares::new(each, max)),
            ..slots
        }
    }

    /// Applies `event`, and returns the requests that are now granted or refused.
    #[must_use = "each renewal that is named waits for its verdict"]
    pub fn handle(&mut self, now: Moment, event: SlotEvent) -> Vec<(ClaimId, Result<(), Error>)> {
        self.holders.note_stalls(now.monotonic());
        match event {
            SlotEvent::Need(claim, SlotNeed::None) => {
                self.queue.remove(claim);
                self.release(claim);
            }
            SlotEvent::Need(claim, SlotNeed::Wanted(priority)) => {
                self.release(claim);
                self.queue.insert(claim, priority);
            }
            SlotEvent::Need(claim, SlotNeed::Finishing) => self.holders.finish(claim),
            SlotEvent::Exchanged(claim, result) => self.on_exchanged(now, claim, result),
            SlotEvent::Need(_, SlotNeed::Calling) | SlotEvent::Tick => {}
        }
        if self.is_idle() {
            self.window.rest();
        }
        core::iter::from_fn(|| self.admit(now)).collect()
    }

    /// When to send [`SlotEvent::Tick`], on the monotonic clock. `None` if time alone would
    /// admit nobody.
    pub fn deadline(&self, now: Moment) -> Option<Duration> {
        let ends = [
            self.holders.next_stall(),
            self.breaker.reopens(now),
            self.pace.resumes(&self.policy, now),
        ];
        ends.into_iter().flatten().min().filter(|_| self.is_anyone_waiting())
    }

    /// How many exchanges may be in flight at present.
    pub fn limit(&self) -> usize {
        self.window.size()
    }

    /// Whether nobody holds a slot or waits for one.
    pub fn is_idle(&self) -> bool {
        self.holders.len() == 0 && !self.is_anyone_waiting()
    }

    fn is_anyone_waiting(&self) -> bool {
        self.queue.peek().is_some() || self.shares.as_ref().is_some_and(Shares::has_deferred)
    }

    fn release(&mut self, claim: ClaimId) {
        self.holders.remove(claim);
        self.pace.release(claim);
        if let Some(shares) = &mut self.shares {
            shares.remove(claim);
        }
    }

    fn on_exchanged(&mut self, now: Moment, claim: ClaimId, result: Result<(), Error>) {
        if result.as_ref().is_err_and(|it| it.is(Cause::NotSent) || it.is(Cause::Unchanged)) {
            return;
        }
        match result.err().filter(breaker::is_about_endpoint) {
            None => {
                self.breaker.succeeded(claim.account());
                self.pace.succeeded();
                self.window.grow();
            }
            // As the probe of a breaker that callers have opened, it counts like any other.
            Some(error) if self.pace.covers(claim) && !self.breaker.is_open() => {
                self.pace.failed(&self.policy, now, &error);
            }
            Some(error) => {
                self.breaker.failed(&self.policy, now, claim.account(), error);
                if self.breaker.is_strained(&self.policy) {
                    self.window.shrink(self.holders.calling().saturating_sub(1));
                }
            }
        }
    }

    /// The verdict for the head of the queue, if there is one yet.
    fn admit(&mut self, now: Moment) -> Option<(ClaimId, Result<(), Error>)> {
        let holders = &self.holders;
        let has_room = holders.calling() < self.window.size()
            && holders.len() < self.window.max().saturating_add(MAX_FINISHING);
        if let Some(shares) = &mut self.shares {
            let claim = has_room.then(|| shares.pop(&mut self.queue, holders))??;
            self.holders.insert(claim, now.monotonic());
            return Some((claim, Ok(())));
        }
        let has_room = has_room && holders.in_flight() < self.window.max();
        let (claim, priority) = match self.pace.resumes(&self.policy, now) {
            Some(_) => self.queue.peek_past_keep_alive()?,
            None => self.queue.peek()?,
        };
        let is_keep_alive = priority == Priority::KeepAlive;
        if let Some(error) = self.pace.refusal(now).filter(|_| is_keep_alive) {
            self.queue.pop(claim);
            return Some((claim, Err(error)));
        }
        let verdict = match self.breaker.ruling(&self.policy, now, claim.account()) {
            Ruling::Free if has_room => Ok(()),
            // A call in flight may yet close the breaker.
            _ if holders.calling() > 0 => return None,
            Ruling::Probe if has_room => Ok(()),
            Ruling::Refused(error) => Err(error),
            Ruling::Free | Ruling::Probe | Ruling::Held => return None,
        };
        self.queue.pop(claim);
        if verdict.is_ok() {
            self.holders.insert(claim, now.monotonic());
            if is_keep_alive {
                self.pace.admitted(&self.policy, now, claim);
            }
        }
        Some((claim, verdict))
    }
}

impl fmt::Debug for Slots {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Slots")
            .field("limit", &self.limit())
            .field("held", &self.holders.len())
            .finish_non_exhaustive()
    }
}
