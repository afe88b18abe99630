//! G12: ten thousand accounts at once, in a process that may open 1,024 files.

use std::collections::HashMap;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::os::unix::process::CommandExt;
use std::process::Command;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use serde_json::{Value, json};
use tokenkeeper::http::Response;
use tokenkeeper_test::Loopback;

use crate::backends::{Backend, Watched};
use crate::process::{Process, eventually};

const ACCOUNTS: usize = 10_000;
const FLEET: &str = env!("CARGO_BIN_EXE_fleet");

/// Answers in 50 ms. An account's refresh tokens are single-use.
struct Endpoint(Loopback, Arc<Mutex<Books>>);

#[derive(Default)]
struct Books {
    next: HashMap<String, u32>,
    calls: usize,
    replays: usize,
    in_flight: usize,
    peak: usize,
    /// With this many calls in flight, it answers with this status and `Retry-After`.
    fails: Option<(usize, u16, Option<u32>)>,
}

impl Endpoint {
    fn start() -> Self {
        let shared = Arc::<Mutex<Books>>::default();
        let theirs = shared.clone();
        let site = Loopback::serve(move |call| {
            let (_, token) =
                form_urlencoded::parse(call.body()).find(|it| it.0 == "refresh_token")?;
            let ((user, serial), mut books) = (token.split_once(':')?, theirs.lock().unwrap());
            books.calls += 1;
            if let Some((_, status, wait)) = books.fails.filter(|it| books.in_flight >= it.0) {
                let reply = Response::builder().status(status);
                return wait
                    .into_iter()
                    .fold(reply, |it, wait| it.header("retry-after", wait))
                    .body(vec![])
                    .ok();
            }
            let next = books.next.entry(user.into()).or_default();
            if serial != next.to_string() {
                books.replays += 1;
                return Response::builder()
                    .status(400)
                    .body(br#"{"error":"invalid_grant"}"#.into())
                    .ok();
            }
            *next += 1;
            let reply = json!({ "access_token": "a", "refresh_token": format!("{user}:{next}"), "expires_in": 3600 });
            books.in_flight += 1;
            books.peak = books.peak.max(books.in_flight);
            drop(books);
            std::thread::sleep(Duration::from_millis(50));
            theirs.lock().unwrap().in_flight -= 1;
            Some(Response::new(reply.to_string().into()))
        });
        Self(site.unwrap(), shared)
    }

    fn books(&self) -> MutexGuard<'_, Books> {
        self.1.lock().unwrap()
    }

    fn run(
        &self,
        mut command: Command,
        client: &str,
        accounts: usize,
        store: Option<&str>,
    ) -> Process {
        command.args([client, &self.0.url("/token"), &accounts.to_string()]).args(store);
        let mut process = Process::start(&mut command);
        assert_eq!(process.line(), "ready");
        process
    }

    fn fleet(&self, client: &str, accounts: usize, store: Option<&str>) -> Process {
        let mut command = Command::new("prlimit");
        command.args(["--nofile=1024", FLEET]);
        self.run(command, client, accounts, store)
    }

    fn signed_in(&self, client: &str, accounts: usize, store: Option<&str>) -> Process {
        let mut process = self.fleet(client, accounts, store);
        let signed_in = ask(&mut process, "sign_in");
        assert_eq!(signed_in["outcomes"], json!({ "Ok": accounts }), "{store:?}: {signed_in}");
        store.map(|_| ask(&mut process, "restart"));
        process
    }
}

fn ask(process: &mut Process, line: &str) -> Value {
    process.say(line);
    process.json()
}

fn burst(client: &str, store: Option<&str>) {
    let endpoint = Endpoint::start();
    let report = ask(&mut endpoint.signed_in(client, ACCOUNTS, store), "token");
    let books = endpoint.books();
    println!("{client} on {store:?}: {} calls, {} at once, {report}", books.calls, books.peak);
    assert_eq!((&report["outcomes"], books.calls), (&json!({ "Ok": ACCOUNTS }), ACCOUNTS));
    assert!(books.peak <= 256 && (4..=64).contains(&report["threads"].as_u64().unwrap()));
}

fn burst_on_every_store(client: &str, servers: &[fn() -> Backend]) {
    burst(client, None);
    burst(
        client,
        Some(&format!("file:{}/tokens.json", tempfile::tempdir().unwrap().path().display())),
    );
    servers.iter().for_each(|start| burst(client, Some(&start().url())));
}

#[test]
#[ignore = "needs Redis, PostgreSQL and prlimit; tests/run real"]
fn a_burst_is_served_within_bounds_on_reqwest() {
    burst_on_every_store("reqwest", &Backend::ALL);
}

#[test]
#[ignore = "needs Redis, PostgreSQL and prlimit; tests/run real"]
fn a_burst_is_served_within_bounds_on_ureq() {
    burst_on_every_store("ureq", &[Backend::redis, Backend::postgres]);
}

