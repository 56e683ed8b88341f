//! The state of a connection that only its own thread sees.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use shardis_shard::DbIndex;
use shardis_shard::command::Protocol;
use socket2::Socket;

use super::Client;
use super::replica::SyncRequest;
use super::transaction::{Phase, Transaction};
use crate::io::tls::Channel;
use crate::state::acl::{CheckContext, Users};
use crate::state::registry::CommandEntry;
use crate::state::rerouting::Announcement;
use crate::state::topology::ClusterFlags;

/// How long a deferred reply may take.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum WaitKind {
    /// It will come. A client that has finished sending still gets it.
    Bounded,
    /// It may never come, so the client counts as blocked, and one that hangs up is let go.
    Blocked,
}

/// What CLIENT REPLY has chosen. Pushes are sent whatever it is.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Replying {
    On,
    Off,
    /// The command that asks for a skip is under way.
    SkipAsked,
    Skipping,
}

impl Replying {
    /// To be called as a command's reply is made. Returns whether to drop it.
    #[inline]
    pub fn drops_reply(&mut self) -> bool {
        let next = match *self {
            Self::On => return false,
            Self::Off => Self::Off,
            Self::SkipAsked => Self::Skipping,
            Self::Skipping => Self::On,
        };
        *self = next;
        true
    }
}

/// The state that a connection's commands change. Its thread owns it.
pub struct Session {
    pub client: Arc<Client>,
    pub db: DbIndex,
    pub protocol: Protocol,
    pub authenticated: bool,
    /// No further request runs, and the connection closes once its replies are sent.
    pub closing: bool,
    pub last_command: Option<&'static CommandEntry>,
    pub transaction: Option<Box<Transaction>>,
    pub is_subscribed: bool,
    pub is_monitor: bool,
    pub replying: Replying,
    /// It subscribes, tracks or monitors, or is about to. Its replies then queue with its pushes.
    pub is_listening: bool,
    /// The last command was CLIENT CACHING.
    pub follows_caching: bool,
    /// What ASKING and READONLY have said.
    pub cluster_flags: ClusterFlags,
    /// It awaits a reply that another thread will give.
    pub deferred: Option<WaitKind>,
    /// It stands in for the real one inside a transaction or a script.
    pub is_nested: bool,
    /// It has sent a command that may write, which is what WAIT waits for.
    pub has_written: bool,
    /// Its next request waits for the journal to be merged up to this time.
    pub awaits_merge_of_ns: Option<u64>,
    /// Its next request, or its run, may change which shards scripts need.
    pub announcement: Option<Box<Announcement>>,
    /// It is on its way to the service executor, to become a replica.
    pub sync_request: Option<Box<SyncRequest>>,
    /// CLIENT NO-EVICT: `maxmemory-clients` spares it.
    pub no_evict: bool,
    /// CLIENT NO-TOUCH: its commands leave keys' LRU and LFU figures alone.
    pub no_touch: bool,
}

impl Session {
    pub fn new(client: Arc<Client>, authenticated: bool) -> Self {
        Self {
            client,
            db: DbIndex::default(),
            protocol: Protocol::default(),
            authenticated,
            closing: false,
            last_command: None,
            transaction: None,
            is_subscribed: false,
            is_monitor: false,
            replying: Replying::On,
            is_listening: false,
            follows_caching: false,
            cluster_flags: ClusterFlags::default(),
            deferred: None,
            is_nested: false,
            has_written: false,
            awaits_merge_of_ns: None,
            announcement: None,
            sync_request: None,
            no_evict: false,
            no_touch: false,
        }
    }

    #[inline]
    pub fn may_run_commands(&self, users: &Users) -> bool {
        self.authenticated || users.default_user().is_open()
    }

    /// For a request that the connection has just sent.
    pub fn check_context(&self) -> CheckContext {
        if self.transaction.is_some() { CheckContext::Queueing } else { CheckContext::Request }
    }

    /// Leaves MULTI, if it is in it, which also ends its watches.
    pub fn end_transaction(&mut self) -> Option<Box<Transaction>> {
        self.client.profile().watch.take_if(|_| self.transaction.is_some());
        self.transaction.take()
    }

    #[inline]
    pub fn is_executing_transaction(&self) -> bool {
        self.transaction.as_ref().is_some_and(|transaction| transaction.phase == Phase::Executing)
    }

    #[inline]
    pub fn take_executing_transaction(&mut self) -> Option<Box<Transaction>> {
        self.transaction.take_if(|transaction| transaction.phase == Phase::Executing)
    }

    /// Learns what a command that ran elsewhere did to its subscriptions and tracking.
    pub fn refresh_listening(&mut self) {
        let profile = self.client.profile();
        self.is_subscribed = !profile.subscriptions.is_empty();
        self.is_monitor = profile.is_monitor;
        self.is_listening = self.is_subscribed || self.is_monitor || profile.tracking.is_some();
    }

    /// Shows other threads what a connection command may have changed.
    #[inline]
    pub fn publish(&self) {
        let activity = &self.client.activity;
        let queued = self.transaction.as_deref();
        activity
            .last_command
            .store(self.last_command.map_or(0, |command| command.number + 1), Relaxed);
        activity.is_closing.store(self.closing, Relaxed);
        activity.no_evict.store(self.no_evict, Relaxed);
        activity.no_touch.store(self.no_touch, Relaxed);
        activity
            .reads_replicas
            .store(self.cluster_flags.has(ClusterFlags::READS_REPLICAS), Relaxed);
        activity.db.store(self.db.get() as u16, Relaxed);
        activity.protocol_version.store(self.protocol.version() as u8, Relaxed);
        activity
            .queued_commands
            .store(queued.map_or(0, |queued| queued.commands().len() + 1), Relaxed);
        activity.queued_bytes.store(queued.map_or(0, Transaction::bytes), Relaxed);
    }
}

/// A connection on its way to a thread: a new one, or one that is moving.
pub struct MovingConnection {
    pub socket: Socket,
    pub session: Session,
    pub input: Vec<u8>,
    pub output: Vec<u8>,
    pub tls: Option<Box<Channel>>,
}
