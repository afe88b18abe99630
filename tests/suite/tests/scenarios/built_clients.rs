//! Clients and requests that are already built, and the rest of the wrapped clients' methods.

use std::time::Duration;

use tokenkeeper::http::Version;
use tokenkeeper_reqwest::reqwest::{self, redirect::Policy};
use tokenkeeper_reqwest::{Client, RequestBuilder};
use tokenkeeper_suite::runtime;
use tokenkeeper_test::check_transport;
use tokenkeeper_ureq::ureq;

use crate::rig::*;

fn http() -> reqwest::ClientBuilder {
    reqwest::Client::builder().no_proxy().tls_certs_only([])
}

#[test]
fn a_built_client_without_redirects_conforms() {
    let built = http().redirect(Policy::none()).build().unwrap();
    let send = |client: &Client, request| AnyClient::Reqwest(client.clone()).send(request);
    check_transport(|provider| Client::wrap(provider, built.clone()), send).unwrap();
}

#[test]
fn one_that_follows_redirects_is_taken_only_by_name() {
    let rig = Rig::new();
    let options = || rig.options(rig.provider().client_credentials());
    let misleading = [("redirect_policy".try_into().unwrap(), "Policy(None)".try_into().unwrap())];
    for builder in [
        http(),
        http().redirect(Policy::limited(3)),
        http().redirect(Policy::custom(|it| it.follow())),
        http().default_headers(misleading.into_iter().collect()),
    ] {
        let (provider, built) = (options().provider, builder.build().unwrap());
        let refused = options().finish(Client::wrap(provider.clone(), built.clone())).unwrap_err();
        assert_says(&refused, "wrap_following_redirects");
        let client = options().finish(Client::wrap_following_redirects(provider, built)).unwrap();
        assert_eq!(status(AnyClient::Reqwest(client).get("/api")), 200);
    }
}

#[test]
fn a_built_client_s_timeout_covers_the_wait_for_a_token() {
    let rig = Rig::new();
    let built = http().redirect(Policy::none()).timeout(Duration::from_millis(50)).build().unwrap();
    let options = rig.options(rig.provider().client_credentials());
    let client = options.clone().finish(Client::wrap(options.provider, built)).unwrap();
    rig.hold("/token");
    let error = runtime().block_on(client.get("/api").send()).unwrap_err();
    assert!(error.is_timeout() && !error.is_connect() && error.retry_after().is_none());
    assert!(error.url().is_some() && error.without_url().url().is_none());
    rig.release("/token");
    client.keeper().token_blocking().unwrap();
    assert_eq!(rig.token_calls(), 1);
}

#[test]
fn a_request_survives_being_built() {
    let rig = Rig::new();
    let AnyClient::Reqwest(client) = rig.client(Kind::Reqwest) else { panic!() };
    runtime().block_on(async {
        let request = client.get("/api").version(Version::HTTP_11).build().unwrap();
        assert_eq!(client.execute(request).await.unwrap().status(), 200);

        let (client, public) = client.get("/api").public().build_split();
        let public = public.unwrap();
        let again = RequestBuilder::from_parts(client.clone(), public.try_clone().unwrap());
        for reply in [client.execute(public).await.unwrap(), again.send().await.unwrap()] {
            assert_eq!(reply.url().as_str(), rig.url("/api"));
            let error = tokenkeeper_reqwest::Error::from(reply.error_for_status().unwrap_err());
            assert!(error.is_status() && error.status().unwrap() == 401);
        }

        rig.server.kill_access_tokens();
        rig.server.script([Fault::Throttled(30)]);
        let error = client.get("/api").send().await.unwrap_err();
        assert_eq!((error.retry_after(), error.status()), (Some(Duration::from_secs(30)), None));
    });
}

#[test]
fn ureq_s_builder_is_configured_and_changed_as_its_own_is() {
    let rig = Rig::new();
    rig.route("/moved", |_| reply(302, &[("location", "/missing")], ""));
    rig.route("/missing", |_| reply(404, &[], ""));
    let options = Options { seed: Some(rig.server.sign_in()), ..rig.options(rig.provider()) };
    let client = options.finish(tokenkeeper_ureq::Client::builder(rig.provider())).unwrap();

    let agent = client.get("/moved").config(|it| it.user_agent("mine"));
    assert!(matches!(
        agent.call(),
        Err(tokenkeeper_ureq::Error::Http(ureq::Error::StatusCode(404)))
    ));
    let lenient = client.get("/moved").config(|it| it.http_status_as_error(false));
    assert_eq!(lenient.config(|it| it.user_agent("second")).call().unwrap().status(), 404);
    assert!(rig.seen("/missing").iter().map(|it| header(it, "user-agent")).eq(["mine", "second"]));

    let mut request = client.get("/other").uri("/api").query_pairs_raw([("a", "b,c")]);
    request.headers_mut().unwrap().insert("x-one", 1.into());
    assert_eq!(request.uri_ref().unwrap(), "/api?a=b,c");
    request.map(|it| it.method(Method::PUT)).call().unwrap();
    let sent = &rig.seen("/api")[0];
    assert_eq!((sent.method(), header(sent, "x-one")), (&Method::PUT, "1"));
}

#[test]
fn settings_for_a_second_client_are_refused() {
    let builder = Client::wrap(Rig::new().provider(), http().build().unwrap()).http(http());
    assert_says(&builder.origin("https://api.test").build().unwrap_err(), "remove .http(…)");
}

#[test]
fn a_path_leads_to_one_place_however_it_is_spelled_and_stays_relative_when_it_is_built() {
    let rig = Rig::new();
    rig.route("/", |request| reply(200, &[], request.uri().path_and_query().unwrap().as_str()));
    let provider = || rig.provider().base_url(rig.url("/v2/"));
    for kind in [Kind::Reqwest, Kind::Ureq] {
        let client = rig.client_of(kind, provider());
        for path in ["/a?b=/..", "/../a?b=/..", "/x/%2e%2E/../a?b=/.."] {
            assert_eq!(client.get(path).unwrap().body(), b"/v2/a?b=/..", "{path}");
        }
    }
    let client = rig.client_of(Kind::Reqwest, rig.provider());
    assert_eq!(client.get("//elsewhere.test/a").unwrap().body(), b"//elsewhere.test/a");
    let client = tokenkeeper_reqwest::Client::builder(provider()).build().unwrap();
    let built = client.get("/a?b=c").build().unwrap();
    assert_eq!(built.url().as_str(), format!("{}/a?b=c", tokenkeeper::BASE_URL));
}
