//! Receiving a primary's RDB and loading it. No client ever reads half of one, and one that does
//! not load replaces no file.

use std::io;
use std::ops::ControlFlow;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use shardis_shard::keyspace::Reclaim;
use shardis_shard::rdb::Framer;

use super::payload::Payload;
use super::{Feed, LinkState};
use crate::base::files::TempFile;
use crate::config::Config;
use crate::config::settings::replication::DisklessLoad;
use crate::engine::runner::Runner;
use crate::engine::task_stream::TaskStream;
use crate::features::persistence::load::framing::{Framing, Stop};
use crate::features::persistence::load::rdb::{self, Contents, Destination};
use crate::features::persistence::load::{self, Loading};
use crate::features::persistence::position::Position;
use crate::features::persistence::snapshot::{Purpose, SnapshotPermit};
use crate::features::replication::Replication;
use crate::features::replication::history::History;
use crate::features::scripting::functions::Policy;
use crate::io::input::Input;
use crate::io::service::{Urgency, blocking, until};
use crate::state::admission_flags::AdmissionFlag;

/// Clients wait for this much of a load. Redis serves no one during a small one, so tools that set
/// up replicas do not expect LOADING.
const UNANNOUNCED_LOAD: Duration = Duration::from_millis(250);

/// How far a load has gone that is not finished.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Load {
    /// The old data is whole, and there may be new data beside it.
    Aside,
    /// The old data is gone.
    InPlace,
}

pub(super) async fn receive(
    replication: &'static Replication,
    link: &mut Input<Feed<'_>>,
    position: Position,
    load: &mut Option<Load>,
) -> io::Result<()> {
    replication.change_upstream(|upstream| {
        (upstream.link, upstream.transfer_start, upstream.transfer_bytes) =
            (LinkState::Syncing, link.offset(), None);
    });
    let payload = Payload::open(link).await?;
    replication.change_upstream(|upstream| {
        (upstream.transfer_start, upstream.transfer_bytes) =
            (payload.link_offset(), payload.total_bytes)
    });
    let mut input = Input::new(payload);
    // Before clients are refused, or a snapshot is cancelled, for its sake.
    while Framer::new().next(input.bytes()).map_err(unreadable)?.is_none() {
        input.demand_more().await?;
    }
    let config = replication.core.config();
    let is_empty = |runner: &mut Runner| {
        runner.db.shards().iter().flat_map(|shard| shard.databases()).all(|db| db.keys == 0)
    };
    let is_same_stream = replication.state().history.position.id == position.id;
    let (reading, refusing) =
        ([AdmissionFlag::LoadingAside], [AdmissionFlag::LoadingAside, AdmissionFlag::Loading]);
    let contents = match config.replication.diskless_load {
        DisklessLoad::Swap if is_same_stream => {
            load_aside(replication, &mut input, &reading, load).await
        }
        DisklessLoad::Swap => load_aside(replication, &mut input, &refusing, load).await,
        DisklessLoad::IfEmpty if replication.coordinator.ask_all_shards(is_empty).await => {
            load_aside(replication, &mut input, &[AdmissionFlag::Loading], load).await
        }
        _ => load_through_file(replication, &mut input, load).await,
    }?;
    let db = Position::db_of(&contents, config.databases).unwrap_or_default();
    replication.change_replication(|state| {
        state.history = History::at(Position { db, ..position });
        state.drop_replicas("this server has new data");
    });
    replication.cluster_node.get().inspect(|node| node.note_full_sync(&contents));
    reopen(replication, load);
    Ok(())
}

fn unreadable(cause: impl ToString) -> io::Error {
    io::Error::other(format!("its RDB cannot be loaded: {}", cause.to_string()))
}

/// The old data goes once the new has all come. The RDB file is replaced once that has loaded.
async fn load_through_file(
    replication: &'static Replication,
    input: &mut Input<Payload<'_, '_>>,
    load: &mut Option<Load>,
) -> io::Result<Contents> {
    let config = replication.core.config();
    let path = config.temporary_path("temp-sync", "rdb");
    let temp_file = spool(input, path.clone(), config.clone()).await?;
    make_way(replication, load).await?;
    let loaded = load::load_rdb_file(
        replication.persistence,
        &path,
        Destination::Follower,
        &mut TaskStream::new(replication.coordinator),
    )
    .await;
    let contents =
        loaded.map_err(io::Error::other)?.ok_or_else(|| unreadable("its file has gone"))?;
    let keep = move || temp_file.keep_as(&config.rdb_path()).map(|()| config.discard_sync_file());
    if let Err(error) = blocking(keep).await {
        log::warn!("The primary's data is loaded, but is not kept as the RDB file: {error}");
    }
    Ok(contents)
}

/// Copies the RDB to a temporary file, and checks its framing and its checksum on the way. The old
/// data is served meanwhile.
async fn spool(
    input: &mut Input<Payload<'_, '_>>,
    path: PathBuf,
    config: Arc<Config>,
) -> io::Result<TempFile> {
    const WRITE_BYTES_MIN: usize = 1 << 20;
    let (mut framing, mut piece) = (Framing::new(&config), Vec::new());
    let mut temp_file =
        blocking(move || TempFile::create(path, config.persistence.flushes_rdb_as_it_goes)).await?;
    loop {
        let (len, stop) =
            framing.frame(input, |_, _, _| ControlFlow::Continue(())).map_err(unreadable)?;
        piece.extend_from_slice(&input.bytes()[..len]);
        input.consume(len);
        if stop == Stop::End || piece.len() >= WRITE_BYTES_MIN {
            let piece = std::mem::take(&mut piece);
            temp_file = blocking(move || temp_file.append(&piece).map(|()| temp_file)).await?;
        }
        if stop == Stop::End {
            input.expect_end().await?;
            // Here, so that clients are not refused for as long as it takes.
            return blocking(move || temp_file.file.sync_all().map(|()| temp_file)).await;
        }
        input.demand_more().await?;
    }
}

