//! The server as a program: its configuration, signals, service manager and crash.

use std::fs;
use std::os::unix::fs::{PermissionsExt, symlink};
use std::os::unix::net::UnixDatagram;
use std::process::Command;

use kermes_tests::{Server, binary, wait_until};

fn with_file(text: &[u8]) -> Server {
    let server = Server::prepare(binary("redis-server"), &["redis.conf"]);
    fs::write(server.folder().join("redis.conf"), text).unwrap();
    server
}

#[test]
fn a_wrong_directive_stops_the_start_with_its_place_and_a_suggestion() {
    let mut server = with_file(b"# first\n\nmaxmemroy 1gb\n");
    assert_eq!(server.try_start().unwrap_err().code(), Some(1));
    let log = server.log();
    assert!(["line 3", "redis.conf", "'maxmemory'"].iter().all(|part| log.contains(part)), "{log}");
}

#[test]
fn a_faulty_line_is_shown_without_its_password() {
    for line in ["requirepass hunter2 more", "masterauth \"hunter2", "user u >hunter2 +nope"] {
        let mut server = with_file(line.as_bytes());
        assert!(server.try_start().is_err());
        assert!(server.log().contains("line 1") && !server.log().contains("hunter2"), "{line}");
    }
}

#[test]
fn a_rewrite_keeps_comments_links_and_permissions() {
    let server = Server::prepare(binary("redis-server"), &["link.conf"]);
    let path = server.folder().join("real.conf");
    fs::write(&path, "# Mine\nmaxmemory 1gb\nrename-command keys \"\"\n").unwrap();
    fs::set_permissions(&path, fs::Permissions::from_mode(0o640)).unwrap();
    symlink(&path, server.folder().join("link.conf")).unwrap();
    let mut server = server.started();
    server
        .connect()
        .check("CONFIG SET maxmemory 2gb masterauth \"a\\nport 1\"\n CONFIG REWRITE => OK");
    assert!(fs::read_to_string(&path).unwrap().starts_with("# Mine\nmaxmemory 2gb\n"));
    assert_eq!(fs::metadata(&path).unwrap().permissions().mode() & 0o777, 0o640);
    server.try_start().unwrap();
    server.connect().check(
        r#"
        CONFIG GET masterauth => ["masterauth", "a\nport 1"]
        KEYS *                => -ERR unknown command ...
        "#,
    );
}

#[test]
fn sigterm_saves_and_removes_the_pid_file() {
    let mut server = Server::start(&["--save", "3600 1", "--pidfile", "pid"]);
    let mut client = server.connect();
    client.check("SET k v");
    let pid_file = server.folder().join("pid");
    assert_eq!(fs::read_to_string(&pid_file).unwrap().trim(), client.info("process_id"));
    server.signal("TERM");
    assert!(server.wait_for_exit().success() && !pid_file.exists());
    server.try_start().unwrap();
    server.connect().check("GET k => \"v\"");
}

#[test]
fn a_crash_leaves_a_report_and_no_dump() {
    for (how, cause) in [("SEGFAULT", "crashed by signal: 11"), ("PANIC", "DEBUG PANIC was called")]
    {
        let mut server = Server::start(&["--save", "3600 1"]);
        server.connect().send(&format!("DEBUG {how}"));
        assert!(!server.wait_for_exit().success() && !server.folder().join("dump.rdb").exists());
        assert!(server.log().contains(cause) && server.log().contains("STACK TRACE"));
    }
}

/// Starts a server that listens on a Unix socket in `folder` only.
fn on_a_socket(folder: &tempfile::TempDir) -> Command {
    let mut command = Command::new(binary("redis-server"));
    command.args(["--port", "0", "--unixsocket", "sock", "--logfile", "log", "--pidfile", "pid"]);
    command.current_dir(folder);
    command
}

#[test]
fn a_daemon_outlives_the_command_that_started_it() {
    let folder = tempfile::tempdir().unwrap();
    assert!(on_a_socket(&folder).args(["--daemonize", "yes"]).status().unwrap().success());
    let log = || fs::read_to_string(folder.path().join("log")).unwrap();
    wait_until("it is ready", || log().contains("Ready to accept connections unix"));
    let pid = fs::read_to_string(folder.path().join("pid")).unwrap();
    assert!(Command::new("sh").args(["-c", &format!("kill {pid}")]).status().unwrap().success());
    wait_until("it ends", || log().contains("bye bye"));
}

#[test]
fn systemd_is_told_when_the_server_is_ready() {
    let folder = tempfile::tempdir().unwrap();
    let systemd = UnixDatagram::bind(folder.path().join("notify")).unwrap();
    systemd.set_read_timeout(Some(std::time::Duration::from_secs(60))).unwrap();
    let mut command = on_a_socket(&folder);
    command.args(["--supervised", "auto"]).env("NOTIFY_SOCKET", folder.path().join("notify"));
    let mut child = command.spawn().unwrap();
    let states = [0, 1].map(|_| {
        let mut state = [0; 100];
        systemd.recv(&mut state).map(|len| String::from_utf8_lossy(&state[..len]).into_owned())
    });
    child.kill().and_then(|()| child.wait()).unwrap();
    let [loading, ready] = states.map(Result::unwrap);
    assert!(!loading.contains("READY=1") && ready.contains("READY=1"));
}
