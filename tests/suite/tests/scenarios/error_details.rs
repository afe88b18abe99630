//! What an SDK needs of an error to make one of its own: a status, a code, and a source.

use std::error::Error as _;
use std::{fmt, io};

use tokenkeeper::{Error, FnClient, Issued, Keeper, secret};

use crate::rig::*;

on_every_adapter!(a_refusal_has_its_status_and_code_for_every_later_caller, an_outage_has_a_source);

/// Only `Debug` shows what it holds.
#[derive(Debug)]
struct Quiet(#[expect(dead_code)] String);

impl fmt::Display for Quiet {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("it failed")
    }
}

impl std::error::Error for Quiet {}

fn a_refusal_has_its_status_and_code_for_every_later_caller(kind: Kind) {
    for (status, body, code) in [
        (400, r#"{"error":"invalid_grant"}"#, Some("invalid_grant")),
        (401, r#"{"error":{"code":"invalid_client"}}"#, Some("invalid_client")),
        (400, r#"{"error":"refresh-0"}"#, Some("[secret]")),
        (503, "<html>", None),
    ] {
        let rig = Rig::new();
        rig.route("/token", move |_| reply(status, &[], body));
        let client = rig.client(kind);
        rig.advance(7200);
        for error in [error(client.get("/api")), error(client.get("/api"))] {
            assert_eq!((error.status(), error.code()), (Some(status), code));
        }
    }
}

fn an_outage_has_a_source(kind: Kind) {
    let rig = Rig::new();
    let nobody = Provider::oauth2("http://127.0.0.1:1/token", "client").client_credentials();
    let error = error(rig.service(kind, nobody).get("/api"));
    let source = error.source().unwrap();
    assert!(match kind {
        Kind::Ureq => source.is::<tokenkeeper_ureq::ureq::Error>(),
        Kind::Tower => source.is::<hyper_util::client::legacy::Error>(),
        _ => source.is::<tokenkeeper_reqwest::reqwest::Error>(),
    });
    assert_eq!(error.status(), None);
}

#[test]
fn a_transport_s_error_is_withheld_if_it_shows_a_secret_in_any_way() {
    const TOKEN: &str = "a/refresh+token-that-is-long";
    type Fail = fn(String) -> Box<dyn std::error::Error + Send + Sync>;
    let cases: [(Fail, bool); 5] = [
        (|_| Quiet("a broken pipe".into()).into(), true),
        (|body| body.into(), false),
        (|body| Quiet(body).into(), false),
        (|body| io::Error::other(Quiet(body)).into(), false),
        (|_| Quiet(TOKEN[4..24].into()).into(), false),
    ];
    for (fail, is_kept) in cases {
        let provider = Provider::oauth2("https://id.test/token", "client");
        let send = move |request: Req| Err(fail(String::from_utf8(request.into_body())?));
        let client = FnClient::builder_blocking(provider, send)
            .origin("https://api.test")
            .policy(|policy| policy.quick_retries = 0)
            .seed(Tokens::from_refresh_token(TOKEN));
        let error = client.build().unwrap().keeper().token_blocking().unwrap_err();
        assert_eq!(error.source().is_some_and(|it| it.is::<Quiet>()), is_kept);
        assert!(!format!("{:?}", anyhow::Error::from(error)).contains("token-that"));
    }
}

#[test]
fn a_refresher_s_error_comes_back_unless_it_shows_the_tokens_that_it_was_given() {
    for (text, is_kept) in [("the vault is sealed", true), ("s3cret-token is no good", false)] {
        let fail = move |_| -> Result<Issued<Tokens>, _> {
            Err(Error::from_source(ErrorKind::Misconfigured, io::Error::other(text)))
        };
        let keeper =
            Keeper::builder_blocking(fail).seed(Tokens::from_refresh_token("s3cret-token"));
        let error = keeper.build().token_blocking().unwrap_err();
        assert_eq!(error.source().is_some_and(|it| it.is::<io::Error>()), is_kept);
        assert!(!error.to_string().contains("s3cret"));
    }
}

#[test]
fn the_error_of_a_secret_s_closure_comes_back() {
    let rig = Rig::new();
    let secret = secret::from_fn_blocking(|| {
        Err(Error::from_source(ErrorKind::Misconfigured, Quiet(String::new())))
    });
    let client = rig.service(Kind::Ureq, rig.provider().client_secret(secret).client_credentials());
    assert!(error(client.get("/api")).source().unwrap().is::<Quiet>());
}
