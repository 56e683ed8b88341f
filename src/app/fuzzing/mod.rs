//! The fuzz targets. Each takes any bytes, and panics if the server's code does or breaks a rule.
//! None opens a file or a socket. Those that need a module's private parts are in that module.
//!
//! `fuzz/` runs them under libFuzzer, and the tests run them on their seeds. See docs/internals/fuzzing.md.

mod data;

pub use crate::base::fuzzing::Target;

use crate::base::fuzzing::wire;
use crate::config;
use crate::features::{cluster, persistence, scripting};
use crate::state::acl;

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
