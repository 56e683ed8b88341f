//! Writing the RDB file.

use std::io;
use std::path::PathBuf;
use std::sync::Arc;

use shardis_shard::Db;
use shardis_shard::rdb::{self, Encoder, Format, Options};

use super::snapshot::framing::{self, Census, Facts, Seal};
use super::snapshot::{Claim, Snapshot};
use crate::clock;
use crate::conditions::Condition;
use crate::config::Config;
use crate::files::{Draft, TEMPORARY_MARK};
use crate::replication::history::Position;
use crate::server::Server;
use crate::service::blocking;

/// Only a failure that no client is told of stops writes.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Manner {
    Background,
    Awaited,
}

impl Config {
    pub fn rdb_path(&self) -> PathBuf {
        self.dir.join(&self.persistence.dbfilename)
    }

    pub fn temporary_path(&self, prefix: &str, extension: &str) -> PathBuf {
        self.dir.join(format!("{prefix}-{}{TEMPORARY_MARK}{extension}", std::process::id()))
    }
}

/// Calls `on_cut` once later writes can no longer be in the file.
pub async fn save(
    server: &'static Server,
    claim: &Arc<Claim>,
    manner: Manner,
    on_cut: impl FnOnce(),
) -> io::Result<()> {
    let snapshot = begin(server, claim).await;
    on_cut();
    finish(server, snapshot, manner).await
}

pub async fn begin(server: &'static Server, claim: &Arc<Claim>) -> Snapshot {
    server.persistence.status().is_flush_unsaved = false;
    server.persistence.status().saves.begin();
    let mut snapshot = Snapshot::begin(claim, Format::Rdb, || || ()).await;
    snapshot.set_facts(snapshot.position.map(Position::facts).unwrap_or_default());
    snapshot
}

pub async fn finish(server: &'static Server, snapshot: Snapshot, manner: Manner) -> io::Result<()> {
    let (config, Census { changes, keys, .. }) = (server.config(), &snapshot.census);
    let (path, changes, keys) = (config.rdb_path(), *changes, *keys);
    let write = async {
        let flushes = config.persistence.flushes_rdb_as_it_goes;
        let draft = snapshot.write_to(config.temporary_path("temp", "rdb"), flushes).await?;
        blocking(move || draft.keep_as(&path)).await
    };
    let result = write.await;
    match &result {
        Ok(()) => {
            log::info!("DB saved on disk: {keys} keys");
            server.note_saved(changes);
        }
        Err(error) => {
            log::warn!("The snapshot was not saved: {error}");
            if manner == Manner::Background && error.kind() != io::ErrorKind::Interrupted {
                server.persistence.status().saves.end(false);
                server.judge_failed_save(&server.config());
            }
        }
    }
    result
}

impl Server {
    fn note_saved(&self, changes: u64) {
        let mut status = self.persistence.status();
        status.saves.end(true);
        (status.saved_at, status.saved_changes) = (clock::now().unix, changes);
        self.set_condition(Condition::SaveFailed, false);
    }

    /// Stops or allows writes, as the settings have it, if the last background save failed.
    pub fn judge_failed_save(&self, config: &Config) {
        let (settings, status) = (&config.persistence, self.persistence.status());
        let is_strict = settings.stops_writes_on_failure && !settings.save_points.is_empty();
        self.set_condition(Condition::SaveFailed, is_strict && status.saves.failures_in_a_row > 0);
    }
}

/// Saves in one go, with every shard at hand, for DEBUG RELOAD.
pub fn save_here(server: &Server, db: &mut Db) -> io::Result<()> {
    const BUFFER_BYTES: usize = 1 << 20;
    let (config, census, now) = (server.config(), Census::take(db, Format::Rdb), db.now());
    let compresses = config.persistence.compresses;
    let memory = *db.shards()[0].memory_settings();
    let mut encoder = Encoder::new(Options { format: Format::Rdb, compresses, memory });
    let mut seal = Seal::new(config.persistence.has_checksum);
    let mut draft = Draft::create(config.temporary_path("temp-reload", "rdb"), false)?;
    draft.append(&rdb::header(census.version_max))?;
    let mut buffer = [framing::encode_facts(now.0 / 1000, Facts::new()), census.preamble].concat();
    let mut flush = |buffer: &mut Vec<u8>| {
        seal.follow(buffer);
        draft.append(&std::mem::take(buffer))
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
    seal.close(&mut draft, encoder.version())?;
    draft.keep_as(&config.rdb_path())?;
    server.persistence.status().saves.begin();
    server.note_saved(census.changes);
    Ok(())
}
