//! The code flow: on a loopback listener, pasted, and in a web app's two halves.

use std::io::Write;

use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD};
use serde_json::json;
use sha2::{Digest, Sha256};
use tokenkeeper::{SignIn, SignInFlow};
use tokenkeeper_suite::runtime;

use crate::host::Host;
use crate::issuer::*;
use crate::rig::*;

on_every_adapter!(a_browser_signs_in_with_pkce, a_web_app_finishes_in_another_process);

fn begin(rig: &Rig, provider: Provider) -> (AnyClient, SignIn) {
    take_codes(rig);
    let client = rig.service(Kind::Ureq, provider);
    let sign_in = client.keeper().begin_sign_in_blocking(SignInFlow::Browser).unwrap();
    (client, sign_in)
}

fn a_browser_signs_in_with_pkce(kind: Kind) {
    let rig = Rig::new();
    take_codes(&rig);
    let provider = issuer(&rig).scopes(["read", "offline_access"]).param("resource", "urn:a");
    let client =
        rig.service(kind, provider.sign_in_param("login_hint", "me").sign_in_param("state", "x"));
    let sign_in = runtime().block_on(client.keeper().begin_sign_in(SignInFlow::Browser)).unwrap();
    let asked = |name| query(sign_in.url(), name).unwrap();
    assert_eq!(
        [
            "tenant",
            "response_type",
            "client_id",
            "scope",
            "resource",
            "prompt",
            "login_hint",
            "code_challenge_method"
        ]
        .map(asked),
        ["t", "code", "client", "read offline_access", "urn:a", "consent", "me", "S256"]
    );
    assert_eq!((sign_in.url().matches("state=").count(), asked("state").len()), (1, 43));

    assert_says(&visit(&callback(sign_in.url(), "code=good")), "You are signed in");
    runtime().block_on(sign_in.finish()).unwrap();
    let sent = |name| form(&rig.seen("/token")[0], name);
    assert_eq!(
        URL_SAFE_NO_PAD.encode(Sha256::digest(sent("code_verifier").unwrap())),
        asked("code_challenge")
    );
    assert_eq!(
        [sent("redirect_uri"), sent("resource"), sent("scope")],
        [Some(asked("redirect_uri")), Some("urn:a".into()), None]
    );
    rig.server.kill_access_tokens();
    assert_eq!(status(client.get("/api")), 200);
    assert!(connect(&asked("redirect_uri")).is_err());
}

#[test]
fn no_other_visitor_ends_or_blocks_it() {
    let rig = Rig::new();
    let (_client, sign_in) = begin(&rig, issuer(&rig));
    let (home, right) =
        (query(sign_in.url(), "redirect_uri").unwrap(), callback(sign_in.url(), "code=good"));
    let mut idle = Vec::from_iter((0..100).map(|_| connect(&home).unwrap()));
    for (stream, start) in idle.iter_mut().rev().zip([
        &b"GET /callback?"[..],
        b"\x16\x03\x01",
        &[b'a'; 70_000],
        b"\xff\n\n",
    ]) {
        let _ = stream.write_all(start);
    }
    assert_says(&visit(&home.replace("callback", "favicon.ico")), "404");
    assert_says(&visit(&right.replace("callback", "other")), "404");
    for stray in [
        home.clone(),
        format!("{home}?code=good&state=wrong"),
        format!("{home}?error=access_denied"),
        callback(sign_in.url(), "code="),
        callback(sign_in.url(), "code=good&code=evil"),
    ] {
        assert_says(&visit(&stray), "This did not sign you in");
    }
    assert_eq!(rig.token_calls(), 0);
    assert_says(&visit(&right), "200 OK");
    sign_in.finish_blocking().unwrap();
}

#[test]
fn the_page_says_what_went_wrong_as_text_and_an_earlier_sign_in_stands() {
    use ErrorKind::*;
    for (answer, kind, phrase) in [
        (
            "error=access_denied&error_description=%3Cscript%3Eno%1b",
            NeedsReauth,
            "access_denied: &lt;script&gt;no)",
        ),
        ("error=invalid_scope", Misconfigured, "invalid_scope"),
        ("error=server_error", Transient, "server_error"),
        ("code=spent", NeedsReauth, "invalid_grant"),
    ] {
        let rig = Rig::new();
        let (client, sign_in) = begin(&rig, issuer(&rig));
        client.keeper().sign_in_blocking(rig.server.sign_in()).unwrap();
        let page = visit(&callback(sign_in.url(), answer));
        ["The sign-in failed", phrase].iter().for_each(|it| assert_says(&page, it));
        assert_eq!(sign_in.finish_blocking().unwrap_err().kind(), kind);
        assert_eq!(status(client.get("/api")), 200);
    }
}

