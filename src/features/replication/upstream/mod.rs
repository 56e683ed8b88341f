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
use super::{Replication, encode, failover};
use crate::base::clock;
use crate::config::settings::replication::Primary;
use crate::engine::task_stream::TaskStream;
use crate::features::persistence::replay::{OnError, Replay};
use crate::io::input::{Input, Source};
use crate::io::link::Link;
use crate::io::net::{Endpoints, Role};
use crate::io::service::{until, within};
use crate::state::clients::Client;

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

impl Replication {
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
    replication: &'static Replication,
    link: &'a Link,
}

impl Source for Feed<'_> {
    async fn read_into(&mut self, buffer: &mut Vec<u8>) -> io::Result<usize> {
        let timeout = self.replication.core.config().replication.timeout();
        let len =
            within(timeout, self.link.read(buffer)).await.ok_or(io::ErrorKind::TimedOut)??;
        let mut state = self.replication.state();
        state.stats.input.add(len);
        if let Some(upstream) = &mut state.upstream {
            (upstream.heard_ns, upstream.read_bytes) =
                (clock::monotonic_ns(), upstream.read_bytes + len as u64);
        }
        Ok(len)
    }
}

/// The primary as CLIENT LIST shows it, for as long as its link is up.
struct Listed(&'static Replication, Arc<Client>);

impl Drop for Listed {
    fn drop(&mut self) {
        self.0.core.clients.forget(&self.1);
    }
}

/// What outlives a link, which may be dropped at any await.
pub(super) struct Follower {
    replication: &'static Replication,
    /// For the stream, whose last batches may fail after their link has gone.
    tasks: TaskStream<'static, 'static>,
    load: Option<Load>,
}

impl Follower {
    pub fn new(replication: &'static Replication) -> Self {
        Self { replication, tasks: Self::new_tasks(replication), load: None }
    }

    fn new_tasks(replication: &'static Replication) -> TaskStream<'static, 'static> {
        let tasks = TaskStream::new(replication.coordinator);
        replication.state().failure = tasks.failure();
        tasks
    }

    /// Keeps a link to the primary for ever. Once it is dropped, [`Follower::clean_up`] is due.
    pub async fn follow(&mut self, primary: &Primary) {
        let mut backoff = Backoff::default();
        loop {
            let Err(error) = follow_once(self, primary).await;
            let mut ending = Ending::Unanswered;
            self.replication.change_upstream(|upstream| ending = upstream.end_link(&error));
            let pause = backoff.pause_after(ending);
            log::warn!(
                "The link to the primary {primary} is down: {error}. The next try is in {} s",
                pause.as_secs()
            );
            self.clean_up().await;
            failover::note_refusal(self.replication);
            glommio::timer::sleep(pause).await;
        }
    }

    /// After a link has ended: makes the history true of the data, and undoes half a load.
    pub async fn clean_up(&mut self) {
        if let Err(cause) = self.tasks.settle().await {
            leave_stream(self.replication, &cause);
            self.tasks = Self::new_tasks(self.replication);
        }
        transfer::undo(self.replication, &mut self.load).await;
    }
}

/// The data is at no point of the stream now, so only a full sync can mend it.
fn leave_stream(replication: &Replication, cause: &str) {
    log::warn!("The primary's stream cannot be applied, so a full sync is needed: {cause}");
    replication.change_replication(|state| {
        state.history = History::fresh(state.history.position.offset);
        state.drop_replicas("this server's own sync has broken");
    });
}

async fn follow_once(
    Follower { replication, tasks, load }: &mut Follower,
    primary: &Primary,
) -> io::Result<Infallible> {
    let replication = *replication;
    replication.change_upstream(|upstream| {
        (upstream.link, upstream.read_bytes) = (LinkState::Connecting, 0)
    });
    let config = replication.core.config();
    let tls = replication.core.tls().filter(|_| config.replication.uses_tls);
    let connecting = Link::connect(&primary.host, primary.port, &config, tls.as_deref());
    let link =
        within(config.replication.timeout(), connecting).await.ok_or(io::ErrorKind::TimedOut)??;
    replication.change_upstream(|upstream| upstream.link = LinkState::Handshake);
    link.keep_alive(&config)?;
    let mut input = Input::new(Feed { replication, link: &link });
    let offer = handshake::negotiate(replication, &mut input).await?;
    failover::end(replication);
    match offer {
        Offer::Full(position) => {
            log::info!("Full resync from the primary: {}:{}", position.id, position.offset);
            or(transfer::receive(replication, &mut input, position, load), keep_alive(&link))
                .await?;
            log::info!("MASTER <-> REPLICA sync: Finished with success");
        }
        Offer::Partial(id) => {
            log::info!("Successful partial resynchronization with the primary");
            replication.change_replication(|state| {
                if let Some(id) = id.filter(|&id| id != state.history.position.id) {
                    state.history.rename(id);
                    state.drop_replicas("it has to learn the new replication id");
                }
            });
        }
    }
    let (peer, local) = link.addresses()?;
    let listed = Listed(
        replication,
        replication.core.clients.add_primary(Endpoints::between(
            peer,
            local,
            link.fd(),
            Role::Main,
        )),
    );
    replication.change_upstream(|upstream| {
        (upstream.link, upstream.connected_ns) = (LinkState::Connected, clock::monotonic_ns())
    });
    let acks = Acks::default();
    acks.wanted.set(Some(replication.state().history.position.offset));
    let killed = async {
        until(|| listed.1.is_killed().then_some(())).await;
        Err(io::Error::other("it was killed"))
    };
    let acknowledging = or(acks.send(replication, &link), acks.follow_fsyncs(replication));
    or(killed, or(apply_stream(replication, tasks, &mut input, &listed.1, &acks), acknowledging))
        .await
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
    replication: &'static Replication,
    tasks: &mut TaskStream<'_, '_>,
    input: &mut Input<Feed<'_>>,
    client: &Arc<Client>,
    acks: &Acks,
) -> io::Result<Infallible> {
    let db = replication.state().history.position.db;
    let mut replay =
        Replay::new(client.clone(), db, replication.core.map.shard_count(), OnError::Stop);
    let stop =
        |_: String| io::Error::new(io::ErrorKind::InvalidData, "its stream cannot be applied");
    loop {
        until(|| (!replication.core.admission_flags.raised().holds_stream()).then_some(())).await;
        let (len, fault) = replay.feed(input.bytes(), tasks);
        {
            let (config, mut state) = (replication.core.config(), replication.state());
            state.extend(&input.bytes()[..len], &config);
            state.history.position.db = replay.db;
            let unapplied_bytes = (input.bytes().len() - len) as u64;
            state
                .upstream
                .iter_mut()
                .for_each(|upstream| upstream.unapplied_bytes = unapplied_bytes);
        }
        input.consume(len);
        replication.core.service.wake();
        client.activity.last_active_ns.store(clock::monotonic_ns(), Relaxed);
        let is_endless = input.bytes().len() > UNAPPLIED_BYTES_MAX;
        let endless = || is_endless.then(|| "a transaction is longer than 4 GiB".into());
        if let Some(cause) = fault.map(|fault| fault.cause).or_else(endless) {
            leave_stream(replication, &cause);
            return Err(stop(cause));
        }
        let offset = replication.state().history.position.offset;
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
            replication.core.service.wake();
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
    async fn send(&self, replication: &Replication, link: &Link) -> io::Result<Infallible> {
        loop {
            let is_due = || self.wanted.get().filter(|&wanted| wanted <= self.applied.get());
            if within(ACK_PERIOD, until(is_due)).await.is_some() {
                self.wanted.set(self.wanted.get().filter(|&wanted| wanted > self.applied.get()));
            }
            let mut words =
                ["REPLCONF".into(), "ACK".into(), self.applied.get().to_string()].to_vec();
            let fsynced = self.fsynced.get().filter(|_| replication.persistence.aof.is_enabled());
            words.extend(fsynced.into_iter().flat_map(|it| ["FACK".into(), it.to_string()]));
            link.write_all(&encode(&words)).await?;
        }
    }

    async fn follow_fsyncs(&self, replication: &Replication) -> io::Result<Infallible> {
        loop {
            let is_behind = || {
                replication.persistence.aof.is_enabled()
                    && self.fsynced.get() < Some(self.applied.get())
            };
            let offset = until(|| is_behind().then(|| self.applied.get())).await;
            replication.persistence.aof_caught_up().await;
            self.fsynced.set(replication.persistence.aof.is_enabled().then_some(offset));
            self.wanted.set(self.wanted.get().or(Some(offset)));
            replication.core.service.wake();
        }
    }
}
