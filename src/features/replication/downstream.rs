//! The link to one replica: its sync, then the stream one way and acknowledgements the other.

use std::collections::VecDeque;
use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use futures_lite::future::or;
use shardis_shard::command::{Arg, Args};

use super::backlog::Block;
use super::{Replication, Stats};
use crate::base::clock;
use crate::base::protocol::{Parsed, Parser};
use crate::config::Config;
use crate::io::input::Input;
use crate::io::link::Link;
use crate::io::service::{blocking, until, within};
use crate::state::clients::{Client, MovingConnection, PeerKind, ReplicaHandshake, SyncRequest};

const HEARTBEAT: Duration = Duration::from_secs(1);
const FILE_PIECE_BYTES: u64 = 256 << 10;
/// A replica sends nothing longer than an acknowledgement.
const INPUT_BYTES_MAX: usize = 64 << 10;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Stage {
    AwaitingSnapshot,
    /// Its snapshot is being cut, or written to disk.
    Saving,
    Transferring,
    /// It finds the end of an unsized RDB only if nothing follows that.
    AwaitingFirstAck,
    Online,
}

/// What a full sync hands to a replica's link.
pub(super) enum SyncChunk {
    Bytes(Block),
    File(Arc<File>, u64),
    /// The last, with the stage that follows.
    End(Stage),
}

pub struct Replica {
    pub client: Arc<Client>,
    pub handshake: ReplicaHandshake,
    pub stage: Stage,
    pub sends_acks: bool,
    pub acked_offset: u64,
    has_acked: bool,
    pub fsynced_offset: Option<u64>,
    pub(super) arrived_ns: u64,
    heard_ns: u64,
    /// The next byte of the stream that it is owed, once that is known.
    pub(super) cursor: Option<u64>,
    pub(super) chunks: VecDeque<SyncChunk>,
    /// What a snapshot is keeping in memory because this replica is slow.
    pub(super) stalled_bytes: usize,
    over_soft_limit_since_ns: Option<u64>,
    dismissal: Option<&'static str>,
}

impl Replica {
    pub fn ip(&self) -> &str {
        let peer = self.client.endpoints.peer.rsplit_once(':').map_or("", |(host, _)| host);
        self.handshake.ip.as_deref().unwrap_or(peer.trim_matches(['[', ']']))
    }

    pub fn lag(&self) -> Duration {
        clock::since(self.heard_ns)
    }

    /// Writes from before the stream began have offset 0, and come only with the snapshot.
    pub fn has_received(&self, offset: u64) -> bool {
        self.has_acked && self.acked_offset >= offset
    }

    pub(super) fn dismiss(&mut self, reason: &'static str) {
        self.dismissal.get_or_insert(reason);
        (self.cursor, self.chunks) = (None, VecDeque::new());
    }

    pub(super) fn is_dismissed(&self) -> bool {
        self.dismissal.is_some()
    }

    /// Dismisses it if it is owed more than its limit. Returns the first byte that it is owed.
    pub(super) fn check_lag(
        &mut self,
        offset: u64,
        config: &Config,
        stats: &mut Stats,
    ) -> Option<u64> {
        let owed = self.cursor.map_or(0, |cursor| (offset - cursor) as usize) + self.stalled_bytes;
        self.client.activity.output_bytes.store(owed, Relaxed);
        let mut limit = config.client_output_buffer_limit.replica;
        // What the backlog keeps in any case costs nothing.
        if limit.hard_bytes > 0 {
            limit.hard_bytes = limit.hard_bytes.max(config.replication.backlog_bytes);
        }
        if limit.is_exceeded(owed, &mut self.over_soft_limit_since_ns, clock::monotonic_ns()) {
            stats.overflows += u64::from(!self.is_dismissed());
            self.dismiss("it has passed client-output-buffer-limit");
        }
        self.cursor
    }
}

/// One replica's task.
struct ReplicaLink {
    replication: &'static Replication,
    client: Arc<Client>,
    link: Link,
}

