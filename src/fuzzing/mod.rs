//! The fuzz targets. Each takes any bytes, and panics if the server's code does or breaks a rule.
//! None opens a file or a socket. Those that need a module's private parts are in that module.
//!
//! `fuzz/` runs them under libFuzzer, and the tests run them on their seeds. See docs/fuzzing.md.

mod choices;
mod data;
pub(crate) mod wire;

pub(crate) use choices::Choices;

use crate::{acl, cluster, config, persistence, scripting};

pub struct Target {
    pub name: &'static str,
    pub run: fn(&[u8]),
    /// Inputs to start from, which reach as much as they can.
    pub seeds: fn() -> Vec<Vec<u8>>,
}

pub const TARGETS: &[Target] = &[
    wire::REQUESTS,
    config::fuzzing::CONFIG,
    acl::fuzzing::ACL,
    persistence::check::fuzzing::AOF,
    persistence::check::fuzzing::MANIFEST,
    cluster::fuzzing::NODES,
    cluster::fuzzing::PACKET,
    cluster::fuzzing::BUS,
    scripting::fuzzing::CODECS,
    scripting::fuzzing::PATTERNS,
    scripting::fuzzing::SCRIPTS,
    data::RDB,
    data::RESTORE,
    data::COMMANDS,
];

/// Tells of a step when scripts/fuzz replays an input, whose bytes alone say little.
pub(crate) fn trace<T: std::fmt::Display>(step: impl FnOnce() -> T) {
    static IS_ON: std::sync::LazyLock<bool> =
        std::sync::LazyLock::new(|| std::env::var_os("SHARDIS_FUZZ_TRACE").is_some());
    if *IS_ON {
        eprintln!("{}", step());
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_target_passes_on_its_seeds_and_on_no_input() {
        for target in TARGETS {
            let seeds = (target.seeds)();
            assert!(!seeds.is_empty(), "{} has no seeds", target.name);
            for (number, seed) in seeds.iter().chain([&Vec::new()]).enumerate() {
                let outcome = std::panic::catch_unwind(|| (target.run)(seed));
                assert!(outcome.is_ok(), "{} fails on seed {number}", target.name);
            }
        }
    }
}
