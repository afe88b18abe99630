//! The stored record. docs/record.md describes the format, and golden files pin it.

use std::{borrow::Cow, collections::BTreeMap, time::Duration};

use serde::de::{DeserializeOwned, IgnoredAny};
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

use super::binding::{Binding, Parts};
use super::envelope::{self, Envelope};
use crate::error::Cause;
use crate::machine::{Record, Refusal, Throttle};
#[cfg(feature = "sign-in")]
use crate::wire::credential::registration::Registration;
use crate::wire::credential::tokens::Tokens;
use crate::wire::text::encoding;
use crate::{Error, ErrorKind, Policy, RecordFault};

const VERSION: u64 = 1;
const ACCOUNT: &str = "account";
const ISSUER: &str = "issuer";
#[cfg(feature = "sign-in")]
const REGISTRATION: &str = "registration";

type Members<'a> = BTreeMap<String, &'a RawValue>;
type Unknown = BTreeMap<String, Box<RawValue>>;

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
    #[serde(default, skip_serializing_if = "Option::is_none")]
    claims: Option<String>,
}

/// The first release keeps this field as it is, so it names the record that it was written for.
#[derive(Serialize, Deserialize)]
struct StoredThrottle {
    sign_in: String,
    revision: u64,
    at_ms: u64,
    wait_ms: u64,
}

/// Earlier releases keep this field through a sign-in, so it names the one that it is about.
#[derive(Serialize, Deserialize)]
struct StoredSpent {
    sign_in: String,
    hashes: Vec<String>,
}

#[derive(Serialize)]
struct Stored<'a, T> {
    version: u64,
    bound_to: Parts,
    sign_in: String,
    revision: u64,
    issued_at_ms: u64,
    refresh_at_ms: Option<u64>,
    expires_at_ms: Option<u64>,
    refusal: Option<StoredRefusal>,
    #[serde(skip_serializing_if = "Option::is_none")]
    throttle: Option<StoredThrottle>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    used_seeds: Vec<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    spent: Option<StoredSpent>,
    credential: Option<&'a T>,
    #[serde(flatten)]
    unknown: Unknown,
}

/// What a record takes over from the one that it replaces.
#[derive(Default)]
struct Inherited {
    bound_to: Parts,
    used_seeds: Vec<u64>,
    unknown: Unknown,
}

impl RecordFormat {
    /// For records with this binding, of at most [`Policy::max_document`] bytes.
    pub fn new(binding: Binding, policy: &Policy) -> Self {
        Self { binding, limit: policy.max_document }
    }

    /// What its records are bound to.
    pub fn binding(&self) -> &Binding {
        &self.binding
    }

    /// The same limit, with another binding.
    #[must_use]
    pub fn with_binding(&self, binding: Binding) -> Self {
        Self { binding, limit: self.limit }
    }

    /// Reads a record.
    ///
    /// # Errors
    ///
    /// If it cannot be used. [`Error::record_fault`] says why, and the machine decides from that
    /// whether it may be replaced.
    pub fn decode<T: DeserializeOwned>(&self, bytes: &[u8]) -> Result<Record<T>, Error> {
        let json = self.text(bytes)?;
        let (bound_to, mut members) = open(&json)?;
        match self.binding.mismatch(&bound_to, issuer(&members).as_deref()) {
            Some((fault, part)) => Err(mismatched(fault, part)),
            None => take_record(&mut members),
        }
    }

    /// Writes a record, with the unknown fields of the one that it replaces.
    ///
    /// # Errors
    ///
    /// If the result could not be decoded, or `previous` is one that only a reset replaces. For a
    /// reset, pass `None`.
    pub fn encode<T: Serialize>(
        &self,
        record: &Record<T>,
        previous: Option<&[u8]>,
    ) -> Result<Vec<u8>, Error> {
        self.encode_for(None, record, previous)
    }

