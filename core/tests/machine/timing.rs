//! Refresh points, retries and backoffs.

use std::collections::BTreeSet;

use crate::driver::*;

fn refresh_in(entropy: u64, issued: Issued<u32>) -> Option<Duration> {
    Driver::new(Config::new(entropy).seed(Some(issued))).status().refresh_in
}

#[test]
fn a_fleet_spreads_its_refreshes_within_a_fifth_of_the_margin() {
    for (lifetime, earliest, latest) in [(3600.0, 3240.0, 3300.0), (8.0, 5.6, 6.0)] {
        let issued = Issued::new(1).expires_in(Duration::from_secs_f64(lifetime));
        let points = BTreeSet::from_iter(
            (0..200).map(|entropy| refresh_in(entropy, issued.clone()).unwrap()),
        );
        let [first, last] = [points.first(), points.last()].map(|it| it.unwrap().as_secs_f64());
        assert!(points.len() > 150 && earliest < first && last <= latest, "{first} to {last}");
        assert!(last - first > 0.9 * (latest - earliest));
    }
}

#[test]
fn a_stated_refresh_point_counts_if_it_comes_before_expiry() {
    assert_eq!(refresh_in(1, hour(1).refresh_in(seconds(10))), Some(seconds(10)));
    assert_eq!(refresh_in(1, hour(1).refresh_in(HOUR)), refresh_in(1, hour(1)));
    assert_eq!(refresh_in(1, Issued::new(1).refresh_in(Duration::ZERO)), Some(seconds(1)));
    assert_eq!(refresh_in(1, Issued::new(1)), None);
}

#[test]
fn the_gap_grows_while_a_server_returns_the_same_token() {
    let mut it = Driver::new(Config::new(1).seed(Some(hour(1).refresh_in(seconds(1)))));
    let mut gap = |expiry_moves_by, forced| {
        it.pass(it.status().refresh_in.unwrap());
        let left = it.status().expires_in.unwrap() + seconds(expiry_moves_by);
        it.say(if forced { Event::Refresh } else { Event::Acquire });
        let issued = Issued::new(1).expires_in(left).refresh_in(Duration::ZERO);
        it.issued(issued, if forced { "Refreshed, wake 1 with token 1" } else { "Refreshed" });
        it.status().refresh_in.unwrap().as_secs()
    };
    let gaps = [(0, false), (1, false), (0, false), (2, false), (0, false), (0, true)];
    assert_eq!(gaps.map(|(moves, forced)| gap(moves, forced)), [2, 4, 8, 1, 2, 1]);
}

#[test]
fn a_lifetime_counts_from_the_request_unless_it_would_be_over() {
    for (lifetime, left) in [(100, 80), (20, 20)] {
        let mut it = Driver::self_service();
        it.say(Event::Acquire);
        it.pass(seconds(20));
        it.issued(Issued::new(1).expires_in(seconds(lifetime)), "Refreshed, wake 1 with token 1");
        assert_eq!(it.status().expires_in, Some(seconds(left)));
    }
}

#[test]
fn a_stated_end_counts_unless_believing_it_would_cause_a_loop() {
    let ends = |issued: Issued<u32>, left| issued.expires_at(START.wall() + seconds(left));
    let left_of_seed = |issued| Driver::new(Config::new(1).seed(Some(issued))).status().expires_in;
    assert_eq!(left_of_seed(ends(hour(1), 0)), None);
    assert_eq!(left_of_seed(ends(hour(1), 9000)), Some(HOUR));

    let mut it = Driver::valid();
    let lefts = [60, 60, 1800, 50, 1799, 0].map(|left| {
        it.say(Event::Refresh);
        it.issued(ends(hour(1), left), "Refreshed, wake 1 with token 1");
        it.status().expires_in.unwrap().as_secs()
    });
    assert_eq!(lefts, [60, 60, 1800, 50, 3600, 3600]);
}

