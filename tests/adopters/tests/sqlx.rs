//! The sqlx recipe, on SQLite and on a real MariaDB.

use std::io::{BufRead, BufReader};
use std::process::{Child, Command, Stdio};

use sqlx::sqlite::{SqliteConnectOptions, SqliteJournalMode};
use tokenkeeper::store::Store;
use tokenkeeper::{Provider, http::StatusCode};
use tokenkeeper_adopters::sqlx::{mariadb, sqlite};
use tokenkeeper_reqwest::Client;
use tokenkeeper_test::{FakeServer, check_store};
use tokio::task::JoinSet;

struct Server(Child);

impl Drop for Server {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

/// It conforms, and four hosts then make one refresh a round.
async fn check<S: Store>(open: impl Fn() -> S) {
    check_store(&open).await.unwrap();
    let server = FakeServer::new();
    let site = server.listen().unwrap();
    let hosts = [(); 4].map(|()| {
        let builder = Client::builder(Provider::oauth2(site.url("/token"), "client"));
        let client = builder.origin(site.url("")).store(open()).build().unwrap();
        client.with_keeper(client.keeper().accounts(10).get("ann"))
    });
    hosts[0].keeper().sign_in(server.sign_in()).await.unwrap();
    for round in 1..=5 {
        server.kill_access_tokens();
        let requests = hosts.iter().cycle().take(40).map(|host| host.get("/api").send());
        for reply in JoinSet::from_iter(requests).join_all().await {
            assert_eq!(reply.unwrap().status(), StatusCode::OK);
        }
        assert_eq!(server.counters().refreshes, round);
    }
}

#[test]
fn it_has_under_100_lines() {
    assert!(include_str!("../src/sqlx/store.rs").lines().count() < 100);
}

#[tokio::test(flavor = "multi_thread")]
async fn on_sqlite() {
    let folder = tempfile::tempdir().unwrap();
    let options = SqliteConnectOptions::new().filename(folder.path().join("app.db"));
    let options = options.create_if_missing(true).journal_mode(SqliteJournalMode::Wal);
    let open = || sqlite::store::SqlStore(sqlite::Pool::connect_lazy_with(options.clone()));
    sqlx::query(sqlite::store::TABLE).execute(&open().0).await.unwrap();
    check(open).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn on_mariadb() {
    let folder = tempfile::tempdir().unwrap();
    std::fs::create_dir(folder.path().join("app")).unwrap();
    let port = std::net::TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port();
    let mut command = Command::new("mariadbd");
    command.args([
        "--no-defaults",
        "--user=root",
        "--skip-grant-tables",
        "--bind-address=127.0.0.1",
    ]);
    command.args(["--socket=socket", &format!("--port={port}"), "--datadir"]).arg(folder.path());
    let mut server =
        Server(command.stderr(Stdio::piped()).spawn().expect("mariadbd; see tests/run setup"));
    let mut log = BufReader::new(server.0.stderr.take().unwrap()).lines().map_while(Result::ok);
    assert!(log.any(|line| line.contains("ready for connections")));
    std::thread::spawn(move || log.count());

    let url = format!("mysql://root@127.0.0.1:{port}/app");
    let open = || mariadb::store::SqlStore(mariadb::Pool::connect_lazy(&url).unwrap());
    sqlx::query(mariadb::store::TABLE).execute(&open().0).await.unwrap();
    check(open).await;
}
