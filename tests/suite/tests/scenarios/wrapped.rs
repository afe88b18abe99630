//! A setting or an error of the wrapped client means the same through us.

use std::time::Duration;

use reqwest_retry::{RetryTransientMiddleware, policies::ExponentialBackoff};
use tokenkeeper_reqwest::reqwest;
use tokenkeeper_suite::runtime;
use tokenkeeper_ureq::Error::Http;
use tokenkeeper_ureq::ureq::{self, ResponseExt, config::RedirectAuthHeaders};

use crate::rig::*;

const BRIEF: Duration = Duration::from_millis(300);

type Config = ureq::config::ConfigBuilder<ureq::typestate::AgentScope>;

fn options(rig: &Rig) -> Options {
    Options { seed: Some(rig.server.sign_in()), ..rig.options(rig.provider()) }
}

fn with_reqwest(rig: &Rig, http: reqwest::ClientBuilder) -> tokenkeeper_reqwest::Client {
    let builder = tokenkeeper_reqwest::Client::builder(rig.provider());
    options(rig).finish(builder.http(http.no_proxy().tls_certs_only([]))).unwrap()
}

fn with_ureq(
    rig: &Rig,
    change: impl FnOnce(Config) -> Config,
) -> (tokenkeeper_ureq::Client, ureq::Agent) {
    let agent = change(ureq::Agent::config_builder().proxy(None)).build().new_agent();
    let builder = tokenkeeper_ureq::Client::builder(rig.provider()).http(agent.clone());
    (options(rig).finish(builder).unwrap(), agent)
}

/// `/hop/3` leads to `/hop/2`, and so on to `/api`.
fn hops(rig: &Rig) {
    rig.route("/hop/", |request| match request.uri().path()[5..].parse::<u32>().unwrap() {
        1 => reply(302, &[("location", "/api")], ""),
        n => reply(302, &[("location", &format!("/hop/{}", n - 1))], ""),
    });
}

/// The token call is held until `times_out` has returned, before a first send and before a resend.
#[track_caller]
fn assert_times_out_and_the_refresh_goes_on<C>(
    build: impl Fn(&Rig) -> C,
    keeper: impl Fn(&C) -> &tokenkeeper::Keeper,
    times_out: impl Fn(&C) -> bool,
) {
    for has_expired in [true, false] {
        let rig = Rig::new();
        let client = build(&rig);
        let mut changes = keeper(&client).changes();
        rig.server.kill_access_tokens();
        rig.advance(if has_expired { 3600 } else { 0 });
        rig.hold("/token");
        assert!(times_out(&client) && times_out(&client));
        rig.release("/token");
        assert_eq!((changes.recv_blocking(), rig.token_calls()), (Some(Change::Refreshed), 1));
    }
}

#[test]
fn reqwests_timeouts_cover_the_wait_for_a_token() {
    let is_timeout = |request: tokenkeeper_reqwest::RequestBuilder| {
        let Err(tokenkeeper_reqwest::Error::Http(cause)) = runtime().block_on(request.send())
        else {
            return false;
        };
        cause.is_timeout() && cause.is_request() && cause.url().unwrap().path() == "/api"
    };
    let (plain, keeper) = (reqwest::Client::builder, tokenkeeper_reqwest::Client::keeper);
    assert_times_out_and_the_refresh_goes_on(
        |rig| with_reqwest(rig, plain().read_timeout(BRIEF)),
        keeper,
        |client| is_timeout(client.get("/api").timeout(BRIEF)),
    );
    let timed = |rig: &Rig| with_reqwest(rig, plain().timeout(BRIEF));
    assert_times_out_and_the_refresh_goes_on(timed, keeper, |client| {
        is_timeout(client.get("/api"))
    });
    assert_times_out_and_the_refresh_goes_on(timed, keeper, |client| {
        let request = client.with_middleware(|it| it).get(format!("{}/api", tokenkeeper::BASE_URL));
        runtime().block_on(request.send()).unwrap_err().is_timeout()
    });
}

