mod keys;

use std::sync::Arc;
use std::{fmt, time::Duration};

use keys::Keys;
use tokenkeeper_core::wire::encryption::{self, EncryptionKey, Migration, Opened, sealed_limit};
use zeroize::Zeroizing;

use super::{DEFAULT_KEY, Store, Watcher, is_account_key};
use crate::runtime::{self, system::secure_random, threads::Threads};
use crate::sync::Mutex;
use crate::{Error, ErrorKind};

/// How long `encrypt_all` waits for one record.
const RECORD_PATIENCE: Duration = Duration::from_secs(90);
/// How many it works on at once.
const RECORDS_AT_ONCE: usize = 64;
/// The most that is read in order to encrypt or replace it.
const MAX_BYTES: usize = 256 << 20;

/// Encrypts what any other store keeps, with XChaCha20-Poly1305.
///
/// A record in the clear is encrypted when a keeper first uses it. A record that none of the
/// keys opens is [`RecordFault::Encrypted`](crate::RecordFault), and is left as it is.
///
/// ```
/// # use tokenkeeper::store::{EncryptedStore, EncryptionKey};
/// # use tokenkeeper::FileStore;
/// # fn example(key: EncryptionKey) {
/// let store = EncryptedStore::new(FileStore::new("tokens.json"), key);
/// # }
/// ```
#[derive(Clone)]
pub struct EncryptedStore<S> {
    inner: S,
    keys: Keys,
    refuses_clear: bool,
    migration: Arc<Mutex<Migration>>,
}

/// An [`EncryptedStore`]'s lock.
pub struct EncryptedLock<L> {
    key: String,
    /// Whether a damaged record has been copied under this lock.
    has_sealed_copy: bool,
    inner: L,
}

impl<S: Store> EncryptedStore<S> {
    /// Encrypts with `key`.
    pub fn new(store: S, key: EncryptionKey) -> Self {
        Self::with_keys(store, Keys::given(key))
    }

    /// Encrypts with a key that the system's keychain holds under `service`, such as your program's
    /// name. It is made at the first save, but never beside a record that another key has encrypted,
    /// unless a reset replaces that. Give each store its own name.
    ///
    /// Where there is no keychain, every call fails and says so. Nothing is ever kept in the clear.
    #[cfg(feature = "keychain")]
    pub fn with_keychain(store: S, service: impl Into<String>) -> Self {
        Self::with_keys(store, Keys::in_keychain(service.into()))
    }

    /// Also opens records that were encrypted with `key`. Their next save uses the first key.
    #[must_use]
    pub fn or_key(mut self, key: EncryptionKey) -> Self {
        self.keys.add(key);
        self
    }

    /// Takes a record in the clear for [damage](crate::RecordFault::Damaged). Anyone who can write to
    /// the store could plant one, and choose where requests go.
    ///
    /// Turn this on for a new store, or once [`encrypt_all`](Self::encrypt_all) has run without it.
    #[must_use]
    pub fn refuse_clear(self) -> Self {
        Self { refuses_clear: true, migration: Arc::default(), ..self }
    }

    /// Reads encrypted records and keeps them so, but leaves the others in the clear, new ones too.
    ///
    /// This is the first step of a rolling deploy, while some processes have no key. Remove it once
    /// they all have one.
    #[must_use]
    pub fn defer_encryption(self) -> Self {
        Self {
            refuses_clear: false,
            migration: Arc::new(Mutex::new(Migration::deferred())),
            ..self
        }
    }

    /// Encrypts, with the first key, every record that is in the clear or under another of our
    /// keys. Returns how many it changed. It is safe while the store is in use.
    ///
    /// # Errors
    ///
    /// If the store fails, cannot list or defers encryption; or, once the rest are done, if no key opens a record.
    ///
    /// # Cancel safety
    ///
    /// Each record is changed as a whole or not at all. Call it again for the rest.
    pub async fn encrypt_all(&self) -> Result<usize, Error> {
        if !self.migration.lock().seals(false) {
            let message = "this store defers encryption; remove .defer_encryption() first";
            return Err(Error::new(ErrorKind::Usage, message));
        }
        let mut page = vec![DEFAULT_KEY.to_owned()];
        let mut cursor = None;
        let mut is_last = false;
        let mut changed = 0;
        let mut sealed = 0;
        loop {
            for group in page.chunks(RECORDS_AT_ONCE) {
                let work = group.iter().map(|key| self.encrypt_patiently(key));
                for opened in runtime::join_all(work).await {
                    match opened? {
                        Some(Opened::Clear | Opened::Decrypted(_, 1..)) => changed += 1,
                        Some(Opened::Sealed(_)) => sealed += 1,
                        Some(Opened::Decrypted(_, 0)) | None => {}
                    }
                }
            }
            if is_last {
                break;
            }
            (page, cursor) = self.inner.list(cursor.as_deref(), 1000).await?;
            page.retain(|key| is_account_key(key));
            is_last = cursor.is_none();
        }
        let message =
            || format!("{changed} records were encrypted, and no key opens {sealed} more");
        if sealed == 0 { Ok(changed) } else { Err(failed(message())) }
    }

