//! Makes C functions of a [`Library`], and raises their errors as Lua strings.
//!
//! Lua raises an error with `longjmp`, which runs no destructors. So an error is raised only once
//! everything is dropped, and a function that has a [`Scratch`] runs in a protected call, below
//! the frame that owns it. A finalizer that Lua runs meanwhile gets a scratch of its own.

#![allow(unsafe_code)]

use std::cell::Cell;
use std::ffi::c_int;
use std::ptr;

use mlua::ffi::{self, lua_State, lua_upvalueindex};

use super::json::Settings;
use super::{CheckedStack, Function, Library, LibraryError, Scratch};
use crate::features::scripting::engine::stack::Stack;

const FUNCTION_UPVALUE: c_int = 1;
const SETTINGS_UPVALUE: c_int = 2;
const PROTECTED_UPVALUE: c_int = 3;

const KEPT_BYTES_MAX: usize = 64 * 1024;
const MESSAGE_BYTES_MAX: usize = 256;

thread_local! {
    static SCRATCH: Cell<Scratch> = Cell::default();
}

pub fn table(lua: &mlua::Lua, library: &'static Library) -> mlua::Result<mlua::Table> {
    // SAFETY: The closure runs as a new C function, owns nothing, and leaves one table.
    unsafe { lua.exec_raw((), |state| build(state, library)) }
}

/// Pushes a new table of `library`, with settings of its own.
pub fn push_table(stack: &mut CheckedStack, library: &'static Library) {
    // SAFETY: The room left to the binding is enough for `build`.
    stack.push_with(|raw| unsafe { build(raw.as_ptr(), library) });
}

/// # Safety
/// `state` must be running a C function that has room for six more values.
unsafe fn build(state: *mut lua_State, library: &'static Library) {
    // SAFETY: Lua aligns userdata for any type, and settings need no destructor. Each closure
    // keeps them alive as an upvalue. The `CheckedStack` pushes one value at a time, which is popped.
    unsafe {
        ffi::lua_createtable(state, 0, 0);
        let table = ffi::lua_gettop(state);
        let settings = ffi::lua_newuserdata(state, size_of::<Settings>()).cast::<Cell<Settings>>();
        settings.write(Cell::default());
        for (name, function) in library.functions {
            ffi::lua_pushlightuserdata(state, ptr::from_ref(function).cast_mut().cast());
            ffi::lua_pushvalue(state, table + 1);
            ffi::lua_pushcclosure(state, run_protected, 0);
            ffi::lua_pushcclosure(state, enter, PROTECTED_UPVALUE);
            ffi::lua_setfield(state, table, name.as_ptr());
        }
        for &(name, value) in library.constants {
            checked_stack(state, &*settings).push(value);
            ffi::lua_setfield(state, table, name.as_ptr());
        }
        ffi::lua_settop(state, table);
    }
}

/// # Safety
/// `state` must be running a C function, whose frame only the result changes while it is in use.
#[inline]
unsafe fn checked_stack(state: *mut lua_State, settings: &Cell<Settings>) -> CheckedStack<'_> {
    // SAFETY: A `CheckedStack` never removes or overwrites its arguments.
    let (stack, arguments) = unsafe { Stack::of_frame(state) };
    CheckedStack::new(stack, arguments, settings)
}

/// What Lua calls for every library function.
unsafe extern "C-unwind" fn enter(state: *mut lua_State) -> c_int {
    // SAFETY: `build` set the upvalues, which scripts cannot reach without the debug library.
    // Nothing with a destructor is alive when an error is raised.
    unsafe {
        let upvalue = |index| ffi::lua_touserdata(state, lua_upvalueindex(index));
        let settings = &*upvalue(SETTINGS_UPVALUE).cast::<Cell<Settings>>();
        let outcome = match *upvalue(FUNCTION_UPVALUE).cast::<Function>() {
            Function::Plain(function) => {
                let mut stack = checked_stack(state, settings);
                function(&mut stack).map(|()| stack.result_count())
            }
            Function::Buffered(function) => match call_buffered(state, function, settings) {
                Some(outcome) => outcome,
                None => ffi::lua_error(state),
            },
        };
        outcome.unwrap_or_else(|error| raise(state, error))
    }
}

struct BufferedCall<'call> {
    function: fn(&mut CheckedStack, &mut Scratch) -> Result<(), LibraryError>,
    settings: &'call Cell<Settings>,
    scratch: Scratch,
    outcome: Result<(), LibraryError>,
}

/// The number of results, or `None` if Lua raised an error, which is then on top of the stack.
///
/// # Safety
/// Only for `enter`, with its stack untouched.
unsafe fn call_buffered(
    state: *mut lua_State,
    function: fn(&mut CheckedStack, &mut Scratch) -> Result<(), LibraryError>,
    settings: &Cell<Settings>,
) -> Option<Result<c_int, LibraryError>> {
    let mut call = BufferedCall { function, settings, scratch: SCRATCH.take(), outcome: Ok(()) };
    // SAFETY: A C function has room for two values. None of these calls raises an error, and
    // `call` outlives the protected one.
    let results = unsafe {
        let arguments = ffi::lua_gettop(state);
        ffi::lua_pushvalue(state, lua_upvalueindex(PROTECTED_UPVALUE));
        ffi::lua_insert(state, 1);
        ffi::lua_pushlightuserdata(state, (&raw mut call).cast());
        let status = ffi::lua_pcall(state, arguments + 1, ffi::LUA_MULTRET, 0);
        (status == ffi::LUA_OK).then(|| ffi::lua_gettop(state))
    };
    let BufferedCall { mut scratch, outcome, .. } = call;
    if scratch.bytes.capacity() <= KEPT_BYTES_MAX {
        scratch.bytes.clear();
        scratch.levels.clear();
        SCRATCH.set(scratch);
    }
    results.map(|count| outcome.map(|()| count))
}

unsafe extern "C-unwind" fn run_protected(state: *mut lua_State) -> c_int {
    // SAFETY: Only `call_buffered` calls this, with its `BufferedCall` after the arguments.
    let (call, mut stack) = unsafe {
        let call = &mut *ffi::lua_touserdata(state, -1).cast::<BufferedCall>();
        ffi::lua_pop(state, 1);
        let stack = checked_stack(state, call.settings);
        (call, stack)
    };
    call.outcome = (call.function)(&mut stack, &mut call.scratch);
    if call.outcome.is_ok() { stack.result_count() } else { 0 }
}

/// # Safety
/// `state` must be running a C function, in whose Rust frames nothing needs dropping.
#[cold]
unsafe fn raise(state: *mut lua_State, error: LibraryError) -> ! {
    let LibraryError { argument, message } = error;
    let mut text = [0u8; MESSAGE_BYTES_MAX + 1];
    let len = message.len().min(MESSAGE_BYTES_MAX);
    text[..len].copy_from_slice(&message.as_bytes()[..len]);
    drop(message);
    // SAFETY: `text` ends in a NUL. Emptying the stack leaves room to build the message.
    unsafe {
        ffi::lua_settop(state, 0);
        match argument {
            Some(position) => ffi::luaL_argerror(state, position, text.as_ptr().cast()),
            None => ffi::luaL_error(state, c"%s".as_ptr(), text.as_ptr()),
        };
    }
    unreachable!("raising an error does not return")
}
