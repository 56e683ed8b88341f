//! Which shard owns a key: key to slot as in Redis Cluster, slot to shard by arithmetic.

use std::num::NonZeroU16;
use std::ops::RangeInclusive;

/// One of Redis Cluster's hash slots. It holds its index plus one, so an `Option` is no larger.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Slot(NonZeroU16);

impl Slot {
    pub const COUNT: usize = 16384;

    pub fn new(index: usize) -> Option<Self> {
        (index < Self::COUNT).then(|| Self::wrapping(index as u16))
    }

    #[inline]
    fn wrapping(number: u16) -> Self {
        Self(NonZeroU16::MIN.saturating_add(number % Self::COUNT as u16))
    }

    pub fn all() -> impl Iterator<Item = Self> {
        (0..Self::COUNT as u16).map(Self::wrapping)
    }

    /// The slot of every key that starts with `prefix`, if they all have the same.
    pub fn of_prefix(prefix: &[u8]) -> Option<Self> {
        hash_tag(prefix).map(|tag| Self::wrapping(crc16(tag)))
    }

    /// Only the first `{tag}` counts, if the key has one that is not empty.
    #[inline]
    pub fn of(key: &[u8]) -> Self {
        // Keys are short, so a scan that never stops early is the fastest.
        let has_brace = key.iter().fold(false, |found, &byte| found | (byte == b'{'));
        let tag = if has_brace { hash_tag(key) } else { None };
        Self::wrapping(crc16(tag.unwrap_or(key)))
    }

    #[inline]
    pub fn index(self) -> usize {
        usize::from(self.0.get() - 1) % Self::COUNT
    }
}

/// The part of a key that alone decides its slot, if it has one.
pub fn hash_tag(key: &[u8]) -> Option<&[u8]> {
    let rest = &key[memchr::memchr(b'{', key)? + 1..];
    memchr::memchr(b'}', rest).filter(|&len| len > 0).map(|len| &rest[..len])
}

/// `CRC_TABLES[n][byte]` is the CRC of `byte` followed by `n` zeros.
static CRC_TABLES: [[u16; 256]; 8] = {
    let mut tables = [[0; 256]; 8];
    let mut cell = 0;
    while cell < 8 * 256 {
        let (zeros, byte) = (cell / 256, cell % 256);
        let (mut crc, mut bit) = ((byte as u16) << 8, 0);
        while bit < 8 * (zeros + 1) {
            crc = (crc << 1) ^ if crc & 0x8000 != 0 { 0x1021 } else { 0 };
            bit += 1;
        }
        tables[zeros][byte] = crc;
        cell += 1;
    }
    tables
};

