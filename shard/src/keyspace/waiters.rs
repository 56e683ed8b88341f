//! Clients that are blocked on keys.
//!
//! A waiter is its command, kept to be run again. It queues on each of its keys, in those keys'
//! shards. A write marks the key ready, and before the next command those whose [`Need`] it
//! has met are served, oldest first.
//!
//! A *joint* waiter can be served only with several shards at hand: its keys span shards, or it
//! writes a key that others may wait on. The server runs writes to its keys jointly.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, HashMap, VecDeque};
use std::ops::Range;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock};

use super::journal::Form;
use super::wait_queue::{Arrival, DbNeed, KeyState, Need, WaitQueue};
use super::{Db, DbIndex, Entry, Expiry, Shard, UnixMs};
use crate::command::{Args, CommandError, DataHandler, Flag, OwnedArgs, Protocol, Reply, Spec};
use crate::{ShardMap, ShardSet, Slot};

/// What a blocking command is waiting for.
#[derive(Debug)]
pub struct Wait {
    /// The arguments that name the keys.
    pub keys: Range<usize>,
    /// One for each key. The command runs again when any of them is met.
    pub needs: Vec<Need>,
    pub deadline: Option<UnixMs>,
    /// The arguments to run it with, if they differ: XREAD's `$` must stay what it meant at first.
    pub retry_args: Option<OwnedArgs>,
}

impl Wait {
    /// For a command that needs the same of every key.
    pub fn new(keys: Range<usize>, need: Need, deadline: Option<UnixMs>) -> Self {
        Self { needs: vec![need; keys.len()], keys, deadline, retry_args: None }
    }
}

impl From<Wait> for CommandError {
    fn from(wait: Wait) -> Self {
        Self::Blocked(Box::new(wait))
    }
}

/// Tells the server whom a waiter's reply is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct WaiterId(pub u64);

pub struct Waiter {
    pub id: WaiterId,
    /// The owners of all its command's keys.
    pub shards: ShardSet,
    pub deadline: Option<UnixMs>,
    /// For the server's statistics, if it timed the attempt that blocked: the nanoseconds, and
    /// whether they are a sample that stands for other calls.
    pub attempt: OnceLock<(u64, bool)>,
    is_abandoned: AtomicBool,
    refusal: OnceLock<Vec<u8>>,
    pub(super) arrival: Arrival,
    pub(super) is_joint: bool,
    spec: &'static Spec,
    run: DataHandler,
    args: OwnedArgs,
    protocol: Protocol,
    db: DbIndex,
    keys: Range<usize>,
    needs: Vec<Need>,
}

impl Waiter {
    /// Whether this command, with keys on `shards`, would make a joint waiter if it blocked.
    pub fn would_be_joint(spec: &Spec, shards: ShardSet, map: &ShardMap) -> bool {
        spec.has(Flag::Blocking) && map.shard_count() > 1 && (shards.len() > 1 || Self::moves(spec))
    }

    /// For a command that may block: whether it puts what it takes into its last key.
    pub fn moves(spec: &Spec) -> bool {
        spec.keys.len() > 1
    }

    /// The keys of a write whose waiters it may serve. Taking from a key serves no one.
    pub fn each_waking_key(spec: &Spec, args: &Args, mut visit: impl FnMut(&[u8])) {
        let mut skipped = match spec.has(Flag::Blocking) {
            true if !Self::moves(spec) => return,
            blocks => usize::from(blocks),
        };
        spec.each_key(args, |index, _| match skipped.checked_sub(1) {
            Some(left) => skipped = left,
            None => visit(&args[index]),
        });
    }

    /// Its client has gone. From now on it is passed over, though it stays queued until unparked.
    pub fn abandon(&self) {
        self.is_abandoned.store(true, Ordering::SeqCst);
    }

    /// Abandons it, with the reply that its client is to get once it has been unparked.
    pub fn refuse(&self, reply: impl FnOnce() -> Vec<u8>) {
        self.refusal.get_or_init(reply);
        self.abandon();
    }

    pub fn refusal(&self) -> Option<&[u8]> {
        self.refusal.get().map(Vec::as_slice)
    }

    pub fn request(&self) -> (&'static Spec, Args<'_>) {
        (self.spec, self.args.args())
    }

    pub fn keys(&self) -> impl Iterator<Item = &[u8]> {
        self.args.args().slice(self.keys.clone()).iter()
    }

    fn needs(&self) -> impl Iterator<Item = (&[u8], DbNeed)> {
        self.keys().zip(self.needs.iter().map(|need| (self.db, need.clone())))
    }
}

