//! An encryption key in the system's keychain. All of its calls block.

use keyring_core::api::CredentialStoreApi;
use keyring_core::{Entry, Error as KeyringError};
use tokenkeeper_core::wire::encryption::EncryptionKey;
use zeroize::Zeroizing;

use crate::runtime::system::secure_random;
use crate::{Error, ErrorKind};

const USER: &str = "tokenkeeper encryption key";

/// `None` if the keychain has no such entry.
pub(super) fn read(service: &str) -> Result<Option<EncryptionKey>, Error> {
    let text = match entry(service).and_then(|entry| entry.get_password()) {
        Err(KeyringError::NoEntry) => return Ok(None),
        text => Zeroizing::new(text.map_err(unavailable)?),
    };
    let byte = |at| u8::from_str_radix(text.get(at..at + 2)?, 16).ok();
    let bytes: Option<Vec<u8>> = (0..text.len()).step_by(2).map(byte).collect();
    let key = bytes.and_then(|bytes| EncryptionKey::new(&*Zeroizing::new(bytes)).ok());
    let message = || format!("the keychain's entry for {service} is not a key of ours");
    key.map(Some).ok_or_else(|| Error::new(ErrorKind::Store, message()))
}

/// It is kept as text, since some keychains hold nothing else.
pub(super) fn create(service: &str) -> Result<(), Error> {
    let text = Zeroizing::new(super::hex(&*Zeroizing::new(secure_random::<32>()?)));
    entry(service).and_then(|entry| entry.set_password(&text)).map_err(unavailable)
}

/// A program that has chosen a store for `keyring-core` gets that one.
fn entry(service: &str) -> keyring_core::Result<Entry> {
    if let Some(store) = keyring_core::get_default_store() {
        return store.build(service, USER, None);
    }
    #[cfg(any(target_os = "linux", target_os = "freebsd", target_os = "openbsd"))]
    return zbus_secret_service_keyring_store::Store::new()?.build(service, USER, None);
    #[cfg(target_os = "macos")]
    return apple_native_keyring_store::keychain::Store::new()?.build(service, USER, None);
    #[cfg(windows)]
    return windows_native_keyring_store::Store::new()?.build(service, USER, None);
    #[allow(unreachable_code)]
    Err(KeyringError::NoDefaultStore)
}

fn unavailable(cause: KeyringError) -> Error {
    let message = format!(
        "there is no keychain to hold the encryption key, or it is locked ({cause}); start or \
         unlock one, or give this program a key"
    );
    Error::new(ErrorKind::Store, message)
}
