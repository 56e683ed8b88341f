//! Emptied buffers that a thread keeps for reuse.
//!
//! Each has the capacity of its largest use, and counts toward `maxmemory`. So there is a bound on
//! them all, and those of a burst do not stay.

const COUNT_MAX: usize = 256;
const BYTES_MAX: usize = 4 << 20;
/// One in this many is freed at each tick.
const SHED_PARTS: usize = 4;

#[derive(Default)]
pub struct Spares<T> {
    /// Each with the bytes that it holds.
    items: Vec<(T, usize)>,
    bytes: usize,
}

impl<T: Default> Spares<T> {
    /// The one that was used last, or else a new one.
    #[inline]
    pub fn take(&mut self) -> T {
        let (item, bytes) = self.items.pop().unwrap_or_default();
        self.bytes -= bytes;
        item
    }

    /// Keeps an emptied `item` that holds `bytes`, if there is room.
    #[inline]
    pub fn keep(&mut self, item: T, bytes: usize) {
        if bytes > 0 && self.bytes + bytes <= BYTES_MAX && self.items.len() < COUNT_MAX {
            self.bytes += bytes;
            self.items.push((item, bytes));
        }
    }

    /// Frees those that have waited longest. To be called at each tick.
    pub fn shed(&mut self) {
        let oldest = self.items.drain(..self.items.len().div_ceil(SHED_PARTS));
        self.bytes -= oldest.map(|(_, bytes)| bytes).sum::<usize>();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_latest_is_taken_first_and_the_oldest_shed() {
        let mut spares = Spares::default();
        (1..=5).for_each(|number| spares.keep(number, BYTES_MAX / 4));
        spares.shed();
        assert_eq!([(); 4].map(|()| spares.take()), [4, 3, 2, 0]);
        spares.keep(6, BYTES_MAX);
        assert_eq!(spares.take(), 6);
    }
}
