//! Redis Cluster. The `redis` crate's client routes each command, and follows redirections.
//!
//! While that client reads the slots anew, it holds back every command until each node has answered.
//! One silent master would so let the leases on all others lapse. It is therefore given [`Link`]s
//! for connections, which never keep it waiting.

mod nodes;

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};
use std::time::Duration;

pub(crate) use nodes::{Nodes, SlotMap};
use redis::aio::ConnectionLike;
use redis::cluster::ClusterClientBuilder;
use redis::cluster_async::{ClusterConnection, Connect};
use redis::{Arg, AsyncConnectionConfig, Cmd, ConnectionAddr, IntoConnectionInfo, Pipeline};
use redis::{ErrorKind, RedisError, RedisFuture, RedisResult, ServerErrorKind, Value};

use crate::kept::Kept;
use crate::scripts;
use crate::settings::{Address, Login};

const RETRIES: u32 = 8;
const RETRY_DELAY: Duration = Duration::from_millis(50);
const LONGEST_RETRY_DELAY: Duration = Duration::from_millis(250);

/// The only setting that the client passes on to a connection as it is, is a user's name. So that
/// names the cluster here.
static CLUSTERS: Mutex<BTreeMap<String, Weak<Nodes>>> = Mutex::new(BTreeMap::new());

pub(crate) struct Cluster {
    name: String,
    pub nodes: Arc<Nodes>,
    /// A client has one queue, and no lease or save may wait behind the loads of a whole fleet.
    /// So loads have a client of their own, on the same connections.
    for_loads: Kept<ClusterConnection<Link>>,
    for_the_rest: Kept<ClusterConnection<Link>>,
}

/// Stands for the connection to one node, which is opened only when a command needs it.
#[derive(Clone)]
struct Link {
    nodes: Arc<Nodes>,
    address: Address,
}

impl Cluster {
    pub(crate) fn new(login: Arc<Login>, seeds: &[Address]) -> Self {
        static COUNT: AtomicU64 = AtomicU64::new(0);
        let name = COUNT.fetch_add(1, Ordering::Relaxed).to_string();
        let nodes = Arc::new(Nodes::new(login, seeds));
        clusters().insert(name.clone(), Arc::downgrade(&nodes));
        Self { name, nodes, for_loads: Kept::new(), for_the_rest: Kept::new() }
    }

    pub(crate) async fn send(&self, command: &Cmd) -> RedisResult<Value> {
        let kept = if scripts::is_load(command) { &self.for_loads } else { &self.for_the_rest };
        let mut client = kept.get(&kept.attempt(), || self.open()).await?;
        client.req_packed_command(command).await
    }

    async fn open(&self) -> RedisResult<ClusterConnection<Link>> {
        let builder = ClusterClientBuilder::new(self.nodes.seeds.first().cloned())
            .username(&self.name)
            .retries(RETRIES)
            .min_retry_wait(RETRY_DELAY.as_millis() as u64 / 10)
            .max_retry_wait(LONGEST_RETRY_DELAY.as_millis() as u64);
        builder.build()?.get_async_generic_connection().await
    }
}

impl Drop for Cluster {
    fn drop(&mut self) {
        clusters().remove(&self.name);
    }
}

impl Link {
    async fn send(&self, command: &Cmd) -> RedisResult<Value> {
        match command.args_iter().next() {
            Some(Arg::Simple(b"PING")) => Ok(Value::Okay),
            Some(Arg::Simple(b"CLUSTER")) => match self.nodes.slots().await {
                Ok(map) => Ok(map.to_reply()),
                // The client would ask again at once.
                Err(cause) => Err(delayed(cause).await),
            },
            _ => match self.nodes.get(&self.address).send(command).await {
                Ok(Value::ServerError(said)) if said.code() == "CLUSTERDOWN" => {
                    Err(delayed(may_have_moved(&said.into())).await)
                }
                Err(cause) => Err(delayed(may_have_moved(&cause)).await),
                reply => reply,
            },
        }
    }
}

impl Connect for Link {
    fn connect_with_config<'a, T>(info: T, _: AsyncConnectionConfig) -> RedisFuture<'a, Self>
    where
        T: IntoConnectionInfo + Send + 'a,
    {
        Box::pin(async {
            let info = info.into_connection_info()?;
            let name = info.redis_settings().username().unwrap_or_default();
            match (clusters().get(name).and_then(Weak::upgrade), info.addr()) {
                (Some(nodes), ConnectionAddr::Tcp(host, port)) => {
                    Ok(Self { nodes, address: (host.clone(), *port) })
                }
                _ => Err((ErrorKind::Client, "the store has been dropped").into()),
            }
        })
    }
}

impl ConnectionLike for Link {
    fn req_packed_command<'a>(&'a mut self, command: &'a Cmd) -> RedisFuture<'a, Value> {
        Box::pin(self.send(command))
    }

    fn req_packed_commands<'a>(
        &'a mut self,
        _: &'a Pipeline,
        _: usize,
        _: usize,
    ) -> RedisFuture<'a, Vec<Value>> {
        Box::pin(async { Err((ErrorKind::Client, "the store sends no pipeline").into()) })
    }

    fn get_db(&self) -> i64 {
        0
    }
}

/// A node that fails may have been replaced or removed. This is the one kind of error on which the
/// client reads the slots anew and tries again.
fn may_have_moved(cause: &RedisError) -> RedisError {
    (ErrorKind::Server(ServerErrorKind::ReadOnly), "its master fails", cause.to_string()).into()
}

async fn delayed(cause: RedisError) -> RedisError {
    tokio::time::sleep(RETRY_DELAY).await;
    cause
}

fn clusters() -> MutexGuard<'static, BTreeMap<String, Weak<Nodes>>> {
    CLUSTERS.lock().unwrap_or_else(PoisonError::into_inner)
}
