//! Records that cannot be used, and new seeds.

use ErrorKind::*;
use tokenkeeper_core::RecordFault::{self, *};

use crate::driver::*;

fn faulty(fault: RecordFault) -> Outcome<u32> {
    Outcome::Loaded(Err(error(Store).with_record_fault(fault)))
}

#[test]
fn damage_is_judged_under_the_lock_and_other_faults_at_once() {
    let mut it = Driver::unread();
    it.on(Event::Acquire, "wait, load");
    it.clone().done(faulty(Foreign), "Failed(Store), wake 1 with Store");
    it.clone().done(faulty(OtherSettings), "NeedsReauth, wake 1 with NeedsReauth");
    it.done(faulty(Damaged), "lock");
    it.locked("load");
    it.clone().loaded(record(7, 0, 1), "wake 1 with token 1, unlock");
    it.done(faulty(Damaged), "Failed(Store), wake 1 with Store, unlock");

    let mut service = Driver::new(Config::new(1).stored(true).self_service(true));
    service.say(Event::Acquire);
    service.done(faulty(OtherSettings), "Failed(Store), wake 1 with Store");
}

#[test]
fn a_service_replaces_damage_once_it_has_seen_it_under_the_lock() {
    let mut it = Driver::new(Config::new(1).stored(true).self_service(true));
    it.on(Event::Acquire, "wait, load");
    it.done(faulty(Damaged), "lock");
    it.locked("load");
    it.clone().done(faulty(Newer), "Failed(Store), wake 1 with Store, unlock");
    it.done(faulty(Damaged), "exchange nothing Missing");
}

#[test]
fn what_a_sign_in_a_reset_and_a_rotation_each_replace() {
    let faults = [Damaged, TokenResponse, OtherSettings, Foreign, Newer, TooLarge];
    let replaces = |it: Driver| {
        faults.map(|fault| {
            it.clone()
                .say(Event::Done(it.step.as_ref().unwrap().0, faulty(fault)))
                .starts_with("save")
        })
    };
    let after = |events: &[Event<u32>]| {
        let mut it = Driver::unread();
        events.iter().for_each(|event| drop(it.say(event.clone())));
        it.locked("load");
        it
    };
    assert_eq!(replaces(after(&[Event::SignIn(hour(9))])), [true, true, true, false, false, false]);
    assert_eq!(
        replaces(after(&[Event::SignOut, Event::SignOut])),
        [true, true, true, false, false, false]
    );
    assert_eq!(replaces(after(&[Event::Reset])), [true; 6]);
    assert_eq!(replaces(after(&[Event::Reset, Event::SignIn(hour(9))])), [true; 6]);

    let again = |mut it: Driver, stored| {
        it.say(Event::Done(it.step.as_ref().unwrap().0, Outcome::Loaded(Ok(stored))));
        it.save_failed("");
        it.tick("lock");
        it.locked("load");
        replaces(it)
    };
    assert!(again(after(&[Event::SignOut]), None)[2]);
    assert!(!again(after(&[Event::SignOut]), Some(record(7, 0, 1)))[2]);
    assert_eq!(again(after(&[Event::Reset]), Some(record(7, 0, 1))), [true; 6]);

    let mut rotated = Driver::overdue();
    rotated.tick("lock");
    rotated.locked("load");
    assert_eq!(replaces(rotated.clone()), [true, true, false, false, false, false]);
    rotated.done(faulty(Foreign), "unlock");
}

#[test]
fn a_sign_in_with_other_settings_ends_ours() {
    let mut it = Driver::stored();
    it.on(Event::StoreChanged, "load");
    let mut signing_in = it.clone();
    it.done(faulty(OtherSettings), "NeedsReauth");
    it.on(Event::Acquire, "NeedsReauth");
    it.on(Event::StoreChanged, "load");
    it.done(faulty(OtherSettings), "");

    signing_in.say(Event::SignIn(hour(9)));
    signing_in.done(faulty(OtherSettings), "lock");
}

fn seeded(stored: Option<Record<u32>>, expected: &str) -> Driver {
    let seed = Issued::new(50).expires_in(Duration::ZERO);
    let mut it = Driver::new(Config::new(1).stored(true).seed(Some(seed)).seed_hash(Some(500)));
    it.on(Event::Acquire, "wait, load");
    it.loaded(stored, expected);
    it
}

fn refused(used_seeds: &[u64]) -> Record<u32> {
    let mut record = record(7, 0, 1);
    record.refusal = Some(Refusal::new(START.wall() - HOUR, "invalid_grant".into()));
    record.used_seeds = used_seeds.into();
    record
}

#[test]
fn a_new_seed_is_tried_on_a_refused_grant_and_begins_a_new_sign_in() {
    seeded(Some(refused(&[500])), "wake 1 with token 1");
    let mut signed_out = refused(&[]);
    signed_out.credential = None;
    seeded(Some(signed_out), "wake 1 with NeedsReauth");

    let known = Vec::from_iter(1..=16);
    let mut it = seeded(Some(refused(&known)), "lock");
    it.locked("load");
    it.clone().loaded(refused(&[500]), "exchange 1 Early");
    it.loaded(refused(&known), "exchange 50 Early");
    let mut turned_down = it.clone();
    it.issued(hour(51), "SignedIn, save 51");
    let saved = it.saving();
    assert_eq!(saved.used_seeds, [&known[1..], &[500]].concat());
    assert!(saved.sign_in != 7 && saved.refusal.is_none());
    it.save_failed("");
    it.tick("lock");
    it.locked("load");
    it.clone().loaded(refused(&known), "save 51");
    it.loaded(Record::new(8, 0), "SignedOut, wake 1 with NeedsReauth, unlock");

    turned_down.failed(error(NeedsReauth), "load");
    turned_down.loaded(refused(&[]), "NeedsReauth, wake 1 with token 1, save a refusal");
    let mark = turned_down.saving();
    assert_eq!((mark.credential, mark.used_seeds.last()), (Some(1), Some(&500)));
}

