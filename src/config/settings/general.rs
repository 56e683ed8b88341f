//! The settings that most of the server reads. `Config` dereferences to them.

use std::path::PathBuf;
use std::sync::LazyLock;

use log::LevelFilter;
use shardis_shard::{DbIndex, ShardId};

use super::prelude::*;
use crate::config::event_filter::EventFilter;
use crate::config::output_limits::{OutputLimits, PerClass};

settings! {
    general: General, "General";

    /// Shards, each with a thread; by default one for each usable core.
    shards: usize = *USABLE_CORES, ["shards"], AtStart, Integer(1..=ShardId::LIMIT as i64), Restatable;
    /// The TCP port; 0 for none.
    port: u16 = 6379, ["port"], Live, Integer(0..=65535);
    /// The addresses to listen on; one with a leading `-` may be missing.
    bind: Vec<BindAddress> = BindAddress::everywhere(), ["bind"], Live, Addresses, List;
    /// The address that links to a primary and to other cluster nodes come from; empty for any.
    bind_source_addr: String = String::new(), ["bind-source-addr"], Live, Host;
    /// The path of a Unix socket to listen on.
    unixsocket: PathBuf = PathBuf::new(), ["unixsocket"], AtStart, Word;
    /// The Unix socket's mode in octal; 0 leaves it to the umask.
    unixsocketperm: u32 = 0, ["unixsocketperm"], AtStart, Octal;
    /// Connections that may wait to be accepted.
    tcp_backlog: i32 = 511, ["tcp-backlog"], AtStart, Integer(0..=INT_MAX);
    /// The firewall mark (SO_MARK) of TCP listeners and their connections; 0 for none.
    socket_mark_id: u32 = 0, ["socket-mark-id"], AtStart, Integer(0..=u32::MAX as i64);
    /// Seconds of silence before a new connection is probed; 0 for never.
    tcp_keepalive: u64 = 300, ["tcp-keepalive"], Live, Integer(0..=INT_MAX);
    /// Without a password, serve only loopback and the Unix socket.
    protected_mode: bool = true, ["protected-mode"], Live, YES_NO;
    /// The password that clients must give with AUTH.
    requirepass: Vec<u8> = Vec::new(), ["requirepass"], Live, Word, Secret;
    /// The most clients at one time.
    maxclients: usize = 10_000, ["maxclients"], Live, Integer(1..=u32::MAX as i64);
    /// A client with more unexecuted input than this is closed.
    client_query_buffer_limit: usize = 1 << 30, ["client-query-buffer-limit"], Live, AT_LEAST_1_MB;
    /// The most reply bytes that a shard makes for a client in one go.
    client_reply_limit: usize = 2 << 30, ["client-reply-limit"], Live, AT_LEAST_1_MB;
    /// For each class of client: a hard limit on unsent output, a soft one, and its seconds.
    client_output_buffer_limit: OutputLimits = OutputLimits::default(), ["client-output-buffer-limit"], Live, PerClass, List;
    /// The classes of keyspace notification to publish.
    notify_keyspace_events: EventFilter = EventFilter::default(), ["notify-keyspace-events"], Live, EventLetters;
    /// The most keys remembered for client-side caching; 0 for no limit.
    tracking_table_max_keys: usize = 1_000_000, ["tracking-table-max-keys"], Live, ANY_COUNT;
    /// Milliseconds that a script may run before clients are answered BUSY; 0 for never.
    busy_reply_threshold_ms: u64 = 5000, ["busy-reply-threshold", "lua-time-limit"], Live, ANY_COUNT;
    /// The most memory for one Lua state: a thread's scripts, or a shard's functions.
    lua_memory_limit: usize = 1 << 30, ["lua-memory-limit"], Live, AT_LEAST_1_MB;
    /// With `tag`, a script whose declared keys all have hash tags is held to those tags, and stops only their shards; with `any`, it may use any key.
    script_key_scope: KeyScope = KeyScope::Any, ["script-key-scope"], Live, KEY_SCOPE;
    /// How many databases SELECT can choose from.
    databases: usize = 16, ["databases"], AtStart, Integer(1..=DbIndex::LIMIT as i64);
    /// The working folder.
    dir: PathBuf = ".".into(), ["dir"], Live, Word, Protected, NotDuringLoad;
    /// The log's path; empty for standard output.
    logfile: PathBuf = PathBuf::new(), ["logfile"], AtStart, Word;
    /// One of debug, verbose, notice, warning and nothing.
    loglevel: LevelFilter = LevelFilter::Info, ["loglevel"], Live, Choice(LEVELS);
    /// Who may use DEBUG: no, yes or local.
    enable_debug_command: Permission = Permission::Nobody, ["enable-debug-command"], AtStart, PERMISSION;
    /// Who may change protected settings with CONFIG SET: no, yes or local.
    enable_protected_configs: Permission = Permission::Nobody, ["enable-protected-configs"], AtStart, PERMISSION;
}

/// The standard library takes the lower of the affinity mask's cores and the cgroup's CPU quota.
/// It is asked once, at start: a pinned thread would find one core.
static USABLE_CORES: LazyLock<usize> = LazyLock::new(|| {
    std::thread::available_parallelism().map_or(1, usize::from).min(ShardId::LIMIT)
});

/// Redis's levels; its `verbose` is the `log` crate's `Debug`, and its `notice` is `Info`.
const LEVELS: &[(&str, LevelFilter)] = &[
    ("debug", LevelFilter::Trace),
    ("verbose", LevelFilter::Debug),
    ("notice", LevelFilter::Info),
    ("warning", LevelFilter::Warn),
    ("nothing", LevelFilter::Off),
];
