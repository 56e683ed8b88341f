//! Rewriting: a snapshot becomes the new base, and the journal from its cut the new increment.

use std::io;
use std::sync::Arc;

use shardis_shard::rdb::Format;

use super::Phase;
use super::files::Files;
use super::manifest::BaseFormat;
use crate::features::persistence::Persistence;
use crate::features::persistence::snapshot::{Snapshot, SnapshotPermit};
use crate::io::service::blocking;

pub async fn rewrite(
    persistence: &'static Persistence,
    permit: &Arc<SnapshotPermit>,
) -> io::Result<()> {
    persistence.status().rewrites.begin();
    log::info!("Background append only file rewriting started");
    let result = try_rewrite(persistence, permit).await;
    match &result {
        Ok(()) => log::info!("Background AOF rewrite finished successfully"),
        Err(error) => log::warn!("The append-only file was not rewritten: {error}"),
    }
    if result.is_ok() || !permit.is_cancelled() {
        persistence.status().rewrites.end(result.is_ok());
    }
    // With no base to follow, an increment would only fill the disk.
    if persistence.aof.state().phase != Phase::On {
        // If the file has just been switched off, it is still owed the writes before that.
        persistence.core.journal.caught_up().await;
        persistence.close_aof();
    }
    result
}

async fn try_rewrite(
    persistence: &'static Persistence,
    permit: &Arc<SnapshotPermit>,
) -> io::Result<()> {
    // A CONFIG SET that started this has stored its settings once it lets go of the shards.
    persistence.coordinator.ask_all_shards(|_| ()).await;
    let config = persistence.core.config();
    let (format, base_format) = match config.persistence.has_rdb_preamble {
        true => (Format::Rdb, BaseFormat::Rdb),
        false => (Format::Commands, BaseFormat::Commands),
    };
    let (give, switched) = persistence.core.service.oneshot();
    let at_cut = move || {
        let state = persistence.aof.state();
        let (has_increment, switches) = (state.phase != Phase::Off, state.switches);
        move || switch(persistence, has_increment, move |result| give(result.map(|()| switches)))
    };
    let mut snapshot = Snapshot::begin(permit, format, at_cut).await;
    let switches = switched.await?;
    snapshot.set_facts(vec![("aof-base", "1".into())]);
    let path = config.temporary_path("temp-rewriteaof-bg", "aof");
    let base = snapshot.write_to(path, config.persistence.flushes_base_as_it_goes).await?;
    // Here, so that appends do not wait for it.
    let base = blocking(move || base.file.sync_all().map(|()| base)).await?;
    let (cancelled, held) = (|| io::Error::other("it was cancelled"), permit.clone());
    let commit = move |files: &mut Option<Files>| {
        let files = files.as_mut().filter(|_| !held.is_cancelled()).ok_or_else(cancelled)?;
        let history = files.commit(base, base_format)?;
        let state = persistence.aof.state();
        Ok::<_, io::Error>((history, state.offsets.delivered.minus(state.queued_bytes)))
    };
    let (history, flushed) = persistence.with_aof_files(commit).await?;
    persistence.change_aof(|state| {
        if state.phase == Phase::AwaitingBase && state.switches == switches {
            state.phase = Phase::On;
        }
        state.base_bytes = state.current_bytes;
        if !state.has_lost_sync {
            state.offsets.synced = state.offsets.synced.max(flushed);
            state.lasting_failure = None;
        }
    });
    if !config.persistence.keeps_history && !history.is_empty() {
        blocking(move || history.iter().for_each(|path| _ = std::fs::remove_file(path))).await;
        persistence
            .with_aof_files(|files| files.iter_mut().try_for_each(Files::forget_history))
            .await?;
    }
    Ok(())
}

/// At the cut: what follows goes to a new increment.
fn switch(
    persistence: &'static Persistence,
    has_increment: bool,
    give: impl FnOnce(io::Result<()>) + Send + 'static,
) {
    let mut state = persistence.aof.state();
    (state.is_fed, state.annotated_second) = (has_increment, 0);
    drop(state);
    drop(persistence.with_aof_files(move |files| {
        let mut state = persistence.aof.state();
        let are_sound = state.lasting_failure.is_none();
        state.has_lost_sync = false;
        drop(state);
        let mut switch = || {
            let files = match files {
                Some(files) => files,
                None => files.insert(Files::open(&persistence.core.config())?),
            };
            if has_increment { files.switch(are_sound) } else { Ok(()) }
        };
        give(switch())
    }));
}
