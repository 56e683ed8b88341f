//! Loading the data: at start, from a primary, and for DEBUG.

pub mod framing;
pub mod rdb;

use std::fs::File;
use std::io;
use std::path::Path;
use std::time::Duration;

use rdb::{Contents, Destination};
use shardis_shard::keyspace::Reclaim;

use super::position::Position;
use super::{Persistence, aof};
use crate::base::clock::{self, Stamp};
use crate::base::files;
use crate::engine::runner::Runner;
use crate::engine::task_stream::TaskStream;
use crate::features::scripting::functions::{self, Policy};
use crate::io::input::{FileSource, Input};
use crate::io::service::blocking;
use crate::state::admission_flags::AdmissionFlag;

const REPORT_PERIOD: Duration = Duration::from_secs(2);
/// Clients wait for a start that loads less than this, rather than being answered LOADING.
const UNANNOUNCED_BYTES_MAX: u64 = 1 << 20;

#[derive(Clone, Copy, Default)]
pub struct Counts {
    pub stored: u64,
    pub expired: u64,
}

#[derive(Clone, Copy)]
pub struct LoadProgress {
    pub started: Stamp,
    pub total_bytes: Option<u64>,
    pub loaded_bytes: u64,
    /// Clients still read the old data.
    pub is_aside: bool,
}

/// A load under way, as INFO and the log show it.
pub struct Loading {
    persistence: &'static Persistence,
    total_bytes: Option<u64>,
    counts: Counts,
    reported_ns: u64,
}

impl Loading {
    pub fn begin(
        persistence: &'static Persistence,
        total_bytes: Option<u64>,
        is_aside: bool,
    ) -> Self {
        let started = clock::now();
        persistence.status().loading =
            Some(LoadProgress { started, total_bytes, loaded_bytes: 0, is_aside });
        let is_brief = total_bytes.is_some_and(|len| len <= UNANNOUNCED_BYTES_MAX)
            && persistence.core.config().persistence.key_load_delay_us == 0;
        if persistence.core.admission_flags.raised().has(AdmissionFlag::Starting) && !is_brief {
            persistence.core.admission_flags.set(AdmissionFlag::Loading, true);
            persistence.core.admission_flags.set(AdmissionFlag::Starting, false);
        }
        Self {
            persistence,
            total_bytes,
            counts: Counts::default(),
            reported_ns: started.monotonic_ns,
        }
    }

    pub fn advance(&mut self, bytes: u64) {
        let mut status = self.persistence.status();
        let Some(progress) = &mut status.loading else { return };
        progress.loaded_bytes += bytes;
        if clock::since(self.reported_ns) >= REPORT_PERIOD {
            self.reported_ns = clock::monotonic_ns();
            let share = self.total_bytes.map(|total| progress.loaded_bytes * 100 / total.max(1));
            let share = share.map_or(String::new(), |percent| format!(" ({percent}%)"));
            log::info!("Loading: {} MiB read{share}", progress.loaded_bytes >> 20);
        }
    }

    /// Waits for the shards, and lets their tables shrink again.
    pub async fn end(self, source: &str, tasks: &mut TaskStream<'_, '_>) -> Result<(), String> {
        tasks.on_all_shards(|runner| {
            runner.db.shards_mut().iter_mut().for_each(|shard| shard.end_reservations());
            Ok(())
        });
        tasks.settle().await?;
        let mut status = self.persistence.status();
        status.last_load = self.counts;
        let started_ns = status.loading.map_or(0, |progress| progress.started.monotonic_ns);
        log::info!(
            "DB loaded from {source}: {:.3} seconds",
            clock::since(started_ns).as_secs_f64()
        );
        Ok(())
    }
}

impl Drop for Loading {
    fn drop(&mut self) {
        self.persistence.status().loading = None;
    }
}

impl Contents {
    /// Puts the file's libraries among the others as `policy` says, with every shard at hand.
    pub fn install_libraries(
        &mut self,
        policy: Policy,
    ) -> impl FnOnce(&mut Runner) -> Result<(), String> + Send + use<> {
        let libraries = std::mem::take(&mut self.libraries);
        move |runner| {
            functions::restore(runner, &libraries, policy).map_err(|error| {
                format!(
                    "a library of functions does not load: {}",
                    error.wording("").escape_ascii()
                )
            })
        }
    }
}

