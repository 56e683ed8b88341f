//! One point in time across all shards, as one stream of bytes, with no fork.
//!
//! A shard task with every shard at hand makes the cut. Each shard then encodes its own keys in small
//! steps, and the service executor reads their chunks as they come: the order of keys in a file is
//! free. One snapshot runs at a time, because an entry has one mark.

mod flow;
pub mod framing;
mod sink;

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use flow::Flow;
use framing::{DataSummary, Facts, RdbTrailer};
use shardis_shard::rdb::{self, Format, Options};
use shardis_shard::{DbIndex, UnixMs};
use sink::Sink;

use super::position::Position;
use super::{Persistence, aof};
use crate::base::clock;
use crate::base::files::TempFile;
use crate::engine::runner::Runner;
use crate::io::service::{Urgency, blocking, until};

const READ_BYTES: usize = 1 << 20;
/// Time for the writes that were admitted before the large keys were listed to reach their shards.
const LARGE_KEY_NOTICE: Duration = Duration::from_millis(3);

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Purpose {
    /// The RDB file.
    Save,
    /// The same after FLUSHALL. Redis has finished that save by its reply, so others wait for it.
    Flush,
    /// The append-only file's base.
    Rewrite,
    /// Replicas' sockets.
    Stream,
}

pub struct Running {
    pub purpose: Purpose,
    pub started_ns: u64,
    pub keys: u64,
    pub keys_saved: u64,
    pub queued_bytes: usize,
    pub is_cancelled: bool,
}

/// The right to take a snapshot.
pub struct SnapshotPermit {
    persistence: &'static Persistence,
    purpose: Purpose,
}

impl SnapshotPermit {
    /// Fails with the purpose of the one that is running.
    pub fn try_new(
        persistence: &'static Persistence,
        purpose: Purpose,
    ) -> Result<Arc<Self>, Purpose> {
        let mut status = persistence.status();
        if let Some(running) = &status.snapshot {
            return Err(running.purpose);
        }
        let started_ns = clock::monotonic_ns();
        status.snapshot = Some(Running {
            purpose,
            started_ns,
            keys: 0,
            keys_saved: 0,
            queued_bytes: 0,
            is_cancelled: false,
        });
        Ok(Arc::new(Self { persistence, purpose }))
    }

    /// Waits until no other snapshot is running, and no load.
    pub async fn await_turn(persistence: &'static Persistence, purpose: Purpose) -> Arc<Self> {
        let is_loading = || persistence.core.admission_flags.raised().is_loading();
        until(|| if is_loading() { None } else { Self::try_new(persistence, purpose).ok() }).await
    }

    /// Ends whichever snapshot is running, and takes its place.
    pub async fn seize(persistence: &'static Persistence, purpose: Purpose) -> Arc<Self> {
        until(|| {
            Self::try_new(persistence, purpose)
                .inspect_err(|&it| persistence.cancel_snapshot(it))
                .ok()
        })
        .await
    }

    fn update<T>(&self, change: impl FnOnce(&mut Running) -> T) -> T {
        change(self.persistence.status().snapshot.as_mut().expect("it is claimed"))
    }

    pub fn is_cancelled(&self) -> bool {
        self.update(|running| running.is_cancelled)
    }
}

impl Drop for SnapshotPermit {
    fn drop(&mut self) {
        self.persistence.status().snapshot = None;
        self.persistence.core.service.wake();
    }
}

impl Persistence {
    /// Ends the running snapshot early, if it has this purpose.
    pub fn cancel_snapshot(&self, purpose: Purpose) {
        if let Some(running) = &mut self.status().snapshot
            && running.purpose == purpose
            && !std::mem::replace(&mut running.is_cancelled, true)
        {
            self.core.service.wake();
        }
    }
}

/// Dropping it before its end abandons it.
pub struct Snapshot {
    flow: Arc<Flow>,
    format: Format,
    pub summary: DataSummary,
    /// Where the cut is in the replication stream, if there is one.
    pub position: Option<Position>,
    cut_time: UnixMs,
    /// What goes before the keys, until it has been read.
    head: Vec<u8>,
    /// The rest of the huge value that is being read.
    spilled: Option<(Arc<File>, Range<u64>)>,
    selected: Option<DbIndex>,
    trailer: RdbTrailer,
}

