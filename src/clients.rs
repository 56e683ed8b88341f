//! Every connected client, as other threads see it: for CLIENT LIST, KILL and UNBLOCK, and INFO.
//!
//! A connection's own thread copies its state here after each turn in which it was served. No
//! other thread reads those cache lines until an operator asks.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicI64, AtomicU8, AtomicU16, AtomicU64, AtomicUsize};

use shardis_shard::command::Protocol;
use shardis_shard::keyspace::{Waiter, WaiterId};
use shardis_shard::{DbIndex, ShardId};

use crate::acl::Login;
use crate::clock;
use crate::cluster::ClusterFlags;
use crate::commands::CommandEntry;
use crate::config::Config;
use crate::deferred::WaitKind;
use crate::lock::{Mutex, MutexGuard};
use crate::net::{Endpoints, Role};
use crate::pubsub::Subscriptions;
use crate::pubsub::tracking::Tracking;
use crate::replication::downstream::{ReplicaHandshake, Request};
use crate::transaction::{Phase, Transaction, Watch};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct ClientId(pub u64);

/// Names a connection on its thread. Slots in the thread's table are reused, so the key also has a
/// generation, and a key that outlives its connection matches no other.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct ConnectionKey {
    slot: u32,
    generation: u32,
}

impl ConnectionKey {
    /// For commands that come from a file or a primary. No connection has it.
    pub const NONE: Self = Self { slot: (1 << Self::SLOT_BITS) - 1, generation: 0 };
    const SLOT_BITS: u32 = 24;
    /// The width of [`ConnectionKey::to_bits`].
    pub const BITS: u32 = Self::SLOT_BITS + u32::BITS;

    pub fn new(slot: usize, generation: u32) -> Self {
        assert!(slot < Self::NONE.slot(), "a thread has more connections than its keys can name");
        Self { slot: slot as u32, generation }
    }

    #[inline]
    pub fn slot(self) -> usize {
        self.slot as usize
    }

    #[inline]
    pub fn to_bits(self) -> u64 {
        u64::from(self.generation) << Self::SLOT_BITS | u64::from(self.slot)
    }

    /// Ignores the bits above [`ConnectionKey::BITS`].
    #[inline]
    pub fn from_bits(bits: u64) -> Self {
        Self { slot: bits as u32 & Self::NONE.slot, generation: (bits >> Self::SLOT_BITS) as u32 }
    }
}

/// Where messages for a connection go. It stays there while it has work in flight.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ConnectionAddress {
    pub thread: ShardId,
    pub key: ConnectionKey,
}

impl From<ConnectionAddress> for WaiterId {
    fn from(address: ConnectionAddress) -> Self {
        Self((address.thread.index() as u64) << ConnectionKey::BITS | address.key.to_bits())
    }
}

impl From<WaiterId> for ConnectionAddress {
    fn from(id: WaiterId) -> Self {
        let thread = ShardId::new((id.0 >> ConnectionKey::BITS) as usize);
        Self { thread, key: ConnectionKey::from_bits(id.0) }
    }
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
    /// It awaits a [`crate::deferred::DeferredReply`].
    pub deferred: Option<WaitKind>,
    /// It stands in for the real one inside a transaction or a script.
    pub is_nested: bool,
    /// It has sent a command that may write, which is what WAIT waits for.
    pub has_written: bool,
    /// Its next request waits for the journal to be merged up to this time.
    pub awaits_merge_of_ns: Option<u64>,
    /// It is on its way to the service executor, to become a replica.
    pub sync_request: Option<Box<Request>>,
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
            sync_request: None,
            no_evict: false,
            no_touch: false,
        }
    }

    #[inline]
    pub fn may_run_commands(&self, config: &Config) -> bool {
        self.authenticated || config.access.users.default_user().is_open()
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

/// Whether a client is another server.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum PeerKind {
    #[default]
    Ordinary,
    Replica,
    Primary,
}

/// What changes rarely.
#[derive(Default)]
pub struct Profile {
    pub name: String,
    pub library_name: String,
    pub library_version: String,
    pub waiter: Option<Arc<Waiter>>,
    pub watch: Option<Watch>,
    pub subscriptions: Subscriptions,
    pub tracking: Option<Tracking>,
    pub peer_kind: PeerKind,
    pub introduction: Option<Box<ReplicaHandshake>>,
    pub is_monitor: bool,
}

/// What changes with every request.
#[derive(Default)]
#[repr(align(64))]
pub struct Activity {
    pub last_active_ns: AtomicU64,
    /// The command's number in the registry plus one, or zero.
    pub last_command: AtomicUsize,
    pub input_bytes: AtomicUsize,
    pub input_capacity: AtomicUsize,
    pub output_bytes: AtomicUsize,
    /// Inside MULTI, their count plus one; otherwise zero.
    pub queued_commands: AtomicUsize,
    pub queued_bytes: AtomicUsize,
    /// As of the last [`Client::weigh`].
    pub profile_bytes: AtomicUsize,
    /// What TIME says throughout the transaction now running; zero until it is asked.
    pub transaction_micros: AtomicI64,
    pub db: AtomicU16,
    pub protocol_version: AtomicU8,
    /// Its request is held, or it is blocked on something other than keys.
    pub is_waiting: AtomicBool,
    pub is_closing: AtomicBool,
    pub no_evict: AtomicBool,
    pub no_touch: AtomicBool,
    pub reads_replicas: AtomicBool,
    /// Set before QUIT is answered. The connection closes only after that.
    pub has_quit: AtomicBool,
    killed: AtomicBool,
    address: AtomicU64,
}

