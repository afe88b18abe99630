//! Rejections that may not be about the token.

use ErrorKind::*;

use crate::driver::*;

fn sent(it: &mut Driver, expected: &str) -> Attempts {
    it.on(Event::Send, expected);
    let mut attempts = Attempts::new();
    attempts.sending(it.ticket.unwrap()).unwrap();
    attempts
}

/// The token 1 was rejected, and for a minute no other can be had.
fn in_outage() -> Driver {
    let mut it = Driver::valid();
    it.rejected("wait, exchange 1 Rejected");
    it.on(Event::Acquire, "wait");
    it.on(Event::Send, "wait");
    it.clone().failed(error(NeedsReauth), "NeedsReauth, wake 3 with NeedsReauth");
    it.clone().tick("wake 1 with token 1, wake 2 with Transient");
    it.failed(
        error(Misconfigured),
        "Failed(Misconfigured), wake 1 with token 1, wake 2 with Misconfigured",
    );
    it
}

#[test]
fn only_a_request_gets_a_rejected_token_and_only_its_success_clears_that() {
    let mut it = in_outage();
    it.clone().rejected("Misconfigured");
    it.on(Event::Acquire, "Misconfigured");
    assert!(it.machine.fresh().is_none());
    it.on(Event::Accepted { ticket: Driver::valid().ticket.unwrap(), resent: false }, "");
    it.on(Event::Acquire, "Misconfigured");
    let attempts = sent(&mut it, "token 1");
    it.on(attempts.accepted().unwrap(), "");
    it.on(Event::Acquire, "token 1");
}

#[test]
fn a_request_that_waited_for_the_rejected_token_does_not_wait_again() {
    let mut it = in_outage();
    it.pass(seconds(60));
    it.rejected("Transient");
}

#[test]
fn a_rejected_token_that_is_refused_again_causes_no_pause() {
    let mut it = in_outage();
    it.pass(seconds(60));
    it.rejected("Transient");
    it.on(Event::Send, "wait, exchange 1 Rejected");
    it.issued(hour(2), "Refreshed, wake 1 with token 2");
    it.on(Event::Send, "token 2");
    it.rejected("wait, exchange 2 Rejected");
}

#[test]
fn after_sixteen_rejections_one_request_a_second_tries_the_token() {
    let mut it = in_outage();
    let old = Driver::valid().ticket;
    for _ in 0..16 {
        // Requests that left before the first rejection are no new evidence.
        it.ticket = old;
        it.rejected("Misconfigured");
        sent(&mut it, "token 1");
        it.rejected("Misconfigured");
    }
    for _ in 0..2 {
        it.on(Event::Send, "token 1");
        it.pass(Duration::from_millis(999));
        it.on(Event::Send, "Misconfigured");
        it.pass(Duration::from_millis(1));
    }
    it.pass(seconds(60));
    it.on(Event::Send, "wait, exchange 1 Rejected");
    it.failed(error(Misconfigured), "Failed(Misconfigured), wake 1 with Misconfigured");
}

#[test]
fn a_request_is_not_resent_with_the_token_that_another_has_cleared() {
    let mut it = in_outage();
    let (mut unlucky, lucky) = (sent(&mut it, "token 1"), sent(&mut it, "token 1"));
    it.pass(seconds(60));
    it.on(unlucky.rejected(true).unwrap(), "wait, exchange 1 Rejected");
    it.on(lucky.accepted().unwrap(), "");
    it.failed(error(Misconfigured), "Failed(Misconfigured), wake 1 with token 1");
    assert_eq!(unlucky.answered(it.answer.clone().unwrap()), Next::Deliver);
}

/// A request is rejected, refreshes to `token`, and is refused again: a pause begins.
fn refresh_in_vain(it: &mut Driver, token: u32) {
    sent(it, &format!("token {}", token - 1));
    it.rejected(&format!("wait, exchange {} Rejected", token - 1));
    it.issued(hour(token), &format!("Refreshed, wake 1 with token {token}"));
    it.rejected("done");
}

fn succeed(it: &mut Driver, token: u32) {
    let attempts = sent(it, &format!("token {token}"));
    it.on(attempts.accepted().unwrap(), "");
}

