//! Text as editors, shells and environment variables leave it.

use std::borrow::Cow;

use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD};

const BYTE_ORDER_MARK: char = '\u{feff}';

/// Decodes UTF-8 or UTF-16, with or without a byte-order mark. `None` if it is neither.
pub fn decode(bytes: &[u8]) -> Option<Cow<'_, str>> {
    let (units, from_bytes): (_, fn([u8; 2]) -> u16) = match bytes {
        [0xff, 0xfe, rest @ ..] => (rest, u16::from_le_bytes),
        [0xfe, 0xff, rest @ ..] => (rest, u16::from_be_bytes),
        // Our files begin with ASCII, so a zero byte gives unmarked UTF-16 away.
        [1..=127, 0, ..] => (bytes, u16::from_le_bytes),
        [0, 1..=127, ..] => (bytes, u16::from_be_bytes),
        _ => {
            return Some(
                std::str::from_utf8(bytes).ok()?.trim_start_matches(BYTE_ORDER_MARK).into(),
            );
        }
    };
    let units = units.chunks(2).map(|pair| pair.try_into().ok().map(from_bytes));
    let units: Vec<u16> = units.collect::<Option<_>>()?;
    String::from_utf16(&units).ok().map(Cow::Owned)
}

/// Strips what a file adds around an id, a URL or a generated secret.
pub(crate) fn tidy(text: &str) -> &str {
    text.trim_start_matches(BYTE_ORDER_MARK).trim()
}

/// The same for a password, whose outer spaces may be its own.
pub(crate) fn tidy_password(text: &str) -> &str {
    text.trim_start_matches(BYTE_ORDER_MARK).trim_end_matches(['\r', '\n'])
}

pub(crate) fn form_encode(text: &str) -> String {
    form_urlencoded::byte_serialize(text.as_bytes()).collect()
}

/// A short text by which a record recognises secrets that it must not hold.
pub(crate) fn digest<'a>(texts: impl IntoIterator<Item = &'a str>) -> String {
    let mut hash = hmac_sha256::Hash::new();
    for text in texts {
        hash.update(text);
        // UTF-8 never has this byte.
        hash.update([0xff]);
    }
    URL_SAFE_NO_PAD.encode(&hash.finalize()[..15])
}
