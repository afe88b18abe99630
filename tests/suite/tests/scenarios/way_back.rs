//! From any state of the store, a user who can sign in gets working again.

use std::fs;

use ErrorKind::*;
use tokenkeeper::RecordFault;

use crate::host::Host;
use crate::rig::*;

on_every_adapter!(
    new_scopes_need_a_sign_in_which_replaces_the_record,
    a_service_with_new_scopes_leaves_its_siblings_record_alone,
    damage_is_named_and_a_sign_in_replaces_it,
    a_plain_token_response_can_be_imported,
    only_a_reset_replaces_a_record_that_may_be_anothers,
    a_new_seed_replaces_a_refused_grant,
    a_new_seed_is_tried_until_the_server_answers_it,
);

fn with(host: &Host, kind: Kind, provider: Provider) -> AnyClient {
    Options { provider, ..host.options() }.build(kind).unwrap()
}

fn seeded(host: &Host, kind: Kind, seed: &Tokens) -> AnyClient {
    let seed = Some(Tokens::from_refresh_token(seed.refresh_token().unwrap()));
    let mut options = Options { seed, ..host.options() };
    options.policy.quick_retries = 0;
    options.build(kind).unwrap()
}

fn sign_in_and_use(host: &Host, client: &AnyClient) {
    client.keeper().sign_in_blocking(host.rig.server.sign_in()).unwrap();
    assert_eq!(status(client.get("/api")), 200);
}

/// Runs a program that fails, and lets it save what it has learnt.
fn failure(client: AnyClient) -> tokenkeeper::Error {
    let error = error(client.get("/api"));
    client.keeper().close_blocking().unwrap();
    error
}

fn new_scopes_need_a_sign_in_which_replaces_the_record(kind: Kind) {
    type Change = fn(Provider) -> Provider;
    let changes: [(Change, &str); 3] = [
        (|it| it.scopes(["write"]), "scopes"),
        (|it| it.param("audience", "b"), "audience"),
        (|it| it.param("resource", "b"), "resource"),
    ];
    for ((change, part), signs_out) in changes.into_iter().zip([false, true, false]) {
        let host = Host::signed_in();
        let (old, before) = (host.start(), host.record());
        assert_eq!(status(old.get("/api")), 200);
        let new = with(&host, kind, change(host.rig.provider()));
        let why = error(new.get("/api"));
        assert_eq!(
            (why.kind(), why.record_fault()),
            (NeedsReauth, Some(RecordFault::OtherSettings))
        );
        assert_says(&why, &format!("{part:?} differs"));
        assert_eq!(host.record(), before);

        if signs_out {
            new.keeper().sign_out_blocking().unwrap();
            assert!(host.record()["credential"].is_null());
        }
        sign_in_and_use(&host, &new);
        assert_eq!(status(with(&host, kind, change(host.rig.provider())).get("/api")), 200);

        // A process with the old settings neither uses that sign-in nor writes its own back.
        let after = host.record();
        assert_eq!(old.keeper().refresh_blocking().unwrap_err().kind(), NeedsReauth);
        assert_eq!((error(old.get("/api")).kind(), host.record()), (NeedsReauth, after));
    }
}

fn a_service_with_new_scopes_leaves_its_siblings_record_alone(kind: Kind) {
    let host = Host::new();
    let start = |scope| with(&host, kind, host.rig.provider().client_credentials().scopes([scope]));
    assert_eq!(status(start("read").get("/api")), 200);
    let before = host.record();
    for scope in ["write", "write", "admin", "read", "admin"] {
        assert_eq!(status(start(scope).get("/api")), 200);
    }
    assert_eq!((host.record(), host.rig.token_calls()), (before.clone(), 3));

    // It may also find out only once it has the lock.
    start("other").keeper().sign_out_blocking().unwrap();
    assert_eq!(host.record(), before);
}

