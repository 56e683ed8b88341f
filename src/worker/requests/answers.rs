//! Requests that a connection's own thread answers: those that need no shard, those that MULTI
//! queues, and those that are refused.

use shardis_shard::command::{Args, Flag, Reply};

use super::{Requests, metering};
use crate::base::clock;
use crate::base::ids::ConnectionKey;
use crate::engine::admission::{OFFSET_PATIENCE, Refusal};
use crate::io::service::{Urgency, within};
use crate::state::registry::CommandEntry;
use crate::state::stats::Counter;
use crate::state::topology::ClusterFlags;
use crate::worker::connections::{Connection, Connections, Delivery, Destination};
use crate::worker::thread::Thread;

impl Requests {
    /// Has INFO or ROLE wait until the replication offset counts every write that was answered.
    /// A write has an offset only once the journal is merged, and tools compare a primary's offset
    /// with a replica's to tell that it has everything.
    pub fn hold_until_merged(
        &mut self,
        thread: &mut Thread,
        connections: &mut Connections,
        key: ConnectionKey,
    ) {
        let (core, session) = (thread.core, &mut connections.table[key].session);
        if session.awaits_merge_of_ns.is_none() {
            session.awaits_merge_of_ns = Some(clock::monotonic_ns());
            core.service.spawn(Urgency::Prompt, move || async move {
                within(OFFSET_PATIENCE, core.journal.caught_up()).await;
                core.doorbells.retry_all();
            });
        }
        connections.table.hold(key);
    }

    /// Has a change to which shards scripts need wait for the calls that are routed already.
    fn hold_until_drained(
        &mut self,
        thread: &mut Thread,
        connections: &mut Connections,
        key: ConnectionKey,
    ) {
        let (core, session) = (thread.core, &mut connections.table[key].session);
        if session.announcement.is_none() {
            let announcement = core.rerouting.announce();
            let note_drained = announcement.on_drained();
            session.announcement = Some(Box::new(announcement));
            thread.server.coordinator.after_admitted_work(move || {
                note_drained();
                core.doorbells.retry_all();
            });
        }
        connections.table.hold(key);
    }

    /// For a request that its connection's thread answers. Returns false if it has to wait.
    pub(super) fn answer_or_hold(
        &mut self,
        thread: &mut Thread,
        connections: &mut Connections,
        key: ConnectionKey,
        command: Result<&'static CommandEntry, Refusal>,
        args: &Args,
    ) -> bool {
        match command {
            Err(Refusal::Held) => connections.table.hold(key),
            Err(Refusal::AheadOfJournal) => self.hold_until_merged(thread, connections, key),
            Err(Refusal::AheadOfCalls) => self.hold_until_drained(thread, connections, key),
            Ok(command)
                if command.spec.has(Flag::StopsListening)
                    && connections.table[key].session.is_listening =>
            {
                self.stop_listening(thread, connections, key)
            }
            _ => {
                // WAIT and INFO ask about the writes before them from another thread.
                thread.context.submit_journal([thread.id]);
                self.answer_here(thread, connections, key, command, args);
                return true;
            }
        }
        false
    }

    /// Answers a request that needs no shard, or that MULTI queues.
    fn answer_here(
        &mut self,
        thread: &mut Thread,
        connections: &mut Connections,
        key: ConnectionKey,
        command: Result<&'static CommandEntry, Refusal>,
        args: &Args,
    ) {
        let order_key = thread.order_key_here();
        let connection = &mut connections.table[key];
        connection.session.last_command = command.ok().or(connection.session.last_command);
        connection.session.awaits_merge_of_ns = None;
        connection.publish();
        let Connection { output, session, .. } = connection;
        // A busy script holds all pushes up, and BUSY must not wait for it.
        let (is_held, start) =
            (session.is_listening && thread.core.busy.kind().is_none(), output.len());
        let mut reply =
            Reply::new(output, session.protocol, start + thread.rules.config().client_reply_limit);
        match (command, &mut session.transaction) {
            (Ok(command), Some(transaction)) if !command.spec.has(Flag::NotQueued) => {
                transaction.queue(command, args);
                reply.raw(b"+QUEUED\r\n");
            }
            (Ok(command), _) => {
                thread.context.counters.add(Counter::Commands, 1);
                metering::run_on_connection(
                    command,
                    session,
                    &mut thread.context,
                    args,
                    &mut reply,
                );
                session.follows_caching = session.follows_caching
                    && (session.transaction.is_some() || command.spec.has(Flag::KeepsCaching));
            }
            (Err(refusal), _) => {
                refusal.answer(&thread.context, session, args, &mut reply);
                reply
                    .error_wording()
                    .inspect(|wording| thread.context.count_refusal(args, wording));
            }
        }
        if session.transaction.is_none() && !command.is_ok_and(|it| it.spec.has(Flag::KeepsAsking))
        {
            session.cluster_flags.set(ClusterFlags::ASKING, false);
        }
        if session.sync_request.is_some() {
            connection.destination = Some(Destination::Service);
        } else if session.is_executing_transaction() {
            let mut queued = session.transaction.iter().flat_map(|it| it.commands());
            let writes = queued.any(|(command, _)| command.spec.may_write());
            drop(queued);
            session.has_written |= writes;
            connection.has_unsettled_write |= writes;
            self.start_transaction(thread, connections, key);
        } else {
            session.announcement = None;
            let is_muted = session.deferred.is_none() && session.replying.drops_reply();
            let delivery = Delivery { key, order_key, is_queued: is_held, is_muted };
            delivery.deliver(connection, start, &mut connections.pushes);
        }
    }
}
