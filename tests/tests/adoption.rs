//! What the users of Redis 8 and Valkey bring along: their files, and their ways of operating.

use std::fs;

use kermes_tests::workload::Dialect;
use kermes_tests::{Server, binary, cluster, wait_until};

/// The id of a module called `ReJSON-RL`.
const MODULE_ID: &[u8] = b"\x81\x45\xe2\x52\x38\xdf\x91\x2c\x00";

#[test]
fn ignore_modules_skips_their_lines_and_metadata_but_not_their_keys() {
    let items = b"\x02\x02\x01\x07\x03abcd\x04abcdefgh\x05\x02hi\x00";
    let metadata = [b"\xf7", MODULE_ID, items].concat();
    let key = [b"\x07\x01j", MODULE_ID, b"\x00"].concat();
    let ignoring = ["--loadmodule", "json.so", "--ignore-modules", "yes"];
    for (options, record, starts, line) in [
        (&[][..], &metadata, false, "Set 'ignore-modules yes'"),
        (&ignoring, &metadata, true, "Skipping the metadata of the module 'ReJSON-RL'"),
        (&ignoring, &key, false, "data of the module 'ReJSON-RL' under the key 'j'"),
    ] {
        let mut server = Server::prepare(binary("redis-server"), options);
        let dump = [b"REDIS0012", &record[..], b"\x00\x01k\x01v\xff", &[0; 8]].concat();
        fs::write(server.folder().join("dump.rdb"), dump).unwrap();
        assert_eq!(server.try_start().is_ok(), starts);
        assert!(server.log().contains(line), "{}", server.log());
        if starts {
            assert!(server.log().contains("Skipping 'loadmodule json.so'"));
            server.connect().check("GET k => \"v\"");
        }
    }
}

#[test]
#[ignore = "needs the real servers"]
fn every_directive_of_both_forks_is_read() {
    for (_, real) in Dialect::ALL {
        let real = Server::prepare_real(real, &[]).started();
        let settings = real.connect().call_args(&["CONFIG", "GET", "*"]);
        let mut text = Vec::new();
        for pair in settings.as_slice().unwrap().chunks(2) {
            let [name, value] = [0, 1].map(|at| pair[at].as_bytes().unwrap());
            // No file can say that these are not set.
            if ![&b"replicaof"[..], b"slaveof", b"port", b"dir"].contains(&name) {
                text.extend([name, b" \"", value, b"\"\n"].concat());
            }
        }
        let path = real.folder().join("all.conf");
        fs::write(&path, text).unwrap();
        Server::start(&["--include", path.to_str().unwrap()]).connect().check("PING => PONG");
    }
}

#[test]
fn clients_are_closed_by_their_age() {
    let server = Server::start(&[]);
    let [mut old, mut operator] = [(); 2].map(|()| server.connect());
    old.check("PING");
    operator.check(
        "CLIENT KILL MAXAGE 0    => -ERR maxage should be greater than 0
         CLIENT KILL MAXAGE 1000 => 0",
    );
    wait_until("the client is a second old", || operator.call("CLIENT KILL MAXAGE 1") == "1");
    assert!(old.try_receive().is_none());
}

#[test]
fn slots_are_listed_by_their_keys_and_traffic() {
    let node = [Server::start(cluster::OPTIONS)];
    cluster::form(&node, 1);
    node[0].connect().check(
        r#"
        MSET {a}1 x {a}2 x
        CLUSTER SLOT-STATS SLOTSRANGE 15494 15495       => [[15494, ["key-count", 0]], [15495, ["key-count", 2]]]
        CLUSTER SLOT-STATS ORDERBY key-count LIMIT 2    => [[15495, ["key-count", 2]], [0, ["key-count", 0]]]
        CLUSTER SLOT-STATS ORDERBY key-count ASC LIMIT 1 => [[0, ["key-count", 0]]]
        CLUSTER SLOT-STATS ORDERBY cpu-usec             => -ERR Unrecognized sort metric for ORDERBY.
        CLUSTER SLOT-STATS ORDERBY key-count ASC DESC   => -ERR Multiple filters ...
        CONFIG SET cluster-slot-stats-enabled "cpu net"
        SET b 1
        GET b
        CLUSTER SLOT-STATS ORDERBY network-bytes-in LIMIT 1 => [[3300, ["key-count", 1, "cpu-usec", ..., "network-bytes-in", 47, "network-bytes-out", 12]]]
        CONFIG RESETSTAT
        CLUSTER SLOT-STATS SLOTSRANGE 3300 3300         => [[3300, ["key-count", 1, "cpu-usec", 0, "network-bytes-in", 0, "network-bytes-out", 0]]]
        "#,
    );
}
