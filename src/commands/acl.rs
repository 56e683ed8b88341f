//! ACL: users and their permissions.
//!
//! These are connection commands, so whatever follows one in a pipeline is admitted afresh.

use shardis_shard::command::{Category, Flag, SecretFinder};

use super::client::EVERY_NODE;
use super::prelude::*;
use crate::base::clock;
use crate::config::settings::access::is_one_word;
use crate::engine::access;
use crate::state::acl::{self, DEFAULT_USER, RuleError, Selector, User};
use crate::state::registry::Unresolved;

const ANYONE: &[Flag] = &[NoScript, Loading, Stale];
const ADMIN: &[Flag] = &[Admin, NoScript, Loading, Stale];
const EVERY_ARGUMENT: SecretFinder = |args| (2..args.len()).collect();

pub const COMMANDS: &[ConnectionCommand] = &[
    ConnectionCommand::container("acl").about(
        Group::Server,
        "6.0.0",
        "Manages users and their permissions.",
    ),
    ConnectionCommand::new("acl|cat", AtLeast(2), cat)
        .about(Group::Server, "6.0.0", "Lists the categories, or the commands in one.")
        .syntax("[category]")
        .flags(ANYONE),
    ConnectionCommand::new("acl|deluser", AtLeast(3), deluser)
        .about(Group::Server, "6.0.0", "Deletes users and closes their connections.")
        .syntax("username [username ...]")
        .flags(ADMIN)
        .secrets(EVERY_ARGUMENT)
        .tips(EVERY_NODE),
    ConnectionCommand::new("acl|dryrun", AtLeast(4), dryrun)
        .about(Group::Server, "7.0.0", "Tells whether a user may run a command, or why not.")
        .syntax("username command [arg ...]")
        .flags(ADMIN),
    ConnectionCommand::new("acl|genpass", AtLeast(2), genpass)
        .about(Group::Server, "6.0.0", "Makes a random password, of 256 bits unless told.")
        .syntax("[bits]")
        .flags(ANYONE),
    ConnectionCommand::new("acl|getuser", Exactly(3), getuser)
        .about(Group::Server, "6.0.0", "Describes a user.")
        .syntax("username")
        .flags(ADMIN)
        .secrets(EVERY_ARGUMENT),
    ConnectionCommand::new("acl|list", Exactly(2), list)
        .about(Group::Server, "6.0.0", "Gives each user as a line of an ACL file.")
        .flags(ADMIN),
    ConnectionCommand::new("acl|load", Exactly(2), load)
        .about(Group::Server, "6.0.0", "Replaces all users with the ACL file's, or none.")
        .flags(ADMIN),
    ConnectionCommand::new("acl|log", AtLeast(2), log)
        .about(Group::Server, "6.0.0", "Gives or clears the recent denials and failed logins.")
        .syntax("[count | RESET]")
        .flags(ADMIN),
    ConnectionCommand::new("acl|save", Exactly(2), save)
        .about(Group::Server, "6.0.0", "Writes all users to the ACL file.")
        .flags(ADMIN)
        .tips(EVERY_NODE),
    ConnectionCommand::new("acl|setuser", AtLeast(3), setuser)
        .about(Group::Server, "6.0.0", "Creates or changes a user by rules: all of them or none.")
        .syntax("username [rule ...]")
        .flags(ADMIN)
        .secrets(EVERY_ARGUMENT)
        .tips(EVERY_NODE),
    ConnectionCommand::new("acl|users", Exactly(2), users)
        .about(Group::Server, "6.0.0", "Lists the users' names.")
        .flags(ADMIN),
    ConnectionCommand::new("acl|whoami", Exactly(2), whoami)
        .about(Group::Server, "6.0.0", "Gives the name of this connection's user.")
        .flags(ANYONE),
];

