//! Each adapter feels like the client that it wraps.

use std::io::{Seek, Write};
use std::sync::atomic::{AtomicU32, Ordering::SeqCst};
use std::time::Duration;

use reqwest_retry::{RetryTransientMiddleware, policies::ExponentialBackoff};
use serde_json::json;
use tokenkeeper_reqwest::reqwest;
use tokenkeeper_suite::runtime;
use tokenkeeper_test::check_transport;
use tokenkeeper_ureq::ureq;

use crate::rig::*;

fn ureq_builder(provider: Provider) -> tokenkeeper::ClientBuilder<tokenkeeper_ureq::Client> {
    let config = ureq::Agent::config_builder().proxy(None).http_status_as_error(false);
    tokenkeeper_ureq::Client::builder(provider).http(config.build().new_agent())
}

fn reqwest_builder(provider: Provider) -> tokenkeeper::ClientBuilder<tokenkeeper_reqwest::Client> {
    tokenkeeper_reqwest::Client::builder(provider).http(reqwest::Client::builder().no_proxy())
}

#[test]
fn every_transport_conforms() {
    check_transport(ureq_builder, |it, request| AnyClient::Ureq(it.clone()).send(request)).unwrap();
    check_transport(reqwest_builder, |it, request| AnyClient::Reqwest(it.clone()).send(request))
        .unwrap();
    check_transport(reqwest_builder, |it, request| {
        AnyClient::Middleware(it.clone(), it.with_middleware(|stack| stack)).send(request)
    })
    .unwrap();
    let hyper = crate::tower_layer::hyper();
    check_transport(
        |provider| tokenkeeper_tower::AuthLayer::builder(provider, hyper.clone()),
        |it, request| AnyClient::Tower(it.clone(), Box::new(hyper.clone())).send(request),
    )
    .unwrap();
}

#[test]
fn a_middleware_stack_that_follows_redirects_itself_does_not_conform() {
    let following = reqwest::Client::builder().no_proxy().build().unwrap();
    let violation = check_transport(reqwest_builder, |client, request| {
        let stack = tokenkeeper_reqwest::reqwest_middleware::ClientBuilder::new(following.clone());
        AnyClient::Middleware(client.clone(), stack.with(client.clone()).build()).send(request)
    });
    assert_says(&violation.unwrap_err(), "redirects must be left to the session");
}

#[test]
fn reqwest_has_its_usual_verbs_and_the_users_settings() -> anyhow::Result<()> {
    let rig = Rig::new();
    let http = reqwest::Client::builder()
        .no_proxy()
        .user_agent("mine")
        .timeout(Duration::from_millis(500));
    let client = reqwest_builder(rig.provider()).http(http).origin(rig.url(""));
    let client = client.seed(rig.server.sign_in()).build()?;
    rig.server.kill_access_tokens();
    rig.hold("/slow");
    // Spawning proves that the future is `Send`.
    let request = client.patch("/api").query(&[("q", "a b")]).json(&json!({ "n": 1 }));
    let response = runtime().block_on(runtime().spawn(request.send()))??;
    assert_eq!(response.url().as_str(), rig.url("/api?q=a+b"));
    assert_eq!(runtime().block_on(response.json::<serde_json::Value>())?, json!({ "n": 1 }));
    assert_eq!(header(&rig.seen("/api")[1], "user-agent"), "mine");
    let slow = runtime().block_on(client.get("/slow").send());
    assert!(matches!(slow, Err(tokenkeeper_reqwest::Error::Http(cause)) if cause.is_timeout()));
    Ok(())
}

#[test]
fn ureq_has_its_usual_verbs_and_makes_errors_of_statuses() -> anyhow::Result<()> {
    let rig = Rig::new();
    let agent =
        ureq::Agent::config_builder().proxy(None).user_agent("mine").max_redirects(0).build();
    let client = ureq_builder(rig.provider()).http(agent.new_agent()).origin(rig.url(""));
    let client = client.seed(rig.server.sign_in()).build()?;
    rig.server.kill_access_tokens();
    rig.route("/missing", |_| reply(404, &[], ""));
    rig.route("/moved", |_| reply(302, &[("location", "/api")], ""));
    rig.hold("/slow");

    let mut response = client.patch("/api?a=1").query("q", "a b+").send_json(json!({ "n": 1 }))?;
    assert_eq!(response.body_mut().read_json::<serde_json::Value>()?, json!({ "n": 1 }));
    let sent = &rig.seen("/api")[1];
    assert_eq!((sent.uri().query(), header(sent, "user-agent")), (Some("a=1&q=a%20b%2B"), "mine"));
    assert_eq!(
        client.post("/api").send_form([("a", "b c")])?.body_mut().read_to_string()?,
        "a=b+c"
    );
    let mut file = tempfile::tempfile()?;
    file.write_all(b"from disk").and_then(|()| file.rewind())?;
    assert_eq!(client.put("/api").send(file)?.body_mut().read_to_string()?, "from disk");

    use tokenkeeper_ureq::Error::Http;
    assert!(matches!(client.get("/missing").call(), Err(Http(ureq::Error::StatusCode(404)))));
    assert_eq!(client.get("/moved").call()?.status(), 302);
    let slow = client.get("/slow").timeout(Duration::from_millis(50)).call();
    assert!(matches!(slow, Err(Http(ureq::Error::Timeout(_)))));
    Ok(())
}