    /// See [`encrypt_all`](Self::encrypt_all).
    pub fn encrypt_all_blocking(&self) -> Result<usize, Error> {
        crate::keeper::blocking::block_on(self.encrypt_all())
    }

    fn with_keys(inner: S, keys: Keys) -> Self {
        Self { inner, keys, refuses_clear: false, migration: Arc::default() }
    }

    async fn encrypt_patiently(&self, key: &str) -> Result<Option<Opened>, Error> {
        let done = runtime::within(&Threads, RECORD_PATIENCE, self.encrypt_one(key)).await;
        done.ok_or_else(|| failed(format!("{} stayed locked", self.describe(key))))?
    }

    /// Encrypts a record that is in the clear or under another key, and returns what it was.
    async fn encrypt_one(&self, key: &str) -> Result<Option<Opened>, Error> {
        let mut lock = Store::lock(self, key).await?;
        let opened = self.reseal(&mut lock).await;
        self.unlock(lock).await;
        opened
    }

    async fn reseal(&self, lock: &mut EncryptedLock<S::Lock>) -> Result<Option<Opened>, Error> {
        let Some((stored, opened)) = self.read(&lock.key, MAX_BYTES).await? else {
            return self.inner.keep_damaged(&mut lock.inner, None).await.map(|()| None);
        };
        let Some(record) = Migration::swept(&stored, &opened) else { return Ok(Some(opened)) };
        let sealed = self.seal(&lock.key, record).await?;
        // The copy of a damaged record cannot be read back, and may be in the clear or under an old key.
        self.inner.keep_damaged(&mut lock.inner, None).await?;
        self.inner.save(&mut lock.inner, Some(&stored), &sealed).await?;
        Ok(Some(opened))
    }

    /// Encrypts `record`, if it is still there in the clear.
    async fn encrypt_if_clear(
        &self,
        lock: &mut EncryptedLock<S::Lock>,
        record: &[u8],
    ) -> Result<(), Error> {
        if self.inner.load(&lock.key, record.len()).await?.as_deref() == Some(record) {
            self.save(lock, Some(record), record).await?;
        }
        Ok(())
    }

    async fn read(&self, key: &str, limit: usize) -> Result<Option<(Vec<u8>, Opened)>, Error> {
        let keys = self.keys.all().await?;
        let stored = self.inner.load(key, sealed_limit(limit)).await?;
        Ok(stored.map(|stored| {
            let opened = match stored.len() > sealed_limit(limit) {
                true => Opened::Sealed(stored.clone()),
                false if self.refuses_clear => encryption::open_sealed(&keys, key, &stored),
                false => encryption::open(&keys, key, &stored),
            };
            (stored, opened)
        }))
    }

    /// What is stored, if it opens to `previous`. Encrypting that again would give other bytes.
    async fn stored_as(
        &self,
        key: &str,
        previous: Option<&[u8]>,
    ) -> Result<Option<Vec<u8>>, Error> {
        let found = self.read(key, MAX_BYTES).await?;
        let (stored, seen) =
            found.map(|(stored, it)| (stored.clone(), Zeroizing::new(content(stored, it)))).unzip();
        let is_same = seen.as_ref().map(|bytes| &bytes[..]) == previous;
        is_same.then_some(stored).ok_or_else(|| failed("someone else has changed it".into()))
    }

    async fn seal(&self, key: &str, record: &[u8]) -> Result<Vec<u8>, Error> {
        encryption::seal(self.keys.first().await?, key, record, secure_random()?)
    }
}

