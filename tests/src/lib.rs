//! The harness of the whole-server tests: start a server, talk to it, compare.
//!
//! Most tests are data for [`check`]: a command, `=>`, and the reply as [`show`] prints it.
//!
//! ```text
//! RPUSH list a "b c"   => 2
//! LRANGE list 0 -1     => ["a", "b c"]
//! GET list             => -WRONGTYPE ...
//! GET absent           => nil
//! DEL list
//! ```
//!
//! `...` matches any text. A line without `=>` must not fail. A line that starts with `#` is a comment.
//!
//! Tests that need a real server are `#[ignore]`d, and find it through [`real_binary`]. With
//! `KERMES_TEST_SERVER` set to a binary, every test runs against that one, which is how the
//! expectations themselves are checked. `KERMES_TEST_OPTIONS` gives each of our servers more options.

pub mod cli;
pub mod cluster;
mod connection;
mod data;
pub mod differential;
mod process;
pub mod sentinel;
mod state;
pub mod workload;

pub use connection::{Connection, show};
pub use data::REAL_SERVERS;
pub use process::{Server, binary, free_port, real_binary, wait_until};
pub use resp::Frame;

/// Runs `script` on a new server, and panics at the first reply that differs.
#[track_caller]
pub fn check(script: &str) {
    Server::start(&[]).connect().check(script);
}

/// Runs `script` three times: with collections in their small encodings, in their large ones, and
/// with thresholds so low that they convert on the way.
#[track_caller]
pub fn check_in_each_encoding(script: &str) {
    const THRESHOLDS: &[&str] = &[
        "hash-max-listpack-entries",
        "set-max-intset-entries",
        "set-max-listpack-entries",
        "zset-max-listpack-entries",
        "list-max-listpack-size",
        "stream-node-max-entries",
    ];
    let server = Server::start(&[]);
    for threshold in [100, 0, 2] {
        let mut client = server.connect();
        THRESHOLDS.iter().for_each(|name| client.check(&format!("CONFIG SET {name} {threshold}")));
        client.check("FLUSHALL");
        client.check(script);
    }
}
