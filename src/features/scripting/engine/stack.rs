//! Lua's C interface. A call through `mlua`'s checked interface costs several protected calls and
//! references, which is as much as a short script's whole work.
//!
//! A string that is read from the stack may be collected once it leaves the stack. So the bytes
//! borrow the [`Stack`], and whatever removes or overwrites a value needs it mutably. To pop some
//! values while it reads others, a function uses [`Stack::with_pinned`]. What removes nothing is a
//! method of [`State`], which can be copied freely.
//!
//! The rest of what Lua asks of C code it asks of every user of these, and Rust cannot check it:
//!
//! - An index names a value that exists, of the type that the method states.
//! - A native function has room for 20 more values, unless it asks for more.
//! - Whatever allocates or calls may raise an error, which is a `longjmp`. Between it and the
//!   nearest [`Stack::protect`], no frame holds anything that needs dropping.
//!
//! Debug builds compile Lua with its own checks of the first two.
#![allow(unsafe_code)]

use std::ffi::{CStr, c_int, c_void};
use std::marker::PhantomData;
use std::mem::MaybeUninit;
use std::ops::Deref;
use std::ptr;

use mlua::{Lua, ffi};

pub type Index = c_int;
/// A function that Lua can call. It returns the number of its results.
pub type Native = fn(&mut Stack) -> c_int;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// Nil, or no value at all.
    Nil,
    Boolean,
    Number,
    String,
    Table,
    Function,
    Other,
}

/// The values that are kept in the registry under fixed keys.
#[derive(Clone, Copy)]
pub enum RegistrySlot {
    Trampoline = 1,
    ErrorHandler,
    /// `_G`, as scripts see it.
    Environment,
    /// The table that holds the globals.
    Globals,
    /// The table that holds the globals of a library that is loading.
    LoadingGlobals,
    /// For each read-only view, the table behind it.
    ViewTargets,
    /// What `getmetatable` gives for a view.
    ViewMetatable,
    /// `next`, as scripts see it.
    Next,
    /// For each function or coroutine that this run has given other globals, those that it had.
    OriginalEnvironments,
}

/// A reference from `luaL_ref`. The registry keeps its value until it is released.
pub struct RegistryRef(c_int);

/// How a protected call failed. The error is on top of the stack.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Failed {
    Raised,
    OutOfMemory,
}

/// A `lua_State`, with the operations that leave every value on its stack in place.
#[derive(Clone, Copy)]
pub struct State(*mut ffi::lua_State);

/// The one handle that can borrow or remove the values of a call's frame.
pub struct Stack {
    state: State,
    /// So many values at the bottom belong to a [`Pinned`]. Removing one is a panic.
    pinned_len: c_int,
}

impl Deref for Stack {
    type Target = State;

    fn deref(&self) -> &State {
        &self.state
    }
}

/// The values at the bottom of a frame, which stay there for `'a`.
#[derive(Clone, Copy)]
pub struct Pinned<'a> {
    state: State,
    len: c_int,
    values: PhantomData<&'a [u8]>,
}

/// Calls a function of the C interface on a [`State`].
macro_rules! api {
    ($stack:expr, $function:ident $(, $arg:expr)*) => {
        // SAFETY: The state is alive, and the caller keeps the rules at the top of this file.
        unsafe { ffi::$function($stack.0 $(, $arg)*) }
    };
}

unsafe extern "C-unwind" fn call_native(state: *mut ffi::lua_State) -> c_int {
    let address = api!(State(state), lua_touserdata, ffi::lua_upvalueindex(1));
    // SAFETY: `push_closure` put a `Native` there, and scripts cannot reach upvalues.
    let native = unsafe { std::mem::transmute::<*mut c_void, Native>(address) };
    native(&mut Stack::new(state))
}

unsafe extern "C-unwind" fn call_protected(state: *mut ffi::lua_State) -> c_int {
    let stack = &mut Stack::new(state);
    let body = api!(stack, lua_touserdata, 1).cast::<&mut dyn FnMut(&mut Stack)>();
    stack.pop(1);
    // SAFETY: Only `protect_with` calls this, with the address of a body that outlives the call.
    unsafe { (*body)(stack) };
    stack.len()
}

