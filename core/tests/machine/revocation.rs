//! A sign-out that the server hears of.

use tokenkeeper_core::RecordFault;

use crate::audiences::{audience, exchanging};
use crate::driver::*;

/// Makes a round in which the server gives `answer`. Returns what it was asked to revoke, and how that ended.
fn round(
    it: &mut Driver,
    answer: impl Fn(u32) -> Option<ErrorKind>,
) -> (Vec<u32>, Option<ErrorKind>) {
    let (mut round, mut asked) = (it.machine.begin_revoking(), Vec::new());
    while let Some(&token) = round.credential() {
        asked.push(token);
        it.on(round.answered(answer(token).map(error).map_or(Ok(()), Err)).unwrap(), "");
    }
    (asked, round.finish().err().map(|error| error.kind()))
}

#[track_caller]
fn assert_revokes(it: &mut Driver, tokens: &[u32]) {
    assert_eq!(round(it, |_| None), (tokens.into(), None));
    assert_eq!(round(it, |_| None), (vec![], None));
}

fn revoking() -> Driver {
    let mut it = Driver::stored();
    it.on(Event::Revoke, "wait, SignedOut, lock");
    it.locked("load");
    it
}

fn fault(fault: RecordFault) -> Error {
    error(ErrorKind::Store).with_record_fault(fault)
}

#[test]
fn the_token_that_the_save_replaces_is_revoked_and_ours_only_if_there_is_none() {
    for (stored, revoked) in [(Some(record(7, 3, 4)), 4), (None, 1), (Some(Record::new(8, 0)), 1)] {
        let mut it = revoking();
        it.loaded(stored, "save nothing");
        it.saved("wake 1 with done, unlock");
        assert_revokes(&mut it, &[revoked]);
    }
    let mut it = revoking();
    it.done(
        Outcome::Mismatched(fault(RecordFault::OtherSettings), record(9, 0, 5)),
        "save nothing",
    );
    assert_revokes(&mut it, &[5]);
}

#[test]
fn a_record_that_cannot_be_read_is_an_error_if_memory_has_no_token() {
    let mut it = revoking();
    it.done(Outcome::Loaded(Err(fault(RecordFault::Damaged))), "save nothing");
    assert_revokes(&mut it, &[1]);

    let mut it = Driver::unread();
    it.on(Event::Revoke, "wait, SignedOut, lock");
    it.locked("load");
    it.done(Outcome::Loaded(Err(fault(RecordFault::Damaged))), "save nothing");
    assert_eq!(round(&mut it, |_| None), (vec![], Some(ErrorKind::Store)));
}

#[test]
fn it_waits_for_an_exchange_in_flight_but_no_longer_than_a_caller_does() {
    let mut it = Driver::exchanging();
    it.pass(seconds(10));
    it.on(Event::Revoke, "wait");
    let mut hanging = it.clone();
    it.issued(hour(2), "save 2");
    it.saved("Refreshed, wake 1 with token 2, lock");
    it.locked("load");
    it.loaded(record(7, 1, 2), "SignedOut, save nothing");
    assert_revokes(&mut it, &[2]);

    hanging.tick("wake 1 with Transient");
    assert_eq!(hanging.tick("SignedOut, stop, lock"), seconds(10));
}

#[test]
fn a_reply_that_was_lost_gets_its_retry_first() {
    let mut it = Driver::exchanging();
    it.on(Event::Revoke, "wait");
    it.failed(error(ErrorKind::Transient).with_reply_lost(), "");
    it.tick("lock");
    it.locked("load");
    it.loaded(record(7, 0, 1), "exchange 1 Rejected");
}

#[test]
fn with_several_audiences_the_sign_out_comes_under_the_lock() {
    let mut main = audience(Role::Main);
    main.on(Event::Revoke, "wait, lock");
    assert!(main.machine.turn().comes_after(exchanging(Role::Further).machine.turn()));
    assert_eq!(main.machine.take_message(), None);
    let (mut failing, mut dead) = (main.clone(), main.clone());
    main.locked("load");
    main.loaded(record(7, 1, 2), "SignedOut, save nothing");
    assert_eq!(main.machine.take_message(), Some(main.machine.superseding()));
    assert_revokes(&mut main, &[2]);

    failing.done(Outcome::Locked(Err(error(ErrorKind::Store))), "SignedOut");
    dead.abandon("SignedOut, Failed(Transient), wake 1 with Transient");
    assert_revokes(&mut dead, &[1]);
}

