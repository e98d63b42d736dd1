//! The system calls of a snapshot: a child process, a page shared with it, and early write-back.
#![allow(unsafe_code)]

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::fd::RawFd;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::ptr::{self, NonNull};
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicI32, AtomicU64};

/// What a child tells the server. All zeros is its first state.
pub(crate) struct Report {
    pub(crate) keys_done: AtomicU64,
    pub(crate) copied_bytes: AtomicU64,
    pub(crate) copied_bytes_peak: AtomicU64,
    pub(crate) measured_at_ms: AtomicU64,
    is_done: AtomicBool,
    error_number: AtomicI32,
}

/// A [`Report`] in memory that stays shared across a fork.
struct SharedReport(NonNull<Report>);

// SAFETY: this owns its mapping, which belongs to no thread and holds only atomics.
unsafe impl Send for SharedReport {}

impl SharedReport {
    fn new() -> io::Result<Self> {
        let (access, kind) =
            (libc::PROT_READ | libc::PROT_WRITE, libc::MAP_SHARED | libc::MAP_ANON);
        // SAFETY: a new anonymous mapping, at an address of the kernel's choice, touches nothing.
        let page = unsafe { libc::mmap(ptr::null_mut(), size_of::<Report>(), access, kind, -1, 0) };
        let page = NonNull::new(page.cast()).filter(|_| page != libc::MAP_FAILED);
        page.map(Self).ok_or_else(io::Error::last_os_error)
    }

    fn get(&self) -> &Report {
        // SAFETY: the mapping is aligned to a page and lives as long as `self`. It starts as zeros,
        // which is a valid `Report`, and both processes change it only through atomics.
        unsafe { self.0.as_ref() }
    }
}

impl Drop for SharedReport {
    fn drop(&mut self) {
        // SAFETY: this is the mapping that `new` made, and no borrow of it outlives `self`.
        unsafe { libc::munmap(self.0.as_ptr().cast(), size_of::<Report>()) };
    }
}

/// How a child ended.
pub(crate) enum Exit {
    Done,
    Failed(io::Error),
    Signal(i32),
}

/// A copy of this process that does one piece of work. Dropping it kills it.
pub(crate) struct Child {
    id: libc::pid_t,
    report: SharedReport,
    has_ended: bool,
}

impl Child {
    /// Runs `work` in a child that has only the `kept` descriptors and the standard ones open.
    ///
    /// The server's other threads do not exist in the child, so `work` must take no lock that one
    /// of them might have held. It may allocate, which this thread does from pages of its own.
    pub(crate) fn fork(
        kept: &[RawFd],
        work: impl FnOnce(&Report) -> io::Result<()>,
    ) -> io::Result<Self> {
        let (report, parent_id) = (SharedReport::new()?, std::process::id());
        // SAFETY: the child stays inside the match arm below. It reads data that only this thread
        // changes, and leaves by `_exit`, which runs no destructor and no exit handler.
        match unsafe { libc::fork() } {
            -1 => Err(io::Error::last_os_error()),
            0 => {
                detach(kept, parent_id);
                let (report, mut status) = (report.get(), 1);
                match catch_unwind(AssertUnwindSafe(|| work(report))) {
                    Ok(Ok(())) => {
                        report.is_done.store(true, SeqCst);
                        status = 0;
                    }
                    Ok(Err(error)) => {
                        report.error_number.store(error.raw_os_error().unwrap_or(0), SeqCst);
                    }
                    Err(_panic) => {}
                }
                // SAFETY: `_exit` has no precondition.
                unsafe { libc::_exit(status) }
            }
            id => Ok(Self { id, report, has_ended: false }),
        }
    }

    pub(crate) fn id(&self) -> u32 {
        self.id as u32
    }

    pub(crate) fn report(&self) -> &Report {
        self.report.get()
    }

