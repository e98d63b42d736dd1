//! The queue of notification and reconfiguration scripts: when each runs, runs again, or is killed.

use std::mem;

use resp::Frame;

use crate::context::Context;
use crate::describe::{bulk, fields};
use crate::{Action, ScriptId, Sentinel, text};

const QUEUED_MAX: usize = 256;
const RUNNING_MAX: usize = 16;
const RUNS_MAX: u32 = 10;

/// How a script ended.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Exit {
    /// With this status. 1 asks to be run again.
    Code(i32),
    /// By this signal. It is run again.
    Signal(i32),
}

struct Job {
    id: ScriptId,
    words: Vec<Vec<u8>>,
    runs: u32,
    /// When it started, or if it is not running, the earliest time at which it may start.
    start_ms: u64,
    is_running: bool,
    is_killed: bool,
    pid: u32,
}

#[derive(Default)]
pub(crate) struct Scripts {
    jobs: Vec<Job>,
    last_id: u64,
}

impl Scripts {
    /// Queues the script at `path`, if one is set. A full queue loses the oldest that is waiting.
    pub(crate) fn queue(&mut self, path: &[u8], args: &[&str]) {
        if path.is_empty() {
            return;
        }
        if self.jobs.len() >= QUEUED_MAX
            && let Some(oldest) = self.jobs.iter().position(|job| !job.is_running)
        {
            self.jobs.remove(oldest);
        }
        self.last_id += 1;
        let words = [path].into_iter().chain(args.iter().map(|arg| arg.as_bytes()));
        self.jobs.push(Job {
            id: ScriptId(self.last_id),
            words: words.map(Vec::from).collect(),
            runs: 0,
            start_ms: 0,
            is_running: false,
            is_killed: false,
            pid: 0,
        });
    }

    pub(crate) fn len(&self) -> usize {
        self.jobs.len()
    }

    pub(crate) fn running(&self) -> usize {
        self.jobs.iter().filter(|job| job.is_running).count()
    }

    /// `SENTINEL PENDING-SCRIPTS`.
    pub(crate) fn describe(&self, now_ms: u64) -> Frame {
        let describe = |job: &Job| {
            let (flags, time, time_ms) = if job.is_running {
                ("running", "run-time", now_ms - job.start_ms)
            } else {
                ("scheduled", "run-delay", job.start_ms.saturating_sub(now_ms))
            };
            fields([
                ("argv", Frame::Array(job.words.iter().cloned().map(Frame::Bulk).collect())),
                ("flags", bulk(flags)),
                ("pid", bulk(job.pid)),
                (time, bulk(time_ms)),
                ("retry-num", bulk(job.runs)),
            ])
        };
        Frame::Array(self.jobs.iter().map(describe).collect())
    }
}

impl Context {
    pub(crate) fn run_scripts(&mut self) {
        let mut running = self.scripts.running();
        let mut jobs = mem::take(&mut self.scripts.jobs);
        for job in &mut jobs {
            if !job.is_running && job.start_ms <= self.now_ms && running < RUNNING_MAX {
                (job.is_running, job.is_killed, job.start_ms) = (true, false, self.now_ms);
                (job.runs, running) = (job.runs + 1, running + 1);
                self.actions.push_back(Action::RunScript(job.id, job.words.clone()));
            } else if job.is_running
                && self.age_ms(job.start_ms) > self.timing.script_runtime_max_ms
                && !mem::replace(&mut job.is_killed, true)
            {
                self.warn("-script-timeout", format!("{} {}", text(&job.words[0]), job.pid));
                self.actions.push_back(Action::KillScript(job.id));
            }
        }
        self.scripts.jobs = jobs;
    }
}

impl Sentinel {
    /// A script is running as the process `pid`.
    pub fn script_started(&mut self, script: ScriptId, pid: u32) {
        if let Some(job) = self.cx.scripts.jobs.iter_mut().find(|job| job.id == script) {
            job.pid = pid;
        }
    }

    /// A script has ended, or could not be started.
    pub fn script_ended(&mut self, script: ScriptId, exit: Exit) {
        let cx = &mut self.cx;
        let jobs = &mut cx.scripts.jobs;
        let Some(at) = jobs.iter().position(|job| job.id == script && job.is_running) else {
            return;
        };
        let job = &mut jobs[at];
        if matches!(exit, Exit::Code(1) | Exit::Signal(_)) && job.runs < RUNS_MAX {
            let delay_ms = cx.timing.script_retry_delay_ms << (job.runs - 1);
            (job.is_running, job.pid, job.start_ms) = (false, 0, cx.now_ms + delay_ms);
            return;
        }
        let path = text(&jobs.remove(at).words[0]);
        match exit {
            Exit::Code(0) => {}
            Exit::Code(code) => cx.warn("-script-error", format!("{path} 0 {code}")),
            Exit::Signal(signal) => cx.warn("-script-error", format!("{path} {signal} 0")),
        }
    }
}
