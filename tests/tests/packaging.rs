//! The files in `server/packaging`, and the server under a service's restrictions.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use kermes_tests::{Server, binary};

fn packaged(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("../server/packaging").join(name)
}

/// A server with a copy of the sample configuration.
fn sample(options: &[&str]) -> Server {
    let server = Server::prepare(binary("redis-server"), &[&["kermes.conf"], options].concat());
    fs::copy(packaged("kermes.conf"), server.folder().join("kermes.conf")).unwrap();
    server
}

#[test]
fn the_sample_configuration_starts() {
    sample(&[]).started().connect().check("SET k v\n SAVE\n CONFIG REWRITE => OK");
}

#[test]
fn the_entry_point_starts_the_server_and_not_as_root() {
    let folder = tempfile::tempdir().unwrap();
    let echo = r#"echo "${0##*/} $*""#;
    let programs = [("redis-server", echo), ("setpriv", echo), ("find", ":"), ("id", "echo $ID")];
    for (name, script) in programs {
        fs::write(folder.path().join(name), format!("#!/bin/sh\n{script}\n")).unwrap();
        fs::set_permissions(folder.path().join(name), fs::Permissions::from_mode(0o755)).unwrap();
    }
    let as_redis = "setpriv --reuid redis --regid redis --clear-groups -- redis-server --port 1\n";
    for (id, arguments, output) in [
        ("999", "--port 1", "redis-server --port 1\n"),
        ("999", "my.conf", "redis-server my.conf\n"),
        ("0", "redis-server --port 1", as_redis),
        ("0", "id", "0\n"),
    ] {
        let mut entry = Command::new(packaged("docker-entrypoint.sh"));
        entry.args(arguments.split(' ')).env("ID", id).env("PATH", folder.path());
        let printed = entry.current_dir(&folder).output().unwrap().stdout;
        assert_eq!(String::from_utf8_lossy(&printed), output);
    }
}

#[test]
fn the_image_makes_protected_mode_private_unless_the_configuration_sets_it() {
    let file = fs::read_to_string(packaged("Dockerfile")).unwrap();
    let variable = file.lines().find_map(|line| line.strip_prefix("ENV ")).unwrap();
    let program = binary("redis-server");
    for (text, mode) in
        [("", "private"), ("protected-mode yes", "yes"), ("protected-mode no", "no")]
    {
        let server = Server::prepare("env".into(), &[variable, program.to_str().unwrap(), "conf"]);
        fs::write(server.folder().join("conf"), text).unwrap();
        let mut server = server.started();
        server.connect().check(&format!(r#"CONFIG GET protected-mode => [..., "{mode}"]"#));
        server.connect().check("CONFIG SET protected-mode yes\n CONFIG REWRITE");
        server.try_start().unwrap();
        server.connect().check(r#"CONFIG GET protected-mode => [..., "yes"]"#);
    }
}

/// Has the kernel kill any later child of this thread that makes one of these system calls.
#[cfg(target_os = "linux")]
#[allow(unsafe_code)]
fn forbid(calls: &[libc::c_long]) {
    use libc::{BPF_ABS, BPF_JEQ, BPF_JMP, BPF_LD, BPF_RET, BPF_W};

    let step = |code: u32, k: u32, jf: u8| libc::sock_filter { code: code as u16, jt: 0, jf, k };
    let mut steps = vec![step(BPF_LD | BPF_W | BPF_ABS, 0, 0)];
    for &call in calls {
        steps.push(step(BPF_JMP | BPF_JEQ, call as u32, 1));
        steps.push(step(BPF_RET, libc::SECCOMP_RET_KILL_PROCESS, 0));
    }
    steps.push(step(BPF_RET, libc::SECCOMP_RET_ALLOW, 0));
    let filter = libc::sock_fprog { len: steps.len() as u16, filter: steps.as_mut_ptr() };
    // SAFETY: the one pointer is to `filter`, which with its steps outlives the call.
    unsafe {
        assert_eq!(libc::prctl(libc::PR_SET_NO_NEW_PRIVS, 1usize, 0usize, 0usize, 0usize), 0);
        let mode = libc::SECCOMP_MODE_FILTER as usize;
        assert_eq!(libc::prctl(libc::PR_SET_SECCOMP, mode, &raw const filter), 0);
    }
}

#[cfg(target_os = "linux")]
#[test]
fn a_system_call_filter_does_not_kill_it() {
    use libc::{SYS_fchown, SYS_io_uring_enter, SYS_mbind, SYS_set_mempolicy, SYS_setpriority};

    let mut servers = ["fork", "forkless"].map(|it| sample(&["--snapshot-method", it]));
    let work = |server: &mut Server| {
        server.try_start().unwrap();
        let mut client = server.connect();
        client.check("DEBUG POPULATE 1000\n CONFIG SET io-uring no\n CONFIG SET io-uring yes");
        client.check("CONFIG REWRITE\n BGSAVE");
        kermes_tests::wait_until("it has saved", || client.info("rdb_bgsave_in_progress") == "0");
        assert_eq!(client.info("rdb_last_bgsave_status"), "ok");
        client.info("io_uring")
    };
    let unfiltered = work(&mut servers[0]);
    let filtered = || {
        // Debian's unit forbids these, and allows io_uring.
        forbid(&[SYS_fchown, SYS_setpriority, SYS_mbind, SYS_set_mempolicy]);
        servers.iter_mut().for_each(|server| assert_eq!(work(server), unfiltered));
        forbid(&[SYS_io_uring_enter]);
        assert_eq!(work(&mut servers[0]), "0");
    };
    std::thread::scope(|scope| _ = scope.spawn(filtered));
}
