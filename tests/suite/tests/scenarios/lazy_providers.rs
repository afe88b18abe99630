//! A provider that is known only at first use.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use tokenkeeper::{Audience, Error, FileStore};
use tokenkeeper_suite::runtime;

use crate::host::Host;
use crate::rig::*;
use crate::token_only::builder;

on_every_adapter!(a_burst_looks_it_up_once_and_goes_by_its_rules);

/// Gives `provider` once it has failed with each of `failures`, and counts its calls.
fn lazy(provider: Provider, failures: &'static [ErrorKind]) -> (Provider, Arc<AtomicUsize>) {
    let calls = Arc::new(AtomicUsize::new(0));
    let counted = Arc::clone(&calls);
    let find = move || {
        let failure = failures.get(counted.fetch_add(1, SeqCst));
        std::future::ready(match failure {
            Some(kind) => Err(Error::from_source(*kind, std::io::Error::other("no settings"))),
            None => Ok(provider.clone()),
        })
    };
    (Provider::lazy(find), calls)
}

fn a_burst_looks_it_up_once_and_goes_by_its_rules(kind: Kind) {
    let rig = Rig::new();
    let (provider, calls) = lazy(rig.provider().public_route(Method::GET, "/open"), &[]);
    rig.route("/open", |_| reply(200, &[], ""));
    let client = rig.client_of(kind, provider);
    let mut changes = client.keeper().changes();
    assert_eq!((calls.load(SeqCst), client.keeper().status().state), (0, State::Empty));
    rig.advance(7200);
    assert_burst_succeeds(&client, "/api");
    assert_eq!((calls.load(SeqCst), rig.token_calls(), rig.seen("/api").len()), (1, 1, 100));
    assert_eq!([changes.try_recv(), changes.try_recv()], [Some(Change::Refreshed), None]);
    assert_eq!(status(client.get("/open")), 200);
    assert_eq!(header(&rig.seen("/open")[0], "authorization"), "");
}

#[test]
fn a_failure_keeps_its_source_backs_off_and_holds_up_no_sign_in() {
    let rig = Rig::new();
    let (provider, calls) =
        lazy(rig.provider(), &[ErrorKind::Misconfigured, ErrorKind::NeedsReauth]);
    let keeper = builder(&rig, provider).build_keeper().unwrap();
    for _ in 0..3 {
        let error = keeper.token_blocking().unwrap_err();
        assert!(std::error::Error::source(&error).unwrap().is::<std::io::Error>());
    }
    assert_eq!((calls.load(SeqCst), keeper.status().state), (1, State::Failed));
    let error = keeper.sign_in_blocking(rig.server.sign_in()).unwrap_err();
    assert_eq!(error.kind(), ErrorKind::NeedsReauth);
    assert_says(&keeper.token_blocking().unwrap_err(), "nobody is signed in");
    keeper.sign_in_blocking(rig.server.sign_in()).unwrap();
    assert!(keeper.token_blocking().is_ok());
    assert_eq!(calls.load(SeqCst), 3);
}

#[test]
fn mistakes_are_reported_as_soon_as_they_can_be() {
    let rig = Rig::new();
    let good = || lazy(rig.provider(), &[]).0;
    for changed in
        [good().scopes(["a"]), good().base_url("https://a.test"), good().allow_plain_http()]
    {
        assert_says(&builder(&rig, changed).build_keeper().unwrap_err(), "takes no settings");
    }
    for (found, phrase) in [(Provider::oauth2("no url", "c"), "URL"), (good(), "another lazy")] {
        let keeper = builder(&rig, lazy(found, &[]).0).build_keeper().unwrap();
        assert_says(&keeper.token_blocking().unwrap_err(), phrase);
    }
    let client = builder(&rig, good()).build().unwrap();
    assert_says(&client.get(rig.url("/api")).call().unwrap_err(), ".origin(");
}

#[test]
fn it_shares_a_store_with_a_plain_one_and_has_its_audiences() {
    let host = Host::new();
    let provider =
        host.rig.provider().audience(Audience::new("b").origin("https://b.test").scopes(["b"]));
    let start = |provider| builder(&host.rig, provider).store(FileStore::new(&host.path));
    let plain = start(provider.clone()).build_keeper().unwrap();
    plain.sign_in_blocking(host.rig.server.sign_in()).unwrap();
    let keeper = start(lazy(provider, &[]).0).build_keeper().unwrap();
    assert_says(&keeper.audience("b").unwrap_err(), "load_status");
    assert!(keeper.load_status_blocking().signed_in);
    keeper.audience("b").unwrap().sign_out_blocking().unwrap();
    assert!(!plain.load_status_blocking().signed_in);
}

