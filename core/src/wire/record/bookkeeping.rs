//! The one string of ours in an app's own format.
//!
//! It is a record whose credential is a digest of the file's tokens. A further member has all that we
//! know of those tokens and that is no secret, since the format may have no room for it.

use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD};
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use super::format::RecordFormat;
use super::saved::Saved;
use super::view::{mask, unmask};
use crate::machine::Record;
use crate::wire::credential::audience_token::MainRevision;
use crate::wire::credential::tokens::Tokens;
use crate::wire::exchange::owner;
use crate::{Error, RecordFault};

const FACTS: &str = "facts";

/// Tells one pair of tokens from another; `None` for no tokens.
pub(super) type Digest = Option<String>;

pub(super) struct Bookkeeping {
    record: Record<String>,
    facts: Facts,
}

#[derive(Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
struct Facts {
    scope: Option<String>,
    owner: Option<String>,
    granted_scope: Option<String>,
    granted_further: Option<String>,
    named_scope: Option<String>,
    omits_scope: bool,
    redeemed: bool,
    refused_audience: Option<String>,
    main_revision: Option<MainRevision>,
}

impl Bookkeeping {
    /// Damage to it is passed over.
    pub(super) fn read(format: &RecordFormat, saved: &Saved) -> Result<Option<Self>, Error> {
        let Some(json) = json(saved) else { return Ok(None) };
        let record = match format.decode(&json) {
            Err(error) if error.record_fault().is_some_and(RecordFault::is_damage) => {
                return Ok(None);
            }
            record => record?,
        };
        let facts = members(&json).remove(FACTS).and_then(|it| serde_json::from_value(it).ok());
        Ok(Some(Self { record, facts: facts.unwrap_or_default() }))
    }

    /// The string for `record`, whose tokens have this `digest`, in place of that of `previous`.
    pub(super) fn write(
        format: &RecordFormat,
        mut record: Record<Tokens>,
        digest: Digest,
        previous: Option<&Saved>,
    ) -> Result<String, Error> {
        mask(&mut record);
        let facts = record.credential.as_ref().map(Facts::of).unwrap_or_default();
        let record = record.with_credential(digest);
        let previous = previous.and_then(json);
        // Only a reset replaces what is not ours, and that takes nothing over.
        let json = format.encode(&record, previous.as_deref());
        let mut members = members(&json.or_else(|_| format.encode(&record, None))?);
        members.remove(FACTS);
        if facts != Facts::default() {
            members.insert(FACTS.into(), serde_json::to_value(facts).unwrap_or_default());
        }
        Ok(URL_SAFE_NO_PAD.encode(Value::Object(members).to_string()))
    }

    pub(super) fn is_for(&self, digest: &Digest) -> bool {
        self.record.credential == *digest
    }

    pub(super) fn is_before(&self, record: &Record<Tokens>) -> bool {
        self.record.sign_in == record.sign_in && self.record.revision < record.revision
    }

    /// The record that was written, around the tokens that the file has kept of it.
    pub(super) fn into_record(self, tokens: Option<Tokens>) -> Record<Tokens> {
        let mut record = self.record.with_credential(tokens.map(|it| self.facts.restore(it)));
        unmask(&mut record);
        record
    }
}

impl Facts {
    fn of(tokens: &Tokens) -> Self {
        let extras = tokens.extras();
        Self {
            scope: tokens.field("scope").map(String::from),
            owner: tokens.field(owner::FIELD).map(String::from),
            granted_scope: extras.granted_scope.clone(),
            granted_further: extras.granted_further.clone(),
            named_scope: extras.named_scope.clone(),
            omits_scope: extras.omits_scope,
            redeemed: extras.redeemed,
            refused_audience: extras.refused_audience.clone(),
            main_revision: extras.main_revision,
        }
    }

    /// What the file itself has kept stays.
    fn restore(self, mut tokens: Tokens) -> Tokens {
        for (name, value) in [("scope", self.scope), (owner::FIELD, self.owner)] {
            if let Some(value) = value.filter(|_| tokens.field(name).is_none()) {
                tokens.set_field(name, value);
            }
        }
        tokens.change_extras(|extras| {
            extras.granted_scope = self.granted_scope.or(extras.granted_scope.take());
            extras.granted_further = self.granted_further.or(extras.granted_further.take());
            extras.named_scope = self.named_scope.or(extras.named_scope.take());
            extras.omits_scope |= self.omits_scope;
            extras.redeemed |= self.redeemed;
            extras.refused_audience = self.refused_audience.or(extras.refused_audience.take());
            extras.main_revision = self.main_revision.or(extras.main_revision);
        });
        tokens
    }
}

/// FNV-1a, which is the same in every release.
pub(super) fn digest(saved: &Saved) -> Digest {
    let tokens = saved.tokens.as_ref()?;
    let both = [tokens.access_token(), tokens.refresh_token()].map(Option::unwrap_or_default);
    let step = |hash: u64, byte: u8| (hash ^ u64::from(byte)).wrapping_mul(0x100_0000_01b3);
    Some(format!("{:016x}", both.join(" ").bytes().fold(0xcbf2_9ce4_8422_2325, step)))
}

fn json(saved: &Saved) -> Option<Vec<u8>> {
    URL_SAFE_NO_PAD.decode(saved.bookkeeping.as_ref()?).ok()
}

fn members(json: &[u8]) -> Map<String, Value> {
    serde_json::from_slice(json).unwrap_or_default()
}
