//! A sign-in with a grant that is known already. Here a token's tens are its grant.

use crate::driver::*;

fn config() -> Config<u32> {
    Config::new(1).grant_hash(|token| Some(u64::from(token / 10)))
}

fn stored(sign_in: u64, token: u32, spent: &[u64]) -> Record<u32> {
    let mut stored = record(sign_in, 5, token);
    stored.spent = spent.into();
    stored
}

/// It has signed in with `issued`, and is loading under the lock.
fn signing_in(issued: Issued<u32>) -> Driver {
    let mut it = Driver::new(config().stored(true));
    it.on(Event::SignIn(issued), "SignedIn, wait, lock");
    it.locked("load");
    it
}

fn refresh(it: &mut Driver, token: u32) {
    it.say(Event::Refresh);
    it.issued(hour(token), &format!("Refreshed, wake 1 with token {token}"));
}

#[test]
fn the_first_and_the_last_seven_are_remembered() {
    let mut it = Driver::new(config().seed(Some(hour(10))));
    // The second of each pair keeps the grant of the first.
    (2..=12)
        .flat_map(|grant| [grant * 10, grant * 10 + 1])
        .for_each(|token| refresh(&mut it, token));
    let changes = |grant: u32| it.clone().say(Event::SignIn(hour(grant * 10))) != "done";
    assert_eq!(Vec::from_iter((1..=13).filter(|grant| changes(*grant))), [2, 3, 4, 12, 13]);

    // A new token for the present grant is a new sign-in, which knows as much.
    it.on(Event::SignIn(hour(125)), "SignedIn, done");
    it.on(Event::SignIn(hour(10)), "done");
    it.on(Event::SignIn(hour(500)), "SignedIn, done");
    it.on(Event::SignIn(hour(10)), "SignedIn, done");
}

#[test]
fn one_that_is_being_spent_changes_nothing_and_one_that_was_refused_does() {
    let mut it = Driver::new(config().seed(Some(hour(10))));
    refresh(&mut it, 20);
    it.on(Event::Refresh, "wait, exchange 20 Forced");
    it.on(Event::SignIn(hour(21)), "done");
    it.failed(error(ErrorKind::NeedsReauth), "NeedsReauth, wake 1 with NeedsReauth");
    it.on(Event::SignIn(hour(10)), "SignedIn, done");
}

#[test]
fn the_store_wins_if_it_has_spent_the_grant_or_has_a_better_token_for_it() {
    const JOINS: &str = "wake 1 with done, SignedIn, unlock";
    signing_in(hour(10)).loaded(stored(7, 30, &[1, 2]), JOINS);
    signing_in(Issued::new(31).expires_in(Duration::ZERO)).loaded(stored(7, 30, &[1]), JOINS);
    signing_in(hour(40)).loaded(stored(7, 30, &[1, 2]), "save 40");

    let mut same_grant = signing_in(hour(31));
    same_grant.loaded(stored(7, 30, &[1, 2]), "save 31");
    assert_eq!(same_grant.saving().spent, [1, 2]);

    let mut refused = stored(7, 30, &[1]);
    refused.refusal = Some(Refusal::new(START.wall(), "dead".into()));
    signing_in(hour(10)).loaded(refused, "save 10");
}

#[test]
fn it_does_not_win_over_a_reset_or_over_our_own_save() {
    let mut reset = Driver::new(config().stored(true));
    reset.say(Event::Reset);
    reset.say(Event::SignIn(hour(10)));
    reset.locked("load");
    reset.loaded(stored(7, 30, &[1]), "save 10");

    let mut unacknowledged = signing_in(Issued::new(10).expires_in(Duration::ZERO));
    unacknowledged.loaded(None, "save 10");
    let landed = unacknowledged.saving();
    unacknowledged.save_failed("");
    unacknowledged.tick("lock");
    unacknowledged.locked("load");
    unacknowledged.loaded(landed, "wake 1 with done, unlock");
}

#[test]
fn a_spent_seed_is_not_tried_in_place_of_a_refused_grant() {
    let mut it = Driver::new(config().stored(true).seed(Some(hour(10))).seed_hash(Some(1)));
    it.on(Event::Acquire, "wait, load");
    let mut refused = stored(7, 30, &[1]);
    (refused.expires_at, refused.refusal) =
        (Some(START.wall()), Some(Refusal::new(START.wall(), "dead".into())));
    it.loaded(refused, "NeedsReauth, wake 1 with NeedsReauth");
}

#[test]
fn a_further_audience_goes_on_with_a_grant_that_it_knows() {
    let mut further = Driver::new(config().stored(true));
    further.say(Event::Acquire);
    further.loaded(stored(7, 30, &[1]), "wake 1 with token 30");
    for (token, expected) in [(10, "token 30"), (31, "token 30"), (90, "wait, load")] {
        let mut further = further.clone();
        further.on(signing_in(hour(token)).machine.superseding(), "");
        further.on(Event::Acquire, expected);
    }
}

