//! One 401 is evidence, not proof.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::time::Duration;

use ErrorKind::*;

use crate::rig::*;

on_every_adapter!(
    a_stray_rejection_in_an_outage_takes_no_good_route_down,
    a_dead_token_costs_the_api_little_in_an_outage,
    a_failing_api_does_not_clear_a_token,
    a_stray_rejection_does_not_end_a_sign_in_that_cannot_be_renewed,
    a_token_that_dies_during_a_pause_is_replaced_within_two_seconds,
    an_api_that_refuses_at_random_causes_no_loop,
    an_upload_that_is_cut_off_gets_the_token_replaced,
    a_server_that_cuts_off_every_upload_causes_no_loop,
);

fn refusing(rig: &Rig) {
    rig.route("/never", |_| reply(401, &[], ""));
}

fn a_stray_rejection_in_an_outage_takes_no_good_route_down(kind: Kind) {
    let outages = [
        (reply(503, &[], ""), Transient),
        (reply(429, &[("retry-after", "600")], ""), Transient),
        (reply(401, &[], r#"{"error":"invalid_client"}"#), Misconfigured),
    ];
    for (outage, expected) in outages {
        let rig = Rig::new();
        refusing(&rig);
        rig.route("/token", move |_| outage.clone());
        let client = rig.client(kind);
        // With the second wait the backoff is over, so requests first wait for another failure.
        for wait in [0, 100] {
            assert_eq!(error(client.get("/never")).kind(), expected);
            assert_eq!(client.keeper().token_blocking().unwrap_err().kind(), expected);
            rig.advance(wait);
            assert_burst_succeeds(&client, "/fine");
            assert!(client.keeper().token_blocking().is_ok());
        }
    }
}

#[test]
fn after_a_rejection_by_hand_only_requests_and_run_try_the_token() {
    let rig = Rig::new();
    rig.route("/token", |_| reply(503, &[], ""));
    let client = rig.client(Kind::Ureq);
    let keeper = client.keeper();
    keeper.reject(&keeper.token_blocking().unwrap());
    assert_eq!(keeper.token_blocking().unwrap_err().kind(), Transient);
    assert_eq!(keeper.run_blocking(drop, |()| true).unwrap_err().kind(), Transient);
    assert_eq!(keeper.run_blocking(|_| 7, |_| false), Ok(7));
    assert!(keeper.token_blocking().is_ok());
}

fn a_dead_token_costs_the_api_little_in_an_outage(kind: Kind) {
    let rig = Rig::new();
    rig.route("/token", |_| reply(429, &[("retry-after", "600")], ""));
    let client = rig.stale_client(kind);
    let sends_by_second = (0..3).map(|_| {
        (0..100).for_each(|_| assert_eq!(error(client.get("/api")).kind(), Transient));
        rig.advance(1);
        rig.seen("/api").len()
    });
    assert_eq!((Vec::from_iter(sends_by_second), rig.token_calls()), (vec![18, 19, 20], 1));
    // Nor is it sent once it has expired.
    rig.advance(3600);
    assert_eq!((error(client.get("/api")).kind(), rig.seen("/api").len()), (Transient, 20));
}

fn a_failing_api_does_not_clear_a_token(kind: Kind) {
    let rig = Rig::new();
    for path in ["/token", "/down"] {
        rig.route(path, |_| reply(503, &[], ""));
    }
    let client = rig.stale_client(kind);
    assert_eq!((error(client.get("/api")).kind(), status(client.get("/down"))), (Transient, 503));
    assert_eq!(client.keeper().token_blocking().unwrap_err().kind(), Transient);
}

fn a_stray_rejection_does_not_end_a_sign_in_that_cannot_be_renewed(kind: Kind) {
    let host = crate::host::Host::new();
    refusing(&host.rig);
    let only = Tokens::from_access_token(host.rig.server.sign_in().access_token().unwrap());
    host.start().keeper().sign_in_blocking(only.unwrap()).unwrap();
    for client in [(); 2].map(|()| host.options().build(kind).unwrap()) {
        assert_eq!(error(client.get("/never")).kind(), NeedsReauth);
        host.rig.advance(1);
        assert_eq!(status(client.get("/fine")), 200);
    }
}

fn a_token_that_dies_during_a_pause_is_replaced_within_two_seconds(kind: Kind) {
    for keeps_refusing in [false, true] {
        let rig = Rig::new();
        refusing(&rig);
        let client = rig.client(kind);
        let round = |n: u32, refuses: bool| {
            rig.server.clock().advance(Duration::from_millis(250));
            assert!(!refuses || status(client.get(&format!("/never/{n}"))) == 401);
            status(client.get("/fine"))
        };
        (0..68).for_each(|n| assert_eq!(round(n, true), 200));
        assert_eq!(rig.token_calls(), 5);
        rig.server.kill_access_tokens();
        let after = Vec::from_iter((68..76).map(|n| round(n, keeps_refusing)));
        assert_eq!(after, [401, 401, 401, 401, 200, 200, 200, 200]);
    }
}

fn an_api_that_refuses_at_random_causes_no_loop(kind: Kind) {
    let rig = Rig::new();
    let random = std::sync::Mutex::new(fastrand::Rng::with_seed(1));
    rig.route("/api", move |_| {
        reply(if random.lock().unwrap().u8(..10) < 8 { 401 } else { 200 }, &[], "")
    });
    let client = rig.client(kind);
    for _ in 0..300 {
        rig.server.clock().advance(Duration::from_millis(200));
        client.get("/api").unwrap();
    }
    assert!(rig.token_calls() <= 20, "{} refreshes in a minute", rig.token_calls());
}

/// An API that judges a request by its head, and on a refusal closes without reading the body.
fn impatient_api(rig: &Rig) -> String {
    fn serve(mut stream: &TcpStream, server: &FakeServer) -> std::io::Result<()> {
        let mut reader = BufReader::new(stream);
        let head = (&mut reader).lines().map_while(Result::ok).take_while(|it| !it.is_empty());
        let head = Vec::from_iter(head);
        let value = |name| head.iter().find_map(|line| line.strip_prefix(name)).unwrap_or("0");
        let probe = Request::get("/api").header("authorization", value("authorization: "));
        if server.handle(&probe.body(vec![]).unwrap()).unwrap().status() != 200 {
            // No reply, as when the reset overtakes it.
            return Ok(());
        }
        let mut body = reader.take(value("content-length: ").parse().unwrap());
        std::io::copy(&mut body, &mut std::io::sink())?;
        stream.write_all(b"HTTP/1.1 204 No Content\r\nconnection: close\r\n\r\n")
    }
    let (listener, server) = (TcpListener::bind("127.0.0.1:0").unwrap(), rig.server.clone());
    let origin = format!("http://{}", listener.local_addr().unwrap());
    std::thread::spawn(move || {
        listener.incoming().for_each(|it| drop(serve(&it.unwrap(), &server)))
    });
    origin
}

fn uploader(rig: &Rig, kind: Kind) -> impl Fn(usize) -> Option<u16> + use<> {
    let options = Options { origins: vec![impatient_api(rig)], ..rig.options(rig.provider()) };
    let client = Options { seed: Some(rig.server.sign_in()), ..options }.build(kind).unwrap();
    move |bytes| match client.send(Request::put("/file").body(vec![7; bytes]).unwrap()) {
        Ok(reply) => Some(reply.status().as_u16()),
        Err(failure) => failure.keeper.map(|error| panic!("{error}")),
    }
}

fn an_upload_that_is_cut_off_gets_the_token_replaced(kind: Kind) {
    let rig = Rig::new();
    let upload = uploader(&rig, kind);
    for round in 1..=3 {
        rig.server.kill_access_tokens();
        // A small request that gets no reply is no evidence.
        assert_eq!((upload(10), rig.token_calls()), (None, round - 1));
        assert_eq!((upload(8 << 20), rig.token_calls()), (None, round));
        assert_eq!(upload(8 << 20), Some(204));
    }
    let counters = rig.server.counters();
    assert_eq!((counters.rejected, counters.accepted), (6, 3), "an upload was sent again");
}

fn a_server_that_cuts_off_every_upload_causes_no_loop(kind: Kind) {
    let rig = Rig::new();
    let upload = uploader(&rig, kind);
    rig.server.set_refuse_all(true);
    for _ in 0..16 {
        (0..2).for_each(|_| assert_eq!(upload(1 << 20), None));
        rig.advance(1);
    }
    assert_eq!(rig.token_calls(), 5);
}
