//! COMMAND and HELP: the command table, as clients and proxies read it.

use shardis_shard::command::{Arity, Category, FindKeys, Flag, KeyFlag, KeySpec, Spec, StartKeys};
use shardis_shard::text::glob::{self, Case};

use super::command_docs;
use super::prelude::*;
use super::server::ConnectionHandler;
use crate::state::registry::{CommandEntry, Registry, Unresolved};

const fn entry(name: &'static str, arity: Arity, run: ConnectionHandler) -> ConnectionCommand {
    ConnectionCommand::new(name, arity, run)
        .flags(&[Loading, Stale])
        .categories(&[Category::Connection])
}

const UNORDERED: &[&str] = &["nondeterministic_output_order"];

pub const COMMANDS: &[ConnectionCommand] = &[
    entry("command", AtLeast(1), info)
        .about(Group::Server, "2.8.13", "Describes every command.")
        .tips(UNORDERED),
    entry("command|count", Exactly(2), count).about(
        Group::Server,
        "2.8.13",
        "Counts the commands.",
    ),
    entry("command|info", AtLeast(2), info)
        .about(Group::Server, "2.8.13", "Gives commands' arity, flags and keys.")
        .syntax("[name ...]")
        .tips(UNORDERED),
    entry("command|docs", AtLeast(2), docs)
        .about(Group::Server, "7.0.0", "Says what commands do.")
        .syntax("[name ...]")
        .tips(UNORDERED),
    entry("command|list", AtLeast(2), list)
        .about(Group::Server, "7.0.0", "Names the commands.")
        .syntax("[FILTERBY <MODULE name | ACLCAT category | PATTERN pattern>]")
        .tips(UNORDERED),
    entry("command|getkeys", AtLeast(3), |_, context, args, reply| {
        keys(context.core.registry, args, reply, false)
    })
    .about(Group::Server, "2.8.13", "Picks the keys out of a request.")
    .syntax("command [arg ...]"),
    entry("command|getkeysandflags", AtLeast(3), |_, context, args, reply| {
        keys(context.core.registry, args, reply, true)
    })
    .about(Group::Server, "7.0.0", "Picks the keys out of a request, with how each is used.")
    .syntax("command [arg ...]"),
];

client_errors! {
    enum GetKeysError {
        UnknownCommand => "ERR Invalid command specified",
        NoKeys => "ERR The command has no key arguments",
        WrongArity => "ERR Invalid number of arguments specified for command",
        InvalidArguments => "ERR Invalid arguments specified for command",
    }
}

/// The HELP of the container that `args` name.
pub fn help(registry: &Registry, args: &Args, reply: &mut Reply) -> CommandResult {
    let container = registry.find(&args[0]).expect("HELP was found under this name");
    let rows = container.subcommands.iter();
    let rows = rows.map(|each| [each.own_name(), each.spec.syntax, each.spec.summary]);
    reply_help(container.spec.name, rows, reply);
    Ok(())
}

/// `rows` has each subcommand's name, syntax and summary.
pub fn reply_help<'a>(
    container: &str,
    rows: impl ExactSizeIterator<Item = [&'a str; 3]>,
    reply: &mut Reply,
) {
    reply.array(1 + 2 * rows.len());
    let container = container.to_uppercase();
    reply.simple(&format!("{container} <subcommand> [<arg> ...], with one of these:"));
    for [name, syntax, summary] in rows {
        reply.simple(format!("{} {syntax}", name.to_uppercase()).trim_end());
        reply.simple(&format!("    {summary}"));
    }
}

/// The commands named from the third argument on, or all if none is.
fn chosen(registry: &Registry, args: &Args) -> Vec<Option<&'static CommandEntry>> {
    if args.len() > 2 {
        args.from(2).map(|name| registry.find_by_full_name(name)).collect()
    } else {
        registry.callable().into_iter().map(Some).collect()
    }
}

fn count(
    _: &mut Session,
    context: &mut ThreadContext,
    _: &Args,
    reply: &mut Reply,
) -> CommandResult {
    reply.count(context.core.registry.callable().len());
    Ok(())
}

fn list(
    _: &mut Session,
    context: &mut ThreadContext,
    args: &Args,
    reply: &mut Reply,
) -> CommandResult {
    let passes: Box<dyn Fn(&Spec) -> bool> = match args.len() {
        2 => Box::new(|_| true),
        5 if !args[2].is("filterby") => return Err(ClientError::Syntax.into()),
        5 if args[3].is("module") => Box::new(|_| false),
        5 if args[3].is("pattern") => {
            Box::new(|spec| glob::matches(&args[4], spec.name.as_bytes(), Case::Ignored))
        }
        5 if args[3].is("aclcat") => Box::new(|spec| {
            Category::ALL
                .iter()
                .any(|&category| args[4].is(category.name()) && spec.is_in(category))
        }),
        _ => return Err(ClientError::Syntax.into()),
    };
    let commands = context.core.registry.callable();
    let with_subcommands = commands.iter().flat_map(|it| it.subcommands.iter().chain([it]));
    let specs = with_subcommands.map(|command| &command.spec);
    reply.bulks(&specs.filter(|spec| passes(spec)).map(|spec| spec.name).collect::<Vec<_>>());
    Ok(())
}

