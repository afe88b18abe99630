//! A [`Store`] on Redis: one sign-in and one refresh for every host that shares it.
//!
//! It serves async and blocking clients alike, since its connections run on the library's background runtime.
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
mod kept;
mod lease;
mod listing;
mod node;
mod scripts;
mod sentinel;
mod servers;
mod settings;
mod url;

use std::sync::atomic::{AtomicBool, Ordering};
use std::{fmt, sync::Arc, time::Duration};

pub use lease::RedisLock;
use listing::Cursor;
pub use redis;
use scripts::{DELETE, LOAD, SAVE, eval};
use servers::{Sequence, Servers, failed, in_background};
use settings::{Settings, Topology};
use tokenkeeper::{Error, ErrorKind, Secret, store::Store};

/// Keeps each record at `<prefix>:<key>`, and its lock at that plus `:lock` and `:holder`. Damaged
/// bytes that a sign-in replaced are at `:damaged`. On a cluster it is `<prefix>:{<key>}`.
///
/// Clones share one connection to each master. Commands are pipelined.
///
/// ```
/// # use tokenkeeper::{ClientBuilder, FnClient};
/// # fn example(builder: ClientBuilder<FnClient>) -> Result<(), tokenkeeper::Error> {
/// let store = tokenkeeper_redis::RedisStore::new("redis://cache.internal")?;
/// let client = builder.store(store).build()?;
/// # Ok(()) }
/// ```
#[derive(Clone)]
pub struct RedisStore {
    settings: Arc<Settings>,
    servers: Arc<Servers>,
    /// From then on no load may come from a replica. Until then the URL may be meant for reading.
    has_locked: Arc<AtomicBool>,
    prefix: String,
    lease: Duration,
}

// It is released as unwind safe. Its state is on the server, where a panic cannot leave it half changed.
impl std::panic::UnwindSafe for RedisStore {}
impl std::panic::RefUnwindSafe for RedisStore {}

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
        let settings = url::parse(url.trim()).ok_or_else(|| {
            let message = "the Redis URL must be redis://[user][:password@]host[:port][/db], \
                           redis+sentinel://host,host/master or redis+cluster://host,host; or \
                           rediss… with the tls feature";
            Error::new(ErrorKind::Misconfigured, message)
        })?;
        Ok(Self::open(settings))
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

    /// Logs in with this password, in place of any in the URL. It is fetched for each new connection,
    /// so it may change while the program runs. The sentinels' own login stays in the URL.
    #[must_use]
    pub fn password(self, password: impl Into<Secret>) -> Self {
        let mut settings = Settings::clone(&self.settings);
        settings.login.password = Some(password.into());
        self.with(settings)
    }

    /// Trusts these roots, and shows this client's certificate, to every server and sentinel.
    ///
    /// # Errors
    ///
    /// [`Misconfigured`](ErrorKind::Misconfigured), if they cannot be read or the URL is not `rediss`.
    #[cfg(feature = "tls")]
    pub fn tls(self, certificates: redis::TlsCertificates) -> Result<Self, Error> {
        let mut settings = Settings::clone(&self.settings);
        for login in settings.logins() {
            let client = redis::Client::build_with_tls(login.info.clone(), certificates.clone());
            let client = client.map_err(|it| Error::from_cause(ErrorKind::Misconfigured, &it))?;
            login.info = client.get_connection_info().clone();
        }
        Ok(self.with(settings))
    }

    /// Sets the name that a server's certificate may have, beside the address that is announced for
    /// that server. By default it is the first host in the URL.
    #[cfg(feature = "tls")]
    #[must_use]
    pub fn tls_name(self, name: impl Into<String>) -> Self {
        let name = name.into();
        let mut settings = Settings::clone(&self.settings);
        settings.logins().for_each(|login| login.tls_name = Some(name.clone()));
        self.with(settings)
    }

    fn open(settings: Settings) -> Self {
        Self {
            servers: Arc::new(Servers::new(&settings)),
            settings: Arc::new(settings),
            has_locked: Arc::default(),
            prefix: "tokenkeeper".into(),
            lease: Duration::from_secs(5),
        }
    }

    fn with(self, settings: Settings) -> Self {
        Self { prefix: self.prefix, lease: self.lease, ..Self::open(settings) }
    }

    fn is_cluster(&self) -> bool {
        matches!(self.settings.topology, Topology::Cluster { .. })
    }

    /// A script's keys must share a slot, which the braces see to. Elsewhere the names stay as
    /// processes of the first release know them.
    fn name(&self, key: &str) -> String {
        let (open, close) = if self.is_cluster() { ("{", "}") } else { ("", "") };
        format!("{}:{open}{key}{close}", self.prefix)
    }

    async fn change(
        &self,
        script: &str,
        lock: &RedisLock,
        arguments: (&[u8], Option<&[u8]>),
    ) -> Result<(), Error> {
        let command = eval(script, std::slice::from_ref(&lock.record), arguments);
        if lock.commands.send(command).await? {
            return Ok(());
        }
        Err(failed("another process has changed the record"))
    }
}