#[test]
fn closing_looks_nothing_up_and_holds_for_what_is_being_looked_up() {
    let rig = Rig::new();
    let (provider, calls) = lazy(rig.provider(), &[]);
    let unused = builder(&rig, provider).build_keeper().unwrap();
    unused.close_blocking().unwrap();
    assert_says(&unused.token_blocking().unwrap_err(), "closed");
    assert_eq!(calls.load(SeqCst), 0);

    let gate = Arc::new(tokio::sync::Barrier::new(2));
    let (found, theirs) = (rig.provider(), Arc::clone(&gate));
    let slow = Provider::lazy(move || {
        let (found, gate) = (found.clone(), Arc::clone(&theirs));
        async move {
            gate.wait().await;
            gate.wait().await;
            Ok(found)
        }
    });
    let keeper = builder(&rig, slow).seed(rig.server.sign_in()).build_keeper().unwrap();
    runtime().block_on(async {
        // Its caller gives up, and the lookup goes on.
        futures_lite::future::poll_once(keeper.token()).await;
        gate.wait().await;
        tokio::join!(keeper.close(), gate.wait()).0.unwrap();
    });
    assert_says(&keeper.token_blocking().unwrap_err(), "closed");
}

#[test]
fn accounts_share_one_lookup_or_each_have_their_own() {
    let host = Host::new();
    let rig = &host.rig;
    let (provider, calls) = lazy(rig.provider(), &[]);
    let start = |provider| builder(rig, provider).store(FileStore::new(&host.path));
    let shared = start(provider).build_keeper().unwrap().accounts(10);
    for (name, keeper) in ["a", "b"].map(|name| (name, shared.get(name))) {
        keeper.sign_in_blocking(rig.server.sign_in()).unwrap();
        drop(keeper);
        shared.get(name).load_status_blocking();
        assert!(shared.evict(name));
    }
    assert_eq!(calls.load(SeqCst), 1);

    let (own, calls) = lazy(rig.provider().base_url(rig.url("")), &[]);
    let client = start(rig.provider()).origin("https://elsewhere.test").build().unwrap();
    let accounts = client.keeper().accounts_with(10, move |_| Ok(own.clone()));
    let listed = accounts.list_blocking(None, 10).unwrap().accounts;
    assert!(
        listed.len() == 2 && listed.iter().all(|it| it.error().is_none() && it.reauth().is_none())
    );
    assert_eq!(client.with_keeper(accounts.get("a")).get("/api").call().unwrap().status(), 200);
    rig.advance(3000);
    let round = accounts.keep_alive_round_blocking(Duration::from_secs(3000)).unwrap();
    assert_eq!((round.refreshed.len(), calls.load(SeqCst)), (2, 4));
    accounts.purge_blocking("b").unwrap();
    assert_eq!(accounts.list_blocking(None, 10).unwrap().accounts.len(), 1);
}

#[test]
fn a_failed_lookup_holds_nobody_back_once_another_account_has_found_the_provider() {
    let rig = Rig::new();
    let (provider, calls) = lazy(rig.provider(), &[ErrorKind::Misconfigured]);
    let client = rig.client_of(Kind::Ureq, provider);
    assert_eq!(error(client.get("/api")).kind(), ErrorKind::Misconfigured);

    let ann = client.keeper().accounts(10).get("ann");
    ann.sign_in_blocking(rig.server.sign_in()).unwrap();
    assert_eq!(status(client.with_keeper(ann).get("/api")), 200);
    assert!(client.keeper().token_blocking().is_ok());
    assert_eq!(calls.load(SeqCst), 2);
}

#[test]
fn a_listing_from_memory_looks_providers_up_to_say_who_must_sign_in() {
    let rig = Rig::new();
    let users = rig.provider();
    let (found, _) = lazy(users.clone(), &[]);
    let (missing, _) = lazy(users.clone(), &[ErrorKind::Misconfigured]);
    let keeper = builder(&rig, users).build_keeper().unwrap();
    let accounts = keeper
        .accounts_with(10, move |key| Ok(if key == "ann" { &found } else { &missing }.clone()));
    let _keepers = ["ann", "bob"].map(|key| accounts.get(key));
    let listed = accounts.list_blocking(None, 10).unwrap().accounts;
    let [ann, bob] = ["ann", "bob"].map(|key| listed.iter().find(|it| it.key() == Some(key)));
    assert!(ann.unwrap().reauth().is_some());
    assert_eq!(bob.unwrap().error().unwrap().kind(), ErrorKind::Misconfigured);
}
