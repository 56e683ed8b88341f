//! Clusters of real processes, and a client that follows redirections.
//!
//! The node timeout is long, so that a busy machine causes no failover, until a test that wants one
//! shortens it. Pings are frequent regardless.

use std::collections::HashMap;
use std::net::{Ipv4Addr, SocketAddr};
use std::ops::{Index, IndexMut};
use std::time::Duration;

use crate::support::{Client, Launcher, Peer, Request, Server, Value, wait_until};

pub const SLOTS: usize = 16384;
const SHORT_TIMEOUT_MS: &str = "1000";
const LONG_TIMEOUT_MS: &str = "30000";

#[derive(Clone, Copy, Debug)]
pub enum Kind {
    Shardis(usize),
    Peer(Peer),
}

impl Kind {
    pub fn launcher(self) -> Launcher {
        let launcher = match self {
            Self::Shardis(shards) => Launcher::shardis(shards).set("cluster-ping-interval", "200"),
            Self::Peer(Peer::OldRedis) => Launcher::peer(Peer::OldRedis),
            Self::Peer(peer) => Launcher::peer(peer).set("cluster-ping-interval", "200"),
        };
        launcher.set_free_port("cluster-port").set_all(&[
            ("cluster-enabled", "yes"),
            ("cluster-node-timeout", LONG_TIMEOUT_MS),
            ("repl-diskless-sync-delay", "0"),
        ])
    }
}

pub struct Node {
    pub launcher: Launcher,
    pub id: String,
    /// Where the other nodes reach it.
    pub ip: &'static str,
    server: Option<Server>,
    uses_socket: bool,
}

impl Node {
    pub fn start(launcher: Launcher) -> Self {
        Self::reached(launcher, false)
    }

    /// For one whose ports the test cannot reach.
    pub fn start_with_socket(launcher: Launcher) -> Self {
        let path = launcher.dir().join("socket");
        Self::reached(launcher.set("unixsocket", path), true)
    }

    fn reached(launcher: Launcher, uses_socket: bool) -> Self {
        let (server, id) = (Some(launcher.start()), String::new());
        let node = Self { launcher, id, ip: "127.0.0.1", server, uses_socket };
        Self { id: node.call("CLUSTER MYID").text(), ..node }
    }

    pub fn server(&self) -> &Server {
        self.server.as_ref().expect("the node is running")
    }

    pub fn port(&self) -> u16 {
        self.server().port()
    }

    pub fn address(&self) -> String {
        format!("{}:{}", self.ip, self.port())
    }

    pub fn client(&self) -> Client {
        match self.uses_socket {
            true => Client::connect_unix(&self.launcher.dir().join("socket")).expect("a socket"),
            false => self.server().client(),
        }
    }

    #[track_caller]
    pub fn call(&self, request: impl Into<Request>) -> Value {
        self.client().call(request)
    }

    #[track_caller]
    pub fn ok(&self, request: impl Into<Request>) {
        self.client().ok(request)
    }

    pub fn meet(&self, other: &Self) {
        let bus_port = other.server().port_for("cluster-port");
        self.ok(request!["CLUSTER", "MEET", other.ip, other.port(), bus_port]);
    }

    pub fn kill(&mut self) {
        self.server = None;
    }

    /// For a node that has been told to stop.
    pub fn await_exit(&mut self) {
        self.server.take().expect("the node is running").wait_for_exit();
    }

    /// It comes back on other ports, which the rest have to learn.
    pub fn restart(&mut self) {
        self.kill();
        self.server = Some(self.launcher.start());
    }

    /// A replica has nothing to say while it loads.
    fn report(&self, request: &str) -> String {
        let reply = self.call(request);
        if reply.is_error("LOADING") { String::new() } else { reply.text() }
    }

    /// A field of CLUSTER INFO.
    pub fn info(&self, field: &str) -> String {
        let info = self.report("CLUSTER INFO");
        let value = info.lines().find_map(|line| line.strip_prefix(field)?.strip_prefix(':'));
        value.unwrap_or("0").into()
    }

