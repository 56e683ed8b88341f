//! Read-only tables. Lua 5.1 has none, so a script gets an empty *view* whose metatable reads from
//! the real table and refuses writes. The functions that bypass metatables are taught about views,
//! and none of them lets the real table out.

use super::Replacement;
use crate::features::scripting::engine::api;
use crate::features::scripting::engine::stack::{Kind, RegistrySlot, Stack};

const READ_ONLY: &[u8] = b"Attempt to modify a readonly table";

pub const REPLACEMENTS: &[Replacement] = &[
    ("", "next", read_through),
    ("", "rawget", read_through),
    ("", "pairs", pairs),
    ("", "rawset", write_unless_view),
    ("", "setmetatable", write_unless_view),
];

pub fn prepare(stack: &mut Stack) {
    stack.push_table(0, 0);
    stack.set_slot(RegistrySlot::ViewTargets);
    stack.push_table(0, 0);
    make_view(stack);
    // That table is a view too, so it stands in for its own metatable.
    stack.push_metatable(-1);
    stack.push_copy(-2);
    stack.set_field("__metatable");
    stack.pop(1);
    stack.set_slot(RegistrySlot::ViewMetatable);
}

/// Replaces the table on top with a view of it.
pub fn make_view(stack: &mut Stack) {
    let (real, view) = (stack.len(), stack.len() + 1);
    stack.push_table(0, 0);
    stack.push_table(0, 3);
    api::add_functions(stack, &[("__newindex", |stack| stack.raise(&[READ_ONLY]))]);
    stack.push_copy(real);
    stack.set_field("__index");
    stack.push_slot(RegistrySlot::ViewMetatable);
    stack.set_field("__metatable");
    stack.set_metatable(view);

    stack.push_slot(RegistrySlot::ViewTargets);
    stack.push_copy(view);
    stack.push_copy(real);
    stack.store(-3);
    stack.pop(1);
    stack.replace(real);
}

/// Has `getmetatable("")` give a view, whose `__index` is the view of `string`.
pub fn protect_string_metatable(stack: &mut Stack) {
    stack.push_bytes(b"");
    stack.push_metatable(-1);
    stack.push_table(0, 1);
    stack.push_slot(RegistrySlot::Globals);
    stack.push_field(-1, "string");
    stack.replace(-2);
    stack.set_field("__index");
    make_view(stack);
    stack.set_field("__metatable");
    stack.pop(2);
}

/// If the first argument is a view, pushes the table behind it.
fn push_view_target(stack: &mut Stack) -> bool {
    let len = stack.len();
    if len == 0 || !stack.push_metatable(1) {
        return false;
    }
    stack.push_slot(RegistrySlot::ViewTargets);
    stack.push_copy(1);
    stack.look_up(-2);
    let is_view = stack.kind(-1) == Kind::Table;
    stack.replace(len + 1);
    stack.set_len(len + i32::from(is_view));
    is_view
}

/// Raises if the first argument is a view.
pub fn refuse_view(stack: &mut Stack) {
    if push_view_target(stack) {
        stack.push_bytes(READ_ONLY);
        stack.throw();
    }
}

/// Puts the real table in the place of a first argument that is a view.
pub fn unwrap_view(stack: &mut Stack) {
    if push_view_target(stack) {
        stack.replace(1);
    }
}

fn write_unless_view(stack: &mut Stack) -> i32 {
    refuse_view(stack);
    stack.delegate()
}

fn read_through(stack: &mut Stack) -> i32 {
    unwrap_view(stack);
    stack.delegate()
}

fn pairs(stack: &mut Stack) -> i32 {
    stack.expect(1, Kind::Table);
    stack.push_slot(RegistrySlot::Next);
    stack.push_copy(1);
    stack.push_nil();
    3
}
