//! MEMORY: what a key costs.

use crate::command::prelude::*;

const DEFAULT_SAMPLES: usize = 5;

pub const COMMANDS: &[DataCommand] = &[
    DataCommand::container("memory").about(Group::Server, "4.0.0", "Reports on the use of memory."),
    DataCommand::new("memory|usage", AtLeast(3), usage)
        .about(Group::Server, "4.0.0", "Estimates the bytes that a key and its value take.")
        .syntax("key [SAMPLES count]")
        .flags(&[ReadOnly])
        .keys(&[KeySpec::at(2, &[Ro])]),
];

fn usage(db: &mut Db, args: &Args, reply: &mut Reply) -> CommandResult {
    let (mut options, mut samples) = (args.from(3), DEFAULT_SAMPLES);
    while let Some(option) = options.next() {
        let count = options.next().filter(|_| option.is("samples")).ok_or(ClientError::Syntax)?;
        samples = usize::try_from(count.integer()?).map_err(|_| ClientError::Syntax)?;
    }
    match db.peek(&args[2]) {
        Some(entry) => reply.count(entry.usage_bytes(samples)),
        None => reply.null(),
    }
    Ok(())
}
