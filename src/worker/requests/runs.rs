//! Sends a connection's commands off as a run, and writes the run's replies when it is back.

use std::ops::ControlFlow;

use shardis_shard::command::{Args, Flag, Route, Span};

use super::staging::Group;
use super::transactions::write_exec_reply;
use super::{Requests, metering};
use crate::base::ids::ConnectionKey;
use crate::engine::admission::Admission;
use crate::engine::ordering::{Batch, Run};
use crate::engine::runner::{Call, Reach};
use crate::state::clients::Replying;
use crate::state::journal::CommitPoint;
use crate::state::topology::ClusterFlags;
use crate::worker::connections::{Connections, Delivery, Input};
use crate::worker::thread::Thread;

/// The arguments of a command that a thread issues by itself.
pub const NO_ARGS: &[Span] = &[Span { start: 0, end: 0 }];

impl Requests {
    /// Sends off as many requests as fit in one run. Returns the index of the first that is left.
    pub fn start_run(
        &mut self,
        thread: &mut Thread,
        connections: &mut Connections,
        key: ConnectionKey,
        group: &Group,
        input: &Input,
        mut requests: std::ops::Range<usize>,
    ) -> usize {
        let session = &mut connections.table[key].session;
        let (mut run, end) = (self.outbox.start_run(&session.client), requests.end);
        let left = requests.find(|&index| {
            let staged = &group.requests[index];
            let (spec, args) =
                (&staged.call.command.spec, group.shareable_args(input, &staged.extent));
            let is_added = match staged.owner {
                Some(owner) => self.outbox.add_for_owner(&mut run, &staged.call, &args, owner),
                None => {
                    let (mut call, mut reach) =
                        (staged.call, Reach::of(spec, &args, &thread.core.map));
                    metering::plan_split(&mut call, &args, &mut reach, &thread.context);
                    self.outbox.add(&mut run, call, &args, &reach)
                }
            };
            session.is_listening |= is_added && spec.has(Flag::Listens);
            !is_added
        });
        self.launch(thread, connections, key, run);
        left.unwrap_or(end)
    }

    /// Ends the connection's subscriptions and tracking, as RESET and closing must.
    pub fn stop_listening(
        &mut self,
        thread: &mut Thread,
        connections: &mut Connections,
        key: ConnectionKey,
    ) {
        let session = &connections.table[key].session;
        let (mut run, args) = (self.outbox.start_run(&session.client), Args::new(b"", NO_ARGS));
        let call = Call::new(thread.core.registry.stop_listening, &args, key, session);
        // The monitors change only while all shards are together.
        let spec = &call.command.spec;
        let route = if session.is_monitor { Route::AllShards } else { spec.route };
        let reach = Reach::by_route(route, spec, &args, &thread.core.map);
        self.outbox.add(&mut run, call, &args, &reach);
        self.launch(thread, connections, key, run);
    }

    pub(super) fn launch(
        &mut self,
        thread: &mut Thread,
        connections: &mut Connections,
        key: ConnectionKey,
        run: Box<Run>,
    ) {
        let connection = &mut connections.table[key];
        connection.run = Some(run);
        if connection.session.is_listening {
            connection.run_started_ns = thread.now.monotonic_ns;
            connections.pushes.runs.insert((connection.run_started_ns, key));
        }
    }

    /// A batch that this thread sent is back, with its replies.
    #[inline]
    pub fn take_answers(
        &mut self,
        thread: &mut Thread,
        connections: &mut Connections,
        batch: Box<Batch>,
    ) {
        let (mut answered, point) = (std::mem::take(&mut self.answered), batch.commit_point);
        self.outbox.take_back(batch, &mut answered);
        answered.drain(..).for_each(|key| self.note_answer(thread, connections, key, point));
        self.answered = answered;
    }