/// The old data stays until the new is whole. `admission_flags` say whether it is read meanwhile.
async fn load_aside(
    replication: &'static Replication,
    input: &mut Input<Payload<'_, '_>>,
    admission_flags: &[AdmissionFlag],
    load: &mut Option<Load>,
) -> io::Result<Contents> {
    *load = Some(Load::Aside);
    close(replication, admission_flags).await.map_err(io::Error::other)?;
    let is_readable = !admission_flags.contains(&AdmissionFlag::Loading);
    let mut loading =
        Loading::begin(replication.persistence, input.source.total_bytes, is_readable);
    let mut tasks = TaskStream::new(replication.coordinator);
    let loaded = rdb::load(input, Destination::Standby, &mut loading, &mut tasks).await;
    let mut contents = loaded.map_err(unreadable)?;
    input.expect_end().await?;
    let (install, reclaim) = (
        contents.install_libraries(Policy::Flush),
        replication.core.config().replication.reclaim(),
    );
    tasks.on_all_shards(move |runner| {
        install(runner)?;
        forget_history(replication, runner);
        runner.db.adopt_standby(reclaim);
        Ok(())
    });
    loading.end("the primary", &mut tasks).await.map(|()| contents).map_err(unreadable)
}

/// Raises the flags of a load. From then until [`reopen`], no snapshot runs.
async fn close(
    replication: &'static Replication,
    admission_flags: &[AdmissionFlag],
) -> Result<(), String> {
    // A shutdown that has found no load under way is about to save whatever is there.
    until(|| {
        (!replication.core.admission_flags.raised().has(AdmissionFlag::Stopping)).then_some(())
    })
    .await;
    replication.core.admission_flags.set(AdmissionFlag::LoadJustBegun, true);
    replication.core.service.spawn(Urgency::Prompt, move || async move {
        glommio::timer::sleep(UNANNOUNCED_LOAD).await;
        replication.core.admission_flags.set(AdmissionFlag::LoadJustBegun, false);
    });
    admission_flags.iter().for_each(|&flag| replication.core.admission_flags.set(flag, true));
    // A read that was admitted just before must not find the keys gone, nor a BGSAVE start later.
    replication.coordinator.admitted_work_done().await;
    drop(SnapshotPermit::seize(replication.persistence, Purpose::Stream).await);
    // A won election takes effect only once it is on disk. During a load none can be won.
    match replication.cluster_node.get().is_some_and(|node| node.is_primary()) {
        true => Err("this node has been elected in its primary's place".into()),
        false => Ok(()),
    }
}

/// Empties the databases.
async fn make_way(replication: &'static Replication, load: &mut Option<Load>) -> io::Result<()> {
    *load = Some(Load::Aside);
    close(replication, &[AdmissionFlag::Loading]).await.map_err(io::Error::other)?;
    let reclaim = replication.core.config().replication.reclaim();
    let empty = move |runner: &mut Runner| {
        forget_history(replication, runner);
        load::forget_everything(runner, reclaim);
    };
    *load = Some(Load::InPlace);
    replication.coordinator.ask_all_shards(empty).await;
    Ok(())
}

/// In the instant at which the old data goes.
fn forget_history(replication: &'static Replication, runner: &mut Runner) {
    replication.change_replication(|state| {
        state.history = History::fresh(state.history.position.offset);
        state.drop_replicas("this server has new data");
    });
    if replication.persistence.aof.is_enabled() {
        replication.persistence.stop_aof(runner);
    }
}

fn reopen(replication: &'static Replication, load: &mut Option<Load>) {
    *load = None;
    replication.core.admission_flags.set(AdmissionFlag::Loading, false);
    replication.core.admission_flags.set(AdmissionFlag::LoadingAside, false);
    replication.core.admission_flags.set(AdmissionFlag::LoadJustBegun, false);
    if replication.core.config().persistence.appendonly && !replication.persistence.aof.is_enabled()
    {
        replication.persistence.start_aof();
    }
}

/// Throws away whatever a link that has ended had half loaded, and brings the old data back.
pub(super) async fn undo(replication: &'static Replication, load: &mut Option<Load>) {
    let Some(reached) = *load else { return };
    let discard = move |runner: &mut Runner| {
        runner.db.shards_mut().iter_mut().for_each(|shard| shard.discard_standby());
        if reached == Load::InPlace {
            forget_history(replication, runner);
            load::forget_everything(runner, Reclaim::InBackground);
        }
    };
    replication.coordinator.ask_all_shards(discard).await;
    if reached == Load::InPlace {
        // Left empty, this server would soon replace its files with empty ones.
        log::warn!("The sync failed after the old data had gone, so that is loaded from disk");
        if let Err(failure) = load::load_own_files(replication.persistence).await {
            log::warn!("This server is empty until its next sync: {failure}");
            replication.coordinator.ask_all_shards(discard).await;
        }
    }
    reopen(replication, load);
}
