//! Intersections, unions and differences of sets. A missing key counts as an empty set.

use super::reply_members;
use crate::Limits;
use crate::command::DataHandler;
use crate::command::prelude::*;
use crate::commands::options::{at_least, cardinality_limit};
use crate::types::set::Set;
use crate::types::{Encoding, Object};

const SOURCES: &[KeySpec] = &[KeySpec::rest(1, &[Ro, Access])];
const DESTINATION_AND_SOURCES: &[KeySpec] =
    &[KeySpec::at(1, &[Ow, Update]), KeySpec::rest(2, &[Ro, Access])];

const fn lister(name: &'static str, summary: &'static str, run: DataHandler) -> DataCommand {
    DataCommand::new(name, AtLeast(2), run)
        .about(Group::Set, "1.0.0", summary)
        .syntax("key [key ...]")
        .flags(&[ReadOnly])
        .keys(SOURCES)
        .tips(&["nondeterministic_output_order"])
}

const fn storer(name: &'static str, summary: &'static str, run: DataHandler) -> DataCommand {
    DataCommand::new(name, AtLeast(3), run)
        .about(Group::Set, "1.0.0", summary)
        .syntax("destination key [key ...]")
        .flags(&[Write, DenyOom])
        .keys(DESTINATION_AND_SOURCES)
}

pub const COMMANDS: &[DataCommand] = &[
    lister("sinter", "Lists the members that are in all of the sets.", sinter),
    lister("sunion", "Lists the members that are in any of the sets.", |db, args, reply| {
        list(db, args, reply, union)
    }),
    lister("sdiff", "Lists the members that only the first set has.", |db, args, reply| {
        list(db, args, reply, difference)
    }),
    storer("sinterstore", "Stores what SINTER would list.", |db, args, reply| {
        store(db, args, reply, intersection, Event::SInterStore)
    }),
    storer("sunionstore", "Stores what SUNION would list.", |db, args, reply| {
        store(db, args, reply, union, Event::SUnionStore)
    }),
    storer("sdiffstore", "Stores what SDIFF would list.", |db, args, reply| {
        store(db, args, reply, difference, Event::SDiffStore)
    }),
    DataCommand::new("sintercard", AtLeast(3), sintercard)
        .about(Group::Set, "7.0.0", "Counts the members that are in all of the sets.")
        .syntax("numkeys key [key ...] [LIMIT limit]")
        .flags(&[ReadOnly])
        .keys(&[KeySpec::counted(1, &[Ro, Access])]),
];

client_errors! {
    enum AlgebraError {
        TooFewKeys => "ERR Number of keys can't be greater than number of args",
    }
}

type Operation = fn(&[Option<&Set>], &Limits) -> Set;

fn read_sets<'d>(db: &'d mut Db, keys: Args) -> Result<Vec<Option<&'d Set>>, ClientError> {
    keys.iter().try_for_each(|key| db.read_as::<Set>(key).map(drop))?;
    let entries = keys.iter().map(|key| db.reread_key(key));
    entries.map(|entry| entry.map(|entry| entry.object()).transpose()).collect()
}

/// The sets that exist, each once, smallest first.
fn by_size<'a>(sets: &[Option<&'a Set>]) -> Vec<&'a Set> {
    let mut seen = std::collections::HashSet::new();
    let existing = sets.iter().copied().flatten();
    let mut sets: Vec<_> = existing.filter(|&set| seen.insert(std::ptr::from_ref(set))).collect();
    sets.sort_by_key(|set| set.len());
    sets
}

/// In the order of the smallest set.
fn common_members<'a>(sets: &[Option<&'a Set>]) -> impl Iterator<Item = Text<'a>> + use<'a> {
    let sets = if sets.iter().all(Option::is_some) { by_size(sets) } else { Vec::new() };
    let candidates = sets.first().copied().into_iter().flat_map(Set::iter);
    candidates.filter(move |&member| sets[1..].iter().all(|set| set.contains(member)))
}

fn extended<'a>(mut set: Set, members: impl Iterator<Item = Text<'a>>, limits: &Limits) -> Set {
    members.for_each(|member| _ = set.insert(member, limits));
    set
}

fn intersection(sets: &[Option<&Set>], limits: &Limits) -> Set {
    let mut result = Set::default();
    let smallest = sets.iter().flatten().min_by_key(|set| set.len());
    if smallest.is_some_and(|set| set.encoding() != Encoding::Intset) {
        result.repack(limits);
    }
    let mut result = extended(result, common_members(sets), limits);
    result.try_intset(limits);
    result
}

fn union(sets: &[Option<&Set>], limits: &Limits) -> Set {
    extended(Set::default(), sets.iter().flatten().flat_map(|set| set.iter()), limits)
}

/// Tests each member of the first set against the others or, when those are many and small,
/// takes their members out of a copy of it.
fn difference(sets: &[Option<&Set>], limits: &Limits) -> Set {
    let [Some(first), others @ ..] = sets else { return Set::default() };
    if others.iter().flatten().any(|&other| std::ptr::eq(other, *first)) {
        return Set::default();
    }
    let existing = sets.iter().flatten();
    let tests = first.len().saturating_mul(existing.clone().count());
    // A test is cheaper than a removal, and the first that succeeds spares the rest.
    if tests / 2 <= existing.map(|set| set.len()).sum() {
        let others = by_size(others);
        let is_kept = |&member: &Text| !others.iter().rev().any(|other| other.contains(member));
        return extended(Set::default(), first.iter().filter(is_kept), limits);
    }
    let mut result = extended(Set::default(), first.iter(), limits);
    others.iter().flatten().flat_map(|set| set.iter()).for_each(|member| _ = result.remove(member));
    result
}

fn list(db: &mut Db, args: &Args, reply: &mut Reply, operation: Operation) -> CommandResult {
    let limits = db.limits();
    reply_members(&operation(&read_sets(db, args.slice(1..))?, &limits), reply);
    Ok(())
}

fn store(
    db: &mut Db,
    args: &Args,
    reply: &mut Reply,
    operation: Operation,
    event: Event,
) -> CommandResult {
    let limits = db.limits();
    let result = operation(&read_sets(db, args.slice(2..))?, &limits);
    reply.count(result.len());
    db.store(&args[1], result, event);
    Ok(())
}

fn sinter(db: &mut Db, args: &Args, reply: &mut Reply) -> CommandResult {
    let members = common_members(&read_sets(db, args.slice(1..))?);
    reply.counted(Reply::set, |reply| members.inspect(|&member| reply.text(member)).count());
    Ok(())
}

fn sintercard(db: &mut Db, args: &Args, reply: &mut Reply) -> CommandResult {
    let count = at_least(&args[1], 1, ClientError::KeyCountNotPositive)?;
    if count > args.len() - 2 {
        return Err(AlgebraError::TooFewKeys.into());
    }
    let limit = cardinality_limit(args.slice(2 + count..))?;
    let members = common_members(&read_sets(db, args.slice(2..2 + count))?);
    reply.count(members.take(limit).count());
    Ok(())
}
