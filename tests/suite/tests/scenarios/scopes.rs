//! What a refresh asks for (RFC 6749, section 6), and what a sign-in does.

use serde_json::json;
use tokenkeeper::{Audience, SignInFlow};

use crate::host::Host;
use crate::issuer::*;
use crate::rig::*;

const EMAIL: &str = "https://www.googleapis.com/auth/userinfo.email";

/// What was asked for, what the server said, and what a refresh must ask for.
const CASES: [(&str, &str, &str); 10] = [
    ("x/.default offline_access", "x/user_impersonation x/.default", "x/.default offline_access"),
    ("x/.default", "x/read x/write", "x/.default"),
    ("User.Read offline_access", "User.Read", "User.Read offline_access"),
    ("user.read Mail.Read", "User.Read profile openid email", "user.read"),
    ("https://graph.test/User.Read mail", "User.Read", "https://graph.test/User.Read"),
    ("calendar mail", "calendar", "calendar"),
    ("email calendar mail", "calendar openid EMAIL_URL", "email calendar"),
    ("repo gist", "repo,user", "repo gist"),
    ("repo gist user", "repo,user", "repo user"),
    ("old.name b", "renamed b", "old.name b"),
];

fn response(scope: &str) -> serde_json::Value {
    json!({ "access_token": "a", "refresh_token": "r", "scope": scope.replace("EMAIL_URL", EMAIL) })
}

fn scopes_sent(rig: &Rig) -> Vec<Option<String>> {
    let refreshes = rig.seen("/token").into_iter().filter(|it| form(it, "code").is_none());
    refreshes.map(|it| form(&it, "scope")).collect()
}

fn sign_in_by_browser(client: &AnyClient) -> String {
    let sign_in = client.keeper().begin_sign_in_blocking(SignInFlow::Browser).unwrap();
    sign_in.paste(&callback(sign_in.url(), "code=good")).unwrap();
    sign_in.finish_blocking().unwrap();
    sign_in.url().into()
}

#[test]
fn a_refresh_asks_for_what_the_user_asked_for_and_was_granted_however_the_tokens_came() {
    for (asked, said, expected) in CASES {
        for way in ["browser", "sign_in", "seed", "parameter"] {
            let host = Host::new();
            let (rig, mut options) = (&host.rig, host.options());
            serve(rig, "/token", response(said));
            options.provider = match way {
                "parameter" => issuer(rig).param("scope", asked),
                _ => issuer(rig).scopes([asked]),
            };
            options.seed = (way == "seed").then(|| tokens(response(said)));
            let client = options.clone().build(Kind::Ureq).unwrap();
            match way {
                "browser" => drop(sign_in_by_browser(&client)),
                "seed" => {}
                _ => client.keeper().sign_in_blocking(tokens(response(said))).unwrap(),
            }
            // What a refresh's reply lists is about that one token.
            serve(rig, "/token", response(expected.split(' ').next().unwrap()));
            client.keeper().refresh_blocking().unwrap();
            options.build(Kind::Ureq).unwrap().keeper().refresh_blocking().unwrap();
            assert_eq!(scopes_sent(rig), [(); 2].map(|()| Some(expected.into())), "{way}: {asked}");
        }
    }
}

#[test]
fn a_record_that_holds_the_server_s_own_list_recovers() {
    for (asked, said, expected) in CASES {
        let host = Host::new();
        let options = Options { provider: host.rig.provider().scopes([asked]), ..host.options() };
        let start = || options.clone().build(Kind::Ureq).unwrap();
        start().keeper().sign_in_blocking(host.rig.server.sign_in()).unwrap();
        let mut record = host.record();
        record["credential"]["granted_scope"] = response(said)["scope"].clone();
        std::fs::write(&host.path, record.to_string()).unwrap();
        start().keeper().refresh_blocking().unwrap();
        assert_eq!(scopes_sent(&host.rig), [Some(expected.into())]);
    }
}

