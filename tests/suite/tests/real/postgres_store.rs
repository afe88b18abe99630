//! The PostgreSQL store by itself.

use std::time::Duration;

use futures_lite::future::block_on;
use tokenkeeper::ErrorKind;
use tokenkeeper::store::{DEFAULT_KEY, Store};
use tokenkeeper_postgres::PostgresStore;

use crate::postgres::Postgres;

const TABLE: &str = include_str!("../../../../adapters/postgres/src/table.sql");

fn load(url: &str) -> Result<Option<Vec<u8>>, tokenkeeper::Error> {
    block_on(PostgresStore::new(url)?.load(DEFAULT_KEY, 10))
}

#[test]
fn a_bad_url_is_named_without_its_password() {
    let options = ["sslmode=sometimes", "sslrootcert=/missing", "sslkey=/missing", "hunter2=1"];
    let urls = options.map(|option| format!("postgres://app:hunter2@127.0.0.1/db?{option}"));
    for url in urls.iter().map(String::as_str).chain(["", "mysql://app:hunter2@db", "postgres://"])
    {
        let error = PostgresStore::new(url).unwrap_err();
        assert!(
            error.kind() == ErrorKind::Misconfigured && !format!("{error:?}").contains("hunter2")
        );
    }
    assert!(include_str!("../../../../docs/stores.md").contains(TABLE));
}

#[test]
#[ignore = "needs PostgreSQL; tests/run real"]
fn tls_is_used_and_checked_as_the_url_says() {
    let server = Postgres::start();
    let root = server.folder.path().join("server.crt");
    let at =
        |host, options: &str| format!("postgres://app@{host}:{}/postgres?{options}", server.port);
    let pinned = format!("sslmode=verify-full&sslrootcert={}", root.display());
    let encrypted = "SELECT count(*) FROM pg_stat_ssl JOIN pg_stat_activity USING (pid) WHERE ssl AND application_name = 'ours'";
    for (options, count) in [("sslmode=disable", "0"), (&pinned, "1")] {
        let store =
            PostgresStore::new(&at("localhost", &format!("{options}&application_name=ours")))
                .unwrap();
        block_on(store.load(DEFAULT_KEY, 10)).unwrap();
        assert_eq!(server.run(encrypted), count);
    }
    load(&at("127.0.0.1", "sslmode=require")).unwrap();
    for refused in [at("127.0.0.1", &pinned), at("localhost", "sslmode=verify-full")] {
        assert!(load(&refused).unwrap_err().message().contains("certificate"));
    }
}

#[test]
#[ignore = "needs PostgreSQL; tests/run real"]
fn a_user_who_may_not_create_the_table_is_told_and_uses_a_migrated_one() {
    let server = Postgres::start();
    server.run("CREATE USER plain; REVOKE CREATE ON SCHEMA public FROM PUBLIC");
    let url = server.url().replace("app@", "plain:hunter2@");
    let error = load(&url).unwrap_err();
    assert!(error.message().contains("create the table from the SQL"), "{error}");

    server.run(&format!("{TABLE} GRANT SELECT, INSERT, UPDATE, DELETE ON tokenkeeper TO plain"));
    let store = PostgresStore::new(&url).unwrap();
    block_on(tokenkeeper_test::check_store_holding(Duration::ZERO, || store.clone())).unwrap();
    assert_eq!(server.run("SELECT count(*) FROM pg_stat_activity WHERE usename = 'plain'"), "3");
    assert!(!format!("{store:?} {}", store.describe(DEFAULT_KEY)).contains("hunter2"));

    let odd = PostgresStore::new(&server.url()).unwrap().table("public.Odd\"; --");
    block_on(odd.load(DEFAULT_KEY, 10)).unwrap();
    assert_eq!(
        server.run("SELECT tablename FROM pg_tables WHERE tablename LIKE 'Odd%'"),
        "Odd\"; --"
    );
}

#[test]
#[ignore = "needs PostgreSQL; tests/run real"]
fn a_holder_that_lost_its_lease_cannot_overwrite_or_unlock_its_successor() {
    let server = Postgres::start();
    let store = PostgresStore::new(&server.url()).unwrap();
    let mut paused = block_on(store.lock(DEFAULT_KEY)).unwrap();
    server.run("UPDATE tokenkeeper SET holder = NULL");
    let mut successor = block_on(store.lock(DEFAULT_KEY)).unwrap();
    block_on(store.save(&mut successor, None, b"new")).unwrap();
    block_on(store.save(&mut paused, None, b"stale")).unwrap_err();
    block_on(store.unlock(paused));
    assert_eq!(server.run("SELECT holder IS NOT NULL AND record = 'new' FROM tokenkeeper"), "t");

    block_on(store.delete(&mut successor, b"new")).unwrap();
    block_on(store.unlock(successor));
    assert_eq!(server.run("SELECT count(*) FROM tokenkeeper"), "0");
}

#[test]
#[ignore = "needs PostgreSQL; tests/run real"]
fn a_record_comes_with_its_lease() {
    let server = Postgres::start();
    server.run(&format!("{TABLE} INSERT INTO tokenkeeper VALUES ('default', 'record')"));
    let store = PostgresStore::new(&server.url()).unwrap().lease(Duration::from_secs(3600));
    let mut held = block_on(store.lock(DEFAULT_KEY)).unwrap();
    assert_eq!(store.prefetched(&mut held).unwrap(), b"record");
}
