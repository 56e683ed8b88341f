//! Reading the fields of a hash.

use super::{READ, reply_value};
use crate::UnixMs;
use crate::command::DataHandler;
use crate::command::prelude::*;
use crate::commands::random::{self, Count, Population};
use crate::commands::scan::{ScanOptions, Scanned, parse_cursor, reply_cursor};
use crate::types::hash::{Field, Hash, StoredField};

const MEASURED: &[KeySpec] = &[KeySpec::at(1, &[Ro])];

const fn lister(name: &'static str, summary: &'static str, run: DataHandler) -> DataCommand {
    DataCommand::new(name, Exactly(2), run)
        .about(Group::Hash, "2.0.0", summary)
        .syntax("key")
        .flags(&[ReadOnly, Light])
        .keys(READ)
        .tips(&["nondeterministic_output_order"])
}

pub const COMMANDS: &[DataCommand] = &[
    DataCommand::new("hget", Exactly(3), hget)
        .about(Group::Hash, "2.0.0", "Reads a field.")
        .syntax("key field")
        .flags(&[ReadOnly, Fast])
        .keys(READ),
    DataCommand::new("hmget", AtLeast(3), hmget)
        .about(Group::Hash, "2.0.0", "Reads several fields.")
        .syntax("key field [field ...]")
        .flags(&[ReadOnly, Fast])
        .keys(READ),
    DataCommand::new("hexists", Exactly(3), hexists)
        .about(Group::Hash, "2.0.0", "Tells whether a hash has a field.")
        .syntax("key field")
        .flags(&[ReadOnly, Fast])
        .keys(MEASURED),
    DataCommand::new("hstrlen", Exactly(3), hstrlen)
        .about(Group::Hash, "3.2.0", "Gives the length of a field's value in bytes.")
        .syntax("key field")
        .flags(&[ReadOnly, Fast])
        .keys(MEASURED),
    DataCommand::new("hlen", Exactly(2), hlen)
        .about(Group::Hash, "2.0.0", "Counts a hash's fields.")
        .syntax("key")
        .flags(&[ReadOnly, Fast])
        .keys(MEASURED),
    lister("hgetall", "Lists a hash's fields with their values.", |db, args, reply| {
        list(db, args, reply, Part::Both)
    }),
    lister("hkeys", "Lists the names of a hash's fields.", |db, args, reply| {
        list(db, args, reply, Part::Name)
    }),
    lister("hvals", "Lists the values of a hash's fields.", |db, args, reply| {
        list(db, args, reply, Part::Value)
    }),
    DataCommand::new("hrandfield", AtLeast(2), hrandfield)
        .about(Group::Hash, "6.2.0", "Gives fields at random; a negative count allows repeats.")
        .syntax("key [count [WITHVALUES]]")
        .flags(&[ReadOnly])
        .keys(READ)
        .tips(&["nondeterministic_output"]),
    DataCommand::new("hscan", AtLeast(3), hscan)
        .about(Group::Hash, "2.8.0", "Walks a hash's fields, a few in each call.")
        .syntax("key cursor [MATCH pattern] [COUNT count] [NOVALUES]")
        .flags(&[ReadOnly])
        .keys(READ)
        .tips(&["nondeterministic_output"]),
];

/// What a reply shows of each field.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Part {
    Name,
    Value,
    Both,
}

impl Part {
    fn write(self, field: Field, reply: &mut Reply) {
        if self != Self::Value {
            reply.bulk(field.name);
        }
        if self != Self::Name {
            reply.bulk(field.value);
        }
    }
}

/// The fields of a hash that have not expired by some moment.
#[derive(Clone, Copy)]
struct LiveFields<'a>(&'a Hash, UnixMs);

impl<'a> Population for LiveFields<'a> {
    type Element = Field<'a>;

    fn size(self) -> usize {
        self.0.len()
    }

    fn draws_quickly(self) -> bool {
        self.0.dict().is_some()
    }

    fn draw(self) -> Option<Field<'a>> {
        self.0.random().filter(|field| field.is_live(self.1))
    }

    fn list(self) -> Vec<Field<'a>> {
        self.0.iter(self.1).collect()
    }

    fn identity(field: Field) -> u64 {
        field.name.as_ptr().addr() as u64
    }
}

