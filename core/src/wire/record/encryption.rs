//! Sealing a record, and opening it (G14).

use std::{collections::HashSet, fmt};

use base64::{Engine, engine::general_purpose::STANDARD};
use chacha20poly1305::aead::{Aead, KeyInit, Payload};
use chacha20poly1305::{XChaCha20Poly1305, XNonce};
use hmac_sha256::Hash as Sha256;
use zeroize::Zeroizing;

use super::envelope::{ALTERED, CLEAR, Envelope};
use crate::error::misconfigured;
use crate::{Error, ErrorKind};

const VERSION: u64 = 2;
const ALGORITHM: &str = "XChaCha20-Poly1305";

/// A key that encrypts stored records. It is wiped from memory when it is dropped.
///
/// ```
/// # use tokenkeeper_core::wire::encryption::EncryptionKey;
/// # fn from_your_secret_manager() -> [u8; 32] { [7; 32] }
/// let key = EncryptionKey::new(from_your_secret_manager())?;
/// # Ok::<(), tokenkeeper_core::Error>(())
/// ```
#[derive(Clone)]
pub struct EncryptionKey(Box<Zeroizing<[u8; 32]>>);

/// What stored bytes turn out to be.
pub enum Opened {
    /// They are not encrypted.
    Clear,
    /// A record, and the index of the key that opened it.
    Decrypted(Vec<u8>, usize),
    /// No key opens them. `RecordFormat` says why, when it is given these bytes.
    Sealed(Vec<u8>),
}

/// Decides when a record that was stored in the clear, or under an older key, is sealed anew.
///
/// A keeper's load is not enough, since the record may be that of another program, which has no key.
/// It is sealed once the keeper has found it to be its own, or in a sweep that the user asks for.
#[derive(Debug, Default)]
pub struct Migration {
    /// The records that were in the clear when they were last loaded, by their keys in the store.
    in_the_clear: HashSet<String>,
    is_deferred: bool,
}

impl Migration {
    /// For a process whose siblings may have no key yet, and which so encrypts nothing first.
    pub fn deferred() -> Self {
        Self { is_deferred: true, ..Self::default() }
    }

    /// Whether a save is sealed, given whether what it replaces was.
    pub fn seals(&self, was_sealed: bool) -> bool {
        was_sealed || !self.is_deferred
    }

    /// A keeper has loaded this record.
    pub fn loaded(&mut self, store_key: &str, opened: &Opened) {
        match opened {
            Opened::Clear if !self.is_deferred => self.in_the_clear.insert(store_key.into()),
            _ => self.in_the_clear.remove(store_key),
        };
    }

    /// It has found that the record is its own. Returns whether to seal that now. One under an older
    /// key waits for its next save.
    pub fn claimed(&mut self, store_key: &str) -> bool {
        self.in_the_clear.remove(store_key)
    }

    /// In a sweep: the record to seal, unless the first key has sealed it or none opens it.
    pub fn swept<'a>(stored: &'a [u8], opened: &'a Opened) -> Option<&'a [u8]> {
        match opened {
            Opened::Clear => Some(stored),
            Opened::Decrypted(record, 1..) => Some(record),
            Opened::Decrypted(_, 0) | Opened::Sealed(_) => None,
        }
    }
}

impl EncryptionKey {
    /// Takes 32 random bytes, such as those of `head -c 32 /dev/urandom`. A password will not do.
    ///
    /// # Errors
    ///
    /// If there are more or fewer.
    pub fn new(bytes: impl AsRef<[u8]>) -> Result<Self, Error> {
        let bytes = bytes.as_ref();
        let mut key = Box::new(Zeroizing::new([0; 32]));
        if bytes.len() != key.len() {
            return Err(misconfigured(format!(
                "an encryption key is 32 raw bytes, and this is {}; if it is text, decode it",
                bytes.len()
            )));
        }
        key.copy_from_slice(bytes);
        Ok(Self(key))
    }

    fn decrypt(&self, store_key: &str, envelope: &Envelope) -> Option<Vec<u8>> {
        let nonce = XNonce::try_from(&STANDARD.decode(&envelope.nonce).ok()?[..]).ok()?;
        let sealed = STANDARD.decode(&envelope.ciphertext).ok()?;
        self.cipher().decrypt(&nonce, Payload { msg: &sealed, aad: store_key.as_bytes() }).ok()
    }

    fn cipher(&self) -> XChaCha20Poly1305 {
        XChaCha20Poly1305::new((&**self.0).into())
    }

    /// It tells a wrong key from damage.
    fn id(&self) -> String {
        let mut digest = Sha256::new();
        digest.update("tokenkeeper key id");
        digest.update(&self.0[..]);
        digest.finalize()[..8].iter().map(|byte| format!("{byte:02x}")).collect()
    }
}

/// The envelope for `record`, which will open only under the same `store_key`. `nonce` must be
/// random.
///
/// # Errors
///
/// If the record is too long for the cipher.
pub fn seal(
    key: &EncryptionKey,
    store_key: &str,
    record: &[u8],
    nonce: [u8; 24],
) -> Result<Vec<u8>, Error> {
    let payload = Payload { msg: record, aad: store_key.as_bytes() };
    let envelope = key.cipher().encrypt(&nonce.into(), payload).ok().map(|sealed| Envelope {
        version: VERSION,
        encryption: ALGORITHM.into(),
        key_id: key.id(),
        nonce: STANDARD.encode(nonce),
        ciphertext: STANDARD.encode(sealed),
    });
    let json = envelope.and_then(|envelope| serde_json::to_string_pretty(&envelope).ok());
    json.map(|json| (json + "\n").into())
        .ok_or_else(|| Error::new(ErrorKind::Store, "the record cannot be encrypted"))
}

/// Opens what is stored under `store_key` with whichever of `keys` sealed it.
pub fn open(keys: &[EncryptionKey], store_key: &str, stored: &[u8]) -> Opened {
    let Some(envelope) = Envelope::parse(stored) else { return Opened::Clear };
    let is_ours = envelope.version == VERSION && envelope.encryption == ALGORITHM;
    let Some(index) = keys.iter().position(|key| is_ours && key.id() == envelope.key_id) else {
        return Opened::Sealed(stored.into());
    };
    match keys[index].decrypt(store_key, &envelope) {
        Some(record) => Opened::Decrypted(record, index),
        None => Opened::Sealed([ALTERED, stored].concat()),
    }
}

/// [`open`] for a store that takes nothing in the clear. It never gives [`Opened::Clear`].
pub fn open_sealed(keys: &[EncryptionKey], store_key: &str, stored: &[u8]) -> Opened {
    match open(keys, store_key, stored) {
        // An empty file says nothing, so nobody gains by planting one.
        Opened::Clear if stored.is_empty() => Opened::Sealed(Vec::new()),
        Opened::Clear => Opened::Sealed([CLEAR, stored].concat()),
        opened => opened,
    }
}

/// Whether stored bytes are an encrypted record, under whatever key.
pub fn is_envelope(stored: &[u8]) -> bool {
    Envelope::parse(stored).is_some()
}

/// The most bytes that the envelope for a record of `limit` bytes can have.
pub fn sealed_limit(limit: usize) -> usize {
    limit.saturating_add(limit / 3).saturating_add(1024)
}

impl fmt::Debug for EncryptionKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("EncryptionKey").finish_non_exhaustive()
    }
}

impl fmt::Debug for Opened {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Clear => "Clear",
            Self::Decrypted(..) => "Decrypted",
            Self::Sealed(_) => "Sealed",
        })
    }
}
