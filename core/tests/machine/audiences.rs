//! One of several machines on one grant.

use crate::driver::*;

/// A later revision of sign-in 7, whose token came `age` exchanges ago.
fn aged(revision: u64, age: u64, credential: u32) -> Record<u32> {
    let mut record = record(7, revision, credential);
    record.token_age = age;
    record
}

#[test]
fn a_grant_that_others_rotated_is_presented_and_the_rejected_token_is_not_taken_for_new() {
    let it = Driver::loading();
    it.clone().loaded(aged(2, 2, 5), "exchange 5 Rejected");
    it.clone().loaded(aged(2, 1, 5), "Refreshed, wake 1 with token 5, unlock");
}

#[test]
fn a_rotation_ends_a_keep_alive_a_lost_reply_and_a_refusal_but_no_backoff() {
    let mut it = Driver::stored();
    it.pass(seconds(600));
    it.on(Event::KeepAlive(seconds(600)), "lock, wait");
    it.locked("load");
    it.loaded(aged(1, 1, 5), "unlock");

    let mut it = Driver::exchanging();
    it.failed(error(ErrorKind::Transient).with_reply_lost(), "");
    it.tick("lock");
    it.locked("load");
    it.loaded(aged(1, 1, 5), "exchange 5 Rejected");
    let mut refused = it.clone();
    it.failed(
        error(ErrorKind::Misconfigured),
        "Failed(Misconfigured), wake 1 with Misconfigured, unlock",
    );
    assert!(!it.failure().reply_lost());
    it.unlocked("");
    it.on(Event::StoreChanged, "load");
    it.loaded(aged(2, 2, 6), "");
    assert_eq!(it.status().state, State::Failed);

    refused.failed(error(ErrorKind::NeedsReauth), "load");
    refused.loaded(aged(1, 1, 5), "NeedsReauth, wake 1 with NeedsReauth, save a refusal");
    refused.saved("unlock");
    refused.unlocked("");
    refused.on(Event::StoreChanged, "load");
    let mut marked = aged(2, 2, 6);
    marked.refusal = Some(Refusal::new(START.wall(), "dead".into()));
    refused.clone().loaded(marked, "");
    refused.loaded(aged(2, 2, 6), "");
    assert_eq!(refused.status().state, State::Empty);
}

#[test]
fn a_mark_that_comes_with_a_rotation_is_heeded() {
    let (mut it, mut marked) = (Driver::loading(), aged(1, 1, 5));
    marked.refusal = Some(Refusal::new(START.wall(), "dead".into()));
    it.loaded(marked, "NeedsReauth, wake 1 with NeedsReauth, unlock");
}

#[test]
fn being_superseded_drops_the_token_the_exchange_and_any_resend() {
    let mut main = Driver::stored();
    let unchanged = main.machine.superseding();
    main.say(Event::SignOut);

    let mut idle = Driver::stored();
    idle.on(unchanged, "");
    idle.on(Event::Acquire, "token 1");
    idle.on(main.machine.superseding(), "");
    idle.on(Event::Acquire, "wait, load");

    let mut busy = Driver::exchanging();
    busy.on(Event::Acquire, "wait");
    busy.on(main.machine.superseding(), "wake 1 with done, stop, unlock");
    busy.unlocked("load");
    busy.loaded(record(9, 0, 3), "wake 1 with token 3");

    let mut alone = Driver::valid();
    alone.on(main.machine.superseding(), "");
    alone.on(Event::Acquire, "token 1");
}

/// As `Driver::stored`, for one of several audiences. A token is its own grant.
pub fn audience(role: Role) -> Driver {
    let config = Config::new(1).stored(true).role(role).grant_hash(|token| Some(u64::from(*token)));
    let mut it = Driver::new(config);
    it.on(Event::Acquire, "wait, load");
    it.loaded(record(7, 0, 1), "wake 1 with token 1");
    it
}

pub fn exchanging(role: Role) -> Driver {
    let mut it = audience(role);
    it.rejected("wait, lock");
    it.locked("load");
    it.loaded(record(7, 0, 1), "exchange 1 Rejected");
    it
}

/// The main audience, in the exchange of a `refresh`.
fn forced_to_exchange() -> Driver {
    let mut main = audience(Role::Main);
    main.on(Event::Refresh, "wait, lock");
    main.locked("load");
    main.loaded(record(7, 0, 1), "exchange 1 Forced");
    main
}

/// What a further audience says once the server has refused the grant 1.
fn refusal() -> Event<u32> {
    let mut further = exchanging(Role::Further);
    further.failed(error(ErrorKind::NeedsReauth), "load");
    further.loaded(record(7, 0, 1), "NeedsReauth, wake 1 with NeedsReauth, save a refusal");
    assert_eq!(further.machine.take_message(), None);
    further.save_failed("unlock");
    further.machine.take_message().unwrap()
}

