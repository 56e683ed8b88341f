//! A checked view of the [`Stack`] of one call to a library function.
//!
//! Every index and every push is checked against the tracked size. Arguments are never popped, so
//! their strings last for the whole call; any other string is borrowed from the view.

use std::cell::Cell;
use std::ffi::c_int;

use super::c_numbers::truncate;
use super::json::Settings;
use crate::features::scripting::engine::stack::{Kind, Pinned, Stack};

/// Half of the room that Lua promises to a native function. The rest is left to the binding.
const INITIAL_ROOM: c_int = mlua::ffi::LUA_MINSTACK / 2;

/// An error to raise in Lua, as a string.
pub struct LibraryError {
    /// The argument to blame, which Lua names before the message.
    pub argument: Option<c_int>,
    pub message: String,
}

impl LibraryError {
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

pub struct CheckedStack<'call> {
    raw: Stack,
    arguments: Pinned<'call>,
    len: c_int,
    capacity: c_int,
    /// Those of the library table that the running function belongs to.
    pub settings: &'call Cell<Settings>,
}

impl<'call> CheckedStack<'call> {
    /// For a native function that has just begun, and that lasts for `'call`.
    #[inline]
    pub fn new(raw: Stack, arguments: Pinned<'call>, settings: &'call Cell<Settings>) -> Self {
        let len = arguments.len();
        Self { raw, arguments, len, capacity: len + INITIAL_ROOM, settings }
    }

    #[inline]
    pub fn argument_count(&self) -> c_int {
        self.arguments.len()
    }

    #[inline]
    pub fn result_count(&self) -> c_int {
        self.len - self.arguments.len()
    }

    /// Makes room for `slots` more values, if Lua allows that many.
    #[inline]
    pub fn reserve(&mut self, slots: c_int) -> bool {
        if self.len + slots > self.capacity {
            if !self.raw.make_room(slots) {
                return false;
            }
            self.capacity = self.len + slots;
        }
        true
    }

    /// Counts from 1. A missing argument is nil.
    #[inline]
    pub fn argument(&self, position: c_int) -> Value<'call> {
        if self.has_argument(position) {
            self.read(position, || self.arguments.bytes(position))
        } else {
            Value::Nil
        }
    }

    /// A number, or a string that spells one.
    #[inline]
    pub fn number_argument(&self, position: c_int) -> Result<f64, LibraryError> {
        let number = self.has_argument(position).then(|| self.raw.number(position));
        number.flatten().ok_or_else(|| self.wrong_type(position, "number"))
    }

    /// Without its fraction. `default` stands in for nil.
    pub fn integer_argument(
        &self,
        position: c_int,
        default: Option<i64>,
    ) -> Result<i64, LibraryError> {
        match (self.argument(position), default) {
            (Value::Nil, Some(default)) => Ok(default),
            _ => self.number_argument(position).map(truncate),
        }
    }

    /// A string, or a number as Lua prints it.
    #[inline]
    pub fn string_argument(&mut self, position: c_int) -> Result<&'call [u8], LibraryError> {
        self.terminated_argument(position).map(|bytes| &bytes[..bytes.len() - 1])
    }

    /// The same, with the NUL that Lua keeps after every string.
    #[inline]
    pub fn terminated_argument(&mut self, position: c_int) -> Result<&'call [u8], LibraryError> {
        self.arguments.terminated_bytes(position).ok_or_else(|| self.wrong_type(position, "string"))
    }

    /// The value `depth` slots below the top.
    #[inline]
    pub fn peek(&self, depth: c_int) -> Value<'_> {
        let slot = self.slot(depth);
        self.read(slot, || self.raw.bytes(slot))
    }

    /// The top value, if it is a number or a string that spells one.
    pub fn top_as_number(&self) -> Option<f64> {
        self.raw.number(self.slot(0))
    }

    #[inline]
    pub fn push(&mut self, value: Value) {
        self.claim_slot();
        match value {
            Value::Nil => self.raw.push_nil(),
            Value::Boolean(truth) => self.raw.push_boolean(truth),
            Value::Number(number) => self.raw.push_number(number),
            Value::String(bytes) => self.raw.push_bytes(bytes),
            Value::Table => self.raw.push_table(0, 0),
            Value::Null => self.raw.push_null(),
            Value::Opaque(name) => unreachable!("a {name} cannot be made"),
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
        self.raw.push_copy(-1 - depth);
    }

    /// Lets `push` add one value, with the room that is left to the binding.
    pub fn push_with(&mut self, push: impl FnOnce(&mut Stack)) {
        self.claim_slot();
        push(&mut self.raw);
        assert_eq!(self.raw.len(), self.len);
    }

    #[inline]
    pub fn pop(&mut self, count: c_int) {
        self.len = self.slot(count - 1) - 1;
        self.raw.set_len(self.len);
    }

    /// Makes the top value the first result.
    pub fn move_to_front(&mut self) {
        assert!(self.result_count() > 0);
        self.raw.insert(self.arguments.len() + 1);
    }

    /// Pushes an element of the table on top.
    #[inline]
    pub fn push_element(&mut self, position: usize) {
        let table = self.table_slot(0);
        self.claim_slot();
        self.raw.push_item(table, position as c_int);
    }

    /// Pops a value into the table below it.
    #[inline]
    pub fn set_element(&mut self, position: usize) {
        let table = self.table_slot(1);
        self.raw.set_item(table, position as c_int);
        self.len = table;
    }

    /// Pops a value and its key into the table below them. Lua refuses nil and NaN as keys.
    #[inline]
    pub fn set_field(&mut self) {
        let table = self.table_slot(2);
        self.raw.store(table);
        self.len = table;
    }

    /// Pops a key (nil at first) of the table below it, and pushes the next key and its value.
    /// At the end it pushes nothing and returns false.
    #[inline]
    pub fn next_field(&mut self) -> bool {
        let table = self.table_slot(1);
        self.claim_slot();
        let found = self.raw.next(table);
        if !found {
            self.len = table;
        }
        found
    }

    #[inline]
    fn has_argument(&self, position: c_int) -> bool {
        (1..=self.arguments.len()).contains(&position)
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
        assert!(self.raw.kind(slot) == Kind::Table);
        slot
    }

    /// The slot must exist. `string` borrows its value, if that is a string.
    #[inline]
    fn read<'value>(
        &self,
        slot: c_int,
        string: impl FnOnce() -> Option<&'value [u8]>,
    ) -> Value<'value> {
        match self.raw.kind(slot) {
            Kind::Nil => Value::Nil,
            Kind::Boolean => Value::Boolean(self.raw.is_true(slot)),
            Kind::Number => Value::Number(self.raw.number(slot).unwrap_or_default()),
            Kind::String => Value::String(string().unwrap_or_default()),
            Kind::Table => Value::Table,
            Kind::Other if self.raw.is_null(slot) => Value::Null,
            Kind::Function | Kind::Other => {
                Value::Opaque(str::from_utf8(self.raw.type_name(slot)).unwrap_or_default())
            }
        }
    }

    #[cold]
    fn wrong_type(&self, position: c_int, expected: &str) -> LibraryError {
        let found = if self.has_argument(position) {
            self.argument(position).type_name()
        } else {
            "no value"
        };
        LibraryError::in_argument(position, format!("{expected} expected, got {found}"))
    }
}
