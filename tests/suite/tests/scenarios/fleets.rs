//! Running many accounts: listing, removing, watching and keeping them alive.

use std::collections::BTreeSet;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex, mpsc};
use std::time::Duration;

use futures_lite::future::{block_on, poll_once, zip};
use tokenkeeper::runtime::Task;
use tokenkeeper::{Accounts, Issued, Keeper, StoredAccount};
use tokenkeeper_suite::Place;

use crate::rig::*;

const DAY: u64 = 86_400;

fn host(rig: &Rig, folder: &tempfile::TempDir) -> Keeper {
    let store = Some(Place::File(folder.path().join("tokens.json")));
    Options { store, ..rig.options(rig.provider()) }.build(Kind::Ureq).unwrap().keeper().clone()
}

fn sign_in(rig: &Rig, accounts: &Accounts, count: usize) {
    for user in 0..count {
        block_on(accounts.get(&format!("user-{user}")).sign_in(rig.server.sign_in())).unwrap();
    }
}

fn list(accounts: &Accounts) -> Vec<StoredAccount> {
    let (mut all, mut cursor) = (Vec::new(), None);
    loop {
        let page = block_on(accounts.list(cursor.as_deref(), 3)).unwrap();
        assert!(page.accounts.len() <= 3);
        all.extend(page.accounts);
        cursor = page.next;
        if cursor.is_none() {
            return all;
        }
    }
}

/// As the first release would have written it.
fn forget_name(folder: &tempfile::TempDir, account: &StoredAccount) {
    let path = folder.path().join(format!("tokens.json.accounts/{}.json", account.hash()));
    let mut record: serde_json::Value =
        serde_json::from_slice(&std::fs::read(&path).unwrap()).unwrap();
    record.as_object_mut().unwrap().remove("account").unwrap();
    std::fs::write(path, record.to_string()).unwrap();
}

#[test]
fn accounts_are_listed_by_key_or_else_by_hash() {
    let (rig, folder) = (Rig::new(), tempfile::tempdir().unwrap());
    let names =
        |accounts| BTreeSet::from_iter(list(accounts).iter().map(|it| it.key().map(String::from)));
    let expected = BTreeSet::from_iter((0..7).map(|user| Some(format!("user-{user}"))));
    let [in_memory, first, restarted] =
        [rig.client(Kind::Ureq).keeper().clone(), host(&rig, &folder), host(&rig, &folder)]
            .map(|it| it.accounts(10));
    assert!(list(&first).is_empty());
    sign_in(&rig, &in_memory, 7);
    sign_in(&rig, &first, 7);
    assert_eq!([names(&in_memory), names(&restarted)], [expected.clone(), expected.clone()]);
    assert!(restarted.is_empty() && list(&restarted).iter().all(StoredAccount::is_signed_in));

    let old = list(&restarted).remove(0);
    forget_name(&folder, &old);
    assert_eq!((list(&restarted)[0].key(), list(&restarted)[0].hash()), (None, old.hash()));
    block_on(restarted.get(old.key().unwrap()).refresh()).unwrap();
    assert_eq!(names(&restarted), expected);
}

#[test]
fn a_removal_reaches_other_hosts_and_a_purge_leaves_nothing() {
    let (rig, folder) = (Rig::new(), tempfile::tempdir().unwrap());
    let [ours, theirs] = [(); 2].map(|()| host(&rig, &folder).accounts(10));
    sign_in(&rig, &theirs, 1);
    block_on(ours.remove("user-0")).unwrap();
    assert!(ours.is_empty() && !list(&ours)[0].is_signed_in());
    assert_eq!(
        block_on(theirs.get("user-0").refresh()).unwrap_err().kind(),
        ErrorKind::NeedsReauth
    );
    block_on(theirs.close()).unwrap();

    for key in ["user-0", "never seen"] {
        block_on(ours.purge(key)).unwrap();
    }
    assert_eq!(folder.path().join("tokens.json.accounts").read_dir().unwrap().count(), 0);
    assert_eq!(rig.token_calls(), 0);
}

#[test]
fn the_real_status_is_loaded_with_no_token_call() {
    let (rig, folder) = (Rig::new(), tempfile::tempdir().unwrap());
    sign_in(&rig, &host(&rig, &folder).accounts(10), 1);
    let accounts = host(&rig, &folder).accounts(10);
    assert_eq!(accounts.get("user-0").status().state, State::Empty);
    let status = |key| accounts.get(key).load_status_blocking();
    assert_eq!((status("user-0").state, status("user-0").signed_in), (State::Valid, true));
    assert_eq!((status("user-1").state, status("user-1").signed_in), (State::NeedsReauth, false));
    assert_eq!(rig.token_calls(), 0);
}

