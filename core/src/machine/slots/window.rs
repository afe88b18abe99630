/// The window after a lull. Each call may be sent three times before the breaker can stop it, so
/// this decides what a dead endpoint gets.
const INITIAL: usize = 128;
/// After throttling, the window grows by one for this many successes of each call that it allows.
const CAUTION: usize = 32;
const MAX_COST: usize = 256;

/// How many calls the endpoint takes at once, learned as TCP learns its congestion window.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(super) struct Window {
    size: usize,
    initial: usize,
    max: usize,
    /// The successes that the next growth takes, and how many there have been.
    cost: usize,
    successes: usize,
}

impl Window {
    pub(super) fn fixed(max: usize) -> Self {
        Self { size: max, initial: max, max, cost: 1, successes: 0 }
    }

    pub(super) fn adaptive(max: usize) -> Self {
        Self { max: max.max(1), ..Self::fixed(max.clamp(1, INITIAL)) }
    }

    pub(super) fn size(&self) -> usize {
        self.size
    }

    pub(super) fn max(&self) -> usize {
        self.max
    }

    /// A call has succeeded. Each growth that brings no failure makes the next come sooner.
    pub(super) fn grow(&mut self) {
        self.successes += 1;
        if self.successes >= self.cost {
            self.size = self.size.saturating_add(1).min(self.max);
            self.cost /= 4;
            self.successes = 0;
        }
    }

    /// A call has failed beside `others`. An endpoint that throttles fails the excess at once, so
    /// what is still in flight is what it takes. In an outage that is nothing, and says nothing
    /// of its limit, so the window will grow back quickly.
    pub(super) fn shrink(&mut self, others: usize) {
        self.size = self.size.min(others).max(1);
        self.cost = others.saturating_mul(CAUTION).min(MAX_COST);
        self.successes = 0;
    }

    /// Nothing is in flight, so there is no news of the endpoint's health.
    pub(super) fn rest(&mut self) {
        self.size = self.size.min(self.initial);
    }
}
