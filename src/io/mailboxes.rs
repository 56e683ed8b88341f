//! Messages between shard threads.
//!
//! A send never blocks. Inboxes are bounded all the same, because a connection has one run in
//! flight and a run is bounded.

use crossbeam_channel::{Receiver, Sender};
use shardis_shard::ShardId;

pub struct Mailboxes<M>(Box<[Sender<M>]>);

impl<M> Mailboxes<M> {
    /// With each thread's inbox.
    pub fn new(threads: usize) -> (Self, Vec<Receiver<M>>) {
        let (senders, inboxes): (Vec<_>, _) =
            (0..threads).map(|_| crossbeam_channel::unbounded()).unzip();
        (Self(senders.into()), inboxes)
    }

    /// The caller wakes the receiver.
    #[inline]
    pub fn send(&self, to: ShardId, message: M) {
        // This fails only if the receiver's thread never started, and then the process is ending.
        _ = self.0[to.index()].send(message);
    }

    pub fn is_empty(&self, thread: ShardId) -> bool {
        self.0[thread.index()].is_empty()
    }
}