    pub fn is_up(&self) -> bool {
        self.info("cluster_state") == "ok"
    }

    /// The words of each line of CLUSTER NODES.
    pub fn lines(&self) -> Vec<Vec<String>> {
        let text = self.report("CLUSTER NODES");
        text.lines().map(|line| line.split(' ').map(String::from).collect()).collect()
    }

    /// The line for `other`, if it is known.
    pub fn line_of(&self, other: &Self) -> Option<Vec<String>> {
        self.lines().into_iter().find(|line| line[0] == other.id)
    }

    pub fn flags(&self, other: &Self, flag: &str) -> bool {
        self.line_of(other).is_some_and(|line| line[2].split(',').any(|it| it == flag))
    }

    pub fn owns_slots(&self) -> bool {
        self.line_of(self).is_some_and(|line| line.len() > 8)
    }

    /// Whether it is a replica of `primary` with a working link.
    pub fn follows(&self, primary: &Self) -> bool {
        let info = self.call("INFO replication").text();
        self.line_of(self).is_some_and(|line| line[3] == primary.id)
            && info.contains("master_link_status:up")
            && info.contains(&format!("master_port:{}\r", primary.port()))
    }
}

pub struct Cluster(pub Vec<Node>);

impl Cluster {
    pub fn of(kinds: &[Kind], primaries: usize) -> Self {
        Self::form(kinds.iter().map(|kind| Node::start(kind.launcher())).collect(), primaries)
    }

    /// The first nodes share the slots equally, and the rest are their replicas in turn.
    pub fn form(nodes: Vec<Node>, primaries: usize) -> Self {
        let cluster = Self(nodes);
        for (index, node) in cluster.0.iter().enumerate() {
            node.ok(request!["CLUSTER", "SET-CONFIG-EPOCH", index + 1]);
        }
        for (index, node) in cluster.0[..primaries].iter().enumerate() {
            let [first, end] = [index, index + 1].map(|edge| edge * SLOTS / primaries);
            node.ok(request!["CLUSTER", "ADDSLOTSRANGE", first, end - 1]);
        }
        cluster.introduce();
        for (index, node) in cluster.0.iter().enumerate().skip(primaries) {
            node.ok(request!["CLUSTER", "REPLICATE", cluster[index % primaries].id]);
        }
        for (index, node) in cluster.0.iter().enumerate().skip(primaries) {
            wait_until("a replica has synced", || node.follows(&cluster[index % primaries]));
        }
        cluster.settle();
        cluster
    }

    /// Joins the nodes, which have all the slots between them, into one cluster.
    pub fn introduce(&self) {
        // A peer that has just got its slots waits for a timeout before it serves them.
        let is_peer = |node: &&Node| !node.call("INFO server").text().contains("shardis_version");
        self.running().filter(is_peer).for_each(|it| it.ok("CONFIG SET cluster-node-timeout 2000"));
        wait_until("all nodes have met", || {
            for node in &self.0[1..] {
                let is_meeting = node.lines().iter().any(|line| line[2].contains("handshake"));
                if !is_meeting && node.line_of(&self[0]).and(self[0].line_of(node)).is_none() {
                    node.meet(&self[0]);
                }
            }
            self.agrees()
        });
        self.set_all("cluster-node-timeout", LONG_TIMEOUT_MS);
    }

    pub fn running(&self) -> impl Iterator<Item = &Node> {
        self.0.iter().filter(|node| node.server.is_some())
    }

    pub fn set_all(&self, setting: &str, value: &str) {
        self.running().for_each(|node| node.ok(request!["CONFIG", "SET", setting, value]));
    }

    pub fn shorten_timeout(&self) {
        self.set_all("cluster-node-timeout", SHORT_TIMEOUT_MS);
    }

