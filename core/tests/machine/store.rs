//! The renewal's steps, and what a loaded record does.

use ErrorKind::*;

use crate::driver::*;

fn refused(mut record: Record<u32>, at: Moment) -> Record<u32> {
    record.refusal = Some(Refusal::new(at.wall(), "invalid_grant".into()));
    record
}

#[test]
fn a_new_token_is_saved_before_anyone_gets_it() {
    let mut it = Driver::exchanging();
    it.issued(hour(2), "save 2");
    assert_eq!((it.saving().sign_in, it.saving().revision, it.status().unsaved), (7, 1, true));
    it.on(Event::Acquire, "wait");
    it.saved("Refreshed, wake 2 with token 2, unlock");
    it.unlocked("");
    assert_eq!((it.machine.deadline(), it.status().unsaved), (None, false));
}

#[test]
fn a_siblings_token_is_adopted_and_refreshed_only_if_it_needs_it() {
    Driver::loading().loaded(record(7, 1, 2), "Refreshed, wake 1 with token 2, unlock");
    let mut due = record(7, 1, 2);
    due.refresh_at = Some(START.wall());
    Driver::loading().loaded(due.clone(), "Refreshed, wake 1 with token 2, exchange 2 Early");
    due.expires_at = Some(START.wall());
    Driver::loading().loaded(due.clone(), "exchange 2 Rejected");

    let mut it = Driver::unread();
    it.on(Event::Acquire, "wait, load");
    it.loaded(due.clone(), "lock");
    it.locked("load");
    it.loaded(due.clone(), "exchange 2 Expired");

    let mut it = Driver::stored();
    it.on(Event::StoreChanged, "load");
    it.loaded(due, "");
    it.on(Event::Acquire, "token 1");
}

#[test]
fn an_older_record_or_none_does_not_replace_memory() {
    let mut it = Driver::loading();
    it.loaded(record(7, 5, 6), "Refreshed, wake 1 with token 6, unlock");
    it.unlocked("");
    it.on(Event::Refresh, "wait, lock");
    it.locked("load");
    it.clone().loaded(None, "exchange 6 Forced");
    it.loaded(record(7, 4, 5), "exchange 6 Forced");
}

#[test]
fn a_token_from_a_clock_that_is_ahead_lasts_no_longer_than_its_lifetime() {
    let mut it = Driver::unread();
    it.now = Moment::new(Duration::ZERO, START.wall() - HOUR);
    it.say(Event::Acquire);
    it.loaded(record(7, 0, 1), "wake 1 with token 1");
    assert_eq!(it.status().expires_in, Some(HOUR));
}

#[test]
fn the_first_use_waits_for_its_refresh_and_falls_back_on_the_old_token() {
    let mut it = Driver::unread();
    it.pass(seconds(3400));
    it.on(Event::Acquire, "wait, load");
    it.loaded(record(7, 0, 1), "lock");
    it.on(Event::Acquire, "wait");
    assert!(it.machine.fresh().is_none());
    it.locked("load");
    it.loaded(record(7, 0, 1), "exchange 1 Early");
    it.clone().failed(error(Misconfigured), "Failed(Misconfigured), wake 2 with token 1, unlock");
    it.tick("wake 2 with token 1");
    it.on(Event::Acquire, "token 1");
}

#[test]
fn a_seed_is_used_only_once_the_store_is_known_to_be_empty() {
    let mut it = Driver::new(Config::new(1).stored(true).seed(Some(hour(9))));
    it.on(Event::Acquire, "wait, load");
    it.clone().loaded(record(7, 0, 1), "wake 1 with token 1");
    it.clone().loaded(Record::new(8, 0), "wake 1 with NeedsReauth");
    it.loaded(None, "wake 1 with token 9");
    it.rejected("wait, lock");
    it.locked("load");
    it.loaded(None, "exchange 9 Rejected");
    it.failed(error(NeedsReauth), "load");
    it.loaded(None, "NeedsReauth, wake 1 with NeedsReauth, unlock");
}

#[test]
fn a_refusal_counts_only_if_the_store_has_nothing_newer() {
    let mut it = Driver::exchanging();
    it.failed(error(NeedsReauth), "load");
    it.clone().loaded(record(7, 1, 2), "Refreshed, wake 1 with token 2, unlock");
    it.clone().done(Outcome::Loaded(Err(error(Store))), "Failed(Store), wake 1 with Store, unlock");
    it.loaded(record(7, 0, 1), "NeedsReauth, wake 1 with NeedsReauth, save a refusal");
    it.save_failed("unlock");
}

