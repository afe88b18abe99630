//! The queue, the window and the breaker in front of an endpoint.

use std::ops::Range;

use Priority::*;

use crate::driver::*;

const MILLISECOND: Duration = Duration::from_millis(1);

/// Account `n` has the renewal `n`.
#[derive(Clone)]
struct Endpoint {
    slots: Slots,
    now: Moment,
    granted: Vec<u64>,
    refused: Vec<(u64, Error)>,
}

fn claim(account: u64) -> ClaimId {
    ClaimId::new(account, account)
}

fn down() -> Error {
    error(ErrorKind::Transient)
}

impl Endpoint {
    fn with(slots: Slots) -> Self {
        Self { slots, now: START, granted: Vec::new(), refused: Vec::new() }
    }

    fn new(max: usize) -> Self {
        let mut policy = Policy::default();
        policy.max_concurrent_exchanges = max;
        Self::with(Slots::new(policy))
    }

    /// The breaker has just opened on accounts 0 to 7.
    fn tripped(error: Error) -> Self {
        let mut it = Self::new(256);
        it.ask(0..8, Waiting);
        it.end(0..8, Err(error));
        it.take();
        it
    }

    fn on(&mut self, event: SlotEvent) {
        for (id, verdict) in self.slots.handle(self.now, event) {
            let account = (0..).find(|it| claim(*it) == id).unwrap();
            match verdict {
                Ok(()) => self.granted.push(account),
                Err(error) => self.refused.push((account, error)),
            }
        }
    }

    fn need(&mut self, accounts: Range<u64>, need: SlotNeed) {
        accounts.for_each(|account| self.on(SlotEvent::Need(claim(account), need)));
    }

    fn ask(&mut self, accounts: Range<u64>, priority: Priority) {
        self.need(accounts, SlotNeed::Wanted(priority));
    }

    fn end(&mut self, accounts: Range<u64>, result: Result<(), Error>) {
        for account in accounts {
            self.on(SlotEvent::Exchanged(claim(account), result.clone()));
            self.need(account..account + 1, SlotNeed::None);
        }
    }

    fn take(&mut self) -> Vec<u64> {
        std::mem::take(&mut self.granted)
    }

    fn pass(&mut self, span: Duration) {
        self.now = self.now.after(span);
        self.on(SlotEvent::Tick);
    }

    fn tick(&mut self) -> Duration {
        let span = self.slots.deadline(self.now).unwrap() - self.now.monotonic();
        self.pass(span);
        span
    }

    fn last_wait(&mut self) -> Duration {
        self.refused.pop().unwrap().1.retry_after().unwrap()
    }
}

#[test]
fn the_window_opens_to_the_limit_and_halves_after_a_lull() {
    let mut it = Endpoint::new(256);
    it.ask(0..1000, Waiting);
    assert_eq!(it.take(), Vec::from_iter(0..128));
    it.end(0..300, Ok(()));
    assert_eq!((it.slots.limit(), it.take().len()), (256, 300 + 128));
    assert!(format!("{:?}", it.slots).contains("held: 256"));
    it.end(300..1000, Ok(()));
    assert!(it.slots.is_idle() && it.slots.limit() == 128);
    assert_eq!(it.slots.deadline(it.now), None);
    assert_eq!(Endpoint::new(0).slots.limit(), 1);
    assert_eq!(Slots::overall(Policy::default()).limit(), 320);
}

#[test]
fn callers_go_first_and_nobody_is_overtaken_for_ever() {
    let mut it = Endpoint::new(1);
    it.ask(0..1, Waiting);
    it.ask(1..2, KeepAlive);
    it.ask(2..5, Early);
    it.ask(5..12, Waiting);
    it.ask(12..13, Retry);
    it.ask(3..4, Waiting);
    it.need(5..6, SlotNeed::None);
    let mut order = Vec::new();
    while let [next] = it.take()[..] {
        order.push(next);
        it.end(next..next + 1, Ok(()));
    }
    assert_eq!(order, [0, 12, 3, 6, 7, 8, 9, 10, 1, 11, 2, 4]);
}

#[test]
fn a_save_frees_the_slot_but_saves_cannot_pile_up() {
    let mut it = Endpoint::new(2);
    it.ask(0..200, Waiting);
    it.need(0..130, SlotNeed::Finishing);
    assert_eq!(it.take().len(), 130);
    it.ask(0..1, Retry);
    assert_eq!(it.take(), [0]);
}

