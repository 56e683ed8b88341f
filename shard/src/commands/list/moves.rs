//! Moving an element from the end of one list to the end of another.

use super::{parse_end, pop_event, push_event};
use crate::command::prelude::*;
use crate::commands::journal::journal;
use crate::commands::options::timeout_in_seconds;
use crate::keyspace::{Need, Wait};
use crate::types::list::{End, List};

const KEYS: &[KeySpec] = &[KeySpec::at(1, &[Rw, Access, Delete]), KeySpec::at(2, &[Rw, Insert])];

pub const COMMANDS: &[DataCommand] = &[
    DataCommand::new("lmove", Exactly(5), |db, args, reply| {
        Move::parse(args)?.or_null(db, args, reply)
    })
    .about(Group::List, "6.2.0", "Moves an element from an end of one list to an end of another.")
    .syntax("source destination <LEFT | RIGHT> <LEFT | RIGHT>")
    .flags(&[Write, DenyOom])
    .keys(KEYS),
    DataCommand::new("blmove", Exactly(6), |db, args, reply| {
        Move::parse(args)?.or_wait(db, args, reply)
    })
    .about(Group::List, "6.2.0", "Moves an element as LMOVE does, or waits for one.")
    .syntax("source destination <LEFT | RIGHT> <LEFT | RIGHT> timeout")
    .flags(&[Write, DenyOom, Blocking])
    .keys(KEYS),
    DataCommand::new("rpoplpush", Exactly(3), |db, args, reply| {
        Move::TAIL_TO_HEAD.or_null(db, args, reply)
    })
    .about(Group::List, "1.2.0", "Moves the tail of one list to the head of another.")
    .syntax("source destination")
    .flags(&[Write, DenyOom])
    .keys(KEYS),
    DataCommand::new("brpoplpush", Exactly(4), |db, args, reply| {
        Move::TAIL_TO_HEAD.or_wait(db, args, reply)
    })
    .about(Group::List, "2.2.0", "Moves an element as RPOPLPUSH does, or waits for one.")
    .syntax("source destination timeout")
    .flags(&[Write, DenyOom, Blocking])
    .keys(KEYS),
];

#[derive(Clone, Copy)]
struct Move {
    from: End,
    to: End,
}

impl Move {
    const TAIL_TO_HEAD: Self = Self { from: End::Tail, to: End::Head };

    fn parse(args: &Args) -> Result<Self, ClientError> {
        Ok(Self { from: parse_end(&args[3])?, to: parse_end(&args[4])? })
    }

    fn or_null(self, db: &mut Db, args: &Args, reply: &mut Reply) -> CommandResult {
        if !self.run(db, &args[1], &args[2], reply)? {
            reply.null();
        }
        Ok(())
    }

    fn or_wait(self, db: &mut Db, args: &Args, reply: &mut Reply) -> CommandResult {
        let deadline = timeout_in_seconds(&args[args.len() - 1], db.now())?;
        if !self.run(db, &args[1], &args[2], reply)? {
            return Err(Wait::new(1..2, Need::List, deadline).into());
        }
        // The plain form's name and arguments: no leading B, and no timeout.
        journal!(db, args[0][1..]; args.slice(1..args.len() - 1).iter());
        Ok(())
    }

    /// Answers with the moved element. Returns whether there was one.
    fn run(
        self,
        db: &mut Db,
        source: &[u8],
        destination: &[u8],
        reply: &mut Reply,
    ) -> CommandResult<bool> {
        let layout = db.limits().into();
        let mut value = Vec::new();
        match db.peek(source) {
            Some(entry) => entry
                .object::<List>()?
                .each(self.from, 0, 1, |element| value = element.bytes().to_vec()),
            None => return Ok(false),
        }
        reply.bulk(&value);
        reply.ensure_room(0)?;

        // The push comes first, since it can fail. But a list that is rotated must not pass
        // through a greater length, which could change its encoding.
        let rotates = source == destination;
        let mut list = db.edit_or_create::<List>(destination)?;
        if rotates {
            list.remove(self.from, 1);
        }
        list.reserve(1, value.len(), layout);
        list.push(self.to, &value);
        list.changed_by(push_event(self.to), 0);
        drop(list);

        let mut list = db.edit_or_create::<List>(source)?;
        if !rotates {
            list.remove(self.from, 1);
        }
        list.shrink(layout);
        list.changed(pop_event(self.from));
        Ok(true)
    }
}
