//! Pages of accounts.

use std::{fmt, time::Duration};

use tokenkeeper_core::machine::Record;

use crate::driver::Credential;
use crate::runtime::join_all;
use crate::setup::Setup;
use crate::store::{self, AnyStore, Layout};
use crate::{Error, Keeper};

const LOADS_AT_ONCE: usize = 64;

/// One page from [`Accounts::list`](crate::Accounts::list).
#[derive(Clone)]
#[non_exhaustive]
pub struct AccountPage {
    /// Those that are signed out too, until they are purged.
    pub accounts: Vec<StoredAccount>,
    /// The cursor of the next page; `None` on the last.
    pub next: Option<String>,
}

/// An account as the store has it.
#[derive(Clone)]
pub struct StoredAccount {
    pub(super) key: Option<String>,
    pub(super) hash: String,
    pub(super) record: Record<()>,
    error: Option<Error>,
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

    /// Why its record cannot be read, as with a wrong encryption key.
    pub fn error(&self) -> Option<&Error> {
        self.error.as_ref()
    }

    /// Whether it is known to have a grant that the server has not refused. Before you ask its
    /// user to sign in again, see that it has no [`error`](Self::error).
    pub fn is_signed_in(&self) -> bool {
        self.record.is_signed_in()
    }

    /// When its credential was last obtained, since the Unix epoch.
    pub fn refreshed_at(&self) -> Option<Duration> {
        self.record.credential.map(|()| self.record.issued_at)
    }

    pub(super) fn short_hash(&self) -> u64 {
        store::short_hash(self.hash.as_bytes())
    }
}

/// A key may be a caller's token, and so may a cursor.
impl fmt::Debug for AccountPage {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("AccountPage")
            .field("accounts", &self.accounts)
            .field("has_next", &self.next.is_some())
            .finish()
    }
}

impl fmt::Debug for StoredAccount {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("StoredAccount")
            .field("hash", &self.hash)
            .field("record", &self.record)
            .field("error", &self.error)
            .finish_non_exhaustive()
    }
}

impl AccountPage {
    /// The failure of a store that has loaded none of several records, and so is down.
    pub(super) fn outage(&self) -> Option<&Error> {
        let failures =
            self.accounts.iter().map(|it| it.error().filter(|it| it.record_fault().is_none()));
        let failures: Vec<_> = failures.collect::<Option<_>>()?;
        failures.get(1).copied()
    }
}

pub(super) async fn stored<T: Credential>(
    setup: &Setup<T>,
    store: &dyn AnyStore,
    layout: &Layout<T>,
    hashes: &[String],
) -> Vec<StoredAccount> {
    // One load that hangs must leave time for the rest of its page.
    let span = setup.env.policy.wait_timeout / 2;
    let mut accounts = Vec::new();
    for group in hashes.chunks(LOADS_AT_ONCE) {
        let loads = group
            .iter()
            .map(|hash| store::within(&*setup.env.runtime, span, layout.peek(store, hash)));
        for (hash, found) in group.iter().zip(join_all(loads).await) {
            let ((key, record), error) = match found {
                Ok(None) => continue,
                Ok(Some(peeked)) => (peeked, None),
                Err(error) => ((None, Record::new(0, 0)), Some(error)),
            };
            accounts.push(StoredAccount { key, hash: hash.clone(), record, error });
        }
    }
    accounts
}

pub(super) fn in_memory<T: Credential>(keepers: &[Keeper<T>], limit: usize) -> AccountPage {
    let describe = |keeper: &Keeper<T>| {
        let key = keeper.driver.name()?;
        let record = keeper.driver.state.lock().machine.record().clone();
        let credential = record.credential.as_ref().map(drop);
        let record = record.with_credential(credential);
        Some(StoredAccount {
            key: Some(key.to_string()),
            hash: store::key(key.as_bytes()),
            record,
            error: None,
        })
    };
    let accounts = Vec::from_iter(keepers.iter().filter_map(describe));
    let next = accounts.last().filter(|_| accounts.len() >= limit).and_then(|it| it.key.clone());
    AccountPage { accounts, next }
}
