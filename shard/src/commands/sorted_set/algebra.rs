//! Unions, intersections and differences. A plain set counts as one whose scores are all 1.

use std::borrow::Cow;
use std::collections::HashMap;

use super::{Shape, store};
use crate::command::prelude::*;
use crate::commands::options::cardinality_limit;
use crate::keyspace::Entry;
use crate::text::double;
use crate::types::set::Set;
use crate::types::sorted_set::{Member, SortedSet};

pub const COMMANDS: &[DataCommand] = &[
    DataCommand::new("zunion", AtLeast(3), |db, args, reply| read(db, args, reply, Operation::Union))
        .about(Group::SortedSet, "6.2.0", "Reads the members that are in any of the keys.")
        .syntax("numkeys key [key ...] [WEIGHTS weight [weight ...]] [AGGREGATE <SUM | MIN | MAX>] [WITHSCORES]")
        .flags(&[ReadOnly])
        .keys(&[KeySpec::counted(1, &[Ro, Access])]),
    DataCommand::new("zinter", AtLeast(3), |db, args, reply| read(db, args, reply, Operation::Intersection))
        .about(Group::SortedSet, "6.2.0", "Reads the members that are in all of the keys.")
        .syntax("numkeys key [key ...] [WEIGHTS weight [weight ...]] [AGGREGATE <SUM | MIN | MAX>] [WITHSCORES]")
        .flags(&[ReadOnly])
        .keys(&[KeySpec::counted(1, &[Ro, Access])]),
    DataCommand::new("zdiff", AtLeast(3), |db, args, reply| read(db, args, reply, Operation::Difference))
        .about(Group::SortedSet, "6.2.0", "Reads the members that only the first key has.")
        .syntax("numkeys key [key ...] [WITHSCORES]")
        .flags(&[ReadOnly])
        .keys(&[KeySpec::counted(1, &[Ro, Access])]),
    DataCommand::new("zunionstore", AtLeast(4), |db, args, reply| write(db, args, reply, Operation::Union))
        .about(Group::SortedSet, "2.0.0", "Stores the members that are in any of the keys.")
        .syntax("destination numkeys key [key ...] [WEIGHTS weight [weight ...]] [AGGREGATE <SUM | MIN | MAX>]")
        .flags(&[Write, DenyOom])
        .keys(&[KeySpec::at(1, &[Ow, Update]), KeySpec::counted(2, &[Ro, Access])]),
    DataCommand::new("zinterstore", AtLeast(4), |db, args, reply| write(db, args, reply, Operation::Intersection))
        .about(Group::SortedSet, "2.0.0", "Stores the members that are in all of the keys.")
        .syntax("destination numkeys key [key ...] [WEIGHTS weight [weight ...]] [AGGREGATE <SUM | MIN | MAX>]")
        .flags(&[Write, DenyOom])
        .keys(&[KeySpec::at(1, &[Ow, Update]), KeySpec::counted(2, &[Ro, Access])]),
    DataCommand::new("zdiffstore", AtLeast(4), |db, args, reply| write(db, args, reply, Operation::Difference))
        .about(Group::SortedSet, "6.2.0", "Stores the members that only the first key has.")
        .syntax("destination numkeys key [key ...]")
        .flags(&[Write, DenyOom])
        .keys(&[KeySpec::at(1, &[Ow, Update]), KeySpec::counted(2, &[Ro, Access])]),
    DataCommand::new("zintercard", AtLeast(3), zintercard)
        .about(Group::SortedSet, "7.0.0", "Counts the members that are in all of the keys.")
        .syntax("numkeys key [key ...] [LIMIT limit]")
        .flags(&[ReadOnly])
        .keys(&[KeySpec::counted(1, &[Ro, Access])]),
];

