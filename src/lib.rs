//! Shardis: one Redis, as seen from outside, run by every core. See docs/architecture.md.

mod acl;
mod allocator;
mod clients;
mod clock;
mod cluster;
mod commands;
mod conditions;
mod config;
mod files;
#[cfg(any(test, fuzzing))]
pub mod fuzzing;
mod input;
mod journal;
mod link;
#[cfg(test)]
mod manual;
mod memory;
mod monitoring;
mod net;
mod ordering;
mod os;
mod pause;
mod persistence;
mod process;
mod promise;
mod protocol;
mod pubsub;
mod replication;
mod ring;
mod scripting;
mod server;
mod service;
mod spares;
mod stats;
mod tls;
mod transaction;
mod worker;

use std::process::ExitCode;

use config::Invocation;

#[global_allocator]
static ALLOCATOR: allocator::Counting = allocator::Counting;

/// Does what the command line asks: serves, checks a file or prints help.
pub fn run() -> ExitCode {
    if std::env::args_os().nth(1).is_some_and(|word| word == "check") {
        return persistence::check::run(std::env::args_os().skip(2));
    }
    let outcome = Invocation::parse(std::env::args_os().skip(1)).and_then(|invocation| {
        match invocation {
            Invocation::Help => print!("{}", config::usage()),
            Invocation::Version => {
                println!("Shardis {} (Redis {})", server::VERSION, server::REDIS_VERSION)
            }
            Invocation::Serve(config) => match process::startup::serve(*config)? {},
        }
        Ok(())
    });
    outcome.map_or_else(
        |failure| {
            eprintln!("shardis: {failure}");
            ExitCode::FAILURE
        },
        |()| ExitCode::SUCCESS,
    )
}