/// Serves a connection that has sent SYNC or PSYNC, until its link ends.
pub async fn serve_replica(
    replication: &'static Replication,
    moving: MovingConnection,
    request: SyncRequest,
) {
    let MovingConnection { socket, session, input, mut output, tls } = moving;
    let link = Link::adopt(socket, tls.map(|tls| *tls));
    link.set_nodelay(!replication.core.config().replication.delays_packets);
    let replica_link = ReplicaLink { replication, client: session.client, link };
    replication.role_settled().await;
    let name = replica_link.enlist(request, &mut output);
    let dismissed = async { Err(io::Error::other(until(|| replica_link.dismissal()).await)) };
    let outcome = or(dismissed, or(replica_link.listen(input), replica_link.talk(output))).await;
    match outcome {
        Ok(()) => log::info!("Replica {name} has all that it asked for"),
        Err(error) => log::warn!("Connection with replica {name} lost: {error}"),
    }
    replication.change_replication(|state| state.replicas.remove(&replica_link.client.id));
    replication.core.clients.forget(&replica_link.client);
}

impl ReplicaLink {
    /// Returns its name for the log.
    fn enlist(&self, request: SyncRequest, output: &mut Vec<u8>) -> String {
        let (client, now_ns) = (self.client.clone(), clock::monotonic_ns());
        client.profile().peer_kind = PeerKind::Replica;
        let handshake = client.profile().handshake.take().map_or_else(Default::default, |it| *it);
        let mut replica = Replica {
            client,
            handshake,
            stage: Stage::AwaitingSnapshot,
            sends_acks: matches!(request, SyncRequest::Psync(_)),
            acked_offset: 0,
            has_acked: false,
            fsynced_offset: None,
            arrived_ns: now_ns,
            heard_ns: now_ns,
            cursor: None,
            chunks: VecDeque::new(),
            stalled_bytes: 0,
            over_soft_limit_since_ns: None,
            dismissal: None,
        };
        let name = format!("{}:{}", replica.ip(), replica.handshake.port);
        self.replication.change_replication(|state| {
            match request {
                SyncRequest::Psync(Some((id, offset)))
                    if state.history.can_continue(id, offset) =>
                {
                    log::info!("Partial resynchronization request from {name} accepted");
                    let id = replica.handshake.takes_new_id.then_some(state.history.position.id);
                    let id = id.map_or(String::new(), |id| format!(" {id}"));
                    output.extend(format!("+CONTINUE{id}\r\n").bytes());
                    (replica.stage, replica.cursor) = (Stage::Online, Some(offset));
                    state.stats.partial_syncs += 1;
                }
                _ => {
                    log::info!("Full resync requested by replica {name}");
                    state.stats.full_syncs += 1;
                    state.stats.refused_partial_syncs +=
                        u64::from(matches!(request, SyncRequest::Psync(Some(_))));
                }
            }
            state.replicas.insert(self.client.id, replica);
        });
        name
    }

    fn with_replica<T>(&self, work: impl FnOnce(&mut Replica) -> T) -> T {
        work(self.replication.state().replicas.get_mut(&self.client.id).expect("it is enlisted"))
    }

    fn change_replica(&self, change: impl FnOnce(&mut Replica)) {
        self.replication
            .change_replication(|state| state.replicas.get_mut(&self.client.id).map(change));
    }

