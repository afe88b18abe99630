//! Each kind of shared server, through a killed holder, a restart and a failover.

use std::time::Duration;

use futures_lite::future::block_on;
use tokenkeeper::store::{DEFAULT_KEY, Store};
use tokenkeeper_redis::RedisStore;
use tokenkeeper_suite::Place;
use tokenkeeper_test::check_store_holding;

use crate::backends::{Backend, Watched};
use crate::oidc::{Oidc, assert_served};
use crate::process::{Process, eventually};
use crate::relay::Relay;

/// They spend most of their time waiting for leases, so they run side by side.
fn on_each_backend(test: impl Fn(Backend) + Sync) {
    let (test, backends) = (&test, Backend::ALL.map(|start| start()));
    std::thread::scope(|scope| backends.map(|backend| drop(scope.spawn(move || test(backend)))));
}

/// Eight processes that start at once on an empty store, of which one then signs in.
fn start_fleet(oidc: &Oidc, relay: &Relay, url: &str) -> Vec<Process> {
    let start = |index: usize| {
        relay.start("member", oidc.config(["reqwest", "ureq"][index % 2], Some(url)))
    };
    let mut fleet = Vec::from_iter((0..8).map(start));
    fleet.iter_mut().for_each(|process| process.say(oidc.burst(1)));
    fleet.iter_mut().for_each(|process| assert_eq!(process.json()["errors"]["reauth"], 1, "{url}"));
    fleet[0].sign_in(&oidc.post("mint"));
    recover(oidc, &mut fleet);
    fleet
}

fn recover(oidc: &Oidc, fleet: &mut [Process]) {
    for process in fleet {
        eventually("it is served", || process.ask(oidc.burst(1))["statuses"]["200"] == 1);
    }
}

/// Returns the answers.
fn storm(oidc: &Oidc, fleet: &mut [Process], meanwhile: impl FnOnce()) -> Vec<serde_json::Value> {
    oidc.kill_access_tokens();
    fleet.iter_mut().for_each(|process| process.say(oidc.burst(10)));
    meanwhile();
    fleet.iter_mut().map(Process::json).collect()
}

#[test]
#[ignore = "needs Redis and PostgreSQL; tests/run real"]
fn each_conforms_and_renews_its_lease() {
    let lease = Duration::from_secs(2);
    on_each_backend(|backend| {
        let redis = || RedisStore::new(&backend.url()).unwrap().prefix("a*[b").lease(lease);
        let postgres =
            || tokenkeeper_postgres::PostgresStore::new(&backend.url()).unwrap().lease(lease);
        let result = match Place::parse(&backend.url()).unwrap() {
            Place::Redis(_) => block_on(check_store_holding(2 * lease, redis)),
            _ => block_on(check_store_holding(2 * lease, postgres)),
        };
        assert!(result.is_ok(), "{}: {result:?}", backend.url());
    });
}

#[test]
#[ignore = "needs Node, Redis and PostgreSQL; tests/run real"]
fn eight_processes_keep_one_grant_through_a_killed_holder_and_a_restart() {
    on_each_backend(|mut backend| {
        let (oidc, url) = (Oidc::start(3600), backend.url());
        let relay = Relay::new(&oidc, drop);
        let mut fleet = start_fleet(&oidc, &relay, &url);
        for _ in 0..10 {
            storm(&oidc, &mut fleet, || {}).iter().for_each(|it| assert_served(it, 10));
        }
        assert_eq!(oidc.refreshes_and_replays(), (10, 0), "{url}");

        // The victim holds the lock, and its token call never gets through.
        let mut victim = relay.start("victim", oidc.config("ureq", Some(&url)));
        assert_served(&victim.ask(oidc.burst(1)), 1);
        let has_arrived = relay.swallow("victim");
        oidc.kill_access_tokens();
        victim.say(oidc.burst(1));
        has_arrived.recv().unwrap();
        storm(&oidc, &mut fleet, || drop(victim)).iter().for_each(|it| assert_served(it, 10));

        storm(&oidc, &mut fleet, || backend.restart());
        recover(&oidc, &mut fleet);
        storm(&oidc, &mut fleet, || {}).iter().for_each(|it| assert_served(it, 10));
        assert_eq!(oidc.refreshes_and_replays(), (13, 0), "{url}");
    });
}

