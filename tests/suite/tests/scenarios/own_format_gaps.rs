//! An app's own format, where it has no room for something that other features need.

use serde_json::{Value, json};
use tokenkeeper::Audience;
use tokenkeeper::store::{OwnFormat, Saved};

use crate::host::Host;
use crate::rig::*;

/// It keeps the refresh token, and these members.
fn format(members: &'static [&str]) -> OwnFormat {
    OwnFormat::new(
        |bytes| {
            let file: Value = serde_json::from_slice(bytes)?;
            let is_signed_in =
                file["access_token"].is_string() || file["refresh_token"].is_string();
            let mut saved = Saved::new(is_signed_in.then(|| tokens(file.clone())));
            saved.bookkeeping = file["books"].as_str().map(String::from);
            Ok(saved)
        },
        move |_, saved| {
            let mut file = json!({
                "access_token": saved.tokens.as_ref().and_then(Tokens::access_token),
                "refresh_token": saved.tokens.as_ref().and_then(Tokens::refresh_token),
                "expires_at": saved.expires_at.map(|at| at.as_secs()),
                "books": saved.bookkeeping,
            });
            let is_kept = |name: &str| name == "refresh_token" || members.contains(&name);
            file.as_object_mut().unwrap().retain(|name, _| is_kept(name));
            Ok(file.to_string().into())
        },
    )
}

const ALL: &[&str] = &["access_token", "expires_at", "books"];
const NO_BOOKS: &[&str] = &["access_token", "expires_at"];

fn start_with(options: Options, members: &'static [&str]) -> AnyClient {
    let config = tokenkeeper_ureq::ureq::Agent::config_builder().http_status_as_error(false);
    let builder = tokenkeeper_ureq::Client::builder(options.provider.clone());
    let builder =
        builder.store_format(format(members)).http(config.proxy(None).build().new_agent());
    AnyClient::Ureq(options.finish(builder).unwrap())
}

fn start(host: &Host, provider: &Provider, members: &'static [&str]) -> AnyClient {
    start_with(Options { provider: provider.clone(), ..host.options() }, members)
}

fn further_token(client: &AnyClient) -> String {
    let token = client.keeper().audience("a").unwrap().token_blocking().unwrap();
    token.access_token().unwrap().into()
}

#[test]
fn with_no_room_for_the_access_token_a_restart_refreshes_first() {
    for rotates in [true, false] {
        let host = Host::new();
        let (rig, start) = (&host.rig, || start(&host, &host.rig.provider(), &["books"]));
        rig.server.set_rotation(rotates);
        let first = start();
        first.keeper().sign_in_blocking(rig.server.sign_in()).unwrap();
        rig.advance(3000);
        assert_eq!(status(start().get("/api")), 200);
        assert_eq!(header(&rig.seen("/api")[0], "authorization"), "Bearer access-1");

        // That process's expiry says nothing of the first one's token.
        first.keeper().load_status_blocking();
        rig.advance(1000);
        assert_eq!(access_token(&first), "access-2");
    }
}

#[test]
fn a_further_audience_leaves_the_main_token_and_its_expiry_as_they_were() {
    for members in [ALL, NO_BOOKS] {
        let host = Host::new();
        let rig = &host.rig;
        let provider = rig.provider().audience(Audience::new("a").scopes(["a.read"]));
        let first = start(&host, &provider, members);
        first.keeper().sign_in_blocking(rig.server.sign_in()).unwrap();
        let expiry = host.record()["expires_at"].clone();
        for run in 1..=5 {
            let client = start(&host, &provider, members);
            further_token(&client);
            assert_eq!((access_token(&client), rig.token_calls()), ("access-0".into(), run));
            assert_eq!(host.record()["expires_at"], expiry);
        }

        // Nor does a token that has been rejected look new.
        rig.server.kill_access_tokens();
        assert_eq!((status(first.get("/api")), rig.seen("/api").len()), (200, 2));
    }
}

#[test]
fn a_service_saves_a_further_audience_before_it_has_a_main_token() {
    for members in [ALL, NO_BOOKS] {
        let host = Host::new();
        let audience = Audience::new("a").scopes(["a.read"]);
        let provider = host.rig.provider().client_credentials().audience(audience);
        let client = start(&host, &provider, members);
        assert_eq!(further_token(&client), "access-0");
        assert!(!client.keeper().audience("a").unwrap().status().unsaved);
        assert_eq!([access_token(&client), further_token(&client)], ["access-1", "access-0"]);
    }
}

#[test]
fn a_scope_that_was_declined_is_not_asked_for_after_a_restart() {
    let by_scope = Audience::new("a").scopes(["a.read"]);
    let by_resource = Audience::new("a").param("resource", "urn:a");
    for (members, audience, calls) in [
        (ALL, None, 1),
        (ALL, Some(by_scope), 1),
        (NO_BOOKS, None, 2),
        (NO_BOOKS, Some(by_resource), 2),
    ] {
        let host = Host::new();
        let (rig, server) = (&host.rig, host.rig.server.clone());
        rig.route("/token", move |request| match form(request, "scope") {
            Some(scope) if scope.contains("write") => {
                reply(400, &[], r#"{"error":"invalid_scope"}"#)
            }
            _ => server.handle(request).unwrap(),
        });
        let mut provider = rig.provider().scopes(["read", "write"]);
        if let Some(audience) = audience {
            provider = provider.audience(audience);
        }
        rig.server.sign_in();
        let granted = json!({ "access_token": "a", "refresh_token": "refresh-0", "scope": "read" });
        start(&host, &provider, members).keeper().sign_in_blocking(tokens(granted)).unwrap();

        start(&host, &provider, members).keeper().refresh_blocking().unwrap();
        assert_eq!(rig.token_calls(), calls);
    }
}

#[test]
fn a_spent_seed_stays_spent_after_a_sign_in_with_other_scopes() {
    let host = Host::new();
    let (rig, seed) = (&host.rig, Some(host.rig.server.sign_in()));
    let start = |scope| {
        let provider = rig.provider().scopes([scope]);
        start_with(Options { provider, seed: seed.clone(), ..host.options() }, ALL)
    };
    start("old").keeper().refresh_blocking().unwrap();
    let client = start("new");
    client.keeper().sign_in_blocking(Tokens::from_refresh_token("revoked")).unwrap();
    assert_eq!(client.keeper().token_blocking().unwrap_err().kind(), ErrorKind::NeedsReauth);
    assert_eq!(rig.token_calls(), 2);
}

#[test]
fn an_account_s_own_provider_is_checked_as_a_client_s_is() {
    let host = Host::new();
    let provider = host.rig.provider();
    let client = start(&host, &provider, ALL);
    let accounts = client.keeper().accounts_with(10, move |_| Ok(provider.clone().dpop()));
    let error = accounts.get("ann").sign_in_blocking(host.rig.server.sign_in()).unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Misconfigured);
    assert_says(&error, "no room for the DPoP key");
}

#[test]
fn a_listing_shows_a_file_that_is_not_in_the_format() {
    let host = Host::new();
    let accounts = start(&host, &host.rig.provider(), ALL).keeper().accounts(10);
    accounts.get("ann").sign_in_blocking(host.rig.server.sign_in()).unwrap();
    let list = || accounts.list_blocking(None, 10).unwrap().accounts.remove(0);
    assert!(list().is_signed_in());
    std::fs::write(format!("{}.accounts/{}.json", host.path.display(), list().hash()), "{")
        .unwrap();
    assert_eq!(list().error().unwrap().record_fault(), Some(tokenkeeper::RecordFault::Damaged));
}
