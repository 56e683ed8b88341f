//! Sends a connection's commands off as a run, and writes the run's replies when it is back.

use std::ops::ControlFlow;

use shardis_shard::command::{
    Arg, Args, Flag, Group as CommandGroup, Protocol, Reply, Route, Span,
};
use shardis_shard::{DbIndex, ShardSet};

use super::input::Input;
use super::replies::Delivery;
use super::staging::Group;
use super::{Worker, metering};
use crate::clients::{ConnectionKey, Replying, Session};
use crate::clock::OrderKey;
use crate::cluster::ClusterFlags;
use crate::cluster::routing::TransactionCheck;
use crate::commands::{Admission, CommandEntry};
use crate::journal::CommitPoint;
use crate::ordering::{Call, Reach, Replies, Run, ThreadContext};
use crate::pubsub::tracking::Mode;
use crate::stats::Counter;
use crate::transaction::Transaction;

/// The arguments of a command that a thread issues by itself.
const NO_ARGS: &[Span] = &[Span { start: 0, end: 0 }];

impl Worker {
    /// Sends off as many requests as fit in one run. Returns the index of the first that is left.
    pub(super) fn start_run(
        &mut self,
        key: ConnectionKey,
        group: &Group,
        input: &Input,
        mut requests: std::ops::Range<usize>,
    ) -> usize {
        let session = &mut self.connections[key].session;
        let (mut run, end) = (self.outbox.start_run(&session.client), requests.end);
        let left = requests.find(|&index| {
            let staged = &group.requests[index];
            let (spec, args) =
                (&staged.call.command.spec, group.shareable_args(input, &staged.extent));
            let is_added = match staged.owner {
                Some(owner) => self.outbox.add_for_owner(&mut run, &staged.call, &args, owner),
                None => {
                    let (mut call, mut reach) =
                        (staged.call, Reach::of(spec, &args, &self.server.map));
                    metering::plan_split(&mut call, &args, &mut reach, &self.context);
                    self.outbox.add(&mut run, call, &args, &reach)
                }
            };
            session.is_listening |= is_added && spec.has(Flag::Listens);
            !is_added
        });
        self.launch(key, run);
        left.unwrap_or(end)
    }

    /// Ends the connection's subscriptions and tracking, as RESET and closing must.
    pub(super) fn stop_listening(&mut self, key: ConnectionKey) {
        let session = &self.connections[key].session;
        let (mut run, args) = (self.outbox.start_run(&session.client), Args::new(b"", NO_ARGS));
        let call = Call::new(self.server.registry.stop_listening, &args, key, session);
        self.outbox.add(
            &mut run,
            call,
            &args,
            &Reach::of(&call.command.spec, &args, &self.server.map),
        );
        self.launch(key, run);
    }

    /// Sends off the commands that MULTI queued. Those that need the session run when the rest are back.
    pub(super) fn start_transaction(&mut self, key: ConnectionKey) {
        let session = &mut self.connections[key].session;
        let Some(transaction) = &session.transaction else { return };
        session.is_listening |=
            transaction.admitted().any(|(command, _)| command.spec.has(Flag::Listens));
        let map = &self.server.map;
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
            (!watched.is_empty()).then_some((self.server.registry.check_watches, check_args));

        let databases = self.config.current(self.server).databases;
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
                metering::plan_split(&mut call, &args, &mut reach, &self.context);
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
        if requests.is_empty() { self.finish_run(key, run) } else { self.launch(key, run) }
    }

    fn launch(&mut self, key: ConnectionKey, run: Box<Run>) {
        let connection = &mut self.connections[key];
        connection.run = Some(run);
        if connection.session.is_listening {
            connection.run_started_ns = self.now.monotonic_ns;
            self.pushes.runs.insert((connection.run_started_ns, key));
        }
    }

    /// One of the batches that hold the connection's run is back.
    #[inline]
    pub(super) fn note_answer(&mut self, key: ConnectionKey, point: CommitPoint) {
        let Some(connection) = self.connections.get_mut(key) else { return };
        self.withholding.note(&mut connection.reveals, point);
        match connection.run.take_if(|run| run.note_answer()) {
            Some(run) if run.is_scan() => self.continue_scan(key, run),
            Some(run) => self.finish_run(key, run),
            None => {}
        }
    }

    /// Each visit to a shard is admitted anew. A call that is not ends early, with its cursor.
    fn continue_scan(&mut self, key: ConnectionKey, run: Box<Run>) {
        let (connection, server) = (&mut self.connections[key], self.server);
        let admission = Admission::new(&connection.session, self.config.current(server), server);
        let is_admitted = |args: &Args| admission.admit(server.registry, args).is_ok();
        match self.outbox.continue_scan(run, is_admitted) {
            ControlFlow::Continue(run) => connection.run = Some(run),
            ControlFlow::Break(run) => self.finish_run(key, run),
        }
    }

