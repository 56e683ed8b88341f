//! Lets a PUBLISH wait for requests that reached other threads before it.
//!
//! A client that sends SUBSCRIBE on one connection and then, without waiting, PUBLISH on another is
//! promised nothing. But Redis nearly always reads them in that order, and programs have come to
//! rely on it. Threads read at their own pace. So before a PUBLISH, its thread may call for a
//! *catch-up*: every thread reads its sockets and sends off what it finds.
//!
//! That wakes every thread, so catch-ups are rationed. Each subscription, which costs as much, pays
//! for one, and time for a few more. A steady stream of messages goes almost entirely without.

use std::sync::Arc;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed};
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};

use shardis_shard::ShardId;

use crate::base::lock::Mutex;

/// This much time pays for one catch-up in the whole server.
const PRICE_NS: u64 = 10_000_000;
/// The most that can be saved up.
const SAVED_MAX: u64 = 64;
const SAVED_NS_MAX: u64 = SAVED_MAX * PRICE_NS;

pub struct CatchUp {
    pub caller: ShardId,
    threads_left: AtomicUsize,
}

impl CatchUp {
    /// Returns whether the thread was the last.
    pub fn note_thread_done(&self) -> bool {
        self.threads_left.fetch_sub(1, AcqRel) == 1
    }

    pub fn is_done(&self) -> bool {
        self.threads_left.load(Acquire) == 0
    }
}

/// The catch-ups that one thread has yet to notice.
#[derive(Default)]
#[repr(align(128))]
struct Calls {
    has_any: AtomicBool,
    all: Mutex<Vec<Arc<CatchUp>>>,
}

#[derive(Default)]
#[repr(align(128))]
struct Ration {
    /// When the savings will be full again.
    full_at_ns: AtomicU64,
}

pub struct CatchUps {
    by_thread: Box<[Calls]>,
    ration: Ration,
}

impl CatchUps {
    pub fn new(threads: usize) -> Self {
        let by_thread = (0..threads).map(|_| Calls::default()).collect();
        Self { by_thread, ration: Ration::default() }
    }

    /// For a simulation, whose clock starts anew with each run.
    #[cfg(test)]
    pub fn refill(&self) {
        self.ration.full_at_ns.store(0, Relaxed);
    }

    pub fn note_subscription(&self) {
        _ = self.ration.full_at_ns.fetch_update(Relaxed, Relaxed, |ns| ns.checked_sub(PRICE_NS));
    }

    pub fn can_afford(&self, now_ns: u64) -> bool {
        self.ration.full_at_ns.load(Relaxed) + PRICE_NS <= now_ns + SAVED_NS_MAX
    }

    /// Pays for one, and leaves it for every thread. The caller wakes them.
    pub fn call(&self, caller: ShardId, now_ns: u64) -> Arc<CatchUp> {
        let pay = |ns: u64| Some(ns.max(now_ns) + PRICE_NS);
        _ = self.ration.full_at_ns.fetch_update(Relaxed, Relaxed, pay);
        let catch_up = Arc::new(CatchUp { caller, threads_left: self.by_thread.len().into() });
        for calls in &self.by_thread {
            let mut all = calls.all.lock();
            all.push(catch_up.clone());
            calls.has_any.store(true, Relaxed);
        }
        catch_up
    }

    #[inline]
    pub fn has_calls(&self, thread: ShardId) -> bool {
        self.by_thread[thread.index()].has_any.load(Relaxed)
    }

    pub fn take_calls(&self, thread: ShardId) -> Vec<Arc<CatchUp>> {
        let calls = &self.by_thread[thread.index()];
        let mut all = calls.all.lock();
        calls.has_any.store(false, Relaxed);
        std::mem::take(&mut *all)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn subscriptions_and_time_pay_for_catch_ups() {
        let catch_ups = CatchUps::new(2);
        let spend_all = |now_ns| {
            let call = || catch_ups.call(ShardId::default(), now_ns);
            std::iter::from_fn(|| catch_ups.can_afford(now_ns).then(call)).count() as u64
        };
        assert_eq!([0, 0, 3 * PRICE_NS].map(spend_all), [SAVED_MAX, 0, 3]);
        catch_ups.note_subscription();
        assert_eq!([3 * PRICE_NS, 100 * SAVED_NS_MAX].map(spend_all), [1, SAVED_MAX]);
    }
}
