//! Gets each command to its server, from any thread or executor.

use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use redis::{Cmd, FromRedisValue, RedisError, RedisResult, ServerErrorKind, Value};
use tokenkeeper::runtime::{Runtime, Tokio};
use tokenkeeper::{Error, ErrorKind};
use tokio::sync::oneshot;

use crate::cluster::Cluster;
use crate::node::{Node, PATIENCE};
use crate::sentinel::Sentinels;
use crate::settings::{Settings, Topology};

/// For one command with all its retries. It is within the keeper's 10 s for one step.
const TIMEOUT: Duration = Duration::from_secs(9);

pub(crate) enum Servers {
    Single(Arc<Node>),
    Sentinel(Box<Sentinels>),
    Cluster(Cluster),
}

/// Commands that take effect in the order in which they are given, though a caller gives up on one.
pub(crate) struct Sequence {
    servers: Arc<Servers>,
    /// It closes when the last command has ended.
    last: Mutex<Option<oneshot::Receiver<()>>>,
}

impl Servers {
    pub(crate) fn new(settings: &Settings) -> Self {
        let login = Arc::new(settings.login.clone());
        match &settings.topology {
            Topology::Single => Self::Single(Arc::new(Node::new(&login, None, PATIENCE))),
            Topology::Sentinel { sentinels, login: theirs, service } => {
                Self::Sentinel(Box::new(Sentinels::new(login, sentinels, theirs, service)))
            }
            Topology::Cluster { seeds } => Self::Cluster(Cluster::new(login, seeds)),
        }
    }

    async fn send(&self, command: &Cmd) -> RedisResult<Value> {
        match self {
            Self::Single(node) => node.send(command).await?.extract_error().map_err(advise),
            Self::Sentinel(sentinels) => sentinels.send(command).await?.extract_error(),
            Self::Cluster(cluster) => cluster.send(command).await?.extract_error(),
        }
    }
}

impl Sequence {
    pub(crate) fn new(servers: &Arc<Servers>) -> Self {
        Self { servers: Arc::clone(servers), last: Mutex::default() }
    }

    /// Queues `command` at once. It is not sent if the future has been dropped by its turn.
    pub(crate) fn send<R: FromRedisValue>(
        &self,
        command: Cmd,
    ) -> impl Future<Output = Result<R, Error>> + use<R> {
        let (ended, has_ended) = oneshot::channel();
        let previous = self.last.lock().unwrap_or_else(PoisonError::into_inner).replace(has_ended);
        let (wanted, is_wanted) = oneshot::channel::<()>();
        let servers = Arc::clone(&self.servers);
        let reply = in_background(async move {
            let _ended = ended;
            if let Some(previous) = previous {
                let _ = previous.await;
            }
            if wanted.is_closed() { Ok(Value::Nil) } else { servers.send(&command).await }
        });
        async move {
            let _is_wanted = is_wanted;
            // The parser's own message would quote the value, which may be a record.
            R::from_redis_value(reply.await?)
                .map_err(|_| failed("Redis gave a reply of the wrong type"))
        }
    }
}

/// Starts `work` at once, on a runtime that outlives any of the program's.
pub(crate) fn in_background<R: Send + 'static>(
    work: impl Future<Output = RedisResult<R>> + Send + 'static,
) -> impl Future<Output = Result<R, Error>> {
    let (sender, result) = oneshot::channel();
    Tokio.spawn(Box::pin(async move {
        let _ = sender.send(tokio::time::timeout(TIMEOUT, work).await);
    }));
    async {
        let result = result.await.map_err(|_| failed("no thread to be had for the connection"))?;
        result.map_err(|_| failed(format!("no answer within {TIMEOUT:?}")))?.map_err(explain)
    }
}

fn advise(cause: RedisError) -> RedisError {
    match cause.code() {
        Some("CROSSSLOT" | "MOVED" | "ASK" | "CLUSTERDOWN") => is_cluster(),
        _ => cause,
    }
}

pub(crate) fn is_cluster() -> RedisError {
    let advice = "this server is part of a cluster; begin its URL with redis+cluster://";
    (redis::ErrorKind::InvalidClientConfig, advice).into()
}

fn explain(cause: RedisError) -> Error {
    let text = match cause.detail() {
        // A cluster's client knows any node's failure by this kind.
        Some(detail) if cause.kind() == redis::ErrorKind::Server(ServerErrorKind::ReadOnly) => {
            detail.into()
        }
        _ => Error::from_cause(ErrorKind::Store, &cause).message().to_owned(),
    };
    // A server that does not know a command repeats its arguments.
    failed(text.split(", with args").next().unwrap_or_default())
}

pub(crate) fn failed(message: impl Into<String>) -> Error {
    Error::new(ErrorKind::Store, message)
}
