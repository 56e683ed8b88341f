//! `cjson`: its table, and the functions that configure it.
//!
//! Redis has one interpreter, where a setting lasts until restart. Here each thread has its own,
//! so a setting lasts for one run of a script; otherwise results would depend on the thread.

mod decode;
mod encode;

use std::cell::Cell;
use std::ffi::c_int;
use std::ops::RangeInclusive;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::Function::{Buffered, Plain};
use super::{CheckedStack, Library, LibraryError, Value, binding};

pub static LIBRARY: Library = Library {
    name: "cjson",
    functions: &[
        (c"encode", Buffered(encode::encode)),
        (c"decode", Buffered(decode::decode)),
        (c"encode_sparse_array", Plain(encode_sparse_array)),
        (c"encode_max_depth", Plain(|stack| integer(stack, DEPTHS, |all| &mut all.encode_depth))),
        (c"decode_max_depth", Plain(|stack| integer(stack, DEPTHS, |all| &mut all.decode_depth))),
        (c"encode_number_precision", Plain(|stack| integer(stack, 1..=14, |all| &mut all.digits))),
        (c"encode_keep_buffer", Plain(|stack| switch(stack, |all| &mut all.keep_buffer))),
        (c"encode_invalid_numbers", Plain(encode_invalid_numbers)),
        (c"decode_invalid_numbers", Plain(|stack| switch(stack, |all| &mut all.lax_numbers))),
        (c"new", Plain(new)),
    ],
    constants: &[
        (c"null", Value::Null),
        (c"_NAME", Value::String(b"cjson")),
        (c"_VERSION", Value::String(b"2.1.0")),
    ],
};

const DEPTHS: RangeInclusive<i32> = 1..=i32::MAX;

/// Each thread numbers its runs apart, because the functions' interpreter moves between threads.
static NEXT_FIRST_RUN_NUMBER: AtomicU64 = AtomicU64::new(0);

thread_local! {
    /// Settings made under another number no longer count.
    static RUN_NUMBER: Cell<u64> = Cell::new(NEXT_FIRST_RUN_NUMBER.fetch_add(1 << 48, Relaxed));
}

/// Restores the defaults in every interpreter of this thread. Call it before each run of a script.
#[inline]
pub fn forget_settings() {
    RUN_NUMBER.set(RUN_NUMBER.get() + 1);
}

#[derive(Clone, Copy, PartialEq)]
enum Switch {
    Off,
    On,
    /// Only for NaN and the infinities: write `null`.
    Null,
}

#[derive(Clone, Copy)]
pub struct Settings {
    run_number: u64,
    /// Whether too sparse an array becomes an object, rather than an error.
    convert_sparse: Switch,
    /// An array is too sparse with more positions than this for each value; never, at 0.
    sparse_ratio: i32,
    /// An array with no more positions than this is never too sparse.
    sparse_safe: i32,
    encode_depth: i32,
    decode_depth: i32,
    digits: i32,
    keep_buffer: Switch,
    encode_non_finite: Switch,
    /// Whether to read numbers that C accepts and JSON does not.
    lax_numbers: Switch,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            run_number: RUN_NUMBER.get(),
            convert_sparse: Switch::Off,
            sparse_ratio: 2,
            sparse_safe: 10,
            encode_depth: 1000,
            decode_depth: 1000,
            digits: 14,
            keep_buffer: Switch::On,
            encode_non_finite: Switch::Off,
            lax_numbers: Switch::On,
        }
    }
}

impl Settings {
    fn of(stack: &CheckedStack) -> Self {
        Some(stack.settings.get())
            .filter(|set| set.run_number == RUN_NUMBER.get())
            .unwrap_or_default()
    }
}

type Field<T> = fn(&mut Settings) -> &mut T;

fn new(stack: &mut CheckedStack) -> Result<(), LibraryError> {
    binding::push_table(stack, &LIBRARY);
    Ok(())
}

fn encode_sparse_array(stack: &mut CheckedStack) -> Result<(), LibraryError> {
    at_most(stack, 3)?;
    configure_switch(stack, false, |all| &mut all.convert_sparse)?;
    configure_integer(stack, 2, 0..=i32::MAX, |all| &mut all.sparse_ratio)?;
    configure_integer(stack, 3, 0..=i32::MAX, |all| &mut all.sparse_safe)
}

fn encode_invalid_numbers(stack: &mut CheckedStack) -> Result<(), LibraryError> {
    at_most(stack, 1)?;
    configure_switch(stack, true, |all| &mut all.encode_non_finite)
}

fn integer(
    stack: &mut CheckedStack,
    range: RangeInclusive<i32>,
    field: Field<i32>,
) -> Result<(), LibraryError> {
    at_most(stack, 1)?;
    configure_integer(stack, 1, range, field)
}

fn switch(stack: &mut CheckedStack, field: Field<Switch>) -> Result<(), LibraryError> {
    at_most(stack, 1)?;
    configure_switch(stack, false, field)
}

fn at_most(stack: &CheckedStack, arguments: c_int) -> Result<(), LibraryError> {
    if stack.argument_count() > arguments {
        return Err(LibraryError::in_argument(arguments + 1, "found too many arguments"));
    }
    Ok(())
}

fn exactly_one_argument(stack: &CheckedStack) -> Result<(), LibraryError> {
    if stack.argument_count() != 1 {
        return Err(LibraryError::in_argument(1, "expected 1 argument"));
    }
    Ok(())
}

/// Sets `field` unless the argument at `position` is nil, and pushes its value.
fn configure_integer(
    stack: &mut CheckedStack,
    position: c_int,
    range: RangeInclusive<i32>,
    field: Field<i32>,
) -> Result<(), LibraryError> {
    let mut settings = Settings::of(stack);
    let setting = field(&mut settings);
    *setting = stack.integer_argument(position, Some((*setting).into()))? as i32;
    if !range.contains(setting) {
        let message = format!("expected integer between {} and {}", range.start(), range.end());
        return Err(LibraryError::in_argument(1, message));
    }
    stack.push(Value::Number((*setting).into()));
    stack.settings.set(settings);
    Ok(())
}

/// Sets `field` unless the first argument is nil, and pushes its value.
fn configure_switch(
    stack: &mut CheckedStack,
    takes_null: bool,
    field: Field<Switch>,
) -> Result<(), LibraryError> {
    let mut settings = Settings::of(stack);
    let setting = field(&mut settings);
    *setting = match stack.argument(1) {
        Value::Nil => *setting,
        Value::Boolean(true) | Value::String(b"on") => Switch::On,
        Value::Boolean(false) | Value::String(b"off") => Switch::Off,
        Value::String(b"null") if takes_null => Switch::Null,
        _ => {
            let option = String::from_utf8_lossy(stack.string_argument(1)?);
            return Err(LibraryError::in_argument(1, format!("invalid option '{option}'")));
        }
    };
    stack.push(match *setting {
        Switch::Null => Value::String(b"null"),
        other => Value::Boolean(other == Switch::On),
    });
    stack.settings.set(settings);
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_first_runs_of_two_threads_do_not_share_their_settings() {
        let first_run = || {
            forget_settings();
            Settings::default().run_number
        };
        let [one, other] = [first_run; 2].map(|run| std::thread::spawn(run).join().unwrap());
        assert_ne!(one, other);
    }
}
