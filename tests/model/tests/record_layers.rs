//! The layers over a stored record. What each writes reads back, but for the losses that the docs list.

use std::time::Duration;

use proptest::prelude::*;
use serde_json::{Value, json};
use tokenkeeper_core::machine::{Record, Refusal, Throttle};
use tokenkeeper_core::wire::encryption::{self, EncryptionKey, Migration, Opened};
use tokenkeeper_core::wire::{
    Audience, Binding, Mirror, OwnFormat, Protocol, Provider, RecordFormat, Saved, Tokens,
};
use tokenkeeper_core::{Issued, Moment, Policy};

fn format() -> RecordFormat {
    RecordFormat::new(Binding::new().with("client_id", "app"), &Policy::default())
}

fn tokens(response: &Value) -> Tokens {
    Issued::from(Tokens::from_response(response).unwrap()).credential().clone()
}

/// It keeps the refresh token, our bookkeeping, and perhaps the access token.
fn own_format(keeps_access_token: bool) -> OwnFormat {
    OwnFormat::new(
        |bytes| {
            let file: Value = serde_json::from_slice(bytes)?;
            let mut saved = Saved::new(Tokens::from_response(&file["tokens"]).ok());
            saved.bookkeeping = file["ours"].as_str().map(String::from);
            Ok(saved)
        },
        move |_, saved| {
            let tokens = saved.tokens.as_ref().map(|it| {
                let access_token = it.access_token().filter(|_| keeps_access_token);
                json!({ "access_token": access_token, "refresh_token": it.refresh_token() })
            });
            Ok(json!({ "tokens": tokens, "ours": saved.bookkeeping }).to_string().into())
        },
    )
}

#[test]
fn another_audience_s_sign_out_does_not_pass_for_a_save_that_the_file_cannot_hold() {
    let own = OwnFormat::new(|_| Ok(Saved::new(None)), |_, _| Ok(b"{}".to_vec()));
    let formats = (&own, &format());
    let mut main = Mirror::default();
    let mut further = main.sibling();
    let mut bought = Record::new(7, 1);
    bought.credential = Some(tokens(&json!({ "access_token": "bought" })));
    let provider =
        Provider::oauth2("https://id.test", "app").audience(Audience::new("a").scopes(["a"]));
    let protocol = Protocol::new(provider, [""; 0], &Policy::default()).unwrap();
    let bought = protocol.view(Some("a")).unwrap().merge(bought, None);
    let unacknowledged = further.encode(formats, &bought, None).unwrap();
    let bytes = main.encode(formats, &Record::new(8, 0), Some(&unacknowledged)).unwrap();
    main.saved();
    let read = further.decode(formats, Some(&bytes), &Policy::default(), Moment::default());
    assert_eq!(read.unwrap(), Some(Record::new(8, 0)));
}

#[test]
fn another_audience_s_save_of_a_wait_and_no_token_is_no_sign_out() {
    let own = OwnFormat::new(
        |bytes| {
            let file: Value = serde_json::from_slice(bytes)?;
            Ok(Saved::new(Tokens::from_response(&file).ok()))
        },
        |_, _| Ok(b"{}".to_vec()),
    );
    let formats = (&own, &format());
    let read = |mirror: &mut Mirror, file: &[u8]| {
        mirror.decode(formats, Some(file), &Policy::default(), Moment::default()).unwrap().unwrap()
    };
    let file = br#"{ "access_token": "a" }"#;
    let mut main = Mirror::default();
    let mut further = main.sibling();
    read(&mut further, file);
    let mut throttled = read(&mut main, file).with_credential(None);
    throttled.throttle = Some(Throttle::new(Duration::ZERO, Duration::from_secs(60)));
    let emptied = main.encode(formats, &throttled, Some(file)).unwrap();
    main.saved();
    assert_eq!(read(&mut further, &emptied), throttled);
    assert_eq!(read(&mut main, &emptied), throttled);
}

#[test]
fn a_read_that_another_audience_s_first_save_overtakes_is_no_sign_out() {
    let formats = (&own_format(true), &format());
    let mut main = Mirror::default();
    let mut further = main.sibling();
    let mut read_no_file = |meanwhile: &mut dyn FnMut()| {
        further.reading();
        meanwhile();
        further.decode(formats, None, &Policy::default(), Moment::default()).unwrap()
    };
    let mut record = Record::new(0, 1);
    record.credential = Some(tokens(&json!({ "access_token": "a", "refresh_token": "r" })));
    let mut save = || {
        main.encode(formats, &record, None).unwrap();
        main.saved();
    };
    assert_eq!(read_no_file(&mut save), None);
    // The file has been deleted since.
    assert_eq!(read_no_file(&mut || {}).unwrap().credential, None);
}

#[test]
fn a_file_without_our_bookkeeping_does_not_pass_for_a_save_of_the_same_tokens() {
    let formats = (&own_format(true), &format());
    let signed_in = r#"{ "tokens": { "access_token": "a", "refresh_token": "r" } }"#;
    for file in [None, Some("{}"), Some(signed_in)].map(|it| it.map(str::as_bytes)) {
        let mut mirror = Mirror::default();
        let read = |mirror: &mut Mirror| {
            mirror.decode(formats, file, &Policy::default(), Moment::default()).unwrap()
        };
        let before = read(&mut mirror);
        let mut unsaved = before.clone().unwrap_or(Record::new(7, 0));
        unsaved.revision += 1;
        mirror.encode(formats, &unsaved, file).unwrap();
        assert_eq!(read(&mut mirror), before);
    }
}

fn time() -> impl Strategy<Value = Duration> {
    (1..1u64 << 45).prop_map(Duration::from_millis)
}

