//! What a thread needs to run commands, and what they leave for it to pass on.

use std::any::Any;
use std::cmp::Reverse;
use std::sync::atomic::Ordering::Relaxed;

use shardis_shard::ShardId;
use shardis_shard::command::{Args, CommandResult, Reply};

use super::{Call, Runner};
use crate::base::clock::{self, OrderKey};
use crate::base::ids::ConnectionAddress;
use crate::engine::core::Core;
use crate::state::clients::{Client, PeerKind, Session};
use crate::state::journal::Segment;
use crate::state::monitoring::MonitorEvent;
use crate::state::pubsub::Pushes;
use crate::state::registry::{CommandEntry, Handler, HandlerIndex, Unresolved};
use crate::state::stats::{Counter, Counters, LoanFigures, Sample};

/// When only clients that are spared remain, looking again at once would find the same.
const FRUITLESS_PAUSE_NS: u64 = 100_000_000;

/// The engine's only way up: to the commands that need more than the keyspace.
pub trait Handlers: Any + Sync {
    fn run_on_shards(
        &self,
        index: HandlerIndex,
        runner: &mut Runner,
        args: &Args,
        reply: &mut Reply,
    ) -> CommandResult;

    fn run_on_connection(
        &self,
        index: HandlerIndex,
        session: &mut Session,
        context: &mut ThreadContext,
        args: &Args,
        reply: &mut Reply,
    ) -> CommandResult;

    /// The SHA1 or name of the script that a request has run.
    fn script_name(&self, command: &CommandEntry, args: &Args) -> Option<String>;

    /// FLUSHALL has run, which calls for a save if there are save points.
    fn save_after_flush(&self);
}

/// The end of a blocked client's wait: served with this reply, or else withdrawn as asked.
pub struct Unblocked {
    pub reply: Option<Vec<u8>>,
    pub order_key: OrderKey,
}

pub struct ThreadContext {
    pub core: &'static Core,
    pub handlers: &'static dyn Handlers,
    pub thread: ShardId,
    pub counters: &'static Counters,
    /// The thread's share of the journal, since it last submitted any.
    pub draft: Segment,
    pub pushes: Pushes,
    /// These must not leave before the writes that served them have been submitted.
    pub unblocked: Vec<(ConnectionAddress, Unblocked)>,
    /// Connections that may have been killed, or whose user has changed.
    pub to_recheck: Vec<ConnectionAddress>,
}

impl ThreadContext {
    pub fn new(core: &'static Core, handlers: &'static dyn Handlers, thread: ShardId) -> Self {
        Self {
            core,
            handlers,
            thread,
            counters: core.stats.of(thread),
            draft: Segment::default(),
            pushes: Pushes::default(),
            unblocked: Vec::new(),
            to_recheck: Vec::new(),
        }
    }

    /// For a command that needs no shard.
    pub fn run_on_connection(
        &mut self,
        command: &CommandEntry,
        session: &mut Session,
        args: &Args,
        reply: &mut Reply,
    ) -> CommandResult {
        let Handler::Connection(index) = command.handler else {
            unreachable!("{} cannot run here", command.spec.name)
        };
        self.handlers.run_on_connection(index, session, self, args, reply)
    }

    /// To be called between jobs, with the shards that they ran on.
    #[inline]
    pub fn submit_journal(&mut self, shards: impl IntoIterator<Item = ShardId>) {
        if !self.draft.is_empty() {
            self.core.journal.submit(self.thread, &mut self.draft, shards);
        }
    }

    pub fn show_to_monitors(&mut self, event: &MonitorEvent) {
        self.core.monitoring.show_to_monitors(event, &mut self.pushes);
    }

    /// Has the client's thread look whether it has been killed, and what its user may do.
    pub fn recheck(&mut self, client: &Client) {
        self.to_recheck.push(client.address());
    }

    /// Records the time of a call that has been counted. Returns whether it belongs in the slow log.
    #[must_use]
    pub fn record_time(&self, command: &CommandEntry, sample: Sample) -> bool {
        self.core.monitoring.record_time(&self.counters.meter, command, sample)
    }

    /// Counts a job that has run on borrowed shards, toward its first request.
    pub fn count_loan(&self, first: Option<(&Call, Args)>, holds_all: bool, waited_ns: u64) {
        let (command, script) = match first {
            None => ("internal", None),
            Some((call, _)) if call.is_inner => ("exec", None),
            Some((call, _)) if call.command.is_internal() => ("internal", None),
            Some((call, args)) => {
                (call.command.spec.name, self.handlers.script_name(call.command, &args))
            }
        };
        let figures = LoanFigures { loans: 1, all_shard_loans: holds_all.into(), waited_ns };
        self.counters.loans.add(command, script.as_deref(), figures);
    }

    /// Counts an error that a command gave when it ran.
    #[cold]
    pub fn count_failure(&self, command: &CommandEntry, wording: &[u8]) {
        self.counters.meter.count_failure(command);
        self.count_error(wording);
    }

    /// Counts the error that a request got in place of running.
    #[cold]
    pub fn count_refusal(&self, args: &Args, wording: &[u8]) {
        if let Ok(command) | Err(Unresolved::WrongArity(command)) = self.core.registry.resolve(args)
        {
            self.counters.meter.count_rejection(command);
        }
        self.count_error(wording);
    }

    pub fn count_error(&self, wording: &[u8]) {
        self.counters.add(Counter::ErrorReplies, 1);
        self.counters.meter.count_error(wording);
    }

    /// Closes a client on any thread, without the replies that it is owed.
    pub fn kill(&mut self, client: &Client) {
        self.core.clients.forget(client);
        self.recheck(client);
        // A link between servers is not on that thread.
        self.core.service.wake();
    }

    /// Closes the clients that hold the most, on whatever thread, until the rest fit.
    #[cold]
    pub fn evict_clients(&mut self, bytes_max: usize) {
        let core = self.core;
        // A thread that finds another at it would only pick the same victims.
        let Some(mut next_ns) = core.monitoring.client_memory.next_eviction_ns.try_lock() else {
            return;
        };
        if clock::monotonic_ns() < *next_ns {
            return;
        }
        let clients = core
            .clients
            .list()
            .into_iter()
            .filter(|client| client.profile().peer_kind == PeerKind::Ordinary);
        let mut sized: Vec<_> = clients.map(|client| (client.memory_bytes(), client)).collect();
        let mut total: usize = sized.iter().map(|(bytes, _)| bytes).sum();
        sized.retain(|(_, client)| !client.activity.no_evict.load(Relaxed));
        sized.sort_by_key(|&(bytes, _)| Reverse(bytes));
        for (bytes, client) in sized {
            if total < bytes_max {
                break;
            }
            log::info!(
                "Evicting client {} at {}, which holds {bytes} bytes: clients have passed maxmemory-clients",
                client.id.0,
                client.endpoints.peer
            );
            self.counters.add(Counter::EvictedClients, 1);
            self.kill(&client);
            total -= bytes;
        }
        if total >= bytes_max {
            *next_ns = clock::monotonic_ns() + FRUITLESS_PAUSE_NS;
        }
    }
}