impl<S: Store> Store for EncryptedStore<S> {
    type Lock = EncryptedLock<S::Lock>;

    async fn lock(&self, key: &str) -> Result<Self::Lock, Error> {
        self.keys.ensure(&self.inner, key).await?;
        let inner = self.inner.lock(key).await?;
        Ok(EncryptedLock { key: key.into(), has_sealed_copy: false, inner })
    }

    async fn load(&self, key: &str, limit: usize) -> Result<Option<Vec<u8>>, Error> {
        let Some((stored, opened)) = self.read(key, limit).await? else { return Ok(None) };
        self.migration.lock().loaded(key, &opened);
        Ok(Some(content(stored, opened)))
    }

    async fn migrate(
        &self,
        key: &str,
        held: Option<&mut Self::Lock>,
        record: &[u8],
    ) -> Result<(), Error> {
        if !self.migration.lock().claimed(key) {
            return Ok(());
        }
        if let Some(held) = held {
            // If this fails, so will the save that follows, and that is reported.
            if let Err(error) = self.encrypt_if_clear(held, record).await {
                tracing::warn!(%error, "a record could not be encrypted");
            }
            return Ok(());
        }
        let mut lock = Store::lock(self, key).await?;
        let encrypted = self.encrypt_if_clear(&mut lock, record).await;
        self.unlock(lock).await;
        encrypted
    }

    async fn save(
        &self,
        lock: &mut Self::Lock,
        previous: Option<&[u8]>,
        record: &[u8],
    ) -> Result<(), Error> {
        let stored = self.stored_as(&lock.key, previous).await?;
        let was_encrypted = stored.as_deref().is_some_and(encryption::is_envelope);
        if !self.migration.lock().seals(was_encrypted) {
            return self.inner.save(&mut lock.inner, stored.as_deref(), record).await;
        }
        if was_encrypted {
            self.keys.ensure_for_reset(&self.inner, &lock.key).await?;
        } else if !lock.has_sealed_copy {
            // Any copy of a damaged record is from before, and so in the clear too.
            self.inner.keep_damaged(&mut lock.inner, None).await?;
        }
        let sealed = self.seal(&lock.key, record).await?;
        self.inner.save(&mut lock.inner, stored.as_deref(), &sealed).await
    }

    async fn confirm(&self, lock: &mut Self::Lock) -> Result<(), Error> {
        self.inner.confirm(&mut lock.inner).await
    }

    async fn unlock(&self, lock: Self::Lock) {
        self.inner.unlock(lock.inner).await;
    }

    async fn keep_damaged(&self, lock: &mut Self::Lock, bytes: Option<&[u8]>) -> Result<(), Error> {
        let sealed = match bytes {
            Some(bytes) => Some(self.seal(&lock.key, bytes).await?),
            None => None,
        };
        lock.has_sealed_copy = sealed.is_some();
        self.inner.keep_damaged(&mut lock.inner, sealed.as_deref()).await
    }

    async fn delete(&self, lock: &mut Self::Lock, previous: &[u8]) -> Result<(), Error> {
        let stored = self.stored_as(&lock.key, Some(previous)).await?;
        self.inner.delete(&mut lock.inner, &stored.unwrap_or_default()).await
    }

    async fn list(
        &self,
        cursor: Option<&str>,
        limit: usize,
    ) -> Result<(Vec<String>, Option<String>), Error> {
        self.inner.list(cursor, limit).await
    }

    fn needs_runtime(&self) -> bool {
        self.inner.needs_runtime()
    }

    fn describe(&self, key: &str) -> String {
        self.inner.describe(key)
    }

    fn watch(&self, key: &str, changed: Watcher) {
        self.inner.watch(key, changed);
    }
}

/// What a keeper is to see.
fn content(stored: Vec<u8>, opened: Opened) -> Vec<u8> {
    match opened {
        Opened::Clear => stored,
        Opened::Decrypted(bytes, _) | Opened::Sealed(bytes) => bytes,
    }
}

fn failed(message: String) -> Error {
    Error::new(ErrorKind::Store, message)
}

impl<S: fmt::Debug> fmt::Debug for EncryptedStore<S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("EncryptedStore").field(&self.inner).finish()
    }
}

impl<L> fmt::Debug for EncryptedLock<L> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("EncryptedLock").finish_non_exhaustive()
    }
}
