//! The one snapshot that runs in the background: what it is for, its start and its end.

use std::io;

use db::Keyspace;

use crate::contents::Contents;
use crate::snapshot::{self, Sink, Snapshot};
use crate::{Activity, Event, Host, Persistence, Persister, saving, transferring};

/// How long one call works on a snapshot, so that it holds up no request for long.
const SLICE_NS: u64 = 500_000;

/// Dropping a job stops its snapshot, and then removes its file.
pub(crate) struct Job {
    pub(crate) snapshot: Snapshot,
    pub(crate) purpose: Purpose,
}

impl Job {
    fn poll(&mut self) -> Option<Result<(), snapshot::Failure>> {
        match &mut self.purpose {
            Purpose::Save(save) | Purpose::SetAside(save) => save.poll(&mut self.snapshot),
            Purpose::Transfer(transfer) => transfer.poll(&mut self.snapshot),
            Purpose::Rewrite(_) | Purpose::Export => None,
        }
    }
}

pub(crate) enum Purpose {
    Save(saving::Save),
    /// A replica's data, under a name of its own.
    SetAside(saving::Save),
    /// It has its files until a helper thread takes them, to put them in place.
    Rewrite(Option<aof::Rewrite>),
    /// For replicas, without a file.
    Transfer(transferring::Transfer),
    /// Some slots for another node. Whoever reads it collects it.
    Export,
}

/// What `INFO` remembers of the last snapshot of one purpose.
#[derive(Debug, Default)]
pub(crate) struct LastSnapshot {
    pub(crate) has_failed: bool,
    pub(crate) seconds: Option<u64>,
    pub(crate) copied_bytes: u64,
}

impl LastSnapshot {
    pub(crate) fn of(progress: snapshot::Progress, has_failed: bool) -> Self {
        let seconds = Some(progress.elapsed.as_secs());
        Self { has_failed, seconds, copied_bytes: progress.copied_bytes_peak }
    }
}

impl Persistence {
    /// Whether a snapshot is being taken in the background, for any purpose.
    pub fn is_taking_snapshot(&self) -> bool {
        self.job.is_some()
    }

    /// How long until [`Persister::work_on_snapshot`] has work to do, if it will have any.
    #[inline]
    pub fn until_snapshot_work_ms(&self) -> Option<i64> {
        match self.job.as_ref()? {
            Job { purpose: Purpose::Save(save) | Purpose::SetAside(save), .. }
                if save.is_committing() =>
            {
                Some(1)
            }
            Job { purpose: Purpose::Rewrite(None), .. } => Some(1),
            Job { snapshot, .. } => snapshot.until_work_ms(),
        }
    }

    /// Whether a child process is writing a snapshot.
    pub fn has_child(&self) -> bool {
        self.job.as_ref().is_some_and(|job| job.snapshot.child_id().is_some())
    }

    /// Whether a dump is being made in the background, for a file or for replicas.
    pub fn is_saving(&self) -> bool {
        matches!(self.job, Some(Job { purpose: Purpose::Save(_) | Purpose::Transfer(_), .. }))
    }

    pub(crate) fn is_transferring(&self) -> bool {
        matches!(self.job, Some(Job { purpose: Purpose::Transfer(_), .. }))
    }

    /// Whether the AOF is being rewritten.
    pub fn is_rewriting(&self) -> bool {
        matches!(self.job, Some(Job { purpose: Purpose::Rewrite(_), .. }))
    }

    /// The memory that only the running snapshot keeps alive.
    pub fn bytes_held_for_snapshot(&self, keyspace: &Keyspace) -> usize {
        self.job.as_ref().map_or(0, |job| job.snapshot.bytes_held(keyspace))
    }
}

impl<H: Host> Persister<'_, H> {
    /// Whether a snapshot can start now. One in the middle of a transaction would hold only half of it.
    pub fn can_take_snapshot(&self) -> bool {
        !self.persistence.is_taking_snapshot() && !self.is_command_nested()
    }

    pub(crate) fn is_command_nested(&self) -> bool {
        self.host.activity() == Activity::NestedCommand
    }

    pub(crate) fn ensure_no_snapshot(&self) -> io::Result<()> {
        if self.persistence.is_taking_snapshot() {
            return Err(io::Error::other("another snapshot is being taken"));
        }
        Ok(())
    }

    /// Starts a snapshot of what `contents` gives. Its job is to be set next.
    pub(crate) fn start_snapshot(
        &mut self,
        contents: impl FnOnce(&Self) -> Contents,
        sink: impl Sink,
    ) -> io::Result<Snapshot> {
        self.ensure_no_snapshot()?;
        let started_ns = self.host.tick();
        self.keyspace.set_now_ms(self.host.unix_ms());
        let contents = contents(self);
        let snapshot = Snapshot::start(&self.persistence.settings, contents, self.keyspace, sink)?;
        let Some(child_id) = snapshot.child_id() else { return Ok(snapshot) };
        self.persistence.counters.forks += 1;
        let elapsed_ns = self.host.tick() - started_ns;
        self.persistence.counters.latest_fork_us = elapsed_ns / 1000;
        self.persistence.events.push_back(Event::Forked { child_id, elapsed_ns });
        Ok(snapshot)
    }

    /// Ends the job. Dropping the result cancels what is left of it.
    pub(crate) fn take_job(&mut self) -> Option<Job> {
        self.persistence.job.take().inspect(|job| job.snapshot.release(self.keyspace))
    }

    /// Works on a snapshot without a fork for up to half a millisecond, and then collects it.
    pub fn work_on_snapshot(&mut self) {
        if let Some(Job { snapshot, .. }) = &mut self.persistence.job {
            snapshot.note_peak(self.keyspace);
            let end_ns = self.host.tick() + SLICE_NS;
            while snapshot.work(self.keyspace) && self.host.tick() < end_ns {}
        }
        self.collect_snapshot();
    }

    /// If the snapshot has ended, puts its file in place, or reports why it has failed.
    #[doc(alias = "backgroundSaveDoneHandler")]
    pub fn collect_snapshot(&mut self) {
        if self.persistence.is_rewriting() {
            return self.advance_rewrite();
        }
        let Some(outcome) = self.persistence.job.as_mut().and_then(Job::poll) else {
            return;
        };
        let Some(Job { snapshot, purpose }) = self.take_job() else { return };
        let progress = snapshot.progress(self.keyspace);
        match purpose {
            Purpose::Rewrite(_) | Purpose::Export => {}
            Purpose::Transfer(_) => self.end_transfer(outcome),
            Purpose::SetAside(save) => self.end_setting_aside(&save, outcome),
            Purpose::Save(save) => {
                let has_failed = !self.end_save(save, outcome);
                self.persistence.saving.failures_in_a_row += u64::from(has_failed);
                self.persistence.saving.last = LastSnapshot::of(progress, has_failed);
            }
        }
    }

    /// Stops the snapshot and removes its file, with no event. It is for a program that is ending.
    pub fn drop_snapshot(&mut self) {
        self.take_job();
    }
}
