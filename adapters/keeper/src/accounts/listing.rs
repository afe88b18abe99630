//! Pages of accounts.

use std::{fmt, sync::Arc};

use super::{Accounts, StoredAccount};
use crate::driver::{Account, Credential, Driver, refresher::Issuer, waiting::look_up};
use crate::runtime::join_all;
use crate::setup::Setup;
use crate::store::{self, AnyStore, Layout};
use crate::{Error, Keeper, Reauth, RecordFault};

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

/// A key may be a caller's token, and so may a cursor.
impl fmt::Debug for AccountPage {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("AccountPage")
            .field("accounts", &self.accounts)
            .field("has_next", &self.next.is_some())
            .finish()
    }
}

impl AccountPage {
    /// The failure of a store that has loaded none of several records, and so is down.
    pub(super) fn outage(&self) -> Option<&Error> {
        let failures = self.accounts.iter().map(|it| {
            it.error().filter(|_| it.key().is_none()).filter(|it| it.record_fault().is_none())
        });
        let failures: Vec<_> = failures.collect::<Option<_>>()?;
        failures.get(1).copied()
    }
}

/// How far a listing reads each record.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Depth {
    /// Enough to say when it was refreshed. No account's provider is asked for.
    Times,
    /// As a call for its account would.
    Whole,
}

/// # Listing
impl<T: Send + Sync + 'static> Accounts<T> {
    /// A page of about `limit` accounts from the store, or without one, from memory. Pass `None`
    /// for the first page, and then each page's [`next`](AccountPage::next).
    ///
    /// They come in no useful order. A page may be short or empty, and an account may be on two.
    ///
    /// # Errors
    ///
    /// If the store is down, or cannot list. A record that cannot be read is its
    /// [account's error](StoredAccount::error).
    pub async fn list(&self, cursor: Option<&str>, limit: usize) -> Result<AccountPage, Error> {
        let page = self.in_time(self.page(cursor, limit, Depth::Whole)).await?;
        page.outage().cloned().map_or(Ok(page), Err)
    }

    pub(super) async fn page(
        &self,
        cursor: Option<&str>,
        limit: usize,
        depth: Depth,
    ) -> Result<AccountPage, Error> {
        let setup = looked_up(self.0.setup.for_another(), Account::Default).await?;
        let mut accounts = Vec::new();
        let Some((backend, layout)) =
            setup.env.backend.as_ref().zip(setup.audiences[0].layout.as_ref())
        else {
            let keepers = self.0.table.lock().page(cursor, limit.max(1));
            for group in keepers.chunks(LOADS_AT_ONCE) {
                accounts.extend(join_all(group.iter().map(|it| in_memory(it, depth))).await);
            }
            let last = accounts.last().filter(|_| accounts.len() >= limit);
            return Ok(AccountPage { next: last.and_then(|it| it.key.clone()), accounts });
        };
        let (mut hashes, next) = self.in_time(backend.store.list(cursor, limit.max(1))).await?;
        hashes.retain(|key| store::is_account_key(key));
        for group in hashes.chunks(LOADS_AT_ONCE) {
            let reads = group.iter().map(|hash| self.read(&*backend.store, layout, hash, depth));
            accounts.extend(join_all(reads).await.into_iter().flatten());
        }
        Ok(AccountPage { accounts, next })
    }

    /// `None` if the record is gone, or is an account's second one.
    async fn read(
        &self,
        store: &dyn AnyStore,
        layout: &Layout<T>,
        hash: &str,
        depth: Depth,
    ) -> Option<StoredAccount> {
        let env = &self.0.setup.env;
        let mut account = StoredAccount::new(hash.into());
        let read = async {
            let Some(bytes) = store.load(hash, env.policy.max_document).await? else {
                return Ok(None);
            };
            let Some(peeked) = layout.peek(hash, &bytes)? else { return Ok(None) };
            (account.key, account.record) = peeked;
            Ok(Some(bytes))
        };
        // One load that hangs must leave time for the rest of its page.
        let result = match store::within(&*env.runtime, env.policy.wait_timeout / 2, read).await {
            Ok(None) => return None,
            Ok(Some(bytes)) if depth == Depth::Whole => self.examine(&mut account, &bytes).await,
            other => other.map(drop),
        };
        account.error = result.err().map(|error| error.at(&store.describe(hash)));
        Some(account)
    }

    async fn examine(&self, account: &mut StoredAccount, bytes: &[u8]) -> Result<(), Error> {
        let setup = account.key().map_or_else(|| self.0.setup.for_another(), |key| self.setup(key));
        let setup = looked_up(setup, Account::Hashed(account.hash().into())).await?;
        if let Some(fault) = &setup.fault {
            return Err(fault.clone());
        }
        let Some(layout) = &setup.audiences[0].layout else { return Ok(()) };
        let issuer = setup.refresher.issuer();
        let decode = || layout.decode(bytes, issuer.and_then(Issuer::binding));
        let mut decoded = decode();
        let is_foreign = |it: &Result<_, Error>| {
            it.as_ref().is_err_and(|it| it.record_fault() == Some(RecordFault::Foreign))
        };
        // A record that was made for an endpoint is ours if our issuer publishes that endpoint.
        if let Some(issuer) = issuer.filter(|it| it.binding().is_none() && is_foreign(&decoded)) {
            issuer.discover(account.key()).await?;
            decoded = decode();
        }
        // With no key, there is no telling which provider its account has.
        let has_other_provider = account.key.is_none() && self.0.resolve.is_some();
        match decoded {
            Ok(record) => account.describe(&setup, record),
            Err(_) if has_other_provider => {
                let reauth = Reauth::of(&account.record, true, setup.env.runtime.now());
                account.reauth = reauth.filter(|it| it.since.is_some());
            }
            Err(error) if error.record_fault() == Some(RecordFault::OtherSettings) => {
                account.reauth = (!setup.self_service).then(|| Reauth::of_other_settings(&error));
            }
            Err(error) => return Err(error),
        }
        Ok(())
    }
}

async fn looked_up<T: Credential>(
    setup: Arc<Setup<T>>,
    account: Account,
) -> Result<Arc<Setup<T>>, Error> {
    if setup.lookup.is_none() {
        return Ok(setup);
    }
    Ok(Arc::clone(&look_up(&Driver::start(setup, account, None), false).await?.setup))
}

async fn in_memory<T: Credential>(keeper: &Keeper<T>, depth: Depth) -> StoredAccount {
    let mut account = StoredAccount::new(keeper.driver().key());
    account.key = keeper.driver().account_name().map(String::from);
    if depth == Depth::Whole {
        account.error = look_up(keeper.driver(), false).await.err();
    }
    let driver = keeper.driver();
    let record = driver.state.lock().machine.record().clone();
    account.describe(&driver.setup, record);
    account
}
