//! HyperLogLog sketches, as the strings that Redis stores: the same elements added in the same
//! order give the same bytes and the same estimate.
//!
//! ```text
//! "HYLL" | form (1) | unused (3) | cached estimate (8, top bit set if stale) | registers
//! ```
//!
//! A client can SET any bytes. [`HyperLogLog::new`] checks the header, and every walk over sparse
//! registers checks those, so a forged string gives [`Corrupt`] at worst.

mod dense;
mod estimate;
mod hash;
mod self_test;
pub mod sparse;

pub use self_test::self_test;

const INDEX_BITS: u32 = 14;
pub const REGISTERS: usize = 1 << INDEX_BITS;
/// The bits of a hash that are left to give a register its rank.
const RANK_BITS: u32 = u64::BITS - INDEX_BITS;

const MAGIC: &[u8] = b"HYLL";
const FORM_OFFSET: usize = 4;
const CACHE_OFFSET: usize = 8;
const HEADER_BYTES: usize = 16;
/// In the header's last byte.
const STALE: u8 = 0x80;

/// Sparse runs that do not cover the registers exactly.
#[derive(Debug, PartialEq, Eq)]
pub struct Corrupt;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Form {
    Dense = 0,
    Sparse = 1,
}

/// A string with a sound header. `B` is a slice for reading, or a `&mut Vec` for changing too.
pub struct HyperLogLog<B>(B);

impl<B: AsRef<[u8]>> HyperLogLog<B> {
    pub fn new(string: B) -> Option<Self> {
        let (header, body) = string.as_ref().split_at_checked(HEADER_BYTES)?;
        let is_dense = header[FORM_OFFSET] == Form::Dense as u8 && body.len() == dense::BYTES;
        let is_sparse = header[FORM_OFFSET] == Form::Sparse as u8;
        (header.starts_with(MAGIC) && (is_dense || is_sparse)).then_some(Self(string))
    }

    pub fn form(&self) -> Form {
        if self.0.as_ref()[FORM_OFFSET] == Form::Dense as u8 { Form::Dense } else { Form::Sparse }
    }

    /// The registers, as encoded.
    pub fn body(&self) -> &[u8] {
        &self.0.as_ref()[HEADER_BYTES..]
    }

    pub fn cached_estimate(&self) -> Option<i64> {
        let cache = self.0.as_ref()[CACHE_OFFSET..].first_chunk()?;
        Some(i64::from_le_bytes(*cache)).filter(|&estimate| estimate >= 0)
    }

    /// Reports every register's rank, as runs of `(first index, length, rank)`.
    fn each_run(&self, mut visit: impl FnMut(usize, usize, u8)) -> Result<(), Corrupt> {
        match self.form() {
            Form::Dense => dense::each_rank(self.body(), |index, rank| visit(index, 1, rank)),
            Form::Sparse => sparse::each_run(self.body(), visit)?,
        }
        Ok(())
    }

    pub fn estimate(&self) -> Result<i64, Corrupt> {
        let mut histogram = estimate::Histogram::default();
        self.each_run(|_, len, rank| histogram.add(rank, len))?;
        Ok(histogram.estimate())
    }
}

impl<'a> HyperLogLog<&'a mut Vec<u8>> {
    /// Makes `string` a sketch of nothing.
    pub fn empty(string: &'a mut Vec<u8>) -> Self {
        *string = [MAGIC, &[Form::Sparse as u8], &[0; 11], &sparse::EMPTY].concat();
        Self(string)
    }

    pub fn cache(&mut self, estimate: i64) {
        self.0[CACHE_OFFSET..HEADER_BYTES].copy_from_slice(&estimate.to_le_bytes());
    }

    pub fn mark_stale(&mut self) {
        self.0[HEADER_BYTES - 1] |= STALE;
    }

    /// Returns whether a register changed. A sparse string that would grow past
    /// `sparse_bytes_max` becomes dense.
    #[inline]
    pub fn add(&mut self, element: &[u8], sparse_bytes_max: usize) -> Result<bool, Corrupt> {
        let hash = hash::murmur64a(element);
        let rank = (hash >> INDEX_BITS).trailing_zeros().min(RANK_BITS) + 1;
        self.raise(hash as usize % REGISTERS, rank as u8, sparse_bytes_max)
    }

    /// Raises every register to at least its rank in `union`.
    pub fn absorb(&mut self, union: &Union, sparse_bytes_max: usize) -> Result<(), Corrupt> {
        for (index, &rank) in union.ranks().iter().enumerate().filter(|&(_, &rank)| rank > 0) {
            self.raise(index, rank, sparse_bytes_max)?;
        }
        Ok(())
    }

