//! The hash that places an element. It is part of the format: sketches made with another could
//! not be merged with Redis's.

const SEED: u64 = 0xadc8_3b19;
const MULTIPLIER: u64 = 0xc6a4_a793_5bd1_e995;

fn fold(word: u64) -> u64 {
    word ^ word >> 47
}

/// Austin Appleby's MurmurHash64A, reading words as little-endian.
#[inline]
pub fn murmur64a(bytes: &[u8]) -> u64 {
    let scale = |word: u64| word.wrapping_mul(MULTIPLIER);
    let (words, tail) = bytes.as_chunks();
    let mut hash = words.iter().fold(SEED ^ scale(bytes.len() as u64), |hash, &word| {
        scale(hash ^ scale(fold(scale(u64::from_le_bytes(word)))))
    });
    if !tail.is_empty() {
        hash = scale(hash ^ tail.iter().rfold(0, |word, &byte| word << 8 | u64::from(byte)));
    }
    fold(scale(fold(hash)))
}
