//! What operators watch the server with. See docs/monitoring.md.
//!
//! Counts and times are kept by each thread in its [`Meter`] and summed on demand. The slow log,
//! the latency events and the monitors are shared, and only rare calls write to them.

mod client_memory;
pub mod latency;
mod monitors;
mod shard_figures;
pub mod slowlog;

use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

pub use client_memory::ClientMemory;
pub use monitors::MonitorEvent;
use monitors::Monitors;
pub use shard_figures::ShardFigures;
use shardis_shard::command::{Args, Flag};

use crate::config::Config;
use crate::state::registry::CommandEntry;
use crate::state::stats::{CommandFigures, Meter, Sample, Stats, command_figures};

/// A call that is not timed is too small to take this long. With a lower threshold, all are timed.
const SAMPLED_THRESHOLD_NS_MIN: u64 = 1_000_000;
/// A request of this size is always timed.
const LARGE_REQUEST_BYTES: usize = 4 << 10;

#[derive(Default)]
#[repr(align(128))]
struct Thresholds {
    slow_ns: AtomicU64,
    keeps_histograms: AtomicBool,
    settings_time_every_call: AtomicBool,
    /// Zero while every call is timed.
    timed_request_bytes: AtomicUsize,
}

#[derive(Default)]
pub struct Monitoring {
    thresholds: Thresholds,
    pub slowlog: slowlog::Slowlog,
    pub latency: latency::Events,
    monitors: Monitors,
    pub client_memory: ClientMemory,
}

impl Monitoring {
    pub fn new(config: &Config) -> Self {
        let monitoring = Self::default();
        monitoring.configure(config);
        monitoring
    }

    /// Like every change to the monitors, this happens while all shards are together.
    pub fn configure(&self, config: &Config) {
        let (settings, thresholds) = (&config.monitoring, &self.thresholds);
        let slow_ns = u64::try_from(settings.slow_micros)
            .map_or(u64::MAX, |micros| micros.saturating_mul(1000));
        thresholds.slow_ns.store(slow_ns, Relaxed);
        thresholds.keeps_histograms.store(settings.latency_tracking, Relaxed);
        thresholds.settings_time_every_call.store(
            slow_ns < SAMPLED_THRESHOLD_NS_MIN || settings.latency_threshold_ms > 0,
            Relaxed,
        );
        self.slowlog.limit(settings.slowlog_len_max);
        self.latency.set_threshold(settings.latency_threshold_ms);
        self.choose_timed_requests();
    }

    fn choose_timed_requests(&self) {
        let times_all = self.thresholds.settings_time_every_call.load(Relaxed) || self.is_watched();
        let bytes = if times_all { 0 } else { LARGE_REQUEST_BYTES };
        self.thresholds.timed_request_bytes.store(bytes, Relaxed);
    }

    /// Records the time of a call that has been counted. Returns whether it belongs in the slow log.
    #[must_use]
    pub fn record_time(&self, meter: &Meter, command: &CommandEntry, sample: Sample) -> bool {
        let (thresholds, duration) = (&self.thresholds, Duration::from_nanos(sample.ns));
        meter.record(command, sample, thresholds.keeps_histograms.load(Relaxed));
        let is_fast = command.spec.has(Flag::Fast);
        self.latency.report(if is_fast { &latency::FAST } else { &latency::COMMAND }, duration);
        sample.ns >= thresholds.slow_ns.load(Relaxed) && !command.spec.has(Flag::SkipSlowlog)
    }

    /// The figures of those `commands` that have been called. They have histograms if those are
    /// wanted and kept.
    pub fn command_figures(
        &self,
        stats: &Stats,
        commands: impl IntoIterator<Item = &'static CommandEntry>,
        wants_histograms: bool,
    ) -> impl Iterator<Item = CommandFigures> {
        let keeps_histograms = self.thresholds.keeps_histograms.load(Relaxed);
        command_figures(stats, commands, wants_histograms && keeps_histograms)
    }

    /// Requests of this size or more are timed even if they are not drawn as samples.
    #[inline]
    pub fn timed_request_bytes(&self) -> usize {
        self.thresholds.timed_request_bytes.load(Relaxed)
    }
}

/// A request's arguments, with a placeholder for each secret.
fn shown_arguments<'a>(
    command: &CommandEntry,
    args: &Args<'a>,
) -> impl ExactSizeIterator<Item = &'a [u8]> {
    const REDACTED: &[u8] = b"(redacted)";
    let secrets = (command.spec.secrets)(args);
    let is_secret = move |index| secrets.binary_search(&index).is_ok();
    args.iter().enumerate().map(move |(index, arg)| if is_secret(index) { REDACTED } else { arg })
}

#[cfg(test)]
mod tests {
    use shardis_shard::command::OwnedArgs;

    use crate::state::registry::Registry;

    #[test]
    fn only_credentials_are_secret() {
        for (line, secrets) in [
            ("AUTH ann pw", &[1, 2][..]),
            ("HELLO 3 SETNAME n AUTH ann auth", &[5, 6]),
            ("HELLO 3 AUTH pw", &[3]),
            ("HELLO 3 SETNAME auth AUTH ann pw", &[4, 5, 6]),
            ("ACL SETUSER ann >pw", &[2, 3]),
            ("MIGRATE h 1 auth 0 5 COPY AUTH2 ann keys KEYS auth b", &[8, 9]),
            ("MIGRATE h 1 k 0 5 AUTH pw", &[7]),
            ("CONFIG SET hz 1 RequirePass pw masterauth pw tls-key-file-pass pw", &[5, 7, 9]),
            ("SET requirepass auth", &[]),
        ] {
            let words: OwnedArgs = line.split(' ').collect();
            let command = Registry::get().resolve(&words.args()).ok().expect(line);
            assert_eq!((command.spec.secrets)(&words.args()), secrets, "{line}");
        }
    }
}
