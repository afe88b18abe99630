//! RFC 8693, and Entra's on-behalf-of.

use tokenkeeper::{presets, secret};

use crate::rig::*;

/// It gives a token for any subject that the other server's API accepts.
fn exchanger(upstream: &Rig, parameter: &'static str) -> Rig {
    let (rig, upstream) = (Rig::new(), upstream.server.clone());
    let server = rig.server.clone();
    rig.route("/token", move |request| {
        let subject = form(request, parameter).unwrap();
        let probe = Request::get("/").header("authorization", format!("Bearer {subject}"));
        match upstream.handle(&probe.body(Vec::new()).unwrap()).unwrap().status().as_u16() {
            200 => server.handle(&post("/token", "grant_type=client_credentials")).unwrap(),
            _ => reply(
                400,
                &[],
                format!(r#"{{"error":"invalid_grant","message":"{subject} is dead"}}"#),
            ),
        }
    });
    rig
}

#[test]
fn another_keeper_s_token_is_the_subject_and_is_replaced_when_it_is_refused() {
    let upstream = Rig::new();
    let (rig, user) = (exchanger(&upstream, "subject_token"), upstream.client(Kind::Reqwest));
    let provider = rig.provider().token_exchange(secret::from_keeper(user.keeper().clone()));
    let client = rig.service(Kind::Ureq, provider.param("audience", "next"));
    assert_burst_succeeds(&client, "/api");
    let sent = ["grant_type", "subject_token", "subject_token_type", "audience"]
        .map(|it| form(&rig.seen("/token")[0], it).unwrap());
    let (grant, kind) = (
        "urn:ietf:params:oauth:grant-type:token-exchange",
        "urn:ietf:params:oauth:token-type:access_token",
    );
    assert_eq!(sent, [grant, "access-0", kind, "next"]);

    [&upstream, &rig].iter().for_each(|it| it.server.kill_access_tokens());
    assert_says(&error(client.get("/api")), "[secret] is dead");
    rig.advance(1);
    assert_eq!((status(client.get("/api")), upstream.token_calls()), (200, 1));

    user.keeper().sign_out_blocking().unwrap();
    assert_eq!(client.keeper().refresh_blocking().unwrap_err().kind(), ErrorKind::NeedsReauth);
    user.keeper().sign_in_blocking(upstream.server.sign_in()).unwrap();
    rig.server.kill_access_tokens();
    rig.advance(2);
    assert_eq!(status(client.get("/api")), 200);
}

#[test]
fn each_caller_s_token_buys_one_of_its_own() {
    let upstream = Rig::new();
    let rig = exchanger(&upstream, "assertion");
    let url = rig.url("/token");
    let callers = rig.client(Kind::Ureq).keeper().accounts_with(10, move |token| {
        Ok(presets::entra_on_behalf_of("t", "api", token).client_secret("s3").token_endpoint(&url))
    });
    let [ann, bob] = [(); 2].map(|()| upstream.server.sign_in().access_token().unwrap().to_owned());
    let bought = [&ann, &bob, &ann]
        .map(|it| callers.get(it).token_blocking().unwrap().access_token().unwrap().to_owned());
    assert!(bought[0] == bought[2] && bought[0] != bought[1] && rig.token_calls() == 2);
    let sent =
        ["grant_type", "requested_token_use"].map(|it| form(&rig.seen("/token")[0], it).unwrap());
    assert_eq!(sent, ["urn:ietf:params:oauth:grant-type:jwt-bearer", "on_behalf_of"]);
}

#[test]
fn a_refusal_of_the_client_leaves_the_subject_s_token_alone() {
    let (upstream, rig) = (Rig::new(), Rig::new());
    rig.route("/token", |_| reply(400, &[], r#"{"error":"invalid_target"}"#));
    let user = upstream.client(Kind::Ureq);
    let provider = rig.provider().token_exchange(secret::from_keeper(user.keeper().clone()));
    assert_says(&error(rig.service(Kind::Ureq, provider).get("/api")), "invalid_target");
    assert_eq!((status(user.get("/api")), upstream.token_calls()), (200, 0));
}

#[test]
fn google_s_token_service_needs_no_client() {
    let rig = Rig::new();
    rig.route("/token", |_| reply(200, &[], r#"{"access_token":"a"}"#));
    let nobody = Provider::oauth2(rig.url("/token"), "").client_auth(tokenkeeper::ClientAuth::None);
    access_token(&rig.service(Kind::Ureq, nobody.token_exchange("subject")));
    let call = &rig.seen("/token")[0];
    assert_eq!((form(call, "client_id"), header(call, "authorization")), (None, ""));
    assert_says(&form(call, "requested_token_type").unwrap(), "token-type:access_token");
}

#[test]
fn a_late_refusal_of_a_subject_leaves_the_one_that_has_replaced_it_alone() {
    let (upstream, rig, other) = (Rig::new(), Rig::new(), Rig::new());
    let user = upstream.client(Kind::Ureq);
    let subject = secret::from_keeper(user.keeper().clone());
    other.route("/token", |_| reply(200, &[], r#"{"access_token":"a"}"#));
    let second = other.service(Kind::Ureq, other.provider().token_exchange(subject.clone()));
    let keeper = user.keeper().clone();
    rig.route("/token", move |_| {
        keeper.refresh_blocking().unwrap();
        access_token(&second);
        reply(400, &[], r#"{"error":"invalid_grant"}"#)
    });
    error(rig.service(Kind::Ureq, rig.provider().token_exchange(subject)).get("/api"));
    assert_eq!((status(user.get("/api")), upstream.token_calls()), (200, 1));
}
