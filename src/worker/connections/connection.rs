//! A connection as its thread keeps it.

use std::cell::Cell;
use std::num::NonZeroU64;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use shardis_shard::ShardId;
use shardis_shard::command::{Attachments, Reply};
use shardis_shard::keyspace::Waiter;
use socket2::Socket;

use super::affinity::Affinity;
use super::withholding::{Revealed, Withheld};
use super::{Input, Publishing};
use crate::base::clock::OrderKey;
use crate::engine::ordering::Run;
use crate::io::tls::Channel;
use crate::state::clients::{MovingConnection, Session, WaitKind};

pub const LONG_REQUEST_BYTES: usize = 32 << 10;

/// Receives without a long request, after which a connection goes back to multishot.
const SINGLE_RECEIVES: u8 = 64;

/// With this much unsent, a connection's requests wait until its client reads.
pub const OUTPUT_BYTES_HIGH: usize = 256 << 10;
const WINDOW_START: usize = 32;
const WINDOW_MAX: usize = 128;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Receiving {
    Active,
    /// Active for one buffer.
    Once,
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

#[derive(Clone, Copy)]
pub enum Destination {
    Thread(ShardId),
    /// The service executor, as a replica.
    Service,
}

pub struct Connection {
    pub socket: Socket,
    pub tls: Option<Box<Channel>>,
    pub session: Session,
    pub input: Input,
    /// Replies that have not been handed to the ring.
    pub output: Vec<u8>,
    pub attachments: Attachments,
    /// How much of the output is past being withheld.
    pub cleared_len: usize,
    pub withheld: Option<Box<Withheld>>,
    /// The writes that the rest of the output may reveal.
    pub reveals: Revealed,
    /// It has sent a write since it last had no output withheld.
    pub has_unsettled_write: bool,
    pub sending_bytes: usize,
    pub run: Option<Box<Run>>,
    /// For a connection that listens, when its run was started.
    pub run_started_ns: u64,
    /// Its replies that are in the thread's queue of pushes.
    pub held_replies: usize,
    /// It has been sent something that it did not ask for, which only a limit can hold in check.
    pub has_pushes: bool,
    pub over_soft_limit_since_ns: Option<u64>,
    pub blocking: Option<Box<Blocking>>,
    pub receiving: Receiving,
    /// When it last received, unless its receive has been restarted since.
    pub unchecked_since_ns: Option<NonZeroU64>,
    /// Until this runs out it expects long requests, and so receives one buffer at a time.
    pub single_receives_left: u8,
    pub sending: Sending,
    /// The most requests in its next run.
    pub window: usize,
    /// Requests started in this turn.
    pub served: usize,
    pub affinity: Affinity,
    pub footprint: Footprint,
    /// Where it moves once the ring has let go of it.
    pub destination: Option<Destination>,
    /// Its socket has been shut down, and it waits only for what is in flight.
    pub dropped: bool,
    pub is_ready: bool,
    pub is_paused: bool,
    /// Its next request waits for an admission flag to be lowered, or for a catch-up.
    pub is_held: bool,
    pub publishing: Cell<Publishing>,
    /// Its user changed while it had a run in flight.
    pub owes_access_check: bool,
}

impl Connection {
    pub fn new(MovingConnection { socket, session, input, output, tls }: MovingConnection) -> Self {
        Self {
            socket,
            tls,
            session,
            input: Input::from_bytes(input),
            output,
            attachments: Attachments::default(),
            cleared_len: 0,
            withheld: None,
            reveals: Revealed::default(),
            has_unsettled_write: false,
            sending_bytes: 0,
            run: None,
            run_started_ns: 0,
            held_replies: 0,
            has_pushes: false,
            over_soft_limit_since_ns: None,
            blocking: None,
            receiving: Receiving::Stopped,
            unchecked_since_ns: None,
            single_receives_left: 0,
            sending: Sending::Idle,
            window: WINDOW_START,
            served: 0,
            affinity: Affinity::default(),
            footprint: Footprint::default(),
            destination: None,
            dropped: false,
            is_ready: false,
            is_paused: false,
            is_held: false,
            publishing: Cell::default(),
            owes_access_check: false,
        }
    }

    pub fn into_moving(mut self) -> MovingConnection {
        self.merge_attachments();
        MovingConnection {
            input: self.input.bytes().to_vec(),
            socket: self.socket,
            tls: self.tls,
            session: self.session,
            output: self.output,
        }
    }

    /// The length of its output with the attachments.
    #[inline]
    pub fn output_bytes(&self) -> usize {
        self.output.len() + self.attachments.bytes()
    }

    /// For whatever needs the output in one piece.
    pub fn merge_attachments(&mut self) {
        if !self.attachments.is_empty() {
            self.cleared_len += self.attachments.bytes_before(self.cleared_len);
            std::mem::take(&mut self.attachments).merge_into(&mut self.output);
        }
    }

    /// Whether it is owed an answer that is not in its output yet.
    #[inline]
    pub fn awaits_answer(&self) -> bool {
        self.run.is_some()
            || self.blocking.is_some()
            || self.held_replies > 0
            || self.session.deferred.is_some()
            || self.withheld.is_some()
    }

    #[inline]
    pub fn is_sending(&self) -> bool {
        !matches!(self.sending, Sending::Idle | Sending::Broken)
    }

    #[inline]
    pub fn can_run_requests(&self) -> bool {
        self.input.may_hold_request
            && !self.awaits_answer()
            && !self.session.closing
            && !self.is_held
            && self.destination.is_none()
            && self.output_bytes() < OUTPUT_BYTES_HIGH
    }

    /// Whether its input can be held in check by pausing its receive. It cannot if the next request
    /// is unfinished, if the client waits to finish writing before it reads, or if it is blocked:
    /// only a receive notices that a blocked client has gone.
    #[inline]
    pub fn has_input_in_check(&self) -> bool {
        self.input.may_hold_request && self.sending != Sending::Stuck && !self.is_blocked()
    }

    /// For writing a short reply of the thread's own.
    pub fn reply(&mut self) -> Reply<'_> {
        Reply::new(&mut self.output, self.session.protocol, usize::MAX)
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
        let (client, activity) = (&self.session.client, &self.session.client.activity);
        self.session.publish();
        let is_held_up = self.is_held
            && self.session.awaits_merge_of_ns.is_none()
            && self.publishing.get() != Publishing::Waiting;
        let is_waiting = is_held_up || self.session.deferred == Some(WaitKind::Blocked);
        activity.input_bytes.store(self.input.bytes().len(), Relaxed);
        activity.input_capacity.store(self.input.capacity(), Relaxed);
        activity.output_bytes.store(self.output_bytes() + self.sending_bytes, Relaxed);
        client.update_totals(is_waiting);
    }
}

