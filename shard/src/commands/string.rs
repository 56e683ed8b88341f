//! Reading and writing whole strings and their ranges.

use super::expire::set_deadline;
use super::journal::{self, journal};
use super::options::TimeForm;
use crate::UnixMs;
use crate::command::prelude::*;
use crate::keyspace::{KeyEdit, Ttl};
use crate::types::{LongString, grow_buffer};

pub const COMMANDS: &[DataCommand] = &[
    DataCommand::new("get", Exactly(2), get)
        .about(Group::String, "1.0.0", "Reads a string.")
        .syntax("key")
        .flags(&[ReadOnly, Fast])
        .keys(&[KeySpec::at(1, &[Ro, Access])]),
    DataCommand::new("set", AtLeast(3), set)
        .about(Group::String, "1.0.0", "Stores a string, whatever the key held.")
        .syntax("key value [NX | XX] [GET] [EX seconds | PX milliseconds | EXAT unix-seconds | PXAT unix-milliseconds | KEEPTTL]")
        .flags(&[Write, DenyOom, Light])
        .keys(&[KeySpec::at(1, &[Rw, Access, Update, VariableFlags])])
        .key_finder(|args, found| {
            let reads = args.from(3).any(|option| option.is("get"));
            found(1, if reads { &[Rw, Access, Update] } else { &[Ow, Update] });
        }),
    DataCommand::new("setnx", Exactly(3), setnx)
        .about(Group::String, "1.0.0", "Stores a string unless the key exists.")
        .syntax("key value")
        .flags(&[Write, DenyOom, Fast])
        .keys(&[KeySpec::at(1, &[Ow, Insert])]),
    DataCommand::new("setex", Exactly(4), |db, args, reply| set_expiring(db, args, reply, TimeForm::Seconds))
        .about(Group::String, "2.0.0", "Stores a string with a time to live in seconds.")
        .syntax("key seconds value")
        .flags(&[Write, DenyOom, Light])
        .keys(&[KeySpec::at(1, &[Ow, Update])]),
    DataCommand::new("psetex", Exactly(4), |db, args, reply| set_expiring(db, args, reply, TimeForm::Millis))
        .about(Group::String, "2.6.0", "Stores a string with a time to live in milliseconds.")
        .syntax("key milliseconds value")
        .flags(&[Write, DenyOom, Light])
        .keys(&[KeySpec::at(1, &[Ow, Update])]),
    DataCommand::new("getset", Exactly(3), getset)
        .about(Group::String, "1.0.0", "Swaps a string for a new one.")
        .syntax("key value")
        .flags(&[Write, DenyOom, Fast])
        .keys(&[KeySpec::at(1, &[Rw, Access, Update])]),
    DataCommand::new("getdel", Exactly(2), getdel)
        .about(Group::String, "6.2.0", "Reads a string and deletes its key.")
        .syntax("key")
        .flags(&[Write, Fast])
        .keys(&[KeySpec::at(1, &[Rw, Access, Delete])]),
    DataCommand::new("getex", AtLeast(2), getex)
        .about(Group::String, "6.2.0", "Reads a string and changes its TTL.")
        .syntax("key [EX seconds | PX milliseconds | EXAT unix-seconds | PXAT unix-milliseconds | PERSIST]")
        .flags(&[Write, Fast])
        .keys(&[KeySpec::at(1, &[Rw, Access, Update])]),
    DataCommand::new("mget", AtLeast(2), mget)
        .about(Group::String, "1.0.0", "Reads several strings at one instant.")
        .syntax("key [key ...]")
        .flags(&[ReadOnly, Fast])
        .keys(&[KeySpec::rest(1, &[Ro, Access])])
        .route(Route::PerKey { stride: 1, merge: Merge::Concat })
        .tips(&["request_policy:multi_shard"]),
    DataCommand::new("mset", AtLeast(3), mset)
        .about(Group::String, "1.0.1", "Stores several strings at one instant.")
        .syntax("key value [key value ...]")
        .flags(&[Write, DenyOom, Light])
        .keys(&[KeySpec::range(1, -1, 2, &[Ow, Update])])
        .route(Route::PerKey { stride: 2, merge: Merge::Same })
        .tips(&["request_policy:multi_shard", "response_policy:all_succeeded"]),
    DataCommand::new("msetnx", AtLeast(3), msetnx)
        .about(Group::String, "1.0.1", "Stores several strings, or none if any key exists.")
        .syntax("key value [key value ...]")
        .flags(&[Write, DenyOom])
        .keys(&[KeySpec::range(1, -1, 2, &[Ow, Insert])]),
    DataCommand::new("strlen", Exactly(2), strlen)
        .about(Group::String, "2.2.0", "Gives a string's length in bytes.")
        .syntax("key")
        .flags(&[ReadOnly, Fast])
        .keys(&[KeySpec::at(1, &[Ro])]),
    DataCommand::new("append", Exactly(3), append)
        .about(Group::String, "2.0.0", "Adds bytes to the end of a string.")
        .syntax("key value")
        .flags(&[Write, DenyOom, Fast])
        .keys(&[KeySpec::at(1, &[Rw, Insert])]),
    DataCommand::new("getrange", Exactly(4), getrange)
        .about(Group::String, "2.4.0", "Reads part of a string.")
        .syntax("key start end")
        .flags(&[ReadOnly])
        .keys(&[KeySpec::at(1, &[Ro, Access])]),
    DataCommand::new("substr", Exactly(4), getrange)
        .about(Group::String, "1.0.0", "The old name of GETRANGE.")
        .syntax("key start end")
        .flags(&[ReadOnly])
        .keys(&[KeySpec::at(1, &[Ro, Access])]),
    DataCommand::new("setrange", Exactly(4), setrange)
        .about(Group::String, "2.2.0", "Overwrites part of a string, padding it with zeros.")
        .syntax("key offset value")
        .flags(&[Write, DenyOom])
        .keys(&[KeySpec::at(1, &[Rw, Update])]),
];

