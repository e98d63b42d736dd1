//! Running as a service: detached from the terminal, or under a manager that wants to be told.

use std::ffi::OsStr;
use std::fs::File;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::{env, io, process};

use nix::sys::signal::{Signal, raise};
use nix::unistd::{self, ForkResult};

use crate::log::Log;
use config::Supervised;

/// Goes on in a child that has no terminal. It must be called before any thread is started.
pub(super) fn daemonize() -> io::Result<()> {
    #[allow(unsafe_code)]
    // SAFETY: the process has one thread, so the child may do all that the parent could.
    if let ForkResult::Parent { .. } = unsafe { unistd::fork() }? {
        process::exit(0);
    }
    unistd::setsid()?;
    let null = File::options().read(true).write(true).open("/dev/null")?;
    unistd::dup2_stdin(&null)?;
    unistd::dup2_stdout(&null)?;
    Ok(unistd::dup2_stderr(&null)?)
}

/// The service manager that started this process.
#[derive(Debug, Default)]
pub(crate) enum Supervisor {
    #[default]
    None,
    Upstart,
    Systemd(SocketAddr),
}

fn socket_address(name: &OsStr) -> io::Result<SocketAddr> {
    match name.as_bytes() {
        #[cfg(target_os = "linux")]
        [b'@', name @ ..] => {
            <SocketAddr as std::os::linux::net::SocketAddrExt>::from_abstract_name(name)
        }
        _ => SocketAddr::from_pathname(name),
    }
}

impl Supervisor {
    pub(super) fn find(wanted: Supervised, log: &Log) -> Self {
        let systemd = env::var_os("NOTIFY_SOCKET").and_then(|name| socket_address(&name).ok());
        match (wanted, env::var_os("UPSTART_JOB"), systemd) {
            (Supervised::Upstart | Supervised::Auto, Some(_), _) => Self::Upstart,
            (Supervised::Systemd | Supervised::Auto, _, Some(address)) => Self::Systemd(address),
            (Supervised::No | Supervised::Auto, ..) => Self::None,
            _ => {
                log.warning(format_args!(
                    "{wanted} supervision requested, but its variable is not in the environment."
                ));
                Self::None
            }
        }
    }

    pub(crate) fn name(&self) -> &'static str {
        match self {
            Self::None => "no",
            Self::Upstart => "upstart",
            Self::Systemd(_) => "systemd",
        }
    }

    pub(super) fn report_ready(&self, log: &Log) {
        // Upstart takes a process that stops itself for one that is ready, and continues it.
        if let Self::Upstart = self {
            let _ = raise(Signal::SIGSTOP);
        }
        self.tell("STATUS=Ready to accept connections\nREADY=1\n", log);
    }

    /// Sends systemd lines of `NAME=value`.
    pub(super) fn tell(&self, state: &str, log: &Log) {
        if let Self::Systemd(address) = self
            && let Err(error) = UnixDatagram::unbound()
                .and_then(|socket| socket.send_to_addr(state.as_bytes(), address))
        {
            log.warning(format_args!("Cannot tell systemd of the server's state: {error}"));
        }
    }
}
