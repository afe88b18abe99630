//! The file store and the record in it. Each client here stands for a process.

use std::fs;
use std::time::Duration;

use futures_lite::future::block_on;
use serde_json::{Value, json};
use tokenkeeper::store::{DEFAULT_KEY, Store};
use tokenkeeper::{FileStore, Policy};
use tokenkeeper_core::wire::{Binding, RecordFormat};

use crate::host::Host;
use crate::rig::*;

#[test]
fn a_huge_number_in_an_unknown_field_does_not_drift() {
    let bytes = include_bytes!("../../../../fuzz/seeds/record/huge-number");
    let format = RecordFormat::new(Binding::new(), &Policy::default());
    let record = format.decode::<Tokens>(bytes).unwrap();
    assert_eq!(format.decode(&format.encode(&record, Some(bytes)).unwrap()), Ok(record));
}

#[test]
fn a_process_adopts_a_siblings_token_and_does_not_refresh() {
    let host = Host::signed_in();
    let (a, b) = (host.start(), host.start());
    for round in 1..=3 {
        host.rig.server.kill_access_tokens();
        std::thread::scope(|scope| {
            [&a, &b].map(|it| drop(scope.spawn(|| assert_burst_succeeds(it, "/api"))))
        });
        assert_eq!((host.rig.token_calls(), host.rig.server.counters().replays), (round, 0));
    }
}

#[test]
fn the_first_use_waits_for_the_refresh_that_it_starts() {
    let host = Host::signed_in();
    host.rig.advance(3400);
    let client = host.start();
    assert_eq!(status(client.get("/api")), 200);
    assert_eq!(host.record()["credential"]["refresh_token"], "refresh-1");
    assert_eq!(header(&host.rig.seen("/api")[0], "authorization"), "Bearer access-1");
}

#[test]
fn a_sign_in_elsewhere_is_looked_for_once_a_second() {
    let host = Host::new();
    let waiting = host.start();
    assert_eq!(error(waiting.get("/api")).kind(), ErrorKind::NeedsReauth);
    host.start().keeper().sign_in_blocking(host.rig.server.sign_in()).unwrap();
    assert_eq!(error(waiting.get("/api")).kind(), ErrorKind::NeedsReauth);
    host.rig.advance(1);
    assert_eq!(status(waiting.get("/api")), 200);
}

#[test]
fn a_sign_out_elsewhere_takes_effect_at_the_next_renewal_or_reload() {
    let host = Host::signed_in();
    let (renews, reloads) = (host.start(), host.start());
    assert_eq!([renews.get("/api"), reloads.get("/api")].map(status), [200, 200]);
    host.start().keeper().sign_out_blocking().unwrap();
    assert_eq!((&host.record()["credential"], status(renews.get("/api"))), (&Value::Null, 200));

    let mut changes = reloads.keeper().changes();
    reloads.keeper().reload();
    assert_eq!(changes.recv_blocking(), Some(Change::SignedOut));
    host.rig.server.kill_access_tokens();
    assert_eq!(
        (error(renews.get("/api")).kind(), host.rig.token_calls()),
        (ErrorKind::NeedsReauth, 0)
    );
}

#[test]
fn a_seed_applies_only_while_the_store_has_no_record() {
    let host = Host::new();
    let good = host.rig.server.sign_in();
    let start = |token: &str| {
        let seed = Some(Tokens::from_refresh_token(token));
        Options { seed, ..host.options() }.build(Kind::Ureq).unwrap()
    };
    assert_eq!(error(start("a typo").get("/api")).kind(), ErrorKind::NeedsReauth);
    let from_the_environment = format!("{}\n", good.refresh_token().unwrap());
    for _ in 0..3 {
        assert_eq!(status(start(&from_the_environment).get("/api")), 200);
        host.rig.server.kill_access_tokens();
    }
    host.start().keeper().sign_out_blocking().unwrap();
    assert_eq!(error(start(&from_the_environment).get("/api")).kind(), ErrorKind::NeedsReauth);
    assert_eq!(host.rig.server.counters().replays, 0);
}

#[test]
fn a_refusal_is_shared_and_a_later_start_tries_again() {
    let host = Host::signed_in();
    let (a, b) = (host.start(), host.start());
    assert_eq!(status(b.get("/api")), 200);
    host.rig.server.set_revoked(true);
    for client in [a, b, host.start()] {
        assert_eq!(
            (error(client.get("/api")).kind(), host.rig.token_calls()),
            (ErrorKind::NeedsReauth, 1)
        );
    }
    assert_eq!(host.record()["credential"]["refresh_token"], "refresh-0");

    host.rig.server.set_revoked(false);
    host.rig.advance(3600);
    assert_eq!(status(host.start().get("/api")), 200);
}

#[test]
fn a_failing_save_loses_nothing_and_lands_later() {
    let host = Host::signed_in();
    let obstacle = host.path.with_extension("json.tmp");
    fs::create_dir(&obstacle).unwrap();
    let client = host.start();
    let mut changes = client.keeper().changes();
    for _ in 0..2 {
        host.rig.server.kill_access_tokens();
        assert_eq!(status(client.get("/api")), 200);
    }
    let Some(Change::Failed(report)) = changes.try_recv() else {
        panic!("the failure was not reported")
    };
    assert_says(&report, "tokens.json: cannot write it");
    assert!(client.keeper().status().unsaved);
    let lock = fs::File::open(host.path.with_extension("json.lock")).unwrap();
    assert!(lock.try_lock().is_err(), "a sibling could send the spent token");

    fs::remove_dir(&obstacle).unwrap();
    client.keeper().close_blocking().unwrap();
    assert_eq!(host.record()["credential"]["refresh_token"], "refresh-2");
}

