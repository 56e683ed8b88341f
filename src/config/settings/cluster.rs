//! Cluster mode, and shard ports, which show a standalone server to cluster clients.

use std::path::PathBuf;

use super::prelude::*;

const PORT: Integer = Integer(0..=65535);
const ENDPOINT_KIND: Choice<EndpointKind> = Choice(&[
    ("ip", EndpointKind::Ip),
    ("hostname", EndpointKind::Hostname),
    ("unknown-endpoint", EndpointKind::Unknown),
]);
const IP: Name =
    Name { is_valid: is_host, len_max: IP_LEN_MAX, expected: "an IP address or a host name" };
const LABEL: Name =
    Name { is_valid: is_label, len_max: 255, expected: "letters, digits, dots and hyphens" };

settings! {
    cluster: Cluster, "Cluster mode and shard ports";

    /// Be a node of a Redis Cluster.
    enabled: bool = false, ["cluster-enabled"], AtStart, YES_NO;
    /// Where the node keeps what it knows of the cluster.
    file: PathBuf = "nodes.conf".into(), ["cluster-config-file"], AtStart, Word;
    /// The port of the bus between nodes; 0 for 10000 above the clients' port.
    port: u16 = 0, ["cluster-port"], AtStart, PORT;
    /// Use TLS on the bus, and for MIGRATE.
    uses_tls: bool = false, ["tls-cluster"], AtStart, YES_NO, Restatable;
    /// Milliseconds of silence after which a node is suspected.
    node_timeout_ms: u64 = 15_000, ["cluster-node-timeout"], Live, Integer(0..=INT_MAX);
    /// Milliseconds between pings to each node; 0 for half the timeout.
    ping_interval_ms: u64 = 0, ["cluster-ping-interval"], Live, Integer(0..=INT_MAX);
    /// Unsent bytes at which a bus link is dropped; 0 for 256 MiB.
    link_bytes_max: usize = 0, ["cluster-link-sendbuf-limit"], Live, ANY_SIZE;
    /// As a replica, never stand for election unasked.
    never_fails_over: bool = false, ["cluster-replica-no-failover", "cluster-slave-no-failover"], Live, YES_NO;
    /// A replica that has been cut off for this many timeouts does not stand; 0 for no limit.
    replica_validity_factor: u64 = 10, ["cluster-replica-validity-factor", "cluster-slave-validity-factor"], Live, Integer(0..=INT_MAX);
    /// The replicas that a primary keeps when one moves to a primary that has none.
    migration_barrier: usize = 1, ["cluster-migration-barrier"], Live, Integer(0..=INT_MAX);
    /// Let a replica move to a primary without one, and a primary that loses its last slot follow it.
    allows_replica_migration: bool = true, ["cluster-allow-replica-migration"], Live, YES_NO;
    /// The cluster is down while any slot has no working primary.
    requires_full_coverage: bool = true, ["cluster-require-full-coverage"], Live, YES_NO;
    /// Serve reads while the cluster is down.
    reads_when_down: bool = false, ["cluster-allow-reads-when-down"], Live, YES_NO;
    /// Serve shard channels while the cluster is down.
    publishes_when_down: bool = true, ["cluster-allow-pubsubshard-when-down"], Live, YES_NO;
    /// The address to give clients and other nodes; by default the one at which it is reached.
    announce_ip: String = String::new(), ["cluster-announce-ip"], Live, IP;
    /// The clients' port to announce, if not `port`.
    announce_port: u16 = 0, ["cluster-announce-port"], Live, PORT;
    /// The TLS port to announce, if not `tls-port`.
    announce_tls_port: u16 = 0, ["cluster-announce-tls-port"], Live, PORT;
    /// The bus port to announce, if not the real one.
    announce_bus_port: u16 = 0, ["cluster-announce-bus-port"], Live, PORT;
    /// A host name to announce beside the address.
    announce_hostname: String = String::new(), ["cluster-announce-hostname"], Live, LABEL;
    /// A name for people to know the node by.
    announce_nodename: String = String::new(), ["cluster-announce-human-nodename"], Live, LABEL;
    /// What redirections call a node by: ip, hostname or unknown-endpoint.
    endpoint_kind: EndpointKind = EndpointKind::Ip, ["cluster-preferred-endpoint-type"], Live, ENDPOINT_KIND;
    /// Shard 0's own port, followed by the other shards'; 0 for none. Not in cluster mode.
    shard_ports_from: u16 = 0, ["shard-ports-from"], AtStart, PORT, Restatable;
}

/// It stands in nodes.conf between spaces and commas.
struct Name {
    is_valid: fn(&[u8]) -> bool,
    len_max: usize,
    expected: &'static str,
}

impl Format<String> for Name {
    fn parse(&self, word: &[u8]) -> Result<String, String> {
        let Self { is_valid, len_max, expected } = self;
        (is_valid(word) && word.len() <= *len_max)
            .then(|| String::from_utf8_lossy(word).into())
            .ok_or_else(|| format!("argument must be {expected}, of up to {len_max} characters"))
    }

    fn render(&self, value: &String) -> Vec<u8> {
        value.as_bytes().into()
    }
}

impl Config {
    /// Whether the other settings allow cluster mode. Returns the bus's port.
    pub fn check_cluster_mode(&self) -> Result<u16, String> {
        let (setting, client_port) =
            if self.cluster.uses_tls { ("tls-port", self.tls.port) } else { ("port", self.port) };
        match self.cluster.port {
            _ if self.cluster.shard_ports_from != 0 => {
                Err("`shard-ports-from` is for a standalone server, and cannot go with `cluster-enabled`.".into())
            }
            _ if self.replication.primary.is_some() => {
                Err("`replicaof` is not allowed in cluster mode. Use CLUSTER REPLICATE.".into())
            }
            _ if client_port == 0 => Err(format!("cluster mode needs `{setting}`, or another `tls-cluster`.")),
            0 => client_port.checked_add(BUS_PORT_OFFSET).ok_or_else(|| {
                format!("there is no bus port 10000 above {client_port}. Lower `{setting}`, or set `cluster-port`.")
            }),
            chosen => Ok(chosen),
        }
    }
}

/// The longest address that fits a packet.
pub const IP_LEN_MAX: usize = 45;
/// How far above the clients' port the bus is, unless a node says otherwise.
pub const BUS_PORT_OFFSET: u16 = 10_000;

/// What a node is called in redirections and in CLUSTER SLOTS.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum EndpointKind {
    Ip,
    Hostname,
    /// Nothing, which tells a client to use the host that it has reached.
    Unknown,
}

/// Whether this can stand for a host in nodes.conf, between its spaces and commas.
pub fn is_host(text: &[u8]) -> bool {
    text.iter().all(|byte| byte.is_ascii_alphanumeric() || b".:-_%".contains(byte))
}

/// Whether this can stand for a value in nodes.conf, as Redis reads it.
pub fn is_label(text: &[u8]) -> bool {
    text.iter().all(|byte| byte.is_ascii_alphanumeric() || b"./-_".contains(byte))
}
