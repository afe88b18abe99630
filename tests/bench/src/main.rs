//! Our speed beside the peers', in one run. docs/benchmarks.md has the method.

mod contenders;
mod endpoint;
mod far_side;
mod fleet;
mod heap;
mod proofs;
mod reads;
mod requests;
mod scale;

use serde_json::{Map, Value};

const TARGETS: [(&str, f64); 12] = [
    ("read_1_thread", 0.6),
    ("read_2_threads", 0.4),
    ("header_1_thread", 0.9),
    ("read_allocations", 0.0),
    ("request_instructions", 1.05),
    ("waiters_10x", 12.0),
    ("account_bytes", 1280.0),
    ("fleet_memory", 1.1),
    ("fleet_redis", 1.5),
    ("fleet_postgres", 2.0),
    ("fleet_10x", 12.0),
    ("dpop_proof", 1.2),
];

fn main() {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    if let [variant, origin, count] = &arguments[..] {
        return requests::child(variant, origin, count.parse().expect("a count"));
    }
    let runtime = tokio::runtime::Runtime::new().expect("tokio starts");
    match arguments.first().map(String::as_str) {
        Some("reads") => return println!("{:?}", reads::compare(&runtime)),
        Some("instructions") => return println!("{}", requests::instructions()),
        Some("accounts") => return println!("{}", scale::accounts()),
        Some("waiters") => return println!("{}", scale::waiters()),
        Some("fleet") => return println!("{:?}", fleet::compare(&runtime)),
        Some("proofs") => return println!("{}", proofs::compare()),
        Some("far-side") => return far_side::serve(),
        _ => {}
    }
    let [one, two, header, allocations] = reads::compare(&runtime);
    requests::latency(&runtime);
    reads::token_calls(&runtime);
    let (instructions, waiters) = (requests::instructions(), scale::waiters());
    scale::refreshes();
    // Its own process, so that a million accounts leave nothing behind in this one's heap.
    let accounts = part("accounts");
    let [memory, redis, postgres, tenfold] = fleet::compare(&runtime);
    let figures = [
        one,
        two,
        header,
        allocations,
        instructions,
        waiters,
        accounts,
        memory,
        redis,
        postgres,
        tenfold,
        proofs::compare(),
    ];

    println!("\n{:<24}{:>10}{:>10}", "key", "measured", "at most");
    let mut summary = Map::new();
    for ((key, target), figure) in TARGETS.into_iter().zip(figures) {
        println!(
            "{key:<24}{figure:>10.3}{target:>10}  {}",
            if figure <= target { "holds" } else { "MISSED" }
        );
        summary.insert(key.into(), ((figure * 1000.0).round() / 1000.0).into());
    }
    println!("{}", Value::Object(summary));
}

fn median(samples: impl IntoIterator<Item = f64>) -> f64 {
    let mut samples = Vec::from_iter(samples);
    samples.sort_by(f64::total_cmp);
    samples[samples.len() / 2]
}

/// Runs a part in another process, and returns its figure.
fn part(name: &str) -> f64 {
    let this = std::env::current_exe().expect("our own path");
    let output = std::process::Command::new(this).arg(name).output().expect("it starts");
    String::from_utf8_lossy(&output.stdout).trim().parse().expect("a figure")
}
