//! A program that ends, or whose runtime stands still, while a refresh is in flight.

use std::sync::mpsc;
use std::time::Duration;

use futures_lite::future::block_on;
use tokenkeeper::store::{DEFAULT_KEY, Store};
use tokenkeeper::{FileStore, Issued};
use tokenkeeper_reqwest::{Client, reqwest::Client as Http};
use tokio::runtime::{Builder, Runtime};

use crate::host::Host;
use crate::rig::*;

fn runtimes() -> [Runtime; 2] {
    [Builder::new_multi_thread(), Builder::new_current_thread()]
        .map(|mut it| it.enable_all().build().unwrap())
}

fn options(host: &Host) -> Options {
    let mut options = Options { clock: None, ..host.options() };
    options.policy.min_refresh_gap = Duration::ZERO;
    options
}

/// The next request starts an early refresh.
fn sign_in_due(host: &Host, client: &AnyClient) {
    let due = Issued::from(host.rig.server.sign_in()).refresh_in(Duration::ZERO);
    block_on(client.keeper().sign_in(due)).unwrap();
}

/// With the adapter's own HTTP settings, and with the user's.
fn clients(host: &Host) -> [Client; 2] {
    let builder = || Client::builder(host.rig.provider());
    let own = builder().http(Http::builder().no_proxy());
    let own = own.token_http(Http::builder().no_proxy());
    [builder(), own].map(|it| options(host).finish(it).unwrap())
}

/// The reply comes only once the runtime has begun to drop its tasks.
fn release_at_shutdown(host: &Host, runtime: Runtime) {
    let (alive, dropped) = mpsc::channel::<()>();
    runtime.spawn(async move {
        std::future::pending::<()>().await;
        drop(alive)
    });
    std::thread::scope(|scope| {
        scope.spawn(move || {
            // On one thread, the task that waits may be dropped before this one.
            let _ = dropped.recv_timeout(Duration::from_millis(200));
            host.rig.release("/token");
        });
        drop(runtime);
        assert_eq!(host.record()["revision"], 1);
    });
}

#[test]
fn a_runtime_that_shuts_down_waits_for_the_rotation_to_be_saved() {
    for index in 0..2 {
        for runtime in runtimes() {
            let host = Host::new();
            let client = clients(&host)[index].clone();
            // This leaves a connection to the token endpoint's host in the pool.
            runtime.block_on(async {
                client.get("/api").public().send().await.unwrap().bytes().await.unwrap()
            });
            sign_in_due(&host, &AnyClient::Reqwest(client.clone()));
            host.rig.hold("/token");
            runtime.block_on(async move { client.keeper().token().await.map(drop).unwrap() });
            // The runtime stands still, and the call still leaves.
            host.rig.wait_for("/token", 1);
            release_at_shutdown(&host, runtime);
        }
    }
}

#[test]
fn it_waits_for_tower_and_for_a_refresher_of_ones_own_too() {
    let [first, second] = runtimes();
    let host = Host::new();
    let client = options(&host).build(Kind::Tower).unwrap();
    sign_in_due(&host, &client);
    host.rig.hold("/token");
    first.block_on(async move { client.keeper().token().await.map(drop).unwrap() });
    host.rig.wait_for("/token", 1);
    release_at_shutdown(&host, first);

    let host = Host::new();
    let (public, url) = (host.rig.client(Kind::Ureq), host.rig.url("/token"));
    let keeper = tokenkeeper::Keeper::builder_blocking(move |_| {
        Ok(Issued::new(public.get(&url).unwrap().status().as_u16()))
    });
    let keeper = keeper
        .store(FileStore::new(&host.path))
        .policy(|it| it.min_refresh_gap = Duration::ZERO)
        .build();
    block_on(keeper.sign_in(Issued::new(0).refresh_in(Duration::ZERO))).unwrap();
    host.rig.hold("/token");
    second.block_on(async move { keeper.token().await.map(drop).unwrap() });
    host.rig.wait_for("/token", 1);
    release_at_shutdown(&host, second);
}

#[test]
fn it_waits_for_a_renewal_that_another_thread_had_started() {
    let ([runtime, _], host) = (runtimes(), Host::new());
    let client = options(&host).build(Kind::Reqwest).unwrap();
    sign_in_due(&host, &client);
    host.rig.hold("/token");
    block_on(client.keeper().token()).unwrap();
    host.rig.wait_for("/token", 1);
    runtime.block_on(async { futures_lite::future::poll_once(client.keeper().refresh()).await });
    release_at_shutdown(&host, runtime);
}

#[test]
fn it_does_not_wait_for_a_lock_and_starts_no_exchange_afterwards() {
    for runtime in runtimes() {
        let host = Host::new();
        let client = options(&host).build(Kind::Reqwest).unwrap();
        sign_in_due(&host, &client);
        let held = block_on(FileStore::new(&host.path).lock(DEFAULT_KEY)).unwrap();
        runtime.block_on(client.keeper().token()).unwrap();
        drop(runtime);
        assert_eq!(client.keeper().status().state, State::Valid);
        drop(held);
        block_on(client.keeper().close()).unwrap();
        assert_eq!(host.rig.token_calls(), 0);
    }
}

#[test]
fn it_gives_up_on_a_server_that_does_not_answer() {
    let ([runtime, _], host) = (runtimes(), Host::new());
    let mut options = options(&host);
    options.policy.wait_timeout = Duration::from_secs(1);
    let client = options.build(Kind::Reqwest).unwrap();
    sign_in_due(&host, &client);
    host.rig.hold("/token");
    runtime.block_on(client.keeper().token()).unwrap();
    host.rig.wait_for("/token", 1);
    drop(runtime);
    assert_eq!(client.keeper().status().state, State::Refreshing);
    host.rig.release("/token");
}

#[test]
fn a_running_runtime_is_never_blocked() {
    let ([_, runtime], host) = (runtimes(), Host::new());
    let client = options(&host).build(Kind::Reqwest).unwrap();
    sign_in_due(&host, &client);
    host.rig.hold("/token");
    runtime.block_on(async {
        client.keeper().token().await.unwrap();
        host.rig.wait_for("/token", 1);
        drop(client);
        tokio::task::yield_now().await;
        assert_eq!(host.record()["revision"], 0);
    });
    release_at_shutdown(&host, runtime);
}

on_every_adapter!(a_request_can_wait_for_the_early_refresh_that_it_starts);

fn a_request_can_wait_for_the_early_refresh_that_it_starts(kind: Kind) {
    let host = Host::signed_in();
    let mut options = host.options();
    options.policy.wait_for_early_refresh = true;
    let client = options.build(kind).unwrap();
    assert_eq!(status(client.get("/api")), 200);
    host.rig.advance(3400);
    host.rig.hold("/token");
    let starter = in_background(&client, "/starter");
    host.rig.wait_for("/token", 1);
    assert_eq!((status(client.get("/api")), host.rig.seen("/starter").len()), (200, 0));
    host.rig.release("/token");
    assert_eq!((status(starter.join().unwrap()), &host.record()["revision"]), (200, &1.into()));
}

#[test]
fn a_keeper_with_no_store_holds_no_runtime_up() {
    let rig = Rig::new();
    let runtime = Builder::new_current_thread().build().unwrap();
    let keeper = rig.client(Kind::Ureq).keeper().clone();
    rig.hold("/token");
    runtime.block_on(async {
        assert!(futures_lite::future::poll_once(keeper.refresh()).await.is_none());
    });
    let tasks = runtime.metrics().num_alive_tasks();
    rig.release("/token");
    assert_eq!(tasks, 0);
}
