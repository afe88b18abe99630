//! The nodes of a cluster, and which of them has which slots.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::{ops::RangeInclusive, time::Duration};

use redis::{ErrorKind, FromRedisValue, RedisError, RedisResult, Value};
use tokio::task::JoinSet;

use crate::node::{Node, PATIENCE};
use crate::settings::{Address, Login};

const SLOTS: usize = 16_384;
/// If a node has not told us the slots in this time, the next is asked too.
const HEAD_START: Duration = Duration::from_millis(100);

pub(crate) struct Nodes {
    login: Arc<Login>,
    pub(super) seeds: Vec<Address>,
    known: Mutex<BTreeMap<Address, Arc<Node>>>,
}

/// One node's answer to `CLUSTER SLOTS`.
pub(crate) struct SlotMap {
    /// In order, each with its master.
    pub ranges: Vec<(RangeInclusive<u16>, Address)>,
    /// Replicas too.
    members: BTreeSet<Address>,
}

impl Nodes {
    pub(super) fn new(login: Arc<Login>, seeds: &[Address]) -> Self {
        let nodes = Self { login, seeds: seeds.into(), known: Mutex::default() };
        nodes.keep_only(&BTreeSet::new());
        nodes
    }

    pub(crate) fn get(&self, address: &Address) -> Arc<Node> {
        let mut known = self.known();
        let new = || Arc::new(Node::new(&self.login, Some(address.clone()), PATIENCE));
        Arc::clone(known.entry(address.clone()).or_insert_with(new))
    }

    /// From the first node to answer.
    pub(crate) async fn slots(&self) -> RedisResult<SlotMap> {
        let mut untried = Vec::from_iter(self.known().values().cloned());
        untried.sort_by_cached_key(|node| !node.is_failing());
        let mut asked = JoinSet::new();
        let mut failure = no_slots();
        loop {
            if let Some(node) = untried.pop() {
                asked.spawn(async move { SlotMap::read(&node).await });
            }
            match tokio::time::timeout(HEAD_START, asked.join_next()).await {
                Ok(Some(Ok(Ok(map)))) => {
                    // So that a silent one is marked, and is asked last from now on.
                    asked.detach_all();
                    self.keep_only(&map.members);
                    return Ok(map);
                }
                Ok(Some(Ok(Err(cause)))) => failure = cause,
                Ok(None) => return Err(failure),
                Ok(Some(Err(_))) | Err(_) => {}
            }
        }
    }

    /// The seeds stay too, since their names may lead to other nodes one day.
    fn keep_only(&self, members: &BTreeSet<Address>) {
        self.known().retain(|address, _| members.contains(address) || self.seeds.contains(address));
        for address in members.iter().chain(&self.seeds) {
            self.get(address);
        }
    }

    fn known(&self) -> MutexGuard<'_, BTreeMap<Address, Arc<Node>>> {
        self.known.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl SlotMap {
    /// A node that has been removed from its cluster knows no slot, which is an error.
    pub(crate) async fn read(node: &Node) -> RedisResult<Self> {
        let reply: Vec<Vec<Value>> = node.query(redis::cmd("CLUSTER").arg("SLOTS")).await?;
        let number = |value: &Value| u16::from_redis_value_ref(value).ok();
        let address = |member: &Value| {
            let [host, port, ..] = member.as_sequence()? else { return None };
            // A node that does not know its own address leaves it out.
            let host = String::from_redis_value_ref(host).ok().filter(|host| !host.is_empty());
            Some((host.or_else(|| Some(node.address.as_ref()?.0.clone()))?, number(port)?))
        };
        let range = |entry: &Vec<Value>| {
            let [first, last, master, ..] = &entry[..] else { return None };
            Some((number(first)?..=number(last)?, address(master)?))
        };
        let mut ranges = Vec::from_iter(reply.iter().filter_map(range));
        ranges.sort_by_key(|(slots, _)| *slots.start());
        let members = reply.iter().flatten().filter_map(address).collect();
        if ranges.is_empty() { Err(no_slots()) } else { Ok(Self { ranges, members }) }
    }

    pub(crate) fn masters(&self) -> BTreeSet<&Address> {
        self.ranges.iter().map(|(_, master)| master).collect()
    }

    pub(crate) fn is_whole(&self) -> bool {
        self.ranges.iter().map(|(slots, _)| slots.len()).sum::<usize>() == SLOTS
    }

    /// It names no replica, so none is ever sent a command.
    pub(super) fn to_reply(&self) -> Value {
        let number = |number: &u16| Value::Int((*number).into());
        let entries = self.ranges.iter().map(|(slots, (host, port))| {
            let master = Value::Array(vec![Value::BulkString(host.clone().into()), number(port)]);
            Value::Array(vec![number(slots.start()), number(slots.end()), master])
        });
        Value::Array(entries.collect())
    }
}

fn no_slots() -> RedisError {
    (ErrorKind::Client, "no node of the cluster serves any slot").into()
}