    fn dismissal(&self) -> Option<&'static str> {
        let killed = self.client.is_killed().then_some("it was killed");
        killed.or(self.with_replica(|replica| replica.dismissal))
    }

    async fn send(&self, bytes: &[u8]) -> io::Result<()> {
        let timeout = self.replication.core.config().replication.timeout();
        for piece in bytes.chunks(FILE_PIECE_BYTES as usize) {
            within(timeout, self.link.write_all(piece)).await.ok_or(io::ErrorKind::TimedOut)??;
            self.replication.state().stats.output.add(piece.len());
        }
        Ok(())
    }

    async fn talk(&self, first: Vec<u8>) -> io::Result<()> {
        self.send(&first).await?;
        if self.with_replica(|replica| replica.stage) != Stage::Online {
            self.send_snapshot().await?;
        }
        if self.with_replica(|replica| replica.handshake.wants_only_rdb) {
            return Ok(());
        }
        let next_block = || {
            let state = self.replication.state();
            let replica =
                state.replicas.get(&self.client.id).filter(|it| it.stage == Stage::Online)?;
            state.history.backlog.as_ref()?.block_at(replica.cursor?)
        };
        loop {
            let (block, start) = until(next_block).await;
            self.send(&block[start..]).await?;
            let len = (block.len() - start) as u64;
            self.with_replica(|replica| replica.cursor = replica.cursor.map(|cursor| cursor + len));
            glommio::yield_if_needed().await;
        }
    }

    async fn send_snapshot(&self) -> io::Result<()> {
        loop {
            let next = until(|| self.with_replica(|replica| replica.chunks.pop_front()));
            match within(HEARTBEAT, next).await {
                Some(SyncChunk::Bytes(bytes)) => self.send(&bytes).await?,
                Some(SyncChunk::File(file, len)) => self.send_file(file, len).await?,
                Some(SyncChunk::End(stage)) => {
                    let heard_ns = clock::monotonic_ns();
                    self.change_replica(|replica| {
                        (replica.stage, replica.heard_ns) = (stage, heard_ns)
                    });
                    return Ok(());
                }
                None if self.with_replica(|replica| replica.stage) == Stage::Transferring => {}
                None => self.send(b"\n").await?,
            }
            self.replication.core.service.wake();
        }
    }

    async fn send_file(&self, file: Arc<File>, len: u64) -> io::Result<()> {
        self.send(format!("${len}\r\n").as_bytes()).await?;
        for start in (0..len).step_by(FILE_PIECE_BYTES as usize) {
            let (file, mut piece) =
                (file.clone(), vec![0; FILE_PIECE_BYTES.min(len - start) as usize]);
            self.send(
                &blocking(move || file.read_exact_at(&mut piece, start).map(|()| piece)).await?,
            )
            .await?;
        }
        Ok(())
    }

    /// Never ends well: a replica does not close its link because it is done.
    async fn listen(&self, unread: Vec<u8>) -> io::Result<()> {
        let (parser, mut spans) = (Parser::new(INPUT_BYTES_MAX, true), Vec::new());
        let mut input = Input::starting_with(unread, &self.link);
        loop {
            spans.clear();
            let len = match parser.parse(input.bytes(), &mut spans) {
                Ok(Parsed::Array { len }) => {
                    self.hear(&Args::new(input.bytes(), &spans));
                    len
                }
                // An empty line, from a replica that is busy loading.
                Ok(Parsed::Inline { len, words }) => {
                    self.hear(&words.args());
                    len
                }
                Ok(Parsed::Incomplete(_)) if input.bytes().len() <= INPUT_BYTES_MAX => {
                    glommio::yield_if_needed().await;
                    input.fill().await?.then_some(0).ok_or(io::Error::other("it has closed"))?
                }
                _ => return Err(io::Error::other("it sent something that is no request")),
            };
            input.consume(len);
        }
    }

    fn hear(&self, args: &Args) {
        let offset_after = |index, option| {
            let value =
                args.get(index + 1).filter(|_| args[0].is("replconf") && args[index].is(option));
            u64::try_from(value?.integer().ok()?).ok()
        };
        let now_ns = clock::monotonic_ns();
        self.client.activity.last_active_ns.store(now_ns, Relaxed);
        self.change_replica(|replica| {
            replica.heard_ns = now_ns;
            if let Some(offset) = offset_after(1, "ack") {
                (replica.acked_offset, replica.has_acked) =
                    (replica.acked_offset.max(offset), true);
                replica.fsynced_offset = replica.fsynced_offset.max(offset_after(3, "fack"));
                if replica.stage == Stage::AwaitingFirstAck {
                    replica.stage = Stage::Online;
                }
            }
        });
    }
}
