use alloc::collections::{BTreeMap, BTreeSet};
use core::time::Duration;

use super::queue::ClaimId;

/// The renewals that have a slot.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(super) struct Holders {
    /// A call that has taken this long may hang, and no longer keeps others out.
    patience: Duration,
    /// When each would stall.
    all: BTreeMap<ClaimId, Duration>,
    calling: BTreeSet<(Duration, ClaimId)>,
    stalled: BTreeSet<ClaimId>,
    /// How many calls each account has in flight.
    by_account: BTreeMap<u64, usize>,
}

impl Holders {
    pub(super) fn new(patience: Duration) -> Self {
        Self {
            patience,
            all: BTreeMap::new(),
            calling: BTreeSet::new(),
            stalled: BTreeSet::new(),
            by_account: BTreeMap::new(),
        }
    }

    pub(super) fn len(&self) -> usize {
        self.all.len()
    }

    /// Those whose exchange has not ended.
    pub(super) fn in_flight(&self) -> usize {
        self.calling.len() + self.stalled.len()
    }

    pub(super) fn in_flight_for(&self, account: u64) -> usize {
        self.by_account.get(&account).copied().unwrap_or_default()
    }

    /// Those of them that have not stalled.
    pub(super) fn calling(&self) -> usize {
        self.calling.len()
    }

    pub(super) fn next_stall(&self) -> Option<Duration> {
        self.calling.first().map(|&(at, _)| at)
    }

    pub(super) fn insert(&mut self, claim: ClaimId, now: Duration) {
        let stalls = now.saturating_add(self.patience);
        self.all.insert(claim, stalls);
        self.calling.insert((stalls, claim));
        *self.by_account.entry(claim.account()).or_default() += 1;
    }

    /// Its exchange has ended.
    pub(super) fn finish(&mut self, claim: ClaimId) {
        let Some(&stalls) = self.all.get(&claim) else { return };
        if self.calling.remove(&(stalls, claim)) || self.stalled.remove(&claim) {
            match self.in_flight_for(claim.account()) {
                0 | 1 => self.by_account.remove(&claim.account()),
                count => self.by_account.insert(claim.account(), count - 1),
            };
        }
    }

    pub(super) fn remove(&mut self, claim: ClaimId) {
        self.finish(claim);
        self.all.remove(&claim);
    }

    pub(super) fn note_stalls(&mut self, now: Duration) {
        while self.next_stall().is_some_and(|at| at <= now) {
            self.stalled.extend(self.calling.pop_first().map(|(_, claim)| claim));
        }
    }
}