fn keys(registry: &Registry, args: &Args, reply: &mut Reply, with_flags: bool) -> CommandResult {
    let request = args.slice(2..);
    let command = match registry.resolve(&request) {
        Ok(command) | Err(Unresolved::WrongArity(command)) if command.spec.keys.is_empty() => {
            Err(GetKeysError::NoKeys)
        }
        Ok(command) => Ok(command),
        Err(Unresolved::WrongArity(_)) => Err(GetKeysError::WrongArity),
        Err(_) => Err(GetKeysError::UnknownCommand),
    }?;
    let mut found = Vec::new();
    command.spec.each_key(&request, |index, flags| found.push((index, flags)));
    if command.spec.has(PubSub) {
        return Err(GetKeysError::NoKeys.into());
    }
    let is_miscounted =
        |keys: &KeySpec| keys.find == FindKeys::Counted && keys.indexes(&request).count() == 0;
    let is_malformed = found.is_empty() || command.spec.keys.iter().any(is_miscounted);
    if is_malformed && !command.spec.has(NoMandatoryKeys) {
        return Err(GetKeysError::InvalidArguments.into());
    }
    reply.array(found.len());
    for (index, flags) in found {
        if with_flags {
            reply.array(2);
        }
        reply.bulk(&request[index]);
        if with_flags {
            reply_key_flags(flags, reply);
        }
    }
    Ok(())
}

fn docs(
    _: &mut Session,
    context: &mut ThreadContext,
    args: &Args,
    reply: &mut Reply,
) -> CommandResult {
    let commands: Vec<_> = chosen(context.core.registry, args).into_iter().flatten().collect();
    command_docs::write(&commands, reply)
}

fn info(
    _: &mut Session,
    context: &mut ThreadContext,
    args: &Args,
    reply: &mut Reply,
) -> CommandResult {
    let commands = chosen(context.core.registry, args);
    reply.array(commands.len());
    for command in commands {
        reply.ensure_room(0)?;
        match command {
            Some(command) => reply_info(command, reply),
            None => reply.null(),
        }
    }
    Ok(())
}

fn reply_statuses<T: AsRef<str>>(words: impl Iterator<Item = T>, reply: &mut Reply) {
    reply.counted(Reply::set, |reply| words.inspect(|word| reply.simple(word.as_ref())).count());
}

fn reply_key_flags(flags: &[KeyFlag], reply: &mut Reply) {
    reply_statuses(flags.iter().map(|flag| flag.name()), reply);
}

/// The first key, the last and the step, as clients older than key specifications read them, and
/// whether some keys lie outside that range.
fn legacy_key_range(keys: &[KeySpec]) -> ([isize; 3], bool) {
    let (mut range, mut movable) = ([0, 0, 0], false);
    for spec in keys {
        match (spec.start, spec.find) {
            (StartKeys::Index(first), FindKeys::Range { last, step, .. })
                if range[0] == 0 || range[1] + 1 == first as isize =>
            {
                let first = first as isize;
                range = [
                    if range[0] == 0 { first } else { range[0] },
                    if last < 0 { last } else { first + last },
                    step as isize,
                ];
            }
            _ => movable = true,
        }
    }
    (range, movable)
}

fn reply_info(command: &CommandEntry, reply: &mut Reply) {
    let spec = &command.spec;
    let (key_range, movable) = legacy_key_range(spec.keys);
    reply.array(10);
    reply.bulk(spec.name.as_bytes());
    reply.integer(match spec.arity {
        Exactly(count) => count as i64,
        AtLeast(count) => -(count as i64),
    });
    let flags = Flag::ALL
        .iter()
        .filter(|&&flag| spec.has(flag) && flag.is_public())
        .map(|flag| flag.name());
    reply_statuses(flags.chain(movable.then_some("movablekeys")), reply);
    key_range.iter().for_each(|&number| reply.integer(number as i64));
    let categories = Category::ALL.iter().filter(|&&category| spec.is_in(category));
    reply_statuses(categories.map(|category| format!("@{}", category.name())), reply);
    reply.set(spec.tips.len());
    spec.tips.iter().for_each(|tip| reply.bulk(tip.as_bytes()));
    reply.set(spec.keys.len());
    spec.keys.iter().for_each(|keys| reply_key_spec(keys, reply));
    if command.subcommands.is_empty() {
        reply.set(0)
    } else {
        reply.array(command.subcommands.len())
    }
    command.subcommands.iter().for_each(|subcommand| reply_info(subcommand, reply));
}

fn reply_key_spec(keys: &KeySpec, reply: &mut Reply) {
    reply.map(3);
    reply.bulk(b"flags");
    reply_key_flags(keys.flags, reply);
    let mut step = |name: &str, kind: &str, keyword: Option<&str>, numbers: &[(&str, i64)]| {
        reply.bulk(name.as_bytes());
        reply.map(2);
        [b"type", kind.as_bytes(), b"spec"].iter().for_each(|word| reply.bulk(word));
        reply.map(numbers.len() + usize::from(keyword.is_some()));
        if let Some(keyword) = keyword {
            reply.bulk(b"keyword");
            reply.bulk(keyword.to_uppercase().as_bytes());
        }
        for (name, number) in numbers {
            reply.bulk(name.as_bytes());
            reply.integer(*number);
        }
    };
    match keys.start {
        StartKeys::Index(index) => step("begin_search", "index", None, &[("index", index as i64)]),
        StartKeys::Keyword { keyword, from } => {
            step("begin_search", "keyword", Some(keyword), &[("startfrom", from as i64)])
        }
        StartKeys::Unknown => step("begin_search", "unknown", None, &[]),
    }
    match (keys.start, keys.find) {
        (StartKeys::Unknown, _) => step("find_keys", "unknown", None, &[]),
        (_, FindKeys::Counted) => {
            step("find_keys", "keynum", None, &[("keynumidx", 0), ("firstkey", 1), ("keystep", 1)])
        }
        (_, FindKeys::Range { last, step: stride, limit }) => {
            step(
                "find_keys",
                "range",
                None,
                &[("lastkey", last as i64), ("keystep", stride as i64), ("limit", limit as i64)],
            );
        }
    }
}
