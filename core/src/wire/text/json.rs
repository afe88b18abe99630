//! JSON read one level at a time, so that one odd value cannot spoil its neighbours.
//!
//! A value that is nested too deeply, out of range or badly escaped would fail a whole-document
//! parse, and with it a reply that may hold the only copy of a refresh token.

use std::{borrow::Cow, fmt};

use serde::de::{Deserialize, Deserializer, MapAccess, Visitor};
use serde_json::value::RawValue;

/// The members of an object, in order, repeats included.
pub(crate) fn members(json: &str) -> Option<Vec<(Cow<'_, str>, &RawValue)>> {
    serde_json::from_str::<Members<'_>>(json).ok().map(|members| members.0)
}

/// The items of an array; none if it is not one.
pub(crate) fn items(json: &str) -> impl Iterator<Item = &str> {
    serde_json::from_str::<Vec<&RawValue>>(json).unwrap_or_default().into_iter().map(RawValue::get)
}

/// The value at a `/`-separated path of member names and array indices. `null` is absent.
pub(crate) fn find<'a>(json: &'a str, path: &str) -> Option<&'a str> {
    path.trim_start_matches('/').split('/').try_fold(json, |json, name| {
        let present = |value: &&RawValue| value.get() != "null";
        let value = match members(json) {
            Some(members) => {
                members.into_iter().rfind(|(key, value)| key == name && present(value))?.1
            }
            None => return items(json).nth(name.parse().ok()?).filter(|item| *item != "null"),
        };
        Some(value.get())
    })
}

/// Whether the array at `path` has the string `wanted`. `None` if there is nothing at `path`.
#[cfg(feature = "sign-in")]
pub(crate) fn lists(json: &str, path: &str, wanted: &str) -> Option<bool> {
    find(json, path).map(|list| items(list).any(|item| text(item) == wanted))
}

pub(crate) fn string(json: &str) -> Option<String> {
    // Checked first, since the parser's error would cost more than a parse.
    json.trim_start().starts_with('"').then(|| serde_json::from_str(json).ok())?
}

/// A string's content; any other value as it was written.
pub(crate) fn text(json: &str) -> String {
    string(json).unwrap_or_else(|| json.to_owned())
}

struct Members<'a>(Vec<(Cow<'a, str>, &'a RawValue)>);

impl<'de> Deserialize<'de> for Members<'de> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_map(Members(Vec::new()))
    }
}

impl<'de> Visitor<'de> for Members<'de> {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut map: A) -> Result<Self, A::Error> {
        while let Some((key, value)) = map.next_entry::<&RawValue, &RawValue>()? {
            let name = match key.get() {
                escaped if escaped.contains('\\') => text(escaped).into(),
                plain => plain.trim_matches('"').into(),
            };
            self.0.push((name, value));
        }
        Ok(self)
    }
}
