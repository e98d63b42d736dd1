//! The report that a crash leaves in the log.
#![allow(unsafe_code)]

use std::backtrace::Backtrace;
use std::fmt::Display;
use std::sync::OnceLock;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::{env, panic, process};

use nix::sys::signal::{SaFlags, SigAction, SigHandler, SigSet, Signal, raise, sigaction};

use crate::log::Log;
use crate::{VERSION, system};

const FATAL: [Signal; 5] =
    [Signal::SIGSEGV, Signal::SIGBUS, Signal::SIGFPE, Signal::SIGILL, Signal::SIGABRT];

/// These are statics because a signal handler cannot be given arguments.
static LOG: OnceLock<Log> = OnceLock::new();
static IS_ENABLED: AtomicBool = AtomicBool::new(true);

/// `crash-log-enabled`.
pub(crate) fn enable_crash_reports(is_enabled: bool) {
    IS_ENABLED.store(is_enabled, Relaxed);
}

/// Makes a panic or a fatal signal write a report and end the process. A panic must not unwind,
/// because the data may be half changed and could then be saved in that state.
pub(super) fn report_crashes(log: Log) {
    LOG.get_or_init(|| log);
    panic::set_hook(Box::new(|panic| {
        // A message may quote the data that it was about.
        let is_hidden = LOG.get().is_some_and(Log::hides_user_data);
        match panic.location().filter(|_| is_hidden) {
            Some(location) => report(&format_args!("panicked at {location}: *redacted*")),
            None => report(panic),
        }
        handle_fatal_signals(SigHandler::SigDfl);
        process::abort();
    }));
    handle_fatal_signals(SigHandler::Handler(on_signal));
}

fn handle_fatal_signals(handler: SigHandler) {
    let action = SigAction::new(handler, SaFlags::SA_NODEFER, SigSet::empty());
    for signal in FATAL {
        // SAFETY: `on_signal` is not async-signal-safe, but it never returns to the code that it
        // interrupted. If the report faults, the default action ends the process; if it waits for a
        // lock that the crashed code held, the alarm does.
        let _ = unsafe { sigaction(signal, &action) };
    }
}

extern "C" fn on_signal(number: i32) {
    handle_fatal_signals(SigHandler::SigDfl);
    nix::unistd::alarm::set(10);
    report(&format_args!("Kermes {VERSION} crashed by signal: {number}"));
    let _ = raise(Signal::try_from(number).unwrap_or(Signal::SIGABRT));
    process::abort();
}

/// Nothing but `cause` can hold a key, a value or an argument.
fn report(cause: &dyn Display) {
    let Some(log) = LOG.get().filter(|_| IS_ENABLED.load(Relaxed)) else { return };
    log.warning("=== KERMES BUG REPORT START ===");
    log.warning(cause);
    log.warning(format_args!(
        "kermes_version={VERSION} os={} executable={} used_memory={} used_memory_rss={}",
        system::description(),
        env::current_exe().unwrap_or_default().display(),
        zmalloc::used_bytes(),
        system::resident_bytes()
    ));
    log.warning("------ STACK TRACE ------");
    for line in Backtrace::force_capture().to_string().lines() {
        log.warning(line);
    }
    log.warning("=== KERMES BUG REPORT END ===");
}
