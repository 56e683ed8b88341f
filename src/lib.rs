//! Shardis: one Redis, as seen from outside, run by every core. See docs/architecture.md.

mod acl;
mod admission_flags;
mod allocator;
mod clients;
mod clock;
mod cluster;
mod commands;
mod config;
mod deferred;
mod files;
#[cfg(any(test, fuzzing))]
pub mod fuzzing;
mod input;
mod journal;
mod link;
mod lock;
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
use process::logging;

#[global_allocator]
static ALLOCATOR: allocator::Counting = allocator::Counting;

/// Does what the command line asks: serves, checks a file or prints help.
pub fn run() -> ExitCode {
    if std::env::args_os().nth(1).is_some_and(|word| word == "check") {
        return persistence::check::run(std::env::args_os().skip(2));
    }
    match Invocation::parse(std::env::args_os().skip(1)) {
        Invocation::Help => print!("{}", config::usage()),
        Invocation::Version => {
            println!("Shardis {} (Redis {})", server::VERSION, server::REDIS_VERSION)
        }
        Invocation::Invalid(config, problems) => {
            _ = logging::start(&config);
            logging::report_failed_start(&problems);
            return ExitCode::FAILURE;
        }
        Invocation::Serve(config) => {
            let Err(failure) = process::startup::serve(*config);
            logging::report_failed_start(&failure);
            return ExitCode::FAILURE;
        }
    }
    ExitCode::SUCCESS
}