/// One rejection now, and one after each of `gaps`; none may cause a refresh.
fn fail_quietly(it: &mut Driver, token: u32, gaps: &[u64]) {
    for gap in [&[0], gaps].concat() {
        it.pass(Duration::from_millis(gap));
        sent(it, &format!("token {token}"));
        it.rejected("done");
    }
}

#[test]
fn a_pause_is_lifted_when_a_token_that_worked_has_failed_for_a_while() {
    let mut it = Driver::valid();
    for (token, pause) in [(2, 1), (3, 2), (4, 4), (5, 0)] {
        refresh_in_vain(&mut it, token);
        it.pass(seconds(pause));
    }
    // It has never worked, so nothing has changed.
    fail_quietly(&mut it.clone(), 5, &[5000]);
    for _ in 0..2 {
        succeed(&mut it, 5);
        fail_quietly(&mut it, 5, &[999]);
    }
    it.pass(Duration::from_millis(1));
    refresh_in_vain(&mut it, 6);

    // That did not help, so the next lift takes twice as long.
    fail_quietly(&mut it.clone(), 6, &[5000]);
    succeed(&mut it, 6);
    assert_eq!(sent(&mut it, "token 6").accepted::<u32>(), None);
    fail_quietly(&mut it, 6, &[1999]);
    it.pass(Duration::from_millis(1));
    it.rejected("wait, exchange 6 Rejected");
}

#[test]
fn an_upload_that_is_cut_off_causes_a_refresh_unless_the_last_did_not_help() {
    let mut it = Driver::valid();
    let mut first = sent(&mut it, "token 1");
    assert_eq!(first.uploaded::<u32>(), None);
    let cut = first.cut_off().unwrap();
    it.on(cut.clone(), "wait, exchange 1 Rejected");
    it.issued(hour(2), "Refreshed, wake 1 with token 2");
    assert_eq!(first.answered(it.answer.clone().unwrap()), Next::Deliver);
    let mut waited = Attempts::new();
    waited.sending(it.ticket.unwrap()).unwrap();
    assert_eq!(waited.cut_off::<u32>(), None);

    let mut second = sent(&mut it, "token 2");
    let mut paused = it.clone();
    paused.on(Event::Uploaded(first.ticket().unwrap()), "");
    paused.on(second.cut_off().unwrap(), "done");
    it.on(second.uploaded().unwrap(), "");
    it.on(cut, "token 2");
    it.on(second.cut_off().unwrap(), "wait, exchange 2 Rejected");
}

#[test]
fn a_last_attempt_with_a_rejected_token_counts_against_it_and_starts_no_pause() {
    let mut it = Driver::valid();
    let mut first = sent(&mut it, "token 1");
    it.on(first.rejected(true).unwrap(), "wait, exchange 1 Rejected");
    it.on(Event::Send, "wait");
    it.failed(
        error(Misconfigured),
        "Failed(Misconfigured), wake 1 with token 1, wake 1 with Misconfigured",
    );
    let mut late = Attempts::new();
    assert!(it.machine.fresh().is_none());
    let mut other = sent(&mut it, "token 1");
    late.sending(it.ticket.unwrap()).unwrap();
    it.on(late.accepted().unwrap(), "");
    assert!(it.machine.fresh().is_some());
    it.on(other.rejected(true).unwrap(), "Misconfigured");
    assert!(it.machine.fresh().is_none());
}

#[test]
fn rejections_of_one_token_say_nothing_of_the_next() {
    let mut it = Driver::valid();
    let mut attempts = sent(&mut it, "token 1");
    it.on(attempts.rejected(true).unwrap(), "wait, exchange 1 Rejected");
    it.issued(hour(2), "Refreshed, wake 1 with token 2");
    attempts.sending(it.ticket.unwrap()).unwrap();
    it.on(attempts.rejected(true).unwrap(), "done");
    it.rejected("done");
    it.on(Event::Refresh, "wait, exchange 2 Forced");
    it.issued(hour(3), "Refreshed, wake 1 with token 3");
    assert_eq!(sent(&mut it, "token 3").accepted::<u32>(), None);
}