unsafe extern "C-unwind" fn call_hook(state: *mut ffi::lua_State, _: *mut ffi::lua_Debug) {
    super::run::on_hook(&State(state));
}

fn outcome(status: c_int) -> Result<(), Failed> {
    match status {
        ffi::LUA_OK => Ok(()),
        ffi::LUA_ERRMEM => Err(Failed::OutOfMemory),
        _ => Err(Failed::Raised),
    }
}

/// Reading.
impl State {
    pub fn as_ptr(self) -> *mut ffi::lua_State {
        self.0
    }

    pub fn len(self) -> c_int {
        api!(self, lua_gettop)
    }

    pub fn kind(self, index: Index) -> Kind {
        match api!(self, lua_type, index) {
            ffi::LUA_TNONE | ffi::LUA_TNIL => Kind::Nil,
            ffi::LUA_TBOOLEAN => Kind::Boolean,
            ffi::LUA_TNUMBER => Kind::Number,
            ffi::LUA_TSTRING => Kind::String,
            ffi::LUA_TTABLE => Kind::Table,
            ffi::LUA_TFUNCTION => Kind::Function,
            _ => Kind::Other,
        }
    }

    pub fn type_name(self, index: Index) -> &'static [u8] {
        let name = api!(self, luaL_typename, index);
        // SAFETY: The names of types are C string constants.
        unsafe { CStr::from_ptr(name) }.to_bytes()
    }

    pub fn is_native(self, index: Index) -> bool {
        api!(self, lua_iscfunction, index) != 0
    }

    /// Whether it is the null light userdata.
    pub fn is_null(self, index: Index) -> bool {
        api!(self, lua_type, index) == ffi::LUA_TLIGHTUSERDATA
            && api!(self, lua_touserdata, index).is_null()
    }

    pub fn is_true(self, index: Index) -> bool {
        api!(self, lua_toboolean, index) != 0
    }

    /// A number, or a string that spells one.
    pub fn number(self, index: Index) -> Option<f64> {
        let number = api!(self, lua_tonumber, index);
        (number != 0.0 || api!(self, lua_isnumber, index) != 0).then_some(number)
    }

    /// A string with the NUL that Lua keeps after it; or a number, which is turned into one in
    /// place. The bytes are valid while the value is on the stack.
    fn raw_bytes(self, index: Index) -> Option<*const [u8]> {
        let mut len = 0;
        let start = api!(self, lua_tolstring, index, &mut len);
        (!start.is_null()).then(|| ptr::slice_from_raw_parts(start.cast(), len + 1))
    }

    /// What `#` gives for a table.
    pub fn border(self, table: Index) -> usize {
        api!(self, lua_objlen, table)
    }

    pub fn is_less(self, left: Index, right: Index) -> bool {
        api!(self, lua_lessthan, left, right) != 0
    }
}

/// A native function's arguments. A wrong one raises Lua's usual error.
impl State {
    pub fn expect(self, arg: Index, kind: Kind) {
        let wanted = if kind == Kind::Table { ffi::LUA_TTABLE } else { ffi::LUA_TFUNCTION };
        debug_assert!(matches!(kind, Kind::Table | Kind::Function));
        api!(self, luaL_checktype, arg, wanted);
    }

    pub fn expect_any(self, arg: Index) {
        api!(self, luaL_checkany, arg);
    }

    pub fn integer_arg(self, arg: Index) -> i64 {
        api!(self, luaL_checkinteger, arg)
    }

    pub fn integer_arg_or(self, arg: Index, default: i64) -> i64 {
        api!(self, luaL_optinteger, arg, default)
    }

    pub fn refuse_arg(self, arg: Index, reason: &CStr) -> ! {
        api!(self, luaL_argerror, arg, reason.as_ptr());
        unreachable!("luaL_argerror does not return")
    }
}

/// Pushing.
impl State {
    #[must_use]
    pub fn make_room(self, values: c_int) -> bool {
        api!(self, lua_checkstack, values) != 0
    }

    pub fn push_copy(self, index: Index) {
        api!(self, lua_pushvalue, index);
    }

    pub fn push_nil(self) {
        api!(self, lua_pushnil);
    }

    pub fn push_null(self) {
        api!(self, lua_pushlightuserdata, ptr::null_mut());
    }

