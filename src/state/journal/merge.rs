//! Merges the threads' shares of the journal into its one order.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, VecDeque};

use shardis_shard::DbIndex;
use shardis_shard::command::write_request;

use super::segment::{Kind, Label, Segment};

#[derive(Default)]
struct Lane {
    segments: VecDeque<Segment>,
    /// Records of the first segment that have been merged.
    merged: usize,
    spare: Segment,
}

/// A lane's records that are still to be merged.
#[derive(Clone, Copy)]
struct Reader<'a> {
    lane: &'a Lane,
    segment: usize,
    record: usize,
}

impl<'a> Reader<'a> {
    #[inline]
    fn peek(&mut self) -> Option<(&'a Label, &'a [u8])> {
        loop {
            match self.lane.segments.get(self.segment)?.get(self.record) {
                None => (self.segment, self.record) = (self.segment + 1, 0),
                found => return found,
            }
        }
    }
}

pub struct Merger(Vec<Lane>);

impl Merger {
    pub fn new(threads: usize) -> Self {
        Self((0..threads).map(|_| Lane::default()).collect())
    }

    pub fn is_empty(&self) -> bool {
        self.0.iter().all(|lane| lane.segments.is_empty())
    }

    /// Takes what a thread has submitted.
    pub fn collect(&mut self, thread: usize, submitted: &mut Segment) {
        let lane = &mut self.0[thread];
        if !submitted.is_empty() {
            lane.segments.push_back(std::mem::replace(submitted, std::mem::take(&mut lane.spare)));
        }
    }

    /// Gives `emit` each unit stamped before the watermark, whole and in order. Returns the
    /// [weight](Segment::weight) that is done with.
    pub fn merge(&mut self, watermark_ns: u64, mut emit: impl FnMut(&[(&Label, &[u8])])) -> usize {
        let mut readers: Vec<_> =
            self.0.iter().map(|lane| Reader { lane, segment: 0, record: lane.merged }).collect();
        let heads = readers.iter_mut().enumerate();
        let mut heads: BinaryHeap<_> =
            heads.filter_map(|(lane, it)| Some(Reverse((it.peek()?.0.place, lane)))).collect();
        let mut unit: Vec<(&Label, &[u8])> = Vec::new();
        while let Some(Reverse((_, lane))) = heads.pop() {
            let (reader, rival) = (&mut readers[lane], heads.peek().map(|head| head.0));
            while let Some((label, command)) =
                reader.peek().filter(|(label, _)| label.place.job.stamp_ns < watermark_ns)
            {
                if rival.is_some_and(|rival| rival < (label.place, lane)) {
                    heads.push(Reverse((label.place, lane)));
                    break;
                }
                if let Some((first, _)) = unit.first()
                    && (label.unit.is_none()
                        || (first.unit, first.place.job) != (label.unit, label.place.job))
                {
                    emit(&unit);
                    unit.clear();
                }
                unit.push((label, command));
                reader.record += 1;
            }
        }
        if !unit.is_empty() {
            emit(&unit);
        }
        let reached: Vec<_> = readers.iter().map(|it| (it.segment, it.record)).collect();
        let mut weight = 0;
        for (lane, (segments, records)) in self.0.iter_mut().zip(reached) {
            for mut segment in lane.segments.drain(..segments) {
                weight += segment.weight();
                segment.clear();
                lane.spare = segment;
            }
            lane.merged = records;
        }
        weight
    }
}

/// The journal as one reader takes it: requests that a client could have sent.
#[derive(Default)]
pub struct CommandStream {
    pub bytes: Vec<u8>,
    selected: Option<DbIndex>,
}

impl CommandStream {
    /// Writes those of a unit's commands that `wants` chooses, as a transaction if they are several.
    #[inline]
    pub fn push(&mut self, unit: &[(&Label, &[u8])], wants: impl Fn(Kind) -> bool) {
        let wanted = || unit.iter().filter(|(label, _)| wants(label.kind));
        let is_transaction = unit.len() > 1 && wanted().count() > 1;
        if is_transaction {
            self.bytes.extend_from_slice(b"*1\r\n$5\r\nMULTI\r\n");
        }
        for (label, command) in wanted() {
            self.select(label.db);
            self.bytes.extend_from_slice(command);
        }
        if is_transaction {
            self.bytes.extend_from_slice(b"*1\r\n$4\r\nEXEC\r\n");
        }
    }

    #[inline]
    fn select(&mut self, db: DbIndex) {
        if self.selected.replace(db) != Some(db) {
            write_request(&["SELECT", itoa::Buffer::new().format(db.get())], &mut self.bytes);
        }
    }
}

#[cfg(test)]
mod tests {
    use shardis_shard::ShardId;

    use super::*;
    use crate::base::clock::OrderKey;
    use crate::base::clock::Stamp;
    use crate::state::journal::Place;
    use crate::state::journal::Unit;

    #[test]
    fn units_come_out_whole_and_in_order_however_they_are_submitted() {
        const THREADS: usize = 4;
        for seed in 0..200 {
            let mut rng = fastrand::Rng::with_seed(seed);
            let mut drafts: [Segment; THREADS] = Default::default();
            let (mut merger, mut expected, mut merged) = (Merger::new(THREADS), vec![], vec![]);
            let (mut submitted_weight, mut merged_weight) = (0, 0);
            for stamp_ns in 1..=60 {
                let stamp = Stamp { monotonic_ns: stamp_ns, ..Stamp::default() };
                // A ticket, and single-shard work that has the same stamp by chance.
                for alone in [None, Some(ShardId::new(rng.usize(..THREADS)))] {
                    let mut request = 0;
                    for _ in 0..rng.usize(..3) {
                        let (unit, mut names) = (Some(Unit(request as u32)), Vec::new());
                        for _ in 0..rng.usize(1..4) {
                            request += 1;
                            let place = Place::new(OrderKey { stamp, job: 0, request }, alone);
                            let label =
                                Label { place, unit, kind: Kind::Write, db: DbIndex::default() };
                            names.push(rng.u64(..).to_le_bytes().to_vec());
                            drafts[alone.map_or_else(|| rng.usize(..THREADS), ShardId::index)]
                                .push_encoded(label, &names[names.len() - 1]);
                        }
                        expected.push(names);
                    }
                }
                if rng.bool() || stamp_ns == 60 {
                    for (thread, draft) in drafts.iter_mut().enumerate() {
                        submitted_weight += draft.weight();
                        merger.collect(thread, draft);
                    }
                    let watermark_ns = if stamp_ns == 60 { 61 } else { rng.u64(..=stamp_ns) };
                    merged_weight += merger.merge(watermark_ns, |unit| {
                        merged.push(Vec::from_iter(unit.iter().map(|(_, name)| name.to_vec())))
                    });
                }
            }
            assert_eq!(merged, expected, "seed {seed}");
            assert!(merger.is_empty() && merged_weight == submitted_weight, "seed {seed}");
        }
    }
}
