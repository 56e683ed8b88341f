//! An LZF compressor whose cost for a short string is only that string's length.
//!
//! The `lzf-rust` crate, which decompresses, clears a 256 KiB table for each input. Here positions
//! count on from one input to the next, so what earlier inputs left is out of range and is never
//! cleared. The output depends on the input alone, and outputs can be joined: references are
//! relative, and none reaches before its own input.

/// No three bytes of LZF stand for more than this many times as many.
pub const EXPANSION_MAX: usize = MATCH_LEN_MAX / 3;

/// LZF allows three, which saves at most a byte.
const MATCH_LEN_MIN: usize = 4;
const MATCH_LEN_MAX: usize = 264;
const DISTANCE_MAX: usize = 1 << 13;
const LITERALS_MAX: usize = 32;
const SLOTS_MAX: usize = 1 << 12;
/// For each this many bytes since the last match, the search moves one byte faster.
const SKIP_STEP_BYTES: usize = 64;

#[derive(Clone, Copy, Default)]
struct HashSlot {
    word: u32,
    position: u32,
}

#[derive(Default)]
pub struct Compressor {
    /// Where four bytes were last seen, by their hash. A short input uses only the first slots.
    sightings: Vec<HashSlot>,
    /// The position of the last input's end.
    end: u32,
    output: Vec<u8>,
}

impl Compressor {
    /// `input` as LZF, even if that is longer.
    pub fn compress(&mut self, input: &[u8]) -> &[u8] {
        let covered = self.write_matches(input);
        write_literals(&input[covered..], &mut self.output);
        &self.output
    }

    /// `input` as LZF, if that saves `saved_min` bytes.
    #[inline]
    pub fn shrink(&mut self, input: &[u8], saved_min: usize) -> Option<&[u8]> {
        let covered = self.write_matches(input);
        if self.output.len() + saved_min > covered {
            return None;
        }
        write_literals(&input[covered..], &mut self.output);
        (self.output.len() + saved_min <= input.len()).then_some(&self.output)
    }

    /// Encodes up to the end of the last match, and returns where that is.
    #[inline]
    fn write_matches(&mut self, input: &[u8]) -> usize {
        let slots = (input.len() * 4).next_power_of_two().min(SLOTS_MAX);
        let base = self.begin(input.len(), slots);
        let sightings = &mut self.sightings[..slots];
        let (mut at, mut covered) = (0, 0);
        while let Some(&word) = input.get(at..).and_then(<[u8]>::first_chunk) {
            let word = u32::from_le_bytes(word);
            let slot = (word.wrapping_mul(0x9e37_79b1) >> 20) as usize & (slots - 1);
            let position = base + at as u32;
            let last = std::mem::replace(&mut sightings[slot], HashSlot { word, position });
            let distance = (position - last.position) as usize;
            if last.word != word || distance > at.min(DISTANCE_MAX) {
                at += 1 + (at - covered) / SKIP_STEP_BYTES;
                continue;
            }
            let rest = &input[at + MATCH_LEN_MIN..input.len().min(at + MATCH_LEN_MAX)];
            let len = MATCH_LEN_MIN + common_len(rest, &input[at + MATCH_LEN_MIN - distance..]);
            write_literals(&input[covered..at], &mut self.output);
            write_reference(distance, len, &mut self.output);
            at += len;
            covered = at;
        }
        covered
    }

    /// Returns the position of the new input's start, which is above every sighting's.
    #[inline]
    fn begin(&mut self, len: usize, slots: usize) -> u32 {
        let span = u32::try_from(len + 1).expect("long strings are compressed in blocks");
        if self.end.checked_add(span).is_none() {
            self.sightings.clear();
            self.end = 0;
        }
        if self.sightings.len() < slots {
            self.sightings.resize(slots, HashSlot::default());
        }
        self.output.clear();
        let base = self.end + 1;
        self.end += span;
        base
    }
}

/// How many bytes at the start of `text` are those of `earlier`, which is no shorter.
#[inline]
fn common_len(text: &[u8], earlier: &[u8]) -> usize {
    let mut len = 0;
    for (&one, &other) in text.as_chunks().0.iter().zip(earlier.as_chunks().0) {
        let difference = u64::from_le_bytes(one) ^ u64::from_le_bytes(other);
        if difference != 0 {
            return len + difference.trailing_zeros() as usize / 8;
        }
        len += 8;
    }
    len + text[len..].iter().zip(&earlier[len..]).take_while(|(one, other)| one == other).count()
}

#[inline]
pub fn write_literals(bytes: &[u8], out: &mut Vec<u8>) {
    for run in bytes.chunks(LITERALS_MAX) {
        out.push(run.len() as u8 - 1);
        out.extend_from_slice(run);
    }
}

#[inline]
fn write_reference(distance: usize, len: usize, out: &mut Vec<u8>) {
    let [high, low] = (distance as u16 - 1).to_be_bytes();
    match len - 2 {
        short @ ..7 => out.extend_from_slice(&[(short as u8) << 5 | high, low]),
        long => out.extend_from_slice(&[7 << 5 | high, (long - 7) as u8, low]),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn output_decompresses_and_owes_nothing_to_earlier_inputs() {
        let mut rng = fastrand::Rng::with_seed(1);
        // Positions wrap on the way.
        let mut used = Compressor { end: u32::MAX - 100_000, ..Compressor::default() };
        for _ in 0..300 {
            let (len, letters) = (1 << rng.usize(..15), 1 << rng.usize(..8));
            let input: Vec<u8> = (0..rng.usize(..len)).map(|_| rng.u8(..letters)).collect();
            let lzf = used.compress(&input).to_vec();
            assert_eq!(lzf, Compressor::default().compress(&input));
            assert_eq!(lzf_rust::decompress_into_vec(&lzf, input.len()).unwrap(), input);
            assert!(input.len() <= lzf.len() * EXPANSION_MAX);
            assert_eq!(used.shrink(&input, 4), (lzf.len() + 4 <= input.len()).then_some(&lzf[..]));
        }
    }
}