pub struct Client {
    pub id: ClientId,
    pub endpoints: Endpoints,
    pub connected_ns: u64,
    pub activity: Activity,
    pub login: Login,
    profile: Mutex<Profile>,
}

impl Client {
    fn new(id: ClientId, endpoints: Endpoints) -> Arc<Self> {
        let connected_ns = clock::monotonic_ns();
        let activity = Activity {
            last_active_ns: connected_ns.into(),
            protocol_version: 2.into(),
            ..Activity::default()
        };
        Arc::new(Self {
            id,
            endpoints,
            connected_ns,
            activity,
            login: Login::default(),
            profile: Mutex::default(),
        })
    }

    /// The author of the commands in a file. It is on no list.
    pub fn of_file() -> Arc<Self> {
        let nowhere = SocketAddr::from(([0; 4], 0));
        Self::new(ClientId(0), Endpoints::between(nowhere, nowhere, -1, Role::Main))
    }

    pub fn user_name(&self) -> String {
        String::from_utf8_lossy(&self.login.user_name()).into()
    }

    pub fn uses_tls(&self) -> bool {
        self.endpoints.role == crate::net::Role::Tls
    }

    pub fn profile(&self) -> MutexGuard<'_, Profile> {
        self.profile.lock()
    }

    /// Bytes have come from it or gone to it.
    #[inline]
    pub fn note_activity(&self, now_ns: u64) {
        self.activity.last_active_ns.store(now_ns, Relaxed);
    }

    pub fn address(&self) -> ConnectionAddress {
        WaiterId(self.activity.address.load(SeqCst)).into()
    }

    /// The thread checks [`Client::is_killed`] afterwards, so a kill cannot miss a moving client.
    pub fn set_address(&self, address: ConnectionAddress) {
        self.activity.address.store(WaiterId::from(address).0, SeqCst);
    }

    /// Whether it has been closed, or is to be.
    #[inline]
    pub fn is_killed(&self) -> bool {
        self.activity.killed.load(SeqCst)
    }
}

pub struct Clients {
    all: Mutex<BTreeMap<ClientId, Arc<Client>>>,
    next_id: AtomicU64,
    per_thread: Box<[AtomicUsize]>,
}

impl Clients {
    pub fn new(threads: usize) -> Self {
        let per_thread = (0..threads).map(|_| AtomicUsize::new(0)).collect();
        Self { all: Mutex::default(), next_id: AtomicU64::new(1), per_thread }
    }

    fn all(&self) -> MutexGuard<'_, BTreeMap<ClientId, Arc<Client>>> {
        self.all.lock()
    }

    pub fn count(&self) -> usize {
        self.all().len()
    }

    pub fn find(&self, id: ClientId) -> Option<Arc<Client>> {
        self.all().get(&id).cloned()
    }

    /// Oldest first.
    pub fn list(&self) -> Vec<Arc<Client>> {
        self.all().values().cloned().collect()
    }

    pub fn count_on(&self, thread: ShardId) -> usize {
        self.per_thread[thread.index()].load(Relaxed)
    }

    /// Registers a client and picks its thread: that of its shard port, or the one with the fewest.
    pub fn add(&self, endpoints: Endpoints) -> (Arc<Client>, ShardId) {
        let id = ClientId(self.next_id.fetch_add(1, Relaxed));
        let threads = self.per_thread.len();
        // Ties rotate, or short connections that come one at a time would all meet one thread.
        let candidates = (0..threads).map(|step| ShardId::new((id.0 as usize + step) % threads));
        let emptiest = || candidates.min_by_key(|&thread| self.count_on(thread));
        let thread = endpoints.role.shard().or_else(emptiest).unwrap_or_default();
        self.per_thread[thread.index()].fetch_add(1, Relaxed);
        let client = Client::new(id, endpoints);
        self.all().insert(id, client.clone());
        (client, thread)
    }

    /// Registers this server's primary, whose link is on the service executor.
    pub fn add_primary(&self, endpoints: Endpoints) -> Arc<Client> {
        let client = Client::new(ClientId(self.next_id.fetch_add(1, Relaxed)), endpoints);
        client.profile().peer_kind = PeerKind::Primary;
        self.all().insert(client.id, client.clone());
        client
    }

    /// Takes a client off the list. If it is still connected, its thread must be told to look.
    pub fn forget(&self, client: &Client) {
        client.activity.killed.store(true, SeqCst);
        client.profile().waiter.iter().for_each(|waiter| waiter.abandon());
        self.all().remove(&client.id);
    }

    pub fn leave(&self, thread: ShardId) {
        self.per_thread[thread.index()].fetch_sub(1, Relaxed);
    }

    /// Reserves a place on another thread, unless it is crowded. Without this limit one hot key
    /// would draw every connection, and so all the network work, to one core.
    pub fn try_join(&self, thread: ShardId) -> bool {
        const CROWD_MIN: usize = 8;
        let total: usize = self.per_thread.iter().map(|count| count.load(Relaxed)).sum();
        let crowd = (total * 3 / 2 / self.per_thread.len()).max(CROWD_MIN);
        let joined = |count| (count < crowd).then_some(count + 1);
        self.per_thread[thread.index()].fetch_update(Relaxed, Relaxed, joined).is_ok()
    }
}
