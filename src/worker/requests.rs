//! Runs connections' requests: here if they need only this thread's shard, else by sending them on.

use shardis_shard::command::{Args, Flag, Reply};

use super::connection::{Connection, Destination, OUTPUT_BYTES_HIGH};
use super::input::Input;
use super::long_requests::LONG_REQUEST_BYTES;
use super::replies::Delivery;
use super::staging::{Group, Segment, Staging, Tail};
use super::{Worker, metering};
use crate::clients::{ConnectionKey, Replying};
use crate::clock::OrderKey;
use crate::cluster::ClusterFlags;
use crate::commands::{CommandEntry, Refusal};
use crate::ordering::{ReplySink, Runner};
use crate::stats::Counter;

/// Requests that are staged before any runs.
const GROUP_REQUESTS: usize = 32;
/// After this many requests in one turn, a connection lets the others have theirs.
const TURN_REQUESTS_MAX: usize = 1024;

impl Worker {
    #[inline]
    pub(super) fn mark_ready(&mut self, key: ConnectionKey) {
        let connection = &mut self.connections[key];
        if !connection.is_ready
            && connection.can_run_requests()
            && connection.served < TURN_REQUESTS_MAX
        {
            connection.is_ready = true;
            self.ready.push_back(key);
        }
    }

    /// With a `order_key`, requests for this thread's shard run at once.
    pub(super) fn serve_ready(&mut self, order_key: &mut Option<OrderKey>) {
        if self.ready.is_empty() {
            return;
        }
        self.outbox.keeps_key_order =
            self.config.current(self.server).notify_keyspace_events.is_on();
        // Monitors need a connection's own commands and its others stamped in their order.
        let order_key = if self.server.monitoring.is_watched() { &mut None } else { order_key };
        let mut group = std::mem::take(&mut self.group);
        while !self.ready.is_empty() {
            self.stage_group(&mut group);
            if let Some(shard) = self.executor.shard() {
                shard.prefetch(group.lookups.iter().copied());
            }
            let mut segments = std::mem::take(&mut group.segments);
            segments.drain(..).for_each(|segment| self.run_segment(segment, &group, order_key));
            group.segments = segments;
            group.clear();
            self.keep_within_memory(order_key);
        }
        self.group = group;
    }

    fn stage_group(&mut self, group: &mut Group) {
        let config = self.config.current(self.server);
        let staging = Staging { server: self.server, thread: self.id, config };
        while group.requests.len() < GROUP_REQUESTS
            && let Some(key) = self.ready.pop_front()
        {
            // A connection that was dropped while it waited here may be gone.
            if !self
                .connections
                .get_mut(key)
                .is_some_and(|connection| std::mem::take(&mut connection.is_ready))
            {
                continue;
            }
            let connection = self.connections.touch_for_output(key);
            // It cannot move during a send, which may last as long as its client likes.
            if !connection.is_sending()
                && let Some(favourite) = connection.affinity.take_verdict()
                && favourite != self.id
                && !connection.session.closing
                && !connection.session.is_listening
                && connection.session.client.endpoints.role.shard().is_none()
                && self.server.clients.try_join(favourite)
            {
                connection.destination = Some(Destination::Thread(favourite));
            }
            if connection.can_run_requests() {
                group.stage(key, connection, &staging);
            }
        }
    }

    #[inline]
    fn run_segment(&mut self, segment: Segment, group: &Group, order_key: &mut Option<OrderKey>) {
        // A request can arrive whole between two reviews of its connection.
        let bytes_max = self.config.current(self.server).client_query_buffer_limit;
        if segment.input.bytes().len() >= LONG_REQUEST_BYTES.min(bytes_max) {
            let longest = longest_request(&segment, group);
            if longest > bytes_max {
                return self.drop_over_input_limit(segment.key);
            } else if longest >= LONG_REQUEST_BYTES {
                self.connections[segment.key].expect_long_requests();
            }
        }
        let Segment { key, mut input, requests, tail, tail_start } = segment;
        let mut next = requests.start;
        if let Some(order_key) = order_key
            && !requests.is_empty()
            && !self.connections[key].session.is_listening
            && self.connections[key].session.replying == Replying::On
        {
            next = self.run_local_requests(key, group, &input, next..requests.end, order_key);
        }
        if next < requests.end && self.connections[key].output_bytes() < OUTPUT_BYTES_HIGH {
            next = self.start_run(key, group, &input, next..requests.end);
        }
        let started = &group.requests[requests.start..next];
        let connection = &mut self.connections[key];
        connection.served += started.len().max(1);
        if let Some(last) = started.last() {
            (connection.session.last_command, connection.session.follows_caching) =
                (Some(last.call.command), false);
            connection.session.cluster_flags.set(ClusterFlags::ASKING, false);
            connection.session.awaits_merge_of_ns = None;
            self.context.counters.add(Counter::Commands, started.len());
            let writes = started.iter().any(|staged| staged.call.command.spec.may_write());
            connection.session.has_written |= writes;
            connection.has_unsettled_write |= writes;
        }
        if self.server.map.shard_count() > 1 {
            started
                .iter()
                .filter_map(|staged| staged.owner)
                .for_each(|owner| connection.affinity.vote(owner));
        }

        // WAIT and INFO ask about the writes before them from another thread.
        if let Tail::Here(..) = tail {
            self.context.submit_journal([self.id]);
        }
        // What does not run now is parsed again later.
        let mut consumed = tail_start;
        match tail {
            _ if next < requests.end => consumed = group.requests[next].extent.bytes.start,
            Tail::Unfinished(progress) => {
                (input.progress, input.may_hold_request) = (progress, false)
            }
            Tail::More => {}
            _ if connection.run.is_some() => {}
            // The requests before it may have ended the condition.
            Tail::Here(Err(Refusal::Because(_)), _) if !started.is_empty() => {}
            Tail::Here(Err(Refusal::Held), _) => self.hold(key),
            Tail::Here(Err(Refusal::AheadOfJournal), _) => self.hold_until_merged(key),
            Tail::Here(Ok(command), _)
                if connection.session.is_listening && command.spec.name == "reset" =>
            {
                self.stop_listening(key)
            }
            Tail::Here(command, extent) => {
                self.answer_here(key, command, &group.args(input.bytes(), &extent));
                consumed = extent.bytes.end;
            }
            Tail::Malformed(error) => {
                connection.reply().error(&error.wording());
                connection.session.closing = true;
                self.context.count_error(&error.wording());
            }
        }
        input.consume(consumed);
        self.connections[key].input = input;
        self.mark_ready(key);
    }

