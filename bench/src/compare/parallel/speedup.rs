//! What a second shard adds, by the clock, on two cores.
//!
//! The generator shares those cores, so this shows only where the server's work dwarfs the
//! generator's: pipelined calls of scripts that take tens of microseconds.

use anyhow::{Result, ensure};

use crate::compare::report::{Target, Verdict};
use crate::compare::scenario::Basis;
use crate::compare::server::Server;
use crate::compare::setup::{Harness, Layout, Setup};
use crate::compare::throughput::{Figures, Round, WARM_UP, interleave};
use crate::load::{Length, Load, Shape};

const TAGS: u64 = 1000;
const PIPELINE: u64 = 16;
const COUNTERS: &str = include_str!("lua/counters.lua");
const QUEUE_TURN: &str = include_str!("lua/queue_turn.lua");

/// Each call ends by adding 1 to its tag's key `:calls`.
#[derive(Clone, Copy)]
pub enum Work {
    Script,
    Function,
    /// Under the default `script-key-scope`.
    Queue,
    TaggedQueue,
}

impl Work {
    fn setup(self, shards: usize) -> Setup {
        let setup = Setup::on_two_cores(shards, &[]);
        match self {
            Self::TaggedQueue => setup.with("--script-key-scope", "tag"),
            Self::Script | Self::Function | Self::Queue => setup,
        }
    }

    /// Loads the code, and returns the template that calls it.
    fn install(self, server: &Server) -> Result<String> {
        const COUNTER_KEYS: &str = "2 {<key>}:counters {<same-key>}:calls";
        const QUEUE_ARGUMENTS: &str = "5 {<key>}:waiting {<same-key>}:active {<same-key>}:id \
                                       {<same-key>}:events {<same-key>}:calls \
                                       {<same-key>}: <value>";
        let mut client = server.connect()?;
        let mut digest = |source| client.call_words(&["SCRIPT", "LOAD", source]);
        Ok(match self {
            Self::Script => format!("EVALSHA {} {COUNTER_KEYS}", digest(COUNTERS)?),
            Self::Queue | Self::TaggedQueue => {
                format!("EVALSHA {} {QUEUE_ARGUMENTS}", digest(QUEUE_TURN)?)
            }
            Self::Function => {
                let body = COUNTERS.replace("KEYS", "keys");
                let library = format!(
                    "#!lua name=bench\nredis.register_function('count', function(keys)\n{body}end)"
                );
                client.call_words(&["FUNCTION", "LOAD", &library])?;
                format!("FCALL count {COUNTER_KEYS}")
            }
        })
    }
}

pub fn two_shards_over_one(
    harness: &mut Harness,
    work: Work,
    target: Target,
) -> Result<Vec<Verdict>> {
    harness.stop_servers();
    harness.prepare(&[2, 1].map(|shards| work.setup(shards)))?;
    let servers = harness.servers();
    let prepare_load = |server: &&Server| {
        let load = Load {
            pipeline: PIPELINE,
            mix: vec![(1, work.install(server)?)],
            shape: Shape { keys: TAGS, ..Shape::DEFAULT },
            ..harness.load(server, Layout::TwoShards)
        };
        Load { length: Length::Time(WARM_UP), ..load.clone() }.run()?;
        Ok(load)
    };
    let loads = servers.iter().map(prepare_load).collect::<Result<Vec<_>>>()?;
    let value = interleave(harness, ["two shards", "one shard"], Basis::Second, |side, round| {
        checked_round(servers[side], &Load { seed: round + 1, ..loads[side].clone() })
    })?;
    Ok(vec![Verdict { what: "requests a second over one shard's", value, target }])
}

/// Fails unless every call that was answered ran to its last line, once.
fn checked_round(server: &Server, load: &Load) -> Result<Figures> {
    let (before, mut answered) = (finished_calls(server)?, 0);
    let figures = Figures::of(server, || {
        let outcome = load.run()?;
        answered = outcome.requests();
        Ok(Round::of(&outcome, answered))
    })?;
    let finished = finished_calls(server)? - before;
    ensure!(finished == answered, "{answered} calls were answered, but {finished} finished");
    figures.without_misses()
}

fn finished_calls(server: &Server) -> Result<u64> {
    let mut client = server.connect()?;
    let keys = client.request("KEYS *:calls")?;
    let reads: Vec<_> = keys.words().into_iter().map(|key| vec!["GET", key]).collect();
    client.pipeline(&reads)?.iter().map(|count| Ok(count.words().concat().parse::<u64>()?)).sum()
}
