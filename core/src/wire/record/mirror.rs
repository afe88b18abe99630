//! The records that an app's own file stands for.
//!
//! The file may hold nothing but tokens, and programs that know nothing of us may rewrite it. So we
//! remember the record that it last stood for, and whenever its tokens differ from that, it wins.
//!
//! | The file has                | It stands for                                          |
//! |-----------------------------|--------------------------------------------------------|
//! | bookkeeping for its tokens  | that record, at a revision past ours if they are new   |
//! | the tokens that we know     | the record that we know                                |
//! | another refresh token alone | an exchange that has left our access token as it was   |
//! | other tokens                | a refresh; or a sign-in, if we knew of none            |
//! | no tokens, or it is gone    | a sign-out; or no record at all, if we knew of none    |
//!
//! A cache that is gone or damaged stands for what it last held. Without bookkeeping, the file cannot
//! name its sign-in, so the mirrors of one sign-in's audiences tell each other.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::{fmt, time::Duration};

use super::bookkeeping::{Bookkeeping, Digest, digest};
use super::format::{RecordFormat, precious};
use super::own_format::{OwnFormat, is_blank};
use super::saved::Saved;
use super::view::unmask;
use crate::error::Cause;
use crate::machine::Record;
use crate::wire::credential::tokens::Tokens;
use crate::{Error, Issued, Moment, Policy, RecordFault};

/// How many saves that were never acknowledged are still recognised.
const MAX_WRITTEN: usize = 4;

/// A record, and the digest of the file's tokens that stand for it.
type Seen = (Digest, Record<Tokens>);

/// One machine's memory of one file in an [`OwnFormat`]. Use it in place of a [`RecordFormat`].
#[derive(Default)]
pub struct Mirror {
    seen: Option<Seen>,
    /// Written since, newest first. Any of them may have landed.
    written: Vec<Seen>,
    /// Whether the format has room for it, as the last write showed.
    keeps_bookkeeping: bool,
    /// What a cache is about to hold.
    encoded: Option<Vec<u8>>,
    /// What the siblings had seen when the present read began.
    before_read: Option<Option<Seen>>,
    shared: Arc<Mutex<Shared>>,
}

/// What the mirrors of one sign-in's audiences know together.
#[derive(Default)]
struct Shared {
    /// The latest that any of them has seen.
    seen: Option<Seen>,
    /// What a cache last held.
    cached: Option<Vec<u8>>,
}

impl Shared {
    fn has_changed_since(&self, before: &Option<Seen>) -> bool {
        self.digest() != before.as_ref().map(|(digest, _)| digest)
    }

    fn digest(&self) -> Option<&Digest> {
        self.seen.as_ref().map(|(digest, _)| digest)
    }
}

impl Mirror {
    /// A mirror for another audience of the same sign-in.
    #[must_use]
    pub fn sibling(&self) -> Self {
        Self { shared: Arc::clone(&self.shared), ..Self::default() }
    }

    /// Call this just before you read the file, if there are siblings. What they save or see during
    /// the read may be newer than its bytes, which would otherwise pass for a later change.
    pub fn reading(&mut self) {
        self.before_read = Some(lock(&self.shared).seen.clone());
    }

