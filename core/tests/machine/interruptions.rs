//! A process that is frozen or ends, and a server that asks for a wait.

use ErrorKind::*;

use crate::driver::*;

const MILLI: Duration = Duration::from_millis(1);

#[test]
fn after_a_freeze_a_step_gets_its_time_again_and_waiters_a_little_more() {
    let mut it = Driver::exchanging();
    it.pass(seconds(65));
    it.on(Event::Tick, "");
    let mut slow = it.clone();
    it.issued(hour(2), "save 2");
    it.on(Event::Tick, "");
    assert_eq!(it.machine.deadline(), Some(seconds(70)));
    it.saved("Refreshed, wake 1 with token 2, unlock");

    assert_eq!(slow.tick("wake 1 with Transient"), seconds(5));
    assert_eq!(slow.tick("stop"), seconds(55));
}

#[test]
fn waiters_get_that_time_too_if_a_step_ends_before_the_tick_comes() {
    let mut it = Driver::stored();
    it.rejected("wait, lock");
    it.locked("load");
    it.pass(seconds(30) + 100 * MILLI);
    it.loaded(record(7, 0, 1), "exchange 1 Rejected");
    it.on(Event::Tick, "");
    assert_eq!(it.tick("wake 1 with Transient"), seconds(5));
}

#[test]
fn waiters_keep_that_time_when_a_first_look_leads_to_a_refresh() {
    let mut it = Driver::unread();
    it.on(Event::Refresh, "wait, load");
    it.pass(seconds(65));
    it.on(Event::Tick, "");
    it.loaded(record(7, 0, 1), "lock");
    it.on(Event::Tick, "");
    assert_eq!(it.tick("wake 1 with Store"), seconds(5));
}

#[test]
fn only_a_late_tick_is_a_freeze_and_only_three_times_a_step() {
    let mut it = Driver::valid();
    it.pass(seconds(3400));
    it.on(Event::Acquire, "token 1, exchange 1 Early");
    let mut on_time = it.clone();
    on_time.pass(seconds(60) + 250 * MILLI);
    on_time.on(Event::Tick, "stop");
    for expected in ["", "", "", "stop"] {
        it.pass(seconds(60) + 251 * MILLI);
        it.on(Event::Tick, expected);
    }
    // A rest has nothing to read, so it just ends.
    it.pass(seconds(1));
    it.on(Event::Tick, "exchange 1 Early");
}

#[test]
fn a_freeze_is_excused_only_where_something_could_be_lost() {
    for (mut it, expected) in
        [(Driver::self_service(), "wake 1 with Transient, stop"), (Driver::unread(), "")]
    {
        it.say(Event::Acquire);
        it.pass(HOUR);
        it.on(Event::Tick, expected);
    }
}

/// For how long from now the machine holds an exit.
#[track_caller]
fn assert_holds_exit(it: &Driver, span: Duration) {
    assert!(span.is_zero() || it.machine.holds_exit(it.now.after(span - MILLI)));
    assert!(!it.machine.holds_exit(it.now.after(span)));
}

#[test]
fn an_exit_waits_for_an_exchange_or_a_save_and_hardly_for_a_lock() {
    let mut it = Driver::stored();
    assert_holds_exit(&it, Duration::ZERO);
    it.rejected("wait, lock");
    it.on(Event::Exiting, "");
    assert_holds_exit(&it, 250 * MILLI);
    it.locked("load");
    assert_holds_exit(&it, seconds(30));
    it.loaded(record(7, 0, 1), "exchange 1 Rejected");
    assert_holds_exit(&it, seconds(30));
    it.failed(error(Transient).with_reply_lost(), "");
    it.tick("lock");
    assert_holds_exit(&it, seconds(30));

    let mut it = Driver::unread();
    it.on(Event::SignIn(hour(1)), "SignedIn, wait, lock");
    assert_holds_exit(&it, seconds(30));

    let mut it = Driver::overdue();
    assert_holds_exit(&it, Duration::ZERO);
    it.tick("lock");
    it.locked("load");
    it.loaded(record(7, 0, 1), "save 2");
    assert_holds_exit(&it, seconds(30));
}

#[test]
fn an_exit_drops_a_refresh_that_has_not_begun() {
    let mut it = Driver::stored();
    it.pass(seconds(3400));
    it.on(Event::Acquire, "token 1, lock");
    it.on(Event::Exiting, "stop, unlock");
}

