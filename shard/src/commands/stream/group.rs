//! XGROUP: adding, moving and removing groups and their consumers.

use super::{GroupEdit, ids, no_group, subcommand_misused};
use crate::command::prelude::*;
use crate::keyspace::Edit;
use crate::types::stream::{ConsumerGroup, GroupProgress, Stream};

client_errors! {
    enum GroupError {
        NoKey => "ERR The XGROUP subcommand requires the key to exist. Note that for CREATE you may want to use the MKSTREAM option to create an empty stream automatically.",
        NegativeEntriesRead => "ERR value for ENTRIESREAD must be positive or -1",
        Exists => "BUSYGROUP Consumer Group name already exists",
    }
}

fn misused(args: &Args) -> CommandError {
    subcommand_misused(b"XGROUP", args)
}

#[derive(Default)]
struct Options {
    makes_stream: bool,
    entries_read: Option<i64>,
}

impl Options {
    fn parse(args: &Args, may_make_stream: bool) -> CommandResult<Self> {
        let (mut options, mut rest) = (Self::default(), args.from(5));
        while let Some(word) = rest.next() {
            if may_make_stream && word.is("mkstream") {
                options.makes_stream = true;
                continue;
            }
            let count =
                rest.next().filter(|_| word.is("entriesread")).ok_or_else(|| misused(args))?;
            options.entries_read = match count.integer()? {
                ..-1 => return Err(GroupError::NegativeEntriesRead.into()),
                -1 => None,
                count => Some(count),
            };
        }
        Ok(options)
    }
}

fn open_stream<'a, 'k>(db: &'a mut Db, args: &Args<'k>) -> CommandResult<Edit<'a, 'k, Stream>> {
    Ok(db.edit_as(args.at(2))?.ok_or(GroupError::NoKey)?)
}

fn open_group<'a, 'k>(db: &'a mut Db, args: &Args<'k>) -> CommandResult<GroupEdit<'a, 'k>> {
    GroupEdit::of(open_stream(db, args)?, args.at(3)).ok_or_else(|| no_group(args))
}

pub fn create(db: &mut Db, args: &Args, reply: &mut Reply) -> CommandResult {
    let Options { makes_stream, entries_read } = Options::parse(args, true)?;
    let mut stream =
        if makes_stream { db.edit_or_create(&args[2])? } else { open_stream(db, args)? };
    if args.len() > 8 {
        return Err(misused(args));
    }
    let last_delivered = if &args[4] == b"$" { stream.log.last_id } else { ids::exact(&args[4])? };
    if stream.groups.contains_key(&args[3]) {
        return Err(GroupError::Exists.into());
    }
    let group = ConsumerGroup::new(GroupProgress { last_delivered, entries_read });
    stream.groups.insert(args[3].into(), group);
    stream.changed(Event::XGroupCreate);
    reply.ok();
    Ok(())
}

pub fn set_id(db: &mut Db, args: &Args, reply: &mut Reply) -> CommandResult {
    let entries_read = Options::parse(args, false)?.entries_read;
    let mut edit = open_group(db, args)?;
    if args.len() > 7 {
        return Err(misused(args));
    }
    let (log, group) = edit.parts();
    let last_delivered = if &args[4] == b"$" { log.last_id } else { ids::loose(&args[4], 0)? };
    group.progress = GroupProgress { last_delivered, entries_read };
    edit.stream.changed(Event::XGroupSetId);
    reply.ok();
    Ok(())
}

pub fn destroy(db: &mut Db, args: &Args, reply: &mut Reply) -> CommandResult {
    let mut stream = open_stream(db, args)?;
    let existed = stream.groups.remove(&args[3]).is_some();
    if existed {
        stream.changed(Event::XGroupDestroy);
    }
    reply.flag(existed);
    Ok(())
}

pub fn create_consumer(db: &mut Db, args: &Args, reply: &mut Reply) -> CommandResult {
    let now = db.now();
    let mut edit = open_group(db, args)?;
    let is_new = !edit.parts().1.has_consumer(&args[4]);
    if is_new {
        edit.see_consumer(&args[4], now);
    }
    reply.flag(is_new);
    Ok(())
}

pub fn delete_consumer(db: &mut Db, args: &Args, reply: &mut Reply) -> CommandResult {
    let mut edit = open_group(db, args)?;
    let pending = edit.parts().1.remove_consumer(&args[4]);
    if pending.is_some() {
        edit.stream.changed(Event::XGroupDelConsumer);
    }
    reply.count(pending.unwrap_or(0));
    Ok(())
}
