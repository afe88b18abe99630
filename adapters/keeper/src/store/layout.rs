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

    /// Reads a record as far as that can be done without its account's settings. `None` if it is an
    /// account's second one.
    pub(crate) fn peek(&self, key: &str, bytes: &[u8]) -> Result<Option<Peeked>, Error> {
        let (name, record) = self.codec.peek(&self.format, bytes)?;
        Ok(name.as_deref().is_none_or(|name| super::key(name) == key).then_some((name, record)))
    }

    /// Reads a record as a keeper that has just started would, with `binding` in place of its own.
    pub(crate) fn decode(
        &self,
        bytes: &[u8],
        binding: Option<Binding>,
    ) -> Result<Record<Arc<T>>, Error> {
        let rebound = binding.map(|binding| self.format.with_binding(binding));
        let format = rebound.as_ref().unwrap_or(&self.format);
        let record = self.codec.decode(format, &mut RecordState::default(), Some(bytes))?;
        Ok(record.unwrap_or_else(|| Record::new(0, 0)))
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
