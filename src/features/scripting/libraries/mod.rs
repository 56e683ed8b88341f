//! The libraries that scripts find beside Lua's own: `cjson`, `cmsgpack`, `struct` and `bit`.
//!
//! They work on Lua's stack directly, so a call allocates nothing but its results. Nesting costs
//! slots of that stack, which Lua limits, and never unbounded recursion. No result exceeds
//! [`RESULT_BYTES_MAX`], however often a table refers to itself or to another.

mod binding;
mod bit;
mod c_numbers;
mod checked;
mod json;
mod msgpack;
mod structs;
#[cfg(test)]
mod tests;

use std::ffi::CStr;

use checked::{CheckedStack, LibraryError, Value};
pub use json::forget_settings;

/// The longest string that Redis stores by default. Unit tests reach a smaller bound sooner.
const RESULT_BYTES_MAX: usize = if cfg!(test) { 128 << 10 } else { 512 << 20 };

/// Builds each library's table, and gives the name of the global that should hold it.
pub fn open(lua: &mlua::Lua) -> mlua::Result<Vec<(&'static str, mlua::Table)>> {
    [&json::LIBRARY, &msgpack::LIBRARY, &structs::LIBRARY, &bit::LIBRARY]
        .into_iter()
        .map(|library| Ok((library.name, binding::table(lua, library)?)))
        .collect()
}

struct Library {
    name: &'static str,
    functions: &'static [(&'static CStr, Function)],
    constants: &'static [(&'static CStr, Value<'static>)],
}

/// A function's results are what it leaves on the stack above its arguments.
///
/// Lua can jump out of any method of [`CheckedStack`] that allocates, so a function must not own
/// anything with a destructor while it calls one. That is what [`Scratch`] is for.
enum Function {
    Plain(fn(&mut CheckedStack) -> Result<(), LibraryError>),
    Buffered(fn(&mut CheckedStack, &mut Scratch) -> Result<(), LibraryError>),
}

/// Working memory, empty at the start of a call and reused by the next.
#[derive(Default)]
struct Scratch {
    bytes: Vec<u8>,
    /// The tables being read or built, outermost first.
    levels: Vec<Level>,
}

#[derive(Clone, Copy, PartialEq)]
enum Shape {
    Array,
    Map,
}

#[derive(Clone, Copy)]
struct Level {
    shape: Shape,
    done: usize,
    /// What `done` will reach, where that is known beforehand.
    len: usize,
}

impl Level {
    fn new(shape: Shape, len: usize) -> Self {
        Self { shape, done: 0, len }
    }
}

/// Adds to a result, unless that makes it too long.
#[inline]
fn append(result: &mut Vec<u8>, bytes: &[u8]) -> Result<(), LibraryError> {
    if result.len() + bytes.len() > RESULT_BYTES_MAX {
        return Err(LibraryError::new("resulting string too large"));
    }
    result.extend_from_slice(bytes);
    Ok(())
}

/// The position in an array that a table's key stands for, if any.
#[inline]
fn array_position(key: Value) -> Option<usize> {
    let Value::Number(number) = key else { return None };
    let position = number as i32;
    (position > 0 && f64::from(position) == number).then_some(position as usize)
}
