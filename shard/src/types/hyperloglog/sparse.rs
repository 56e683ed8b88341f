//! The sparse form: runs of registers that have one rank.
//!
//! | Bytes | Run |
//! |---|---|
//! | `00llllll` | 1 to 64 zeros |
//! | `01llllll llllllll` | 1 to 16,384 zeros |
//! | `1rrrrrll` | 1 to 4 registers of rank 1 to 32 |

use std::iter;

use super::{Corrupt, HEADER_BYTES, REGISTERS};

pub(super) const EMPTY: [u8; 2] = [0x7f, 0xff];

const SHORT_ZEROS_MAX: usize = 64;
const RANKED_LEN_MAX: usize = 4;
const RANK_MAX: u8 = 32;
/// How many steps Redis takes to join runs after a change. Joining more would be sound, but would
/// give other bytes.
const JOIN_STEPS: usize = 5;

#[derive(Clone, Copy)]
pub struct Run {
    pub rank: u8,
    pub len: usize,
    pub encoded_bytes: usize,
}

impl Run {
    fn new(rank: u8, len: usize) -> Self {
        Self { rank, len, encoded_bytes: 1 + usize::from(len > SHORT_ZEROS_MAX) }
    }

    /// The run that `bytes` start with. A missing second byte reads as zero, as it does in Redis.
    #[inline]
    fn decode(bytes: &[u8]) -> Option<Self> {
        let (&first, rest) = bytes.split_first()?;
        let (rank, len, encoded_bytes) = match first {
            0..0x40 => (0, first.into(), 1),
            0x40..0x80 => (0, u16::from_be_bytes([first & 0x3f, *rest.first().unwrap_or(&0)]), 2),
            _ => ((first >> 2 & 0x1f) + 1, (first & 3).into(), 1),
        };
        Some(Self { rank, len: usize::from(len) + 1, encoded_bytes })
    }

    fn encode(self) -> impl Iterator<Item = u8> {
        let [high, low] = (self.len as u16 - 1).to_be_bytes();
        let first = match self.rank {
            0 if self.encoded_bytes == 2 => 0x40 | high,
            0 => low,
            rank => 0x80 | (rank - 1) << 2 | low,
        };
        [first, low].into_iter().take(self.encoded_bytes)
    }
}

pub fn runs(mut body: &[u8]) -> impl Iterator<Item = Run> {
    iter::from_fn(move || {
        let run = Run::decode(body)?;
        body = body.get(run.encoded_bytes..).unwrap_or_default();
        Some(run)
    })
}

pub(super) fn each_run(
    body: &[u8],
    mut visit: impl FnMut(usize, usize, u8),
) -> Result<(), Corrupt> {
    let mut first = 0;
    for run in runs(body) {
        if first + run.len > REGISTERS {
            return Err(Corrupt);
        }
        visit(first, run.len, run.rank);
        first += run.len;
    }
    if first == REGISTERS { Ok(()) } else { Err(Corrupt) }
}

pub(super) enum Outcome {
    Kept,
    Raised,
    /// The rank is too high for this form, or the string would grow too long.
    NeedsDense,
}

/// Raises a register of `string`, which includes its header, to at least `rank`.
pub(super) fn raise(
    string: &mut Vec<u8>,
    index: usize,
    rank: u8,
    string_bytes_max: usize,
) -> Result<Outcome, Corrupt> {
    if rank > RANK_MAX {
        return Ok(Outcome::NeedsDense);
    }
    let (mut previous, mut offset, mut before) = (HEADER_BYTES, HEADER_BYTES, index);
    let run = loop {
        let run = string.get(offset..).and_then(Run::decode).ok_or(Corrupt)?;
        if before < run.len {
            break run;
        }
        (previous, offset, before) = (offset, offset + run.encoded_bytes, before - run.len);
    };
    if run.rank >= rank {
        return Ok(Outcome::Kept);
    }
    let pieces = [(run.rank, before), (rank, 1), (run.rank, run.len - before - 1)];
    let pieces = pieces.iter().filter(|(_, len)| *len > 0).map(|&(rank, len)| Run::new(rank, len));
    let (mut encoded, mut len) = ([0; 5], 0);
    for byte in pieces.flat_map(Run::encode) {
        encoded[len] = byte;
        len += 1;
    }
    if len > run.encoded_bytes && string.len() + len - run.encoded_bytes > string_bytes_max {
        return Ok(Outcome::NeedsDense);
    }
    let end = string.len().min(offset + run.encoded_bytes);
    string.splice(offset..end, encoded[..len].iter().copied());
    join_runs(string, previous);
    Ok(Outcome::Raised)
}

/// Joins neighbours of one rank, for a few runs from `offset` on.
fn join_runs(string: &mut Vec<u8>, mut offset: usize) {
    for _ in 0..JOIN_STEPS {
        let mut ahead = runs(string.get(offset..).unwrap_or_default());
        let (Some(run), Some(next)) = (ahead.next(), ahead.next()) else { return };
        drop(ahead);
        if run.rank > 0 && run.rank == next.rank && run.len + next.len <= RANKED_LEN_MAX {
            string.splice(offset..offset + 2, Run::new(run.rank, run.len + next.len).encode());
        } else {
            offset += run.encoded_bytes;
        }
    }
}