client_errors! {
    enum AclError {
        SpaceInName => "ERR Usernames can't contain spaces or null characters",
        DefaultUserStays => "ERR The 'default' user cannot be removed",
        NoFile => "ERR This Redis instance is not configured to use an ACL file. You may want to specify users via the ACL SETUSER command and then issue a CONFIG REWRITE (assuming you have a Redis configuration file set) in order to store users in the Redis configuration.",
        NotSaved => "ERR There was an error trying to save the ACLs. Please check the server logs for more information",
        BitsOutOfRange => "ERR ACL GENPASS argument must be the number of bits for the output password, a positive number up to 4096",
    }
}

/// The one argument that may follow the subcommand.
fn optional_arg<'a>(args: &Args<'a>) -> CommandResult<Option<&'a [u8]>> {
    if args.len() > 3 { Err(CommandError::subcommand_syntax(args)) } else { Ok(args.get(2)) }
}

fn quoting(before: &str, name: &[u8], after: &str) -> CommandError {
    CommandError::worded(&[before.as_bytes(), quoted(name, usize::MAX), after.as_bytes()])
}

fn cat(
    _: &mut Session,
    context: &mut ThreadContext,
    args: &Args,
    reply: &mut Reply,
) -> CommandResult {
    let names: Vec<_> = match optional_arg(args)? {
        None => Category::ALL.iter().map(|category| category.name()).collect(),
        Some(name) => {
            let category = acl::find_category(name)
                .ok_or_else(|| quoting("ERR Unknown category '", quoted(name, 128), "'"))?;
            let specs = context.core.registry.all.iter().map(|command| &command.spec);
            specs.filter(|spec| spec.is_in(category)).map(|spec| spec.name).collect()
        }
    };
    reply.bulks(&names);
    Ok(())
}

fn setuser(
    session: &mut Session,
    context: &mut ThreadContext,
    args: &Args,
    reply: &mut Reply,
) -> CommandResult {
    let (name, channels) = (&args[2], context.core.config().access.default_channels);
    if !is_one_word(name) {
        return Err(AclError::SpaceInName.into());
    }
    let changed = access::change(context, Some(session), |users| {
        let user = users.named(name).cloned().unwrap_or_else(|| users.blank(name, channels));
        user.with_rules(args.from(3), channels).map(|user| users.put(user))
    });
    changed.map_err(|bad| match bad.error {
        RuleError::UnclosedSelector => {
            quoting("ERR Unmatched parenthesis in acl selector starting at '", &bad.rule, "'.")
        }
        error => {
            let problem = format!("': {}", error.wording());
            quoting("ERR Error in ACL SETUSER modifier '", &bad.rule, &problem)
        }
    })?;
    reply.ok();
    Ok(())
}

fn deluser(
    session: &mut Session,
    context: &mut ThreadContext,
    args: &Args,
    reply: &mut Reply,
) -> CommandResult {
    reply.count(access::change(context, Some(session), |users| {
        if args.from(2).any(|name| name == DEFAULT_USER) {
            return Err(AclError::DefaultUserStays);
        }
        Ok(args.from(2).filter(|name| users.remove(name)).count())
    })?);
    Ok(())
}

fn write_selector_fields(selector: &Selector, reply: &mut Reply) {
    for (name, rules) in [
        ("commands", selector.command_rules()),
        ("keys", selector.key_rules()),
        ("channels", selector.channel_rules()),
    ] {
        reply.bulk(name.as_bytes());
        reply.bulk(&rules.join(&b' '));
    }
}

fn getuser(
    _: &mut Session,
    context: &mut ThreadContext,
    args: &Args,
    reply: &mut Reply,
) -> CommandResult {
    let users = context.core.users.get();
    let Some(user) = users.named(&args[2]) else {
        reply.null();
        return Ok(());
    };
    let (flags, (own, added)) = (user.flags(), user.selectors());
    reply.map(6);
    reply.bulk(b"flags");
    reply.set(flags.len());
    flags.iter().for_each(|flag| reply.bulk(flag.as_bytes()));
    reply.bulk(b"passwords");
    reply.bulks(&user.password_hashes());
    write_selector_fields(own, reply);
    reply.bulk(b"selectors");
    reply.array(added.len());
    for selector in added {
        reply.map(3);
        write_selector_fields(selector, reply);
    }
    Ok(())
}

