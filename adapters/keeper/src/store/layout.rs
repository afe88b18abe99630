//! A store, and how one audience's records are laid out in it.

use std::sync::Arc;

use serde::{Serialize, de::DeserializeOwned};
use tokenkeeper_core::machine::{Record, RecordPlace};
use tokenkeeper_core::wire::{Binding, OwnFormat, RecordFormat, View};

use super::codec::{Codec, Json, Own, Peeked, Previous, RecordState, Viewed};
use super::{AnyStore, Store};
use crate::runtime::Runtime;
use crate::{Error, Issued, Policy, Tokens};

/// A store, and how to serialize `T`. Only keepers with a store need `T: Serialize`.
pub(crate) struct Backend<T> {
    pub store: Arc<dyn AnyStore>,
    codec: Arc<dyn Codec<T>>,
    pub has_own_format: bool,
}

/// How one audience's records become bytes, and what they are bound to.
pub(crate) struct Layout<T> {
    pub(super) codec: Arc<dyn Codec<T>>,
    pub(super) format: RecordFormat,
    pub(super) limit: usize,
    pub(super) self_service: bool,
}

impl<T> Backend<T> {
    pub(crate) fn new(store: impl Store) -> Self
    where
        T: Serialize + DeserializeOwned,
    {
        Self { store: Arc::new(store), codec: Arc::new(Json), has_own_format: false }
    }

    pub(crate) fn layout(
        &self,
        binding: Binding,
        policy: &Policy,
        self_service: bool,
    ) -> Layout<T> {
        Layout::new(Arc::clone(&self.codec), binding, policy, self_service)
    }
}

impl Backend<Tokens> {
    pub(crate) fn in_format(
        self,
        format: OwnFormat,
        policy: Arc<Policy>,
        runtime: Arc<dyn Runtime>,
    ) -> Self {
        Self { codec: Arc::new(Own { format, policy, runtime }), has_own_format: true, ..self }
    }
}

impl<T> Clone for Backend<T> {
    fn clone(&self) -> Self {
        Self { store: Arc::clone(&self.store), codec: Arc::clone(&self.codec), ..*self }
    }
}

impl Layout<Tokens> {
    /// For one of several audiences. With no store, they share a record in memory.
    pub(crate) fn viewed(
        backend: Option<&Backend<Tokens>>,
        view: View,
        binding: Binding,
        policy: &Policy,
        self_service: bool,
    ) -> Self {
        let inner = backend.map_or_else(|| Arc::new(Json) as _, |it| Arc::clone(&it.codec));
        Self::new(Arc::new(Viewed { inner, view }), binding, policy, self_service)
    }
}

impl<T> Layout<T> {
    fn new(
        codec: Arc<dyn Codec<T>>,
        binding: Binding,
        policy: &Policy,
        self_service: bool,
    ) -> Self {
        let format = RecordFormat::new(binding, policy);
        Self { codec, format, limit: policy.max_document, self_service }
    }

    /// For one of several audiences: what its machine starts from, given the user's seed.
    pub(crate) fn seed(&self, seed: &Issued<T>) -> Option<Issued<T>> {
        self.codec.seed(seed)
    }

    /// A hash of all that would be stored of `credential`.
    pub(crate) fn hash(&self, credential: &Arc<T>) -> Option<u64> {
        let mut record = Record::new(0, 0);
        record.credential = Some(Arc::clone(credential));
        let format = RecordFormat::new(Binding::new(), &Policy::default());
        let state = &mut RecordState::default();
        let bytes = self.codec.encode(&format, state, None, &record, Previous::default()).ok()?;
        Some(super::short_hash(&bytes))
    }

    /// `None` if the record is gone, or is an account's second one.
    pub(crate) async fn peek(
        &self,
        store: &dyn AnyStore,
        key: &str,
    ) -> Result<Option<Peeked>, Error> {
        let locate = |error: Error| error.at(&store.describe(key));
        let Some(bytes) = store.load(key, self.limit).await.map_err(locate)? else {
            return Ok(None);
        };
        let (name, record) = self.codec.peek(&self.format, &bytes).map_err(locate)?;
        Ok(name.as_deref().is_none_or(|name| super::key(name) == key).then_some((name, record)))
    }

    /// The key of a record in `place`, whose account has the key `usual`.
    pub(super) fn key(&self, usual: String, place: RecordPlace) -> String {
        if place == RecordPlace::Usual {
            return usual;
        }
        // The first byte is not UTF-8, so this is no account's key.
        super::key([&[0xff], usual.as_bytes(), &self.format.binding().to_bytes()].concat())
    }
}
