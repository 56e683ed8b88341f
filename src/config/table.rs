//! Every setting: its type, default, spelling and meaning.

use std::path::PathBuf;

use log::LevelFilter;
use shardis_shard::command::Arg;
use shardis_shard::{DbIndex, Limits, ShardId};

use super::formats::*;
use super::output_limits::{OutputLimits, PerClass};
use crate::logging;
use crate::pubsub::EventFilter;

/// When a setting can be changed.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Change {
    AtStart,
    Live,
}

/// Returns what is wrong with the words, if anything.
type Setter = fn(&mut Config, &[&[u8]]) -> Result<(), String>;

pub struct Setting {
    /// The name, then any older ones.
    pub names: &'static [&'static str],
    pub help: &'static str,
    pub change: Change,
    pub get: fn(&Config) -> Vec<u8>,
    pub set: Setter,
}

impl Setting {
    pub fn find(name: &[u8]) -> Option<&'static Self> {
        SETTINGS.iter().find(|setting| setting.names.iter().any(|known| name.is(known)))
    }
}

macro_rules! setting {
    ($($field:ident).+, $names:expr, $change:ident, $format:expr, $help:literal) => {
        Setting {
            names: &$names,
            help: $help.trim_ascii(),
            change: Change::$change,
            get: |config| $format.render(&config.$($field).+),
            set: |config, words| $format.update(&mut config.$($field).+, words),
        }
    };
}

