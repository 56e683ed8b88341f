//! The latest part of the replication stream. Every replica reads from this one copy.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;

/// Short additions share a block, which costs about as much as a few of them.
const SMALL_BLOCK_BYTES: usize = 16 << 10;

pub type Block = Arc<Vec<u8>>;

pub struct Backlog {
    /// Each with the offset at which it starts.
    blocks: VecDeque<(u64, Block)>,
    end: u64,
}

impl Backlog {
    /// An empty one, for a stream of which `offset` bytes have gone by.
    pub fn at(offset: u64) -> Self {
        Self { blocks: VecDeque::new(), end: offset }
    }

    /// The offsets of the bytes that it has.
    pub fn range(&self) -> Range<u64> {
        self.blocks.front().map_or(self.end, |first| first.0)..self.end
    }

    pub fn len(&self) -> usize {
        (self.end - self.range().start) as usize
    }

    pub fn push(&mut self, bytes: &[u8]) {
        let last = self.blocks.back_mut().and_then(|(_, block)| Arc::get_mut(block));
        match last.filter(|block| block.len() + bytes.len() <= SMALL_BLOCK_BYTES) {
            Some(block) => {
                // Doubling would leave memory that `len` does not tell eviction of.
                block.reserve_exact(bytes.len());
                block.extend_from_slice(bytes);
            }
            None => self.blocks.push_back((self.end, Arc::new(bytes.into()))),
        }
        self.end += bytes.len() as u64;
    }

    /// Lets go of whole blocks, keeping at least the bytes from `offset` on.
    pub fn trim_to(&mut self, offset: u64) {
        while self
            .blocks
            .pop_front_if(|(start, block)| *start + block.len() as u64 <= offset)
            .is_some()
        {}
    }

    /// The block with the byte at `offset`, and that byte's place in it.
    pub fn block_at(&self, offset: u64) -> Option<(Block, usize)> {
        let index = self.blocks.partition_point(|&(start, _)| start <= offset).checked_sub(1)?;
        let (start, block) = &self.blocks[index];
        (offset < self.end).then(|| (block.clone(), (offset - start) as usize))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_offset_that_is_kept_reads_the_rest_of_the_stream() {
        let mut rng = fastrand::Rng::with_seed(1);
        let (mut backlog, mut stream, mut lent) = (Backlog::at(7), vec![0; 7], Vec::new());
        for _ in 0..300 {
            let len = if rng.u8(..8) == 0 { rng.usize(1..30_000) } else { rng.usize(1..200) };
            let bytes: Vec<u8> = std::iter::repeat_with(|| rng.u8(..)).take(len).collect();
            backlog.push(&bytes);
            stream.extend(bytes);
            let kept = (stream.len() as u64).saturating_sub(40_000).max(7);
            backlog.trim_to(kept);
            assert!(backlog.range().start <= kept && backlog.len() < 70_000);
            let (start, mut read) = (rng.u64(backlog.range()), Vec::new());
            while let Some((block, skip)) = backlog.block_at(start + read.len() as u64) {
                assert_eq!(block.capacity(), block.len());
                read.extend_from_slice(&block[skip..]);
                lent.extend(rng.bool().then_some(block));
            }
            assert_eq!(read, stream[start as usize..]);
        }
    }
}
