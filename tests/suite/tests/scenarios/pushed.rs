//! Pushed authorization requests (RFC 9126).

use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD};
use serde_json::{Value, json};
use tokenkeeper::SignInFlow;

use crate::issuer::*;
use crate::mcp_server::*;
use crate::rig::*;

const PUSHED: &str = r#"{"request_uri":"urn:pushed","expires_in":60}"#;

fn offer(issuer: &Issuer, is_demanded: bool) {
    let mut state = issuer.state();
    state.document["pushed_authorization_request_endpoint"] = json!(issuer.rig.url("/par"));
    state.document["require_pushed_authorization_requests"] = json!(is_demanded);
    issuer.rig.route("/par", |_| reply(201, &[], PUSHED));
}

#[test]
fn it_is_used_where_it_is_demanded_or_asked_for() {
    for (is_demanded, is_asked) in [(true, false), (false, true), (false, false)] {
        let issuer = Issuer::new();
        offer(&issuer, is_demanded);
        issuer.add_client("mine", "s");
        let provider =
            Provider::issuer(issuer.rig.url(""), "mine").client_secret("s").scopes(["read"]);
        let client = issuer
            .rig
            .service(Kind::Ureq, if is_asked { provider.pushed_authorization() } else { provider });
        let sign_in = client.keeper().begin_sign_in_blocking(SignInFlow::Browser).unwrap();
        let pushes = issuer.rig.seen("/par");
        assert_eq!(pushes.len(), usize::from(is_demanded || is_asked));
        let Some(push) = pushes.first() else { continue };

        assert_eq!(
            sign_in.url(),
            issuer.rig.url("/authorize?tenant=t&client_id=mine&request_uri=urn%3Apushed")
        );
        assert!(header(push, "authorization").starts_with("Basic "));
        assert_eq!(
            ["scope", "response_type", "client_id"].map(|it| form(push, it).unwrap()),
            ["read", "code", "mine"]
        );
        visit(&callback(
            &format!("http://x/?{}", String::from_utf8_lossy(push.body())),
            "code=good",
        ));
        sign_in.finish_blocking().unwrap();
    }
}

#[test]
fn it_proves_the_key_that_redeems_the_code_and_answers_a_nonce() {
    let mcp = Mcp::new();
    let issuer = mcp.issuer();
    offer(&issuer, true);
    let part = |request: &Req, index| -> Value {
        let text = header(request, "dpop").split('.').nth(index).unwrap();
        serde_json::from_slice(&URL_SAFE_NO_PAD.decode(text).unwrap()).unwrap()
    };
    issuer.rig.route("/par", move |request| match part(request, 1)["nonce"].as_str() {
        Some("n") => reply(201, &[], PUSHED),
        _ => reply(400, &[("dpop-nonce", "n")], r#"{"error":"use_dpop_nonce"}"#),
    });
    let client = mcp.client(mcp.provider().dpop());
    let sign_in = client.keeper().begin_sign_in_blocking(SignInFlow::Browser).unwrap();
    let push = issuer.rig.seen("/par").remove(1);
    visit(&callback(&format!("http://x/?{}", String::from_utf8_lossy(push.body())), "code=good"));
    sign_in.finish_blocking().unwrap();
    assert_eq!(part(&push, 0)["jwk"], part(&issuer.rig.seen("/token")[0], 0)["jwk"]);
    assert_eq!(part(&push, 1)["htu"], issuer.rig.url("/par"));
}

#[test]
fn a_forgotten_client_is_registered_anew_at_once_and_only_once() {
    let mcp = Mcp::new();
    let issuer = mcp.issuer();
    offer(&issuer, true);
    let client = mcp.client(mcp.provider());
    let begin = || client.keeper().begin_sign_in_blocking(SignInFlow::Browser);
    let refusal = || reply(401, &[], r#"{"error":"invalid_client"}"#);
    let first = query(begin().unwrap().url(), "client_id");
    issuer.rig.route("/par", move |it| {
        if form(it, "client_id") == first { refusal() } else { reply(201, &[], PUSHED) }
    });
    drop(begin().unwrap());
    assert_eq!(issuer.registrations(), 2);
    issuer.rig.route("/par", move |_| refusal());
    assert_eq!((begin().unwrap_err().kind(), issuer.registrations()), (ErrorKind::NeedsReauth, 3));
}
