//! The sorted-set commands, and the shapes in which they reply with members.

pub(super) mod add;
pub(super) mod algebra;
pub(super) mod member;
pub(super) mod pop;
pub(super) mod range;
mod selection;

use crate::command::prelude::*;
use crate::types::sorted_set::{Member, SortedSet};

/// How a member appears in an array of members.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Shape {
    Name,
    /// The name, then the score.
    Flat,
    /// An array of the name and the score.
    Pair,
}

impl Shape {
    #[inline]
    fn new(with_scores: bool, reply: &Reply) -> Self {
        match with_scores {
            false => Self::Name,
            true if reply.is_resp3() => Self::Pair,
            true => Self::Flat,
        }
    }

    /// The items of the array that one member takes.
    #[inline]
    fn width(self) -> usize {
        if self == Self::Flat { 2 } else { 1 }
    }

    /// Starts an array of `count` members.
    #[inline]
    fn start(self, count: usize, reply: &mut Reply) {
        reply.array(count * self.width());
    }

    #[inline]
    fn write(self, member: Member, reply: &mut Reply) {
        if self == Self::Pair {
            reply.array(2);
        }
        reply.text(member.name);
        if self != Self::Name {
            reply.double(member.score);
        }
    }

    #[inline]
    fn write_all<'a>(
        self,
        count: usize,
        members: impl Iterator<Item = Member<'a>>,
        reply: &mut Reply,
    ) {
        self.start(count, reply);
        members.for_each(|member| self.write(member, reply));
    }
}

/// Stores a command's result at `key`, and replies with its size.
pub(super) fn store(db: &mut Db, key: &[u8], set: SortedSet, event: Event, reply: &mut Reply) {
    reply.count(set.len());
    db.store(key, set, event);
}

fn double_or_null(number: Option<f64>, reply: &mut Reply) {
    match number {
        Some(number) => reply.double(number),
        None => reply.null(),
    }
}
