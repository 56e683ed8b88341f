//! One thread's figures for each command and each error code, and their sums over all threads.
//!
//! Counts are exact. Times come from the calls that were timed: one that was drawn as a sample
//! stands for itself and for the untimed calls before it.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU32, AtomicU64, Ordering::Relaxed};

use hdrhistogram::Histogram;

use super::Stats;
use super::sampler::Sampler;
use crate::base::lock::{Mutex, MutexGuard};
use crate::state::registry::{CommandEntry, Registry};

const SIGNIFICANT_DIGITS: u8 = 2;
/// A sampled command that takes this long is timed in full again, which then costs it little.
const NOT_LIGHT_NS: u64 = 20_000;
/// Scripts can invent codes without end. Past this many, as in Redis, none is reported.
const ERROR_CODES_MAX: usize = 128;
const ERROR_CODE_LEN_MAX: usize = 30;
const TOO_MANY_CODES: &str = "ERRORSTATS_DISABLED";

/// The time of one call.
#[derive(Clone, Copy)]
pub struct Sample {
    pub ns: u64,
    /// If not, it was timed for its size, and says nothing of other calls.
    pub is_drawn: bool,
}

/// What every call touches.
#[derive(Default)]
#[repr(align(32))]
pub struct CallCounter {
    calls: AtomicU64,
    sampler: Sampler,
}

impl CallCounter {
    #[inline]
    pub fn count_call(&self) {
        self.calls.store(self.calls.load(Relaxed) + 1, Relaxed);
    }
}

#[derive(Default)]
struct Record {
    calls_at_reset: u64,
    /// How much of the histogram `total_ns` accounts for.
    covered_calls: u64,
    total_ns: u64,
    last_drawn_ns: u64,
    failed: u64,
    rejected: u64,
    histogram: Option<Box<Histogram<u64>>>,
}

struct Records {
    commands: Vec<Record>,
    errors: BTreeMap<Box<[u8]>, u64>,
}

/// Its own thread writes to it, and takes the lock only for a timed call or an error.
pub struct Meter {
    /// One for each command's number, and a last for the server's own commands.
    counters: Box<[CallCounter]>,
    tick: AtomicU32,
    records: Mutex<Records>,
}

impl Default for Meter {
    fn default() -> Self {
        let all = &Registry::get().all;
        let counters = all
            .iter()
            .map(|command| CallCounter { calls: 0.into(), sampler: Sampler::new(&command.spec) });
        let commands = all.iter().map(|_| Record::default()).collect();
        Self {
            counters: counters.chain([CallCounter::default()]).collect(),
            tick: 0.into(),
            records: Mutex::new(Records { commands, errors: BTreeMap::new() }),
        }
    }
}

/// It grows to fit what is recorded.
fn new_histogram() -> Box<Histogram<u64>> {
    Box::new(Histogram::new(SIGNIFICANT_DIGITS).expect("the precision is in range"))
}

fn add_to(histogram: &mut Histogram<u64>, ns: u64, calls: u64) {
    if calls > 0 {
        histogram.record_n(ns, calls).expect("no call takes centuries");
    }
}