    /// The report, not the exit status, says whether the work was done: a program that embeds the
    /// server may have collected the status first.
    pub(crate) fn try_wait(&mut self) -> Option<Exit> {
        let mut status = 0;
        // SAFETY: `status` is valid for the write.
        if !self.has_ended && unsafe { libc::waitpid(self.id, &mut status, libc::WNOHANG) } == 0 {
            return None;
        }
        self.has_ended = true;
        Some(match self.report().error_number.load(SeqCst) {
            _ if self.report().is_done.load(SeqCst) => Exit::Done,
            0 if libc::WIFSIGNALED(status) => Exit::Signal(libc::WTERMSIG(status)),
            0 => Exit::Failed(io::Error::other("the child process gave up")),
            number => Exit::Failed(io::Error::from_raw_os_error(number)),
        })
    }
}

impl Drop for Child {
    fn drop(&mut self) {
        if self.try_wait().is_none() {
            // SAFETY: the child has not been collected, so the id is still its own. `waitpid`
            // accepts a null status.
            unsafe {
                libc::kill(self.id, libc::SIGKILL);
                while libc::waitpid(self.id, ptr::null_mut(), 0) == -1
                    && io::Error::last_os_error().kind() == io::ErrorKind::Interrupted
                {
                }
            }
        }
    }
}

/// Lets go of the server's sockets and locks, so that a client that is closed sees it, and a new
/// server can start while this child is still dying.
fn detach(kept: &[RawFd], parent_id: u32) {
    let mut kept = kept.to_vec();
    kept.sort_unstable();
    let mut first = libc::STDERR_FILENO + 1;
    for descriptor in kept {
        close_all(first..descriptor);
        first = first.max(descriptor + 1);
    }
    close_all(first..RawFd::MAX);
    // SAFETY: these calls take no pointers, and change only this child.
    unsafe {
        libc::signal(libc::SIGTERM, libc::SIG_DFL);
        libc::signal(libc::SIGINT, libc::SIG_DFL);
        // Only the server can give the file its name, so without it the work is useless.
        #[cfg(target_os = "linux")]
        libc::prctl(libc::PR_SET_PDEATHSIG, libc::SIGKILL as libc::c_ulong);
        if libc::getppid() as u32 != parent_id {
            libc::_exit(1);
        }
    }
}

fn close_all(descriptors: Range<RawFd>) {
    let Range { start, end } = descriptors;
    // SAFETY: the values that own these descriptors are never used or dropped in the child.
    unsafe {
        #[cfg(target_os = "linux")]
        if start >= end || libc::syscall(libc::SYS_close_range, start, end - 1, 0) == 0 {
            return;
        }
        let limit = libc::sysconf(libc::_SC_OPEN_MAX).clamp(1024, 1 << 20) as RawFd;
        for descriptor in start..end.min(limit) {
            libc::close(descriptor);
        }
    }
}

/// Asks the disk to start on `fresh`, and waits until it has taken the first `awaited_len` bytes.
#[cfg(target_os = "linux")]
pub(crate) fn write_back(file: &File, fresh: Range<u64>, awaited_len: u64) -> io::Result<()> {
    let request = |range: Range<u64>, flags| {
        let descriptor = std::os::fd::AsRawFd::as_raw_fd(file);
        let (start, len) = (range.start as _, (range.end - range.start) as _);
        // SAFETY: the descriptor is open, and the call takes no pointers.
        if len == 0 || unsafe { libc::sync_file_range(descriptor, start, len, flags) } == 0 {
            return Ok(());
        }
        // A failure of the disk is reported only once, so it must not be dropped here.
        match io::Error::last_os_error() {
            error if error.kind() == io::ErrorKind::Unsupported => Ok(()),
            error => Err(error),
        }
    };
    request(fresh, libc::SYNC_FILE_RANGE_WRITE)?;
    request(0..awaited_len, libc::SYNC_FILE_RANGE_WAIT_BEFORE)
}

/// Other systems can only sync the whole file.
#[cfg(not(target_os = "linux"))]
pub(crate) fn write_back(file: &File, _fresh: Range<u64>, _awaited_len: u64) -> io::Result<()> {
    file.sync_data()
}

/// Lowers the calling thread's priority, so that where cores are few, clients come first.
pub(crate) fn yield_to_main_thread() {
    // Elsewhere a priority is the whole process's.
    #[cfg(target_os = "linux")]
    // SAFETY: `nice` takes no pointers, and on Linux changes only this thread.
    unsafe {
        libc::nice(5)
    };
}
