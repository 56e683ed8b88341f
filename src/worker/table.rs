//! A thread's table of connections.
//!
//! A key that may have outlived its connection is looked up with [`Connections::get_mut`].
//! Indexing is for one that is known to be live.

use std::collections::BTreeSet;
use std::ops::{Index, IndexMut};

use slab::Slab;

use super::connection::Connection;
use crate::clients::ConnectionKey;
use crate::spares::Spares;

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
pub struct Connections {
    table: Slab<Entry>,
    /// That of the latest connection.
    generation: u32,
    /// Those that something has happened to in this turn.
    to_review: Vec<ConnectionKey>,
    /// Those that have stopped receiving until their backlog shrinks. Some may have left.
    pub paused: Vec<ConnectionKey>,
    /// Those whose TLS handshake may be unfinished. Some may have left.
    pub handshaking: BTreeSet<ConnectionKey>,
    /// Output buffers, which connections hold only while they have something to send.
    pub spare_buffers: Spares<Vec<u8>>,
}

impl Connections {
    pub fn insert(&mut self, connection: Connection) -> ConnectionKey {
        self.generation = self.generation.wrapping_add(1);
        let key = ConnectionKey::new(self.table.vacant_key(), self.generation);
        self.table.insert(Entry { key, needs_review: false, connection });
        key
    }

    /// Every slot is below this.
    pub fn slots(&self) -> usize {
        self.table.capacity()
    }

    pub fn key_at(&self, slot: usize) -> Option<ConnectionKey> {
        self.table.get(slot).map(|entry| entry.key)
    }

    pub fn remove(&mut self, key: ConnectionKey) -> Connection {
        assert!(self.contains(key), "{GONE}");
        self.table.remove(key.slot()).connection
    }

    #[inline]
    pub fn contains(&self, key: ConnectionKey) -> bool {
        self.key_at(key.slot()) == Some(key)
    }

    #[inline]
    pub fn get_mut(&mut self, key: ConnectionKey) -> Option<&mut Connection> {
        live(&mut self.table, key).map(|entry| &mut entry.connection)
    }

    /// The connection, which will be reviewed at the end of the turn.
    #[inline]
    pub fn touch(&mut self, key: ConnectionKey) -> &mut Connection {
        let entry = live(&mut self.table, key).expect(GONE);
        if !std::mem::replace(&mut entry.needs_review, true) {
            self.to_review.push(key);
        }
        &mut entry.connection
    }

    /// Like [`Connections::touch`], for a connection that is about to get replies.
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
        empty.retain(|&key| live(&mut self.table, key).map(|it| it.needs_review = false).is_some());
    }

    #[inline]
    pub fn recycle(&mut self, mut buffer: Vec<u8>) {
        let bytes = buffer.capacity();
        buffer.clear();
        self.spare_buffers.keep(buffer, bytes);
    }
}

impl Index<ConnectionKey> for Connections {
    type Output = Connection;

    #[inline]
    fn index(&self, key: ConnectionKey) -> &Connection {
        &self.table.get(key.slot()).filter(|entry| entry.key == key).expect(GONE).connection
    }
}

impl IndexMut<ConnectionKey> for Connections {
    #[inline]
    fn index_mut(&mut self, key: ConnectionKey) -> &mut Connection {
        self.get_mut(key).expect(GONE)
    }
}
