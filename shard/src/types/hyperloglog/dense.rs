//! The dense form: six bits a register, least significant first, so four to every three bytes.

use super::REGISTERS;

pub const BYTES: usize = REGISTERS / 4 * 3;
pub const RANK_MAX: u8 = 63;

fn load([low, middle, high]: [u8; 3]) -> u32 {
    u32::from_le_bytes([low, middle, high, 0])
}

fn shift(index: usize) -> usize {
    index % 4 * 6
}

fn rank_in(group: u32, index: usize) -> u8 {
    (group >> shift(index)) as u8 & RANK_MAX
}

#[inline]
pub fn each_rank(body: &[u8], mut visit: impl FnMut(usize, u8)) {
    for (place, &group) in body.as_chunks().0.iter().enumerate() {
        (0..4).for_each(|within| visit(place * 4 + within, rank_in(load(group), within)));
    }
}

/// Returns whether the register was lower than `rank`.
#[inline]
pub fn raise(body: &mut [u8], index: usize, rank: u8) -> bool {
    let bytes = &mut body.as_chunks_mut().0[index / 4];
    let old = rank_in(load(*bytes), index);
    if old < rank {
        let group = load(*bytes) ^ (u32::from(old ^ rank) << shift(index));
        bytes.copy_from_slice(&group.to_le_bytes()[..3]);
    }
    old < rank
}