#[test]
fn a_siblings_refusal_is_believed_unless_the_refresh_is_forced() {
    let mark = refused(record(7, 0, 1), START);
    Driver::loading().loaded(mark.clone(), "NeedsReauth, wake 1 with NeedsReauth, unlock");
    let mut forced = Driver::loading();
    forced.on(Event::Refresh, "wait");
    forced.loaded(mark, "exchange 1 Forced");
}

#[test]
fn a_start_believes_a_refusal_for_a_minute() {
    let mut mark = refused(record(7, 0, 1), START);
    mark.expires_at = Some(START.wall());
    let mut it = Driver::unread();
    it.pass(seconds(59));
    it.say(Event::Acquire);
    it.clone().loaded(mark.clone(), "NeedsReauth, wake 1 with NeedsReauth");
    it.pass(seconds(1));
    it.loaded(mark.clone(), "lock");
    it.locked("load");
    it.loaded(mark, "exchange 1 Expired");
}

#[test]
fn with_no_sign_in_the_store_is_looked_at_once_a_second() {
    let mut it = Driver::unread();
    it.on(Event::Acquire, "wait, load");
    it.loaded(None, "wake 1 with NeedsReauth");
    it.on(Event::Acquire, "NeedsReauth");
    let mut forced = it.clone();
    forced.on(Event::Refresh, "wait, lock");
    forced.locked("load");
    forced.loaded(None, "wake 1 with NeedsReauth, unlock");

    it.pass(seconds(1));
    it.on(Event::Acquire, "wait, load");
    it.on(Event::Acquire, "wait");
    it.clone().loaded(Record::new(8, 0), "wake 2 with NeedsReauth");
    it.loaded(record(9, 0, 5), "SignedIn, wake 2 with token 5");
}

#[test]
fn with_no_sign_in_a_caller_shares_the_load_of_a_forced_refresh() {
    let mut it = Driver::unread();
    it.on(Event::Acquire, "wait, load");
    it.loaded(None, "wake 1 with NeedsReauth");
    it.pass(seconds(1));
    it.on(Event::Refresh, "wait, lock");
    it.locked("load");
    it.on(Event::Acquire, "wait");
    it.clone().loaded(None, "wake 1 with NeedsReauth, wake 1 with NeedsReauth, unlock");
    it.loaded(record(9, 0, 5), "SignedIn, wake 1 with token 5, exchange 5 Forced");
}

#[test]
fn another_processs_sign_in_or_sign_out_ends_ours() {
    Driver::loading().loaded(record(8, 0, 5), "SignedIn, wake 1 with done, unlock");
    Driver::loading().loaded(Record::new(8, 0), "SignedOut, wake 1 with NeedsReauth, unlock");
}

#[test]
fn news_that_comes_during_a_look_leads_to_another() {
    let mut it = Driver::stored();
    it.on(Event::StoreChanged, "load");
    it.on(Event::StoreChanged, "");
    it.loaded(record(7, 0, 1), "load");
    it.loaded(record(7, 0, 1), "");
    it.on(Event::Close, "done");
    it.on(Event::StoreChanged, "");
    Driver::valid().on(Event::StoreChanged, "");
}

#[test]
fn a_sign_out_is_saved_over_whatever_is_there() {
    let mut it = Driver::exchanging();
    it.on(Event::SignOut, "SignedOut, wake 1 with NeedsReauth, wait, stop, lock");
    it.pass(seconds(1));
    it.on(Event::Acquire, "NeedsReauth");
    it.locked("load");
    it.loaded(record(8, 3, 5), "save nothing");
    it.saved("wake 1 with done, unlock");
}

#[test]
fn a_sign_out_during_a_save_is_saved_after_it() {
    let mut it = Driver::exchanging();
    it.issued(hour(2), "save 2");
    it.on(Event::SignOut, "SignedOut, wake 1 with NeedsReauth, wait");
    it.saved("lock");
    it.locked("load");
    it.loaded(record(7, 1, 2), "save nothing");
}

#[test]
fn a_save_of_ours_that_lands_late_does_not_undo_our_sign_out() {
    let mut it = Driver::stored();
    it.on(Event::SignIn(hour(9)), "SignedIn, wait, lock");
    it.locked("load");
    it.loaded(record(7, 0, 1), "save 9");
    let late = it.saving();
    it.tick("stop, Failed(Store), wake 1 with Store");
    it.on(Event::SignOut, "SignedOut, wait, lock");
    it.locked("load");
    it.loaded(record(7, 0, 1), "save nothing");
    it.save_failed("");
    it.tick("lock");
    it.locked("load");
    it.clone().loaded(record(8, 0, 5), "wake 1 with done, SignedIn, unlock");
    it.loaded(late, "save nothing");
}