fn list(
    _: &mut Session,
    context: &mut ThreadContext,
    _: &Args,
    reply: &mut Reply,
) -> CommandResult {
    reply.bulks(&Vec::from_iter(context.core.users.get().iter().map(User::line)));
    Ok(())
}

fn users(
    _: &mut Session,
    context: &mut ThreadContext,
    _: &Args,
    reply: &mut Reply,
) -> CommandResult {
    reply.bulks(&Vec::from_iter(context.core.users.get().iter().map(|user| &user.name)));
    Ok(())
}

fn whoami(
    session: &mut Session,
    _: &mut ThreadContext,
    _: &Args,
    reply: &mut Reply,
) -> CommandResult {
    reply.bulk(&session.client.login.user_name());
    Ok(())
}

fn load(
    session: &mut Session,
    context: &mut ThreadContext,
    _: &Args,
    reply: &mut Reply,
) -> CommandResult {
    const UNCHANGED: &str =
        "WARNING: ACL errors detected, no change to the previously active ACL rules was performed";
    let access = &context.core.config().access;
    let path = access.file().ok_or(AclError::NoFile)?;
    let loaded = access::change(context, Some(session), |users| {
        acl::file::load(path, users, access.default_channels)
            .map(|loaded| users.replace_all(loaded))
    });
    loaded.map_err(|problems| format!("ERR {problems}. {UNCHANGED}"))?;
    reply.ok();
    Ok(())
}

fn save(
    _: &mut Session,
    context: &mut ThreadContext,
    _: &Args,
    reply: &mut Reply,
) -> CommandResult {
    let _changing = context.core.acl.lock_changes();
    let access = &context.core.config().access;
    let path = access.file().ok_or(AclError::NoFile)?;
    acl::file::save(path, &context.core.users.get()).map_err(|problem| {
        log::warn!("ACL SAVE left {} as it was: {problem}", path.display());
        AclError::NotSaved
    })?;
    reply.ok();
    Ok(())
}

fn genpass(
    _: &mut Session,
    _: &mut ThreadContext,
    args: &Args,
    reply: &mut Reply,
) -> CommandResult {
    let bits @ 1..=4096 = optional_arg(args)?.map_or(Ok(256), Arg::integer)? else {
        return Err(AclError::BitsOutOfRange.into());
    };
    let password = acl::generate_password((bits as usize).div_ceil(4));
    reply.bulk(&password.map_err(|error| format!("ERR the system gave no randomness: {error}"))?);
    Ok(())
}

fn log(
    _: &mut Session,
    context: &mut ThreadContext,
    args: &Args,
    reply: &mut Reply,
) -> CommandResult {
    let log = &context.core.acl.log;
    match optional_arg(args)? {
        Some(word) if word.is("reset") => {
            log.clear();
            reply.ok();
        }
        count => {
            let count = usize::try_from(count.map_or(Ok(10), Arg::integer)?).unwrap_or(0);
            log.write_newest(count, clock::unix_micros() / 1000, reply);
        }
    }
    Ok(())
}

fn dryrun(
    _: &mut Session,
    context: &mut ThreadContext,
    args: &Args,
    reply: &mut Reply,
) -> CommandResult {
    let (users, request) = (context.core.users.get(), args.slice(3..));
    let user = users.named(&args[2]);
    let user = user.ok_or_else(|| quoting("ERR User '", &args[2], "' not found"))?;
    let command = context.core.registry.resolve(&request).map_err(|refusal| match refusal {
        Unresolved::WrongArity(command) => {
            CommandError::worded(&[&CommandError::WrongArity.wording(command.spec.name)])
        }
        _ => quoting("ERR Command '", &request[0], "' not found"),
    })?;
    match user.check(command, &request) {
        Ok(()) => reply.ok(),
        Err(denial) => reply.bulk(&denial.explanation(&user.name, command, &request)),
    }
    Ok(())
}
