//! G14: with a key, no secret is at rest in the clear, and a wrong or missing key destroys nothing.

use std::path::{Path, PathBuf};
use std::{fs, time::Duration};

use tokenkeeper::store::{EncryptedStore, EncryptionKey, OwnFormat, Saved};
use tokenkeeper::{FileStore, RecordFault};
use tokenkeeper_test::check_store_holding;

use crate::host::Host;
use crate::rig::*;

fn key(byte: u8) -> EncryptionKey {
    EncryptionKey::new([byte; 32]).unwrap()
}

fn start(host: &Host, byte: Option<u8>) -> AnyClient {
    Options { key: byte.map(key), ..host.options() }.build(Kind::Ureq).unwrap()
}

fn files(folder: &Path) -> Vec<PathBuf> {
    let paths = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    paths.flat_map(|path| if path.is_dir() { files(&path) } else { vec![path] }).collect()
}

#[track_caller]
fn assert_nothing_is_clear(host: &Host) {
    for path in files(host.folder.path()) {
        let text = fs::read_to_string(&path).unwrap();
        assert!(!text.contains("refresh-") && !text.contains("access-"), "{path:?}: {text}");
    }
}

#[test]
fn it_is_a_store_like_any_other() {
    let folder = tempfile::tempdir().unwrap();
    let open = || EncryptedStore::new(FileStore::new(folder.path().join("t")), key(1));
    smol::block_on(check_store_holding(Duration::from_millis(20), open)).unwrap();
}

#[test]
fn turning_it_on_keeps_the_sign_in_and_leaves_no_clear_copy() {
    let host = Host::signed_in();
    for suffix in ["damaged", "tmp"] {
        fs::copy(&host.path, host.path.with_extension(format!("json.{suffix}"))).unwrap();
    }
    assert_eq!((status(start(&host, Some(1)).get("/api")), host.rig.token_calls()), (200, 0));
    assert_nothing_is_clear(&host);

    let clients = [start(&host, Some(1)), start(&host, Some(1))];
    host.rig.server.kill_access_tokens();
    std::thread::scope(|scope| {
        clients.iter().for_each(|it| drop(scope.spawn(|| assert_burst_succeeds(it, "/api"))))
    });
    assert_eq!(host.rig.token_calls(), 1);
    assert_nothing_is_clear(&host);
}

#[test]
fn a_wrong_or_missing_key_is_its_own_error_and_destroys_nothing() {
    let host = Host::new();
    start(&host, Some(1)).keeper().sign_in_blocking(host.rig.server.sign_in()).unwrap();
    let before = fs::read(&host.path).unwrap();
    let in_own_format = || {
        let own = OwnFormat::new(|_| Ok(Saved::default()), |_, _| Ok(b"mine".into()));
        let builder = tokenkeeper_ureq::Client::builder(host.rig.provider()).store_format(own);
        AnyClient::Ureq(host.options().finish(builder).unwrap())
    };
    let starts: [&dyn Fn() -> AnyClient; 3] =
        [&|| start(&host, Some(2)), &|| start(&host, None), &in_own_format];
    for start in starts {
        // A client each, since one whose save has failed rests until the clock moves.
        let errors = [
            error(start().get("/api")),
            start().keeper().sign_in_blocking(host.rig.server.sign_in()).unwrap_err(),
            start().keeper().sign_out_blocking().unwrap_err(),
        ];
        for error in errors {
            assert_eq!(
                (error.kind(), error.record_fault()),
                (ErrorKind::Store, Some(RecordFault::Encrypted))
            );
        }
        assert_eq!(fs::read(&host.path).unwrap(), before);
    }
    assert_eq!(status(start(&host, Some(1)).get("/api")), 200);

    let lost_its_key = start(&host, Some(2));
    lost_its_key.keeper().reset_blocking().unwrap();
    lost_its_key.keeper().sign_in_blocking(host.rig.server.sign_in()).unwrap();
    assert_eq!(status(start(&host, Some(2)).get("/api")), 200);
}

