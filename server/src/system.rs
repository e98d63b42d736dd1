//! What the operating system says of this process, and lets it have.

use std::ffi::OsStr;
use std::path::{Path, PathBuf};
use std::sync::LazyLock;
use std::time::Duration;
use std::{env, fs};

use nix::sys::resource::{Resource, UsageWho, getrlimit, getrusage, setrlimit};
use nix::sys::time::TimeVal;
use nix::sys::utsname::uname;
use nix::time::ClockId;
use nix::unistd::{SysconfVar, sysconf};

/// Descriptors for listeners, logs and dumps.
const RESERVED_DESCRIPTORS: u64 = 32;

/// Raises the limit on open files for `maxclients`, and returns how many of them fit.
pub(crate) fn make_room_for_clients(config: &config::Config) -> usize {
    // Each I/O thread may have a ring.
    let (wanted, reserved) =
        (config.maxclients, RESERVED_DESCRIPTORS + config.io_threads as u64 - 1);
    let needed = wanted as u64 + reserved;
    let Ok((soft, hard)) = getrlimit(Resource::RLIMIT_NOFILE) else { return wanted };
    let raise = |limit: u64| setrlimit(Resource::RLIMIT_NOFILE, limit, limit.max(hard)).is_ok();
    let limit = [needed, needed.min(hard)].into_iter().find(|&limit| limit <= soft || raise(limit));
    limit.unwrap_or(soft).saturating_sub(reserved) as usize
}

/// The kernel's name and release, and the machine.
pub(crate) fn description() -> &'static str {
    static TEXT: LazyLock<String> = LazyLock::new(|| {
        let parts =
            uname().map(|it| [it.sysname(), it.release(), it.machine()].join(OsStr::new(" ")));
        parts.unwrap_or_default().to_string_lossy().into_owned()
    });
    &TEXT
}

/// The program's file, as it was when this was first asked.
pub(crate) fn executable() -> &'static Path {
    static PATH: LazyLock<PathBuf> = LazyLock::new(|| env::current_exe().unwrap_or_default());
    &PATH
}

fn page_bytes() -> usize {
    sysconf(SysconfVar::PAGE_SIZE).ok().flatten().unwrap_or(4096) as usize
}

pub(crate) fn total_memory_bytes() -> u64 {
    #[allow(unsafe_code)]
    // SAFETY: `sysconf` takes a number and touches no memory of ours.
    static PAGES: LazyLock<libc::c_long> =
        LazyLock::new(|| unsafe { libc::sysconf(libc::_SC_PHYS_PAGES) });
    (*PAGES).max(0) as u64 * page_bytes() as u64
}

/// The memory that the process occupies. Without `/proc`, it is the most that it ever has.
pub(crate) fn resident_bytes() -> usize {
    let pages = fs::read_to_string("/proc/self/statm")
        .ok()
        .and_then(|text| text.split(' ').nth(1)?.parse::<usize>().ok());
    let peak = || getrusage(UsageWho::RUSAGE_SELF).map_or(0, |usage| usage.max_rss() as usize);
    pages.map_or_else(peak, |pages| pages * page_bytes())
}

/// System and user time, under the endings that `INFO` gives their names.
pub(crate) fn cpu_seconds() -> impl Iterator<Item = (&'static str, (f64, f64))> {
    let seconds = |time: TimeVal| time.tv_sec() as f64 + time.tv_usec() as f64 / 1e6;
    let users = [
        ("", UsageWho::RUSAGE_SELF),
        ("_children", UsageWho::RUSAGE_CHILDREN),
        #[cfg(target_os = "linux")]
        ("_main_thread", UsageWho::RUSAGE_THREAD),
    ];
    users.into_iter().filter_map(move |(ending, who)| {
        let usage = getrusage(who).ok()?;
        Some((ending, (seconds(usage.system_time()), seconds(usage.user_time()))))
    })
}

pub(crate) fn thread_cpu_ns() -> u64 {
    let time = ClockId::CLOCK_THREAD_CPUTIME_ID.now();
    time.map_or(0, |time| Duration::from(time).as_nanos() as u64)
}

pub(crate) fn forbid_huge_pages(are_forbidden: bool) {
    #[cfg(target_os = "linux")]
    let _ = nix::sys::prctl::set_thp_disable(are_forbidden);
    #[cfg(not(target_os = "linux"))]
    let _ = are_forbidden;
}
