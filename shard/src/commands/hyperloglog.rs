//! Counting distinct elements, approximately, in a string of at most 12 KiB.

use crate::command::prelude::*;
use crate::command::quoted;
use crate::keyspace::{Edit, Expiry, KeyEdit};
use crate::types::hyperloglog::{Corrupt, Form, HyperLogLog, Union, self_test, sparse};

pub const COMMANDS: &[DataCommand] = &[
    DataCommand::new("pfadd", AtLeast(2), pfadd)
        .about(Group::HyperLogLog, "2.8.9", "Adds elements to a HyperLogLog.")
        .syntax("key [element ...]")
        .flags(&[Write, DenyOom, Fast])
        .keys(&[KeySpec::at(1, &[Rw, Insert])]),
    DataCommand::new("pfcount", AtLeast(2), pfcount)
        .about(Group::HyperLogLog, "2.8.9", "Estimates the distinct elements in HyperLogLogs.")
        .syntax("key [key ...]")
        .flags(&[ReadOnly, Journalled])
        .keys(&[KeySpec::rest(1, &[Rw, Access])]),
    DataCommand::new("pfmerge", AtLeast(2), pfmerge)
        .about(Group::HyperLogLog, "2.8.9", "Adds to a HyperLogLog all that others have seen.")
        .syntax("destination [source ...]")
        .flags(&[Write, DenyOom])
        .keys(&[KeySpec::at(1, &[Rw, Access, Insert]), KeySpec::rest(2, &[Ro, Access])]),
    DataCommand::new("pfdebug", Exactly(3), pfdebug)
        .about(Group::HyperLogLog, "2.8.9", "Shows or changes how a HyperLogLog is encoded.")
        .syntax("<GETREG | DECODE | ENCODING | TODENSE> key")
        .flags(&[Write, DenyOom, Admin])
        .keys(&[KeySpec::at(2, &[Rw, Access])]),
    DataCommand::new("pfselftest", Exactly(1), pfselftest)
        .about(Group::HyperLogLog, "2.8.9", "Checks the HyperLogLog code on generated elements.")
        .flags(&[Admin]),
];

client_errors! {
    enum HyperLogLogError {
        NotSketch => "WRONGTYPE Key is not a valid HyperLogLog string value.",
        Corrupt => "INVALIDOBJ Corrupted HLL object detected",
        NoKey => "ERR The specified key does not exist",
        NotSparse => "ERR HLL encoding is not sparse",
    }
}

impl From<Corrupt> for CommandError {
    fn from(Corrupt: Corrupt) -> Self {
        HyperLogLogError::Corrupt.into()
    }
}

fn sketch_of(text: Text<'_>) -> Result<HyperLogLog<&[u8]>, HyperLogLogError> {
    let Text::Bytes(bytes) = text else { return Err(HyperLogLogError::NotSketch) };
    HyperLogLog::new(bytes).ok_or(HyperLogLogError::NotSketch)
}

/// The key's string, made a sketch if it is new. One that is not a sketch keeps its encoding.
fn open<'a, 'k>(key: KeyEdit<'a, 'k>) -> CommandResult<Edit<'a, 'k, Vec<u8>>> {
    key.string()?.map(sketch_of).transpose()?;
    let mut buffer = key.buffer()?;
    if buffer.is_new() {
        HyperLogLog::empty(&mut buffer);
    }
    Ok(buffer)
}

fn opened(buffer: &mut Vec<u8>) -> HyperLogLog<&mut Vec<u8>> {
    HyperLogLog::new(buffer).expect("checked by `open`")
}

fn pfadd(db: &mut Db, args: &Args, reply: &mut Reply) -> CommandResult {
    let sparse_bytes_max = db.limits().hll_sparse_max_bytes;
    let mut buffer = open(db.edit(&args[1]))?;
    let mut changes = usize::from(buffer.is_new());
    let mut sketch = opened(&mut buffer);
    let mut added = 0;
    let outcome = args.from(2).try_for_each(|element| {
        changes += usize::from(sketch.add(element, sparse_bytes_max)?);
        added += 1;
        Ok::<_, Corrupt>(())
    });
    if changes > 0 {
        sketch.mark_stale();
        if outcome.is_ok() {
            buffer.changed_by(Event::PfAdd, changes);
        } else {
            // Elements added before a corrupt run was met stay added, and a replay must not fail.
            buffer.changed_quietly(changes);
            drop(buffer);
            db.journal_as(args.slice(0..2 + added).iter());
        }
    }
    reply.flag(changes > 0);
    Ok(outcome?)
}

