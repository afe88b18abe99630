//! An app that hears of each token as it is saved.

use crate::driver::*;

fn saving(stored: bool) -> Driver {
    let mut driver = Driver::new(Config::new(1).stored(stored).listened(true).seed(Some(hour(1))));
    driver.on(Event::Refresh, "wait, load");
    driver.loaded(None, "lock");
    driver.locked("load");
    driver.loaded(None, "exchange 1 Forced");
    driver.issued(hour(2), "save 2");
    driver
}

#[test]
fn without_a_store_a_token_is_lent_once_it_is_heard_of() {
    saving(false).saved("Refreshed, wake 1 with token 2, unlock");
}

#[test]
fn finding_the_token_in_the_store_ends_the_tries_only_when_they_are_overdue() {
    let mut driver = saving(true);
    let written = driver.saving();
    driver.save_failed("");
    driver.tick("lock");
    driver.locked("load");
    driver.loaded(written.clone(), "save 2");
    driver.pass(seconds(2));
    driver.save_failed("Failed(Store), Refreshed, wake 1 with token 2");
    driver.tick("lock");
    driver.locked("load");
    driver.loaded(written, "Saved, unlock");
}
