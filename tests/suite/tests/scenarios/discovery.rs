//! A provider from an issuer's URL.

use serde_json::{Value, json};
use tokenkeeper::{RecordFault, SignInFlow};

use crate::host::Host;
use crate::issuer::*;
use crate::keys;
use crate::rig::*;

on_every_adapter!(each_place_for_the_document_is_found, a_storm_makes_one_discovery);

fn each_place_for_the_document_is_found(kind: Kind) {
    for (path, place) in [
        ("", OPENID),
        ("/", "/.well-known/oauth-authorization-server"),
        ("/realms/a", "/realms/a/.well-known/openid-configuration"),
        ("/realms/a/", "/.well-known/oauth-authorization-server/realms/a"),
        ("/a", "/.well-known/openid-configuration/a"),
        ("/a", "/a/.well-known/oauth-authorization-server"),
    ] {
        let rig = Rig::new();
        // Some sites answer any path with their front page.
        rig.route("/.well-known", |_| reply(200, &[], "<html>"));
        serve(&rig, place, metadata(&rig, path));
        let client = rig.client_of(kind, Provider::issuer(rig.url(path), "client"));
        rig.server.kill_access_tokens();
        assert_eq!(status(client.get("/api")), 200, "{place}");
    }
}

fn a_storm_makes_one_discovery(kind: Kind) {
    let rig = Rig::new();
    let client = rig.client_of(kind, issuer(&rig));
    assert_eq!((status(client.get("/api")), rig.seen(OPENID).len()), (200, 0));
    for _ in 0..2 {
        rig.server.kill_access_tokens();
        assert_burst_succeeds(&client, "/api");
        rig.advance(5);
    }
    assert_eq!((rig.seen(OPENID).len(), rig.token_calls()), (1, 2));
}