    pub fn push_boolean(self, value: bool) {
        api!(self, lua_pushboolean, value.into());
    }

    pub fn push_number(self, number: f64) {
        api!(self, lua_pushnumber, number);
    }

    pub fn push_bytes(self, bytes: &[u8]) {
        api!(self, lua_pushlstring_, bytes.as_ptr().cast(), bytes.len());
    }

    pub fn push_joined(self, parts: &[&[u8]]) {
        parts.iter().for_each(|part| self.push_bytes(part));
        api!(self, lua_concat, parts.len() as c_int);
    }

    pub fn push_table(self, items: usize, fields: usize) {
        let hint = |count| c_int::try_from(count).unwrap_or(0);
        api!(self, lua_createtable, hint(items), hint(fields));
    }

    /// Pushes a table whose one field holds `text`.
    pub fn push_table_of(self, name: &str, text: &[u8]) {
        self.push_table(0, 1);
        self.push_bytes(name.as_bytes());
        self.push_bytes(text);
        api!(self, lua_rawset, -3);
    }

    /// Overwrites a number, which nothing can borrow. `index` does not count from the top.
    pub fn replace_number(self, index: Index, number: f64) {
        assert!(self.kind(index) == Kind::Number);
        self.push_number(number);
        api!(self, lua_replace, index);
    }

    /// Pushes the coroutine whose stack this is.
    pub fn push_coroutine(self) {
        api!(self, lua_pushthread);
    }

    /// Pushes the function `level` calls up, or nil if there is none or a tail call replaced it.
    pub fn push_caller(self, level: c_int) {
        let mut record = MaybeUninit::<ffi::lua_Debug>::zeroed();
        if api!(self, lua_getstack, level, record.as_mut_ptr()) == 0 {
            return self.push_nil();
        }
        api!(self, lua_getinfo, c"f".as_ptr(), record.as_mut_ptr());
    }

    pub fn push_slot(self, slot: RegistrySlot) {
        self.push_item(ffi::LUA_REGISTRYINDEX, -(slot as c_int));
    }

    pub fn push_ref(self, reference: &RegistryRef) {
        self.push_item(ffi::LUA_REGISTRYINDEX, reference.0);
    }

    pub fn release_ref(self, reference: &RegistryRef) {
        api!(self, luaL_unref, ffi::LUA_REGISTRYINDEX, reference.0);
    }
}

/// Reading tables.
impl State {
    pub fn push_item(self, table: Index, position: c_int) {
        api!(self, lua_rawgeti_, table, position);
    }

    pub fn push_field(self, table: Index, name: &str) -> Kind {
        self.push_bytes(name.as_bytes());
        api!(self, lua_rawget_, if table < 0 { table - 1 } else { table });
        self.kind(-1)
    }

    /// Pushes nothing if there is none.
    pub fn push_metatable(self, index: Index) -> bool {
        api!(self, lua_getmetatable, index) != 0
    }

    pub fn push_globals(self) {
        self.push_copy(ffi::LUA_GLOBALSINDEX);
    }

    /// Pushes the globals of a function or a coroutine.
    pub fn push_environment(self, owner: Index) {
        api!(self, lua_getfenv, owner);
    }
}

/// Compiling and errors.
impl State {
    /// Pushes the function that `source` compiles to, or an error. Bytecode is never loaded.
    pub fn compile(self, source: &[u8], name: &CStr) -> Result<(), Failed> {
        // The lexer counts the `=` of a long bracket in an `int`, and doubles the count.
        const LEN_MAX: usize = 1 << 29;
        if source.len() > LEN_MAX {
            self.push_bytes(b"the source is too long");
            return Err(Failed::Raised);
        }
        // Behind a space, the first byte of bytecode is a syntax error like any other.
        let source = if source.starts_with(b"\x1b") { b" \x1b" } else { source };
        outcome(api!(self, luaL_loadbuffer, source.as_ptr().cast(), source.len(), name.as_ptr()))
    }

    /// Raises the value on top.
    pub fn throw(self) -> ! {
        api!(self, lua_error)
    }

    /// Raises a message, behind the position of the native function's caller.
    pub fn raise(self, parts: &[&[u8]]) -> ! {
        api!(self, luaL_where, 1);
        self.push_joined(parts);
        api!(self, lua_concat, 2);
        self.throw()
    }