fn damage_is_named_and_a_sign_in_replaces_it(kind: Kind) {
    let host = Host::signed_in();
    let (good, copy) =
        (fs::read_to_string(&host.path).unwrap(), host.path.with_extension("json.damaged"));
    let cases: [(Vec<u8>, _); 8] = [
        (Vec::new(), "it is empty"),
        (good[..good.len() - 30].into(), "not a whole JSON object"),
        ("[".repeat(100_000).into(), "not a whole JSON object"),
        (vec![0; 4096], "not a whole JSON object"),
        (vec![0xc3, 0x28], "not UTF-8"),
        ("{}".into(), "its version is missing"),
        (good.replace("\"revision\": 0", "\"revision\": \"access-0\"").into(), "its revision"),
        (good.replace("\"access-0\"", "7").into(), "its credential"),
    ];
    for (content, phrase) in cases {
        fs::write(&host.path, &content).unwrap();
        let client = host.options().build(kind).unwrap();
        let why = error(client.get("/api"));
        assert_eq!((why.kind(), why.record_fault()), (Store, Some(RecordFault::Damaged)));
        assert_says(&why, phrase);
        assert_says(&why, host.path.to_str().unwrap());
        assert!(!why.to_string().contains("access-0") && fs::read(&host.path).unwrap() == content);

        sign_in_and_use(&host, &client);
        assert_eq!(status(host.start().get("/api")), 200);
        assert_eq!(fs::read(&copy).ok(), Some(content.clone()).filter(|it| !it.is_empty()));
        #[cfg(unix)]
        if let Ok(copy) = copy.metadata() {
            assert_eq!(std::os::unix::fs::MetadataExt::mode(&copy) & 0o777, 0o600);
        }

        fs::write(&host.path, &content).unwrap();
        host.start().keeper().sign_out_blocking().unwrap();
        assert!(host.record()["credential"].is_null() && !copy.exists());
    }
}

#[test]
fn a_rotated_token_is_saved_over_damage_that_came_meanwhile() {
    let host = Host::signed_in();
    let client = host.start();
    let mut changes = client.keeper().changes();
    host.rig.hold("/token");
    let refresh = std::thread::scope(|scope| {
        let refresh = scope.spawn(|| client.keeper().refresh_blocking().map(drop));
        host.rig.wait_for("/token", 1);
        fs::write(&host.path, "oops").unwrap();
        host.rig.release("/token");
        refresh.join().unwrap()
    });
    client.keeper().close_blocking().unwrap();
    assert_eq!(
        (refresh, &host.record()["credential"]["refresh_token"]),
        (Ok(()), &"refresh-1".into())
    );
    assert_eq!(std::iter::from_fn(|| changes.try_recv()).last(), Some(Change::Saved));
}

fn a_plain_token_response_can_be_imported(kind: Kind) {
    let host = Host::signed_in();
    let responses = [
        r#"{"access_token":"access-0","refresh_token":"refresh-0"}"#,
        r#"{"version":3,"token":"access-0"}"#,
        "access_token=access-0&token_type=bearer",
    ];
    for response in responses {
        fs::write(&host.path, response).unwrap();
        let client = host.options().build(kind).unwrap();
        let why = error(client.get("/api"));
        assert_eq!(why.record_fault(), Some(RecordFault::TokenResponse));
        for phrase in ["plain token response", "Tokens::parse", "its version is missing"] {
            assert_says(&why, phrase);
        }
        client
            .keeper()
            .sign_in_blocking(Tokens::parse(fs::read(&host.path).unwrap()).unwrap())
            .unwrap();
        assert_eq!(status(host.start().get("/api")), 200);
    }
}

