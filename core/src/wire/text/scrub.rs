//! Keeps secrets out of errors. Some servers repeat a token in their complaint about it.

use super::encoding::form_encode;

const BLANK: &str = "[secret]";
/// A word that shares this many bytes in a row with a secret is a piece of it.
const PIECE: usize = 12;
const MAX_SUMMARY: usize = 300;

#[derive(Clone, Default)]
pub(crate) struct Secrets(Vec<String>);

impl Secrets {
    pub(crate) fn add(&mut self, secret: &str) {
        let escaped = serde_json::Value::from(secret).to_string();
        let spellings = [secret, &form_encode(secret), escaped.trim_matches('"')];
        self.0.extend(spellings.into_iter().filter(|text| !text.is_empty()).map(str::to_owned));
        // Longest first, so that a secret that contains another is blanked whole.
        self.0.sort_by(|a, b| b.len().cmp(&a.len()).then_with(|| a.cmp(b)));
        self.0.dedup();
    }

    /// `text` without any whole secret.
    pub(crate) fn blank(&self, text: &str) -> String {
        // A one-byte stand-in keeps a short secret from matching inside an earlier blank.
        let marked = self.0.iter().fold(text.replace('\0', " "), |text, s| text.replace(s, "\0"));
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

    fn leaks(&self, word: &str) -> bool {
        let mut pieces = (0..word.len()).filter_map(|start| word.get(start..start + PIECE));
        pieces.any(|piece| self.0.iter().any(|secret| secret.contains(piece)))
    }
}