    /// Pushes what `tostring` gives.
    pub fn push_description(self, index: Index) {
        api!(self, luaL_tolstring, index, ptr::null_mut());
    }

    /// Has the hook called after every so many instructions, here and in new coroutines.
    pub fn hook_every(self, instructions: c_int) {
        api!(self, lua_sethook, Some(call_hook), ffi::LUA_MASKCOUNT, instructions);
    }
}

/// The garbage collector.
impl State {
    /// To the kibibyte below.
    pub fn used_bytes(self) -> usize {
        api!(self, lua_gc, ffi::LUA_GCCOUNT, 0) as usize * 1024
    }

    pub fn collect_garbage(self) {
        api!(self, lua_gc, ffi::LUA_GCCOLLECT, 0);
    }

    pub fn step_collector(self) {
        const STEP_KIB: c_int = 2;
        api!(self, lua_gc, ffi::LUA_GCSTEP, STEP_KIB);
    }

    /// Undoes whatever `collectgarbage` can change.
    pub fn reset_collector(self) {
        const DEFAULT_PERCENT: c_int = 200;
        api!(self, lua_gc, ffi::LUA_GCSETPAUSE, DEFAULT_PERCENT);
        api!(self, lua_gc, ffi::LUA_GCSETSTEPMUL, DEFAULT_PERCENT);
        api!(self, lua_gc, ffi::LUA_GCRESTART, 0);
    }
}

impl Stack {
    pub const ALL_RESULTS: c_int = ffi::LUA_MULTRET;

    fn new(state: *mut ffi::lua_State) -> Self {
        Self { state: State(state), pinned_len: 0 }
    }

    /// The stack of the main coroutine, valid for as long as `lua` is. Take it only once.
    pub fn of(lua: &Lua) -> mlua::Result<Self> {
        let mut main = Self::new(ptr::null_mut());
        let prepare = |state| {
            main = Self::new(state);
            api!(main, lua_pushcfunction, call_protected);
            main.set_slot(RegistrySlot::Trampoline);
        };
        // SAFETY: `prepare` leaves the stack as it found it, and holds nothing to drop.
        unsafe { lua.exec_raw::<()>((), prepare) }?;
        Ok(main)
    }

    /// The running C function's frame, and the values now in it, for a caller that keeps its own
    /// count of them.
    ///
    /// # Safety
    /// For `'a`, `state` stays alive and none of those values is removed or overwritten. Nothing
    /// else changes the frame while the stack is in use.
    pub unsafe fn of_frame<'a>(state: *mut ffi::lua_State) -> (Self, Pinned<'a>) {
        let stack = Self::new(state);
        let pinned = Pinned { state: stack.state, len: stack.len(), values: PhantomData };
        (stack, pinned)
    }

    pub fn state(&self) -> State {
        self.state
    }

    /// Where a native function finds the value that it captured at `position`, from 1.
    pub const fn captured(position: c_int) -> Index {
        ffi::lua_upvalueindex(position + 1)
    }

    /// Keeps every value that is now on the stack in place, while `body` works above them.
    pub fn with_pinned<T>(&mut self, body: impl FnOnce(Pinned, &mut Self) -> T) -> T {
        let (state, len) = (self.state, self.len());
        body(Pinned { state, len, values: PhantomData }, &mut Self { state, pinned_len: len })
    }

    fn check_pop(&self, values: c_int) {
        assert!(self.pinned_len == 0 || self.len() - values >= self.pinned_len);
    }

    /// For a change to the values from `index` up.
    fn check_change(&self, index: Index) {
        if index < 0 { self.check_pop(-index) } else { assert!(index > self.pinned_len) }
    }
}

/// Borrowing strings.
impl Stack {
    /// A string; or a number, which is turned into one in place.
    pub fn bytes(&self, index: Index) -> Option<&[u8]> {
        // SAFETY: Lua's strings are immutable and never move, and removing this one from the
        // stack takes `&mut self`.
        self.raw_bytes(index).map(|bytes| without_nul(unsafe { &*bytes }))
    }

    /// A string, and nothing else. It never raises.
    pub fn string(&self, index: Index) -> Option<&[u8]> {
        if self.kind(index) == Kind::String { self.bytes(index) } else { None }
    }