/// CRC-16/XMODEM, eight bytes at a time: keys are too short for general-purpose CRC code to
/// leave its bytewise loop, and every routed request waits for this.
#[inline]
fn crc16(bytes: &[u8]) -> u16 {
    let (words, tail) = bytes.as_chunks::<8>();
    let crc = words.iter().fold(0, |crc: u16, word| {
        let word = (u64::from_be_bytes(*word) ^ (u64::from(crc) << 48)).to_le_bytes();
        word.iter().zip(&CRC_TABLES).fold(0, |sum, (&byte, table)| sum ^ table[usize::from(byte)])
    });
    tail.iter()
        .fold(crc, |crc, &byte| (crc << 8) ^ CRC_TABLES[0][usize::from((crc >> 8) as u8 ^ byte)])
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ShardId(u8);

impl ShardId {
    /// The most shards that a server can have.
    pub const LIMIT: usize = 256;

    #[inline]
    pub fn new(index: usize) -> Self {
        Self(u8::try_from(index).expect("a shard index is below the limit"))
    }

    #[inline]
    pub fn index(self) -> usize {
        usize::from(self.0)
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct ShardSet([u64; ShardId::LIMIT / 64]);

impl ShardSet {
    #[inline]
    pub fn insert(&mut self, shard: ShardId) {
        self.0[shard.index() / 64] |= 1 << (shard.index() % 64);
    }

    #[inline]
    pub fn contains(&self, shard: ShardId) -> bool {
        self.0[shard.index() / 64] & (1 << (shard.index() % 64)) != 0
    }

    pub fn union(self, other: Self) -> Self {
        Self(std::array::from_fn(|word| self.0[word] | other.0[word]))
    }

    pub fn includes(self, other: Self) -> bool {
        self.union(other) == self
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.0.iter().map(|word| word.count_ones() as usize).sum()
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        *self == Self::default()
    }

    /// The members in ascending order.
    pub fn iter(self) -> impl Iterator<Item = ShardId> {
        self.0.into_iter().enumerate().flat_map(|(index, mut word)| {
            std::iter::from_fn(move || {
                let bit = (word != 0).then(|| word.trailing_zeros() as usize)?;
                word &= word - 1;
                Some(ShardId::new(index * 64 + bit))
            })
        })
    }
}

impl FromIterator<ShardId> for ShardSet {
    fn from_iter<I: IntoIterator<Item = ShardId>>(shards: I) -> Self {
        let mut set = Self::default();
        shards.into_iter().for_each(|shard| set.insert(shard));
        set
    }
}

/// The owner of every slot, fixed at start. It is computed, since a table of them would not stay
/// in the cache between requests.
pub struct ShardMap {
    shard_count: usize,
    is_clustered: bool,
}

impl ShardMap {
    /// Gives each shard one range of slots.
    pub fn contiguous(shard_count: usize) -> Self {
        assert!((1..=ShardId::LIMIT).contains(&shard_count));
        Self { shard_count, is_clustered: false }
    }

    /// For cluster mode. Deals the slots out in turn, so that any range of them uses every shard.
    pub fn interleaved(shard_count: usize) -> Self {
        assert!((1..=ShardId::LIMIT).contains(&shard_count));
        Self { shard_count, is_clustered: true }
    }

    #[inline]
    pub fn is_clustered(&self) -> bool {
        self.is_clustered
    }

    /// In cluster mode, how many of its shard's slots come before this one.
    #[inline]
    pub fn place_in_shard(&self, slot: Slot) -> usize {
        usize::from(slot.index() as u16 / self.shard_count as u16)
    }

    #[inline]
    pub fn owner_of_slot(&self, slot: Slot) -> ShardId {
        let (slot, count) = (slot.index() as u32, self.shard_count as u32);
        let owner =
            if self.is_clustered { slot % count } else { slot * count / Slot::COUNT as u32 };
        ShardId(owner as u8)
    }

    #[inline]
    pub fn shard_count(&self) -> usize {
        self.shard_count
    }

    pub fn all(&self) -> ShardSet {
        (0..self.shard_count).map(ShardId::new).collect()
    }

    #[inline]
    pub fn owner(&self, key: &[u8]) -> ShardId {
        if self.shard_count == 1 { ShardId(0) } else { self.owner_of_slot(Slot::of(key)) }
    }

    pub fn slots_of(&self, shard: ShardId) -> Vec<RangeInclusive<usize>> {
        let mut end = 0;
        let owners: Vec<_> = Slot::all().map(|slot| self.owner_of_slot(slot)).collect();
        let runs = owners.chunk_by(PartialEq::eq).filter_map(|run| {
            end += run.len();
            (run[0] == shard).then_some(end - run.len()..=end - 1)
        });
        runs.collect()
    }

    pub fn last(&self) -> ShardId {
        ShardId::new(self.shard_count - 1)
    }

    /// Splits a SCAN cursor into the shard that it has reached and that shard's own cursor.
    pub fn split_cursor(&self, cursor: u64) -> (ShardId, u64) {
        let count = self.shard_count as u64;
        (ShardId::new((cursor % count) as usize), cursor / count)
    }

    pub fn join_cursor(&self, shard: ShardId, cursor: u64) -> u64 {
        cursor * self.shard_count as u64 + shard.index() as u64
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn crc_matches_the_standard_check_value_and_the_bitwise_definition() {
        assert_eq!(crc16(b"123456789"), 0x31C3);
        let mut rng = fastrand::Rng::with_seed(3);
        for len in 0..40 {
            let bytes: Vec<u8> = (0..len).map(|_| rng.u8(..)).collect();
            let bitwise = bytes.iter().fold(0u16, |crc, &byte| {
                (0..8).fold(crc ^ (u16::from(byte) << 8), |crc, _| {
                    (crc << 1) ^ ((crc >> 15) * 0x1021)
                })
            });
            assert_eq!(crc16(&bytes), bitwise);
        }
    }

    #[test]
    fn only_the_first_non_empty_tag_counts() {
        assert_eq!(Slot::of(b"foo").index(), 12182);
        assert_eq!(Slot::of(b"a{foo}{b}"), Slot::of(b"foo"));
        assert_eq!(Slot::of(b"x{{foo}}"), Slot::of(b"{foo"));
        assert_eq!(Slot::of(b"{}{foo}").index(), usize::from(crc16(b"{}{foo}") % 16384));
    }

    #[test]
    fn a_set_yields_its_members_in_order() {
        let members = [0, 63, 64, 200, 255].map(ShardId::new);
        let set: ShardSet = members.iter().rev().copied().collect();
        assert_eq!(set.iter().collect::<Vec<_>>(), members);
        assert!(ShardMap::contiguous(256).all().includes(set) && set.len() == 5);
    }
}
