//! The `redis-server` program: its command line, and its life from start to exit.

use std::net::IpAddr;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{self, ExitCode};
use std::{env, fs, io};

use anyhow::{Context, ensure};
use config::{CommandLine, Config, ConfigError, ProtectedMode, USAGE};

use super::{Supervisor, crash, service};
use crate::commands::Commands;
use crate::log::Log;
use crate::network::bind_host;
use crate::server::Server;
use crate::{REDIS_VERSION, VERSION, sandbox, system};

/// What differs between a server and a sentinel at the start. The `redis-sentinel` binary names only
/// its own, so that the linker leaves out the data commands.
#[derive(Clone, Copy)]
struct Mode {
    commands: fn() -> Commands,
    start: fn(&mut Server) -> anyhow::Result<()>,
}

const SERVER: Mode = Mode { commands: Commands::of_server, start: Server::load_data };
const SENTINEL: Mode = Mode { commands: Commands::of_sentinel, start: Server::start_sentinel };

/// Does all that the `redis-server` binary does, with the arguments of this process.
pub fn redis_server_main() -> ExitCode {
    let mut command_line = CommandLine::parse(env::args_os().skip(1));
    // Packages install `redis-sentinel` as a link to the server.
    let program = env::args_os().next().unwrap_or_default();
    command_line.sentinel |= Path::new(&program).ends_with("redis-sentinel");
    run(&command_line, if command_line.sentinel { SENTINEL } else { SERVER })
}

/// Does all that the `redis-sentinel` binary does, with the arguments of this process.
pub fn redis_sentinel_main() -> ExitCode {
    let mut command_line = CommandLine::parse(env::args_os().skip(1));
    command_line.sentinel = true;
    run(&command_line, SENTINEL)
}

fn run(command_line: &CommandLine, mode: Mode) -> ExitCode {
    if command_line.wants_help {
        println!("{USAGE}");
        return ExitCode::SUCCESS;
    }
    if command_line.wants_version {
        // Tools read the version that clients are told from the `v=` field.
        println!(
            "Redis server v={REDIS_VERSION} malloc=mimalloc bits={} kermes={VERSION}",
            usize::BITS
        );
        return ExitCode::SUCCESS;
    }
    let opened = command_line.load(io::stdin()).and_then(|config| match Log::new(&config) {
        Ok(log) => Ok((config, log)),
        Err(error) => {
            let file = config.logfile.unwrap_or_default();
            Err(ConfigError::new(format!("Can't open the log file {}: {error}", file.display())))
        }
    });
    let Ok((config, log)) = opened.inspect_err(|error| eprintln!("{error}")) else {
        return ExitCode::FAILURE;
    };
    let Err(error) = serve(config, mode, log.clone()) else { return ExitCode::SUCCESS };
    match error.downcast_ref::<ConfigError>() {
        Some(error) => eprintln!("{error}"),
        None => log.warning(format_args!("{error:#}")),
    }
    ExitCode::FAILURE
}

fn serve(mut config: Config, mode: Mode, log: Log) -> anyhow::Result<()> {
    let supervisor = Supervisor::find(config.supervised, &log);
    if config.daemonize && matches!(supervisor, Supervisor::None) {
        service::daemonize().context("Cannot detach from the terminal")?;
    }
    sandbox::try_ring_in_child();
    crash::report_crashes(log.clone());
    log.notice(format_args!(
        "Kermes version={VERSION}, Redis version={REDIS_VERSION}, bits={}, pid={}, just started",
        usize::BITS,
        process::id()
    ));
    for line in config.skipped_module_lines() {
        log.warning(format_args!("Skipping '{line}', because ignore-modules is set."));
    }
    for directive in config.directives_without_effect() {
        log.notice(format_args!(
            "The directive '{directive}' is accepted, but has no effect in Kermes."
        ));
    }
    fit_maxclients(&mut config, &log)?;
    let mut server = Server::new(config, (mode.commands)(), log)?;
    server.shutdown.catch_signals()?;
    server.supervisor = supervisor;
    _ = server.oom_score.apply(server.replication.is_replica(), &server.config, &server.log);
    if server.config.forbids_huge_pages() {
        system::forbid_huge_pages(true);
    }
    let pid_file = PidFile::write(&server.config, &server.log);
    server.log.notice(format_args!(
        "Running mode={}, port={}.",
        server.config.mode(),
        server.config.main_port()
    ));
    // Redis prints this beside its logo, and tools that start a server look for it.
    server.log.notice(format_args!("PID: {}", std::process::id()));
    warn_if_open(&server);
    server.log.notice("Server initialized");
    server.supervisor.report_loading(&server.log);
    (mode.start)(&mut server)?;
    if !server.shutdown.is_done() {
        announce_readiness(&server);
        let mut events = Vec::new();
        while !server.shutdown.is_done() {
            server.turn(server.time_to_sleep(), &mut events);
        }
    }
    server.supervisor.report_stopping(&server.log);

    drop(pid_file);
    if let Some(delay) = server.shutdown.restart_delay {
        std::thread::sleep(delay);
        let mut args = env::args_os();
        let mut again = process::Command::new(env::current_exe()?);
        let error = again.arg0(args.next().unwrap_or_default()).args(args).exec();
        return Err(error).context("Cannot start again");
    }
    server.log.warning("Redis is now ready to exit, bye bye...");
    // The system frees the data far sooner than dropping every key would.
    std::mem::forget(server);
    Ok(())
}

/// Says who gets in without a password.
fn warn_if_open(server: &Server) {
    if server.acl.users().requires_login() {
        return;
    }
    let is_everywhere = |entry: &String| {
        bind_host(entry).is_none_or(|host| host.parse().is_ok_and(|ip: IpAddr| ip.is_unspecified()))
    };
    let (also, whom) = match server.config.protected_mode {
        ProtectedMode::Yes => ("", "any local client"),
        ProtectedMode::Private => ("", "any local client and any private network"),
        ProtectedMode::No if server.config.bind.iter().any(is_everywhere) => (
            " and is not protected by network restrictions",
            "any IP address on any network interface",
        ),
        ProtectedMode::No => ("", "any IP address on the configured network interface"),
    };
    server.log.warning(format_args!(
        "WARNING: Redis does not require authentication{also}. Redis will accept connections from {whom}."
    ));
}

fn announce_readiness(server: &Server) {
    for kind in server.network.listeners.kinds() {
        server.log.notice(format_args!("Ready to accept connections {kind}"));
    }
    server.supervisor.report_ready(&server.log);
}

fn fit_maxclients(config: &mut Config, log: &Log) -> anyhow::Result<()> {
    let possible = system::make_room_for_clients(config);
    ensure!(
        possible > 0,
        "Your current 'ulimit -n' is not enough for the server to start. Exiting."
    );
    if possible < config.maxclients {
        log.warning(format_args!("maxclients has been reduced to {possible} to fit 'ulimit -n'. Raise that to allow more."));
        config.maxclients = possible;
    }
    Ok(())
}

/// The pid file, which is removed when this is dropped.
#[doc(alias = "createPidFile")]
struct PidFile(PathBuf);

impl PidFile {
    fn write(config: &Config, log: &Log) -> Option<Self> {
        let usual = config.daemonize.then_some(Path::new("/var/run/redis.pid"));
        let path = config.path(config.pidfile.as_deref().or(usual)?);
        if let Err(error) = fs::write(&path, format!("{}\n", process::id())) {
            log.warning(format_args!("Failed to write PID file {}: {error}", path.display()));
            return None;
        }
        Some(Self(path))
    }
}

impl Drop for PidFile {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.0);
    }
}
