//! The link to the primary: the handshake, a sync, and then its stream.

mod handshake;
mod payload;
mod retry;
mod transfer;

use std::cell::Cell;
use std::convert::Infallible;
use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use futures_lite::future::{self, or};
use handshake::Offer;
use retry::{Backoff, Ending};
use transfer::Load;

use super::history::History;
use super::{Primary, encode, failover};
use crate::clients::Client;
use crate::clock;
use crate::input::{Input, Source};
use crate::journal::replay::{OnError, Replay};
use crate::link::Link;
use crate::net::{Endpoints, Role};
use crate::ordering::TaskStream;
use crate::server::Server;
use crate::service::{until, within};

/// How stale an acknowledgement may be while the stream never pauses.
const CHECK_PERIOD: Duration = Duration::from_millis(100);
const ACK_PERIOD: Duration = Duration::from_secs(1);
/// From this length on, an unfinished command is not parsed again after every read.
const LONG_COMMAND_BYTES: usize = 1 << 20;
const LULL: Duration = Duration::from_millis(2);
/// The most that is kept of a transaction that has yet to end. No command is longer either.
const UNAPPLIED_BYTES_MAX: usize = 4 << 30;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum LinkState {
    Idle,
    Connecting,
    Handshake,
    Syncing,
    Connected,
}

pub struct Upstream {
    pub primary: Primary,
    pub link: LinkState,
    pub heard_ns: u64,
    /// When the link last came up.
    connected_ns: u64,
    /// When the link was last up, if it has been.
    lost_ns: Option<u64>,
    /// Bytes read on this link, and how many of them came before the RDB.
    pub read_bytes: u64,
    pub transfer_start: u64,
    pub transfer_bytes: Option<u64>,
    /// What has been read and not applied.
    pub unapplied_bytes: u64,
}

impl Upstream {
    pub(super) fn new(primary: Primary) -> Self {
        Self {
            primary,
            link: LinkState::Idle,
            heard_ns: clock::monotonic_ns(),
            connected_ns: 0,
            lost_ns: None,
            read_bytes: 0,
            transfer_start: 0,
            transfer_bytes: None,
            unapplied_bytes: 0,
        }
    }

    pub fn down_for(&self) -> Option<Duration> {
        self.lost_ns.map(clock::since)
    }

    fn end_link(&mut self, error: &io::Error) -> Ending {
        match std::mem::replace(&mut self.link, LinkState::Idle) {
            LinkState::Idle | LinkState::Connecting | LinkState::Handshake => Ending::Unanswered,
            LinkState::Syncing => Ending::FailedSync,
            LinkState::Connected => {
                self.lost_ns = Some(clock::monotonic_ns());
                match error.kind() {
                    io::ErrorKind::InvalidData => {
                        Ending::FailedStream(clock::since(self.connected_ns))
                    }
                    _ => Ending::Cut,
                }
            }
        }
    }
}

impl Server {
    /// Does nothing if the primary has been replaced, and this link is about to be dropped.
    fn change_upstream(&self, change: impl FnOnce(&mut Upstream)) {
        self.change_replication(|state| {
            state
                .upstream
                .as_mut()
                .filter(|_| state.appointment == state.settled_appointment)
                .map(change)
        });
    }
}

/// The primary's side of the link, which must not stay silent for `repl-timeout`.
struct Feed<'a> {
    server: &'static Server,
    link: &'a Link,
}

impl Source for Feed<'_> {
    async fn read_into(&mut self, buffer: &mut Vec<u8>) -> io::Result<usize> {
        let timeout = self.server.config().replication.timeout();
        let len =
            within(timeout, self.link.read(buffer)).await.ok_or(io::ErrorKind::TimedOut)??;
        let mut state = self.server.replication.state();
        state.stats.input.add(len);
        if let Some(upstream) = &mut state.upstream {
            (upstream.heard_ns, upstream.read_bytes) =
                (clock::monotonic_ns(), upstream.read_bytes + len as u64);
        }
        Ok(len)
    }
}

