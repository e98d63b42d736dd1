//! Server processes, each on a free loopback port and in a folder of its own.

use std::net::{TcpListener, TcpStream};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::LazyLock;
use std::time::{Duration, Instant};
use std::{env, fs, thread};

use tempfile::TempDir;

use crate::{Connection, REAL_SERVERS};

/// Waits for `condition`, and panics with `what` if a minute passes.
#[track_caller]
pub fn wait_until(what: &str, mut condition: impl FnMut() -> bool) {
    let start = Instant::now();
    while !condition() {
        assert!(start.elapsed() < Duration::from_secs(60), "timed out waiting until {what}");
        thread::sleep(Duration::from_millis(3));
    }
}

/// One of our binaries, which are built first, since Cargo builds only a test's own package.
pub fn binary(name: &str) -> PathBuf {
    static FOLDER: LazyLock<PathBuf> = LazyLock::new(|| {
        // A test runs from `deps` in the profile's folder, and `xtask` from that folder itself.
        let program = env::current_exe().unwrap();
        let folder =
            program.ancestors().skip(1).find(|it| !it.ends_with("deps")).unwrap().to_owned();
        let profile = folder.file_name().unwrap().to_str().unwrap().replace("debug", "dev");
        let mut build = Command::new(env!("CARGO"));
        build.args([
            "build",
            "--quiet",
            "--bins",
            "--package",
            "kermes-server",
            "--profile",
            &profile,
        ]);
        // Build scripts that watch these would take the test's own for a change, and run again.
        for (name, _) in env::vars_os().filter(|(name, _)| {
            name.to_str().is_some_and(|name| {
                name.starts_with("CARGO_PKG_") || name.starts_with("CARGO_MANIFEST_")
            })
        }) {
            build.env_remove(name);
        }
        assert!(build.status().unwrap().success(), "the server does not build");
        folder
    });
    FOLDER.join(name)
}

/// A program in the folder that the environment variable `variable` names: `KERMES_REDIS_7_2`,
/// `KERMES_REDIS_8` or `KERMES_VALKEY_9`.
pub fn real_binary(variable: &str, name: &str) -> PathBuf {
    Path::new(
        &env::var_os(variable).unwrap_or_else(|| panic!("set {variable} to a folder with {name}")),
    )
    .join(name)
}

/// A running server. It is killed when this is dropped.
pub struct Server {
    program: PathBuf,
    options: Vec<String>,
    folder: TempDir,
    port: u16,
    child: Option<Child>,
}

impl Server {
    /// Starts ours with `DEBUG` on, no save points, and then `options`.
    pub fn start(options: &[&str]) -> Self {
        let program =
            env::var_os("KERMES_TEST_SERVER").map_or_else(|| binary("redis-server"), PathBuf::from);
        Self::prepare(program, options).started()
    }

    /// The same with the real Redis 7.2.
    pub fn start_real(options: &[&str]) -> Self {
        Self::prepare(real_binary("KERMES_REDIS_7_2", "redis-server"), options).started()
    }

    /// A server that is not running yet, so that files can be put in its folder first.
    pub fn prepare(program: PathBuf, options: &[&str]) -> Self {
        let mut options: Vec<_> = options.iter().map(|&option| option.to_owned()).collect();
        let mut real_folders = REAL_SERVERS.into_iter().filter_map(env::var_os);
        if !real_folders.any(|folder| program.starts_with(folder)) {
            let more = env::var("KERMES_TEST_OPTIONS").unwrap_or_default();
            options.extend(more.split_whitespace().map(str::to_owned));
        }
        Self { program, options, folder: TempDir::new().unwrap(), port: free_port(), child: None }
    }

    /// Starts it, and waits until it has loaded its data.
    pub fn started(mut self) -> Self {
        // Another test may take the port between our look and the server's.
        while self.try_start().is_err() {
            assert!(
                self.log().contains("Failed listening on port"),
                "the server did not start:\n{}",
                self.log()
            );
            fs::remove_file(self.folder().join("log")).unwrap();
            self.port = free_port();
        }
        self
    }

    /// Starts it, or starts it again, on its port and folder. Fails with its status if it exits.
    pub fn try_start(&mut self) -> Result<(), ExitStatus> {
        self.kill();
        let starts = self.signs_of_readiness();
        let log =
            fs::File::options().append(true).create(true).open(self.folder().join("log")).unwrap();
        let mut command = Command::new(&self.program);
        // A configuration file has to come first.
        let files = self.options.iter().take_while(|option| !option.starts_with('-')).count();
        command.args(&self.options[..files]).args([
            "--bind",
            "127.0.0.1",
            "--port",
            &self.port.to_string(),
        ]);
        command.args(["--save", "", "--enable-debug-command", "yes"]).args(&self.options[files..]);
        command
            .current_dir(self.folder())
            .stdin(Stdio::null())
            .stdout(log.try_clone().unwrap())
            .stderr(log);
        self.child = Some(command.spawn().unwrap());
        let mut exit = None;
        wait_until("the server starts", || {
            exit = self.child.as_mut().unwrap().try_wait().unwrap();
            exit.is_some() || self.signs_of_readiness() > starts
        });
        exit.map_or(Ok(()), Err)
    }

    /// A real sentinel prints only the second.
    fn signs_of_readiness(&self) -> usize {
        let log = self.log();
        log.matches("Ready to accept connections").count() + log.matches("Sentinel ID is").count()
    }

    /// Ends it at once, as a crash would.
    pub fn kill(&mut self) {
        if let Some(mut child) = self.child.take() {
            let _ = child.kill();
            child.wait().unwrap();
        }
    }

    /// Whether it has been started and has not ended.
    pub fn is_running(&mut self) -> bool {
        self.child.as_mut().is_some_and(|child| child.try_wait().unwrap().is_none())
    }

    /// Sends it a signal, such as `TERM`.
    pub fn signal(&self, name: &str) {
        send_signal(self.child.as_ref().unwrap(), name);
    }

    /// Waits for it to exit by itself.
    pub fn wait_for_exit(&mut self) -> ExitStatus {
        let child = self.child.as_mut().unwrap();
        wait_until("the server exits", || child.try_wait().unwrap().is_some());
        child.wait().unwrap()
    }

    /// A new connection.
    pub fn connect(&self) -> Connection {
        Connection::new(TcpStream::connect(("127.0.0.1", self.port)).unwrap())
    }

    /// Its port.
    pub fn port(&self) -> u16 {
        self.port
    }

    /// Its working directory.
    pub fn folder(&self) -> &Path {
        self.folder.path()
    }

    /// All that it has printed.
    pub fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(self.folder().join("log")).unwrap_or_default())
            .into_owned()
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.kill();
        if thread::panicking() {
            eprintln!("The server's log:\n{}", self.log());
        }
    }
}

pub(crate) fn send_signal(child: &Child, name: &str) {
    let line = format!("kill -{name} {}", child.id());
    assert!(Command::new("sh").args(["-c", &line]).status().unwrap().success());
}

/// There is room 10,000 above it for a cluster's bus.
pub fn free_port() -> u16 {
    let pick = || TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port();
    std::iter::repeat_with(pick).find(|&port| port <= 55535).unwrap()
}