#[test]
fn calls_that_hang_leave_the_window_but_not_the_limit() {
    let mut it = Endpoint::new(200);
    it.ask(0..300, Waiting);
    assert_eq!((it.take().len(), it.tick(), it.take().len()), (128, seconds(5), 72));
    assert_eq!((it.tick(), it.take().len()), (seconds(5), 0));
    assert!(it.slots.deadline(it.now).is_none() && !it.slots.is_idle());
    it.need(0..1, SlotNeed::Finishing);
    assert_eq!(it.take(), [200]);
}

#[test]
fn the_window_drops_to_what_the_endpoint_takes_and_probes_rarely() {
    for (takes, cost) in [(10, 256), (2, 64)] {
        let mut it = Endpoint::new(256);
        it.ask(0..1000, Waiting);
        it.end(takes..takes + 2, Err(down()));
        assert_eq!(it.slots.limit(), 128);
        it.end(takes + 2..130, Err(down()));
        assert_eq!(it.slots.limit() as u64, takes);
        it.take();

        let (mut calling, mut growths) = (Vec::from_iter(0..takes), Vec::new());
        for success in 1..=cost + cost / 4 + cost / 16 {
            let (next, limit) = (calling.remove(0), it.slots.limit());
            it.end(next..next + 1, Ok(()));
            calling.extend(it.take());
            growths.extend((it.slots.limit() > limit).then_some(success));
        }
        assert_eq!(growths, [cost, cost + cost / 4, cost + cost / 4 + cost / 16]);
        assert!(it.refused.is_empty());
    }
}

#[test]
fn one_accounts_failures_and_refused_grants_delay_nobody() {
    let mut it = Endpoint::new(256);
    for account in 0..50 {
        it.ask(0..1, Waiting);
        it.end(0..1, Err(down().with_retry_after(HOUR)));
        it.ask(account + 1..account + 2, Waiting);
        let kind = if account % 2 == 0 { ErrorKind::NeedsReauth } else { ErrorKind::Misconfigured };
        it.end(account + 1..account + 2, Err(error(kind)));
    }
    assert_eq!((it.take().len(), it.slots.limit()), (100, 128));
}

#[test]
fn a_failing_endpoint_gets_one_probe_at_a_time_and_long_rests_fail_fast() {
    let mut it = Endpoint::tripped(down());
    it.ask(8..100, Waiting);
    assert!(!it.slots.is_idle());
    for (probe, rest) in (8..).zip([100, 200, 400, 800]) {
        assert_eq!((it.take(), it.tick(), it.take()), (vec![], rest * MILLISECOND, vec![probe]));
        assert_eq!(it.slots.deadline(it.now), Some(it.now.monotonic() + seconds(5)));
        assert!(it.refused.is_empty());
        it.end(probe..probe + 1, Err(down()));
    }
    assert!(it.refused.len() == 88 && it.refused[0].1.message().ends_with("injected"));
    for (probe, rest) in (100..).zip([1600, 3200, 6400, 10_000, 10_000]) {
        it.ask(probe..probe + 1, Waiting);
        assert_eq!(it.last_wait(), rest * MILLISECOND);
        it.pass(rest * MILLISECOND);
        it.ask(probe..probe + 1, Waiting);
        it.end(probe..probe + 1, Err(down()));
    }
    it.pass(seconds(10));
    it.take();
    it.ask(200..300, Waiting);
    it.end(200..201, Ok(()));
    it.end(201..203, Ok(()));
    assert_eq!(it.take(), Vec::from_iter(200..207));
}

#[test]
fn a_wait_that_the_endpoint_asks_for_is_kept_by_all() {
    let mut it = Endpoint::new(10);
    it.ask(0..10, Waiting);
    it.end(0..8, Err(down()));
    it.ask(10..11, Waiting);
    it.end(8..9, Err(down().with_retry_after(seconds(90))));
    let mut recovered = it.clone();
    it.pass(seconds(1));
    assert!(it.refused.is_empty());
    it.end(9..10, Err(down()));
    assert_eq!((it.take().len(), it.last_wait()), (10, seconds(89)));

    recovered.end(9..10, Ok(()));
    assert_eq!(recovered.take().last(), Some(&10));
}

