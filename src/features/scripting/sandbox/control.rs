//! The functions that catch errors, compile code or start coroutines.

use std::ffi::CStr;

use super::Replacement;
use crate::features::scripting::engine::run;
use crate::features::scripting::engine::stack::{Failed, Kind, Stack};

/// What one of these counts for on the way to the next look at the clock.
const CALL_STEPS: usize = 50;

pub const REPLACEMENTS: &[Replacement] = &[
    ("", "pcall", pcall),
    ("", "xpcall", xpcall),
    ("", "load", load),
    ("", "loadstring", loadstring),
    ("coroutine", "create", start_coroutine),
    ("coroutine", "wrap", start_coroutine),
];

/// Gives the message of a command's error, where Lua would give the table that holds it.
fn pcall(stack: &mut Stack) -> i32 {
    stack.expect_any(1);
    // The status goes in first, since the results may leave no room for it.
    stack.push_boolean(true);
    stack.insert(1);
    if stack.try_call(stack.len() - 2, Stack::ALL_RESULTS, 0).is_err() {
        run::count_steps(stack, CALL_STEPS);
        stack.push_boolean(false);
        stack.replace(1);
        if stack.kind(2) == Kind::Table {
            match stack.push_field(2, "err") {
                Kind::String | Kind::Number => stack.replace(2),
                _ => stack.pop(1),
            }
        }
    }
    stack.len()
}

/// The error that stops a run is raised inside the hook, where a handler would run unwatched.
fn xpcall(stack: &mut Stack) -> i32 {
    fn handle_unless_stopped(stack: &mut Stack) -> i32 {
        if run::with(|run| run.stop.is_none()) {
            stack.push_copy(Stack::captured(1));
            stack.insert(1);
            stack.call(1, 1);
        }
        1
    }
    stack.expect_any(2);
    stack.set_len(2);
    if stack.kind(2) == Kind::Function {
        stack.push_closure(handle_unless_stopped, 1);
    }
    stack.delegate()
}

/// Each coroutine counts instructions from zero, so many short ones would never reach the hook.
fn start_coroutine(stack: &mut Stack) -> i32 {
    run::count_steps(stack, run::STEPS_PER_CHECK);
    stack.delegate()
}

fn compiled_or_error(stack: &mut Stack, outcome: Result<(), Failed>) -> i32 {
    if outcome.is_ok() {
        return 1;
    }
    stack.push_nil();
    stack.insert(-2);
    2
}

fn compile(stack: &Stack, source: &[u8], name: &CStr) -> Result<(), Failed> {
    run::count_steps(stack, source.len());
    stack.compile(source, name)
}

fn loadstring(stack: &mut Stack) -> i32 {
    let source = stack.bytes_arg(1);
    let outcome = compile(stack, source, stack.c_string_arg_or(2, stack.c_string_arg_or(1, c"")));
    compiled_or_error(stack, outcome)
}

/// Reads the whole source first. Lua's own calls the reader from inside the parser, where a
/// collection can free the chunk's name.
fn load(stack: &mut Stack) -> i32 {
    fn read_source(stack: &mut Stack) -> i32 {
        stack.push_built(|source| {
            loop {
                let stack = &mut *source.stack;
                run::count_steps(stack, CALL_STEPS);
                stack.push_copy(1);
                stack.call(0, 1);
                match stack.bytes(-1) {
                    Some([_, ..]) => source.add_top(),
                    None if stack.kind(-1) != Kind::Nil => {
                        stack.raise(&[b"reader function must return a string"])
                    }
                    _ => break stack.pop(1),
                }
            }
        });
        1
    }
    const DEFAULT_NAME: &CStr = c"=(load)";
    // A wrong name is refused before the reader runs.
    stack.c_string_arg_or(2, DEFAULT_NAME);
    stack.expect(1, Kind::Function);
    stack.set_len(2);
    stack.push_closure(read_source, 0);
    stack.push_copy(1);
    let outcome = stack.try_call(1, 1, 0).and_then(|()| {
        compile(stack, stack.string(-1).unwrap_or_default(), stack.c_string_arg_or(2, DEFAULT_NAME))
    });
    compiled_or_error(stack, outcome)
}
