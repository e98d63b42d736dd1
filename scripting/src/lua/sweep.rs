//! Collecting garbage between runs, a step at a time, and giving its pages back to the system.
//!
//! Lua's collector works only while Lua allocates, so what the last script left would stay for ever.

use std::cell::Cell;
use std::ffi::c_int;

use mlua_sys as ffi;

use super::{Lua, Stack};

/// An interpreter that is smaller than this has too little garbage to be worth a sweep.
const SWEPT_BYTES_MIN: usize = 1 << 20;
/// The collector's work in one step, as the kilobytes of allocation that would have caused it.
const STEP_KILOBYTES: c_int = 16;
/// Each cycle only halves Lua's table of strings and its buffer, so one that frees this much is
/// followed by another.
const WORTHWHILE_BYTES_MIN: usize = 64 << 10;

#[derive(Default)]
pub(super) struct Sweep {
    /// Something may have become garbage since the last sweep began.
    is_due: Cell<bool>,
    /// How many cycles of the collector the present sweep may still take. Scripts that keep making
    /// garbage cannot prolong it for ever.
    cycles_left: Cell<u8>,
    /// What was in use at the end of its last cycle.
    last_used_bytes: Cell<Option<usize>>,
}

impl Stack<'_> {
    /// Notes that something may have become garbage.
    #[inline]
    pub(crate) fn expect_garbage(&self) {
        self.shared.sweep.is_due.set(true);
    }

    /// Returns whether the step has ended a cycle.
    fn step_collector(&mut self) -> bool {
        // SAFETY: there are no finalisers, so this runs no Lua code.
        unsafe { ffi::lua_gc(self.state, ffi::LUA_GCSTEP, STEP_KILOBYTES) != 0 }
    }
}

impl Lua {
    /// One short step of a sweep. Returns whether there is more to do.
    pub(crate) fn sweep_some(&self) -> bool {
        const CYCLES_MAX: u8 = 16;
        if self.run().is_running() {
            return false;
        }
        self.with_stack(|lua| {
            let (sweep, heap) = (&lua.shared.sweep, &lua.shared.heap);
            if sweep.cycles_left.get() == 0 {
                if !sweep.is_due.take() || heap.used_bytes.get() < SWEPT_BYTES_MIN {
                    heap.return_free_pages();
                    return false;
                }
                crate::script::forget_arguments(lua);
                sweep.cycles_left.set(CYCLES_MAX);
                sweep.last_used_bytes.set(None);
            }
            if !lua.step_collector() {
                return true;
            }
            // The first cycle may have begun long ago, so there is always a second.
            let used_bytes = heap.used_bytes.get();
            let before = sweep.last_used_bytes.replace(Some(used_bytes));
            let was_worthwhile = before.is_none_or(|it| it >= used_bytes + WORTHWHILE_BYTES_MIN);
            sweep.cycles_left.update(|left| if was_worthwhile { left - 1 } else { 0 });
            if sweep.cycles_left.get() > 0 {
                return true;
            }
            lua.shared.live_bytes.set(used_bytes);
            heap.return_free_pages();
            false
        })
    }
}
