//! The names of a client, of its connection and of a replication stream.

use std::fmt;

use shardis_shard::ShardId;
use shardis_shard::keyspace::WaiterId;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct ClientId(pub u64);

/// Names a connection on its thread. Slots in the thread's table are reused, so the key also has a
/// generation, and a key that outlives its connection matches no other.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct ConnectionKey {
    slot: u32,
    generation: u32,
}

impl ConnectionKey {
    /// For commands that come from a file or a primary. No connection has it.
    pub const NONE: Self = Self { slot: (1 << Self::SLOT_BITS) - 1, generation: 0 };
    const SLOT_BITS: u32 = 24;
    /// The width of [`ConnectionKey::to_bits`].
    pub const BITS: u32 = Self::SLOT_BITS + u32::BITS;

    pub fn new(slot: usize, generation: u32) -> Self {
        assert!(slot < Self::NONE.slot(), "a thread has more connections than its keys can name");
        Self { slot: slot as u32, generation }
    }

    #[inline]
    pub fn slot(self) -> usize {
        self.slot as usize
    }

    #[inline]
    pub fn to_bits(self) -> u64 {
        u64::from(self.generation) << Self::SLOT_BITS | u64::from(self.slot)
    }

    /// Ignores the bits above [`ConnectionKey::BITS`].
    #[inline]
    pub fn from_bits(bits: u64) -> Self {
        Self { slot: bits as u32 & Self::NONE.slot, generation: (bits >> Self::SLOT_BITS) as u32 }
    }
}

/// Where messages for a connection go. It stays there while it has work in flight.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ConnectionAddress {
    pub thread: ShardId,
    pub key: ConnectionKey,
}

impl From<ConnectionAddress> for WaiterId {
    fn from(address: ConnectionAddress) -> Self {
        Self((address.thread.index() as u64) << ConnectionKey::BITS | address.key.to_bits())
    }
}

impl From<WaiterId> for ConnectionAddress {
    fn from(id: WaiterId) -> Self {
        let thread = ShardId::new((id.0 >> ConnectionKey::BITS) as usize);
        Self { thread, key: ConnectionKey::from_bits(id.0) }
    }
}

/// A replication id: it names one line of descent of the data.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct StreamId([u8; 40]);

impl StreamId {
    pub const NONE: Self = Self([b'0'; 40]);

    pub fn random() -> Self {
        Self(std::array::from_fn(|_| fastrand::digit(16) as u8))
    }

    pub fn parse(text: &[u8]) -> Option<Self> {
        let id = Self(text.to_ascii_lowercase().try_into().ok()?);
        id.0.iter().all(u8::is_ascii_alphanumeric).then_some(id)
    }
}

impl fmt::Display for StreamId {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        self.0.escape_ascii().fmt(formatter)
    }
}
