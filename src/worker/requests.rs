//! Runs connections' requests: here if they need only this thread's shard, else by sending them on.

use shardis_shard::command::{Args, Flag, Reply};

use super::Worker;
use super::connection::OUTPUT_BYTES_HIGH;
use super::staging::{Group, Scene, Segment, Tail};
use crate::clients::ConnectionKey;
use crate::clock::Stamp;
use crate::commands::{Refusal, Registered};
use crate::ordering::{Call, PREFETCH_DISTANCE, Reach, Runner, prefetch_ahead};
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

    /// With a `stamp`, requests for this thread's shard run at once.
    pub(super) fn serve_ready(&mut self, stamp: Option<Stamp>) {
        if self.ready.is_empty() {
            return;
        }
        let mut group = std::mem::take(&mut self.group);
        while !self.ready.is_empty() {
            self.stage_group(&mut group);
            if let Some(shard) = self.executor.shard() {
                let first = (0..PREFETCH_DISTANCE)
                    .filter_map(|index| local_call(&group, index, shard.id()));
                first.for_each(|call| shard.prefetch_entry(call.db, call.hash));
            }
            let mut segments = std::mem::take(&mut group.segments);
            segments.drain(..).for_each(|segment| self.run_segment(segment, &group, stamp));
            group.segments = segments;
            group.clear();
        }
        self.group = group;
    }

    fn stage_group(&mut self, group: &mut Group) {
        let shard = self.executor.shard().map(|shard| &**shard);
        let scene = Scene { server: self.server, config: self.config.current(self.server), shard };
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
                && self.server.clients.try_join(favourite)
            {
                connection.destination = Some(favourite);
            }
            if connection.can_run_requests() {
                group.stage(key, connection, &scene);
            }
        }
    }

    #[inline]
    fn run_segment(&mut self, segment: Segment, group: &Group, stamp: Option<Stamp>) {
        let Segment { key, mut input, requests, tail, tail_start } = segment;
        let mut next = requests.start;
        if let Some(stamp) = stamp {
            next = self.run_local_requests(key, group, input.bytes(), next..requests.end, stamp);
        }
        if next < requests.end && self.connections[key].output.len() < OUTPUT_BYTES_HIGH {
            next = self.start_run(key, group, input.bytes(), next..requests.end);
        }
        let started = &group.requests[requests.start..next];
        let connection = &mut self.connections[key];
        connection.served += started.len().max(1);
        if let Some(last) = started.last() {
            connection.session.last_command = Some(last.call.command);
            self.post.counters.add(Counter::Commands, started.len());
        }
        if self.server.map.shard_count() > 1 {
            started
                .iter()
                .filter_map(|staged| staged.owner)
                .for_each(|owner| connection.affinity.vote(owner));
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
            Tail::Here(command, extent) => {
                self.answer_here(key, command, &group.args(input.bytes(), &extent));
                consumed = extent.bytes.end;
            }
            Tail::Malformed(error) => {
                Reply::new(&mut connection.output, connection.session.protocol, usize::MAX)
                    .error(&error.wording());
                connection.session.closing = true;
                self.post.counters.add(Counter::ErrorReplies, 1);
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
        input: &[u8],
        requests: std::ops::Range<usize>,
        stamp: Stamp,
    ) -> usize {
        let Some(shard) = self.executor.shard() else { return requests.start };
        let reply_bytes_max = self.config.current(self.server).client_reply_limit;
        let mut runner =
            Runner::new(std::slice::from_mut(shard), stamp.unix, &mut self.post, reply_bytes_max);
        let output = &mut self.connections[key].output;
        for index in requests.clone() {
            let staged = &group.requests[index];
            let (spec, args) = (&staged.call.command.spec, group.args(input, &staged.extent));
            let shard = &runner.db.shards()[0];
            // A command that may block takes the longer way, which knows what to do if it does.
            if staged.owner != Some(self.id)
                || spec.has(Flag::Blocking)
                || shard.meets_joint_waiter(spec, &args)
                || output.len() >= OUTPUT_BYTES_HIGH
            {
                return index;
            }
            prefetch_ahead(shard, index, |ahead| local_call(group, ahead, self.id));
            runner.run(&staged.call, self.id, &args, output, output.len());
        }
        requests.end
    }

    /// Sends off as many requests as fit in one run. Returns the index of the first that is left.
    fn start_run(
        &mut self,
        key: ConnectionKey,
        group: &Group,
        input: &[u8],
        mut requests: std::ops::Range<usize>,
    ) -> usize {
        let (mut run, end) = (self.outbox.start_run(), requests.end);
        let left = requests.find(|&index| {
            let staged = &group.requests[index];
            let args = group.args(input, &staged.extent);
            let reach = staged.owner.map_or_else(
                || Reach::of(&staged.call.command.spec, &args, &self.server.map),
                Reach::One,
            );
            !self.outbox.add(&mut run, staged.call, &args, &reach)
        });
        self.connections[key].run = Some(run);
        left.unwrap_or(end)
    }

    /// One of the batches that hold the connection's run is back.
    pub(super) fn note_answer(&mut self, key: ConnectionKey) {
        let Some(run) = self.connections[key].run.take_if(|run| run.note_answer()) else { return };
        let connection = self.connections.touch_for_output(key);
        let (commands, output_len) = (run.len(), connection.output.len());
        let outcome = self.outbox.finish(run, key, &mut connection.output);
        connection.fit_window(commands, connection.output.len() - output_len);
        match outcome.waiter {
            Some(waiter) => self.block(key, waiter, outcome.declared_waiter),
            None if outcome.declared_waiter => self.forget_declared_waiter(key),
            None => {}
        }
        self.mark_ready(key);
    }

    fn answer_here(
        &mut self,
        key: ConnectionKey,
        command: Result<&'static Registered, Refusal>,
        args: &Args,
    ) {
        let connection = &mut self.connections[key];
        connection.session.last_command = command.ok().or(connection.session.last_command);
        connection.publish();
        let len_max = connection.output.len() + self.config.current(self.server).client_reply_limit;
        let mut reply = Reply::new(&mut connection.output, connection.session.protocol, len_max);
        let succeeded = match command {
            Ok(command) => {
                self.post.counters.add(Counter::Commands, 1);
                command.run_on_connection(&mut connection.session, &mut self.post, args, &mut reply)
            }
            Err(refusal) => {
                refusal.answer(&mut connection.session, args, &mut reply);
                false
            }
        };
        self.post.counters.add(Counter::ErrorReplies, usize::from(!succeeded));
    }
}

#[inline]
fn local_call(group: &Group, index: usize, here: shardis_shard::ShardId) -> Option<Call> {
    group.requests.get(index).filter(|staged| staged.owner == Some(here)).map(|staged| staged.call)
}
