//! What a connection keeps between MULTI and EXEC, and between WATCH and EXEC.

use std::collections::{BTreeMap, HashSet};
use std::ops::Range;

use shardis_shard::DbIndex;
use shardis_shard::command::{Args, OwnedArgs, Span};
use shardis_shard::keyspace::WatchFlag;

use crate::state::registry::CommandEntry;

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Phase {
    #[default]
    Queueing,
    /// A command could not be queued, so EXEC will refuse.
    Spoiled,
    /// EXEC has been accepted, and the connection's thread sends the commands off.
    Executing,
}

struct Queued {
    command: &'static CommandEntry,
    /// Where its spans count from.
    base: usize,
    spans: Range<usize>,
}

#[derive(Default)]
pub struct Transaction {
    pub phase: Phase,
    queued: Vec<Queued>,
    bytes: Vec<u8>,
    spans: Vec<Span>,
    /// By index, the errors that EXEC gives in place of commands that may not run.
    pub refusals: BTreeMap<usize, Vec<u8>>,
    /// Its EXEC, which monitors see after its commands.
    pub unshown_exec: Option<Box<(&'static CommandEntry, OwnedArgs)>>,
}

impl Transaction {
    pub fn new() -> Self {
        // Room for a typical one, which then never reallocates.
        Self {
            phase: Phase::Queueing,
            queued: Vec::with_capacity(4),
            bytes: Vec::with_capacity(256),
            spans: Vec::with_capacity(16),
            refusals: BTreeMap::new(),
            unshown_exec: None,
        }
    }

    pub fn queue(&mut self, command: &'static CommandEntry, args: &Args) {
        let (bytes, spans) = args.parts();
        self.queued.push(Queued {
            command,
            base: self.bytes.len(),
            spans: self.spans.len()..self.spans.len() + spans.len(),
        });
        self.bytes.extend_from_slice(bytes);
        self.spans.extend_from_slice(spans);
    }

    pub fn commands(
        &self,
    ) -> impl ExactSizeIterator<Item = (&'static CommandEntry, Args<'_>)> + Clone {
        self.queued.iter().map(|queued| {
            (
                queued.command,
                Args::new(&self.bytes[queued.base..], &self.spans[queued.spans.clone()]),
            )
        })
    }

    /// The commands that EXEC has not refused.
    pub fn admitted(&self) -> impl Iterator<Item = (&'static CommandEntry, Args<'_>)> {
        let is_admitted = |(index, _): &(usize, _)| !self.refusals.contains_key(index);
        self.commands().enumerate().filter(is_admitted).map(|(_, command)| command)
    }

    /// This counts toward the query buffer limit.
    pub fn bytes(&self) -> usize {
        self.bytes.len() + size_of_val(&self.spans[..]) + size_of_val(&self.queued[..])
    }
}

#[derive(Default)]
pub struct Watch {
    pub flag: WatchFlag,
    pub keys: HashSet<(DbIndex, Box<[u8]>)>,
}
