//! FCALL and FUNCTION. Whatever changes a library borrows every shard.

use shardis_shard::rdb::{self, Cause, Framer, Item, Version};
use shardis_shard::text::glob::{self, Case};

use super::prelude::*;
use super::script::{self, UNTIL_ONE_SUCCEEDS, running};
use crate::features::scripting::functions::{self, Declaration, Policy};
use crate::features::scripting::placement::route_function;
use crate::features::scripting::{Access, function_declares_no_writes};
use crate::state::busy_scripts::ScriptKind;

const ENGINE: &[u8] = b"LUA";
const TO_ALL_SHARDS: &[&str] = &["request_policy:all_shards", "response_policy:all_succeeded"];

pub const SERVER_COMMANDS: &[ServerCommand] = &[
    running(ServerCommand::new("fcall", AtLeast(3), fcall::<false>), Access::ReadWrite)
        .about(Group::Scripting, "7.0.0", "Calls a library's function as one atomic step.")
        .syntax("function numkeys [key ...] [arg ...]")
        .route(Route::Chosen(|args| route_function(args, Access::ReadWrite)))
        .declares_no_writes(|args| function_declares_no_writes(&args[1])),
    running(ServerCommand::new("fcall_ro", AtLeast(3), fcall::<true>), Access::ReadOnly)
        .about(Group::Scripting, "7.0.0", "Calls a function that is flagged no-writes.")
        .syntax("function numkeys [key ...] [arg ...]")
        .route(Route::Chosen(|args| route_function(args, Access::ReadOnly))),
    ServerCommand::new("function|load", AtLeast(3), load)
        .about(Group::Scripting, "7.0.0", "Adds or replaces a library.")
        .syntax("[REPLACE] function-code")
        .flags(&[Write, DenyOom, NoScript])
        .route(Route::AllShards)
        .reroutes_scripts(|_| true)
        .tips(TO_ALL_SHARDS),
    ServerCommand::new("function|delete", Exactly(3), delete)
        .about(Group::Scripting, "7.0.0", "Removes a library with its functions.")
        .syntax("library-name")
        .flags(&[Write, NoScript])
        .route(Route::AllShards)
        .reroutes_scripts(|_| true)
        .tips(TO_ALL_SHARDS),
    ServerCommand::new("function|flush", AtLeast(2), flush)
        .about(Group::Scripting, "7.0.0", "Removes every library.")
        .syntax("[ASYNC | SYNC]")
        .flags(&[Write, NoScript])
        .route(Route::AllShards)
        .reroutes_scripts(|_| true)
        .tips(TO_ALL_SHARDS),
    ServerCommand::new("function|dump", Exactly(2), dump)
        .about(Group::Scripting, "7.0.0", "Serializes every library, for FUNCTION RESTORE.")
        .flags(&[NoScript])
        .route(Route::AllShards),
    ServerCommand::new("function|restore", AtLeast(3), restore)
        .about(Group::Scripting, "7.0.0", "Loads all the libraries of a FUNCTION DUMP, or none.")
        .syntax("serialized-value [FLUSH | APPEND | REPLACE]")
        .flags(&[Write, DenyOom, NoScript])
        .route(Route::AllShards)
        .reroutes_scripts(|_| true)
        .tips(TO_ALL_SHARDS),
    ServerCommand::new("function|list", AtLeast(2), list)
        .about(Group::Scripting, "7.0.0", "Describes the libraries and their functions.")
        .syntax("[LIBRARYNAME pattern] [WITHCODE]")
        .flags(&[NoScript])
        .route(Route::AllShards)
        .tips(&["nondeterministic_output_order"]),
];