#[test]
fn one_stream_loses_no_accounts_need_to_sign_in() {
    let refuse =
        async |_| Err::<Issued<()>, _>(tokenkeeper::Error::new(ErrorKind::NeedsReauth, "no"));
    let accounts = Keeper::builder(refuse).build().accounts(10);
    let mut changes = accounts.changes();
    for user in 0..500 {
        block_on(accounts.get(&user.to_string()).token()).unwrap_err();
    }
    block_on(accounts.close()).unwrap();
    for user in 0..500 {
        assert!(
            matches!(changes.recv_blocking(), Some((key, Change::NeedsReauth(_))) if key == user.to_string())
        );
    }
    assert_eq!(changes.recv_blocking(), None);
}

#[test]
fn keep_alive_is_spread_out_and_done_once_by_two_hosts() {
    let (rig, folder) = (Rig::new(), tempfile::tempdir().unwrap());
    let first = host(&rig, &folder).accounts(100);
    sign_in(&rig, &first, 40);
    block_on(first.remove("user-0")).unwrap();
    block_on(first.close()).unwrap();
    forget_name(&folder, list(&first).iter().find(|it| it.is_signed_in()).unwrap());

    let hosts = [(); 2].map(|()| host(&rig, &folder).accounts(100));
    let calls_after = |days| {
        rig.advance(days * DAY);
        let round = |host: usize| hosts[host].keep_alive_once(Duration::from_secs(100 * DAY));
        assert_eq!(block_on(zip(round(0), round(1))), (Ok(()), Ok(())));
        rig.token_calls()
    };
    assert_eq!(calls_after(39), 0);
    assert!((1..39).contains(&calls_after(6)));
    assert_eq!([calls_after(5), calls_after(20)], [39, 39]);
    assert!(rig.server.counters().replays == 0 && hosts.iter().all(Accounts::is_empty));
}

#[test]
fn keep_alive_runs_until_the_accounts_are_dropped() {
    let rig = Rig::new();
    let accounts = rig.client(Kind::Ureq).keeper().accounts(10);
    sign_in(&rig, &accounts, 1);
    let mut running = Box::pin(accounts.keep_alive(Duration::from_secs(2 * DAY)));
    let mut changes = accounts.changes();
    assert!(block_on(poll_once(&mut running)).is_none());
    rig.advance(DAY);
    assert!(block_on(poll_once(&mut running)).is_none());
    assert_eq!(changes.recv_blocking(), Some(("user-0".into(), Change::Refreshed)));
    assert!(block_on(poll_once(&mut running)).is_none());
    drop(accounts);
    rig.advance(DAY);
    block_on(running);
}

#[test]
fn each_account_can_have_its_own_endpoint_and_one_that_fails_stops_no_other() {
    let (rig, broken, folder) = (Rig::new(), Rig::new(), tempfile::tempdir().unwrap());
    broken.route("/token", |_| {
        Response::builder().status(503).header("retry-after", "60").body(vec![]).unwrap()
    });
    let providers = (rig.provider(), broken.provider());
    let accounts = host(&rig, &folder).accounts_with(100, move |key| match key {
        "well" => Ok(providers.0.clone()),
        "unknown" => Err(tokenkeeper::Error::new(ErrorKind::Usage, "no such customer")),
        "mistyped" => Ok(Provider::oauth2("not a URL", "id")),
        _ => Ok(providers.1.clone()),
    });
    sign_in(&broken, &accounts, 20);
    for user in 0..20 {
        let error = block_on(accounts.get(&format!("user-{user}")).refresh()).unwrap_err();
        assert_eq!(error.message().contains("no call was made"), user >= 8);
    }
    block_on(accounts.get("well").sign_in(rig.server.sign_in())).unwrap();
    block_on(accounts.get("well").refresh()).unwrap();
    assert_eq!(rig.token_calls(), 1);

    let kind = |key| block_on(accounts.get(key).sign_in(rig.server.sign_in())).unwrap_err().kind();
    assert_eq!([kind("unknown"), kind("mistyped")], [ErrorKind::Usage, ErrorKind::Misconfigured]);
    assert_eq!(accounts.len(), 21);
}

