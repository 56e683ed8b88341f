//! Runs connections' requests: here if they need only this thread's shard, else by sending them on.

mod access;
mod answers;
mod blocking;
mod metering;
mod runs;
mod staging;
mod transactions;

use std::collections::BTreeSet;

use shardis_shard::UnixMs;
use shardis_shard::command::Flag;

use super::connections::{
    Connection, Connections, Destination, LONG_REQUEST_BYTES, OUTPUT_BYTES_HIGH,
};
use super::requests::staging::{Group, Segment, Staged, Tail};
use super::shard::OpenShard;
use super::thread::Thread;
use crate::base::ids::ConnectionKey;
use crate::engine::admission::Refusal;
use crate::engine::ordering::Outbox;
use crate::engine::runner::ReplySink;
use crate::state::clients::Replying;
use crate::state::stats::Counter;
use crate::state::topology::ClusterFlags;

/// Requests that are staged before any runs.
const GROUP_REQUESTS: usize = 32;
pub struct Requests {
    pub outbox: Outbox,
    /// When blocked clients time out.
    timeouts: BTreeSet<(UnixMs, ConnectionKey)>,
    // Kept between turns for their capacity.
    group: Group,
    answered: Vec<ConnectionKey>,
}

impl Requests {
    pub fn new(thread: &Thread) -> Self {
        let outbox = Outbox::new(thread.id, thread.core.map.clone());
        Self { outbox, timeouts: BTreeSet::new(), group: Group::default(), answered: Vec::new() }
    }

    /// With a `shard`, the requests that need only that one run at once.
    pub fn serve_ready(
        &mut self,
        thread: &mut Thread,
        connections: &mut Connections,
        shard: &mut Option<OpenShard>,
    ) {
        connections.catch_up(thread);
        if !connections.table.has_ready() {
            return;
        }
        self.outbox.keeps_key_order = thread.rules.config().notify_keyspace_events.is_on();
        // Monitors need a connection's own commands and its others stamped in their order.
        let shard = if thread.core.monitoring.is_watched() { &mut None } else { shard };
        let mut group = std::mem::take(&mut self.group);
        while connections.table.has_ready() {
            self.stage_group(thread, connections, &mut group);
            if let Some(OpenShard { shard, .. }) = shard {
                shard.prefetch(group.lookups.iter().copied());
            }
            let mut segments = std::mem::take(&mut group.segments);
            segments
                .drain(..)
                .for_each(|segment| self.run_segment(thread, connections, segment, &group, shard));
            group.segments = segments;
            group.clear();
            shard.iter_mut().for_each(|shard| shard.keep_within_memory(thread));
        }
        self.group = group;
    }

    fn stage_group(
        &mut self,
        thread: &mut Thread,
        connections: &mut Connections,
        group: &mut Group,
    ) {
        while group.requests.len() < GROUP_REQUESTS
            && let Some(key) = connections.table.next_ready()
        {
            let connection = connections.table.touch_for_output(key);
            // It cannot move during a send, which may last as long as its client likes.
            if !connection.is_sending()
                && let Some(favourite) = connection.affinity.take_verdict()
                && favourite != thread.id
                && !connection.session.closing
                && !connection.session.is_listening
                && connection.session.client.endpoints.role.shard().is_none()
                && thread.core.clients.try_join(favourite)
            {
                connection.destination = Some(Destination::Thread(favourite));
            }
            if connection.can_run_requests() {
                group.stage(key, connection, &connections.catching_up, thread);
            }
        }
    }

    #[inline]
    fn run_segment(
        &mut self,
        thread: &mut Thread,
        connections: &mut Connections,
        segment: Segment,
        group: &Group,
        shard: &mut Option<OpenShard>,
    ) {
        if !self.accepts_lengths(thread, connections, &segment, group) {
            return;
        }
        let next = self.start_requests(thread, connections, &segment, group, shard);
        let Segment { key, mut input, requests, tail, tail_start } = segment;
        let started = &group.requests[requests.start..next];
        note_started(&mut connections.table[key], started, thread);
        // What does not run now is parsed again later.
        let consumed = match tail {
            _ if next < requests.end => group.requests[next].extent.bytes.start,
            Tail::More => tail_start,
            Tail::Unfinished(progress) => {
                (input.progress, input.may_hold_request) = (progress, false);
                tail_start
            }
            _ if connections.table[key].run.is_some() => tail_start,
            // The requests before it may have lowered the flag.
            Tail::Here(Err(Refusal::Because(_)), _) if !started.is_empty() => tail_start,
            Tail::Here(command, extent) => {
                let args = group.args(input.bytes(), &extent);
                if self.answer_or_hold(thread, connections, key, command, &args) {
                    extent.bytes.end
                } else {
                    tail_start
                }
            }
            Tail::Publish => {
                connections.hold_publisher(thread, key);
                tail_start
            }
            Tail::Malformed(error) => {
                connections.table[key].reply().error(&error.wording());
                connections.table[key].session.closing = true;
                thread.context.count_error(&error.wording());
                tail_start
            }
        };
        input.consume(consumed);
        connections.table[key].input = input;
        connections.table.mark_ready(key);
    }

