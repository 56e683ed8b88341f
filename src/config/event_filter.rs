//! The value of `notify-keyspace-events`.

use shardis_shard::keyspace::EventClass;

/// The letters of `notify-keyspace-events`, in the order in which Redis writes them.
const LETTERS: &[u8] = b"g$lshzxetdnKEm";
/// What `A` stands for.
const ALL_CLASSES: &[u8] = b"g$lshzxetd";

/// The value of `notify-keyspace-events`.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct EventFilter(u16);

impl EventFilter {
    pub fn parse(letters: &[u8]) -> Option<Self> {
        let bits = |letter: &u8| match letter {
            b'A' => Some((1 << ALL_CLASSES.len()) - 1),
            _ => Some(1 << LETTERS.iter().position(|known| known == letter)?),
        };
        letters.iter().try_fold(Self(0), |filter, letter| Some(Self(filter.0 | bits(letter)?)))
    }

    pub fn letters(self) -> Vec<u8> {
        let letters: Vec<u8> = LETTERS.iter().copied().filter(|&letter| self.has(letter)).collect();
        letters.strip_prefix(ALL_CLASSES).map_or(letters.clone(), |rest| [b"A", rest].concat())
    }

    #[inline]
    pub fn has(self, letter: u8) -> bool {
        LETTERS
            .iter()
            .position(|&known| known == letter)
            .is_some_and(|bit| self.0 & (1 << bit) != 0)
    }

    #[inline]
    pub fn is_on(self) -> bool {
        self.has(b'K') || self.has(b'E')
    }

    pub fn selects(self, class: EventClass) -> bool {
        self.has(match class {
            EventClass::Generic => b'g',
            EventClass::String => b'$',
            EventClass::List => b'l',
            EventClass::Set => b's',
            EventClass::Hash => b'h',
            EventClass::SortedSet => b'z',
            EventClass::Stream => b't',
            EventClass::Expired => b'x',
            EventClass::Evicted => b'e',
            EventClass::New => b'n',
            EventClass::KeyMiss => b'm',
            EventClass::Silent => return false,
        })
    }
}
