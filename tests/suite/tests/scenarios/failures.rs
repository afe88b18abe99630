//! A token endpoint that fails, refuses, stalls or loses its reply.

use std::time::Duration;

use base64::{Engine, engine::general_purpose::STANDARD};
use tokenkeeper::ClientAuth;

use crate::rig::*;

on_every_adapter!(
    a_passing_failure_is_retried_while_callers_wait,
    an_outage_backs_off_and_keeps_the_sign_in,
    an_unreachable_endpoint_is_transient,
    retry_after_is_honoured_in_both_forms,
    a_failed_early_refresh_withholds_nothing,
    a_refused_grant_is_announced_once_and_can_be_tried_again,
    a_refused_client_is_misconfigured_and_never_probed,
    a_firewalls_page_says_nothing_about_the_grant,
    a_lost_reply_is_resent_within_the_grace_window,
    a_lost_reply_on_a_strict_server_is_named_as_the_cause,
    a_slow_reply_is_kept_after_its_waiters_gave_up,
    an_endpoint_that_never_answers_is_given_up_on,
    rotation_can_be_turned_on_later,
    a_sign_in_with_no_refresh_token_names_the_scope,
    each_client_authentication_is_sent_as_asked,
    scopes_and_parameters_are_sent_and_can_be_tried_at_once,
    a_parameter_replaces_ours_of_the_same_name,
    a_token_that_needs_a_key_is_not_sent_as_a_bearer,
    secrets_that_a_server_repeats_are_scrubbed,
);

fn a_passing_failure_is_retried_while_callers_wait(kind: Kind) {
    let rig = Rig::new();
    rig.server.script([Fault::Status(500), Fault::Status(408)]);
    assert_eq!((status(rig.stale_client(kind).get("/api")), rig.token_calls()), (200, 3));
}

