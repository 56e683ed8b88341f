//! What all threads share. None of it is written on the path of an ordinary request.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use shardis_shard::{Shard, ShardMap};

use crate::acl::{Acl, Users};
use crate::admission_flags::AdmissionFlags;
use crate::clients::Clients;
use crate::cluster::{Cluster, Routes};
use crate::commands::{DebugSwitches, Registry};
use crate::config::Config;
use crate::journal::Journal;
use crate::lock::RwLock;
use crate::memory::Memory;
use crate::monitoring::Monitoring;
use crate::net::Listeners;
use crate::ordering::{Host, Inbox, Mailboxes, Sequencer};
use crate::os;
use crate::pause::Pause;
use crate::persistence::Persistence;
use crate::process::shutdown::Shutdown;
use crate::pubsub::{PubSubTable, ShardExtension};
use crate::replication::Replication;
use crate::scripting::busy::Busy;
use crate::service::Service;
use crate::stats::Stats;

pub const VERSION: &str = env!("CARGO_PKG_VERSION");
/// The version whose behaviour clients can count on.
pub const REDIS_VERSION: &str = "7.4.1";

pub struct Server {
    pub map: Arc<ShardMap>,
    pub registry: &'static Registry,
    pub sequencer: Sequencer,
    pub mailboxes: Mailboxes,
    pub host: Box<dyn Host>,
    pub listeners: Listeners,
    pub clients: Clients,
    pub stats: Stats,
    pub acl: Acl,
    pub monitoring: Monitoring,
    pub pause: Pause,
    pub busy: Busy,
    pub admission_flags: AdmissionFlags,
    pub memory: Memory,
    pub journal: Journal,
    pub service: Service,
    pub persistence: Persistence,
    pub replication: Replication,
    pub shutdown: Shutdown,
    pub debug: DebugSwitches,
    /// In cluster mode.
    pub cluster: Option<Cluster>,
    pub run_id: String,
    config: RwLock<Arc<Config>>,
    config_version: AtomicU64,
}

impl Server {
    /// The server, which lasts as long as the process, and each shard thread's inbox.
    pub fn new(
        config: Config,
        listeners: Listeners,
        cluster: Option<Cluster>,
        host: Box<dyn Host>,
    ) -> std::io::Result<(&'static Self, Vec<Inbox>)> {
        let (mailboxes, inboxes) = Mailboxes::new(config.shards)?;
        let map = if cluster.is_some() { ShardMap::interleaved } else { ShardMap::contiguous };
        let server = Self {
            map: Arc::new(map(config.shards)),
            registry: Registry::for_clients(&config),
            sequencer: Sequencer::default(),
            mailboxes,
            host,
            listeners,
            clients: Clients::new(config.shards),
            stats: Stats::new(config.shards),
            acl: Acl::default(),
            monitoring: Monitoring::new(&config),
            pause: Pause::default(),
            busy: Busy::default(),
            admission_flags: AdmissionFlags::default(),
            memory: Memory::new(config.shards),
            journal: Journal::new(config.shards),
            service: Service::default(),
            persistence: Persistence::new(config.shards),
            replication: Replication::default(),
            shutdown: Shutdown::default(),
            debug: DebugSwitches::default(),
            cluster,
            run_id: (0..40).map(|_| fastrand::digit(16)).collect(),
            config: RwLock::new(Arc::new(config)),
            config_version: AtomicU64::new(0),
        };
        Ok((Box::leak(Box::new(server)), inboxes))
    }

    /// Makes every shard, in order. Each takes its memory from the thread that first fills it.
    pub fn new_shards(&self) -> impl Iterator<Item = Box<Shard>> {
        let (config, mut table) = (self.config(), PubSubTable::default());
        table.configure(&config);
        let table = Arc::new(table);
        self.map.all().iter().map(move |id| {
            let mut shard = Shard::new(id, self.map.clone(), config.databases, os::thread_cpu_ns);
            shard.limits = config.shard_limits();
            shard.configure_memory(config.memory);
            shard.extension =
                Box::new(ShardExtension::new(table.clone(), config.cluster.routes.clone()));
            shard
        })
    }

    pub fn config(&self) -> Arc<Config> {
        self.config.read().clone()
    }

    /// The users and the routes stay as they are, since they may have changed after `config` was copied.
    pub fn set_config(&self, mut config: Config) {
        self.replace_config(|current| {
            config.access.users = current.access.users.clone();
            config.cluster.routes = current.cluster.routes.clone();
            config
        });
    }

    pub fn set_users(&self, users: Arc<Users>) {
        self.replace_config(|current| {
            let mut config = current.clone();
            config.access.users = users;
            config
        });
    }

    pub fn set_routes(&self, routes: Arc<Routes>) {
        self.replace_config(|current| {
            let mut config = current.clone();
            config.cluster.routes = Some(routes);
            config
        });
    }

    /// As INFO and HELLO name it.
    pub fn mode(&self) -> &'static str {
        if self.cluster.is_some() { "cluster" } else { "standalone" }
    }

    fn replace_config(&self, successor: impl FnOnce(&Config) -> Config) {
        let mut current = self.config.write();
        *current = Arc::new(successor(&current));
        self.config_version.fetch_add(1, Ordering::Release);
    }

    /// Ends the process.
    pub fn exit(&self, code: i32) -> ! {
        self.listeners.close();
        crate::process::end();
        std::process::exit(code)
    }
}

/// A thread's own handle to the settings, which costs one load to keep current.
pub struct ConfigCache {
    config: Arc<Config>,
    version: u64,
}

impl ConfigCache {
    pub fn new(server: &Server) -> Self {
        let version = server.config_version.load(Ordering::Acquire);
        Self { version, config: server.config() }
    }

    #[inline]
    pub fn current(&mut self, server: &Server) -> &Config {
        if server.config_version.load(Ordering::Acquire) != self.version {
            *self = Self::new(server);
        }
        &self.config
    }
}