#[test]
fn by_policy_the_caller_who_starts_an_early_refresh_waits() {
    let mut policy = Policy::default();
    policy.wait_for_early_refresh = true;
    let mut it = Driver::new(Config::new(1).stored(true).policy(policy));
    it.say(Event::Acquire);
    it.loaded(record(7, 0, 1), "wake 1 with token 1");
    it.pass(seconds(3400));
    it.on(Event::Acquire, "wait, lock");
    it.on(Event::Acquire, "token 1");
    it.locked("load");
    it.loaded(record(7, 0, 1), "exchange 1 Early");
}

fn throttled(at: Duration, wait: u64) -> Record<u32> {
    let mut record = record(7, 0, 1);
    record.throttle = Some(Throttle::new(at, seconds(wait)));
    record
}

#[test]
fn a_wait_is_saved_before_callers_hear_of_it() {
    let mut it = Driver::exchanging();
    let asks = |kind| error(kind).with_retry_after(seconds(120));
    it.clone()
        .failed(asks(Misconfigured), "Failed(Misconfigured), wake 1 with Misconfigured, unlock");
    it.failed(asks(Transient), "save 1");
    let saved = it.saving();
    assert_eq!(saved.throttle, Some(Throttle::new(START.wall(), seconds(120))));
    it.clone().save_failed("Failed(Transient), wake 1 with Transient, unlock");
    it.clone().tick("stop, Failed(Transient), wake 1 with Transient, unlock");
    let mut signed_in = it.clone();
    signed_in.say(Event::SignIn(hour(9)));
    signed_in.saved("lock");

    it.saved("Failed(Transient), wake 1 with Transient, unlock");
    it.unlocked("");
    it.pass(seconds(1));
    it.on(Event::Acquire, "wait, load");
    it.loaded(saved, "wake 1 with Transient");
    assert_eq!(it.failure().message(), "injected");

    // With something unsaved, the wait goes along with that.
    let mut it = Driver::overdue();
    it.on(Event::Refresh, "wait, lock");
    it.locked("load");
    it.loaded(record(7, 0, 1), "exchange 2 Forced");
    it.failed(asks(Transient), "Failed(Transient), wake 1 with Transient, lock");
}

#[test]
fn a_siblings_wait_is_kept_unless_its_clock_is_far_ahead() {
    let now = START.wall();
    let cases = [
        (throttled(now - seconds(20), 120), Some(100)),
        (throttled(now + seconds(120), 120), Some(120)),
        (throttled(now, 9000), Some(3600)),
        (throttled(now + seconds(121), 120), None),
        (throttled(now - seconds(120), 120), None),
    ];
    for (record, left) in cases {
        let mut it = Driver::loading();
        it.on(Event::Refresh, "wait");
        it.loaded(record, left.map_or("exchange 1 Forced", |_| "wake 2 with Transient, unlock"));
        assert_eq!(it.status().error.and_then(|it| it.retry_after()), left.map(seconds));
    }
}

#[test]
fn a_siblings_wait_is_kept_though_the_store_has_lost_our_last_save() {
    let mut it = Driver::exchanging();
    it.issued(hour(2), "save 2");
    it.saved("Refreshed, wake 1 with token 2, unlock");
    it.unlocked("");
    it.on(Event::Refresh, "wait, lock");
    it.locked("load");
    it.loaded(throttled(START.wall(), 120), "wake 1 with Transient, unlock");
    assert_eq!(it.failure().retry_after(), Some(seconds(120)));
}

#[test]
fn a_wait_holds_back_a_retry_of_a_refused_grant_and_leaves_the_refusal() {
    let mut it = Driver::exchanging();
    it.failed(error(NeedsReauth), "load");
    it.loaded(None, "NeedsReauth, wake 1 with NeedsReauth, unlock");
    it.unlocked("");
    it.on(Event::Refresh, "wait, lock");
    it.locked("load");
    it.loaded(throttled(START.wall(), 120), "wake 1 with Transient, unlock");
    assert_eq!(it.status().state, State::NeedsReauth);
}

#[test]
fn a_backoff_of_our_own_does_not_look_in_the_store_and_yields_to_a_longer_wait() {
    let mut it = Driver::exchanging();
    it.failed(error(Misconfigured), "Failed(Misconfigured), wake 1 with Misconfigured, unlock");
    it.unlocked("");
    it.pass(seconds(5));
    it.on(Event::Acquire, "Misconfigured");

    let mut it = Driver::loading();
    it.loaded(throttled(START.wall(), 10), "wake 1 with Transient, unlock");
    it.unlocked("");
    it.pass(seconds(10));
    it.on(Event::Acquire, "wait, lock");
    it.locked("load");
    it.loaded(throttled(it.now.wall(), 50), "wake 1 with Transient, unlock");
    assert_eq!(it.status().state, State::Failed);
}