    /// Writes a run's replies. Returns their length.
    fn write_replies(&mut self, key: ConnectionKey, run: &Run) -> usize {
        let order_key = self.order_key_here();
        let connection = self.connections.touch_for_output(key);
        let (session, mut replies) = (&mut connection.session, self.outbox.replies(run));
        replies.account_for_splits(&self.context, &session.client);
        let (is_queued, is_muted) = (session.is_listening, session.replying != Replying::On);
        let delivery = Delivery { key, order_key, is_queued, is_muted };
        if let Some(transaction) = session.take_executing_transaction() {
            let (order_key, start) =
                (replies.next_order_key().unwrap_or(order_key), connection.output.len());
            let output = &mut connection.output;
            write_exec_reply(&transaction, &mut replies, session, &mut self.context, output);
            if let Some((exec, args)) = transaction.unshown_exec.as_deref() {
                metering::show_to_monitors(exec, session, &mut self.context, &args.args());
            }
            session.follows_caching = false;
            session.cluster_flags.set(ClusterFlags::ASKING, false);
            let (is_muted, len) = (session.replying.drops_reply(), output.len() - start);
            Delivery { order_key, is_muted, ..delivery }.deliver(
                connection,
                start,
                &mut self.pushes,
            );
            return len;
        }
        if delivery.is_direct() {
            let before = connection.output_bytes();
            replies.write_rest(&mut connection.output, &mut connection.attachments);
            return connection.output_bytes() - before;
        }
        // Subscribing ends a run, and its confirmations count as pushes, which are never muted.
        let last = session.last_command.map(|command| &command.spec);
        let confirms = last.is_some_and(|it| it.has(Flag::Listens) && it.has(Flag::PubSub));
        let mut len = 0;
        while let Some(order_key) = replies.next_order_key() {
            let start = connection.output.len();
            replies.write_next(&mut connection.output);
            len += connection.output.len() - start;
            let is_muted = is_muted && !(confirms && replies.next_order_key().is_none());
            Delivery { order_key, is_muted, ..delivery }.deliver(
                connection,
                start,
                &mut self.pushes,
            );
        }
        len
    }

    fn finish_run(&mut self, key: ConnectionKey, run: Box<Run>) {
        let session = &self.connections[key].session;
        let (was_listening, is_exec) = (session.is_listening, session.is_executing_transaction());
        let reply_bytes = self.write_replies(key, &run);
        let connection = &mut self.connections[key];
        connection.fit_window(run.len(), reply_bytes);
        let outcome = self.outbox.finish(run, key);
        // A blocked command's reply is still to come, and EXEC has counted its own.
        if !is_exec && outcome.waiter.is_none() {
            connection.session.replying.drops_reply();
        }
        match outcome.waiter {
            Some(waiter) => self.block(key, waiter, outcome.declared_waiter),
            None if outcome.declared_waiter => self.forget_declared_waiter(key),
            None => {}
        }
        if was_listening {
            let connection = &mut self.connections[key];
            self.pushes.runs.remove(&(connection.run_started_ns, key));
            connection.session.refresh_listening();
        }
        if self.connections[key].owes_access_check {
            self.recheck_access(key);
        }
        self.mark_ready(key);
    }

    /// The moment of a command that needs no shard: after all that this thread has run.
    pub(super) fn order_key_here(&self) -> OrderKey {
        OrderKey { stamp: self.now, job: u32::MAX, request: 0 }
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
        let number = args.get(1).and_then(|arg| arg.integer().ok());
        match (command.spec.name, number) {
            ("select", Some(number)) => {
                self.db = DbIndex::new(number, databases).unwrap_or(self.db)
            }
            ("hello", Some(2)) => self.protocol = Protocol::Resp2,
            // With options it may fail, and RESP2 is the one that either kind of client can read.
            ("hello", Some(3)) if args.len() == 2 => self.protocol = Protocol::Resp3,
            ("client|caching", _) => {
                let mode = session.client.profile().tracking.as_ref().map(|tracking| tracking.mode);
                let chosen = args[2].one_of(&[("yes", Mode::OptIn), ("no", Mode::OptOut)]);
                self.follows_caching |= chosen.is_some() && (mode.is_none() || mode == chosen);
            }
            _ => {}
        }
    }
}

fn write_exec_reply(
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
            let mut reply = Reply::new(
                out,
                session.protocol,
                start + context.server.config().client_reply_limit,
            );
            metering::run_on_connection(command, session, context, &args, &mut reply);
        }
    }
}
