//! A checked view of the Lua stack of one call to a library function.
//!
//! Every index and every push is checked against the tracked size. Arguments are never popped, so
//! their strings last for the whole call; any other string is borrowed from the [`Stack`].

#![allow(unsafe_code)]

use std::cell::Cell;
use std::ffi::{CStr, c_int};
use std::{ptr, slice};

use mlua::ffi::{self, lua_State};

use super::c_numbers::truncate;
use super::json::Settings;

/// An error to raise in Lua, as a string.
pub struct Fault {
    /// The argument to blame, which Lua names before the message.
    pub argument: Option<c_int>,
    pub message: String,
}

impl Fault {
    #[cold]
    pub fn new(message: impl Into<String>) -> Self {
        Self { argument: None, message: message.into() }
    }

    #[cold]
    pub fn in_argument(position: c_int, message: impl Into<String>) -> Self {
        Self { argument: Some(position), message: message.into() }
    }
}

#[derive(Clone, Copy)]
pub enum Value<'a> {
    Nil,
    Boolean(bool),
    Number(f64),
    String(&'a [u8]),
    /// Pushing it makes an empty table.
    Table,
    /// `cjson.null`, the null light userdata.
    Null,
    /// Any other type, by name. It cannot be pushed.
    Opaque(&'static str),
}

impl Value<'_> {
    pub fn type_name(self) -> &'static str {
        match self {
            Self::Nil => "nil",
            Self::Boolean(_) => "boolean",
            Self::Number(_) => "number",
            Self::String(_) => "string",
            Self::Table => "table",
            Self::Null => "userdata",
            Self::Opaque(name) => name,
        }
    }
}

pub struct Stack<'call> {
    state: *mut lua_State,
    arguments: c_int,
    len: c_int,
    capacity: c_int,
    /// Those of the library table that the running function belongs to.
    pub settings: &'call Cell<Settings>,
}

impl<'call> Stack<'call> {
    /// # Safety
    /// `state` must be running a C function that has just begun, and that lasts for `'call`.
    /// Nothing else may change its stack while the result is in use.
    #[inline]
    pub unsafe fn new(state: *mut lua_State, settings: &'call Cell<Settings>) -> Self {
        // SAFETY: The caller vouches for the state.
        let len = unsafe { ffi::lua_gettop(state) };
        // Half of the room that Lua promises is left to the binding.
        Self { state, arguments: len, len, capacity: len + ffi::LUA_MINSTACK / 2, settings }
    }

    #[inline]
    pub fn argument_count(&self) -> c_int {
        self.arguments
    }

    #[inline]
    pub fn result_count(&self) -> c_int {
        self.len - self.arguments
    }

    /// Makes room for `slots` more values, if Lua allows that many.
    #[inline]
    pub fn reserve(&mut self, slots: c_int) -> bool {
        if self.len + slots > self.capacity {
            // SAFETY: The state is live.
            if unsafe { ffi::lua_checkstack(self.state, slots) } == 0 {
                return false;
            }
            self.capacity = self.len + slots;
        }
        true
    }

