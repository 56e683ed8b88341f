//! The list of a table's keys that have a deadline, for the sweep that reclaims those nobody reads.
//!
//! Every lookup checks the deadline itself, so correctness never depends on the sweep. The list
//! is unordered, which makes every change O(1). It is cut into chunks that each know a time before
//! which none of their keys is due, so the sweep passes long-lived keys without reading them.

use super::{Entry, UnixMs};
use crate::dict::Keyed;
use crate::memory::prefetch;

const CHUNK_LEN: usize = 128;

#[derive(Default)]
pub(super) struct Deadlines {
    /// All full but the last. Each entry knows its place.
    chunks: Vec<Vec<Entry>>,
    /// For each chunk, a time that is no later than any of its deadlines.
    earliest: Vec<UnixMs>,
    sum_ms: i128,
    /// The sweep has yet to visit the chunks below this in its current round.
    unswept: usize,
}

fn deadline_of(entry: &Entry) -> UnixMs {
    entry.deadline().expect("a listed entry has a deadline")
}

impl Deadlines {
    pub fn len(&self) -> usize {
        self.chunks.last().map_or(0, |last| (self.chunks.len() - 1) * CHUNK_LEN + last.len())
    }

    pub fn mean(&self) -> Option<UnixMs> {
        self.sum_ms.checked_div(self.len() as i128).map(|mean| UnixMs(mean as i64))
    }

    pub fn push(&mut self, mut entry: Entry) {
        let place = self.len();
        if place.is_multiple_of(CHUNK_LEN) {
            self.chunks.push(Vec::with_capacity(CHUNK_LEN));
            self.earliest.push(UnixMs::MAX);
        }
        let deadline = deadline_of(&entry);
        self.sum_ms += i128::from(deadline.0);
        self.settle(&mut entry, deadline, place);
        self.chunks[place / CHUNK_LEN].push(entry);
    }

    /// Gives a listed entry another deadline.
    pub fn change(&mut self, entry: &mut Entry, place: usize, deadline: UnixMs) {
        self.sum_ms += i128::from(deadline.0) - i128::from(deadline_of(entry).0);
        self.settle(entry, deadline, place);
    }

    pub fn remove(&mut self, place: usize) {
        self.sum_ms -=
            i128::from(deadline_of(&self.chunks[place / CHUNK_LEN][place % CHUNK_LEN]).0);
        let mut last = self.chunks.last_mut().and_then(Vec::pop).expect("the list has an entry");
        if self.chunks.pop_if(|chunk| chunk.is_empty()).is_some() {
            self.earliest.pop();
            if self.chunks.len() < self.chunks.capacity() / 8 {
                self.chunks.shrink_to(2 * self.chunks.len());
                self.earliest.shrink_to(2 * self.chunks.len());
            }
        }
        if place < self.len() {
            let deadline = deadline_of(&last);
            self.settle(&mut last, deadline, place);
            self.chunks[place / CHUNK_LEN][place % CHUNK_LEN] = last;
        }
    }

    /// Follows an entry that has moved.
    pub fn replace(&mut self, place: usize, moved: Entry) {
        self.chunks[place / CHUNK_LEN][place % CHUNK_LEN] = moved;
    }

    /// Visits `count` entries drawn at random, or all if there are no more than that.
    pub fn sample<'a>(&'a self, count: usize, visit: impl FnMut(&'a Entry)) {
        let len = self.len();
        if len <= count {
            return self.chunks.iter().flatten().for_each(visit);
        }
        let drawn = (0..count).map(|_| fastrand::usize(..len));
        let slots = drawn.map(|place| &self.chunks[place / CHUNK_LEN][place % CHUNK_LEN]);
        let slots: Vec<&Entry> = slots.inspect(|&slot| prefetch(slot)).collect();
        slots.into_iter().for_each(visit);
    }

    /// Drops up to `chunks_max` chunks, and returns whether any are left. The list is then good
    /// only for more of this.
    pub fn free_some(&mut self, chunks_max: usize) -> bool {
        self.chunks.truncate(self.chunks.len().saturating_sub(chunks_max));
        !self.chunks.is_empty()
    }

    fn settle(&mut self, entry: &mut Entry, deadline: UnixMs, place: usize) {
        entry.set_expiry(deadline, place);
        let earliest = &mut self.earliest[place / CHUNK_LEN];
        *earliest = deadline.min(*earliest);
    }

    /// Starts a round of the sweep, unless one is under way.
    pub fn start_round(&mut self) {
        if self.unswept == 0 {
            self.unswept = self.chunks.len();
        }
    }

    pub fn is_mid_round(&self) -> bool {
        self.unswept > 0
    }

    /// Moves the sweep on by at most one chunk that may hold expired keys, and offers those to
    /// `expire`, which says whether it will remove them. Returns the number of entries read.
    ///
    /// The sweep runs backwards because removal from the end moves no other entry.
    pub fn sweep_step(&mut self, now: UnixMs, mut expire: impl FnMut(&Entry) -> bool) -> usize {
        const CHUNKS_PASSED_MAX: usize = 8192;
        let end = self.unswept.min(self.chunks.len());
        self.unswept = end.saturating_sub(CHUNKS_PASSED_MAX);
        let Some(index) = (self.unswept..end).rfind(|&index| self.earliest[index] < now) else {
            return 0;
        };
        let chunk = &self.chunks[index];
        chunk.iter().for_each(Entry::prefetch);
        let staying = chunk.iter().rev().filter(|entry| !(entry.is_expired(now) && expire(entry)));
        self.earliest[index] = staying.map(deadline_of).min().unwrap_or(UnixMs::MAX);
        // The chunk gets another step if `expire` put some of its keys off.
        self.unswept = index + usize::from(self.earliest[index] < now);
        chunk.len()
    }
}
