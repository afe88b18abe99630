//! The Redis store by itself.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::process::Command;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use futures_lite::future::block_on;
use serde_json::json;
use tokenkeeper::store::{DEFAULT_KEY, Store};
use tokenkeeper::{ErrorKind, Issued, Keeper};
use tokenkeeper_redis::{RedisStore, redis};
use tokenkeeper_test::check_store;

use crate::oidc::{Oidc, assert_served};
use crate::process::{Process, eventually};
use crate::redis::{Redis, free_port};

const LOCK: &str = "tokenkeeper:default:lock";

#[test]
#[ignore = "needs Redis; tests/run real"]
fn it_conforms_with_a_password_and_over_tls() {
    let (folder, port) = (tempfile::tempdir().unwrap(), free_port().to_string());
    let certified = rcgen::generate_simple_self_signed(["localhost".into()]).unwrap();
    let files =
        [("cert.pem", certified.cert.pem()), ("key.pem", certified.signing_key.serialize_pem())];
    let [cert, key] = files.map(|(name, pem)| {
        std::fs::write(folder.path().join(name), pem).unwrap();
        folder.path().join(name).display().to_string()
    });
    let tls = [
        "--tls-port",
        &port,
        "--tls-cert-file",
        &cert,
        "--tls-key-file",
        &key,
        "--tls-auth-clients",
        "no",
    ];
    let server = Redis::start(&[&tls[..], &["--requirepass", "hunter2"]].concat());

    let plain = |password| {
        RedisStore::new(&format!("redis://:{password}@127.0.0.1:{}", server.port)).unwrap()
    };
    block_on(check_store(|| plain("hunter2"))).unwrap();
    let wrong = plain("hunter3");
    let error = block_on(wrong.load(DEFAULT_KEY, 10)).unwrap_err();
    assert!(!format!("{error:?} {wrong:?} {}", wrong.describe(DEFAULT_KEY)).contains("hunter"));

    // This program has both of rustls's providers, and has chosen neither.
    let url = format!("rediss://:hunter2@localhost:{port}");
    let config = json!({ "client": "ureq", "token_endpoint": "http://127.0.0.1:1", "client_id": "a", "origin": "http://127.0.0.1:1", "store": url });
    let mut interop = Command::new(env!("CARGO_BIN_EXE_interop"));
    Process::start(interop.env("SSL_CERT_FILE", &cert).arg(config.to_string()))
        .sign_in(&json!({ "access_token": "a" }));

    let roots =
        redis::TlsCertificates { client_tls: None, root_cert: Some(certified.cert.pem().into()) };
    let client =
        redis::Client::build_with_tls(format!("rediss://:hunter2@localhost:{port}"), roots)
            .unwrap();
    block_on(check_store(|| RedisStore::from(client.clone()).prefix("tls"))).unwrap();
}

#[test]
#[ignore = "needs Redis; tests/run real"]
fn a_lease_is_renewed_while_it_is_held() {
    let server = Redis::start(&[]);
    let store = RedisStore::new(&server.url()).unwrap().lease(Duration::from_secs(2));
    let held = block_on(store.lock(DEFAULT_KEY)).unwrap();
    let first: i64 = server.run(&["PEXPIRETIME", LOCK]);
    eventually("it outlives its first expiry", || {
        server.run::<i64>(&["PEXPIRETIME", LOCK]) > first + 2000
    });
    block_on(store.unlock(held));
    assert!(!server.run::<bool>(&["EXISTS", LOCK]));
}

