//! The settings that most of the server reads. `Config` dereferences to them.

use std::path::PathBuf;
use std::sync::LazyLock;

use log::LevelFilter;
use shardis_shard::{DbIndex, ShardId};

use super::prelude::*;
use crate::config::output_limits::{OutputLimits, PerClass};
use crate::net;
use crate::net::Listeners;
use crate::process::logging;
use crate::pubsub::{EventFilter, PubSubTable, tracking};

settings! {
    general: General, "General", prepare = prepare, apply = apply;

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
    /// The most memory for one Lua state: a thread's scripts, or all functions.
    lua_memory_limit: usize = 1 << 30, ["lua-memory-limit"], Live, AT_LEAST_1_MB;
    /// How many databases SELECT can choose from.
    databases: usize = 16, ["databases"], AtStart, Integer(1..=DbIndex::LIMIT as i64);
    /// The working folder.
    dir: PathBuf = ".".into(), ["dir"], Live, Word, Protected, NotDuringLoad;
    /// The log's path; empty for standard output.
    logfile: PathBuf = PathBuf::new(), ["logfile"], AtStart, Word;
    /// One of debug, verbose, notice, warning and nothing.
    loglevel: LevelFilter = LevelFilter::Info, ["loglevel"], Live, Choice(logging::LEVELS);
    /// Who may use DEBUG: no, yes or local.
    enable_debug_command: Permission = Permission::Nobody, ["enable-debug-command"], AtStart, PERMISSION;
    /// Who may change protected settings with CONFIG SET: no, yes or local.
    enable_protected_configs: Permission = Permission::Nobody, ["enable-protected-configs"], AtStart, PERMISSION;

    @derived
    /// The sockets that CONFIG SET last chose.
    listeners: net::Plan;
}

/// The standard library takes the lower of the affinity mask's cores and the cgroup's CPU quota.
/// It is asked once, at start: a pinned thread would find one core.
static USABLE_CORES: LazyLock<usize> = LazyLock::new(|| {
    std::thread::available_parallelism().map_or(1, usize::from).min(ShardId::LIMIT)
});

fn prepare(server: &Server, old: &Config, new: &mut Config) -> Result<(), SettingError> {
    if new.maxclients > old.maxclients {
        let object = |problem| SettingError::new("maxclients", problem);
        let possible = net::make_room_for_clients(new).map_err(object)?;
        if possible < new.maxclients {
            return Err(object(format!(
                "The operating system is not able to handle the specified number of clients, try with {possible}"
            )));
        }
    }
    if new.dir != old.dir {
        // Looking up `.` in it takes what entering it takes.
        let folder = old.dir.join(&new.dir).join(".");
        new.dir = folder
            .metadata()
            .and_then(|_| folder.canonicalize())
            .map_err(|error| SettingError::new("dir", error.to_string()))?;
    }
    if Listeners::would_change(old, new) {
        new.listeners = server.listeners.plan(new).map_err(|problem| {
            log::warn!("CONFIG SET is refused: {problem}");
            if old.bind != new.bind {
                SettingError::new("bind", "Failed to bind to specified addresses.")
            } else {
                let port = new.just_set.iter().find(|name| name.ends_with("port"));
                let problem = "Unable to listen on this port. Check server logs.";
                SettingError::new(port.unwrap_or(&"port"), problem)
            }
        })?;
    }
    Ok(())
}

fn apply(runner: &mut Runner, old: &Config, new: &Config) {
    if Listeners::would_change(old, new) {
        let listeners = &runner.context.server.listeners;
        listeners.install(&new.listeners);
        log::info!("Now listening on {listeners}");
    }
    if new.dir != old.dir
        && let Err(error) = std::env::set_current_dir(&new.dir)
    {
        log::warn!("Cannot enter the folder {:?}: {error}", new.dir);
    }
    log::set_max_level(new.loglevel);
    PubSubTable::change(&mut runner.db, |table| table.configure(new));
    tracking::enforce_limit(runner);
}
