//! The lock: a key with an expiry and its holder's name in it.

use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::{Duration, Instant, SystemTime};
use std::{fmt, thread};

use tokenkeeper::{Error, ErrorKind, runtime::unblock};

use crate::connection::{self, SharedConnection};

const POLL: Duration = Duration::from_millis(20);
const RENEWALS_PER_LEASE: u32 = 5;
/// A lease that lapsed is left to its holder for this many renewals, counted from when the taker
/// reached Redis. After an outage, that holder may have a rotated token still to save.
const RENEWALS_OF_GRACE: u32 = 3;

// The keys are the lease, and a mark with no expiry that names whoever took it last.
const TAKE: &str = "
    local holder = redis.call('get', KEYS[1]) or (ARGV[3] == '0' and redis.call('get', KEYS[2]))
    if holder and holder ~= ARGV[1] then return 0 end
    redis.call('set', KEYS[1], ARGV[1], 'px', ARGV[2])
    redis.call('set', KEYS[2], ARGV[1])
    return 1";
const RENEW: &str = "
    if redis.call('get', KEYS[2]) ~= ARGV[1] then return 0 end
    redis.call('set', KEYS[1], ARGV[1], 'px', ARGV[2])
    return 1";
const RELEASE: &str = "
    if redis.call('get', KEYS[2]) ~= ARGV[1] then return 0 end
    redis.call('del', KEYS[1], KEYS[2])
    return 1";

/// A [`RedisStore`](crate::RedisStore)'s lock. A thread renews it until it is dropped.
pub struct RedisLock {
    lease: Arc<Lease>,
    /// Dropping this tells the thread to release the lease and end.
    _alive: mpsc::Sender<()>,
}

struct Lease {
    connection: Arc<SharedConnection>,
    record: String,
    holder: String,
    length: Duration,
}

impl RedisLock {
    pub(crate) async fn take(
        connection: Arc<SharedConnection>,
        record: String,
        length: Duration,
    ) -> Result<Self, Error> {
        let random = || RandomState::new().hash_one((std::process::id(), SystemTime::now()));
        let holder = format!("{:016x}{:016x}", random(), random());
        let lease = Arc::new(Lease { connection, record, holder, length });
        // From here on, dropping the lock releases a lease that an attempt in flight has taken.
        let (alive, dropped) = mpsc::channel();
        let renewed = Arc::clone(&lease);
        let thread = thread::Builder::new().name("tokenkeeper-lease".into());
        thread
            .spawn(move || renewed.renew_until(&dropped))
            .map_err(|cause| Error::from_cause(ErrorKind::Store, &cause))?;
        let mut lock = Self { lease, _alive: alive };
        lock.confirm().await.map(|()| lock)
    }

    /// No thread waits between attempts, so dropping this future gives up.
    pub(crate) async fn confirm(&mut self) -> Result<(), Error> {
        let grace = self.lease.length / RENEWALS_PER_LEASE * RENEWALS_OF_GRACE;
        let mut reached: Option<Instant> = None;
        loop {
            let may_take_over = reached.is_some_and(|at| at.elapsed() >= grace);
            let lease = Arc::clone(&self.lease);
            if unblock(move || lease.connection.run(lease.command(TAKE).arg(may_take_over))).await?
            {
                return Ok(());
            }
            reached.get_or_insert_with(Instant::now);
            futures_timer::Delay::new(POLL).await;
        }
    }

    /// A failure needs no report: the lease runs out by itself.
    pub(crate) async fn release(self) {
        let _ = unblock(move || self.lease.run(RELEASE)).await;
    }

    pub(crate) fn record(&self) -> &str {
        &self.lease.record
    }
}

impl Lease {
    fn renew_until(&self, dropped: &mpsc::Receiver<()>) {
        let interval = self.length / RENEWALS_PER_LEASE;
        while dropped.recv_timeout(interval) == Err(RecvTimeoutError::Timeout) {
            // A lost lease shows when the lock is next confirmed, before any exchange.
            let _ = self.run(RENEW);
        }
        let _ = self.run(RELEASE);
    }

    fn run(&self, script: &str) -> Result<bool, Error> {
        self.connection.run(&self.command(script))
    }

    fn command(&self, script: &str) -> redis::Cmd {
        let keys = ["lock", "holder"].map(|suffix| format!("{}:{suffix}", self.record));
        let mut command = connection::script(script, &keys);
        command.arg(&self.holder).arg(self.length.as_millis() as u64);
        command
    }
}

impl fmt::Debug for RedisLock {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("RedisLock").field("record", &self.record()).finish_non_exhaustive()
    }
}
