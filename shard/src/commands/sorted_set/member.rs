//! Members one at a time: by name, at random, or by a scan.

use super::{Shape, double_or_null};
use crate::command::prelude::*;
use crate::commands::random::{Count, Population, reply_sample};
use crate::commands::scan::{ScanOptions, Scanned, parse_cursor, reply_cursor};
use crate::text::double::{self, Printed};
use crate::types::sorted_set::{Member, Order, SortedSet};

pub const COMMANDS: &[DataCommand] = &[
    DataCommand::new("zcard", Exactly(2), zcard)
        .about(Group::SortedSet, "1.2.0", "Counts the members of a sorted set.")
        .syntax("key")
        .flags(&[ReadOnly, Fast])
        .keys(&[KeySpec::at(1, &[Ro])]),
    DataCommand::new("zscore", Exactly(3), zscore)
        .about(Group::SortedSet, "1.2.0", "Reads a member's score.")
        .syntax("key member")
        .flags(&[ReadOnly, Fast])
        .keys(&[KeySpec::at(1, &[Ro, Access])]),
    DataCommand::new("zmscore", AtLeast(3), zmscore)
        .about(Group::SortedSet, "6.2.0", "Reads the scores of several members.")
        .syntax("key member [member ...]")
        .flags(&[ReadOnly, Fast])
        .keys(&[KeySpec::at(1, &[Ro, Access])]),
    DataCommand::new("zrank", AtLeast(3), |db, args, reply| {
        rank(db, args, reply, Order::Ascending)
    })
    .about(Group::SortedSet, "2.0.0", "Counts the members below a member.")
    .syntax("key member [WITHSCORE]")
    .flags(&[ReadOnly, Fast])
    .keys(&[KeySpec::at(1, &[Ro, Access])]),
    DataCommand::new("zrevrank", AtLeast(3), |db, args, reply| {
        rank(db, args, reply, Order::Descending)
    })
    .about(Group::SortedSet, "2.0.0", "Counts the members above a member.")
    .syntax("key member [WITHSCORE]")
    .flags(&[ReadOnly, Fast])
    .keys(&[KeySpec::at(1, &[Ro, Access])]),
    DataCommand::new("zrem", AtLeast(3), zrem)
        .about(Group::SortedSet, "1.2.0", "Removes members by name.")
        .syntax("key member [member ...]")
        .flags(&[Write, Fast])
        .keys(&[KeySpec::at(1, &[Rw, Delete])]),
    DataCommand::new("zrandmember", AtLeast(2), zrandmember)
        .about(Group::SortedSet, "6.2.0", "Reads members chosen at random.")
        .syntax("key [count [WITHSCORES]]")
        .flags(&[ReadOnly])
        .keys(&[KeySpec::at(1, &[Ro, Access])])
        .tips(&["nondeterministic_output"]),
    DataCommand::new("zscan", AtLeast(3), zscan)
        .about(Group::SortedSet, "2.8.0", "Walks members and their scores, a few in each call.")
        .syntax("key cursor [MATCH pattern] [COUNT count]")
        .flags(&[ReadOnly])
        .keys(&[KeySpec::at(1, &[Ro, Access])])
        .tips(&["nondeterministic_output"]),
];

fn zcard(db: &mut Db, args: &Args, reply: &mut Reply) -> CommandResult {
    reply.count(db.read_as::<SortedSet>(&args[1])?.map_or(0, SortedSet::len));
    Ok(())
}

fn zscore(db: &mut Db, args: &Args, reply: &mut Reply) -> CommandResult {
    let set = db.read_as::<SortedSet>(&args[1])?;
    args.from(2).for_each(|name| double_or_null(set.and_then(|set| set.score(name)), reply));
    Ok(())
}

fn zmscore(db: &mut Db, args: &Args, reply: &mut Reply) -> CommandResult {
    reply.array(args.len() - 2);
    zscore(db, args, reply)
}

