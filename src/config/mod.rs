//! Settings: one table drives the config file, the command line, `--help` and CONFIG.

mod formats;
mod output_limits;
mod sources;
mod table;

pub use formats::Permission;
pub use sources::{Invocation, usage};
pub use table::{Change, Config, SETTINGS, Setting};