#[test]
fn ureqs_timeouts_cover_the_wait_for_a_token() {
    type Pair = (tokenkeeper_ureq::Client, ureq::Agent);
    fn keeper(pair: &Pair) -> &tokenkeeper::Keeper {
        pair.0.keeper()
    }
    let is =
        |kind, result| matches!(result, Err(Http(ureq::Error::Timeout(found))) if found == kind);
    let plain = |rig: &Rig| with_ureq(rig, |it| it.timeout_recv_response(Some(BRIEF)));
    assert_times_out_and_the_refresh_goes_on(plain, keeper, |(client, _)| {
        is(ureq::Timeout::Global, client.get("/api").timeout(BRIEF).call())
    });
    assert_times_out_and_the_refresh_goes_on(plain, keeper, |(client, agent)| {
        let request = agent.configure_request(Request::get("/api").body(()).unwrap());
        is(ureq::Timeout::Global, client.run(request.timeout_global(Some(BRIEF)).build()))
    });
    assert_times_out_and_the_refresh_goes_on(
        |rig| with_ureq(rig, |it| it.timeout_per_call(Some(BRIEF))),
        keeper,
        |(client, _)| is(ureq::Timeout::PerCall, client.get("/api").call()),
    );
}

#[test]
fn a_timeout_covers_all_of_a_requests_hops() {
    let rig = Rig::new();
    rig.route("/slow", |_| {
        // Each hop is well within the timeout, and there is no end to them.
        std::thread::sleep(BRIEF / 3);
        reply(302, &[("location", "/slow")], "")
    });
    let reqwest = with_reqwest(&rig, reqwest::Client::builder().timeout(BRIEF));
    let result = runtime().block_on(reqwest.get("/slow").send());
    assert!(matches!(result, Err(tokenkeeper_reqwest::Error::Http(cause)) if cause.is_timeout()));
    let (ureq, _) = with_ureq(&rig, |it| it.timeout_global(Some(BRIEF)));
    assert!(matches!(ureq.get("/slow").call(), Err(Http(ureq::Error::Timeout(_)))));
}

#[test]
fn reqwests_redirects_have_a_referer_and_its_limit() {
    let rig = Rig::new();
    hops(&rig);
    let get = |http, url| runtime().block_on(with_reqwest(&rig, http).get(url).send());
    let (plain, policy) = (reqwest::Client::builder, reqwest::redirect::Policy::limited);
    get(plain(), "/hop/2?a=b#c").unwrap();
    get(plain().referer(false), "/hop/1").unwrap();
    let referers = [&rig.seen("/hop/2")[0], &rig.seen("/hop/1")[0], &rig.seen("/api")[1]]
        .map(|it| header(it, "referer").to_owned());
    assert_eq!(referers, [String::new(), rig.url("/hop/2?a=b"), String::new()]);

    assert_eq!(get(plain().redirect(policy(2)), "/hop/2").unwrap().status(), 200);
    assert_says(&get(plain().redirect(policy(2)), "/hop/3").unwrap_err(), "too many redirects");
    let none = reqwest::redirect::Policy::none();
    assert_eq!(get(plain().redirect(none), "/hop/1").unwrap().status(), 302);
}

#[test]
fn a_keepers_error_is_found_under_reqwest_retry() {
    let rig = Rig::new();
    let client = with_reqwest(&rig, reqwest::Client::builder());
    client.keeper().sign_out_blocking().unwrap();
    let policy = ExponentialBackoff::builder().build_with_max_retries(1);
    let stack =
        client.with_middleware(|it| it.with(RetryTransientMiddleware::new_with_policy(policy)));
    let error =
        anyhow::Error::from(runtime().block_on(stack.get(rig.url("/api")).send()).unwrap_err());
    let found = error.chain().find_map(|it| it.downcast_ref::<tokenkeeper::Error>());
    assert_eq!(found.map(tokenkeeper::Error::kind), Some(ErrorKind::NeedsReauth));
}