    /// A request can arrive whole between two reviews of its connection, so its length is checked
    /// here too. Returns false if that has closed the connection.
    #[inline]
    fn accepts_lengths(
        &mut self,
        thread: &mut Thread,
        connections: &mut Connections,
        segment: &Segment,
        group: &Group,
    ) -> bool {
        let bytes_max = thread.rules.config().client_query_buffer_limit;
        if segment.input.bytes().len() >= LONG_REQUEST_BYTES.min(bytes_max) {
            let (longest, connection) =
                (longest_request(segment, group), &mut connections.table[segment.key]);
            if longest > bytes_max {
                connection.drop_over_input_limit(thread);
                return false;
            } else if longest >= LONG_REQUEST_BYTES {
                connection.expect_long_requests();
            }
        }
        true
    }

    /// Runs some of the requests and sends some off. Returns the index of the first that is left.
    #[inline]
    fn start_requests(
        &mut self,
        thread: &mut Thread,
        connections: &mut Connections,
        segment: &Segment,
        group: &Group,
        shard: &mut Option<OpenShard>,
    ) -> usize {
        let &Segment { key, ref input, ref requests, .. } = segment;
        let (mut next, session) = (requests.start, &connections.table[key].session);
        if let Some(shard) = shard
            && !requests.is_empty()
            && !session.is_listening
            && session.replying == Replying::On
        {
            next = run_on_own_shard(thread, connections, segment, group, shard);
        }
        if next < requests.end && connections.table[key].output_bytes() < OUTPUT_BYTES_HIGH {
            next = self.start_run(thread, connections, key, group, input, next..requests.end);
        }
        next
    }
}

/// Runs the leading requests that need only this shard, straight from the input to the output.
/// Returns the index of the first that is left.
#[inline]
fn run_on_own_shard(
    thread: &mut Thread,
    connections: &mut Connections,
    Segment { key, input, requests, .. }: &Segment,
    group: &Group,
    open: &mut OpenShard,
) -> usize {
    let own_shard = thread.id;
    let mut runner = open.runner(thread);
    let Connection { output, attachments, session, reveals, .. } = &mut connections.table[*key];
    let (first, mut next) = (requests.start, requests.start);
    for staged in &group.requests[requests.clone()] {
        let (spec, args) = (&staged.call.command.spec, group.shareable_args(input, &staged.extent));
        let shard = &runner.db.shards()[0];
        // These take the longer way, which knows how to wait, pump, hold replies and end a run.
        let needs_job =
            spec.has_any([Flag::Blocking, Flag::RunsScript, Flag::Listens, Flag::Admin]);
        if staged.owner != Some(own_shard)
            || needs_job
            || shard.meets_joint_waiter(spec, &args)
            || output.len() + attachments.bytes() >= OUTPUT_BYTES_HIGH
        {
            break;
        }
        runner.order_key.request += 1;
        let sink = ReplySink { attachments: Some(attachments), ..ReplySink::from(&mut *output) };
        runner.run(&staged.call, own_shard, &session.client, &args, sink);
        next += 1;
    }
    if next > first {
        connections.withholding.note_own_shard(reveals);
    }
    open.order_key = runner.order_key;
    next
}

#[cold]
fn longest_request(segment: &Segment, group: &Group) -> usize {
    let staged = group.requests[segment.requests.clone()].iter().map(|staged| &staged.extent);
    let last = if let Tail::Here(_, extent) = &segment.tail { Some(extent) } else { None };
    staged.chain(last).map(|extent| extent.bytes.len()).max().unwrap_or(0)
}

#[inline]
fn note_started(connection: &mut Connection, started: &[Staged], thread: &Thread) {
    connection.served += started.len().max(1);
    let Some(last) = started.last() else { return };
    let session = &mut connection.session;
    (session.last_command, session.follows_caching) = (Some(last.call.command), false);
    session.cluster_flags.set(ClusterFlags::ASKING, false);
    session.awaits_merge_of_ns = None;
    thread.context.counters.add(Counter::Commands, started.len());
    let writes = started.iter().any(|staged| staged.call.command.spec.may_write());
    session.has_written |= writes;
    connection.has_unsettled_write |= writes;
    if thread.core.map.shard_count() > 1 {
        let owners = started.iter().filter_map(|staged| staged.owner);
        owners.for_each(|owner| connection.affinity.vote(owner));
    }
}
