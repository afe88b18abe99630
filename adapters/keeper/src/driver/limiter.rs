//! The core's `Slots` behind a mutex, and one renewal's claim on them.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, MutexGuard};
use std::{task::Waker, time::Duration};

use tokenkeeper_core::machine::{ClaimId, SlotEvent, SlotNeed, Slots};

use crate::Error;
use crate::runtime::Runtime;
use crate::sync::Mutex;

pub(crate) struct Limiter {
    /// Names its endpoint at the limiter for all of them.
    id: u64,
    runtime: Arc<dyn Runtime>,
    state: Mutex<State>,
}

struct State {
    slots: Slots,
    waiting: BTreeMap<ClaimId, Waker>,
    /// Given, and not yet picked up.
    verdicts: BTreeMap<ClaimId, Result<(), Error>>,
    /// The limiter has no task, so one of those who wait keeps its timer.
    timekeeper: Option<(ClaimId, Duration)>,
}

/// What a renewal is to do next about its slot.
pub(crate) enum Admission {
    /// Give this to the machine.
    Verdict(Result<(), Error>),
    /// Nothing, but to call [`Claim::tick`] at this time.
    Pending(Option<Duration>),
}

/// One renewal's place at its endpoint's limiter, and at the limiter for all endpoints if there is one.
/// Dropping it gives up both.
pub(crate) struct Claim {
    endpoint: Place,
    overall: Option<Place>,
    /// It is through the first limiter, and waits at the second.
    is_between: bool,
}

struct Place {
    limiter: Arc<Limiter>,
    id: ClaimId,
    /// What the limiter takes its need to be.
    need: SlotNeed,
}

impl Limiter {
    pub(crate) fn new(slots: Slots, runtime: &Arc<dyn Runtime>) -> Arc<Self> {
        let state = Mutex::new(State {
            slots,
            waiting: BTreeMap::new(),
            verdicts: BTreeMap::new(),
            timekeeper: None,
        });
        Arc::new(Self { id: next_id(), runtime: Arc::clone(runtime), state })
    }

    fn apply(&self, mut guard: MutexGuard<'_, State>, event: SlotEvent) {
        let state = &mut *guard;
        let now = self.runtime.now();
        let mut wakers = Vec::new();
        for (id, verdict) in state.slots.handle(now, event) {
            wakers.extend(state.waiting.remove(&id));
            state.verdicts.insert(id, verdict);
        }
        let is_timed = |deadline| {
            state
                .timekeeper
                .is_some_and(|(id, at)| at <= deadline && state.waiting.contains_key(&id))
        };
        let untimed = state.slots.deadline(now).filter(|deadline| !is_timed(*deadline));
        // The newest is likely to stay longest.
        if let (Some(deadline), Some((&id, waker))) = (untimed, state.waiting.last_key_value()) {
            state.timekeeper = Some((id, deadline));
            wakers.push(waker.clone());
        }
        drop(guard);
        wakers.into_iter().for_each(Waker::wake);
    }
}

impl Claim {
    pub(crate) fn new(
        endpoint: &Arc<Limiter>,
        overall: Option<&Arc<Limiter>>,
        account: u64,
    ) -> Self {
        let renewal = next_id();
        let place = |limiter, owner| Place {
            limiter: Arc::clone(limiter),
            id: ClaimId::new(renewal, owner),
            need: SlotNeed::None,
        };
        let overall = overall.map(|limiter| place(limiter, endpoint.id));
        Self { endpoint: place(endpoint, account), overall, is_between: false }
    }

    pub(crate) fn has_slot(&self) -> bool {
        matches!(self.endpoint.need, SlotNeed::Calling | SlotNeed::Finishing)
    }

    /// Tells the limiters what the machine needs now. `waker` is woken when there is news.
    pub(crate) fn update(&mut self, need: SlotNeed, waker: &Waker) -> Admission {
        let Some(overall) = &mut self.overall else { return self.endpoint.update(need, waker) };
        let is_wanted = matches!(need, SlotNeed::Wanted(_));
        if !(is_wanted && self.is_between) {
            self.is_between = false;
            overall.update(if is_wanted { SlotNeed::None } else { need }, waker);
            match self.endpoint.update(need, waker) {
                Admission::Verdict(Ok(())) => {}
                other => return other,
            }
        }
        let admission = overall.update(need, waker);
        self.is_between = matches!(admission, Admission::Pending(_));
        admission
    }

