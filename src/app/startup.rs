//! From a configuration to running threads. Whatever can fail does so here, with its remedy.

use std::convert::Infallible;
use std::{io, thread};

use shardis_shard::ShardId;
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM, SIGXFSZ};
use signal_hook::iterator::Signals;

use super::wiring;
use crate::base::host::RealHost;
use crate::base::version::{REDIS_VERSION, VERSION};
use crate::base::{allocator, os};
use crate::commands::server::Server;
use crate::commands::table;
use crate::config::Config;
use crate::engine::core::Parts;
use crate::engine::ordering::Inbox;
use crate::features::cluster::{self};
use crate::features::persistence::schedule;
use crate::io::net::{self, Listeners};
use crate::io::process::{self, logging};
use crate::io::ring::Ring;
use crate::io::service::Urgency;
use crate::io::tls;
use crate::state::acl;
use crate::state::admission_flags::AdmissionFlag;
use crate::worker::Worker;

/// Lua nests up to 200 native calls, each of which may hold a buffer or be matching a pattern.
const STACK_BYTES: usize = 16 << 20;

/// Returns only if the server could not start.
pub fn serve(mut config: Config) -> Result<Infallible, String> {
    abort_on_panic();
    let entered = std::env::set_current_dir(&config.dir).and_then(|()| std::env::current_dir());
    let entered = entered.map(|dir| config.dir = dir);
    // A log outside that folder can still say that it is missing.
    let logging = logging::start(&config);
    entered.map_err(|error| {
        format!("cannot enter the folder {:?}: {error}. Check `dir`.", config.dir)
    })?;
    logging.map_err(|error| {
        format!("cannot open the log {:?}: {error}. Check `logfile`.", config.logfile)
    })?;
    let starting = process::begin(&config)?;
    config.log_inert_settings();
    fit_clients_to_open_files(&mut config)?;
    let users = acl::load_users(&mut config)?;
    let tls = tls::load_if_used(&config)
        .map_err(|error| format!("`{}`: {}.", error.setting, error.problem))?;

    let failed = |what: &'static str| move |error: io::Error| format!("cannot {what}: {error}");
    let mut signals =
        Signals::new([SIGTERM, SIGINT, SIGHUP, SIGXFSZ]).map_err(failed("handle signals"))?;
    let (cluster, routes) = cluster::Opened::open(&mut config)?.unzip();
    let listeners = Listeners::bind(&config)?;
    process::write_pid_file(&config);
    let (registry, host) = (table::registry_for_clients(&config), Box::new(RealHost));
    let parts = Parts { config, registry, users, routes, tls, listeners, host };
    let (server, inboxes) =
        wiring::build(parts, cluster).map_err(failed("create the shards' doorbells"))?;
    log::info!(
        "Shardis {VERSION}, compatible with Redis {REDIS_VERSION}, starting {} shard(s)",
        inboxes.len()
    );
    server.core.admission_flags.set(AdmissionFlag::Starting, true);
    let started =
        start_shard_threads(server, inboxes).and_then(|()| wiring::start_services(server));
    started.inspect_err(|_| server.core.listeners.close())?;
    server.core.service.spawn(Urgency::Bulk, move || async move {
        if let Err(failure) = wiring::load_and_open(server).await {
            logging::report_failed_start(&failure);
            server.core.exit(1);
        }
        log::info!("Ready to accept connections on {}", server.core.listeners);
        starting.announce_ready();
        schedule::run(server.persistence).await
    });
    loop {
        signals.forever().for_each(|signal| obey(server, signal));
    }
}

/// As Redis does, outlive the terminal. A file that is too large fails its write instead.
fn obey(server: &'static Server, signal: i32) {
    let settings = &server.core.config().persistence;
    match signal {
        SIGINT if server.shutdown.is_under_way() => {
            log::warn!("Received SIGINT again; exiting at once");
            server.core.exit(1)
        }
        SIGINT => server.shutdown.begin("Received SIGINT", settings.on_sigint, None),
        SIGTERM => server.shutdown.begin("Received SIGTERM", settings.on_sigterm, None),
        _ => {}
    }
}

/// A server with a dead shard would hang its clients, so any thread's panic ends all of them.
fn abort_on_panic() {
    let report = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        log::error!("A thread {panic}. This is a bug in Shardis; the server stops");
        report(panic);
        std::process::abort();
    }));
}

fn fit_clients_to_open_files(config: &mut Config) -> Result<(), String> {
    let possible = net::make_room_for_clients(config)?;
    if possible < config.maxclients {
        log::warn!(
            "maxclients is lowered from {} to {possible} to fit the limit on open files; raise that with `ulimit -n` or systemd's LimitNOFILE",
            config.maxclients
        );
        config.maxclients = possible;
    }
    Ok(())
}

fn start_shard_threads(server: &'static Server, inboxes: Vec<Inbox>) -> Result<(), String> {
    let cores = process::place_threads(&server.core.config())?;
    let (report, reports) = crossbeam_channel::unbounded();
    let shard_count = inboxes.len();
    // All are made before any runs, so that only shards refer to what they share.
    let shards: Vec<_> = server.core.new_shards().collect();
    for (index, (inbox, shard)) in inboxes.into_iter().zip(shards).enumerate() {
        let core = cores.iter().cycle().nth(index).copied();
        let report = report.clone();
        let body = move || {
            let id = ShardId::new(index);
            allocator::count_for(id);
            if core.is_some_and(|core| !core_affinity::set_for_current(core)) {
                log::warn!("Shard {index} could not be pinned to a core");
            }
            // A ring belongs to the thread that creates it.
            match Ring::new() {
                Ok(ring) => {
                    _ = report.send(Ok(()));
                    Worker::run(server, shard, inbox, ring)
                }
                Err(error) => _ = report.send(Err(error)),
            }
        };
        let spawned = thread::Builder::new()
            .name(format!("shard-{index}"))
            .stack_size(STACK_BYTES)
            .spawn(body);
        spawned.map_err(|error| {
            format!("cannot start a thread: {error}. Lower `shards`, or raise the limit on tasks.")
        })?;
    }
    reports
        .iter()
        .take(shard_count)
        .collect::<io::Result<()>>()
        .map_err(|error| explain_ring_failure(&error))
}

fn explain_ring_failure(error: &io::Error) -> String {
    let remedy = match error.raw_os_error() {
        Some(libc::EPERM | libc::EACCES | libc::ENOSYS) => "io_uring is blocked on this host. In a container, use a seccomp profile that allows io_uring_setup, io_uring_enter and io_uring_register, as Docker's default one does not. Otherwise run `sysctl kernel.io_uring_disabled=0`, or use a kernel built with io_uring.".into(),
        Some(libc::EINVAL) => format!("Shardis needs Linux 6.1 or later, and this is {}.", os::kernel_release()),
        Some(libc::ENOMEM) => "There is too little locked memory: each shard needs up to 128 KiB, and the limit is for all processes of a user together. Raise the limit with `ulimit -l`, systemd's LimitMEMLOCK or Docker's `--ulimit memlock`.".into(),
        Some(libc::EMFILE | libc::ENFILE) => "Raise the limit on open files with `ulimit -n`.".into(),
        _ => String::new(),
    };
    format!("cannot set up io_uring: {error}. {remedy}")
}
