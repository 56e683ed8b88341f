//! Reading, counting, storing and removing runs of members.

use std::ops::Range;

use super::selection::{By, Selection};
use super::{Shape, store};
use crate::command::prelude::*;
use crate::types::sorted_set::Order::{self, Ascending, Descending};
use crate::types::sorted_set::SortedSet;

pub const COMMANDS: &[DataCommand] = &[
    DataCommand::new("zrange", AtLeast(4), |db, args, reply| read(db, args, reply, None))
        .about(Group::SortedSet, "1.2.0", "Reads a run of members, by rank, score or name.")
        .syntax("key start stop [BYSCORE | BYLEX] [REV] [LIMIT offset count] [WITHSCORES]")
        .flags(&[ReadOnly, Light])
        .keys(&[KeySpec::at(1, &[Ro, Access])]),
    DataCommand::new("zrevrange", AtLeast(4), |db, args, reply| {
        read(db, args, reply, Some((By::Rank, Descending)))
    })
    .about(Group::SortedSet, "1.2.0", "Reads members by rank, highest first.")
    .syntax("key start stop [WITHSCORES]")
    .flags(&[ReadOnly, Light])
    .keys(&[KeySpec::at(1, &[Ro, Access])]),
    DataCommand::new("zrangebyscore", AtLeast(4), |db, args, reply| {
        read(db, args, reply, Some((By::Score, Ascending)))
    })
    .about(Group::SortedSet, "1.0.5", "Reads the members between two scores.")
    .syntax("key min max [WITHSCORES] [LIMIT offset count]")
    .flags(&[ReadOnly])
    .keys(&[KeySpec::at(1, &[Ro, Access])]),
    DataCommand::new("zrevrangebyscore", AtLeast(4), |db, args, reply| {
        read(db, args, reply, Some((By::Score, Descending)))
    })
    .about(Group::SortedSet, "2.2.0", "Reads the members between two scores, highest first.")
    .syntax("key max min [WITHSCORES] [LIMIT offset count]")
    .flags(&[ReadOnly])
    .keys(&[KeySpec::at(1, &[Ro, Access])]),
    DataCommand::new("zrangebylex", AtLeast(4), |db, args, reply| {
        read(db, args, reply, Some((By::Name, Ascending)))
    })
    .about(
        Group::SortedSet,
        "2.8.9",
        "Reads the members between two names, all scores being equal.",
    )
    .syntax("key min max [LIMIT offset count]")
    .flags(&[ReadOnly])
    .keys(&[KeySpec::at(1, &[Ro, Access])]),
    DataCommand::new("zrevrangebylex", AtLeast(4), |db, args, reply| {
        read(db, args, reply, Some((By::Name, Descending)))
    })
    .about(Group::SortedSet, "2.8.9", "Reads the members between two names, last first.")
    .syntax("key max min [LIMIT offset count]")
    .flags(&[ReadOnly])
    .keys(&[KeySpec::at(1, &[Ro, Access])]),
    DataCommand::new("zrangestore", AtLeast(5), zrangestore)
        .about(Group::SortedSet, "6.2.0", "Copies a run of members to a key of their own.")
        .syntax("dst src min max [BYSCORE | BYLEX] [REV] [LIMIT offset count]")
        .flags(&[Write, DenyOom])
        .keys(&[KeySpec::at(1, &[Ow, Update]), KeySpec::at(2, &[Ro, Access])]),
    DataCommand::new("zcount", Exactly(4), |db, args, reply| count(db, args, reply, By::Score))
        .about(Group::SortedSet, "2.0.0", "Counts the members between two scores.")
        .syntax("key min max")
        .flags(&[ReadOnly, Fast])
        .keys(&[KeySpec::at(1, &[Ro, Access])]),
    DataCommand::new("zlexcount", Exactly(4), |db, args, reply| count(db, args, reply, By::Name))
        .about(Group::SortedSet, "2.8.9", "Counts the members between two names.")
        .syntax("key min max")
        .flags(&[ReadOnly, Fast])
        .keys(&[KeySpec::at(1, &[Ro, Access])]),
    DataCommand::new("zremrangebyrank", Exactly(4), |db, args, reply| {
        remove(db, args, reply, By::Rank)
    })
    .about(Group::SortedSet, "2.0.0", "Removes the members between two ranks.")
    .syntax("key start stop")
    .flags(&[Write])
    .keys(&[KeySpec::at(1, &[Rw, Delete])]),
    DataCommand::new("zremrangebyscore", Exactly(4), |db, args, reply| {
        remove(db, args, reply, By::Score)
    })
    .about(Group::SortedSet, "1.2.0", "Removes the members between two scores.")
    .syntax("key min max")
    .flags(&[Write])
    .keys(&[KeySpec::at(1, &[Rw, Delete])]),
    DataCommand::new("zremrangebylex", Exactly(4), |db, args, reply| {
        remove(db, args, reply, By::Name)
    })
    .about(Group::SortedSet, "2.8.9", "Removes the members between two names.")
    .syntax("key min max")
    .flags(&[Write])
    .keys(&[KeySpec::at(1, &[Rw, Delete])]),
];

