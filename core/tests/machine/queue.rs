//! One of many accounts: its slot, its real status, and keep-alive.

use ErrorKind::*;
use Priority::*;

use crate::driver::*;

const DAY: Duration = Duration::from_secs(86_400);
const GRANTED: Event<u32> = Event::Admitted(Ok(()));

#[track_caller]
fn needs(it: &Driver, need: SlotNeed) {
    assert_eq!(it.machine.slot_need(), need);
}

fn member() -> Driver {
    let mut it = Driver::new(Config::new(1).stored(true).queued(true));
    it.on(Event::Acquire, "wait, load");
    needs(&it, SlotNeed::None);
    it.loaded(record(7, 0, 1), "wake 1 with token 1");
    it
}

fn queued() -> Driver {
    let mut it = member();
    it.rejected("wait");
    it
}

fn exchanging() -> Driver {
    let mut it = queued();
    it.on(GRANTED, "lock");
    it.locked("load");
    it.loaded(record(7, 0, 1), "exchange 1 Rejected");
    it
}

#[test]
fn a_slot_comes_before_the_lock_and_goes_after_it() {
    needs(&queued(), SlotNeed::Wanted(Waiting));
    let mut it = exchanging();
    it.on(GRANTED, "");
    needs(&it, SlotNeed::Calling);
    it.issued(hour(2), "save 2");
    needs(&it, SlotNeed::Finishing);
    it.saved("Refreshed, wake 1 with token 2, unlock");
    needs(&it, SlotNeed::Finishing);
    it.unlocked("");
    needs(&it, SlotNeed::None);
    needs(&Driver::exchanging(), SlotNeed::None);
}

#[test]
fn a_slot_that_is_not_needed_after_all_stops_counting_as_a_call() {
    let mut it = queued();
    it.on(GRANTED, "lock");
    it.locked("load");
    it.loaded(record(7, 1, 2), "Refreshed, wake 1 with token 2, unlock");
    needs(&it, SlotNeed::Finishing);
}

#[test]
fn a_step_that_defers_to_another_audience_has_no_slot_and_queues_again() {
    let mut it = queued();
    it.on(GRANTED, "lock");
    it.on(Event::Deferring, "");
    needs(&it, SlotNeed::None);
    it.locked("load");
    it.loaded(record(7, 0, 1), "unlock");
    it.unlocked("");
    needs(&it, SlotNeed::Wanted(Waiting));

    let mut it = exchanging();
    it.on(Event::Deferring, "");
    needs(&it, SlotNeed::Calling);
}

#[test]
fn giving_up_in_the_queue_is_transient_and_loses_no_reply() {
    let mut it = queued();
    it.clone()
        .on(Event::Admitted(Err(error(Transient))), "Failed(Transient), wake 1 with Transient");
    assert_eq!(it.tick("wake 1 with Transient, Failed(Transient)"), seconds(30));
    assert!(it.failure().message().contains("behind other accounts"));
    assert!(!it.status().error.unwrap().reply_lost() && it.machine.deadline().is_none());
}

#[test]
fn late_news_of_an_earlier_renewal_leaves_the_queue_alone() {
    let mut it = queued();
    it.abandon("");
    needs(&it, SlotNeed::Wanted(Waiting));
}

#[test]
fn an_early_refresh_moves_up_when_a_caller_waits_and_is_dropped_at_an_exit() {
    let mut it = member();
    it.pass(seconds(3400));
    it.on(Event::Acquire, "token 1");
    needs(&it, SlotNeed::Wanted(Early));
    let mut exiting = it.clone();
    exiting.on(Event::Exiting, "unlock");
    needs(&exiting, SlotNeed::None);
    it.on(Event::Refresh, "wait");
    needs(&it, SlotNeed::Wanted(Waiting));
}

#[test]
fn a_sign_in_or_sign_out_leaves_the_queue() {
    let mut it = queued();
    it.clone().on(Event::SignOut, "SignedOut, wake 1 with NeedsReauth, wait, lock");
    it.on(Event::Acquire, "wait");
    it.say(Event::SignIn(Issued::new(9).expires_in(Duration::ZERO)));
    needs(&it, SlotNeed::None);
    it.locked("load");
    it.loaded(record(7, 0, 1), "save 9");
    let saved = it.saving();
    it.saved("wake 1 with done, lock");
    it.locked("load");
    it.loaded(saved, "unlock");
    it.clone().tick("stop");
    let mut signing_out = it.clone();
    it.unlocked("");
    needs(&it, SlotNeed::Wanted(Waiting));
    signing_out.say(Event::SignOut);
    signing_out.unlocked("lock");
}

