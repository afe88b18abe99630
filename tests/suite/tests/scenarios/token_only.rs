//! An SDK that sends its own requests, and wants only a good token.

use std::time::{Duration, UNIX_EPOCH};

use serde_json::json;
use tokenkeeper::{FileStore, FnClient, Issued, Keeper, runtime::Tokio};
use tokenkeeper_suite::runtime;

use crate::host::Host;
use crate::rig::*;

const MINUTE: Duration = Duration::from_secs(60);

/// On the rig's clock, and with no origin.
pub fn builder(
    rig: &Rig,
    provider: Provider,
) -> tokenkeeper::ClientBuilder<tokenkeeper_ureq::Client> {
    let http = tokenkeeper_ureq::ureq::Agent::config_builder().proxy(None).build().new_agent();
    tokenkeeper_ureq::Client::builder(provider)
        .http(http)
        .runtime(rig.server.clock().runtime(Tokio))
}

#[test]
fn a_keeper_needs_no_origin_on_any_adapter_or_on_a_function() {
    let rig = Rig::new();
    let provider = || rig.provider().client_secret("secret").client_credentials();
    let server = rig.server.clone();
    let send = move |request| Ok(server.handle(&request).unwrap());
    let send_async = send.clone();
    let keepers = [
        tokenkeeper_reqwest::Client::builder(provider()).build_keeper(),
        builder(&rig, provider()).build_keeper(),
        FnClient::builder_blocking(provider(), send).build_keeper(),
        FnClient::builder(provider(), move |it| std::future::ready(send_async(it))).build_keeper(),
    ];
    for keeper in keepers.map(Result::unwrap) {
        assert!(runtime().block_on(keeper.token()).unwrap().bearer().is_some());
    }
    assert_says(&builder(&rig, provider()).build().unwrap_err(), ".origin(");
    assert_says(
        &builder(&rig, Provider::external()).build_keeper().unwrap_err(),
        "no token endpoint",
    );
}

#[test]
fn a_stated_expiry_comes_back_as_it_was_given_and_from_a_store() {
    let host = Host::new();
    let clock = host.rig.server.clock();
    let end = Duration::from_secs(clock.now().wall().as_secs()) + Duration::from_millis(900_123);
    let start = || {
        let ticking = clock.clone();
        let refresh = move |_| {
            ticking.advance(Duration::from_micros(1234));
            Ok(Issued::new(7).expires_at(end))
        };
        let store = FileStore::new(&host.path);
        Keeper::builder_blocking(refresh).runtime(clock.runtime(Tokio)).store(store).build()
    };
    for keeper in [start(), start()] {
        assert_eq!(keeper.token_blocking().unwrap().expires_at(), Some(UNIX_EPOCH + end));
        host.rig.advance(10);
    }
    let endless = Keeper::builder_blocking(|_| Ok(Issued::new(7))).build();
    assert_eq!(endless.token_blocking().unwrap().expires_at(), None);
}

#[test]
fn an_expiry_in_a_reply_comes_back_unless_the_server_s_clock_differs() {
    for (ahead, is_as_given) in [(0, true), (600, false)] {
        let rig = Rig::new();
        rig.server.clock().advance(Duration::from_millis(700));
        let now = rig.server.clock().now().wall();
        let end = now.as_secs() + ahead + 3600;
        let date = httpdate::fmt_http_date(UNIX_EPOCH + now + Duration::from_secs(ahead));
        let body = json!({ "access_token": "a", "expires_at": end }).to_string();
        rig.route("/token", move |_| reply(200, &[("date", &date)], body.clone()));
        let keeper = builder(&rig, rig.provider().client_credentials()).build_keeper().unwrap();
        let expected = if is_as_given { Duration::from_secs(end) } else { now + 60 * MINUTE };
        assert_eq!(keeper.token_blocking().unwrap().expires_at(), Some(UNIX_EPOCH + expected));
    }
}

#[test]
fn a_token_that_must_last_costs_one_refresh_for_all_and_no_loop() {
    let rig = Rig::new();
    let keeper = builder(&rig, rig.provider()).seed(rig.server.sign_in()).build_keeper().unwrap();
    let left = |span| {
        let end = keeper.token_lasting_blocking(span).unwrap().expires_at().unwrap();
        end.duration_since(UNIX_EPOCH + rig.server.clock().now().wall()).unwrap()
    };
    rig.advance(1800);
    assert_eq!((left(20 * MINUTE), rig.token_calls()), (30 * MINUTE, 0));
    std::thread::scope(|scope| {
        for _ in 0..20 {
            scope.spawn(|| assert_eq!(left(40 * MINUTE), 60 * MINUTE));
        }
    });
    for _ in 0..20 {
        rig.advance(60);
        left(Duration::MAX);
    }
    assert_eq!(rig.token_calls(), 1);
}

#[test]
fn a_sign_in_that_cannot_be_renewed_gives_what_it_has() {
    let rig = Rig::new();
    let seed = tokens(json!({ "access_token": "a", "expires_in": 60 }));
    let keeper = builder(&rig, rig.provider()).seed(seed).build_keeper().unwrap();
    assert_eq!(keeper.token_lasting_blocking(5 * MINUTE).unwrap().access_token(), Some("a"));
    assert_eq!(keeper.status().state, State::Valid);
}

#[test]
fn a_refresher_may_use_tokio_from_any_caller() {
    let keeper = Keeper::builder(async |_| {
        tokio::time::sleep(Duration::from_millis(1)).await;
        let socket = tokio::spawn(tokio::net::TcpListener::bind("127.0.0.1:0")).await.unwrap();
        Ok(Issued::new(socket.is_ok()))
    });
    assert!(*keeper.build().token_blocking().unwrap());
}

#[test]
fn a_refresher_may_still_block_on_a_runtime_of_its_own() {
    let keeper = Keeper::builder(async |_| Ok(Issued::new(runtime().block_on(async { 7 }))));
    assert_eq!(*keeper.build().token_blocking().unwrap(), 7);
}

#[test]
fn a_token_lists_the_scopes_that_its_reply_does() {
    let scopes = |scope| {
        let tokens = tokens(json!({ "access_token": "a", "scope": scope }));
        Vec::from_iter(tokens.scopes().map(String::from))
    };
    for listed in [json!("read  write"), json!("read,write"), json!(["read", "write"])] {
        assert_eq!(scopes(listed), ["read", "write"]);
    }
    assert_eq!(Tokens::from_refresh_token("r").scopes().count(), 0);
}
