//! The world that Lua code sees. Nothing in it reaches a file or the system, nothing in it can be
//! changed, and nothing in it works for long without asking whether the script was killed.

mod bounds;
mod control;
mod environments;
mod matcher;
mod random;
mod strings;
mod views;

pub use environments::restore_environments;
use mlua::{Lua, LuaOptions, StdLib, Table, Value};

use super::engine::stack::{Kind, Native, RegistrySlot, Stack};
use super::engine::{Dialect, api};
use super::libraries;

/// What remains of Lua's own globals.
const STANDARD_GLOBALS: &[&str] = &[
    "_VERSION",
    "assert",
    "collectgarbage",
    "coroutine",
    "error",
    "gcinfo",
    "getfenv",
    "getmetatable",
    "ipairs",
    "load",
    "loadstring",
    "math",
    "next",
    "os",
    "pairs",
    "pcall",
    "rawequal",
    "rawget",
    "rawset",
    "select",
    "setfenv",
    "setmetatable",
    "string",
    "table",
    "tonumber",
    "tostring",
    "type",
    "unpack",
    "xpcall",
];

/// A native function that takes the place of a standard one, which it captures. It is named by its
/// table (empty for a global) and its field.
type Replacement = (&'static str, &'static str, Native);

const REPLACEMENTS: &[&[Replacement]] = &[
    bounds::REPLACEMENTS,
    control::REPLACEMENTS,
    environments::REPLACEMENTS,
    random::REPLACEMENTS,
    strings::REPLACEMENTS,
    views::REPLACEMENTS,
];

pub fn build(dialect: Dialect) -> mlua::Result<(Lua, Stack)> {
    let standard = StdLib::STRING | StdLib::TABLE | StdLib::MATH | StdLib::OS;
    let lua = Lua::new_with(standard, LuaOptions::new())?;
    let globals = lua.globals();
    retain(&globals, STANDARD_GLOBALS)?;
    retain(&globals.get("os")?, &["clock"])?;
    for (name, library) in libraries::open(&lua)? {
        globals.set(name, library)?;
    }

    let mut stack = Stack::of(&lua)?;
    let populated = stack.protect(|stack| populate_globals(stack, dialect));
    populated.map_err(|_| mlua::Error::runtime("cannot set up the sandbox"))?;
    stack.set_len(0);
    Ok((lua, stack))
}

fn retain(table: &Table, names: &[&str]) -> mlua::Result<()> {
    for entry in table.pairs::<String, Value>().collect::<Vec<_>>() {
        let (name, _) = entry?;
        if !names.contains(&name.as_str()) {
            table.raw_remove(name)?;
        }
    }
    Ok(())
}

fn populate_globals(stack: &mut Stack, dialect: Dialect) {
    const GLOBALS: i32 = 1;
    stack.push_globals();
    stack.push_copy(GLOBALS);
    stack.set_slot(RegistrySlot::Globals);
    views::prepare(stack);

    for &(table, name, native) in REPLACEMENTS.iter().copied().flatten() {
        match table {
            "" => stack.push_copy(GLOBALS),
            _ => _ = stack.push_field(GLOBALS, table),
        }
        stack.push_field(-1, name);
        stack.push_closure(native, 1);
        stack.set_field(name);
        stack.pop(1);
    }
    stack.push_field(GLOBALS, "next");
    stack.set_slot(RegistrySlot::Next);
    api::push_table(stack, dialect);
    stack.set_field("redis");

    stack.push_nil();
    while stack.next(GLOBALS) {
        if stack.kind(-1) == Kind::Table {
            views::make_view(stack);
        }
        stack.push_copy(-2);
        stack.insert(-2);
        stack.store(GLOBALS);
    }
    views::protect_string_metatable(stack);

    refuse_missing_names(stack);
    stack.push_copy(GLOBALS);
    views::make_view(stack);
    stack.push_copy(-1);
    stack.set_slot(RegistrySlot::Environment);
    stack.set_field("_G");

    if dialect == Dialect::Function {
        stack.push_table(0, 1);
        api::push_loading_table(stack);
        refuse_missing_names(stack);
        views::make_view(stack);
        stack.set_field("redis");
        refuse_missing_names(stack);
        stack.set_slot(RegistrySlot::LoadingGlobals);
    }
    stack.push_slot(RegistrySlot::Environment);
    stack.set_globals();
}

/// Makes it an error to read an absent field of the table on top.
fn refuse_missing_names(stack: &mut Stack) {
    fn refuse(stack: &mut Stack) -> i32 {
        let Some(name) = stack.bytes(2) else {
            stack.raise(&[b"Second argument to luaProtectedTableError must be a string or number"])
        };
        stack.raise(&[b"Script attempted to access nonexistent global variable '", name, b"'"])
    }
    stack.push_table(0, 1);
    api::add_functions(stack, &[("__index", refuse)]);
    stack.set_metatable(-2);
}

/// Chooses the table in which every function finds its globals.
pub fn show_globals(stack: &mut Stack, globals: RegistrySlot) {
    stack.push_slot(RegistrySlot::Environment);
    stack.push_metatable(-1);
    stack.push_slot(globals);
    stack.set_field("__index");
    stack.pop(2);
}

/// Lets the last run's keys and arguments be collected.
pub fn forget_arguments(stack: &mut Stack) {
    stack.push_slot(RegistrySlot::Globals);
    for name in ["KEYS", "ARGV"] {
        stack.push_nil();
        stack.set_field(name);
    }
    stack.pop(1);
}
