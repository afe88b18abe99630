//! Once a token call may have left, its reply is not lost.

use crate::rig::*;

on_every_adapter!(
    a_reply_that_came_during_a_freeze_is_read,
    a_token_call_rules_out_compression,
    an_encoding_that_cannot_be_read_is_named,
    a_gateways_error_may_hide_a_rotation,
    a_refusal_after_a_lost_reply_says_so,
);

fn a_reply_that_came_during_a_freeze_is_read(kind: Kind) {
    for frozen in [40, 65, 100_000] {
        let rig = Rig::new();
        rig.server.set_lifetime(None);
        let client = rig.stale_client(kind);
        rig.hold("/token");
        let waiter = in_background(&client, "/api");
        rig.wait_for("/token", 1);
        rig.advance(frozen);
        // The timer is handled first, as it may be on waking.
        rig.wait_for_sleeper();
        rig.release("/token");
        assert_eq!((status(waiter.join().unwrap()), rig.token_calls()), (200, 1));
    }
}

fn a_token_call_rules_out_compression(kind: Kind) {
    let rig = Rig::new();
    assert_eq!(status(rig.stale_client(kind).get("/api")), 200);
    assert_eq!(header(&rig.seen("/token")[0], "accept-encoding"), "identity");
}

fn an_encoding_that_cannot_be_read_is_named(kind: Kind) {
    let rig = Rig::new();
    rig.route("/token", |_| reply(200, &[("content-encoding", "zstd")], [0x28, 0xb5, 0x2f, 0xfd]));
    let error = error(rig.stale_client(kind).get("/api"));
    assert_says(&error, "zstd");
    assert!(error.reply_lost());
}

fn a_gateways_error_may_hide_a_rotation(kind: Kind) {
    let reset = "upstream connect error or disconnect/reset before headers";
    let lost = [502, 504, 520, 522, 524, 527, 598, 599].map(|code| (code, "", true));
    let unsent = [500, 503, 521, 523, 525, 526, 530].map(|code| (code, "", false));
    for (code, body, is_lost) in lost.into_iter().chain(unsent).chain([(503, reset, true)]) {
        let rig = Rig::new();
        let client = rig.client(kind);
        let mut changes = client.keeper().changes();
        rig.server.script([Fault::Reply(reply(code, &[], body))]);
        // Nobody waits for an early refresh, so only a lost reply is sent again at once.
        rig.advance(3400);
        assert_eq!(status(client.get("/api")), 200);
        assert_eq!(changes.recv_blocking() == Some(Change::Refreshed), is_lost, "{code}");
    }
}

fn a_refusal_after_a_lost_reply_says_so(kind: Kind) {
    let cases = [
        (520, "invalid_request", ErrorKind::NeedsReauth, true),
        (520, "invalid_client", ErrorKind::Misconfigured, true),
        (521, "invalid_request", ErrorKind::Misconfigured, false),
    ];
    for (first, code, expected, is_lost) in cases {
        let rig = Rig::new();
        let refusal = reply(401, &[], format!(r#"{{"error":"{code}"}}"#));
        rig.server.script([Fault::Status(first), Fault::Reply(refusal)]);
        let error = error(rig.stale_client(kind).get("/api"));
        assert_eq!((error.kind(), error.reply_lost()), (expected, is_lost));
        assert_eq!(error.message().contains("got no reply"), is_lost);
    }
}
