//! The two arguments with which a command selects a run of members.

use std::ops::Range;

use crate::command::prelude::*;
use crate::commands::options::index_range;
use crate::text::double;
use crate::types::sorted_set::{Cut, Order, Side, SortedSet};

client_errors! {
    enum BoundError {
        NotScore => "ERR min or max is not a float",
        NotName => "ERR min or max not valid string range item",
    }
}

/// What the two arguments are.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum By {
    Rank,
    Score,
    Name,
}

pub enum Selection<'a> {
    /// Inclusive; negatives count from the end.
    Indexes(i64, i64, Order),
    Between(Cut<'a>, Cut<'a>),
}

impl<'a> Selection<'a> {
    /// `from` and `to` are the ends as they are met when walking in `order`.
    #[inline]
    pub fn parse(by: By, from: &'a [u8], to: &'a [u8], order: Order) -> CommandResult<Self> {
        let cut = match by {
            By::Rank => return Ok(Self::Indexes(from.integer()?, to.integer()?, order)),
            By::Score => score_cut,
            By::Name => name_cut,
        };
        let (low, high) = if order == Order::Ascending { (from, to) } else { (to, from) };
        Ok(Self::Between(
            cut(low, Side::Before, Side::After)?,
            cut(high, Side::After, Side::Before)?,
        ))
    }

    #[inline]
    pub fn ranks(&self, set: &SortedSet) -> Range<usize> {
        match self {
            &Self::Indexes(from, to, order) => {
                let indexes = index_range(from, to, set.len());
                order.page(0..set.len(), indexes.start, indexes.len())
            }
            Self::Between(low, high) => set.ranks_between(low, high),
        }
    }
}

fn score_cut(arg: &[u8], inclusive: Side, exclusive: Side) -> Result<Cut<'_>, BoundError> {
    let (side, number) = arg.strip_prefix(b"(").map_or((inclusive, arg), |rest| (exclusive, rest));
    Ok(Cut::Score(side, double::parse_lenient(number).ok_or(BoundError::NotScore)?))
}

fn name_cut(arg: &[u8], inclusive: Side, exclusive: Side) -> Result<Cut<'_>, BoundError> {
    match arg {
        [b'-'] | [b'-', 0, ..] => Ok(Cut::Start),
        [b'+'] | [b'+', 0, ..] => Ok(Cut::End),
        [b'[', name @ ..] => Ok(Cut::Name(inclusive, name)),
        [b'(', name @ ..] => Ok(Cut::Name(exclusive, name)),
        _ => Err(BoundError::NotName),
    }
}
