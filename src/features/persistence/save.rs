//! Writing the RDB file.

use std::io;
use std::sync::Arc;

use shardis_shard::Db;
use shardis_shard::rdb::{self, Encoder, Format, Options};

use super::Persistence;
use super::position::Position;
use super::snapshot::framing::{self, DataSummary, Facts, RdbTrailer};
use super::snapshot::{Snapshot, SnapshotPermit};
use crate::base::clock;
use crate::base::files::TempFile;
use crate::config::Config;
use crate::io::service::blocking;
use crate::state::admission_flags::AdmissionFlag;

/// Only a failure that no client is told of stops writes.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum SaveMode {
    Background,
    Awaited,
}

/// Calls `on_cut` once later writes can no longer be in the file.
pub async fn save(
    persistence: &'static Persistence,
    permit: &Arc<SnapshotPermit>,
    mode: SaveMode,
    on_cut: impl FnOnce(),
) -> io::Result<()> {
    let snapshot = begin(persistence, permit).await;
    on_cut();
    finish(persistence, snapshot, mode).await
}

pub async fn begin(persistence: &'static Persistence, permit: &Arc<SnapshotPermit>) -> Snapshot {
    persistence.status().is_flush_unsaved = false;
    persistence.status().saves.begin();
    let mut snapshot = Snapshot::begin(permit, Format::Rdb, || || ()).await;
    snapshot.set_facts(snapshot.position.map(Position::facts).unwrap_or_default());
    snapshot
}

pub async fn finish(
    persistence: &'static Persistence,
    snapshot: Snapshot,
    mode: SaveMode,
) -> io::Result<()> {
    let (config, DataSummary { changes, keys, .. }) =
        (persistence.core.config(), &snapshot.summary);
    let (path, changes, keys) = (config.rdb_path(), *changes, *keys);
    let write = async {
        let flushes = config.persistence.flushes_rdb_as_it_goes;
        let temp_file = snapshot.write_to(config.temporary_path("temp", "rdb"), flushes).await?;
        blocking(move || temp_file.keep_as(&path)).await
    };
    let result = write.await;
    match &result {
        Ok(()) => {
            log::info!("DB saved on disk: {keys} keys");
            persistence.note_saved(changes);
        }
        Err(error) => {
            log::warn!("The snapshot was not saved: {error}");
            if mode == SaveMode::Background && error.kind() != io::ErrorKind::Interrupted {
                persistence.status().saves.end(false);
                persistence.judge_failed_save(&persistence.core.config());
            }
        }
    }
    result
}

impl Persistence {
    fn note_saved(&self, changes: u64) {
        let mut status = self.status();
        status.saves.end(true);
        (status.saved_at, status.saved_changes) = (clock::now().unix, changes);
        self.core.admission_flags.set(AdmissionFlag::SaveFailed, false);
    }

    /// Stops or allows writes, as the settings have it, if the last background save failed.
    pub fn judge_failed_save(&self, config: &Config) {
        let (settings, status) = (&config.persistence, self.status());
        let is_strict = settings.stops_writes_on_failure && !settings.save_points.is_empty();
        self.core
            .admission_flags
            .set(AdmissionFlag::SaveFailed, is_strict && status.saves.failures_in_a_row > 0);
    }
}

/// Saves in one go, with every shard at hand, for DEBUG RELOAD.
pub fn save_here(persistence: &Persistence, db: &mut Db) -> io::Result<()> {
    const BUFFER_BYTES: usize = 1 << 20;
    let (config, summary, now) =
        (persistence.core.config(), DataSummary::take(db, Format::Rdb), db.now());
    let compresses = config.persistence.compresses;
    let memory = *db.shards()[0].memory_settings();
    let mut encoder = Encoder::new(Options { format: Format::Rdb, compresses, memory });
    let mut trailer = RdbTrailer::new(config.persistence.has_checksum);
    let mut temp_file = TempFile::create(config.temporary_path("temp-reload", "rdb"), false)?;
    temp_file.append(&rdb::header(summary.version_max))?;
    let mut buffer = [framing::encode_facts(now.0 / 1000, Facts::new()), summary.preamble].concat();
    let mut flush = |buffer: &mut Vec<u8>| {
        trailer.follow(buffer);
        temp_file.append(&std::mem::take(buffer))
    };
    for index in Vec::from_iter((0..).map_while(|number| db.database(number).ok())) {
        db.in_database(index, |db| {
            if db.dicts().any(|dict| !dict.is_empty()) {
                rdb::write_select_db(index, &mut buffer);
            }
            db.dicts().flat_map(|dict| dict.iter()).try_for_each(|entry| {
                encoder.write(entry, now, &mut buffer);
                if buffer.len() >= BUFFER_BYTES { flush(&mut buffer) } else { Ok(()) }
            })
        })?;
    }
    flush(&mut buffer)?;
    trailer.close(&mut temp_file, encoder.version())?;
    temp_file.keep_as(&config.rdb_path())?;
    persistence.status().saves.begin();
    persistence.note_saved(summary.changes);
    Ok(())
}
