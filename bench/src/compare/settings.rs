//! What the command line can choose about a comparison.

use std::env;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result};

pub struct Settings {
    /// Names of groups and scenarios; all of them when empty.
    pub only: Vec<String>,
    pub rounds: u64,
    pub round: Duration,
    /// Whether to leave out peers where no target depends on them.
    pub is_quick: bool,
    pub save: Option<PathBuf>,
    pub shardis: PathBuf,
    pub peer: PathBuf,
    pub redis: PathBuf,
    pub memtier: Option<PathBuf>,
}

impl Settings {
    /// The defaults: the Shardis built with this program, and the peers of `scripts/install-peers`.
    pub fn installed() -> Result<Self> {
        let folder = |name| env::var_os(name).filter(|path| !path.is_empty()).map(PathBuf::from);
        let cache = folder("XDG_CACHE_HOME").or_else(|| Some(env::home_dir()?.join(".cache")));
        let peers = folder("SHARDIS_PEERS").or_else(|| Some(cache?.join("shardis/peers")));
        let peers = peers.context("no home folder; set SHARDIS_PEERS")?;
        Ok(Self {
            only: Vec::new(),
            rounds: 5,
            round: Duration::from_secs(2),
            is_quick: false,
            save: None,
            shardis: env::current_exe()?.with_file_name("shardis"),
            peer: peers.join("valkey"),
            redis: peers.join("redis"),
            memtier: None,
        })
    }
}
