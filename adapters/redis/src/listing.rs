//! Going through all keys, one page at a time.
//!
//! `SCAN`'s cursor means nothing to another server, and a key can move to a master that has been
//! scanned already. So our cursor names what it was made on, and if that has changed, the listing
//! begins anew.

use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher, Hash};
use std::{fmt, sync::Arc, time::Duration};

use redis::{ErrorKind, RedisResult, Value};

use crate::cluster::{Nodes, SlotMap};
use crate::node::Node;
use crate::scripts;
use crate::servers::{Servers, is_cluster};

const MAX_RESTARTS: u64 = 3;
/// For the nodes of a cluster to agree.
const RESTART_DELAY: Duration = Duration::from_millis(200);

#[derive(Clone, Copy, Default)]
pub(crate) struct Cursor {
    restarts: u64,
    /// A hash of a cluster's slots and epochs, as they were at the start.
    layout: u64,
    /// Which master is being scanned, in the order of their addresses.
    master: u64,
    /// A hash of that server's present run.
    server: u64,
    /// Its own cursor.
    at: u64,
}

/// The names of keys, and the next cursor.
type Page = (Vec<Vec<u8>>, Option<Cursor>);

impl Cursor {
    pub(crate) fn parse(text: &str) -> Option<Self> {
        let numbers = text.split('-').map(|part| u64::from_str_radix(part, 16).ok());
        match numbers.collect::<Option<Vec<_>>>()?[..] {
            [restarts, layout, master, server, at] => {
                Some(Self { restarts, layout, master, server, at })
            }
            // An earlier release's, which does not say what it was made on.
            [_, _] => Some(Self::default()),
            _ => None,
        }
    }

    pub(crate) async fn page(
        self,
        servers: &Servers,
        pattern: &str,
        count: usize,
    ) -> RedisResult<Page> {
        if let Some(page) = self.try_page(servers, pattern, count).await? {
            return Ok(page);
        }
        if self.restarts >= MAX_RESTARTS {
            let message = "the servers keep changing, or a slot is half moved, so the listing could \
                           miss keys; try again once that has ended";
            return Err((ErrorKind::Client, message).into());
        }
        tokio::time::sleep(RESTART_DELAY).await;
        Ok((Vec::new(), Some(Self { restarts: self.restarts + 1, ..Self::default() })))
    }

    /// `None` if keys may have been missed.
    async fn try_page(
        mut self,
        servers: &Servers,
        pattern: &str,
        count: usize,
    ) -> RedisResult<Option<Page>> {
        if (self.master, self.at) == (0, 0) {
            // One node of a cluster has all our keys only if a prefix in braces gives them one slot.
            if let Servers::Single(node) = servers
                && !pattern.contains('{')
                && info(node, "cluster", "cluster_enabled:").await?.as_deref() == Some("1")
            {
                return Err(is_cluster());
            }
            let Some(layout) = layout(servers).await? else { return Ok(None) };
            self.layout = layout;
        }
        let masters = masters(servers).await?;
        let mut left = masters.iter().skip(self.master.try_into().unwrap_or(usize::MAX));
        let Some(master) = left.next() else { return Ok(None) };
        if self.at == 0 {
            self.server = identify(master).await?;
        }
        let mut scan = redis::cmd("SCAN");
        scan.arg((self.at, "MATCH", pattern, "COUNT", count));
        let (at, names): (u64, _) = master.query(&scan).await?;
        let is_last = at == 0 && left.next().is_none();
        if identify(master).await? != self.server
            || (is_last && layout(servers).await? != Some(self.layout))
        {
            return Ok(None);
        }
        let next = Self { at, master: self.master + u64::from(at == 0), ..self };
        Ok(Some((names, Some(next).filter(|_| !is_last))))
    }
}

impl fmt::Display for Cursor {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { restarts, layout, master, server, at } = self;
        write!(f, "{restarts:x}-{layout:x}-{master:x}-{server:x}-{at:x}")
    }
}

async fn masters(servers: &Servers) -> RedisResult<Vec<Arc<Node>>> {
    Ok(match servers {
        Servers::Single(node) => vec![Arc::clone(node)],
        Servers::Sentinel(sentinels) => vec![sentinels.master().await?],
        Servers::Cluster(cluster) => {
            let map = cluster.nodes.slots().await?;
            map.masters().into_iter().map(|address| cluster.nodes.get(address)).collect()
        }
    })
}

/// `None` while a cluster's slots are on the move.
async fn layout(servers: &Servers) -> RedisResult<Option<u64>> {
    match servers {
        Servers::Cluster(cluster) => cluster_layout(&cluster.nodes).await,
        Servers::Single(_) | Servers::Sentinel(_) => Ok(Some(0)),
    }
}

async fn cluster_layout(nodes: &Nodes) -> RedisResult<Option<u64>> {
    let map = nodes.slots().await?;
    let mut epochs = Vec::new();
    for master in map.masters().into_iter().map(|address| nodes.get(address)) {
        // Only a node itself knows of a slot that it is giving away or taking in.
        let table = text(master.send(redis::cmd("CLUSTER").arg("NODES")).await?);
        let own = table.lines().find(|line| line.contains("myself,")).unwrap_or_default();
        let mut fields = own.split(' ').skip(6);
        epochs.push(fields.next().map(String::from));
        if fields.any(|it| it.starts_with('['))
            || SlotMap::read(&master).await?.ranges != map.ranges
        {
            return Ok(None);
        }
    }
    Ok(map.is_whole().then(|| hash((&map.ranges, epochs))))
}

async fn identify(node: &Node) -> RedisResult<u64> {
    let run = match info(node, "server", "run_id:").await? {
        Some(id) => id,
        None => node.query(&scripts::eval(scripts::IDENTIFY, &[], 0)).await?,
    };
    Ok(hash((&node.address, run)))
}

/// `None` if the server does not let us ask.
async fn info(node: &Node, section: &str, field: &str) -> RedisResult<Option<String>> {
    let reply = text(node.send(redis::cmd("INFO").arg(section)).await?);
    Ok(reply.lines().find_map(|line| line.strip_prefix(field)).map(String::from))
}

/// Empty for a server's error.
fn text(reply: Value) -> String {
    redis::from_redis_value(reply).unwrap_or_default()
}

fn hash(value: impl Hash) -> u64 {
    BuildHasherDefault::<DefaultHasher>::default().hash_one(value)
}