    /// One of the batches that hold the connection's run is back.
    #[inline]
    fn note_answer(
        &mut self,
        thread: &mut Thread,
        connections: &mut Connections,
        key: ConnectionKey,
        point: CommitPoint,
    ) {
        let Some(connection) = connections.table.get_mut(key) else { return };
        connections.withholding.note(&mut connection.reveals, point);
        match connection.run.take_if(|run| run.note_answer()) {
            Some(run) if run.is_scan() => self.continue_scan(thread, connections, key, run),
            // It is not admitted anew: a script checks the admission flags as it runs.
            Some(run) if run.is_tentative() => match self.outbox.rerun_if_abandoned(run) {
                ControlFlow::Continue(run) => connection.run = Some(run),
                ControlFlow::Break(run) => self.finish_run(thread, connections, key, run),
            },
            Some(run) => self.finish_run(thread, connections, key, run),
            None => {}
        }
    }

    /// Each visit to a shard is admitted anew. A call that is not ends early, with its cursor.
    fn continue_scan(
        &mut self,
        thread: &mut Thread,
        connections: &mut Connections,
        key: ConnectionKey,
        run: Box<Run>,
    ) {
        let connection = &mut connections.table[key];
        let admission = Admission::new(&connection.session, &mut thread.rules);
        let is_admitted = |args: &Args| admission.admit(args).is_ok();
        match self.outbox.continue_scan(run, is_admitted) {
            ControlFlow::Continue(run) => connection.run = Some(run),
            ControlFlow::Break(run) => self.finish_run(thread, connections, key, run),
        }
    }

    /// Writes a run's replies. Returns their length.
    fn write_replies(
        &mut self,
        thread: &mut Thread,
        connections: &mut Connections,
        key: ConnectionKey,
        run: &Run,
    ) -> usize {
        let order_key = thread.order_key_here();
        let connection = connections.table.touch_for_output(key);
        let (session, mut replies) = (&mut connection.session, self.outbox.replies(run));
        replies.account_for_splits(&thread.context, &session.client);
        let (is_queued, is_muted) = (session.is_listening, session.replying != Replying::On);
        let delivery = Delivery { key, order_key, is_queued, is_muted };
        if let Some(transaction) = session.take_executing_transaction() {
            let (order_key, start) =
                (replies.next_order_key().unwrap_or(order_key), connection.output.len());
            let output = &mut connection.output;
            write_exec_reply(&transaction, &mut replies, session, &mut thread.context, output);
            if let Some((exec, args)) = transaction.unshown_exec.as_deref() {
                metering::show_to_monitors(exec, session, &mut thread.context, &args.args());
            }
            session.follows_caching = false;
            session.cluster_flags.set(ClusterFlags::ASKING, false);
            let (is_muted, len) = (session.replying.drops_reply(), output.len() - start);
            Delivery { order_key, is_muted, ..delivery }.deliver(
                connection,
                start,
                &mut connections.pushes,
            );
            return len;
        }
        if delivery.is_direct() {
            let before = connection.output_bytes();
            replies.write_rest(&mut connection.output, &mut connection.attachments);
            return connection.output_bytes() - before;
        }
        // Subscribing ends a muted run, and its confirmations count as pushes, which are not muted.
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
                &mut connections.pushes,
            );
        }
        len
    }

    pub(super) fn finish_run(
        &mut self,
        thread: &mut Thread,
        connections: &mut Connections,
        key: ConnectionKey,
        run: Box<Run>,
    ) {
        let session = &connections.table[key].session;
        let (was_listening, is_exec) = (session.is_listening, session.is_executing_transaction());
        let reply_bytes = self.write_replies(thread, connections, key, &run);
        let connection = &mut connections.table[key];
        connection.fit_window(run.len(), reply_bytes);
        connection.session.announcement = None;
        let outcome = self.outbox.finish(run, key);
        // A blocked command's reply is still to come, and EXEC has counted its own.
        if !is_exec && outcome.waiter.is_none() {
            connection.session.replying.drops_reply();
        }
        match outcome.waiter {
            Some(waiter) => self.block(thread, connections, key, waiter, outcome.declared_waiter),
            None if outcome.declared_waiter => self.forget_declared_waiter(thread, key),
            None => {}
        }
        if was_listening {
            let connection = &mut connections.table[key];
            connections.pushes.runs.remove(&(connection.run_started_ns, key));
            connection.session.refresh_listening();
        }
        if connections.table[key].owes_access_check {
            self.recheck_access(thread, connections, key);
        }
        connections.table.mark_ready(key);
    }
}
