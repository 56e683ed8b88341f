//! Reading, counting and searching the bits of a byte string. Bits past its end read as zero.

use std::ops::Range;

const WINDOW_BYTES: usize = size_of::<u128>();

fn mask(offset: usize) -> u8 {
    0x80 >> (offset % 8)
}

pub fn get(bytes: &[u8], offset: usize) -> bool {
    bytes.get(offset / 8).is_some_and(|byte| byte & mask(offset) != 0)
}

pub fn flip(bytes: &mut [u8], offset: usize) {
    bytes[offset / 8] ^= mask(offset);
}

/// The `width` bits from `offset` on, as a number. The width is 1 to 64.
pub fn field(bytes: &[u8], offset: usize, width: u32) -> u64 {
    let rest = bytes.get(offset / 8..).unwrap_or_default();
    let len = rest.len().min(WINDOW_BYTES);
    let mut window = [0; WINDOW_BYTES];
    window[..len].copy_from_slice(&rest[..len]);
    (u128::from_be_bytes(window) << (offset % 8) >> (u128::BITS - width)) as u64
}

/// Stores the low `width` bits of `value`. They must lie inside the string.
pub fn set_field(bytes: &mut [u8], offset: usize, width: u32, value: u64) {
    let difference = u128::from(field(bytes, offset, width) ^ value);
    let flips = (difference << (u128::BITS - width) >> (offset % 8)).to_be_bytes();
    bytes[offset / 8..].iter_mut().zip(flips).for_each(|(byte, flips)| *byte ^= flips);
}

/// A range of bits as the bits before its whole words, those words, and the bits after.
fn split(bytes: &[u8], range: Range<usize>) -> (Range<usize>, &[[u8; 8]], Range<usize>) {
    let words_start = range.start.next_multiple_of(8).min(range.end);
    let (words, _) = bytes[words_start / 8..range.end / 8].as_chunks();
    (range.start..words_start, words, words_start + words.len() * 64..range.end)
}

/// How many bits are set in a range that lies inside the string.
pub fn count(bytes: &[u8], range: Range<usize>) -> usize {
    let (head, words, tail) = split(bytes, range);
    let in_words = words.iter().map(|&word| u64::from_ne_bytes(word).count_ones() as usize);
    in_words.sum::<usize>() + head.chain(tail).filter(|&offset| get(bytes, offset)).count()
}

/// The first bit equal to `sought` in a range that lies inside the string.
pub fn find(bytes: &[u8], range: Range<usize>, sought: bool) -> Option<usize> {
    let (head, words, tail) = split(bytes, range);
    let barren = [if sought { 0 } else { u8::MAX }; 8];
    let matches = |&offset: &usize| get(bytes, offset) == sought;
    head.clone().find(matches).or_else(|| {
        let skipped = words.iter().take_while(|&&word| word == barren).count();
        (head.end + skipped * 64..tail.end).find(matches)
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Long runs of equal bytes, so that whole words are skipped.
    fn random_bytes(rng: &mut fastrand::Rng) -> Vec<u8> {
        let filler = if rng.bool() { 0 } else { u8::MAX };
        (0..rng.usize(8..60)).map(|_| if rng.u8(..20) == 0 { rng.u8(..) } else { filler }).collect()
    }

    #[test]
    fn counting_and_searching_agree_with_a_walk_over_single_bits() {
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..3000 {
            let bytes = random_bytes(&mut rng);
            let end = rng.usize(..=bytes.len() * 8);
            let (range, sought) = (rng.usize(..=end)..end, rng.bool());
            let ones = range.clone().filter(|&offset| get(&bytes, offset)).count();
            assert_eq!(count(&bytes, range.clone()), ones, "{bytes:?} {range:?}");
            let first = range.clone().find(|&offset| get(&bytes, offset) == sought);
            assert_eq!(find(&bytes, range.clone(), sought), first, "{bytes:?} {range:?}");
        }
    }

    #[test]
    fn storing_a_field_changes_its_bits_and_no_others() {
        let mut rng = fastrand::Rng::with_seed(2);
        for _ in 0..2000 {
            let before = random_bytes(&mut rng);
            let (width, value) = (rng.u32(1..=64), rng.u64(..));
            let end = rng.usize(width as usize..=before.len() * 8);
            let start = end - width as usize;
            let mut after = before.clone();
            set_field(&mut after, start, width, value);
            assert_eq!(field(&after, start, width), value & (u64::MAX >> (64 - width)));
            for offset in 0..before.len() * 8 {
                let inside = (start..end).contains(&offset);
                let expected = if inside {
                    value >> (end - 1 - offset) & 1 == 1
                } else {
                    get(&before, offset)
                };
                assert_eq!(get(&after, offset), expected, "bit {offset}, field {start}..{end}");
            }
        }
    }
}
