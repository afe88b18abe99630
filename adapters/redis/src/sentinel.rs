//! Asking sentinels for the master.

use std::time::{Duration, Instant};

use redis::{Client, ErrorKind, RedisError, RedisResult};

use crate::node::Node;

const TIMEOUT: Duration = Duration::from_millis(500);
/// An old master may take writes for many seconds after a failover, and they are all lost. So
/// the sentinels are asked again this often, while there are commands to send.
const RECHECK: Duration = Duration::from_millis(100);
const RECHECK_AFTER_FAILURE: Duration = Duration::from_secs(5);

pub(crate) struct Sentinels {
    nodes: Vec<Node>,
    service: String,
    next_check: Option<Instant>,
}

impl Sentinels {
    pub(crate) fn new(clients: Vec<Client>, service: String) -> Self {
        let nodes = clients.into_iter().map(|client| Node::new(client, TIMEOUT)).collect();
        Self { nodes, service, next_check: None }
    }

    pub(crate) fn is_due(&self) -> bool {
        self.next_check.is_none_or(|at| Instant::now() >= at)
    }

    /// The master's host and port, by the first sentinel that knows.
    pub(crate) fn master(&mut self) -> RedisResult<(String, u16)> {
        let mut command = redis::cmd("SENTINEL");
        command.arg("GET-MASTER-ADDR-BY-NAME").arg(&self.service);
        let unknown =
            || RedisError::from((ErrorKind::Client, "no sentinel knows a master of that name"));
        let mut found = Err(unknown());
        for _ in 0..self.nodes.len() {
            found =
                self.nodes[0].query::<Option<_>>(&command).and_then(|it| it.ok_or_else(unknown));
            if found.is_ok() {
                break;
            }
            self.nodes.rotate_left(1);
        }
        self.next_check =
            Some(Instant::now() + if found.is_ok() { RECHECK } else { RECHECK_AFTER_FAILURE });
        found
    }
}
