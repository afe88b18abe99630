//! A wait that the server asks for is kept by every process.

use std::time::Duration;

use ErrorKind::*;

use crate::host::Host;
use crate::rig::*;

on_every_adapter!(
    twenty_runs_make_one_call_whatever_the_store_held,
    other_failures_stay_local,
    a_sign_in_clears_the_wait,
);

fn twenty_runs_make_one_call_whatever_the_store_held(kind: Kind) {
    for case in ["a sign-in", "a seed", "no sign-in"] {
        let host = if case == "a sign-in" { Host::signed_in() } else { Host::new() };
        let mut options = host.options();
        match case {
            "a seed" => options.seed = Some(host.rig.server.sign_in()),
            "no sign-in" => options.provider = options.provider.client_credentials(),
            _ => {}
        }
        let run = || options.clone().build(kind).unwrap();
        host.rig.server.kill_access_tokens();
        host.rig.server.script([Fault::Throttled(120)]);
        for left in (101..=120).rev() {
            let why = error(run().get("/api"));
            assert_eq!(
                (why.kind(), why.retry_after()),
                (Transient, Some(Duration::from_secs(left)))
            );
            host.rig.advance(1);
        }
        assert_eq!(run().keeper().refresh_blocking().unwrap_err().kind(), Transient);
        assert_eq!(host.rig.token_calls(), 1, "{case}");
        // The first release would take a record without the credential for a sign-out.
        assert_eq!(host.record()["credential"].is_null(), case == "no sign-in");

        host.rig.advance(100);
        assert_eq!((status(run().get("/api")), host.rig.token_calls()), (200, 2), "{case}");
        assert_eq!(host.record().get("throttle"), None);
    }
}

fn other_failures_stay_local(kind: Kind) {
    let host = Host::signed_in();
    host.rig.server.kill_access_tokens();
    let wrong = reply(401, &[("retry-after", "120")], r#"{"error":"invalid_client"}"#);
    host.rig.server.script([Fault::Reply(wrong), Fault::Status(503)]);
    let mut options = host.options();
    options.policy.quick_retries = 0;
    let run = || options.clone().build(kind).unwrap().get("/api");
    assert_eq!([error(run()).kind(), error(run()).kind()], [Misconfigured, Transient]);
    assert_eq!(status(run()), 200);
}

fn a_sign_in_clears_the_wait(kind: Kind) {
    let host = Host::signed_in();
    host.rig.server.kill_access_tokens();
    host.rig.server.script([Fault::Throttled(120)]);
    let waiting = host.options().build(kind).unwrap();
    assert_eq!(error(waiting.get("/api")).kind(), Transient);
    let mark = host.record()["throttle"].clone();
    host.start().keeper().sign_in_blocking(host.rig.server.sign_in()).unwrap();

    // The first release would carry the mark over.
    let mut record = host.record();
    record["throttle"] = mark;
    std::fs::write(&host.path, record.to_string()).unwrap();
    host.rig.advance(1);
    assert_eq!(status(waiting.get("/api")), 200);
    waiting.keeper().refresh_blocking().unwrap();
}
