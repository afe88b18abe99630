//! What an operator does to a store's server in a normal week, and what that server may be set to.

mod postgres;
mod redis;

use std::collections::{BTreeSet, HashMap};
use std::sync::{Arc, Mutex};

use futures_lite::future::block_on;
use tokenkeeper::store::Store;
use tokenkeeper::{Accounts, Error, ErrorKind, Issued, Keeper, Refresh};
use tokio::sync::{OwnedRwLockWriteGuard, RwLock};

/// An authorization server whose grants are single-use. A grant is its own serial number.
#[derive(Clone, Default)]
struct Rotating(Arc<Mutex<Books>>);

#[derive(Default)]
struct Books {
    serials: HashMap<String, u32>,
    replays: usize,
    gates: HashMap<String, Arc<RwLock<()>>>,
}

impl Rotating {
    fn host(&self, store: impl Store) -> Accounts<u32> {
        let server = self.clone();
        let keeper = Keeper::builder(move |refresh| server.clone().exchange(refresh));
        keeper.needs_sign_in().store(store).build().accounts(1000)
    }

    async fn exchange(self, refresh: Refresh<u32>) -> Result<Issued<u32>, Error> {
        let (key, next) = (refresh.account().unwrap(), refresh.previous().unwrap() + 1);
        if self.serial(key) + 1 != next {
            self.0.lock().unwrap().replays += 1;
            return Err(Error::new(ErrorKind::NeedsReauth, "spent"));
        }
        self.0.lock().unwrap().serials.insert(key.into(), next);
        drop(self.gate(key).read().await);
        Ok(Issued::new(next))
    }

    /// The account's replies are held back until the result is dropped.
    fn hold(&self, key: &str) -> OwnedRwLockWriteGuard<()> {
        self.gate(key).try_write_owned().unwrap()
    }

    fn gate(&self, key: &str) -> Arc<RwLock<()>> {
        self.0.lock().unwrap().gates.entry(key.into()).or_default().clone()
    }

    fn serial(&self, key: &str) -> u32 {
        self.0.lock().unwrap().serials.get(key).copied().unwrap_or_default()
    }

    fn replays(&self) -> usize {
        self.0.lock().unwrap().replays
    }
}

fn customers(count: usize) -> Vec<String> {
    (0..count).map(|number| format!("customer {number}")).collect()
}

fn sign_in(host: &Accounts<u32>, keys: &[impl AsRef<str>]) {
    keys.iter().for_each(|key| host.get(key.as_ref()).sign_in_blocking(Issued::new(0)).unwrap());
}

fn refresh(host: &Accounts<u32>, key: &str) -> Result<u32, Error> {
    block_on(host.get(key).refresh()).map(|token| *token)
}

/// Every account, with `between` run after the first page.
fn list(host: &Accounts<u32>, between: impl FnOnce()) -> Result<BTreeSet<String>, Error> {
    let (mut keys, mut cursor, mut between) = (BTreeSet::new(), None, Some(between));
    loop {
        let page = host.list_blocking(cursor.as_deref(), 5)?;
        keys.extend(page.accounts.iter().filter_map(|it| it.key().map(String::from)));
        if let Some(between) = between.take() {
            between();
        }
        cursor = page.next;
        if cursor.is_none() {
            return Ok(keys);
        }
    }
}
