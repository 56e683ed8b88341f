//! The groups, each of which has its table of scenarios and targets.
//!
//! Neighbouring rows with the same layout and data share their servers, so a row must leave the
//! data the size that it found it.

mod engine;
mod features;
mod shapes;
mod types;

use anyhow::{Result, ensure};

use super::report::Target::AtLeast;
use super::scenario::Data::{self, Steady};
use super::scenario::{Basis, Measure, Mix, Needs, STRINGS, Scenario, Throughput};
use super::setup::{Fill, Layout};

pub struct Group {
    pub name: &'static str,
    pub scenarios: &'static [Scenario],
}

const GETS: Mix = &[(1, "GET <key>")];
const SETS: Mix = &[(1, STRINGS.template)];

const fn throughput(layout: Layout, data: Data, mix: Mix, pipeline: u64, ratio: f64) -> Measure {
    // Where the generator shares the server's cores, the rate by the clock measures both.
    let basis = match layout {
        Layout::OneShard | Layout::Apart { .. } => Basis::Second,
        Layout::TwoShards | Layout::AllCores { .. } => Basis::CpuSecond,
    };
    let (needs, target) = (Needs::Nothing, AtLeast(ratio));
    Measure::Throughput(Throughput { layout, data, mix, needs, pipeline, basis, target })
}

const fn one_shard(fill: Fill, mix: Mix, pipeline: u64, ratio: f64) -> Measure {
    throughput(Layout::OneShard, Steady(fill), mix, pipeline, ratio)
}

pub const GROUPS: &[Group] = &[
    // It ends on the servers that `engine` begins with.
    Group { name: "shapes", scenarios: shapes::SCENARIOS },
    Group { name: "engine", scenarios: engine::SCENARIOS },
    Group { name: "types", scenarios: types::SCENARIOS },
    Group { name: "features", scenarios: features::SCENARIOS },
    Group { name: "parallel", scenarios: super::parallel::SCENARIOS },
    Group { name: "cache", scenarios: super::cache::SCENARIOS },
    Group { name: "replication", scenarios: super::replication::SCENARIOS },
    Group { name: "persistence", scenarios: super::persistence::SCENARIOS },
    Group { name: "ports", scenarios: super::shard_ports::SCENARIOS },
    Group { name: "sharing", scenarios: super::sharing::SCENARIOS },
    Group { name: "cluster", scenarios: super::cluster::SCENARIOS },
];

/// The scenarios that `names` name, alone or by group, in the table's order. No names means all.
pub fn select(names: &[String]) -> Result<Vec<&'static Scenario>> {
    let rows = || {
        GROUPS
            .iter()
            .flat_map(|group| group.scenarios.iter().map(|row| ([group.name, row.name], row)))
    };
    for name in names {
        ensure!(
            rows().any(|(known, _)| known.contains(&&**name)),
            "no scenario {name:?}; see --list"
        );
    }
    let wanted =
        |known: &[&str; 2]| names.is_empty() || names.iter().any(|name| known.contains(&&**name));
    Ok(rows().filter(|(known, _)| wanted(known)).map(|(_, row)| row).collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn selected(names: &[&str]) -> Result<Vec<&'static str>> {
        let names: Vec<_> = names.iter().map(ToString::to_string).collect();
        Ok(select(&names)?.iter().map(|scenario| scenario.name).collect())
    }

    #[test]
    fn each_name_selects_only_its_scenario() {
        for name in selected(&[]).unwrap() {
            assert_eq!(selected(&[name]).unwrap(), [name]);
        }
    }

    #[test]
    fn groups_and_names_combine_in_table_order() {
        let names = selected(&["types", "sadd", "get"]).unwrap();
        assert_eq!((names[0], names.len()), ("get", types::SCENARIOS.len() + 1));
    }

    #[test]
    fn an_unknown_name_is_refused() {
        assert!(selected(&["get", "gte"]).is_err());
    }
}