    /// Reads a record without its secrets, whatever it is bound to, and its account's name. It has
    /// none until a save with [`encode_for`](Self::encode_for).
    ///
    /// # Errors
    ///
    /// If it is no record that this release reads.
    pub fn peek(&self, bytes: &[u8]) -> Result<(Option<String>, Record<()>), Error> {
        let json = self.text(bytes)?;
        let mut members = open(&json)?.1;
        let record = take_record::<IgnoredAny>(&mut members)?;
        let credential = record.credential.map(drop);
        Ok((take(&mut members, ACCOUNT).ok(), record.with_credential(credential)))
    }

    /// [`encode`](Self::encode), with the name of the account that the record belongs to.
    ///
    /// # Errors
    ///
    /// As for `encode`.
    pub fn encode_for<T: Serialize>(
        &self,
        account: Option<&str>,
        record: &Record<T>,
        previous: Option<&[u8]>,
    ) -> Result<Vec<u8>, Error> {
        let inherited = match previous.map(|bytes| self.inherit(bytes)) {
            Some(Err(error)) if error.record_fault().is_some_and(RecordFault::is_damage) => None,
            inherited => inherited.transpose()?,
        };
        let Inherited { bound_to: theirs, mut used_seeds, mut unknown } =
            inherited.unwrap_or_default();
        let mut bound_to = self.binding.parts().clone();
        bound_to.extend(theirs);
        // A name is no reason for a record to outgrow its limit.
        let name = account.filter(|name| name.len() <= self.limit / 16);
        for (member, text) in [(ACCOUNT, name), (ISSUER, self.binding.issuer())] {
            let value = text.and_then(|text| serde_json::value::to_raw_value(text).ok());
            unknown.extend(value.map(|value| (member.into(), value)));
        }
        used_seeds.retain(|hash| !record.used_seeds.contains(hash));
        used_seeds.extend(&record.used_seeds);
        let refusal = |mark: &Refusal| StoredRefusal {
            at_ms: millis(mark.at),
            message: mark.message.clone(),
            claims: mark.claims.clone(),
        };
        let throttle = |mark: Throttle| StoredThrottle {
            sign_in: hex(record.sign_in),
            revision: record.revision,
            at_ms: millis(mark.at),
            wait_ms: millis(mark.wait),
        };
        let stored = Stored {
            version: VERSION,
            bound_to,
            sign_in: hex(record.sign_in),
            revision: record.revision,
            issued_at_ms: millis(record.issued_at),
            refresh_at_ms: record.refresh_at.map(millis),
            expires_at_ms: record.expires_at.map(millis),
            refusal: record.refusal.as_ref().map(refusal),
            throttle: record.throttle.map(throttle),
            used_seeds: used_seeds.into_iter().map(hex).collect(),
            spent: (!record.spent.is_empty()).then(|| StoredSpent {
                sign_in: hex(record.sign_in),
                hashes: record.spent.iter().copied().map(hex).collect(),
            }),
            credential: record.credential.as_ref(),
            unknown,
        };
        let mut bytes = Vec::with_capacity(2048);
        serde_json::to_writer_pretty(&mut bytes, &stored).map_err(|_| {
            Error::new(ErrorKind::Store, "the credential cannot be written as JSON")
        })?;
        bytes.push(b'\n');
        self.check_size(&bytes)?;
        Ok(bytes)
    }

    /// The [`Registration`](crate::wire::sign_in::Registration) that a record keeps, if it has one.
    #[cfg(feature = "sign-in")]
    pub fn registration(&self, bytes: &[u8]) -> Option<Registration> {
        take(&mut open(&self.text(bytes).ok()?).ok()?.1, REGISTRATION).ok()
    }