#[test]
fn an_earlier_call_that_gives_up_on_the_lock_does_not_end_the_wait_for_other_audiences() {
    let mut main = audience(Role::Main);
    main.on(Event::Refresh, "wait, lock");
    main.pass(seconds(20));
    main.on(Event::Revoke, "wait");
    assert_eq!(main.tick("wake 1 with Store, stop, Failed(Store), lock"), seconds(10));
    let mut in_vain = main.clone();
    main.locked("load");
    main.loaded(record(7, 1, 2), "SignedOut, save nothing");
    assert_revokes(&mut main, &[2]);

    assert_eq!(in_vain.tick("SignedOut"), seconds(20));
}

#[test]
fn a_rotation_that_cannot_be_saved_is_revoked_too_and_a_late_save_brings_news() {
    let mut it = Driver::exchanging();
    it.on(Event::Revoke, "wait");
    it.issued(hour(2), "save 2");
    it.save_failed("SignedOut, wake 1 with NeedsReauth");
    for (stored, revoked) in
        [(record(7, 0, 1), &[1, 2][..]), (record(7, 0, 1), &[]), (record(7, 2, 3), &[3])]
    {
        it.tick("lock");
        it.locked("load");
        it.loaded(stored, "save nothing");
        it.save_failed("");
        assert_revokes(&mut it, revoked);
    }
}

#[test]
fn what_was_not_revoked_is_kept_and_fails_no_later_sign_in_s_revocation() {
    let mut it = Driver::valid();
    it.on(Event::Revoke, "wait, SignedOut, wake 1 with done");
    let (down, refused) = (Some(ErrorKind::Transient), Some(ErrorKind::Misconfigured));
    assert_eq!(round(&mut it, |_| refused), (vec![1], refused));
    assert_eq!(round(&mut it, |_| refused), (vec![1], refused));
    assert!(!it.machine.owes_revocation());

    it.say(Event::SignIn(hour(2)));
    it.say(Event::Revoke);
    let mut outage = it.clone();
    assert_eq!(round(&mut it, |token| refused.filter(|_| token == 1)), (vec![2, 1], None));
    assert_revokes(&mut it, &[]);

    assert_eq!(round(&mut outage, |_| down), (vec![2], down));
    assert!(outage.machine.owes_revocation());
    assert_revokes(&mut outage, &[2, 1]);
    assert!(!outage.machine.owes_revocation());
}

#[test]
fn a_sign_in_that_comes_while_it_waits_stands_and_the_last_one_is_revoked() {
    let mut it = Driver::exchanging();
    it.on(Event::Revoke, "wait");
    it.on(Event::SignIn(hour(5)), "SignedOut, wake 1 with NeedsReauth, SignedIn, wait, stop, lock");
    it.locked("load");
    it.loaded(record(7, 2, 3), "save 5");
    it.saved("wake 1 with done, wake 1 with done, unlock");
    assert_revokes(&mut it, &[3]);
    it.on(Event::Acquire, "token 5");
}

#[test]
fn ours_is_revoked_too_if_the_store_has_lost_a_write() {
    let mut it = Driver::unread();
    it.on(Event::Acquire, "wait, load");
    it.loaded(record(7, 1, 2), "wake 1 with token 2");
    it.on(Event::Revoke, "wait, SignedOut, lock");
    it.locked("load");
    it.loaded(record(7, 0, 1), "save nothing");
    assert_revokes(&mut it, &[1, 2]);
}

#[test]
fn a_record_that_could_not_be_read_fails_no_later_revocation() {
    let mut it = Driver::unread();
    it.on(Event::Revoke, "wait, SignedOut, lock");
    it.locked("load");
    it.done(Outcome::Loaded(Err(fault(RecordFault::Damaged))), "save nothing");
    it.say(Event::SignIn(hour(5)));
    it.saved("lock");
    it.locked("load");
    it.loaded(None, "save 5");
    it.saved("wake 1 with done, wake 1 with done, unlock");
    it.unlocked("");
    it.on(Event::Revoke, "wait, SignedOut, lock");
    assert_revokes(&mut it, &[5]);
}
