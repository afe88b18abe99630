//! What we sign follows each server's clock.

use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD};
use serde_json::Value;

use crate::keys;
use crate::rig::*;

on_every_adapter!(proofs_follow_the_clock_of_each_server);

fn claims(jwt: &str) -> Value {
    serde_json::from_slice(&URL_SAFE_NO_PAD.decode(jwt.split('.').nth(1).unwrap()).unwrap())
        .unwrap()
}

/// The server's clock is 90 s behind ours, or `ahead`. `answer` is told if a JWT is on time by that.
fn keep_time(
    rig: &Rig,
    path: &str,
    ahead: bool,
    has_date: bool,
    answer: impl Fn(&Req, bool) -> Res + Send + Sync + 'static,
) {
    let midnight = rig.server.clock().now().wall().as_secs();
    let (now, date) = match ahead {
        true => (midnight + 90, "Thu, 01 Jan 2026 00:01:30 GMT"),
        false => (midnight - 90, "Wed, 31 Dec 2025 23:58:30 GMT"),
    };
    rig.route(path, move |request| {
        let assertion = form(request, "client_assertion").or(form(request, "assertion"));
        let jwt = assertion.unwrap_or_else(|| header(request, "dpop").into());
        let mut reply = answer(request, claims(&jwt)["iat"].as_u64().unwrap().abs_diff(now) <= 10);
        if has_date {
            reply.headers_mut().insert("date", date.parse().unwrap());
        }
        reply
    });
}

fn token_endpoint(code: &'static str) -> impl Fn(&Req, bool) -> Res {
    move |request, is_on_time| match (is_on_time, header(request, "dpop")) {
        (true, "") => reply(200, &[], r#"{"access_token":"a"}"#),
        (true, _) => reply(200, &[], r#"{"access_token":"a","token_type":"DPoP"}"#),
        (false, _) => reply(400, &[], format!(r#"{{"error":"{code}"}}"#)),
    }
}

fn api(challenge: &'static str) -> impl Fn(&Req, bool) -> Res {
    move |_, is_on_time| match is_on_time {
        true => reply(200, &[], ""),
        false => reply(401, &[("www-authenticate", challenge)], ""),
    }
}

fn proofs_follow_the_clock_of_each_server(kind: Kind) {
    for challenge in [r#"DPoP error="invalid_dpop_proof""#, r#"DPoP error="invalid_token""#, "DPoP"]
    {
        for is_api_ahead in [false, true] {
            let (rig, other) = (Rig::new(), Rig::new());
            keep_time(&rig, "/token", false, true, token_endpoint("invalid_dpop_proof"));
            keep_time(&other, "/api", is_api_ahead, true, api(challenge));
            let client = other.service(kind, rig.provider().client_credentials().dpop());
            assert_burst_succeeds(&client, "/api");
            let sent = other.seen("/api").len();
            assert!(is_api_ahead || sent == 100);
            assert_eq!((status(client.get("/api")), other.seen("/api").len()), (200, sent + 1));
            client.keeper().refresh_blocking().unwrap();
            assert_eq!(rig.token_calls(), 3);
        }
    }
}

#[test]
fn a_server_may_check_the_time_first_and_the_nonce_next() {
    fn with_nonce(
        status: u16,
        otherwise: impl Fn(&Req, bool) -> Res,
    ) -> impl Fn(&Req, bool) -> Res {
        move |request: &Req, is_on_time| {
            if is_on_time && claims(header(request, "dpop"))["nonce"] != "n" {
                let headers =
                    [("dpop-nonce", "n"), ("www-authenticate", "DPoP error=use_dpop_nonce")];
                return reply(status, &headers, r#"{"error":"use_dpop_nonce"}"#);
            }
            otherwise(request, is_on_time)
        }
    }
    let rig = Rig::new();
    keep_time(&rig, "/token", false, true, with_nonce(400, token_endpoint("invalid_dpop_proof")));
    keep_time(&rig, "/api", true, true, with_nonce(401, api("DPoP error=invalid_dpop_proof")));
    let client = rig.service(Kind::Ureq, rig.provider().client_credentials().dpop());
    assert_eq!(
        (status(client.get("/api")), rig.token_calls(), rig.seen("/api").len()),
        (200, 3, 3)
    );
}

#[test]
fn assertions_follow_the_server_s_clock_too() {
    let rig = Rig::new();
    for (provider, code) in [
        (rig.provider().private_key_jwt(keys::rsa_key()), "invalid_client"),
        (rig.provider().jwt_bearer("ann", keys::rsa_key()), "invalid_grant"),
    ] {
        keep_time(&rig, "/token", false, true, token_endpoint(code));
        rig.client_of(Kind::Ureq, provider).keeper().refresh_blocking().unwrap();
    }
}

#[test]
fn a_refresh_token_that_was_refused_is_not_sent_again_for_the_clock() {
    let rig = Rig::new();
    keep_time(&rig, "/token", false, true, token_endpoint("invalid_grant"));
    let error = rig.client_of(Kind::Ureq, rig.provider().dpop()).keeper().refresh_blocking();
    assert_eq!((error.unwrap_err().kind(), rig.token_calls()), (ErrorKind::NeedsReauth, 1));
}

#[test]
fn without_a_date_the_error_names_the_clock() {
    let rig = Rig::new();
    keep_time(&rig, "/token", false, false, token_endpoint("invalid_dpop_proof"));
    let client = rig.service(Kind::Ureq, rig.provider().client_credentials().dpop());
    assert_says(&error(client.get("/api")), "clock");
    assert_eq!(rig.token_calls(), 1);
}

#[test]
fn a_gateway_s_wrong_date_locks_nobody_out() {
    fn behind_gateway(
        rig: &Rig,
        path: &str,
        answer: impl Fn(&Req, bool) -> Res + Send + Sync + 'static,
    ) {
        let now = rig.server.clock().now().wall().as_secs();
        keep_time(rig, path, true, true, move |request, _| {
            answer(request, claims(header(request, "dpop"))["iat"] == now)
        });
    }
    let rig = Rig::new();
    behind_gateway(&rig, "/token", token_endpoint("invalid_dpop_proof"));
    behind_gateway(&rig, "/api", api("DPoP error=invalid_dpop_proof"));
    let client = rig.service(Kind::Ureq, rig.provider().client_credentials().dpop());
    for _ in 0..5 {
        assert_eq!(status(client.get("/api")), 200);
        client.keeper().refresh_blocking().unwrap();
    }
    assert_eq!((rig.token_calls(), rig.seen("/api").len()), (7, 6));
}

#[test]
fn a_slow_reply_is_not_taken_for_a_slow_clock() {
    let rig = Rig::new();
    let clock = rig.server.clock().clone();
    rig.route("/token", move |_| {
        clock.advance(std::time::Duration::from_secs(20));
        let date = ("date", "Thu, 01 Jan 2026 00:00:00 GMT");
        reply(200, &[date], r#"{"access_token":"a","token_type":"DPoP"}"#)
    });
    rig.route("/api", |_| reply(200, &[], ""));
    let client = rig.service(Kind::Ureq, rig.provider().client_credentials().dpop());
    assert_eq!(status(client.get("/api")), 200);
    let signed_at = claims(header(&rig.seen("/api")[0], "dpop"))["iat"].as_u64();
    assert_eq!(signed_at, Some(rig.server.clock().now().wall().as_secs()));
}
