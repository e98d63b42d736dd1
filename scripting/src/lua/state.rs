//! One interpreter: opening and closing it, its garbage collector, and the host that it borrows for
//! a run.

use std::cell::Cell;
use std::ffi::{c_int, c_void};
use std::mem;
use std::ptr::{self, NonNull};
use std::rc::Rc;

use mlua_sys as ffi;

use super::Stack;
use super::heap::Heap;
use super::sweep::Sweep;
use crate::Host;
use crate::run::Run;

/// Garbage that may be left for the collector's own pace after a run, beyond what was live.
const GARBAGE_BYTES_MAX: usize = 8 << 20;
/// Lua's defaults, in percent.
const COLLECTOR_PACE: c_int = 200;

/// A place in the registry, which keeps a value alive and out of the reach of scripts.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Slot(pub(super) c_int);

/// What every thread of an interpreter can find, as its allocator's argument.
#[derive(Default)]
pub(super) struct Shared {
    pub(super) heap: Heap,
    /// Set only inside `Lua::with_host`, and taken out while it is in use.
    host: Cell<Option<NonNull<dyn Host>>>,
    pub(super) run: Run,
    /// What was in use after the last full collection.
    pub(super) live_bytes: Cell<usize>,
    pub(super) sweep: Sweep,
}

pub(crate) struct Lua {
    state: NonNull<ffi::lua_State>,
    /// Lua points at it too, which a `Box` would not allow.
    shared: Rc<Shared>,
}

unsafe extern "C" fn allocate(
    shared: *mut c_void,
    block: *mut c_void,
    old_len: usize,
    new_len: usize,
) -> *mut c_void {
    // SAFETY: `shared` outlives the state, and Lua passes each block with its own length.
    unsafe { (*shared.cast::<Shared>()).heap.resize(block.cast(), old_len, new_len).cast() }
}

impl Lua {
    /// An interpreter with Lua's base, coroutine, table, string and math libraries, unguarded.
    pub(crate) fn new() -> Self {
        let shared = Rc::<Shared>::default();
        // SAFETY: `shared` is dropped after the state, and is never borrowed mutably.
        // Opening a library can fail only for want of
        // memory, which the heap does not refuse here.
        let state = unsafe {
            let state = ffi::lua_newstate(allocate, Rc::as_ptr(&shared).cast_mut().cast());
            let state = NonNull::new(state).expect("the heap aborts rather than fail");
            for open in
                [ffi::luaopen_base, ffi::luaopen_table, ffi::luaopen_string, ffi::luaopen_math]
            {
                ffi::lua_pushcclosure(state.as_ptr(), open, 0);
                ffi::lua_call(state.as_ptr(), 0, 0);
            }
            state
        };
        let lua = Self { state, shared };
        lua.with_stack(|stack| stack.replace_protected_calls());
        lua.set_limit(crate::MEMORY_LIMIT_DEFAULT);
        lua
    }

    #[inline]
    pub(crate) fn run(&self) -> &Run {
        &self.shared.run
    }

    pub(crate) fn used_bytes(&self) -> usize {
        self.shared.heap.used_bytes.get()
    }

    pub(crate) fn limit(&self) -> usize {
        self.shared.heap.limit_bytes.get()
    }

    pub(crate) fn set_limit(&self, bytes: usize) {
        self.shared.heap.limit_bytes.set(bytes.min(isize::MAX as usize / 2));
    }

