//! Shards that take commands as a server's do, with a clock that is moved by hand.

use std::hash::{DefaultHasher, Hash as _, Hasher};
use std::sync::Arc;

use shardis_shard::command::{Args, CommandError, OwnedArgs, Protocol, Reply};
use shardis_shard::dict::Keyed;
use shardis_shard::digest::Digest;
use shardis_shard::keyspace::{Entry, Expiry, Reclaim, WaiterId};
use shardis_shard::types::hash::Hash;
use shardis_shard::types::sorted_set::SortedSet;
use shardis_shard::types::stream::Stream;
use shardis_shard::{Db, DbIndex, Limits, Shard, ShardId, ShardMap, UnixMs};

use crate::base::fuzzing::wire::assert_is_one_reply;
use crate::engine::runner::Reach;
use crate::features::persistence::aof::reader::next_entry;
use crate::state::registry::{Handler, Registry};

pub const DATABASES: usize = 2;
const REPLY_BYTES_MAX: usize = 128 << 10;

pub struct Node {
    pub shards: Box<[Box<Shard>]>,
    pub now: UnixMs,
    pub index: DbIndex,
    pub protocol: Protocol,
    pub journal: Vec<(DbIndex, OwnedArgs)>,
    map: Arc<ShardMap>,
}

impl Node {
    pub fn new(shard_count: usize, limits: Limits, expiry: Expiry, now: UnixMs) -> Self {
        let map = Arc::new(ShardMap::contiguous(shard_count));
        let shard = |number| {
            let mut shard = Shard::new(ShardId::new(number), map.clone(), DATABASES, || 0);
            (shard.limits, shard.expiry) = (limits, expiry);
            shard.is_journalling = expiry == Expiry::Remove;
            shard
        };
        let shards = (0..shard_count).map(shard).collect();
        let (index, protocol, journal) = Default::default();
        Self { shards, now, index, protocol, journal, map }
    }

    pub fn db(&mut self) -> Db<'_> {
        let mut db = Db::new(&mut self.shards, self.now);
        db.select(self.index);
        db
    }

    /// Runs a data command on only the shards that routing gives it. There is no reply if it is
    /// refused beforehand, or blocks.
    pub fn run(&mut self, args: &Args) -> Option<Vec<u8>> {
        let command = Registry::get().resolve(args).ok()?;
        let Handler::Data(run) = command.handler else { return None };
        let needed = Reach::of(&command.spec, args, &self.map).shards(args, &self.map);
        let places = || needed.iter().map(ShardId::index);
        let shards = &mut self.shards[places().next().unwrap_or(0)..=places().last().unwrap_or(0)];
        let (mut db, mut out) = (Db::new(shards, self.now), Vec::new());
        let mut reply = Reply::new(&mut out, self.protocol, REPLY_BYTES_MAX);
        db.select(self.index);
        match run(&mut db, args, &mut reply) {
            Err(CommandError::Blocked(wait)) => {
                db.park(WaiterId(0), (&command.spec, run), args, Protocol::Resp2, *wait);
            }
            result => {
                reply.finish(&command.spec, result);
                assert_is_one_reply(&out, self.protocol);
            }
        }
        if take_journal(&mut db, &mut self.journal) {
            self.journal.push((self.index, args.iter().collect()));
        }
        serve_waiters(&mut db, &mut self.journal);
        self.on_all_shards(|db| db.recall_deferred_waiters());
        (!out.is_empty()).then_some(out)
    }

    /// For work that is no command.
    pub fn on_all_shards(&mut self, work: impl FnOnce(&mut Db)) {
        let mut db = Db::new(&mut self.shards, self.now);
        work(&mut db);
        serve_waiters(&mut db, &mut self.journal);
    }

    pub fn work_in_background(&mut self, steps_max: usize) {
        for shard in self.shards.chunks_mut(1) {
            shard[0].tick();
            for _ in 0..steps_max {
                if !shard[0].has_background_work() {
                    break;
                }
                let mut db = Db::new(shard, self.now);
                db.background_step();
                serve_waiters(&mut db, &mut self.journal);
            }
        }
        self.on_all_shards(|db| db.recall_deferred_waiters());
    }

    /// Runs a command that a journal or a snapshot holds, which must succeed.
    pub fn replay(&mut self, index: DbIndex, args: &Args) {
        self.index = index;
        let reply = self.run(args).unwrap_or(b"-no reply".into());
        assert!(!reply.starts_with(b"-"), "{}: {}", spelled(args), reply.escape_ascii());
    }

    /// Every key, expired or not.
    pub fn contents(&mut self) -> Vec<Contents> {
        let (mut db, mut contents) = (self.db(), Vec::new());
        for number in 0..DATABASES as i64 {
            db.select(db.database(number).expect("it is in range"));
            let entries = db.dicts().flat_map(|dict| dict.iter());
            contents.extend(entries.map(|entry| Contents::of(number, entry)));
        }
        contents.sort_unstable();
        contents
    }

    pub fn assert_flushing_frees_all(mut self) {
        self.db().flush(None, Reclaim::InBackground);
        self.work_in_background(usize::MAX);
        assert!(self.shards.iter().all(|shard| shard.entry_bytes() == 0));
    }
}

