//! Takes one snapshot for all the replicas that are waiting, to disk or straight to their links.

use std::fs::File;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use shardis_shard::rdb::Format;

use super::Replication;
use super::backlog::Backlog;
use super::downstream::{Replica, Stage, SyncChunk};
use super::history::History;
use crate::base::clock;
use crate::base::ids::{ClientId, StreamId};
use crate::config::Config;
use crate::features::persistence::position::Position;
use crate::features::persistence::save::{self, SaveMode};
use crate::features::persistence::snapshot::{Purpose, Snapshot, SnapshotPermit, framing};
use crate::io::service::{blocking, until, within};

/// Pieces of the snapshot that may wait for one link.
const CHUNKS_MAX: usize = 32;
const RECHECK: Duration = Duration::from_millis(50);

/// The replicas that share a snapshot.
struct SyncGroup {
    replication: &'static Replication,
    members: Vec<ClientId>,
}

fn is_waiting(replica: &Replica) -> bool {
    replica.stage == Stage::AwaitingSnapshot && !replica.is_dismissed()
}

pub(super) async fn run(replication: &'static Replication) {
    loop {
        until(|| replication.state().replicas.values().any(is_waiting).then_some(())).await;
        send_functions(replication).await;
        let Some(purpose) =
            within(RECHECK, until(|| due(replication, &replication.core.config()))).await
        else {
            continue;
        };
        let permit = SnapshotPermit::await_turn(replication.persistence, purpose).await;
        let group = SyncGroup::gather(replication, purpose).await;
        let outcome = match purpose {
            _ if group.members.is_empty() => Ok(()),
            Purpose::Stream => group.stream(&permit).await,
            _ => group.save_and_send(&permit).await,
        };
        if let Err(error) = outcome {
            log::warn!("A full sync has failed: {error}");
            group.each(|replica| replica.dismiss("its snapshot has failed"));
        }
    }
}

/// The kind of snapshot to take, if it is time for one. A stream cannot be joined once it has
/// begun, so it waits a while for more replicas.
fn due(replication: &Replication, config: &Config) -> Option<Purpose> {
    let (state, settings) = (replication.state(), &config.replication);
    let waiting = || state.replicas.values().filter(|replica| is_waiting(replica));
    let waited = clock::since(waiting().map(|replica| replica.arrived_ns).min()?);
    if !settings.is_diskless || !waiting().all(|replica| replica.handshake.takes_unsized_rdb) {
        return Some(Purpose::Save);
    }
    let are_enough = (1..=waiting().count()).contains(&settings.diskless_replicas_max);
    (are_enough || waited.as_secs() >= settings.diskless_delay_seconds).then_some(Purpose::Stream)
}

/// For `redis-cli --functions-rdb`, which needs no keys.
async fn send_functions(replication: &'static Replication) {
    let wants_them =
        |replica: &Replica| is_waiting(replica) && replica.handshake.wants_only_functions;
    if replication.state().replicas.values().any(wants_them) {
        let rdb = replication
            .coordinator
            .ask_all_shards(|runner| framing::functions_only(runner.db.now()))
            .await;
        let bytes = Arc::new([format!("${}\r\n", rdb.len()).into_bytes(), rdb].concat());
        replication.change_replication(|state| {
            for replica in state.replicas.values_mut().filter(|replica| wants_them(replica)) {
                (replica.stage, replica.handshake.wants_only_rdb) = (Stage::Transferring, true);
                replica
                    .chunks
                    .extend([SyncChunk::Bytes(bytes.clone()), SyncChunk::End(Stage::Online)]);
            }
        });
    }
}

impl SyncGroup {
    /// With the claim to the snapshot, so that no other one sees the stream half started.
    async fn gather(replication: &'static Replication, purpose: Purpose) -> Self {
        replication.role_settled().await;
        let (members, needs_feed) = replication.change_replication(|state| {
            let History { position, backlog, .. } = &mut state.history;
            if state.is_leading && backlog.is_none() {
                (position.id, *backlog) = (StreamId::random(), Some(Backlog::at(position.offset)));
            }
            let can_join = |replica: &Replica| {
                is_waiting(replica)
                    && !replica.handshake.wants_only_functions
                    && (purpose == Purpose::Save || replica.handshake.takes_unsized_rdb)
            };
            let joining = state.replicas.iter_mut().filter(|(_, replica)| can_join(replica));
            let members = joining.map(|(&id, replica)| {
                // The cut is no earlier, so this keeps all of the stream that follows it.
                (replica.stage, replica.cursor) = (Stage::Saving, Some(position.offset));
                id
            });
            (members.collect(), state.is_leading && !state.is_fed)
        });
        if needs_feed {
            replication.switch_feed(|_| ()).await;
        }
        Self { replication, members }
    }