#[test]
fn errors_that_are_each_about_one_call_never_open_the_breaker() {
    let rig = Rig::new();
    rig.route("/token", |_| {
        Response::builder().status(400).header("retry-after", "60").body(vec![]).unwrap()
    });
    let accounts = rig.client(Kind::Ureq).keeper().accounts(100);
    sign_in(&rig, &accounts, 20);
    for user in 0..20 {
        let error = block_on(accounts.get(&format!("user-{user}")).refresh()).unwrap_err();
        assert!(!error.message().contains("no call was made"));
    }
}

#[test]
fn a_set_limit_holds_and_a_sign_in_passes_the_queue() {
    let (calls, (release, released)) = (Arc::new(AtomicUsize::new(0)), mpsc::channel::<()>());
    let ((arrived, has_arrived), released, count) =
        (mpsc::channel(), Mutex::new(released), calls.clone());
    let refresher = move |_| {
        count.fetch_add(1, SeqCst);
        arrived.send(()).unwrap();
        released.lock().unwrap().recv().unwrap_err();
        Ok(Issued::new(1))
    };
    let keeper = Keeper::builder_blocking(refresher).policy(|it| it.max_concurrent_exchanges = 3);
    let accounts = keeper.build().accounts(100);
    let keepers = Vec::from_iter((0..20).map(|user| accounts.get(&user.to_string())));
    let mut waiting = Vec::from_iter(keepers.iter().map(|keeper| Box::pin(keeper.token())));
    waiting.iter_mut().for_each(|future| assert!(block_on(poll_once(future)).is_none()));
    has_arrived.iter().take(3).for_each(drop);
    block_on(accounts.get("new").sign_in(Issued::new(2))).unwrap();
    assert_eq!(calls.load(SeqCst), 3);
    drop(release);
    assert!(waiting.into_iter().all(|future| *block_on(future).unwrap() == 1));
    assert_eq!(calls.load(SeqCst), 20);
}

#[test]
fn a_renewal_that_cannot_start_is_an_error() {
    let keeper = Keeper::builder(async |_| Ok(Issued::new(()))).runtime(drop::<Task>).build();
    let error = block_on(keeper.accounts(1).get("a").token()).unwrap_err();
    assert!(error.kind() == ErrorKind::Transient && !error.reply_lost());
}

#[derive(Default)]
struct Names(Mutex<BTreeSet<String>>);

impl Names {
    fn note(&self, key: &metrics::Key) {
        let labels = key.labels().map(|label| format!(" {}={}", label.key(), label.value()));
        self.0.lock().unwrap().insert(key.name().to_owned() + &String::from_iter(labels));
    }
}

impl metrics::Recorder for Names {
    fn describe_counter(
        &self,
        _: metrics::KeyName,
        _: Option<metrics::Unit>,
        _: metrics::SharedString,
    ) {
    }
    fn describe_gauge(
        &self,
        _: metrics::KeyName,
        _: Option<metrics::Unit>,
        _: metrics::SharedString,
    ) {
    }
    fn describe_histogram(
        &self,
        _: metrics::KeyName,
        _: Option<metrics::Unit>,
        _: metrics::SharedString,
    ) {
    }

    fn register_counter(&self, key: &metrics::Key, _: &metrics::Metadata<'_>) -> metrics::Counter {
        self.note(key);
        metrics::Counter::noop()
    }

    fn register_gauge(&self, key: &metrics::Key, _: &metrics::Metadata<'_>) -> metrics::Gauge {
        self.note(key);
        metrics::Gauge::noop()
    }

    fn register_histogram(
        &self,
        key: &metrics::Key,
        _: &metrics::Metadata<'_>,
    ) -> metrics::Histogram {
        self.note(key);
        metrics::Histogram::noop()
    }
}

#[test]
fn metrics_name_no_account() {
    let (names, folder) = (Names::default(), tempfile::tempdir().unwrap());
    let keeper = Keeper::builder(async |_| Ok(Issued::new(1))).runtime(|task: Task| block_on(task));
    let accounts =
        keeper.store(tokenkeeper::FileStore::new(folder.path().join("a"))).build().accounts(1);
    metrics::with_local_recorder(&names, || block_on(accounts.get("alice").token()).unwrap());
    let expected = [
        "changes_total change=Refreshed",
        "exchange_limit",
        "exchange_seconds outcome=Ok",
        "exchanges_total reason=Missing outcome=Ok",
        "queue_seconds outcome=Ok",
        "store_seconds step=Load outcome=Ok",
        "store_seconds step=Lock outcome=Ok",
        "store_seconds step=Save outcome=Ok",
    ];
    assert_eq!(
        names.0.into_inner().unwrap(),
        expected.map(|name| format!("tokenkeeper_{name}")).into()
    );
}

