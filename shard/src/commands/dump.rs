//! A value as a payload that another server, of any make, can restore.

use super::journal::journal;
use crate::command::prelude::*;
use crate::rdb::{self, StringBuffer, Value};
use crate::{UnixMs, keyspace};

const fn restorer(name: &'static str) -> DataCommand {
    DataCommand::new(name, AtLeast(4), restore)
        .syntax("key ttl payload [REPLACE] [ABSTTL] [IDLETIME seconds] [FREQ frequency]")
        .categories(&[Category::Keyspace, Category::Dangerous])
        .keys(RESTORED)
}

const RESTORED: &[KeySpec] = &[KeySpec::at(1, &[Ow, Update])];

pub const COMMANDS: &[DataCommand] = &[
    DataCommand::new("dump", Exactly(2), dump)
        .about(Group::Generic, "2.6.0", "Returns a key's value as a payload for RESTORE.")
        .syntax("key")
        .flags(&[ReadOnly])
        .keys(&[KeySpec::at(1, &[Ro, Access])])
        .tips(&["nondeterministic_output"]),
    restorer("restore")
        .about(Group::Generic, "2.6.0", "Makes a key from a payload of DUMP.")
        .flags(&[Write, DenyOom]),
    restorer("restore-asking")
        .about(Group::Server, "3.0.0", "RESTORE, as MIGRATE sends it within a cluster.")
        .flags(&[Write, DenyOom, Asking]),
];

client_errors! {
    enum RestoreError {
        KeyExists => "BUSYKEY Target key name already exists.",
        NegativeTtl => "ERR Invalid TTL value, must be >= 0",
        NegativeIdleTime => "ERR Invalid IDLETIME value, must be >= 0",
        FrequencyOutOfRange => "ERR Invalid FREQ value, must be >= 0 and <= 255",
        Footer => "ERR DUMP payload version or checksum are wrong",
        Body => "ERR Bad data format",
    }
}

fn dump(db: &mut Db, args: &Args, reply: &mut Reply) -> CommandResult {
    let compresses = db.limits().rdb_compression;
    match db.read(&args[1]) {
        Some(entry) => reply.bulk(&rdb::dump(entry, compresses)),
        None => reply.null(),
    }
    Ok(())
}

#[derive(Default)]
struct Options {
    replaces: bool,
    is_absolute: bool,
    access: Option<keyspace::Access>,
}

impl Options {
    fn parse(args: &Args) -> CommandResult<Self> {
        use keyspace::Access::{Frequency, IdleSeconds};
        let (mut options, mut words) = (Self::default(), args.from(4));
        while let Some(word) = words.next() {
            let mut operand = || words.next().ok_or(ClientError::Syntax)?.integer();
            if word.is("replace") {
                options.replaces = true;
            } else if word.is("absttl") {
                options.is_absolute = true;
            } else if word.is("idletime") && !matches!(options.access, Some(Frequency(_))) {
                let seconds = operand()?.try_into().or(Err(RestoreError::NegativeIdleTime))?;
                options.access = Some(IdleSeconds(seconds));
            } else if word.is("freq") && !matches!(options.access, Some(IdleSeconds(_))) {
                let count = operand()?.try_into().or(Err(RestoreError::FrequencyOutOfRange))?;
                options.access = Some(Frequency(count));
            } else {
                return Err(ClientError::Syntax.into());
            }
        }
        Ok(options)
    }
}

fn restore(db: &mut Db, args: &Args, reply: &mut Reply) -> CommandResult {
    let (key, options) = (&args[1], Options::parse(args)?);
    if !options.replaces && db.edit(key).exists() {
        return Err(RestoreError::KeyExists.into());
    }
    let ttl_ms = args[2].integer()?;
    let origin = if options.is_absolute { UnixMs(0) } else { db.now() };
    let deadline = match ttl_ms {
        ..0 => return Err(RestoreError::NegativeTtl.into()),
        0 => None,
        _ => Some(origin.checked_add(ttl_ms).ok_or(CommandError::InvalidExpireTime)?),
    };
    let (body, dialect) = rdb::open_payload(&args[3]).ok_or(RestoreError::Footer)?;
    let mut scratch = StringBuffer::default();
    let value = Value::from_payload(body, dialect, db, &mut scratch).ok();
    let value = value.filter(|value| !value.is_empty()).ok_or(RestoreError::Body)?;
    reply.ok();
    if deadline.is_some_and(|deadline| deadline <= db.expiry_now()) {
        if db.edit(key).remove(Event::Del) {
            super::journal::removal(db, key, Event::Del);
        }
        return Ok(());
    }
    let mut edit = db.edit(key);
    if edit.exists() {
        edit.report(Event::New);
    }
    value.store(&mut edit, deadline, Event::Restore);
    options.access.into_iter().for_each(|access| edit.set_access(access));
    if let Some(deadline) = deadline.filter(|_| !options.is_absolute) {
        journal!(db, args[0], key, deadline; args.from(3).chain([&b"ABSTTL"[..]]));
    }
    Ok(())
}
