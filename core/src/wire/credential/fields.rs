use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

/// Fields past this many bytes are dropped, so that the record always fits its limit.
const MAX_BYTES: usize = 64 << 10;

const TOKEN_TYPE: &str = "token_type";
/// Other types, such as Slack's `bot`, are bearer tokens under another name.
const PROOF_TYPES: [&str; 3] = ["dpop", "mac", "pop"];

type Map = BTreeMap<String, String>;

/// A token reply's other fields.
#[derive(Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(from = "Map", into = "Map")]
pub(crate) struct Fields {
    /// In order of name. A map would take over 500 bytes for the first.
    pairs: Box<[(Box<str>, Box<str>)]>,
    /// Worked out once, since every request asks.
    needs_proof: bool,
}

impl Fields {
    pub(crate) fn is_empty(&self) -> bool {
        self.pairs.is_empty()
    }

    /// The `token_type`, if it is one that works only with proof of holding a key.
    #[inline]
    pub(crate) fn proof_type(&self) -> Option<&str> {
        if self.needs_proof { self.get(TOKEN_TYPE) } else { None }
    }

    /// These, but for the `token_type`, which is about one access token only.
    pub(crate) fn untyped(self) -> Self {
        Map::from_iter(self.owned().filter(|(name, _)| name != TOKEN_TYPE)).into()
    }

    pub(crate) fn get(&self, name: &str) -> Option<&str> {
        self.iter().find(|(key, _)| *key == name).map(|(_, value)| value)
    }

    /// These, with `newer` added or put in their place.
    pub(crate) fn updated(self, newer: impl IntoIterator<Item = (String, String)>) -> Self {
        let mut all = Vec::from_iter(Map::from_iter(self.owned().chain(newer)));
        // Smallest first, so that a huge field cannot push out a base URL.
        let size = |(name, value): &(String, String)| name.len() + value.len() + 16;
        all.sort_by_key(size);
        let mut total = 0;
        let fits = |field: &(String, String)| {
            total += size(field);
            total <= MAX_BYTES
        };
        Map::from_iter(all.into_iter().take_while(fits)).into()
    }

    fn iter(&self) -> impl Iterator<Item = (&str, &str)> {
        self.pairs.iter().map(|(name, value)| (&**name, &**value))
    }

    fn owned(&self) -> impl Iterator<Item = (String, String)> {
        self.iter().map(|(name, value)| (name.into(), value.into()))
    }
}

impl From<Map> for Fields {
    fn from(map: Map) -> Self {
        let is_bound = |kind: &String| PROOF_TYPES.iter().any(|it| kind.eq_ignore_ascii_case(it));
        Self {
            needs_proof: map.get(TOKEN_TYPE).is_some_and(is_bound),
            pairs: map.into_iter().map(|(name, value)| (name.into(), value.into())).collect(),
        }
    }
}

impl From<Fields> for Map {
    fn from(fields: Fields) -> Self {
        fields.owned().collect()
    }
}