#[test]
fn an_unacknowledged_save_with_no_token_for_our_audience_is_known_by_its_grant() {
    for (token, expected) in
        [(21, "Failed(Transient), wake 1 with Transient, unlock"), (31, "exchange 31 Forced")]
    {
        let mut it = Driver::new(config().stored(true));
        it.on(Event::Refresh, "wait, load");
        it.loaded(stored(7, 10, &[]), "lock");
        it.locked("load");
        it.loaded(stored(7, 10, &[]), "exchange 10 Forced");
        it.pass(seconds(1));
        it.issued(Issued::unusable(20, error(ErrorKind::Transient)), "save 20");
        it.save_failed("");
        it.tick("lock");
        it.locked("load");
        let mut landed = record(7, 6, token);
        (landed.token_age, landed.expires_at) = (6, Some(Duration::ZERO));
        it.loaded(landed, expected);
    }
}

#[test]
fn the_present_grant_with_no_live_token_leaves_ours_to_be_presented() {
    let mut it = Driver::new(config().seed(Some(hour(10))));
    it.on(Event::SignIn(Issued::new(11).expires_in(Duration::ZERO)), "SignedIn, done");
    it.on(Event::Refresh, "wait, exchange 10 Forced");
}

#[test]
fn a_seed_that_is_spent_through_a_sign_in_counts_as_used() {
    let mut it = Driver::new(config().stored(true).seed(Some(hour(10))).seed_hash(Some(1)));
    it.on(Event::Refresh, "wait, load");
    it.loaded(stored(7, 10, &[]), "lock");
    it.locked("load");
    it.loaded(stored(7, 10, &[]), "exchange 10 Forced");
    it.issued(hour(20), "save 20");
    assert_eq!(it.saving().used_seeds, [1]);
}

#[test]
fn a_bare_grant_keeps_what_it_was_stored_with_even_if_that_was_refused_or_has_other_scopes() {
    // Here a grant is a token's tens, and its units are what comes with that.
    let config = Config::new(1).stored(true).grant_hash(|token| Some(u64::from(token / 10)));
    let bare = |token| Event::SignIn(Issued::new(token).expires_in(Duration::ZERO));
    let mut refused = record(7, 0, 15);
    refused.refusal = Some(Refusal::new(START.wall(), "dead".into()));
    let other =
        error(ErrorKind::Store).with_record_fault(tokenkeeper_core::RecordFault::OtherSettings);

    for stored in
        [Outcome::Loaded(Ok(Some(refused.clone()))), Outcome::Mismatched(other, record(7, 0, 15))]
    {
        for (event, saved) in
            [(bare(10), "save 15"), (bare(20), "save 20"), (Event::SignIn(hour(10)), "save 10")]
        {
            let mut it = Driver::new(config.clone());
            it.on(event, "SignedIn, wait, lock");
            it.locked("load");
            it.done(stored.clone(), saved);
        }
    }
    let mut it = Driver::new(config);
    it.on(Event::Load, "load, wait");
    it.loaded(refused, "NeedsReauth, wake 1 with done");
    it.on(bare(10), "SignedIn, wait, lock");
    assert_eq!(it.machine.credential(), Some(&15));
}

#[test]
fn a_grant_that_was_spent_with_other_scopes_gives_way_and_one_from_before_a_refusal_gets_its_key() {
    let other =
        error(ErrorKind::Store).with_record_fault(tokenkeeper_core::RecordFault::OtherSettings);
    let mut it = signing_in(hour(10));
    it.done(Outcome::Mismatched(other, stored(7, 30, &[1])), "save 30");
    assert_eq!((it.saving().spent, it.saving().expires_at), (vec![1], Some(START.wall())));

    let mut refused = stored(7, 30, &[1]);
    refused.refusal = Some(Refusal::new(START.wall(), "dead".into()));
    refused.credential = Some(35);
    let mut it =
        Driver::new(config().stored(true).grant_key(|ours, known| Some(ours + known % 10)));
    it.say(Event::SignIn(Issued::new(10).expires_in(Duration::ZERO)));
    it.locked("load");
    it.loaded(refused, "save 15");
}

#[test]
fn a_late_save_of_the_grant_that_we_have_spent_does_not_undo_our_rotation() {
    for revision in [6, 7] {
        let mut it = Driver::new(config().stored(true));
        it.on(Event::Refresh, "wait, load");
        it.loaded(stored(7, 10, &[]), "lock");
        it.locked("load");
        it.loaded(stored(7, 10, &[]), "exchange 10 Forced");
        it.pass(seconds(1));
        it.issued(hour(20), "save 20");
        it.save_failed("");
        it.tick("lock");
        it.locked("load");
        it.loaded(record(7, revision, 11), "save 20");
        assert_eq!(it.saving().revision, revision + 1);
    }
}

#[test]
fn a_rival_s_rotation_in_the_same_millisecond_does_not_pass_for_our_save() {
    let mut it = Driver::new(config().stored(true));
    it.on(Event::Acquire, "wait, load");
    it.loaded(stored(7, 10, &[]), "wake 1 with token 10");
    it.rejected("wait, lock");
    it.locked("load");
    it.loaded(stored(7, 10, &[]), "exchange 10 Rejected");
    it.issued(hour(20), "save 20");
    let rival = it.saving().with_credential(Some(30));
    it.save_failed("");
    it.tick("lock");
    it.locked("load");
    it.loaded(rival, "Refreshed, wake 1 with token 30, unlock");
}
