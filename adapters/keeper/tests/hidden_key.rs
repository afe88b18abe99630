//! A keychain that shows no entry for now. In a binary of its own, because the keychain is global.
#![cfg(all(feature = "keychain", not(tokenkeeper_loom)))]

use keyring_core::{Entry, mock};
use tokenkeeper::store::{CallbackStore, EncryptedStore};
use tokenkeeper::{FileStore, Issued, Keeper};

#[test]
fn no_key_is_made_beside_a_sealed_record_except_by_a_reset() {
    keyring_core::set_default_store(mock::Store::new().unwrap());
    for sealed in [None, Some("ann")] {
        let (folder, service) = (tempfile::tempdir().unwrap(), format!("{sealed:?}"));
        let start = |account: Option<&str>| {
            let file = FileStore::new(folder.path().join("tokens.json"));
            let keeper = Keeper::builder_blocking(|_| Ok(Issued::new("refreshed".to_owned())))
                .store(EncryptedStore::with_keychain(file, &service))
                .policy(|policy| policy.save_patience = std::time::Duration::ZERO)
                .build();
            account.map_or(keeper.clone(), |name| keeper.accounts(1).get(name))
        };
        let sign_in = |account| start(account).sign_in_blocking(Issued::new("first".to_owned()));
        let entry = Entry::new(&service, "tokenkeeper encryption key").unwrap();
        sign_in(sealed).unwrap();
        let key = entry.get_password().unwrap();

        entry.delete_credential().unwrap();
        start(sealed).sign_out_blocking().unwrap_err();
        sign_in(sealed).unwrap_err();
        let beside = sign_in(Some("bob")).unwrap_err();
        assert!(beside.message().contains("the keychain shows no key"), "{beside}");
        assert!(entry.get_password().is_err());

        start(sealed).reset_blocking().unwrap();
        assert_ne!(entry.get_password().unwrap(), key);
        sign_in(sealed).unwrap();
        assert_eq!(*start(sealed).token_blocking().unwrap(), "first");
    }
    a_store_that_cannot_list_gets_a_key();
}

fn a_store_that_cannot_list_gets_a_key() {
    let store = CallbackStore::new(|_| Ok(None), |_, _| Ok(()));
    let keeper = Keeper::builder_blocking(|_| Ok(Issued::new(1)))
        .store(EncryptedStore::with_keychain(store, "unlisted"))
        .build();
    keeper.sign_in_blocking(Issued::new(0)).unwrap();
    assert!(Entry::new("unlisted", "tokenkeeper encryption key").unwrap().get_password().is_ok());
}
