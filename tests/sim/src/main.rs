//! `tests/run sim` runs this.

use std::hash::{BuildHasher, RandomState};
use std::ops::Range;
use std::process::ExitCode;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};
use std::{env, panic, thread};

use tokenkeeper_sim::{PAIRS, Plan, Survey, breaks, describe, judge, run, shrink};

const USAGE: &str = "usage: tests/run sim [SECONDS | seeds FROM TO | seed SEED | trace SEED]";

/// About six minutes' work for two cores.
const FIXED_SEEDS: Range<u64> = 0..30_000;
/// The others are only listed.
const FAILURES_SHOWN: usize = 3;

fn main() -> ExitCode {
    // A run reports its own panic, and shrinking would repeat that many times.
    let report = panic::take_hook();
    panic::set_hook(Box::new(move |panic| {
        if env::var_os("RUST_BACKTRACE").is_some_and(|it| it == "full") {
            report(panic);
        }
    }));
    match command(&Vec::from_iter(env::args().skip(1))) {
        Ok(true) => ExitCode::SUCCESS,
        Ok(false) => ExitCode::FAILURE,
        Err(error) => {
            eprintln!("{error}");
            ExitCode::from(2)
        }
    }
}

fn command(arguments: &[String]) -> Result<bool, String> {
    let number = |text: &str| text.parse::<u64>().map_err(|_| USAGE.to_owned());
    match Vec::from_iter(arguments.iter().map(String::as_str))[..] {
        [] => Ok(survey(FIXED_SEEDS, Duration::MAX, true)),
        ["seeds", from, to] => Ok(survey(number(from)?..number(to)?, Duration::MAX, false)),
        ["seed", seed] => Ok(replay(&Plan::draw(number(seed)?))),
        ["trace", seed] => {
            let plan = Plan::draw(number(seed)?);
            println!("{plan}\n{}", run(&plan, true).0.timeline.join("\n"));
            Ok(true)
        }
        [seconds] => {
            let fresh = FIXED_SEEDS.end + RandomState::new().hash_one(()) % 1_000_000_000_000;
            Ok(survey(fresh..u64::MAX, Duration::from_secs(number(seconds)?), false))
        }
        _ => Err(USAGE.into()),
    }
}

/// A short run cannot reach everything, so only the fixed one `must_cover` it.
fn survey(seeds: Range<u64>, span: Duration, must_cover: bool) -> bool {
    let (survey, next, began) = (Survey::default(), AtomicU64::new(seeds.start), Instant::now());
    let threads = thread::available_parallelism().map_or(1, usize::from);
    println!("seeds from {}, on {threads} threads", seeds.start);
    thread::scope(|scope| {
        for _ in 0..threads {
            scope.spawn(|| {
                let mut left = std::iter::repeat_with(|| next.fetch_add(1, Ordering::Relaxed));
                left.find(|seed| {
                    !seeds.contains(seed) || began.elapsed() > span || !survey.add(*seed)
                })
            });
        }
    });
    let (runs, seconds) = (survey.runs(), began.elapsed().as_secs_f64());
    let (failures, gaps) = (survey.failures(), survey.gaps());
    for (rule, plan) in failures.iter().take(FAILURES_SHOWN) {
        println!("{}\n", describe(plan, rule));
    }
    println!("{survey}{runs} runs in {seconds:.0} s: {:.0} a second", runs as f64 / seconds);
    match gaps.len() {
        0 => println!("all {} pairs of features have met", PAIRS.len()),
        count => println!("{count} gaps, such as:\n{}", gaps[..count.min(20)].join("\n")),
    }
    failures.is_empty() && (gaps.is_empty() || !must_cover)
}

fn replay(plan: &Plan) -> bool {
    let failures = judge(plan).failures;
    for rule in failures.keys() {
        println!("{}\n", describe(&shrink(plan.clone(), |smaller| breaks(smaller, rule)), rule));
    }
    println!("seed {} breaks {} rules", plan.seed, failures.len());
    failures.is_empty()
}