client_errors! {
    enum RangeError {
        LimitByRank => "ERR syntax error, LIMIT is only supported in combination with either BYSCORE or BYLEX",
        ScoresByName => "ERR syntax error, WITHSCORES not supported in combination with BYLEX",
    }
}

/// What a command's name settles, where ZRANGE has options.
type Preset = Option<(By, Order)>;

struct Query<'a> {
    selection: Selection<'a>,
    order: Order,
    skipped: usize,
    count_max: usize,
    with_scores: bool,
}

impl<'a> Query<'a> {
    /// `args` are the two ends and then the options.
    #[inline]
    fn parse(args: Args<'a>, preset: Preset, offers_scores: bool) -> CommandResult<Self> {
        let (mut by, mut order) = preset.unzip();
        let (mut offset, mut count, mut with_scores) = (0, -1, false);
        let mut options = args.from(2);
        while let Some(option) = options.next() {
            if offers_scores && option.is("withscores") {
                with_scores = true;
            } else if option.is("limit") {
                let limit = options.next().zip(options.next()).ok_or(ClientError::Syntax)?;
                (offset, count) = (limit.0.integer()?, limit.1.integer()?);
            } else if order.is_none() && option.is("rev") {
                order = Some(Descending);
            } else {
                let chosen = option.one_of(&[("byscore", By::Score), ("bylex", By::Name)]);
                by = Some(chosen.filter(|_| by.is_none()).ok_or(ClientError::Syntax)?);
            }
        }
        let (by, order) = (by.unwrap_or(By::Rank), order.unwrap_or(Ascending));
        match by {
            By::Rank if count != -1 => return Err(RangeError::LimitByRank.into()),
            By::Rank => offset = 0,
            By::Name if with_scores => return Err(RangeError::ScoresByName.into()),
            _ => {}
        }
        let selection = Selection::parse(by, args.at(0), args.at(1), order)?;
        let [skipped, count_max] = [offset, count].map(|n| n.try_into().unwrap_or(usize::MAX));
        Ok(Self { selection, order, skipped, count_max, with_scores })
    }

    #[inline]
    fn ranks(&self, set: &SortedSet) -> Range<usize> {
        self.order.page(self.selection.ranks(set), self.skipped, self.count_max)
    }
}

fn read(db: &mut Db, args: &Args, reply: &mut Reply, preset: Preset) -> CommandResult {
    let query = Query::parse(args.slice(2..), preset, true)?;
    match db.read_as::<SortedSet>(&args[1])? {
        Some(set) => {
            let (ranks, shape) = (query.ranks(set), Shape::new(query.with_scores, reply));
            shape.write_all(ranks.len(), set.members(ranks, query.order), reply);
        }
        None => reply.array(0),
    }
    Ok(())
}

fn zrangestore(db: &mut Db, args: &Args, reply: &mut Reply) -> CommandResult {
    let (query, limits) = (Query::parse(args.slice(3..), None, false)?, db.limits());
    let mut copy = SortedSet::default();
    if let Some(source) = db.read_as::<SortedSet>(&args[2])? {
        // It grows as Redis's does, which shows: a score of -0 that passes through a listpack is 0.
        let ranks = query.ranks(source);
        if let Selection::Indexes(..) = query.selection {
            copy.prepare_for(ranks.len(), &limits);
        }
        for member in source.members(ranks, query.order) {
            copy.update(&member.name.bytes(), &limits, |_| Some(member.score));
        }
    }
    store(db, &args[1], copy, Event::ZRangeStore, reply);
    Ok(())
}

fn count(db: &mut Db, args: &Args, reply: &mut Reply, by: By) -> CommandResult {
    let selection = Selection::parse(by, &args[2], &args[3], Ascending)?;
    reply.count(db.read_as::<SortedSet>(&args[1])?.map_or(0, |set| selection.ranks(set).len()));
    Ok(())
}

fn remove(db: &mut Db, args: &Args, reply: &mut Reply, by: By) -> CommandResult {
    let selection = Selection::parse(by, &args[2], &args[3], Ascending)?;
    let set = db.edit_as::<SortedSet>(&args[1])?;
    let ranks = set.as_ref().map_or(0..0, |set| selection.ranks(set));
    reply.count(ranks.len());
    if let Some(mut set) = set.filter(|_| !ranks.is_empty()) {
        set.remove_ranks(ranks.clone());
        let event = match by {
            By::Rank => Event::ZRemRangeByRank,
            By::Score => Event::ZRemRangeByScore,
            By::Name => Event::ZRemRangeByLex,
        };
        set.changed_by(event, ranks.len());
    }
    Ok(())
}
