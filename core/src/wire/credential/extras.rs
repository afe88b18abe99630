//! The parts of a credential that most never have.

use std::sync::LazyLock;
use std::{collections::BTreeMap, ops::Deref};

use serde::{Deserialize, Deserializer, ser::SerializeMap};

use super::audience_token::{AudienceToken, MainRevision};
use super::cookies::Jar;
use super::lifetime::Lifetime;
use super::registration::Registration;
use crate::wire::dpop::stored::StoredKey;

#[derive(Clone, Default, PartialEq, Eq, Deserialize)]
pub(crate) struct Extras {
    #[serde(default)]
    pub cookies: Jar,
    /// Earlier base URLs, so that a request that still names one follows the move.
    #[serde(default)]
    pub former_base_urls: Vec<String>,
    /// Digests of earlier access tokens that went in a query, where a link may still repeat one.
    #[serde(default)]
    pub former_tokens: Vec<String>,
    /// What the sign-in was granted, where the reply's `scope` does not show that, or no longer does.
    #[serde(default)]
    pub granted_scope: Option<String>,
    /// What it was granted of the scopes of further audiences, if that was not all.
    #[serde(default)]
    pub granted_further: Option<String>,
    /// The server has refused a refresh for its `scope`, and has taken one without.
    #[serde(default)]
    pub omits_scope: bool,
    /// These tokens came for a code that we redeemed, which shows that our settings work.
    #[serde(default)]
    pub redeemed: bool,
    /// By each audience's key.
    #[serde(default)]
    pub audiences: BTreeMap<String, AudienceToken>,
    #[serde(default)]
    pub main_revision: Option<MainRevision>,
    /// The audience that the last exchange was refused for, which may have spent the refresh token.
    #[serde(default)]
    pub refused_audience: Option<String>,
    #[serde(default)]
    pub dpop_key: Option<StoredKey>,
    /// The issuer and the client that the tokens came from, if either was learned.
    #[serde(default)]
    pub registration: Option<Box<Registration>>,
    /// The scopes that were asked for because a server named them.
    #[serde(default)]
    pub named_scope: Option<String>,
    /// Written by a later release.
    #[serde(flatten)]
    unknown: serde_json::Map<String, serde_json::Value>,
    /// It lasts only until the tokens become an [`Issued`](crate::Issued).
    #[serde(skip)]
    pub lifetime: Lifetime,
}

impl Extras {
    /// Writes all that is stored, but for the cookies.
    pub(crate) fn serialize_rest<M: SerializeMap>(&self, map: &mut M) -> Result<(), M::Error> {
        if !self.former_base_urls.is_empty() {
            map.serialize_entry("former_base_urls", &self.former_base_urls)?;
        }
        if !self.former_tokens.is_empty() {
            map.serialize_entry("former_tokens", &self.former_tokens)?;
        }
        if let Some(value) = &self.granted_scope {
            map.serialize_entry("granted_scope", value)?;
        }
        if let Some(value) = &self.granted_further {
            map.serialize_entry("granted_further", value)?;
        }
        if self.omits_scope {
            map.serialize_entry("omits_scope", &true)?;
        }
        if self.redeemed {
            map.serialize_entry("redeemed", &true)?;
        }
        if !self.audiences.is_empty() {
            map.serialize_entry("audiences", &self.audiences)?;
        }
        if let Some(value) = &self.main_revision {
            map.serialize_entry("main_revision", value)?;
        }
        if let Some(value) = &self.refused_audience {
            map.serialize_entry("refused_audience", value)?;
        }
        if let Some(value) = &self.dpop_key {
            map.serialize_entry("dpop_key", value)?;
        }
        if let Some(value) = &self.registration {
            map.serialize_entry("registration", value)?;
        }
        if let Some(value) = &self.named_scope {
            map.serialize_entry("named_scope", value)?;
        }
        self.unknown.iter().try_for_each(|(name, value)| map.serialize_entry(name, value))
    }
}

/// Takes one word while there are none, so that an idle account stays small.
#[derive(Clone, Default, PartialEq, Eq)]
pub(crate) struct BoxedExtras(Option<Box<Extras>>);

static NONE: LazyLock<Extras> = LazyLock::new(Extras::default);

impl BoxedExtras {
    pub(crate) fn change<R>(&mut self, change: impl FnOnce(&mut Extras) -> R) -> R {
        let result = change(self.0.get_or_insert_default());
        self.0.take_if(|extras| **extras == *NONE);
        result
    }
}

impl Deref for BoxedExtras {
    type Target = Extras;

    fn deref(&self) -> &Extras {
        self.0.as_deref().unwrap_or(&NONE)
    }
}

impl<'de> Deserialize<'de> for BoxedExtras {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let extras = Extras::deserialize(deserializer)?;
        Ok(Self((extras != *NONE).then(|| Box::new(extras))))
    }
}