#[test]
fn a_lock_that_is_never_released_ends_in_an_error_and_no_exchange() {
    let host = Host::signed_in();
    let held = block_on(FileStore::new(&host.path).lock(DEFAULT_KEY)).unwrap();
    let client = host.start();
    assert_eq!(status(client.get("/api")), 200);
    let mut refresh = Box::pin(client.keeper().refresh());
    assert!(block_on(futures_lite::future::poll_once(&mut refresh)).is_none());
    host.rig.advance(30);
    assert_says(&block_on(refresh).unwrap_err(), "the store's lock");
    assert_eq!((status(client.get("/api")), host.rig.token_calls()), (200, 0));
    drop(held);
    client.keeper().refresh_blocking().unwrap();
}

#[test]
fn a_record_that_may_be_anothers_is_named_and_left_untouched() {
    type Edit = fn(String) -> String;
    let cases: [(Edit, _); 4] = [
        (|good| good + &" ".repeat(1 << 20), "too large"),
        (|good| good.replace("\"version\": 1", "\"version\": 2"), "format version 2"),
        (|good| good.replace("\"client\"", "\"another\""), "\"client_id\" differs"),
        (|good| good.replace("/token", "/elsewhere"), "\"endpoint\" differs"),
    ];
    for (edit, phrase) in cases {
        // The last case's keeper still tries to save its sign-in, so each has a file of its own.
        let host = Host::signed_in();
        let path = &host.path;
        let content = edit(fs::read_to_string(path).unwrap());
        fs::write(path, &content).unwrap();
        // `close` may find the keeper about to rest between two tries, so the clock has to run.
        let mut options = Options { clock: None, ..host.options() };
        options.policy.retry_delay = Duration::from_millis(10);
        let client = options.build(Kind::Ureq).unwrap();
        let signed_in = || client.keeper().sign_in_blocking(host.rig.server.sign_in()).unwrap_err();
        for error in
            [error(client.get("/api")), signed_in(), client.keeper().close_blocking().unwrap_err()]
        {
            assert_eq!(error.kind(), ErrorKind::Store);
            assert_says(&error, phrase);
            assert_says(&error, path.to_str().unwrap());
            assert!(!error.to_string().contains("access-0"));
        }
        assert!(fs::read_to_string(path).unwrap() == content, "{phrase}");
    }
}

#[test]
fn a_record_is_tied_to_its_scopes_grant_and_query() {
    let host = Host::signed_in();
    let cases = [
        (host.rig.provider().scopes(["admin"]), "scopes"),
        (host.rig.provider().client_credentials(), "grant"),
        (Provider::oauth2(host.rig.url("/token?tenant=b"), "client"), "endpoint"),
    ];
    for (provider, part) in cases {
        let client = Options { provider, ..host.options() }.build(Kind::Ureq).unwrap();
        assert_says(&error(client.get("/api")), &format!("{part:?} differs"));
    }
    assert!(host.rig.seen("/api").is_empty());
}

#[test]
fn a_record_that_an_editor_saved_opens_and_keeps_its_unknown_fields() {
    let utf16 = |text: &str, unit: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(unit).collect();
    type Edit<'a> = &'a dyn Fn(&str) -> Vec<u8>;
    let edits: [Edit; 5] = [
        &|text| format!("\u{feff}{text}").into(),
        &|text| text.replace('\n', "\r\n\t").into(),
        &|text| utf16(&format!("\u{feff}{text}"), u16::to_le_bytes),
        &|text| utf16(&format!("\u{feff}{text}"), u16::to_be_bytes),
        &|text| utf16(text, u16::to_le_bytes),
    ];
    let host = Host::signed_in();
    let mut record = host.record();
    record["note"] = json!({ "für": [1] });
    record["credential"]["dpop_key"] = "k".into();
    fs::write(&host.path, record.to_string()).unwrap();
    for edit in edits {
        fs::write(&host.path, edit(&format!("{:#}", host.record()))).unwrap();
        host.start().keeper().refresh_blocking().unwrap();
    }
    let saved = host.record();
    assert_eq!((&saved["note"], &saved["credential"]["dpop_key"]), (&record["note"], &json!("k")));
    assert_eq!(saved["revision"], 5);
}

#[cfg(unix)]
#[test]
fn links_are_followed_even_dangling_and_the_file_is_private() {
    use std::os::unix::fs::{PermissionsExt, symlink};
    let mut host = Host::new();
    let folder = host.folder.path().to_owned();
    symlink("linked-folder/real.json", folder.join("link.json")).unwrap();
    symlink("missing/folder", folder.join("linked-folder")).unwrap();
    host.path = folder.join("link.json");
    host.start().keeper().sign_in_blocking(host.rig.server.sign_in()).unwrap();

    let real = folder.join("missing/folder/real.json");
    assert!(host.path.is_symlink() && real.with_extension("json.lock").exists());
    assert_eq!(real.metadata().unwrap().permissions().mode() & 0o777, 0o600);

    symlink("loop", folder.join("loop")).unwrap();
    for (name, phrase) in [("loop", "form a loop"), ("missing", "not a regular file")] {
        host.path = folder.join(name);
        assert_says(&error(host.start().get("/api")), phrase);
    }
}

#[test]
fn a_deleted_folder_is_made_again_from_memory() {
    let host = Host::signed_in();
    let client = host.start();
    assert_eq!(status(client.get("/api")), 200);
    fs::remove_dir_all(host.folder.path().join("a")).unwrap();
    client.keeper().refresh_blocking().unwrap();
    assert_eq!(host.record()["credential"]["refresh_token"], "refresh-1");
}