#[test]
fn a_document_that_cannot_be_trusted_gets_no_secret() {
    type Change = fn(&Rig) -> (&'static str, Value);
    let cases: [(Change, &str); 6] = [
        (|_| ("issuer", json!("https://other.test")), "its issuer is https://other.test"),
        (|rig| ("issuer", json!(rig.url("/a"))), "which is not"),
        (|_| ("issuer", Value::Null), "no RFC 8414 or OpenID discovery document"),
        (|_| ("token_endpoint", json!("http://remote.invalid/token")), "is plain HTTP"),
        (|_| ("token_endpoint", Value::Null), "no token_endpoint"),
        (|_| ("padding", json!(" ".repeat(1 << 20))), "over 1048576 bytes"),
    ];
    for (change, phrase) in cases {
        let rig = Rig::new();
        let (provider, mut document, (name, value)) =
            (issuer(&rig), metadata(&rig, ""), change(&rig));
        document[name] = value;
        serve(&rig, OPENID, document);
        let error = error(rig.service(Kind::Ureq, provider.client_credentials()).get("/api"));
        assert_eq!((error.kind(), rig.token_calls()), (ErrorKind::Misconfigured, 0));
        assert_says(&error, phrase);
    }
}

#[test]
fn a_bad_endpoint_matters_only_to_the_flow_that_needs_it() {
    let rig = Rig::new();
    let (provider, mut document) = (issuer(&rig), metadata(&rig, ""));
    document["authorization_endpoint"] = json!("javascript:alert(1)");
    document["device_authorization_endpoint"] = Value::Null;
    serve(&rig, OPENID, document);
    let client = rig.client_of(Kind::Ureq, provider);
    let begin = |flow| client.keeper().begin_sign_in_blocking(flow).unwrap_err();
    assert_says(&begin(SignInFlow::Browser), "authorization_endpoint is not a valid HTTP");
    assert_says(&begin(SignInFlow::Device), "publishes no device_authorization_endpoint");
    client.keeper().refresh_blocking().unwrap();
}

#[test]
fn an_issuer_that_is_down_is_transient_and_is_asked_outside_the_lock() {
    let host = Host::new();
    let (rig, provider) = (&host.rig, issuer(&host.rig));
    let start =
        || Options { provider: provider.clone(), ..host.options() }.build(Kind::Ureq).unwrap();
    start().keeper().sign_in_blocking(rig.server.sign_in()).unwrap();
    rig.server.kill_access_tokens();
    rig.route(OPENID, |_| reply(503, &[], ""));
    rig.hold(OPENID);
    let client = start();
    let request = in_background(&client, "/api");
    rig.wait_for(OPENID, 2);
    host.start().keeper().refresh_blocking().unwrap();
    rig.release(OPENID);
    assert_eq!(error(request.join().unwrap()).kind(), ErrorKind::Transient);

    serve(rig, OPENID, metadata(rig, ""));
    rig.advance(2);
    assert_eq!(status(client.get("/api")), 200);
}

#[test]
fn an_endpoint_that_moves_signs_nobody_out() {
    let host = Host::new();
    let rig = &host.rig;
    let mut options = Options { provider: issuer(rig), ..host.options() };
    options.policy.retry_delay = std::time::Duration::ZERO;
    let running = options.clone().build(Kind::Ureq).unwrap();
    running.keeper().sign_in_blocking(rig.server.sign_in()).unwrap();

    let (server, mut document) = (rig.server.clone(), metadata(rig, ""));
    document["token_endpoint"] = json!(rig.url("/new"));
    serve(rig, OPENID, document);
    rig.route("/token", |_| reply(404, &[], ""));
    rig.route("/new", move |request| {
        server.handle(&post("/token", request.body().clone())).unwrap()
    });
    rig.advance(5);
    running.keeper().refresh_blocking().unwrap();
    options.build(Kind::Ureq).unwrap().keeper().refresh_blocking().unwrap();
    assert_eq!((rig.token_calls(), rig.seen("/new").len()), (1, 2));
}

#[test]
fn a_record_opens_by_its_endpoint_or_by_its_issuer_and_by_no_other() {
    let host = Host::signed_in();
    let start = |provider| Options { provider, ..host.options() }.build(Kind::Ureq).unwrap();
    let other = Rig::new();
    assert_eq!(error(start(issuer(&other)).get("/api")).record_fault(), Some(RecordFault::Foreign));

    let by_issuer = issuer(&host.rig);
    assert_eq!(status(start(by_issuer.clone()).get("/api")), 200);
    start(by_issuer.clone()).keeper().refresh_blocking().unwrap();
    host.start().keeper().refresh_blocking().unwrap();
    let discoveries = host.rig.seen(OPENID).len();
    assert_eq!(status(start(by_issuer).get("/api")), 200);
    assert_eq!(host.rig.seen(OPENID).len(), discoveries);
}

#[test]
fn the_document_chooses_how_the_client_authenticates() {
    let rig = Rig::new();
    let (provider, mut document) = (issuer(&rig).client_credentials(), metadata(&rig, ""));
    document["token_endpoint_auth_methods_supported"] =
        json!(["client_secret_post", "private_key_jwt"]);
    serve(&rig, OPENID, document);
    access_token(&rig.service(Kind::Ureq, provider.clone().client_secret("s")));
    access_token(&rig.service(Kind::Ureq, provider.private_key_jwt(keys::rsa_key())));
    let [by_secret, by_key] = &rig.seen("/token")[..] else { panic!() };
    assert_eq!(form(by_secret, "client_secret").unwrap(), "s");
    assert_eq!(
        keys::verify_rs256(&form(by_key, "client_assertion").unwrap()).unwrap()[1]["aud"],
        rig.url("")
    );
}

#[test]
fn accounts_with_providers_of_their_own_share_their_issuer_s_discovery() {
    let rig = Rig::new();
    let url = rig.url("");
    let accounts = rig
        .client_of(Kind::Ureq, issuer(&rig))
        .keeper()
        .accounts_with(2, move |key| Ok(Provider::issuer(&url, key).client_credentials()));
    for account in 0..200 {
        accounts.get(&account.to_string()).token_blocking().unwrap();
    }
    assert_eq!(rig.seen(OPENID).len(), 1);
    assert_eq!(form(&rig.seen("/token")[199], "client_id").unwrap(), "199");
}

#[test]
fn one_account_s_failure_makes_no_other_wait_for_the_issuer() {
    let [dead, no_such_api] = [r#"{"error":"invalid_grant"}"#, r#"{"error":"invalid_target"}"#];
    for (status, body, discoveries) in [(400, dead, 1), (400, no_such_api, 1), (401, "", 2)] {
        let rig = Rig::new();
        let accounts = rig.client_of(Kind::Ureq, issuer(&rig)).keeper().accounts(10);
        let [ann, bob] = ["ann", "bob"].map(|key| accounts.get(key));
        for keeper in [&ann, &bob] {
            keeper.sign_in_blocking(rig.server.sign_in()).unwrap();
        }
        rig.server.script([Fault::Reply(reply(status, &[], body))]);
        ann.refresh_blocking().unwrap_err();
        rig.advance(5);
        rig.hold(OPENID);
        let (done, is_done) = std::sync::mpsc::channel();
        std::thread::spawn(move || done.send(bob.refresh_blocking().is_ok()));
        let is_served = is_done.recv_timeout(std::time::Duration::from_secs(20));
        rig.release(OPENID);
        assert_eq!(is_served, Ok(true));
        rig.wait_for(OPENID, discoveries);
        assert_eq!(rig.seen(OPENID).len(), discoveries);
    }
}

#[test]
fn a_server_that_keeps_changing_its_nonce_has_not_moved() {
    let rig = Rig::new();
    let mut options = rig.options(issuer(&rig).client_credentials().dpop());
    options.policy.quick_retries = 0;
    let client = options.build(Kind::Ureq).unwrap();
    rig.route("/token", |_| reply(400, &[("dpop-nonce", "n")], r#"{"error":"use_dpop_nonce"}"#));
    for _ in 0..2 {
        client.keeper().refresh_blocking().unwrap_err();
        rig.advance(5);
    }
    assert_eq!(rig.token_calls(), 4);
    assert_eq!(rig.seen(OPENID).len(), 1);
}
