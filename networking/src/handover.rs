//! All that passes between the I/O threads and the thread that gives them work, their *owner*.
//!
//! ```text
//! owner ─give─► waiting ─next─► a worker ─next─► finished ─collect─► owner
//! ```
//!
//! A job is moved, so one thread has it at a time. Waking a thread costs as much as several
//! requests, so the owner wakes at most one worker, and that one wakes the next.
//!
//! The locks come from the parent module, so that `tests/interleavings.rs` can compile this file a
//! second time with loom's.

use std::collections::VecDeque;
use std::sync::PoisonError;
use std::time::Duration;

use super::sync::{Condvar, Mutex, MutexGuard};

/// So many finished jobs wake the owner even if the workers have more to do.
const FINISHED_MAX: usize = 4;

/// What the owner sleeps until.
#[derive(Debug, Clone, Copy)]
enum Goal {
    /// Some job is finished, and the workers are about to run out. To wake for each job would
    /// make the next ones ever smaller.
    Some,
    All,
}

#[derive(Debug)]
struct State<J> {
    waiting: VecDeque<J>,
    working: usize,
    finished: Vec<J>,
    sleeping_workers: usize,
    goal: Option<Goal>,
    is_closed: bool,
}

impl<J> State<J> {
    fn has_reached(&self, goal: Goal) -> bool {
        match (goal, self.finished.len()) {
            (Goal::All, _) | (Goal::Some, 0) => self.waiting.is_empty() && self.working == 0,
            (Goal::Some, finished) => self.waiting.is_empty() || finished >= FINISHED_MAX,
        }
    }
}

#[derive(Debug)]
pub(crate) struct Handover<J> {
    state: Mutex<State<J>>,
    wakes_worker: Condvar,
    wakes_owner: Condvar,
}

impl<J> Handover<J> {
    pub(crate) fn new() -> Self {
        let state = State {
            waiting: VecDeque::new(),
            working: 0,
            finished: Vec::new(),
            sleeping_workers: 0,
            goal: None,
            is_closed: false,
        };
        Self { state: Mutex::new(state), wakes_worker: Condvar::new(), wakes_owner: Condvar::new() }
    }

    /// No job runs under the lock, so a panic cannot leave the state half changed.
    fn lock(&self) -> MutexGuard<'_, State<J>> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// For the owner: queues a job.
    pub(crate) fn give(&self, job: J) {
        let mut state = self.lock();
        // Otherwise a worker will come for the job before this one, and pass the word on.
        let wakes = state.waiting.is_empty() && state.sleeping_workers > 0;
        state.waiting.push_back(job);
        drop(state);
        if wakes {
            self.wakes_worker.notify_one();
        }
    }

    /// For the owner: takes the finished jobs, in the order in which they were finished.
    pub(crate) fn collect(&self, into: &mut Vec<J>) {
        into.append(&mut self.lock().finished);
    }

    /// For the owner: sleeps until it is worth collecting, or for `patience`. It may return early.
    pub(crate) fn wait_for_some(&self, patience: Duration) {
        let mut state = self.lock();
        if !state.has_reached(Goal::Some) {
            state.goal = Some(Goal::Some);
            let outcome = self.wakes_owner.wait_timeout(state, patience);
            outcome.unwrap_or_else(PoisonError::into_inner).0.goal = None;
        }
    }

    /// For the owner: sleeps until every job is finished.
    pub(crate) fn wait_for_all(&self) {
        let mut state = self.lock();
        while !state.has_reached(Goal::All) {
            state.goal = Some(Goal::All);
            state = self.wakes_owner.wait(state).unwrap_or_else(PoisonError::into_inner);
        }
        state.goal = None;
    }

    /// For the owner: ends the workers, once they have done the jobs that wait.
    pub(crate) fn close(&self) {
        self.lock().is_closed = true;
        self.wakes_worker.notify_all();
    }

    /// For a worker: hands in its last job, and sleeps until there is another. `None` is the end.
    pub(crate) fn next(&self, finished: Option<J>) -> Option<J> {
        let mut state = self.lock();
        if let Some(job) = finished {
            state.working -= 1;
            state.finished.push(job);
        }
        loop {
            let job = state.waiting.pop_front();
            state.working += usize::from(job.is_some());
            let wakes_owner = state.goal.is_some_and(|goal| state.has_reached(goal));
            if job.is_none() && !wakes_owner && !state.is_closed {
                state.sleeping_workers += 1;
                state = self.wakes_worker.wait(state).unwrap_or_else(PoisonError::into_inner);
                state.sleeping_workers -= 1;
                continue;
            }
            let wakes_worker = !state.waiting.is_empty() && state.sleeping_workers > 0;
            let is_closed = state.is_closed;
            state.goal.take_if(|_| wakes_owner);
            // Whoever is woken needs the lock at once.
            drop(state);
            if wakes_worker {
                self.wakes_worker.notify_one();
            }
            if wakes_owner {
                self.wakes_owner.notify_one();
            }
            if job.is_some() || is_closed {
                return job;
            }
            state = self.lock();
        }
    }
}
