//! Many accounts in a process of their own, for the tests to measure. The settings are the default
//! ones, but that callers wait longer: how fast a burst is served is the benchmark's question.
//!
//! usage: `fleet reqwest|ureq ENDPOINT ACCOUNTS [STORE]`
//!
//! It reads lines. `sign_in` gives account N the refresh token `N:0`, `restart` makes a new client,
//! and `token` and `refresh` ask that of every account in the same instant. Each is answered with
//! the counts of its outcomes, and the most threads that the process has had.

use std::collections::BTreeMap;
use std::error::Error;
#[cfg(unix)]
use std::os::unix::fs::MetadataExt;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};

use serde_json::json;
use tokenkeeper::transport::Adapter;
use tokenkeeper::{Accounts, ClientBuilder, FileStore, Provider, Tokens};
use tokenkeeper_suite::{Place, runtime};

type BoxError = Box<dyn Error + Send + Sync>;

static THREADS: AtomicUsize = AtomicUsize::new(0);

fn main() -> Result<(), BoxError> {
    let arguments = Vec::from_iter(std::env::args().skip(1));
    let [kind, endpoint, count, store @ ..] = &arguments[..] else { return Err("usage".into()) };
    let (count, provider) = (count.parse::<usize>()?, Provider::oauth2(endpoint, "fleet"));
    let open = || -> Result<Accounts, BoxError> {
        let (provider, store) = (provider.clone(), store.first());
        Ok(match kind.as_str() {
            "ureq" => {
                build(tokenkeeper_ureq::Client::builder(provider), store)?.keeper().accounts(count)
            }
            _ => build(tokenkeeper_reqwest::Client::builder(provider), store)?
                .keeper()
                .accounts(count),
        })
    };
    #[cfg(unix)]
    std::thread::spawn(count_threads);
    let (runtime, mut accounts) = (runtime(), open()?);
    println!("ready");
    for line in std::io::stdin().lines() {
        let (line, began) = (line?, Instant::now());
        if line == "restart" {
            runtime.block_on(accounts.close())?;
            accounts = open()?;
        }
        let ask = |user: usize| {
            let (keeper, line) = (accounts.get(&user.to_string()), line.clone());
            runtime.spawn(async move {
                match line.as_str() {
                    "sign_in" => {
                        keeper.sign_in(Tokens::from_refresh_token(format!("{user}:0"))).await
                    }
                    "refresh" => keeper.refresh().await.map(drop),
                    "token" => keeper.token().await.map(drop),
                    _ => Ok(()),
                }
            })
        };
        let (mut outcomes, mut example) = (BTreeMap::new(), None);
        for task in Vec::from_iter((0..count).map(ask)) {
            let error = runtime.block_on(task)?.err();
            let name = error.as_ref().map_or("Ok".into(), |error| format!("{:?}", error.kind()));
            *outcomes.entry(name).or_insert(0) += 1;
            example = example.or(error.map(|error| error.to_string()));
        }
        let (threads, seconds) = (THREADS.load(Relaxed), began.elapsed().as_secs_f32());
        println!(
            "{}",
            json!({ "outcomes": outcomes, "threads": threads, "seconds": seconds, "example": example })
        );
    }
    Ok(())
}

fn build<A: Adapter>(builder: ClientBuilder<A>, store: Option<&String>) -> Result<A, BoxError> {
    let builder = builder.origin("http://127.0.0.1").policy(|policy| policy.wait_timeout *= 3);
    let builder = match store.map(|store| Place::parse(store)).transpose()? {
        Some(Place::File(path)) => builder.store(FileStore::new(path)),
        Some(Place::Redis(store)) => builder.store(store),
        Some(Place::Postgres(store)) => builder.store(store),
        None => builder,
    };
    Ok(builder.build()?)
}

#[cfg(unix)]
fn count_threads() {
    loop {
        // A folder has two links, and one more for each folder in it.
        let threads = std::fs::metadata("/proc/self/task").map_or(0, |it| it.nlink() as usize - 2);
        THREADS.fetch_max(threads, Relaxed);
        std::thread::sleep(Duration::from_millis(2));
    }
}
