//! One account of a listing.

use std::{fmt, sync::Arc, time::Duration};

use tokenkeeper_core::machine::Record;

use crate::setup::Setup;
use crate::{Error, Reauth, store};

/// An account as the store has it.
#[derive(Clone)]
pub struct StoredAccount {
    pub(super) key: Option<String>,
    pub(super) hash: String,
    pub(super) record: Record<()>,
    pub(super) error: Option<Error>,
    pub(super) reauth: Option<Reauth>,
    scopes: Vec<String>,
}

impl StoredAccount {
    /// Your key for it. `None` if its record cannot be read, or only the first release has saved it.
    pub fn key(&self) -> Option<&str> {
        self.key.as_deref()
    }

    /// The SHA-256 of that key in hexadecimal, which names it in the store.
    pub fn hash(&self) -> &str {
        &self.hash
    }

    /// Why its record cannot be read or used, as with a wrong encryption key. A call fails in the same way.
    pub fn error(&self) -> Option<&Error> {
        self.error.as_ref()
    }

    /// Whether it is known to have a grant that works. If not, see its [`error`](Self::error) and
    /// [`reauth`](Self::reauth).
    pub fn is_signed_in(&self) -> bool {
        self.record.is_signed_in() && self.error.is_none() && self.reauth.is_none()
    }

    /// Why and since when its user has to sign in again, if they do. A call then fails with
    /// [`NeedsReauth`](crate::ErrorKind::NeedsReauth), at the latest once its token has ended.
    pub fn reauth(&self) -> Option<&Reauth> {
        self.reauth.as_ref()
    }

    /// As for [`Keeper::granted_scopes`](crate::Keeper::granted_scopes).
    pub fn granted_scopes(&self) -> &[String] {
        &self.scopes
    }

    /// When its credential was last obtained, since the Unix epoch.
    pub fn refreshed_at(&self) -> Option<Duration> {
        self.record.credential.map(|()| self.record.issued_at)
    }

    pub(super) fn new(hash: String) -> Self {
        Self {
            key: None,
            hash,
            record: Record::new(0, 0),
            error: None,
            reauth: None,
            scopes: Vec::new(),
        }
    }

    pub(super) fn describe<T>(&mut self, setup: &Setup<T>, record: Record<Arc<T>>) {
        let credential = record.credential.as_deref();
        let is_renewable = credential.is_none_or(|it| setup.refresher.can_renew(it));
        if credential.is_some() || !setup.self_service {
            self.reauth = Reauth::of(&record, is_renewable, setup.env.runtime.now());
        }
        self.scopes = credential.map(|it| setup.refresher.scopes(None, it)).unwrap_or_default();
        let credential = credential.map(drop);
        self.record = record.with_credential(credential);
    }

    pub(super) fn short_hash(&self) -> u64 {
        store::short_hash(self.hash.as_bytes())
    }
}

impl fmt::Debug for StoredAccount {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("StoredAccount")
            .field("hash", &self.hash)
            .field("record", &self.record)
            .field("reauth", &self.reauth)
            .field("error", &self.error)
            .finish_non_exhaustive()
    }
}