#[test]
fn a_sign_out_is_told_at_once_and_a_rotation_once_it_is_saved() {
    let mut main = audience(Role::Main);
    assert_eq!(main.machine.take_message(), None);
    main.say(Event::SignOut);
    assert_eq!(main.machine.take_message(), Some(main.machine.superseding()));
    assert_eq!(main.machine.take_message(), None);

    for (role, message) in [(Role::Further, Some(Event::StoreChanged)), (Role::Sole, None)] {
        let mut it = exchanging(role);
        it.issued(hour(2), "save 2");
        it.saved("Refreshed, wake 1 with token 2, unlock");
        assert_eq!(it.machine.take_message(), None);
        it.unlocked("");
        assert_eq!([(); 2].map(|()| it.machine.take_message()), [message, None]);
    }
}

#[test]
fn a_refusal_that_the_store_does_not_show_is_announced_by_the_main_audience() {
    let mut main = audience(Role::Main);
    main.on(refusal(), "load");
    let (mut rotated, mut forced) = (main.clone(), main.clone());
    main.loaded(record(7, 0, 1), "NeedsReauth");
    assert_eq!(main.machine.take_message(), Some(Event::StoreChanged));
    rotated.loaded(record(7, 1, 2), "Refreshed");
    forced.on(Event::Refresh, "wait");
    forced.loaded(record(7, 0, 1), "NeedsReauth, lock");

    let mut forced = forced_to_exchange();
    forced.on(refusal(), "NeedsReauth");
    forced.issued(hour(2), "save 2");
    forced.saved("Refreshed, wake 1 with token 2, unlock");
    assert_eq!(forced.status().state, State::Valid);

    let dead = Change::NeedsReauth(error(ErrorKind::NeedsReauth));
    assert!(Role::Main.announces(&dead) && !Role::Further.announces(&dead));
    assert!(Role::Further.announces(&Change::Refreshed));
}

#[test]
fn nobody_exchanges_while_another_audience_has_the_only_copy_of_the_grant() {
    let mut locking = audience(Role::Further);
    locking.rejected("wait, lock");
    let waits_for = |other: &Driver| locking.machine.turn().comes_after(other.machine.turn());

    let mut main = audience(Role::Main);
    assert!(!waits_for(&main));
    main.on(Event::Flush, "done");

    let mut main = exchanging(Role::Main);
    assert!(waits_for(&main));
    main.issued(hour(2), "save 2");
    main.abandon("Failed(Transient), wake 1 with Transient");
    assert!(waits_for(&main));
    main.on(Event::Flush, "wait, lock");
    assert!(!main.machine.turn().comes_after(exchanging(Role::Further).machine.turn()));
    main.locked("load");
    main.loaded(record(7, 0, 1), "save 2");
    main.saved("Refreshed, unlock, wake 1 with done");
    assert!(!waits_for(&main));
}

#[test]
fn a_look_in_the_store_waits_for_the_main_audience_s_save_and_hears_why_it_fails() {
    let (mut main, mut further) = (audience(Role::Main), audience(Role::Further));
    main.on(Event::SignOut, "SignedOut, wait, lock");
    further.on(main.machine.take_message().unwrap(), "");
    further.on(Event::Acquire, "wait, load");
    assert!(further.machine.turn().comes_after(main.machine.turn()));

    main.pass(seconds(2));
    main.done(Outcome::Locked(Err(error(ErrorKind::Store))), "Failed(Store), wake 1 with Store");
    main.on(Event::Flush, "wait, lock");
    main.done(Outcome::Locked(Err(error(ErrorKind::Store))), "wake 1 with Store");
}

#[test]
fn the_main_audience_alone_saves_a_change_of_subject() {
    let service = |role| Driver::new(Config::new(1).stored(true).self_service(true).role(role));
    let [mut main, mut further] = [Role::Main, Role::Further].map(service);
    for it in [&mut main, &mut further] {
        it.on(Event::SubjectChanged, "");
        assert_eq!(it.machine.take_message(), None);
    }
    further.on(Event::Acquire, "wait, load");
    further.loaded(record(7, 0, 1), "wake 1 with token 1");
    further.on(Event::SubjectChanged, "");
    let message = further.machine.take_message().unwrap();
    service(Role::Further).on(message.clone(), "");
    main.on(message, "lock");
    further.on(main.machine.take_message().unwrap(), "SignedOut");
}

#[test]
fn a_refused_audience_leaves_the_mark_on_a_dead_grant() {
    let (mut it, mut marked) = (audience(Role::Further), record(7, 0, 1));
    marked.refusal = Some(Refusal::new(START.wall(), "dead".into()));
    it.on(Event::Refresh, "wait, lock");
    it.locked("load");
    it.loaded(marked, "exchange 1 Forced");
    it.clone().issued(Issued::unusable(1, error(ErrorKind::Misconfigured)), "save a refusal");
    it.clone().issued(Issued::unusable(2, error(ErrorKind::Misconfigured)), "save 2");
    it.issued(hour(1), "save 1");
}

fn seeded(role: Role) -> Driver {
    let config = Config::new(1).stored(true).role(role).grant_hash(|it| Some(u64::from(*it)));
    Driver::new(config.seed(Some(hour(1))).seed_hash(Some(1)))
}

