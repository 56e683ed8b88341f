//! How far the journal has got on its way to the disk: delivered, written, synced.

use std::collections::VecDeque;

/// A count of the journal's bytes for the file since the server started, over all increments.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct AofOffset(u64);

impl AofOffset {
    pub(super) fn minus(self, bytes: usize) -> Self {
        Self(self.0 - bytes as u64)
    }
}

#[derive(Default)]
pub(super) struct Offsets {
    pub delivered: AofOffset,
    /// Written to a file that a start would load, or that is about to become one.
    pub written: AofOffset,
    /// Written while `no-appendfsync-on-rewrite` lets replies go without an fsync.
    pub excused: AofOffset,
    pub synced: AofOffset,
    /// Offsets, each with a time: it covers all that was submitted before then.
    times: VecDeque<(AofOffset, u64)>,
}

impl Offsets {
    pub fn deliver(&mut self, bytes: usize) {
        self.delivered.0 += bytes as u64;
    }

    /// Notes that what has been delivered is all that was submitted before this time.
    pub fn note_time(&mut self, before_ns: u64) {
        self.times.pop_back_if(|(offset, _)| *offset == self.delivered);
        self.times.push_back((self.delivered, before_ns));
    }

    /// The latest of the noted times that `reached` covers, unless it has been asked for before.
    pub fn take_time(&mut self, reached: AofOffset) -> Option<u64> {
        let covered = self.times.partition_point(|&(offset, _)| offset <= reached);
        self.times.drain(..covered).next_back().map(|(_, before_ns)| before_ns)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_time_is_reached_only_with_all_the_bytes_before_it() {
        let mut offsets = Offsets::default();
        for (bytes, before_ns) in [(10, 100), (0, 200), (5, 300), (5, 400)] {
            offsets.deliver(bytes);
            offsets.note_time(before_ns);
        }
        let times = [9, 14, 14, 20].map(|reached| offsets.take_time(AofOffset(reached)));
        assert_eq!(times, [None, Some(200), None, Some(400)]);
    }
}
