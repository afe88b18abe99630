//! What an idle keeper costs its host. It counts the process's threads, so it is the only test here.

#![cfg(target_os = "linux")]

use std::time::{Duration, Instant};
use std::{fs, thread};

use tokenkeeper_reqwest::{Client, Issued, Keeper, Provider};
use tokenkeeper_test::FakeServer;

/// Only a failing test ever waits this long.
const STUCK: Duration = Duration::from_secs(60);

fn our_threads() -> usize {
    let name = |task: fs::DirEntry| fs::read_to_string(task.path().join("comm")).ok();
    let names = fs::read_dir("/proc/self/task").unwrap().flatten().filter_map(name);
    names.filter(|name| name.starts_with("tokenkeeper")).count()
}

#[test]
fn no_thread_remains_after_the_last_renewal_and_the_next_still_works() {
    let server = FakeServer::new();
    let site = server.listen().unwrap();
    let provider = Provider::oauth2(site.url("/token"), "client");
    let client = Client::builder(provider).origin(site.url("")).seed(server.sign_in());
    let client = client.build().unwrap();
    let own = Keeper::builder(async |_| {
        tokio::time::sleep(Duration::from_millis(1)).await;
        Ok(Issued::new(7))
    });
    let own = own.build();
    let renew = || {
        client.keeper().refresh_blocking().unwrap();
        own.refresh_blocking().unwrap();
    };

    assert_eq!(our_threads(), 0);
    renew();
    assert_ne!(our_threads(), 0);
    let began = Instant::now();
    while our_threads() > 0 {
        assert!(began.elapsed() < STUCK, "{} threads remain", our_threads());
        thread::sleep(Duration::from_millis(100));
    }
    println!("the last thread ended after {:?}", began.elapsed());
    renew();
}
