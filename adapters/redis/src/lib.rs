//! A [`Store`] on Redis: one sign-in and one refresh for every host that shares it.
//!
//! It serves async and blocking clients alike, and needs no runtime.
//!
//! ```
//! # use tokenkeeper_redis::RedisStore;
//! let store = RedisStore::new("redis://:password@cache.internal:6379")?.prefix("billing");
//! # Ok::<(), tokenkeeper::Error>(())
//! ```
//!
//! The lock is a lease, renewed while it is held. docs/stores.md says what a holder that is
//! paused past its lease, or a failover, can and cannot do.

#![forbid(unsafe_code)]

mod connection;
mod lease;

use std::{fmt, sync::Arc, time::Duration};

use connection::SharedConnection;
pub use lease::RedisLock;
pub use redis;
use tokenkeeper::{Error, ErrorKind, runtime::unblock, store::Store};

const LOAD: &str = "
    if redis.call('exists', KEYS[1]) == 0 then return false end
    return redis.call('getrange', KEYS[1], 0, ARGV[1])";

/// The record holds its version, so comparing it whole compares that. The lease is not checked:
/// a holder that has lost it may have the only live refresh token. A repeat is harmless.
const SAVE: &str = "
    local stored = redis.call('get', KEYS[1])
    if stored ~= ARGV[1] and stored ~= (ARGV[2] or false) then return 0 end
    redis.call('set', KEYS[1], ARGV[1])
    return 1";

/// Keeps each record at `<prefix>:<key>`, and its lock at that plus `:lock` and `:holder`. Damaged
/// bytes that a sign-in replaced are at `:damaged`.
///
/// Clones share one connection, which is opened on first use and again after a failure.
#[derive(Clone)]
pub struct RedisStore {
    connection: Arc<SharedConnection>,
    prefix: String,
    lease: Duration,
}

impl RedisStore {
    /// Takes a URL as the `redis` crate does, with any password and database in it.
    ///
    /// # Errors
    ///
    /// [`Misconfigured`](ErrorKind::Misconfigured), if it is not such a URL.
    pub fn new(url: &str) -> Result<Self, Error> {
        redis::Client::open(url.trim()).map(Self::from).map_err(|_| {
            let message = "the Redis URL must be redis://[user][:password@]host[:port][/db], or \
                           rediss://… with the tls feature";
            Error::new(ErrorKind::Misconfigured, message)
        })
    }

    /// Sets the prefix of keys: `tokenkeeper` by default. Give each provider its own.
    #[must_use]
    pub fn prefix(self, prefix: impl Into<String>) -> Self {
        Self { prefix: prefix.into(), ..self }
    }

    /// Sets the lease: 5 s by default, and from 100 ms to an hour. A holder that dies delays the
    /// others this long, and one that is paused this long loses the lock.
    #[must_use]
    pub fn lease(self, lease: Duration) -> Self {
        Self { lease: lease.clamp(Duration::from_millis(100), Duration::from_secs(3600)), ..self }
    }

    fn name(&self, key: &str) -> String {
        format!("{}:{key}", self.prefix)
    }
}

/// For a client with settings of its own, such as certificates.
impl From<redis::Client> for RedisStore {
    fn from(client: redis::Client) -> Self {
        let connection = Arc::new(SharedConnection::new(client));
        Self { connection, prefix: "tokenkeeper".into(), lease: Duration::from_secs(5) }
    }
}

impl Store for RedisStore {
    type Lock = RedisLock;

    async fn lock(&self, key: &str) -> Result<RedisLock, Error> {
        RedisLock::take(Arc::clone(&self.connection), self.name(key), self.lease).await
    }

    async fn load(&self, key: &str, limit: usize) -> Result<Option<Vec<u8>>, Error> {
        let mut command = connection::script(LOAD, &[self.name(key)]);
        command.arg(i64::try_from(limit).unwrap_or(i64::MAX));
        let connection = Arc::clone(&self.connection);
        unblock(move || connection.run(&command)).await
    }

    async fn save(
        &self,
        lock: &mut RedisLock,
        previous: Option<&[u8]>,
        record: &[u8],
    ) -> Result<(), Error> {
        let mut command = connection::script(SAVE, &[lock.record().into()]);
        command.arg(record).arg(previous);
        let connection = Arc::clone(&self.connection);
        if unblock(move || connection.run(&command)).await? {
            return Ok(());
        }
        Err(Error::new(ErrorKind::Store, "another process has changed the record"))
    }

    async fn keep_damaged(&self, lock: &mut RedisLock, bytes: Option<&[u8]>) -> Result<(), Error> {
        let mut command = redis::cmd(if bytes.is_some() { "SET" } else { "DEL" });
        command.arg(format!("{}:damaged", lock.record())).arg(bytes);
        let connection = Arc::clone(&self.connection);
        unblock(move || connection.run(&command)).await
    }

    async fn confirm(&self, lock: &mut RedisLock) -> Result<(), Error> {
        lock.confirm().await
    }

    async fn unlock(&self, lock: RedisLock) {
        lock.release().await;
    }

    fn describe(&self, key: &str) -> String {
        format!("Redis key {} at {}", self.name(key), self.connection.address())
    }
}

impl fmt::Debug for RedisStore {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("RedisStore")
            .field("address", &self.connection.address())
            .field("prefix", &self.prefix)
            .finish_non_exhaustive()
    }
}
