//! One server, and the connection to it.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use redis::aio::MultiplexedConnection;
use redis::{Cmd, FromRedisValue, RedisError, RedisResult, Value};
use tokio::sync::Semaphore;

use crate::kept::{Attempt, Kept};
use crate::scripts;
use crate::settings::{Address, Login};

/// A connection that is silent for this long is replaced: a NAT may have forgotten it.
pub(crate) const PATIENCE: Duration = Duration::from_secs(2);
/// So that no lease or save waits behind the loads of a whole fleet.
const LOADS_AT_ONCE: usize = 512;

pub(crate) struct Node {
    login: Arc<Login>,
    /// `None` for the one in the URL.
    pub address: Option<Address>,
    patience: Duration,
    connection: Kept<MultiplexedConnection>,
    loads: Semaphore,
    is_failing: AtomicBool,
}

impl Node {
    pub(crate) fn new(login: &Arc<Login>, address: Option<Address>, patience: Duration) -> Self {
        Self {
            login: Arc::clone(login),
            address,
            patience,
            connection: Kept::new(),
            loads: Semaphore::new(LOADS_AT_ONCE),
            is_failing: AtomicBool::new(false),
        }
    }

    /// Whether the last command got no reply.
    pub(crate) fn is_failing(&self) -> bool {
        self.is_failing.load(Ordering::Relaxed)
    }

    /// `command` must be safe to run twice. A server's error is a reply like any other, unless it says
    /// that the server is a replica.
    pub(crate) async fn send(&self, command: &Cmd) -> RedisResult<Value> {
        let _permit =
            if scripts::is_load(command) { self.loads.acquire().await.ok() } else { None };
        let attempt = self.connection.attempt();
        let was_open = attempt.initialized();
        let mut reply = self.send_on(&attempt, command).await;
        // A kept connection may be dead, or lead to a master that its name no longer does.
        if reply.is_err() && was_open {
            reply = self.send_on(&self.connection.attempt(), command).await;
        }
        reply
    }

    pub(crate) async fn query<R: FromRedisValue>(&self, command: &Cmd) -> RedisResult<R> {
        Ok(R::from_redis_value(self.send(command).await?.extract_error()?)?)
    }

    async fn send_on(
        &self,
        attempt: &Attempt<MultiplexedConnection>,
        command: &Cmd,
    ) -> RedisResult<Value> {
        let connect = || self.login.connect(self.address.as_ref(), self.patience);
        let reply = async {
            let mut connection = self.connection.get(attempt, connect).await?;
            match connection.send_packed_command(command).await? {
                Value::ServerError(said) if needs_new_connection(&said.clone().into()) => {
                    Err(said.into())
                }
                value => Ok(value),
            }
        };
        let reply = reply.await.inspect_err(|_| self.connection.forget(attempt));
        self.is_failing.store(reply.is_err(), Ordering::Relaxed);
        reply
    }
}

/// The server has become a replica, or has begun to ask for a password. Before Redis 7, a script's
/// error has its code only in its text.
fn needs_new_connection(said: &RedisError) -> bool {
    matches!(said.code(), Some("READONLY" | "MASTERDOWN" | "NOAUTH"))
        || said.detail().is_some_and(|text| text.contains("-READONLY "))
}