    /// Works on the main thread's stack, and then leaves it as it was.
    #[inline]
    pub(crate) fn with_stack<T>(&self, work: impl FnOnce(&mut Stack<'_>) -> T) -> T {
        // SAFETY: the state is open. This may be inside a run, but then inside Rust code, where the
        // heap does not refuse, and whose own part of the stack is below the new one.
        let mut stack = unsafe { Stack::new(self.state.as_ptr(), &self.shared, 0) };
        let result = work(&mut stack);
        stack.truncate(stack.argument_count());
        result
    }

    /// Like [`with_stack`](Self::with_stack), and lets Rust functions reach `host` meanwhile.
    #[inline]
    pub(crate) fn with_host<T>(
        &self,
        host: &mut dyn Host,
        work: impl FnOnce(&mut Stack<'_>) -> T,
    ) -> T {
        struct Loan<'a>(&'a Shared);
        impl Drop for Loan<'_> {
            fn drop(&mut self) {
                self.0.host.set(None);
            }
        }
        // SAFETY: only the lifetime changes, and `Loan` takes the pointer back before it ends.
        let host =
            unsafe { mem::transmute::<NonNull<dyn Host + '_>, NonNull<dyn Host>>(host.into()) };
        let loan = Loan(&self.shared);
        loan.0.host.set(Some(host));
        self.with_stack(work)
    }
}

impl Drop for Lua {
    fn drop(&mut self) {
        // SAFETY: every `Stack` borrows `self`, so nothing is running, and nothing follows.
        unsafe { ffi::lua_close(self.state.as_ptr()) }
    }
}

impl Shared {
    /// # Safety
    /// `state` is a thread of a [`Lua`] that lives for `'a`.
    #[inline]
    pub(super) unsafe fn of<'a>(state: *mut ffi::lua_State) -> &'a Self {
        let mut shared = ptr::null_mut();
        // SAFETY: `Lua::new` made a `Shared` the allocator's argument.
        unsafe {
            ffi::lua_getallocf(state, &mut shared);
            &*shared.cast()
        }
    }
}

impl<'a> Stack<'a> {
    /// The state of the run.
    #[inline]
    pub(crate) fn run(&self) -> &'a Run {
        &self.shared.run
    }

    #[inline]
    pub(crate) fn host<T>(&self, work: impl FnOnce(&mut dyn Host) -> T) -> T {
        let mut host = self.shared.host.take().expect("Lua runs only while it has a host");
        // SAFETY: `with_host` holds the unique borrow, and the pointer is out of its cell.
        let result = work(unsafe { host.as_mut() });
        self.shared.host.set(Some(host));
        result
    }

    /// Whether the interpreter and a buffer of `extra_bytes` are within the limit together.
    #[inline]
    pub(crate) fn has_memory_for(&self, extra_bytes: usize) -> bool {
        let heap = &self.shared.heap;
        heap.used_bytes.get().saturating_add(extra_bytes) <= heap.limit_bytes.get()
    }

    /// Collects all the garbage, and undoes what a script told the collector.
    #[cold]
    pub(crate) fn collect(&mut self) {
        // SAFETY: there are no finalisers, so this runs no Lua code.
        unsafe {
            ffi::lua_gc(self.state, ffi::LUA_GCSETPAUSE, COLLECTOR_PACE);
            ffi::lua_gc(self.state, ffi::LUA_GCSETSTEPMUL, COLLECTOR_PACE);
            ffi::lua_gc(self.state, ffi::LUA_GCCOLLECT, 0);
        }
        self.shared.heap.has_refused.set(false);
        self.shared.live_bytes.set(self.shared.heap.used_bytes.get());
    }

    /// Collects garbage after an allocation has failed. Lua 5.1 does not do that itself, so the
    /// next allocation would fail too.
    #[inline]
    pub(crate) fn recover_memory(&mut self) {
        if self.shared.heap.has_refused.get() {
            self.collect();
        }
    }

    /// Collects garbage between runs if there is much. The collector works only while Lua
    /// allocates, so it could otherwise keep that garbage for a long time.
    #[inline]
    pub(crate) fn tidy(&mut self) {
        let (heap, live_bytes) = (&self.shared.heap, self.shared.live_bytes.get());
        if heap.used_bytes.get() > 2 * live_bytes + GARBAGE_BYTES_MAX || heap.has_refused.get() {
            self.collect();
        }
    }
}
