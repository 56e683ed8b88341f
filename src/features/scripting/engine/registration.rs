//! `redis.register_function`, the one thing that a library does while it loads.

use std::collections::HashSet;

use shardis_shard::command::Arg;

use super::run::{self, RunMode};
use super::stack::{Index, Kind, RegistryRef, Stack};
use super::values::throw_error;
use crate::features::scripting::shebang::{BAD_NAME, Flags, ScriptFlag, is_valid_name};

/// A function as FUNCTION LIST shows it.
#[derive(Clone)]
pub struct Declaration {
    pub name: Box<[u8]>,
    pub description: Option<Box<[u8]>>,
    pub flags: Flags,
}

pub struct Registration {
    pub declaration: Declaration,
    pub callback: RegistryRef,
}

/// What a library has registered so far.
#[derive(Default)]
pub struct Registered {
    pub functions: Vec<Registration>,
    pub is_copy: bool,
    /// It has made a native iterator, whose position is state that its source does not show.
    pub has_hidden_state: bool,
    lower_case_names: HashSet<Vec<u8>>,
    /// Names and descriptions are outside Lua's memory, so their size has a limit of its own.
    text_bytes: usize,
}

/// Where the arguments are on the stack.
#[derive(Default)]
struct Request {
    name: Option<Index>,
    description: Option<Index>,
    callback: Option<Index>,
    flags: Flags,
}

type Checked<T> = Result<T, &'static str>;

pub fn register_function(stack: &mut Stack) -> i32 {
    register(stack).unwrap_or_else(|message| throw_error(stack, message));
    0
}

fn register(stack: &mut Stack) -> Checked<()> {
    if run::with(|run| !matches!(run.mode, RunMode::Loading(..))) {
        return Err("ERR redis.register_function can only be called on FUNCTION LOAD command");
    }
    let request = match stack.len() {
        1 => named_arguments(stack)?,
        2 => positional_arguments(stack)?,
        _ => return Err("ERR wrong number of arguments to redis.register_function"),
    };
    let name =
        request.name.ok_or("ERR redis.register_function must get a function name argument")?;
    let callback =
        request.callback.ok_or("ERR redis.register_function must get a callback argument")?;
    if !stack.bytes(name).is_some_and(is_valid_name) {
        return Err(BAD_NAME);
    }
    stack.push_copy(callback);
    let callback = stack.create_ref();
    let name = stack.bytes(name).unwrap_or_default();
    let description = request.description.and_then(|index| stack.bytes(index));
    let added = run::with(|run| {
        let RunMode::Loading(registered, _) = &mut run.mode else { return Ok(()) };
        let text_bytes = registered.text_bytes + name.len() + description.map_or(0, <[u8]>::len);
        let lower_case_name = name.to_ascii_lowercase();
        if registered.lower_case_names.contains(&lower_case_name) {
            return Err(("ERR Function already exists in the library", callback));
        }
        if text_bytes > run.command_bytes_max {
            return Err(("ERR not enough memory", callback));
        }
        registered.lower_case_names.insert(lower_case_name);
        registered.text_bytes = text_bytes;
        let description = description.map(Box::from);
        let declaration = Declaration { name: name.into(), description, flags: request.flags };
        registered.functions.push(Registration { declaration, callback });
        Ok(())
    });
    added.map_err(|(message, callback)| {
        stack.release_ref(&callback);
        message
    })
}

fn positional_arguments(stack: &Stack) -> Checked<Request> {
    stack.bytes(1).ok_or("ERR first argument to redis.register_function must be a string")?;
    if stack.kind(2) != Kind::Function {
        return Err("ERR second argument to redis.register_function must be a function");
    }
    Ok(Request { name: Some(1), callback: Some(2), ..Request::default() })
}

fn named_arguments(stack: &mut Stack) -> Checked<Request> {
    const NAME: Index = 2;
    const DESCRIPTION: Index = 3;
    const CALLBACK: Index = 4;
    if stack.kind(1) != Kind::Table {
        return Err(
            "ERR calling redis.register_function with a single argument is only applicable to Lua table (representing named arguments).",
        );
    }
    let mut request = Request::default();
    stack.set_len(CALLBACK);
    stack.push_nil();
    while stack.next(1) {
        if !matches!(stack.kind(-2), Kind::String | Kind::Number) {
            return Err("ERR named argument key given to redis.register_function is not a string");
        }
        let key = stack.string(-2).unwrap_or_default();
        if key.is("function_name") {
            let message =
                "ERR function_name argument given to redis.register_function must be a string";
            stack.bytes(-1).ok_or(message)?;
            request.name = Some(NAME);
            stack.replace(NAME);
        } else if key.is("description") {
            let message =
                "ERR description argument given to redis.register_function must be a string";
            stack.bytes(-1).ok_or(message)?;
            request.description = Some(DESCRIPTION);
            stack.replace(DESCRIPTION);
        } else if key.is("callback") {
            if stack.kind(-1) != Kind::Function {
                return Err(
                    "ERR callback argument given to redis.register_function must be a function",
                );
            }
            request.callback = Some(CALLBACK);
            stack.replace(CALLBACK);
        } else if key.is("flags") {
            request.flags = flags(stack)?;
        } else {
            return Err("ERR unknown argument given to redis.register_function");
        }
    }
    Ok(request)
}

/// Pops a list of flags.
fn flags(stack: &mut Stack) -> Checked<Flags> {
    if stack.kind(-1) != Kind::Table {
        return Err(
            "ERR flags argument to redis.register_function must be a table representing function flags",
        );
    }
    let mut flags = Flags::default();
    for position in 1..i32::MAX {
        stack.push_item(-1, position);
        if stack.kind(-1) == Kind::Nil {
            break;
        }
        let flag = stack.string(-1).and_then(|name| name.one_of(ScriptFlag::NAMED));
        flags.insert(flag.ok_or("ERR unknown flag given")?);
        stack.pop(1);
    }
    stack.pop(2);
    Ok(flags)
}
