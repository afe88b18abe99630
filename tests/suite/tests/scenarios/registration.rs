//! Coming by a client: a metadata document, or dynamic registration (RFC 7591).

use std::net::TcpListener;
use std::{fs, thread};

use serde_json::json;
use tokenkeeper::SignInFlow;
use tokenkeeper::store::EncryptionKey;
use tokenkeeper_suite::Place;

use crate::issuer::*;
use crate::mcp_server::*;
use crate::rig::*;

#[test]
fn it_asks_for_a_native_client_with_refresh_tokens_and_keeps_the_method_that_it_gets() {
    for method in ["none", "client_secret_basic", "client_secret_post"] {
        let mcp = Mcp::new();
        mcp.issuer().state().extra = json!({ "token_endpoint_auth_method": method });
        let client = mcp.client(
            mcp.provider().register("My app").client_metadata("client_uri", "https://app.test"),
        );
        let url = mcp.sign_in(&client).unwrap();
        client.keeper().refresh_blocking().unwrap();
        let asked = json!({
            "client_name": "My app", "client_uri": "https://app.test", "application_type": "native",
            "grant_types": ["authorization_code", "refresh_token"], "response_types": ["code"],
            "redirect_uris": [query(&url, "redirect_uri")], "token_endpoint_auth_method": "none",
        });
        assert_eq!(json_body(&mcp.issuer().rig.seen("/register")[0]), asked);
    }
}

#[test]
fn a_metadata_document_is_the_client_only_where_the_issuer_takes_one() {
    const DOCUMENT: &str = "https://app.test/client.json";
    for takes_one in [true, false] {
        let mcp = Mcp::new();
        mcp.issuer().state().document["client_id_metadata_document_supported"] = json!(takes_one);
        mcp.issuer()
            .state()
            .clients
            .insert(DOCUMENT.into(), json!({ "token_endpoint_auth_method": "none" }));
        let client = mcp.client(mcp.provider().client_metadata_url(DOCUMENT));
        assert_eq!(
            query(&mcp.sign_in(&client).unwrap(), "client_id").unwrap() == DOCUMENT,
            takes_one
        );
        client.keeper().refresh_blocking().unwrap();
        assert_eq!(mcp.issuer().registrations(), usize::from(!takes_one));
    }
}

#[test]
fn it_outlives_restarts_and_sign_outs_and_is_encrypted_until_a_reset() {
    let (mcp, folder) = (Mcp::new(), tempfile::tempdir().unwrap());
    let path = folder.path().join("tokens.json");
    let plain_issuer =
        Provider::issuer(mcp.issuer().rig.url(""), "").register("app").base_url(mcp.rig.url(""));
    for (earlier, provider) in [(0, mcp.provider()), (2, plain_issuer)] {
        let start = || {
            let (store, key) = (Some(Place::File(path.clone())), EncryptionKey::new([7; 32]).ok());
            Options { store, key, ..mcp.options(provider.clone()) }.build(Kind::Ureq).unwrap()
        };
        for _ in 0..2 {
            mcp.sign_in(&start()).unwrap();
            mcp.issuer().rig.server.kill_access_tokens();
            assert_eq!(status(start().get("/mcp")), 200);
            start().keeper().sign_out_blocking().unwrap();
        }
        assert_eq!(mcp.issuer().registrations(), earlier + 1);
        assert!(!fs::read_to_string(&path).unwrap().contains("secret-"));
        start().keeper().reset_blocking().unwrap();
        mcp.sign_in(&start()).unwrap();
        assert_eq!(mcp.issuer().registrations(), earlier + 2);
        fs::remove_file(&path).unwrap();
    }
}

#[test]
fn processes_that_begin_at_once_register_one_client() {
    let (mcp, folder) = (Mcp::new(), tempfile::tempdir().unwrap());
    let begin = || {
        mcp.process(mcp.provider(), &folder)
            .keeper()
            .begin_sign_in_blocking(SignInFlow::Browser)
            .unwrap()
    };
    let begun =
        thread::scope(|scope| [(); 4].map(|()| scope.spawn(begin)).map(|it| it.join().unwrap()));
    let ids = begun.each_ref().map(|it| query(it.url(), "client_id"));
    assert_eq!((mcp.issuer().registrations(), ids.iter().all(|id| *id == ids[0])), (1, true));
}

#[test]
fn a_second_sign_in_takes_over_the_first_one_s_port_and_a_stranger_s_use_of_it_costs_a_registration()
 {
    let mcp = Mcp::new();
    let client = mcp.client(mcp.provider());
    let abandoned = client.keeper().begin_sign_in_blocking(SignInFlow::Browser).unwrap();
    mcp.sign_in(&client).unwrap();
    assert_says(&abandoned.finish_blocking().unwrap_err(), "cancelled");
    assert_eq!(mcp.issuer().registrations(), 1);

    let folder = tempfile::tempdir().unwrap();
    for client in [client, mcp.process(mcp.provider(), &folder)] {
        let uri = query(&mcp.sign_in(&client).unwrap(), "redirect_uri").unwrap();
        let before = mcp.issuer().registrations();
        let _stranger = TcpListener::bind(uri.split('/').nth(2).unwrap()).unwrap();
        mcp.sign_in(&client).unwrap();
        assert_eq!(mcp.issuer().registrations(), before + 1);
    }
}

