//! Primaries and replicas.

use std::fmt;
use std::time::Duration;

use shardis_shard::command::Arg;
use shardis_shard::keyspace::Reclaim;

use super::prelude::*;

settings! {
    replication: Replication, "Replication";

    /// The host and port of the primary to follow; REPLICAOF changes it.
    primary: Option<Primary> = None, ["replicaof", "slaveof"], AtStart, Address, List;
    /// The user to log in to the primary as.
    user: Vec<u8> = Vec::new(), ["masteruser"], Live, Word, Secret;
    /// The password for the primary.
    password: Vec<u8> = Vec::new(), ["masterauth"], Live, Word, Secret;
    /// Reach the primary over TLS.
    uses_tls: bool = false, ["tls-replication"], Live, YES_NO;
    /// A replica refuses its clients' writes.
    is_read_only: bool = true, ["replica-read-only", "slave-read-only"], Live, YES_NO;
    /// A replica answers reads while its link is down.
    serves_stale_data: bool = true, ["replica-serve-stale-data", "slave-serve-stale-data"], Live, YES_NO;
    /// A replica leaves eviction to its primary.
    ignores_maxmemory: bool = true, ["replica-ignore-maxmemory", "slave-ignore-maxmemory"], Live, YES_NO;
    /// A replica frees its old data in the background at a full sync.
    flushes_lazily: bool = false, ["replica-lazy-flush", "slave-lazy-flush"], Live, YES_NO;
    /// Sentinel promotes the replica with the lowest; 0 for never.
    priority: u32 = 100, ["replica-priority", "slave-priority"], Live, Integer(0..=INT_MAX);
    /// Sentinel tells clients of this replica.
    is_announced: bool = true, ["replica-announced"], Live, YES_NO;
    /// The address that the primary is to give for this replica.
    announced_ip: String = String::new(), ["replica-announce-ip", "slave-announce-ip"], Live, Host;
    /// The same for its port; 0 for the one that it listens on.
    announced_port: u16 = 0, ["replica-announce-port", "slave-announce-port"], Live, Integer(0..=65535);
    /// Send a full sync straight to the replicas, and not through the RDB file.
    is_diskless: bool = true, ["repl-diskless-sync"], Live, YES_NO;
    /// Seconds to wait for more replicas before that starts.
    diskless_delay_seconds: u64 = 5, ["repl-diskless-sync-delay"], Live, Integer(0..=INT_MAX);
    /// Start at once when this many are waiting; 0 for never.
    diskless_replicas_max: usize = 0, ["repl-diskless-sync-max-replicas"], Live, Integer(0..=INT_MAX);
    /// Load a full sync straight from the link: disabled, on-empty-db or swapdb.
    diskless_load: DisklessLoad = DisklessLoad::Never, ["repl-diskless-load"], Live, DISKLESS_LOAD;
    /// Without `save` and `appendonly`, remove the RDB file that a sync has used.
    removes_sync_files: bool = false, ["rdb-del-sync-files"], Live, YES_NO;
    /// Bytes of the stream kept for partial syncs.
    backlog_bytes: usize = 1 << 20, ["repl-backlog-size"], Live, Bytes(1..=i64::MAX);
    /// Seconds without replicas after which they are freed; 0 for never.
    backlog_ttl_seconds: u64 = 3600, ["repl-backlog-ttl"], Live, ANY_COUNT;
    /// Seconds between the primary's heartbeats.
    ping_period_seconds: u64 = 10, ["repl-ping-replica-period", "repl-ping-slave-period"], Live, Integer(1..=INT_MAX);
    /// Seconds of silence that end a link.
    timeout_seconds: u64 = 60, ["repl-timeout"], Live, Integer(1..=INT_MAX);
    /// Let the kernel gather the stream into fewer packets, at the price of delay.
    delays_packets: bool = false, ["repl-disable-tcp-nodelay"], Live, YES_NO;
    /// Refuse writes with fewer good replicas than this; 0 for never.
    good_replicas_min: usize = 0, ["min-replicas-to-write", "min-slaves-to-write"], Live, Integer(0..=INT_MAX);
    /// A replica is good if it has been heard within this many seconds.
    good_lag_seconds: u64 = 10, ["min-replicas-max-lag", "min-slaves-max-lag"], Live, Integer(0..=INT_MAX);
    /// Seconds that a shutdown waits for replicas to catch up.
    shutdown_wait_seconds: u64 = 10, ["shutdown-timeout"], Live, Integer(0..=INT_MAX);
}

impl Replication {
    pub fn timeout(&self) -> Duration {
        Duration::from_secs(self.timeout_seconds)
    }

    pub fn reclaim(&self) -> Reclaim {
        if self.flushes_lazily { Reclaim::InBackground } else { Reclaim::Now }
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum DisklessLoad {
    Never,
    IfEmpty,
    Swap,
}

const DISKLESS_LOAD: Choice<DisklessLoad> = Choice(&[
    ("disabled", DisklessLoad::Never),
    ("on-empty-db", DisklessLoad::IfEmpty),
    ("swapdb", DisklessLoad::Swap),
]);

struct Address;

impl Format<Option<Primary>> for Address {
    fn parse(&self, word: &[u8]) -> Result<Option<Primary>, String> {
        match Vec::from_iter(words_of(word))[..] {
            [] => Ok(None),
            [no, one] if no.is("no") && one.is("one") => Ok(None),
            [host, port] => {
                let port = Integer(0..=65535).parse(port).map_err(|_| "Invalid master port")?;
                Ok(Some(Primary { host: Host.parse(host)?, port }))
            }
            _ => Err("wrong number of arguments".into()),
        }
    }

    fn parse_words(&self, words: &[&[u8]]) -> Result<Option<Primary>, String> {
        self.parse(&words.join(&b' '))
    }

    fn render(&self, primary: &Option<Primary>) -> Vec<u8> {
        self.lines(primary).concat().join(&b' ')
    }

    fn lines(&self, primary: &Option<Primary>) -> Lines {
        let line = |it: &Primary| vec![it.host.clone().into(), it.port.to_string().into()];
        primary.iter().map(line).collect()
    }
}

/// The server to follow.
#[derive(Clone, PartialEq, Eq)]
pub struct Primary {
    pub host: String,
    pub port: u16,
}

impl fmt::Display for Primary {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        write!(formatter, "{}:{}", self.host, self.port)
    }
}
