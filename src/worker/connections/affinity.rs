//! Notices when most of a connection's keys belong to one shard.

use shardis_shard::ShardId;

const WINDOW: u16 = 512;
/// How far the favourite must be ahead of all the others together: five keys in eight are enough.
/// Keys spread evenly over two shards get there about once in a hundred million windows.
const LEAD_MIN: u16 = WINDOW / 4;

/// A majority vote, which needs no count for each shard.
#[derive(Default)]
pub struct Affinity {
    favourite: ShardId,
    lead: u16,
    votes: u16,
    verdict: Option<ShardId>,
}

impl Affinity {
    #[inline]
    pub fn vote(&mut self, owner: ShardId) {
        if self.lead == 0 {
            self.favourite = owner;
        }
        // Without a branch, which random keys would mispredict half the time.
        self.lead = self.lead + 2 * u16::from(owner == self.favourite) - 1;
        self.votes += 1;
        if self.votes == WINDOW {
            *self = Self {
                verdict: (self.lead >= LEAD_MIN).then_some(self.favourite),
                ..Self::default()
            };
        }
    }

    /// The shard that won the last window, once.
    #[inline]
    pub fn take_verdict(&mut self) -> Option<ShardId> {
        self.verdict.take()
    }
}
