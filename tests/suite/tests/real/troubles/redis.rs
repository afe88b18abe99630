use std::collections::BTreeSet;
use std::process::Command;
use std::sync::{Arc, Mutex};
use std::thread::scope;
use std::time::Duration;

use futures_lite::future::block_on;
use sha2::{Digest, Sha256};
use tokenkeeper::store::{DEFAULT_KEY, Store};
use tokenkeeper::{ErrorKind, secret};
use tokenkeeper_redis::{RedisStore, redis};
use tokenkeeper_test::check_store_holding;

use super::{Rotating, customers, list, refresh, sign_in};
use crate::backends::{Watched, cluster, cluster_node, introduce, wait_for_cluster};
use crate::process::eventually;
use crate::redis::{Redis, free_port};

fn store(nodes: &[Redis]) -> RedisStore {
    RedisStore::new(&format!("redis+cluster://127.0.0.1:{}", nodes[0].port)).unwrap()
}

fn name(key: &str) -> String {
    let hash = String::from_iter(Sha256::digest(key).iter().map(|byte| format!("{byte:02x}")));
    format!("tokenkeeper:{{{hash}}}")
}

fn has(node: &Redis, key: &str) -> bool {
    node.run::<Vec<String>>(&["KEYS", "*"]).contains(&name(key))
}

fn id(node: &Redis) -> String {
    node.run(&["CLUSTER", "MYID"])
}

/// `redis-cli --cluster`, which refuses to begin until the nodes agree.
fn administer(action: &str, node: &Redis, arguments: &[&str]) {
    let mut command = Command::new("redis-cli");
    command.args(["--cluster", action, &format!("127.0.0.1:{}", node.port)]).args(arguments);
    eventually(action, || command.output().unwrap().status.success());
}

fn move_slots(from: &Redis, to: &Redis, count: &str) {
    let (from_id, to_id) = (id(from), id(to));
    let arguments = [
        "--cluster-from",
        &from_id,
        "--cluster-to",
        &to_id,
        "--cluster-slots",
        count,
        "--cluster-yes",
    ];
    administer("reshard", from, &arguments);
}

#[test]
#[ignore = "needs Redis; tests/run real"]
fn a_silent_master_ends_no_lease_on_the_others() {
    let (nodes, server, keys) = (cluster(|| cluster_node(&[])), Rotating::default(), customers(30));
    let [a, b] = [(); 2].map(|()| server.host(store(&nodes).lease(Duration::from_secs(2))));
    sign_in(&a, &keys);
    // The URL names only the master that will fall silent, so both must know the others by then.
    assert_eq!(list(&b, || {}).unwrap().len(), keys.len());
    let (silent, healthy): (Vec<_>, Vec<_>) = keys.iter().partition(|key| has(&nodes[0], key));
    let replies = Vec::from_iter(healthy.iter().map(|key| server.hold(key)));
    scope(|scope| {
        let first = Vec::from_iter(healthy.iter().map(|key| scope.spawn(|| refresh(&a, key))));
        eventually("all are in flight", || healthy.iter().all(|key| server.serial(key) == 1));
        let second = Vec::from_iter(healthy.iter().map(|key| scope.spawn(|| refresh(&b, key))));
        nodes[0].signal("STOP");
        let doomed = Vec::from_iter(silent.iter().map(|key| scope.spawn(|| refresh(&a, key))));
        for call in doomed {
            assert_eq!(call.join().unwrap().unwrap_err().kind(), ErrorKind::Store);
        }
        drop(replies);
        first.into_iter().for_each(|call| assert_eq!(call.join().unwrap().unwrap(), 1));
        second.into_iter().for_each(|call| assert_eq!(call.join().unwrap().unwrap(), 2));
    });
    nodes[0].signal("CONT");
    keys.iter().for_each(|key| eventually("it is served", || refresh(&a, key).is_ok()));
    assert_eq!(server.replays(), 0);
}

