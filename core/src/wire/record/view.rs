//! One record for several audiences (G13).
//!
//! Each audience has a machine of its own, and they share a store as processes do. A stored record
//! has the grant, the main token where the first release expects it, and the others beside
//! it. Each machine sees the grant and its own token, as if there were no other.

use std::{mem, time::Duration};

use super::format::millis;
use crate::Issued;
use crate::machine::Record;
use crate::wire::credential::audience_token::{AudienceToken, MainRevision};
use crate::wire::credential::tokens::Tokens;

/// Tokens for settings that are no longer used must not pile up.
const MAX_AUDIENCE_TOKENS: usize = 64;

/// One audience's part of the records that several share. [`Protocol::view`](crate::wire::Protocol)
/// gives it.
#[derive(Clone, Debug)]
pub struct View {
    /// `None` for the main audience.
    pub(crate) key: Option<String>,
}

impl View {
    /// What this audience's machine is to load.
    pub fn extract(&self, mut record: Record<Tokens>) -> Record<Tokens> {
        unmask(&mut record);
        let main_revision = record.token_revision();
        let Some(tokens) = &mut record.credential else { return record };
        let mut further_tokens = tokens.change_extras(|it| mem::take(&mut it.audiences));
        let revision = match self.key.as_ref().map(|key| further_tokens.remove(key)) {
            None => main_revision,
            Some(None) => {
                tokens.swap_token(Default::default());
                record.refresh_at = None;
                record.expires_at = Some(Duration::ZERO);
                0
            }
            Some(Some(own)) => {
                tokens.swap_token((Some(own.access_token), own.fields));
                record.issued_at = Duration::from_millis(own.issued_at_ms);
                record.refresh_at = own.refresh_at_ms.map(Duration::from_millis);
                record.expires_at = own.expires_at_ms.map(Duration::from_millis);
                own.revision
            }
        };
        record.token_age = record.revision.saturating_sub(revision);
        record
    }

    /// What to store when this audience's machine saves `record` over `stored`.
    pub fn merge(
        &self,
        mut record: Record<Tokens>,
        stored: Option<Record<Tokens>>,
    ) -> Record<Tokens> {
        let Some(mut tokens) = record.credential.take() else { return record };
        // Tokens that are bound to a key are of no use once another takes its place.
        let is_usable =
            |old: &Tokens| old.dpop_key().is_none_or(|key| Some(key) == tokens.dpop_key());
        let stored = stored.filter(|it| {
            it.sign_in == record.sign_in && it.credential.as_ref().is_some_and(is_usable)
        });
        let others = stored.as_ref().and_then(|it| it.credential.as_ref());
        let mut further_tokens = others.map(|it| it.extras().audiences.clone()).unwrap_or_default();
        let mut main_revision = record.token_revision();

        if let Some(key) = &self.key {
            let mut main =
                stored.map_or_else(|| no_token(&record), |it| Self { key: None }.extract(it));
            let main_token = main.credential.as_mut().map(|it| it.swap_token(Default::default()));
            if let (Some(access_token), fields) = tokens.swap_token(main_token.unwrap_or_default())
            {
                let own = AudienceToken {
                    access_token,
                    fields,
                    revision: record.token_revision(),
                    issued_at_ms: millis(record.issued_at),
                    refresh_at_ms: record.refresh_at.map(millis),
                    expires_at_ms: record.expires_at.map(millis),
                };
                further_tokens.insert(key.clone(), own);
            }
            main_revision = main.token_revision();
            record.issued_at = main.issued_at;
            record.refresh_at = main.refresh_at;
            record.expires_at = main.expires_at;
        }
        let oldest = further_tokens
            .values()
            .map(|it| it.revision)
            .min()
            .filter(|_| further_tokens.len() > MAX_AUDIENCE_TOKENS);
        further_tokens.retain(|_, it| Some(it.revision) != oldest);
        tokens.change_extras(|extras| extras.audiences = further_tokens);
        record.token_age = record.revision.saturating_sub(main_revision);
        record.credential = Some(tokens);
        mask(&mut record);
        record
    }

    /// What this audience's machine starts from, given the user's seed.
    pub fn seed(&self, seed: Issued<Tokens>) -> Issued<Tokens> {
        if self.key.is_none() {
            return seed;
        }
        let mut tokens = seed.credential;
        tokens.swap_token(Default::default());
        Issued::new(tokens).expires_in(Duration::ZERO)
    }
}

/// Makes a main token that is older than its record look expired to a reader that knows no
/// audiences, and notes its true age and expiry beside it.
pub(super) fn mask(record: &mut Record<Tokens>) {
    let revision = record.token_revision();
    let Some(tokens) = record.credential.as_mut().filter(|_| record.token_age > 0) else { return };
    let expires_at_ms = record.expires_at.replace(Duration::ZERO).map(millis);
    let main = MainRevision { at: record.revision, revision, expires_at_ms };
    tokens.change_extras(|extras| extras.main_revision = Some(main));
    record.token_age = 0;
}

/// Undoes [`mask`].
pub(super) fn unmask(record: &mut Record<Tokens>) {
    let Some(tokens) = &mut record.credential else { return };
    let main = tokens.change_extras(|extras| extras.main_revision.take());
    if let Some(main) = main.filter(|it| it.at == record.revision) {
        record.expires_at = main.expires_at_ms.map(Duration::from_millis);
        record.token_age = record.revision.saturating_sub(main.revision);
    }
}

/// The main audience's record, when a further one is the first to save.
fn no_token(first: &Record<Tokens>) -> Record<Tokens> {
    let issued_at = first.issued_at;
    let expires_at = Some(Duration::ZERO);
    Record { issued_at, expires_at, ..Record::new(first.sign_in, 0) }
}
