//! A connection's bytes that have been received but not yet run.
//!
//! Usually a whole batch of requests arrives in one of the ring's buffers and runs from there in
//! the same turn. Only what is left over is copied, into memory that is freed once it has run.

use std::sync::Arc;

use shardis_shard::memory::SharedBuffer;

use crate::base::protocol::ParseProgress;
use crate::io::ring::Received;

#[derive(Default)]
pub struct Input {
    /// While there is one, nothing is kept.
    fresh: Option<Received>,
    /// A batch or a key may share it, for a long request that has been consumed.
    kept: Option<SharedBuffer>,
    consumed: usize,
    /// Set while the first request is known to be unfinished.
    pub progress: ParseProgress,
    /// Bytes have come, or requests are left, since the parser last ran dry.
    pub may_hold_request: bool,
}

impl Input {
    pub fn from_bytes(bytes: Vec<u8>) -> Self {
        let kept = (!bytes.is_empty()).then(|| Arc::new(bytes));
        Self { may_hold_request: kept.is_some(), kept, ..Self::default() }
    }

    #[inline]
    pub fn bytes(&self) -> &[u8] {
        match (&self.fresh, &self.kept) {
            (Some(fresh), _) => &fresh[self.consumed..],
            (None, Some(kept)) => &kept[self.consumed..],
            (None, None) => &[],
        }
    }

    /// What [`Input::bytes`] lie in, unless that belongs to the ring.
    #[inline]
    pub fn owner(&self) -> Option<&SharedBuffer> {
        self.kept.as_ref()
    }

    pub fn capacity(&self) -> usize {
        self.kept.as_ref().map_or(0, |kept| kept.capacity())
    }

    #[inline]
    pub fn append(&mut self, received: Received) {
        self.may_hold_request = true;
        if self.fresh.is_none() && self.kept.is_none() {
            self.fresh = Some(received);
        } else {
            self.append_copy(&received);
        }
    }

    #[inline]
    pub fn append_copy(&mut self, bytes: &[u8]) {
        self.may_hold_request = true;
        let len = self.bytes().len();
        let missing = self.progress.final_len_min().filter(|&end| end > len).map(|end| end - len);
        let buffer = self.own_buffer(len + bytes.len());
        // Doubling past the end of a long request would leave a buffer that its key cannot keep.
        if let Some(missing) = missing.filter(|&missing| missing < len) {
            buffer.reserve_exact(missing.max(bytes.len()));
        }
        buffer.extend_from_slice(bytes);
    }

    /// Has `receive` append to a buffer with room for the input to reach `len` bytes.
    /// Returns what that does, which is how many came.
    pub fn append_in_place(
        &mut self,
        len: usize,
        receive: impl FnOnce(&mut Vec<u8>) -> usize,
    ) -> usize {
        let missing = len.saturating_sub(self.bytes().len());
        let buffer = self.own_buffer(len);
        buffer.reserve_exact(missing);
        let received = receive(buffer);
        self.may_hold_request |= received > 0;
        received
    }

    /// The kept bytes, for appending. If they have to move first, it is to this capacity.
    fn own_buffer(&mut self, capacity: usize) -> &mut Vec<u8> {
        if self.kept.as_mut().and_then(Arc::get_mut).is_none() {
            self.move_to_new_buffer(capacity);
        }
        self.kept.as_mut().and_then(Arc::get_mut).expect("only its holders can share a buffer")
    }

    fn move_to_new_buffer(&mut self, capacity: usize) {
        let mut buffer = Vec::with_capacity(capacity);
        buffer.extend_from_slice(self.bytes());
        (self.fresh, self.kept, self.consumed) = (None, Some(Arc::new(buffer)), 0);
    }

    #[inline]
    pub fn consume(&mut self, len: usize) {
        self.consumed += len;
        let left = self.bytes().len();
        if left == 0 {
            *self = Self::default();
        } else if self.fresh.is_none() && self.consumed >= left {
            // Copying no more than was consumed keeps the total cost linear.
            self.move_to_new_buffer(left);
        }
    }

    /// To be called before the turn ends.
    #[inline]
    pub fn release_ring_buffer(&mut self) {
        if self.fresh.is_some() {
            self.move_to_new_buffer(self.bytes().len());
        }
    }
}