client_errors! {
    enum AlgebraError {
        WeightNotFloat => "ERR weight value is not a float",
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Operation {
    Union,
    Intersection,
    Difference,
}

/// How a member's scores in several inputs become one.
#[derive(Clone, Copy)]
enum Aggregate {
    Sum,
    Min,
    Max,
}

fn zero_if_nan(score: f64) -> f64 {
    if score.is_nan() { 0.0 } else { score }
}

impl Aggregate {
    const KEYWORDS: &[(&str, Self)] = &[("sum", Self::Sum), ("min", Self::Min), ("max", Self::Max)];

    fn combine(self, so_far: f64, score: f64) -> f64 {
        match self {
            Self::Sum => zero_if_nan(so_far + score),
            Self::Min if score < so_far => score,
            Self::Max if score > so_far => score,
            Self::Min | Self::Max => so_far,
        }
    }
}

#[derive(Clone, Copy)]
enum Source<'a> {
    Missing,
    Plain(&'a Set),
    Sorted(&'a SortedSet),
}

#[derive(Clone, Copy)]
struct Input<'a> {
    source: Source<'a>,
    weight: f64,
}

impl<'a> Input<'a> {
    fn new(entry: Option<&'a Entry>) -> Result<Self, ClientError> {
        let source = entry.map_or(Ok(Source::Missing), |entry| {
            entry.object().map(Source::Sorted).or_else(|_| entry.object().map(Source::Plain))
        })?;
        Ok(Self { source, weight: 1.0 })
    }

    fn len(self) -> usize {
        match self.source {
            Source::Missing => 0,
            Source::Plain(set) => set.len(),
            Source::Sorted(set) => set.len(),
        }
    }

    /// A member's weighted score, which may be NaN.
    fn score(self, name: Text) -> Option<f64> {
        match self.source {
            Source::Missing => None,
            Source::Plain(set) => set.contains(name).then_some(self.weight),
            Source::Sorted(set) => Some(set.score(&name.bytes())? * self.weight),
        }
    }

    /// The members with their weighted scores, none of which is NaN.
    fn members(self) -> impl Iterator<Item = Member<'a>> {
        let members: Box<dyn Iterator<Item = Member>> = match self.source {
            Source::Missing => Box::new(std::iter::empty()),
            Source::Plain(set) => Box::new(set.iter().map(|name| Member { name, score: 1.0 })),
            Source::Sorted(set) => Box::new(set.iter()),
        };
        members
            .map(move |member| Member { score: zero_if_nan(member.score * self.weight), ..member })
    }
}

/// Looks up the keys counted by the argument at `count_index`; there is at least one. Also
/// returns the arguments that follow them.
fn read_inputs<'d, 'a>(
    db: &'d mut Db,
    args: &Args<'a>,
    count_index: usize,
) -> CommandResult<(Vec<Input<'d>>, Args<'a>)> {
    let rest = args.slice(count_index + 1..);
    let count = match usize::try_from(args[count_index].integer()?) {
        Ok(0) | Err(_) => {
            let name = args[0].to_ascii_lowercase();
            let wording = [b"ERR at least 1 input key is needed for '", &name[..], b"' command"];
            return Err(CommandError::worded(&wording));
        }
        Ok(count) if count > rest.len() => return Err(ClientError::Syntax.into()),
        Ok(count) => count,
    };
    let keys = rest.slice(..count);
    keys.iter().try_for_each(|key| Input::new(db.read(key)).map(drop))?;
    let inputs = keys.iter().map(|key| Input::new(db.reread_key(key)));
    Ok((inputs.collect::<Result<_, _>>()?, rest.slice(count..)))
}

/// The result in order, and whether its scores were asked for.
fn evaluate<'d>(
    operation: Operation,
    (mut inputs, options): (Vec<Input<'d>>, Args),
    offers_scores: bool,
) -> CommandResult<(Vec<Member<'d>>, bool)> {
    let (mut aggregate, mut with_scores) = (Aggregate::Sum, false);
    let combines = operation != Operation::Difference;
    let mut options = options.iter();
    while let Some(option) = options.next() {
        if combines && option.is("weights") && options.len() >= inputs.len() {
            for (input, weight) in inputs.iter_mut().zip(&mut options) {
                input.weight = double::parse(weight).ok_or(AlgebraError::WeightNotFloat)?;
            }
        } else if combines && option.is("aggregate") {
            let chosen = options.next().and_then(|name| name.one_of(Aggregate::KEYWORDS));
            aggregate = chosen.ok_or(ClientError::Syntax)?;
        } else if offers_scores && option.is("withscores") {
            with_scores = true;
        } else {
            return Err(ClientError::Syntax.into());
        }
    }
    let mut members = match operation {
        Operation::Union => union(&mut inputs, aggregate),
        Operation::Intersection => intersection(&mut inputs, aggregate).collect(),
        Operation::Difference => difference(inputs[0], &inputs[1..]),
    };
    members.sort_unstable_by(Member::order);
    Ok((members, with_scores))
}

/// Sums round differently in another order, and Redis adds the smallest input first.
fn sort_by_size(inputs: &mut [Input]) {
    inputs.sort_by_key(|input| input.len());
}

type ByName<'a> = HashMap<Cow<'a, [u8]>, Member<'a>, ahash::RandomState>;

fn name_key(name: Text<'_>) -> Cow<'_, [u8]> {
    match name {
        Text::Bytes(bytes) => Cow::Borrowed(bytes),
        Text::Integer(_) => Cow::Owned(name.bytes().to_vec()),
    }
}

fn union<'a>(inputs: &mut [Input<'a>], aggregate: Aggregate) -> Vec<Member<'a>> {
    sort_by_size(inputs);
    let mut found = ByName::default();
    found.reserve(inputs.last().map_or(0, |largest| largest.len()));
    for member in inputs.iter().flat_map(|input| input.members()) {
        let combine = |seen: &mut Member| seen.score = aggregate.combine(seen.score, member.score);
        found.entry(name_key(member.name)).and_modify(combine).or_insert(member);
    }
    found.into_values().collect()
}

