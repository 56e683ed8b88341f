//! The `redis` table.

use log::Level;
use shardis_shard::command::{Args, Protocol, Span};
use shardis_shard::text::double;

use super::run::{self, Buffers, Host, Run, RunMode};
use super::stack::{Kind, Native, Stack};
use super::values::{self, push_error, throw_error, trim_line_breaks, until_nul};
use super::{Dialect, registration};
use crate::base::version::REDIS_VERSION;
use crate::features::scripting::Sha;
use crate::state::journal::Targets;

/// What a command counts for on the way to the next look at the clock.
const COMMAND_STEPS: usize = 100;

const LOG_LEVELS: [(&str, Level); 4] = [
    ("LOG_DEBUG", Level::Trace),
    ("LOG_VERBOSE", Level::Debug),
    ("LOG_NOTICE", Level::Info),
    ("LOG_WARNING", Level::Warn),
];

const REPL_AOF: u8 = 1;
const REPL_REPLICA: u8 = 2;
const REPL_ALL: u8 = REPL_AOF | REPL_REPLICA;
const REPLICATION_TARGETS: [(&str, u8); 5] = [
    ("REPL_NONE", 0),
    ("REPL_AOF", REPL_AOF),
    ("REPL_SLAVE", REPL_REPLICA),
    ("REPL_REPLICA", REPL_REPLICA),
    ("REPL_ALL", REPL_ALL),
];

const FUNCTIONS: &[(&str, Native)] = &[
    ("call", call),
    ("pcall", pcall),
    ("setresp", setresp),
    ("sha1hex", sha1hex),
    ("error_reply", error_reply),
    ("status_reply", status_reply),
    ("set_repl", set_repl),
    ("acl_check_cmd", acl_check_cmd),
];

/// Scripts always replicate their effects, and there is never a debugger.
const EVAL_FUNCTIONS: &[(&str, Native)] = &[
    ("replicate_commands", |stack| answer(stack, true)),
    ("breakpoint", |stack| answer(stack, false)),
    ("debug", |_| 0),
];

/// Adds functions to the table on top.
pub fn add_functions(stack: &mut Stack, functions: &[(&str, Native)]) {
    for &(name, native) in functions {
        stack.push_closure(native, 0);
        stack.set_field(name);
    }
}

fn add_number(stack: &mut Stack, name: &str, number: f64) {
    stack.push_number(number);
    stack.set_field(name);
}

fn push_common_table(stack: &mut Stack) {
    stack.push_table(0, 0);
    add_functions(stack, &[("log", log)]);
    for (number, (name, _)) in LOG_LEVELS.iter().enumerate() {
        add_number(stack, name, number as f64);
    }
    stack.push_bytes(REDIS_VERSION.as_bytes());
    stack.set_field("REDIS_VERSION");
    let parts = REDIS_VERSION.split('.').filter_map(|part| part.parse::<f64>().ok());
    add_number(stack, "REDIS_VERSION_NUM", parts.fold(0.0, |number, part| number * 256.0 + part));
}

pub fn push_table(stack: &mut Stack, dialect: Dialect) {
    push_common_table(stack);
    add_functions(stack, FUNCTIONS);
    if dialect == Dialect::Eval {
        add_functions(stack, EVAL_FUNCTIONS);
    }
    REPLICATION_TARGETS.iter().for_each(|&(name, bits)| add_number(stack, name, bits.into()));
}

/// The table that a library sees while it loads.
pub fn push_loading_table(stack: &mut Stack) {
    push_common_table(stack);
    add_functions(stack, &[("register_function", registration::register_function)]);
}

fn answer(stack: &Stack, value: bool) -> i32 {
    stack.push_boolean(value);
    1
}

/// Reads the native function's arguments as a command, and gives it to `body`.
fn with_command<T>(
    stack: &mut Stack,
    run: &mut Run,
    body: impl FnOnce(&mut Stack, &mut dyn Host, &Args, &mut Vec<u8>) -> T,
) -> Result<T, &'static str> {
    let RunMode::Script(host) = &mut run.mode else {
        return Err("ERR Commands can only be called from a running script");
    };
    let Buffers { bytes, spans, reply } = &mut run.buffers;
    bytes.clear();
    spans.clear();
    reply.clear();
    for index in 1..=stack.len() {
        let printed;
        let arg = match stack.kind(index) {
            Kind::String => stack.string(index).unwrap_or_default(),
            Kind::Number => {
                // Adding zero takes the sign off a negative zero.
                printed = double::Printed::new(stack.number(index).unwrap_or_default() + 0.0);
                &printed
            }
            _ => return Err("ERR Lua redis lib command arguments must be strings or integers"),
        };
        if bytes.len() + arg.len() > run.command_bytes_max {
            return Err("ERR command exceeds maximum allowed size (lua-memory-limit)");
        }
        let start = bytes.len() as u32;
        bytes.extend_from_slice(arg);
        spans.push(Span { start, end: bytes.len() as u32 });
    }
    if spans.is_empty() {
        return Err("ERR Please specify at least one argument for this redis lib call");
    }
    Ok(body(stack, *host, &Args::new(bytes, spans), reply))
}

