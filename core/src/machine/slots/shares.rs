use alloc::collections::BTreeMap;

use super::holders::Holders;
use super::queue::{ClaimId, Queue};

/// How many endpoints may each have one call past the bound, while others' calls hang.
const MAX_PAST_BOUND: usize = 16;

/// Keeps the last of the slots that all endpoints share from those that have many already, since
/// their calls may hang. Here a claim's account names its endpoint.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(super) struct Shares {
    /// Up to this many calls, any endpoint gets a slot.
    open_to_all: usize,
    max: usize,
    /// The requests of each endpoint that had its share when their turn came.
    deferred: BTreeMap<u64, Queue>,
}

impl Shares {
    pub(super) fn new(open_to_all: usize, max: usize) -> Self {
        Self { open_to_all, max, deferred: BTreeMap::new() }
    }

    pub(super) fn has_deferred(&self) -> bool {
        !self.deferred.is_empty()
    }

    pub(super) fn remove(&mut self, claim: ClaimId) {
        if let Some(queue) = self.deferred.get_mut(&claim.account()) {
            queue.remove(claim);
            if queue.peek().is_none() {
                self.deferred.remove(&claim.account());
            }
        }
    }

    /// Takes out the next request that is within its endpoint's share. Call it only if a slot is free,
    /// or is held by a call that has stalled.
    pub(super) fn pop(&mut self, queue: &mut Queue, holders: &Holders) -> Option<ClaimId> {
        let neediest = self.deferred.iter_mut().min_by_key(|(it, _)| holders.in_flight_for(**it));
        let open_to_all = self.open_to_all;
        let max = self.max;
        let has_room = |claim: &ClaimId| {
            let all = holders.in_flight();
            match holders.in_flight_for(claim.account()) {
                0 => all < max.saturating_add(MAX_PAST_BOUND),
                own => all < open_to_all || own < max.saturating_sub(all),
            }
        };
        if let Some((_, deferred)) = neediest {
            if let Some((claim, _)) = deferred.peek().filter(|(claim, _)| has_room(claim)) {
                deferred.pop(claim);
                self.remove(claim);
                return Some(claim);
            }
        }
        loop {
            let (claim, priority) = queue.peek()?;
            queue.pop(claim);
            if has_room(&claim) {
                return Some(claim);
            }
            self.deferred.entry(claim.account()).or_default().insert(claim, priority);
        }
    }
}