    /// Runs the leading requests that need only this shard, straight from the input to the output.
    /// Returns the index of the first that is left.
    #[inline]
    fn run_local_requests(
        &mut self,
        key: ConnectionKey,
        group: &Group,
        input: &Input,
        requests: std::ops::Range<usize>,
        order_key: &mut OrderKey,
    ) -> usize {
        let Some(shard) = self.executor.shard() else { return requests.start };
        let reply_bytes_max = self.config.current(self.server).client_reply_limit;
        let mut runner = Runner::new(
            std::slice::from_mut(shard),
            *order_key,
            &mut self.context,
            reply_bytes_max,
        );
        let Connection { output, attachments, session, reveals, .. } = &mut self.connections[key];
        let (first, mut next) = (requests.start, requests.start);
        for staged in &group.requests[requests] {
            let (spec, args) =
                (&staged.call.command.spec, group.shareable_args(input, &staged.extent));
            let shard = &runner.db.shards()[0];
            // These take the longer way, which knows how to wait, pump, hold replies and end a run.
            let needs_job =
                spec.has_any([Flag::Blocking, Flag::RunsScript, Flag::Listens, Flag::Admin]);
            if staged.owner != Some(self.id)
                || needs_job
                || shard.meets_joint_waiter(spec, &args)
                || output.len() + attachments.bytes() >= OUTPUT_BYTES_HIGH
            {
                break;
            }
            runner.order_key.request += 1;
            let sink =
                ReplySink { attachments: Some(attachments), ..ReplySink::from(&mut *output) };
            runner.run(&staged.call, self.id, &session.client, &args, sink);
            next += 1;
        }
        if next > first {
            self.withholding.note_own_shard(reveals);
        }
        *order_key = runner.order_key;
        next
    }

    /// Answers a request that needs no shard, or that MULTI queues.
    fn answer_here(
        &mut self,
        key: ConnectionKey,
        command: Result<&'static CommandEntry, Refusal>,
        args: &Args,
    ) {
        let order_key = self.order_key_here();
        let connection = &mut self.connections[key];
        connection.session.last_command = command.ok().or(connection.session.last_command);
        connection.session.awaits_merge_of_ns = None;
        connection.publish();
        let Connection { output, session, .. } = connection;
        // A busy script holds all pushes up, and BUSY must not wait for it.
        let (is_held, start) =
            (session.is_listening && self.server.busy.kind().is_none(), output.len());
        let mut reply = Reply::new(
            output,
            session.protocol,
            start + self.config.current(self.server).client_reply_limit,
        );
        match (command, &mut session.transaction) {
            (Ok(command), Some(transaction)) if !command.spec.has(Flag::NotQueued) => {
                transaction.queue(command, args);
                reply.raw(b"+QUEUED\r\n");
            }
            (Ok(command), _) => {
                self.context.counters.add(Counter::Commands, 1);
                metering::run_on_connection(command, session, &mut self.context, args, &mut reply);
                session.follows_caching = session.follows_caching
                    && (session.transaction.is_some() || command.spec.name.starts_with("client|"));
            }
            (Err(refusal), _) => {
                refusal.answer(&self.context, session, args, &mut reply);
                reply.error_wording().inspect(|wording| self.context.count_refusal(args, wording));
            }
        }
        if session.transaction.is_none() && !command.is_ok_and(|it| it.spec.name == "asking") {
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
            self.start_transaction(key);
        } else {
            let is_muted = session.deferred.is_none() && session.replying.drops_reply();
            let delivery = Delivery { key, order_key, is_queued: is_held, is_muted };
            delivery.deliver(connection, start, &mut self.pushes);
        }
    }
}

#[cold]
fn longest_request(segment: &Segment, group: &Group) -> usize {
    let staged = group.requests[segment.requests.clone()].iter().map(|staged| &staged.extent);
    let last = if let Tail::Here(_, extent) = &segment.tail { Some(extent) } else { None };
    staged.chain(last).map(|extent| extent.bytes.len()).max().unwrap_or(0)
}
