//! Which arguments of a command are keys, in the terms of Redis's key specifications.

use super::{Arg, Args};

/// What a command does with a key.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum KeyFlag {
    /// Read only.
    Ro,
    /// Read and written.
    Rw,
    /// Overwritten.
    Ow,
    /// Removed.
    Rm,
    Access,
    Update,
    Insert,
    Delete,
    VariableFlags,
    /// Not a key, but routed like one in a cluster.
    NotKey,
}

impl KeyFlag {
    pub fn name(self) -> &'static str {
        match self {
            Self::Ro => "RO",
            Self::Rw => "RW",
            Self::Ow => "OW",
            Self::Rm => "RM",
            Self::Access => "access",
            Self::Update => "update",
            Self::Insert => "insert",
            Self::Delete => "delete",
            Self::NotKey => "not_key",
            Self::VariableFlags => "variable_flags",
        }
    }
}

#[derive(Clone, Copy, Debug)]
pub enum StartKeys {
    Index(usize),
    /// After `keyword`, searched for from argument `from` on.
    Keyword {
        keyword: &'static str,
        from: usize,
    },
    /// Only the command's [`KeyFinder`] can tell.
    Unknown,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FindKeys {
    /// `last` counts from the first key, or from the end when negative. A `limit` above one takes
    /// only that fraction of the remaining arguments.
    Range { last: isize, step: usize, limit: usize },
    /// A count, then that many keys.
    Counted,
}

#[derive(Clone, Copy, Debug)]
pub struct KeySpec {
    pub start: StartKeys,
    pub find: FindKeys,
    pub flags: &'static [KeyFlag],
}

/// Reports the index and use of each key, for a command whose specifications cannot.
pub type KeyFinder = fn(&Args, &mut dyn FnMut(usize, &'static [KeyFlag]));

impl KeySpec {
    pub(super) const ONE: FindKeys = FindKeys::Range { last: 0, step: 1, limit: 0 };

    pub const fn at(index: usize, flags: &'static [KeyFlag]) -> Self {
        Self { start: StartKeys::Index(index), find: Self::ONE, flags }
    }

    pub const fn range(first: usize, last: isize, step: usize, flags: &'static [KeyFlag]) -> Self {
        Self {
            start: StartKeys::Index(first),
            find: FindKeys::Range { last, step, limit: 0 },
            flags,
        }
    }

    /// Every argument from `first` on.
    pub const fn rest(first: usize, flags: &'static [KeyFlag]) -> Self {
        Self::range(first, -1, 1, flags)
    }

    /// A `numkeys` argument at `index`, then the keys.
    pub const fn counted(index: usize, flags: &'static [KeyFlag]) -> Self {
        Self { start: StartKeys::Index(index), find: FindKeys::Counted, flags }
    }

    pub const fn after(keyword: &'static str, from: usize, flags: &'static [KeyFlag]) -> Self {
        Self { start: StartKeys::Keyword { keyword, from }, find: Self::ONE, flags }
    }

    pub const fn unknown(flags: &'static [KeyFlag]) -> Self {
        Self { start: StartKeys::Unknown, find: Self::ONE, flags }
    }

    /// The indexes of the keys. There are none if the arguments are malformed, so a handler
    /// checks its count of keys before it touches one.
    #[inline]
    pub fn indexes(&self, args: &Args) -> impl Iterator<Item = usize> + use<> {
        let (first, end, step) =
            self.bounds(args).filter(|&(_, end, _)| end <= args.len()).unwrap_or((0, 0, 1));
        (first..end).step_by(step)
    }

    #[inline]
    fn bounds(&self, args: &Args) -> Option<(usize, usize, usize)> {
        let first = match self.start {
            StartKeys::Index(index) => index,
            StartKeys::Keyword { keyword, from } => {
                (from..args.len()).find(|&index| args[index].is(keyword))? + 1
            }
            StartKeys::Unknown => return None,
        };
        Some(match self.find {
            FindKeys::Range { last: last @ 0.., step, .. } => {
                (first, first + last.unsigned_abs() + 1, step)
            }
            FindKeys::Range { last, step, limit } => {
                let available = args.len().checked_sub(first)? / limit.max(1);
                (first, (first + available + 1).checked_add_signed(last)?, step)
            }
            FindKeys::Counted => {
                let count = usize::try_from(args.get(first)?.integer().ok()?).ok()?;
                (first + 1, first + 1 + count, 1)
            }
        })
    }
}