#[test]
fn a_record_that_was_altered_or_swapped_is_damage_and_its_copy_is_encrypted() {
    let host = Host::new();
    let client = start(&host, Some(1));
    client.keeper().accounts(9).get("ann").sign_in_blocking(host.rig.server.sign_in()).unwrap();
    let anns =
        files(host.folder.path()).into_iter().find(|it| it.extension().unwrap() == "json").unwrap();
    fs::copy(anns, &host.path).unwrap();
    let error = error(client.get("/api"));
    assert_eq!(error.record_fault(), Some(RecordFault::Damaged));
    assert_says(&error, "altered, or is another account's");

    fs::write(&host.path, r#"{"version":1,"credential":{"refresh_token":"refresh-9"#).unwrap();
    client.keeper().sign_in_blocking(host.rig.server.sign_in()).unwrap();
    assert!(host.path.with_extension("json.damaged").exists());
    assert_nothing_is_clear(&host);
}

#[test]
fn one_call_encrypts_every_account_and_rotates_the_key() {
    let host = Host::signed_in();
    let accounts = host.start().keeper().accounts(9);
    for name in ["ann", "bob"] {
        accounts.get(name).sign_in_blocking(host.rig.server.sign_in()).unwrap();
    }
    let store = |byte| EncryptedStore::new(FileStore::new(&host.path), key(byte));
    assert_eq!([(); 2].map(|()| store(1).encrypt_all_blocking().unwrap()), [3, 0]);
    assert_nothing_is_clear(&host);
    assert_says(&store(2).encrypt_all_blocking().unwrap_err(), "no key opens 3 more");
    assert_eq!(store(2).or_key(key(1)).encrypt_all_blocking().unwrap(), 3);

    let rotated = start(&host, Some(2)).keeper().accounts(9);
    rotated.get("bob").refresh_blocking().unwrap();
    let page = smol::block_on(rotated.list(None, 9)).unwrap();
    assert!(
        page.accounts.len() == 2
            && page.accounts.iter().all(|it| it.is_signed_in() && it.key().is_some())
    );
    smol::block_on(rotated.purge("ann")).unwrap();
    assert_eq!(
        error(start(&host, Some(1)).get("/api")).record_fault(),
        Some(RecordFault::Encrypted)
    );
}

#[test]
fn an_envelope_opens_however_it_was_saved() {
    let host = Host::new();
    start(&host, Some(1)).keeper().sign_in_blocking(host.rig.server.sign_in()).unwrap();
    for saved in as_saved(&fs::read_to_string(&host.path).unwrap()) {
        fs::write(&host.path, saved).unwrap();
        assert_eq!(access_token(&start(&host, Some(1))), "access-0");
    }
    assert_says(&EncryptionKey::new("a password").unwrap_err(), "32 raw bytes");
}

#[test]
fn a_clear_copy_of_damage_does_not_outlive_its_deleted_record() {
    let host = Host::signed_in();
    fs::rename(&host.path, host.path.with_extension("json.damaged")).unwrap();
    start(&host, Some(1)).keeper().sign_in_blocking(host.rig.server.sign_in()).unwrap();
    assert_nothing_is_clear(&host);
}

#[test]
fn many_records_are_encrypted_by_one_call_that_can_be_spawned() {
    let host = Host::signed_in();
    let accounts = host.start().keeper().accounts(1);
    for name in 0..100 {
        accounts.get(&name.to_string()).sign_in_blocking(host.rig.server.sign_in()).unwrap();
    }
    let store = EncryptedStore::new(FileStore::new(&host.path), key(1));
    assert_eq!(smol::block_on(smol::spawn(async move { store.encrypt_all().await })), Ok(101));
    assert_nothing_is_clear(&host);
}

#[test]
fn a_record_that_is_not_ours_to_use_is_not_encrypted() {
    let host = Host::signed_in();
    let ours = fs::read_to_string(&host.path).unwrap();
    for text in [
        ours.replace(r#""client_id": "client""#, r#""client_id": "another""#),
        ours.replace(r#""version": 1"#, r#""version": 3"#),
        ours.replace(r#""client_id""#, r#""scopes": "other", "client_id""#),
        r#"{"access_token":"a","refresh_token":"another tool's"}"#.into(),
        "theme = dark".into(),
    ] {
        fs::write(&host.path, &text).unwrap();
        let client = start(&host, Some(1));
        client.keeper().token_blocking().unwrap_err();
        client.keeper().refresh_blocking().unwrap_err();
        client.keeper().close_blocking().unwrap();
        assert_eq!(fs::read_to_string(&host.path).unwrap(), text);
    }
}

#[test]
fn a_strict_store_neither_uses_nor_seals_what_was_planted_in_the_clear() {
    let host = Host::signed_in();
    let planted = fs::read(&host.path).unwrap();
    let store = || EncryptedStore::new(FileStore::new(&host.path), key(1)).refuse_clear();
    let start = || {
        let builder = tokenkeeper_ureq::Client::builder(host.rig.provider()).store(store());
        AnyClient::Ureq(Options { store: None, ..host.options() }.finish(builder).unwrap())
    };
    let refused = error(start().get("/api"));
    assert_eq!(refused.record_fault(), Some(RecordFault::Damaged));
    assert_says(&refused, "in the clear");
    let service = tokenkeeper_ureq::Client::builder(host.rig.provider().client_credentials());
    let service = Options { store: None, ..host.options() }.finish(service.store(store())).unwrap();
    assert_says(&service.keeper().token_blocking().unwrap_err(), "in the clear");
    assert_says(&store().encrypt_all_blocking().unwrap_err(), "no key opens 1 more");
    assert_eq!((fs::read(&host.path).unwrap(), host.rig.seen("/api").len()), (planted, 0));

    start().keeper().sign_in_blocking(host.rig.server.sign_in()).unwrap();
    assert_eq!(access_token(&start()), "access-1");
    assert_nothing_is_clear(&host);
    // The copy that was kept of it is sealed with our key, and still does not pass for a record.
    fs::rename(host.path.with_extension("json.damaged"), &host.path).unwrap();
    assert_says(&error(start().get("/api")), "in the clear");
}

#[test]
fn the_store_beneath_is_asked_to_unlock_so_that_an_exit_can_wait_for_it() {
    use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
    use tokenkeeper::{Error, store::Store};

    static UNLOCKS: AtomicUsize = AtomicUsize::new(0);
    struct Counting;
    impl Store for Counting {
        type Lock = ();
        async fn lock(&self, _: &str) -> Result<(), Error> {
            Ok(())
        }
        async fn load(&self, _: &str, _: usize) -> Result<Option<Vec<u8>>, Error> {
            Ok(None)
        }
        async fn save(&self, _: &mut (), _: Option<&[u8]>, _: &[u8]) -> Result<(), Error> {
            Ok(())
        }
        async fn unlock(&self, _: ()) {
            UNLOCKS.fetch_add(1, SeqCst);
        }
        fn describe(&self, _: &str) -> String {
            "nowhere".into()
        }
    }
    let keeper = tokenkeeper::Keeper::builder_blocking(|_| Ok(tokenkeeper::Issued::new(1)));
    let keeper = keeper.store(EncryptedStore::new(Counting, key(1))).build();
    keeper.token_blocking().unwrap();
    keeper.close_blocking().unwrap();
    assert_eq!(UNLOCKS.load(SeqCst), 1);
    assert_says(&format!("{keeper:?}"), "Closed");
}

#[test]
fn in_a_rolling_deploy_each_step_reads_what_its_neighbours_write() {
    let host = Host::signed_in();
    let store = || EncryptedStore::new(FileStore::new(&host.path), key(1));
    let with = |store| {
        let builder =
            tokenkeeper_ureq::Client::builder(host.rig.provider()).origin(host.rig.url(""));
        AnyClient::Ureq(builder.store(store).build().unwrap())
    };
    let steps = [
        start(&host, None),
        with(store().defer_encryption()),
        with(store()),
        with(store().refuse_clear()),
    ];
    for (index, pair) in steps.windows(2).enumerate() {
        for client in [&pair[1], &pair[0], &pair[1], &pair[0]] {
            client.keeper().refresh_blocking().unwrap();
        }
        assert_eq!(fs::read_to_string(&host.path).unwrap().contains("refresh-"), index == 0);
    }
    let sweep = store().defer_encryption().encrypt_all_blocking();
    assert_eq!(sweep.unwrap_err().kind(), ErrorKind::Usage);
}
