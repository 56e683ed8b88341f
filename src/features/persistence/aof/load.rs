//! Loading the append-only file.

use std::fs::File;
use std::io;
use std::path::Path;
use std::time::Duration;

use shardis_shard::DbIndex;

use super::files::Files;
use super::{Phase, rewrite};
use crate::engine::runner::Runner;
use crate::engine::task_stream::TaskStream;
use crate::features::persistence::Persistence;
use crate::features::persistence::load::rdb::{self, Destination};
use crate::features::persistence::load::{self, Loading};
use crate::features::persistence::replay::{OnError, Replay};
use crate::features::persistence::snapshot::{Purpose, SnapshotPermit};
use crate::features::scripting::functions::Policy;
use crate::state::clients::Client;

/// At start: loads the files and goes on appending to them. Returns false if there are none yet.
pub async fn resume(
    persistence: &'static Persistence,
    tasks: &mut TaskStream<'_, '_>,
) -> Result<bool, String> {
    let config = persistence.core.config();
    persistence.set_aof_fsync(config.persistence.fsync);
    let mut files = Files::open(&config).map_err(|error| error.to_string())?;
    files.upgrade_single_file(&config.dir).map_err(|error| error.to_string())?;
    if files.manifest.parts().next().is_none() {
        return Ok(false);
    }
    load_files(persistence, &files, tasks).await?;
    files.resume().map_err(|error| error.to_string())?;
    persistence.with_aof_files(|slot| *slot = Some(files)).await;
    persistence
        .change_aof(|state| (state.phase, state.base_bytes) = (Phase::On, state.current_bytes));
    let feed = || persistence.aof.state().is_fed = true;
    persistence.coordinator.ask_all_shards(move |runner| runner.cut_journal(feed)).await;
    Ok(true)
}

/// At start: makes the first files, with the data in memory as their base. The manifest comes
/// last, so after a crash the next start finds no files and loads the RDB file again.
pub async fn create(persistence: &'static Persistence) -> io::Result<()> {
    persistence.change_aof(|state| state.switch_to(Phase::AwaitingBase));
    rewrite(persistence, &SnapshotPermit::seize(persistence, Purpose::Rewrite).await).await
}

/// Loads the files after appending has been stopped. Returns false if there are none.
pub async fn load_closed(
    persistence: &'static Persistence,
    tasks: &mut TaskStream<'_, '_>,
) -> Result<bool, String> {
    // Their last writes may still be on the way.
    persistence.core.journal.caught_up().await;
    let files = persistence.with_aof_files(|_| Files::open(&persistence.core.config())).await;
    let files = files.map_err(|error| error.to_string())?;
    if files.manifest.parts().next().is_none() {
        return Ok(false);
    }
    load_files(persistence, &files, tasks).await.map(|()| true)
}

/// For DEBUG LOADAOF, with every shard at hand and the journal merged.
pub fn load_here(persistence: &'static Persistence, runner: &mut Runner) -> Result<(), String> {
    let is_written = || {
        let state = persistence.aof.state();
        state.queued_bytes == 0 || state.failure().is_some()
    };
    while !is_written() {
        std::thread::sleep(Duration::from_millis(1));
    }
    let files = Files::open(&persistence.core.config()).map_err(|error| error.to_string())?;
    load::forget_everything(runner, shardis_shard::keyspace::Reclaim::Now);
    let was_journalling = runner.db.is_journalling();
    runner.db.take_journal(|_, _| ());
    runner.db.shards_mut().iter_mut().for_each(|shard| shard.is_journalling = false);
    let result = futures_lite::future::block_on(load_files(
        persistence,
        &files,
        &mut TaskStream::here(persistence.coordinator, runner),
    ));
    runner.db.shards_mut().iter_mut().for_each(|shard| shard.is_journalling = was_journalling);
    result
}

async fn load_files(
    persistence: &'static Persistence,
    files: &Files,
    tasks: &mut TaskStream<'_, '_>,
) -> Result<(), String> {
    let mut loading = Loading::begin(persistence, Some(files.total_bytes()), false);
    let mut parts = files.manifest.parts().peekable();
    while let Some(part) = parts.next() {
        let path = files.path_of(part);
        let loaded =
            load_file(persistence, &path, parts.peek().is_none(), &mut loading, tasks).await;
        loaded.map_err(|cause| format!("cannot load {path:?}: {cause}"))?;
    }
    loading.end("append only file", tasks).await
}

async fn load_file(
    persistence: &'static Persistence,
    path: &Path,
    is_last: bool,
    loading: &mut Loading,
    tasks: &mut TaskStream<'_, '_>,
) -> Result<(), String> {
    let text = |error: io::Error| error.to_string();
    let (mut input, _) = load::open(path, tasks).map_err(text)?;
    input.fill().await.map_err(text)?;
    if [&b"REDIS"[..], b"VALKEY"].iter().any(|magic| input.bytes().starts_with(magic)) {
        let mut contents = rdb::load(&mut input, Destination::Follower, loading, tasks).await?;
        tasks.on_all_shards(contents.install_libraries(Policy::Flush));
    }
    let client = Client::of_file();
    let mut replay =
        Replay::new(client, DbIndex::default(), persistence.core.map.shard_count(), OnError::Log);
    loop {
        let (len, fault) = replay.feed(input.bytes(), tasks);
        input.consume(len);
        loading.advance(len as u64);
        tasks.pace().await?;
        if let Some(fault) = fault {
            return Err(format!(
                "{}, at byte {}",
                fault.cause,
                input.offset() + fault.offset as u64
            ));
        }
        if !input.fill().await.map_err(text)? {
            break;
        }
    }
    tasks.settle().await?;
    let (whole_bytes, torn_bytes) = (input.offset(), input.bytes().len());
    if torn_bytes == 0 {
        return Ok(());
    }
    let torn = format!("it ends in an unfinished command or transaction, from byte {whole_bytes}");
    if !is_last || !persistence.core.config().persistence.loads_truncated {
        let remedy = ". Set `aof-load-truncated yes`, or trim it with `shardis check --fix`";
        return Err(torn + if is_last { remedy } else { ", and is not the last file" });
    }
    log::warn!("{path:?} is trimmed by {torn_bytes} bytes, as aof-load-truncated allows: {torn}");
    let file = File::options().write(true).open(path).map_err(text)?;
    file.set_len(whole_bytes).and_then(|()| file.sync_all()).map_err(text)
}