fn only_a_reset_replaces_a_record_that_may_be_anothers(kind: Kind) {
    let host = Host::signed_in();
    let good = fs::read_to_string(&host.path).unwrap();
    let cases = [
        (good.replace("\"client\"", "\"another\""), RecordFault::Foreign),
        (
            good.replace("\"endpoint\"", "\"scopes\": \"a\", \"subject\": \"b\", \"endpoint\""),
            RecordFault::Foreign,
        ),
        (good.replace("\"version\": 1", "\"version\": 2"), RecordFault::Newer),
        (r#"{"version":1.5}"#.into(), RecordFault::Newer),
        (good.clone() + &" ".repeat(2 << 20), RecordFault::TooLarge),
    ];
    for (content, fault) in cases {
        fs::write(&host.path, &good).unwrap();
        let sibling = host.start();
        assert_eq!(status(sibling.get("/api")), 200);
        fs::write(&host.path, &content).unwrap();
        let client = host.options().build(kind).unwrap();
        let keeper = client.keeper();
        let refused = [
            error(client.get("/api")),
            keeper.sign_in_blocking(host.rig.server.sign_in()).unwrap_err(),
        ];
        assert_eq!(refused.map(|it| (it.kind(), it.record_fault())), [(Store, Some(fault)); 2]);
        assert!(fs::read_to_string(&host.path).unwrap() == content);

        // Another process resets, since this one may be resting between two tries.
        let resets = host.options().build(kind).unwrap();
        resets.keeper().reset_blocking().unwrap();
        assert!(host.record()["credential"].is_null());
        // Neither a sibling's memory nor a seed comes back.
        assert_eq!(sibling.keeper().refresh_blocking().unwrap_err().kind(), NeedsReauth);
        assert_eq!(failure(seeded(&host, kind, &host.rig.server.sign_in())).kind(), NeedsReauth);
        sign_in_and_use(&host, &resets);
    }
    assert_eq!(host.rig.token_calls(), 0);
}

#[test]
fn a_store_that_fails_has_no_fault_in_its_record() {
    let mut host = Host::new();
    host.path = host.folder.path().into();
    let why = error(host.start().get("/api"));
    assert_eq!((why.kind(), why.record_fault()), (Store, None));
}

fn a_new_seed_replaces_a_refused_grant(kind: Kind) {
    let host = Host::new();
    let presented = || {
        Vec::from_iter(host.rig.seen("/token").iter().map(|it| form(it, "refresh_token").unwrap()))
    };
    let first = host.rig.server.sign_in();
    assert_eq!(status(seeded(&host, kind, &first).get("/api")), 200);
    // While the stored grant works, another seed is ignored.
    assert_eq!(status(seeded(&host, kind, &Tokens::from_refresh_token("x")).get("/api")), 200);
    host.rig.server.set_revoked(true);
    for seed in
        [&first, &first, &Tokens::from_refresh_token("typo"), &Tokens::from_refresh_token("typo")]
    {
        assert_eq!(failure(seeded(&host, kind, seed)).kind(), NeedsReauth);
        assert_eq!(host.record()["credential"]["refresh_token"], "refresh-1");
    }
    assert_eq!(presented(), ["refresh-0", "refresh-1", "typo"]);
    assert!(!host.record().to_string().contains("typo"));

    let second = host.rig.server.sign_in();
    for _ in 0..2 {
        assert_eq!(status(seeded(&host, kind, &second).get("/api")), 200);
    }
    assert_eq!(presented()[3..], ["refresh-2"]);

    // A seed is tried as soon as the refusal comes, but never after a sign-out.
    host.rig.server.set_revoked(true);
    let third = host.rig.server.sign_in();
    host.rig.advance(3600);
    host.rig.server.script([Fault::Reply(reply(400, &[], r#"{"error":"invalid_grant"}"#))]);
    let client = seeded(&host, kind, &third);
    assert_eq!(status(client.get("/api")), 200);
    client.keeper().sign_out_blocking().unwrap();
    assert_eq!(failure(seeded(&host, kind, &host.rig.server.sign_in())).kind(), NeedsReauth);
    assert_eq!((presented().len(), host.rig.server.counters().replays), (6, 0));
}

#[test]
fn a_spent_seed_is_remembered_past_a_change_of_scopes() {
    let host = Host::new();
    let seed = host.rig.server.sign_in();
    assert_eq!(status(seeded(&host, Kind::Ureq, &seed).get("/api")), 200);
    let options = Options {
        provider: host.rig.provider().scopes(["more"]),
        seed: Some(seed),
        ..host.options()
    };
    sign_in_and_use(&host, &options.clone().build(Kind::Ureq).unwrap());
    host.rig.server.set_revoked(true);
    assert_eq!(failure(options.build(Kind::Ureq).unwrap()).kind(), NeedsReauth);
    assert_eq!(host.rig.server.counters().replays, 0);
}

fn a_new_seed_is_tried_until_the_server_answers_it(kind: Kind) {
    let host = Host::signed_in();
    host.rig.server.set_revoked(true);
    assert_eq!(failure(host.start()).kind(), NeedsReauth);
    let seed = host.rig.server.sign_in();
    let wrong_secret = reply(401, &[], r#"{"error":"invalid_client"}"#);
    host.rig.server.script([Fault::Status(503), Fault::Reply(wrong_secret)]);
    for expected in [Transient, Misconfigured] {
        assert_eq!(failure(seeded(&host, kind, &seed)).kind(), expected);
    }
    assert_eq!(status(seeded(&host, kind, &seed).get("/api")), 200);
}

#[test]
fn an_error_is_worded_for_the_user_and_hints_are_for_the_programmer() {
    let why = error(Host::new().start().get("/api"));
    assert_eq!(why.to_string(), "sign in again: nobody is signed in");
    assert!(why.hint().unwrap().contains("sign_in") && format!("{why:?}").contains("sign_in"));
}
