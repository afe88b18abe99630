//! Where an encrypted store's keys come from.

use std::sync::{Arc, OnceLock};

use tokenkeeper_core::wire::encryption::{self, EncryptionKey, Opened};

use super::MAX_BYTES;
use crate::runtime::unblock;
use crate::store::{DEFAULT_KEY, Store, is_account_key};
use crate::{Error, ErrorKind};

/// How many accounts are looked at before a key is made. A store that has one sealed has most so.
const ACCOUNTS_CHECKED: usize = 256;

type Read = fn(&str) -> Result<Option<EncryptionKey>, Error>;
type Create = fn(&str) -> Result<(), Error>;

#[derive(Clone)]
pub(super) struct Keys {
    /// It encrypts. It is unset until the keychain has given it.
    first: Arc<OnceLock<EncryptionKey>>,
    others: Vec<EncryptionKey>,
    keychain: Option<(String, Read, Create)>,
}

impl Keys {
    pub(super) fn given(key: EncryptionKey) -> Self {
        Self { first: Arc::new(key.into()), others: Vec::new(), keychain: None }
    }

    #[cfg(feature = "keychain")]
    pub(super) fn in_keychain(service: String) -> Self {
        use crate::store::keychain::{create, read};
        Self { first: Arc::default(), others: Vec::new(), keychain: Some((service, read, create)) }
    }

    pub(super) fn add(&mut self, key: EncryptionKey) {
        self.others.push(key);
    }

    /// The first one first, if it exists yet.
    pub(super) async fn all(&self) -> Result<Vec<EncryptionKey>, Error> {
        Ok(self.find().await?.into_iter().chain(&self.others).cloned().collect())
    }

    pub(super) async fn first(&self) -> Result<&EncryptionKey, Error> {
        let lost = || Error::new(ErrorKind::Store, "the keychain did not keep the encryption key");
        self.find().await?.ok_or_else(lost)
    }

    /// Before the lock of `key` is taken: makes the first key if there is none.
    ///
    /// A keychain may show no entry for a while, and a new key could then be written over the real
    /// one. So none is made while a record needs a key that we lack.
    pub(super) async fn ensure(&self, store: &impl Store, key: &str) -> Result<(), Error> {
        // The keeper will find that it cannot read this one, and only a reset goes on to a save.
        if self.find().await?.is_some() || self.is_sealed(store, key).await? {
            return Ok(());
        }
        // A sibling may have made the key, and sealed a record, while we looked.
        if self.has_sealed(store).await? && self.find().await?.is_none() {
            let message = "the keychain shows no key, and other records here are encrypted; unlock \
                           it, or if the key is lost, reset one of those first";
            return Err(Error::new(ErrorKind::Store, message));
        }
        self.create(Some(store.lock(DEFAULT_KEY).await?), store).await
    }

    /// Under the lock of `key`, whose encrypted record is about to be replaced.
    pub(super) async fn ensure_for_reset(
        &self,
        store: &impl Store,
        key: &str,
    ) -> Result<(), Error> {
        if self.find().await?.is_some() {
            return Ok(());
        }
        let lock = if key == DEFAULT_KEY { None } else { Some(store.lock(DEFAULT_KEY).await?) };
        self.create(lock, store).await
    }

    /// A keychain has no lock, so that of the store's default record stands in.
    async fn create<S: Store>(&self, lock: Option<S::Lock>, store: &S) -> Result<(), Error> {
        if let (None, Some((service, _, create))) = (self.find().await?, self.keychain.clone()) {
            // The lock goes with the call, which may outlast us while the user is prompted.
            if let Some(lock) = unblock(move || create(&service).map(|()| lock)).await? {
                store.unlock(lock).await;
            }
        }
        self.first().await.map(drop)
    }

    async fn has_sealed(&self, store: &impl Store) -> Result<bool, Error> {
        let accounts = match store.list(None, ACCOUNTS_CHECKED).await {
            Err(cannot_list) if cannot_list.kind() == ErrorKind::Usage => Vec::new(),
            page => page?.0,
        };
        let accounts = Vec::from_iter(accounts.into_iter().filter(|key| is_account_key(key)));
        for key in accounts.iter().map(String::as_str).chain([DEFAULT_KEY]) {
            if self.is_sealed(store, key).await? {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Whether the record is encrypted, and not with one of the further keys.
    async fn is_sealed(&self, store: &impl Store, key: &str) -> Result<bool, Error> {
        let stored = store.load(key, MAX_BYTES).await?.unwrap_or_default();
        Ok(matches!(encryption::open(&self.others, key, &stored), Opened::Sealed(_)))
    }

    async fn find(&self) -> Result<Option<&EncryptionKey>, Error> {
        if let (None, Some((service, read, _))) = (self.first.get(), &self.keychain) {
            let first = Arc::clone(&self.first);
            let service = service.clone();
            let read = *read;
            unblock(move || read(&service).map(|key| drop(key.map(|key| first.set(key))))).await?;
        }
        Ok(self.first.get())
    }
}
