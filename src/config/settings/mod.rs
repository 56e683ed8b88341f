//! Every setting, in a file for each subject.

pub mod access;
pub mod cluster;
pub mod directives;
mod general;
mod inert;
mod limits;
mod memory;
pub mod monitoring;
pub mod persistence;
pub mod process;
pub mod replication;
pub mod table;
pub mod tls;

use std::ops::{Deref, DerefMut};
use std::path::PathBuf;

use shardis_shard::Limits;

use table::Subject;

macro_rules! subjects {
    ($($subject:ident: $type:ident,)*) => {
        #[derive(Clone, Default)]
        pub struct Config {
            general: general::General,
            pub limits: Limits,
            $(pub $subject: $subject::$type,)*
            /// The config file that was read, if any.
            pub file: Option<PathBuf>,
            /// The working folder before `dir` was entered.
            pub launch_folder: PathBuf,
            /// The settings given at start or else by the latest CONFIG SET, whether or not they changed.
            pub just_set: Vec<&'static str>,
        }

        pub const SUBJECTS: &[Subject] = &[general::SUBJECT, limits::SUBJECT, $($subject::SUBJECT),*];
    };
}

subjects! {
    access: Access,
    tls: Tls,
    memory: Memory,
    persistence: Persistence,
    replication: Replication,
    cluster: Cluster,
    process: Process,
    directives: Directives,
    // These stay last.
    inert: Inert,
    monitoring: Monitoring,
}

impl Deref for Config {
    type Target = general::General;

    fn deref(&self) -> &Self::Target {
        &self.general
    }
}

impl DerefMut for Config {
    fn deref_mut(&mut self) -> &mut Self::Target {
        &mut self.general
    }
}

/// What a subject's file needs.
mod prelude {
    pub use super::Config;
    pub use crate::config::formats::*;

    pub use crate::config::settings::table::Subject;
    pub(crate) use crate::config::settings::table::setting;
    pub(crate) use crate::config::settings::table::settings;
}