#[test]
fn accounts_that_are_broken_by_themselves_cannot_keep_the_breaker_open() {
    let mut it = Endpoint::tripped(down());
    it.ask(0..1, Retry);
    assert_eq!(it.last_wait(), seconds(1));
    it.pass(seconds(1));
    it.ask(0..1, Retry);
    it.end(0..1, Err(down()));
    it.ask(8..9, Waiting);
    assert_eq!(it.take(), [0, 8]);
    it.end(8..9, Ok(()));
    it.ask(0..1, Retry);
    it.end(0..1, Err(down()));
    it.ask(0..1, Retry);
    assert_eq!(it.take(), [0, 0]);

    // One that has succeeded is news again, and the others still are not.
    it.end(0..1, Ok(()));
    for account in [1, 2, 0] {
        it.ask(account..account + 1, Waiting);
        it.end(account..account + 1, Err(down()));
    }
    it.ask(20..21, Waiting);
    it.end(20..21, Err(down()));
    it.ask(21..22, Waiting);
    assert_eq!(it.take(), [1, 2, 0, 20]);
}

#[test]
fn a_rate_limit_counts_for_all_only_once_a_probe_has_met_it() {
    let limited = down().with_retry_after(HOUR).with_rate_limit();
    let mut it = Endpoint::new(9);
    it.ask(0..11, Waiting);
    it.end(0..2, Err(limited.clone()));
    it.ask(11..13, Waiting);
    it.end(2..11, Err(limited.clone()));
    assert_eq!((it.take().len(), it.tick(), it.take()), (11, 100 * MILLISECOND, vec![11]));
    it.end(11..12, Err(limited));
    assert_eq!(it.last_wait(), seconds(60));
}

#[test]
fn probes_that_hang_stay_within_the_limit() {
    let mut it = Endpoint::new(8);
    it.ask(0..8, Waiting);
    it.end(0..8, Err(down()));
    it.take();
    it.ask(10..30, Waiting);
    (0..15).for_each(|_| it.pass(seconds(5)));
    assert_eq!(it.take().len(), 8);
}

#[test]
fn the_last_slots_of_all_go_to_endpoints_that_have_few() {
    let mut policy = Policy::default();
    policy.max_concurrent_exchanges = 40;
    let mut slots = Slots::overall(policy);
    let mut on = |call: u64, need| {
        let claim = |call| ClaimId::new(call, call / 10);
        let granted = slots.handle(START, SlotEvent::Need(claim(call), need));
        let granted = granted.iter().map(|(id, _)| (0..).find(|it| claim(*it) == *id).unwrap());
        (Vec::from_iter(granted), slots.is_idle())
    };
    let granted = Vec::from_iter((0..70).flat_map(|call| on(call, SlotNeed::Wanted(Waiting)).0));
    assert_eq!(granted, Vec::from_iter((0..45).chain(50..53).chain([60])));

    // A slot that comes free goes to the endpoint with the fewest calls.
    assert!(on(61, SlotNeed::None).0.is_empty());
    assert_eq!(on(0, SlotNeed::Finishing).0, [62]);
    assert_eq!(on(70, SlotNeed::Wanted(Waiting)).0, [70]);
    assert!(on(80, SlotNeed::Wanted(Waiting)).0.is_empty());
    // One whose calls end counts as having fewer.
    assert_eq!(on(50, SlotNeed::None).0, [80]);
    assert!(on(51, SlotNeed::None).0.is_empty());
    assert_eq!(on(1, SlotNeed::None).0, [53]);
    let is_idle = Vec::from_iter((0..=80).map(|call| on(call, SlotNeed::None).1));
    assert_eq!(is_idle.iter().position(|it| *it), Some(80));
}

#[test]
fn keep_alive_s_failures_slow_it_and_hold_up_no_caller() {
    let mut it = Endpoint::new(256);
    it.ask(0..8, KeepAlive);
    it.end(0..8, Err(down()));
    it.take();
    it.ask(8..11, KeepAlive);
    it.ask(11..31, Waiting);
    assert_eq!(it.take(), Vec::from_iter(11..31));
    assert_eq!(it.slots.deadline(it.now), Some(200 * MILLISECOND));

    it.now = it.now.after(200 * MILLISECOND);
    it.on(SlotEvent::Tick);
    assert_eq!(it.take(), [8]);
    it.end(8..9, Ok(()));
    assert_eq!((it.take(), it.refused.len()), (vec![9, 10], 0));
}