pub(super) type ReadyKeys = VecDeque<(DbIndex, Box<[u8]>)>;

#[derive(Default)]
pub(super) struct Waiters {
    queues: HashMap<Box<[u8]>, WaitQueue, ahash::RandomState>,
    last_arrival: Arrival,
    /// How many joint waiters are on keys of each slot. A script may write to keys that it has not
    /// declared, but that have the same hash tag.
    joint: HashMap<Slot, usize, ahash::RandomState>,
    /// The queues in which a waiter minds the loss of the key.
    minding_loss: usize,
    /// Ready keys whose waiters need shards that were not at hand. Only expiry leaves any.
    deferred: ReadyKeys,
}

impl Waiters {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.queues.is_empty()
    }

    pub fn signal(&self, db: DbIndex, key: &[u8], ready: &mut ReadyKeys) {
        let repeated = ready.back().is_some_and(|last| last.0 == db && *last.1 == *key);
        if !repeated && self.queues.contains_key(key) {
            ready.push_back((db, key.into()));
        }
    }

    pub fn signal_databases(&self, chosen: impl Fn(DbIndex) -> bool, ready: &mut ReadyKeys) {
        for (key, queue) in &self.queues {
            let databases = queue.needs().map(|&(db, _)| db);
            databases.filter(|&db| chosen(db)).for_each(|db| self.signal(db, key, ready));
        }
    }

    fn add(&mut self, key: &[u8], need: DbNeed, waiter: &Arc<Waiter>) {
        self.last_arrival = waiter.arrival;
        let queue = self.queues.entry(key.into()).or_default();
        let minded_loss = queue.minds_loss();
        if queue.add(need, waiter) && waiter.is_joint {
            *self.joint.entry(Slot::of(key)).or_default() += 1;
        }
        self.minding_loss += usize::from(queue.minds_loss() && !minded_loss);
    }

    fn remove(&mut self, key: &[u8], need: &DbNeed, waiter: &Waiter) -> Option<()> {
        let queue = self.queues.get_mut(key)?;
        let minded_loss = queue.minds_loss();
        queue.remove(need, waiter)?;
        self.minding_loss -= usize::from(minded_loss && !queue.minds_loss());
        if waiter.is_joint {
            match self.joint.get_mut(&Slot::of(key)) {
                Some(count @ 2..) => *count -= 1,
                _ => _ = self.joint.remove(&Slot::of(key)),
            }
        }
        if queue.is_empty() {
            self.queues.remove(key);
        }
        Some(())
    }
}

impl Shard {
    /// The keys that clients are blocked on: all of them, and those whose loss would wake one.
    pub fn waited_keys(&self) -> (usize, usize) {
        (self.waiters.queues.len(), self.waiters.minding_loss)
    }

    /// One that waits on several keys comes once for each.
    pub fn waiters(&self) -> impl Iterator<Item = &Arc<Waiter>> {
        self.waiters.queues.values().flat_map(WaitQueue::waiters)
    }

    #[inline]
    pub fn has_joint_waiters(&self) -> bool {
        !self.waiters.joint.is_empty()
    }

    /// Whether running this command here alone could wake a joint waiter.
    #[inline]
    pub fn meets_joint_waiter(&self, spec: &Spec, args: &Args) -> bool {
        let mut meets = false;
        if self.has_joint_waiters() && spec.may_write() {
            let joint = &self.waiters.joint;
            Waiter::each_waking_key(spec, args, |key| meets |= joint.contains_key(&Slot::of(key)));
        }
        meets
    }

    /// Whether a joint waiter here is due to run; see [`Db::recall_deferred_waiters`].
    #[inline]
    pub fn has_deferred_waiters(&self) -> bool {
        !self.waiters.deferred.is_empty()
    }
}

