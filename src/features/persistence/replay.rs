//! Applies a journal that someone wrote: an append-only file, or a primary's stream.
//!
//! Commands go to their shards in batches. A batch is one ticket and holds only whole
//! transactions, so a reader sees no state that the journal's writer did not have.

use std::ops::Range;
use std::sync::Arc;

use shardis_shard::command::{Arg, Args, Flag, Span, quoted};
use shardis_shard::{DbIndex, ShardId};

use super::aof::reader::{self, Entry};
use crate::base::ids::ConnectionKey;
use crate::engine::ordering::Batch;
use crate::engine::runner::{Call, Reach, Runner};
use crate::engine::task_stream::TaskStream;
use crate::state::clients::{Client, Session};
use crate::state::journal::Unit;
use crate::state::registry::{CommandEntry, Registry};

/// A batch holds its shards up for about a quarter of a millisecond.
const BATCH_COMMANDS_MAX: u32 = 2048;

/// What to do about a command that answers with an error.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum OnError {
    Stop,
    /// Old files hold whole scripts, which may have failed the first time too.
    Log,
}

impl OnError {
    fn handle(self, args: &Args, error: &[u8]) -> Result<(), String> {
        let failure = format!("{} failed: {}", describe(args), error.trim_ascii().escape_ascii());
        match self {
            Self::Stop => return Err(failure),
            Self::Log => log::warn!("While replaying, {failure}"),
        }
        Ok(())
    }
}

/// Why a journal cannot be followed further, and where in the input.
pub struct Fault {
    pub offset: usize,
    pub cause: String,
}

/// A command that is still in the input.
struct Parsed {
    command: &'static CommandEntry,
    db: DbIndex,
    bytes: Range<usize>,
    spans: Range<usize>,
}

pub struct Replay {
    session: Session,
    on_error: OnError,
    /// The database after the last command that was consumed.
    pub db: DbIndex,
    /// The same after the last that was parsed.
    parsed_db: DbIndex,
    parsed_len: usize,
    is_in_transaction: bool,
    unit: Vec<Parsed>,
    spans: Vec<Span>,
    per_shard: Vec<Batch>,
    /// Once a command needs several shards, it and the rest of its batch go here.
    joint: Batch,
    batch_len: u32,
    /// The input asked for an acknowledgement of its offset.
    pub wants_ack: bool,
}

impl Replay {
    pub fn new(client: Arc<Client>, db: DbIndex, shards: usize, on_error: OnError) -> Self {
        Self {
            session: Session::new(client, true),
            on_error,
            db,
            parsed_db: db,
            parsed_len: 0,
            is_in_transaction: false,
            unit: Vec::new(),
            spans: Vec::new(),
            per_shard: (0..shards).map(|_| Batch::default()).collect(),
            joint: Batch::default(),
            batch_len: 0,
            wants_ack: false,
        }
    }

    /// Sends off the whole commands and transactions that `input` starts with, and returns their
    /// length. The next call's input starts after them. A fault lies after them too.
    pub fn feed(&mut self, input: &[u8], tasks: &mut TaskStream) -> (usize, Option<Fault>) {
        let (mut consumed, databases) = (0, tasks.coordinator.core.config().databases);
        let fault = loop {
            match self.parse_next(&input[consumed..], databases) {
                Ok(true) if self.is_in_transaction => {}
                Ok(true) => {
                    self.route_unit(&input[consumed..], tasks);
                    consumed += std::mem::take(&mut self.parsed_len);
                    self.db = self.parsed_db;
                }
                Ok(false) => break None,
                Err(fault) => break Some(fault),
            }
        };
        self.send(tasks);
        (consumed, fault)
    }

