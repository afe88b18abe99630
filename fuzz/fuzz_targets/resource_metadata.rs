//! No challenge or resource's metadata panics, goes on for ever, or leads off HTTPS or to this machine.
#![no_main]

use tokenkeeper_core::Policy;
use tokenkeeper_core::wire::sign_in::{Demands, Discovery, ResourceDiscovery};
use tokenkeeper_core::wire::{Protocol, Provider, Reply, is_loopback_host};
use tokenkeeper_fuzz::{NOW, ORIGIN, split};

fn assert_safe(request: &http::Request<Vec<u8>>) {
    assert_eq!(request.uri().scheme_str(), Some("https"));
    assert!(!is_loopback_host(request.uri().host().unwrap()));
}

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let Some((selector, status, headers, body)) = split(data) else { return };
    let provider = Provider::resource(format!("{ORIGIN}/mcp"));
    let protocol = Protocol::new(provider, [ORIGIN], &Policy::default()).unwrap();
    let mut demands = Demands::default();
    let challenge = Reply::new(http::StatusCode::UNAUTHORIZED, &headers, &[]);
    if selector % 2 == 0 {
        let request = http::Request::new(()).into_parts().0;
        demands.heard((&request).into(), None, &challenge, NOW);
    }

    let mut discovery = ResourceDiscovery::new(&protocol, &demands).unwrap();
    let mut calls = 0;
    while let Ok(Some(request)) = discovery.request() {
        assert_safe(&request);
        calls += 1;
        assert!(calls <= 4);
        let is_probe = calls == 1 && !demands.wants_token();
        let document = Reply::new(status, &headers, body);
        discovery.answered(if is_probe { &challenge } else { &document }, NOW);
    }
    let Ok(located) = discovery.finish().and_then(|it| it.locate(&protocol, None)) else { return };
    if let Ok(request) = Discovery::new(&demands.apply(&located, None)).unwrap().request() {
        assert_safe(&request);
    }
});