fn hget(db: &mut Db, args: &Args, reply: &mut Reply) -> CommandResult {
    let now = db.expiry_now();
    reply_value(db.read_hash(&args[1], [&args[2]])?, &args[2], now, reply);
    Ok(())
}

fn hmget(db: &mut Db, args: &Args, reply: &mut Reply) -> CommandResult {
    let now = db.expiry_now();
    let hash = db.read_hash(&args[1], args.from(2))?;
    reply.array(args.len() - 2);
    args.from(2).for_each(|name| reply_value(hash, name, now, reply));
    Ok(())
}

fn named_field<'d>(db: &'d mut Db, args: &Args) -> Result<Option<Field<'d>>, ClientError> {
    let now = db.expiry_now();
    Ok(db.read_hash(&args[1], [&args[2]])?.and_then(|hash| hash.get(&args[2], now)))
}

fn hexists(db: &mut Db, args: &Args, reply: &mut Reply) -> CommandResult {
    reply.flag(named_field(db, args)?.is_some());
    Ok(())
}

fn hstrlen(db: &mut Db, args: &Args, reply: &mut Reply) -> CommandResult {
    reply.count(named_field(db, args)?.map_or(0, |field| field.value.len()));
    Ok(())
}

fn hlen(db: &mut Db, args: &Args, reply: &mut Reply) -> CommandResult {
    reply.count(db.read_hash(&args[1], [])?.map_or(0, Hash::len));
    Ok(())
}

fn list(db: &mut Db, args: &Args, reply: &mut Reply, part: Part) -> CommandResult {
    let (now, empty) = (db.expiry_now(), Hash::default());
    let hash = db.read_hash(&args[1], [])?.unwrap_or(&empty);
    let header = if part == Part::Both { Reply::map } else { Reply::array };
    let body =
        |reply: &mut Reply| hash.iter(now).inspect(|&field| part.write(field, reply)).count();
    if hash.has_expired_fields(now) {
        reply.counted(header, body);
    } else {
        header(reply, hash.len());
        body(reply);
    }
    Ok(())
}

fn hrandfield(db: &mut Db, args: &Args, reply: &mut Reply) -> CommandResult {
    let (now, request) =
        (db.expiry_now(), Count::parse_with_option(args.slice(2..), "withvalues")?);
    let fields = db.read_hash(&args[1], [])?.map(|hash| LiveFields(hash, now));
    match (fields, request) {
        (_, None) => {
            let field = fields.and_then(|fields| random::repeating(fields).next());
            reply.text_or_null(field.map(|field| Text::Bytes(field.name)));
        }
        (None, Some(_)) => reply.array(0),
        (Some(fields), Some((count, with_values))) => {
            let part = if with_values { Part::Both } else { Part::Name };
            let nested = with_values && reply.is_resp3();
            let width = if with_values && !nested { 2 } else { 1 };
            random::reply_sample(fields, count, width, reply, |reply, field| {
                if nested {
                    reply.array(2);
                }
                part.write(field, reply);
            })?;
        }
    }
    Ok(())
}

fn hscan(db: &mut Db, args: &Args, reply: &mut Reply) -> CommandResult {
    let (now, cursor) = (db.expiry_now(), parse_cursor(&args[2])?);
    let Some(hash) = db.read_hash(&args[1], [])? else {
        reply_cursor(0, reply);
        reply.array(0);
        return Ok(());
    };
    let options = ScanOptions::parse(args.from(3), Scanned::Fields)?;
    let (cursor, fields): (_, Vec<_>) = match hash.dict() {
        Some(dict) => {
            let (cursor, stored) = options.walk(dict, cursor);
            let fields = stored.into_iter().map(StoredField::field);
            (cursor, fields.filter(|field| field.is_live(now)).collect())
        }
        None => (0, hash.iter(now).filter(|field| options.selects(field.name)).collect()),
    };
    let (part, width) = if options.no_values { (Part::Name, 1) } else { (Part::Both, 2) };
    reply_cursor(cursor, reply);
    reply.array(fields.len() * width);
    fields.into_iter().for_each(|field| part.write(field, reply));
    Ok(())
}
