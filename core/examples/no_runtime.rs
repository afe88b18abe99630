//! The core alone, driven from a plain loop over `std::net`: no keeper, runtime or thread.
//!
//! usage: REFRESH_TOKEN=… no_runtime TOKEN_ENDPOINT CLIENT_ID API_URL
//!
//! Each line on stdin makes one request. It speaks plain HTTP, so it suits only loopback.

use std::hash::{BuildHasher, RandomState};
use std::io::{self, Read, Write};
use std::net::TcpStream;
use std::sync::LazyLock;
use std::time::{Duration, Instant, UNIX_EPOCH};

use http::{Request, Response};
use tokenkeeper_core::machine::{Action, Answer, Config, Event, Machine, Next, Outcome, Step};
use tokenkeeper_core::wire::{Flow, Protocol, Provider, Reply, Then, Tokens};
use tokenkeeper_core::{Error, ErrorKind, Issued, Moment, Policy};

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let [endpoint, client_id, api] = &arguments[..] else {
        return Err("usage: REFRESH_TOKEN=… no_runtime TOKEN_ENDPOINT CLIENT_ID API_URL".into());
    };
    let origin = url::Url::parse(api)?.origin().ascii_serialization();
    let protocol =
        Protocol::new(Provider::oauth2(endpoint, client_id), [origin], &Policy::default())?;
    let seed = Tokens::from_refresh_token(std::env::var("REFRESH_TOKEN")?);
    let mut machine = Machine::new(Config::new(random()).seed(Some(seed.into())), now());
    let (request, ()) = Request::get(api).body(())?.into_parts();
    let head = (&request).into();

    for _ in io::stdin().lines().map_while(Result::ok) {
        let mut flow = Flow::new(&protocol);
        let mut lease = None;
        let response = loop {
            if lease.is_none() && flow.needs_token(head)? {
                match drive(&mut machine, &protocol, Event::Send) {
                    Answer::Token(new) => lease = Some(new),
                    other => return Err(format!("no token: {other:?}").into()),
                }
            }
            let lent = lease.take();
            let (tokens, ticket) = lent.as_ref().map(|it| (it.credential(), it.ticket())).unzip();
            let parts = flow.attempt(head, tokens, ticket, now)?.head(&request)?;
            let response = send(Request::from_parts(parts, Vec::new()))?;
            match flow.reply(head, &view(&response), true)? {
                Then::Follow => {}
                Then::Deliver => {
                    flow.delivered().map(|event| drive(&mut machine, &protocol, event));
                    break response;
                }
                Then::Ask(event) => match flow.answered(drive(&mut machine, &protocol, event)) {
                    Next::Resend(new) => lease = Some(new),
                    Next::Deliver => break response,
                    Next::Fail(error) => return Err(error.into()),
                },
            }
        };
        println!("{}", response.status());
    }
    Ok(())
}

/// Gives the machine an event, and works for it until it is idle again.
fn drive(
    machine: &mut Machine<Tokens>,
    protocol: &Protocol,
    event: Event<Tokens>,
) -> Answer<Tokens> {
    let (mut next, mut answer) = (Some(event), Answer::Done);
    while let Some(event) = next.take() {
        for action in machine.handle(now(), event) {
            match action {
                Action::Answer(given) | Action::Wake(_, given) => answer = given,
                Action::Start(id, Step::Exchange(from)) => {
                    next = Some(Event::Done(
                        id,
                        Outcome::Exchanged(exchange(protocol, from.previous)),
                    ));
                }
                Action::Notify(change) => println!("{change:?}"),
                // There is one caller and no store, and a step ends before the next event.
                Action::Wait(_) | Action::Start(..) | Action::Stop => {}
            }
        }
        if let Some(deadline) = machine.deadline().filter(|_| next.is_none()) {
            std::thread::sleep(deadline.saturating_sub(now().monotonic()));
            next = Some(Event::Tick);
        }
    }
    answer
}

fn exchange(protocol: &Protocol, previous: Option<Tokens>) -> Result<Issued<Tokens>, Error> {
    let (request, call) = protocol.token_call(previous.as_ref(), now(), random().into())?;
    match send(request) {
        Ok(response) => call.answered(&view(&response), now()),
        Err(cause) => {
            Err(call.failed(Error::from_cause(ErrorKind::Transient, &cause).with_reply_lost()))
        }
    }
}

/// HTTP/1.0, so that the body simply ends with the connection.
fn send(request: Request<Vec<u8>>) -> io::Result<Response<Vec<u8>>> {
    let (uri, body) = (request.uri(), request.body());
    let (host, port) = (uri.host().unwrap_or_default(), uri.port_u16().unwrap_or(80));
    let mut stream = TcpStream::connect((host, port))?;
    stream.set_read_timeout(Some(Duration::from_secs(60)))?;
    let path = uri.path_and_query().map_or("/", |path| path.as_str());
    write!(stream, "{} {path} HTTP/1.0\r\nhost: {host}:{port}\r\n", request.method())?;
    for (name, value) in request.headers() {
        write!(stream, "{name}: {}\r\n", value.to_str().map_err(io::Error::other)?)?;
    }
    write!(stream, "content-length: {}\r\n\r\n", body.len())?;
    stream.write_all(body)?;

    let (mut bytes, mut headers) = (Vec::new(), [httparse::EMPTY_HEADER; 64]);
    stream.take(2 << 20).read_to_end(&mut bytes)?;
    let mut parsed = httparse::Response::new(&mut headers);
    let Ok(httparse::Status::Complete(length)) = parsed.parse(&bytes) else {
        return Err(io::Error::other("the reply is not HTTP"));
    };
    let start = Response::builder().status(parsed.code.unwrap_or_default());
    let start = parsed.headers.iter().fold(start, |to, it| to.header(it.name, it.value));
    start.body(bytes[length..].to_vec()).map_err(io::Error::other)
}

fn view(response: &Response<Vec<u8>>) -> Reply<'_> {
    Reply::new(response.status(), response.headers(), response.body())
}

fn now() -> Moment {
    static ORIGIN: LazyLock<Instant> = LazyLock::new(Instant::now);
    Moment::new(ORIGIN.elapsed(), UNIX_EPOCH.elapsed().unwrap_or_default())
}

fn random() -> u64 {
    RandomState::new().hash_one(())
}
