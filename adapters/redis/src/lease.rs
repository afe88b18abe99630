//! The lock: a key with an expiry and its holder's name in it.

use std::{fmt, sync::Arc, time::Duration};

use redis::Value;
use tokenkeeper::Error;
use tokenkeeper::store::{LeaseCommand, LeaseLock, LeaseReply};

use crate::pipeline::{Command, Pipeline};

// The keys are the lease, a mark with no expiry that names whoever took it last, and the record.
// A record of a usual size comes with the lease; any other is left to a load.
const TAKE: &str = "
    local holder = redis.call('get', KEYS[1]) or (ARGV[3] == '0' and redis.call('get', KEYS[2]))
    if holder and holder ~= ARGV[1] then return 0 end
    redis.call('set', KEYS[1], ARGV[1], 'px', ARGV[2])
    redis.call('set', KEYS[2], ARGV[1])
    local record = redis.pcall('getrange', KEYS[3], 0, 65536)
    return type(record) == 'string' and #record > 0 and #record <= 65536 and record or 1";
const RENEW: &str = "
    if redis.call('get', KEYS[2]) ~= ARGV[1] then return 0 end
    redis.call('set', KEYS[1], ARGV[1], 'px', ARGV[2])
    return 1";
const RELEASE: &str = "
    if redis.call('get', KEYS[2]) ~= ARGV[1] then return 0 end
    redis.call('del', KEYS[1], KEYS[2])
    return 1";

/// A [`RedisStore`](crate::RedisStore)'s lock. It is renewed until it is dropped.
pub struct RedisLock {
    pub(crate) lease: LeaseLock,
    pub(crate) record: String,
}

// It is released as unwind safe. Its state is on the server, where a panic cannot leave it half changed.
impl std::panic::UnwindSafe for RedisLock {}
impl std::panic::RefUnwindSafe for RedisLock {}

impl RedisLock {
    pub(crate) async fn take(
        pipeline: Arc<Pipeline>,
        record: String,
        length: Duration,
    ) -> Result<Self, Error> {
        let keys = [":lock", ":holder", ""].map(|suffix| [&record, suffix].concat());
        let send = move |step, holder: &str| {
            let (script, keys) = match step {
                LeaseCommand::Take | LeaseCommand::TakeOver => (TAKE, &keys[..]),
                LeaseCommand::Renew => (RENEW, &keys[..2]),
                LeaseCommand::Release => (RELEASE, &keys[..2]),
            };
            let arguments = (holder, length.as_millis() as u64, step == LeaseCommand::TakeOver);
            let reply = pipeline.run(Command::script(script, keys, arguments).urgent());
            async move {
                Ok(match reply.await? {
                    Value::BulkString(record) => LeaseReply::Prefetched(record),
                    value => (value == Value::Int(1)).into(),
                })
            }
        };
        Ok(Self { lease: LeaseLock::take(length, send).await?, record })
    }
}

impl fmt::Debug for RedisLock {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("RedisLock").field("record", &self.record).finish_non_exhaustive()
    }
}