#[test]
#[ignore = "needs Redis; tests/run real"]
fn accounts_follow_a_reshard_off_a_master_that_is_then_removed() {
    let (mut nodes, server, keys) =
        (cluster(|| cluster_node(&[])), Rotating::default(), customers(20));
    let [busy, idle] = [(); 2].map(|()| server.host(store(&nodes)));
    sign_in(&idle, &keys);
    scope(|scope| {
        let reshard = scope.spawn(|| move_slots(&nodes[0], &nodes[1], "5001"));
        while !reshard.is_finished() {
            keys.iter().for_each(|key| drop(refresh(&busy, key)));
        }
    });
    administer("del-node", &nodes[1], &[&id(&nodes[0])]);
    keys.iter().for_each(|key| assert!(refresh(&idle, key).is_ok()));
    // It is the only one that the URL names.
    nodes[0].kill();
    keys.iter().for_each(|key| assert!(refresh(&busy, key).is_ok()));
    assert_eq!((list(&idle, || {}).unwrap().len(), server.replays()), (20, 0));
}

#[test]
#[ignore = "needs Redis; tests/run real"]
fn a_listing_has_the_accounts_of_a_master_that_was_added() {
    let (mut nodes, keys) = (cluster(|| cluster_node(&[])), customers(60));
    let worker = Rotating::default().host(store(&nodes));
    sign_in(&worker, &keys);
    let all = BTreeSet::from_iter(keys);
    assert_eq!(list(&worker, || {}).unwrap(), all);

    nodes.push(cluster_node(&[]));
    introduce(&nodes[0], &nodes[3]);
    wait_for_cluster(&nodes);
    // Whichever is scanned first, keys move to a master that has been scanned.
    // Each keeps some slots, since Redis may turn a master that has none into a replica.
    for (from, to, count) in [(0, 3, "1500"), (3, 0, "1400"), (1, 3, "1500")] {
        let listed = list(&worker, || move_slots(&nodes[from], &nodes[to], count));
        assert!(listed.is_err() || listed.as_ref() == Ok(&all), "{listed:?}");
    }
    assert!(nodes[3].run::<u32>(&["DBSIZE"]) > 0);
    eventually("it lists", || list(&worker, || {}).inspect(|it| assert_eq!(*it, all)).is_ok());
}

#[test]
#[ignore = "needs Redis; tests/run real"]
fn a_listing_is_whole_across_a_failover_and_a_restart() {
    let (mut watched, keys) = (Watched::start(), customers(200));
    let worker = Rotating::default().host(RedisStore::new(&watched.url()).unwrap());
    sign_in(&worker, &keys);
    eventually("the replica has all", || watched.servers[1].says(&["INFO"], "keys=200,"));
    let all = BTreeSet::from_iter(keys);
    let after_restart = list(&worker, || {
        watched.servers[0].kill();
        watched.servers[0].restart();
    });
    assert_eq!(after_restart.unwrap(), all);
    let after_failover = list(&worker, || {
        watched.servers[0].kill();
        eventually("the replica serves", || worker.list_blocking(None, 1).is_ok());
    });
    assert_eq!(after_failover.unwrap(), all);
}

#[test]
#[ignore = "needs Redis; tests/run real"]
fn a_cluster_that_announces_addresses_is_reached_by_its_certificates_name() {
    let folder = tempfile::tempdir().unwrap();
    let certified = rcgen::generate_simple_self_signed(["localhost".into()]).unwrap();
    let pem = folder.path().join("both.pem").display().to_string();
    std::fs::write(&pem, certified.cert.pem() + &certified.signing_key.serialize_pem()).unwrap();
    let files = ["--tls-cert-file", &pem, "--tls-key-file", &pem, "--tls-ca-cert-file", &pem];
    let nodes = cluster(|| {
        let port = free_port().to_string();
        let tls = ["--tls-port", &port, "--tls-cluster", "yes", "--tls-auth-clients", "no"];
        cluster_node(&[&tls[..], &files].concat())
    });
    let (_, port): (String, String) = nodes[0].run(&["CONFIG", "GET", "tls-port"]);
    let open = |host| {
        let root_cert = Some(certified.cert.pem().into());
        let store = RedisStore::new(&format!("rediss+cluster://{host}:{port}")).unwrap();
        store.tls(redis::TlsCertificates { client_tls: None, root_cert }).unwrap()
    };
    block_on(check_store_holding(Duration::ZERO, || open("localhost"))).unwrap();
    block_on(open("127.0.0.1").tls_name("localhost").list(None, 1)).unwrap();
    let error = block_on(open("127.0.0.1").load(DEFAULT_KEY, 1)).unwrap_err();
    assert!(error.message().contains("certificate"), "{error}");
}