#[test]
fn a_code_from_another_issuer_is_never_sent() {
    for (is_promised, iss, works) in
        [(false, "", true), (true, "", false), (false, "other", false), (true, "ours", true)]
    {
        let rig = Rig::new();
        let (provider, mut document) = (issuer(&rig), metadata(&rig, ""));
        document["authorization_response_iss_parameter_supported"] = json!(is_promised);
        serve(&rig, OPENID, document);
        let (_client, sign_in) = begin(&rig, provider);
        let iss = if iss.is_empty() {
            String::new()
        } else {
            format!("&iss={}", iss.replace("ours", &rig.url("")))
        };
        visit(&callback(sign_in.url(), &format!("code=good{iss}")));
        assert_eq!(
            (sign_in.finish_blocking().is_ok(), rig.token_calls()),
            (works, usize::from(works))
        );
    }
}

#[test]
fn the_url_can_be_pasted() {
    let rig = Rig::new();
    let (client, sign_in) =
        begin(&rig, rig.provider().authorization_endpoint(rig.url("/authorize")));
    for wrong in ["", "good", sign_in.url(), &"a".repeat(70_000)] {
        assert_eq!(sign_in.paste(wrong).unwrap_err().kind(), ErrorKind::Usage);
    }
    sign_in.paste(&format!(" \"{}#_=_\"\r\n", callback(sign_in.url(), "code=good"))).unwrap();
    sign_in.finish_blocking().unwrap();
    assert_eq!(status(client.get("/api")), 200);
}

#[test]
fn a_deadline_or_a_cancellation_frees_a_fixed_port() {
    let rig = Rig::new();
    let (client, first) = begin(&rig, issuer(&rig));
    let uri = query(first.url(), "redirect_uri").unwrap().replace("127.0.0.1", "localhost");
    let again = || client.keeper().begin_sign_in_blocking(SignInFlow::BrowserAt(uri.clone()));
    assert_says(&again().unwrap_err(), "cannot listen on port");
    first.cancel();
    assert_says(&first.finish_blocking().unwrap_err(), "cancelled");

    let second = again().unwrap();
    assert_eq!(query(second.url(), "redirect_uri").unwrap(), uri);
    assert_says(&visit(&uri), "400");
    rig.advance(600);
    assert_says(&second.finish_blocking().unwrap_err(), "not finished in time");
    let remote = SignInFlow::BrowserAt("http://0.0.0.0:0/".into());
    assert_says(
        &client.keeper().begin_sign_in_blocking(remote).unwrap_err(),
        "must be http://127.0.0.1",
    );
}

#[test]
fn a_blip_in_the_exchange_is_retried() {
    let rig = Rig::new();
    let (_client, sign_in) = begin(&rig, issuer(&rig));
    let (server, calls) = (rig.server.clone(), std::sync::atomic::AtomicU8::new(0));
    rig.route("/token", move |_| match calls.fetch_add(1, std::sync::atomic::Ordering::SeqCst) {
        0 => reply(503, &[], ""),
        _ => granted(&server),
    });
    assert_says(&visit(&callback(sign_in.url(), "code=good")), "You are signed in");
}

#[test]
fn a_refresh_asks_for_no_more_than_was_granted() {
    let rig = Rig::new();
    let (client, sign_in) = begin(&rig, issuer(&rig).scopes(["read", "write"]));
    serve(&rig, "/token", json!({ "access_token": "a", "refresh_token": "r", "scope": "read" }));
    visit(&callback(sign_in.url(), "code=good"));
    client.keeper().refresh_blocking().unwrap();
    assert_eq!(form(&rig.seen("/token")[1], "scope").unwrap(), "read");
}

