//! Gets each command of a batch to the right server, through failures and redirections.

use std::collections::BTreeMap;
use std::{thread, time::Duration};

use redis::{Client, RedisError, RedisResult, Value};
use tokenkeeper::{Error, ErrorKind};

use crate::cluster::{self, SlotMap};
use crate::node::{Node, TIMEOUT};
use crate::sentinel::Sentinels;

/// How many times a command is sent at most. All but the first two are for redirections.
const MAX_SENDS: usize = 6;
const MIGRATION_DELAY: Duration = Duration::from_millis(5);
const ASKING: &[u8] = b"*1\r\n$6\r\nASKING\r\n";

type Address = (String, u16);

#[derive(Clone, Copy)]
pub(crate) enum Route {
    /// To the master of this hash slot.
    Slot(u16),
    /// To the same. The reply comes in an array, before the slot of the next master's first range.
    Scan(u16),
}

pub(crate) struct Request {
    pub route: Route,
    pub bytes: Vec<u8>,
}

#[derive(Clone)]
pub(crate) struct Failure {
    pub error: Error,
    pub is_timeout: bool,
}

pub(crate) enum Topology {
    Single,
    Sentinel(Sentinels, Option<Address>),
    /// The nodes to ask first, and what they said.
    Cluster(Vec<Address>, SlotMap),
}

pub(crate) struct Servers {
    /// The one server; or else only the credentials and TLS settings of all.
    client: Client,
    topology: Topology,
    /// The one server is under `None`.
    nodes: BTreeMap<Option<Address>, Node>,
    /// A command has failed, so the topology may have changed.
    is_stale: bool,
}

/// A command that has no final reply yet.
struct Pending {
    index: usize,
    /// Where a slot that is on the move has sent it.
    asked: Option<Address>,
}

impl Route {
    pub(crate) fn to_key(key: &str) -> Self {
        Self::Slot(cluster::slot(key))
    }
}

impl Servers {
    pub(crate) fn new(client: Client, topology: Topology) -> Self {
        Self { client, topology, nodes: BTreeMap::new(), is_stale: true }
    }

    /// One reply for each request.
    pub(crate) fn send(&mut self, requests: &[&Request]) -> Vec<Result<Value, Failure>> {
        let mut replies = vec![Ok(Value::Nil); requests.len()];
        let mut pending =
            Vec::from_iter((0..requests.len()).map(|index| Pending { index, asked: None }));
        for round in 0..MAX_SENDS {
            if pending.is_empty() {
                break;
            }
            if round > 1 {
                thread::sleep(MIGRATION_DELAY);
            }
            let discovered = self.discover().map_err(Failure::from);
            let mut groups = BTreeMap::<_, Vec<_>>::new();
            for command in pending.drain(..) {
                let asked = command.asked.clone().map(Some);
                match asked.or_else(|| self.locate(requests[command.index].route)) {
                    Some(address) => groups.entry(address).or_default().push(command),
                    None => replies[command.index] = Err(self.unserved(&discovered)),
                }
            }
            for (address, group) in groups {
                pending.extend(self.send_group(address, group, requests, &mut replies, round == 0));
            }
        }
        replies
    }

    /// Fills in the replies, and returns the commands that are worth another try.
    fn send_group(
        &mut self,
        address: Option<Address>,
        group: Vec<Pending>,
        requests: &[&Request],
        replies: &mut [Result<Value, Failure>],
        is_first_try: bool,
    ) -> Vec<Pending> {
        let (mut bytes, mut count, mut was_connected) = (Vec::new(), 0, false);
        for Pending { index, asked } in &group {
            bytes.extend(asked.as_ref().map_or(&[][..], |_| ASKING));
            bytes.extend(&requests[*index].bytes);
            count += 1 + usize::from(asked.is_some());
        }
        let sent = self.node(&address).and_then(|node| {
            was_connected = node.is_connected();
            node.send(&bytes, count)
        });
        let mut values = match sent.map_err(Failure::from) {
            Ok(values) => values.into_iter(),
            Err(failure) => {
                self.is_stale = true;
                group.iter().for_each(|command| replies[command.index] = Err(failure.clone()));
                // A kept connection may be dead. If a NAT has forgotten it, the only sign is
                // silence. A server that cannot be reached may have a successor.
                let retries = is_first_try && (was_connected || address.is_some());
                return if retries { group } else { Vec::new() };
            }
        };
        let mut again = Vec::new();
        for Pending { index, asked } in group {
            let value = values.nth(usize::from(asked.is_some())).unwrap_or(Value::Nil);
            replies[index] = match (value.extract_error(), requests[index].route) {
                (Ok(value), Route::Slot(_)) => Ok(value),
                (Ok(value), Route::Scan(slot)) => {
                    Ok(Value::Array(vec![value, self.next_master(slot)]))
                }
                (Err(cause), _) => {
                    again.extend(
                        self.follow(&cause, &address, is_first_try)
                            .map(|asked| Pending { index, asked }),
                    );
                    Err(cause.into())
                }
            };
        }
        again
    }