prop_compose! {
    fn record()(
        (sign_in, revision) in (any::<u64>(), 1..1u64 << 32),
        (access, refresh) in ("a[a-z0-9]{1,20}", "r[a-z0-9]{1,20}"),
        times in (time(), prop::option::of(time()), prop::option::of(time())),
        refusal in prop::option::of((time(), "\\PC{0,20}")),
        throttle in prop::option::of((time(), time())),
        spent in prop::collection::vec(any::<u64>(), 0..8),
    ) -> Record<Tokens> {
        let mut record = Record::new(sign_in, revision);
        record.credential = Some(tokens(&json!({ "access_token": access, "refresh_token": refresh })));
        (record.issued_at, record.refresh_at, record.expires_at) = times;
        record.refusal = refusal.map(|(at, message)| Refusal::new(at, message));
        record.throttle = throttle.map(|(at, wait)| Throttle::new(at, wait));
        record.spent = spent;
        record
    }
}

fn access_token(record: &Record<Tokens>) -> Option<&str> {
    record.credential.as_ref()?.access_token()
}

fn refresh_token(record: &Record<Tokens>) -> Option<&str> {
    record.credential.as_ref()?.refresh_token()
}

proptest! {
    #[test]
    fn our_own_format_loses_nothing(record in record()) {
        prop_assert_eq!(format().decode(&format().encode(&record, None)?)?, record);
    }

    #[test]
    fn an_app_s_format_with_bookkeeping_loses_at_most_the_access_token(record in record(), keeps: bool) {
        let formats = (&own_format(keeps), &format());
        let bytes = Mirror::default().encode(formats, &record, None)?;
        let read = Mirror::default().decode(formats, Some(&bytes), &Policy::default(), Moment::default());
        let mut read = read?.unwrap();
        if !keeps {
            prop_assert_eq!((access_token(&read), read.expires_at), (None, Some(Duration::ZERO)));
            prop_assert_eq!(refresh_token(&read), refresh_token(&record));
            read.credential = record.credential.clone();
            (read.refresh_at, read.expires_at) = (record.refresh_at, record.expires_at);
        }
        prop_assert_eq!(read, record);
    }

    #[test]
    fn a_save_that_has_not_landed_is_not_read_back(old in record(), keeps: bool) {
        let (formats, mut mirror) = ((&own_format(keeps), &format()), Mirror::default());
        let stored = mirror.encode(formats, &old, None)?;
        mirror.saved();
        let mut new = old.clone();
        new.revision += 1;
        new.credential = Some(tokens(&json!({ "access_token": "new" })).inherit(old.credential.as_ref()));
        mirror.encode(formats, &new, Some(&stored))?;
        let read = mirror.decode(formats, Some(&stored), &Policy::default(), Moment::default())?;
        prop_assert_eq!(read.unwrap(), old);
    }

    #[test]
    fn each_audience_reads_its_own_last_token_and_the_newest_grant(
        saves in prop::collection::vec((0..3usize, record()), 1..8),
    ) {
        let provider = Provider::oauth2("https://id.test", "app")
            .audience(Audience::new("a").scopes(["a"]))
            .audience(Audience::new("b").scopes(["b"]));
        let protocol = Protocol::new(provider, [""; 0], &Policy::default())?;
        let views = [None, Some("a"), Some("b")].map(|name| protocol.view(name).unwrap());
        let (mut stored, mut last) = (None, [None, None, None]);
        for (revision, (audience, mut record)) in (1..).zip(saves) {
            (record.sign_in, record.revision) = (7, revision);
            let merged = views[audience].merge(record.clone(), stored);
            let read: Record<Tokens> = format().decode(&format().encode(&merged, None)?)?;
            prop_assert_eq!(&views[audience].extract(read.clone()), &record);
            last[audience] = Some(record.clone());
            for (view, own) in views.iter().zip(&last) {
                let seen = view.extract(read.clone());
                prop_assert_eq!(refresh_token(&seen), refresh_token(&record));
                prop_assert_eq!(access_token(&seen), own.as_ref().and_then(access_token));
                prop_assert_eq!(seen.expires_at, own.as_ref().map_or(Some(Duration::ZERO), |it| it.expires_at));
            }
            stored = Some(read);
        }
    }

    #[test]
    fn a_sealed_record_opens_with_its_key_and_in_its_place_alone(record: Vec<u8>, nonce: [u8; 24]) {
        let keys = [1, 2].map(|byte| EncryptionKey::new([byte; 32]).unwrap());
        let sealed = encryption::seal(&keys[1], "here", &record, nonce)?;
        let opened = encryption::open(&keys, "here", &sealed);
        prop_assert!(matches!(&opened, Opened::Decrypted(bytes, 1) if *bytes == record));
        prop_assert_eq!(Migration::swept(&sealed, &opened), Some(&record[..]));
        let by_first_key = encryption::open(&keys[1..], "here", &sealed);
        prop_assert_eq!(Migration::swept(&sealed, &by_first_key), None);
        for (keys, place) in [(&keys[..1], "here"), (&keys[..], "there")] {
            prop_assert!(matches!(encryption::open(keys, place, &sealed), Opened::Sealed(_)));
        }
    }
}

#[test]
fn a_record_in_the_clear_is_sealed_once_its_keeper_has_claimed_it() {
    let mut migration = Migration::default();
    for key in ["ours", "sealed since"] {
        migration.loaded(key, &Opened::Clear);
    }
    migration.loaded("sealed since", &Opened::Decrypted(Vec::new(), 1));
    let claims = ["ours", "ours", "sealed since", "never loaded"].map(|key| migration.claimed(key));
    assert_eq!(claims, [true, false, false, false]);
}
