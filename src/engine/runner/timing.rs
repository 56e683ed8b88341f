//! Counts and times the commands that a runner runs, and shows them to monitors.
//!
//! A call is timed if it is drawn as a sample or its request is large. One that turns out to have
//! a large reply or to have freed much memory is timed after the fact, from the clock's last
//! reading: only small calls lie in between. The share of a split command is only timed here. Its
//! connection's thread adds up the shares and accounts for the command.

use shardis_shard::command::{Args, Flag, Reply};
use shardis_shard::keyspace::Waiter;

use super::{Call, Runner, ThreadContext};
use crate::base::{allocator, clock};
use crate::state::clients::Client;
use crate::state::monitoring::MonitorEvent;
use crate::state::stats::{CallCounter, Sample};

/// A call that writes or frees more than this may have been slow.
const LARGE_BYTES: usize = 16 << 10;
/// Under this, a time taken after the fact is mostly that of the calls before.
const LATE_SAMPLE_NS_MIN: u64 = 100_000;

pub(super) struct Stopwatch {
    last_reading_ns: u64,
    /// Nothing has run since that reading, so it is the next call's start.
    is_current: bool,
    timed_request_bytes: usize,
    /// The time of the share that has just run, if it was timed.
    pub share_ns: u64,
    /// The call now running will be run again, and accounted for then.
    is_abandoned: bool,
}

impl Stopwatch {
    #[inline]
    pub fn new(context: &ThreadContext) -> Self {
        Self {
            last_reading_ns: clock::monotonic_ns(),
            is_current: true,
            timed_request_bytes: context.core.monitoring.timed_request_bytes(),
            share_ns: 0,
            is_abandoned: false,
        }
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Origin {
    Client,
    Script,
}

/// A call in progress.
pub(super) struct CallTiming {
    counter: &'static CallCounter,
    is_drawn: bool,
    start_ns: Option<u64>,
    bytes_before: usize,
}

/// Grows with the replies that the thread writes to `out` and with the memory that it frees.
#[inline]
fn bytes_moved(out: &[u8]) -> usize {
    out.len().wrapping_add(allocator::freed_here_bytes())
}

impl Runner<'_> {
    /// Counts the error in `reply`. That of a script's last call is not counted again for the script.
    pub(super) fn count_failure(&mut self, call: &Call, reply: &Reply) {
        let nested_error = self.nested_error.take();
        let Some(wording) = reply.error_wording().filter(|_| !call.is_share) else { return };
        match nested_error {
            Some(nested)
                if call.command.spec.has(Flag::RunsScript) && wording.starts_with(&nested) =>
            {
                self.context.counters.meter.count_failure(call.command)
            }
            _ => self.context.count_failure(call.command, wording),
        }
        self.nested_error = self.db.is_scripted.then(|| wording.into());
    }

    /// Counts the error that a script's call gets in place of running.
    pub fn count_nested_refusal(&mut self, args: &Args, wording: &[u8]) {
        self.context.count_refusal(args, wording);
        self.nested_error = Some(wording.into());
    }

    /// For a tentative script that gives no reply, so that it is run again.
    pub fn abandon_call(&mut self) {
        self.stopwatch.is_abandoned = true;
    }

    #[inline]
    pub(super) fn begin_call(
        &mut self,
        call: &Call,
        client: &Client,
        args: &Args,
        out: &[u8],
        origin: Origin,
    ) -> CallTiming {
        let meter = &self.context.counters.meter;
        let counter = meter.counter(call.command);
        let is_drawn = if call.is_share { call.is_drawn } else { meter.draw(counter) };
        let is_timed = is_drawn || args.byte_len() >= self.stopwatch.timed_request_bytes;
        let start_ns = is_timed.then(|| self.start_timing(call, client, args, origin));
        self.stopwatch.is_current = false;
        CallTiming { counter, is_drawn, start_ns, bytes_before: bytes_moved(out) }
    }

    #[cold]
    fn start_timing(&mut self, call: &Call, client: &Client, args: &Args, origin: Origin) -> u64 {
        if call.command.spec.has(Flag::RunsScript) && self.context.core.monitoring.is_watched() {
            self.show_to_monitors(call, client, args, origin);
        } else if self.stopwatch.is_current && origin == Origin::Client {
            return self.stopwatch.last_reading_ns;
        }
        clock::monotonic_ns()
    }

    /// A script is shown before it runs, and so ahead of its calls. Any other command is shown after.
    fn show_to_monitors(&mut self, call: &Call, client: &Client, args: &Args, origin: Origin) {
        // It is abandoned if anyone was watching as it began.
        if call.is_tentative {
            return;
        }
        let (client, db) = match origin {
            Origin::Client => (Some(client), call.db),
            Origin::Script => (None, self.db.index()),
        };
        let event =
            MonitorEvent { order_key: self.order_key, db, client, command: call.command, args };
        self.context.show_to_monitors(&event);
    }

    #[inline]
    pub(super) fn end_call(
        &mut self,
        timing: CallTiming,
        call: &Call,
        client: &Client,
        args: &Args,
        out: &[u8],
        origin: Origin,
    ) {
        // A script's own code runs between its calls, and the script is always timed.
        let was_large = origin == Origin::Client
            && bytes_moved(out).wrapping_sub(timing.bytes_before) > LARGE_BYTES;
        let is_timed = timing.start_ns.is_some() || was_large;
        if is_timed && std::mem::take(&mut self.stopwatch.is_abandoned) {
            return self.stopwatch.is_current = false;
        }
        // Before its time is recorded, which goes by the count.
        if !call.is_share {
            timing.counter.count_call();
        }
        if is_timed {
            self.stop_timing(timing.start_ns, timing.is_drawn, call, client, args, origin);
        }
    }

    /// A call that blocks is shown now. Its connection's thread accounts for it when it ends.
    #[cold]
    pub(super) fn suspend_call(
        &mut self,
        timing: CallTiming,
        call: &Call,
        client: &Client,
        args: &Args,
        waiter: &Waiter,
    ) {
        let Some(start_ns) = timing.start_ns else { return };
        waiter.attempt.get_or_init(|| (clock::monotonic_ns() - start_ns, timing.is_drawn));
        if self.context.core.monitoring.is_watched() {
            self.show_to_monitors(call, client, args, Origin::Client);
        }
    }

    #[cold]
    fn stop_timing(
        &mut self,
        start_ns: Option<u64>,
        is_drawn: bool,
        call: &Call,
        client: &Client,
        args: &Args,
        origin: Origin,
    ) {
        let previous_ns = self.stopwatch.last_reading_ns;
        // The call may have changed the settings or the monitors.
        self.stopwatch = Stopwatch::new(self.context);
        let ns = self.stopwatch.last_reading_ns - start_ns.unwrap_or(previous_ns);
        let is_unshown = !call.is_share && !call.command.spec.has(Flag::RunsScript);
        if is_unshown && self.context.core.monitoring.is_watched() {
            self.show_to_monitors(call, client, args, origin);
            self.stopwatch.is_current = false;
        }
        if call.command.is_internal() || (start_ns.is_none() && ns < LATE_SAMPLE_NS_MIN) {
            return;
        }
        let sample = Sample { ns, is_drawn };
        if call.is_share {
            self.stopwatch.share_ns = ns;
        } else if self.context.record_time(call.command, sample) {
            self.context.core.monitoring.slowlog.add(call.command, args, client, sample);
            self.stopwatch.is_current = false;
        }
    }
}