fn an_outage_backs_off_and_keeps_the_sign_in(kind: Kind) {
    let rig = Rig::new();
    let client = rig.stale_client(kind);
    // Not even `invalid_grant` counts when it comes with a 5xx.
    rig.server.script(vec![Fault::Reply(reply(503, &[], r#"{"error":"invalid_grant"}"#)); 9]);
    for (round, longest) in [(1, 1), (2, 2), (3, 4)] {
        let wait = error(client.get("/api")).retry_after().unwrap();
        assert!((0.8 * longest as f64..=longest as f64).contains(&wait.as_secs_f64()), "{wait:?}");
        assert_eq!(error(client.get("/api")).kind(), ErrorKind::Transient);
        assert_eq!((rig.token_calls(), client.keeper().status().state), (3 * round, State::Failed));
        rig.advance(longest);
    }
    assert_eq!(status(client.get("/api")), 200);
}

fn an_unreachable_endpoint_is_transient(kind: Kind) {
    let rig = Rig::new();
    // Bound, so that nothing else can have the port, but not listening.
    let socket = tokio::net::TcpSocket::new_v4().unwrap();
    socket.bind(([127, 0, 0, 1], 0).into()).unwrap();
    let endpoint = format!("http://{}/token?key=hunter2", socket.local_addr().unwrap());
    let client = rig.client_of(kind, Provider::oauth2(endpoint, "client"));
    let error = client.keeper().refresh_blocking().unwrap_err();
    assert_eq!((error.kind(), error.reply_lost()), (ErrorKind::Transient, kind == Kind::Tower));
    assert!(!format!("{error} {error:?}").contains("hunter2"));
    assert_eq!(status(client.get("/api")), 200);
}

fn retry_after_is_honoured_in_both_forms(kind: Kind) {
    let date = ("date", "Sun, 06 Nov 1994 08:49:37 GMT");
    let forms =
        [("120", 120), ("Sun, 06 Nov 1994 08:51:07 GMT", 90), ("999999999999999999999999", 3600)];
    for (value, seconds) in forms {
        let rig = Rig::new();
        let client = rig.stale_client(kind);
        rig.server.script([Fault::Reply(reply(429, &[("retry-after", value), date], ""))]);
        assert_eq!(error(client.get("/api")).retry_after(), Some(Duration::from_secs(seconds)));
        rig.advance(seconds - 1);
        let forced = client.keeper().refresh_blocking().unwrap_err();
        assert_eq!((forced.retry_after(), rig.token_calls()), (Some(Duration::from_secs(1)), 1));
        rig.advance(1);
        assert_eq!(status(client.get("/api")), 200);
    }
}

fn a_failed_early_refresh_withholds_nothing(kind: Kind) {
    let refusal = reply(400, &[], r#"{"error":"invalid_grant"}"#);
    for (fault, is_refusal) in [(reply(500, &[], ""), false), (refusal, true)] {
        let rig = Rig::new();
        let client = rig.client(kind);
        let mut changes = client.keeper().changes();
        rig.server.script([Fault::Reply(fault)]);
        rig.advance(3400);
        assert_eq!(status(client.get("/api")), 200);
        match changes.recv_blocking() {
            Some(Change::Failed(_)) => assert!(!is_refusal),
            Some(Change::NeedsReauth(_)) => assert!(is_refusal),
            other => panic!("{other:?}"),
        }
        assert_eq!((status(client.get("/api")), rig.token_calls()), (200, 1));
    }
}

fn a_refused_grant_is_announced_once_and_can_be_tried_again(kind: Kind) {
    let rig = Rig::new();
    let client = rig.client(kind);
    let mut changes = client.keeper().changes();
    rig.server.set_revoked(true);
    for _ in 0..2 {
        let outcomes = client.send_many(50, 50, |_| post("/api", ""));
        assert!(outcomes.into_iter().all(|it| error(it).kind() == ErrorKind::NeedsReauth));
        rig.advance(600);
    }
    assert_eq!(rig.token_calls(), 1);
    assert_eq!(
        client.keeper().refresh_blocking().unwrap_err().field("error"),
        Some("invalid_grant")
    );
    assert!(matches!(
        (changes.try_recv(), changes.try_recv()),
        (Some(Change::NeedsReauth(_)), None)
    ));

    rig.server.set_revoked(false);
    client.keeper().refresh_blocking().unwrap();
    assert_eq!(status(client.get("/api")), 200);
}

fn a_refused_client_is_misconfigured_and_never_probed(kind: Kind) {
    let rig = Rig::new();
    let client = rig.client_of(kind, rig.provider().client_secret("s3cret"));
    rig.server.kill_access_tokens();
    rig.server.script([Fault::Reply(reply(401, &[], r#"{"error":"invalid_client"}"#))]);
    for seconds in [59, 1] {
        assert_eq!(
            (error(client.get("/api")).kind(), rig.token_calls()),
            (ErrorKind::Misconfigured, 1)
        );
        rig.advance(seconds);
    }
    assert_eq!(status(client.get("/api")), 200);
}

fn a_firewalls_page_says_nothing_about_the_grant(kind: Kind) {
    let rig = Rig::new();
    rig.server.script([Fault::Reply(reply(
        403,
        &[],
        "<html>invalid_grant?error=invalid_grant</html>",
    ))]);
    assert_eq!(status(rig.stale_client(kind).get("/api")), 200);
    assert!(header(&rig.seen("/token")[0], "user-agent").starts_with("tokenkeeper/"));
}

fn a_lost_reply_is_resent_within_the_grace_window(kind: Kind) {
    let rig = Rig::new();
    rig.server.set_grace(Duration::from_secs(10));
    rig.server.script([Fault::ReplyLost]);
    let client = rig.client(kind);
    let mut changes = client.keeper().changes();
    // Nobody waits for an early refresh, and it is resent all the same.
    rig.advance(3400);
    assert_eq!(status(client.get("/api")), 200);
    assert_eq!((changes.recv_blocking(), rig.token_calls()), (Some(Change::Refreshed), 2));
}

fn a_lost_reply_on_a_strict_server_is_named_as_the_cause(kind: Kind) {
    let rig = Rig::new();
    rig.server.script([Fault::ReplyLost]);
    let error = error(rig.stale_client(kind).get("/api"));
    assert_eq!((error.kind(), error.reply_lost()), (ErrorKind::NeedsReauth, true));
    assert_says(&error, "got no reply");
}

/// A request has been rejected, has waited 30 s for the endpoint, and has given up.
fn stalled(rig: &Rig, kind: Kind) -> AnyClient {
    let client = rig.stale_client(kind);
    rig.hold("/token");
    let waiter = in_background(&client, "/api");
    rig.wait_for("/token", 1);
    rig.advance(30);
    let error = error(waiter.join().unwrap());
    assert_eq!(error.kind(), ErrorKind::Transient);
    assert_says(&error, "has not answered");
    client
}

fn a_slow_reply_is_kept_after_its_waiters_gave_up(kind: Kind) {
    let rig = Rig::new();
    let client = stalled(&rig, kind);
    let second = in_background(&client, "/api");
    rig.release("/token");
    assert_eq!((status(second.join().unwrap()), rig.token_calls()), (200, 1));
}

fn an_endpoint_that_never_answers_is_given_up_on(kind: Kind) {
    let rig = Rig::new();
    rig.server.set_rotation(false);
    let client = stalled(&rig, kind);
    let mut changes = client.keeper().changes();
    for (calls, seconds) in [(1, 30), (2, 60), (3, 60)] {
        rig.wait_for("/token", calls);
        rig.advance(seconds);
    }
    assert!(matches!(changes.recv_blocking(), Some(Change::Failed(_))));
    rig.release("/token");
    rig.advance(1);
    assert_eq!(status(client.get("/api")), 200);
}

fn rotation_can_be_turned_on_later(kind: Kind) {
    let rig = Rig::new();
    let client = rig.client(kind);
    for rotation in [false, false, true, true] {
        rig.server.set_rotation(rotation);
        client.keeper().refresh_blocking().unwrap();
    }
    let sent = rig.seen("/token").into_iter().map(|it| form(&it, "refresh_token").unwrap());
    assert_eq!(Vec::from_iter(sent), ["refresh-0", "refresh-0", "refresh-0", "refresh-3"]);
}

fn a_sign_in_with_no_refresh_token_names_the_scope(kind: Kind) {
    let rig = Rig::new();
    let client = rig.signed_in(kind, rig.provider(), Tokens::from_access_token("dead").unwrap());
    let error = error(client.get("/api"));
    assert_eq!((error.kind(), rig.token_calls()), (ErrorKind::NeedsReauth, 0));
    assert_says(&error, "offline_access");
}

fn each_client_authentication_is_sent_as_asked(kind: Kind) {
    let basic = |pair: &str| format!("Basic {}", STANDARD.encode(pair));
    let cases = [
        (None, basic("my+id:a%2Bb%3Ac"), None, None),
        (Some(ClientAuth::BasicRaw), basic("my id:a+b:c"), None, None),
        (Some(ClientAuth::Post), String::new(), Some("my id"), Some("a+b:c")),
        (Some(ClientAuth::None), String::new(), Some("my id"), None),
    ];
    for (auth, authorization, id, secret) in cases {
        let rig = Rig::new();
        // As read from a file that Notepad saved.
        let provider =
            Provider::oauth2(rig.url("/token"), "my id").client_secret("\u{feff}a+b:c\r\n");
        let provider = auth.into_iter().fold(provider, Provider::client_auth).client_credentials();
        assert_eq!(status(rig.options(provider).build(kind).unwrap().get("/api")), 200);
        let call = &rig.seen("/token")[0];
        assert_eq!(header(call, "authorization"), authorization);
        assert_eq!(
            (form(call, "client_id").as_deref(), form(call, "client_secret").as_deref()),
            (id, secret)
        );
    }
}

fn scopes_and_parameters_are_sent_and_can_be_tried_at_once(kind: Kind) {
    let rig = Rig::new();
    let provider =
        rig.provider().scopes(["a", "b c"]).param("resource", "x&y").header("user-agent", "mine");
    rig.client_of(kind, provider).keeper().refresh_blocking().unwrap();
    let call = &rig.seen("/token")[0];
    let body = "grant_type=refresh_token&refresh_token=refresh-0&client_id=client&scope=a+b+c&resource=x%26y";
    assert_eq!((&call.body()[..], header(call, "user-agent")), (body.as_bytes(), "mine"));
}

fn a_parameter_replaces_ours_of_the_same_name(kind: Kind) {
    let rig = Rig::new();
    let params = [("grant_type", "g"), ("scope", "s"), ("client_id", "c"), ("r", "1"), ("r", "2")];
    let provider = rig.provider().client_credentials().scopes(["a"]);
    let provider = params.into_iter().fold(provider, |to, (name, value)| to.param(name, value));
    rig.client_of(kind, provider).keeper().refresh_blocking().unwrap_err();
    assert_eq!(rig.seen("/token")[0].body(), b"grant_type=g&scope=s&client_id=c&r=1&r=2");
}

fn a_token_that_needs_a_key_is_not_sent_as_a_bearer(kind: Kind) {
    for token_type in ["DPoP", "dpop", "mac"] {
        let rig = Rig::new();
        let client = rig.stale_client(kind);
        let rotated = rig.server.sign_in();
        let response = serde_json::json!({ "access_token": "bound", "token_type": token_type, "refresh_token": rotated.refresh_token() });
        rig.server.script([Fault::Reply(reply(200, &[], response.to_string()))]);
        let signed_in = rig.signed_in(kind, rig.provider(), tokens(response.clone()));
        for error in [error(client.get("/api")), error(signed_in.get("/api"))] {
            assert_eq!(error.kind(), ErrorKind::Misconfigured);
            assert_says(&error, token_type);
        }
        assert_eq!(rig.seen("/api").len(), 1);

        // The refresh token that came with it was kept, and its type was not.
        rig.server.script([Fault::Reply(reply(200, &[], r#"{"access_token":"access-1"}"#))]);
        client.keeper().refresh_blocking().unwrap();
        assert_eq!(form(&rig.seen("/token")[1], "refresh_token").unwrap(), "refresh-1");
        assert_eq!(status(client.get("/api")), 200);

        // Whoever names the scheme brings the proofs.
        let own = rig.provider().token_header("authorization", "DPoP ");
        rig.route("/own", |request| reply(200, &[], header(request, "authorization")));
        let sent = rig.signed_in(kind, own, tokens(response)).get("/own").unwrap();
        assert_eq!(sent.body(), b"DPoP bound");
    }
}

fn secrets_that_a_server_repeats_are_scrubbed(kind: Kind) {
    const REFRESH: &str = "rt/9f8e7d6c5b4a3+2f1e0d9c8b7a";
    let rig = Rig::new();
    rig.route("/token", |call| {
        let body = String::from_utf8_lossy(call.body());
        let said = format!("{body} {} p@ss word {}…", header(call, "authorization"), &REFRESH[..20]);
        let body = serde_json::json!({ "error": "invalid_grant", "error_description": said, "claims": "c" });
        reply(400, &[], body.to_string())
    });
    let seed = tokens(serde_json::json!({ "access_token": "at-1a2b3c", "refresh_token": REFRESH }));
    let provider = rig.provider().client_secret("p@ss word");
    let client = rig.signed_in(kind, provider.clone(), seed.clone());
    let token = client.keeper().token_blocking().unwrap();
    let failure = client.get("/api").unwrap_err();
    assert_eq!(failure.keeper.as_ref().unwrap().field("claims"), Some("c"));

    let shown = format!(
        "{failure:?} {provider:?} {seed:?} {token:?} {:?} {:?}",
        client.session(),
        token.bearer()
    );
    for secret in ["9f8e7d6c", "at-1a2b3c", "p@ss", &STANDARD.encode("client:p%40ss+word")] {
        assert!(!shown.contains(secret), "{secret} is in {shown}");
    }
}

#[test]
fn error_codes_are_known_by_their_words() {
    use ErrorKind::*;
    let cases = [
        ("INVALID_GRANT", NeedsReauth),
        ("invalid_token", NeedsReauth),
        ("RefreshTokenExpired", NeedsReauth),
        ("refresh_token_rate_limit", Transient),
        ("unknown-client", Misconfigured),
        ("invalid_scope", Misconfigured),
        ("the client has sent an invalid date", Transient),
        ("temporarily_unavailable", Transient),
    ];
    let rig = Rig::new();
    let client = rig.client(Kind::Ureq);
    for (code, expected) in cases {
        rig.route("/token", move |_| {
            reply(400, &[], format!(r#"{{"error":{{"code":"{code}"}}}}"#))
        });
        assert_eq!(client.keeper().refresh_blocking().unwrap_err().kind(), expected, "{code}");
    }
}

#[test]
fn an_error_code_is_found_in_any_usual_envelope() {
    let envelopes = [
        r#"{"error":{"error":"invalid_grant"}}"#,
        r#"{"errors":["invalid_grant"]}"#,
        r#"{"errors":[{"code":400},{"errorType":"invalid_grant"}]}"#,
        r#"{"error":{"errors":[{"reason":"invalid_grant"}]}}"#,
        r#"[{"errorCode":"invalid_grant"}]"#,
        r#"{"error":"Bad Request","code":"invalid_grant"}"#,
    ];
    let rig = Rig::new();
    let client = rig.client(Kind::Ureq);
    let kind_of = |body: &'static str| {
        rig.route("/token", move |_| reply(400, &[], body));
        client.keeper().refresh_blocking().unwrap_err().kind()
    };
    assert_eq!(envelopes.map(kind_of), [ErrorKind::NeedsReauth; 6]);
    assert_eq!(kind_of(r#"{"docs":{"error":"invalid_grant"}}"#), ErrorKind::Transient);
}
