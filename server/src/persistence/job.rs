//! The one snapshot that runs in the background: what it is for, its start and its end.

use std::io;

use db::Keyspace;

use super::snapshot::{self, Sink, Snapshot};
use super::{Contents, Persistence, saving, transferring};
use crate::server::Server;

/// Dropping a job stops its snapshot, and then removes its file.
pub(super) struct Job {
    pub(super) snapshot: Snapshot,
    pub(super) purpose: Purpose,
}

impl Job {
    fn poll(&mut self) -> Option<Result<(), snapshot::Failure>> {
        match &mut self.purpose {
            Purpose::Save(save) | Purpose::SetAside(save) => save.poll(&mut self.snapshot),
            Purpose::Transfer(transfer) => transfer.poll(&mut self.snapshot),
            Purpose::Rewrite(_) => self.snapshot.poll(),
        }
    }
}

pub(super) enum Purpose {
    Save(saving::Save),
    /// A replica's data, under a name of its own.
    SetAside(saving::Save),
    Rewrite(aof::Rewrite),
    /// For replicas, without a file.
    Transfer(transferring::Transfer),
}

/// What `INFO` remembers of the last snapshot of one purpose.
#[derive(Debug, Default)]
pub(super) struct LastSnapshot {
    pub(super) has_failed: bool,
    pub(super) seconds: Option<u64>,
    pub(super) copied_bytes: u64,
}

impl Persistence {
    pub(crate) fn is_taking_snapshot(&self) -> bool {
        self.job.is_some()
    }

    /// How long until the server has work to do for the snapshot, if it will have any.
    #[inline]
    pub(crate) fn until_snapshot_work_ms(&self) -> Option<i64> {
        match self.job.as_ref()? {
            Job { purpose: Purpose::Save(save) | Purpose::SetAside(save), .. }
                if save.is_committing() =>
            {
                Some(1)
            }
            Job { snapshot, .. } => snapshot.until_work_ms(),
        }
    }

    pub(crate) fn has_child(&self) -> bool {
        self.job.as_ref().is_some_and(|job| job.snapshot.child_id().is_some())
    }

    /// Whether a dump is being made in the background, for a file or for replicas.
    pub(crate) fn is_saving(&self) -> bool {
        matches!(self.job, Some(Job { purpose: Purpose::Save(_) | Purpose::Transfer(_), .. }))
    }

    pub(crate) fn is_transferring(&self) -> bool {
        matches!(self.job, Some(Job { purpose: Purpose::Transfer(_), .. }))
    }

    pub(crate) fn is_rewriting(&self) -> bool {
        matches!(self.job, Some(Job { purpose: Purpose::Rewrite(_), .. }))
    }

    /// What only the running snapshot keeps alive.
    pub(crate) fn bytes_held_for_snapshot(&self, keyspace: &Keyspace) -> usize {
        self.job.as_ref().map_or(0, |job| job.snapshot.bytes_held(keyspace))
    }
}

impl Server {
    /// A snapshot in the middle of a transaction would hold only half of it.
    pub(crate) fn can_take_snapshot(&self) -> bool {
        !self.persistence.is_taking_snapshot() && !self.nesting.is_command_nested()
    }

    /// Starts a snapshot of what `contents` gives. Its job is to be set next.
    pub(super) fn start_snapshot(
        &mut self,
        contents: impl FnOnce(&Self) -> Contents,
        sink: impl Sink,
    ) -> io::Result<Snapshot> {
        let started_ns = self.clock.tick();
        self.keyspace.set_now_ms(self.clock.unix_ms());
        let snapshot = Snapshot::start(&self.config, contents(self), &mut self.keyspace, sink)?;
        let Some(child_id) = snapshot.child_id() else { return Ok(snapshot) };
        self.persistence.counters.forks += 1;
        let elapsed_ns = self.clock.tick() - started_ns;
        self.persistence.counters.latest_fork_us = elapsed_ns / 1000;
        self.latency.note("fork", elapsed_ns, self.clock.unix_seconds());
        if let Err(error) = self.oom_score.apply_to_child(child_id, &self.config) {
            self.log.warning(format_args!("Unable to write the child's oom_score_adj: {error}"));
        }
        Ok(snapshot)
    }

    /// Ends the job. Dropping the result cancels what is left of it.
    pub(super) fn take_job(&mut self) -> Option<Job> {
        self.persistence.job.take().inspect(|job| job.snapshot.release(&mut self.keyspace))
    }

    /// The server's share of a snapshot without a fork, for one turn.
    #[inline]
    pub(crate) fn work_on_snapshot(&mut self) {
        if self.persistence.until_snapshot_work_ms().is_some() {
            if let Some(job) = &mut self.persistence.job {
                job.snapshot.note_peak(&self.keyspace);
            }
            self.clock.for_a_slice(|| {
                self.persistence
                    .job
                    .as_mut()
                    .is_some_and(|job| job.snapshot.work(&mut self.keyspace))
            });
            self.collect_snapshot();
        }
    }

    pub(crate) fn collect_snapshot(&mut self) {
        let Some(outcome) = self.persistence.job.as_mut().and_then(Job::poll) else {
            return;
        };
        let Some(Job { snapshot, purpose }) = self.take_job() else { return };
        let progress = snapshot.progress(&self.keyspace);
        let (has_failed, last) = match purpose {
            Purpose::Transfer(_) => return self.end_transfer(outcome),
            Purpose::SetAside(save) => return self.end_setting_aside(&save, outcome),
            Purpose::Save(save) => {
                (!self.end_save(save, outcome), &mut self.persistence.saving.last)
            }
            Purpose::Rewrite(rewrite) => {
                (!self.end_rewrite(rewrite, outcome), &mut self.persistence.rewriting.last)
            }
        };
        *last = LastSnapshot {
            has_failed,
            seconds: Some(progress.elapsed.as_secs()),
            copied_bytes: progress.copied_bytes_peak,
        };
    }

    /// Stops the snapshot and removes its file, and tells nobody.
    pub(crate) fn drop_snapshot(&mut self) {
        self.take_job();
    }
}