    /// Returns the endpoint's limit from now on.
    pub(crate) fn exchanged(&self, result: Result<(), Error>) -> usize {
        let Place { limiter, id, .. } = &self.endpoint;
        limiter.apply(limiter.state.lock(), SlotEvent::Exchanged(*id, result));
        limiter.state.lock().slots.limit()
    }

    pub(crate) fn tick(&self) {
        for Place { limiter, id, .. } in self.overall.iter().chain([&self.endpoint]) {
            let mut state = limiter.state.lock();
            if state.timekeeper.take_if(|(keeper, _)| keeper == id).is_some() {
                limiter.apply(state, SlotEvent::Tick);
            }
        }
    }
}

impl Place {
    fn update(&mut self, need: SlotNeed, waker: &Waker) -> Admission {
        let is_wanted = matches!(need, SlotNeed::Wanted(_));
        if need != self.need {
            let mut state = self.limiter.state.lock();
            let _old = state.waiting.remove(&self.id);
            state.timekeeper.take_if(|(id, _)| *id == self.id);
            if !is_wanted {
                state.verdicts.remove(&self.id);
            }
            // A verdict that has come holds for any priority.
            if !state.verdicts.contains_key(&self.id) {
                state.waiting.extend(is_wanted.then(|| (self.id, waker.clone())));
                self.limiter.apply(state, SlotEvent::Need(self.id, need));
            }
            self.need = need;
        }
        if !is_wanted {
            return Admission::Pending(None);
        }
        let mut state = self.limiter.state.lock();
        if let Some(verdict) = state.verdicts.remove(&self.id) {
            self.need = if verdict.is_ok() { SlotNeed::Calling } else { SlotNeed::None };
            return Admission::Verdict(verdict);
        }
        state.waiting.insert(self.id, waker.clone());
        Admission::Pending(state.timekeeper.filter(|(id, _)| *id == self.id).map(|(_, at)| at))
    }
}

impl Drop for Place {
    fn drop(&mut self) {
        self.update(SlotNeed::None, Waker::noop());
    }
}

fn next_id() -> u64 {
    static COUNT: AtomicU64 = AtomicU64::new(0);
    COUNT.fetch_add(1, Ordering::Relaxed)
}

#[cfg(test)]
mod tests {
    use tokenkeeper_core::machine::Priority::{Early, Waiting};

    use super::*;
    use crate::{Policy, runtime};

    fn claims<const N: usize>() -> [Claim; N] {
        let mut policy = Policy::default();
        policy.max_concurrent_exchanges = 1;
        let limiter = Limiter::new(Slots::new(policy), &runtime::default());
        [(); N].map(|()| Claim::new(&limiter, None, next_id()))
    }

    fn ask(claim: &mut Claim, need: SlotNeed) -> Admission {
        claim.update(need, Waker::noop())
    }

    #[test]
    fn a_slot_that_is_given_and_never_picked_up_goes_to_the_next() {
        let [mut first, mut second, mut third] = claims();
        assert!(matches!(ask(&mut first, SlotNeed::Wanted(Early)), Admission::Verdict(Ok(()))));
        for claim in [&mut second, &mut third] {
            assert!(matches!(ask(claim, SlotNeed::Wanted(Early)), Admission::Pending(_)));
        }
        drop((first, second));
        assert!(matches!(ask(&mut third, SlotNeed::Wanted(Waiting)), Admission::Verdict(Ok(()))));
    }

    #[test]
    fn a_claim_has_its_slot_from_the_verdict_until_it_needs_none() {
        let [mut holder, mut other] = claims();
        for claim in [&mut holder, &mut other] {
            ask(claim, SlotNeed::Wanted(Early));
        }
        assert_eq!([holder.has_slot(), other.has_slot()], [true, false]);
        ask(&mut holder, SlotNeed::Finishing);
        assert!(holder.has_slot());
        ask(&mut holder, SlotNeed::None);
        assert!(!holder.has_slot());
    }

    #[test]
    fn one_of_those_who_wait_keeps_the_timer_until_it_leaves() {
        let [mut holder, mut first, mut second] = claims();
        let has_timer = |claim: &mut Claim| {
            matches!(ask(claim, SlotNeed::Wanted(Early)), Admission::Pending(Some(_)))
        };
        assert_eq!([&mut holder, &mut first, &mut second].map(has_timer), [false, true, false]);
        drop(first);
        assert!(has_timer(&mut second));
    }
}
