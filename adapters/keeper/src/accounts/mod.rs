//! Many accounts on one client and one store.

mod providers;
mod stored;
mod table;

use std::{fmt, sync::Arc};

pub use keep_alive::KeepAliveReport;
pub use listing::AccountPage;
use providers::Providers;
pub use stored::StoredAccount;
use table::Table;
use tokenkeeper_core::machine::{Event, Slots};

use crate::driver::fleet::Fleet;
use crate::driver::limiter::Limiter;
use crate::driver::waiting::{self, ask, look_up};
use crate::driver::{Account, Credential, Driver};
use crate::setup::Setup;
use crate::sync::watched::Mutex;
use crate::{AccountChanges, Error, ErrorKind, Keeper, Provider, Tokens, store};

const MAX_HASHES_SHOWN: usize = 10;

type Resolve<T> = dyn Fn(&str) -> Result<Setup<T>, Error> + Send + Sync;

/// One keeper for each key, all with the same refresher, HTTP client, store and settings.
///
/// An idle account has no task or timer, and one account's failure never delays another. However
/// many need a token at once, their calls to the endpoint are
/// [bounded](crate::Policy::max_concurrent_exchanges), and an endpoint that fails is spared by
/// all. A key is only data: any two different strings name different records.
///
/// Make one with [`Keeper::accounts`], and clone it to share it.
///
/// ```
/// # use tokenkeeper::{Error, Keeper, Tokens};
/// # async fn example(keeper: Keeper, tokens: Tokens) -> Result<(), Error> {
/// let accounts = keeper.accounts(10_000);
/// accounts.get("customer-7").sign_in(tokens).await?;
/// let token = accounts.get("customer-7").token().await?;
/// # Ok(()) }
/// ```
pub struct Accounts<T: Send + Sync + 'static = Tokens>(Arc<Inner<T>>);

struct Inner<T: Send + Sync + 'static> {
    setup: Arc<Setup<T>>,
    fleet: Arc<Fleet>,
    /// For accounts that each have a provider of their own.
    resolve: Option<Box<Resolve<T>>>,
    table: Mutex<Table<T>>,
}

/// # Many accounts
impl<T: Send + Sync + 'static> Keeper<T> {
    /// A new, empty set of accounts that are set up like this keeper, but for its seed.
    ///
    /// Past `capacity`, the least recently used accounts that are safe to forget are evicted;
    /// see [`Accounts::evict`].
    pub fn accounts(&self, capacity: usize) -> Accounts<T> {
        let fleet = Fleet::new(None);
        let setup = Arc::new(self.driver().setup.in_fleet(Arc::clone(&fleet)));
        Accounts::new(setup, fleet, None, capacity)
    }
}

impl Keeper {
    /// [`accounts`](Self::accounts) that each have their own token endpoint or client. They share
    /// this keeper's HTTP client, store and policy. What a provider sets about its API, such as a
    /// base URL, counts in a client's `with_keeper`.
    ///
    /// `provider` gets an account's key when that comes into memory or is listed, and must not block for long.
    /// To read a database, it can return a [lazy](Provider::lazy) one.
    /// If it fails, or this keeper has a refresher of your own, that account's calls fail.
    pub fn accounts_with(
        &self,
        capacity: usize,
        provider: impl Fn(&str) -> Result<Provider, Error> + Send + Sync + 'static,
    ) -> Accounts {
        let env = &self.driver().setup.env;
        let overall = Limiter::new(Slots::overall(Arc::clone(&env.policy)), &env.runtime);
        let fleet = Fleet::new(Some(overall));
        let setup = Arc::new(self.driver().setup.in_fleet(Arc::clone(&fleet)));
        let providers = Arc::new(Providers::new(Arc::clone(&setup)));
        let resolve = Box::new(move |key: &str| providers.setup(provider(key)?));
        Accounts::new(setup, fleet, Some(resolve), capacity)
    }
}

