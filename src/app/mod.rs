//! The program: its command line, and the wiring of all the layers into one server.

#[cfg(any(test, fuzzing))]
pub mod fuzzing;
#[cfg(test)]
mod layers;
#[cfg(test)]
mod manual;
mod startup;
pub mod wiring;

use std::process::ExitCode;

use crate::base::version::{REDIS_VERSION, VERSION};
use crate::commands::table;
use crate::config::{self, Invocation};
use crate::features::persistence::check;
use crate::io::process::logging;

/// Does what the command line asks: serves, checks a file or prints help.
pub fn run() -> ExitCode {
    let registry = table::install_registry();
    if std::env::args_os().nth(1).is_some_and(|word| word == "check") {
        return check::run(std::env::args_os().skip(2));
    }
    let command_names = registry.top_level().map(|command| command.spec.name);
    match Invocation::parse(std::env::args_os().skip(1), command_names) {
        Invocation::Help => print!("{}", config::usage()),
        Invocation::Version => println!("Shardis {VERSION} (Redis {REDIS_VERSION})"),
        Invocation::Invalid(config, problems) => {
            _ = logging::start(&config);
            logging::report_failed_start(&problems);
            return ExitCode::FAILURE;
        }
        Invocation::Serve(config) => {
            let Err(failure) = startup::serve(*config);
            logging::report_failed_start(&failure);
            return ExitCode::FAILURE;
        }
    }
    ExitCode::SUCCESS
}
