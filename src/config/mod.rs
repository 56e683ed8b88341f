//! Settings: one table drives the config file, the command line, `--help` and CONFIG.

pub mod event_filter;
pub mod formats;
#[cfg(any(test, fuzzing))]
pub mod fuzzing;
mod output_limits;
mod reader;
mod rewrite;
pub mod settings;
mod sources;

pub use formats::{KeyScope, Permission};
pub use rewrite::rewrite;
pub use settings::table::{Change, Mark, Setting};
pub use settings::{Config, SUBJECTS};
pub use sources::{Invocation, usage};
