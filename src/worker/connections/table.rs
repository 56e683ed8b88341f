//! A thread's table of connections.
//!
//! A key that may have outlived its connection is looked up with [`Table::get_mut`].
//! Indexing is for one that is known to be live.

use std::collections::VecDeque;
use std::ops::{Index, IndexMut};

use slab::Slab;

use super::Connection;
use crate::base::ids::ConnectionKey;
use crate::base::spares::Spares;
use crate::state::clients::Client;

/// After this many requests in one turn, a connection lets the others have theirs.
const TURN_REQUESTS_MAX: usize = 1024;

const GONE: &str = "the connection has gone";

struct Entry {
    key: ConnectionKey,
    needs_review: bool,
    connection: Connection,
}

#[inline]
fn live(table: &mut Slab<Entry>, key: ConnectionKey) -> Option<&mut Entry> {
    table.get_mut(key.slot()).filter(|entry| entry.key == key)
}

#[derive(Default)]
pub struct Table {
    slots: Slab<Entry>,
    /// That of the latest connection.
    generation: u32,
    /// Those that something has happened to in this turn.
    to_review: Vec<ConnectionKey>,
    /// Those that may have requests to run. Some may have left.
    ready: VecDeque<ConnectionKey>,
    /// Those whose next request waits for an admission flag to be lowered. Some may have left.
    held: Vec<ConnectionKey>,
    /// Output buffers, which connections hold only while they have something to send.
    pub spare_buffers: Spares<Vec<u8>>,
}

impl Table {
    pub fn insert(&mut self, connection: Connection) -> ConnectionKey {
        self.generation = self.generation.wrapping_add(1);
        let key = ConnectionKey::new(self.slots.vacant_key(), self.generation);
        self.slots.insert(Entry { key, needs_review: false, connection });
        key
    }

    /// Every slot is below this.
    pub fn slot_count(&self) -> usize {
        self.slots.capacity()
    }

    pub fn key_at(&self, slot: usize) -> Option<ConnectionKey> {
        self.slots.get(slot).map(|entry| entry.key)
    }

    pub fn remove(&mut self, key: ConnectionKey) -> Connection {
        assert!(self.contains(key), "{GONE}");
        self.slots.remove(key.slot()).connection
    }

    #[inline]
    pub fn contains(&self, key: ConnectionKey) -> bool {
        self.key_at(key.slot()) == Some(key)
    }

    #[inline]
    pub fn get_mut(&mut self, key: ConnectionKey) -> Option<&mut Connection> {
        live(&mut self.slots, key).map(|entry| &mut entry.connection)
    }

    /// The connection, which will be reviewed at the end of the turn.
    #[inline]
    pub fn touch(&mut self, key: ConnectionKey) -> &mut Connection {
        let entry = live(&mut self.slots, key).expect(GONE);
        if !std::mem::replace(&mut entry.needs_review, true) {
            self.to_review.push(key);
        }
        &mut entry.connection
    }

    /// Like [`Table::touch`], for a connection that is about to get replies.
    #[inline]
    pub fn touch_for_output(&mut self, key: ConnectionKey) -> &mut Connection {
        if self[key].output.capacity() == 0 {
            self[key].output = self.spare_buffers.take();
        }
        self.touch(key)
    }

    /// Swaps the list of connections to review for `empty`, and clears their marks.
    pub fn take_for_review(&mut self, empty: &mut Vec<ConnectionKey>) {
        std::mem::swap(&mut self.to_review, empty);
        empty.retain(|&key| live(&mut self.slots, key).map(|it| it.needs_review = false).is_some());
    }

    #[inline]
    pub fn recycle(&mut self, mut buffer: Vec<u8>) {
        let bytes = buffer.capacity();
        buffer.clear();
        self.spare_buffers.keep(buffer, bytes);
    }

    /// The client's place, if it is on this thread.
    pub fn key_of(&mut self, client: &Client) -> Option<ConnectionKey> {
        let key = client.address().key;
        self.get_mut(key)
            .is_some_and(|connection| connection.session.client.id == client.id)
            .then_some(key)
    }

    #[inline]
    pub fn mark_ready(&mut self, key: ConnectionKey) {
        let connection = &mut self[key];
        if !connection.is_ready
            && connection.can_run_requests()
            && connection.served < TURN_REQUESTS_MAX
        {
            connection.is_ready = true;
            self.ready.push_back(key);
        }
    }

    pub fn look_for_kill(&mut self, key: ConnectionKey) {
        if self.get_mut(key).is_some_and(|connection| connection.session.client.is_killed()) {
            self.touch(key).drop_now();
        }
    }

    /// Leaves the connection's next request where it is until [`Table::retry_held`].
    pub fn hold(&mut self, key: ConnectionKey) {
        self[key].is_held = true;
        self.held.push(key);
    }

    pub fn retry_held(&mut self) {
        for key in std::mem::take(&mut self.held) {
            if self.get_mut(key).is_some_and(|it| std::mem::take(&mut it.is_held)) {
                self.mark_ready(key);
            }
        }
    }

    #[inline]
    pub fn has_ready(&self) -> bool {
        !self.ready.is_empty()
    }

    #[inline]
    pub fn next_ready(&mut self) -> Option<ConnectionKey> {
        loop {
            let key = self.ready.pop_front()?;
            if self.get_mut(key).is_some_and(|connection| std::mem::take(&mut connection.is_ready))
            {
                return Some(key);
            }
        }
    }
}

impl Index<ConnectionKey> for Table {
    type Output = Connection;

    #[inline]
    fn index(&self, key: ConnectionKey) -> &Connection {
        &self.slots.get(key.slot()).filter(|entry| entry.key == key).expect(GONE).connection
    }
}

impl IndexMut<ConnectionKey> for Table {
    #[inline]
    fn index_mut(&mut self, key: ConnectionKey) -> &mut Connection {
        self.get_mut(key).expect(GONE)
    }
}