fn exchange_seed(it: &mut Driver) {
    it.on(Event::Refresh, "wait, load");
    it.loaded(None, "lock");
    it.locked("load");
    it.loaded(None, "exchange 1 Forced");
    it.issued(hour(2), "save 2");
}

#[test]
fn a_seed_that_another_audience_has_spent_is_not_tried_though_the_store_forgets_that() {
    let [mut first, mut second] = [Role::Main, Role::Further].map(seeded);
    exchange_seed(&mut first);
    first.saved("Refreshed, wake 1 with token 2, unlock");
    first.unlocked("");

    second.on(first.machine.take_message().unwrap(), "load");
    let mut refused = record(1, 1, 2);
    refused.refusal = Some(Refusal::new(START.wall(), "dead".into()));
    second.loaded(refused, "NeedsReauth");
}

#[test]
fn a_refused_seed_is_told_before_another_audience_can_take_the_lock() {
    let [mut first, mut next] = [Role::Main, Role::Further].map(seeded);
    for it in [&mut first, &mut next] {
        it.pass(seconds(3600));
        it.on(Event::Acquire, "wait, load");
        it.loaded(None, "lock");
    }
    first.locked("load");
    first.loaded(None, "exchange 1 Expired");
    first.failed(error(ErrorKind::NeedsReauth), "load");
    first.loaded(None, "NeedsReauth, wake 1 with NeedsReauth, unlock");

    next.on(first.machine.take_message().unwrap(), "stop, unlock");
    next.unlocked("load");
    next.loaded(None, "NeedsReauth, wake 1 with NeedsReauth");
}

#[test]
fn a_sign_out_that_overtakes_the_save_of_another_audience_still_records_the_spent_seed() {
    let [mut main, mut further] = [Role::Main, Role::Further].map(seeded);
    exchange_seed(&mut further);
    main.on(Event::SignOut, "SignedOut, wait, lock");
    further.on(main.machine.take_message().unwrap(), "stop, unlock");
    main.on(further.machine.take_message().unwrap(), "");
    main.locked("load");
    main.loaded(None, "save nothing");
    assert_eq!(main.saving().used_seeds, [1]);
}

#[test]
fn a_refusal_does_not_wait_for_the_main_audience_s_slot_or_lock() {
    let mut main = audience(Role::Main);
    main.rejected("wait, lock");
    main.on(refusal(), "stop, unlock");
    main.unlocked("load");
    main.loaded(record(7, 0, 1), "NeedsReauth, wake 1 with NeedsReauth");

    let config = Config::new(1).stored(true).queued(true).role(Role::Main);
    let mut main = Driver::new(config.grant_hash(|token| Some(u64::from(*token))));
    main.on(Event::Acquire, "wait, load");
    main.loaded(record(7, 0, 1), "wake 1 with token 1");
    main.rejected("wait");
    main.on(refusal(), "load");
    main.loaded(record(7, 0, 1), "NeedsReauth, wake 1 with NeedsReauth");
    assert_eq!(main.machine.slot_need(), SlotNeed::None);
}

#[test]
fn a_refusal_does_not_wait_for_the_main_audience_s_next_try() {
    let lost = || error(ErrorKind::Transient).with_reply_lost();
    let (mut early, mut late) = (exchanging(Role::Main), exchanging(Role::Main));
    early.on(refusal(), "");
    early.failed(lost(), "lock");
    late.failed(lost(), "");
    late.on(refusal(), "lock");
    for mut main in [early, late] {
        main.locked("load");
        main.loaded(record(7, 0, 1), "NeedsReauth, wake 1 with NeedsReauth, unlock");
    }

    let mut forced = forced_to_exchange();
    forced.failed(lost(), "");
    forced.on(refusal(), "NeedsReauth");
    forced.tick("lock");

    // The refusal of an older grant is no cause to hurry.
    let mut rotated = audience(Role::Main);
    rotated.on(Event::StoreChanged, "load");
    rotated.loaded(record(7, 1, 2), "Refreshed");
    rotated.pass(seconds(3600));
    rotated.on(Event::Acquire, "wait, lock");
    rotated.locked("load");
    rotated.loaded(record(7, 1, 2), "exchange 2 Expired");
    rotated.on(refusal(), "");
    rotated.failed(lost(), "");
    rotated.on(refusal(), "");
}

#[test]
fn hearing_of_another_seed_does_not_make_ours_the_same_sign_in() {
    let seeded = |seeds: &[u64], revision, token| {
        let mut stored = record(0, revision, token);
        stored.used_seeds = seeds.into();
        stored
    };
    let [mut main, mut further] = [Role::Main, Role::Further].map(|role| {
        let mut driver = Driver::new(Config::new(1).stored(true).role(role));
        driver.on(Event::Acquire, "wait, load");
        driver.loaded(seeded(&[10], 1, 1), "wake 1 with token 1");
        driver
    });
    main.on(Event::StoreChanged, "load");
    main.loaded(seeded(&[20], 1, 2), "SignedIn");
    further.on(main.machine.take_message().unwrap(), "load");
    further.loaded(seeded(&[20, 10], 2, 3), "SignedIn");
}
