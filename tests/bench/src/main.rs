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

use std::process::{Command, ExitCode, Stdio};

use serde_json::{Map, Value};
use tokio::runtime::Runtime;

const TARGETS: [(&str, f64); 14] = [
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
    ("fleet_processor", 1.8),
    ("fleet_10x", 12.0),
    ("fleet_peak_bytes", 4000.0),
    ("dpop_proof", 1.2),
];

const USAGE: &str = "usage: tests/run bench [RUNS | reads | instructions | waiters | accounts | fleet | peak | proofs]";

fn main() -> ExitCode {
    let arguments = Vec::from_iter(std::env::args().skip(1));
    let runtime = || Runtime::new().expect("tokio starts");
    let count = |text: &str| text.parse().expect("a count");
    match Vec::from_iter(arguments.iter().map(String::as_str))[..] {
        [] => return judge(&[measure(&runtime())]),
        ["reads"] => println!("{:?}", reads::compare(&runtime())),
        ["instructions"] => println!("{}", requests::instructions()),
        ["accounts"] => println!("{}", scale::accounts()),
        ["waiters"] => println!("{}", scale::waiters()),
        ["fleet"] => println!("{:?}", fleet::compare(&runtime())),
        ["peak"] => println!("{}", fleet::peak_bytes()),
        ["proofs"] => println!("{}", proofs::compare()),
        // The rest are for this program to start itself with.
        ["far-side"] => far_side::serve(),
        ["peak", endpoint, accounts] => {
            println!("{}", fleet::peak(&runtime(), endpoint, count(accounts)))
        }
        [variant, origin, requests] => requests::child(variant, origin, count(requests)),
        [runs] if runs.parse::<usize>().is_ok_and(|runs| runs > 0) => {
            return judge(&Vec::from_iter((0..count(runs)).map(|_| run_apart())));
        }
        _ => {
            eprintln!("{USAGE}");
            return ExitCode::from(2);
        }
    }
    ExitCode::SUCCESS
}

/// One figure for each of the targets.
type Figures = [f64; TARGETS.len()];

fn measure(runtime: &Runtime) -> Figures {
    let [one, two, header, allocations] = reads::compare(runtime);
    requests::latency(runtime);
    reads::token_calls(runtime);
    let (instructions, waiters) = (requests::instructions(), scale::waiters());
    scale::refreshes();
    // Its own process, so that a million accounts leave nothing behind in this one's heap.
    let accounts = part(&["accounts"]);
    let [memory, redis, postgres, processor, tenfold] = fleet::compare(runtime);
    [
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
        processor,
        tenfold,
        fleet::peak_bytes(),
        proofs::compare(),
    ]
}

/// A whole run in a new process, since one leaves its heap and its allocation counter changed.
fn run_apart() -> Figures {
    let output = output(&[]);
    print!("{output}");
    let summary = output.lines().last().and_then(|line| line.parse::<Value>().ok());
    let summary = summary.expect("a run ends with a line of JSON");
    TARGETS.map(|(key, _)| summary[key].as_f64().expect("a figure"))
}

/// Prints each key's median, and fails if one misses its target.
fn judge(runs: &[Figures]) -> ExitCode {
    println!("\n{:<24}{:>10}{:>10}", "key", "measured", "at most");
    let mut summary = Map::new();
    let mut all_hold = true;
    for (index, (key, target)) in TARGETS.into_iter().enumerate() {
        let figure = median(runs.iter().map(|run| run[index]));
        let holds = figure <= target;
        println!("{key:<24}{figure:>10.3}{target:>10}  {}", if holds { "holds" } else { "MISSED" });
        summary.insert(key.into(), ((figure * 1000.0).round() / 1000.0).into());
        all_hold &= holds;
    }
    println!("{}", Value::Object(summary));
    if all_hold { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}

fn median(samples: impl IntoIterator<Item = f64>) -> f64 {
    let mut samples = Vec::from_iter(samples);
    samples.sort_by(f64::total_cmp);
    samples[samples.len() / 2]
}

/// Runs a part in another process, and returns its figure.
fn part(arguments: &[&str]) -> f64 {
    output(arguments).trim().parse().expect("a figure")
}

fn output(arguments: &[&str]) -> String {
    let this = std::env::current_exe().expect("our own path");
    let output = Command::new(this).args(arguments).stderr(Stdio::inherit()).output();
    String::from_utf8_lossy(&output.expect("it starts").stdout).into()
}