fn a_web_app_finishes_in_another_process(kind: Kind) {
    let host = Host::new();
    let rig = &host.rig;
    take_codes(rig);
    let start = |provider| Options { provider, ..host.options() }.build(kind).unwrap();
    let begin =
        || start(issuer(rig)).keeper().begin_web_sign_in_blocking("https://app.test/back").unwrap();
    let (begun, other) = (begin(), begin());
    let back = callback(begun.url(), "code=good");

    let accounts = start(issuer(rig)).keeper().accounts(10);
    let finish = |keeper: &tokenkeeper::Keeper, kept| {
        runtime().block_on(keeper.finish_web_sign_in(kept, &back))
    };
    let stranger = start(Provider::issuer(rig.url(""), "another client"));
    for (keeper, kept) in [
        (&accounts.get("ann"), other.kept()),
        (&accounts.get("ann"), "junk"),
        (stranger.keeper(), begun.kept()),
    ] {
        assert_eq!(finish(keeper, kept).unwrap_err().kind(), ErrorKind::Usage);
    }
    finish(&accounts.get("ann"), begun.kept()).unwrap();
    let restarted = start(issuer(rig)).keeper().accounts(10);
    assert_eq!(
        ["ann", "bob"].map(|key| restarted.get(key).load_status_blocking().signed_in),
        [true, false]
    );

    rig.advance(602);
    assert_says(&finish(&accounts.get("bob"), begun.kept()).unwrap_err(), "not finished in time");
    assert!(rig.token_calls() == 1 && !format!("{begun:?}").contains(begun.kept()));
}

#[test]
fn a_code_is_sent_once_and_a_token_that_cannot_be_used_is_no_sign_in() {
    use ErrorKind::*;
    for (status, body, kind) in [
        (504, "", Transient),
        (400, r#"{"error":"never_heard_of"}"#, Transient),
        (200, r#"{"error":"bad_verification_code"}"#, NeedsReauth),
        (200, r#"{"access_token":"a","refresh_token":"r","token_type":"DPoP"}"#, Misconfigured),
    ] {
        let rig = Rig::new();
        let (client, sign_in) = begin(&rig, issuer(&rig));
        rig.route("/token", move |_| reply(status, &[], body));
        sign_in.paste(&callback(sign_in.url(), "code=good")).unwrap();
        assert_eq!((sign_in.finish_blocking().unwrap_err().kind(), rig.token_calls()), (kind, 1));
        assert!(!client.keeper().status().signed_in);
    }
}

#[test]
fn the_app_s_own_page_of_any_size_greets_its_callback_and_no_stray() {
    for (code, start) in [("good", "HTTP/1.1 200 OK"), ("bad", "HTTP/1.1 302 Found")] {
        let rig = Rig::new();
        let (_client, sign_in) = begin(&rig, issuer(&rig));
        let sign_in = sign_in.landing_page(|result| match result {
            Ok(()) => Response::new("é".repeat(4 << 20)),
            Err(error) => Response::builder()
                .status(302)
                .header("location", format!("https://app.test/{}", error.code().unwrap()))
                .body(String::new())
                .unwrap(),
        });
        let stray = query(sign_in.url(), "redirect_uri").unwrap() + "?state=x&code=good";
        assert_says(&visit(&stray), "This did not sign you in");
        let page = visit(&callback(sign_in.url(), &format!("code={code}")));
        let (head, body) = page.split_once("\r\n\r\n").unwrap();
        assert!(head.starts_with(start) && head.contains("referrer-policy: no-referrer"), "{head}");
        assert_says(&head, &format!("content-length: {}", body.len()));
        assert_eq!(head.contains("location: https://app.test/invalid_grant"), code == "bad");
        assert_eq!(sign_in.finish_blocking().is_ok(), code == "good");
    }
}

#[test]
fn a_code_that_the_app_has_obtained_is_redeemed_once_with_or_without_pkce() {
    for verifier in [None, Some("a-verifier")] {
        let rig = Rig::new();
        take_codes(&rig);
        let client = rig.service(Kind::Ureq, rig.provider());
        let redeem = |code| client.keeper().redeem_code_blocking(code, "app://done", verifier);
        assert_eq!(redeem(" ").unwrap_err().kind(), ErrorKind::Usage);
        assert_eq!(redeem("bad").unwrap_err().status(), Some(400));
        redeem("good\n").unwrap();
        let sent = |name| form(&rig.seen("/token")[1], name);
        assert_eq!(sent("code_verifier").as_deref(), verifier);
        assert_eq!((sent("redirect_uri").unwrap(), rig.token_calls()), ("app://done".into(), 2));
        assert_eq!(status(client.get("/api")), 200);
    }
}
