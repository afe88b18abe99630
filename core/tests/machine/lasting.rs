//! A caller who needs a token that has at least so long left.

use crate::driver::*;

#[track_caller]
fn outlast(driver: &mut Driver, span: u64, expected: &str) {
    driver.on(Event::Outlast(driver.ticket.unwrap(), seconds(span)), expected);
}

/// With a store, in an exchange for a caller who needs more than any token has.
fn exchanging_to_last() -> Driver {
    let mut driver = Driver::stored();
    outlast(&mut driver, 7200, "wait, lock");
    driver.locked("load");
    driver.loaded(record(7, 0, 1), "exchange 1 Early");
    driver
}

/// That exchange has brought the token 2, which is saved.
fn bought_to_last() -> Driver {
    let mut driver = exchanging_to_last();
    driver.issued(hour(2), "save 2");
    driver.saved("Refreshed, wake 1 with token 2, unlock");
    driver.unlocked("");
    driver
}

#[test]
fn callers_who_need_more_share_one_exchange_and_hold_up_nobody_else() {
    let mut driver = Driver::valid();
    driver.pass(seconds(3000));
    outlast(&mut driver, 600, "token 1");
    outlast(&mut driver, 601, "wait, exchange 1 Early");
    outlast(&mut driver, 900, "wait");
    driver.on(Event::Acquire, "token 1");
    driver.issued(hour(2), "Refreshed, wake 2 with token 2");
}

#[test]
fn a_span_that_no_token_has_costs_an_exchange_for_each_half_life() {
    let mut driver = Driver::valid();
    outlast(&mut driver, u64::MAX, "wait, exchange 1 Early");
    driver.issued(hour(2), "Refreshed, wake 1 with token 2");
    driver.pass(seconds(1799));
    driver.on(Event::Acquire, "token 2");
    outlast(&mut driver, u64::MAX, "token 2");
    outlast(&mut driver, 3600, "token 2");
    // A new token would do for this one.
    outlast(&mut driver.clone(), 3000, "wait, exchange 2 Early");
    driver.pass(seconds(1));
    outlast(&mut driver, u64::MAX, "wait, exchange 2 Early");
}

#[test]
fn a_token_that_the_caller_has_just_waited_for_is_the_newest() {
    let mut driver = Driver::self_service();
    driver.on(Event::Acquire, "wait, exchange nothing Missing");
    driver.issued(hour(1), "Refreshed, wake 1 with token 1");
    outlast(&mut driver, 7200, "token 1");
}

#[test]
fn a_failed_exchange_is_an_error_until_its_backoff_ends() {
    let mut driver = Driver::valid();
    outlast(&mut driver, 7200, "wait, exchange 1 Early");
    let failure = error(ErrorKind::Misconfigured);
    driver.failed(failure, "Failed(Misconfigured), wake 1 with Misconfigured");
    outlast(&mut driver, 7200, "Misconfigured");
    driver.on(Event::Acquire, "token 1");
}

#[test]
fn an_old_token_does_not_pass_for_the_new_one_that_is_being_saved() {
    let mut driver = bought_to_last();
    driver.pass(seconds(3000));
    driver.on(Event::Acquire, "token 2");
    driver.on(Event::Refresh, "wait, lock");
    driver.locked("load");
    driver.loaded(record(7, 1, 2), "exchange 2 Forced");
    driver.issued(hour(3), "save 3");
    outlast(&mut driver, 900, "wait");
    driver.saved("Refreshed, wake 2 with token 3, unlock");
}

#[test]
fn after_a_refusal_it_looks_for_a_sign_in_elsewhere_though_the_old_token_is_good() {
    let mut driver = exchanging_to_last();
    driver.failed(error(ErrorKind::NeedsReauth), "load");
    driver.loaded(record(7, 0, 1), "NeedsReauth, wake 1 with NeedsReauth, save a refusal");
    driver.saved("unlock");
    driver.unlocked("");
    outlast(&mut driver, 7200, "NeedsReauth");

    driver.pass(seconds(600));
    outlast(&mut driver, 3001, "wait, load");
    let mut unchanged = driver.clone();
    unchanged.loaded(unchanged.machine.record().clone(), "wake 1 with NeedsReauth");
    let mut newer = record(8, 0, 2);
    newer.expires_at = newer.expires_at.map(|end| end + seconds(600));
    driver.loaded(newer, "SignedIn, wake 1 with token 2");
}

#[test]
fn a_token_in_the_store_serves_only_those_whom_it_outlasts() {
    let mut driver = Driver::stored();
    driver.pass(seconds(3000));
    outlast(&mut driver, 900, "wait, lock");
    outlast(&mut driver, 3000, "wait");
    driver.locked("load");
    let mut newer = record(7, 1, 2);
    newer.expires_at = Some(driver.now.wall() + seconds(1000));
    driver.loaded(newer, "Refreshed, wake 1 with token 2, exchange 2 Early");
}

#[test]
fn a_new_record_with_no_token_for_us_does_not_make_ours_new() {
    let mut driver = bought_to_last();
    driver.pass(seconds(3000));
    outlast(&mut driver, 900, "wait, lock");
    driver.locked("load");
    let mut newer = record(7, 2, 3);
    (newer.issued_at, newer.expires_at) = (driver.now.wall(), Some(seconds(0)));
    driver.loaded(newer, "exchange 3 Early");
}

#[test]
fn another_audience_s_rotation_makes_our_token_neither_new_nor_old() {
    let mut driver = bought_to_last();
    for (revision, expected) in [(2, "token 2"), (3, "wait, lock")] {
        driver.pass(seconds(1500));
        let mut rotated = record(7, revision, 3);
        (rotated.issued_at, rotated.token_age) = (driver.now.wall(), revision);
        driver.on(Event::StoreChanged, "load");
        driver.loaded(rotated, "");
        outlast(&mut driver, 7200, expected);
    }
}

#[test]
fn a_sign_in_with_a_short_token_is_refreshed_for_them() {
    let mut driver = Driver::valid();
    outlast(&mut driver, 7200, "wait, exchange 1 Early");
    driver.on(Event::SignIn(hour(5)), "SignedIn, done, stop, exchange 5 Early");
}
