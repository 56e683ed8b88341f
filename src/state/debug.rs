//! The switches that DEBUG sets.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use shardis_shard::command::{Arg, Args};

/// What subcommands have switched on for the whole server.
#[derive(Default)]
pub struct DebugSwitches {
    pub opens_to_scripts: AtomicBool,
    pub pauses_upkeep: AtomicBool,
}

/// The others could replace the data or the functions under the script that is running.
const FOR_SCRIPTS: &[&str] =
    &["digest", "digest-value", "error", "log", "object", "protocol", "set-active-expire", "sleep"];

impl DebugSwitches {
    pub fn pauses_upkeep(&self) -> bool {
        self.pauses_upkeep.load(Relaxed)
    }

    /// Whether a script whose client may use DEBUG may make this call, though its command is barred to scripts.
    #[cold]
    pub fn admit_in_script(&self, name: &str, args: &Args) -> bool {
        self.opens_to_scripts.load(Relaxed)
            && name == "debug"
            && FOR_SCRIPTS.iter().any(|known| args[1].is(known))
    }
}
