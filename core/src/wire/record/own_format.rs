//! An app's own file format, as two functions of the user's.

use std::{fmt, sync::Arc};

use super::saved::Saved;
use crate::wire::credential::tokens::Tokens;
use crate::wire::text::{encoding, scrub::Secrets};
use crate::{Error, ErrorKind, RecordFault};

type Cause = Box<dyn std::error::Error + Send + Sync>;
type Read = dyn Fn(&[u8]) -> Result<Saved, Cause> + Send + Sync;
type Write = dyn Fn(Option<&[u8]>, &Saved) -> Result<Vec<u8>, Cause> + Send + Sync;

/// An app's own format for its tokens, in place of our record.
#[derive(Clone)]
pub struct OwnFormat {
    read: Arc<Read>,
    write: Arc<Write>,
    pub(super) is_cache: bool,
}

impl OwnFormat {
    /// `read` finds the tokens in a file's bytes. `write` gets the present bytes, if there are any,
    /// and returns them with the tokens replaced; it is how the file's other fields are kept.
    ///
    /// If `read` fails on text with a byte-order mark or in UTF-16, both get it as plain UTF-8.
    pub fn new(
        read: impl Fn(&[u8]) -> Result<Saved, Cause> + Send + Sync + 'static,
        write: impl Fn(Option<&[u8]>, &Saved) -> Result<Vec<u8>, Cause> + Send + Sync + 'static,
    ) -> Self {
        Self { read: Arc::new(read), write: Arc::new(write), is_cache: false }
    }

    /// Says that the file is a mere cache. If it is deleted or cannot be read, a keeper goes on with
    /// what it last knew, and its next token replaces the file. Otherwise a deletion is a sign-out.
    ///
    /// Processes share a refresh token through the file alone. So one that has not seen another's last
    /// refresh when the file is deleted is left with a spent token.
    #[must_use]
    pub fn cache(self) -> Self {
        Self { is_cache: true, ..self }
    }

    pub(super) fn read(&self, bytes: &[u8]) -> Result<Saved, Error> {
        (self.read)(&self.legible(bytes)).map_err(|cause| {
            failed("it is not in the app's format", &cause, &[], bytes)
                .with_record_fault(RecordFault::Damaged)
        })
    }

    /// Writes `saved`, and returns that with what it reads back as.
    pub(super) fn write(
        &self,
        previous: Option<&[u8]>,
        saved: &Saved,
    ) -> Result<(Vec<u8>, Saved), Error> {
        let old = previous.filter(|bytes| !is_blank(bytes));
        let secrets = Vec::from_iter(saved.tokens.iter().flat_map(Tokens::secrets));
        let bytes = (self.write)(old.map(|bytes| self.legible(bytes)).as_deref(), saved);
        let bytes = bytes.map_err(|cause| {
            failed("the app's format cannot be written", &cause, &secrets, old.unwrap_or_default())
        })?;
        let back = self.read(&bytes).ok().filter(|back| grant(back) == grant(saved));
        let message = "what the format's write function gives does not read back with the same \
                       refresh token; fix the two functions";
        Ok((bytes, back.ok_or_else(|| Error::new(ErrorKind::Store, message))?))
    }

    fn legible(&self, bytes: &[u8]) -> Vec<u8> {
        let text = encoding::decode(bytes).filter(|text| text.as_bytes() != bytes);
        let text = text.filter(|_| (self.read)(bytes).is_err());
        text.map_or_else(|| bytes.into(), |text| text.into_owned().into())
    }
}

pub(super) fn is_blank(bytes: &[u8]) -> bool {
    encoding::decode(bytes).is_some_and(|text| text.trim().is_empty())
}

/// What must survive a save: the refresh token, or that there is no sign-in.
fn grant(saved: &Saved) -> Option<Option<&str>> {
    saved.tokens.as_ref().map(Tokens::refresh_token)
}

/// A parser's message may quote the file.
fn failed(what: &str, cause: &Cause, tokens: &[&str], file: &[u8]) -> Error {
    let mut secrets = Secrets::default();
    let file = encoding::decode(file).unwrap_or_else(|| String::from_utf8_lossy(file));
    tokens.iter().for_each(|token| secrets.add(token));
    let message = cause.to_string();
    let quoted = message.split(['"', '`', '\'']).skip(1).step_by(2);
    quoted.filter(|it| it.len() > 3 && file.contains(it)).for_each(|it| secrets.add(it));
    secrets.add(&file);
    Error::new(ErrorKind::Store, format!("{what}: {}", secrets.summary(&message)))
}

impl fmt::Debug for OwnFormat {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("OwnFormat").finish_non_exhaustive()
    }
}