#[test]
fn keep_alive_heeds_a_wait_once_many_have_failed_and_a_breaker_that_is_open() {
    let waits = down().with_retry_after(seconds(90));
    let mut it = Endpoint::new(256);
    it.ask(0..7, KeepAlive);
    it.end(0..7, Err(waits.clone()));
    it.ask(7..8, KeepAlive);
    it.end(7..8, Err(waits.clone()));
    it.ask(8..9, KeepAlive);
    it.ask(9..10, Waiting);
    assert_eq!(it.take(), Vec::from_iter((0..8).chain([9])));
    assert_eq!(it.refused[0].1.retry_after(), Some(seconds(90)));
    it.now = it.now.after(seconds(90));
    it.ask(10..11, KeepAlive);
    assert_eq!(it.take(), [10]);

    let mut it = Endpoint::tripped(waits);
    it.ask(8..9, KeepAlive);
    assert_eq!((it.take().len(), it.refused.len()), (0, 1));
}

#[test]
fn keep_alive_keeps_the_longest_wait_and_a_pace_that_its_queue_can_sit_out() {
    let mut policy = Policy::default();
    policy.wait_timeout = 320 * MILLISECOND;
    let mut it = Endpoint::with(Slots::new(policy));
    it.ask(0..11, KeepAlive);
    it.end(0..8, Err(down()));
    it.ask(11..12, KeepAlive);
    assert_eq!(it.slots.deadline(it.now), Some(10 * MILLISECOND));
    it.need(11..12, SlotNeed::None);

    for (account, wait) in [(8, 20), (9, 40), (10, 30)] {
        it.end(account..account + 1, Err(down().with_retry_after(seconds(wait))));
    }
    it.now = it.now.after(seconds(5));
    it.ask(12..13, KeepAlive);
    assert_eq!(it.refused[0].1.retry_after(), Some(seconds(35)));
}

#[test]
fn keep_alive_s_failure_counts_for_the_breaker_as_its_probe_or_once_a_caller_waits() {
    let mut it = Endpoint::tripped(down());
    it.now = it.now.after(100 * MILLISECOND);
    it.ask(8..10, KeepAlive);
    it.end(8..9, Err(down()));
    assert_eq!(it.take(), [8]);

    let mut it = Endpoint::new(256);
    it.ask(0..8, KeepAlive);
    it.ask(0..8, Retry);
    it.end(0..8, Err(down()));
    it.take();
    it.ask(8..9, Waiting);
    assert!(it.take().is_empty());
}

#[test]
fn an_endpoint_that_has_had_its_share_goes_on_as_its_calls_end() {
    let mut policy = Policy::default();
    policy.max_concurrent_exchanges = 4;
    let mut slots = Slots::overall(policy);
    let mut on =
        |call, need| slots.handle(START, SlotEvent::Need(ClaimId::new(call, 0), need)).len();
    let granted = Vec::from_iter((0..6).map(|call| on(call, SlotNeed::Wanted(Waiting))));
    assert_eq!(granted, [1, 1, 1, 1, 0, 0]);
    assert_eq!([0, 1, 2].map(|call| on(call, SlotNeed::None)), [1, 1, 0]);
}

#[test]
fn an_endpoint_with_no_call_goes_past_the_bound_once_the_others_hang_and_that_has_a_bound_too() {
    let mut policy = Policy::default();
    policy.max_concurrent_exchanges = 1;
    let mut slots = Slots::overall(policy);
    let wanted =
        |call, endpoint| SlotEvent::Need(ClaimId::new(call, endpoint), SlotNeed::Wanted(Waiting));
    let at_once = (0..40).map(|call| slots.handle(START, wanted(call, call / 2)).len());
    assert_eq!(at_once.sum::<usize>(), 2);

    let (mut now, mut later) = (START, Vec::new());
    while let Some(deadline) = slots.deadline(now) {
        now = START.after(deadline);
        later.push((deadline.as_secs(), slots.handle(now, SlotEvent::Tick).len()));
    }
    assert_eq!(
        later,
        Vec::from_iter((1..=9).map(|round| (2 * round, if round < 9 { 2 } else { 0 })))
    );
}
