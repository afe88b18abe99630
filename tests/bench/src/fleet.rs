//! Ten thousand accounts that all need a token at once, beside a client that only makes the calls.

use std::sync::Arc;
use std::time::{Duration, Instant};

use rustix::time::{ClockId, clock_gettime};
use tokenkeeper_postgres::PostgresStore;
use tokenkeeper_redis::RedisStore;
use tokenkeeper_reqwest::http::Response;
use tokenkeeper_reqwest::{Accounts, Client, ClientBuilder, Policy, Provider, Tokens, reqwest};
use tokenkeeper_test::Loopback;
use tokio::{runtime::Runtime, sync::Semaphore};

use crate::far_side::FarSide;
use crate::median;

const ACCOUNTS: usize = 10_000;
const ROUNDS: usize = 3;

type Builder = ClientBuilder<Client>;

/// Seconds.
#[derive(Clone, Copy)]
struct Cost {
    wall: f64,
    processor: f64,
}

/// Returns the time over the floor's in memory, on Redis and on PostgreSQL; the processor time over
/// the floor's in memory; and the processor time for ten times the accounts, over that for these.
pub fn compare(runtime: &Runtime) -> [f64; 5] {
    crate::heap::stop_counting();
    let far = FarSide::start();
    let builder =
        || Client::builder(Provider::oauth2(&far.endpoint, "id")).origin("http://127.0.0.1");
    let in_memory =
        |builder: Builder, count| burst(runtime, &signed_in(runtime, builder, count), count);
    // As after a deploy: a new client finds each account in the store.
    let stored = |builder: &dyn Fn() -> Builder| {
        runtime.block_on(signed_in(runtime, builder(), ACCOUNTS).close()).expect("all is saved");
        burst(runtime, &accounts(builder(), ACCOUNTS), ACCOUNTS)
    };
    let rounds: [[Cost; 4]; ROUNDS] = std::array::from_fn(|round| {
        let name = format!("run_{}_round_{round}", std::process::id());
        let redis = || RedisStore::new(&far.redis).expect("a URL").prefix(&name);
        let postgres = || PostgresStore::new(&far.postgres).expect("a URL").table(&name);
        [
            floor(runtime, &far.endpoint),
            in_memory(builder(), ACCOUNTS),
            stored(&|| builder().store(redis())),
            stored(&|| builder().store(postgres())),
        ]
    });
    let patient = builder().policy(|policy| policy.wait_timeout = Duration::from_secs(600));
    let tenfold = in_memory(patient, 10 * ACCOUNTS);

    let middle = |row: usize, part: fn(Cost) -> f64| median(rounds.map(|round| part(round[row])));
    println!("\n{:<32}{:>10}{:>12}", "a burst of 10,000 accounts", "seconds", "processor");
    for (row, name) in ["floor", "memory", "Redis", "PostgreSQL"].into_iter().enumerate() {
        println!(
            "{name:<32}{:>10.2}{:>12.2}",
            middle(row, |it| it.wall),
            middle(row, |it| it.processor)
        );
    }
    println!("{:<32}{:>10.2}{:>12.2}", "100,000 in memory", tenfold.wall, tenfold.processor);
    let [memory, redis, postgres] =
        [1, 2, 3].map(|row| median(rounds.map(|it| it[row].wall / it[0].wall)));
    let processor = median(rounds.map(|it| it[1].processor / it[0].processor));
    [memory, redis, postgres, processor, tenfold.processor / middle(1, |it| it.processor)]
}

/// Returns by how many bytes each further account in a burst raises a process's peak memory.
pub fn peak_bytes() -> f64 {
    let endpoint = Loopback::serve(|_| {
        std::thread::sleep(Duration::from_millis(50));
        let reply = r#"{"access_token":"a","refresh_token":"r","expires_in":3600}"#;
        Some(Response::new(reply.into()))
    });
    let endpoint = endpoint.expect("a loopback port");
    let [few, many] = [ACCOUNTS, 3 * ACCOUNTS]
        .map(|count| crate::part(&["peak", &endpoint.url("/token"), &count.to_string()]));
    println!(
        "\npeak memory: {:.1} MB for 10,000 accounts, {:.1} MB for 30,000",
        few / 1e6,
        many / 1e6
    );
    (many - few) / (2 * ACCOUNTS) as f64
}

/// Runs one burst in a process of its own, and returns that process's peak resident memory.
pub fn peak(runtime: &Runtime, endpoint: &str, count: usize) -> f64 {
    crate::heap::stop_counting();
    let builder = Client::builder(Provider::oauth2(endpoint, "id")).origin("http://127.0.0.1");
    burst(runtime, &signed_in(runtime, builder, count), count);
    let status = std::fs::read_to_string("/proc/self/status").expect("this is Linux");
    let peak = status.split_whitespace().skip_while(|word| *word != "VmHWM:").nth(1);
    peak.and_then(|it| it.parse::<f64>().ok()).expect("a number of KiB") * 1024.0
}

fn floor(runtime: &Runtime, endpoint: &str) -> Cost {
    let client = reqwest::Client::builder().no_proxy().build().expect("it builds");
    let slots = Arc::new(Semaphore::new(Policy::default().max_concurrent_exchanges));
    all_at_once(runtime, ACCOUNTS, |_| {
        let form = [("grant_type", "refresh_token"), ("refresh_token", "r"), ("client_id", "id")];
        let (request, slots) = (client.post(endpoint).form(&form), Arc::clone(&slots));
        async move {
            let _slot = slots.acquire().await;
            request.send().await.expect("a reply").bytes().await.expect("a body");
        }
    })
}

fn accounts(builder: Builder, count: usize) -> Accounts {
    builder.build().expect("it builds").keeper().accounts(count)
}

fn signed_in(runtime: &Runtime, builder: Builder, count: usize) -> Accounts {
    let accounts = accounts(builder, count);
    all_at_once(runtime, count, |user| {
        let keeper = accounts.get(&user.to_string());
        async move { keeper.sign_in(Tokens::from_refresh_token("r")).await.expect("it is saved") }
    });
    accounts
}

fn burst(runtime: &Runtime, accounts: &Accounts, count: usize) -> Cost {
    all_at_once(runtime, count, |user| {
        let keeper = accounts.get(&user.to_string());
        async move { drop(keeper.token().await.expect("a token")) }
    })
}

fn all_at_once<F>(runtime: &Runtime, count: usize, task: impl Fn(usize) -> F) -> Cost
where
    F: Future<Output = ()> + Send + 'static,
{
    let processor = || Duration::try_from(clock_gettime(ClockId::ProcessCPUTime)).expect("a time");
    let (began, used) = (Instant::now(), processor());
    let tasks = Vec::from_iter((0..count).map(|user| runtime.spawn(task(user))));
    runtime.block_on(async {
        for task in tasks {
            task.await.expect("no panic");
        }
    });
    Cost { wall: began.elapsed().as_secs_f64(), processor: (processor() - used).as_secs_f64() }
}