#[test]
#[ignore = "needs Redis and prlimit; tests/run real"]
fn a_failing_endpoint_is_spared_and_all_recover() {
    let redis = Backend::redis();
    let cases = [
        ("reqwest", None, 503, Some(3)),
        ("reqwest", Some(redis.url()), 502, None),
        ("ureq", None, 500, None),
    ];
    for (client, store, status, wait) in cases {
        let endpoint = Endpoint::start();
        let mut fleet = endpoint.signed_in(client, ACCOUNTS, store.as_deref());
        endpoint.books().fails = Some((0, status, wait));
        for _ in 0..2 {
            assert_eq!(ask(&mut fleet, "token")["outcomes"], json!({ "Transient": ACCOUNTS }));
        }
        let calls = std::mem::take(&mut *endpoint.books()).calls;
        println!("{client}, {status}: {calls} calls");
        assert!(calls <= 600);
        eventually("all recover", || ask(&mut fleet, "token")["outcomes"]["Ok"] == ACCOUNTS);
        assert_eq!(endpoint.books().calls, ACCOUNTS);
    }
}

#[test]
#[ignore = "needs prlimit; tests/run real"]
fn the_limit_drops_to_what_the_endpoint_takes() {
    for (takes, accounts, wait) in [(5, 600, None), (20, 2000, Some(1))] {
        let endpoint = Endpoint::start();
        let mut fleet = endpoint.signed_in("reqwest", accounts, None);
        endpoint.books().fails = Some((takes, 429, wait));
        let report = ask(&mut fleet, "token");
        eventually("all are served", || ask(&mut fleet, "token")["outcomes"]["Ok"] == accounts);
        let throttled = endpoint.books().calls - accounts;
        println!("it takes {takes}: {throttled} throttled calls for {accounts} accounts, {report}");
        assert!(
            throttled <= 300
                && report["outcomes"]["Ok"].as_u64().unwrap() as usize >= accounts - 200
        );
    }
}

#[test]
#[ignore = "needs Redis, PostgreSQL and prlimit; tests/run real"]
fn three_hosts_make_one_call_for_each_account() {
    for backend in [Backend::cluster(), Backend::postgres()] {
        let (endpoint, url) = (Endpoint::start(), backend.url());
        drop(endpoint.signed_in("reqwest", 2000, Some(&url)));
        let mut hosts =
            ["reqwest", "reqwest", "ureq"].map(|client| endpoint.fleet(client, 2000, Some(&url)));
        hosts.iter_mut().for_each(|host| host.say("token"));
        hosts
            .iter_mut()
            .for_each(|host| assert_eq!(host.json()["outcomes"], json!({ "Ok": 2000 })));
        assert_eq!(endpoint.books().calls, 2000);
    }
}

#[test]
#[ignore = "needs Redis and prlimit; tests/run real"]
fn a_failover_in_a_burst_signs_nobody_out() {
    let (endpoint, mut watched) = (Endpoint::start(), Watched::start());
    let mut fleet = endpoint.signed_in("reqwest", 3000, Some(&watched.url()));
    watched.servers[0].run::<u32>(&["WAIT", "1", "0"]);
    fleet.say("token");
    eventually("the burst is under way", || endpoint.books().calls > 1000);
    watched.servers[0].kill();
    println!("during the failover: {}", fleet.json());
    eventually("all recover", || ask(&mut fleet, "token")["outcomes"]["Ok"] == 3000);
    assert_eq!(endpoint.books().calls, 3000);
    assert_eq!(ask(&mut fleet, "refresh")["outcomes"], json!({ "Ok": 3000 }));
    assert_eq!(endpoint.books().replays, 0);
}

#[test]
#[ignore = "needs Redis, PostgreSQL and prlimit; tests/run real"]
fn running_out_of_threads_or_files_is_an_error() {
    let (folder, redis, postgres) =
        (tempfile::tempdir().unwrap(), Backend::redis(), Backend::postgres());
    let program = folder.path().join("fleet");
    std::fs::set_permissions(&folder, PermissionsExt::from_mode(0o777)).unwrap();
    std::fs::copy(FLEET, &program).unwrap();
    // Root has no limit on threads.
    let user = Some(program.metadata().unwrap().uid()).filter(|ours| *ours != 0).unwrap_or(54_321);
    let file = format!("file:{}/tokens.json", folder.path().display());
    let (endpoint, log) = (Endpoint::start(), folder.path().join("log"));
    for store in [None, Some(file), Some(redis.url()), Some(postgres.url())] {
        for (client, limit) in [
            ("reqwest", "--nproc=1:"),
            ("ureq", "--nproc=1:"),
            ("reqwest", "--nofile=3:"),
            ("ureq", "--nofile=3:"),
        ] {
            *endpoint.books() = Books::default();
            let mut command = Command::new(&program);
            command.uid(user).stderr(std::fs::File::create(&log).unwrap());
            let mut fleet = endpoint.run(command, client, 50, store.as_deref());
            let pid = fleet.child.id().to_string();
            let set = |limit: &str| {
                Command::new("prlimit")
                    .uid(user)
                    .args(["--pid", &pid, limit])
                    .status()
                    .unwrap()
                    .success()
            };
            assert!(set(limit));
            ask(&mut fleet, "sign_in");
            assert!(
                ask(&mut fleet, "token")["outcomes"]["Ok"].is_null(),
                "{client} {limit} {store:?}"
            );
            assert!(set(&limit.replace(['1', '3'], "1000")));
            eventually("all recover", || ask(&mut fleet, "token")["outcomes"]["Ok"] == 50);
            ask(&mut fleet, "restart");
            assert!(fleet.finish().success());
            assert_eq!(std::fs::read_to_string(&log).unwrap(), "", "{client} {limit} {store:?}");
        }
    }
}