    pub fn bytes_arg(&self, arg: Index) -> &[u8] {
        api!(self, luaL_checkstring, arg);
        self.bytes(arg).unwrap_or_default()
    }

    pub fn c_string_arg_or<'a>(&'a self, arg: Index, default: &'a CStr) -> &'a CStr {
        let start = api!(self, luaL_optstring, arg, default.as_ptr());
        // SAFETY: Lua ends every string with a NUL, and it stays as in `bytes`.
        unsafe { CStr::from_ptr(start) }
    }

    /// The source and line of the function `level` calls up, and whether it is native.
    pub fn frame(&self, level: c_int) -> Option<(&[u8], c_int, bool)> {
        let mut record = MaybeUninit::<ffi::lua_Debug>::zeroed();
        if api!(self, lua_getstack, level, record.as_mut_ptr()) == 0 {
            return None;
        }
        api!(self, lua_getinfo, c"Sl".as_ptr(), record.as_mut_ptr());
        // SAFETY: Zeroes are a valid record, and "S" points both fields at C strings. The
        // source lives as long as its function, which runs until this frame has returned.
        unsafe {
            let record = record.assume_init_ref();
            let is_native = CStr::from_ptr(record.what) == c"C";
            Some((CStr::from_ptr(record.source).to_bytes(), record.currentline, is_native))
        }
    }
}

impl<'a> Pinned<'a> {
    pub fn len(self) -> c_int {
        self.len
    }

    /// As [`Stack::bytes`], for an index from 1.
    pub fn bytes(self, index: Index) -> Option<&'a [u8]> {
        self.terminated_bytes(index).map(without_nul)
    }

    /// The same, with the NUL that Lua keeps after every string.
    pub fn terminated_bytes(self, index: Index) -> Option<&'a [u8]> {
        let bytes = (1..=self.len).contains(&index).then(|| self.state.raw_bytes(index))??;
        // SAFETY: Lua's strings are immutable and never move, and this one is pinned for `'a`.
        Some(unsafe { &*bytes })
    }

    pub fn bytes_arg(self, arg: Index) -> &'a [u8] {
        api!(self.state, luaL_checkstring, arg);
        self.bytes(arg).unwrap_or_default()
    }
}

fn without_nul(bytes: &[u8]) -> &[u8] {
    &bytes[..bytes.len() - 1]
}

/// Removing and overwriting values. Only [`Stack::push_indexed`] heeds a metatable.
impl Stack {
    pub fn set_len(&mut self, len: c_int) {
        self.check_change(len + 1);
        api!(self, lua_settop, len);
    }

    pub fn pop(&mut self, values: c_int) {
        self.check_pop(values);
        api!(self, lua_pop, values);
    }

    /// Moves the top value down to `index`.
    pub fn insert(&mut self, index: Index) {
        self.check_change(index);
        api!(self, lua_insert, index);
    }

    /// Pops a value over the one at `index`.
    pub fn replace(&mut self, index: Index) {
        self.check_change(index);
        api!(self, lua_replace, index);
    }

    /// Pushes the string that `write` makes.
    pub fn push_built(&mut self, write: impl FnOnce(&mut Builder)) {
        let mut buffer = MaybeUninit::<ffi::luaL_Buffer>::uninit();
        api!(self, luaL_buffinit, buffer.as_mut_ptr());
        write(&mut Builder { buffer: buffer.as_mut_ptr(), stack: self });
        // SAFETY: The buffer was initialised above and has not moved.
        unsafe { ffi::luaL_pushresult(buffer.as_mut_ptr()) };
    }

    /// Pops `captures` values into a new function.
    pub fn push_closure(&mut self, native: Native, captures: c_int) {
        api!(self, lua_pushlightuserdata, native as *mut c_void);
        self.insert(-captures - 1);
        api!(self, lua_pushcclosure, call_native, captures + 1);
    }

    /// Pops a value into the registry. Negative keys are apart from those of [`RegistryRef`] and
    /// `mlua`.
    pub fn set_slot(&mut self, slot: RegistrySlot) {
        self.set_item(ffi::LUA_REGISTRYINDEX, -(slot as c_int));
    }

