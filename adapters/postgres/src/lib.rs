//! A [`Store`] on PostgreSQL: one sign-in and one refresh for every host that shares it.
//!
//! It serves async and blocking clients alike, on three connections however many accounts there
//! are. It keeps no state in a session, so it works behind PgBouncer in transaction mode.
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
mod lane;
mod settings;
mod statement;
mod tls;

use std::sync::atomic::{AtomicUsize, Ordering};
use std::{fmt, sync::Arc, time::Duration};

use lane::Lane;
use settings::Settings;
use statement::{Operation, Statement};
use tokenkeeper::store::{LeaseCommand, LeaseLock, LeaseReply, Store};
use tokenkeeper::{Error, ErrorKind};

/// Keeps each record, and its lock, in one row of a table.
///
/// Clones share their connections, which are opened on first use and again after a failure.
#[derive(Clone)]
pub struct PostgresStore {
    lanes: Arc<Lanes>,
    lease: Duration,
}

/// A save and a lease wait behind no load, and not for each other.
struct Lanes {
    settings: Arc<Settings>,
    reads: Lane,
    writes: Lane,
    leases: Lane,
}

/// A [`PostgresStore`]'s lock. It is renewed until it is dropped.
#[derive(Debug)]
pub struct PostgresLock {
    lease: LeaseLock,
    key: String,
}

impl PostgresStore {
    /// Takes a URL as `psql` does: `postgres://user:password@host:port/database?option=value`.
    ///
    /// `sslmode` is `prefer` by default. That and `require` encrypt without checking who the server
    /// is; `verify-full` checks it against the system's roots, or against the file that
    /// `sslrootcert` names. `sslcert` and `sslkey` name a client's certificate.
    ///
    /// # Errors
    ///
    /// [`Misconfigured`](ErrorKind::Misconfigured), if it is not such a URL, or a file that it
    /// names cannot be used.
    pub fn new(url: &str) -> Result<Self, Error> {
        Ok(Self { lanes: Lanes::new(Settings::parse(url.trim())?), lease: Duration::from_secs(5) })
    }

    /// Sets the table, as `name` or `schema.name`: `tokenkeeper` by default. Each part is quoted,
    /// so its case counts. Give each provider its own.
    #[must_use]
    pub fn table(self, table: impl Into<String>) -> Self {
        Self { lanes: Lanes::new(self.lanes.settings.with_table(&table.into())), ..self }
    }

    /// Sets the lease: 5 s by default, and from 100 ms to an hour. A holder that dies delays the
    /// others this long, and one that is paused this long loses the lock.
    #[must_use]
    pub fn lease(self, lease: Duration) -> Self {
        Self { lease: lease.clamp(Duration::from_millis(100), Duration::from_secs(3600)), ..self }
    }

    async fn replace(
        &self,
        key: &str,
        previous: Option<&[u8]>,
        record: Option<&[u8]>,
    ) -> Result<(), Error> {
        let save = Operation::new(Statement::Save, key).bytes(record).previous(previous);
        if self.lanes.writes.run(save).await?.is_empty() {
            return Err(Error::new(ErrorKind::Store, "another process has changed the record"));
        }
        Ok(())
    }
}

impl Lanes {
    fn new(settings: Settings) -> Arc<Self> {
        let settings = Arc::new(settings);
        let [reads, writes, leases] = [(); 3].map(|()| Lane::new(Arc::clone(&settings)));
        Arc::new(Self { settings, reads, writes, leases })
    }
}

impl Store for PostgresStore {
    type Lock = PostgresLock;

    async fn lock(&self, key: &str) -> Result<PostgresLock, Error> {
        let (Self { lanes, lease: length }, row) = (self.clone(), key.to_owned());
        let unanswered = Arc::new(AtomicUsize::new(0));
        let send = move |command, holder: &str| {
            let statement = match command {
                LeaseCommand::Take => Statement::Take,
                LeaseCommand::TakeOver => Statement::TakeOver,
                LeaseCommand::Renew => Statement::Renew,
                LeaseCommand::Release => Statement::Release,
            };
            let operation = Operation::new(statement, &row).bytes(Some(holder.as_bytes()));
            // Token calls wait for leases, so a release keeps out of their way unless it must
            // follow one. On the other lane it follows any save that was given up in flight.
            let is_alone = unanswered.fetch_add(1, Ordering::AcqRel) == 0;
            let is_aside = command == LeaseCommand::Release && is_alone;
            let lane = if is_aside { &lanes.writes } else { &lanes.leases };
            let rows = lane.run(operation.number(length.as_millis()));
            let unanswered = Arc::clone(&unanswered);
            async move {
                let row = rows.await?.pop();
                unanswered.fetch_sub(1, Ordering::AcqRel);
                Ok(match row {
                    Some(record) if !record.is_empty() => LeaseReply::Prefetched(record),
                    row => row.is_some().into(),
                })
            }
        };
        Ok(PostgresLock { lease: LeaseLock::take(length, send).await?, key: key.into() })
    }

    async fn load(&self, key: &str, limit: usize) -> Result<Option<Vec<u8>>, Error> {
        let load = Operation::new(Statement::Load, key).number(limit.saturating_add(1));
        Ok(self.lanes.reads.run(load).await?.pop())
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
        let keep = Operation::new(Statement::KeepDamaged, &lock.key).bytes(bytes);
        self.lanes.writes.run(keep).await.map(drop)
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
        let list = Operation::new(Statement::List, cursor.unwrap_or_default()).number(limit.max(1));
        let keys = self.lanes.reads.run(list).await?;
        let keys = Vec::from_iter(keys.iter().map(|key| String::from_utf8_lossy(key).into_owned()));
        let next = keys.iter().max().filter(|_| keys.len() >= limit).cloned();
        Ok((keys, next))
    }

    fn describe(&self, key: &str) -> String {
        format!("the row {key} of {}", self.lanes.settings)
    }
}

impl fmt::Debug for PostgresStore {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("PostgresStore").field(&self.lanes.settings.to_string()).finish()
    }
}