impl<T: Send + Sync + 'static> Accounts<T> {
    fn new(
        setup: Arc<Setup<T>>,
        fleet: Arc<Fleet>,
        resolve: Option<Box<Resolve<T>>>,
        capacity: usize,
    ) -> Self {
        Self(Arc::new(Inner { setup, fleet, resolve, table: Mutex::new(Table::new(capacity)) }))
    }

    /// The keeper for `key`, made now if there is none. It does no I/O.
    pub fn get(&self, key: &str) -> Keeper<T> {
        if let Some(keeper) = self.0.table.lock().touch(key) {
            return keeper;
        }
        // Made outside the lock, since that calls the store. If another thread wins the race,
        // this one is dropped unused.
        let key = Arc::<str>::from(key);
        let new =
            Keeper::new(Driver::start(self.setup(&key), Account::Named(Arc::clone(&key)), None));
        if new.driver.setup.fault.is_some() {
            return new;
        }
        let mut table = self.0.table.lock();
        let _evicted = table.sweep();
        let keeper = table.insert(key, &new);
        drop(table);
        keeper
    }

    /// Forgets the account if that loses nothing, and returns whether it did.
    ///
    /// It stays while anyone holds its keeper or listens to it, while a renewal is under way or
    /// backing off, and while memory has the only copy of its sign-in, or of a token that an outage
    /// kept `revoke` from revoking.
    pub fn evict(&self, key: &str) -> bool {
        let evicted = self.0.table.lock().evict(key);
        evicted.is_some()
    }

    /// Signs the account out, and forgets it unless someone holds its keeper. The store keeps a
    /// record of the sign-out, so that no other process can undo it.
    ///
    /// # Errors
    ///
    /// As for [`Keeper::sign_out`].
    ///
    /// # Cancel safety
    ///
    /// Once polled, the sign-out goes on if this future is dropped.
    pub async fn remove(&self, key: &str) -> Result<(), Error> {
        let keeper = self.get(key);
        keeper.sign_out().await?;
        for driver in &keeper.driver.all_audiences() {
            ask(driver, Event::Load).await;
        }
        drop(keeper);
        self.evict(key);
        Ok(())
    }

    /// [Removes](Self::remove) the account, and deletes its record.
    ///
    /// This is safe if every process sets [`Policy::max_staleness`](crate::Policy), and the record is no
    /// [cache](crate::store::OwnFormat::cache). Otherwise one that
    /// has the account in memory, and has not heard of the sign-out, would write its tokens back. So
    /// then remove first, and purge after each process has restarted or dropped the account.
    ///
    /// # Errors
    ///
    /// If the store fails or cannot delete, or the account has signed in again meanwhile.
    ///
    /// # Cancel safety
    ///
    /// Dropping this future may leave the account removed and its record in place.
    pub async fn purge(&self, key: &str) -> Result<(), Error> {
        let driver = Arc::clone(look_up(&self.get(key).driver, true).await?);
        self.remove(key).await?;
        let Some(mut transaction) = driver.transaction() else { return Ok(()) };
        let delete = async {
            transaction.lock(Some(&self.0.fleet.lock_permits)).await?;
            if transaction.load().await?.is_some_and(|record| record.credential.is_some()) {
                let message = "the account has signed in again, so it was not purged";
                return Err(Error::new(ErrorKind::Usage, message));
            }
            transaction.delete().await?;
            transaction.unlock().await;
            Ok(())
        };
        self.in_time(delete).await
    }

    /// The changes of every account from now on, as this process learns of them.
    pub fn changes(&self) -> AccountChanges {
        self.0.fleet.subscribe()
    }

    /// How many accounts are in memory.
    pub fn len(&self) -> usize {
        self.0.table.lock().len()
    }

    /// Whether there are none.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// [Closes](Keeper::close) every account at once, and ends keep-alive. One that comes into memory
    /// later is closed from the start.
    ///
    /// # Errors
    ///
    /// If any is still [unsaved](Self::unsaved) after [`Policy::wait_timeout`](crate::Policy). The
    /// error names them by their [hashes](StoredAccount::hash).
    pub async fn close(&self) -> Result<(), Error> {
        let accounts = self.0.table.lock().close();
        let drivers = Vec::from_iter(accounts.iter().flat_map(Driver::all_audiences));
        let results = waiting::close(&drivers, Event::ClosePatiently).await;
        self.0.fleet.end_changes();
        let Some(first) = results.into_iter().find_map(Result::err) else { return Ok(()) };
        let hashes = Vec::from_iter(accounts.iter().filter(|it| is_unsaved(it)).map(|it| it.key()));
        Err(first.at(&format!(
            "accounts that are unsaved: {} ({}{})",
            hashes.len(),
            hashes[..hashes.len().min(MAX_HASHES_SHOWN)].join(", "),
            if hashes.len() > MAX_HASHES_SHOWN { ", …" } else { "" },
        )))
    }

    /// The keys of the accounts of which memory holds something that the store does not have yet. If the
    /// program exits now, their users may have to sign in again.
    pub fn unsaved(&self) -> Vec<String> {
        let accounts = self.0.table.lock().all();
        accounts.iter().filter(|it| is_unsaved(it)).map(|it| it.label()).collect()
    }

    fn is_closed(&self) -> bool {
        self.0.table.lock().is_closed()
    }

    fn setup(&self, key: &str) -> Arc<Setup<T>> {
        let Inner { setup, resolve, .. } = &*self.0;
        match resolve.as_ref().map(|resolve| resolve(key)) {
            None => setup.for_another(),
            Some(own) => Arc::new(own.unwrap_or_else(|fault| setup.failing(fault))),
        }
    }

    async fn in_time<R>(&self, work: impl Future<Output = Result<R, Error>>) -> Result<R, Error> {
        let setup = &self.0.setup;
        store::within(&*setup.env.runtime, setup.env.policy.wait_timeout, work).await
    }
}

fn is_unsaved<T: Credential>(account: &Arc<Driver<T>>) -> bool {
    account.all_audiences().iter().any(|audience| audience.status().unsaved)
}

impl<T: Send + Sync + 'static> Clone for Accounts<T> {
    fn clone(&self) -> Self {
        Self(Arc::clone(&self.0))
    }
}

impl<T: Send + Sync + 'static> fmt::Debug for Accounts<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Accounts").field("len", &self.len()).finish_non_exhaustive()
    }
}

// These come last, since their methods should in the docs.
mod listing;

mod keep_alive;

#[cfg(not(target_family = "wasm"))]
mod blocking;