#[test]
fn nothing_begins_after_close() {
    let (rig, folder) = (Rig::new(), tempfile::tempdir().unwrap());
    let first = host(&rig, &folder).accounts(100);
    sign_in(&rig, &first, 100);
    list(&first).iter().step_by(2).for_each(|account| forget_name(&folder, account));
    rig.advance(60 * DAY);

    let accounts = host(&rig, &folder).accounts(100);
    rig.hold("/token");
    let calls = std::thread::scope(|scope| {
        let round = scope.spawn(|| block_on(accounts.keep_alive_once(Duration::from_secs(DAY))));
        rig.wait_for("/token", 16);
        let mut close = Box::pin(accounts.close());
        assert!(block_on(poll_once(&mut close)).is_none());
        rig.release("/token");
        block_on(close).unwrap();
        let saved = list(&first).into_iter().map(|it| it.refreshed_at());
        let calls = (BTreeSet::from_iter(saved).len(), rig.token_calls());
        round.join().unwrap().unwrap();
        calls
    });
    assert_eq!((calls, rig.token_calls()), ((2, 16), 16));
    assert_eq!(block_on(accounts.get("user-0").refresh()).unwrap_err().kind(), ErrorKind::Usage);
    block_on(accounts.keep_alive(Duration::from_secs(DAY)));
}

#[test]
fn endpoints_that_hang_leave_room_for_one_that_works() {
    for (kind, endpoints, each) in [(Kind::Ureq, 5, 10), (Kind::Reqwest, 3, 128)] {
        let (rig, hanging) = (Rig::new(), Rig::new());
        let urls = [rig.url("/token"), hanging.url("/token?at=")];
        let accounts = rig.client(kind).keeper().accounts_with(1000, move |key| {
            let url = key.split_once(' ').map_or(urls[0].clone(), |it| urls[1].clone() + it.0);
            Ok(Provider::oauth2(url, "client").client_credentials())
        });
        hanging.hold("/token");
        let keepers = (0..endpoints * each).map(|it| accounts.get(&format!("{} {it}", it / each)));
        let keepers = Vec::from_iter(keepers);
        let mut waiting = Vec::from_iter(keepers.iter().map(|keeper| Box::pin(keeper.token())));
        waiting.iter_mut().for_each(|future| assert!(block_on(poll_once(future)).is_none()));
        hanging.wait_for("/token", if each == 10 { 40 } else { 256 });

        // The clock stands still, so no call stalls or times out.
        let ((done, is_done), well) = (mpsc::channel(), accounts.get("well"));
        std::thread::spawn(move || done.send(well.token_blocking().is_ok()));
        let is_served = is_done.recv_timeout(Duration::from_secs(20));
        hanging.release("/token");
        assert_eq!(is_served, Ok(true));
        assert!(waiting.into_iter().all(|future| block_on(future).is_ok()));
    }
}

#[test]
fn a_round_that_can_read_no_record_is_an_error() {
    let (rig, folder) = (Rig::new(), tempfile::tempdir().unwrap());
    let with_key = |byte| {
        use tokenkeeper::store::EncryptionKey;
        let (store, key) =
            (Place::File(folder.path().join("t")), EncryptionKey::new([byte; 32]).unwrap());
        let options = Options { store: Some(store), key: Some(key), ..rig.options(rig.provider()) };
        options.build(Kind::Ureq).unwrap().keeper().accounts(10)
    };
    sign_in(&rig, &with_key(1), 5);
    let error = block_on(with_key(2).keep_alive_once(Duration::from_secs(DAY))).unwrap_err();
    assert_eq!(error.record_fault(), Some(tokenkeeper::RecordFault::Encrypted));
    let faults =
        list(&with_key(2)).into_iter().map(|it| it.error().and_then(|it| it.record_fault()));
    assert!(faults.eq([error.record_fault(); 5]));
}