pub enum Blocking {
    Waiting {
        waiter: Arc<Waiter>,
        is_declared: bool,
        is_withdrawing: bool,
    },
    /// The reply overtook the news that the command had blocked.
    ServedEarly(Option<Vec<u8>>, OrderKey),
}

impl Connection {
    #[inline]
    pub fn is_blocked(&self) -> bool {
        matches!(self.blocking.as_deref(), Some(Blocking::Waiting { .. }))
    }

    pub fn abandon_waiter(&self) {
        if let Some(Blocking::Waiting { waiter, .. }) = self.blocking.as_deref() {
            waiter.abandon();
        }
    }
}

/// What a connection counts for toward `maxmemory-clients`.
#[derive(Default)]
pub struct Footprint {
    pub bytes: usize,
    /// When its client had last been active, at the last weighing of its profile.
    pub weighed_ns: u64,
}

impl Connection {
    /// TLS has to copy anyway, as it decrypts.
    pub fn expect_long_requests(&mut self) {
        self.single_receives_left = if self.tls.is_none() { SINGLE_RECEIVES } else { 0 };
    }

    /// The least length of its unfinished request, if that is long.
    #[inline]
    pub fn long_request_len(&self) -> Option<usize> {
        self.input.progress.final_len_min().filter(|&len| len >= LONG_REQUEST_BYTES)
    }
}