client_errors! {
    enum StringError {
        NegativeOffset => "ERR offset is out of range",
    }
}

/// The one option of SET or GETEX that concerns the deadline. It may be repeated, but not mixed.
#[derive(Clone, Copy, Default)]
enum TtlOption<'a> {
    #[default]
    Absent,
    /// KEEPTTL for SET, PERSIST for GETEX.
    Keyword,
    Timed(TimeForm, &'a [u8]),
}

impl<'a> TtlOption<'a> {
    fn take_option(
        &mut self,
        option: &[u8],
        keyword: &str,
        rest: &mut impl Iterator<Item = &'a [u8]>,
    ) -> Result<(), ClientError> {
        *self = match (*self, option.one_of(TimeForm::KEYWORDS)) {
            (Self::Absent | Self::Keyword, None) if option.is(keyword) => Self::Keyword,
            (Self::Timed(earlier, _), Some(form)) if earlier != form => {
                return Err(ClientError::Syntax);
            }
            (Self::Absent | Self::Timed(..), Some(form)) => {
                Self::Timed(form, rest.next().ok_or(ClientError::Syntax)?)
            }
            _ => return Err(ClientError::Syntax),
        };
        Ok(())
    }
}

fn parse_deadline(form: TimeForm, amount: &[u8], now: UnixMs) -> CommandResult<UnixMs> {
    match amount.integer()? {
        ..=0 => Err(CommandError::InvalidExpireTime),
        amount => form.deadline(amount, now),
    }
}

/// Replies with the string that a write is about to change.
fn reply_with_old(key: &mut KeyEdit, reply: &mut Reply) -> CommandResult {
    key.count_read();
    reply.text_or_null(key.string()?);
    Ok(reply.ensure_room(0)?)
}

fn get(db: &mut Db, args: &Args, reply: &mut Reply) -> CommandResult {
    let Some(entry) = db.read(&args[1]) else {
        reply.null();
        return Ok(());
    };
    match entry.object() {
        Ok(LongString(bytes)) => reply.shared_bulk(bytes),
        Err(_) => reply.text(entry.string()?),
    }
    Ok(())
}

fn set(db: &mut Db, args: &Args, reply: &mut Reply) -> CommandResult {
    let (mut must_exist, mut wants_old, mut ttl_option) = (None, false, TtlOption::Absent);
    let mut options = args.from(3);
    while let Some(option) = options.next() {
        match option.one_of(&[("nx", false), ("xx", true)]) {
            Some(exists) if must_exist != Some(!exists) => must_exist = Some(exists),
            _ if option.is("get") => wants_old = true,
            _ => ttl_option.take_option(option, "keepttl", &mut options)?,
        }
    }
    let ttl = match ttl_option {
        TtlOption::Absent => Ttl::Clear,
        TtlOption::Keyword => Ttl::Keep,
        TtlOption::Timed(form, amount) => Ttl::Until(parse_deadline(form, amount, db.now())?),
    };
    let mut key = db.edit(&args[1]);
    let allowed = must_exist.is_none_or(|exists| exists == key.exists());
    match (wants_old, allowed) {
        (true, _) => reply_with_old(&mut key, reply)?,
        (false, true) => reply.ok(),
        (false, false) => reply.null(),
    }
    if allowed {
        key.set_argument(args, 2, ttl);
        let is_final_form = args.len() == 3 || (args.len() == 5 && args[3].is("pxat"));
        if !is_final_form {
            journal::string(db, &args[1], &args[2], ttl);
        }
    }
    Ok(())
}

fn setnx(db: &mut Db, args: &Args, reply: &mut Reply) -> CommandResult {
    let mut key = db.edit(&args[1]);
    reply.flag(!key.exists());
    if !key.exists() {
        key.set_argument(args, 2, Ttl::Clear);
    }
    Ok(())
}

fn set_expiring(db: &mut Db, args: &Args, reply: &mut Reply, form: TimeForm) -> CommandResult {
    let ttl = Ttl::Until(parse_deadline(form, &args[2], db.now())?);
    db.edit(&args[1]).set_argument(args, 3, ttl);
    journal::string(db, &args[1], &args[3], ttl);
    reply.ok();
    Ok(())
}