#[test]
fn a_sign_in_is_saved_before_it_is_refreshed_and_outranks_a_seed() {
    let mut it = Driver::unread();
    it.on(Event::SignIn(Issued::new(9).expires_in(Duration::ZERO)), "SignedIn, wait, lock");
    it.on(Event::Acquire, "wait");
    it.locked("load");
    it.loaded(None, "save 9");
    it.save_failed("");
    it.tick("lock");
    it.locked("load");
    it.loaded(record(0, 1, 5), "save 9");
    let saved = it.saving();
    it.saved("wake 1 with done, lock");
    it.locked("load");
    it.loaded(saved, "exchange 9 Expired");
}

#[test]
fn a_failing_save_holds_up_waiters_for_two_seconds_and_keeps_the_lock() {
    let mut it = Driver::exchanging();
    it.issued(hour(2), "save 2");
    let rests = [0, 1, 2, 3, 4, 5, 6].map(|attempt| {
        it.save_failed(if attempt == 5 {
            "Failed(Store), Refreshed, wake 1 with token 2"
        } else {
            ""
        });
        let rest = it.tick("lock").as_millis();
        it.locked("load");
        it.loaded(record(7, 0, 1), "save 2");
        rest
    });
    assert_eq!(rests, [100, 200, 400, 800, 1000, 1000, 1000]);
    it.saved("Saved, unlock");
}

#[test]
fn a_save_whose_acknowledgement_was_lost_is_found_and_a_rivals_wins() {
    let mut it = Driver::exchanging();
    it.pass(seconds(9));
    it.issued(hour(2), "save 2");
    let mut stored = it.saving();
    it.save_failed("");
    it.tick("lock");
    it.locked("load");
    it.clone().loaded(stored.clone(), "Refreshed, wake 1 with token 2, unlock");
    (stored.credential, stored.issued_at) = (Some(3), stored.issued_at + seconds(6));
    it.loaded(stored, "Refreshed, wake 1 with token 3, unlock");
}

#[test]
fn an_unsaved_token_can_be_refreshed_but_only_under_the_lock() {
    let mut it = Driver::overdue();
    let mut during_save = it.clone();
    it.on(Event::Refresh, "wait, lock");
    it.clone().done(Outcome::Locked(Err(error(Store))), "Failed(Store), wake 1 with Store");
    it.locked("load");
    it.loaded(record(7, 0, 1), "exchange 2 Forced");
    it.issued(hour(3), "save 3");
    it.save_failed("Refreshed, wake 1 with token 3");

    during_save.tick("lock");
    during_save.locked("load");
    during_save.loaded(record(7, 0, 1), "save 2");
    during_save.on(Event::Refresh, "wait");
    during_save.save_failed("lock");
}

#[test]
fn close_tries_an_unsaved_record_once_more_and_reports_it() {
    let mut it = Driver::overdue();
    it.on(Event::Acquire, "token 2");
    it.on(Event::Close, "wait, lock");
    it.done(Outcome::Locked(Err(error(Store))), "wake 1 with Store");
}

#[test]
fn close_gives_up_a_lock_only_if_nobody_needs_it() {
    let mut it = Driver::stored();
    it.pass(seconds(3400));
    it.on(Event::Acquire, "token 1, lock");
    let (mut awaited, mut resending) = (it.clone(), it.clone());
    it.on(Event::Close, "stop, unlock, wait");
    it.unlocked("wake 1 with done");

    awaited.on(Event::Refresh, "wait");
    awaited.on(Event::Close, "wait");
    resending.locked("load");
    resending.loaded(record(7, 0, 1), "exchange 1 Early");
    resending.failed(error(Transient).with_reply_lost(), "");
    resending.tick("lock");
    resending.on(Event::Close, "wait");
}

#[test]
fn each_store_step_has_a_deadline() {
    let mut it = Driver::unread();
    it.on(Event::Acquire, "wait, load");
    assert_eq!(it.tick("stop, Failed(Store), wake 1 with Store"), seconds(10));
    assert_eq!(it.failure().retry_after(), Some(seconds(1)));

    let mut it = Driver::stored();
    it.rejected("wait, lock");
    assert_eq!(it.tick("wake 1 with Store, stop, Failed(Store), unlock"), seconds(30));
    assert!(it.failure().message().contains("the store's lock"));
    assert_eq!(it.tick("stop"), seconds(10));
    assert_eq!(it.machine.deadline(), None);
}

#[test]
fn a_task_that_dies_with_a_token_unsaved_leaves_the_save_to_the_next_call() {
    let mut it = Driver::overdue();
    it.abandon("Failed(Transient)");
    assert!(it.machine.fresh().is_none());
    it.clone().on(Event::Close, "wait, lock");
    it.on(Event::Acquire, "token 2, lock");
}