/// Returns whether the command that has just run is to be journalled as it was sent.
fn take_journal(db: &mut Db, journal: &mut Vec<(DbIndex, OwnedArgs)>) -> bool {
    db.take_journal(|index, encoded| {
        each_command(encoded, |args| journal.push((index, args.iter().collect())))
    })
}

fn serve_waiters(db: &mut Db, journal: &mut Vec<(DbIndex, OwnedArgs)>) {
    let now = db.now();
    let check = |_: &mut Db, _, reply: Vec<u8>| assert_is_one_reply(&reply, Protocol::Resp2);
    db.serve_waiters(|| now, REPLY_BYTES_MAX, check);
    assert!(!take_journal(db, journal));
}

pub fn each_command(mut encoded: &[u8], mut visit: impl FnMut(&Args)) {
    while !encoded.is_empty() {
        let mut spans = Vec::new();
        let (_, len) = next_entry(encoded, &mut spans).ok().flatten().expect("a whole command");
        visit(&Args::new(encoded, &spans));
        encoded = &encoded[len..];
    }
}

pub fn spelled(args: &Args) -> String {
    args.iter().map(|arg| format!("\"{}\" ", arg.escape_ascii())).collect()
}

#[derive(Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Contents {
    /// A key's place, its value and the deadlines.
    pub data: String,
    /// A stream's last ID, groups and pending entries.
    pub progress: String,
}

impl Contents {
    fn of(db: i64, entry: &Entry) -> Self {
        let fields = entry.object::<Hash>().into_iter().flat_map(|it| it.iter(UnixMs(i64::MIN)));
        // An RDB's zero means no deadline, so it is written as the next millisecond.
        let mut deadlines: Vec<_> =
            fields.filter_map(|it| Some((it.deadline?.max(UnixMs(1)), it.name))).collect();
        deadlines.sort_unstable();
        let key = entry.key().escape_ascii();
        let digest = entry.object().map_or_else(|_| Digest::of_value(entry).to_string(), scores);
        Self {
            data: format!("{db} {key} {digest} {:?} {deadlines:?}", entry.deadline()),
            progress: entry.object().map(progress).unwrap_or_default(),
        }
    }
}

/// A listpack drops the sign of a zero, as Redis's does, and a copy may have another encoding.
fn scores(set: &SortedSet) -> String {
    let mut hasher = DefaultHasher::new();
    set.iter().for_each(|it| (&it.name.bytes()[..], (it.score + 0.0).to_bits()).hash(&mut hasher));
    format!("scores {:x}", hasher.finish())
}

fn progress(Stream { log, groups }: &Stream) -> String {
    let mut text = format!("{:?} {:?} {}", log.last_id, log.max_deleted_id, log.entries_added);
    for (name, group) in groups {
        text += &format!("; {}: {:?}", name.escape_ascii(), group.progress.last_delivered);
        for consumer in group.consumers() {
            text += &format!(", {} {}", consumer.name().escape_ascii(), consumer.pending_count());
        }
    }
    text
}