    /// A record's bytes, with this registration in place of any that they have.
    ///
    /// # Errors
    ///
    /// If they are no record, or the result would be too large.
    #[cfg(feature = "sign-in")]
    pub fn with_registration(
        &self,
        bytes: &[u8],
        registration: Option<&Registration>,
    ) -> Result<Vec<u8>, Error> {
        let unwritable = |_| damaged("it cannot take a registration");
        let mut members: Unknown = serde_json::from_str(&self.text(bytes)?).map_err(unwritable)?;
        members.remove(REGISTRATION);
        if let Some(registration) = registration {
            let json = serde_json::value::to_raw_value(registration).map_err(unwritable)?;
            members.insert(REGISTRATION.into(), json);
        }
        let mut bytes = serde_json::to_vec_pretty(&members).map_err(unwritable)?;
        bytes.push(b'\n');
        self.check_size(&bytes).map(|()| bytes)
    }

    fn inherit(&self, previous: &[u8]) -> Result<Inherited, Error> {
        let json = self.text(previous)?;
        let (bound_to, mut members) = open(&json)?;
        let mismatch = self.binding.mismatch(&bound_to, issuer(&members).as_deref());
        if let Some((fault @ RecordFault::Foreign, part)) = mismatch {
            return Err(mismatched(fault, part));
        }
        let used_seeds = take_record::<IgnoredAny>(&mut members)?.used_seeds;
        let unknown = members.into_iter().map(|(name, value)| (name, value.to_owned())).collect();
        Ok(match mismatch {
            // The machine could not load this record, so it knows nothing of its seeds.
            Some(_) => Inherited { bound_to: Parts::new(), used_seeds, unknown },
            // A sibling that knows only an alternative value must still be able to open it.
            None => Inherited { bound_to, used_seeds: Vec::new(), unknown },
        })
    }

    fn text<'a>(&self, bytes: &'a [u8]) -> Result<Cow<'a, str>, Error> {
        self.check_legible(bytes)?;
        encoding::decode(bytes).ok_or_else(|| damaged("it is not UTF-8 or UTF-16 text"))
    }

    /// What rules out bytes in any format.
    pub(super) fn check_legible(&self, bytes: &[u8]) -> Result<(), Error> {
        if bytes.starts_with(envelope::ALTERED) {
            return Err(damaged("its encrypted content was altered, or is another account's"));
        }
        if bytes.starts_with(envelope::CLEAR) {
            return Err(precious(damaged(
                "it is in the clear, which this store refuses; if it is yours, run encrypt_all \
                 without refuse_clear",
            )));
        }
        self.check_size(bytes)?;
        if Envelope::parse(bytes).is_some() {
            let message = "the record is encrypted, and its key is missing or wrong; give this \
                           program that key, or reset the store and sign in again";
            return Err(unusable(RecordFault::Encrypted, message.into()));
        }
        Ok(())
    }

    pub(super) fn check_size(&self, bytes: &[u8]) -> Result<(), Error> {
        if bytes.len() > self.limit {
            let limit = self.limit;
            let message =
                format!("the record is too large: over {limit} bytes (Policy::max_document)");
            return Err(unusable(RecordFault::TooLarge, message));
        }
        Ok(())
    }
}

/// The binding of a record in our format, and its other members.
fn open(json: &str) -> Result<(Parts, Members<'_>), Error> {
    if json.trim().is_empty() {
        return Err(damaged("it is empty").with_cause(Cause::BlankRecord));
    }
    let members: Result<Members<'_>, _> = serde_json::from_str(json);
    let has = |name| members.as_ref().is_ok_and(|members| members.contains_key(name));
    let is_whole = members.is_ok() || !json.trim_start().starts_with('{');
    let may_be_response = is_whole && !has("bound_to") && !has("sign_in");
    if let Some(Ok(tokens)) = may_be_response.then(|| Tokens::parse(json)) {
        let error = unusable(
            RecordFault::TokenResponse,
            "this is a plain token response and not a record (its version is missing); to \
             import it, pass its content through Tokens::parse to sign_in"
                .into(),
        );
        return Err(if tokens.refresh_token().is_some() { precious(error) } else { error });
    }
    // serde's own messages can quote a value, which here may be a token.
    let mut members = members.map_err(|cause| {
        let line = cause.line();
        let column = cause.column();
        damaged(&format!("it is not a whole JSON object (line {line}, column {column})"))
    })?;

    let version: serde_json::Number = take(&mut members, "version")?;
    if version.as_u64() != Some(VERSION) {
        let message = format!(
            "the record has format version {version}, and this release reads version \
             {VERSION}; upgrade this program, or reset the store and sign in again"
        );
        return Err(unusable(RecordFault::Newer, message));
    }
    Ok((take(&mut members, "bound_to")?, members))
}

