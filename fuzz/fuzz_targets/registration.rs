//! No reply to a registration or a pushed request panics, or gives a client that cannot be stored.
#![no_main]

use tokenkeeper_core::Policy;
use tokenkeeper_core::machine::Record;
use tokenkeeper_core::wire::sign_in::{Authorization, Discovery, RegistrationRequest};
use tokenkeeper_core::wire::{Protocol, Provider, RecordFormat, Reply};
use tokenkeeper_fuzz::{NOW, ORIGIN, split};

const ISSUER: &[u8] = br#"{"issuer":"https://home.test","token_endpoint":"https://home.test/t",
    "authorization_endpoint":"https://home.test/a","registration_endpoint":"https://home.test/r",
    "pushed_authorization_request_endpoint":"https://home.test/p"}"#;

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let Some((_, status, headers, body)) = split(data) else { return };
    let reply = Reply::new(status, &headers, body);
    let provider = Provider::issuer(ORIGIN, "").register("app").pushed_authorization();
    let unknown = Protocol::new(provider, [ORIGIN], &Policy::default()).unwrap();
    let document = Reply::new(http::StatusCode::OK, &headers, ISSUER);
    let found = Discovery::new(&unknown).unwrap().answered(&document, NOW).unwrap();
    let Ok(client) = RegistrationRequest::new(&found, Some(ORIGIN)).unwrap().read(&reply, NOW)
    else {
        return;
    };

    let format = RecordFormat::new(found.binding(), &Policy::default());
    let record = format.encode(&Record::<()>::new(0, 0), None).unwrap();
    let record = format.with_registration(&record, Some(&client)).unwrap();
    assert!(format.registration(&record).as_ref() == Some(&client));
    format.decode::<()>(&record).unwrap();

    let protocol = client.apply(&found);
    let request = Authorization::new(&protocol, ORIGIN, [0; 64], NOW.wall()).unwrap();
    let step = request.push(&protocol).unwrap().unwrap();
    let Ok((_, call)) = step.token_call(None, NOW, 0) else { return };
    if let Ok(pushed) = request.pushed(&protocol, &call, &reply, NOW) {
        assert!(pushed.url().starts_with("https://home.test/a?client_id="));
        assert!(!pushed.url().contains(char::is_control));
    }
});