    /// Every running node is up, and sees each other one as that sees itself.
    fn agrees(&self) -> bool {
        // Asking is many connections, which would take the processor from the nodes.
        std::thread::sleep(Duration::from_millis(30));
        let essence = |line: &Vec<String>| {
            let slots: Vec<_> =
                line[8..].iter().filter(|word| !word.starts_with('[')).cloned().collect();
            let is_well =
                line[7] == "connected" && !line[2].split(',').any(|it| it.starts_with("fail"));
            (line[0].clone(), (line[3].clone(), slots, is_well))
        };
        let views: Vec<HashMap<_, _>> =
            self.running().map(|node| node.lines().iter().map(essence).collect()).collect();
        self.running().zip(&views).all(|(node, own)| {
            node.is_up() && views.iter().all(|view| view.get(&node.id) == own.get(&node.id))
        })
    }

    #[track_caller]
    pub fn settle(&self) {
        wait_until("the nodes agree", || self.agrees());
    }

    pub fn client(&self) -> RoamingClient {
        let port = self.running().next().expect("a running node").port();
        RoamingClient { port, connections: HashMap::new(), asks: 0 }
    }

    /// Writes these keys, and waits until the replicas have them.
    pub fn fill(&self, keys: &[String]) {
        let mut client = self.client();
        keys.iter().for_each(|key| assert_eq!(client.call(request!["SET", key, key]), Value::ok()));
        let offset = |node: &Node| node.client().info_number("master_repl_offset");
        for primary in self.running() {
            let written = offset(primary);
            for replica in self.running().filter(|node| node.follows(primary)) {
                wait_until("a replica has caught up", || offset(replica) >= written);
            }
        }
    }

    #[track_caller]
    pub fn assert_holds(&self, keys: &[String]) {
        let mut client = self.client();
        keys.iter().for_each(|key| assert_eq!(client.call(request!["GET", key]), Value::bulk(key)));
    }
}

impl Drop for Cluster {
    fn drop(&mut self) {
        for node in self.running().filter(|_| std::thread::panicking()) {
            let file = std::fs::read_to_string(node.launcher.dir().join("nodes.conf"));
            eprintln!("--- nodes.conf of {} ---\n{}", node.id, file.unwrap_or_default());
        }
    }
}

impl Index<usize> for Cluster {
    type Output = Node;

    fn index(&self, index: usize) -> &Node {
        &self.0[index]
    }
}

impl IndexMut<usize> for Cluster {
    fn index_mut(&mut self, index: usize) -> &mut Node {
        &mut self.0[index]
    }
}

pub fn some_keys() -> Vec<String> {
    (0..60).map(|number| format!("key:{number}")).collect()
}

/// Sends each request to the node that served the last, and goes where it is told.
pub struct RoamingClient {
    port: u16,
    connections: HashMap<u16, Client>,
    /// The ASK redirections that it has followed.
    pub asks: usize,
}

impl RoamingClient {
    #[track_caller]
    pub fn call(&mut self, request: impl Into<Request>) -> Value {
        self.pipeline(&[request.into()])
    }

    /// Returns the last reply. The requests are sent again if any was turned away.
    #[track_caller]
    pub fn pipeline(&mut self, requests: &[Request]) -> Value {
        let (mut answer, mut asked) = (None, None);
        wait_until("a node serves the request", || {
            let port = asked.unwrap_or(self.port);
            let connect = || Client::connect((Ipv4Addr::LOCALHOST, port)).expect("a running node");
            let client = self.connections.entry(port).or_insert_with(connect);
            asked.take().into_iter().for_each(|_| client.ok("ASKING"));
            let mut replies = client.pipeline(requests);
            let error = replies
                .iter()
                .find_map(|it| if let Value::Error(it) = it { Some(it) } else { None });
            let port_in = |address: &str| address.parse::<SocketAddr>().expect("an address").port();
            match error.map(|error| error.split(' ').collect::<Vec<_>>()).as_deref() {
                Some(["MOVED", _, address]) => self.port = port_in(address),
                Some(["ASK", _, address]) => {
                    (asked, self.asks) = (Some(port_in(address)), self.asks + 1)
                }
                Some(["TRYAGAIN" | "CLUSTERDOWN", ..]) => {
                    std::thread::sleep(Duration::from_millis(1))
                }
                _ => answer = replies.pop(),
            }
            answer.is_some()
        });
        answer.expect("it was served")
    }
}