/// The settings under `limits` are fields of [`Limits`], which has their defaults.
macro_rules! settings {
    (
        $(#[doc = $help:literal] $field:ident: $type:ty = $default:expr, $names:expr, $change:ident, $format:expr;)*
        @limits
        $(#[doc = $limit_help:literal] $limit:ident, $limit_names:expr, $limit_format:expr;)*
    ) => {
        #[derive(Clone)]
        pub struct Config {
            $(#[doc = $help] pub $field: $type,)*
            pub limits: Limits,
            /// The config file that was read, if any.
            pub file: Option<PathBuf>,
        }

        impl Default for Config {
            fn default() -> Self {
                Self { $($field: $default,)* limits: Limits::default(), file: None }
            }
        }

        pub const SETTINGS: &[Setting] = &[
            $(setting!($field, $names, $change, $format, $help),)*
            $(setting!(limits.$limit, $limit_names, Live, $limit_format, $limit_help),)*
        ];
    };
}

impl Config {
    /// No string may pass 4 GiB, whatever the setting says: lengths are stored in 32 bits.
    pub fn shard_limits(&self) -> Limits {
        Limits {
            proto_max_bulk_len: self.limits.proto_max_bulk_len.min(u32::MAX as usize),
            ..self.limits
        }
    }
}

const INT_MAX: i64 = i32::MAX as i64;
const ANY_COUNT: Integer = Integer(0..=i64::MAX);
const ANY_SIZE: Bytes = Bytes(0..=i64::MAX);
const AT_LEAST_1_MB: Bytes = Bytes(1 << 20..=i64::MAX);

/// The standard library takes the lower of the affinity mask's cores and the cgroup's CPU quota.
fn usable_cores() -> usize {
    std::thread::available_parallelism().map_or(1, usize::from).min(ShardId::LIMIT)
}

settings! {
    /// Shards, each with a thread; by default one for each usable core.
    shards: usize = usable_cores(), ["shards"], AtStart, Integer(1..=ShardId::LIMIT as i64);
    /// The TCP port; 0 for none.
    port: u16 = 6379, ["port"], AtStart, Integer(0..=65535);
    /// The addresses to listen on; one with a leading `-` may be missing.
    bind: Vec<BindAddress> = BindAddress::everywhere(), ["bind"], AtStart, Addresses;
    /// The path of a Unix socket to listen on.
    unixsocket: PathBuf = PathBuf::new(), ["unixsocket"], AtStart, Word;
    /// The Unix socket's mode in octal; 0 leaves it to the umask.
    unixsocketperm: u32 = 0, ["unixsocketperm"], AtStart, Octal;
    /// Connections that may wait to be accepted.
    tcp_backlog: i32 = 511, ["tcp-backlog"], AtStart, Integer(0..=INT_MAX);
    /// Seconds of silence before a new connection is probed; 0 for never.
    tcp_keepalive: u64 = 300, ["tcp-keepalive"], Live, Integer(0..=INT_MAX);
    /// Without a password, serve only loopback and the Unix socket.
    protected_mode: bool = true, ["protected-mode"], Live, YES_NO;
    /// The password that clients must give with AUTH.
    requirepass: Vec<u8> = Vec::new(), ["requirepass"], Live, Word;
    /// The most clients at one time.
    maxclients: usize = 10_000, ["maxclients"], Live, Integer(1..=u32::MAX as i64);
    /// A client with more unexecuted input than this is closed.
    client_query_buffer_limit: usize = 1 << 30, ["client-query-buffer-limit"], Live, AT_LEAST_1_MB;
    /// The most reply bytes that a shard makes for a client in one go.
    client_reply_limit: usize = 2 << 30, ["client-reply-limit"], Live, AT_LEAST_1_MB;
    /// For each class of client: a hard limit on unsent output, a soft one, and its seconds.
    client_output_buffer_limit: OutputLimits = OutputLimits::default(), ["client-output-buffer-limit"], Live, PerClass;
    /// The classes of keyspace notification to publish.
    notify_keyspace_events: EventFilter = EventFilter::default(), ["notify-keyspace-events"], Live, EventLetters;
    /// The most keys remembered for client-side caching; 0 for no limit.
    tracking_table_max_keys: usize = 1_000_000, ["tracking-table-max-keys"], Live, ANY_COUNT;
    /// Milliseconds that a script may run before clients are answered BUSY; 0 for never.
    busy_reply_threshold_ms: u64 = 5000, ["busy-reply-threshold", "lua-time-limit"], Live, ANY_COUNT;
    /// The most memory for one Lua state: a thread's scripts, or all functions.
    lua_memory_limit: usize = 1 << 30, ["lua-memory-limit"], Live, AT_LEAST_1_MB;
    /// How many databases SELECT can choose from.
    databases: usize = 16, ["databases"], AtStart, Integer(1..=DbIndex::LIMIT as i64);
    /// The working folder.
    dir: PathBuf = ".".into(), ["dir"], AtStart, Word;
    /// The log's path; empty for standard output.
    logfile: PathBuf = PathBuf::new(), ["logfile"], AtStart, Word;
    /// One of debug, verbose, notice, warning and nothing.
    loglevel: LevelFilter = LevelFilter::Info, ["loglevel"], Live, Choice(logging::LEVELS);
    /// Who may use DEBUG: no, yes or local.
    enable_debug_command: Permission = Permission::Nobody, ["enable-debug-command"], AtStart, PERMISSION;
    /// Only "" is accepted: there are no snapshots.
    save: () = (), ["save"], Live, Off { value: "", lacking: "snapshots" };
    /// Only no is accepted: there is no append-only file.
    appendonly: () = (), ["appendonly"], Live, Off { value: "no", lacking: "append-only file" };

    @limits
    /// The longest argument, and the longest string.
    proto_max_bulk_len, ["proto-max-bulk-len"], AT_LEAST_1_MB;
    /// The most fields in a packed hash.
    hash_max_listpack_entries, ["hash-max-listpack-entries", "hash-max-ziplist-entries"], ANY_COUNT;
    /// The longest field or value in a packed hash.
    hash_max_listpack_value, ["hash-max-listpack-value", "hash-max-ziplist-value"], ANY_SIZE;
    /// The most members in a set that is kept as an array of integers.
    set_max_intset_entries, ["set-max-intset-entries"], ANY_COUNT;
    /// The most members in a packed set.
    set_max_listpack_entries, ["set-max-listpack-entries"], ANY_COUNT;
    /// The longest member in a packed set.
    set_max_listpack_value, ["set-max-listpack-value"], ANY_COUNT;
    /// The most members in a packed sorted set.
    zset_max_listpack_entries, ["zset-max-listpack-entries", "zset-max-ziplist-entries"], ANY_COUNT;
    /// The longest member in a packed sorted set.
    zset_max_listpack_value, ["zset-max-listpack-value", "zset-max-ziplist-value"], ANY_SIZE;
    /// Elements in a list's node, or -1 to -5 for 4 to 64 KiB.
    list_max_listpack_size, ["list-max-listpack-size", "list-max-ziplist-size"], Integer(-INT_MAX - 1..=INT_MAX);
    /// Nodes left uncompressed at each end of a list; 0 compresses none.
    list_compress_depth, ["list-compress-depth"], Integer(0..=INT_MAX);
    /// The most bytes in a stream's node; 0 for no limit.
    stream_node_max_bytes, ["stream-node-max-bytes"], ANY_SIZE;
    /// The most entries in a stream's node; 0 for no limit.
    stream_node_max_entries, ["stream-node-max-entries"], ANY_COUNT;
    /// The size at which a HyperLogLog becomes dense.
    hll_sparse_max_bytes, ["hll-sparse-max-bytes"], ANY_SIZE;
}
