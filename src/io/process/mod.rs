//! The process as its host sees it: its start and its end, the log, a daemon, a pid file, a unit of
//! systemd, an OOM score, cores.

mod cores;
mod daemon;
pub mod logging;
pub mod oom_score;
mod systemd;

use std::fs;
use std::path::PathBuf;
use std::sync::OnceLock;

pub use cores::place_threads;
use daemon::Parent;
pub use systemd::is_supervised;

use crate::config::Config;

/// Set once it is written.
static PID_FILE: OnceLock<PathBuf> = OnceLock::new();

/// A process that has not yet said that it is ready.
pub struct Starting(Option<Parent>);

/// Must come before any other thread is started, since it may fork.
pub fn begin(config: &Config) -> Result<Starting, String> {
    let is_supervised = systemd::connect(config.process.supervised);
    let parent = (config.process.daemonize && !is_supervised).then(daemon::fork).transpose();
    let parent = parent.map_err(|error| format!("cannot go into the background: {error}"))?;
    if let Err(error) = oom_score::change(None, config) {
        log::warn!("Cannot set the OOM score: {error}. Lowering it takes CAP_SYS_RESOURCE");
    }
    Ok(Starting(parent))
}

/// For a server that has its ports: one that lacks them must not overwrite the file of the one
/// that has. As in Redis, a failure is only logged.
pub fn write_pid_file(config: &Config) {
    if !config.process.pidfile.as_os_str().is_empty() {
        let path = config.dir.join(&config.process.pidfile);
        match fs::write(&path, format!("{}\n", std::process::id())) {
            Ok(()) => _ = PID_FILE.set(path),
            Err(error) => log::warn!("Cannot write the pid file {path:?}: {error}"),
        }
    }
}

impl Starting {
    pub fn announce_ready(self) {
        systemd::notify("READY=1\nSTATUS=Ready to accept connections\n");
        if let Some(Err(error)) = self.0.map(Parent::release) {
            log::warn!("Cannot leave the terminal: {error}");
        }
    }
}

/// The last thing before an orderly exit.
pub fn end() {
    systemd::notify("STOPPING=1\n");
    PID_FILE.get().into_iter().for_each(|path| _ = fs::remove_file(path));
}