#[test]
#[ignore = "needs Redis; tests/run real"]
fn a_holder_that_lost_its_lease_cannot_overwrite_or_unlock_its_successor() {
    let server = Redis::start(&[]);
    let store = RedisStore::new(&server.url()).unwrap();
    let mut paused = block_on(store.lock(DEFAULT_KEY)).unwrap();
    server.run::<()>(&["DEL", LOCK, "tokenkeeper:default:holder"]);
    let mut successor = block_on(store.lock(DEFAULT_KEY)).unwrap();
    block_on(store.save(&mut successor, None, b"new")).unwrap();

    assert_eq!(
        block_on(store.save(&mut paused, None, b"stale")).unwrap_err().kind(),
        ErrorKind::Store
    );
    block_on(store.unlock(paused));
    assert!(server.run::<bool>(&["EXISTS", LOCK]));
    assert_eq!(block_on(store.load(DEFAULT_KEY, 10)).unwrap().unwrap(), b"new");
}

#[test]
#[ignore = "needs Redis; tests/run real"]
fn a_record_comes_with_its_lease_and_a_key_of_another_type_is_left_to_the_load() {
    let server = Redis::start(&[]);
    let store = RedisStore::new(&server.url()).unwrap().lease(Duration::from_secs(3600));
    server.run::<()>(&["SET", "tokenkeeper:default", "record"]);
    let mut held = block_on(store.lock(DEFAULT_KEY)).unwrap();
    assert_eq!(store.prefetched(&mut held).unwrap(), b"record");

    server.run::<()>(&["DEL", "tokenkeeper:default"]);
    server.run::<()>(&["LPUSH", "tokenkeeper:default", "item"]);
    block_on(store.confirm(&mut held)).unwrap();
    assert_eq!(store.prefetched(&mut held), None);
}

#[test]
#[ignore = "needs Redis; tests/run real"]
fn many_accounts_share_one_connection_which_is_made_again() {
    let mut server = Redis::start(&[]);
    let keeper =
        Keeper::builder(async |refresh| Ok(Issued::new(refresh.account().map(String::from))));
    let accounts = keeper.store(RedisStore::new(&server.url()).unwrap()).build().accounts(1000);
    for round in 0..2 {
        for key in (0..50).map(|user| format!("{round}:{user}")) {
            assert_eq!(*accounts.get(&key).token_blocking().unwrap(), Some(key));
        }
        assert_eq!(server.run::<String>(&["CLIENT", "LIST"]).lines().count(), 2);
        server.kill();
        server.restart();
    }
}

/// Relays to `port`. Each time the counter rises, it forgets its connections and tells nobody.
fn forgetful_nat(port: u16) -> (u16, Arc<AtomicUsize>) {
    let (listener, era) =
        (TcpListener::bind("127.0.0.1:0").unwrap(), Arc::new(AtomicUsize::new(0)));
    let found = (listener.local_addr().unwrap().port(), era.clone());
    std::thread::spawn(move || {
        for client in listener.incoming().map(Result::unwrap) {
            let (server, born) =
                (TcpStream::connect(("127.0.0.1", port)).unwrap(), era.load(SeqCst));
            let copy = |it: &TcpStream| it.try_clone().unwrap();
            for (mut from, mut to) in [(copy(&client), copy(&server)), (server, client)] {
                let (era, mut buffer) = (era.clone(), [0; 4096]);
                std::thread::spawn(move || {
                    while let Ok(count @ 1..) = from.read(&mut buffer) {
                        if era.load(SeqCst) == born {
                            let _ = to.write_all(&buffer[..count]);
                        }
                    }
                });
            }
        }
    });
    found
}

#[test]
#[ignore = "needs Node and Redis; tests/run real"]
fn a_connection_that_a_nat_has_dropped_is_made_again_within_the_renewal() {
    let (oidc, redis) = (Oidc::start(3600), Redis::start(&[]));
    let (port, era) = forgetful_nat(redis.port);
    for client in ["reqwest", "ureq"] {
        let mut process =
            Process::interop(&oidc.config(client, Some(&format!("redis://127.0.0.1:{port}"))));
        process.sign_in(&oidc.post("mint"));
        eventually("the lock is free", || !redis.run::<bool>(&["EXISTS", LOCK]));
        era.fetch_add(1, SeqCst);
        oidc.kill_access_tokens();
        assert_served(&process.ask(oidc.burst(20)), 20);
        assert!(process.finish().success());
    }
}
