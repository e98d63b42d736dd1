//! Protected mode, with clients at many addresses in a network namespace that has only loopback.
#![cfg(target_os = "linux")]

use std::fs;
use std::process::Command;

use kermes_tests::binary;

/// A connection to a local address comes from that address. `192.0.2.0/24` is the subnet of an
/// interface; the others are only routed here.
const SCRIPT: &str = r#"
    set -e
    ip link set lo up
    ip address add 192.0.2.1/24 dev lo
    for range in 10.0.0.0/8 100.64.0.0/10 198.51.100.0/24; do ip route add local $range dev lo; done
    "$SERVER" conf --port 7000 --save '' "$@" > log &
    trap "kill $!" EXIT
    until "$CLI" -p 7000 PING > /dev/null 2>&1; do kill -0 $!; sleep 0.02; done
    for host in 127.0.0.1 10.1.2.3 100.64.0.9 192.0.2.1 198.51.100.7 198.51.100.8; do
        case $("$CLI" -h $host -p 7000 PING 2>&1) in PONG | NOAUTH*) printf '%s ' $host ;; esac
    done
"#;

fn admitted(configuration: &str, options: &[&str]) -> String {
    let folder = tempfile::tempdir().unwrap();
    fs::write(folder.path().join("conf"), configuration).unwrap();
    let mut command = Command::new("unshare");
    command.args(["--map-root-user", "--net", "sh", "-c", SCRIPT, "sh"]).args(options);
    command.env("SERVER", binary("redis-server")).env("CLI", binary("kermes-cli"));
    let output = command.current_dir(&folder).output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap().trim().to_owned()
}

#[test]
#[ignore = "needs `ip`, and the right to make a network namespace"]
fn private_admits_private_ranges_own_subnets_and_named_peers() {
    let near = "127.0.0.1 10.1.2.3 100.64.0.9 192.0.2.1";
    let with_peer = format!("{near} 198.51.100.7");
    assert_eq!(admitted("", &[]), "127.0.0.1");
    assert_eq!(admitted("protected-mode private", &[]), near);
    assert_eq!(admitted("protected-mode private\nreplicaof 198.51.100.7 1", &[]), with_peer);
    assert_eq!(admitted("sentinel monitor cache 198.51.100.7 1 2", &["--sentinel"]), with_peer);
    for open in ["protected-mode no", "protected-mode private\nrequirepass hush"] {
        assert_eq!(admitted(open, &[]), format!("{with_peer} 198.51.100.8"));
    }
}