#[test]
fn a_sign_in_that_asks_for_less_is_granted_no_more() {
    let rig = Rig::new();
    take_codes(&rig);
    let client =
        rig.service(Kind::Ureq, issuer(&rig).scopes(["a", "b"]).sign_in_param("scope", "a"));
    sign_in_by_browser(&client);
    client.keeper().refresh_blocking().unwrap();
    assert_eq!(scopes_sent(&rig), [Some("a".into())]);
}

const NOT_SUPPORTED: &str =
    r#"{"error":"invalid_request","error_description":"scope parameter not supported"}"#;

fn refuse_any_scope(rig: &Rig, refusal: &'static str) {
    let server = rig.server.clone();
    rig.route("/token", move |request| match form(request, "scope") {
        Some(_) => reply(400, &[], refusal),
        None => server.handle(request).unwrap(),
    });
}

#[test]
fn a_refresh_that_is_refused_for_its_scope_is_tried_once_without_and_that_is_remembered() {
    for refusal in [NOT_SUPPORTED, r#"{"error":"invalid_scope"}"#] {
        let host = Host::new();
        refuse_any_scope(&host.rig, refusal);
        let (provider, seed) =
            (host.rig.provider().scopes(["api"]), Some(host.rig.server.sign_in()));
        let options = Options { provider, seed, ..host.options() };
        for _restart in 0..2 {
            let client = options.clone().build(Kind::Ureq).unwrap();
            (0..2).for_each(|_| drop(client.keeper().refresh_blocking().unwrap()));
        }
        assert_eq!(scopes_sent(&host.rig), [Some("api".into()), None, None, None, None]);
    }
}

