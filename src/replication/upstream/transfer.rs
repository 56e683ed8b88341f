//! Receiving a primary's RDB and loading it. No client ever reads half of one.

use std::io;
use std::time::Duration;

use shardis_shard::keyspace::Reclaim;
use shardis_shard::text::parse_integer;

use super::handshake::{read_line, unexpected};
use super::{Feed, LinkState};
use crate::conditions::Condition;
use crate::config::settings::replication::DisklessLoad;
use crate::files::Draft;
use crate::input::Input;
use crate::ordering::{Dispatch, Runner};
use crate::persistence::load::rdb::{self, Contents, Destination};
use crate::persistence::load::{self, Loading};
use crate::persistence::snapshot::{Claim, Purpose};
use crate::replication::history::{History, Position};
use crate::scripting::functions::Policy;
use crate::server::Server;
use crate::service::{Urgency, blocking, until};

const MARK_BYTES: usize = 40;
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

/// How the end of the RDB is told.
enum Extent {
    Sized(u64),
    /// These bytes follow it.
    Marked(Vec<u8>),
}

impl Extent {
    fn parse(line: &[u8]) -> Option<Self> {
        match line.strip_prefix(b"$EOF:") {
            Some(mark) => (mark.len() == MARK_BYTES).then(|| Self::Marked(mark.into())),
            None => parse_integer(line.strip_prefix(b"$")?)?.try_into().ok().map(Self::Sized),
        }
    }

    fn len(&self) -> Option<u64> {
        if let Self::Sized(len) = *self { Some(len) } else { None }
    }
}

pub(super) async fn receive(
    server: &'static Server,
    input: &mut Input<Feed<'_>>,
    position: Position,
    load: &mut Option<Load>,
) -> io::Result<()> {
    server.change_upstream(|upstream| {
        (upstream.link, upstream.transfer_start, upstream.transfer_bytes) =
            (LinkState::Syncing, input.offset(), None);
    });
    let line = read_line(input).await?;
    let extent = Extent::parse(&line).ok_or_else(|| unexpected("an RDB", &line))?;
    server.change_upstream(|upstream| {
        (upstream.transfer_start, upstream.transfer_bytes) = (input.offset(), extent.len())
    });
    let (config, mut dispatch) = (server.config(), Dispatch::new(server));
    let is_empty = |runner: &mut Runner| {
        runner.db.shards().iter().flat_map(|shard| shard.databases()).all(|db| db.keys == 0)
    };
    let contents = match config.replication.diskless_load {
        DisklessLoad::Swap => {
            *load = Some(Load::Aside);
            load_aside(input, &extent, position, &mut dispatch).await
        }
        DisklessLoad::IfEmpty if server.ask_all_shards(is_empty).await => {
            make_way(server, load).await?;
            load_from_link(input, &extent, Destination::Follower, &mut dispatch).await
        }
        _ => {
            let draft = spool(server, input, &extent).await?;
            make_way(server, load).await?;
            let path = config.rdb_path();
            blocking(move || draft.keep_as(&path)).await?;
            let loaded =
                load::load_rdb_file(&config.rdb_path(), Destination::Follower, &mut dispatch).await;
            blocking({
                let config = config.clone();
                move || config.discard_sync_file()
            })
            .await;
            loaded.and_then(|contents| contents.ok_or("the RDB file has gone".into()))
        }
    };
    let db =
        Position::db_of(&contents.map_err(io::Error::other)?, config.databases).unwrap_or_default();
    server.change_replication(|state| {
        state.history = History::at(Position { db, ..position });
        state.drop_replicas("this server has new data");
    });
    reopen(server, load);
    Ok(())
}

/// Copies the RDB to a temporary file. The old data is served meanwhile.
async fn spool(server: &Server, input: &mut Input<Feed<'_>>, extent: &Extent) -> io::Result<Draft> {
    const WRITE_BYTES_MIN: usize = 1 << 20;
    let (config, start) = (server.config(), input.offset());
    let path = config.temporary_path("temp-sync", "rdb");
    let mut draft =
        blocking(move || Draft::create(path, config.persistence.flushes_rdb_as_it_goes)).await?;
    loop {
        let bytes = input.bytes();
        let (len, mark_len, is_last) = match extent {
            Extent::Sized(total) => {
                let left = total - (input.offset() - start);
                (left.min(bytes.len() as u64) as usize, 0, left <= bytes.len() as u64)
            }
            Extent::Marked(mark) if bytes.ends_with(mark) => {
                (bytes.len() - MARK_BYTES, MARK_BYTES, true)
            }
            Extent::Marked(_) => (bytes.len().saturating_sub(MARK_BYTES), 0, false),
        };
        if is_last || len >= WRITE_BYTES_MIN {
            let piece = bytes[..len].to_vec();
            input.consume(len + mark_len);
            draft = blocking(move || draft.append(&piece).map(|()| draft)).await?;
        }
        if is_last {
            return Ok(draft);
        }
        input.demand_more().await?;
    }
}

