//! Rust functions that Lua calls: their arguments, their errors, and the way in and out.

use std::borrow::Cow;
use std::ffi::{CStr, c_char, c_int};
use std::mem;

use mlua_sys as ffi;

use super::state::Shared;
use super::{Index, Stack, Value};

/// How many values a function returns, from the top of its stack.
pub(crate) type Results = Result<c_int, Fault>;

/// The error that a function has Lua raise.
#[derive(Debug)]
pub(crate) enum Fault {
    /// A message, after the place of the call.
    Message(Cow<'static, str>),
    /// A message alone.
    Bare(&'static str),
    /// A complaint about an argument, in Lua's words.
    Argument(Index, Cow<'static, str>),
    /// The value on top of the stack.
    Pushed,
}

impl Fault {
    pub(crate) const MEMORY: Self = Self::Bare("not enough memory");

    pub(crate) fn message(text: impl Into<Cow<'static, str>>) -> Self {
        Self::Message(text.into())
    }

    pub(crate) fn argument(index: Index, text: impl Into<Cow<'static, str>>) -> Self {
        Self::Argument(index, text.into())
    }
}

/// A function that is running.
pub(crate) struct Frame {
    /// The chunk's name, as in `@user_script`.
    pub(crate) source: String,
    /// Negative in a function that is not written in Lua.
    pub(crate) line: c_int,
    short_source: String,
    name: Option<String>,
    is_method: bool,
}

/// Runs `function` on the stack that Lua has prepared. If it returns `None`, its error is on top of
/// the stack.
///
/// # Safety
/// Lua has just called the caller, on `state`, and there are `free` places.
#[inline]
unsafe fn enter<T>(
    state: *mut ffi::lua_State,
    free: c_int,
    function: impl FnOnce(&mut Stack<'_>) -> Result<T, Fault>,
) -> Option<T> {
    // SAFETY: Lua waits for this call, and the heap is told not to refuse before the stack is used.
    let mut stack = unsafe { Stack::new(state, Shared::of(state), free) };
    stack.shared.heap.may_refuse.set(false);
    let outcome = function(&mut stack).and_then(|result| stack.check_memory().map(|()| result));
    let result = outcome.map_err(|fault| stack.push_fault(fault)).ok();
    stack.shared.heap.may_refuse.set(true);
    result
}

/// A function item has no bytes, so a C function can be made for it from its type alone.
///
/// # Safety
/// A value of `F` has existed. Each method that makes such a C function takes one to prove it.
#[inline]
unsafe fn conjure<F: Copy>() -> F {
    const { assert!(size_of::<F>() == 0, "a function for Lua captures nothing") };
    // SAFETY: the type has no bytes, and this is a copy of the value that existed.
    unsafe { mem::zeroed() }
}

unsafe extern "C-unwind" fn plain<F>(state: *mut ffi::lua_State) -> c_int
where
    F: Fn(&mut Stack<'_>) -> Results + Copy,
{
    // SAFETY: Lua is the caller, and our maker had an `F`. The error is raised from this frame,
    // which owns nothing.
    unsafe {
        let checked = |stack: &mut Stack<'_>| {
            stack.is_of_function = true;
            conjure::<F>()(stack).inspect(|count| assert!((0..=stack.top()).contains(count)))
        };
        enter(state, ffi::LUA_MINSTACK, checked).unwrap_or_else(|| ffi::lua_error(state))
    }
}

/// Runs the C function in the upvalue within this very call, so that its errors name the same
/// function and line as if it were not wrapped.
unsafe extern "C-unwind" fn guarded<F>(state: *mut ffi::lua_State) -> c_int
where
    F: Fn(&mut Stack<'_>) -> Result<(), Fault> + Copy,
{
    // SAFETY: as in `plain`, and `wrap` stored a C function that reads no upvalue of its own. It
    // finds the stack as Lua left it. Errors are raised through this frame, which owns nothing.
    unsafe {
        let before = |stack: &mut Stack<'_>| {
            conjure::<F>()(stack).map(|()| stack.truncate(stack.argument_count()))
        };
        enter(state, ffi::LUA_MINSTACK, before).unwrap_or_else(|| ffi::lua_error(state));
        ffi::lua_tocfunction(state, ffi::lua_upvalueindex(1)).map_or(0, |original| original(state))
    }
}

unsafe extern "C-unwind" fn surrounded<Before, After>(state: *mut ffi::lua_State) -> c_int
where
    Before: Fn(&mut Stack<'_>) -> Result<(), Fault> + Copy,
    After: Fn(&mut Stack<'_>, c_int) -> Results + Copy,
{
    // SAFETY: as in `guarded`. The results may have used up the room, so none is claimed.
    unsafe {
        let count = guarded::<Before>(state);
        let after = |stack: &mut Stack<'_>| {
            conjure::<After>()(stack, count)
                .inspect(|count| assert!((0..=stack.top()).contains(count)))
        };
        enter(state, 0, after).unwrap_or_else(|| ffi::lua_error(state))
    }
}

unsafe extern "C-unwind" fn hook<F>(state: *mut ffi::lua_State, _: *mut ffi::lua_Debug)
where
    F: Fn(&mut Stack<'_>) -> Result<(), Fault> + Copy,
{
    // SAFETY: as in `plain`: Lua gives a hook as much room as a function.
    unsafe {
        enter(state, ffi::LUA_MINSTACK, conjure::<F>()).unwrap_or_else(|| ffi::lua_error(state))
    }
}

impl<'a> Stack<'a> {
    pub(crate) fn push_function<F: Fn(&mut Stack<'_>) -> Results + Copy>(&mut self, _: F) {
        self.push_c_function(plain::<F>, 0);
    }

    /// Replaces the value on top with a function that has it as its upvalue.
    pub(crate) fn push_closure<F: Fn(&mut Stack<'_>) -> Results + Copy>(&mut self, _: F) {
        self.push_c_function(plain::<F>, 1);
    }

    /// Replaces so many values with a function of this folder's that has them as its upvalues.
    pub(super) fn push_c_function(&mut self, function: ffi::lua_CFunction, upvalues: c_int) {
        self.shrink(upvalues);
        self.grow();
        // SAFETY: `shrink` found the values, and `grow` made room.
        unsafe { ffi::lua_pushcclosure(self.state, function, upvalues) }
    }

    pub(crate) fn set_function<F>(&mut self, table: Index, name: &str, function: F)
    where
        F: Fn(&mut Stack<'_>) -> Results + Copy,
    {
        self.set_field(table, name, |stack| stack.push_function(function));
    }

    /// Has `F` check or change the arguments of one of Lua's own functions.
    pub(crate) fn guard<F>(&mut self, table: Index, name: &str, _: F)
    where
        F: Fn(&mut Stack<'_>) -> Result<(), Fault> + Copy,
    {
        self.wrap(table, name, guarded::<F>);
    }

    /// Like [`guard`](Self::guard), and has `After` see or change the results.
    pub(crate) fn surround<Before, After>(&mut self, table: Index, name: &str, _: Before, _: After)
    where
        Before: Fn(&mut Stack<'_>) -> Result<(), Fault> + Copy,
        After: Fn(&mut Stack<'_>, c_int) -> Results + Copy,
    {
        self.wrap(table, name, surrounded::<Before, After>);
    }

    fn wrap(&mut self, table: Index, name: &str, wrapper: ffi::lua_CFunction) {
        self.push_string(name);
        self.get_field(table, name);
        assert!(self.reserve(1));
        // SAFETY: there is a value on top, and room for the upvalue that it must not have.
        unsafe {
            assert!(ffi::lua_iscfunction(self.state, -1) != 0, "{name} is not Lua's own");
            assert!(ffi::lua_getupvalue(self.state, -1, 1).is_null(), "{name} has an upvalue");
        }
        self.push_c_function(wrapper, 1);
        self.set_entry(table);
    }

    /// Has this thread, and those that it makes, call `F` after every so many instructions.
    pub(crate) fn set_hook<F>(&mut self, instructions: c_int, _: F)
    where
        F: Fn(&mut Stack<'_>) -> Result<(), Fault> + Copy,
    {
        // SAFETY: this only sets fields of the thread.
        unsafe { ffi::lua_sethook(self.state, Some(hook::<F>), ffi::LUA_MASKCOUNT, instructions) };
    }

    /// The function so many calls up; 0 is the running one.
    #[cold]
    pub(crate) fn frame(&self, level: c_int) -> Option<Frame> {
        // SAFETY: the record is plain data, for which zeros will do. Lua fills it with C strings, or
        // null for no name, that live while the function runs.
        unsafe {
            let mut record: ffi::lua_Debug = mem::zeroed();
            (ffi::lua_getstack(self.state, level, &mut record) != 0).then_some(())?;
            ffi::lua_getinfo(self.state, c"nSl".as_ptr(), &mut record);
            let text = |text: *const c_char| {
                (!text.is_null()).then(|| CStr::from_ptr(text).to_string_lossy().into_owned())
            };
            Some(Frame {
                source: text(record.source)?,
                line: record.currentline,
                short_source: text(record.short_src.as_ptr())?,
                name: text(record.name),
                is_method: text(record.namewhat).is_some_and(|kind| kind == "method"),
            })
        }
    }

    #[inline]
    fn check_memory(&mut self) -> Result<(), Fault> {
        if self.has_memory_for(0) {
            return Ok(());
        }
        self.collect();
        // `pcall` may have more results than leave room for a message. The next allocation fails then.
        if self.reserve(1) { self.need_memory(0) } else { Ok(()) }
    }

    /// Fails if the interpreter and a buffer of `extra_bytes` are over the limit together.
    #[inline]
    pub(crate) fn need_memory(&self, extra_bytes: usize) -> Result<(), Fault> {
        if self.has_memory_for(extra_bytes) {
            return Ok(());
        }
        self.shared.heap.has_refused.set(true);
        Err(Fault::MEMORY)
    }

    /// Fails if `bytes` alone are over the limit.
    pub(crate) fn need_to_fit(&self, bytes: usize) -> Result<(), Fault> {
        self.need_memory(bytes.saturating_sub(self.shared.heap.used_bytes.get()))
    }

    #[cold]
    fn push_fault(&mut self, fault: Fault) {
        let place = match self.frame(1).filter(|caller| caller.line > 0) {
            Some(caller) => format!("{}:{}: ", caller.short_source, caller.line),
            None => String::new(),
        };
        let message = match fault {
            Fault::Pushed => return assert!(self.top() > 0),
            Fault::Bare(text) => text.to_owned(),
            Fault::Message(text) => place + &text,
            Fault::Argument(index, text) => {
                let (name, is_method) =
                    self.frame(0).map_or((None, false), |own| (own.name, own.is_method));
                let (index, name) =
                    (index - Index::from(is_method), name.as_deref().unwrap_or("?"));
                format!("{place}bad argument #{index} to '{name}' ({text})")
            }
        };
        self.truncate(self.argument_count());
        self.push_string(message);
    }

    #[cold]
    pub(crate) fn wrong_type(&self, index: Index, expected: &str) -> Fault {
        let found =
            if index > self.argument_count() { "no value" } else { self.get(index).type_name() };
        Fault::argument(index, format!("{expected} expected, got {found}"))
    }

    /// An argument that is a string, or a number as its text.
    pub(crate) fn text_argument(&mut self, index: Index) -> Option<&'a [u8]> {
        self.coerce_to_string(index);
        if let Value::String(bytes) = self.argument(index) { Some(bytes) } else { None }
    }

    pub(crate) fn string_argument(&mut self, index: Index) -> Result<&'a [u8], Fault> {
        self.text_argument(index).ok_or_else(|| self.wrong_type(index, "string"))
    }

    #[inline]
    pub(crate) fn number_argument(&self, index: Index) -> Result<f64, Fault> {
        let number = (index <= self.argument_count()).then(|| self.to_number(index));
        number.flatten().ok_or_else(|| self.wrong_type(index, "number"))
    }

    pub(crate) fn integer_argument(&self, index: Index) -> Result<i64, Fault> {
        self.number_argument(index).map(|_| self.to_integer(index))
    }

    /// `None` for an argument that is nil or was not given.
    pub(crate) fn optional_integer(&self, index: Index) -> Result<Option<i64>, Fault> {
        (self.argument(index) != Value::Nil).then(|| self.integer_argument(index)).transpose()
    }
}
