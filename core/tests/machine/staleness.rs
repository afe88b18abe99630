//! `Policy::max_staleness`.

use crate::driver::*;

fn config(limit: u64) -> Config<u32> {
    let mut policy = Policy::default();
    policy.max_staleness = Some(seconds(limit));
    Config::new(1).stored(true).policy(policy)
}

/// It has just loaded and lent the token 1, and may go for `limit` seconds without a look.
fn bounded(limit: u64) -> Driver {
    let mut it = Driver::new(config(limit));
    it.on(Event::Acquire, "wait, load");
    it.loaded(record(7, 0, 1), "wake 1 with token 1");
    it
}

fn is_fresh_for(it: &Driver) -> Duration {
    it.now.until(it.machine.fresh().unwrap().1)
}

#[test]
fn steady_use_looks_in_the_background_and_stays_on_the_fast_path() {
    let mut it = bounded(10);
    assert_eq!(is_fresh_for(&it), seconds(5));
    it.pass(seconds(5));
    it.on(Event::Acquire, "token 1, load");
    assert_eq!(is_fresh_for(&it), seconds(5));
    it.pass(seconds(1));
    it.loaded(record(7, 0, 1), "");
    assert_eq!(is_fresh_for(&it), seconds(4));
}

#[test]
fn past_the_bound_callers_share_one_look_and_fail_with_it() {
    let mut it = bounded(10);
    it.pass(seconds(10));
    it.on(Event::Acquire, "wait, load");
    it.on(Event::Send, "wait");
    it.clone().loaded(Record::new(8, 0), "SignedOut, wake 2 with NeedsReauth");
    it.done(Outcome::Loaded(Err(error(ErrorKind::Store))), "Failed(Store), wake 2 with Store");
    it.on(Event::Acquire, "Store");
    it.pass(seconds(1));
    it.on(Event::Acquire, "wait, load");
    it.loaded(record(7, 0, 1), "wake 1 with token 1");
}

#[test]
fn a_record_that_has_gone_is_a_sign_out_until_it_comes_back() {
    let mut it = bounded(10);
    it.on(Event::Refresh, "wait, lock");
    it.locked("load");
    it.loaded(None, "SignedOut, wake 1 with NeedsReauth, unlock");
    it.unlocked("");
    it.on(Event::StoreChanged, "load");
    it.loaded(record(7, 0, 1), "SignedIn");

    it.on(Event::SignIn(hour(2)), "SignedIn, wait, lock");
    it.locked("load");
    it.loaded(None, "save 2");
}

#[test]
fn a_sign_in_whose_save_may_have_landed_does_not_undo_a_purge() {
    let retrying = |replaced: Option<Record<u32>>| {
        let mut it = bounded(10);
        it.on(Event::SignIn(hour(2)), "SignedIn, wait, lock");
        it.locked("load");
        it.loaded(replaced, "save 2");
        it.save_failed("");
        it.tick("lock");
        it.locked("load");
        it
    };
    retrying(Some(record(7, 0, 1))).loaded(record(7, 0, 1), "save 2");
    retrying(Some(record(7, 0, 1))).loaded(None, "wake 1 with done, SignedOut, unlock");
    // A store that was empty before shows nothing by being empty now.
    retrying(None).loaded(None, "save 2");
}

#[test]
fn a_record_has_gone_too_if_only_a_wait_has_been_saved_in_its_place() {
    let mut it = Driver::new(config(10).self_service(true));
    it.on(Event::Acquire, "wait, load");
    it.loaded(record(0, 1, 1), "wake 1 with token 1");
    it.pass(seconds(10));
    it.on(Event::Acquire, "wait, load");
    let mut only_a_wait = Record::new(0, 0);
    only_a_wait.throttle = Some(Throttle::new(it.now.wall(), seconds(120)));
    it.loaded(only_a_wait, "SignedOut, wake 1 with Transient");
}