#[test]
fn one_record_that_cannot_be_read_stops_no_other() {
    let (rig, folder) = (Rig::new(), tempfile::tempdir().unwrap());
    let accounts = host(&rig, &folder).accounts(10);
    sign_in(&rig, &accounts, 7);
    let [unreadable, damaged] = [0, 1].map(|index| {
        folder.path().join(format!("tokens.json.accounts/{}.json", list(&accounts)[index].hash()))
    });
    std::fs::remove_file(&unreadable).unwrap();
    std::fs::create_dir(unreadable).unwrap();
    std::fs::write(damaged, "{").unwrap();

    rig.advance(DAY);
    block_on(accounts.keep_alive_once(Duration::from_secs(DAY))).unwrap();
    assert_eq!(rig.token_calls(), 5);
    let has_error = list(&accounts).into_iter().map(|it| it.error().is_some());
    assert!(has_error.eq([true, true, false, false, false, false, false]));
}

/// Runs a round of keep-alive, and moves the clock only for a rest between calls.
fn seconds_of_a_round(rig: &Rig, accounts: &Accounts) -> u64 {
    let (clock, began) = (rig.server.clock(), rig.server.clock().now().monotonic());
    std::thread::scope(|scope| {
        let round = scope.spawn(|| block_on(accounts.keep_alive_once(Duration::from_secs(DAY))));
        while !round.is_finished() {
            match clock.next_wake().filter(|rest| *rest < Duration::from_secs(1)) {
                Some(rest) => clock.advance(rest),
                None => std::thread::yield_now(),
            }
        }
        round.join().unwrap().unwrap();
    });
    (clock.now().monotonic() - began).as_secs()
}

#[test]
fn broken_accounts_slow_keep_alive_and_open_no_breaker() {
    let rig = Rig::new();
    let (accounts, server) = (rig.client(Kind::Ureq).keeper().accounts(200), rig.server.clone());
    for user in 0..132 {
        let tokens = match user {
            ..120 => Tokens::from_refresh_token("broken"),
            _ => rig.server.sign_in(),
        };
        block_on(accounts.get(&format!("{user:03}")).sign_in(tokens)).unwrap();
    }
    rig.route("/token", move |request| match form(request, "refresh_token").unwrap().as_str() {
        "broken" => reply(500, &[], ""),
        _ => server.handle(request).unwrap(),
    });
    rig.advance(DAY);
    assert!((15..60).contains(&seconds_of_a_round(&rig, &accounts)));
    assert_eq!((rig.token_calls(), rig.server.counters().token_calls), (132, 12));
}

#[test]
fn keep_alive_heeds_a_wait_that_the_server_asks_of_everyone() {
    let rig = Rig::new();
    let accounts = rig.client(Kind::Ureq).keeper().accounts(200);
    sign_in(&rig, &accounts, 100);
    rig.route("/token", |_| reply(503, &[("retry-after", "60")], ""));
    rig.advance(DAY);
    seconds_of_a_round(&rig, &accounts);
    assert!((8..=16).contains(&rig.token_calls()), "{}", rig.token_calls());
}

#[test]
fn accounts_are_listed_on_a_tokio_runtime_with_no_timers() {
    let folder = tempfile::tempdir().unwrap();
    let keeper = Keeper::builder(async |_| Ok(Issued::new(1))).runtime(tokenkeeper::runtime::Tokio);
    let accounts =
        keeper.store(tokenkeeper::FileStore::new(folder.path().join("a"))).build().accounts(1);
    tokio::runtime::Builder::new_current_thread().build().unwrap().block_on(async {
        accounts.get("ann").token().await.unwrap();
        for _ in 0..20 {
            assert_eq!(accounts.list(None, 10).await.unwrap().accounts.len(), 1);
        }
    });
}

#[test]
fn keep_alive_evicts_no_account_that_a_caller_has_asked_for_meanwhile() {
    let (rig, folder) = (Rig::new(), tempfile::tempdir().unwrap());
    sign_in(&rig, &host(&rig, &folder).accounts(10), 2);
    rig.advance(20 * DAY);
    let accounts = host(&rig, &folder).accounts(10);
    let (server, caller) = (rig.server.clone(), accounts.clone());
    // Both accounts are in memory by the second call, and neither refresh has ended.
    let has_called = AtomicUsize::new(0);
    let both = std::sync::Barrier::new(2);
    rig.route("/token", move |request| {
        if has_called.fetch_add(1, SeqCst) == 1 {
            caller.get("user-0");
        }
        both.wait();
        server.handle(request).unwrap()
    });
    accounts.keep_alive_once_blocking(Duration::from_secs(30 * DAY)).unwrap();
    assert_eq!((accounts.len(), accounts.evict("user-0")), (1, true));
}