    /// Whether a server's error calls for another try, and if so, whether at a certain node.
    fn follow(
        &mut self,
        cause: &RedisError,
        from: &Option<Address>,
        is_first_try: bool,
    ) -> Option<Option<Address>> {
        match (cause.code()?, from) {
            ("ASK", Some((own_host, _))) => {
                let (host, port) = cause.redirect_node()?.0.rsplit_once(':')?;
                let host = if host.is_empty() { own_host } else { host };
                return Some(Some((host.into(), port.parse().ok()?)));
            }
            ("TRYAGAIN", _) => return Some(None),
            ("MOVED", Some(_)) => {}
            // The server has become a replica, and its name may lead to the new master.
            ("READONLY", _) if is_first_try => self.nodes.get_mut(from)?.disconnect(),
            _ => return None,
        }
        self.is_stale = true;
        Some(None)
    }

    /// If this fails, what was known stays.
    fn discover(&mut self) -> RedisResult<()> {
        let is_stale = std::mem::take(&mut self.is_stale);
        match &mut self.topology {
            Topology::Sentinel(sentinels, master) if is_stale || sentinels.is_due() => {
                *master = Some(sentinels.master()?);
                self.nodes.retain(|address, _| address == master);
            }
            Topology::Cluster(seeds, map) if is_stale => {
                let known = map.iter().map(|(_, master)| master).chain(&*seeds);
                let mut known = Vec::from_iter(known.cloned().map(Some));
                // A node that has just failed is not connected, and is asked last.
                known.sort_by_key(|it| {
                    (!self.nodes.get(it).is_some_and(Node::is_connected), it.clone())
                });
                known.dedup();
                let mut found = Ok(SlotMap::new());
                for address in &known {
                    found = self.node(address).and_then(cluster::read_map);
                    if found.is_ok() {
                        break;
                    }
                }
                if let Topology::Cluster(_, map) = &mut self.topology {
                    *map = found?;
                    self.nodes
                        .retain(|at, _| map.iter().any(|(_, master)| Some(master) == at.as_ref()));
                }
            }
            _ => {}
        }
        Ok(())
    }

    /// The key in `nodes` of the master for `route`, if one is known.
    fn locate(&self, route: Route) -> Option<Option<Address>> {
        let (Route::Slot(slot) | Route::Scan(slot)) = route;
        match &self.topology {
            Topology::Single => Some(None),
            Topology::Sentinel(_, master) => master.clone().map(Some),
            Topology::Cluster(_, map) => {
                map.iter().find(|(range, _)| range.contains(&slot)).map(|(_, at)| Some(at.clone()))
            }
        }
    }

    /// Masters are scanned in the order of their first slots.
    fn next_master(&self, after: u16) -> Value {
        let Topology::Cluster(_, map) = &self.topology else { return Value::Nil };
        let first_slot =
            |master| map.iter().filter(|it| it.1 == master).map(|it| *it.0.start()).min();
        let firsts = map.iter().filter_map(|(_, master)| first_slot(master.clone()));
        firsts.filter(|slot| *slot > after).min().map_or(Value::Nil, |slot| Value::Int(slot.into()))
    }

    fn unserved(&mut self, discovered: &Result<(), Failure>) -> Failure {
        self.is_stale = true;
        discovered.clone().err().unwrap_or_else(|| {
            let error = Error::new(ErrorKind::Store, "no node of the cluster serves this key");
            Failure { error, is_timeout: false }
        })
    }

    fn node(&mut self, address: &Option<Address>) -> RedisResult<&mut Node> {
        let node = match (self.nodes.remove(address), address) {
            (Some(node), _) => node,
            (None, Some((host, port))) => Node::sibling(&self.client, host, *port)?,
            (None, None) => Node::new(self.client.clone(), TIMEOUT),
        };
        Ok(self.nodes.entry(address.clone()).or_insert(node))
    }
}

impl From<RedisError> for Failure {
    fn from(cause: RedisError) -> Self {
        Self { error: Error::from_cause(ErrorKind::Store, &cause), is_timeout: cause.is_timeout() }
    }
}
