//! CONFIG: reading and changing settings.

use shardis_shard::command::Flag;
use shardis_shard::text::glob::{self, Case};

use super::client::EVERY_NODE;
use super::prelude::*;
use super::reconfigure;
use crate::base::lock::Mutex;
use crate::config::{self, Change, Config, Mark, Setting};
use crate::state::admission_flags::AdmissionFlag;

const FLAGS: &[Flag] = &[Admin, NoScript, Loading, Stale];

pub const CONNECTION_COMMANDS: &[ConnectionCommand] = &[
    ConnectionCommand::container("config").about(
        Group::Server,
        "2.0.0",
        "Reads and changes settings.",
    ),
    ConnectionCommand::new("config|get", AtLeast(3), get)
        .about(Group::Server, "2.0.0", "Gives the settings whose names match.")
        .syntax("pattern [pattern ...]")
        .flags(FLAGS),
    ConnectionCommand::new("config|rewrite", Exactly(2), rewrite)
        .about(Group::Server, "2.8.0", "Writes the running settings into the config file.")
        .flags(FLAGS)
        .tips(EVERY_NODE),
];

pub const SERVER_COMMANDS: &[ServerCommand] = &[
    ServerCommand::new("config|set", AtLeast(4), set)
        .about(Group::Server, "2.0.0", "Changes settings on every shard: all of them or none.")
        .syntax("name value [name value ...]")
        .flags(FLAGS)
        .secrets(secret_values)
        .reroutes_scripts(|args| args.from(2).step_by(2).any(|name| name.is("script-key-scope")))
        .route(Route::AllShards)
        .tips(EVERY_NODE),
    ServerCommand::new("config|resetstat", Exactly(2), resetstat)
        .about(Group::Server, "2.0.0", "Sets INFO's counters back to zero.")
        .flags(FLAGS)
        .route(Route::AllShards)
        .tips(EVERY_NODE),
];

client_errors! {
    enum RewriteError {
        NoFile => "ERR The server is running without a config file",
    }
}

fn get(
    _: &mut Session,
    context: &mut ThreadContext,
    args: &Args,
    reply: &mut Reply,
) -> CommandResult {
    let config = reconfigure::current(Server::of(context));
    let names = Setting::all()
        .filter(|setting| setting.change != Change::FileOnly)
        .flat_map(|setting| setting.names.iter().map(move |&name| (name, setting)));
    reply.counted(Reply::map, |reply| {
        let mut count = 0;
        for (name, setting) in names {
            let selects = |pattern: &&[u8]| match setting.has(Mark::Hidden) {
                true => pattern.is(name),
                false => glob::matches(pattern, name.as_bytes(), Case::Ignored),
            };
            let Some(pattern) = args.from(2).find(selects) else { continue };
            // A name given in full comes back as it was spelled.
            reply.bulk(if pattern.is(name) { pattern } else { name.as_bytes() });
            reply.bulk(&(setting.get)(&config));
            count += 1;
        }
        count
    });
    Ok(())
}

fn failure(name: &[u8], problem: &str) -> CommandError {
    CommandError::worded(&[
        b"ERR CONFIG SET failed (possibly related to argument '",
        name,
        b"') - ",
        problem.as_bytes(),
    ])
}

fn secret_values(args: &Args) -> Vec<usize> {
    let is_secret = |name| Setting::find(name).is_some_and(|setting| setting.has(Mark::Secret));
    (3..args.len()).filter(|index| is_secret(&args[index - 1])).collect()
}

fn set(runner: &mut Runner, args: &Args, reply: &mut Reply) -> CommandResult {
    let old = runner.context.core.config();
    let may_set_protected = old.enable_protected_configs.allows(runner.caller().endpoints.is_local);
    let is_loading = Server::of(runner.context).persistence.status().loading.is_some();
    let mut changes: Vec<(&Setting, &[u8])> = Vec::new();
    for (name, value) in args.pairs(2).ok_or(ClientError::Syntax)? {
        let unknown = || {
            CommandError::worded(&[
                b"ERR Unknown option or number of arguments for CONFIG SET - '",
                quoted(name, usize::MAX),
                b"'",
            ])
        };
        let setting = Setting::find(name)
            .filter(|setting| setting.change != Change::FileOnly)
            .ok_or_else(unknown)?;
        let is_restated = setting.has(Mark::Restatable) && (setting.get)(&old) == value;
        if setting.change == Change::AtStart && !is_restated {
            return Err(failure(name, "can't set immutable config"));
        }
        if setting.has(Mark::Protected) && !may_set_protected {
            return Err(failure(name, "can't set protected config"));
        }
        if setting.has(Mark::NotDuringLoad) && is_loading {
            return Err(AdmissionFlag::Loading.error(runner.context.core.admission_flags));
        }
        if changes.iter().any(|(earlier, _)| earlier.names == setting.names) {
            return Err(failure(name, "duplicate parameter"));
        }
        changes.push((setting, value));
    }
    let mut new = Config::clone(&old);
    new.just_set = changes.iter().map(|(setting, _)| setting.name()).collect();
    for (setting, value) in changes {
        (setting.set)(&mut new, &[value])
            .map_err(|problem| failure(setting.names[0].as_bytes(), &problem))?;
    }
    let prepared = reconfigure::prepare(runner.context.core, &old, &mut new)
        .map_err(|error| failure(error.setting.as_bytes(), &error.problem))?;
    reconfigure::apply(runner, &old, &new, prepared);
    new.log_inert_settings();
    runner.context.core.config.set(new.into());
    reply.ok();
    Ok(())
}

fn rewrite(
    _: &mut Session,
    context: &mut ThreadContext,
    _: &Args,
    reply: &mut Reply,
) -> CommandResult {
    // Otherwise the older of two threads' settings could be written last.
    static ONE_AT_A_TIME: Mutex<()> = Mutex::new(());
    let _turn = ONE_AT_A_TIME.lock();
    let config = reconfigure::current_with_users(Server::of(context));
    let path = config.file.as_ref().ok_or(RewriteError::NoFile)?;
    config::rewrite(&config, path).map_err(|error| {
        log::warn!("CONFIG REWRITE of {path:?} failed: {error}");
        format!("ERR Rewriting config file: {error}")
    })?;
    log::info!("CONFIG REWRITE has updated {path:?}");
    reply.ok();
    Ok(())
}

fn resetstat(runner: &mut Runner, _: &Args, reply: &mut Reply) -> CommandResult {
    runner.db.shards_mut().iter_mut().for_each(|shard| shard.stats = Default::default());
    runner.context.core.stats.reset();
    Server::of(runner.context).persistence.reset_counts();
    Server::of(runner.context).replication.state().stats = Default::default();
    reply.ok();
    Ok(())
}