impl Snapshot {
    /// Makes the cut, and cuts the journal there. `at_cut` runs in that instant, and gives what is
    /// to be done when the journal has been merged so far.
    pub async fn begin<F: FnOnce() + Send + 'static>(
        permit: &Arc<SnapshotPermit>,
        format: Format,
        at_cut: impl FnOnce() -> F + Send + 'static,
    ) -> Self {
        let (persistence, flow) = (permit.persistence, Arc::new(Flow::new(permit.clone())));
        if persistence
            .coordinator
            .ask_all_shards(|runner| persistence.core.large_keys.list(runner.db.shards()))
            .await
        {
            glommio::timer::sleep(LARGE_KEY_NOTICE).await;
        }
        let settings = &persistence.core.config().persistence;
        let (compresses, shared) = (settings.compresses, flow.clone());
        let (give, fed_position) = persistence.core.service.oneshot();
        let stream = *persistence.stream.get().expect("the server has been wired");
        let followed_position = stream.followed_position();
        let cut = move |runner: &mut Runner| {
            let (summary, now) = (DataSummary::take(&runner.db, format), runner.db.now());
            persistence.core.large_keys.list(runner.db.shards());
            for shard in runner.db.shards_mut() {
                let options = Options { format, compresses, memory: *shard.memory_settings() };
                shard.begin_snapshot(Box::new(Sink::new(shared.clone(), shard.id(), options, now)));
            }
            let when_merged = at_cut();
            runner.cut_journal(move || {
                when_merged();
                give(stream.fed_position());
            });
            (summary, now, followed_position())
        };
        let (mut summary, cut_time, followed_position) =
            persistence.coordinator.ask_all_shards(cut).await;
        if format == Format::Commands && settings.has_timestamps {
            summary.preamble.splice(..0, aof::timestamp(cut_time.0 / 1000));
        }
        let position = fed_position.await.or(followed_position);
        permit.update(|running| running.keys = summary.keys);
        let spilling = flow.clone();
        persistence.core.service.spawn(Urgency::Bulk, || spilling.spill_large_values());
        let (head, selected) = (std::mem::take(&mut summary.preamble), summary.selected);
        let trailer = RdbTrailer::new(settings.has_checksum);
        Self { flow, format, summary, position, cut_time, head, spilled: None, selected, trailer }
    }

    /// To be called once, before anything is read.
    pub fn set_facts(&mut self, facts: Facts) {
        if self.format == Format::Rdb {
            self.head.splice(..0, framing::encode_facts(self.cut_time.0 / 1000, facts));
        }
    }

    /// What writes have saved ahead of the reader.
    pub fn queued_bytes(&self) -> usize {
        self.flow.queued_bytes()
    }

    /// The next pieces of what lies between an RDB file's header and its footer. None is the end.
    pub async fn read(&mut self) -> io::Result<Vec<Vec<u8>>> {
        let (mut pieces, mut len) = (Vec::new(), 0);
        pieces.extend(Some(std::mem::take(&mut self.head)).filter(|head| !head.is_empty()));
        while len < READ_BYTES {
            if self.flow.permit.is_cancelled() {
                return Err(io::Error::new(io::ErrorKind::Interrupted, "it was cancelled"));
            }
            // Before looking for a chunk, so that none can come after the end.
            let outcome =
                self.flow.queues().outcome.as_mut().map(|it| std::mem::replace(it, Ok(())));
            let has_ended = outcome.transpose()?.is_some();
            if let Some((file, rest)) = self.spilled.take() {
                let piece = rest.start..rest.end.min(rest.start + READ_BYTES as u64);
                self.spilled = (piece.end < rest.end).then(|| (file.clone(), piece.end..rest.end));
                let mut bytes = vec![0; (piece.end - piece.start) as usize];
                len += bytes.len();
                pieces.push(
                    blocking(move || file.read_exact_at(&mut bytes, piece.start).map(|()| bytes))
                        .await?,
                );
            } else if let Some(chunk) = self.flow.pop() {
                if self.selected.replace(chunk.last_db) != Some(chunk.first_db) {
                    let mut select = Vec::new();
                    framing::write_select(self.format, chunk.first_db, &mut select);
                    pieces.push(select);
                }
                len += chunk.bytes.len();
                pieces.push(chunk.bytes);
                self.spilled = chunk.spilled;
            } else if has_ended || !pieces.is_empty() {
                break;
            } else {
                until(|| (self.flow.has_news() || self.flow.permit.is_cancelled()).then_some(()))
                    .await;
            }
        }
        pieces.iter().for_each(|piece| self.trailer.follow(piece));
        Ok(pieces)
    }

    /// For a reader that cannot go back: the header to start with.
    pub fn header(&self) -> [u8; rdb::HEADER_BYTES] {
        rdb::header(self.summary.version_max)
    }

    /// What follows the last piece, if [`Snapshot::header`] came before the first.
    pub fn footer(mut self) -> Vec<u8> {
        self.take_trailer().footer(self.summary.version_max)
    }

    fn take_trailer(&mut self) -> RdbTrailer {
        std::mem::replace(&mut self.trailer, RdbTrailer::new(false))
    }

    /// Writes it all to a temporary file, in the oldest version that holds the data.
    pub async fn write_to(
        mut self,
        path: PathBuf,
        flushes_as_it_goes: bool,
    ) -> io::Result<TempFile> {
        let mut temp_file = blocking(move || TempFile::create(path, flushes_as_it_goes)).await?;
        let is_rdb = self.format == Format::Rdb;
        let mut pieces = vec![if is_rdb { self.header().into() } else { Vec::new() }];
        while !pieces.is_empty() {
            let write =
                move || pieces.iter().try_for_each(|it| temp_file.append(it)).map(|()| temp_file);
            temp_file = blocking(write).await?;
            pieces = self.read().await?;
        }
        if !is_rdb {
            return Ok(temp_file);
        }
        let (trailer, version) = (self.take_trailer(), self.flow.queues().version);
        blocking(move || trailer.close(&mut temp_file, version).map(|()| temp_file)).await
    }
}

impl Drop for Snapshot {
    fn drop(&mut self) {
        self.flow.abandon();
    }
}
