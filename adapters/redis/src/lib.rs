//! A [`Store`] on Redis: one sign-in and one refresh for every host that shares it.
//!
//! It serves async and blocking clients alike, and needs no runtime.
//!
//! ```
//! # use tokenkeeper_redis::RedisStore;
//! let store = RedisStore::new("redis://:password@cache.internal:6379")?.prefix("billing");
//! let watched = RedisStore::new("redis+sentinel://:password@one,two,three/mymaster")?;
//! let sharded = RedisStore::new("redis+cluster://one:7000,two:7000")?;
//! # Ok::<(), tokenkeeper::Error>(())
//! ```
//!
//! The lock is a lease, renewed while it is held. docs/stores.md says what a holder that is
//! paused past its lease, or a failover, can and cannot do.

#![forbid(unsafe_code)]

mod cluster;
mod lease;
mod node;
mod pipeline;
mod sentinel;
mod servers;
mod url;

use std::{fmt, sync::Arc, time::Duration};

pub use lease::RedisLock;
use pipeline::{Command, Pipeline};
pub use redis;
use servers::{Route, Servers, Topology};
use tokenkeeper::{Error, ErrorKind, store::Store};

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

const DELETE: &str = "
    local stored = redis.call('get', KEYS[1])
    if stored and stored ~= ARGV[1] then return 0 end
    redis.call('del', KEYS[1])
    return 1";

/// Keeps each record at `<prefix>:<key>`, and its lock at that plus `:lock` and `:holder`. Damaged
/// bytes that a sign-in replaced are at `:damaged`. On a cluster it is `<prefix>:{<key>}`.
///
/// Clones share one thread, and one connection to each master. Commands are pipelined.
#[derive(Clone)]
pub struct RedisStore {
    pipeline: Arc<Pipeline>,
    address: String,
    is_cluster: bool,
    prefix: String,
    lease: Duration,
}

impl RedisStore {
    /// Takes one of these URLs. With the `tls` feature, `rediss` may stand for `redis` in each.
    ///
    /// - `redis://[user][:password@]host[:port][/db]`, or any other that the `redis` crate takes
    /// - `redis+sentinel://[user][:password@]host[:port],…/master[/db]`. The login is the master's;
    ///   if the sentinels need one, add `?sentinel_login=[user]:password`.
    /// - `redis+cluster://[user][:password@]host[:port],…`
    ///
    /// # Errors
    ///
    /// [`Misconfigured`](ErrorKind::Misconfigured), if it is not such a URL.
    pub fn new(url: &str) -> Result<Self, Error> {
        let (client, topology, address) = url::parse(url.trim()).ok_or_else(|| {
            let message = "the Redis URL must be redis://[user][:password@]host[:port][/db], \
                           redis+sentinel://host,host/master or redis+cluster://host,host; or \
                           rediss… with the tls feature";
            Error::new(ErrorKind::Misconfigured, message)
        })?;
        Ok(Self::open(client, topology, address))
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

    fn open(client: redis::Client, topology: Topology, address: String) -> Self {
        let is_cluster = matches!(topology, Topology::Cluster(..));
        let (pipeline, prefix) =
            (Pipeline::new(Servers::new(client, topology)), "tokenkeeper".into());
        Self { pipeline, address, is_cluster, prefix, lease: Duration::from_secs(5) }
    }

    /// A script's keys must share a slot, which the braces see to. Elsewhere the names stay as
    /// processes of the first release know them.
    fn name(&self, key: &str) -> String {
        let (open, close) = if self.is_cluster { ("{", "}") } else { ("", "") };
        format!("{}:{open}{key}{close}", self.prefix)
    }

    async fn change(
        &self,
        script: &str,
        lock: &RedisLock,
        arguments: (&[u8], Option<&[u8]>),
    ) -> Result<(), Error> {
        let command = Command::script(script, std::slice::from_ref(&lock.record), arguments);
        if self.pipeline.run(command.urgent()).await? {
            return Ok(());
        }
        Err(Error::new(ErrorKind::Store, "another process has changed the record"))
    }
}

/// For a client with settings of its own, such as certificates.
impl From<redis::Client> for RedisStore {
    fn from(client: redis::Client) -> Self {
        let address = client.get_connection_info().addr().to_string();
        Self::open(client, Topology::Single, address)
    }
}

impl Store for RedisStore {
    type Lock = RedisLock;

    async fn lock(&self, key: &str) -> Result<RedisLock, Error> {
        RedisLock::take(Arc::clone(&self.pipeline), self.name(key), self.lease).await
    }

    async fn load(&self, key: &str, limit: usize) -> Result<Option<Vec<u8>>, Error> {
        let limit = i64::try_from(limit).unwrap_or(i64::MAX);
        self.pipeline.run(Command::script(LOAD, &[self.name(key)], limit)).await
    }

    async fn save(
        &self,
        lock: &mut RedisLock,
        previous: Option<&[u8]>,
        record: &[u8],
    ) -> Result<(), Error> {
        self.change(SAVE, lock, (record, previous)).await
    }

    async fn delete(&self, lock: &mut RedisLock, previous: &[u8]) -> Result<(), Error> {
        self.change(DELETE, lock, (previous, None)).await
    }

    async fn keep_damaged(&self, lock: &mut RedisLock, bytes: Option<&[u8]>) -> Result<(), Error> {
        let (key, name) =
            (format!("{}:damaged", lock.record), if bytes.is_some() { "SET" } else { "DEL" });
        self.pipeline.run(Command::new(Route::to_key(&key), name, (&key, bytes)).urgent()).await
    }

    async fn confirm(&self, lock: &mut RedisLock) -> Result<(), Error> {
        lock.lease.confirm().await
    }

    fn prefetched(&self, lock: &mut RedisLock) -> Option<Vec<u8>> {
        lock.lease.prefetched()
    }

    async fn unlock(&self, lock: RedisLock) {
        lock.lease.release().await;
    }

    /// The cursor is a slot of the master that is being scanned, and that master's own cursor.
    async fn list(
        &self,
        cursor: Option<&str>,
        limit: usize,
    ) -> Result<(Vec<String>, Option<String>), Error> {
        let parse = |(slot, at): (&str, &str)| slot.parse::<u16>().ok().zip(at.parse::<u64>().ok());
        let (slot, at) =
            cursor.unwrap_or("0-0").split_once('-').and_then(parse).ok_or_else(|| {
                Error::new(ErrorKind::Usage, "this cursor is not one that this store gave")
            })?;
        let literal = String::from_iter(self.prefix.chars().flat_map(|it| ['\\', it]));
        let pattern = Self { prefix: literal, ..self.clone() }.name(&"?".repeat(64));
        let arguments = (at, "MATCH", pattern, "COUNT", limit.clamp(1, 100_000));
        let ((at, names), next_master): ((u64, Vec<Vec<u8>>), Option<u16>) =
            self.pipeline.run(Command::new(Route::Scan(slot), "SCAN", arguments)).await?;

        let key = |name: &Vec<u8>| {
            let key = str::from_utf8(name).ok()?.strip_prefix(&self.prefix)?;
            Some(key.trim_matches([':', '{', '}']).to_owned())
        };
        let next = if at == 0 { next_master } else { Some(slot) };
        Ok((names.iter().filter_map(key).collect(), next.map(|slot| format!("{slot}-{at}"))))
    }

    fn describe(&self, key: &str) -> String {
        format!("Redis key {} at {}", self.name(key), self.address)
    }
}

impl fmt::Debug for RedisStore {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("RedisStore")
            .field("address", &self.address)
            .field("prefix", &self.prefix)
            .finish_non_exhaustive()
    }
}
