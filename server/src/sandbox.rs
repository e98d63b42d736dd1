//! Living under a seccomp filter, such as systemd's `SystemCallFilter`, which may answer a system
//! call by killing the process. Under one, a call that the server can do without is not made.

use std::fs;
use std::os::fd::AsFd;
use std::os::unix::net::UnixDatagram;
use std::sync::atomic::{AtomicBool, Ordering};

use nix::sys::wait::{WaitStatus, waitpid};
use nix::unistd::{ForkResult, fork};

/// A filter is the whole process's, so this is not a part of a server.
static FILTER_SPARES_RING: AtomicBool = AtomicBool::new(false);

/// Where Linux's `/proc` is hidden, it has to be assumed.
pub(crate) fn is_filtered() -> bool {
    let Ok(status) = fs::read_to_string("/proc/self/status") else {
        return cfg!(target_os = "linux");
    };
    status.lines().any(|line| line.strip_prefix("Seccomp:").is_some_and(|mode| mode.trim() != "0"))
}

/// Whether a file that is replaced can be given back to its owner.
pub(crate) fn ownership() -> config::Ownership {
    if is_filtered() { config::Ownership::Take } else { config::Ownership::Keep }
}

/// Whether it is safe to ask for io_uring, which may still be refused.
pub(crate) fn may_ask_for_ring() -> bool {
    FILTER_SPARES_RING.load(Ordering::Relaxed) || !is_filtered()
}

/// Lets a child find out what the filter does about io_uring. It must be called before any thread
/// is started.
#[allow(unsafe_code)]
pub(crate) fn try_ring_in_child() {
    if !is_filtered() {
        return;
    }
    // SAFETY: the process has one thread, so the child may do all that the parent could.
    match unsafe { fork() } {
        Ok(ForkResult::Child) => {
            // Its death is no crash, and should leave no core file.
            #[cfg(target_os = "linux")]
            let _ = nix::sys::prctl::set_dumpable(false);
            if let (Ok(mut ring), Ok((socket, _peer))) = (ae::Ring::new(), UnixDatagram::pair()) {
                ring.run([ae::Transfer::Send(socket.as_fd(), b"?")]);
            }
            // SAFETY: `_exit` takes no pointers, and runs none of the parent's handlers.
            unsafe { libc::_exit(0) }
        }
        Ok(ForkResult::Parent { child }) => {
            let has_lived = matches!(waitpid(child, None), Ok(WaitStatus::Exited(_, 0)));
            FILTER_SPARES_RING.store(has_lived, Ordering::Relaxed);
        }
        Err(_) => {}
    }
}