/// Makes way for a load, with every shard at hand. It is no change to be journalled.
pub fn forget_everything(runner: &mut Runner, reclaim: Reclaim) {
    runner.db.flush(None, reclaim);
    runner.db.journal_nothing();
    functions::flush();
}

/// A file to load from, and its length.
pub fn open(path: &Path, tasks: &TaskStream) -> io::Result<(Input<FileSource>, u64)> {
    let file = File::open(path)?;
    let len = file.metadata()?.len();
    Ok((Input::new(FileSource::new(file, tasks.is_here())), len))
}

/// Returns `None` if there is no such file.
pub async fn load_rdb_file(
    persistence: &'static Persistence,
    path: &Path,
    destination: Destination,
    tasks: &mut TaskStream<'_, '_>,
) -> Result<Option<Contents>, String> {
    let failed = |cause| format!("cannot load {path:?}: {cause}");
    let (mut input, len) = match open(path, tasks) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
        opened => opened.map_err(|error| failed(error.to_string()))?,
    };
    let mut loading = Loading::begin(persistence, Some(len), false);
    let mut contents =
        rdb::load(&mut input, destination, &mut loading, tasks).await.map_err(failed)?;
    tasks.on_all_shards(contents.install_libraries(match destination {
        Destination::Primary => Policy::Append,
        Destination::Merged => Policy::Replace,
        Destination::Follower | Destination::Standby => Policy::Flush,
    }));
    let Counts { stored, expired } = loading.counts;
    loading.end("disk", tasks).await.map_err(failed)?;
    log::info!("Done loading RDB, keys loaded: {stored}, keys expired: {expired}.");
    Ok(Some(contents))
}

/// Loads what the settings name. Gives the data's place in a replication stream, if it has one.
pub async fn load_at_start(
    persistence: &'static Persistence,
    is_replica: bool,
) -> Result<Option<Position>, String> {
    let (config, mut tasks) = (persistence.core.config(), TaskStream::new(persistence.coordinator));
    let advise =
        |failure| format!("{failure}. `shardis check FILE` tells more. The file is left as it is");
    let mut position = None;
    let (dir, rdb_path) = (config.dir.clone(), config.rdb_path());
    blocking(move || files::remove_abandoned_temp_files(&dir, &rdb_path)).await;
    let has_aof = config.persistence.appendonly
        && aof::resume(persistence, &mut tasks).await.map_err(advise)?;
    if !has_aof {
        let destination = if is_replica { Destination::Follower } else { Destination::Primary };
        let contents = load_rdb_file(persistence, &config.rdb_path(), destination, &mut tasks)
            .await
            .map_err(advise)?;
        // Replicas would keep the keys that have been left out.
        let is_whole = persistence.status().last_load.expired == 0;
        position = contents.filter(|_| is_whole).and_then(|it| Position::of(&it, config.databases));
    }
    if config.persistence.appendonly && !has_aof {
        // INFO must not say that the load is over while clients are still refused.
        let is_refusing = persistence.core.admission_flags.raised().has(AdmissionFlag::Loading);
        let _loading = is_refusing.then(|| Loading::begin(persistence, None, false));
        aof::create(persistence)
            .await
            .map_err(|error| format!("cannot make the append-only file: {error}"))?;
    }
    let count_changes =
        |runner: &mut Runner| runner.db.shards().iter().map(|it| it.changes()).sum();
    let changes = persistence.coordinator.ask_all_shards(count_changes).await;
    persistence.status().saved_changes = changes;
    Ok(position)
}

/// Fills a replica's empty databases from the files that a start would load.
pub async fn load_own_files(persistence: &'static Persistence) -> Result<(), String> {
    let (config, mut tasks) = (persistence.core.config(), TaskStream::new(persistence.coordinator));
    if !(config.persistence.appendonly && aof::load_closed(persistence, &mut tasks).await?) {
        load_rdb_file(persistence, &config.rdb_path(), Destination::Follower, &mut tasks).await?;
    }
    Ok(())
}