/// Pushes the command's reply, and returns whether that is an error.
fn execute(stack: &mut Stack) -> bool {
    run::count_steps(stack, COMMAND_STEPS);
    let mut is_abandoned = false;
    let outcome = run::with(|run| {
        let protocol = run.protocol;
        with_command(stack, run, |stack, host, args, reply| {
            host.call(args, protocol, reply);
            is_abandoned = host.is_abandoned();
            stack.set_len(0);
            let pushed = stack.protect(|stack| _ = values::push_reply(stack, reply));
            pushed.map(|()| reply.starts_with(b"-"))
        })
    });
    if is_abandoned {
        run::with(|run| run.stop = Some("ERR Script abandoned"));
        run::count_steps(stack, 0);
    }
    match outcome {
        Ok(Ok(is_error)) => is_error,
        Ok(Err(_)) => stack.throw(),
        Err(message) => {
            push_error(stack, message.as_bytes());
            true
        }
    }
}

fn call(stack: &mut Stack) -> i32 {
    if execute(stack) { stack.throw() } else { 1 }
}

fn pcall(stack: &mut Stack) -> i32 {
    execute(stack);
    1
}

fn acl_check_cmd(stack: &mut Stack) -> i32 {
    match run::with(|run| with_command(stack, run, |_, host, args, _| host.may_call(args))) {
        Ok(Some(is_allowed)) => answer(stack, is_allowed),
        Ok(None) => throw_error(stack, "ERR Invalid command passed to redis.acl_check_cmd()"),
        Err(message) => throw_error(stack, message),
    }
}

fn only_integer(stack: &Stack, otherwise: &str) -> i64 {
    if stack.len() != 1 {
        throw_error(stack, otherwise);
    }
    stack.number(1).unwrap_or_default() as i64
}

fn setresp(stack: &mut Stack) -> i32 {
    let protocol = match only_integer(stack, "ERR redis.setresp() requires one argument.") {
        2 => Protocol::Resp2,
        3 => Protocol::Resp3,
        _ => throw_error(stack, "ERR RESP version must be 2 or 3."),
    };
    run::with(|run| run.protocol = protocol);
    0
}

fn set_repl(stack: &mut Stack) -> i32 {
    let bits = only_integer(stack, "ERR redis.set_repl() requires one argument.");
    if !(0..=REPL_ALL.into()).contains(&bits) {
        let message =
            "ERR Invalid replication flags. Use REPL_AOF, REPL_REPLICA, REPL_ALL or REPL_NONE.";
        throw_error(stack, message);
    }
    let has = |bit: u8| bits & i64::from(bit) != 0;
    run::with(|run| {
        if let RunMode::Script(host) = &mut run.mode {
            host.journal_for(Targets { file: has(REPL_AOF), replicas: has(REPL_REPLICA) });
        }
    });
    0
}

fn sha1hex(stack: &mut Stack) -> i32 {
    if stack.len() != 1 {
        throw_error(stack, "ERR wrong number of arguments");
    }
    let text = stack.bytes(1).unwrap_or_default();
    run::count_steps(stack, text.len());
    stack.push_bytes(Sha::of(text).hex());
    1
}

/// The only argument, if it is a string. Otherwise an error is pushed, to be returned.
fn only_string(stack: &Stack) -> Option<&[u8]> {
    let text = stack.string(1).filter(|_| stack.len() == 1);
    if text.is_none() {
        push_error(stack, b"ERR wrong number or type of arguments");
    }
    text
}

fn status_reply(stack: &mut Stack) -> i32 {
    if only_string(stack).is_some() {
        values::wrap(stack, "ok");
    }
    1
}

fn error_reply(stack: &mut Stack) -> i32 {
    if let Some(text) = only_string(stack).map(until_nul) {
        let text = text.strip_prefix(b"-").unwrap_or(text);
        let (code, message) = match memchr::memchr(b' ', text) {
            Some(space) => (&text[..space], &text[space + 1..]),
            None => (&b"ERR"[..], text),
        };
        stack.push_joined(&[code, b" ", trim_line_breaks(message)]);
        values::wrap(stack, "err");
    }
    1
}

fn log(stack: &mut Stack) -> i32 {
    if stack.len() < 2 {
        throw_error(stack, "ERR redis.log() requires two arguments or more.");
    }
    let Some(number) = stack.number(1) else {
        throw_error(stack, "ERR First argument must be a number (log level).")
    };
    let known = usize::try_from(number as i64).ok().and_then(|number| LOG_LEVELS.get(number));
    let Some(&(_, level)) = known else { throw_error(stack, "ERR Invalid log level.") };
    let is_copy = |run: &mut Run| matches!(&run.mode, RunMode::Loading(it, _) if it.is_copy);
    if log::log_enabled!(level) && !run::with(is_copy) {
        const LINE_BYTES_MAX: usize = 1024;
        stack.with_pinned(|args, stack| {
            stack.push_built(|line| {
                for (arg, text) in (2..=args.len()).filter_map(|arg| Some((arg, args.bytes(arg)?)))
                {
                    line.add(if arg == 2 { b"" } else { b" " });
                    line.add(&text[..text.len().min(LINE_BYTES_MAX)]);
                }
            })
        });
        let line = stack.string(-1).unwrap_or_default();
        log::log!(level, "{}", String::from_utf8_lossy(&line[..line.len().min(LINE_BYTES_MAX)]));
    }
    0
}
