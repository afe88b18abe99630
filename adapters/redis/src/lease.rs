//! The lock: a key with an expiry and its holder's name in it.

use std::{fmt, sync::Arc, time::Duration};

use redis::Value;
use tokenkeeper::Error;
use tokenkeeper::store::{LeaseCommand, LeaseLock, LeaseReply};

use crate::scripts::{RELEASE, RENEW, TAKE, eval};
use crate::servers::{Sequence, Servers};

/// A [`RedisStore`](crate::RedisStore)'s lock. It is renewed until it is dropped.
pub struct RedisLock {
    pub(crate) lease: LeaseLock,
    pub(crate) record: String,
    /// So that its release follows a save that was given up on.
    pub(crate) commands: Arc<Sequence>,
}

// It is released as unwind safe. Its state is on the server, where a panic cannot leave it half changed.
impl std::panic::UnwindSafe for RedisLock {}
impl std::panic::RefUnwindSafe for RedisLock {}

impl RedisLock {
    pub(crate) async fn take(
        servers: &Arc<Servers>,
        record: String,
        length: Duration,
    ) -> Result<Self, Error> {
        let keys = [":lock", ":holder", ""].map(|suffix| [&record, suffix].concat());
        let commands = Arc::new(Sequence::new(servers));
        let ours = Arc::clone(&commands);
        let send = move |step, holder: &str| {
            let (script, keys) = match step {
                LeaseCommand::Take | LeaseCommand::TakeOver => (TAKE, &keys[..]),
                LeaseCommand::Renew => (RENEW, &keys[..2]),
                LeaseCommand::Release => (RELEASE, &keys[..2]),
            };
            let arguments = (holder, length.as_millis() as u64, step == LeaseCommand::TakeOver);
            let reply = ours.send(eval(script, keys, arguments));
            async move {
                Ok(match reply.await? {
                    Value::BulkString(record) => LeaseReply::Prefetched(record),
                    Value::Int(-1) => LeaseReply::Held,
                    value => (value == Value::Int(1)).into(),
                })
            }
        };
        Ok(Self { lease: LeaseLock::take(length, send).await?, record, commands })
    }
}

impl fmt::Debug for RedisLock {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("RedisLock").field("record", &self.record).finish_non_exhaustive()
    }
}
