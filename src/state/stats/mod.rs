//! Counters that each thread keeps for itself and INFO sums, so that no request touches a shared
//! cache line.

mod loans;
mod meter;
mod sampler;

use std::collections::VecDeque;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

pub use loans::{LoanFigures, LoansByCause};
pub use meter::{CallCounter, CommandFigures, Meter, Sample, command_figures, error_counts};
use shardis_shard::ShardId;

use crate::base::lock::{Mutex, MutexGuard};

macro_rules! counters {
    ($($counter:ident = $name:literal,)*) => {
        #[derive(Clone, Copy)]
        pub enum Counter { $($counter,)* }

        impl Counter {
            /// Each counter with its name in INFO.
            pub const ALL: &[(Self, &str)] = &[$((Self::$counter, $name),)*];
        }
    };
}

counters! {
    ConnectionsReceived = "total_connections_received",
    Commands = "total_commands_processed",
    InputBytes = "total_net_input_bytes",
    OutputBytes = "total_net_output_bytes",
    ConnectionsRejected = "rejected_connections",
    ErrorReplies = "total_error_replies",
    Reads = "total_reads_processed",
    Writes = "total_writes_processed",
    QueryBufferDisconnections = "client_query_buffer_limit_disconnections",
    OutputBufferDisconnections = "client_output_buffer_limit_disconnections",
    DeniedAuth = "acl_access_denied_auth",
    DeniedCommand = "acl_access_denied_cmd",
    DeniedKey = "acl_access_denied_key",
    DeniedChannel = "acl_access_denied_channel",
    EvictedClients = "evicted_clients",
    EvictedScripts = "evicted_scripts",
    EvictionExceededMs = "total_eviction_exceeded_time",
    Turns = "eventloop_cycles",
    Migrations = "connection_migrations",
    Tickets = "shard_tickets",
    TicketSectionNs = "shard_ticket_section_nsec",
    Loans = "shard_loans",
    Messages = "shard_messages",
    Wakeups = "shard_wakeups",
}

type Totals = [u64; Counter::ALL.len()];

/// One thread's counters. Only that thread adds to them.
#[derive(Default)]
#[repr(align(128))]
pub struct Counters {
    counts: Counts,
    pub meter: Meter,
    pub loans: loans::Loans,
    /// The thread's processor time, as of its last tick.
    pub cpu_ns: AtomicU64,
    /// How long it had waited for a core by then.
    pub queued_ns: AtomicU64,
}

struct Counts([AtomicU64; Counter::ALL.len()]);

impl Default for Counts {
    fn default() -> Self {
        Self([const { AtomicU64::new(0) }; Counter::ALL.len()])
    }
}

impl Counters {
    /// For their own thread, ten times a second.
    pub fn tick(&self) {
        self.meter.tick();
        self.cpu_ns.store(crate::base::os::thread_cpu_ns(), Relaxed);
    }

    /// The count since the start.
    pub fn get(&self, counter: Counter) -> u64 {
        self.counts.0[counter as usize].load(Relaxed)
    }

    #[inline]
    pub fn add(&self, counter: Counter, amount: usize) {
        let cell = &self.counts.0[counter as usize];
        cell.store(cell.load(Relaxed) + amount as u64, Relaxed);
    }

    #[inline]
    pub fn count_read(&self, bytes: usize) {
        self.add(Counter::Reads, 1);
        self.add(Counter::InputBytes, bytes);
    }
}

/// Samples that a rate is measured over.
const SAMPLES: usize = 16;

#[derive(Default)]
struct History {
    /// The totals at the last reset.
    baseline: Totals,
    samples: VecDeque<(u64, Totals)>,
}

pub struct Stats {
    threads: Box<[Counters]>,
    /// Those of the thread that accepts connections.
    pub acceptor: Counters,
    history: Mutex<History>,
}

impl Stats {
    pub fn new(threads: usize) -> Self {
        Self {
            threads: (0..threads).map(|_| Counters::default()).collect(),
            acceptor: Counters::default(),
            history: Mutex::default(),
        }
    }

    #[inline]
    pub fn of(&self, thread: ShardId) -> &Counters {
        &self.threads[thread.index()]
    }

    pub fn meters(&self) -> impl Iterator<Item = &Meter> {
        self.threads.iter().map(|thread| &thread.meter)
    }

    pub fn loans(&self) -> LoansByCause {
        let mut all = LoansByCause::default();
        self.threads.iter().for_each(|thread| thread.loans.add_to(&mut all));
        all
    }

    /// How long all the threads have run, and how long they have waited for a core.
    pub fn cpu_and_queued_ns(&self) -> (u64, u64) {
        self.threads.iter().fold((0, 0), |(cpu, queued), thread| {
            (cpu + thread.cpu_ns.load(Relaxed), queued + thread.queued_ns.load(Relaxed))
        })
    }

    fn history(&self) -> MutexGuard<'_, History> {
        self.history.lock()
    }

    fn totals(&self) -> Totals {
        std::array::from_fn(|index| {
            self.threads
                .iter()
                .chain([&self.acceptor])
                .map(|thread| thread.counts.0[index].load(Relaxed))
                .sum()
        })
    }

    /// The count since the last reset.
    pub fn total(&self, counter: Counter) -> u64 {
        let history = self.history();
        self.totals()[counter as usize] - history.baseline[counter as usize]
    }

    pub fn reset(&self) {
        self.meters().for_each(Meter::reset);
        self.threads.iter().for_each(|thread| thread.loans.reset());
        let mut history = self.history();
        *history = History { baseline: self.totals(), samples: VecDeque::new() };
    }

    pub fn sample(&self, now_ns: u64) {
        let samples = &mut self.history().samples;
        if samples.len() == SAMPLES {
            samples.pop_front();
        }
        samples.push_back((now_ns, self.totals()));
    }

    /// The counter's recent growth in a second.
    pub fn rate(&self, counter: Counter) -> f64 {
        let history = self.history();
        match history.samples.front().zip(history.samples.back()) {
            Some(((from_ns, from), (to_ns, to))) if to_ns > from_ns => {
                (to[counter as usize] - from[counter as usize]) as f64 * 1e9
                    / (to_ns - from_ns) as f64
            }
            _ => 0.0,
        }
    }
}
