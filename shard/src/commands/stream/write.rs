//! Changing a stream's entries: XADD, XTRIM, XDEL and XSETID.
//!
//! A trim is journalled as the length that it left, since how far an approximate one goes depends
//! on where a server's nodes happen to end.

use super::ids::{self, NewId};
use super::{count_or_all, reply_id};
use crate::Limits;
use crate::command::prelude::*;
use crate::commands::journal::{self, journal};
use crate::types::stream::{ENTRY_BYTES_MAX, Keep, Precision, Stream, StreamId};

client_errors! {
    enum WriteError {
        TwoThresholds => "ERR syntax error, MAXLEN and MINID options at the same time are not compatible",
        NegativeLength => "ERR The MAXLEN argument must be >= 0.",
        NegativeLimit => "ERR The LIMIT argument must be >= 0.",
        LimitAlone => "ERR syntax error, LIMIT cannot be used without specifying a trimming strategy",
        LimitWhenExact => "ERR syntax error, LIMIT cannot be used without the special ~ option",
        NoThreshold => "ERR syntax error, XTRIM must be called with a trimming strategy",
        ZeroId => "ERR The ID specified in XADD must be greater than 0-0",
        IdTooLow => "ERR The ID specified in XADD is equal or smaller than the target stream top item",
        IdsExhausted => "ERR The stream has exhausted the last possible ID, unable to add more items",
        EntryTooLarge => "ERR Elements are too large to be stored",
        NegativeEntriesAdded => "ERR entries_added must be positive",
        BelowGivenDeleted => "ERR The ID specified in XSETID is smaller than the provided max_deleted_entry_id",
        BelowDeleted => "ERR The ID specified in XSETID is smaller than current max_deleted_entry_id",
        BelowLastEntry => "ERR The ID specified in XSETID is smaller than the target stream top item",
        FewerThanLength => "ERR The entries_added specified in XSETID is smaller than the target stream length",
    }
}

/// MAXLEN or MINID, and LIMIT.
#[derive(Default)]
struct TrimOptions {
    keep: Option<Keep>,
    approximate: bool,
    limit: Option<i64>,
}

impl TrimOptions {
    /// Takes the option that `rest` starts with, if it is one of these, and returns its length.
    #[inline]
    fn take(&mut self, rest: Args) -> CommandResult<Option<usize>> {
        let (Some(word), Some(operand)) = (rest.get(0), rest.get(1)) else { return Ok(None) };
        if word.is("limit") {
            let limit = Some(operand.integer()?).filter(|&limit| limit >= 0);
            self.limit = Some(limit.ok_or(WriteError::NegativeLimit)?);
            return Ok(Some(2));
        }
        if !word.is("maxlen") && !word.is("minid") {
            return Ok(None);
        }
        if self.keep.is_some() {
            return Err(WriteError::TwoThresholds.into());
        }
        let is_marked = rest.len() > 2 && matches!(operand, b"~" | b"=");
        self.approximate = is_marked && operand == b"~";
        let threshold = &rest[1 + usize::from(is_marked)];
        self.keep = Some(if word.is("minid") {
            Keep::From(ids::exact(threshold)?)
        } else {
            Keep::Newest(threshold.integer()?.try_into().map_err(|_| WriteError::NegativeLength)?)
        });
        Ok(Some(2 + usize::from(is_marked)))
    }

    /// Checks that the options go together. `needs_threshold` is for XTRIM.
    fn check(&self, needs_threshold: bool, db: &Db) -> Result<(), WriteError> {
        match (self.keep, self.limit) {
            (None, Some(1..)) => Err(WriteError::LimitAlone),
            (None, _) if needs_threshold => Err(WriteError::NoThreshold),
            // Redis journals an approximate trim as an exact one, but leaves its LIMIT in.
            (_, Some(_)) if !self.approximate && !journal::is_replaying(db) => {
                Err(WriteError::LimitWhenExact)
            }
            _ => Ok(()),
        }
    }

    /// Returns how many entries went. Without a LIMIT, an approximate trim stops after about a
    /// hundred nodes.
    fn apply(&self, stream: &mut Stream, limits: &Limits) -> usize {
        let Some(keep) = self.keep else { return 0 };
        let removed_max = match (self.limit, limits.stream_node_max_entries) {
            (Some(limit), _) => count_or_all(limit),
            (None, 0) => 10_000,
            (None, per_node) => per_node.min(10_000) * 100,
        };
        let precision =
            if self.approximate { Precision::WholeNodes { removed_max } } else { Precision::Exact };
        stream.log.trim(keep, precision)
    }
}