fn rank(db: &mut Db, args: &Args, reply: &mut Reply, order: Order) -> CommandResult {
    let with_score = match args.len() {
        3 => false,
        4 if args[3].is("withscore") => true,
        4 => return Err(ClientError::Syntax.into()),
        _ => return Err(CommandError::WrongArity),
    };
    let found = db.read_as::<SortedSet>(&args[1])?.and_then(|set| {
        let (rank, score) = set.rank_and_score(&args[2])?;
        Some((if order == Order::Ascending { rank } else { set.len() - 1 - rank }, score))
    });
    match found {
        Some((rank, score)) if with_score => {
            reply.array(2);
            reply.count(rank);
            reply.double(score);
        }
        Some((rank, _)) => reply.count(rank),
        None if with_score => reply.null_array(),
        None => reply.null(),
    }
    Ok(())
}

fn zrem(db: &mut Db, args: &Args, reply: &mut Reply) -> CommandResult {
    let mut removed = 0;
    if let Some(mut set) = db.edit_as::<SortedSet>(&args[1])? {
        removed = args.from(2).filter(|name| set.remove(name)).count();
        if removed > 0 {
            set.changed_by(Event::ZRem, removed);
        }
    }
    reply.count(removed);
    Ok(())
}

impl<'a> Population for &'a SortedSet {
    type Element = Member<'a>;

    fn size(self) -> usize {
        self.len()
    }

    fn draws_quickly(self) -> bool {
        self.dict().is_some()
    }

    fn draw(self) -> Option<Member<'a>> {
        match self.dict() {
            Some(dict) => dict.random().map(Member::from),
            None => self.iter().nth(fastrand::choice(0..self.len())?),
        }
    }

    /// Highest first, as Redis replies when asked for all of them.
    fn list(self) -> Vec<Member<'a>> {
        self.members(0..self.len(), Order::Descending).collect()
    }

    fn identity(member: Member) -> u64 {
        match member.name {
            Text::Bytes(name) => name.as_ptr().addr() as u64,
            Text::Integer(name) => name.cast_unsigned(),
        }
    }
}

fn zrandmember(db: &mut Db, args: &Args, reply: &mut Reply) -> CommandResult {
    let wanted = Count::parse_with_option(args.slice(2..), "withscores")?;
    match (db.read_as::<SortedSet>(&args[1])?, wanted) {
        (set, None) => reply.text_or_null(set.and_then(Population::draw).map(|drawn| drawn.name)),
        (None, Some(_)) => reply.array(0),
        (Some(set), Some((count, with_scores))) => {
            let shape = Shape::new(with_scores, reply);
            reply_sample(set, count, shape.width(), reply, |reply, drawn| {
                shape.write(drawn, reply)
            })?;
        }
    }
    Ok(())
}

fn zscan(db: &mut Db, args: &Args, reply: &mut Reply) -> CommandResult {
    let cursor = parse_cursor(&args[2])?;
    let Some(set) = db.read_as::<SortedSet>(&args[1])? else {
        reply_cursor(0, reply);
        reply.array(0);
        return Ok(());
    };
    let options = ScanOptions::parse(args.from(3), Scanned::Members)?;
    // Scores are strings in either protocol, and Redis spells them differently for each encoding.
    if let Some(dict) = set.dict() {
        let (cursor, records) = options.walk(dict, cursor);
        reply_cursor(cursor, reply);
        reply.array(records.len() * 2);
        for record in records {
            reply.bulk(record.name());
            reply.bulk(&double::with_17_digits(record.score()));
        }
    } else {
        reply_cursor(0, reply);
        reply.counted(Reply::array, |reply| {
            let selected = set.iter().filter(|member| options.selects(&member.name.bytes()));
            let written = selected.inspect(|member| {
                reply.text(member.name);
                reply.bulk(&Printed::new(member.score));
            });
            written.count() * 2
        });
    }
    Ok(())
}
