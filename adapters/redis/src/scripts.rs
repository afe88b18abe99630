//! The Lua scripts. Each is safe to run twice, since a command may be sent again.

use redis::{Arg, Cmd, ToRedisArgs};

/// With a second key, which never exists, it fails on a replica.
pub(crate) const LOAD: &str = "
    local probe = KEYS[2] and redis.pcall('del', KEYS[2])
    if type(probe) == 'table' and string.find(probe.err, 'READONLY') then return probe end
    if redis.call('exists', KEYS[1]) == 0 then return false end
    return redis.call('getrange', KEYS[1], 0, ARGV[1])";

/// The record holds its version, so comparing it whole compares that. The lease is not checked:
/// a holder that has lost it may have the only live refresh token.
pub(crate) const SAVE: &str = "
    local stored = redis.call('get', KEYS[1])
    if stored ~= ARGV[1] and stored ~= (ARGV[2] or false) then return 0 end
    redis.call('set', KEYS[1], ARGV[1])
    return 1";

pub(crate) const DELETE: &str = "
    local stored = redis.call('get', KEYS[1])
    if stored and stored ~= ARGV[1] then return 0 end
    redis.call('del', KEYS[1])
    return 1";

/// The keys are the lease, a mark with no expiry that names whoever took it last, and the record.
/// It gives -1 while another's lease lasts. A record of a usual size comes with the lease.
pub(crate) const TAKE: &str = "
    local live = redis.call('get', KEYS[1])
    local holder = live or (ARGV[3] == '0' and redis.call('get', KEYS[2]))
    if holder and holder ~= ARGV[1] then return live and -1 or 0 end
    redis.call('set', KEYS[1], ARGV[1], 'px', ARGV[2])
    redis.call('set', KEYS[2], ARGV[1])
    local record = redis.pcall('getrange', KEYS[3], 0, 65536)
    return type(record) == 'string' and #record > 0 and #record <= 65536 and record or 1";

pub(crate) const RENEW: &str = "
    if redis.call('get', KEYS[2]) ~= ARGV[1] then return 0 end
    redis.call('set', KEYS[1], ARGV[1], 'px', ARGV[2])
    return 1";

pub(crate) const RELEASE: &str = "
    if redis.call('get', KEYS[2]) ~= ARGV[1] then return 0 end
    redis.call('del', KEYS[1], KEYS[2])
    return 1";

/// Names one run of a server that does not let us ask for its `run_id`. This is an address in its
/// memory, which the system picks at random.
pub(crate) const IDENTIFY: &str = "return tostring(redis.call)";

pub(crate) fn eval(source: &str, keys: &[String], arguments: impl ToRedisArgs) -> Cmd {
    let mut command = Cmd::with_capacity(9, 1000);
    command.arg(("EVAL", source, keys.len(), keys, arguments));
    command
}

pub(crate) fn is_load(command: &Cmd) -> bool {
    matches!(command.args_iter().nth(1), Some(Arg::Simple(source)) if source == LOAD.as_bytes())
}