/// The primary as CLIENT LIST shows it, for as long as its link is up.
struct Listed(&'static Server, Arc<Client>);

impl Drop for Listed {
    fn drop(&mut self) {
        self.0.clients.forget(&self.1);
    }
}

/// What outlives a link, which may be dropped at any await.
pub(super) struct Follower {
    server: &'static Server,
    /// For the stream, whose last batches may fail after their link has gone.
    tasks: TaskStream<'static, 'static>,
    load: Option<Load>,
}

impl Follower {
    pub fn new(server: &'static Server) -> Self {
        Self { server, tasks: Self::new_tasks(server), load: None }
    }

    fn new_tasks(server: &'static Server) -> TaskStream<'static, 'static> {
        let tasks = TaskStream::new(server);
        server.replication.state().failure = tasks.failure();
        tasks
    }

    /// Keeps a link to the primary for ever. Once it is dropped, [`Follower::clean_up`] is due.
    pub async fn follow(&mut self, primary: &Primary) {
        let mut backoff = Backoff::default();
        loop {
            let Err(error) = follow_once(self, primary).await;
            let mut ending = Ending::Unanswered;
            self.server.change_upstream(|upstream| ending = upstream.end_link(&error));
            let pause = backoff.pause_after(ending);
            log::warn!(
                "The link to the primary {primary} is down: {error}. The next try is in {} s",
                pause.as_secs()
            );
            self.clean_up().await;
            failover::note_refusal(self.server);
            glommio::timer::sleep(pause).await;
        }
    }

    /// After a link has ended: makes the history true of the data, and undoes half a load.
    pub async fn clean_up(&mut self) {
        if let Err(cause) = self.tasks.settle().await {
            leave_stream(self.server, &cause);
            self.tasks = Self::new_tasks(self.server);
        }
        transfer::undo(self.server, &mut self.load).await;
    }
}

/// The data is at no point of the stream now, so only a full sync can mend it.
fn leave_stream(server: &Server, cause: &str) {
    log::warn!("The primary's stream cannot be applied, so a full sync is needed: {cause}");
    server.change_replication(|state| {
        state.history = History::fresh(state.history.position.offset);
        state.drop_replicas("this server's own sync has broken");
    });
}

async fn follow_once(
    Follower { server, tasks, load }: &mut Follower,
    primary: &Primary,
) -> io::Result<Infallible> {
    let server = *server;
    server.change_upstream(|upstream| {
        (upstream.link, upstream.read_bytes) = (LinkState::Connecting, 0)
    });
    let config = server.config();
    let tls = config.tls.context.as_deref().filter(|_| config.replication.uses_tls);
    let connecting = Link::connect(&primary.host, primary.port, &config, tls);
    let link =
        within(config.replication.timeout(), connecting).await.ok_or(io::ErrorKind::TimedOut)??;
    server.change_upstream(|upstream| upstream.link = LinkState::Handshake);
    link.keep_alive(&config)?;
    let mut input = Input::new(Feed { server, link: &link });
    let offer = handshake::negotiate(server, &mut input).await?;
    failover::end(server);
    match offer {
        Offer::Full(position) => {
            log::info!("Full resync from the primary: {}:{}", position.id, position.offset);
            or(transfer::receive(server, &mut input, position, load), keep_alive(&link)).await?;
            log::info!("MASTER <-> REPLICA sync: Finished with success");
        }
        Offer::Partial(id) => {
            log::info!("Successful partial resynchronization with the primary");
            server.change_replication(|state| {
                if let Some(id) = id.filter(|&id| id != state.history.position.id) {
                    state.history.rename(id);
                    state.drop_replicas("it has to learn the new replication id");
                }
            });
        }
    }
    let (peer, local) = link.addresses()?;
    let listed = Listed(
        server,
        server.clients.add_primary(Endpoints::between(peer, local, link.fd(), Role::Main)),
    );
    server.change_upstream(|upstream| {
        (upstream.link, upstream.connected_ns) = (LinkState::Connected, clock::monotonic_ns())
    });
    let acks = Acks::default();
    acks.wanted.set(Some(server.replication.state().history.position.offset));
    let killed = async {
        until(|| listed.1.is_killed().then_some(())).await;
        Err(io::Error::other("it was killed"))
    };
    let acknowledging = or(acks.send(server, &link), acks.follow_fsyncs(server));
    or(killed, or(apply_stream(tasks, &mut input, &listed.1, &acks), acknowledging)).await
}

/// So that the primary does not give up on a replica that is loading.
async fn keep_alive(link: &Link) -> io::Result<()> {
    loop {
        glommio::timer::sleep(ACK_PERIOD).await;
        // A primary that has closed may have sent a whole RDB first.
        _ = link.write_all(b"\n").await;
    }
}

async fn apply_stream(
    tasks: &mut TaskStream<'_, '_>,
    input: &mut Input<Feed<'_>>,
    client: &Arc<Client>,
    acks: &Acks,
) -> io::Result<Infallible> {
    let server = tasks.server;
    let db = server.replication.state().history.position.db;
    let mut replay = Replay::new(client.clone(), db, server.map.shard_count(), OnError::Stop);
    let stop =
        |_: String| io::Error::new(io::ErrorKind::InvalidData, "its stream cannot be applied");
    loop {
        until(|| (!server.admission_flags.active().holds_stream()).then_some(())).await;
        let (len, fault) = replay.feed(input.bytes(), tasks);
        {
            let (config, mut state) = (server.config(), server.replication.state());
            state.extend(&input.bytes()[..len], &config);
            state.history.position.db = replay.db;
            let unapplied_bytes = (input.bytes().len() - len) as u64;
            state
                .upstream
                .iter_mut()
                .for_each(|upstream| upstream.unapplied_bytes = unapplied_bytes);
        }
        input.consume(len);
        server.service.wake();
        client.activity.last_active_ns.store(clock::monotonic_ns(), Relaxed);
        let is_endless = input.bytes().len() > UNAPPLIED_BYTES_MAX;
        let endless = || is_endless.then(|| "a transaction is longer than 4 GiB".into());
        if let Some(cause) = fault.map(|fault| fault.cause).or_else(endless) {
            leave_stream(server, &cause);
            return Err(stop(cause));
        }
        let offset = server.replication.state().history.position.offset;
        if std::mem::take(&mut replay.wants_ack) {
            acks.wanted.set(Some(offset));
        }
        tasks.pace().await.map_err(stop)?;
        glommio::yield_if_needed().await;
        // A failure has to end the link even if nothing more comes.
        let settled = async {
            tasks.settle().await.map_err(stop)?;
            acks.applied.set(offset);
            acks.checked_ns.set(clock::monotonic_ns());
            server.service.wake();
            future::pending().await
        };
        if acks.wanted.get().is_some() || clock::since(acks.checked_ns.get()) >= CHECK_PERIOD {
            tasks.settle().await.map_err(stop)?;
        }
        or(settled, read_more(input)).await?;
    }
}

/// Lets a long command double before it is parsed again, for as long as its bytes keep coming.
async fn read_more(input: &mut Input<Feed<'_>>) -> io::Result<()> {
    let len = input.bytes().len();
    input.demand_more().await?;
    while len >= LONG_COMMAND_BYTES && input.bytes().len() < 2 * len {
        glommio::yield_if_needed().await;
        // What has come is applied first; the next read meets the end of the link again.
        let Some(Ok(())) = within(LULL, input.demand_more()).await else { break };
    }
    Ok(())
}

/// What the primary is told of this replica's progress.
#[derive(Default)]
struct Acks {
    /// The offset up to which the stream is known to have been applied.
    applied: Cell<u64>,
    checked_ns: Cell<u64>,
    /// The same, for the append-only file, while there is one.
    fsynced: Cell<Option<u64>>,
    /// An acknowledgement is due as soon as this much has been applied.
    wanted: Cell<Option<u64>>,
}

impl Acks {
    async fn send(&self, server: &Server, link: &Link) -> io::Result<Infallible> {
        loop {
            let is_due = || self.wanted.get().filter(|&wanted| wanted <= self.applied.get());
            if within(ACK_PERIOD, until(is_due)).await.is_some() {
                self.wanted.set(self.wanted.get().filter(|&wanted| wanted > self.applied.get()));
            }
            let mut words =
                ["REPLCONF".into(), "ACK".into(), self.applied.get().to_string()].to_vec();
            let fsynced = self.fsynced.get().filter(|_| server.persistence.aof.is_enabled());
            words.extend(fsynced.into_iter().flat_map(|it| ["FACK".into(), it.to_string()]));
            link.write_all(&encode(&words)).await?;
        }
    }

    async fn follow_fsyncs(&self, server: &Server) -> io::Result<Infallible> {
        loop {
            let is_behind = || {
                server.persistence.aof.is_enabled() && self.fsynced.get() < Some(self.applied.get())
            };
            let offset = until(|| is_behind().then(|| self.applied.get())).await;
            server.aof_caught_up().await;
            self.fsynced.set(server.persistence.aof.is_enabled().then_some(offset));
            self.wanted.set(self.wanted.get().or(Some(offset)));
            server.service.wake();
        }
    }
}
