//! Sends a workload to Kermes and to a real server, and finds where they differ.
//!
//! Replies, keyspace events and digests are compared. Kermes is also held against itself: its
//! replica, a reloaded dump and its replayed AOF must have its digest, and what that leaves out.

mod shrink;
mod subject;

use std::fmt;
use std::time::{Duration, Instant};

use crate::workload::{Dialect, OPTIONS, Row, Step, Workload, avoid_known_difference};
use crate::{Connection, Server};
use subject::Subject;

/// Steps that are sent at once. Events and digests are compared after each batch.
const STEPS_A_BATCH: usize = 250;
const BATCHES_A_CHECKPOINT: usize = 8;
/// A difference that depends on the clock comes and goes, and would be shrunk for a very long time.
const SHRINKING_TIME_MAX: Duration = Duration::from_secs(20);

/// Kermes ends a wait on time without a quick cron.
const THRIFTY: [&str; 4] = ["--hz", "10", "--latency-tracking", "no"];

const REPLICA: &str = "the replica";
const DUMP: &str = "the reloaded dump";
const LOG: &str = "the replayed AOF";
const COPIES: [&str; 3] = [REPLICA, DUMP, LOG];

/// Two answers that should be one.
#[derive(Debug)]
struct Mismatch {
    /// A command's name, or what else was compared.
    topic: String,
    found: String,
    expected: String,
    /// How many steps it took to see it.
    steps: usize,
}

fn same(topic: &str, found: String, expected: String, steps: usize) -> Result<(), Mismatch> {
    if found == expected {
        return Ok(());
    }
    Err(Mismatch { topic: topic.into(), found, expected, steps })
}

/// A difference, with a sequence that shows it and from which no request can be left out.
#[derive(Debug)]
pub struct Difference {
    seed: u64,
    steps: Vec<Step>,
    mismatch: Mismatch,
}

impl fmt::Display for Difference {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let Mismatch { topic, found, expected, .. } = &self.mismatch;
        writeln!(f, "Seed {}, RESP{}: {topic} differs after", self.seed, protocol_of(self.seed))?;
        self.steps.iter().try_for_each(|step| write!(f, "{step}"))?;
        writeln!(f, "   found: {found:.2000}\nexpected: {expected:.2000}")
    }
}

const MEMORY_SIZES: [&str; 2] = ["--key-memory-histograms", "yes"];

fn protocol_of(seed: u64) -> u64 {
    2 + seed % 2
}

/// Kermes with a replica, and the real server. One serves any number of seeds.
pub struct Tester {
    dialect: Dialect,
    ours: Server,
    replica: Server,
    real: Server,
    /// Ours, as far as the real server has them.
    rows: Vec<Row>,
}

impl Tester {
    /// Holds all commands against Redis, or those that Redis 7.2 lacks against Valkey.
    pub fn start(dialect: Dialect) -> Self {
        let events = if dialect == Dialect::Redis8 { "EAnocT" } else { "EAn" };
        let options = [OPTIONS, &["--notify-keyspace-events", events]].concat();
        let own = ["--appendonly", "yes", "--appendfsync", "no", "--repl-diskless-sync-delay", "0"];
        let ours = Server::start(&[&options, &own[..], &THRIFTY, &MEMORY_SIZES].concat());
        let replica = Server::start(&[OPTIONS, &THRIFTY].concat());
        replica.follow(&ours);
        let real = Server::prepare_real(dialect.variable(), &options).started();
        let known = real.connect().command_table();
        let rows = ours.connect().command_table().into_values();
        let rows = rows.filter(|row| known.contains_key(&row.name)).collect();
        Self { dialect, ours, replica, real, rows }
    }

    /// Runs the first `commands` of a seed, or the few more that end its last step.
    pub fn run(&mut self, seed: u64, commands: usize) -> Result<(), Box<Difference>> {
        let mut workload = match self.dialect {
            Dialect::Redis8 if seed % 3 != 2 => Workload::new(seed).with_table(&self.rows),
            dialect => Workload::newer(seed, dialect),
        };
        let (mut steps, mut count) = (Vec::new(), 0);
        while count < commands {
            let step = workload.step();
            count += step.requests.len();
            steps.push(step);
        }
        while let Some(difference) = self.find_difference(seed, &steps) {
            if !avoid_known_difference(&difference.steps, &difference.mismatch.expected, &mut steps)
            {
                return Err(difference.into());
            }
            eprintln!("Seed {seed} met a known difference, and runs again without it.");
        }
        Ok(())
    }