#[test]
fn an_account_with_no_provider_says_so_for_every_audience() {
    let rig = Rig::new();
    let provider = rig.provider().audience(tokenkeeper::Audience::new("a").scopes(["a"]));
    let unknown =
        |_: &str| Err(tokenkeeper::Error::new(ErrorKind::Misconfigured, "no such tenant"));
    let accounts = rig.client_of(Kind::Ureq, provider).keeper().accounts_with(1, unknown);
    assert_says(&accounts.get("ann").audience("a").unwrap_err(), "no such tenant");
}

#[test]
fn keep_alive_passes_over_an_account_whose_provider_depends_on_a_name_that_is_not_stored() {
    let (rig, folder) = (Rig::new(), tempfile::tempdir().unwrap());
    let first = host(&rig, &folder).accounts(10);
    sign_in(&rig, &first, 2);
    forget_name(&folder, &list(&first)[0]);
    rig.advance(60 * DAY);
    let provider = rig.provider();
    let accounts = host(&rig, &folder).accounts_with(10, move |_| Ok(provider.clone()));
    accounts.keep_alive_once_blocking(Duration::from_secs(DAY)).unwrap();
    assert_eq!(rig.token_calls(), 1);
}

#[test]
fn keep_alive_reaches_every_account_through_one_slot_and_a_slow_endpoint() {
    let rig = Rig::new();
    let mut options = rig.options(rig.provider());
    options.policy.max_concurrent_exchanges = 1;
    let accounts = options.build(Kind::Ureq).unwrap().keeper().accounts(20);
    sign_in(&rig, &accounts, 16);
    rig.advance(DAY);
    let (server, ticks) = (rig.server.clone(), AtomicUsize::new(0));
    rig.route("/token", move |request| {
        // The second call ends just as the first of a queue would time out.
        if ticks.fetch_add(1, SeqCst) < 2 {
            server.clock().advance(Duration::from_secs(15));
        }
        server.handle(request).unwrap()
    });
    accounts.keep_alive_once_blocking(Duration::from_secs(DAY)).unwrap();
    assert_eq!(rig.token_calls(), 16);
}