#[test]
#[ignore = "needs Redis; tests/run real"]
fn a_plain_url_on_a_cluster_is_told_what_to_use() {
    let nodes = cluster(|| cluster_node(&[]));
    let store = RedisStore::new(&nodes[0].url()).unwrap();
    for error in [block_on(store.lock(DEFAULT_KEY)).err(), block_on(store.list(None, 1)).err()] {
        assert!(error.unwrap().message().contains("redis+cluster://"));
    }
}

#[test]
#[ignore = "needs Redis; tests/run real"]
fn it_conforms_under_an_acl_of_seven_commands() {
    let allowed = ["+eval", "+get", "+set", "+del", "+exists", "+getrange", "+scan"];
    let user =
        [&["ACL", "SETUSER", "app", "on", ">hunter2", "~tokenkeeper:*"], &allowed[..]].concat();
    let single = Redis::start(&[]);
    single.run::<()>(&user);
    let url = single.url().replace("//", "//app:hunter2@");
    block_on(check_store_holding(Duration::ZERO, || RedisStore::new(&url).unwrap())).unwrap();

    // A cluster's client must also be able to ask where the slots are.
    let nodes = cluster(|| cluster_node(&[]));
    nodes.iter().for_each(|node| node.run(&[&user[..], &["+cluster|slots", "+asking"]].concat()));
    let url = format!("redis+cluster://app:hunter2@127.0.0.1:{}", nodes[0].port);
    block_on(check_store_holding(Duration::ZERO, || RedisStore::new(&url).unwrap())).unwrap();
}

#[test]
#[ignore = "needs Redis; tests/run real"]
fn a_master_that_has_become_a_replica_is_not_believed() {
    let (old, new, server) = (Redis::start(&[]), Redis::start(&[]), Rotating::default());
    let host = server.host(RedisStore::new(&old.url()).unwrap());
    sign_in(&host, &["x"]);
    new.signal("STOP");
    old.run::<()>(&["REPLICAOF", "127.0.0.1", &new.port.to_string()]);
    assert_eq!(refresh(&host, "x").unwrap_err().kind(), ErrorKind::Store);
    assert_eq!(host.get("y").token_blocking().unwrap_err().kind(), ErrorKind::Store);
    old.run::<()>(&["REPLICAOF", "NO", "ONE"]);
    assert_eq!(refresh(&host, "x").unwrap(), 1);
}

#[test]
#[ignore = "needs Redis; tests/run real"]
fn refreshes_go_on_through_maintenance() {
    let (redis, server, keys) = (Redis::start(&[]), Rotating::default(), customers(8));
    let hosts = [(); 2].map(|()| server.host(RedisStore::new(&redis.url()).unwrap()));
    sign_in(&hosts[0], &keys);
    let chores: [&[&str]; 4] = [
        &["SCRIPT", "FLUSH"],
        &["CLIENT", "KILL", "TYPE", "normal"],
        &["CLIENT", "PAUSE", "1500", "WRITE"],
        &["BGREWRITEAOF"],
    ];
    for chore in chores {
        scope(|scope| {
            for (host, key) in hosts.iter().flat_map(|host| keys.iter().map(move |key| (host, key)))
            {
                scope.spawn(move || (0..10).for_each(|_| drop(refresh(host, key))));
            }
            redis.run::<redis::Value>(chore);
        });
        keys.iter().for_each(|key| assert!(refresh(&hosts[1], key).is_ok(), "{chore:?}"));
    }
    assert_eq!(server.replays(), 0);
}

#[test]
#[ignore = "needs Redis; tests/run real"]
fn a_password_is_fetched_for_each_connection() {
    let server = Redis::start(&[]);
    let change = |password| {
        server.run::<()>(&["ACL", "SETUSER", "app", "on", "resetpass", password, "~*", "+@all"]);
        server.run::<u32>(&["CLIENT", "KILL", "USER", "app"]);
    };
    let vault = Arc::new(Mutex::new("hunter2"));
    let theirs = Arc::clone(&vault);
    let password = secret::from_fn_blocking(move || Ok((*theirs.lock().unwrap()).into()));
    let store = RedisStore::new(&server.url().replace("//", "//app@")).unwrap().password(password);
    let load = || block_on(store.load(DEFAULT_KEY, 10));
    change(">hunter2");
    assert_eq!(load(), Ok(None));
    change(">hunter3");
    assert!(!format!("{:?} {store:?}", load().unwrap_err()).contains("hunter"));
    *vault.lock().unwrap() = "hunter3";
    assert_eq!(load(), Ok(None));
}