#[test]
fn a_wait_for_the_lock_gives_way_to_a_look_and_an_exchange_needs_none() {
    let mut it = bounded(10);
    it.on(Event::Refresh, "wait, lock");
    it.pass(seconds(10));
    it.on(Event::Acquire, "wait, stop, unlock");
    it.unlocked("load");
    it.loaded(record(7, 0, 1), "wake 1 with token 1, lock");
    it.locked("load");
    it.loaded(record(7, 0, 1), "exchange 1 Forced");
    it.pass(seconds(20));
    it.on(Event::Acquire, "token 1");
}

#[test]
fn a_lock_that_cannot_be_had_does_not_show_that_the_store_cannot_be_read() {
    let mut it = bounded(10);
    it.on(Event::Refresh, "wait, lock");
    it.pass(seconds(10));
    let stuck = Outcome::Locked(Err(error(ErrorKind::Store)));
    it.done(stuck, "Failed(Store), wake 1 with Store, unlock");
    it.unlocked("");
    it.on(Event::Acquire, "wait, load");
    it.on(Event::Acquire, "wait");
    it.clone().loaded(record(7, 0, 1), "wake 2 with token 1");
    it.done(Outcome::Loaded(Err(error(ErrorKind::Store))), "Failed(Store), wake 2 with Store");
    it.on(Event::Acquire, "Store");
}

#[test]
fn an_unsaved_token_is_not_lent_past_the_bound() {
    let mut it = bounded(10);
    it.on(Event::Refresh, "wait, lock");
    it.locked("load");
    it.loaded(record(7, 0, 1), "exchange 1 Forced");
    it.issued(hour(2), "save 2");
    it.pass(seconds(2));
    it.save_failed("Failed(Store), Refreshed, wake 1 with token 2");
    it.on(Event::Acquire, "token 2");
    it.pass(seconds(8));
    it.on(Event::Acquire, "Store");
}

#[test]
fn a_save_that_has_been_without_the_lock_does_not_stand_for_a_look() {
    let mut it = bounded(10);
    it.on(Event::Refresh, "wait, lock");
    it.locked("load");
    it.loaded(record(7, 0, 1), "exchange 1 Forced");
    it.pass(seconds(10));
    it.issued(hour(2), "save 2");
    it.save_failed("");
    it.tick("lock");
    it.on(Event::Acquire, "token 1");

    it.abandon("Failed(Transient), wake 1 with Transient");
    it.pass(seconds(10));
    it.on(Event::Acquire, "wait, lock");
    it.on(Event::Acquire, "wait");
    it.locked("load");
    it.loaded(Record::new(8, 0), "SignedOut, wake 2 with NeedsReauth, unlock");
}

#[test]
fn a_look_that_comes_back_after_the_bound_is_made_once_more() {
    let mut driver = Driver::new(config(10));
    driver.on(Event::Acquire, "wait, load");
    driver.pass(seconds(10));
    driver.loaded(record(7, 0, 1), "load");
    driver.clone().loaded(Record::new(8, 0), "SignedOut, wake 1 with NeedsReauth");
    driver.pass(seconds(10));
    driver.loaded(record(7, 0, 1), "wake 1 with token 1");
}

#[test]
fn a_late_look_that_finds_a_wait_or_a_refusal_does_not_withhold_a_good_token() {
    let (mut waiting, mut refused) = (record(7, 0, 1), record(7, 0, 1));
    waiting.throttle = Some(Throttle::new(START.wall(), seconds(60)));
    refused.refusal = Some(Refusal::new(START.wall(), "invalid_grant".into()));
    for (found, first) in [(waiting, "load"), (refused, "NeedsReauth, load")] {
        let mut it = bounded(10);
        it.pass(seconds(10));
        it.on(Event::Acquire, "wait, load");
        it.pass(seconds(10));
        it.loaded(found.clone(), first);
        it.pass(seconds(10));
        it.loaded(found, "wake 1 with token 1");
    }
}
