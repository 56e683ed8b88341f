//! Loading the data: at start, from a primary, and for DEBUG.

pub mod framing;
pub mod rdb;

use std::fs::File;
use std::io;
use std::path::Path;
use std::time::Duration;

use rdb::{Contents, Destination};
use shardis_shard::keyspace::Reclaim;

use super::aof;
use crate::admission_flags::AdmissionFlag;
use crate::clock::{self, Stamp};
use crate::files;
use crate::input::{FileSource, Input};
use crate::ordering::{Runner, TaskStream};
use crate::replication::history::Position;
use crate::scripting::functions::{self, Policy};
use crate::server::Server;
use crate::service::blocking;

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
    server: &'static Server,
    total_bytes: Option<u64>,
    counts: Counts,
    reported_ns: u64,
}

impl Loading {
    pub fn begin(server: &'static Server, total_bytes: Option<u64>, is_aside: bool) -> Self {
        let started = clock::now();
        server.persistence.status().loading =
            Some(LoadProgress { started, total_bytes, loaded_bytes: 0, is_aside });
        let is_brief = total_bytes.is_some_and(|len| len <= UNANNOUNCED_BYTES_MAX)
            && server.config().persistence.key_load_delay_us == 0;
        if server.admission_flags.active().has(AdmissionFlag::Starting) && !is_brief {
            server.set_condition(AdmissionFlag::Loading, true);
            server.set_condition(AdmissionFlag::Starting, false);
        }
        Self { server, total_bytes, counts: Counts::default(), reported_ns: started.monotonic_ns }
    }

    pub fn advance(&mut self, bytes: u64) {
        let mut status = self.server.persistence.status();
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
        let mut status = self.server.persistence.status();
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
        self.server.persistence.status().loading = None;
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

impl Runner<'_> {
    /// Makes way for a load, with every shard at hand. It is no change to be journalled.
    pub fn forget_everything(&mut self, reclaim: Reclaim) {
        self.db.flush(None, reclaim);
        self.db.journal_nothing();
        functions::flush();
    }
}

/// A file to load from, and its length.
pub fn open(path: &Path, tasks: &TaskStream) -> io::Result<(Input<FileSource>, u64)> {
    let file = File::open(path)?;
    let len = file.metadata()?.len();
    Ok((Input::new(FileSource::new(file, tasks.is_here())), len))
}

/// Returns `None` if there is no such file.
pub async fn load_rdb_file(
    path: &Path,
    destination: Destination,
    tasks: &mut TaskStream<'_, '_>,
) -> Result<Option<Contents>, String> {
    let failed = |cause| format!("cannot load {path:?}: {cause}");
    let (mut input, len) = match open(path, tasks) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
        opened => opened.map_err(|error| failed(error.to_string()))?,
    };
    let mut loading = Loading::begin(tasks.server, Some(len), false);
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

/// Loads what the settings name, and opens the server to clients.
pub async fn load_at_start(server: &'static Server) -> Result<(), String> {
    let (config, mut tasks) = (server.config(), TaskStream::new(server));
    let advise =
        |failure| format!("{failure}. `shardis check FILE` tells more. The file is left as it is");
    let (primary, mut position) = (config.replication.primary.clone(), None);
    let (dir, rdb_path) = (config.dir.clone(), config.rdb_path());
    blocking(move || files::remove_abandoned_temp_files(&dir, &rdb_path)).await;
    let has_aof = config.persistence.appendonly && aof::resume(&mut tasks).await.map_err(advise)?;
    if !has_aof {
        // In a cluster, nodes.conf has named the primary.
        let follows = primary.is_some() || server.replication.state().upstream.is_some();
        let destination = if follows { Destination::Follower } else { Destination::Primary };
        let contents =
            load_rdb_file(&config.rdb_path(), destination, &mut tasks).await.map_err(advise)?;
        // Replicas would keep the keys that have been left out.
        let is_whole = server.persistence.status().last_load.expired == 0;
        position = contents.filter(|_| is_whole).and_then(|it| Position::of(&it, config.databases));
    }
    if config.persistence.appendonly && !has_aof {
        // INFO must not say that the load is over while clients are still refused.
        let is_refusing = server.admission_flags.active().has(AdmissionFlag::Loading);
        let _loading = is_refusing.then(|| Loading::begin(server, None, false));
        aof::create(server)
            .await
            .map_err(|error| format!("cannot make the append-only file: {error}"))?;
    }
    let count_changes =
        |runner: &mut Runner| runner.db.shards().iter().map(|it| it.changes()).sum();
    let changes = server.ask_all_shards(count_changes).await;
    server.persistence.status().saved_changes = changes;
    server.start_replication(primary, position).await;
    server.set_condition(AdmissionFlag::Loading, false);
    server.set_condition(AdmissionFlag::Starting, false);
    Ok(())
}

/// Fills a replica's empty databases from the files that a start would load.
pub async fn load_own_files(server: &'static Server) -> Result<(), String> {
    let (config, mut tasks) = (server.config(), TaskStream::new(server));
    if !(config.persistence.appendonly && aof::load_closed(&mut tasks).await?) {
        load_rdb_file(&config.rdb_path(), Destination::Follower, &mut tasks).await?;
    }
    Ok(())
}
