//! The public API behind JSON lines, on default settings. tests/suite/README.md has the contract.

mod config;

use std::collections::BTreeMap;
use std::error::Error;
use std::io::{self, BufRead, Write};
use std::process::ExitCode;

use serde::Deserialize;
use serde_json::{Value, json};
use tokenkeeper::http::Request;
use tokenkeeper::{ErrorKind, SignIn, SignInFlow, Tokens};
use tokenkeeper_suite::{AnyClient, Failure, runtime};

type BoxError = Box<dyn Error + Send + Sync>;

#[derive(Deserialize)]
#[serde(tag = "op", rename_all = "snake_case")]
enum Command {
    SignIn { tokens: Value },
    BeginSignIn { flow: Flow, redirect: Option<String> },
    FinishSignIn,
    SignOut { revoke: Option<bool> },
    Token,
    Send(Burst),
    Request(Single),
}

#[derive(Deserialize)]
#[serde(rename_all = "snake_case")]
enum Flow {
    Browser,
    Device,
}

#[derive(Deserialize)]
struct Burst {
    url: String,
    method: Option<String>,
    body: Option<String>,
    count: Option<usize>,
    concurrency: Option<usize>,
}

#[derive(Deserialize)]
struct Single {
    url: String,
    method: Option<String>,
    headers: Option<BTreeMap<String, String>>,
    body: Option<String>,
}

/// Calls the keeper in the way that this client's users would.
macro_rules! call {
    ($client:expr, $async:ident | $blocking:ident $(, $argument:expr)?) => {
        match $client {
            AnyClient::Ureq(_) => $client.keeper().$blocking($($argument)?),
            _ => runtime().block_on($client.keeper().$async($($argument)?)),
        }
    };
}

fn main() -> ExitCode {
    let argument = std::env::args_os().nth(1).ok_or("usage: interop '<config JSON>'".into());
    let client = match argument.and_then(|json| config::connect(json.as_encoded_bytes())) {
        Ok(client) => client,
        Err(error) => {
            eprintln!("interop: {error}");
            return ExitCode::from(2);
        }
    };
    let mut pending = None;
    for line in io::stdin().lock().split(b'\n').map_while(Result::ok) {
        if line.trim_ascii().is_empty() {
            continue;
        }
        let answer = obey(&client, &mut pending, &line)
            .unwrap_or_else(|error| describe(&Failure::new(error)));
        if writeln!(io::stdout(), "{answer}").is_err() {
            break;
        }
    }
    if let Err(error) = call!(&client, close | close_blocking) {
        eprintln!("interop: {error}");
    }
    ExitCode::SUCCESS
}

fn obey(client: &AnyClient, pending: &mut Option<SignIn>, line: &[u8]) -> Result<Value, BoxError> {
    // serde's own message could quote a token.
    match serde_json::from_slice(line).map_err(|_| "this line is not a command")? {
        Command::SignIn { tokens } => {
            call!(client, sign_in | sign_in_blocking, Tokens::from_response(&tokens)?)?;
        }
        Command::BeginSignIn { flow, redirect } => {
            let flow = match flow {
                Flow::Browser => redirect.map_or(SignInFlow::Browser, SignInFlow::BrowserAt),
                Flow::Device => SignInFlow::Device,
            };
            let sign_in =
                pending.insert(call!(client, begin_sign_in | begin_sign_in_blocking, flow)?);
            return Ok(json!({ "url": sign_in.url(), "user_code": sign_in.user_code() }));
        }
        Command::FinishSignIn => match (pending.take().ok_or("no sign-in has begun")?, client) {
            (sign_in, AnyClient::Ureq(_)) => sign_in.finish_blocking()?,
            (sign_in, _) => runtime().block_on(sign_in.finish())?,
        },
        Command::SignOut { revoke: Some(true) } => call!(client, revoke | revoke_blocking)?,
        Command::SignOut { .. } => call!(client, sign_out | sign_out_blocking)?,
        Command::Token => {
            let token = call!(client, token | token_blocking)?;
            let left =
                client.keeper().status().expires_in.map(|it| it.as_secs_f64().round() as u64);
            return Ok(
                json!({ "outcome": "token", "access_token": token.access_token(), "expires_in": left }),
            );
        }
        Command::Send(burst) => return send(client, burst),
        Command::Request(single) => return request(client, single),
    }
    Ok(json!({ "ok": true }))
}

fn request(client: &AnyClient, single: Single) -> Result<Value, BoxError> {
    let request =
        Request::builder().method(single.method.as_deref().unwrap_or("GET")).uri(single.url);
    let request = single
        .headers
        .into_iter()
        .flatten()
        .fold(request, |to, (name, value)| to.header(name, value));
    Ok(match client.send(request.body(single.body.unwrap_or_default().into_bytes())?) {
        Ok(reply) => json!({
            "status": reply.status().as_u16(),
            "body": String::from_utf8_lossy(reply.body()),
            "needs_sign_in": client.keeper().sign_in_may_help(reply.status(), reply.headers()),
        }),
        Err(failure) => describe(&failure),
    })
}

fn send(client: &AnyClient, burst: Burst) -> Result<Value, BoxError> {
    let request =
        Request::builder().method(burst.method.as_deref().unwrap_or("GET")).uri(burst.url);
    let (count, concurrency) = (burst.count.unwrap_or(1), burst.concurrency.unwrap_or(1));
    let outcomes = match request.body(burst.body.unwrap_or_default().into_bytes()) {
        Ok(request) => client.send_many(count, concurrency, move |_| request.clone()),
        Err(cause) => vec![Err(Failure::new(cause.into())); count],
    };
    let (mut statuses, mut errors, mut body) = (BTreeMap::new(), BTreeMap::new(), None);
    for outcome in &outcomes {
        match outcome {
            Ok(reply) => {
                *statuses.entry(reply.status().as_u16()).or_insert(0) += 1;
                body = Some(reply.body());
            }
            Err(failure) => *errors.entry(name(failure)).or_insert(0) += 1,
        }
    }
    let body = body.map(|bytes| String::from_utf8_lossy(bytes));
    Ok(json!({ "statuses": statuses, "errors": errors, "body": body }))
}

fn name(failure: &Failure) -> &'static str {
    match failure.kind() {
        Some(ErrorKind::NeedsReauth) => "reauth",
        Some(ErrorKind::Misconfigured) => "misconfigured",
        Some(ErrorKind::Transient) => "transient",
        Some(ErrorKind::Store) => "store",
        _ => "other",
    }
}

fn describe(failure: &Failure) -> Value {
    let wait = failure.keeper.as_ref().and_then(tokenkeeper::Error::retry_after);
    let wait = wait.map(|wait| wait.as_secs_f64().ceil() as u64);
    json!({ "outcome": name(failure), "retry_after": wait, "message": failure.text })
}
