//! Adding members and changing their scores.

use super::double_or_null;
use crate::command::prelude::*;
use crate::types::sorted_set::SortedSet;

pub const COMMANDS: &[DataCommand] = &[
    DataCommand::new("zadd", AtLeast(4), |db, args, reply| {
        zadd(db, args, reply, AddOptions::default())
    })
    .about(Group::SortedSet, "1.2.0", "Adds members, or gives them new scores.")
    .syntax("key [NX | XX] [GT | LT] [CH] [INCR] score member [score member ...]")
    .flags(&[Write, DenyOom, Fast])
    .keys(&[KeySpec::at(1, &[Rw, Update])]),
    DataCommand::new("zincrby", Exactly(4), zincrby)
        .about(Group::SortedSet, "1.2.0", "Adds to a member's score, which starts at zero.")
        .syntax("key increment member")
        .flags(&[Write, DenyOom, Fast])
        .keys(&[KeySpec::at(1, &[Rw, Access, Update])]),
];

client_errors! {
    enum AddError {
        NewAndExisting => "ERR XX and NX options at the same time are not compatible",
        ConditionsClash => "ERR GT, LT, and/or NX options at the same time are not compatible",
        SeveralIncrements => "ERR INCR option supports a single increment-element pair",
        NotANumber => "ERR resulting score is not a number (NaN)",
    }
}

#[derive(Clone, Copy, Default)]
pub struct AddOptions {
    pub only_new: bool,
    pub only_existing: bool,
    counts_changed: bool,
    only_greater: bool,
    only_less: bool,
    increments: bool,
}

impl AddOptions {
    /// Takes one of the options that GEOADD has too. Returns whether `arg` was one.
    #[inline]
    pub fn take_common(&mut self, arg: &[u8]) -> bool {
        *match arg {
            _ if arg.is("nx") => &mut self.only_new,
            _ if arg.is("xx") => &mut self.only_existing,
            _ if arg.is("ch") => &mut self.counts_changed,
            _ => return false,
        } = true;
        true
    }

    #[inline]
    fn take(&mut self, arg: &[u8]) -> bool {
        *match arg {
            _ if arg.is("gt") => &mut self.only_greater,
            _ if arg.is("lt") => &mut self.only_less,
            _ if arg.is("incr") => &mut self.increments,
            _ => return self.take_common(arg),
        } = true;
        true
    }

    #[inline]
    fn check(self, pairs: usize) -> Result<(), AddError> {
        let conditions = [self.only_new, self.only_greater, self.only_less];
        if self.only_new && self.only_existing {
            Err(AddError::NewAndExisting)
        } else if conditions.into_iter().filter(|&given| given).count() > 1 {
            Err(AddError::ConditionsClash)
        } else if self.increments && pairs > 1 {
            Err(AddError::SeveralIncrements)
        } else {
            Ok(())
        }
    }

    /// The score that a member gets, unless a condition forbids it. An increment may give NaN.
    #[inline]
    fn resolve(self, old: Option<f64>, given: f64) -> Option<f64> {
        let Some(old) = old else { return (!self.only_existing).then_some(given) };
        let new = if self.increments { old + given } else { given };
        let forbidden =
            self.only_new || (self.only_greater && new <= old) || (self.only_less && new >= old);
        (!forbidden).then_some(new)
    }
}

fn zincrby(db: &mut Db, args: &Args, reply: &mut Reply) -> CommandResult {
    zadd(db, args, reply, AddOptions { increments: true, ..AddOptions::default() })
}

fn zadd(db: &mut Db, args: &Args, reply: &mut Reply, mut options: AddOptions) -> CommandResult {
    let start = 2 + args.from(2).take_while(|arg| options.take(arg)).count();
    let pairs = args.pairs(start).filter(|pairs| pairs.len() > 0).ok_or(ClientError::Syntax)?;
    options.check(pairs.len())?;
    let mut scored = pairs.map(|(score, name)| score.double().map(|score| (score, name)));
    if scored.len() == 1 {
        add(db, &args[1], scored.next().transpose()?.as_slice(), options, reply)
    } else {
        add(db, &args[1], &scored.collect::<Result<Vec<_>, _>>()?, options, reply)
    }
}

/// Applies scores to names, and replies as ZADD does.
pub fn add(
    db: &mut Db,
    key: &[u8],
    scored: &[(f64, &[u8])],
    options: AddOptions,
    reply: &mut Reply,
) -> CommandResult {
    let limits = db.limits();
    let mut edit = db.edit_or_create::<SortedSet>(key)?;
    let set = &mut *edit;
    set.prepare_for(scored.len(), &limits);
    let (mut added, mut changed, mut latest) = (0, 0, None);
    for &(given, name) in scored {
        set.update(name, &limits, |old| {
            latest = options.resolve(old, given);
            let new = latest.filter(|new| !new.is_nan())?;
            added += usize::from(old.is_none());
            changed += usize::from(old != Some(new));
            Some(new)
        });
    }
    if latest.is_some_and(f64::is_nan) {
        return Err(AddError::NotANumber.into());
    }
    if changed > 0 {
        edit.changed_by(if options.increments { Event::ZIncr } else { Event::ZAdd }, changed);
    }
    if options.increments {
        double_or_null(latest, reply);
    } else {
        reply.count(if options.counts_changed { changed } else { added });
    }
    Ok(())
}
