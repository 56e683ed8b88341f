//! Keyspace notifications: changes to keys, published on channels.

use shardis_shard::DbIndex;
use shardis_shard::keyspace::{Event, EventClass};

use super::{PubSubTable, Topic, publish};
use crate::ordering::Runner;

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
    fn has(self, letter: u8) -> bool {
        LETTERS
            .iter()
            .position(|&known| known == letter)
            .is_some_and(|bit| self.0 & (1 << bit) != 0)
    }

    #[inline]
    pub fn is_on(self) -> bool {
        self.has(b'K') || self.has(b'E')
    }

    fn selects(self, class: EventClass) -> bool {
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

pub fn notify(runner: &mut Runner, db: DbIndex, key: &[u8], event: Event) {
    let filter = PubSubTable::of(&runner.db).events;
    if !filter.selects(event.class()) {
        return;
    }
    let name = event.name().as_bytes();
    for (letter, space, subject, payload) in
        [(b'K', "keyspace", key, name), (b'E', "keyevent", name, key)]
    {
        if filter.has(letter) {
            let channel = [format!("__{space}@{}__:", db.get()).as_bytes(), subject].concat();
            publish(runner, Topic::Channel, &channel, payload);
        }
    }
}
