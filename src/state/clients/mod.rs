//! Every connected client, as other threads see it: for CLIENT LIST, KILL and UNBLOCK.
//!
//! A connection's own thread copies its state here after each turn in which it was served. No
//! other thread reads those cache lines until an operator asks.

pub mod describe;
mod memory;
mod parts;
mod replica;
mod session;
mod totals;
pub mod tracking;
pub mod transaction;

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicI64, AtomicU8, AtomicU16, AtomicU64, AtomicUsize};

pub use memory::Peak;
use parts::Parts;
pub use replica::{ReplicaHandshake, SyncRequest};
pub use session::{MovingConnection, Replying, Session, WaitKind};
use shardis_shard::ShardId;
use shardis_shard::keyspace::{Waiter, WaiterId};
use totals::Contribution;
pub use totals::{ProfileGuard, Total, Totals};

use crate::base::clock;
use crate::base::ids::{ClientId, ConnectionAddress};
use crate::base::lock::{Mutex, MutexGuard};
use crate::io::net::{Endpoints, Role};
use crate::state::acl::Login;
use crate::state::admission_flags::SavedFlags;
use crate::state::clients::tracking::Tracking;
use crate::state::clients::transaction::Watch;
use crate::state::subscriptions::Subscriptions;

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
    pub tracking: Option<Arc<Tracking>>,
    pub peer_kind: PeerKind,
    pub handshake: Option<Box<ReplicaHandshake>>,
    pub is_monitor: bool,
    parts: Parts,
    contribution: Contribution,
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
    /// What its buffers count for in the totals.
    counted_buffer_bytes: AtomicUsize,
    /// What TIME says throughout the transaction now running; zero until it is asked.
    pub transaction_micros: AtomicI64,
    /// What the transaction now running was admitted under.
    pub transaction_flags: SavedFlags,
    pub db: AtomicU16,
    pub protocol_version: AtomicU8,
    /// Its request is held, or it is blocked on something other than keys.
    is_waiting: AtomicBool,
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
    /// Those of the list that it is on.
    totals: Option<Arc<Totals>>,
}

impl Client {
    fn new(id: ClientId, endpoints: Endpoints, totals: Option<Arc<Totals>>) -> Arc<Self> {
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
            totals,
        })
    }

    /// The author of the commands in a file. It is on no list.
    pub fn of_file() -> Arc<Self> {
        let nowhere = SocketAddr::from(([0; 4], 0));
        Self::new(ClientId(0), Endpoints::between(nowhere, nowhere, -1, Role::Main), None)
    }

    pub fn user_name(&self) -> String {
        String::from_utf8_lossy(&self.login.user_name()).into()
    }

    pub fn uses_tls(&self) -> bool {
        self.endpoints.role == crate::io::net::Role::Tls
    }

    pub fn profile(&self) -> ProfileGuard<'_> {
        ProfileGuard { client: self, profile: self.profile.lock() }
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
    pub totals: Arc<Totals>,
}

impl Clients {
    pub fn new(threads: usize) -> Self {
        let per_thread = (0..threads).map(|_| AtomicUsize::new(0)).collect();
        Self {
            all: Mutex::default(),
            next_id: AtomicU64::new(1),
            per_thread,
            totals: Arc::default(),
        }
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
    pub fn add(
        &self,
        endpoints: Endpoints,
        is_stalled: impl Fn(ShardId) -> bool,
    ) -> (Arc<Client>, ShardId) {
        let id = ClientId(self.next_id.fetch_add(1, Relaxed));
        let threads = self.per_thread.len();
        // Ties rotate, or short connections that come one at a time would all meet one thread.
        let candidates = (0..threads).map(|step| ShardId::new((id.0 as usize + step) % threads));
        let emptiest =
            || candidates.min_by_key(|&thread| (is_stalled(thread), self.count_on(thread)));
        let thread = endpoints.role.shard().or_else(emptiest).unwrap_or_default();
        self.per_thread[thread.index()].fetch_add(1, Relaxed);
        let client = Client::new(id, endpoints, Some(self.totals.clone()));
        client.recount();
        self.all().insert(id, client.clone());
        (client, thread)
    }

    /// Registers this server's primary, whose link is on the service executor.
    pub fn add_primary(&self, endpoints: Endpoints) -> Arc<Client> {
        let id = ClientId(self.next_id.fetch_add(1, Relaxed));
        let client = Client::new(id, endpoints, Some(self.totals.clone()));
        client.profile().peer_kind = PeerKind::Primary;
        self.all().insert(client.id, client.clone());
        client
    }

    /// Takes a client off the list and out of the totals. If it is still connected, its thread must be told to look.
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
