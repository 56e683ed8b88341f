//! EXEC: sends off the commands that MULTI queued, and puts their replies together.

use shardis_shard::command::{
    Args, Flag, Group as CommandGroup, Protocol, Reply, Route, SessionChange,
};
use shardis_shard::{DbIndex, ShardSet};

use super::runs::NO_ARGS;
use super::{Requests, metering};
use crate::base::ids::ConnectionKey;
use crate::engine::ordering::Replies;
use crate::engine::runner::routing::TransactionCheck;
use crate::engine::runner::{Call, Reach, ThreadContext};
use crate::state::clients::Session;
use crate::state::clients::tracking::Mode;
use crate::state::clients::transaction::Transaction;
use crate::state::registry::CommandEntry;
use crate::state::stats::Counter;
use crate::worker::connections::Connections;
use crate::worker::thread::Thread;

impl Requests {
    /// Sends off the commands that MULTI queued. Those that need the session run when the rest are back.
    pub fn start_transaction(
        &mut self,
        thread: &mut Thread,
        connections: &mut Connections,
        key: ConnectionKey,
    ) {
        let session = &mut connections.table[key].session;
        let Some(transaction) = &session.transaction else { return };
        session.is_listening |=
            transaction.admitted().any(|(command, _)| command.spec.has(Flag::Listens));
        let map = &thread.core.map;
        let mut watched: ShardSet = session
            .client
            .profile()
            .watch
            .iter()
            .flat_map(|watch| &watch.keys)
            .map(|(_, key)| map.owner(key))
            .collect();
        // In cluster mode the same first request checks that the slot is still served here.
        let placed =
            map.is_clustered().then(|| TransactionCheck::of(transaction, session)).flatten();
        placed.iter().for_each(|placed| watched.insert(map.owner_of_slot(placed.slot)));
        let check_args =
            placed.as_ref().map_or(Args::new(b"", NO_ARGS), |placed| placed.args.args());
        let check =
            (!watched.is_empty()).then_some((thread.core.registry.check_watches, check_args));

        let databases = thread.rules.config().databases;
        let mut state = QueuedState {
            db: session.db,
            protocol: session.protocol,
            follows_caching: session.follows_caching,
        };
        let mut requests = Vec::with_capacity(transaction.commands().len() + 1);
        for (command, args) in check.into_iter().chain(transaction.admitted()) {
            if !command.needs_session() {
                let QueuedState { db, protocol, follows_caching } = state;
                let mut call = Call {
                    db,
                    protocol,
                    follows_caching,
                    is_inner: true,
                    ..Call::new(command, &args, key, session)
                };
                // What it does to the scripts must come in order with every shard's use of them.
                let manages_scripts =
                    !command.needs_shards() && command.spec.group == CommandGroup::Scripting;
                let route = if manages_scripts { Route::AllShards } else { command.spec.route };
                let mut reach = Reach::by_route(route, &command.spec, &args, map);
                metering::plan_split(&mut call, &args, &mut reach, &thread.context);
                requests.push((call, args, reach));
            } else {
                state.apply(command, &args, session, databases);
            }
        }
        if let Some(TransactionCheck { slot, cluster_flags, .. }) = placed {
            (requests[0].0.slot, requests[0].0.cluster_flags) = (Some(slot), cluster_flags);
        }
        let mut run = self.outbox.start_run(&session.client);
        self.outbox.add_transaction(&mut run, &requests, watched);
        if requests.is_empty() {
            self.finish_run(thread, connections, key, run)
        } else {
            self.launch(thread, connections, key, run)
        }
    }
}

/// The connection's state at some point of a transaction that has yet to run.
#[derive(Clone, Copy)]
struct QueuedState {
    db: DbIndex,
    protocol: Protocol,
    follows_caching: bool,
}

impl QueuedState {
    fn apply(&mut self, command: &CommandEntry, args: &Args, session: &Session, databases: usize) {
        match (command.spec.session_change)(args) {
            Some(SessionChange::Database(number)) => {
                self.db = DbIndex::new(number, databases).unwrap_or(self.db)
            }
            Some(SessionChange::Protocol(protocol)) => self.protocol = protocol,
            Some(SessionChange::Caching(is_wanted)) => {
                let mode = session.client.profile().tracking.as_ref().map(|tracking| tracking.mode);
                let chosen = if is_wanted { Mode::OptIn } else { Mode::OptOut };
                self.follows_caching |= mode.is_none_or(|mode| mode == chosen);
            }
            None => {}
        }
    }
}

pub fn write_exec_reply(
    transaction: &Transaction,
    replies: &mut Replies,
    session: &mut Session,
    context: &mut ThreadContext,
    out: &mut Vec<u8>,
) {
    let start = out.len();
    if replies.starts_with_watch_check() {
        replies.write_next(out);
        if out.len() > start {
            return;
        }
    }
    Reply::new(out, session.protocol, usize::MAX).array(transaction.commands().len());
    context.counters.add(Counter::Commands, transaction.commands().len());
    for (index, (command, args)) in transaction.commands().enumerate() {
        if let Some(wording) = transaction.refusals.get(&index) {
            Reply::new(out, session.protocol, usize::MAX).error(wording);
            context.count_refusal(&args, wording);
        } else if !command.needs_session() {
            replies.write_next(out);
        } else {
            let mut reply =
                Reply::new(out, session.protocol, start + context.core.config().client_reply_limit);
            metering::run_on_connection(command, session, context, &args, &mut reply);
        }
    }
}