#[test]
fn two_quick_retries_are_followed_by_a_backoff_that_doubles_to_a_minute() {
    let mut it = Driver::self_service();
    for full in [1, 2, 4, 8, 16, 32, 60, 60].map(seconds) {
        it.on(Event::Acquire, "wait, exchange nothing Missing");
        for rest in [100, 200] {
            it.failed(error(ErrorKind::Transient).with_retry_after(Duration::ZERO), "");
            assert_eq!(it.tick("exchange nothing Missing"), Duration::from_millis(rest));
        }
        it.failed(error(ErrorKind::Transient), "Failed(Transient), wake 1 with Transient");
        let wait = it.failure().retry_after().unwrap();
        // Jitter takes up to a fifth off, but never goes below the first backoff.
        let shortest = (full * 4 / 5).max(seconds(1));
        let longest = (full - Duration::from_nanos(1)).max(seconds(1));
        assert!((shortest..=longest).contains(&wait), "{wait:?} for {full:?}");
        it.pass(wait - Duration::from_nanos(1));
        it.on(Event::Acquire, "Transient");
        it.pass(Duration::from_nanos(1));
    }
    it.say(Event::Acquire);
    it.issued(hour(1), "Refreshed, wake 1 with token 1");
    it.pass(seconds(3400));
    it.say(Event::Acquire);
    it.failed(error(ErrorKind::Transient), "Failed(Transient)");
    assert_eq!(it.status().error.unwrap().retry_after(), Some(seconds(1)));
}

#[test]
fn absurd_settings_and_times_do_not_overflow() {
    let mut policy = Policy::default();
    (policy.wait_timeout, policy.max_backoff, policy.min_backoff) =
        (Duration::MAX, Duration::ZERO, Duration::MAX);
    (policy.refresh_margin, policy.quick_retries) = (Duration::MAX, 0);
    let mut it = Driver::new(Config::new(u64::MAX).self_service(true).policy(policy));
    it.pass(Duration::MAX / 2);
    it.say(Event::Acquire);
    it.issued(Issued::new(1).expires_in(Duration::MAX), "Refreshed, wake 1 with token 1");
    it.say(Event::Refresh);
    it.failed(
        error(ErrorKind::Transient).with_retry_after(Duration::MAX),
        "Failed(Transient), wake 1 with Transient",
    );
}

#[test]
fn each_token_gets_its_own_jitter() {
    let mut it = Driver::valid();
    let points = BTreeSet::from_iter((0..10).map(|_| {
        it.say(Event::Refresh);
        it.issued(hour(1), "Refreshed, wake 1 with token 1");
        it.status().refresh_in
    }));
    assert!(points.len() > 5);
}

#[test]
fn a_token_that_is_handed_in_old_is_refreshed_by_its_whole_lifetime() {
    let refresh_in = |issued: Issued<u32>, left| {
        let seed = issued.expires_at(START.wall() + seconds(left));
        Driver::new(Config::new(1).seed(Some(seed))).status().refresh_in.unwrap().as_secs()
    };
    assert_eq!(refresh_in(hour(1), 60), 0);
    assert!((240..=300).contains(&refresh_in(hour(1), 600)));
    assert_eq!(refresh_in(hour(1).refresh_in(seconds(1800)), 2000), 200);
}

#[test]
fn a_sign_in_whose_reply_was_slow_has_used_some_of_its_lifetime() {
    let mut it = Driver::new(Config::new(1));
    it.pass(seconds(20));
    it.on(Event::SignIn(hour(1).counted_from(START)), "SignedIn, done");
    assert_eq!(it.status().expires_in, Some(seconds(3580)));
}

#[test]
fn a_wall_clock_that_leaps_ahead_in_an_exchange_does_not_lengthen_the_token_s_life() {
    let mut it = Driver::self_service();
    it.say(Event::Acquire);
    it.pass(seconds(20));
    it.now = Moment::new(it.now.monotonic(), it.now.wall() + HOUR * 2);
    it.issued(hour(1), "Refreshed, wake 1 with token 1");
    assert_eq!(it.status().expires_in, Some(seconds(3580)));
}