#[test]
fn the_users_proxy_carries_token_calls_and_requests() {
    let rig = Rig::new();
    let http = reqwest::Client::builder().proxy(reqwest::Proxy::all(rig.url("")).unwrap());
    let provider = Provider::oauth2("http://localhost:1/token", "client").client_credentials();
    let client = reqwest_builder(provider).http(http).origin("http://localhost:1").build().unwrap();
    assert_eq!((status(AnyClient::Reqwest(client).get("/api")), rig.token_calls()), (200, 1));
}

#[test]
fn reqwest_retry_and_the_middleware_work_together() {
    let rig = Rig::new();
    let (server, calls) = (rig.server.clone(), AtomicU32::new(0));
    rig.route("/flaky", move |request| match calls.fetch_add(1, SeqCst) {
        0 | 2 => reply(503, &[], ""),
        _ => server.handle(request).unwrap(),
    });
    let AnyClient::Reqwest(client) = rig.stale_client(Kind::Reqwest) else { unreachable!() };
    let policy = ExponentialBackoff::builder().retry_bounds(Duration::ZERO, Duration::ZERO);
    let retry = RetryTransientMiddleware::new_with_policy(policy.build_with_max_retries(5));
    let stack = client.with_middleware(|stack| stack.with(retry));
    let stack = AnyClient::Middleware(client, stack);
    assert_eq!(stack.send(post("/flaky", "order")).unwrap().body(), b"order");
    assert_eq!((rig.seen("/flaky").len(), rig.token_calls()), (4, 1));

    rig.server.set_revoked(true);
    assert_says(&stack.get("/api").unwrap_err().text, "sign in again");
    assert_eq!((rig.seen("/api").len(), rig.token_calls()), (1, 2));
}

#[test]
fn a_blocking_client_can_share_an_async_clients_keeper_outside_any_runtime() {
    let rig = Rig::new();
    let keeper = rig.stale_client(Kind::Reqwest).keeper().clone();
    let options = Options { keeper: Some(keeper), ..rig.options(rig.provider()) };
    assert_burst_succeeds(&options.clone().build(Kind::Ureq).unwrap(), "/api");
    assert_eq!(rig.token_calls(), 1);
    let pointless = Options { seed: Some(rig.server.sign_in()), ..options };
    assert_says(&pointless.build(Kind::Ureq).err().unwrap(), "no effect");
}

#[test]
fn a_keeper_is_not_shared_with_a_client_that_asks_for_more() {
    let rig = Rig::new();
    let scopes = |scopes: &str| rig.provider().scopes([scopes]);
    let audience = |name: &str| rig.provider().param("audience", name);
    let cases = [
        (scopes("read"), scopes("read write"), Some("\"write\"")),
        (scopes("read"), rig.provider().param("scope", "write"), Some("\"write\"")),
        (audience("a"), audience("b"), Some("\"b\"")),
        (scopes("read"), rig.provider().param("resource", "r"), Some("\"r\"")),
        (scopes("read write"), scopes("write"), None),
        (rig.provider().param("scope", "a b"), scopes("b"), None),
        (audience("a"), audience("a"), None),
        (rig.provider(), scopes("write"), None),
        (scopes("read"), rig.provider(), None),
    ];
    for (first, second, missing) in cases {
        let keeper = rig.client_of(Kind::Reqwest, first).keeper().accounts(1).get("user");
        let built = Options { keeper: Some(keeper), ..rig.options(second) }.build(Kind::Ureq);
        let error = built.err();
        assert_eq!(error.as_ref().map(|it| it.kind()), missing.map(|_| ErrorKind::Misconfigured));
        error.iter().zip(missing).for_each(|(error, name)| assert_says(error, name));
    }
    let own = tokenkeeper::Keeper::builder(async |_| Ok(Tokens::from_access_token("a")?.into()));
    let options = Options { keeper: Some(own.build()), ..rig.options(scopes("write")) };
    assert!(options.build(Kind::Ureq).is_ok());
}

