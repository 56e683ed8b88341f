//! A load generator for RESP servers, and the comparisons that hold Shardis to its targets.

mod chart;
mod compare;
mod load;
mod options;
mod os;
mod scale;

use std::process::ExitCode;

use options::Invocation;

fn main() -> ExitCode {
    run().unwrap_or_else(|error| {
        eprintln!("shardis-bench: {error:#}");
        ExitCode::FAILURE
    })
}

fn run() -> anyhow::Result<ExitCode> {
    let invocation = options::parse(lexopt::Parser::from_env())?;
    os::raise_descriptor_limit()?;
    match invocation {
        Invocation::Help => print!("{}", options::HELP),
        Invocation::List => compare::list(),
        Invocation::Load(load) => print!("{}", load.run()?),
        Invocation::Compare(settings) => return compare::run(&settings),
        Invocation::Scale(plan) => scale::run(&plan)?,
        Invocation::Chart { files, only } => {
            print!("{}", chart::Chart(&compare::results::read(&files, &only)?));
        }
    }
    Ok(ExitCode::SUCCESS)
}