impl Db<'_> {
    /// Queues a command that answered with `wait`.
    pub fn park(
        &mut self,
        id: WaiterId,
        (spec, run): (&'static Spec, DataHandler),
        args: &Args,
        protocol: Protocol,
        wait: Wait,
    ) -> Arc<Waiter> {
        let mut shards = ShardSet::default();
        spec.each_key(args, |index, _| shards.insert(self.map().owner(&args[index])));
        let Wait { keys, needs, deadline, retry_args } = wait;
        debug_assert_eq!(keys.len(), needs.len());
        let last_arrival = self.shards.iter().map(|shard| shard.waiters.last_arrival).max();
        let waiter = Arc::new(Waiter {
            id,
            shards,
            deadline,
            attempt: OnceLock::new(),
            is_abandoned: AtomicBool::new(false),
            refusal: OnceLock::new(),
            arrival: last_arrival.unwrap_or_default().next(),
            is_joint: Waiter::would_be_joint(spec, shards, self.map()),
            spec,
            run,
            args: retry_args.unwrap_or_else(|| args.iter().collect()),
            protocol,
            db: self.index(),
            keys,
            needs,
        });
        waiter.needs().for_each(|(key, need)| self.waiters_of(key).add(key, need, &waiter));
        waiter
    }

    /// Takes a waiter off its queues. Returns false if it has been served already.
    pub fn unpark(&mut self, waiter: &Arc<Waiter>) -> bool {
        let remove = |(key, need)| self.waiters_of(key).remove(key, &need, waiter);
        waiter.needs().filter_map(remove).count() > 0
    }

    fn waiters_of(&mut self, key: &[u8]) -> &mut Waiters {
        &mut self.shard_of(key).waiters
    }

    /// Makes ready again the keys whose waiters an earlier view had too few shards to serve.
    pub fn recall_deferred_waiters(&mut self) {
        self.shards
            .iter_mut()
            .for_each(|shard| self.effects.ready.append(&mut shard.waiters.deferred));
    }

    /// Serves the waiters on every ready key, and on the keys that doing so makes ready.
    /// `deliver` gets each one's reply, which may be up to about `reply_len_max` bytes.
    ///
    /// A slow command leaves the view's instant behind `clock`. A key that has expired in between
    /// serves no one, and is left for a later view to remove.
    pub fn serve_waiters(
        &mut self,
        clock: impl Fn() -> UnixMs,
        reply_len_max: usize,
        mut deliver: impl FnMut(&mut Self, WaiterId, Vec<u8>),
    ) {
        while let Some((db, key)) = self.effects.ready.pop_front() {
            self.in_database(db, |view| view.serve_key(&key, &clock, reply_len_max, &mut deliver));
        }
    }

    fn serve_key(
        &mut self,
        key: &[u8],
        clock: &impl Fn() -> UnixMs,
        reply_len_max: usize,
        deliver: &mut impl FnMut(&mut Self, WaiterId, Vec<u8>),
    ) {
        let (db, Some(queue)) = (self.index(), self.queue_of(key)) else { return };
        // The next waiter of each demand that the key may still meet, with the oldest on top.
        let mut due: BinaryHeap<_> =
            queue.oldest_due(db, self.supply(key, clock)).map(Reverse).collect();
        while let Some(Reverse((arrival, need))) = due.pop()
            && let Some(queue) = self.queue_of(key)
        {
            if !self.supply(key, clock).ends_wait_for(&need.1) {
                continue;
            }
            // One that names the key twice may have been served for its other need.
            let waiter = queue.get(&need, arrival).cloned();
            due.extend(queue.after(&need, arrival).map(|next| Reverse((next, need))));
            let Some(waiter) = waiter.filter(|it| !it.is_abandoned.load(Ordering::SeqCst)) else {
                continue;
            };
            if waiter.shards.iter().any(|shard| self.place_of_shard(shard).is_none()) {
                return self.waiters_of(key).deferred.push_back((db, key.into()));
            }
            if let Some(reply) = self.retry(&waiter, reply_len_max) {
                self.unpark(&waiter);
                deliver(self, waiter.id, reply);
            }
        }
    }

    fn queue_of(&self, key: &[u8]) -> Option<&WaitQueue> {
        self.shards[self.place_of(key)].waiters.queues.get(key)
    }

    fn supply(&self, key: &[u8], clock: &impl Fn() -> UnixMs) -> KeyState<'_> {
        let minds_deadlines = self.shards[0].expiry != Expiry::Ignore;
        let is_live = |entry: &&Entry| {
            !minds_deadlines || entry.deadline().is_none() || !entry.is_expired(clock())
        };
        KeyState::of(self.reread_key(key).filter(is_live))
    }

    /// The waiter's reply, unless it would block again.
    fn retry(&mut self, waiter: &Waiter, reply_len_max: usize) -> Option<Vec<u8>> {
        let mut bytes = Vec::new();
        let mut reply = Reply::new(&mut bytes, waiter.protocol, reply_len_max);
        let result = (waiter.run)(self, &waiter.args.args(), &mut reply);
        if std::mem::take(&mut self.effects.journal.form) == Form::AsSent {
            self.journal_also(waiter.args.args().iter());
        }
        match result {
            Err(CommandError::Blocked(_)) => return None,
            result => reply.finish(waiter.spec, result),
        };
        Some(bytes)
    }
}