async fn load_from_link(
    input: &mut Input<Feed<'_>>,
    extent: &Extent,
    destination: Destination,
    dispatch: &mut Dispatch<'_, '_>,
) -> Result<Contents, String> {
    let is_aside = !dispatch.server.conditions.active().has(Condition::Loading);
    let (mut loading, start) =
        (Loading::begin(dispatch.server, extent.len(), is_aside), input.offset());
    let mut contents = rdb::load(input, destination, &mut loading, dispatch).await?;
    let ends_there = match extent {
        Extent::Sized(len) => input.offset() - start == *len,
        Extent::Marked(mark) => {
            while input.bytes().len() < MARK_BYTES {
                input.demand_more().await.map_err(|error| error.to_string())?;
            }
            let is_mark = input.bytes().starts_with(mark);
            input.consume(MARK_BYTES);
            is_mark
        }
    };
    if !ends_there {
        return Err("the RDB does not end where the primary said".into());
    }
    let (install, reclaim) =
        (contents.install_libraries(Policy::Flush), dispatch.server.config().replication.reclaim());
    dispatch.on_all_shards(move |runner| {
        install(runner)?;
        if destination == Destination::Standby {
            forget_history(runner);
            runner.db.adopt_standby(reclaim);
        }
        Ok(())
    });
    loading.end("the primary", dispatch).await.map(|()| contents)
}

/// The old data stays until the new is whole, and is read meanwhile if it is of the same stream.
async fn load_aside(
    input: &mut Input<Feed<'_>>,
    extent: &Extent,
    position: Position,
    dispatch: &mut Dispatch<'_, '_>,
) -> Result<Contents, String> {
    let server = dispatch.server;
    let is_same_stream = server.replication.state().history.position.id == position.id;
    let aside = [Condition::LoadingAside, Condition::Loading];
    close(server, if is_same_stream { &aside[..1] } else { &aside }).await?;
    load_from_link(input, extent, Destination::Standby, dispatch).await
}

/// Starts the conditions of a load. From then until [`reopen`], no snapshot runs.
async fn close(server: &'static Server, conditions: &[Condition]) -> Result<(), String> {
    // A shutdown that has found no load under way is about to save whatever is there.
    until(|| (!server.conditions.active().has(Condition::Stopping)).then_some(())).await;
    server.set_condition(Condition::LoadIsYoung, true);
    server.service.spawn(Urgency::Prompt, move || async move {
        glommio::timer::sleep(UNANNOUNCED_LOAD).await;
        server.set_condition(Condition::LoadIsYoung, false);
    });
    conditions.iter().for_each(|&condition| server.set_condition(condition, true));
    // A read that was admitted just before must not find the keys gone, nor a BGSAVE start later.
    server.admitted_work_done().await;
    drop(Claim::seize(server, Purpose::Stream).await);
    // A won election takes effect only once it is on disk. During a load none can be won.
    match server.cluster.as_ref().is_some_and(|it| it.state().membership.is_primary()) {
        true => Err("this node has been elected in its primary's place".into()),
        false => Ok(()),
    }
}

/// Empties the databases.
async fn make_way(server: &'static Server, load: &mut Option<Load>) -> io::Result<()> {
    *load = Some(Load::Aside);
    close(server, &[Condition::Loading]).await.map_err(io::Error::other)?;
    let reclaim = server.config().replication.reclaim();
    let empty = move |runner: &mut Runner| {
        forget_history(runner);
        runner.forget_everything(reclaim);
    };
    *load = Some(Load::InPlace);
    server.ask_all_shards(empty).await;
    Ok(())
}

/// In the instant at which the old data goes.
fn forget_history(runner: &mut Runner) {
    runner.post.server.change_replication(|state| {
        state.history = History::fresh(state.history.position.offset);
        state.drop_replicas("this server has new data");
    });
    if runner.post.server.persistence.aof.is_enabled() {
        runner.stop_aof();
    }
}

fn reopen(server: &'static Server, load: &mut Option<Load>) {
    *load = None;
    server.set_condition(Condition::Loading, false);
    server.set_condition(Condition::LoadingAside, false);
    server.set_condition(Condition::LoadIsYoung, false);
    if server.config().persistence.appendonly && !server.persistence.aof.is_enabled() {
        server.start_aof();
    }
}

/// Throws away whatever a link that has ended had half loaded.
pub(super) async fn undo(server: &'static Server, load: &mut Option<Load>) {
    let Some(reached) = *load else { return };
    let discard = move |runner: &mut Runner| {
        runner.db.shards_mut().iter_mut().for_each(|shard| shard.discard_standby());
        if reached == Load::InPlace {
            forget_history(runner);
            runner.forget_everything(Reclaim::InBackground);
        }
    };
    server.ask_all_shards(discard).await;
    reopen(server, load);
}