/// Leaves only the members that this release does not know.
fn take_record<T: DeserializeOwned>(members: &mut Members<'_>) -> Result<Record<T>, Error> {
    let sign_in = unhex(&take::<String>(members, "sign_in")?)
        .ok_or_else(|| damaged("its sign_in is not a hexadecimal number"))?;
    let revision = take(members, "revision")?;
    // A sign-in is worth more than any of these, so damage to them is passed over.
    let throttle = take::<Option<StoredThrottle>>(members, "throttle").unwrap_or_default();
    let used_seeds = take::<Option<Vec<String>>>(members, "used_seeds").unwrap_or_default();
    let spent = take::<Option<StoredSpent>>(members, "spent").unwrap_or_default();
    let spent = spent.filter(|it| unhex(&it.sign_in) == Some(sign_in)).map(|it| it.hashes);

    let millis = Duration::from_millis;
    let mut time = |name| Ok(take::<Option<u64>>(members, name)?.map(millis));
    Ok(Record {
        sign_in,
        revision,
        issued_at: time("issued_at_ms")?.unwrap_or_default(),
        refresh_at: time("refresh_at_ms")?,
        expires_at: time("expires_at_ms")?,
        refusal: take::<Option<StoredRefusal>>(members, "refusal")?.map(
            |StoredRefusal { at_ms, message, claims }| Refusal {
                at: millis(at_ms),
                message,
                claims,
            },
        ),
        throttle: throttle
            .filter(|mark| (unhex(&mark.sign_in), mark.revision) == (Some(sign_in), revision))
            .map(|mark| Throttle::new(millis(mark.at_ms), millis(mark.wait_ms))),
        used_seeds: used_seeds.iter().flatten().filter_map(|hash| unhex(hash)).collect(),
        spent: spent.iter().flatten().filter_map(|hash| unhex(hash)).collect(),
        credential: take(members, "credential")?,
        token_age: 0,
    })
}

fn issuer(members: &Members<'_>) -> Option<String> {
    serde_json::from_str(members.get(ISSUER)?.get()).ok()
}

fn take<V: DeserializeOwned>(members: &mut Members<'_>, name: &str) -> Result<V, Error> {
    serde_json::from_str(members.remove(name).map_or("null", RawValue::get))
        .map_err(|_| damaged(&format!("its {name} is missing or of the wrong type")))
}

pub(super) fn millis(time: Duration) -> u64 {
    u64::try_from(time.as_millis()).unwrap_or(u64::MAX)
}

fn hex(number: u64) -> String {
    format!("{number:016x}")
}

fn unhex(text: &str) -> Option<u64> {
    u64::from_str_radix(text, 16).ok()
}

fn mismatched(fault: RecordFault, part: &str) -> Error {
    let message = if fault == RecordFault::OtherSettings {
        format!("the stored sign-in was made with other settings ({part:?} differs)")
    } else {
        format!(
            "the record was made for another configuration ({part:?} differs); give each \
             configuration a store of its own, or reset the store and sign in again"
        )
    };
    unusable(fault, message)
}

fn damaged(cause: &str) -> Error {
    let message =
        format!("the record is corrupt: {cause}; repair it, or sign in again to replace it");
    unusable(RecordFault::Damaged, message)
}

/// Keeps a grant that needs no sign-in from replacing what `error` is about.
pub(super) fn precious(error: Error) -> Error {
    match error.record_fault() {
        Some(fault) => error.with_cause(Cause::PreciousRecord(fault)),
        None => error,
    }
}

fn unusable(fault: RecordFault, message: String) -> Error {
    Error::new(ErrorKind::Store, message).with_record_fault(fault)
}
