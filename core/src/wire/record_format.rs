//! The stored record. docs/stores.md describes the format, and a golden file pins it.

use std::{collections::BTreeMap, fmt, time::Duration};

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

use super::text;
use crate::machine::{Record, Refusal};
use crate::{Error, ErrorKind, Policy};

const VERSION: u64 = 1;

type Members = BTreeMap<String, Box<RawValue>>;

/// What a record's tokens were issued for. A record with another binding is never used.
#[derive(Clone, Default, PartialEq, Eq)]
pub struct Binding {
    parts: Parts,
    /// Other values that a part may have in a record.
    alternatives: Parts,
}

type Parts = BTreeMap<String, String>;

impl Binding {
    /// A binding to nothing in particular.
    pub fn new() -> Self {
        Self::default()
    }

    /// Adds a part, unless `value` is empty. Only its name is ever shown.
    #[must_use]
    pub fn with(mut self, name: &str, value: &str) -> Self {
        if !value.is_empty() {
            self.parts.insert(name.into(), value.into());
        }
        self
    }

    /// Also accepts records in which the part has this value, unless that is empty.
    pub(super) fn or(mut self, name: &str, value: &str) -> Self {
        if !value.is_empty() {
            self.alternatives.insert(name.into(), value.into());
        }
        self
    }

    /// The names of the parts in which a record's binding is not this one.
    fn differences<'a>(&'a self, stored: &'a Parts) -> impl Iterator<Item = &'a String> {
        stored.keys().chain(self.parts.keys()).filter(|name| {
            let value = stored.get(*name);
            value != self.parts.get(*name)
                && (value.is_none() || value != self.alternatives.get(*name))
        })
    }
}

impl fmt::Debug for Binding {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_set().entries(self.parts.keys()).finish()
    }
}

/// Turns a [`Record`] into versioned JSON and back.
#[derive(Clone, Debug)]
pub struct RecordFormat {
    binding: Binding,
    limit: usize,
}

#[derive(Serialize, Deserialize)]
struct StoredRefusal {
    at_ms: u64,
    message: String,
}

#[derive(Serialize)]
struct Stored<'a, T> {
    version: u64,
    bound_to: &'a BTreeMap<String, String>,
    sign_in: String,
    revision: u64,
    issued_at_ms: u64,
    refresh_at_ms: Option<u64>,
    expires_at_ms: Option<u64>,
    refusal: Option<StoredRefusal>,
    credential: Option<&'a T>,
    #[serde(flatten)]
    unknown: Members,
}

impl RecordFormat {
    /// For records with this binding, of at most [`Policy::max_document`] bytes.
    pub fn new(binding: Binding, policy: &Policy) -> Self {
        Self { binding, limit: policy.max_document }
    }

    /// Reads a record.
    ///
    /// # Errors
    ///
    /// If it is damaged, too large, of a newer version or bound to something else. Such a record
    /// must not be overwritten.
    pub fn decode<T: DeserializeOwned>(&self, bytes: &[u8]) -> Result<Record<T>, Error> {
        self.read(bytes).map(|(record, ..)| record)
    }

    /// Writes a record, with the unknown fields of the one that it replaces.
    ///
    /// # Errors
    ///
    /// If `previous` cannot be decoded, or the result could not be.
    pub fn encode<T: Serialize>(
        &self,
        record: &Record<T>,
        previous: Option<&[u8]>,
    ) -> Result<Vec<u8>, Error> {
        let previous =
            previous.map(|bytes| self.read::<serde::de::IgnoredAny>(bytes)).transpose()?;
        // A sibling that knows only the alternative must still be able to open it.
        let (bound_to, unknown) = match previous {
            Some((_, bound_to, unknown)) => (bound_to, unknown),
            None => (self.binding.parts.clone(), Members::new()),
        };
        let millis = |time: Duration| u64::try_from(time.as_millis()).unwrap_or(u64::MAX);
        let refusal = |mark: &Refusal| StoredRefusal {
            at_ms: millis(mark.at),
            message: mark.message.clone(),
        };
        let stored = Stored {
            version: VERSION,
            bound_to: &bound_to,
            sign_in: format!("{:016x}", record.sign_in),
            revision: record.revision,
            issued_at_ms: millis(record.issued_at),
            refresh_at_ms: record.refresh_at.map(millis),
            expires_at_ms: record.expires_at.map(millis),
            refusal: record.refusal.as_ref().map(refusal),
            credential: record.credential.as_ref(),
            unknown,
        };
        let mut bytes = serde_json::to_vec_pretty(&stored)
            .map_err(|_| store_error("the credential cannot be written as JSON".into()))?;
        bytes.push(b'\n');
        self.check_size(&bytes)?;
        Ok(bytes)
    }

    /// The record, its binding, and the members that this release does not know.
    fn read<T: DeserializeOwned>(
        &self,
        bytes: &[u8],
    ) -> Result<(Record<T>, Parts, Members), Error> {
        self.check_size(bytes)?;
        let json = text::decode(bytes).ok_or_else(|| corrupt("it is not UTF-8 or UTF-16 text"))?;
        if json.trim().is_empty() {
            return Err(corrupt("it is empty"));
        }
        // serde's own messages can quote a value, which here may be a token.
        let mut members: Members = serde_json::from_str(&json).map_err(|cause| {
            let (line, column) = (cause.line(), cause.column());
            corrupt(&format!("it is not a whole JSON object (line {line}, column {column})"))
        })?;
        let members_ref = &mut members;

        let version: u64 = take(members_ref, "version")?;
        if version != VERSION {
            return Err(store_error(format!(
                "the record has format version {version}, and this release reads version \
                 {VERSION}; upgrade this program"
            )));
        }
        let bound_to: BTreeMap<String, String> = take(members_ref, "bound_to")?;
        if let Some(name) = self.binding.differences(&bound_to).next() {
            return Err(store_error(format!(
                "the record was made for another configuration ({name:?} differs); give each \
                 configuration a store of its own, or delete the record and sign in again"
            )));
        }

        let sign_in = u64::from_str_radix(&take::<String>(members_ref, "sign_in")?, 16)
            .map_err(|_| corrupt("its sign_in is not a hexadecimal number"))?;
        let mut time =
            |name| Ok(take::<Option<u64>>(members_ref, name)?.map(Duration::from_millis));
        let record = Record {
            sign_in,
            issued_at: time("issued_at_ms")?.unwrap_or_default(),
            refresh_at: time("refresh_at_ms")?,
            expires_at: time("expires_at_ms")?,
            revision: take(members_ref, "revision")?,
            refusal: take::<Option<StoredRefusal>>(members_ref, "refusal")?
                .map(|mark| Refusal::new(Duration::from_millis(mark.at_ms), mark.message)),
            credential: take(members_ref, "credential")?,
        };
        Ok((record, bound_to, members))
    }

    fn check_size(&self, bytes: &[u8]) -> Result<(), Error> {
        if bytes.len() > self.limit {
            return Err(store_error(format!(
                "the record is too large: over {} bytes (Policy::max_document)",
                self.limit
            )));
        }
        Ok(())
    }
}

fn take<V: DeserializeOwned>(members: &mut Members, name: &str) -> Result<V, Error> {
    let value = members.remove(name);
    serde_json::from_str(value.as_deref().map_or("null", RawValue::get))
        .map_err(|_| corrupt(&format!("its {name} is missing or of the wrong type")))
}

fn corrupt(cause: &str) -> Error {
    store_error(format!(
        "the record is corrupt: {cause}; repair it, or delete it and sign in again"
    ))
}

fn store_error(message: String) -> Error {
    Error::new(ErrorKind::Store, message)
}
