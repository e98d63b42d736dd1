//! Filling a server with data, and comparing the data of two.

use std::fs;
use std::path::Path;

use crate::workload::{Dialect, Request, Workload};
use crate::{Connection, Frame, Server, real_binary, wait_until};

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

    /// Every field of every hash in database 0 with its value and deadline, in a form that does not
    /// depend on the server, as a digest does.
    pub fn fields(&self) -> String {
        const SCRIPT: &str = "local lines = {}
            for _, key in ipairs(redis.call('SCAN', 0, 'COUNT', 1000, 'TYPE', 'hash')[2]) do
                for _, field in ipairs(redis.call('HKEYS', key)) do
                    local time = redis.call('HPEXPIRETIME', key, 'FIELDS', 1, field)[1]
                    local line = {key, field, redis.call('HGET', key, field), time}
                    table.insert(lines, cjson.encode(line))
                end
            end
            table.sort(lines)
            return lines";
        crate::show(&self.connect().call_args(&["EVAL", SCRIPT, "0"]))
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
        self.reach_offset_of(primary);
        assert_eq!(self.digest(), primary.digest());
    }

    /// Only waits.
    #[track_caller]
    pub fn reach_offset_of(&self, primary: &Self) {
        let (mut ours, mut theirs) = (self.connect(), primary.connect());
        wait_until("the replica catches up", || {
            let agree = ["master_replid", "master_repl_offset"]
                .map(|field| ours.info(field) == theirs.info(field));
            agree == [true; 2] && ours.info("master_link_status") == "up"
        });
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
        self.unsign_zeros();
    }

    /// Turns each score of -0 into 0. As in Redis a small sorted set does that by itself, so a copy
    /// in another encoding would get another digest.
    pub fn unsign_zeros(&mut self) {
        const SCRIPT: &str = "for db = 0, 15 do
                redis.call('SELECT', db)
                local keys = redis.call('SCAN', 0, 'COUNT', 1000, 'TYPE', 'zset')[2]
                table.sort(keys)
                for _, key in ipairs(keys) do
                    for _, member in ipairs(redis.call('ZRANGEBYSCORE', key, 0, 0)) do
                        redis.call('ZADD', key, 1, member, 0, member)
                    end
                end
            end";
        assert_eq!(self.call_args(&["EVAL", SCRIPT, "0"]), Frame::Null);
    }

    /// Runs `count` random commands of those that `dialect` has added.
    pub fn run_newer_workload(&mut self, seed: u64, dialect: Dialect, count: usize) {
        Workload::newer(seed, dialect).take(count).for_each(|request| _ = self.call_args(&request));
    }

    /// Waits until a field of `INFO` has `value`.
    #[track_caller]
    pub fn wait_for_info(&mut self, field: &str, value: &str) {
        wait_until(&format!("{field} is {value}"), || self.info(field) == value);
    }
}
