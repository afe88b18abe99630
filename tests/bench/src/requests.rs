//! What the adapters add to a whole request.

use std::path::Path;
use std::process::Command;
use std::time::{Duration, Instant};

use tokenkeeper_reqwest::http::header::AUTHORIZATION;
use tokenkeeper_reqwest::transport::Adapter;
use tokenkeeper_reqwest::{ClientBuilder, FileStore, Issued, Provider, State, Tokens, reqwest};
use tokenkeeper_ureq::ureq;
use tokio::runtime::Runtime;

use crate::endpoint::{Endpoint, token_reply};

/// The floor for an agent of the user's own: none of our code, and the two settings that we must change.
const OVERRIDDEN: &str = "bare ureq, overridden";
/// A process that has made no token call.
const ALONE: &str = "bare ureq, alone";

fn tokens() -> Tokens {
    Tokens::parse(token_reply()).expect("a token reply")
}

fn start<A: Adapter>(builder: fn(Provider) -> ClientBuilder<A>, origin: &str) -> ClientBuilder<A> {
    builder(Provider::oauth2(format!("{origin}/token"), "id")).origin(origin).seed(tokens())
}

/// Returns the worst ratio of the README's programs: on either adapter, by path or by URL.
pub fn instructions() -> f64 {
    let endpoint = Endpoint::start(200);
    // The difference between two runs leaves out the start-up.
    let each =
        |variant| (count(variant, &endpoint, 2200) - count(variant, &endpoint, 200)) / 2000.0;
    println!(
        "\n{:<28}{:>14}{:>14}{:>12}",
        "instructions for a GET", "fixed header", "tokenkeeper", "ratio"
    );
    let [reqwest, ureq] = ["bare reqwest", "bare ureq"].map(each);
    let rows = [
        ("reqwest, by path", reqwest),
        ("reqwest, by URL", reqwest),
        ("ureq, by path", ureq),
        ("ureq, by URL", ureq),
        ("ureq, own agent", ureq),
        (OVERRIDDEN, ureq),
        (ALONE, ureq),
    ];
    let ratios = rows.map(|(variant, bare)| {
        let figure = each(variant);
        println!("{variant:<28}{bare:>14.0}{figure:>14.0}{:>12.3}", figure / bare);
        figure / bare
    });
    ratios[..4].iter().copied().fold(0.0, f64::max)
}

/// As the README builds it. Its first request makes a token call.
fn as_in_readme<A: Adapter>(
    builder: fn(Provider) -> ClientBuilder<A>,
    origin: &str,
    folder: &Path,
) -> ClientBuilder<A> {
    start(builder, origin)
        .store(FileStore::new(folder.join("tokens.json")))
        .seed(Tokens::from_refresh_token("r"))
}

fn count(variant: &str, endpoint: &Endpoint, requests: usize) -> f64 {
    let this = std::env::current_exe().expect("our own path");
    let profile = format!("--callgrind-out-file={}.{variant}.callgrind", this.display());
    let mut valgrind = Command::new("valgrind");
    valgrind.args(["--tool=callgrind", &profile]).arg(this);
    let output = valgrind.args([variant, &endpoint.site.url(""), &requests.to_string()]).output();
    let output = output.expect("valgrind is installed");
    let log = String::from_utf8_lossy(&output.stderr);
    let total = log.split("Collected : ").nth(1).and_then(|rest| rest.lines().next()?.parse().ok());
    total.filter(|_| output.status.success()).unwrap_or_else(|| panic!("{log}"))
}

/// Runs under callgrind.
pub fn child(variant: &str, origin: &str, requests: usize) {
    const PATH: &str = "/orders";
    let url = format!("{origin}{PATH}");
    let target = if variant.ends_with("by path") { PATH } else { &url };
    let header = tokens().bearer().cloned().expect("a token");
    let folder = tempfile::tempdir().expect("a folder");
    let runtime =
        tokio::runtime::Builder::new_current_thread().enable_all().build().expect("tokio starts");
    let repeat =
        |get: &dyn Fn() -> Option<usize>| (0..requests).for_each(|_| assert_eq!(get(), Some(2)));
    let read = |mut reply: ureq::http::Response<ureq::Body>| {
        Some(reply.body_mut().read_to_string().ok()?.len())
    };
    // Both sides begin with one request of ours. Its token call leaves threads and a used heap behind,
    // which make each later allocation dearer, whoever makes it.
    if variant.contains("reqwest") {
        let client = as_in_readme(tokenkeeper_reqwest::Client::builder, origin, folder.path());
        let (client, bare) = (client.build().expect("it builds"), reqwest::Client::new());
        let ours = async || client.get(target).send().await.ok()?.text().await.ok();
        let theirs = async || {
            bare.get(&url)
                .header(AUTHORIZATION, header.clone())
                .send()
                .await
                .ok()?
                .text()
                .await
                .ok()
        };
        runtime.block_on(ours()).expect("a reply");
        return match variant {
            "bare reqwest" => repeat(&|| Some(runtime.block_on(theirs())?.len())),
            _ => repeat(&|| Some(runtime.block_on(ours())?.len())),
        };
    }
    let client = as_in_readme(tokenkeeper_ureq::Client::builder, origin, folder.path());
    let client = client.http((variant == "ureq, own agent").then(ureq::agent));
    let (client, bare) = (client.build().expect("it builds"), ureq::agent());
    let ours = || read(client.get(target).call().ok()?);
    let theirs = || bare.get(&url).header(AUTHORIZATION, header.clone());
    if variant != ALONE {
        ours().expect("a reply");
    }
    match variant {
        "bare ureq" | ALONE => repeat(&|| read(theirs().call().ok()?)),
        OVERRIDDEN => repeat(&|| {
            let request = theirs().config().max_redirects(0).http_status_as_error(false);
            read(request.build().call().ok()?)
        }),
        _ => repeat(&ours),
    }
}

pub fn latency(runtime: &Runtime) {
    // Slow enough that the refresh is under way for every request that is measured.
    let endpoint = Endpoint::with_delay(200, Duration::from_secs(20));
    let clients = [Duration::from_secs(3000), Duration::ZERO].map(|refresh_in| {
        let builder = start(tokenkeeper_reqwest::Client::builder, &endpoint.site.url(""));
        let builder = builder.seed(Issued::from(tokens()).refresh_in(refresh_in));
        builder.policy(|policy| policy.min_refresh_gap = Duration::ZERO).build().expect("it builds")
    });
    let mut samples = [Vec::new(), Vec::new()];
    runtime.block_on(async {
        for turn in 0..20_000 {
            let began = Instant::now();
            let reply = clients[turn % 2].get("/api").send().await.expect("a reply");
            reply.bytes().await.expect("a body");
            samples[turn % 2].push(began.elapsed());
        }
    });
    assert_eq!(clients.map(|it| it.keeper().status().state), [State::Valid, State::Refreshing]);
    let [calm, refreshing] = samples.map(|mut samples| *samples.select_nth_unstable(9900).1);
    println!(
        "\np99 request latency: {calm:.2?}, and {refreshing:.2?} while an early refresh is under way"
    );
}
