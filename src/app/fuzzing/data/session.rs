//! One input's commands, with time, background work, eviction and snapshots between them.
//!
//! A second node replays the journal a day later, under other limits. It must end up the same.

use shardis_shard::command::{Args, Protocol};
use shardis_shard::keyspace::{Expiry, Footprint, MemorySettings, Policy};
use shardis_shard::rdb::Format;
use shardis_shard::{DbIndex, Limits, UnixMs};

use super::grammar::{GRAMMARS, KEY_KINDS, filling};
use super::node::{DATABASES, Node, spelled};
use super::snapshot::Snapshot;
use crate::base::fuzzing::{Choices, trace};

const START: UnixMs = UnixMs(4_000_000_000_000);
const DAY_MS: i64 = 86_400_000;

/// The first byte of a step that fills a key.
pub const FILL: u8 = 0;
/// The first byte of a step that runs a command. So is any higher one.
pub const COMMAND: u8 = 8;

pub struct Session {
    pub origin: Node,
    replica: Node,
    snapshot: Option<Snapshot>,
    /// What DUMP last gave.
    payload: Vec<u8>,
}

/// Limits that put values of a few items on either side of each.
fn limits(choices: &mut Choices) -> Limits {
    let (entries, value) = (choices.one_of([4, 0, 128, 512]), choices.one_of([64, 2, 10_000]));
    Limits {
        proto_max_bulk_len: 64 << 10,
        hash_max_listpack_entries: entries,
        hash_max_listpack_value: value,
        set_max_intset_entries: choices.one_of([6, 0, 512]),
        set_max_listpack_entries: entries,
        set_max_listpack_value: value,
        zset_max_listpack_entries: entries,
        zset_max_listpack_value: value,
        list_max_listpack_size: choices.one_of([3, -1, 1, 0, 40, -2]),
        list_compress_depth: choices.below(3),
        list_lone_element_bytes: choices.one_of([0, 60]),
        stream_node_max_bytes: choices.one_of([4096, 0, 50]),
        stream_node_max_entries: choices.one_of([3, 0, 1, 100]),
        hll_sparse_max_bytes: choices.one_of([3000, 40]),
        rdb_compression: choices.flag(),
    }
}

impl Session {
    pub fn new(choices: &mut Choices) -> Self {
        fastrand::seed(1);
        let limits = limits(choices);
        trace(|| format!("{limits:?}"));
        let mut origin = Node::new(1 + choices.below(2), limits, Expiry::Remove, START);
        origin.protocol = choices.one_of([Protocol::Resp2, Protocol::Resp3]);
        let (&(_, policy), is_lazy) = (choices.among(Policy::NAMED), choices.flag());
        for shard in &mut origin.shards {
            shard.configure_memory(MemorySettings {
                limit_bytes: 1 << 20,
                policy,
                lazy_eviction: is_lazy,
                lazy_expire: is_lazy,
                lazy_server_del: is_lazy,
                lazy_user_del: is_lazy,
                defrag_ignore_bytes: 0,
                ..MemorySettings::default()
            });
        }
        // This one limit decides the bytes of a value.
        let usual =
            Limits { hll_sparse_max_bytes: limits.hll_sparse_max_bytes, ..Limits::default() };
        let replica = Node::new(1, usual, Expiry::Ignore, UnixMs(START.0 + DAY_MS));
        Self { origin, replica, snapshot: None, payload: Vec::new() }
    }

    pub fn run(&mut self, args: &Args) -> Vec<u8> {
        trace(|| spelled(args));
        let reply = self.origin.run(args).unwrap_or_default();
        trace(|| format!("    {}", reply[..reply.len().min(200)].escape_ascii()));
        if &args[0] == b"dump"
            && let Some(header_len) = memchr::memchr(b'\n', &reply)
            && let Some(payload) = reply[header_len + 1..].strip_suffix(b"\r\n")
        {
            self.payload = payload.into();
        }
        reply
    }

    pub fn step(&mut self, choices: &mut Choices) {
        let (origin, action) = (&mut self.origin, choices.byte());
        if (2..COMMAND).contains(&action) {
            trace(|| format!("action {action} with {:?}", choices.0));
        }
        match action {
            FILL | 1 => {
                let commands = filling(choices.below(KEY_KINDS.len()), choices);
                commands.iter().for_each(|command| _ = self.run(&command.args()));
            }
            2 => origin.now.0 += choices.one_of([1, 10, 100, 2000, 600_000]),
            3 => origin.work_in_background(1 + choices.below(8)),
            4 => {
                let index = DbIndex::new(choices.below(DATABASES) as i64, DATABASES);
                origin.index = index.expect("it is in range");
            }
            5 => {
                let (place, now) = (choices.below(origin.shards.len()), origin.now);
                origin.shards[place].offer(now);
                origin.on_all_shards(|db| db.make_room(place, 1));
            }
            6 => {
                let wasted_bytes = usize::from(choices.byte()) << 16;
                for shard in &mut origin.shards {
                    shard.set_crowded(choices.flag());
                    shard.plan_defrag(Footprint { used_bytes: 1 << 20, wasted_bytes });
                }
            }
            7 if self.snapshot.is_none() => {
                let format = choices.one_of([Format::Rdb, Format::Commands]);
                self.snapshot = Some(Snapshot::begin(origin, format));
            }
            7 => origin.shards.iter_mut().for_each(|shard| shard.snapshot_step()),
            COMMAND.. => {
                let command = choices.among(&GRAMMARS).spell(choices, &self.payload);
                self.run(&command.args());
            }
        }
    }

    pub fn check_snapshot(&mut self, format: Format) {
        let snapshot = self.snapshot.take();
        let snapshot = snapshot.unwrap_or_else(|| Snapshot::begin(&mut self.origin, format));
        snapshot.finish(&mut self.origin, self.replica.shards[0].limits);
    }

    pub fn check_journal(&mut self) {
        for (index, command) in std::mem::take(&mut self.origin.journal) {
            trace(|| format!("journalled in {}: {}", index.get(), spelled(&command.args())));
            self.replica.replay(index, &command.args());
        }
        assert_eq!(self.origin.contents(), self.replica.contents(), "the journal gives other data");
    }

    pub fn finish(mut self) {
        self.check_snapshot(Format::Rdb);
        self.check_journal();
        self.origin.assert_flushing_frees_all();
    }
}
