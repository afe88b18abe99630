use std::io::Read;
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::atomic::{AtomicU16, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::thread::{scope, spawn};
use std::time::Duration;

use futures_lite::future::{block_on, poll_once};
use tokenkeeper::store::{DEFAULT_KEY, EncryptedStore, EncryptionKey, Store};
use tokenkeeper::{Error, ErrorKind, secret};
use tokenkeeper_postgres::PostgresStore;
use tokenkeeper_test::check_store_holding;

use super::{Rotating, customers, refresh, sign_in};
use crate::postgres::Postgres;
use crate::process::eventually;

/// Stores of different hosts have different URLs, and so share no connection.
fn store(server: &Postgres, host: &str) -> PostgresStore {
    PostgresStore::new(&format!("{}?application_name={host}", server.url())).unwrap()
}

fn load(store: &PostgresStore) -> Result<Option<Vec<u8>>, Error> {
    block_on(store.load(DEFAULT_KEY, 10))
}

fn row(key: &str) -> String {
    format!("key = encode(sha256('{key}'), 'hex')")
}

fn count(server: &Postgres, rest: &str) -> usize {
    server.run(&format!("SELECT count(*) FROM {rest}")).parse().unwrap()
}

/// Like a host's name: a new connection goes to the port that it has at that moment.
fn name_for(port: u16) -> (String, Arc<AtomicU16>) {
    let (listener, target) = (TcpListener::bind("127.0.0.1:0").unwrap(), Arc::new(port.into()));
    let url = format!("postgres://app@{}/postgres", listener.local_addr().unwrap());
    let theirs: Arc<AtomicU16> = Arc::clone(&target);
    spawn(move || {
        for client in listener.incoming().map(Result::unwrap) {
            let Ok(server) = TcpStream::connect(("127.0.0.1", theirs.load(SeqCst))) else {
                continue;
            };
            let copy = |it: &TcpStream| it.try_clone().unwrap();
            for (mut from, mut to) in [(copy(&client), copy(&server)), (server, client)] {
                spawn(move || {
                    let _ = std::io::copy(&mut from, &mut to);
                    to.shutdown(Shutdown::Both)
                });
            }
        }
    });
    (url, target)
}

#[test]
#[ignore = "needs PostgreSQL; tests/run real"]
fn a_load_under_the_lock_never_comes_from_a_standby() {
    let (primary, server) = (Postgres::start(), Rotating::default());
    let host =
        |store| server.host(EncryptedStore::new(store, EncryptionKey::new([7; 32]).unwrap()));
    let direct = host(store(&primary, "direct"));
    sign_in(&direct, &["x"]);
    let standby = primary.standby();
    standby.run("SELECT pg_wal_replay_pause()");

    let (url, target) = name_for(standby.port);
    let misled = host(PostgresStore::new(&url).unwrap());
    assert_eq!(*misled.get("x").token_blocking().unwrap(), 0);
    assert_eq!(refresh(&misled, "x").unwrap_err().kind(), ErrorKind::Store);
    target.store(primary.port, SeqCst);
    for round in 0..3 {
        assert_eq!(refresh(&direct, "x").unwrap(), 2 * round + 1);
        assert_eq!(refresh(&misled, "x").unwrap(), 2 * round + 2);
    }
    assert_eq!(server.replays(), 0);
}

#[test]
#[ignore = "needs PostgreSQL; tests/run real"]
fn a_url_with_two_hosts_follows_a_promotion() {
    let (mut primary, server) = (Postgres::start(), Rotating::default());
    sign_in(&server.host(store(&primary, "first")), &["x"]);
    let standby = primary.standby();
    primary.set(&["synchronous_standby_names = '*'"]);
    let url =
        format!("postgres://app@127.0.0.1:{},127.0.0.1:{}/postgres", standby.port, primary.port);
    let host = server.host(PostgresStore::new(&url).unwrap());
    eventually("the standby is back", || {
        count(&primary, "pg_stat_replication WHERE sync_state = 'sync'") == 1
    });
    assert_eq!(refresh(&host, "x").unwrap(), 1);
    primary.crash();
    standby.run("SELECT pg_promote()");
    assert_eq!(refresh(&host, "x").unwrap(), 2);
}

#[test]
#[ignore = "needs PostgreSQL; tests/run real"]
fn a_locked_row_holds_up_only_its_own_account() {
    let (database, server) = (Postgres::start(), Rotating::default());
    let [a, b] =
        ["a", "b"].map(|it| server.host(store(&database, it).lease(Duration::from_secs(1))));
    sign_in(&a, &["x", "y", "z"]);
    let reply = server.hold("y");
    let open = database.begin(&format!("UPDATE tokenkeeper SET damaged = NULL WHERE {}", row("x")));
    scope(|scope| {
        let x = scope.spawn(|| refresh(&a, "x"));
        let first = scope.spawn(|| refresh(&a, "y"));
        eventually("y's exchange is in flight", || server.serial("y") == 1);
        let second = scope.spawn(|| refresh(&b, "y"));
        let later = database.run("SELECT now() + interval '4 seconds'");
        eventually("y's lease has been renewed for several lengths", || {
            refresh(&a, "z").unwrap();
            count(&database, &format!("tokenkeeper WHERE {} AND lease_until > '{later}'", row("y")))
                == 1
        });
        assert!(!x.is_finished());
        drop((reply, open));
        assert_eq!([x, first, second].map(|it| it.join().unwrap().unwrap()), [1, 1, 2]);
    });
    assert_eq!(server.replays(), 0);
}

#[test]
#[ignore = "needs PostgreSQL; tests/run real"]
fn a_host_that_is_cut_off_from_a_large_reply_leaves_no_row_locked() {
    let (database, server) = (Postgres::start(), Rotating::default());
    let other = server.host(store(&database, "other"));
    sign_in(&other, &["y"]);
    database.run("INSERT INTO tokenkeeper SELECT n, repeat('x', 60000)::bytea FROM generate_series(1, 400) AS n");

    // It passes on the handshake's replies, and then reads no more.
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("postgres://app@{}/postgres?sslmode=disable", listener.local_addr().unwrap());
    let port = database.port;
    spawn(move || {
        for mut client in listener.incoming().map(Result::unwrap) {
            let mut server = TcpStream::connect(("127.0.0.1", port)).unwrap();
            let (mut from, mut to) =
                (server.try_clone().unwrap().take(2000), client.try_clone().unwrap());
            spawn(move || std::io::copy(&mut from, &mut to));
            spawn(move || std::io::copy(&mut client, &mut server));
        }
    });
    let cut_off = PostgresStore::new(&url).unwrap();
    let keys = Vec::from_iter((1..=400).map(|number| number.to_string()));
    let mut takes = Vec::from_iter(keys.iter().map(|key| Box::pin(cut_off.lock(key))));
    takes.iter_mut().for_each(|take| drop(block_on(poll_once(take))));
    eventually("the leases are committed", || {
        count(&database, "tokenkeeper WHERE holder IS NOT NULL") > 300
    });
    assert_eq!(count(&database, "pg_stat_activity WHERE wait_event = 'ClientWrite'"), 0);
    assert_eq!(refresh(&other, "y").unwrap(), 1);
}

#[test]
#[ignore = "needs PostgreSQL; tests/run real"]
fn a_lease_outlasts_a_lock_on_its_own_row_or_table() {
    for sql in ["UPDATE tokenkeeper SET damaged = NULL", "LOCK TABLE tokenkeeper"] {
        let (database, server) = (Postgres::start(), Rotating::default());
        let [a, b] =
            ["a", "b"].map(|it| server.host(store(&database, it).lease(Duration::from_secs(2))));
        sign_in(&a, &["x"]);
        b.get("x").token_blocking().unwrap();
        let reply = server.hold("x");
        scope(|scope| {
            let first = scope.spawn(|| refresh(&a, "x"));
            eventually("the exchange is in flight", || server.serial("x") == 1);
            let second = scope.spawn(|| refresh(&b, "x"));
            database.run(&format!("{sql}; SELECT pg_sleep(5)"));
            database.run("SELECT pg_sleep(2)");
            drop(reply);
            assert_eq!(first.join().unwrap().unwrap(), 1);
            let _may_have_given_up = second.join().unwrap();
        });
        assert!(refresh(&b, "x").is_ok() && server.replays() == 0, "{sql}");
    }
}

#[test]
#[ignore = "needs PostgreSQL; tests/run real"]
fn a_row_that_cannot_be_written_fails_no_other() {
    let (database, server, keys) = (Postgres::start(), Rotating::default(), customers(40));
    let host = server.host(store(&database, "a"));
    sign_in(&host, &keys);
    database.run(&format!("ALTER TABLE tokenkeeper ADD CHECK (NOT {}) NOT VALID", row(&keys[7])));
    let results = scope(|scope| {
        let calls = Vec::from_iter(keys.iter().map(|key| scope.spawn(|| refresh(&host, key))));
        Vec::from_iter(calls.into_iter().map(|it| it.join().unwrap().is_ok()))
    });
    assert_eq!(results, Vec::from_iter((0..40).map(|index| index != 7)));
}

#[test]
#[ignore = "needs PostgreSQL; tests/run real"]
fn a_locked_table_costs_no_connection_and_spares_other_tables() {
    let (mut database, server) = (Postgres::start(), Rotating::default());
    database.set(&["max_connections = 20"]);
    let hosts =
        ["a", "b"].map(|it| ["one", "two", "free"].map(|table| store(&database, it).table(table)));
    let accounts = Vec::from_iter(hosts.iter().flatten().map(|it| server.host(it.clone())));
    let keys = customers(accounts.len());
    accounts.iter().zip(&keys).for_each(|(host, key)| sign_in(host, &[key]));

    let migration = database.begin("LOCK TABLE one, two");
    scope(|scope| {
        let blocked = [0, 1, 3, 4].map(|it| (&accounts[it], &keys[it], &hosts[it / 3][it % 3]));
        let calls = blocked.map(|(host, key, store)| {
            scope.spawn(move || [refresh(host, key).map(drop), load(store).map(drop)])
        });
        while !calls.iter().all(|call| call.is_finished()) {
            refresh(&accounts[2], &keys[2]).unwrap();
            assert!(count(&database, "pg_stat_activity WHERE application_name = 'a'") <= 3);
        }
        for result in calls.into_iter().flat_map(|call| call.join().unwrap()) {
            assert!(result.unwrap_err().message().contains("locked"));
        }
    });
    drop(migration);
    accounts.iter().zip(&keys).for_each(|(host, key)| assert!(refresh(host, key).is_ok()));
}

#[test]
#[ignore = "needs PostgreSQL; tests/run real"]
fn a_save_is_durable_though_the_server_commits_lazily() {
    let (mut database, server) = (Postgres::start(), Rotating::default());
    database.set(&["synchronous_commit = off", "wal_writer_delay = '10s'"]);
    let host = server.host(store(&database, "a").lease(Duration::from_millis(500)));
    sign_in(&host, &["x"]);
    refresh(&host, "x").unwrap();
    database.restart();
    assert_eq!(refresh(&server.host(store(&database, "b")), "x").unwrap(), 2);
}

#[test]
#[ignore = "needs PostgreSQL; tests/run real"]
fn it_conforms_under_strict_settings_and_in_every_mode_of_pgbouncer() {
    let mut database = Postgres::start();
    database.set(&[
        "default_transaction_isolation = serializable",
        "statement_timeout = '1s'",
        "idle_in_transaction_session_timeout = '100ms'",
        "standard_conforming_strings = off",
        "bytea_output = escape",
    ]);
    let conforms = |url: &str, table: &str| {
        let open = || PostgresStore::new(url).unwrap().table(table);
        block_on(check_store_holding(Duration::ZERO, open)).unwrap();
    };
    conforms(&format!("{}?options=-c%20idle_session_timeout=50", database.url()), "direct");
    for mode in ["statement", "transaction"] {
        let (_bouncer, url) = database.bouncer(mode);
        conforms(&url, mode);
    }
}

#[test]
#[ignore = "needs PostgreSQL; tests/run real"]
fn refreshes_go_on_through_maintenance() {
    let (database, server, keys) = (Postgres::start(), Rotating::default(), customers(8));
    let hosts = ["a", "b"].map(|it| server.host(store(&database, it)));
    sign_in(&hosts[0], &keys);
    let chores = [
        "VACUUM FULL tokenkeeper",
        "REINDEX TABLE CONCURRENTLY tokenkeeper",
        "ALTER TABLE tokenkeeper ADD COLUMN note text DEFAULT 'ours'",
        "SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE application_name IN ('a', 'b')",
    ];
    for chore in chores {
        scope(|scope| {
            for (host, key) in hosts.iter().flat_map(|host| keys.iter().map(move |key| (host, key)))
            {
                scope.spawn(move || (0..10).for_each(|_| drop(refresh(host, key))));
            }
            database.run(chore);
        });
        keys.iter().for_each(|key| assert!(refresh(&hosts[1], key).is_ok(), "{chore}"));
    }
    assert_eq!(server.replays(), 0);
}

#[test]
#[ignore = "needs PostgreSQL; tests/run real"]
fn a_table_that_we_create_is_its_owners_alone() {
    let database = Postgres::start();
    database.run("CREATE USER anon; ALTER DEFAULT PRIVILEGES GRANT ALL ON TABLES TO anon, PUBLIC");
    sign_in(&Rotating::default().host(store(&database, "a")), &["x"]);
    let other = PostgresStore::new(&database.url().replace("app@", "anon@")).unwrap();
    assert!(load(&other).unwrap_err().message().contains("permission denied"));

    database
        .run("GRANT ALL ON tokenkeeper TO anon; ALTER TABLE tokenkeeper ENABLE ROW LEVEL SECURITY");
    assert!(load(&other).unwrap_err().message().contains("row-level security"));
    assert!(block_on(other.list(None, 10)).is_err());
}

#[test]
#[ignore = "needs PostgreSQL; tests/run real"]
fn a_table_that_has_moved_is_an_error_and_is_not_made_again() {
    let (database, server) = (Postgres::start(), Rotating::default());
    let host = server.host(store(&database, "a"));
    sign_in(&host, &["x"]);
    database.run("CREATE SCHEMA moved; ALTER TABLE tokenkeeper SET SCHEMA moved");
    let restarted = server.host(store(&database, "b").create_table(false));
    for error in [refresh(&host, "x"), refresh(&host, "y"), refresh(&restarted, "x")] {
        assert_eq!(error.unwrap_err().kind(), ErrorKind::Store);
    }
    assert_eq!(count(&database, "pg_tables WHERE tablename = 'tokenkeeper'"), 1);
    database.run("ALTER TABLE moved.tokenkeeper SET SCHEMA public");
    assert_eq!(refresh(&host, "x").unwrap(), 1);
}

#[test]
#[ignore = "needs PostgreSQL; tests/run real"]
fn what_psql_takes_is_taken() {
    let database = Postgres::start();
    let root = database.folder.path().join("server.crt");
    let options = [
        "gssencmode=disable",
        "client_encoding=UTF8",
        "keepalives_count=3",
        "target_session_attrs=primary",
        "sslsni=0",
        "ssl_min_protocol_version=TLSv1.3",
        "fallback_application_name=ours",
        // The certificate does not name this address.
        &format!("sslmode=verify-ca&sslrootcert={}", root.display()),
    ];
    let urls = options.map(|option| format!("{}?{option}", database.url()));
    let pairs = format!("host=127.0.0.1 port={} user=app dbname='postgres'", database.port);
    for url in urls.iter().chain([&pairs]) {
        let psql = std::process::Command::new("psql").args([url, "-Xc", "SELECT"]).output();
        assert!(psql.unwrap().status.success(), "{url}");
        assert_eq!(load(&PostgresStore::new(url).unwrap()), Ok(None), "{url}");
    }
}

#[test]
fn an_option_that_cannot_be_honoured_is_named_unless_the_password_has_its_name() {
    let error = |url| PostgresStore::new(url).unwrap_err().to_string();
    assert!(error("postgres://app:hunter2@db/app?gssencmode=require").contains("gssencmode"));
    assert!(error("host=db passfile=/x").contains("passfile"));
    assert!(!error("postgres://app:my_passfile@db/app?passfile=/x").contains("passfile"));
}

#[test]
#[ignore = "needs PostgreSQL and OpenSSL; tests/run real"]
fn a_version_1_certificate_is_named() {
    let mut database = Postgres::start();
    // Only OpenSSL 3.2 and later know the flag, and only they need it.
    let script = "openssl req -new -key server.key -subj /CN=localhost -out request && \
                  openssl x509 -req -in request -signkey server.key -out server.crt && \
                  openssl x509 -in server.crt -text | grep -q 'Version: 1' || \
                  openssl req -x509v1 -key server.key -subj /CN=localhost -out server.crt";
    let mut shell = std::process::Command::new("sh");
    assert!(
        shell.args(["-c", script]).current_dir(&database.folder).output().unwrap().status.success()
    );
    database.restart();
    let root = database.folder.path().join("server.crt");
    let at = |options: &str| load(&PostgresStore::new(&format!("{}?{options}", database.url()))?);
    let error = at(&format!("sslmode=verify-ca&sslrootcert={}", root.display())).unwrap_err();
    assert!(error.message().contains("version 1"), "{error}");
}

#[test]
#[ignore = "needs PostgreSQL; tests/run real"]
fn a_password_is_fetched_for_each_connection() {
    let mut database = Postgres::start();
    database.run("CREATE USER guest SUPERUSER PASSWORD 'hunter2'");
    database.write("pg_hba.conf", "host all guest all scram-sha-256\nhost all all all trust\n");
    database.restart();
    let vault = Arc::new(Mutex::new("hunter2"));
    let theirs = Arc::clone(&vault);
    let password = secret::from_fn_blocking(move || Ok((*theirs.lock().unwrap()).into()));
    let store =
        PostgresStore::new(&database.url().replace("app@", "guest@")).unwrap().password(password);
    assert_eq!(load(&store), Ok(None));

    database.run("ALTER USER guest PASSWORD 'hunter3'");
    database.restart();
    assert!(!format!("{:?} {store:?}", load(&store).unwrap_err()).contains("hunter"));
    *vault.lock().unwrap() = "hunter3";
    assert_eq!(load(&store), Ok(None));
}

#[test]
#[ignore = "needs PostgreSQL; tests/run real"]
fn closing_waits_for_a_database_that_is_down() {
    let (mut database, server) = (Postgres::start(), Rotating::default());
    let host = server.host(store(&database, "a"));
    sign_in(&host, &["x"]);
    let reply = server.hold("x");
    scope(|scope| {
        let call = scope.spawn(|| refresh(&host, "x"));
        eventually("the exchange is in flight", || server.serial("x") == 1);
        database.crash();
        drop(reply);
        assert_eq!(call.join().unwrap().unwrap(), 1);
        let closing = scope.spawn(|| host.close_blocking());
        eventually("it is closing", || host.get("x").status().state == tokenkeeper::State::Closed);
        database.restart();
        closing.join().unwrap().unwrap();
    });
    assert_eq!(refresh(&server.host(store(&database, "b")), "x").unwrap(), 2);
}