    /// Counts from 1. A missing argument is nil.
    #[inline]
    pub fn argument(&self, position: c_int) -> Value<'call> {
        // SAFETY: The slot exists, and an argument stays in it for the whole call.
        if self.has_argument(position) { unsafe { self.read(position) } } else { Value::Nil }
    }

    /// A number, or a string that spells one.
    #[inline]
    pub fn number_argument(&self, position: c_int) -> Result<f64, Fault> {
        let number = self.has_argument(position).then(|| self.number_at(position));
        number.flatten().ok_or_else(|| self.wrong_type(position, "number"))
    }

    /// Without its fraction. `default` stands in for nil.
    pub fn integer_argument(&self, position: c_int, default: Option<i64>) -> Result<i64, Fault> {
        match (self.argument(position), default) {
            (Value::Nil, Some(default)) => Ok(default),
            _ => self.number_argument(position).map(truncate),
        }
    }

    /// A string, or a number as Lua prints it.
    #[inline]
    pub fn string_argument(&mut self, position: c_int) -> Result<&'call [u8], Fault> {
        self.terminated_argument(position).map(|bytes| &bytes[..bytes.len() - 1])
    }

    /// The same, with the NUL that Lua keeps after every string.
    #[inline]
    pub fn terminated_argument(&mut self, position: c_int) -> Result<&'call [u8], Fault> {
        if self.has_argument(position) {
            let mut len = 0;
            // SAFETY: The slot exists. A number in it is replaced by its string, which, like any
            // string argument, then stays there for the whole call.
            unsafe {
                let start = ffi::lua_tolstring(self.state, position, &mut len);
                if !start.is_null() {
                    return Ok(slice::from_raw_parts(start.cast(), len + 1));
                }
            }
        }
        Err(self.wrong_type(position, "string"))
    }

    /// The value `depth` slots below the top.
    #[inline]
    pub fn peek(&self, depth: c_int) -> Value<'_> {
        // SAFETY: The slot exists, and emptying it takes `&mut self`.
        unsafe { self.read(self.slot(depth)) }
    }

    /// The top value, if it is a number or a string that spells one.
    pub fn top_as_number(&self) -> Option<f64> {
        self.number_at(self.slot(0))
    }

    #[inline]
    pub fn push(&mut self, value: Value) {
        self.claim_slot();
        // SAFETY: There is room. Lua copies a string.
        unsafe {
            match value {
                Value::Nil => ffi::lua_pushnil(self.state),
                Value::Boolean(truth) => ffi::lua_pushboolean(self.state, truth.into()),
                Value::Number(number) => ffi::lua_pushnumber(self.state, number),
                Value::String(bytes) => {
                    ffi::lua_pushlstring_(self.state, bytes.as_ptr().cast(), bytes.len());
                }
                Value::Table => ffi::lua_createtable(self.state, 0, 0),
                Value::Null => ffi::lua_pushlightuserdata(self.state, ptr::null_mut()),
                Value::Opaque(name) => unreachable!("a {name} cannot be made"),
            }
        }
    }

    #[inline]
    pub fn push_argument(&mut self, position: c_int) {
        assert!(self.has_argument(position));
        self.push_copy(self.len - position);
    }

    #[inline]
    pub fn push_copy(&mut self, depth: c_int) {
        assert!((0..self.len).contains(&depth));
        self.claim_slot();
        // SAFETY: The slot exists, and there is room.
        unsafe { ffi::lua_pushvalue(self.state, -1 - depth) }
    }

    /// Lets `push` add one value, with the room that is left to the binding.
    ///
    /// # Safety
    /// `push` must leave exactly one more value on the stack, and the others as they were.
    pub unsafe fn push_with(&mut self, push: impl FnOnce(*mut lua_State)) {
        self.claim_slot();
        push(self.state);
    }

    #[inline]
    pub fn pop(&mut self, count: c_int) {
        self.len = self.slot(count - 1) - 1;
        // SAFETY: The stack only shrinks.
        unsafe { ffi::lua_settop(self.state, self.len) }
    }

    /// Makes the top value the first result.
    pub fn move_to_front(&mut self) {
        assert!(self.result_count() > 0);
        // SAFETY: The slot exists, and no argument moves.
        unsafe { ffi::lua_insert(self.state, self.arguments + 1) }
    }

    /// Pushes an element of the table on top.
    #[inline]
    pub fn push_element(&mut self, position: usize) {
        let table = self.table_slot(0);
        self.claim_slot();
        // SAFETY: The slot holds a table, and there is room.
        unsafe { ffi::lua_rawgeti_(self.state, table, position as c_int) }
    }

    /// Pops a value into the table below it.
    #[inline]
    pub fn set_element(&mut self, position: usize) {
        let table = self.table_slot(1);
        // SAFETY: The slot holds a table, and a value is above it.
        unsafe { ffi::lua_rawseti_(self.state, table, position as c_int) }
        self.len = table;
    }

    /// Pops a value and its key into the table below them. Lua refuses nil and NaN as keys.
    #[inline]
    pub fn set_field(&mut self) {
        let table = self.table_slot(2);
        // SAFETY: The slot holds a table, and two values are above it.
        unsafe { ffi::lua_rawset(self.state, table) }
        self.len = table;
    }

    /// Pops a key (nil at first) of the table below it, and pushes the next key and its value.
    /// At the end it pushes nothing and returns false.
    #[inline]
    pub fn next_field(&mut self) -> bool {
        let table = self.table_slot(1);
        self.claim_slot();
        // SAFETY: The slot holds a table, a key is above it, and there is room for a value.
        let found = unsafe { ffi::lua_next(self.state, table) } != 0;
        if !found {
            self.len = table;
        }
        found
    }

    #[inline]
    fn has_argument(&self, position: c_int) -> bool {
        (1..=self.arguments).contains(&position)
    }

    #[inline]
    fn claim_slot(&mut self) {
        assert!(self.len < self.capacity, "no slot was reserved");
        self.len += 1;
    }

    /// The index of a value above the arguments.
    #[inline]
    fn slot(&self, depth: c_int) -> c_int {
        assert!((0..self.result_count()).contains(&depth));
        self.len - depth
    }

    #[inline]
    fn table_slot(&self, depth: c_int) -> c_int {
        let slot = self.slot(depth);
        // SAFETY: The slot exists.
        assert!(unsafe { ffi::lua_type(self.state, slot) } == ffi::LUA_TTABLE);
        slot
    }

    #[inline]
    fn number_at(&self, slot: c_int) -> Option<f64> {
        // SAFETY: Lua reads any positive index as a value or as none.
        unsafe {
            let number = ffi::lua_tonumber(self.state, slot);
            (number != 0.0 || ffi::lua_isnumber(self.state, slot) != 0).then_some(number)
        }
    }

    /// # Safety
    /// The slot must exist, and keep its value for `'value`.
    #[inline]
    unsafe fn read<'value>(&self, slot: c_int) -> Value<'value> {
        let state = self.state;
        // SAFETY: Each accessor matches the type. The names of types are static.
        unsafe {
            match ffi::lua_type(state, slot) {
                ffi::LUA_TNIL => Value::Nil,
                ffi::LUA_TBOOLEAN => Value::Boolean(ffi::lua_toboolean(state, slot) != 0),
                ffi::LUA_TNUMBER => Value::Number(ffi::lua_tonumber(state, slot)),
                ffi::LUA_TSTRING => {
                    let mut len = 0;
                    let start = ffi::lua_tolstring(state, slot, &mut len);
                    Value::String(slice::from_raw_parts(start.cast(), len))
                }
                ffi::LUA_TTABLE => Value::Table,
                ffi::LUA_TLIGHTUSERDATA if ffi::lua_touserdata(state, slot).is_null() => {
                    Value::Null
                }
                other => {
                    let name = CStr::from_ptr(ffi::lua_typename(state, other));
                    Value::Opaque(name.to_str().unwrap_or_default())
                }
            }
        }
    }

    #[cold]
    fn wrong_type(&self, position: c_int, expected: &str) -> Fault {
        let found = if self.has_argument(position) {
            self.argument(position).type_name()
        } else {
            "no value"
        };
        Fault::in_argument(position, format!("{expected} expected, got {found}"))
    }
}
