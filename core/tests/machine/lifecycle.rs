//! Calls in each state, with no store.

use ErrorKind::*;

use crate::driver::*;

#[test]
fn callers_share_one_exchange_and_may_leave_it() {
    let mut it = Driver::self_service();
    it.on(Event::Acquire, "wait, exchange nothing Missing");
    it.on(Event::Acquire, "wait");
    let quitter = it.waiter.unwrap();
    it.on(Event::Refresh, "wait");
    it.on(Event::Cancel(quitter), "");
    it.issued(hour(1), "Refreshed, wake 2 with token 1");
    assert_eq!(it.machine.deadline(), None);
}

#[test]
fn a_refresh_says_why_it_happens() {
    for (span, expected) in
        [(3400, "token 1, exchange 1 Early"), (3600, "wait, exchange 1 Expired")]
    {
        let mut it = Driver::valid();
        it.pass(seconds(span));
        it.on(Event::Acquire, expected);
    }
    Driver::valid().rejected("wait, exchange 1 Rejected");
    Driver::valid().on(Event::Refresh, "wait, exchange 1 Forced");
}

#[test]
fn a_token_that_was_seen_to_expire_stays_expired() {
    let mut it = Driver::valid();
    it.now = Moment::new(it.now.monotonic(), it.now.wall() + HOUR);
    it.on(Event::Acquire, "wait, exchange 1 Expired");
    it.now = START;
    it.on(Event::Acquire, "wait");
}

#[test]
fn the_published_token_lasts_until_something_needs_doing() {
    let mut it = Driver::valid();
    let until = |it: &Driver| it.machine.fresh().map(|(_, until)| it.now.until(until));
    assert_eq!(until(&it), it.status().refresh_in);
    assert_eq!(it.machine.fresh().unwrap().0.expires(), Some(START.after(HOUR)));
    it.pass(seconds(3400));
    it.on(Event::Acquire, "token 1, exchange 1 Early");
    assert_eq!(until(&it), Some(seconds(200)));
    it.failed(error(Misconfigured), "Failed(Misconfigured)");
    assert_eq!(until(&it), Some(seconds(60)));
    it.on(Event::Refresh, "wait, exchange 1 Forced");
    it.failed(error(NeedsReauth), "NeedsReauth, wake 1 with NeedsReauth");
    assert_eq!(until(&it), Some(seconds(200)));
    it.on(Event::Close, "done");
    assert_eq!(until(&it), None);
}

#[test]
fn waiters_time_out_in_turn_and_the_exchange_goes_on() {
    let mut it = Driver::self_service();
    it.on(Event::Acquire, "wait, exchange nothing Missing");
    it.pass(seconds(10));
    it.on(Event::Acquire, "wait");
    it.on(Event::Tick, "");
    assert_eq!(it.tick("wake 1 with Transient"), seconds(20));
    assert_eq!(
        it.failure().message(),
        "gave up after 30s on the token endpoint, which has not answered"
    );
    assert_eq!(it.tick("wake 1 with Transient"), seconds(10));
    assert_eq!(it.tick("stop"), seconds(20));
    it.tick("exchange nothing Missing");
}

#[test]
fn the_limit_counts_only_those_who_still_wait() {
    let mut policy = Policy::default();
    policy.max_waiters = 2;
    let mut it = Driver::new(Config::new(1).self_service(true).policy(policy));
    for _ in 0..2 {
        it.say(Event::Refresh);
        it.on(Event::Acquire, if it.ticket.is_none() { "wait" } else { "token 1" });
        it.on(Event::Cancel(it.waiter.unwrap()), "");
        it.issued(
            hour(1),
            if it.ticket.is_none() { "Refreshed, wake 1 with token 1" } else { "Refreshed" },
        );
    }
    let answers =
        [Event::Refresh, Event::Refresh, Event::Refresh, Event::Close].map(|event| it.say(event));
    assert_eq!(answers, ["wait, exchange 1 Forced", "wait", "Transient", "wait"]);
}