#[test]
fn a_seed_follows_a_refusal_at_once_and_the_old_request_is_not_resent() {
    let mut it = seeded(Some(record(7, 0, 1)), "wake 1 with token 1");
    it.rejected("wait, lock");
    it.locked("load");
    it.loaded(record(7, 0, 1), "exchange 1 Rejected");
    it.failed(error(NeedsReauth), "load");
    it.loaded(record(7, 0, 1), "exchange 50 Rejected");
    it.issued(hour(51), "SignedIn, wake 1 with done, save 51");
}

#[test]
fn a_first_seed_is_remembered_and_not_confused_with_a_siblings() {
    let mut it = seeded(None, "lock");
    it.locked("load");
    for (hash, expected) in [(500, "Refreshed"), (600, "SignedIn")] {
        let mut siblings = record(0, 1, 2);
        siblings.used_seeds = vec![hash];
        it.clone().loaded(siblings, &format!("{expected}, wake 1 with token 2, unlock"));
    }
    it.loaded(None, "exchange 50 Expired");
    it.issued(hour(51), "save 51");
    assert_eq!(it.saving().used_seeds, [500]);

    // A seed that was saved only to carry a wait yields to ours, and is not marked.
    let mut it = seeded(Some(record(0, 0, 60)), "lock");
    it.locked("load");
    it.loaded(record(0, 0, 60), "exchange 50 Expired");
    it.failed(error(NeedsReauth), "load");
    it.loaded(record(0, 0, 60), "NeedsReauth, wake 1 with NeedsReauth, unlock");
}

#[test]
fn a_seed_that_does_not_rotate_still_names_its_sign_in_after_another_exchange() {
    let seed = Issued::new(50).expires_in(Duration::ZERO);
    let config = Config::new(1).stored(true).seed(Some(seed)).seed_hash(Some(500));
    let mut it = Driver::new(config.grant_hash(|_| Some(500)));
    let mut stored = record(0, 2, 50);
    stored.used_seeds = vec![500, 600];
    stored.expires_at = Some(START.wall());
    it.on(Event::Acquire, "wait, load");
    it.loaded(stored.clone(), "lock");
    it.locked("load");
    it.loaded(stored, "exchange 50 Expired");
    it.issued(hour(51), "save 51");
    assert_eq!(it.saving().used_seeds, [500, 600]);
}

#[test]
fn a_seed_waits_while_the_record_is_unsaved() {
    let mut it = seeded(Some(record(7, 0, 1)), "wake 1 with token 1");
    it.on(Event::SignIn(hour(9)), "SignedIn, wait, lock");
    it.locked("load");
    it.loaded(record(7, 0, 1), "save 9");
    it.pass(seconds(2));
    it.say(Event::Refresh);
    it.save_failed("Failed(Store), wake 1 with Store, lock");
    it.locked("load");
    it.loaded(record(7, 0, 1), "exchange 9 Forced");
    it.failed(error(NeedsReauth), "load");
    it.loaded(record(7, 0, 1), "NeedsReauth, wake 1 with NeedsReauth, save a refusal");
}

#[test]
fn two_seeds_that_were_both_exchanged_are_two_sign_ins() {
    let mut it = seeded(None, "lock");
    it.locked("load");
    it.loaded(None, "exchange 50 Expired");
    it.issued(hour(51), "save 51");
    it.saved("Refreshed, wake 1 with token 51, unlock");
    it.unlocked("");
    it.on(Event::Send, "token 51");
    it.rejected("wait, lock");
    it.locked("load");
    let begun_with = |seed, revision| {
        let mut stored = record(0, revision, 61);
        stored.used_seeds = vec![seed];
        stored
    };
    it.clone().loaded(begun_with(500, 2), "Refreshed, wake 1 with token 61, unlock");
    // A record that holds only a wait is nobody's sign-in.
    it.clone().loaded(begun_with(600, 0), "exchange 51 Rejected");
    for revision in [1, 2] {
        let mut it = it.clone();
        it.loaded(begun_with(600, revision), "SignedIn, wake 1 with done, unlock");
        it.unlocked("");
        it.on(Event::Refresh, "wait, lock");
        it.locked("load");
        it.loaded(begun_with(600, revision), "exchange 61 Forced");
        it.issued(hour(62), "save 62");
        assert_eq!(it.saving().used_seeds, [600, 500]);
    }
}

#[test]
fn a_service_that_replaces_damage_does_not_go_back_to_its_seed() {
    let mut it = Driver::new(Config::new(1).stored(true).self_service(true).seed(Some(hour(5))));
    let damage =
        || Outcome::Loaded(Err(error(ErrorKind::Store).with_record_fault(RecordFault::Damaged)));
    it.on(Event::Acquire, "wait, load");
    it.on(Event::Done(it.step.as_ref().unwrap().0, damage()), "lock");
    it.locked("load");
    it.on(Event::Done(it.step.as_ref().unwrap().0, damage()), "exchange nothing Missing");
    it.issued(hour(6), "save 6");
    assert_ne!(it.saving().sign_in, 0);
}
