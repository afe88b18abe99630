//! A store joined to the record's format.

use std::sync::Arc;

use serde::{Serialize, de::DeserializeOwned};
use tokenkeeper_core::machine::Record;
use tokenkeeper_core::wire::{Binding, OwnFormat, RecordFormat, View};

use super::codec::{Codec, Json, Own, Peeked, Previous, Viewed};
use super::erased::{AnyStore, Keys};
use super::{Store, Watcher, memory::Memory, notes::Notes};
use crate::driver::Credential;
use crate::runtime::Runtime;
use crate::{Error, Policy, Tokens, setup::tokens};

/// A store, and how to serialize `T`. Only keepers with a store need `T: Serialize`.
pub(crate) struct Backend<T> {
    pub(super) store: Arc<dyn AnyStore>,
    pub(super) codec: Arc<dyn Codec<T>>,
    /// Whether it outlasts the keeper.
    is_durable: bool,
}

impl Backend<Tokens> {
    pub(crate) fn in_memory() -> Self {
        Self { is_durable: false, ..Self::new(Memory::default()) }
    }

    /// The same store, as one audience sees it.
    pub(crate) fn viewed(&self, view: View) -> Self {
        let codec = Arc::new(Viewed { inner: Arc::clone(&self.codec), view });
        Self { store: Arc::clone(&self.store), codec, ..*self }
    }

    pub(crate) fn in_format(
        self,
        format: OwnFormat,
        policy: Policy,
        runtime: Arc<dyn Runtime>,
    ) -> Self {
        Self { codec: Arc::new(Own { format, policy, runtime }), ..self }
    }
}

impl<T> Backend<T> {
    pub(crate) fn new(store: impl Store) -> Self
    where
        T: Serialize + DeserializeOwned,
    {
        Self { store: Arc::new(store), codec: Arc::new(Json), is_durable: true }
    }

    pub(crate) fn bind(
        self,
        binding: Binding,
        policy: &Policy,
        self_service: bool,
    ) -> Arc<Storage<T>> {
        let aside = self_service.then(|| binding.to_bytes());
        let format = RecordFormat::new(binding, policy);
        Arc::new(Storage { backend: self, format, limit: policy.max_document, aside })
    }
}

pub(crate) struct Storage<T> {
    pub(super) backend: Backend<T>,
    pub(super) format: RecordFormat,
    pub(super) limit: usize,
    /// For a grant that needs no sign-in: what names its record when a sibling with other settings
    /// has the usual key. Replacing that record would break the sibling.
    pub(super) aside: Option<Vec<u8>>,
}

impl<T: 'static> Storage<T> {
    /// The same store, to be bound to other settings.
    pub(crate) fn backend(&self) -> Backend<T> {
        Backend {
            store: Arc::clone(&self.backend.store),
            codec: Arc::clone(&self.backend.codec),
            ..self.backend
        }
    }

    pub(crate) fn is_durable(&self) -> bool {
        self.backend.is_durable
    }

    pub(crate) async fn list(&self, cursor: Option<&str>, limit: usize) -> Result<Keys, Error> {
        let (mut keys, next) = self.backend.store.list(cursor, limit).await?;
        keys.retain(|key| super::is_account_key(key));
        Ok((keys, next))
    }

    /// `None` if the record is gone, or is an account's second one.
    pub(crate) async fn peek(&self, key: &str) -> Result<Option<Peeked>, Error> {
        let Backend { store, codec, .. } = &self.backend;
        let locate = |error: Error| error.at(&store.describe(key));
        let Some(bytes) = store.load(key, self.limit).await.map_err(locate)? else {
            return Ok(None);
        };
        let (name, record) = codec.peek(&self.format, &bytes).map_err(locate)?;
        Ok(name.as_deref().is_none_or(|name| super::key(name) == key).then_some((name, record)))
    }

    pub(crate) fn watch(&self, key: &str, changed: Watcher) {
        self.backend.store.watch(key, changed);
    }

    /// A seed with no refresh token goes by all that it has.
    pub(crate) fn seed_hash(&self, seed: &Arc<T>) -> Option<u64>
    where
        T: Credential,
    {
        if tokens::as_tokens(&**seed) == Some(&Tokens::default()) {
            return None;
        }
        tokens::grant_hash(seed).or_else(|| {
            let mut record = Record::new(0, 0);
            record.credential = Some(Arc::clone(seed));
            let format = RecordFormat::new(Binding::new(), &Policy::default());
            let (codec, notes) = (&self.backend.codec, Notes::default());
            let bytes = codec.encode(&format, &notes, None, &record, Previous::default()).ok()?;
            Some(super::short_hash(&bytes))
        })
    }

    /// The first byte is not UTF-8, so this is no account's key.
    pub(super) fn key_beside(&self, key: &str) -> String {
        let settings = self.aside.as_deref().unwrap_or_default();
        super::key([&[0xff], key.as_bytes(), settings].concat())
    }
}
