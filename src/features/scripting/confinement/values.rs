//! What the proof can know about a Lua value.

use super::program::{FunctionId, Node};

/// Some of a call's declared keys. Bit n is `KEYS[n]`, and bit 0 stands for all of them.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct KeyPlaces(u64);

impl KeyPlaces {
    pub const ALL: Self = Self(1);

    /// The key that `KEYS` has at a literal index.
    pub fn at(index: &[u8]) -> Self {
        let place = str::from_utf8(index).ok().and_then(|index| index.parse().ok());
        place.and_then(|place| 1_u64.checked_shl(place)).map_or(Self::ALL, Self)
    }

    pub fn union(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }

    pub fn is_empty(self) -> bool {
        self.0 == 0
    }

    /// `place` counts from one.
    pub fn contains(self, place: usize) -> bool {
        self.0 & 1 != 0 || (place < u64::BITS as usize && self.0 >> place & 1 != 0)
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Value<'a> {
    /// Anything that is not followed. It is one of the values below only if that has escaped.
    Other,
    Literal(&'a [u8]),
    /// One of these declared keys.
    Key(KeyPlaces),
    /// A string that starts with one of these declared keys.
    Suffixed(KeyPlaces),
    /// The table of the declared keys.
    Keys,
    /// A table that a library made as it loaded, and that all its calls therefore see.
    Shared,
    /// A table of named arguments for `redis.register_function`.
    Registration {
        name: Node,
        callback: Node,
    },
    Closure(FunctionId),
    Module(Module),
    Native(Native),
}

/// The global tables that matter to the proof.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Module {
    Redis,
    Table,
    /// `cjson` or `cmsgpack`.
    Codec,
}

/// The native functions that are followed. Any other lets its arguments escape.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Native {
    /// `redis.call` or `redis.pcall`.
    Command,
    Register,
    Pcall,
    Unpack,
    /// `pairs` or `ipairs`.
    Pairs,
    /// `next`, or the iterator of `ipairs`.
    Next,
    /// It neither changes its arguments, nor keeps, calls or returns them.
    Reader,
}