/// Fills `union` from every key of the command. Returns whether any was dense.
fn unite(db: &mut Db, args: &Args, union: &mut Union) -> CommandResult<bool> {
    let mut any_dense = false;
    for key in args.from(1) {
        if let Some(sketch) = db.read_string(key)?.map(sketch_of).transpose()? {
            any_dense |= sketch.form() == Form::Dense;
            union.include(&sketch)?;
        }
    }
    Ok(any_dense)
}

fn pfcount(db: &mut Db, args: &Args, reply: &mut Reply) -> CommandResult {
    reply.integer(if args.len() == 2 {
        count_one(db, &args[1])?
    } else {
        let mut union = Union::default();
        unite(db, args, &mut union)?;
        union.estimate()
    });
    Ok(())
}

/// Keeps the estimate in the string's header, for the next call. A replica leaves that to its
/// primary, or their strings would differ.
fn count_one(db: &mut Db, key: &[u8]) -> CommandResult<i64> {
    let keeps_estimate = db.shards()[0].expiry != Expiry::Hide;
    let mut key = db.edit(key);
    key.count_read();
    if !key.exists() {
        return Ok(0);
    }
    let mut buffer = open(key)?;
    let mut sketch = opened(&mut buffer);
    if let Some(estimate) = sketch.cached_estimate() {
        return Ok(estimate);
    }
    let estimate = sketch.estimate()?;
    if keeps_estimate {
        sketch.cache(estimate);
        buffer.changed(Event::Silent);
    }
    Ok(estimate)
}

fn pfmerge(db: &mut Db, args: &Args, reply: &mut Reply) -> CommandResult {
    let sparse_bytes_max = db.limits().hll_sparse_max_bytes;
    let mut union = Union::default();
    let any_dense = unite(db, args, &mut union)?;
    let mut buffer = open(db.edit(&args[1]))?;
    let mut sketch = opened(&mut buffer);
    if any_dense {
        sketch.make_dense()?;
    }
    sketch.absorb(&union, sparse_bytes_max)?;
    sketch.mark_stale();
    buffer.changed(Event::PfAdd);
    reply.ok();
    Ok(())
}

fn pfdebug(db: &mut Db, args: &Args, reply: &mut Reply) -> CommandResult {
    let key = db.edit(&args[2]);
    if !key.exists() {
        return Err(HyperLogLogError::NoKey.into());
    }
    let mut buffer = open(key)?;
    let mut sketch = opened(&mut buffer);
    let old_form = sketch.form();
    match &args[1] {
        word if word.is("getreg") => {
            sketch.make_dense()?;
            let mut union = Union::default();
            union.include(&sketch)?;
            reply.array(union.ranks().len());
            union.ranks().iter().for_each(|&rank| reply.count(rank.into()));
        }
        word if word.is("decode") => match old_form {
            Form::Dense => return Err(HyperLogLogError::NotSparse.into()),
            Form::Sparse => reply.bulk(describe_runs(sketch.body(), reply)?.trim_ascii_end()),
        },
        word if word.is("encoding") => {
            reply.simple(if old_form == Form::Dense { "dense" } else { "sparse" });
        }
        word if word.is("todense") => reply.flag(sketch.make_dense()?),
        word => {
            let word = quoted(word, usize::MAX);
            return Err(CommandError::worded(&[b"ERR Unknown PFDEBUG subcommand '", word, b"'"]));
        }
    }
    if sketch.form() != old_form {
        buffer.changed_quietly(1);
    }
    Ok(())
}

fn describe_runs(body: &[u8], reply: &Reply) -> Result<Vec<u8>, ClientError> {
    let mut text = Vec::new();
    for sparse::Run { rank, len, encoded_bytes } in sparse::runs(body) {
        let description = match (rank, encoded_bytes) {
            (0, 1) => format!("z:{len} "),
            (0, _) => format!("Z:{len} "),
            _ => format!("v:{rank},{len} "),
        };
        text.extend(description.bytes());
        reply.ensure_room(text.len())?;
    }
    Ok(text)
}

fn pfselftest(_: &mut Db, _: &Args, reply: &mut Reply) -> CommandResult {
    self_test().map_err(|failure| format!("TESTFAILED {failure}"))?;
    reply.ok();
    Ok(())
}
