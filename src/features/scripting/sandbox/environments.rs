//! `setfenv`, whose changes end with the run. A compiled script and a library's functions are
//! called again, perhaps by another user, and must find their globals where they were.

use super::Replacement;
use crate::features::scripting::engine::stack::{Kind, RegistrySlot, Stack};

pub const REPLACEMENTS: &[Replacement] = &[("", "setfenv", setfenv)];

fn setfenv(stack: &mut Stack) -> i32 {
    stack.expect(2, Kind::Table);
    let len = stack.len();
    if stack.kind(1) == Kind::Function {
        stack.push_copy(1);
    } else {
        match stack.integer_arg(1) as i32 {
            0 => stack.push_coroutine(),
            level => stack.push_caller(level),
        }
    }
    if stack.kind(-1) != Kind::Nil {
        remember_environment(stack);
    }
    stack.set_len(len);
    stack.delegate()
}

/// Notes the globals of the function or coroutine on top, unless this run has changed them before.
fn remember_environment(stack: &mut Stack) {
    let (owner, originals) = (stack.len(), stack.len() + 1);
    stack.push_slot(RegistrySlot::OriginalEnvironments);
    if stack.kind(originals) == Kind::Nil {
        stack.pop(1);
        stack.push_table(0, 1);
        // The note must not keep its function from being collected.
        stack.push_table(0, 1);
        stack.push_bytes(b"k");
        stack.set_field("__mode");
        stack.set_metatable(originals);
        stack.push_copy(originals);
        stack.set_slot(RegistrySlot::OriginalEnvironments);
    }
    stack.push_copy(owner);
    stack.look_up(originals);
    if stack.kind(-1) == Kind::Nil {
        stack.push_copy(owner);
        stack.push_environment(owner);
        stack.store(originals);
    }
}

/// Undoes every `setfenv` of the last run. It allocates nothing, so it never raises.
pub fn restore_environments(stack: &mut Stack) {
    let originals = stack.len() + 1;
    stack.push_slot(RegistrySlot::OriginalEnvironments);
    if stack.kind(originals) == Kind::Table {
        stack.push_nil();
        while stack.next(originals) {
            stack.set_environment(-2);
        }
        stack.push_nil();
        stack.set_slot(RegistrySlot::OriginalEnvironments);
    }
    stack.pop(1);
}
