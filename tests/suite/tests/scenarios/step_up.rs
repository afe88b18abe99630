//! A reply that a new sign-in may cure (RFC 6750 and RFC 9470).

use tokenkeeper::SignInFlow;

use crate::issuer::*;
use crate::mcp_server::*;
use crate::rig::*;

on_every_adapter!(each_new_sign_in_asks_for_the_old_scopes_and_the_new);

fn may_help(client: &AnyClient, url: &str) -> bool {
    let reply = client.get(url).unwrap();
    client.keeper().sign_in_may_help(reply.status(), reply.headers())
}

/// Signs in for as long as the library says to, and returns how often that was.
fn persist(mcp: &Mcp, client: &AnyClient, url: &str) -> usize {
    let is_told_to = |_: &usize| match client.get(url) {
        Ok(reply) => client.keeper().sign_in_may_help(reply.status(), reply.headers()),
        Err(failure) => failure.kind() == Some(ErrorKind::NeedsReauth),
    };
    (0..10).take_while(is_told_to).inspect(|_| drop(mcp.sign_in(client).unwrap())).count()
}

fn each_new_sign_in_asks_for_the_old_scopes_and_the_new(kind: Kind) {
    let mcp = Mcp::new();
    let client = mcp.options(mcp.provider()).build(kind).unwrap();
    assert_eq!(persist(&mcp, &client, "/mcp"), 1);
    for scope in ["a", "b", "c", "d", "e"] {
        assert_eq!(persist(&mcp, &client, &format!("/mcp/needs/{scope}")), 1);
    }
    assert_eq!(mcp.issuer().state().scope, "read a b c d e");
    assert_eq!(mcp.issuer().registrations(), 1);
}

#[test]
fn the_present_sign_in_works_until_the_new_one_has_succeeded_and_the_old_scopes_survive_a_restart()
{
    let (mcp, folder) = (Mcp::new(), tempfile::tempdir().unwrap());
    assert_eq!(persist(&mcp, &mcp.process(mcp.provider(), &folder), "/mcp/needs/a"), 2);
    let client = mcp.process(mcp.provider(), &folder);
    assert!(may_help(&client, "/mcp/needs/b"));
    let denied = client.keeper().begin_sign_in_blocking(SignInFlow::Browser).unwrap();
    visit(&callback(denied.url(), "error=access_denied"));
    denied.finish_blocking().unwrap_err();
    assert_eq!(status(client.get("/mcp/needs/a")), 200);
    assert_eq!(query(&mcp.sign_in(&client).unwrap(), "scope").unwrap(), "read a b");
}