#[test]
fn a_retry_queues_again_without_the_lock_unless_a_reply_was_lost() {
    let mut it = exchanging();
    let mut lost = it.clone();
    for _ in 0..2 {
        it.failed(error(Transient), "");
        needs(&it, SlotNeed::Finishing);
        it.tick("lock");
        it.locked("load");
        it.loaded(record(7, 0, 1), "unlock");
        it.unlocked("");
        needs(&it, SlotNeed::Wanted(Retry));
        it.on(GRANTED, "lock");
        it.locked("load");
        it.loaded(record(7, 0, 1), "exchange 1 Rejected");
    }
    it.failed(error(Transient), "Failed(Transient), wake 1 with Transient, unlock");

    for _ in 0..2 {
        lost.failed(error(Transient).with_reply_lost(), "");
        needs(&lost, SlotNeed::Calling);
        lost.tick("lock");
        lost.locked("load");
        lost.loaded(record(7, 0, 1), "exchange 1 Rejected");
    }
    lost.say(Event::Done(
        lost.step.as_ref().unwrap().0,
        Outcome::Exchanged(Err(error(Transient).with_reply_lost())),
    ));
    lost.unlocked("");
    lost.on(Event::Refresh, "wait");
    needs(&lost, SlotNeed::Wanted(Retry));
}

#[test]
fn the_lock_is_kept_in_the_queue_while_a_token_is_unsaved() {
    let mut it = exchanging();
    it.issued(hour(2), "save 2");
    it.pass(seconds(2));
    it.save_failed("Failed(Store), Refreshed, wake 1 with token 2");
    it.on(Event::Refresh, "wait, lock");
    it.locked("load");
    it.loaded(record(7, 0, 1), "");
    needs(&it, SlotNeed::Wanted(Waiting));
    it.on(Event::Admitted(Err(error(Transient))), "Failed(Transient), wake 1 with Transient, lock");
}

#[test]
fn without_a_store_each_exchange_has_its_own_slot() {
    let mut it = Driver::new(Config::new(1).self_service(true).queued(true));
    it.on(Event::Acquire, "wait");
    it.on(GRANTED, "exchange nothing Missing");
    it.failed(error(Transient), "");
    it.tick("");
    needs(&it, SlotNeed::Wanted(Retry));
}

#[test]
fn a_load_gives_the_real_status_and_starts_no_exchange() {
    Driver::valid().on(Event::Load, "done");
    let status = |stored: Option<Record<u32>>| {
        let mut it = Driver::unread();
        it.pass(2 * HOUR);
        it.on(Event::Load, "load, wait");
        it.loaded(stored, "wake 1 with done");
        (it.status().state, it.status().signed_in)
    };
    let (mut lasting, mut refused) = (record(7, 0, 1), record(7, 0, 1));
    lasting.expires_at = None;
    refused.refusal = Some(Refusal::new(START.wall(), "no".into()));
    assert_eq!(status(Some(lasting)), (State::Valid, true));
    assert_eq!(status(Some(record(7, 0, 1))), (State::Empty, true));
    assert_eq!(status(Some(refused)), (State::NeedsReauth, false));
    assert_eq!(status(None), (State::NeedsReauth, false));

    let mut it = Driver::exchanging();
    it.on(Event::Load, "wait");
    it.issued(hour(2), "save 2");
    it.say(Event::Done(it.step.as_ref().unwrap().0, Outcome::Saved(Ok(()))));
    it.unlocked("wake 1 with done");
}

#[test]
fn keep_alive_falls_due_at_a_point_that_differs_between_accounts() {
    let due_after = |sign_in| {
        let is_due = |hours: &u32| {
            record(sign_in, 0, 1).needs_keep_alive(START.after(*hours * HOUR), 1000 * HOUR)
        };
        (0..1000).find(is_due).unwrap()
    };
    let points = Vec::from_iter((0..200).map(due_after));
    let (first, last) = (*points.iter().min().unwrap(), *points.iter().max().unwrap());
    assert!((400..410).contains(&first) && (490..=500).contains(&last), "{first} {last}");
    assert!(!Record::<u32>::new(7, 0).needs_keep_alive(START, Duration::ZERO));
}

#[test]
fn keep_alive_goes_last_and_only_if_no_other_host_has_been_first() {
    let mut it = member();
    it.on(Event::KeepAlive(DAY), "done");
    it.pass(DAY);
    it.on(Event::KeepAlive(DAY), "wait");
    needs(&it, SlotNeed::Wanted(KeepAlive));
    it.on(GRANTED, "lock");
    it.locked("load");
    let mut second = it.clone();
    it.loaded(record(7, 0, 1), "exchange 1 KeepAlive");
    it.failed(error(Transient), "Failed(Transient), unlock");
    it.unlocked("wake 1 with done");
    it.on(Event::KeepAlive(DAY), "done");

    // Even if that host's token was short-lived.
    second.loaded(record(7, 1, 2), "unlock");
}

#[test]
fn keep_alive_is_no_more_urgent_for_a_reply_that_was_lost_in_its_last_round() {
    let mut policy = Policy::default();
    policy.quick_retries = 0;
    let mut it = Driver::new(Config::new(1).policy(policy).queued(true).seed(Some(hour(1))));
    for _ in 0..2 {
        it.pass(2 * HOUR);
        it.on(Event::KeepAlive(HOUR), "wait");
        needs(&it, SlotNeed::Wanted(KeepAlive));
        let mut joined = it.clone();
        joined.on(Event::Acquire, "wait");
        assert_ne!(joined.machine.slot_need(), SlotNeed::Wanted(KeepAlive));
        it.on(GRANTED, "exchange 1 KeepAlive");
        it.failed(error(Transient).with_reply_lost(), "Failed(Transient), wake 1 with done");
    }
}