#[test]
fn a_forced_refresh_skips_a_backoff_but_not_the_servers_own() {
    let mut it = Driver::valid();
    it.on(Event::Refresh, "wait, exchange 1 Forced");
    it.failed(error(Misconfigured), "Failed(Misconfigured), wake 1 with Misconfigured");
    it.on(Event::Refresh, "wait, exchange 1 Forced");
    it.failed(
        error(Transient).with_retry_after(seconds(5)),
        "Failed(Transient), wake 1 with Transient",
    );
    it.on(Event::Refresh, "Transient");
    it.pass(seconds(5));
    assert_eq!((it.status().state, it.status().error), (State::Valid, None));
    it.on(Event::Refresh, "wait, exchange 1 Forced");
}

#[test]
fn a_refusal_stands_until_a_refresh_works() {
    let mut it = Driver::valid();
    it.rejected("wait, exchange 1 Rejected");
    it.failed(error(NeedsReauth), "NeedsReauth, wake 1 with NeedsReauth");
    assert!(!it.failure().reply_lost());
    for (kind, expected) in [
        (Misconfigured, "Failed(Misconfigured), wake 1 with Misconfigured"),
        (NeedsReauth, "wake 1 with NeedsReauth"),
    ] {
        it.on(Event::Refresh, "wait, exchange 1 Forced");
        it.failed(error(kind), expected);
        it.pass(HOUR);
        it.on(Event::Acquire, "NeedsReauth");
    }
    it.on(Event::Refresh, "wait, exchange 1 Forced");
    it.issued(hour(2), "Refreshed, wake 1 with token 2");
    assert_eq!(it.status().state, State::Valid);
}

#[test]
fn a_refusal_after_a_lost_reply_or_a_dead_task_says_so() {
    let (mut lost, mut dead) = (Driver::valid(), Driver::valid());
    lost.rejected("wait, exchange 1 Rejected");
    for failure in [error(Transient).with_reply_lost(), error(Transient)] {
        lost.failed(failure, "");
        lost.tick("exchange 1 Rejected");
    }
    dead.rejected("wait, exchange 1 Rejected");
    dead.abandon("Failed(Transient), wake 1 with Transient");
    dead.on(Event::Refresh, "wait, exchange 1 Forced");
    let mut misconfigured = lost.clone();
    misconfigured.failed(error(Misconfigured), "Failed(Misconfigured), wake 1 with Misconfigured");
    assert!(misconfigured.failure().reply_lost());
    for it in [&mut lost, &mut dead] {
        it.failed(error(NeedsReauth), "NeedsReauth, wake 1 with NeedsReauth");
        assert!(it.failure().reply_lost());
    }
}

#[test]
fn a_useless_new_token_is_a_failure_and_its_grant_is_kept() {
    for issued in [Issued::new(2).expires_in(Duration::ZERO), Issued::unusable(2, error(Transient))]
    {
        let mut it = Driver::valid();
        it.on(Event::Refresh, "wait, exchange 1 Forced");
        it.issued(issued, "Failed(Transient), wake 1 with Transient");
        it.on(Event::Acquire, "token 1");
        it.on(Event::Refresh, "wait, exchange 2 Forced");
    }
}

#[test]
fn a_sign_in_serves_new_requests_and_not_resends() {
    let mut it = Driver::valid();
    it.rejected("wait, exchange 1 Rejected");
    it.on(Event::Acquire, "wait");
    it.on(Event::Refresh, "wait");
    let mut stale = it.clone();
    it.on(Event::SignIn(hour(9)), "SignedIn, wake 1 with done, wake 2 with token 9, done, stop");
    stale.on(
        Event::SignIn(Issued::new(9).expires_in(Duration::ZERO)),
        "SignedIn, wake 1 with done, done, stop, exchange 9 Forced",
    );
}

