//! Files that cannot be renamed over: mounted on their own, or in a folder that is read-only.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use kermes_tests::{Server, binary, wait_until};
use tempfile::TempDir;

/// A server in a mount namespace, in which each of `files` is mounted over itself. With
/// `is_folder_closed`, the rest of its folder is read-only. The second result holds its wrapper, and
/// is its `TMPDIR`.
fn with_mounts(
    files: &[(&str, &str)],
    is_folder_closed: bool,
    options: &[&str],
) -> (Server, TempDir) {
    let outside = TempDir::new().unwrap();
    let mut steps: Vec<_> =
        files.iter().map(|(name, _)| format!("mount --bind {name} {name}")).collect();
    if is_folder_closed {
        steps.insert(0, r#"mount --bind "$PWD" "$PWD" && cd "$PWD""#.into());
        steps.push(r#"mount -o remount,bind,ro "$PWD""#.into());
    }
    let script = format!(
        "#!/bin/sh\nexport TMPDIR={}\nexec unshare -Urm sh -c '{} && exec \"$0\" \"$@\"' {} \"$@\"\n",
        outside.path().display(),
        steps.join(" && "),
        binary("redis-server").display()
    );
    let wrapper = outside.path().join("redis-server");
    fs::write(&wrapper, script).unwrap();
    fs::set_permissions(&wrapper, fs::Permissions::from_mode(0o755)).unwrap();
    let server = Server::prepare(wrapper, options);
    for (name, text) in files {
        let path = server.folder().join(name);
        fs::create_dir_all(path.parent().unwrap()).and_then(|()| fs::write(path, text)).unwrap();
    }
    (server, outside)
}

/// Leaves a file as a crash in the middle of writing it in place does.
fn tear(path: &Path) {
    let (bytes, name) = (fs::read(path).unwrap(), path.file_name().unwrap().to_str().unwrap());
    fs::write(path.with_file_name(format!(".{name}.kermes-copy")), &bytes).unwrap();
    fs::write(path, &bytes[..bytes.len() / 3]).unwrap();
}

#[test]
#[ignore = "needs user namespaces"]
fn a_sentinel_keeps_its_vote_in_a_mounted_file() {
    for is_folder_closed in [false, true] {
        let files = [("sentinel.conf", "sentinel monitor cache 127.0.0.1 1 2\n")];
        let (sentinel, _outside) =
            with_mounts(&files, is_folder_closed, &["sentinel.conf", "--sentinel"]);
        let (mut sentinel, ask) =
            (sentinel.started(), "SENTINEL IS-MASTER-DOWN-BY-ADDR 127.0.0.1 1");
        sentinel.connect().check(&format!("{ask} 5 first => [0, \"first\", 5]"));
        sentinel.try_start().unwrap();
        sentinel.connect().check(&format!("{ask} 5 second => [0, \"*\", 5]"));
    }
}

#[test]
#[ignore = "needs user namespaces"]
fn a_node_saves_its_configuration_users_slots_and_dump_in_mounted_files() {
    let empty = Server::start(&[]);
    empty.connect().check("SAVE");
    for is_folder_closed in [false, true] {
        let conf = "cluster-enabled yes\naclfile users.acl\n";
        let files = [("redis.conf", conf), ("users.acl", ""), ("nodes.conf", ""), ("dump.rdb", "")];
        let (node, _outside) = with_mounts(&files, is_folder_closed, &["redis.conf"]);
        node.copy_from(&empty, "dump.rdb");
        let mut node = node.started();
        let mut client = node.connect();
        client.check("CLUSTER ADDSLOTSRANGE 0 16383");
        wait_until("the slots are served", || client.call("SET key 1") == "OK");
        client.check("SAVE \n SET key 2 \n BGSAVE");
        client.wait_for_info("rdb_bgsave_in_progress", "0");
        client.check("ACL SETUSER kept on \n ACL SAVE \n CONFIG SET timeout 77 \n CONFIG REWRITE");
        let lock = fs::File::open(node.folder().join("nodes.conf")).unwrap();
        assert!(lock.try_lock().is_err(), "the file that was written in place is still locked");

        node.try_start().unwrap();
        let mut client = node.connect();
        wait_until("the key is served", || client.call("GET key") == "\"2\"");
        client.check("CONFIG GET timeout => [\"timeout\", \"77\"] \n ACL DELUSER kept => 1");
    }
}

#[test]
#[ignore = "needs user namespaces"]
fn an_aof_is_rewritten_under_a_mounted_manifest() {
    let (name, options) = ("appendonlydir/appendonly.aof.manifest", ["--appendonly", "yes"]);
    let first = Server::start(&options);
    let (server, _outside) = with_mounts(&[(name, "")], false, &options);
    server.copy_from(&first, "appendonlydir");
    let mut server = server.started();
    let mut client = server.connect();
    client.check("SET key 1 \n BGREWRITEAOF");
    client.wait_for_info("aof_rewrite_in_progress", "0");
    assert_eq!(client.info("aof_last_bgrewrite_status"), "ok");
    server.try_start().unwrap();
    server.connect().check("GET key => \"1\"");
}

#[test]
fn a_start_restores_each_half_written_file_from_its_copy() {
    for (appendonly, data) in [("no", "dump.rdb"), ("yes", "appendonlydir/appendonly.aof.manifest")]
    {
        let node = Server::prepare(binary("redis-server"), &["redis.conf"]);
        let conf = format!("cluster-enabled yes\naclfile users.acl\nappendonly {appendonly}\n");
        fs::write(node.folder().join("redis.conf"), conf).unwrap();
        fs::write(node.folder().join("users.acl"), "user kept on\n").unwrap();
        let mut node = node.started();
        let mut client = node.connect();
        client.check("CLUSTER ADDSLOTSRANGE 0 16383");
        wait_until("the slots are served", || client.call("SET key 1") == "OK");
        client.check("SAVE");
        node.kill();
        let paths =
            ["redis.conf", "users.acl", "nodes.conf", data].map(|it| node.folder().join(it));
        paths.iter().for_each(|path| tear(path));

        node.try_start().unwrap();
        let mut client = node.connect();
        wait_until("the key is served", || client.call("GET key") == "\"1\"");
        client.check("ACL DELUSER kept => 1");
    }
}

/// NFS refuses an exclusive lock through any other.
#[test]
#[cfg(target_os = "linux")]
fn nodes_conf_is_locked_through_a_descriptor_that_is_open_for_writing() {
    let node = Server::start(&["--cluster-enabled", "yes"]);
    let mut client = node.connect();
    client.check("CLUSTER ADDSLOTS 1 \n CLUSTER SAVECONFIG");
    let process = Path::new("/proc").join(client.info("process_id"));
    let descriptors = fs::read_dir(process.join("fd")).unwrap().map(Result::unwrap);
    let mut on_file = descriptors
        .filter(|it| fs::read_link(it.path()).is_ok_and(|to| to.ends_with("nodes.conf")));
    let number = on_file.next().unwrap().file_name();
    let info = fs::read_to_string(process.join("fdinfo").join(number)).unwrap();
    let flags = info.lines().find_map(|line| line.strip_prefix("flags:")).unwrap().trim();
    assert!(info.contains("FLOCK") && u32::from_str_radix(flags, 8).unwrap() & 3 != 0, "{info}");
}
