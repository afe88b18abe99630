//! A provider that is made from a resource's URL (RFC 9728).

use std::io::{BufRead, BufReader, Write};

use serde_json::json;
use tokenkeeper::SignInFlow;

use crate::issuer::*;
use crate::mcp_server::*;
use crate::rig::*;

on_every_adapter!(
    a_url_is_enough_to_sign_in_and_stay_so,
    a_service_gets_a_token_once_one_is_wanted,
    a_probe_does_not_wait_for_a_stream_to_end
);

fn a_url_is_enough_to_sign_in_and_stay_so(kind: Kind) {
    let mcp = Mcp::new();
    let (client, issuer) = (mcp.options(mcp.provider()).build(kind).unwrap(), mcp.issuer());
    assert_eq!(status(client.get("/mcp/open")), 200);
    assert_eq!(error(client.get("/mcp")).kind(), ErrorKind::NeedsReauth);
    assert_eq!(header(&mcp.rig.seen("/mcp")[0], "authorization"), "");

    let url = mcp.sign_in(&client).unwrap();
    assert_eq!(
        [query(&url, "resource"), query(&url, "scope")],
        [Some(mcp.rig.url("/mcp")), Some("read".into())]
    );
    issuer.rig.server.kill_access_tokens();
    assert_burst_succeeds(&client, "/mcp");
    let resources = issuer.rig.seen("/token").into_iter().map(|it| form(&it, "resource").unwrap());
    assert_eq!(Vec::from_iter(resources), [mcp.rig.url("/mcp"), mcp.rig.url("/mcp")]);

    client.keeper().revoke_blocking().unwrap();
    assert_eq!(form(&issuer.rig.seen("/revoke")[0], "client_id"), query(&url, "client_id"));
    assert_eq!(status(client.get("/mcp/open")), 200);
}

fn a_service_gets_a_token_once_one_is_wanted(kind: Kind) {
    let mcp = Mcp::new();
    mcp.issuer().add_client("service", "s");
    let provider = mcp.provider().client_id("service").client_secret("s").client_credentials();
    let client = mcp.options(provider).build(kind).unwrap();
    assert_eq!((status(client.get("/mcp/open")), mcp.issuer().rig.token_calls()), (200, 0));
    assert_burst_succeeds(&client, "/mcp");
    let calls = mcp.issuer().rig.seen("/token");
    assert_eq!((calls.len(), form(&calls[0], "scope")), (1, Some("read".into())));
}

#[test]
fn a_sign_in_that_has_died_is_reported_and_the_request_does_not_go_bare() {
    let mcp = Mcp::new();
    let client = mcp.client(mcp.provider());
    mcp.sign_in(&client).unwrap();
    mcp.issuer().rig.server.set_revoked(true);
    assert_eq!(error(client.get("/mcp")).kind(), ErrorKind::NeedsReauth);
    assert_eq!(error(client.get("/mcp/open")).kind(), ErrorKind::NeedsReauth);
}