#[test]
fn a_refresh_outlives_the_short_lived_runtime_that_began_it() {
    let rig = Rig::new();
    let client = rig.client(Kind::Reqwest);
    let mut changes = client.keeper().changes();
    rig.hold("/token");
    rig.advance(3400);
    let brief = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    brief.block_on(client.keeper().token()).unwrap();
    drop(brief);
    rig.release("/token");
    assert_eq!(changes.recv_blocking(), Some(Change::Refreshed));
}

#[test]
fn ureq_signs_in_with_a_reply_that_was_made_by_hand() {
    let login = |body: &str| {
        let reply = Response::builder().header("set-cookie", "access=1");
        reply.body(ureq::Body::builder().data(body)).unwrap()
    };
    let client = |provider| ureq_builder(provider).origin("http://localhost:1").build().unwrap();
    let oauth = client(Provider::oauth2("http://localhost:1/token", "client"));
    oauth.sign_in_with(login(r#"{"access_token":"a"}"#)).unwrap();
    assert_eq!(oauth.keeper().token_blocking().unwrap().access_token(), Some("a"));

    // Cookies need the URL that set them, and such a reply has none.
    let session = client(Provider::cookie_session("http://localhost:1/refresh", "access"));
    let error = session.sign_in_with(login("")).unwrap_err();
    assert_eq!(error.kind(), Some(ErrorKind::Usage));
    assert_says(&error, "send the login through this client");
}

#[test]
fn a_request_builder_shows_none_of_the_callers_secrets() {
    let provider = || Provider::oauth2("http://localhost:1/token", "client");
    let reqwest = reqwest_builder(provider()).origin("http://localhost:1").build().unwrap();
    let ureq = ureq_builder(provider()).origin("http://localhost:1").build().unwrap();
    let shown = format!(
        "{:?} {:?}",
        reqwest.get("/?key=hunter2").header("authorization", "hunter2"),
        ureq.get("/?key=hunter2").header("authorization", "hunter2"),
    );
    assert!(!shown.contains("hunter2"), "{shown}");
}

/// Clients whose own settings allow an hour and no redirect, with these of our builder's.
fn overriding(rig: &Rig, timeout: Duration, max_redirects: u32) -> [AnyClient; 2] {
    let (provider, hour) = (rig.provider().client_credentials(), Duration::from_secs(3600));
    let http = reqwest::Client::builder().no_proxy().timeout(hour);
    let reqwest =
        reqwest_builder(provider.clone()).http(http.redirect(reqwest::redirect::Policy::none()));
    let http = ureq::Agent::config_builder().proxy(None).timeout_global(Some(hour));
    let ureq = ureq_builder(provider).http(http.max_redirects(0).build().new_agent());
    let reqwest = reqwest.origin(rig.url("")).timeout(timeout).max_redirects(max_redirects);
    let ureq = ureq.origin(rig.url("")).timeout(timeout).max_redirects(max_redirects);
    [AnyClient::Reqwest(reqwest.build().unwrap()), AnyClient::Ureq(ureq.build().unwrap())]
}

#[test]
fn our_builder_s_limit_on_redirects_takes_the_place_of_the_client_s() {
    let rig = Rig::new();
    rig.route("/once", |_| reply(302, &[("location", "/api")], ""));
    rig.route("/twice", |_| reply(302, &[("location", "/once")], ""));
    for client in overriding(&rig, Duration::from_secs(60), 1) {
        assert_eq!(status(client.get("/once")), 200);
        assert_says(&error(client.get("/twice")), "redirect");
        if let AnyClient::Ureq(client) = client {
            let configured = client.get("/once").config(|it| it.http_status_as_error(false));
            assert_eq!(configured.call().unwrap().status(), 200);
        }
    }
}

#[test]
fn our_builder_s_timeout_covers_the_wait_for_a_token_and_the_send() {
    let rig = Rig::new();
    for client in overriding(&rig, Duration::from_millis(50), 1) {
        for path in ["/token", "/api"] {
            rig.hold(path);
            let failure = client.get("/api").err().unwrap();
            assert!(
                failure.keeper.is_none() && failure.text.to_lowercase().contains("time"),
                "{}",
                failure.text
            );
            rig.release(path);
            client.keeper().token_blocking().unwrap();
        }
    }
    assert_eq!(rig.token_calls(), 2);
}