    /// Pops a value into the registry.
    pub fn create_ref(&mut self) -> RegistryRef {
        self.check_pop(1);
        RegistryRef(api!(self, luaL_ref, ffi::LUA_REGISTRYINDEX))
    }

    /// Pops a value into a table.
    pub fn set_item(&mut self, table: Index, position: c_int) {
        self.check_pop(1);
        api!(self, lua_rawseti_, table, position);
    }

    /// Replaces the key on top with its value.
    pub fn look_up(&mut self, table: Index) {
        self.check_pop(1);
        api!(self, lua_rawget_, table);
    }

    /// Replaces the key on top with what indexing gives.
    pub fn push_indexed(&mut self, table: Index) {
        self.check_pop(1);
        api!(self, lua_gettable_, table);
    }

    /// Pops a key and a value into a table.
    pub fn store(&mut self, table: Index) {
        self.check_pop(2);
        api!(self, lua_rawset, table);
    }

    /// Pops a value into the table beneath it.
    pub fn set_field(&mut self, name: &str) {
        self.push_bytes(name.as_bytes());
        self.insert(-2);
        self.store(-3);
    }

    /// Replaces the key on top with the next key and its value, or pops it at the end.
    pub fn next(&mut self, table: Index) -> bool {
        self.check_pop(1);
        api!(self, lua_next, table) != 0
    }

    /// Pops a table, to be the metatable of the value at `index`.
    pub fn set_metatable(&mut self, index: Index) {
        self.check_pop(1);
        api!(self, lua_setmetatable, index);
    }

    /// Pops a table, to be the globals of what this coroutine compiles.
    pub fn set_globals(&mut self) {
        self.replace(ffi::LUA_GLOBALSINDEX);
    }

    /// Pops a table, to be the globals of a function or a coroutine.
    pub fn set_environment(&mut self, owner: Index) {
        self.check_pop(1);
        api!(self, lua_setfenv, owner);
    }
}

/// Calls.
impl Stack {
    pub fn call(&mut self, args: c_int, results: c_int) {
        self.check_pop(args + 1);
        api!(self, lua_call, args, results);
    }

    /// `handler` is the index of an error handler, or 0.
    pub fn try_call(&mut self, args: c_int, results: c_int, handler: Index) -> Result<(), Failed> {
        self.check_pop(args + 1);
        outcome(api!(self, lua_pcall, args, results, handler))
    }

    /// Runs the C function that the running native captured first, as if in its place: on the same
    /// arguments, and under the same name in errors. That function has no upvalues.
    pub fn delegate(&mut self) -> c_int {
        self.check_change(1);
        let original = api!(self, lua_tocfunction, Self::captured(1));
        // SAFETY: Lua would call it with this very frame.
        unsafe { original.expect("a guard captures a C function")(self.0) }
    }

    /// Runs `body` on an empty stack and keeps what it leaves there. It never raises.
    pub fn protect(&mut self, body: impl FnMut(&mut Stack)) -> Result<(), Failed> {
        self.protect_with(0, body)
    }

    pub fn protect_with(
        &mut self,
        handler: Index,
        mut body: impl FnMut(&mut Stack),
    ) -> Result<(), Failed> {
        let mut body: &mut dyn FnMut(&mut Stack) = &mut body;
        self.push_slot(RegistrySlot::Trampoline);
        api!(self, lua_pushlightuserdata, (&raw mut body).cast());
        self.try_call(1, Self::ALL_RESULTS, handler)
    }
}

/// A string in the making, whose memory is Lua's.
pub struct Builder<'a> {
    buffer: *mut ffi::luaL_Buffer,
    /// Free to use, if it is left level between the calls on the builder.
    pub stack: &'a mut Stack,
}

impl Builder<'_> {
    pub fn add(&mut self, bytes: &[u8]) {
        // SAFETY: The buffer outlives its builder.
        unsafe { ffi::luaL_addlstring(self.buffer, bytes.as_ptr().cast(), bytes.len()) };
    }

    /// Pops a string or a number, and adds it.
    pub fn add_top(&mut self) {
        self.stack.check_pop(1);
        // SAFETY: The buffer outlives its builder.
        unsafe { ffi::luaL_addvalue(self.buffer) };
    }
}