#[test]
fn a_sign_out_fails_everyone_and_drops_the_exchange() {
    let mut it = Driver::valid();
    it.rejected("wait, exchange 1 Rejected");
    it.on(Event::SignOut, "SignedOut, wake 1 with NeedsReauth, done, stop");
    it.issued(hour(2), "");
    it.rejected("NeedsReauth");
    it.on(Event::Refresh, "NeedsReauth");
    it.on(Event::SignIn(hour(9)), "SignedIn, done");
    it.rejected("done");
}

#[test]
fn a_self_service_grant_starts_afresh_after_a_sign_out() {
    let mut it = Driver::self_service();
    it.on(Event::SignOut, "SignedOut, done");
    it.on(Event::Acquire, "wait, exchange nothing Missing");
}

#[test]
fn close_outwaits_an_exchange_and_refuses_all_but_a_sign_out() {
    let mut it = Driver::valid();
    it.pass(seconds(3400));
    it.on(Event::Acquire, "token 1, exchange 1 Early");
    it.on(Event::Close, "wait");
    for call in [Event::Acquire, Event::Refresh, Event::SignIn(hour(9))] {
        it.on(call, "Usage");
    }
    assert_eq!(it.tick("stop, Failed(Transient), wake 1 with done"), seconds(60));
    it.on(Event::SignOut, "SignedOut, done");
}

#[test]
fn debug_shows_the_state_and_never_the_credential() {
    const SECRET: u32 = 987_654_321;
    let mut it = Driver::new(Config::new(1).seed(Some(hour(SECRET))));
    it.say(Event::Acquire);
    it.say(Event::Refresh);
    let shown = format!(
        "{:?} {:?} {:?} {:?} {:?}",
        it.machine,
        it.answer,
        it.step,
        hour(SECRET),
        record(7, 0, SECRET)
    );
    assert!(!shown.contains("987654321"), "{shown}");
    for part in [
        "waiters: 1",
        "Lease { ticket",
        "reason: Forced",
        "lifetime: Some(3600s)",
        "signed_in: true",
    ] {
        assert!(shown.contains(part), "{part} is not in {shown}");
    }
}

#[test]
fn stale_outcomes_cancellations_and_rejections_do_nothing() {
    let mut it = Driver::valid();
    it.on(Event::Refresh, "wait, exchange 1 Forced");
    let (step, waiter, ticket) =
        (it.step.as_ref().unwrap().0, it.waiter.unwrap(), it.ticket.unwrap());
    it.on(Event::SignIn(hour(9)), "SignedIn, wake 1 with token 9, done, stop");
    it.on(Event::Refresh, "wait, exchange 9 Forced");

    let before = it.machine.clone();
    let late = Event::Done(step, Outcome::Exchanged(Ok(hour(2))));
    for stale in [late, Event::Abandoned(step), Event::Cancel(waiter), Event::Invalidate(ticket)] {
        it.on(stale, "");
    }
    assert_eq!((&it.machine, it.machine.credential()), (&before, Some(&9)));
}

#[test]
fn a_forced_refresh_of_a_refused_grant_keeps_the_server_s_wait() {
    let mut it = Driver::valid();
    it.on(Event::Refresh, "wait, exchange 1 Forced");
    it.failed(error(ErrorKind::NeedsReauth), "NeedsReauth, wake 1 with NeedsReauth");
    it.on(Event::Refresh, "wait, exchange 1 Forced");
    let throttled = error(ErrorKind::Transient).with_retry_after(seconds(13));
    it.failed(throttled, "Failed(Transient), wake 1 with Transient");
    it.pass(seconds(12));
    it.on(Event::Refresh, "Transient");
    assert_eq!(
        (it.failure().retry_after(), it.status().state),
        (Some(seconds(1)), State::NeedsReauth)
    );
    it.pass(seconds(1));
    it.on(Event::Refresh, "wait, exchange 1 Forced");
}