/// For a client with settings of its own, such as certificates.
impl From<redis::Client> for RedisStore {
    fn from(client: redis::Client) -> Self {
        Self::open(url::single(client.get_connection_info().clone()))
    }
}

impl Store for RedisStore {
    type Lock = RedisLock;

    async fn lock(&self, key: &str) -> Result<RedisLock, Error> {
        let lock = RedisLock::take(&self.servers, self.name(key), self.lease).await?;
        self.has_locked.store(true, Ordering::Relaxed);
        Ok(lock)
    }

    async fn load(&self, key: &str, limit: usize) -> Result<Option<Vec<u8>>, Error> {
        let limit = i64::try_from(limit).unwrap_or(i64::MAX);
        let mut keys = vec![self.name(key)];
        // A cluster's replicas refuse by themselves.
        if self.has_locked.load(Ordering::Relaxed) && !self.is_cluster() {
            keys.push(self.name(key) + ":none");
        }
        Sequence::new(&self.servers).send(eval(LOAD, &keys, limit)).await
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
        let mut command = redis::cmd(if bytes.is_some() { "SET" } else { "DEL" });
        command.arg(format!("{}:damaged", lock.record)).arg(bytes);
        lock.commands.send(command).await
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

    async fn list(
        &self,
        cursor: Option<&str>,
        limit: usize,
    ) -> Result<(Vec<String>, Option<String>), Error> {
        let cursor = cursor.map_or(Some(Cursor::default()), Cursor::parse).ok_or_else(|| {
            Error::new(ErrorKind::Usage, "this cursor is not one that this store gave")
        })?;
        let literal = String::from_iter(self.prefix.chars().flat_map(|it| ['\\', it]));
        let pattern = Self { prefix: literal, ..self.clone() }.name(&"?".repeat(64));
        let servers = Arc::clone(&self.servers);
        let page = async move { cursor.page(&servers, &pattern, limit.clamp(1, 100_000)).await };
        let (names, next) = in_background(page).await?;

        let key = |name: &Vec<u8>| {
            let key = str::from_utf8(name).ok()?.strip_prefix(&self.prefix)?;
            Some(key.trim_matches([':', '{', '}']).to_owned())
        };
        Ok((names.iter().filter_map(key).collect(), next.map(|cursor| cursor.to_string())))
    }

    fn needs_runtime(&self) -> bool {
        false
    }

    fn describe(&self, key: &str) -> String {
        format!("Redis key {} at {}", self.name(key), self.settings.description)
    }
}

impl fmt::Debug for RedisStore {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("RedisStore")
            .field("address", &self.settings.description)
            .field("prefix", &self.prefix)
            .finish_non_exhaustive()
    }
}