fn intersection<'a>(
    inputs: &mut [Input<'a>],
    aggregate: Aggregate,
) -> impl Iterator<Item = Member<'a>> {
    sort_by_size(inputs);
    inputs[0].members().filter_map(move |Member { name, score }| {
        let combine = |so_far, input: &Input| Some(aggregate.combine(so_far, input.score(name)?));
        Some(Member { name, score: inputs[1..].iter().try_fold(score, combine)? })
    })
}

/// Looks each member up in every other input, unless walking those inputs is less work.
fn difference<'a>(first: Input<'a>, others: &[Input<'a>]) -> Vec<Member<'a>> {
    let walked: usize = others.iter().map(|other| other.len()).sum();
    if first.len().saturating_mul(others.len()) <= 2 * (first.len() + walked) {
        let is_alone =
            |member: &Member| others.iter().all(|other| other.score(member.name).is_none());
        return first.members().filter(is_alone).collect();
    }
    let mut left: ByName = first.members().map(|member| (name_key(member.name), member)).collect();
    for member in others.iter().flat_map(|other| other.members()) {
        left.remove(&*member.name.bytes());
    }
    left.into_values().collect()
}

fn read(db: &mut Db, args: &Args, reply: &mut Reply, operation: Operation) -> CommandResult {
    let (members, with_scores) = evaluate(operation, read_inputs(db, args, 1)?, true)?;
    Shape::new(with_scores, reply).write_all(members.len(), members.into_iter(), reply);
    Ok(())
}

fn write(db: &mut Db, args: &Args, reply: &mut Reply, operation: Operation) -> CommandResult {
    let limits = db.limits();
    let (members, _) = evaluate(operation, read_inputs(db, args, 2)?, false)?;
    let result = SortedSet::from_sorted(&members, &limits);
    let event = match operation {
        Operation::Union => Event::ZUnionStore,
        Operation::Intersection => Event::ZInterStore,
        Operation::Difference => Event::ZDiffStore,
    };
    store(db, &args[1], result, event, reply);
    Ok(())
}

fn zintercard(db: &mut Db, args: &Args, reply: &mut Reply) -> CommandResult {
    let (mut inputs, options) = read_inputs(db, args, 1)?;
    let limit = cardinality_limit(options)?;
    reply.count(intersection(&mut inputs, Aggregate::Sum).take(limit).count());
    Ok(())
}
