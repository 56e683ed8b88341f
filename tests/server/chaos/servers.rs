//! The primary and its replica. Each start has its own number of shards and fsync policy.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use fastrand::Rng;

use super::promise::Promise;
use crate::replication::{follow, replica_of, shardis};
use crate::support::{Launcher, Server, free_port, wait_until};

const SHARD_COUNTS: [usize; 6] = [1, 2, 3, 3, 4, 4];
pub const SHARDS_MAX: usize = 4;
const SETTINGS: &[(&str, &str)] = &[
    ("appendonly", "yes"),
    // The checks copy the files, so no rewrite may start by itself.
    ("auto-aof-rewrite-percentage", "0"),
    // The ledger's keys have no deadline, and so stay.
    ("maxmemory-policy", "volatile-lru"),
    // A snapshot lasts long enough to meet the next disturbance.
    ("rdb-key-save-delay", "200"),
    // A loaded machine must not make an ordinary script busy.
    ("busy-reply-threshold", "0"),
    ("shutdown-timeout", "1"),
];

/// What clients know of one server process.
pub struct Endpoint {
    pub port: u16,
    is_stopping: AtomicBool,
}

impl Endpoint {
    /// Whether the test has begun to stop it, so that its connections may end.
    pub fn is_stopping(&self) -> bool {
        self.is_stopping.load(SeqCst)
    }
}

pub struct Node {
    pub server: Server,
    pub endpoint: Arc<Endpoint>,
    launcher: Launcher,
    shards: usize,
    fsync: &'static str,
}

impl Node {
    fn start(launcher: Launcher, primary: Option<&Server>, rng: &mut Rng) -> Self {
        let shards = SHARD_COUNTS[rng.usize(..SHARD_COUNTS.len())];
        let fsync = ["always", "everysec", "no"][rng.usize(..3)];
        let launcher = launcher.set("shards", shards.to_string()).set("appendfsync", fsync);
        let server = match primary {
            Some(primary) => replica_of(primary, launcher.clone()),
            None => start_and_load(&launcher),
        };
        let endpoint = Arc::new(Endpoint { port: server.port(), is_stopping: false.into() });
        Self { server, endpoint, launcher, shards, fsync }
    }

    /// Must come before whatever ends the process.
    pub fn expect_stop(&self) {
        self.endpoint.is_stopping.store(true, SeqCst);
    }

    /// The first lines of a panic in its log, or else an exit that nobody asked for.
    fn crash(&mut self) -> Option<String> {
        let log = self.server.log();
        let panic = log.lines().skip_while(|line| !line.contains("panicked")).take(2);
        let panic = Vec::from_iter(panic).join(" ");
        if !panic.is_empty() {
            return Some(panic);
        }
        (!self.endpoint.is_stopping() && self.server.has_exited())
            .then(|| self.server.wait_for_exit().to_string())
    }

    pub fn assert_no_crash(&mut self) {
        if let Some(crash) = self.crash() {
            broken!(Promise::Lives, "the server on port {}: {crash}", self.endpoint.port);
        }
    }
}

pub fn start_and_load(launcher: &Launcher) -> Server {
    let server = launcher.start();
    let mut client = server.client();
    wait_until("the server has loaded its files", || client.info("loading") == "0");
    server
}

pub struct Servers {
    pub primary: Node,
    pub replica: Node,
    /// For the servers that check the AOF. A long run would use up the ports if each had its own.
    pub spare_port: u16,
    rng: Rng,
}

impl Servers {
    pub fn start(mut rng: Rng) -> Self {
        let launcher = || shardis(1).set_all(SETTINGS);
        let primary = Node::start(launcher(), None, &mut rng);
        let replica = Node::start(launcher(), Some(&primary.server), &mut rng);
        Self { primary, replica, spare_port: free_port(), rng }
    }

    /// Starts the stopped primary again from its files.
    pub fn restart_primary(&mut self) {
        self.primary.assert_no_crash();
        self.primary = Node::start(self.primary.launcher.clone(), None, &mut self.rng);
        follow(&self.replica.server, self.primary.endpoint.port);
    }

    pub fn restart_replica(&mut self) {
        self.replica.assert_no_crash();
        let (launcher, primary) = (self.replica.launcher.clone(), &self.primary.server);
        self.replica = Node::start(launcher, Some(primary), &mut self.rng);
    }

    /// Notes that the two have changed places.
    pub fn swap(&mut self) {
        std::mem::swap(&mut self.primary, &mut self.replica);
    }

    pub fn assert_no_crash(&mut self) {
        self.primary.assert_no_crash();
        self.replica.assert_no_crash();
    }
}

impl fmt::Display for Servers {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let Self { primary: Node { shards, fsync, .. }, replica, .. } = self;
        write!(f, "{shards} and {} shards, appendfsync {fsync}", replica.shards)
    }
}
