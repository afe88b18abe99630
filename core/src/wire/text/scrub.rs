//! Keeps secrets out of errors. Some servers repeat a token in their complaint about it.

use std::{error::Error as _, iter, sync::OnceLock};

use serde_json::Value;

use super::encoding::form_encode;
use crate::Error;

const BLANK: &str = "[secret]";
/// A word that shares this many bytes in a row with a secret is a piece of it.
const PIECE: usize = 12;
const MAX_SUMMARY: usize = 300;

#[derive(Clone, Default)]
pub(crate) struct Secrets {
    plain: Vec<String>,
    /// Worked out only for an error, which most calls never have.
    spellings: OnceLock<Vec<String>>,
}

impl Secrets {
    pub(crate) fn add(&mut self, secret: &str) {
        if !self.plain.iter().any(|known| known == secret) {
            self.plain.push(secret.into());
            self.spellings.take();
        }
    }

    /// Adds each value in a JSON or form-encoded body, since any may be a password.
    pub(crate) fn add_values(&mut self, body: &str) {
        /// Shorter ones are too likely to be part of an ordinary word.
        const MIN_BYTES: usize = 4;
        const MAX_VALUES: usize = 192;
        let mut values = match serde_json::from_str(body) {
            Ok(json) => vec![json],
            Err(_) => form_urlencoded::parse(body.as_bytes()).map(|(_, it)| it.into()).collect(),
        };
        let most = self.plain.len() + MAX_VALUES;
        while let Some(value) = values.pop().filter(|_| self.plain.len() < most) {
            match value {
                Value::String(text) if text.len() >= MIN_BYTES => self.add(&text),
                Value::Array(items) => values.extend(items),
                Value::Object(members) => values.extend(members.into_values()),
                _ => {}
            }
        }
    }

    /// `text` without any whole secret.
    pub(crate) fn blank(&self, text: &str) -> String {
        // A one-byte stand-in keeps a short secret from matching inside an earlier blank.
        let marked =
            self.spellings().iter().fold(text.replace('\0', " "), |text, s| text.replace(s, "\0"));
        marked.replace('\0', BLANK)
    }

    /// One short line of `text`, with no piece of a secret either.
    pub(crate) fn summary(&self, text: &str) -> String {
        let short: String = self.blank(text).chars().take(MAX_SUMMARY).collect();
        let words = short.split(|c: char| c.is_whitespace() || c.is_control());
        let words = words.filter(|word| !word.is_empty());
        let words: Vec<_> = words.map(|word| if self.leaks(word) { BLANK } else { word }).collect();
        words.join(" ")
    }

    /// `error` without its source, if any way of printing that would show a piece of a secret.
    pub(crate) fn withhold_source(&self, error: Error) -> Error {
        const MAX_SOURCES: usize = 32;
        const MAX_BYTES: usize = 64 << 10;
        let sources = iter::successors(error.source(), |it| (*it).source()).take(MAX_SOURCES + 1);
        let texts = Vec::from_iter(sources.map(|it| format!("{it} {it:#} {it:?}")));
        let is_safe = |text: &String| {
            text.len() <= MAX_BYTES
                && !self.spellings().iter().any(|secret| text.contains(secret))
                && !self.leaks(text)
        };
        if texts.len() <= MAX_SOURCES && texts.iter().all(is_safe) {
            error
        } else {
            error.without_source()
        }
    }

    fn leaks(&self, word: &str) -> bool {
        let mut pieces = (0..word.len()).filter_map(|start| word.get(start..start + PIECE));
        pieces.any(|piece| self.spellings().iter().any(|secret| secret.contains(piece)))
    }

    /// Each secret as it is, in a form and in JSON.
    fn spellings(&self) -> &[String] {
        self.spellings.get_or_init(|| {
            let spell = |secret: &String| {
                let escaped = Value::from(secret.as_str()).to_string();
                [secret.clone(), form_encode(secret), escaped.trim_matches('"').into()]
            };
            let mut all = Vec::from_iter(self.plain.iter().flat_map(spell));
            all.retain(|text| !text.is_empty());
            // Longest first, so that a secret that contains another is blanked whole.
            all.sort_by(|a, b| b.len().cmp(&a.len()).then_with(|| a.cmp(b)));
            all.dedup();
            all
        })
    }
}