    /// Visits those that are still there. Returns whether there are any.
    fn each(&self, mut visit: impl FnMut(&mut Replica)) -> bool {
        let mut state = self.replication.state();
        let members = state.replicas.iter_mut().filter(|(id, _)| self.members.contains(id));
        members.filter(|(_, it)| !it.is_dismissed()).map(|(_, it)| visit(it)).count() > 0
    }

    fn hand_out(&self, parcel: impl Fn() -> SyncChunk) -> io::Result<()> {
        self.replication.core.service.wake();
        let are_left = self.each(|replica| replica.chunks.push_back(parcel()));
        are_left.then_some(()).ok_or(io::Error::other("no replica is left"))
    }

    fn send(&self, bytes: Vec<u8>) -> io::Result<()> {
        let bytes = Arc::new(bytes);
        self.hand_out(|| SyncChunk::Bytes(bytes.clone()))
    }

    fn announce(&self, snapshot: &Snapshot) -> io::Result<()> {
        let lost = || io::Error::other("this replica has no data from its own primary");
        let Position { id, offset, .. } = snapshot.position.ok_or_else(lost)?;
        let line = Arc::new(format!("+FULLRESYNC {id} {offset}\r\n").into_bytes());
        self.each(|replica| {
            replica.cursor = Some(offset).filter(|_| !replica.handshake.wants_only_rdb);
            replica.chunks.extend(replica.sends_acks.then(|| SyncChunk::Bytes(line.clone())));
        });
        self.replication.core.service.wake();
        Ok(())
    }

    async fn save_and_send(&self, permit: &Arc<SnapshotPermit>) -> io::Result<()> {
        log::info!("Starting BGSAVE for SYNC with target: disk");
        let snapshot = save::begin(self.replication.persistence, permit).await;
        self.announce(&snapshot)?;
        save::finish(self.replication.persistence, snapshot, SaveMode::Background).await?;
        let config = self.replication.core.config();
        let open = move || {
            let file = File::open(config.rdb_path())?;
            config.discard_sync_file();
            file.metadata().map(|metadata| (Arc::new(file), metadata.len()))
        };
        let (file, len) = blocking(open).await?;
        self.each(|replica| replica.stage = Stage::Transferring);
        self.hand_out(|| SyncChunk::File(file.clone(), len))?;
        self.hand_out(|| SyncChunk::End(Stage::Online))
    }

    async fn stream(&self, permit: &Arc<SnapshotPermit>) -> io::Result<()> {
        log::info!("Starting BGSAVE for SYNC with target: replicas sockets");
        let mut snapshot = Snapshot::begin(permit, Format::Rdb, || || ()).await;
        self.announce(&snapshot)?;
        snapshot.set_facts(snapshot.position.map(Position::facts).unwrap_or_default());
        self.each(|replica| replica.stage = Stage::Transferring);
        let mark = StreamId::random().to_string();
        let mut pieces = vec![format!("$EOF:{mark}\r\n").into_bytes(), snapshot.header().into()];
        while !pieces.is_empty() {
            pieces.into_iter().try_for_each(|piece| self.send(piece))?;
            self.await_room(&snapshot, permit).await;
            pieces = snapshot.read().await?;
        }
        self.send([snapshot.footer(), mark.into_bytes()].concat())?;
        self.each(|replica| {
            let stage = if replica.sends_acks { Stage::AwaitingFirstAck } else { Stage::Online };
            replica.chunks.push_back(SyncChunk::End(stage));
        });
        Ok(())
    }

    /// Writes go on meanwhile, and the keys that they save count against the slow replicas' limit.
    async fn await_room(&self, snapshot: &Snapshot, permit: &SnapshotPermit) {
        let has_room = || {
            let mut has_room = true;
            self.each(|replica| {
                let is_slow = replica.chunks.len() > CHUNKS_MAX;
                replica.stalled_bytes = if is_slow { snapshot.queued_bytes() } else { 0 };
                has_room &= !is_slow;
            });
            (has_room || permit.is_cancelled()).then_some(())
        };
        until(has_room).await
    }
}

impl Config {
    /// Removes the RDB file that a sync has left, if the operator wants no data on disk.
    pub fn discard_sync_file(&self) {
        let is_persistent = self.persistence.appendonly || !self.persistence.save_points.is_empty();
        if self.replication.removes_sync_files && !is_persistent {
            _ = std::fs::remove_file(self.rdb_path());
        }
    }
}
