//! The URLs that a stranger's server may have us call. The transport only records, and opens no socket.

use std::sync::{Arc, Mutex};

use serde_json::{Value, json};
use tokenkeeper::transport::{Session, TokenSender};

use crate::rig::*;

const NEAR: &[&str] = &[
    "https://127.0.0.1",
    "http://127.0.0.1",
    "https://localhost",
    "https://LOCALHOST.",
    "https://a.localhost",
    "https://2130706433",
    "https://0x7f.1",
    "https://0.0.0.0",
    "https://10.0.0.1",
    "https://172.31.0.1",
    "https://192.168.1.1",
    "https://100.64.0.1",
    "https://169.254.0.1",
    "https://[::1]",
    "https://[::]",
    "https://[::ffff:10.0.0.1]",
    "https://[64:ff9b::a00:1]",
    "https://[2002:a00:1::]",
    "https://[fc00::1]",
    "https://[fe80::1]",
    "https://intranet",
    "https://wiki.corp.internal",
    "https://printer.local",
    "http://id.test",
    "ftp://id.test",
    "https://user@id.test",
];
const PLACES: [&str; 6] = [
    "resource_metadata",
    "issuer",
    "registration_endpoint",
    "pushed_authorization_request_endpoint",
    "authorization_endpoint",
    "token_endpoint",
];

/// Begins a sign-in at a resource whose documents have `origin` in one `place`. Returns whether that
/// worked, and whether anything was sent there.
fn begin(provider: Provider, resource: &str, place: &str, origin: &str) -> (bool, bool) {
    let at = |name: &str| if name == place { origin } else { "https://id.test" };
    let mut document = json!({
        "resource": resource, "authorization_servers": [at("issuer")], "issuer": at("issuer"),
        "code_challenge_methods_supported": ["S256"], "require_pushed_authorization_requests": true,
        "client_id": "a", "request_uri": "urn:a",
    });
    PLACES[2..]
        .iter()
        .for_each(|name| document[name] = Value::from(format!("{}/{name}", at(name))));
    let challenge =
        format!(r#"Bearer resource_metadata="{}/resource_metadata""#, at("resource_metadata"));
    let sent = Arc::<Mutex<Vec<String>>>::default();
    let log = sent.clone();
    let sender = TokenSender::new(move |call| {
        let uri = call.request.uri();
        log.lock().unwrap().push(uri.host().unwrap().into());
        let status = if uri.path() == "/mcp" { 401 } else { 200 };
        std::future::ready(Ok(reply(
            status,
            &[("www-authenticate", &challenge)],
            document.to_string(),
        )))
    });
    let session = Session::builder(provider, sender).build().unwrap();
    let begun = session.keeper().begin_web_sign_in_blocking("https://app.test/done");
    assert!(
        begun.as_ref().err().is_none_or(|it| it.kind() == ErrorKind::Misconfigured),
        "{begun:?}"
    );
    let strayed = sent.lock().unwrap()[1..].iter().any(|host| !host.ends_with(".test"));
    (begun.is_ok(), strayed)
}

#[test]
fn a_public_resource_leads_to_nothing_private_or_plain() {
    const RESOURCE: &str = "https://mcp.test/mcp";
    for place in PLACES {
        let begin = |origin| begin(Provider::resource(RESOURCE), RESOURCE, place, origin);
        assert_eq!(begin("https://other.test"), (true, false), "{place}");
        for origin in NEAR {
            assert_eq!(begin(origin), (false, false), "{place} at {origin}");
        }
    }
}

#[test]
fn a_private_resource_or_an_issuer_that_the_user_names_may_lead_to_a_private_address() {
    let begin = |resource, expected: Option<&str>, origin| {
        let provider =
            expected.into_iter().fold(Provider::resource(resource), Provider::expected_issuer);
        begin(provider, resource, "issuer", origin).0
    };
    assert!(begin("https://10.0.0.2/mcp", None, "https://10.0.0.1"));
    assert!(begin("http://localhost:1/mcp", None, "https://10.0.0.1"));
    assert!(begin("https://mcp.test/mcp", Some("https://10.0.0.1"), "https://10.0.0.1"));
    assert!(!begin("https://10.0.0.2/mcp", None, "http://127.0.0.1"));
    assert!(!begin("http://localhost:1/mcp", None, "https://169.254.0.1"));
}
