//! Filling a server with data, and comparing the data of two.

use std::fs;
use std::path::Path;

use crate::workload::{Request, Workload};
use crate::{Connection, Server, real_binary, wait_until};

/// The variables that name the three real servers' folders.
pub const REAL_SERVERS: [&str; 3] = ["KERMES_REDIS_7_2", "KERMES_REDIS_8", "KERMES_VALKEY_9"];

impl Server {
    /// One of [`REAL_SERVERS`], not running yet.
    pub fn prepare_real(variable: &str, options: &[&str]) -> Self {
        Self::prepare(real_binary(variable, "redis-server"), options)
    }

    /// `DEBUG DIGEST`.
    pub fn digest(&self) -> String {
        self.connect().call("DEBUG DIGEST")
    }

    /// Shuts it down in good order, without a dump.
    pub fn stop(&mut self) {
        self.connect().send("SHUTDOWN NOSAVE NOW");
        assert!(self.wait_for_exit().success());
    }

    /// Copies a file, or a folder of files, from another server's folder to this one's.
    pub fn copy_from(&self, other: &Self, name: impl AsRef<Path>) {
        let (from, to) = (other.folder().join(&name), self.folder().join(&name));
        let Ok(entries) = fs::read_dir(&from) else { return fs::copy(from, to).map(drop).unwrap() };
        let _ = fs::remove_dir_all(&to);
        fs::create_dir(to).unwrap();
        entries.for_each(|entry| {
            self.copy_from(other, name.as_ref().join(entry.unwrap().file_name()))
        });
    }

    /// Becomes a replica of `primary`, and waits until it has caught up.
    #[track_caller]
    pub fn follow(&self, primary: &Self) {
        self.connect().check(&format!("REPLICAOF 127.0.0.1 {}", primary.port()));
        self.catch_up_with(primary);
    }

    /// Waits until this replica stands where `primary` does, and checks that their data is equal.
    #[track_caller]
    pub fn catch_up_with(&self, primary: &Self) {
        let (mut ours, mut theirs) = (self.connect(), primary.connect());
        wait_until("the replica catches up", || {
            let agree = ["master_replid", "master_repl_offset"]
                .map(|field| ours.info(field) == theirs.info(field));
            agree == [true; 2] && ours.info("master_link_status") == "up"
        });
        assert_eq!(self.digest(), primary.digest());
    }
}

impl Connection {
    /// Runs `count` random commands on all types. The server needs [`crate::workload::OPTIONS`].
    pub fn run_workload(&mut self, seed: u64, count: usize) {
        // Valkey refuses this number, from whichever primary it comes.
        let is_common = |request: &Request| request.iter().all(|word| !word.ends_with(b"0x10"));
        for request in Workload::new(seed).filter(is_common).take(count) {
            self.call_args(&request);
        }
    }

    /// Waits until a field of `INFO` has `value`.
    #[track_caller]
    pub fn wait_for_info(&mut self, field: &str, value: &str) {
        wait_until(&format!("{field} is {value}"), || self.info(field) == value);
    }
}
