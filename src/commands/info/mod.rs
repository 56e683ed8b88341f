//! INFO, with Redis's field names. A field that Shardis has no true value for is left out.
//!
//! Each shard copies out its figures alone, and the last to do so writes the reply.

mod clients;
mod cluster;
mod commands;
mod cpu;
mod keyspace;
mod loans;
mod memory;
mod persistence;
mod replication;
mod server;
mod shards;
mod stats;

use std::fmt::{Display, Write};

use Shown::{ByDefault, OnRequest};
use Source::{Process, Shards};
pub use server::lru_clock;
use shardis_shard::UnixMs;
use shardis_shard::command::Merge;
use shardis_shard::keyspace::ShardStats;

use super::prelude::*;
use super::server::Server;
use crate::base::clock;
use crate::state::monitoring::ShardFigures;

pub const COMMANDS: &[ServerCommand] = &[ServerCommand::new("info", AtLeast(1), info)
    .about(Group::Server, "1.0.0", "Reports the server's state and statistics.")
    .syntax("[section ...]")
    .flags(&[Loading, Stale, ReportsOffset])
    .route(Route::Chosen(route))
    .categories(&[shardis_shard::command::Category::Dangerous])
    .tips(&["nondeterministic_output", "request_policy:all_shards", "response_policy:special"])];

#[derive(Clone, Copy, PartialEq, Eq)]
enum Shown {
    ByDefault,
    /// By its name, or with `all` or `everything`.
    OnRequest,
}

/// Where a section's figures come from.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Source {
    /// Any thread can read them all.
    Process,
    Shards,
}

type Section = (&'static str, Shown, Source, fn(&mut Report));

const SECTIONS: &[Section] = &[
    ("Server", ByDefault, Process, server::write),
    ("Clients", ByDefault, Shards, clients::write),
    ("Memory", ByDefault, Shards, memory::write),
    ("Persistence", ByDefault, Shards, persistence::write),
    ("Stats", ByDefault, Shards, stats::write),
    ("Replication", ByDefault, Process, replication::write),
    ("CPU", ByDefault, Process, cpu::write),
    // It has a line for each module that is loaded.
    ("Modules", ByDefault, Process, |_| {}),
    ("Commandstats", OnRequest, Process, commands::write_calls),
    ("Errorstats", ByDefault, Process, commands::write_errors),
    ("Latencystats", OnRequest, Process, commands::write_percentiles),
    ("Loanstats", OnRequest, Process, loans::write),
    ("Cluster", ByDefault, Process, cluster::write),
    ("Shards", OnRequest, Shards, shards::write),
    ("Keyspace", ByDefault, Shards, keyspace::write),
];

struct Report<'a> {
    server: &'static Server,
    /// Every shard's, if a section that is wanted has them as its source.
    shards: &'a [ShardFigures],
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

    fn shard_sum(&mut self, name: &str, figure: fn(&ShardFigures) -> usize) {
        self.field(name, self.shards.iter().map(figure).sum::<usize>());
    }

    fn shard_total(&mut self, name: &str, counter: fn(&ShardStats) -> u64) {
        self.field(name, self.shards.iter().map(|shard| counter(&shard.stats)).sum::<u64>());
    }
}

fn render(
    server: &'static Server,
    shards: &[ShardFigures],
    now: UnixMs,
    sections: impl Iterator<Item = &'static Section>,
) -> String {
    let mut report = Report { server, shards, now, text: String::new() };
    for (title, _, _, write) in sections {
        let gap = if report.text.is_empty() { "" } else { "\r\n" };
        _ = write!(report.text, "{gap}# {title}\r\n");
        write(&mut report);
    }
    report.text
}

/// The default sections and Shards.
pub fn info_for_metrics(server: &'static Server, shards: &[ShardFigures]) -> String {
    let sections = SECTIONS.iter();
    let wanted = sections.filter(|&&(title, shown, ..)| shown == ByDefault || title == "Shards");
    render(server, shards, clock::now().unix, wanted)
}

fn wanted_sections(args: &Args) -> impl Iterator<Item = &'static Section> {
    let asks_for = |name: &str| args.from(1).any(|section| section.is(name));
    let wants_all = asks_for("all") || asks_for("everything");
    let wants_defaults = args.len() == 1 || asks_for("default");
    SECTIONS.iter().filter(move |&&(title, shown, ..)| {
        wants_all || (wants_defaults && shown == ByDefault) || asks_for(title)
    })
}

fn needs_shards(args: &Args) -> bool {
    wanted_sections(args).any(|&(_, _, source, _)| source == Shards)
}

fn route(args: &Args) -> Route {
    if needs_shards(args) { Route::EveryShard(Merge::Same) } else { Route::Keys }
}

/// Every shard's figures, unless some shard has yet to give its own.
fn gather_figures(runner: &Runner) -> Option<Vec<ShardFigures>> {
    match (runner.db.shards(), runner.db.map().shard_count()) {
        ([shard], count @ 2..) => {
            runner.caller().gather(shard.id(), count, ShardFigures::of(shard))
        }
        (all, _) => Some(ShardFigures::of_each(all)),
    }
}

fn info(runner: &mut Runner, args: &Args, reply: &mut Reply) -> CommandResult {
    let figures = if needs_shards(args) { gather_figures(runner) } else { Some(Vec::new()) };
    if let Some(figures) = figures {
        let server = Server::of(runner.context);
        reply.verbatim(render(server, &figures, runner.db.now(), wanted_sections(args)).as_bytes());
    }
    Ok(())
}

fn percent(part: u64, whole: u64) -> f64 {
    if whole == 0 { 0.0 } else { part as f64 * 100.0 / whole as f64 }
}