fn getset(db: &mut Db, args: &Args, reply: &mut Reply) -> CommandResult {
    let mut key = db.edit(&args[1]);
    reply_with_old(&mut key, reply)?;
    key.set_argument(args, 2, Ttl::Clear);
    journal::string(db, &args[1], &args[2], Ttl::Clear);
    Ok(())
}

fn getdel(db: &mut Db, args: &Args, reply: &mut Reply) -> CommandResult {
    let mut key = db.edit(&args[1]);
    reply_with_old(&mut key, reply)?;
    if key.remove(Event::Del) {
        journal!(db, "DEL", args[1]);
    }
    Ok(())
}

/// The time is checked only once the key is known to hold a string, as in Redis.
fn getex(db: &mut Db, args: &Args, reply: &mut Reply) -> CommandResult {
    let mut ttl_option = TtlOption::Absent;
    let mut options = args.from(2);
    while let Some(option) = options.next() {
        ttl_option.take_option(option, "persist", &mut options)?;
    }
    let (now, expiry_now) = (db.now(), db.expiry_now());
    let mut key = db.edit(&args[1]);
    reply_with_old(&mut key, reply)?;
    match ttl_option {
        TtlOption::Timed(form, amount) if key.exists() => {
            set_deadline(key, parse_deadline(form, amount, now)?, expiry_now).journal(db, &args[1]);
        }
        TtlOption::Keyword if key.deadline().is_some() => {
            key.set_deadline(None);
            journal!(db, "PERSIST", args[1]);
        }
        _ => {}
    }
    Ok(())
}

fn mget(db: &mut Db, args: &Args, reply: &mut Reply) -> CommandResult {
    if args.len() > 2 {
        db.prefetch(args.from(1));
    }
    reply.array(args.len() - 1);
    for key in args.from(1) {
        reply.text_or_null(db.read_string(key).unwrap_or(None));
    }
    Ok(())
}

fn set_pairs(db: &mut Db, args: &Args) -> CommandResult {
    let pairs = args.pairs(1).ok_or(CommandError::WrongArity)?;
    if pairs.len() > 1 {
        db.prefetch(args.from(1).step_by(2));
    }
    for (key, value) in pairs {
        db.edit(key).set_string(Text::compact(value), Ttl::Clear, Event::Set);
    }
    Ok(())
}

fn mset(db: &mut Db, args: &Args, reply: &mut Reply) -> CommandResult {
    reply.ok();
    set_pairs(db, args)
}

fn msetnx(db: &mut Db, args: &Args, reply: &mut Reply) -> CommandResult {
    let mut pairs = args.pairs(1).ok_or(CommandError::WrongArity)?;
    let all_free = pairs.all(|(key, _)| !db.edit(key).exists());
    reply.flag(all_free);
    if all_free { set_pairs(db, args) } else { Ok(()) }
}

fn strlen(db: &mut Db, args: &Args, reply: &mut Reply) -> CommandResult {
    reply.count(db.read_string(&args[1])?.map_or(0, |text| text.bytes().len()));
    Ok(())
}

fn append(db: &mut Db, args: &Args, reply: &mut Reply) -> CommandResult {
    let len_max = journal::string_len_max(db);
    let mut key = db.edit(&args[1]);
    let Some(len) = key.string()?.map(|text| text.bytes().len()) else {
        key.set_string(Text::compact(&args[2]), Ttl::Clear, Event::Append);
        reply.count(args[2].len());
        return Ok(());
    };
    reply.count(write_at(key, len, &args[2], len_max, Event::Append)?);
    Ok(())
}

fn setrange(db: &mut Db, args: &Args, reply: &mut Reply) -> CommandResult {
    let offset = usize::try_from(args[2].integer()?).map_err(|_| StringError::NegativeOffset)?;
    let len_max = journal::string_len_max(db);
    let key = db.edit(&args[1]);
    let len = key.string()?.map_or(0, |text| text.bytes().len());
    reply.count(if args[3].is_empty() {
        len
    } else {
        write_at(key, offset, &args[3], len_max, Event::SetRange)?
    });
    Ok(())
}

/// Returns the string's new length.
fn write_at(
    key: KeyEdit,
    offset: usize,
    bytes: &[u8],
    len_max: usize,
    event: Event,
) -> Result<usize, ClientError> {
    let end = offset + bytes.len();
    if end > len_max {
        return Err(ClientError::StringTooLong);
    }
    let mut buffer = key.buffer()?;
    grow_buffer(&mut buffer, end);
    buffer[offset..end].copy_from_slice(bytes);
    buffer.changed(event);
    Ok(buffer.len())
}

fn getrange(db: &mut Db, args: &Args, reply: &mut Reply) -> CommandResult {
    let (start, end) = (args[2].integer()?, args[3].integer()?);
    let bytes = db.read_string(&args[1])?.unwrap_or(Text::Bytes(b"")).bytes();
    // Unlike other ranges, one that ends before the string still takes its first byte.
    let reversed = start < 0 && end < 0 && start > end;
    let end = end.max(-(bytes.len() as i64));
    reply.bulk(if reversed {
        b""
    } else {
        &bytes[super::options::index_range(start, end, bytes.len())]
    });
    Ok(())
}
