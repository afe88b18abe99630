//! How records become bytes: as our JSON, or in an app's own format.

use std::sync::Arc;

use serde::{Serialize, de::DeserializeOwned};
use tokenkeeper_core::machine::{Record, RecordPlace};
use tokenkeeper_core::wire::{Mirror, OwnFormat, RecordFormat, View};

use crate::runtime::Runtime;
use crate::{Error, Issued, Policy, RecordFault, Tokens};

/// An account's name, and its record without the secrets.
pub(crate) type Peeked = (Option<String>, Record<()>);

/// What a keeper remembers of its record from one renewal to the next.
#[derive(Default)]
pub(crate) struct RecordState {
    pub place: RecordPlace,
    /// Only for an app's own format.
    mirror: Option<Box<Mirror>>,
}

impl RecordState {
    /// For another audience of the same sign-in, in an app's own format.
    pub(crate) fn sibling(&mut self) -> Self {
        Self { mirror: Some(Box::new(self.mirror().sibling())), ..Self::default() }
    }

    /// The store is about to be read.
    pub(super) fn reading(&mut self) {
        if let Some(mirror) = &mut self.mirror {
            mirror.reading();
        }
    }

    fn mirror(&mut self) -> &mut Mirror {
        self.mirror.get_or_insert_default()
    }
}

/// What a save replaces.
#[derive(Clone, Copy, Default)]
pub(crate) struct Previous<'a> {
    pub bytes: Option<&'a [u8]>,
    pub fault: Option<RecordFault>,
}

pub(crate) trait Codec<T>: Send + Sync {
    fn decode(
        &self,
        format: &RecordFormat,
        state: &mut RecordState,
        bytes: Option<&[u8]>,
    ) -> Result<Option<Record<Arc<T>>>, Error>;

    fn encode(
        &self,
        format: &RecordFormat,
        state: &mut RecordState,
        account: Option<&str>,
        record: &Record<Arc<T>>,
        previous: Previous<'_>,
    ) -> Result<Vec<u8>, Error>;

    /// The store has taken the bytes that were last encoded.
    fn saved(&self, _: &mut RecordState) {}

    fn peek(&self, format: &RecordFormat, bytes: &[u8]) -> Result<Peeked, Error> {
        format.peek(bytes)
    }

    /// If it is one of several audiences': what that one starts from, given the user's seed.
    fn seed(&self, _: &Issued<T>) -> Option<Issued<T>> {
        None
    }
}

pub(super) struct Json;

impl<T: Serialize + DeserializeOwned> Codec<T> for Json {
    fn decode(
        &self,
        format: &RecordFormat,
        _: &mut RecordState,
        bytes: Option<&[u8]>,
    ) -> Result<Option<Record<Arc<T>>>, Error> {
        bytes.map(|bytes| format.decode(bytes)).transpose()
    }

    fn encode(
        &self,
        format: &RecordFormat,
        _: &mut RecordState,
        account: Option<&str>,
        record: &Record<Arc<T>>,
        previous: Previous<'_>,
    ) -> Result<Vec<u8>, Error> {
        let is_ours = matches!(previous.fault, None | Some(RecordFault::OtherSettings));
        format.encode_for(account, record, previous.bytes.filter(|_| is_ours))
    }
}

pub(super) struct Own {
    pub format: OwnFormat,
    pub policy: Arc<Policy>,
    pub runtime: Arc<dyn Runtime>,
}

impl Codec<Tokens> for Own {
    fn decode(
        &self,
        format: &RecordFormat,
        state: &mut RecordState,
        bytes: Option<&[u8]>,
    ) -> Result<Option<Record<Arc<Tokens>>>, Error> {
        let formats = (&self.format, format);
        let now = self.runtime.now();
        let record = state.mirror().decode(formats, bytes, &self.policy, now)?;
        Ok(record.map(shared))
    }

    fn encode(
        &self,
        format: &RecordFormat,
        state: &mut RecordState,
        _: Option<&str>,
        record: &Record<Arc<Tokens>>,
        previous: Previous<'_>,
    ) -> Result<Vec<u8>, Error> {
        state.mirror().encode((&self.format, format), &owned(record.clone()), previous.bytes)
    }

    fn saved(&self, state: &mut RecordState) {
        state.mirror().saved();
    }

    fn peek(&self, format: &RecordFormat, bytes: &[u8]) -> Result<Peeked, Error> {
        let formats = (&self.format, format);
        let now = self.runtime.now();
        // The account may have a provider of its own, which is no fault.
        let is_another_s =
            |fault| matches!(fault, RecordFault::Foreign | RecordFault::OtherSettings);
        let record = match Mirror::default().decode(formats, Some(bytes), &self.policy, now) {
            Err(error) if error.record_fault().is_some_and(is_another_s) => None,
            record => record?,
        };
        let record = record.unwrap_or_else(|| Record::new(0, 0));
        let credential = record.credential.as_ref().map(drop);
        Ok((None, record.with_credential(credential)))
    }
}

/// Another codec, as one of several audiences sees it.
pub(super) struct Viewed {
    pub inner: Arc<dyn Codec<Tokens>>,
    pub view: View,
}

impl Codec<Tokens> for Viewed {
    fn decode(
        &self,
        format: &RecordFormat,
        state: &mut RecordState,
        bytes: Option<&[u8]>,
    ) -> Result<Option<Record<Arc<Tokens>>>, Error> {
        let record = self.inner.decode(format, state, bytes)?;
        Ok(record.map(|record| shared(self.view.extract(owned(record)))))
    }

    fn encode(
        &self,
        format: &RecordFormat,
        state: &mut RecordState,
        account: Option<&str>,
        record: &Record<Arc<Tokens>>,
        previous: Previous<'_>,
    ) -> Result<Vec<u8>, Error> {
        let stored = self.inner.decode(format, state, previous.bytes).ok().flatten();
        let merged = shared(self.view.merge(owned(record.clone()), stored.map(owned)));
        self.inner.encode(format, state, account, &merged, previous)
    }

    fn saved(&self, state: &mut RecordState) {
        self.inner.saved(state);
    }

    fn peek(&self, format: &RecordFormat, bytes: &[u8]) -> Result<Peeked, Error> {
        self.inner.peek(format, bytes)
    }

    fn seed(&self, seed: &Issued<Tokens>) -> Option<Issued<Tokens>> {
        Some(self.view.seed(seed.clone()))
    }
}

fn shared(mut record: Record<Tokens>) -> Record<Arc<Tokens>> {
    let credential = record.credential.take().map(Arc::new);
    record.with_credential(credential)
}

fn owned(mut record: Record<Arc<Tokens>>) -> Record<Tokens> {
    let credential = record.credential.take().map(Arc::unwrap_or_clone);
    record.with_credential(credential)
}
