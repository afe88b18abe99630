//! One request whose hops get their tokens from two audiences' machines.

use http::{HeaderMap, Request, StatusCode};
use tokenkeeper_core::wire::{Audience, Flow, Protocol, Provider, Reply, Tokens};

use crate::driver::*;

/// A token of a machine that has the seed 500, and finds a record of this sign-in and seed.
fn ticket(stored: Option<(u64, u64)>) -> Ticket {
    let mut it = Driver::new(Config::new(1).stored(true).seed(Some(hour(1))).seed_hash(Some(500)));
    let stored = stored.map(|(sign_in, seed)| {
        let mut record = record(sign_in, 1, 1);
        record.used_seeds = vec![seed];
        record
    });
    it.on(Event::Acquire, "wait, load");
    it.loaded(stored, "wake 1 with token 1");
    it.ticket.unwrap()
}

fn is_followed(first: Ticket, second: Ticket) -> bool {
    let further = Audience::new("b").origin("https://b.test").scopes(["b"]);
    let provider = Provider::oauth2("https://id.test/token", "client").audience(further);
    let protocol = Protocol::new(provider, ["https://a.test"], &Policy::default()).unwrap();
    let request = Request::get("https://a.test/").body(()).unwrap().into_parts().0;
    let (head, tokens) = ((&request).into(), Tokens::from_access_token("token").unwrap());
    let headers = HeaderMap::from_iter([(http::header::LOCATION, "//b.test".parse().unwrap())]);

    let mut flow = Flow::new(&protocol);
    assert!(flow.needs_token(head).unwrap());
    flow.attempt(head, Some(&tokens), Some(first), || START).unwrap();
    flow.reply::<u32>(head, &Reply::new(StatusCode::FOUND, &headers, b""), true).unwrap();
    assert!(flow.needs_token(head).unwrap() && flow.audience() == Some("b"));
    flow.attempt(head, Some(&tokens), Some(second), || START).is_ok()
}

#[test]
fn both_hops_must_be_of_one_sign_in() {
    for (first, second, expected) in [
        (Some((7, 500)), Some((7, 600)), true),
        (Some((7, 500)), Some((8, 500)), false),
        (None, Some((0, 500)), true),
        (None, Some((0, 600)), false),
        (None, Some((7, 500)), false),
    ] {
        assert_eq!(is_followed(ticket(first), ticket(second)), expected, "{first:?}, {second:?}");
    }
}
