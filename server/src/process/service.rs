//! Running as a service: detached from the terminal, or under a manager that wants to be told.

use std::fs::File;
use std::{env, io, process};

use config::Supervised;
use nix::sys::signal::{Signal, raise};
use nix::unistd::{self, ForkResult};
use sd_notify::NotifyState;

use crate::log::Log;

/// Names the socket on which systemd listens.
const NOTIFY_SOCKET: &str = "NOTIFY_SOCKET";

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
    Systemd,
}

impl Supervisor {
    pub(super) fn find(wanted: Supervised, log: &Log) -> Self {
        match (wanted, env::var_os("UPSTART_JOB"), env::var_os(NOTIFY_SOCKET)) {
            (Supervised::Upstart | Supervised::Auto, Some(_), _) => Self::Upstart,
            (Supervised::Systemd | Supervised::Auto, _, Some(_)) => Self::Systemd,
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
            Self::Systemd => "systemd",
        }
    }

    pub(super) fn report_loading(&self, log: &Log) {
        self.tell_systemd(&[NotifyState::Status("Redis is loading...")], log);
    }

    pub(super) fn report_ready(&self, log: &Log) {
        // Upstart takes a process that stops itself for one that is ready, and continues it.
        if let Self::Upstart = self {
            let _ = raise(Signal::SIGSTOP);
        }
        self.tell_systemd(
            &[NotifyState::Status("Ready to accept connections"), NotifyState::Ready],
            log,
        );
    }

    pub(super) fn report_stopping(&self, log: &Log) {
        self.tell_systemd(&[NotifyState::Stopping], log);
    }

    fn tell_systemd(&self, states: &[NotifyState<'_>], log: &Log) {
        if let Self::Systemd = self
            && let Err(error) = notify(states)
        {
            log.warning(format_args!("Cannot tell systemd of the server's state: {error}"));
        }
    }
}

fn notify(states: &[NotifyState<'_>]) -> io::Result<()> {
    // A name that starts with `@` is an abstract socket, which the library would take for a path.
    #[cfg(target_os = "linux")]
    if let [b'@', name @ ..] = env::var_os(NOTIFY_SOCKET).unwrap_or_default().as_encoded_bytes() {
        use std::os::linux::net::SocketAddrExt;
        use std::os::unix::net::{SocketAddr, UnixDatagram};

        let message: String = states.iter().map(|state| format!("{state}\n")).collect();
        let address = SocketAddr::from_abstract_name(name)?;
        return UnixDatagram::unbound()?.send_to_addr(message.as_bytes(), &address).map(drop);
    }
    sd_notify::notify(states)
}
