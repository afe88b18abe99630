//! The three connections that all of a process's stores on one server share.

use std::collections::HashMap;
use std::sync::atomic::AtomicBool;
use std::sync::{Arc, Mutex, PoisonError, Weak};

use tokenkeeper::Secret;

use crate::lane::Lane;
use crate::server::Server;
use crate::settings::Settings;
use crate::table::Table;

static POOLS: Mutex<Vec<Weak<Pool>>> = Mutex::new(Vec::new());

/// A save or a renewal waits behind no load, and behind no take of a lease.
pub(crate) struct Pool {
    pub server: Arc<Server>,
    pub reads: Lane,
    pub takes: Lane,
    pub writes: Lane,
    /// Whether each table has been seen.
    tables: Mutex<HashMap<Arc<str>, Weak<AtomicBool>>>,
}

impl Pool {
    pub(crate) fn shared(settings: Settings, password: Option<Secret>) -> Arc<Self> {
        let is_alike = |pool: &Arc<Self>| {
            let has_same_password = match (&pool.server.password, &password) {
                (Some(theirs), Some(ours)) => theirs.is_same_as(ours),
                (theirs, ours) => theirs.is_none() && ours.is_none(),
            };
            pool.server.settings == settings && has_same_password
        };
        let mut pools = POOLS.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(pool) = pools.iter().filter_map(Weak::upgrade).find(is_alike) {
            return pool;
        }
        let server = Arc::new(Server::new(settings, password));
        let [reads, takes, writes] = [(); 3].map(|()| Lane::new(Arc::clone(&server)));
        let pool = Arc::new(Self { server, reads, takes, writes, tables: Mutex::default() });
        pools.retain(|known| known.strong_count() > 0);
        pools.push(Arc::downgrade(&pool));
        pool
    }

    pub(crate) fn table(&self, name: Arc<str>, may_create: bool) -> Table {
        let mut tables = self.tables.lock().unwrap_or_else(PoisonError::into_inner);
        tables.retain(|_, known| known.strong_count() > 0);
        let has_been_seen = tables.get(&name).and_then(Weak::upgrade).unwrap_or_default();
        tables.insert(Arc::clone(&name), Arc::downgrade(&has_been_seen));
        Table { name, may_create, has_been_seen }
    }
}