#[test]
#[ignore = "needs Node and Redis; tests/run real"]
fn a_master_that_dies_in_a_storm_is_replaced() {
    let (oidc, mut watched) = (Oidc::start(3600), Watched::start());
    let relay = Relay::new(&oidc, drop);
    let mut fleet = start_fleet(&oidc, &relay, &watched.url());
    storm(&oidc, &mut fleet, || {}).iter().for_each(|it| assert_served(it, 10));
    let answers = storm(&oidc, &mut fleet, || watched.servers[0].kill());
    assert!(answers.iter().all(|it| it["errors"]["reauth"].is_null()), "{answers:?}");
    eventually("the replica is the master", || watched.has_failed_over());
    recover(&oidc, &mut fleet);
    storm(&oidc, &mut fleet, || {}).iter().for_each(|it| assert_served(it, 10));
    assert_eq!(oidc.refreshes_and_replays(), (3, 0));
}

#[test]
#[ignore = "needs Redis; tests/run real"]
fn a_master_that_is_replaced_while_it_runs_gets_no_more_writes() {
    let watched = Watched::start();
    let store = RedisStore::new(&watched.url()).unwrap();
    block_on(store.load(DEFAULT_KEY, 10)).unwrap();
    watched.fail_over();
    eventually("it follows", || {
        let _ = block_on(store.load(DEFAULT_KEY, 10));
        watched.has_failed_over() && watched.servers[1].says(&["CLIENT", "LIST"], "cmd=eval")
    });
    assert!(
        watched.servers[0].run::<String>(&["INFO"]).contains("role:master"),
        "only Redis told it"
    );
}

#[test]
#[ignore = "needs Redis; tests/run real"]
fn a_record_is_found_while_its_slot_moves_and_afterwards() {
    let backend = Backend::cluster();
    let Backend::Cluster(nodes) = &backend else { unreachable!() };
    let (store, key) = (RedisStore::new(&backend.url()).unwrap(), "tokenkeeper:{default}");
    let save = |previous: Option<&[u8]>, record: &[u8]| {
        let mut lock = block_on(store.lock(DEFAULT_KEY)).unwrap();
        block_on(store.save(&mut lock, previous, record)).unwrap();
        block_on(store.unlock(lock));
    };
    save(None, b"one");
    let slot = &nodes[0].run::<u16>(&["CLUSTER", "KEYSLOT", key]).to_string();
    let owner = nodes.iter().position(|it| it.run::<u32>(&["DBSIZE"]) > 0).unwrap();
    let (from, to) = (&nodes[owner], &nodes[(owner + 1) % 3]);
    let [from_id, to_id] = [from, to].map(|node| node.run::<String>(&["CLUSTER", "MYID"]));
    to.run::<()>(&["CLUSTER", "SETSLOT", slot, "IMPORTING", &from_id]);
    from.run::<()>(&["CLUSTER", "SETSLOT", slot, "MIGRATING", &to_id]);
    from.run::<()>(&["MIGRATE", "127.0.0.1", &to.port.to_string(), key, "0", "5000"]);
    assert_eq!(block_on(store.load(DEFAULT_KEY, 10)).unwrap().unwrap(), b"one");

    [to, from]
        .iter()
        .for_each(|node| node.run::<()>(&["CLUSTER", "SETSLOT", slot, "NODE", &to_id]));
    save(Some(b"one"), b"two");
    assert_eq!(to.run::<String>(&["GET", key]), "two");
}
