//! The state that all threads share and that running any command may need. None of it is written
//! on the path of an ordinary request.

use std::io;
use std::sync::Arc;

use shardis_shard::{Shard, ShardMap};

use crate::base::host::Host;
use crate::base::lock::Mutex;
use crate::base::os;
use crate::base::versioned::Versioned;
use crate::config::Config;
use crate::io::doorbells::Doorbells;
use crate::io::net::Listeners;
use crate::io::service::Service;
use crate::io::{process, tls};
use crate::state::acl::{Acl, Users};
use crate::state::admission_flags::AdmissionFlags;
use crate::state::busy_scripts::Busy;
use crate::state::clients::Clients;
use crate::state::debug::DebugSwitches;
use crate::state::journal::Journal;
use crate::state::large_keys::LargeKeys;
use crate::state::memory::Memory;
use crate::state::monitoring::Monitoring;
use crate::state::pause::Pause;
use crate::state::pubsub::catch_up::CatchUps;
use crate::state::pubsub::{PubSubTable, PushBacklog, ShardExtension, TableVersion};
use crate::state::registry::Registry;
use crate::state::rerouting::Rerouting;
use crate::state::stats::Stats;
use crate::state::topology::Routes;

/// What a start has read, opened or checked.
pub struct Parts {
    pub config: Config,
    pub registry: &'static Registry,
    pub users: Users,
    pub routes: Option<Routes>,
    pub tls: Option<Arc<tls::Context>>,
    pub listeners: Listeners,
    pub host: Box<dyn Host>,
}

pub struct Core {
    pub map: Arc<ShardMap>,
    pub registry: &'static Registry,
    pub host: Box<dyn Host>,
    pub config: Versioned<Config>,
    pub users: Versioned<Users>,
    /// In cluster mode.
    pub routes: Option<Versioned<Routes>>,
    /// There is one if anything uses TLS.
    tls: Mutex<Option<Arc<tls::Context>>>,
    pub listeners: Listeners,
    pub doorbells: &'static Doorbells,
    pub service: &'static Service,
    pub admission_flags: &'static AdmissionFlags,
    pub clients: Clients,
    pub stats: Stats,
    pub acl: Acl,
    pub monitoring: Monitoring,
    pub pause: Pause,
    pub busy: Busy,
    pub rerouting: Rerouting,
    pub memory: Memory,
    pub journal: Journal,
    pub large_keys: LargeKeys,
    pub push_backlog: PushBacklog,
    pub catch_ups: CatchUps,
    pub debug: DebugSwitches,
    pub run_id: String,
}

impl Core {
    /// It lasts as long as the process.
    pub fn new(parts: Parts) -> io::Result<&'static Self> {
        let Parts { config, registry, users, routes, tls, listeners, host } = parts;
        let map = if routes.is_some() { ShardMap::interleaved } else { ShardMap::contiguous };
        let doorbells = &*Box::leak(Box::new(Doorbells::new(config.shards)?));
        let service = &*Box::leak(Box::default());
        let admission_flags = &*Box::leak(Box::new(AdmissionFlags::new(doorbells, service)));
        Ok(Box::leak(Box::new(Self {
            map: Arc::new(map(config.shards)),
            registry,
            host,
            users: Versioned::new(users),
            routes: routes.map(Versioned::new),
            tls: Mutex::new(tls),
            listeners,
            doorbells,
            service,
            admission_flags,
            clients: Clients::new(config.shards),
            stats: Stats::new(config.shards),
            acl: Acl::default(),
            monitoring: Monitoring::new(&config),
            pause: Pause::new(admission_flags),
            busy: Busy::default(),
            rerouting: Rerouting::default(),
            memory: Memory::new(config.shards),
            journal: Journal::new(config.shards, admission_flags, doorbells),
            large_keys: LargeKeys::new(admission_flags, doorbells),
            push_backlog: PushBacklog::new(config.shards),
            catch_ups: CatchUps::new(config.shards),
            debug: DebugSwitches::default(),
            run_id: (0..40).map(|_| fastrand::digit(16)).collect(),
            config: Versioned::new(config),
        })))
    }

    /// Makes every shard, in order. Each takes its memory from the thread that first fills it.
    pub fn new_shards(&self) -> impl Iterator<Item = Box<Shard>> {
        let (config, mut table) = (self.config(), PubSubTable::default());
        table.configure(&config);
        let table = TableVersion::new(table);
        self.map.all().iter().map(move |id| {
            let mut shard = Shard::new(id, self.map.clone(), config.databases, os::thread_cpu_ns);
            shard.limits = config.shard_limits();
            shard.configure_memory(config.memory);
            shard.extension = Box::new(ShardExtension::new(table.clone(), self.routes()));
            shard
        })
    }

    pub fn config(&self) -> Arc<Config> {
        self.config.get()
    }

    pub fn routes(&self) -> Option<Arc<Routes>> {
        self.routes.as_ref().map(Versioned::get)
    }

    pub fn tls(&self) -> Option<Arc<tls::Context>> {
        self.tls.lock().clone()
    }

    pub fn set_tls(&self, context: Option<Arc<tls::Context>>) {
        *self.tls.lock() = context;
    }

    /// For the cluster bus and for MIGRATE.
    pub fn bus_tls(&self) -> Option<Arc<tls::Context>> {
        self.tls().filter(|_| self.config().cluster.uses_tls)
    }

    /// Whether only this host may connect.
    pub fn is_protected(&self) -> bool {
        self.config().protected_mode && self.users.get().default_user().takes_any_password()
    }

    /// As INFO and HELLO name it.
    pub fn mode(&self) -> &'static str {
        if self.routes.is_some() { "cluster" } else { "standalone" }
    }

    /// Ends the process.
    pub fn exit(&self, code: i32) -> ! {
        self.listeners.close();
        process::end();
        std::process::exit(code)
    }
}
