//! What CONFIG SET does to each subsystem.
//!
//! It has two steps, so that it changes everything or nothing. [`prepare`] does all that can fail,
//! beside what is in use. [`apply`] then puts the result in force, with every shard at hand.

use std::convert::Infallible;
use std::sync::Arc;

use super::server::Server;
use crate::config::Config;
use crate::config::settings::table::SettingError;
use crate::engine::access;
use crate::engine::core::Core;
use crate::engine::runner::Runner;
use crate::io::net::{self, Listeners, Plan};
use crate::io::process::oom_score;
use crate::io::tls;
use crate::state::acl::User;
use crate::state::memory;
use crate::state::pubsub::{PubSubTable, tracking};

pub struct Prepared {
    /// The sockets to listen on, if they change.
    listeners: Option<Plan>,
    tls: Option<Arc<tls::Context>>,
}

pub fn prepare(core: &Core, old: &Config, new: &mut Config) -> Result<Prepared, SettingError> {
    check_clients_and_folder(old, new)?;
    let listeners =
        Listeners::would_change(old, new).then(|| open_listeners(core, old, new)).transpose()?;
    let tls = reload_tls(core, new)?;
    // The files would stay behind, where the next start does not look.
    if old.persistence.appendonly && new.persistence.appendonly && old.dir != new.dir {
        return Err(SettingError::new("dir", "it cannot change while appendonly is on"));
    }
    if new.cluster.enabled && new.bind != old.bind {
        return Err(SettingError::new(
            "bind",
            "the cluster bus keeps its addresses until a restart",
        ));
    }
    try_oom_score(old, new)?;
    Ok(Prepared { listeners, tls })
}

fn check_clients_and_folder(old: &Config, new: &mut Config) -> Result<(), SettingError> {
    if new.maxclients > old.maxclients {
        let object = |problem| SettingError::new("maxclients", problem);
        let possible = net::make_room_for_clients(new).map_err(object)?;
        if possible < new.maxclients {
            return Err(object(format!(
                "The operating system is not able to handle the specified number of clients, try with {possible}"
            )));
        }
    }
    if new.dir != old.dir {
        // Looking up `.` in it takes what entering it takes.
        let folder = old.dir.join(&new.dir).join(".");
        new.dir = folder
            .metadata()
            .and_then(|_| folder.canonicalize())
            .map_err(|error| SettingError::new("dir", error.to_string()))?;
    }
    Ok(())
}

fn open_listeners(core: &Core, old: &Config, new: &Config) -> Result<Plan, SettingError> {
    core.listeners.plan(new).map_err(|problem| {
        log::warn!("CONFIG SET is refused: {problem}");
        if old.bind != new.bind {
            SettingError::new("bind", "Failed to bind to specified addresses.")
        } else {
            let port = new.just_set.iter().find(|name| name.ends_with("port"));
            let problem = "Unable to listen on this port. Check server logs.";
            SettingError::new(port.unwrap_or(&"port"), problem)
        }
    })
}

/// Setting any of TLS's settings reads all its files again, even if no value changes.
fn reload_tls(core: &Core, new: &Config) -> Result<Option<Arc<tls::Context>>, SettingError> {
    if !new.just_set.iter().any(|name| name.starts_with("tls-")) {
        return Ok(core.tls());
    }
    tls::load_if_used(new).map_err(|SettingError { setting, problem }| {
        SettingError::new(setting, format!("Unable to update TLS configuration: {problem}"))
    })
}

/// The only way to learn whether the kernel allows a score is to try it.
fn try_oom_score(old: &Config, new: &Config) -> Result<(), SettingError> {
    let trial = oom_score::change(Some(old), new).and_then(|()| oom_score::change(Some(new), old));
    trial.map_err(|error| {
        log::warn!("Cannot set the OOM score: {error}");
        let name = new.just_set.iter().find(|name| name.starts_with("oom-score-adj"));
        let problem = "Failed to set current oom_score_adj. Check server logs.";
        SettingError::new(name.unwrap_or(&"oom-score-adj"), problem)
    })
}

pub fn apply(runner: &mut Runner, old: &Config, new: &Config, prepared: Prepared) {
    let server = Server::of(runner.context);
    apply_to_process(server.core, old, new, prepared);
    apply_to_shards(runner, old, new);
    if new.requirepass != old.requirepass {
        let Ok(()) = access::change::<_, Infallible>(runner.context, None, |users| {
            users.put(users.default_user().clone().with_only_password(&new.requirepass));
            Ok(())
        });
    }
    match (old.persistence.appendonly, new.persistence.appendonly) {
        (false, true) => server.persistence.start_aof(),
        (true, false) => server.persistence.stop_aof(runner),
        _ => {}
    }
    server.persistence.set_aof_fsync(new.persistence.fsync);
    server.persistence.judge_failed_save(new);
    server.replication.configure(runner, new);
    server.cluster.inspect(|cluster| cluster.configure(runner, new));
    server.core.monitoring.configure(new);
    if let Some(bytes_max) = new.client_bytes_max().filter(|&it| Some(it) != old.client_bytes_max())
    {
        runner.context.evict_clients(bytes_max);
    }
}

fn apply_to_process(core: &Core, old: &Config, new: &Config, prepared: Prepared) {
    core.set_tls(prepared.tls);
    if let Some(plan) = prepared.listeners {
        core.listeners.install(&plan);
        log::info!("Now listening on {}", core.listeners);
    }
    if new.dir != old.dir
        && let Err(error) = std::env::set_current_dir(&new.dir)
    {
        log::warn!("Cannot enter the folder {:?}: {error}", new.dir);
    }
    log::set_max_level(new.loglevel);
    if let Err(error) = oom_score::change(Some(old), new) {
        log::warn!("Cannot set the OOM score: {error}");
    }
}

fn apply_to_shards(runner: &mut Runner, old: &Config, new: &Config) {
    PubSubTable::change(&mut runner.db, |table| table.configure(new));
    tracking::enforce_limit(&mut runner.db, &mut runner.context.pushes, runner.order_key);
    runner.db.shards_mut().iter_mut().for_each(|shard| shard.limits = new.shard_limits());
    if old.memory == new.memory {
        return;
    }
    runner.db.shards_mut().iter_mut().for_each(|shard| shard.configure_memory(new.memory));
    if new.memory.limit_bytes != old.memory.limit_bytes {
        memory::warn_if_limit_is_too_high(new.memory.limit_bytes);
    }
    if new.memory.limit_bytes == 0 {
        runner.enforce_memory_limit();
    }
}

/// The settings, with the primary that REPLICAOF has named.
pub fn current(server: &Server) -> Config {
    let mut config = Config::clone(&server.core.config());
    let state = server.replication.state();
    // In a cluster, nodes.conf says whom to follow.
    let upstream = state.upstream.as_ref().filter(|_| server.cluster.is_none());
    config.replication.primary = upstream.map(|upstream| upstream.primary.clone());
    config
}

/// The same with the users, for CONFIG REWRITE. The default user is left out if `requirepass` says
/// all about it, or it would override a later edit of that setting.
pub fn current_with_users(server: &Server) -> Config {
    let mut config = current(server);
    if config.access.file().is_none() {
        let implied = User::open_default().with_only_password(&config.requirepass).words();
        let users = server.core.users.get();
        let lines = users.iter().map(User::words).filter(|words| *words != implied);
        config.access.directives = lines.map(|mut words| (words.remove(0), words)).collect();
    }
    config
}