impl Meter {
    fn records(&self) -> MutexGuard<'_, Records> {
        self.records.lock()
    }

    #[inline]
    pub fn counter(&self, command: &CommandEntry) -> &CallCounter {
        &self.counters[command.number.min(self.counters.len() - 1)]
    }

    /// Whether the command's next call is a sample.
    #[inline]
    pub fn draw(&self, counter: &CallCounter) -> bool {
        counter.sampler.draw(&self.tick)
    }

    pub fn tick(&self) {
        self.tick.store(self.tick.load(Relaxed).wrapping_add(1), Relaxed);
    }

    pub fn record(&self, command: &CommandEntry, sample: Sample, keeps_histogram: bool) {
        let (counter, mut records) = (self.counter(command), self.records());
        let Some(record) = records.commands.get_mut(command.number) else { return };
        let mut calls = 1;
        // An outlier is more likely a stall than the way that the skipped calls went.
        if sample.ns >= NOT_LIGHT_NS {
            counter.sampler.restart();
        } else if sample.is_drawn {
            calls = counter.calls.load(Relaxed) - record.covered_calls;
            record.last_drawn_ns = sample.ns;
        }
        // A reset may have come between the count and now.
        record.covered_calls = counter.calls.load(Relaxed).min(record.covered_calls + calls);
        record.total_ns += sample.ns * calls;
        if keeps_histogram {
            add_to(record.histogram.get_or_insert_with(new_histogram), sample.ns, calls);
        }
    }

    /// Counts a call that ran and failed.
    pub fn count_failure(&self, command: &CommandEntry) {
        self.records().commands.get_mut(command.number).into_iter().for_each(|it| it.failed += 1);
    }

    /// Counts a call that was refused before it ran.
    pub fn count_rejection(&self, command: &CommandEntry) {
        self.records().commands.get_mut(command.number).into_iter().for_each(|it| it.rejected += 1);
    }

    /// Counts an error under the code that its wording starts with.
    pub fn count_error(&self, wording: &[u8]) {
        let code_len = wording.iter().take(ERROR_CODE_LEN_MAX + 1).position(|&byte| byte == b' ');
        let code = code_len.map_or(&b"ERR"[..], |len| &wording[..len]);
        let errors = &mut self.records().errors;
        if let Some(count) = errors.get_mut(code) {
            *count += 1;
        } else if errors.len() <= ERROR_CODES_MAX {
            errors.insert(code.into(), 1);
        }
    }

    pub fn reset(&self) {
        let mut records = self.records();
        records.errors.clear();
        for (record, counter) in records.commands.iter_mut().zip(&self.counters) {
            let calls = counter.calls.load(Relaxed);
            let last_drawn_ns = record.last_drawn_ns;
            *record = Record {
                calls_at_reset: calls,
                covered_calls: calls,
                last_drawn_ns,
                ..Record::default()
            };
        }
    }

    /// The calls of all commands since the last reset.
    pub fn calls(&self) -> u64 {
        let records = self.records();
        let pairs = records.commands.iter().zip(&self.counters);
        pairs.map(|(record, counter)| counter.calls.load(Relaxed) - record.calls_at_reset).sum()
    }

    fn add_figures(&self, figures: &mut CommandFigures, with_histogram: bool) {
        let records = self.records();
        let record = &records.commands[figures.command.number];
        let calls = self.counter(figures.command).calls.load(Relaxed);
        let uncovered = calls - record.covered_calls;
        figures.calls += calls - record.calls_at_reset;
        figures.total_ns += record.total_ns + uncovered * record.last_drawn_ns;
        figures.failed += record.failed;
        figures.rejected += record.rejected;
        if with_histogram && (record.histogram.is_some() || uncovered > 0) {
            let sum = figures.histogram.get_or_insert_with(new_histogram);
            if let Some(own) = &record.histogram {
                sum.add(&**own).expect("a histogram grows to fit");
            }
            add_to(sum, record.last_drawn_ns, uncovered);
        }
    }
}

/// One command's figures since the last reset.
pub struct CommandFigures {
    pub command: &'static CommandEntry,
    pub calls: u64,
    pub total_ns: u64,
    pub failed: u64,
    pub rejected: u64,
    /// Of nanoseconds.
    pub histogram: Option<Box<Histogram<u64>>>,
}

/// The figures of those `commands` that have been called.
pub fn command_figures(
    stats: &Stats,
    commands: impl IntoIterator<Item = &'static CommandEntry>,
    with_histograms: bool,
) -> impl Iterator<Item = CommandFigures> {
    let sum = move |command| {
        let mut figures = CommandFigures {
            command,
            calls: 0,
            total_ns: 0,
            failed: 0,
            rejected: 0,
            histogram: None,
        };
        stats.meters().for_each(|meter| meter.add_figures(&mut figures, with_histograms));
        figures
    };
    commands.into_iter().map(sum).filter(|figures| figures.calls + figures.rejected > 0)
}

/// How often each error code has been sent. The codes are safe in a line of INFO.
pub fn error_counts(stats: &Stats) -> BTreeMap<String, u64> {
    let safe = |&byte: &u8| {
        if byte.is_ascii_graphic() && !b"#:".contains(&byte) { char::from(byte) } else { '_' }
    };
    let (mut counts, mut most_codes) = (BTreeMap::new(), 0);
    for meter in stats.meters() {
        let errors = &meter.records().errors;
        most_codes = most_codes.max(errors.len());
        for (code, count) in errors {
            *counts.entry(code.iter().map(safe).collect()).or_default() += count;
        }
    }
    if most_codes.max(counts.len()) > ERROR_CODES_MAX {
        return [(TOO_MANY_CODES.into(), 1)].into();
    }
    counts
}