pub const CONNECTION_COMMANDS: &[ConnectionCommand] = &[
    ConnectionCommand::container("function").about(
        Group::Scripting,
        "7.0.0",
        "Manages libraries of Lua functions.",
    ),
    ConnectionCommand::new("function|stats", Exactly(2), stats)
        .about(Group::Scripting, "7.0.0", "Shows the busy function, and counts the libraries.")
        .flags(&[NoScript, AllowBusy])
        .tips(&["nondeterministic_output", "request_policy:all_shards", "response_policy:special"]),
    ConnectionCommand::new("function|kill", Exactly(2), kill)
        .about(Group::Scripting, "7.0.0", "Stops the busy function, unless it has written.")
        .flags(&[NoScript, AllowBusy])
        .tips(UNTIL_ONE_SUCCEEDS),
];

client_errors! {
    enum FunctionError {
        UnknownFunction => "ERR Function not found",
        UnknownLibrary => "ERR Library not found",
        BadKeyCount => "ERR Bad number of keys provided",
        NoPattern => "ERR library name argument was not given",
        FlushOption => "ERR FUNCTION FLUSH only supports SYNC|ASYNC option",
        RestorePolicy => "ERR Wrong restore policy given, value should be either FLUSH, APPEND or REPLACE.",
        BadPayload => "ERR DUMP payload version or checksum are wrong",
        PreRelease => "ERR Pre-GA function format not supported",
        NotFunction => "ERR given type is not a function",
        BadLibrary => "ERR Failed loading library payload",
    }
}

fn fcall<const READ_ONLY: bool>(
    runner: &mut Runner,
    args: &Args,
    reply: &mut Reply,
) -> CommandResult {
    let function = functions::find(&args[1]).ok_or(FunctionError::UnknownFunction)?;
    let key_count = args[2].integer().map_err(|_| FunctionError::BadKeyCount)?;
    functions::call(&function, &script::request(args, key_count, READ_ONLY)?, runner, reply)
}

fn load(runner: &mut Runner, args: &Args, reply: &mut Reply) -> CommandResult {
    let (options, source) = (args.slice(2..args.len() - 1), &args[args.len() - 1]);
    if let Some(unknown) = options.iter().find(|option| !option.is("replace")) {
        return Err(CommandError::worded(&[
            b"ERR Unknown option given: ",
            quoted(unknown, usize::MAX),
        ]));
    }
    reply.bulk(&functions::load(runner, source, !options.is_empty())?);
    runner.db.changed_outside_keys();
    Ok(())
}

fn delete(runner: &mut Runner, args: &Args, reply: &mut Reply) -> CommandResult {
    if !functions::delete(&args[2]) {
        return Err(FunctionError::UnknownLibrary.into());
    }
    runner.db.changed_outside_keys();
    reply.ok();
    Ok(())
}

fn flush(runner: &mut Runner, args: &Args, reply: &mut Reply) -> CommandResult {
    if args.len() > 3 {
        return Err(CommandError::subcommand_syntax(args));
    }
    if !args.from(2).all(script::is_flush_mode) {
        return Err(FunctionError::FlushOption.into());
    }
    functions::flush();
    runner.db.changed_outside_keys();
    reply.ok();
    Ok(())
}

fn dump(_: &mut Runner, _: &Args, reply: &mut Reply) -> CommandResult {
    let mut payload = Vec::new();
    for library in functions::catalogue().libraries.values() {
        rdb::write_function(&library.source, &mut payload);
    }
    rdb::seal_payload(&mut payload, Version::default());
    reply.bulk(&payload);
    Ok(())
}

fn restore(runner: &mut Runner, args: &Args, reply: &mut Reply) -> CommandResult {
    const POLICIES: &[(&str, Policy)] =
        &[("append", Policy::Append), ("replace", Policy::Replace), ("flush", Policy::Flush)];
    let policy = match args.len() {
        3 => Policy::Append,
        4 => args[3].one_of(POLICIES).ok_or(FunctionError::RestorePolicy)?,
        _ => return Err(CommandError::subcommand_syntax(args)),
    };
    functions::restore(runner, &sources_in(&args[2])?, policy)?;
    runner.db.changed_outside_keys();
    reply.ok();
    Ok(())
}

