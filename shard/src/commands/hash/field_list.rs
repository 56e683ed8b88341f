//! The arguments of the commands that take `FIELDS numfields field ...`.

use crate::UnixMs;
use crate::command::prelude::*;
use crate::commands::options::{TimeForm, at_least};
use crate::types::hash::{Field, Hash};

client_errors! {
    pub enum FieldsError {
        KeywordMissing => "ERR Mandatory argument FIELDS is missing or not at the right position",
        BadCount => "ERR Number of fields must be a positive integer",
        BadCountToExpire => "ERR Parameter `numFields` should be greater than 0",
        CountMismatch => "ERR The `numfields` parameter must match the number of arguments",
        NegativeTime => "ERR invalid expire time, must be >= 0",
    }
}

/// The names after the FIELDS at `index`. Commands differ in their words for a `bad_count`.
pub fn parse_names<'a>(
    args: &Args<'a>,
    index: usize,
    bad_count: FieldsError,
) -> CommandResult<Args<'a>> {
    if !args.get(index).is_some_and(|keyword| keyword.is("fields")) {
        return Err(FieldsError::KeywordMissing.into());
    }
    let count = at_least(args.get(index + 1).ok_or(bad_count)?, 1, bad_count)?;
    let names = args.slice(index + 2..);
    if names.len() == count { Ok(names) } else { Err(FieldsError::CountMismatch.into()) }
}

pub fn parse_deadline(form: TimeForm, amount: &[u8], now: UnixMs) -> CommandResult<UnixMs> {
    let amount = amount.integer()?;
    if amount < 0 {
        return Err(FieldsError::NegativeTime.into());
    }
    let deadline = form.deadline(amount, now)?;
    if deadline <= Field::DEADLINE_MAX {
        Ok(deadline)
    } else {
        Err(CommandError::InvalidExpireTime)
    }
}

/// What `parse` gives. If it fails and the key is no hash, that is the error: Redis checks the
/// type first.
pub fn parse_for_hash<T>(
    db: &mut Db,
    key: &[u8],
    parse: impl FnOnce() -> CommandResult<T>,
) -> CommandResult<T> {
    parse().or_else(|error| {
        db.peek(key).map(|entry| entry.object::<Hash>()).transpose()?;
        Err(error)
    })
}