    /// The record that the file stands for. `bytes` is `None` if there is no file.
    ///
    /// # Errors
    ///
    /// As for [`RecordFormat::decode`].
    pub fn decode(
        &mut self,
        (own, format): (&OwnFormat, &RecordFormat),
        bytes: Option<&[u8]>,
        policy: &Policy,
        now: Moment,
    ) -> Result<Option<Record<Tokens>>, Error> {
        let bytes = bytes.filter(|it| !is_damaged_cache((own, format), it));
        let before = self.before_read.take();
        let is_news = |bytes: &&[u8]| {
            own.read(bytes).is_ok()
                && !before.as_ref().is_some_and(|it| lock(&self.shared).has_changed_since(it))
        };
        let cached = own.is_cache.then(|| self.cache(bytes.filter(is_news)));
        let bytes = bytes.or(cached.as_ref().and_then(Option::as_deref));
        let read = |bytes| match format.check_legible(bytes).and_then(|()| own.read(bytes)) {
            // The file has more in it than our tokens.
            Err(error) if !is_blank(bytes) => Err(precious(error)),
            Err(error) if bytes.is_empty() => Err(error.with_cause(Cause::BlankRecord)),
            result => result,
        };
        let saved = bytes.map(read).transpose()?.unwrap_or_default();
        let digest = digest(&saved);
        let bookkeeping = Bookkeeping::read(format, &saved)?.filter(|it| it.is_for(&digest));
        let mut shared = lock(&self.shared);
        // Bytes that a sibling has overtaken are judged by what was known before, and tell it nothing.
        let mut overtaken =
            before.filter(|it| shared.has_changed_since(it) && shared.digest() != Some(&digest));
        let siblings_seen = overtaken.as_mut().unwrap_or(&mut shared.seen);
        let name = |seen: &Option<Seen>| seen.as_ref().map(|(_, record)| record.sign_in);
        let is_empty = |seen: &Option<Seen>| matches!(seen, Some((None, _)));
        let has_sibling_emptied_it =
            digest.is_none() && is_empty(siblings_seen) && !is_empty(&self.seen);
        if bookkeeping.is_none()
            && (name(siblings_seen) != name(&self.seen) || has_sibling_emptied_it)
        {
            self.seen.clone_from(siblings_seen);
            // A file with no tokens shows that sign-out, and not our save of a token that it cannot hold.
            self.written.retain(|(digest, record)| digest.is_some() || record.credential.is_none());
        }
        // A save may leave the tokens as they were. Only its bookkeeping can then show that it landed.
        let has_new_tokens =
            self.seen.as_ref().and_then(|(seen, _)| seen.as_ref()) != digest.as_ref();
        let has_landed = |(written, record): &Seen| match &bookkeeping {
            _ if *written != digest => false,
            Some(bookkeeping) => !bookkeeping.is_before(record),
            None => has_new_tokens || !self.keeps_bookkeeping,
        };
        if let Some(index) = self.written.iter().position(has_landed) {
            self.seen = self.written.drain(..).nth(index);
        }
        let is_known = self.seen.as_ref().is_some_and(|(seen, _)| *seen == digest);
        let last = self.seen.take().map(|(_, record)| record);

        let tokens = saved.tokens.clone().map(|tokens| Issued::from(tokens).credential);
        let has_access_token = tokens.as_ref().is_some_and(|it| it.access_token().is_some());
        let mut record = match (bookkeeping, &last) {
            (Some(bookkeeping), _) => bookkeeping.into_record(tokens),
            (None, Some(last)) if is_known => last.clone(),
            (None, None) if digest.is_none() => return Ok(None),
            (None, Some(last)) if keeps_token(last, &saved) => rotated(last, tokens),
            (None, _) => guess(last.as_ref(), &saved, policy, now).with_credential(tokens),
        };
        if let Some(last) = last.as_ref().filter(|last| last.sign_in == record.sign_in) {
            record.revision = record.revision.max(last.revision.saturating_add((!is_known).into()));
        }
        // The file may lack some of what we saved. But if it lacks the access token, a later record
        // with the same refresh token is about another one.
        let is_same_token =
            |last: &Record<Tokens>| has_access_token || last.version() == record.version();
        if let Some(last) = last.filter(|last| is_known && is_same_token(last)) {
            record.credential = last.credential;
        }
        let must_refresh = |it: &Tokens| {
            it.access_token().is_none() && it.cookies().is_empty() && it.refresh_token().is_some()
        };
        if record.credential.as_ref().is_some_and(must_refresh) {
            record.refresh_at = None;
            record.expires_at = Some(Duration::ZERO);
        }
        self.seen = Some((digest, record.clone()));
        siblings_seen.clone_from(&self.seen);
        Ok(Some(record))
    }

    /// The store has taken the bytes that were last encoded.
    pub fn saved(&mut self) {
        if let Some(written) = self.written.drain(..).next() {
            self.seen = Some(written);
            lock(&self.shared).seen.clone_from(&self.seen);
        }
        if let Some(bytes) = self.encoded.take() {
            self.cache(Some(&bytes));
        }
    }