    fn find_difference(&mut self, seed: u64, steps: &[Step]) -> Option<Difference> {
        let mut mismatch = self.replay(seed, steps, true).err()?;
        let steps = steps[..mismatch.steps].to_vec();
        let of_copies = COPIES.contains(&&mismatch.topic[..]);
        let start = Instant::now();
        let steps = shrink::shrink(steps, |fewer| {
            if start.elapsed() > SHRINKING_TIME_MAX {
                return false;
            }
            let again = self.replay(seed, fewer, of_copies).err();
            again.filter(|it| it.topic == mismatch.topic).map(|it| mismatch = it).is_some()
        });
        Some(Difference { seed, steps, mismatch })
    }

    /// Runs `steps` on emptied servers.
    fn replay(&mut self, seed: u64, steps: &[Step], checks_copies: bool) -> Result<(), Mismatch> {
        if ![&mut self.ours, &mut self.replica, &mut self.real].into_iter().all(Server::is_running)
            // A replica that has missed a write would wait ever longer for each full sync.
            || self.replica.connect().info("unexpected_error_replies") != "0"
        {
            *self = Self::start(self.dialect);
        }
        let [mut ours, mut real] =
            [&self.ours, &self.real].map(|it| Subject::new(it, protocol_of(seed), self.dialect));
        self.replica.reach_offset_of(&self.ours);
        let (full_syncs, mut done) = (self.ours.connect().info("sync_full"), 0);
        for (number, batch) in (1..).zip(steps.chunks(STEPS_A_BATCH)) {
            let bytes = ours.encode(batch);
            [&mut ours, &mut real].into_iter().for_each(|subject| subject.send(&bytes));
            for step in batch {
                done += 1;
                ours.compare_replies(&mut real, step, done)?;
            }
            ours.compare_aftermath(&mut real, done)?;
            if !checks_copies {
                continue;
            }
            if number % BATCHES_A_CHECKPOINT == 0 || done == steps.len() {
                let recount = ours.commands.call("DEBUG KEYSIZES-HIST-ASSERT 0");
                same("the key sizes", recount, "OK".into(), done)?;
                [&mut ours, &mut real].into_iter().for_each(|it| it.commands.unsign_zeros());
                self.check_replica(&mut ours.commands, &full_syncs, done)?;
            }
            // So the AOF is a base of either kind, and commands after it.
            if number == BATCHES_A_CHECKPOINT {
                let kind = if seed % 4 < 2 { "yes" } else { "no" };
                ours.commands.check(&format!("CONFIG SET aof-use-rdb-preamble {kind}"));
                ours.commands.call("BGREWRITEAOF");
            }
        }
        if !checks_copies {
            return Ok(());
        }
        let expected = self.ours.state();
        ours.commands.wait_for_info("aof_rewrite_in_progress", "0");
        same(LOG, ours.commands.call("DEBUG LOADAOF"), "OK".into(), done)?;
        same_state(LOG, &self.ours, &expected, done)
    }

    /// The replica is also the one to reload its dump, since that changes encodings.
    fn check_replica(
        &self,
        primary: &mut Connection,
        full_syncs: &str,
        steps: usize,
    ) -> Result<(), Mismatch> {
        same(REPLICA, primary.call("WAIT 1 30000"), "1".into(), steps)?;
        // A replica that has missed a write would be made equal again by a full sync.
        let mut replica = self.replica.connect();
        same(REPLICA, self.ours.connect().info("sync_full"), full_syncs.into(), steps)?;
        let expected = self.ours.state();
        same_state(REPLICA, &self.replica, &expected, steps)?;
        same(DUMP, replica.call("DEBUG RELOAD"), "OK".into(), steps)?;
        same_state(DUMP, &self.replica, &expected, steps)
    }
}

/// Only the lines that differ are shown.
fn same_state(
    topic: &str,
    copy: &Server,
    expected: &[String],
    steps: usize,
) -> Result<(), Mismatch> {
    let found = copy.state();
    let only_in = |one: &[String], other: &[String]| {
        one.iter().filter(|line| !other.contains(line)).cloned().collect::<Vec<_>>().join("\n")
    };
    same(topic, only_in(&found, expected), only_in(expected, &found), steps)
}