#[test]
fn a_task_that_dies_while_unlocking_has_failed_only_if_more_was_wanted() {
    let mut it = Driver::loading();
    it.loaded(record(7, 1, 2), "Refreshed, wake 1 with token 2, unlock");
    let (mut wanted, mut signed_out) = (it.clone(), it.clone());
    it.on(Event::Close, "wait");
    it.abandon("wake 1 with done");
    wanted.pass(seconds(3400));
    wanted.on(Event::Acquire, "token 2");
    wanted.abandon("Failed(Transient)");
    signed_out.on(Event::SignOut, "SignedOut, wait");
    signed_out.abandon("Failed(Transient), wake 1 with Transient");
}

#[test]
fn an_unreadable_record_is_kept_locked_only_to_protect_a_rotated_token() {
    let unreadable = || Outcome::Loaded(Err(error(Store)));
    let mut it = Driver::unread();
    it.on(Event::SignIn(hour(9)), "SignedIn, wait, lock");
    it.locked("load");
    it.done(unreadable(), "unlock");
    it.clone().tick("stop");
    it.unlocked("");
    it.tick("lock");

    let mut it = Driver::overdue();
    it.tick("lock");
    it.locked("load");
    it.done(unreadable(), "");
}

#[test]
fn a_saved_record_has_its_tokens_times() {
    let mut it = Driver::exchanging();
    it.issued(Issued::new(2).expires_in(seconds(50)).refresh_in(seconds(20)), "save 2");
    let after = |span| Some(START.wall() + seconds(span));
    assert_eq!((it.saving().refresh_at, it.saving().expires_at), (after(20), after(50)));
}

#[test]
fn a_sign_in_is_named_by_splitmix64_and_dated() {
    let mut it = Driver::new(Config::new(0).stored(true));
    it.say(Event::SignIn(hour(1)));
    it.locked("load");
    it.loaded(None, "save 1");
    assert_eq!(
        (it.saving().sign_in, it.saving().issued_at),
        (0xe220_a839_7b1d_cdaf + 1, START.wall())
    );
}

#[test]
fn a_failing_store_is_tried_every_second() {
    let mut it = Driver::unread();
    for _ in 0..3 {
        it.on(Event::Acquire, "wait, load");
        it.done(Outcome::Loaded(Err(error(Store))), "Failed(Store), wake 1 with Store");
        it.pass(seconds(1));
    }
}

#[test]
fn a_saved_revision_is_not_adopted_again_whatever_its_date() {
    let mut same = record(7, 0, 1);
    same.issued_at -= seconds(1);
    Driver::loading().loaded(same, "exchange 1 Rejected");
}

#[test]
fn a_look_that_nobody_waits_on_starts_no_refresh() {
    let mut it = Driver::stored();
    it.pass(HOUR);
    it.on(Event::StoreChanged, "load");
    it.loaded(record(7, 0, 1), "");
}

#[test]
fn each_exchange_counts_on_from_the_stored_revision() {
    let mut it = Driver::loading();
    let mut expired = record(7, 4, 5);
    expired.expires_at = Some(START.wall());
    it.loaded(expired, "exchange 5 Rejected");
    it.issued(hour(6), "save 6");
    assert_eq!(it.saving().revision, 5);
}

#[test]
fn no_exchange_starts_while_the_last_result_waits_to_be_saved() {
    let mut it = Driver::exchanging();
    it.issued(hour(2), "save 2");
    it.save_failed("");
    it.on(Event::Refresh, "wait");
}

#[test]
fn a_request_whose_exchange_was_overtaken_in_the_store_waits_for_no_other() {
    let mut it = Driver::exchanging();
    it.issued(hour(2), "save 2");
    it.save_failed("");
    it.tick("lock");
    it.locked("load");
    it.loaded(record(7, 2, 3), "Refreshed, wake 1 with token 3, unlock");
    it.rejected("done");
}

#[test]
fn closing_tries_a_failing_save_until_the_wait_timeout() {
    let mut it = Driver::overdue();
    it.on(Event::ClosePatiently, "wait, lock");
    let (began, down) = (it.now, Outcome::Locked(Err(error(Store))));
    let mut hung = it.clone();
    it.done(down.clone(), "");

    let mut recovers = it.clone();
    recovers.tick("lock");
    recovers.locked("load");
    recovers.loaded(record(7, 0, 1), "save 2");
    recovers.saved("Saved, unlock");
    recovers.unlocked("wake 1 with done");

    it.tick("lock");
    while it.say(Event::Done(it.step.as_ref().unwrap().0, down.clone())).is_empty() {
        it.tick("lock");
    }
    assert!((seconds(29)..=seconds(30)).contains(&began.until(it.now)));
    assert!(it.failure().message().contains("injected"));

    hung.pass(seconds(5));
    hung.locked("load");
    hung.tick("stop");
    hung.tick("lock");
    hung.tick("wake 1 with Store");
    assert_eq!(began.until(hung.now), seconds(30));
}
