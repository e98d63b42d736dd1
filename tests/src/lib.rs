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
//! expectations themselves are checked.

mod connection;
mod process;

pub use connection::{Connection, show};
pub use process::{Server, binary, real_binary, wait_until};
pub use resp::Frame;

/// Runs `script` on a new server, and panics at the first reply that differs.
#[track_caller]
pub fn check(script: &str) {
    Server::start(&[]).connect().check(script);
}
