//! A [`Store`] on PostgreSQL: one sign-in and one refresh for every host that shares it.
//!
//! It serves async and blocking clients alike, on three connections however many accounts and
//! tables there are. It keeps no state in a session, so it works behind PgBouncer in any mode.
//!
//! ```
//! # use tokenkeeper_postgres::PostgresStore;
//! let store = PostgresStore::new("postgres://app:password@db.internal/app?sslmode=verify-full")?;
//! # Ok::<(), tokenkeeper::Error>(())
//! ```
//!
//! The table is created on first use. To create it yourself, run this:
//!
//! ```sql
#![doc = include_str!("table.sql")]
//! ```
//!
//! The lock is a lease, renewed while it is held. docs/stores.md says what a holder that is
//! paused past its lease, or a failover, can and cannot do.

#![forbid(unsafe_code)]

mod connection;
mod failure;
mod lane;
mod lease;
mod pool;
mod server;
mod settings;
mod statement;
mod table;
mod tls;
mod url;

use std::{fmt, sync::Arc, time::Duration};

use failure::failed;
pub use lease::PostgresLock;
use pool::Pool;
use settings::Settings;
use statement::{Operation, Statement, Status};
use table::Table;
use tokenkeeper::{Error, ErrorKind, Secret, store::Store};

/// Keeps each record, and its lock, in one row of a table.
///
/// Stores that differ only in their table share their connections. Those are opened on first use, and
/// again after a failure.
///
/// ```
/// # use tokenkeeper::{ClientBuilder, FnClient};
/// # fn example(builder: ClientBuilder<FnClient>) -> Result<(), tokenkeeper::Error> {
/// let store = tokenkeeper_postgres::PostgresStore::new("postgres://app@db.internal/app")?;
/// let client = builder.store(store).build()?;
/// # Ok(()) }
/// ```
#[derive(Clone)]
pub struct PostgresStore {
    pool: Arc<Pool>,
    table: Table,
    lease: Duration,
}

impl PostgresStore {
    /// Takes a URL as `psql` does: `postgres://user:password@host:port/database?option=value`, or
    /// `host=db user=app`.
    ///
    /// `sslmode` is `prefer` by default. That and `require` encrypt without checking who the server
    /// is; `verify-full` checks it against the system's roots, or against the file that
    /// `sslrootcert` names. `sslcert` and `sslkey` name a client's certificate.
    ///
    /// # Errors
    ///
    /// [`Misconfigured`](ErrorKind::Misconfigured), if it is not such a URL, has an option that is not
    /// supported, or names a file that cannot be used.
    pub fn new(url: &str) -> Result<Self, Error> {
        let pool = Pool::shared(Settings::parse(url.trim())?, None);
        let table = pool.table(table::quote("tokenkeeper").into(), true);
        Ok(Self { pool, table, lease: Duration::from_secs(5) })
    }

    /// Sets the table, as `name` or `schema.name`: `tokenkeeper` by default. Each part is quoted,
    /// so its case counts. Give each provider its own.
    #[must_use]
    pub fn table(self, table: impl Into<String>) -> Self {
        let table = self.pool.table(table::quote(&table.into()).into(), self.table.may_create);
        Self { table, ..self }
    }

    /// Sets whether a table that is missing is created, as it is by default. Turn this off once the table
    /// exists, and a wrong name or `search_path` is an error and not an empty store.
    #[must_use]
    pub fn create_table(mut self, may_create: bool) -> Self {
        self.table.may_create = may_create;
        self
    }

    /// Logs in with this password, in place of any in the URL. It is fetched for each new connection, so
    /// it may change while the program runs. Stores share connections only if they have clones of one secret.
    #[must_use]
    pub fn password(self, password: impl Into<Secret>) -> Self {
        let pool = Pool::shared(self.pool.server.settings.clone(), Some(password.into()));
        Self { table: pool.table(self.table.name, self.table.may_create), pool, ..self }
    }

    /// Sets the lease: 5 s by default, and from 100 ms to an hour. A holder that dies delays the
    /// others this long, and one that is paused this long loses the lock.
    #[must_use]
    pub fn lease(self, lease: Duration) -> Self {
        Self { lease: lease.clamp(Duration::from_millis(100), Duration::from_secs(3600)), ..self }
    }

    fn operation(&self, statement: Statement, key: &str) -> Operation {
        Operation::new(statement, &self.table, key)
    }

    fn place(&self) -> String {
        format!("the PostgreSQL table {} at {}", self.table.name, self.pool.server.settings)
    }

    async fn replace(
        &self,
        key: &str,
        previous: Option<&[u8]>,
        record: Option<&[u8]>,
    ) -> Result<(), Error> {
        let save = self.operation(Statement::Save, key).bytes(record).previous(previous);
        if self.pool.writes.run(save).await?.status != Status::Done {
            return Err(failed("another process has changed the record"));
        }
        Ok(())
    }
}

impl Store for PostgresStore {
    type Lock = PostgresLock;

    async fn lock(&self, key: &str) -> Result<PostgresLock, Error> {
        PostgresLock::take(self, key).await
    }

    async fn load(&self, key: &str, limit: usize) -> Result<Option<Vec<u8>>, Error> {
        let load = self.operation(Statement::Load, key).number(limit.saturating_add(1));
        Ok(self.pool.reads.run(load).await?.rows.pop())
    }

    async fn save(
        &self,
        lock: &mut PostgresLock,
        previous: Option<&[u8]>,
        record: &[u8],
    ) -> Result<(), Error> {
        self.replace(&lock.key, previous, Some(record)).await
    }

    async fn delete(&self, lock: &mut PostgresLock, previous: &[u8]) -> Result<(), Error> {
        self.replace(&lock.key, Some(previous), None).await
    }

    async fn keep_damaged(
        &self,
        lock: &mut PostgresLock,
        bytes: Option<&[u8]>,
    ) -> Result<(), Error> {
        let keep = self.operation(Statement::KeepDamaged, &lock.key).bytes(bytes);
        self.pool.writes.run(keep).await.map(drop)
    }

    async fn confirm(&self, lock: &mut PostgresLock) -> Result<(), Error> {
        lock.lease.confirm().await
    }

    fn prefetched(&self, lock: &mut PostgresLock) -> Option<Vec<u8>> {
        lock.lease.prefetched()
    }

    async fn unlock(&self, lock: PostgresLock) {
        lock.lease.release().await;
    }

    async fn list(
        &self,
        cursor: Option<&str>,
        limit: usize,
    ) -> Result<(Vec<String>, Option<String>), Error> {
        // Text with a NUL in it would fail the whole batch.
        if cursor.is_some_and(|cursor| !cursor.bytes().all(|byte| byte.is_ascii_hexdigit())) {
            return Err(Error::new(
                ErrorKind::Usage,
                "this cursor is not one that this store gave",
            ));
        }
        let list = self.operation(Statement::List, cursor.unwrap_or_default()).number(limit.max(1));
        let keys = self.pool.reads.run(list).await?.rows;
        let keys = Vec::from_iter(keys.iter().map(|key| String::from_utf8_lossy(key).into_owned()));
        let next = keys.iter().max().filter(|_| keys.len() >= limit).cloned();
        Ok((keys, next))
    }

    fn needs_runtime(&self) -> bool {
        false
    }

    fn describe(&self, key: &str) -> String {
        format!("the row {key} of {}", self.place())
    }
}

impl fmt::Debug for PostgresStore {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("PostgresStore").field(&self.place()).finish()
    }
}