    fn raise(&mut self, index: usize, rank: u8, sparse_bytes_max: usize) -> Result<bool, Corrupt> {
        let raised = match self.form() {
            Form::Dense => dense::raise(&mut self.0[HEADER_BYTES..], index, rank),
            Form::Sparse => match sparse::raise(self.0, index, rank, sparse_bytes_max)? {
                sparse::Outcome::Kept => false,
                sparse::Outcome::Raised => true,
                sparse::Outcome::NeedsDense => {
                    self.make_dense()?;
                    dense::raise(&mut self.0[HEADER_BYTES..], index, rank)
                }
            },
        };
        if raised {
            self.mark_stale();
        }
        Ok(raised)
    }

    /// Returns whether it was sparse.
    pub fn make_dense(&mut self) -> Result<bool, Corrupt> {
        if self.form() == Form::Dense {
            return Ok(false);
        }
        let mut string = vec![0; HEADER_BYTES + dense::BYTES];
        let (header, body) = string.split_at_mut(HEADER_BYTES);
        header.copy_from_slice(&self.0[..HEADER_BYTES]);
        header[FORM_OFFSET] = Form::Dense as u8;
        self.each_run(|first, len, rank| {
            if rank > 0 {
                (first..first + len).for_each(|index| _ = dense::raise(body, index, rank));
            }
        })?;
        *self.0 = string;
        Ok(true)
    }
}

/// The highest rank that each register has in several sketches.
pub struct Union([u8; REGISTERS]);

impl Default for Union {
    fn default() -> Self {
        Self([0; REGISTERS])
    }
}

impl Union {
    pub fn include(&mut self, sketch: &HyperLogLog<impl AsRef<[u8]>>) -> Result<(), Corrupt> {
        sketch.each_run(|first, len, rank| {
            self.0[first..first + len].iter_mut().for_each(|highest| *highest = rank.max(*highest));
        })
    }

    pub fn ranks(&self) -> &[u8] {
        &self.0
    }

    pub fn estimate(&self) -> i64 {
        let mut histogram = estimate::Histogram::default();
        self.0.iter().for_each(|&rank| histogram.add(rank, 1));
        histogram.estimate()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn ranks(sketch: &HyperLogLog<&mut Vec<u8>>) -> Result<Vec<u8>, Corrupt> {
        let mut union = Union::default();
        union.include(sketch).map(|()| union.ranks().to_vec())
    }

    #[test]
    fn registers_match_an_array_in_both_forms() {
        let mut rng = fastrand::Rng::with_seed(3);
        for round in 0..40 {
            let (mut string, mut model) = (Vec::new(), vec![0; REGISTERS]);
            let mut sketch = HyperLogLog::empty(&mut string);
            // Crowded registers and few ranks, so that runs split and merge.
            let first = [0, 5000, REGISTERS - 150][round % 3];
            let sparse_bytes_max = rng.usize(..300);
            for _ in 0..300 {
                let index = first + rng.usize(..150);
                let rank = if rng.u8(..200) == 0 { rng.u8(30..52) } else { rng.u8(1..4) };
                assert_eq!(sketch.raise(index, rank, sparse_bytes_max), Ok(rank > model[index]));
                model[index] = rank.max(model[index]);
            }
            assert!(ranks(&sketch) == Ok(model), "round {round}");
        }
    }

    #[test]
    fn forged_runs_are_refused_by_every_whole_walk_or_by_none() {
        let mut rng = fastrand::Rng::with_seed(4);
        let mut refused = 0;
        for _ in 0..300 {
            let mut string = Vec::new();
            let mut sketch = HyperLogLog::empty(&mut string);
            (0..rng.u8(..6)).for_each(|element| _ = sketch.add(&[element], usize::MAX));
            let place = rng.usize(HEADER_BYTES..string.len());
            match rng.u8(..3) {
                0 => string.truncate(place),
                1 => string[place] = rng.u8(..),
                _ => string.insert(place, rng.u8(..)),
            }
            let mut sketch = HyperLogLog::new(&mut string).expect("the header is intact");
            (0..5).for_each(|_| _ = sketch.add(&[rng.u8(..)], usize::MAX));
            let is_corrupt = sketch.estimate().is_err();
            assert_eq!(ranks(&sketch).is_err(), is_corrupt);
            assert_eq!(sketch.make_dense().is_err(), is_corrupt);
            refused += usize::from(is_corrupt);
        }
        assert!(refused > 200, "{refused}");
    }
}
