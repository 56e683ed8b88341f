//! The memory limit, eviction, lazy freeing and defragmentation. [`Memory`] has the fields and
//! their defaults.

pub use shardis_shard::keyspace::MemorySettings as Memory;
use shardis_shard::keyspace::Policy;

use super::prelude::*;

macro_rules! memory {
    ($(#[doc = $help:literal] $field:ident, $name:literal, $format:expr;)*) => {
        pub const SUBJECT: Subject = Subject::new("Memory", &[$(setting!(memory.$field, [$name], Live, $format, [], $help)),*]);
    };
}

memory! {
    /// The most memory for the whole server; 0 for no limit.
    limit_bytes, "maxmemory", ANY_SIZE;
    /// Which keys make room at the limit: `noeviction`, `volatile-ttl`, or `allkeys-` or `volatile-` with `lru`, `lfu` or `random`.
    policy, "maxmemory-policy", Choice(Policy::NAMED);
    /// Keys that are compared for each one that is evicted.
    samples, "maxmemory-samples", Integer(1..=64);
    /// How long a shard evicts before it serves requests again: 500 µs at 10, until done at 100.
    eviction_tenacity, "maxmemory-eviction-tenacity", Integer(0..=100);
    /// How much harder each step of a key's frequency is to reach than the last.
    lfu_log_factor, "lfu-log-factor", Integer(0..=INT_MAX);
    /// Minutes in which an unused key's frequency falls by one; 0 for never.
    lfu_decay_minutes, "lfu-decay-time", Integer(0..=INT_MAX);
    /// A factor for the keys that are read in search of expired ones.
    expire_effort, "active-expire-effort", Integer(1..=10);
    /// Free an evicted key's large value in the background.
    lazy_eviction, "lazyfree-lazy-eviction", YES_NO;
    /// Free an expired key's large value in the background.
    lazy_expire, "lazyfree-lazy-expire", YES_NO;
    /// Free a large value in the background when a command replaces it.
    lazy_server_del, "lazyfree-lazy-server-del", YES_NO;
    /// Make DEL work as UNLINK does.
    lazy_user_del, "lazyfree-lazy-user-del", YES_NO;
    /// Make ASYNC the default of FLUSHDB and FLUSHALL.
    lazy_user_flush, "lazyfree-lazy-user-flush", YES_NO;
    /// Move data out of sparse pages, so that they can be reused or returned.
    defrags, "activedefrag", YES_NO;
    /// Wasted bytes that are not worth defragmenting.
    defrag_ignore_bytes, "active-defrag-ignore-bytes", Bytes(1..=i64::MAX);
    /// The waste, in percent of the memory used, at which defragmentation starts.
    defrag_lower_percent, "active-defrag-threshold-lower", Integer(0..=1000);
    /// The waste at which it works hardest.
    defrag_upper_percent, "active-defrag-threshold-upper", Integer(0..=1000);
    /// Its percentage of each shard's core at the lower threshold.
    defrag_cpu_percent_min, "active-defrag-cycle-min", Integer(1..=99);
    /// Its percentage at the upper threshold. Near `maxmemory` it takes what it needs.
    defrag_cpu_percent_max, "active-defrag-cycle-max", Integer(1..=99);
    /// A collection with more members or nodes than this is not moved.
    defrag_fields_max, "active-defrag-max-scan-fields", Integer(1..=i64::MAX);
}