#[test]
fn a_challenge_names_the_metadata_and_the_scopes_even_before_a_first_request() {
    let mcp = Mcp::new();
    let challenge =
        format!(r#"Bearer resource_metadata="{}", scope="files mail""#, mcp.rig.url("/elsewhere"));
    mcp.rig.route("/mcp", move |_| reply(401, &[("www-authenticate", &challenge)], ""));
    let document =
        json!({ "resource": mcp.rig.url(""), "authorization_servers": [mcp.issuer().rig.url("")] });
    serve(&mcp.rig, "/elsewhere", document);
    let url = mcp.sign_in(&mcp.client(mcp.provider())).unwrap();
    assert_eq!(
        [query(&url, "resource"), query(&url, "scope")],
        [Some(mcp.rig.url("")), Some("files mail".into())]
    );
    assert!(mcp.rig.seen(&format!("{METADATA}/mcp")).is_empty());
}

#[test]
fn metadata_that_cannot_be_used_is_refused_before_any_issuer_is_called() {
    let mcp = Mcp::new();
    let issuers = [mcp.issuer().rig.url("")];
    for (document, phrase) in [
        (
            json!({ "resource": mcp.rig.url("/mc"), "authorization_servers": issuers }),
            "is for the resource",
        ),
        (
            json!({ "resource": mcp.rig.url("/mcp/more"), "authorization_servers": issuers }),
            "is for the resource",
        ),
        (
            json!({ "resource": "https://other.test/mcp", "authorization_servers": issuers }),
            "is for the resource",
        ),
        (json!({ "authorization_servers": issuers }), "names no resource"),
        (json!({ "resource": mcp.rig.url("/mcp") }), "no authorization_servers"),
        (
            json!({ "resource": mcp.rig.url("/mcp"), "authorization_servers": issuers, "x": "x".repeat(1 << 20) }),
            "max_document",
        ),
    ] {
        serve(&mcp.rig, METADATA, document);
        let error = mcp.sign_in(&mcp.client(mcp.provider())).unwrap_err();
        assert_eq!(error.kind(), ErrorKind::Misconfigured);
        assert_says(&error, phrase);
    }
    assert!(mcp.issuer().rig.seen(RFC_8414).is_empty());
}

#[test]
fn an_issuer_that_does_not_list_pkce_is_refused_before_a_client_is_registered() {
    let mcp = Mcp::new();
    mcp.issuer().state().document["code_challenge_methods_supported"].take();
    assert_says(&mcp.sign_in(&mcp.client(mcp.provider())).unwrap_err(), "PKCE");
    assert_eq!((mcp.issuer().registrations(), mcp.issuer().rig.seen(OPENID).len()), (0, 0));
}

#[test]
fn a_server_with_no_metadata_is_its_own_issuer_and_an_outage_is_not_taken_for_that() {
    let issuer = Issuer::new();
    let rig = &issuer.rig;
    rig.route("/.well-known", |_| reply(503, &[], ""));
    let client = rig.service(Kind::Ureq, Provider::resource(rig.url("/mcp")));
    let begin = || client.keeper().begin_sign_in_blocking(SignInFlow::Browser);
    assert_eq!(begin().unwrap_err().kind(), ErrorKind::Transient);

    rig.route("/.well-known", |_| reply(404, &[], ""));
    let sign_in = begin().unwrap();
    issuer.approve(sign_in.url());
    sign_in.finish_blocking().unwrap();
    rig.server.kill_access_tokens();
    assert_eq!(status(client.get("/mcp")), 200);
}

#[test]
fn a_refresh_needs_no_metadata_after_a_restart() {
    for (status_of_metadata, seconds) in [(404, 0), (503, 0), (503, 7200)] {
        let (mcp, folder) = (Mcp::new(), tempfile::tempdir().unwrap());
        mcp.sign_in(&mcp.process(mcp.provider(), &folder)).unwrap();
        mcp.rig.advance(seconds);
        mcp.rig.route(METADATA, move |_| reply(status_of_metadata, &[], ""));
        mcp.issuer().rig.server.kill_access_tokens();
        assert_eq!(status(mcp.process(mcp.provider(), &folder).get("/mcp")), 200);
    }
}

#[test]
fn a_move_needs_a_new_sign_in_and_the_new_issuer_sees_nothing_of_the_old() {
    let (mcp, folder) = (Mcp::new(), tempfile::tempdir().unwrap());
    let [first, second] = [(); 2].map(|()| mcp.process(mcp.provider(), &folder));
    let old_id = query(&mcp.sign_in(&first).unwrap(), "client_id").unwrap();
    second.keeper().refresh_blocking().unwrap();
    let (old, new) = (mcp.issuer(), Issuer::new());
    mcp.move_to(&new);
    assert_says(&error(first.get("/mcp")), "moved to another issuer");
    assert_eq!((old.rig.token_calls(), new.rig.token_calls()), (2, 0));

    assert_ne!(query(&mcp.sign_in(&first).unwrap(), "client_id").unwrap(), old_id);
    // The second has last seen the old metadata, and must not take the new sign-in for one that was left.
    second.keeper().reload();
    second.keeper().load_status_blocking();
    second.keeper().refresh_blocking().unwrap();
    assert_eq!([&first, &second].map(|it| status(it.get("/mcp"))), [200; 2]);
    let calls = [new.rig.seen("/token"), new.rig.seen("/register")].concat();
    assert!(calls.iter().all(|it| !String::from_utf8_lossy(it.body()).contains(&old_id)));
}

#[test]
fn the_user_s_secret_stays_with_its_first_issuer_across_sign_outs_and_restarts() {
    for is_service in [false, true] {
        let (mcp, folder) = (Mcp::new(), tempfile::tempdir().unwrap());
        let provider = mcp.provider().client_id("mine").client_secret("s");
        let provider = if is_service { provider.client_credentials() } else { provider };
        let connect = |client: &AnyClient| match is_service {
            true => client.keeper().refresh_blocking().map(drop),
            false => mcp.sign_in(client).map(drop),
        };
        mcp.issuer().add_client("mine", "s");
        let client = mcp.process(provider.clone(), &folder);
        connect(&client).unwrap();
        client.keeper().sign_out_blocking().unwrap();
        let (old, new) = (mcp.issuer(), Issuer::new());
        new.add_client("mine", "s");
        mcp.move_to(&new);

        assert_says(
            &connect(&mcp.process(provider.clone(), &folder)).unwrap_err(),
            "this client belongs to",
        );
        let named = |issuer: &Issuer| {
            mcp.process(provider.clone().expected_issuer(issuer.rig.url("")), &folder)
        };
        assert_says(&connect(&named(&old)).unwrap_err(), "does not name the expected issuer");
        assert_eq!((new.rig.token_calls(), new.registrations()), (0, 0));
        connect(&named(&new)).unwrap();
    }
}

#[test]
fn a_record_belongs_to_its_resource_and_not_to_its_scopes() {
    let (mcp, folder) = (Mcp::new(), tempfile::tempdir().unwrap());
    let url = mcp.sign_in(&mcp.process(mcp.provider().scopes(["mail"]), &folder)).unwrap();
    assert_eq!(query(&url, "scope").unwrap(), "mail");
    assert_eq!(status(mcp.process(mcp.provider().scopes(["files"]), &folder).get("/mcp")), 200);
    let other = mcp.process(Provider::resource(mcp.rig.url("/other")), &folder);
    assert_eq!(error(other.get("/mcp")).record_fault(), Some(tokenkeeper::RecordFault::Foreign));
}

#[test]
fn a_set_up_that_cannot_work_is_refused_when_it_is_built() {
    let resource = || Provider::resource("https://mcp.test/mcp");
    for (provider, phrase) in [
        (Provider::resource("mcp.test"), "the resource is not a URL"),
        (Provider::resource("http://mcp.test"), "plain HTTP"),
        (resource().client_secret("s"), ".client_id("),
        (resource().client_credentials(), ".client_id("),
        (resource().client_metadata_url("https://app.test"), "with a path"),
        (Provider::oauth2("https://id.test/token", "").register("app"), "Provider::issuer"),
    ] {
        assert_says(&Options::new(provider, []).build(Kind::Ureq).err().unwrap(), phrase);
    }
}

#[test]
fn metadata_that_has_gone_missing_is_no_move_for_a_service_or_a_sign_in() {
    let mcp = Mcp::new();
    mcp.issuer().add_client("mine", "s");
    let service =
        mcp.client(mcp.provider().client_id("mine").client_secret("s").client_credentials());
    let user = mcp.client(mcp.provider());
    assert_eq!(status(service.get("/mcp")), 200);
    mcp.sign_in(&user).unwrap();
    mcp.rig.route(METADATA, |_| reply(404, &[], ""));
    mcp.issuer().rig.server.kill_access_tokens();
    assert_eq!(status(service.get("/mcp")), 200);
    mcp.sign_in(&user).unwrap();
    assert_eq!(mcp.issuer().registrations(), 1);
}

#[test]
fn an_issuer_that_has_seen_a_service_s_secret_is_its_issuer_even_if_it_gave_no_token() {
    let (mcp, folder) = (Mcp::new(), tempfile::tempdir().unwrap());
    let provider = mcp.provider().client_id("mine").client_secret("s").client_credentials();
    mcp.issuer().rig.route("/token", |_| reply(503, &[], ""));
    assert_eq!(
        error(mcp.process(provider.clone(), &folder).get("/mcp")).kind(),
        ErrorKind::Transient
    );
    mcp.move_to(&Issuer::new());
    assert_says(&error(mcp.process(provider, &folder).get("/mcp")), "this client belongs to");
    assert_eq!(mcp.issuer().rig.token_calls(), 0);
}

#[test]
fn each_sign_in_reads_the_issuer_s_document_anew() {
    let mcp = Mcp::new();
    let client = mcp.client(mcp.provider());
    mcp.sign_in(&client).unwrap();
    mcp.issuer().state().document["require_pushed_authorization_requests"] = json!(true);
    assert_says(&mcp.sign_in(&client).unwrap_err(), "pushed_authorization_request_endpoint");
    assert_eq!(mcp.issuer().rig.seen(RFC_8414).len(), 2);
}

fn a_probe_does_not_wait_for_a_stream_to_end(kind: Kind) {
    let mcp = Mcp::new();
    // Its head promises a body that never comes.
    let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("http://{}", listener.local_addr().unwrap());
    let document =
        json!({ "resource": url, "authorization_servers": [mcp.issuer().rig.url("")] }).to_string();
    let server = std::thread::spawn(move || {
        [("", 1), (&*document, document.len())].map(|(body, length)| {
            let mut stream = listener.accept().unwrap().0;
            BufReader::new(&stream).lines().find(|line| line.as_ref().unwrap().is_empty());
            write!(stream, "HTTP/1.1 200 OK\r\ncontent-length: {length}\r\n\r\n{body}").unwrap();
            stream
        })
    });
    mcp.sign_in(&mcp.options(Provider::resource(url)).build(kind).unwrap()).unwrap();
    server.join().unwrap();
}