pub fn xadd(db: &mut Db, args: &Args, reply: &mut Reply) -> CommandResult {
    let (mut trim, mut may_create, mut index) = (TrimOptions::default(), true, 2);
    while let Some(word) = args.get(index) {
        index += match trim.take(args.slice(index..))? {
            Some(len) => len,
            None if word.is("nomkstream") => {
                may_create = false;
                1
            }
            None => break,
        };
    }
    let new_id = args.get(index).map(NewId::parse).transpose()?;
    trim.check(false, db)?;
    let new_id = new_id.ok_or(CommandError::WrongArity)?;
    let fields = args.from(index + 1);
    if fields.len() == 0 || fields.len() % 2 == 1 {
        return Err(CommandError::WrongArity);
    }
    if new_id == NewId::Exactly(StreamId::MIN) {
        return Err(WriteError::ZeroId.into());
    }

    let (limits, now_ms) = (db.limits(), db.now().0.cast_unsigned());
    let key = db.edit(&args[1]);
    if !key.exists() && !may_create {
        reply.null();
        return Ok(());
    }
    let mut stream = key.object_or_new::<Stream>()?;
    let log = &mut stream.log;
    let lowest = log.last_id.successor().ok_or(WriteError::IdsExhausted)?;
    let id = new_id.resolve(lowest, now_ms).ok_or(WriteError::IdTooLow)?;
    let field_bytes = fields.clone().map(<[u8]>::len).sum();
    if field_bytes > ENTRY_BYTES_MAX {
        return Err(WriteError::EntryTooLarge.into());
    }
    log.append(id, fields.clone(), field_bytes, &limits);
    stream.changed(Event::XAdd);
    let (removed, len) = (trim.apply(&mut stream, &limits), stream.log.len());
    if removed > 0 {
        stream.changed_by(Event::XTrim, 0);
    }
    drop(stream);
    match removed {
        0 => journal!(db, "XADD", args[1], id.spelled(); fields),
        _ => journal!(db, "XADD", args[1], "MAXLEN", "=", len, id.spelled(); fields),
    }
    reply_id(reply, id);
    Ok(())
}

pub fn xtrim(db: &mut Db, args: &Args, reply: &mut Reply) -> CommandResult {
    let (mut trim, mut index) = (TrimOptions::default(), 2);
    while index < args.len() {
        index += trim.take(args.slice(index..))?.ok_or(ClientError::Syntax)?;
    }
    trim.check(true, db)?;
    let limits = db.limits();
    let (removed, len) = db.edit_as::<Stream>(&args[1])?.map_or((0, 0), |mut stream| {
        let removed = trim.apply(&mut stream, &limits);
        if removed > 0 {
            stream.changed_by(Event::XTrim, removed);
        }
        (removed, stream.log.len())
    });
    if removed > 0 {
        journal!(db, "XTRIM", args[1], "MAXLEN", "=", len);
    }
    reply.count(removed);
    Ok(())
}

pub fn xdel(db: &mut Db, args: &Args, reply: &mut Reply) -> CommandResult {
    let mut deleted = 0;
    if let Some(mut stream) = db.edit_as::<Stream>(&args[1])? {
        deleted = ids::all_exact(args.from(2))?.filter(|&id| stream.log.delete(id)).count();
        if deleted > 0 {
            stream.changed_by(Event::XDel, deleted);
        }
    }
    reply.count(deleted);
    Ok(())
}

pub fn xsetid(db: &mut Db, args: &Args, reply: &mut Reply) -> CommandResult {
    let last_id = ids::exact(&args[2])?;
    let (mut entries_added, mut max_deleted_id) = (None, StreamId::MIN);
    let mut options = args.from(3);
    while let Some(word) = options.next() {
        let operand = options.next().ok_or(ClientError::Syntax)?;
        if word.is("entriesadded") {
            let count = usize::try_from(operand.integer()?);
            entries_added = Some(count.map_err(|_| WriteError::NegativeEntriesAdded)?);
        } else if word.is("maxdeletedid") {
            max_deleted_id = ids::exact(operand)?;
            if last_id < max_deleted_id {
                return Err(WriteError::BelowGivenDeleted.into());
            }
        } else {
            return Err(ClientError::Syntax.into());
        }
    }
    let mut stream = db.edit_as::<Stream>(&args[1])?.ok_or(ClientError::NoSuchKey)?;
    let log = &mut stream.log;
    if last_id < log.max_deleted_id {
        return Err(WriteError::BelowDeleted.into());
    }
    if log.last().is_some_and(|last| last_id < last.id) {
        return Err(WriteError::BelowLastEntry.into());
    }
    if entries_added.is_some_and(|count| count < log.len()) {
        return Err(WriteError::FewerThanLength.into());
    }
    log.last_id = last_id;
    log.entries_added = entries_added.map_or(log.entries_added, |count| count as i64);
    if max_deleted_id != StreamId::MIN {
        log.max_deleted_id = max_deleted_id;
    }
    stream.changed(Event::XSetId);
    reply.ok();
    Ok(())
}
