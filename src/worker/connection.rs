//! A connection as its thread keeps it, and the thread's table of them.

use std::ops::{Index, IndexMut};
use std::sync::atomic::Ordering::Relaxed;

use shardis_shard::ShardId;
use slab::Slab;
use socket2::Socket;

use super::affinity::Affinity;
use super::blocking::Blocking;
use super::input::Input;
use crate::clients::{ConnectionKey, Session};
use crate::net::Arrival;
use crate::ordering::Run;

/// With this much unsent, a connection's requests wait until its client reads.
pub const OUTPUT_BYTES_HIGH: usize = 256 << 10;
const WINDOW_START: usize = 32;
const WINDOW_MAX: usize = 128;
const SPARE_BUFFERS_MAX: usize = 256;
const SPARE_BYTES_MAX: usize = 4 << 20;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Receiving {
    Active,
    Cancelling,
    Stopped,
    /// The client has sent all that it will.
    Finished,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Sending {
    Idle,
    Active,
    /// Active, and nothing has gone since the last tick.
    Slow,
    /// Active, and nothing has gone for a whole tick: the client is not reading.
    Stuck,
    /// The socket takes nothing more, so replies are dropped.
    Broken,
}

pub struct Connection {
    pub socket: Socket,
    pub session: Session,
    pub input: Input,
    /// Replies that have not been handed to the ring.
    pub output: Vec<u8>,
    pub sending_bytes: usize,
    pub run: Option<Box<Run>>,
    pub blocking: Option<Box<Blocking>>,
    pub receiving: Receiving,
    pub sending: Sending,
    /// The most requests in its next run.
    pub window: usize,
    /// Requests started in this turn.
    pub served: usize,
    pub affinity: Affinity,
    /// The thread that it moves to once the ring has let go of it.
    pub destination: Option<ShardId>,
    /// Its socket has been shut down, and it waits only for what is in flight.
    pub dropped: bool,
    pub is_ready: bool,
    pub is_paused: bool,
    needs_review: bool,
}

impl Connection {
    pub fn new(Arrival { socket, session, input, output }: Arrival) -> Self {
        Self {
            socket,
            session,
            input: Input::from_bytes(input),
            output,
            sending_bytes: 0,
            run: None,
            blocking: None,
            receiving: Receiving::Stopped,
            sending: Sending::Idle,
            window: WINDOW_START,
            served: 0,
            affinity: Affinity::default(),
            destination: None,
            dropped: false,
            is_ready: false,
            is_paused: false,
            needs_review: false,
        }
    }

    pub fn into_arrival(self) -> Arrival {
        Arrival {
            input: self.input.bytes().to_vec(),
            socket: self.socket,
            session: self.session,
            output: self.output,
        }
    }

    /// Whether a shard owes it an answer.
    #[inline]
    pub fn awaits_shard(&self) -> bool {
        self.run.is_some() || self.blocking.is_some()
    }

    #[inline]
    pub fn is_sending(&self) -> bool {
        !matches!(self.sending, Sending::Idle | Sending::Broken)
    }

    #[inline]
    pub fn can_run_requests(&self) -> bool {
        self.input.may_hold_request
            && !self.awaits_shard()
            && !self.session.closing
            && self.destination.is_none()
            && self.output.len() < OUTPUT_BYTES_HIGH
    }

    /// Sizes the next run by the last one's replies. A run cannot stop midway, so this is what
    /// keeps a pipeline of large reads from piling up.
    pub fn fit_window(&mut self, commands: usize, reply_bytes: usize) {
        let fitting = commands * OUTPUT_BYTES_HIGH / reply_bytes.max(1);
        self.window = fitting.clamp(1, WINDOW_MAX.min(self.window.max(2 * commands)));
    }

    /// Shows other threads how the connection stands.
    #[inline]
    pub fn publish(&self) {
        let activity = &self.session.client.activity;
        activity
            .last_command
            .store(self.session.last_command.map_or(0, |command| command.number + 1), Relaxed);
        activity.input_bytes.store(self.input.bytes().len(), Relaxed);
        activity.input_capacity.store(self.input.capacity(), Relaxed);
        activity.output_bytes.store(self.output.len() + self.sending_bytes, Relaxed);
    }
}

#[derive(Default)]
pub struct Connections {
    table: Slab<Connection>,
    /// Those that something has happened to in this turn.
    to_review: Vec<ConnectionKey>,
    /// Those that have stopped receiving until their backlog shrinks. Some may have left.
    pub paused: Vec<ConnectionKey>,
    /// Output buffers, which connections hold only while they have something to send.
    spare_buffers: Vec<Vec<u8>>,
    spare_bytes: usize,
}

impl Connections {
    pub fn insert(&mut self, connection: Connection) -> ConnectionKey {
        ConnectionKey(self.table.insert(connection) as u32)
    }

    pub fn remove(&mut self, key: ConnectionKey) -> Connection {
        self.table.remove(key.0 as usize)
    }

    #[inline]
    pub fn get_mut(&mut self, key: ConnectionKey) -> Option<&mut Connection> {
        self.table.get_mut(key.0 as usize)
    }

    /// The connection, which will be reviewed at the end of the turn.
    #[inline]
    pub fn touch(&mut self, key: ConnectionKey) -> &mut Connection {
        let connection = &mut self.table[key.0 as usize];
        if !std::mem::replace(&mut connection.needs_review, true) {
            self.to_review.push(key);
        }
        connection
    }

    /// Like [`Connections::touch`], for a connection that is about to get replies.
    #[inline]
    pub fn touch_for_output(&mut self, key: ConnectionKey) -> &mut Connection {
        if self[key].output.capacity() == 0 {
            let buffer = self.spare_buffers.pop().unwrap_or_default();
            self.spare_bytes -= buffer.capacity();
            self[key].output = buffer;
        }
        self.touch(key)
    }

    /// Swaps the list of connections to review for `empty`, and clears their marks.
    pub fn take_for_review(&mut self, empty: &mut Vec<ConnectionKey>) {
        std::mem::swap(&mut self.to_review, empty);
        empty.iter().for_each(|&key| self[key].needs_review = false);
    }

    #[inline]
    pub fn recycle(&mut self, mut buffer: Vec<u8>) {
        let spare_bytes = self.spare_bytes + buffer.capacity();
        if buffer.capacity() > 0
            && spare_bytes <= SPARE_BYTES_MAX
            && self.spare_buffers.len() < SPARE_BUFFERS_MAX
        {
            buffer.clear();
            self.spare_bytes = spare_bytes;
            self.spare_buffers.push(buffer);
        }
    }
}

impl Index<ConnectionKey> for Connections {
    type Output = Connection;

    #[inline]
    fn index(&self, key: ConnectionKey) -> &Connection {
        &self.table[key.0 as usize]
    }
}

impl IndexMut<ConnectionKey> for Connections {
    #[inline]
    fn index_mut(&mut self, key: ConnectionKey) -> &mut Connection {
        &mut self.table[key.0 as usize]
    }
}