#[test]
fn after_three_sign_ins_that_did_not_help_the_caller_just_gets_the_reply() {
    let endless = std::sync::Mutex::new(0..);
    let routes: [Box<dyn Fn() -> Res + Send + Sync>; 3] = [
        Box::new(|| insufficient("never")),
        Box::new(move || insufficient(&format!("more{}", endless.lock().unwrap().next().unwrap()))),
        Box::new(|| reply(401, &[], "")),
    ];
    for route in routes {
        let mcp = Mcp::new();
        mcp.rig.route("/mcp", move |_| route());
        mcp.issuer().rig.route("/token", |_| reply(200, &[], r#"{"access_token":"a"}"#));
        let client = mcp.client(mcp.provider());
        assert_eq!((persist(&mcp, &client, "/mcp"), persist(&mcp, &client, "/mcp")), (3, 0));
        mcp.rig.advance(600);
        assert_eq!(persist(&mcp, &client, "/mcp"), 3);
    }
}

#[test]
fn other_requests_that_succeed_do_not_hide_that_a_sign_in_did_not_help() {
    let mcp = Mcp::new();
    mcp.rig.route("/mcp/never", |_| insufficient("never"));
    let client = mcp.client(mcp.provider());
    mcp.sign_in(&client).unwrap();
    let rounds = (0..10)
        .take_while(|_| status(client.get("/mcp")) == 200 && may_help(&client, "/mcp/never"));
    assert_eq!(rounds.inspect(|_| drop(mcp.sign_in(&client).unwrap())).count(), 3);
}

#[test]
fn a_challenge_that_a_refresh_has_cured_does_not_count_against_the_next_sign_in() {
    let mcp = Mcp::new();
    let client = mcp.client(mcp.provider());
    mcp.sign_in(&client).unwrap();
    for _ in 0..3 {
        mcp.issuer().rig.server.kill_access_tokens();
        assert_eq!(status(client.get("/mcp")), 200);
        mcp.sign_in(&client).unwrap();
    }
    mcp.issuer().rig.server.set_revoked(true);
    assert_eq!(error(client.get("/mcp")).kind(), ErrorKind::NeedsReauth);
}

#[test]
fn after_a_sign_out_the_caller_is_told_to_sign_in_though_the_last_three_were_never_used() {
    let mcp = Mcp::new();
    let client = mcp.client(mcp.provider());
    for _ in 0..4 {
        assert_eq!(error(client.get("/mcp")).kind(), ErrorKind::NeedsReauth);
        mcp.sign_in(&client).unwrap();
        client.keeper().revoke_blocking().unwrap();
    }
}

#[test]
fn a_plain_provider_steps_up_only_for_a_program_that_asks_and_a_refresh_keeps_the_new_scope() {
    let rig = Rig::new();
    take_codes(&rig);
    let challenge = r#"Bearer error="insufficient_user_authentication", acr_values="mfa", max_age=60, scope="pay""#;
    rig.route("/pay", move |_| reply(401, &[("www-authenticate", challenge)], ""));
    let client = rig.client_of(Kind::Ureq, issuer(&rig).scopes(["read"]));
    let begin = || client.keeper().begin_sign_in_blocking(SignInFlow::Browser).unwrap();
    let asked = |url: &str| {
        ["scope", "acr_values", "max_age"].map(|name| query(url, name).unwrap_or_default())
    };
    assert_eq!((status(client.get("/pay")), rig.token_calls()), (401, 0));
    assert_eq!(asked(begin().url()), ["read", "", ""]);

    assert!(may_help(&client, "/pay"));
    let sign_in = begin();
    assert_eq!(asked(sign_in.url()), ["read pay", "mfa", "60"]);
    visit(&callback(sign_in.url(), "code=good"));
    sign_in.finish_blocking().unwrap();
    for _ in 0..2 {
        client.keeper().refresh_blocking().unwrap();
        assert_eq!(form(rig.seen("/token").last().unwrap(), "scope").unwrap(), "read pay");
    }
}

#[test]
fn a_stranger_s_challenge_and_a_plain_refusal_count_for_nothing() {
    let (mcp, stranger) = (Mcp::new(), Rig::new());
    stranger.route("/", |_| insufficient("everything"));
    let away = stranger.url("/x");
    mcp.rig.route("/mcp/away", move |_| reply(307, &[("location", &away)], ""));
    mcp.rig.route("/mcp/forbidden", |_| reply(403, &[], ""));
    let client = mcp.client(mcp.provider());
    mcp.sign_in(&client).unwrap();
    assert_eq!(
        ["/mcp/away", "/mcp/forbidden", "/mcp"].map(|url| may_help(&client, url)),
        [false; 3]
    );
    assert_eq!(query(&mcp.sign_in(&client).unwrap(), "scope").unwrap(), "read");
}

#[test]
fn a_request_that_needs_no_token_does_not_hide_that_every_token_is_refused() {
    let mcp = Mcp::new();
    mcp.rig.route("/mcp/never", |_| reply(401, &[], ""));
    mcp.issuer().rig.route("/token", |_| reply(200, &[], r#"{"access_token":"a"}"#));
    let client = mcp.client(mcp.provider());
    let rounds = (0..10).take_while(|_| {
        status(client.get("/mcp/open")) == 200 && client.get("/mcp/never").is_err()
    });
    assert_eq!(rounds.inspect(|_| drop(mcp.sign_in(&client).unwrap())).count(), 3);
}

#[test]
fn sign_ins_that_work_for_a_while_are_asked_for_without_end() {
    let mcp = Mcp::new();
    let client = mcp.client(mcp.provider());
    for _ in 0..6 {
        assert_eq!(persist(&mcp, &client, "/mcp"), 1);
        let server = &mcp.issuer().rig.server;
        server.set_revoked(true);
        assert_eq!(error(client.get("/mcp")).kind(), ErrorKind::NeedsReauth);
        server.set_revoked(false);
    }
}

#[test]
fn a_step_up_that_never_helps_does_not_hide_the_need_for_a_sign_in() {
    let mcp = Mcp::new();
    mcp.rig.route("/mcp/never", |_| insufficient("never"));
    let client = mcp.client(mcp.provider());
    assert_eq!(persist(&mcp, &client, "/mcp/never"), 3);
    client.keeper().sign_out_blocking().unwrap();
    assert_eq!(persist(&mcp, &client, "/mcp"), 1);
}

#[test]
fn a_scope_that_the_issuer_refuses_counts_and_spoils_no_later_sign_in() {
    let mcp = Mcp::new();
    let client = mcp.client(mcp.provider());
    mcp.sign_in(&client).unwrap();
    let refuse = |_: &usize| {
        let sign_in = client.keeper().begin_sign_in_blocking(SignInFlow::Browser).unwrap();
        visit(&callback(sign_in.url(), "error=invalid_scope"));
        sign_in.finish_blocking().unwrap_err();
    };
    assert_eq!(
        (0..10).take_while(|_| may_help(&client, "/mcp/needs/admin")).inspect(refuse).count(),
        3
    );
    assert_eq!(query(&mcp.sign_in(&client).unwrap(), "scope").unwrap(), "read");
}

#[test]
fn a_probe_s_scopes_do_not_displace_those_of_the_last_sign_in() {
    let (mcp, folder) = (Mcp::new(), tempfile::tempdir().unwrap());
    let document = serde_json::json!({ "resource": mcp.rig.url("/mcp"), "authorization_servers": [mcp.issuer().rig.url("")], "scopes_supported": ["read", "write"] });
    serve(&mcp.rig, METADATA, document);
    mcp.sign_in(&mcp.process(mcp.provider(), &folder)).unwrap();
    mcp.rig.route("/mcp", |_| reply(401, &[("www-authenticate", "Bearer scope=read")], ""));
    assert_eq!(
        query(&mcp.sign_in(&mcp.process(mcp.provider(), &folder)).unwrap(), "scope").unwrap(),
        "read write"
    );
}
