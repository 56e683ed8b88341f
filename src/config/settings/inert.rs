//! Redis's settings that can have no meaning here. Each one's help says why.

use super::prelude::*;
use crate::config::Permission;

settings! {
    inert: Inert, "Without effect", inert = "These tune parts of Redis that Shardis does not have.";

    /// Every shard's thread does its own I/O; see `shards`.
    io_threads: u8 = 1, ["io-threads"], AtStart, Integer(1..=128);
    /// Every shard's thread does its own I/O.
    io_threads_do_reads: bool = false, ["io-threads-do-reads"], AtStart, YES_NO;
    /// Background work runs in every turn in which there is some, and timers ten times a second.
    hz: u32 = 10, ["hz"], Live, Integer(0..=INT_MAX);
    /// As for `hz`.
    dynamic_hz: bool = true, ["dynamic-hz"], Live, YES_NO;
    /// Tables always resize in small steps.
    activerehashing: bool = true, ["activerehashing"], Live, YES_NO;
    /// The kernel accepts connections as they come.
    connections_per_cycle: u16 = 10, ["max-new-connections-per-cycle"], Live, Integer(1..=1000);
    /// The kernel accepts connections as they come.
    tls_connections_per_cycle: u16 = 1, ["max-new-tls-connections-per-cycle"], Live, Integer(1..=1000);
    /// Clients are answered throughout loading.
    loading_events_bytes: u32 = 2 << 20, ["loading-process-events-interval-bytes"], Live, Integer(1024..=INT_MAX);
    /// RESTORE and loading always check every value in full.
    sanitize_dump_payload: u8 = 0, ["sanitize-dump-payload"], Live, Choice(&[("no", 0), ("yes", 1), ("clients", 2)]);
    /// A replica stops reading its primary's stream while its append-only file cannot be written.
    replica_ignore_disk_write_errors: bool = false, ["replica-ignore-disk-write-errors"], Live, YES_NO;
    /// At a command that fails, a replica always synchronises afresh; one in the AOF is logged.
    propagation_error_behavior: u8 = 0, ["propagation-error-behavior"], Live, Choice(&[("ignore", 0), ("panic", 1), ("panic-on-replicas", 2)]);
    /// The allocator is mimalloc.
    jemalloc_bg_thread: bool = true, ["jemalloc-bg-thread"], Live, YES_NO;
    /// Huge pages harm a process that forks, which Shardis does not; it chooses them by region.
    disable_thp: bool = true, ["disable-thp"], AtStart, YES_NO;
    /// No child process saves; see `bio-cpulist`.
    bgsave_cpulist: Vec<u8> = Vec::new(), ["bgsave-cpulist", "bgsave_cpulist"], AtStart, Word;
    /// No child process rewrites; see `bio-cpulist`.
    aof_rewrite_cpulist: Vec<u8> = Vec::new(), ["aof-rewrite-cpulist", "aof_rewrite_cpulist"], AtStart, Word;
    /// There is no logo.
    always_show_logo: bool = false, ["always-show-logo"], AtStart, YES_NO;
    /// The process keeps its command line.
    set_proc_title: bool = true, ["set-proc-title"], AtStart, YES_NO;
    /// The process keeps its command line.
    proc_title_template: Vec<u8> = b"{title} {listen-addr} {server-mode}".into(), ["proc-title-template"], Live, Word;
    /// Text is compared as bytes.
    locale_collate: Vec<u8> = Vec::new(), ["locale-collate"], Live, Word;
    /// The warnings that it names are about forking.
    ignore_warnings: Vec<u8> = Vec::new(), ["ignore-warnings"], Live, Word;
    /// A panic logs one line and aborts; there is no crash report.
    crash_log_enabled: bool = true, ["crash-log-enabled"], Live, YES_NO;
    /// There is no crash report.
    crash_memcheck_enabled: bool = true, ["crash-memcheck-enabled"], Live, YES_NO;
    /// There is no crash report to keep keys and values out of.
    hide_user_data_from_log: bool = false, ["hide-user-data-from-log"], Live, YES_NO;
    /// A panic always aborts.
    use_exit_on_panic: bool = false, ["use-exit-on-panic"], Live, YES_NO;
    /// There is no watchdog; SLOWLOG shows what was slow.
    watchdog_period: u32 = 0, ["watchdog-period"], Live, Integer(0..=INT_MAX);
    /// There are no modules to load.
    enable_module_command: Permission = Permission::Nobody, ["enable-module-command"], AtStart, PERMISSION;
    /// Redis ignores it too.
    list_max_ziplist_entries: Vec<u8> = Vec::new(), ["list-max-ziplist-entries"], FileOnly, Word;
    /// Redis ignores it too.
    list_max_ziplist_value: Vec<u8> = Vec::new(), ["list-max-ziplist-value"], FileOnly, Word;
    /// Redis ignores it too.
    lua_replicate_commands: Vec<u8> = Vec::new(), ["lua-replicate-commands"], FileOnly, Word;
}