fn sources_in(payload: &[u8]) -> Result<Vec<Vec<u8>>, FunctionError> {
    let (mut body, dialect) = rdb::open_payload(payload).ok_or(FunctionError::BadPayload)?;
    let (mut framer, mut sources) = (Framer::without_header(dialect), Vec::new());
    while !body.is_empty() {
        match framer.next(body).map_err(|damage| damage.cause) {
            Ok(Some((Item::Function(source), len))) => {
                sources.push(source.to_vec());
                body = &body[len..];
            }
            Err(Cause::PreReleaseFunction) => return Err(FunctionError::PreRelease),
            _ if starts_function(body) => return Err(FunctionError::BadLibrary),
            _ => return Err(FunctionError::NotFunction),
        }
    }
    Ok(sources)
}

fn starts_function(body: &[u8]) -> bool {
    let mut empty_library = Vec::new();
    rdb::write_function(b"", &mut empty_library);
    body.first() == empty_library.first()
}

fn list(_: &mut Runner, args: &Args, reply: &mut Reply) -> CommandResult {
    let (mut with_code, mut pattern, mut options) = (false, None, args.from(2));
    while let Some(option) = options.next() {
        if option.is("withcode") && !with_code {
            with_code = true;
        } else if option.is("libraryname") && pattern.is_none() {
            pattern = Some(options.next().ok_or(FunctionError::NoPattern)?);
        } else {
            return Err(CommandError::worded(&[
                b"ERR Unknown argument ",
                quoted(option, usize::MAX),
            ]));
        }
    }
    let is_listed =
        |name: &[u8]| pattern.is_none_or(|pattern| glob::matches(pattern, name, Case::Ignored));
    let catalogue = functions::catalogue();
    let listed: Vec<_> = catalogue.libraries.iter().filter(|(name, _)| is_listed(name)).collect();
    reply.array(listed.len());
    for (name, library) in listed {
        reply.map(3 + usize::from(with_code));
        [b"library_name", &name[..], b"engine", ENGINE, b"functions"]
            .iter()
            .for_each(|text| reply.bulk(text));
        reply.array(library.functions().len());
        library.functions().for_each(|function| describe(function, reply));
        if with_code {
            reply.bulk(b"library_code");
            reply.bulk(&library.source);
        }
    }
    Ok(())
}

fn describe(function: &Declaration, reply: &mut Reply) {
    reply.map(3);
    [b"name", &function.name[..], b"description"].iter().for_each(|text| reply.bulk(text));
    match &function.description {
        Some(description) => reply.bulk(description),
        None => reply.null(),
    }
    reply.bulk(b"flags");
    reply.set(function.flags.names().count());
    function.flags.names().for_each(|name| reply.simple(name));
}

fn stats(
    _: &mut Session,
    context: &mut ThreadContext,
    _: &Args,
    reply: &mut Reply,
) -> CommandResult {
    reply.map(2);
    reply.bulk(b"running_script");
    match context.core.busy.running().as_deref() {
        None => reply.null(),
        Some(script) if script.kind == ScriptKind::Eval => return Err(script.kind.busy_error()),
        Some(script) => {
            reply.map(3);
            [b"name", &script.name[..], b"command"].iter().for_each(|text| reply.bulk(text));
            reply.bulks(&script.command.args().iter().collect::<Vec<_>>());
            reply.bulk(b"duration_ms");
            reply.count(script.started.elapsed().as_millis() as usize);
        }
    }
    let catalogue = functions::catalogue();
    reply.bulk(b"engines");
    reply.map(1);
    reply.bulk(ENGINE);
    reply.map(2);
    reply.bulk(b"libraries_count");
    reply.count(catalogue.libraries.len());
    reply.bulk(b"functions_count");
    reply.count(catalogue.function_count());
    Ok(())
}

fn kill(
    _: &mut Session,
    context: &mut ThreadContext,
    _: &Args,
    reply: &mut Reply,
) -> CommandResult {
    context.core.busy.kill(ScriptKind::Function).map(|()| reply.ok())
}