#[test]
fn the_scope_is_never_dropped_where_it_picks_the_api_or_is_all_that_bounds_the_token() {
    let ways: [fn(Provider) -> Provider; 3] = [
        |it| it.client_credentials(),
        |it| it.token_exchange("subject"),
        |it| it.audience(Audience::new("other").scopes(["other.read"])),
    ];
    for way in ways {
        let rig = Rig::new();
        refuse_any_scope(&rig, r#"{"error":"invalid_scope"}"#);
        let client = rig.client_of(Kind::Ureq, way(rig.provider().scopes(["api"])));
        assert_says(&client.keeper().refresh_blocking().unwrap_err(), "invalid_scope");
        assert_eq!(rig.token_calls(), 1);
    }
}

#[test]
fn a_server_that_also_refuses_no_scope_is_reported_by_its_first_answer() {
    let rig = Rig::new();
    rig.route("/token", |request| match form(request, "scope") {
        Some(_) => reply(400, &[], r#"{"error":"invalid_scope"}"#),
        None => reply(400, &[], r#"{"error":"invalid_request"}"#),
    });
    let client = rig.client_of(Kind::Ureq, rig.provider().scopes(["typo"]));
    assert_says(&client.keeper().refresh_blocking().unwrap_err(), "invalid_scope");
    assert_eq!(rig.token_calls(), 2);
}

#[test]
fn salesforce_s_preset_sends_no_scope_with_any_grant() {
    for way in [|it| it, Provider::client_credentials] {
        let rig = Rig::new();
        refuse_any_scope(&rig, NOT_SUPPORTED);
        let provider = way(Provider::salesforce(rig.url("/token"), "key").scopes(["api"]));
        rig.client_of(Kind::Ureq, provider).keeper().refresh_blocking().unwrap();
        assert_eq!(scopes_sent(&rig), [None]);
    }
}

#[test]
fn a_sign_in_asks_only_for_the_main_api_if_any_scope_ends_in_default() {
    for (main, further) in [
        ("api://mine/.default", "https://graph.test/.default"),
        ("api://mine/read", "https://graph.test/.default"),
        ("api://mine/.default", "https://graph.test/User.Read"),
    ] {
        let rig = Rig::new();
        take_codes(&rig);
        let graph = Audience::new("graph").scopes([further]);
        let client = rig.service(Kind::Ureq, issuer(&rig).scopes([main]).audience(graph));
        assert_eq!(query(&sign_in_by_browser(&client), "scope").unwrap(), main);
    }
}

#[test]
fn a_further_audience_asks_for_no_more_than_was_granted() {
    let rig = Rig::new();
    serve(&rig, "/token", response("main b.read"));
    let audience = |name, scopes| Audience::new(name).scopes([scopes]);
    let provider = issuer(&rig).scopes(["main"]).audience(audience("b", "b.read b.write"));
    let client = rig.service(Kind::Ureq, provider.audience(audience("unlisted", "c.read c.write")));
    sign_in_by_browser(&client);
    for name in ["b", "unlisted"] {
        client.keeper().audience(name).unwrap().token_blocking().unwrap();
    }
    assert_eq!(scopes_sent(&rig), ["b.read", "c.read c.write"].map(|it| Some(it.into())));
}

#[test]
fn a_declined_scope_is_stored_where_the_second_release_looks() {
    let host = Host::new();
    serve(&host.rig, "/token", response("calendar"));
    let provider = issuer(&host.rig).scopes(["calendar", "mail"]);
    sign_in_by_browser(&Options { provider, ..host.options() }.build(Kind::Ureq).unwrap());
    assert_eq!(host.record()["credential"]["granted_scope"], "calendar");
}

/// It lists the scopes that a call names, or none.
fn echo_scopes(rig: &Rig, lists: bool) {
    rig.route("/token", move |call| {
        let mut body = response(&form(call, "scope").unwrap_or("a b".into()));
        body.as_object_mut().unwrap().retain(|name, _| lists || name != "scope");
        reply(200, &[], body.to_string())
    });
}

#[test]
fn a_scope_is_added_for_new_sign_ins_and_older_ones_go_on() {
    for (lists, by_browser) in [(true, true), (true, false), (false, true), (false, false)] {
        let host = Host::new();
        let (rig, provider) = (&host.rig, issuer(&host.rig).scopes(["a"]));
        let start = |provider| Options { provider, ..host.options() }.build(Kind::Ureq).unwrap();
        let [old, new] = [provider.clone(), provider.added_scopes(["b"])].map(start);
        let granted = || new.keeper().granted_scopes_blocking().map(|it| it.join(" "));
        let hand_in = |client: &AnyClient, scope| {
            let mut body = response(scope);
            body.as_object_mut().unwrap().retain(|name, _| lists || name != "scope");
            client.keeper().sign_in_blocking(tokens(body)).unwrap();
        };
        echo_scopes(rig, lists);
        assert_eq!(granted().unwrap_err().kind(), ErrorKind::NeedsReauth);
        hand_in(&old, "a");
        new.keeper().refresh_blocking().unwrap();
        assert_eq!(granted().unwrap(), "a");

        if by_browser {
            assert_says(&sign_in_by_browser(&new), "scope=a+b");
        } else {
            hand_in(&new, "a b");
        }
        // A process that has not been upgraded yet takes nothing away for good.
        [&old, &new].iter().for_each(|it| drop(it.keeper().refresh_blocking().unwrap()));
        assert_eq!(granted().unwrap(), "a b");
        assert_eq!(scopes_sent(rig), ["a", "a", "a b"].map(|it| Some(it.into())));
    }
}

#[test]
fn an_added_scope_is_not_asked_for_alone_or_once_declined_and_a_service_simply_asks() {
    let rig = Rig::new();
    echo_scopes(&rig, true);
    let added = |provider: Provider| provider.added_scopes(["b"]);
    let clients = [
        rig.signed_in(Kind::Ureq, added(rig.provider()), tokens(response("a b"))),
        rig.signed_in(Kind::Ureq, added(rig.provider().scopes(["a"])), tokens(response("a"))),
        rig.service(Kind::Ureq, added(rig.provider().scopes(["a"])).client_credentials()),
    ];
    clients.iter().for_each(|it| drop(it.keeper().refresh_blocking().unwrap()));
    assert_eq!(scopes_sent(&rig), [None, Some("a".into()), Some("a b".into())]);
}