#[test]
fn ureq_obeys_a_requests_own_configuration() {
    let rig = Rig::new();
    hops(&rig);
    rig.route("/missing", |_| reply(404, &[], ""));
    let get = |url| Request::get(url).body(()).unwrap();
    for by_default in [true, false] {
        let (client, agent) = with_ureq(&rig, |it| it.http_status_as_error(by_default));
        rig.server.kill_access_tokens();
        let own = |url| agent.configure_request(get(url)).http_status_as_error(!by_default);
        assert_eq!(client.run(own("/api").build()).unwrap().status(), 200);
        assert_eq!(client.run(own("/missing").build()).is_ok(), by_default);
        assert_eq!(client.run(own("/hop/1").max_redirects(0).build()).unwrap().status(), 302);
        let marked = Request::get("/missing").extension(7u8).body(()).unwrap();
        assert_eq!(client.run(marked).is_err(), by_default);
    }
}

#[test]
fn ureqs_bodies_are_framed_and_typed_as_its_own() {
    let rig = Rig::new();
    let (client, _) = with_ureq(&rig, |it| it);
    let json = || ureq::SendBody::from_json(&[1]).unwrap();
    client.post("/api").call().unwrap();
    client.put("/api").header("x-a", "1").send(json()).unwrap();
    client.post("/api").content_type("a/b").send(json()).unwrap();
    let seen = rig.seen("/api");
    let names = ["content-length", "transfer-encoding", "content-type", "x-a"];
    let expected = [
        ["0", "", "", ""],
        ["7", "", "application/json; charset=utf-8", "1"],
        ["7", "", "a/b", ""],
    ];
    assert_eq!(Vec::from_iter(seen.iter().map(|it| names.map(|name| header(it, name)))), expected);
}

#[test]
fn ureqs_redirect_settings_and_history_are_as_without_us() {
    let rig = Rig::new();
    rig.route("/api", |it| {
        reply(200, &[], [header(it, "authorization"), header(it, "cookie")].concat())
    });
    hops(&rig);
    let changes: [fn(Config) -> Config; 6] = [
        |it| it.save_redirect_history(true),
        |it| it.max_redirects(2),
        |it| it.max_redirects(20).save_redirect_history(true),
        |it| it.max_redirects(2).max_redirects_will_error(false).save_redirect_history(true),
        |it| it.max_redirects(0),
        |it| it.redirect_auth_headers(RedirectAuthHeaders::SameHost),
    ];
    let summary = |mut reply: Response<ureq::Body>| {
        let history = reply.get_redirect_history().map(Vec::from);
        (
            reply.status(),
            reply.get_uri().clone(),
            history,
            reply.body_mut().read_to_string().unwrap(),
        )
    };
    for (index, change) in changes.into_iter().enumerate() {
        let (client, agent) = with_ureq(&rig, change);
        for count in [2, 3, if index == 2 { 15 } else { 1 }] {
            let request = Request::get(rig.url(&format!("/hop/{count}")));
            let request =
                request.header("authorization", "mine").header("cookie", "a=b").body(()).unwrap();
            let ours = client.run(request.clone()).map(summary).map_err(|it| it.to_string());
            assert_eq!(
                ours,
                agent.run(request).map(summary).map_err(|it| it.to_string()),
                "{index}"
            );
        }
    }
}

#[test]
fn a_resend_is_not_in_ureqs_history() {
    let rig = Rig::new();
    hops(&rig);
    let (client, _) = with_ureq(&rig, |it| it.save_redirect_history(true));
    rig.server.kill_access_tokens();
    let reply = client.get("/hop/1").call().unwrap();
    let history = reply.get_redirect_history().unwrap().iter().map(|it| it.path());
    assert_eq!(Vec::from_iter(history), ["/hop/1", "/api"]);
}

#[test]
fn the_explorer_says_what_to_use_in_place_of_tokios_timers() {
    let explorer = tokenkeeper_test::Explorer::new();
    let explore = || explorer.explore(async |_| tokio::time::sleep(Duration::from_secs(9)).await);
    assert_says(&explore().unwrap_err(), "world.sleep");
    let inside = runtime().enter();
    assert_says(&explore().unwrap_err(), "world.sleep");
    drop(inside);
    explorer.check(async |world| world.sleep(Duration::from_secs(9)).await);
}
