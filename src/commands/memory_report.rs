//! Where the memory is, for INFO and MEMORY.

use std::sync::atomic::Ordering::Relaxed;

use super::server::Server;
use crate::base::os;
use crate::features::scripting::{Dialect, cache, functions};
use crate::state::clients::Total;
use crate::state::monitoring::ShardFigures;

pub struct DatabaseOverhead {
    pub number: usize,
    pub table_bytes: usize,
    pub deadline_bytes: usize,
}

pub struct MemoryReport {
    pub used_bytes: usize,
    pub peak_bytes: usize,
    pub startup_bytes: usize,
    pub not_counted_bytes: usize,
    pub resident_bytes: usize,
    /// Without the program's code.
    pub resident_data_bytes: usize,
    /// In the pages of the shards' heaps, but in no entry.
    pub heap_waste_bytes: usize,
    pub client_bytes: usize,
    /// The one buffer of the replication stream: the backlog, and what replicas are owed beyond it.
    pub backlog_bytes: usize,
    pub replica_bytes: usize,
    /// Waiting to be sent to other cluster nodes.
    pub bus_bytes: usize,
    /// Waiting to be written to the append-only file.
    pub aof_bytes: usize,
    pub script_bytes: usize,
    pub function_bytes: usize,
    pub keys: usize,
    /// Those that have keys.
    pub databases: Vec<DatabaseOverhead>,
}

impl MemoryReport {
    /// From the figures of every shard.
    pub fn take(server: &Server, shards: &[ShardFigures]) -> Self {
        let memory = &server.core.memory;
        let used_bytes = memory.used_bytes_exactly(&[]);
        let by_database = ShardFigures::by_database(shards);
        let databases = by_database.iter().map(|(&number, parts)| DatabaseOverhead {
            number,
            table_bytes: parts.iter().map(|part| part.table_bytes).sum(),
            deadline_bytes: parts.iter().map(|part| part.deadline_bytes).sum(),
        });
        let resident = |field| os::proc_bytes("/proc/self/status", field).unwrap_or(0);
        let heap_waste = shards.iter().map(|shard| shard.heap_waste_bytes);
        let (stream_bytes, replica_bytes) = {
            let (config, state) = (server.core.config(), server.replication.state());
            (state.buffer_bytes(), state.replica_buffer_bytes(&config))
        };
        let bus_bytes = server.cluster.as_ref().map_or(0, |cluster| {
            cluster.state().bus_queues.queues.values().map(|queue| queue.bytes).sum()
        });
        let aof_bytes = server.persistence.aof.state().queued_bytes;
        Self {
            used_bytes,
            backlog_bytes: stream_bytes - replica_bytes,
            replica_bytes,
            bus_bytes,
            aof_bytes,
            peak_bytes: memory.peak_bytes.load(Relaxed),
            startup_bytes: memory.startup_bytes.get().map_or(0, |&bytes| bytes.min(used_bytes)),
            not_counted_bytes: memory.not_counted_bytes(),
            resident_bytes: resident("VmRSS"),
            resident_data_bytes: resident("RssAnon"),
            heap_waste_bytes: heap_waste.sum(),
            client_bytes: server.core.clients.totals.get(Total::Bytes),
            script_bytes: cache::size().1 + Dialect::Eval.used_bytes(),
            function_bytes: functions::catalogue().source_bytes() + Dialect::Function.used_bytes(),
            keys: by_database.values().flatten().map(|part| part.summary.keys).sum(),
            databases: databases.collect(),
        }
    }

    /// What is known not to be keys and values.
    pub fn overhead_bytes(&self) -> usize {
        let indexes = self.databases.iter().map(|db| db.table_bytes + db.deadline_bytes);
        let known = [
            self.startup_bytes,
            self.not_counted_bytes,
            self.client_bytes,
            self.script_bytes,
            self.function_bytes,
        ];
        indexes.chain(known).sum::<usize>().min(self.used_bytes)
    }

    pub fn dataset_bytes(&self) -> usize {
        self.used_bytes - self.overhead_bytes()
    }

    /// Of what has been allocated since the start.
    pub fn dataset_percent(&self) -> f64 {
        100.0 * self.dataset_bytes() as f64 / (self.used_bytes - self.startup_bytes).max(1) as f64
    }

    pub fn peak_percent(&self) -> f64 {
        100.0 * self.used_bytes as f64 / self.peak_bytes.max(1) as f64
    }

    /// `bytes` over the bytes in use, and how many more they are.
    pub fn beyond_use(&self, bytes: usize) -> (f64, i64) {
        (bytes as f64 / self.used_bytes.max(1) as f64, bytes as i64 - self.used_bytes as i64)
    }
}
