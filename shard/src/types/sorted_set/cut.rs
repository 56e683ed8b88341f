//! Places in a sorted set's order, which is by score and then by name.

use std::cmp::Ordering;
use std::ops::Deref;

/// Which side of the members equal to its value a [`Cut`] lies on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Side {
    Before,
    After,
}

/// A place between two members. Its rank is the number of members below it.
#[derive(Clone, Copy, Debug)]
pub enum Cut<'a> {
    Start,
    End,
    Score(Side, f64),
    /// Meaningful only while all scores are equal.
    Name(Side, &'a [u8]),
    Member(Side, f64, &'a [u8]),
}

impl Cut<'_> {
    /// Whether a member lies below the cut. Its name may be a cache miss away, so it is fetched
    /// only if it matters.
    #[inline(always)]
    pub(super) fn is_above<N: Deref<Target = [u8]>>(
        &self,
        score: f64,
        name: impl FnOnce() -> N,
    ) -> bool {
        let (side, order) = match *self {
            Self::Start => return false,
            Self::End => return true,
            Self::Name(side, at) => (side, (*name()).cmp(at)),
            Self::Member(side, at_score, at) if score == at_score => (side, (*name()).cmp(at)),
            Self::Score(side, at) if score == at => (side, Ordering::Equal),
            Self::Score(_, at) | Self::Member(_, at, _) => return score < at,
        };
        if side == Side::Before { order.is_lt() } else { order.is_le() }
    }
}
