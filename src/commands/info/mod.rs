//! INFO, with Redis's field names. A field that Shardis has no true value for is left out.

mod clients;
mod cluster;
mod commands;
mod cpu;
mod keyspace;
mod memory;
mod persistence;
mod replication;
mod server;
mod shards;
mod stats;

use std::fmt::{Display, Write};

use Shown::{ByDefault, OnRequest};
pub use server::lru_clock;
use shardis_shard::keyspace::ShardStats;
use shardis_shard::{Shard, UnixMs};

use super::prelude::*;
use super::server::Server;
use crate::state::pubsub::PubSubTable;

pub const COMMANDS: &[ServerCommand] = &[ServerCommand::new("info", AtLeast(1), info)
    .about(Group::Server, "1.0.0", "Reports the server's state and statistics.")
    .syntax("[section ...]")
    .flags(&[Loading, Stale, ReportsOffset])
    .route(Route::AllShards)
    .categories(&[shardis_shard::command::Category::Dangerous])
    .tips(&["nondeterministic_output", "request_policy:all_shards", "response_policy:special"])];

#[derive(Clone, Copy, PartialEq, Eq)]
enum Shown {
    ByDefault,
    /// By its name, or with `all` or `everything`.
    OnRequest,
}

type Section = (&'static str, Shown, fn(&mut Report));

const SECTIONS: &[Section] = &[
    ("Server", ByDefault, server::write),
    ("Clients", ByDefault, clients::write),
    ("Memory", ByDefault, memory::write),
    ("Persistence", ByDefault, persistence::write),
    ("Stats", ByDefault, stats::write),
    ("Replication", ByDefault, replication::write),
    ("CPU", ByDefault, cpu::write),
    // It has a line for each module that is loaded.
    ("Modules", ByDefault, |_| {}),
    ("Commandstats", OnRequest, commands::write_calls),
    ("Errorstats", ByDefault, commands::write_errors),
    ("Latencystats", OnRequest, commands::write_percentiles),
    ("Cluster", ByDefault, cluster::write),
    ("Shards", OnRequest, shards::write),
    ("Keyspace", ByDefault, keyspace::write),
];

struct Report<'a> {
    server: &'static Server,
    shards: &'a [Box<Shard>],
    table: &'a PubSubTable,
    now: UnixMs,
    text: String,
}

impl Report<'_> {
    /// A value cannot start a line of its own, whatever a path in it holds.
    fn field(&mut self, name: &str, value: impl Display) {
        _ = write!(self.text, "{name}:{}\r\n", value.to_string().replace(char::is_control, " "));
    }

    fn size(&mut self, name: &str, bytes: usize) {
        self.field(name, bytes);
        let units = ["K", "M", "G", "T"].into_iter().zip((1..).map(|power| 1024f64.powi(power)));
        let unit = units.take_while(|&(_, scale)| scale <= bytes as f64).last();
        let human = unit.map_or(format!("{bytes}B"), |(unit, scale)| {
            format!("{:.2}{unit}", bytes as f64 / scale)
        });
        self.field(&format!("{name}_human"), human);
    }

    fn shard_total(&mut self, name: &str, counter: fn(&ShardStats) -> u64) {
        self.field(name, self.shards.iter().map(|shard| counter(&shard.stats)).sum::<u64>());
    }
}

fn render(runner: &Runner, is_wanted: impl Fn(&str, Shown) -> bool) -> String {
    let mut report = Report {
        server: Server::of(runner.context),
        shards: runner.db.shards(),
        table: PubSubTable::of(&runner.db),
        now: runner.db.now(),
        text: String::new(),
    };
    for (title, _, write) in SECTIONS.iter().filter(|(title, shown, _)| is_wanted(title, *shown)) {
        let gap = if report.text.is_empty() { "" } else { "\r\n" };
        _ = write!(report.text, "{gap}# {title}\r\n");
        write(&mut report);
    }
    report.text
}

/// The default sections and Shards. Every shard must be at hand.
pub fn info_for_metrics(runner: &Runner) -> String {
    render(runner, |title, shown| shown == ByDefault || title == "Shards")
}

fn info(runner: &mut Runner, args: &Args, reply: &mut Reply) -> CommandResult {
    let asks_for = |name: &str| args.from(1).any(|section| section.is(name));
    let wants_all = asks_for("all") || asks_for("everything");
    let wants_defaults = args.len() == 1 || asks_for("default");
    let text = render(runner, |title, shown| {
        wants_all || (wants_defaults && shown == ByDefault) || asks_for(title)
    });
    reply.verbatim(text.as_bytes());
    Ok(())
}

fn percent(part: u64, whole: u64) -> f64 {
    if whole == 0 { 0.0 } else { part as f64 * 100.0 / whole as f64 }
}
