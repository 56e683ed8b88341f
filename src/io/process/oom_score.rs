//! How readily the kernel kills the process when memory runs out.

use std::sync::LazyLock;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::{fs, io};

use crate::config::Config;
use crate::config::settings::process::OomScoring;

const PATH: &str = "/proc/self/oom_score_adj";

/// First read before the first write.
static INHERITED: LazyLock<i32> = LazyLock::new(|| {
    fs::read_to_string(PATH).ok().and_then(|text| text.trim().parse().ok()).unwrap_or(0)
});

static IS_REPLICA: AtomicBool = AtomicBool::new(false);

fn score(config: &Config, is_replica: bool) -> i32 {
    let (inherited, [primary, replica, _]) = (*INHERITED, config.process.oom_score_adj_values);
    let given = if is_replica { replica } else { primary };
    let score = match config.process.oom_score_adj {
        OomScoring::Inherited => inherited,
        OomScoring::Relative => inherited + given,
        OomScoring::Absolute => given,
    };
    score.clamp(-1000, 1000)
}

fn write_if_changed(present: i32, wanted: i32) -> io::Result<()> {
    if present == wanted { Ok(()) } else { fs::write(PATH, wanted.to_string()) }
}

/// Writes nothing unless the score differs from that of `old`, or else from the inherited one.
pub fn change(old: Option<&Config>, new: &Config) -> io::Result<()> {
    let score = |config| score(config, IS_REPLICA.load(Relaxed));
    write_if_changed(old.map_or(*INHERITED, score), score(new))
}

/// A replica has a score of its own, usually so that the kernel takes it before a primary.
pub fn follow_role(config: &Config, is_replica: bool) {
    if IS_REPLICA.swap(is_replica, Relaxed) != is_replica {
        let outcome = write_if_changed(score(config, !is_replica), score(config, is_replica));
        _ = outcome.inspect_err(|error| log::warn!("Cannot set the OOM score: {error}"));
    }
}