    /// The file's new bytes. Call [`saved`](Self::saved) once the store has them.
    ///
    /// # Errors
    ///
    /// If the app's function fails, or would lose the refresh token.
    pub fn encode(
        &mut self,
        (own, format): (&OwnFormat, &RecordFormat),
        record: &Record<Tokens>,
        previous: Option<&[u8]>,
    ) -> Result<Vec<u8>, Error> {
        let previous = previous.filter(|it| !is_damaged_cache((own, format), it));
        let mut record = record.clone();
        unmask(&mut record);
        // A service may have only a further audience's token so far, for which no format has room.
        let is_kept =
            |it: &Tokens| it.extras().audiences.is_empty() || it.secrets().next().is_some();
        let mut saved = Saved::new(record.credential.clone().filter(is_kept));
        saved.expires_at = record.expires_at.filter(|_| saved.tokens.is_some());
        // The digest is of what the format keeps, which only a trial can tell.
        let digest = digest(&own.write(previous, &saved)?.1);
        let replaced = previous.and_then(|bytes| own.read(bytes).ok());
        saved.bookkeeping =
            Some(Bookkeeping::write(format, record.clone(), digest.clone(), replaced.as_ref())?);
        let (bytes, kept) = own.write(previous, &saved)?;
        format.check_size(&bytes)?;
        self.keeps_bookkeeping = kept.bookkeeping.is_some();
        self.written.insert(0, (digest, record));
        self.written.truncate(MAX_WRITTEN);
        self.encoded = own.is_cache.then(|| bytes.clone());
        Ok(bytes)
    }

    /// Notes any `bytes`, and gives the latest.
    fn cache(&self, bytes: Option<&[u8]>) -> Option<Vec<u8>> {
        let cached = &mut lock(&self.shared).cached;
        *cached = bytes.map(Vec::from).or(cached.take());
        cached.clone()
    }
}

fn lock(shared: &Mutex<Shared>) -> MutexGuard<'_, Shared> {
    shared.lock().unwrap_or_else(PoisonError::into_inner)
}

/// One that is encrypted with another key is not damaged, and is never written over unasked.
fn is_damaged_cache((own, format): (&OwnFormat, &RecordFormat), bytes: &[u8]) -> bool {
    let read = || format.check_legible(bytes).and_then(|()| own.read(bytes));
    own.is_cache && read().is_err_and(|it| it.record_fault().is_some_and(RecordFault::is_damage))
}

/// Whether only the refresh token has changed, as it does in a further audience's exchange.
fn keeps_token(last: &Record<Tokens>, saved: &Saved) -> bool {
    let [old, new] =
        [&last.credential, &saved.tokens].map(|it| it.as_ref().and_then(Tokens::access_token));
    let end = saved.expires_at.or(saved.tokens.clone().and_then(|it| Issued::from(it).expires_at));
    old.is_some() && old == new && end <= last.expires_at
}

/// The record that follows `last`, with the same access token.
fn rotated(last: &Record<Tokens>, tokens: Option<Tokens>) -> Record<Tokens> {
    Record {
        revision: last.revision.saturating_add(1),
        token_age: last.token_age.saturating_add(1),
        credential: tokens.map(|tokens| tokens.inherit(last.credential.as_ref())),
        refusal: None,
        throttle: None,
        ..last.clone()
    }
}

/// The record for a file that has changed with no word of how.
fn guess(
    last: Option<&Record<Tokens>>,
    saved: &Saved,
    policy: &Policy,
    now: Moment,
) -> Record<Tokens> {
    let sign_in = match last {
        // Every process begins with the same name, so that their bookkeeping agrees later.
        None => 1,
        Some(last) if last.credential.is_some() && saved.tokens.is_some() => last.sign_in,
        // Far from the last, since a machine numbers its own sign-ins in a row.
        Some(last) => last.sign_in.wrapping_add(1 << 32),
    };
    let mut record = Record::new(sign_in, 1);
    let issued = saved.tokens.clone().map(Issued::from);
    let (lifetime, end) = issued.map(|it| (it.lifetime, it.expires_at)).unwrap_or_default();
    // A span alone gives no end, since the file may be old.
    let stated = lifetime.filter(Duration::is_zero).or(end);
    record.issued_at = now.wall();
    record.expires_at = saved.expires_at.into_iter().chain(stated).min();
    record.refresh_at = record.expires_at.map(|end| {
        let whole = end.saturating_sub(now.wall()).max(lifetime.unwrap_or_default());
        end.saturating_sub(policy.refresh_margin.min(whole / 4))
    });
    record
}

impl fmt::Debug for Mirror {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Mirror").finish_non_exhaustive()
    }
}