#[test]
fn one_that_has_expired_is_made_anew() {
    let mcp = Mcp::new();
    let end = mcp.rig.server.clock().now().wall().as_secs() + 100;
    mcp.issuer().state().extra = json!({ "client_secret_expires_at": end });
    let client = mcp.client(mcp.provider());
    for (seconds, registrations) in [(0, 1), (50, 1), (50, 2)] {
        mcp.rig.advance(seconds);
        mcp.sign_in(&client).unwrap();
        assert_eq!(mcp.issuer().registrations(), registrations);
    }
}

#[test]
fn one_that_a_refresh_finds_forgotten_is_made_anew_by_any_process() {
    let (mcp, folder) = (Mcp::new(), tempfile::tempdir().unwrap());
    let in_memory = mcp.client(mcp.provider());
    let processes: [&dyn Fn() -> AnyClient; 2] =
        [&|| mcp.process(mcp.provider(), &folder), &|| in_memory.clone()];
    for start in processes {
        mcp.sign_in(&start()).unwrap();
        mcp.issuer().state().clients.clear();
        let error = start().keeper().refresh_blocking().unwrap_err();
        assert_eq!(error.kind(), ErrorKind::NeedsReauth);
        assert!(!format!("{error:?}").contains("secret-"));
        start().keeper().sign_out_blocking().unwrap();
        mcp.sign_in(&start()).unwrap();
        assert_eq!(status(start().get("/mcp")), 200);
    }
}

#[test]
fn one_that_is_refused_with_its_code_is_made_anew() {
    let (mcp, folder) = (Mcp::new(), tempfile::tempdir().unwrap());
    let client = mcp.process(mcp.provider(), &folder);
    let sign_in = client.keeper().begin_sign_in_blocking(SignInFlow::Browser).unwrap();
    mcp.issuer().state().clients.clear();
    visit(&callback(sign_in.url(), "code=good"));
    assert_says(&sign_in.finish_blocking().unwrap_err(), "no longer knows the client");
    mcp.sign_in(&mcp.process(mcp.provider(), &folder)).unwrap();
}

#[test]
fn a_sign_in_that_times_out_says_how_to_forget_it() {
    let mcp = Mcp::new();
    let client = mcp.client(mcp.provider());
    let sign_in = client.keeper().begin_sign_in_blocking(SignInFlow::Browser).unwrap();
    mcp.rig.wait_for_sleeper();
    mcp.rig.advance(3600);
    assert_says(&sign_in.finish_blocking().unwrap_err(), "a reset forgets its registration");
}

#[test]
fn a_web_app_finishes_in_another_process_with_what_the_first_asked_for() {
    let (mcp, folder) = (Mcp::new(), tempfile::tempdir().unwrap());
    let [first, second] = [(); 2].map(|()| mcp.process(mcp.provider(), &folder));
    let begun = first.keeper().begin_web_sign_in_blocking("https://app.test/done").unwrap();
    second
        .keeper()
        .finish_web_sign_in_blocking(begun.kept(), &callback(begun.url(), "code=good"))
        .unwrap();
    assert_eq!(second.keeper().granted_scopes_blocking().unwrap(), ["read"]);
    assert_eq!(json_body(&mcp.issuer().rig.seen("/register")[0])["application_type"], "web");
}

#[test]
fn a_reply_that_registers_nothing_usable_says_who_must_act() {
    let mcp = Mcp::new();
    for (status, body, kind, phrase) in [
        (
            400,
            json!({ "error": "invalid_redirect_uri" }),
            ErrorKind::Misconfigured,
            "invalid_redirect_uri",
        ),
        (503, json!({}), ErrorKind::Transient, "503"),
        (302, json!({ "client_id": "a" }), ErrorKind::Misconfigured, "302"),
        (201, json!({ "client_id": "a".repeat(20_000) }), ErrorKind::Misconfigured, "is over"),
        (
            201,
            json!({ "client_id": "a", "token_endpoint_auth_method": "tls_client_auth" }),
            ErrorKind::Misconfigured,
            "auth_method",
        ),
    ] {
        mcp.issuer().rig.route("/register", move |_| reply(status, &[], body.to_string()));
        let error = mcp.sign_in(&mcp.client(mcp.provider())).unwrap_err();
        assert_eq!(error.kind(), kind);
        assert_says(&error, phrase);
    }
    mcp.issuer().state().document["registration_endpoint"].take();
    assert_says(&mcp.sign_in(&mcp.client(mcp.provider())).unwrap_err(), ".client_id(");
}

#[test]
fn a_port_that_the_caller_has_chosen_is_registered_and_can_be_used_again_at_once() {
    let (mcp, folder) = (Mcp::new(), tempfile::tempdir().unwrap());
    let _waiting = mcp
        .process(mcp.provider(), &folder)
        .keeper()
        .begin_sign_in_blocking(SignInFlow::Browser)
        .unwrap();
    mcp.issuer().add_client("mine", "s");
    let given = mcp.client(mcp.provider().client_id("mine").client_secret("s"));
    for client in [mcp.process(mcp.provider(), &folder), given] {
        let address = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap();
        let begin = || {
            client
                .keeper()
                .begin_sign_in_blocking(SignInFlow::BrowserAt(format!("http://{address}/callback")))
                .unwrap()
        };
        let (_abandoned, sign_in) = (begin(), begin());
        mcp.issuer().approve(sign_in.url());
        sign_in.finish_blocking().unwrap();
    }
    assert_eq!(mcp.issuer().registrations(), 2);
}