#[test]
fn a_round_reports_each_account_once_and_an_imported_token_is_due_at_once() {
    let (rig, folder) = (Rig::new(), tempfile::tempdir().unwrap());
    rig.server.set_rotation(false);
    let accounts = host(&rig, &folder).accounts(10);
    sign_in(&rig, &accounts, 2);
    let import = |key, token| accounts.get(key).sign_in_blocking(Tokens::from_refresh_token(token));
    import("imported", rig.server.sign_in().refresh_token().unwrap().to_owned()).unwrap();
    import("dead", "dead".into()).unwrap();
    let damaged = list(&accounts).into_iter().find(|it| it.key() == Some("user-0")).unwrap();
    let path = folder.path().join(format!("tokens.json.accounts/{}.json", damaged.hash()));
    std::fs::write(path, "oops").unwrap();
    let server = rig.server.clone();
    rig.route("/token", move |call| match form(call, "refresh_token").as_deref() {
        Some("dead") => reply(400, &[], r#"{"error":"invalid_grant"}"#),
        _ => server.handle(call).unwrap(),
    });

    let worker = host(&rig, &folder).accounts(10);
    let round = || worker.keep_alive_round_blocking(Duration::from_secs(30 * DAY)).unwrap();
    let names = |it: &[(String, tokenkeeper::Error)]| {
        Vec::from_iter(it.iter().map(|(name, error)| (name.clone(), error.kind())))
    };
    let report = round();
    assert_eq!((&report.refreshed[..], report.not_due), (&["imported".to_owned()][..], 1));
    assert_eq!(names(&report.failed), [("dead".into(), ErrorKind::NeedsReauth)]);
    assert_eq!(names(&report.passed_over), [(damaged.hash().into(), ErrorKind::Store)]);
    assert!(!format!("{report:?}").contains("imported"));
    assert_eq!((round().not_due, rig.token_calls()), (3, 2));
}

#[test]
fn closing_says_which_accounts_are_unsaved_and_prints_no_key() {
    let save = |_: &str, _: &[u8]| Err("the disk is full".into());
    let store = tokenkeeper::store::CallbackStore::new(|_| Ok(None), save);
    let keeper = Keeper::builder(async |_| Ok(Issued::new(1))).store(store).policy(|policy| {
        (policy.save_patience, policy.store_interval) = (Duration::ZERO, Duration::from_millis(10));
        policy.wait_timeout = Duration::from_millis(300);
    });
    let accounts = keeper.build().accounts(100);
    let keys = Vec::from_iter((0..12).map(|user| format!("user-{user}")));
    keys.iter().for_each(|key| drop(accounts.get(key).sign_in_blocking(Issued::new(0))));
    accounts.get("idle");
    let error = accounts.close_blocking().unwrap_err();
    assert_says(&error, "unsaved: 12 (");
    assert!(!format!("{error:?}").contains("user-"));
    assert_eq!(accounts.unsaved(), keys);
}

#[test]
fn a_listing_says_who_must_reconnect_and_agrees_with_a_call() {
    use tokenkeeper::ReauthReason::*;
    let (rig, folder) = (Rig::new(), tempfile::tempdir().unwrap());
    let provider = rig.provider().scopes(["a"]);
    let with =
        |provider: Provider| host(&rig, &folder).accounts_with(10, move |_| Ok(provider.clone()));
    let (accounts, began) = (with(provider.clone()), rig.server.clock().now().wall());
    for key in ["well", "removed", "refused"] {
        accounts.get(key).sign_in_blocking(rig.server.sign_in()).unwrap();
    }
    let lone = tokens(serde_json::json!({ "access_token": "a", "expires_in": 30 }));
    accounts.get("expired").sign_in_blocking(lone).unwrap();
    let other = |key, provider| with(provider).get(key).sign_in_blocking(rig.server.sign_in());
    other("narrow", rig.provider()).unwrap();
    other("foreign", Provider::oauth2(rig.url("/token"), "another")).unwrap();
    rig.advance(10);
    accounts.remove_blocking("removed").unwrap();
    rig.advance(10);
    rig.server.set_revoked(true);
    accounts.get("refused").refresh_blocking().unwrap_err();
    // The caller hears of a refusal before the store does.
    accounts.close_blocking().unwrap();
    rig.advance(20);

    let restarted = with(provider);
    let listed = list(&restarted);
    assert_eq!(listed.len(), 6);
    for account in listed {
        let (key, after) =
            (account.key().unwrap(), |count| Some(began + Duration::from_secs(count)));
        let expected = match key {
            "removed" => Some((SignedOut, after(10))),
            "refused" => Some((Refused, after(20))),
            "expired" => Some((NoRefreshToken, after(30))),
            "narrow" => Some((OtherSettings, None)),
            _ => None,
        };
        assert_eq!(account.reauth().map(|it| (it.reason, it.since)), expected, "{key}");
        assert_eq!(account.is_signed_in(), key == "well", "{key}");
        let keeper = restarted.get(key);
        let call = if key == "well" { keeper.token_blocking() } else { keeper.refresh_blocking() };
        let told = account.error().map(|it| it.kind()).or(expected.map(|_| ErrorKind::NeedsReauth));
        assert_eq!(call.err().map(|it| it.kind()), told, "{key}");
        assert!(key != "well" || account.granted_scopes() == ["a"]);
        assert!(key != "refused" || account.reauth().unwrap().message.contains("invalid_grant"));
    }
}

#[test]
fn with_a_bound_on_staleness_a_purge_reaches_every_host_and_is_not_undone() {
    let (rig, folder) = (Rig::new(), tempfile::tempdir().unwrap());
    let mut options = rig.options(rig.provider());
    options.store = Some(Place::File(folder.path().join("tokens.json")));
    options.policy.max_staleness = Some(Duration::from_secs(30));
    let [ours, idle, refreshing] =
        [(); 3].map(|()| options.clone().build(Kind::Ureq).unwrap().keeper().accounts(10));
    sign_in(&rig, &idle, 1);
    refreshing.get("user-0").token_blocking().unwrap();
    ours.purge_blocking("user-0").unwrap();
    assert_eq!(
        refreshing.get("user-0").refresh_blocking().unwrap_err().kind(),
        ErrorKind::NeedsReauth
    );
    rig.advance(30);
    assert_eq!(idle.get("user-0").token_blocking().unwrap_err().kind(), ErrorKind::NeedsReauth);
    assert!(list(&ours).is_empty() && rig.token_calls() == 0);
}