    /// Returns false if more input is needed.
    #[inline]
    fn parse_next(&mut self, input: &[u8], databases: usize) -> Result<bool, Fault> {
        let (start, first_span) = (self.parsed_len, self.spans.len());
        let parsed = reader::next_entry(&input[start..], &mut self.spans)
            .map_err(|damage| Fault { offset: start + damage.offset, cause: damage.to_string() })?;
        let Some((entry, len)) = parsed else { return Ok(false) };
        self.parsed_len += len;
        let args = Args::new(&input[start..], &self.spans[first_span..]);
        if entry == Entry::Annotation {
            return Ok(true);
        }
        let fault =
            |cause: &str| Fault { offset: start, cause: format!("{cause}: {}", describe(&args)) };
        if args[0].is("replconf") {
            self.wants_ack |= args.get(1).is_some_and(|option| option.is("getack"));
            return Ok(true);
        }
        let command = Registry::get()
            .resolve(&args)
            .map_err(|_| fault("unknown command or wrong number of arguments"))?;
        match command.spec.name {
            _ if command.needs_shards() || command.spec.name.starts_with("script|") => {
                let (bytes, spans) = (start..start + len, first_span..self.spans.len());
                self.unit.push(Parsed { command, db: self.parsed_db, bytes, spans });
            }
            "select" => {
                let db = args[1].integer().ok().and_then(|number| DbIndex::new(number, databases));
                self.parsed_db = db.ok_or_else(|| fault("no such database; raise `databases`"))?;
            }
            "multi" if !self.is_in_transaction => self.is_in_transaction = true,
            "exec" if self.is_in_transaction => self.is_in_transaction = false,
            "ping" => {}
            _ => return Err(fault("a command that has no place here")),
        }
        Ok(true)
    }

    #[inline]
    fn route_unit(&mut self, input: &[u8], tasks: &mut TaskStream) {
        let (commands, spans) = (std::mem::take(&mut self.unit), std::mem::take(&mut self.spans));
        let args_of = |it: &Parsed| Args::new(&input[it.bytes.clone()], &spans[it.spans.clone()]);
        let map = &tasks.coordinator.core.map;
        let owner_of = |it: &Parsed| match Reach::of(&it.command.spec, &args_of(it), map) {
            // Its primary may have let it reach any key, and its library may not be loaded yet.
            _ if it.command.spec.has(Flag::RunsScript) => None,
            Reach::One(owner) => Some(owner),
            Reach::Any => Some(ShardId::default()),
            _ => None,
        };
        let only_owner = if let [only] = &commands[..] { owner_of(only) } else { None };
        let is_joint = !self.joint.is_empty()
            || (only_owner.is_none() && commands.iter().any(|it| owner_of(it).is_none()));
        if is_joint && self.joint.is_empty() {
            self.send(tasks);
        }
        let unit = Unit(self.batch_len);
        for parsed in &commands {
            let (command, args) = (parsed.command, args_of(parsed));
            let batch = match only_owner.or_else(|| owner_of(parsed)).filter(|_| !is_joint) {
                Some(owner) => &mut self.per_shard[owner.index()],
                None => &mut self.joint,
            };
            let call = Call::new(command, &args, ConnectionKey::NONE, &self.session);
            let call = Call { db: parsed.db, is_inner: true, ..call };
            batch.push_replayed(&self.session.client, &call, self.batch_len, unit, &args);
            self.batch_len = self.batch_len.saturating_add(1);
        }
        (self.unit, self.spans) = (commands, spans);
        self.unit.clear();
        self.spans.clear();
        if self.batch_len >= BATCH_COMMANDS_MAX {
            self.send(tasks);
        }
    }

    fn send(&mut self, tasks: &mut TaskStream) {
        let on_error = self.on_error;
        let work = |batch: &mut Batch| {
            let mut batch = batch.take();
            move |runner: &mut Runner| {
                batch.replay(runner, |args, error| on_error.handle(args, error))
            }
        };
        let filled = self.per_shard.iter_mut().enumerate().filter(|(_, it)| !it.is_empty());
        tasks.on_shards(filled.map(|(shard, batch)| (ShardId::new(shard), work(batch))));
        if !self.joint.is_empty() {
            tasks.on_all_shards(work(&mut self.joint));
        }
        self.batch_len = 0;
    }
}

/// A command's name and its first argument, fit for the log.
fn describe(args: &Args) -> String {
    let words = args.iter().take(2).map(|word| quoted(word, 64).escape_ascii().to_string());
    format!("'{}'", words.collect::<Vec<_>>().join(" "))
}
