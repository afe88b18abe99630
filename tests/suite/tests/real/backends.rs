//! Redis and PostgreSQL as they are run: watched by sentinels, sharded, or behind a pooler.

use std::process::Command;

use crate::postgres::Postgres;
use crate::process::{Process, eventually};
use crate::redis::{Redis, free_port};

pub enum Backend {
    Redis(Redis),
    Sentinel(Watched),
    Cluster(Vec<Redis>),
    Postgres(Postgres),
    PgBouncer { server: Postgres, url: String, _process: Process },
}

/// A master, its replica and one sentinel.
pub struct Watched {
    pub servers: [Redis; 2],
    port: u16,
    _sentinel: Process,
}

impl Backend {
    pub const ALL: [fn() -> Self; 5] =
        [Self::redis, Self::sentinel, Self::cluster, Self::postgres, Self::pgbouncer];

    pub fn redis() -> Self {
        Self::Redis(Redis::start(&[]))
    }

    pub fn sentinel() -> Self {
        Self::Sentinel(Watched::start())
    }

    pub fn cluster() -> Self {
        Self::Cluster(cluster(|| cluster_node(&[])))
    }

    pub fn postgres() -> Self {
        Self::Postgres(Postgres::start())
    }

    pub fn pgbouncer() -> Self {
        let server = Postgres::start();
        let (_process, url) = server.bouncer("transaction");
        Self::PgBouncer { server, url, _process }
    }

    pub fn url(&self) -> String {
        match self {
            Self::Redis(server) => server.url(),
            Self::Sentinel(watched) => watched.url(),
            Self::Cluster(nodes) => {
                format!("redis+cluster://127.0.0.1:1,127.0.0.1:{}", nodes[1].port)
            }
            Self::Postgres(server) => server.url(),
            Self::PgBouncer { url, .. } => url.clone(),
        }
    }

    /// Every server that has data crashes, and comes back.
    pub fn restart(&mut self) {
        let restart = |server: &mut Redis| {
            server.kill();
            server.restart();
        };
        match self {
            Self::Redis(server) => restart(server),
            Self::Sentinel(watched) => restart(&mut watched.servers[0]),
            Self::Cluster(nodes) => {
                nodes.iter_mut().for_each(restart);
                wait_for_cluster(nodes);
            }
            Self::Postgres(server) | Self::PgBouncer { server, .. } => server.restart(),
        }
    }
}

impl Watched {
    pub fn start() -> Self {
        let master = Redis::start(&["--repl-diskless-sync-delay", "0"]);
        let replica = Redis::start(&["--replicaof", "127.0.0.1", &master.port.to_string()]);
        eventually("the replica is in step", || {
            master.run::<String>(&["INFO"]).contains("state=online")
        });
        let (path, port) = (master.folder.path().join("sentinel.conf"), free_port());
        let settings = format!(
            "bind 127.0.0.1\nport {port}\nrequirepass watcher\nsentinel monitor main 127.0.0.1 {} 1\n\
             sentinel down-after-milliseconds main 2000\n",
            master.port
        );
        std::fs::write(&path, settings).unwrap();
        let mut sentinel = Process::start(Command::new("redis-sentinel").arg(path));
        while !sentinel.line().contains("+slave") {}
        Self { servers: [master, replica], port, _sentinel: sentinel }
    }

    /// The first sentinel that it names is down.
    pub fn url(&self) -> String {
        format!(
            "redis+sentinel://127.0.0.1:1,127.0.0.1:{}/main/2?sentinel_login=:watcher",
            self.port
        )
    }

    /// Has the sentinel promote the replica, while the master still runs.
    pub fn fail_over(&self) {
        let mut order = Command::new("redis-cli");
        order.env("REDISCLI_AUTH", "watcher").args([
            "-p",
            &self.port.to_string(),
            "SENTINEL",
            "FAILOVER",
            "main",
        ]);
        eventually("the failover begins", || order.output().unwrap().stdout.starts_with(b"OK"));
    }

    pub fn has_failed_over(&self) -> bool {
        self.servers[1].says(&["INFO"], "role:master")
    }
}

pub fn cluster_node(arguments: &[&str]) -> Redis {
    let bus = free_port().to_string();
    Redis::start(&[&["--cluster-enabled", "yes", "--cluster-port", &bus], arguments].concat())
}

/// Three masters.
pub fn cluster(start: impl Fn() -> Redis) -> Vec<Redis> {
    let nodes = Vec::from_iter((0..3).map(|_| start()));
    for (node, slots) in nodes.iter().zip([["0", "5000"], ["5001", "11000"], ["11001", "16383"]]) {
        node.run::<()>(&["CLUSTER", "ADDSLOTSRANGE", slots[0], slots[1]]);
        introduce(&nodes[0], node);
    }
    wait_for_cluster(&nodes);
    nodes
}

pub fn introduce(member: &Redis, new: &Redis) {
    let (_, bus): (String, String) = new.run(&["CONFIG", "GET", "cluster-port"]);
    member.run::<()>(&["CLUSTER", "MEET", "127.0.0.1", &new.port.to_string(), &bus]);
}

pub fn wait_for_cluster(nodes: &[Redis]) {
    let is_up =
        |node: &Redis| node.run::<String>(&["CLUSTER", "INFO"]).contains("cluster_state:ok");
    eventually("the cluster is up", || nodes.iter().all(is_up));
}
