//! An app that saves tokens itself, or keeps only a cache of them.

use std::sync::{Arc, Mutex};
use std::{fs, future::ready, time::Duration};

use tokenkeeper::{Audience, FileStore, Issued, Keeper, NewToken};

use crate::host::Host;
use crate::own_format::format;
use crate::rig::*;
use crate::token_only::builder;

type Log = Arc<Mutex<Vec<NewToken>>>;

/// Its listener fails its first `failures` calls.
fn listened(host: &Host, has_store: bool, failures: usize) -> (Keeper, Log) {
    let log = Log::default();
    let theirs = Arc::clone(&log);
    let mut builder = builder(&host.rig, host.rig.provider()).on_token(move |new| {
        let failure = format!("cannot save {}", new.refresh_token().unwrap());
        let mut log = theirs.lock().unwrap();
        log.push(new);
        ready(if log.len() > failures { Ok(()) } else { Err(failure.into()) })
    });
    if has_store {
        builder = builder.store(FileStore::new(&host.path));
    }
    let builder = builder.policy(|policy| policy.retry_delay = Duration::ZERO);
    (builder.seed(host.rig.server.sign_in()).build_keeper().unwrap(), log)
}

#[test]
fn each_new_token_is_heard_of_once_before_it_is_lent() {
    for has_store in [false, true] {
        let host = Host::new();
        let (keeper, log) = listened(&host, has_store, 0);
        keeper.token_blocking().unwrap();
        for round in 1..=3 {
            // Past the refresh point, so this one goes on in the background.
            host.rig.advance(3500);
            let old = keeper.token_blocking().unwrap();
            keeper.load_status_blocking();
            let new = keeper.token_blocking().unwrap();
            let log = log.lock().unwrap();
            assert_ne!(old.refresh_token(), new.refresh_token());
            assert_eq!((log.len(), &*log[round - 1]), (round, &*new));
            assert_eq!(log[round - 1].expires_at(), new.expires_at());
        }
        keeper.sign_in_blocking(host.rig.server.sign_in()).unwrap();
        keeper.sign_out_blocking().unwrap();
        assert_eq!(log.lock().unwrap().len(), 4);
    }
}

#[test]
fn a_listener_that_fails_is_tried_again_with_no_second_refresh() {
    for has_store in [false, true] {
        let host = Host::new();
        let (keeper, log) = listened(&host, has_store, 2);
        keeper.refresh_blocking().unwrap();
        assert_eq!((log.lock().unwrap().len(), host.rig.token_calls()), (3, 1));
    }
}

#[test]
fn one_that_keeps_failing_is_reported_with_no_secret_and_the_store_has_the_token() {
    let host = Host::new();
    let builder = builder(&host.rig, host.rig.provider()).store(FileStore::new(&host.path));
    let keeper = builder
        .on_token(|new| ready(Err(format!("cannot save {}", new.refresh_token().unwrap()).into())))
        .policy(|policy| policy.save_patience = Duration::ZERO)
        .seed(host.rig.server.sign_in())
        .build_keeper()
        .unwrap();
    let mut changes = keeper.changes();
    let token = keeper.refresh_blocking().unwrap();
    let Some(Change::Failed(error)) = changes.try_recv() else { panic!() };
    assert_says(&error, "on_token: cannot save [secret]");
    assert!(fs::read_to_string(&host.path).unwrap().contains(token.refresh_token().unwrap()));
}

#[test]
fn it_is_told_the_account_with_a_refresher_of_the_app_s_own() {
    let log = Arc::new(Mutex::new(Vec::new()));
    let theirs = Arc::clone(&log);
    let keeper = Keeper::builder_blocking(|_| Ok(Issued::new(7))).on_token(move |new| {
        theirs.lock().unwrap().push((new.account().map(String::from), *new));
        ready(Ok(()))
    });
    keeper.build().accounts(1).get("ann").token_blocking().unwrap();
    assert_eq!(*log.lock().unwrap(), [(Some("ann".into()), 7)]);
}

#[test]
fn a_cache_that_is_deleted_or_damaged_signs_nobody_out_and_comes_back() {
    let harms: [fn(&Host); 3] = [
        |host| fs::remove_file(&host.path).unwrap(),
        |host| fs::remove_dir_all(host.path.parent().unwrap()).unwrap(),
        |host| fs::write(&host.path, "{ half").unwrap(),
    ];
    for (harm, has_books) in harms.into_iter().flat_map(|it| [(it, false), (it, true)]) {
        let host = Host::new();
        let further = Audience::new("b").origin("https://b.test").scopes(["b"]);
        let start = || {
            let builder = builder(&host.rig, host.rig.provider().audience(further.clone()));
            let builder = builder.policy(|it| it.max_staleness = Some(Duration::from_secs(5)));
            let builder = builder.store(FileStore::new(&host.path));
            builder.store_format(format(has_books).cache()).build_keeper().unwrap()
        };
        start().sign_in_blocking(host.rig.server.sign_in()).unwrap();
        let keeper = start();
        keeper.token_blocking().unwrap();
        for audience in [keeper.audience("b").unwrap(), keeper.clone()] {
            harm(&host);
            // Past `max_staleness`, and short of the timeout of a load that may be under way.
            host.rig.advance(6);
            keeper.token_blocking().unwrap();
            audience.refresh_blocking().unwrap();
            audience.load_status_blocking();
        }
        start().refresh_blocking().unwrap();
        keeper.sign_out_blocking().unwrap();
        assert!(!start().load_status_blocking().signed_in);
    }
}
