//! One run of Lua code: its state, how it is stopped, and how the place of its error is found.

use std::cell::{Cell, OnceCell, RefCell};

use resp::{Protocol, Reply};

use crate::Host;
use crate::convert::raise;
use crate::functions::Registrations;
use crate::libraries::Random;
use crate::lua::{Fault, Index, Lua, Results, Slot, Stack};

/// This is some tens of microseconds, so asking the host costs almost nothing.
const INSTRUCTIONS_PER_CHECK: i32 = 10_000;

/// The values that the sandbox keeps in the registry.
#[derive(Clone, Copy)]
pub(crate) struct Kept {
    pub(crate) error_handler: Slot,
    /// The table behind `_G`.
    pub(crate) globals: Slot,
    /// From each read-only proxy to the table behind it.
    pub(crate) contents: Slot,
    /// Lua's own `next`.
    pub(crate) next: Slot,
    /// The names `KEYS` and `ARGV`, so that a run need not hash them.
    pub(crate) argument_names: [Slot; 2],
}

/// The buffers of `redis.call`, kept for their allocations.
#[derive(Default)]
pub(crate) struct CallBuffers {
    pub(crate) reply: Reply,
    pub(crate) numbers: Vec<u8>,
}

#[derive(Default)]
pub(crate) struct Run {
    pub(crate) kept: OnceCell<Kept>,
    is_running: Cell<bool>,
    is_stopped: Cell<bool>,
    /// What `redis.setresp` chose.
    pub(crate) protocol: Cell<Protocol>,
    /// The chunk and the line of the error that ended the run.
    pub(crate) error_place: RefCell<Option<String>>,
    /// The functions so far, while a library is being loaded.
    pub(crate) registrations: RefCell<Option<Registrations>>,
    /// A script has changed the collector's settings.
    pub(crate) has_tuned_collector: Cell<bool>,
    /// The settings of `cjson`, if the script has changed any.
    pub(crate) json_settings: Cell<Option<crate::libraries::JsonSettings>>,
    pub(crate) buffers: RefCell<CallBuffers>,
    pub(crate) random: Random,
}

impl Run {
    #[inline]
    pub(crate) fn kept(&self) -> &Kept {
        self.kept.get().expect("the sandbox is built before anything runs")
    }

    pub(crate) fn is_running(&self) -> bool {
        self.is_running.get()
    }

    #[inline]
    pub(crate) fn is_stopped(&self) -> bool {
        self.is_stopped.get()
    }
}

impl Lua {
    /// Does `work` as one run, unless another is going on.
    #[inline]
    pub(crate) fn start_run<T>(
        &self,
        host: &mut dyn Host,
        work: impl FnOnce(&mut Stack<'_>) -> T,
    ) -> Option<T> {
        let run = self.run();
        if run.is_running.replace(true) {
            return None;
        }
        run.protocol.set(Protocol::Resp2);
        run.json_settings.set(None);
        let result = self.with_host(host, |lua| {
            let result = work(lua);
            lua.truncate(lua.argument_count());
            lua.expect_garbage();
            if run.is_stopped.take() {
                watch(lua);
            }
            if run.has_tuned_collector.take() {
                lua.collect()
            } else {
                lua.tidy()
            }
            result
        });
        run.is_running.set(false);
        Some(result)
    }
}

/// Sets the hook that regularly asks the host whether this thread should stop.
pub(crate) fn watch(lua: &mut Stack) {
    lua.set_hook(INSTRUCTIONS_PER_CHECK, check_for_stop);
}

#[doc(alias("luaMaskCountHook", "lua_kill"))]
pub(crate) fn check_for_stop(lua: &mut Stack) -> Result<(), Fault> {
    let run = lua.run();
    if !run.is_stopped() && !lua.host(|host| host.should_stop()) {
        // This may be a coroutine that outlived a run that was stopped.
        watch(lua);
        return Ok(());
    }
    run.is_stopped.set(true);
    // `pcall` catches the error, so the instruction after it has to raise another.
    lua.set_hook(1, check_for_stop);
    Err(if run.registrations.borrow().is_some() {
        raise(lua, "FUNCTION LOAD timeout")
    } else {
        raise(lua, "Script killed by user with SCRIPT KILL...")
    })
}

/// Sees an uncaught error while its stack is still there, and notes where it came from.
pub(crate) fn handle_error(lua: &mut Stack) -> Results {
    let frame = lua.frame(1).filter(|frame| frame.source != "=[C]").or_else(|| lua.frame(2));
    let place = frame.map(|frame| format!("{}:{}", frame.source, frame.line));
    lua.run().error_place.replace(place);
    Ok(lua.argument_count().min(1))
}

/// Pushes the handler, and gives its index.
#[inline]
pub(crate) fn push_error_handler(lua: &mut Stack) -> Index {
    lua.push_kept(lua.run().kept().error_handler)
}
