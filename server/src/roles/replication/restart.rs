//! What the state machine judges a restart by, and what is held back while that is in doubt.

use std::fs;
use std::path::PathBuf;

use replication::{Replication, Standing};

use super::{Driver, Replicator};

/// A sentinel's subscription is closed in each failover, so a short absence means nothing.
const SENTINEL_ABSENCE_MAX_MS: i64 = 10_000;

/// What clients wait with, because a replica may hold more than this primary has restored.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Hold {
    Nothing,
    Writes,
    ReadsAndWrites,
}

impl Driver {
    /// The data has been loaded, and `dirty` is the keyspace's count of changes.
    pub(crate) fn note_start(&mut self, dirty: u64) {
        self.dirty_at_start = dirty;
    }

    /// `dirty` is that count now.
    pub(crate) fn note_changes(&mut self, dirty: u64) {
        if dirty != self.dirty_at_start {
            self.machine.data_has_changed();
        }
    }

    /// This replica holds no data.
    pub(crate) fn note_empty(&mut self) {
        self.machine.note_empty();
    }

    /// What is to be held back, if that has changed since the last call.
    #[inline]
    pub(crate) fn take_change_of_hold(&mut self) -> Option<Hold> {
        let hold = match self.machine.standing() {
            Standing::Settled => Hold::Nothing,
            _ if self.machine.must_hold_reads() => Hold::ReadsAndWrites,
            _ => Hold::Writes,
        };
        (std::mem::replace(&mut self.hold, hold) != hold).then_some(hold)
    }
}

impl Replicator<'_> {
    /// Tells the machine whether a sentinel or a cluster would promote a replica.
    pub(crate) fn note_watchers(&mut self, is_sentinel_subscribed: bool) {
        let (driver, now_ms) = (&mut *self.driver, self.clock.uptime_ms());
        if is_sentinel_subscribed {
            driver.sentinel_seen_ms = Some(now_ms);
        }
        let has_sentinel = driver
            .sentinel_seen_ms
            .is_some_and(|seen_ms| now_ms - seen_ms < SENTINEL_ABSENCE_MAX_MS);
        driver.machine.set_watched(has_sentinel || self.config.cluster_enabled);
    }

    /// At the start: how many replicas [`Self::update_replicas_file`] last noted.
    pub(crate) fn read_replicas_file(&mut self) -> usize {
        let text = self.replicas_file().and_then(|path| fs::read_to_string(path).ok());
        self.driver.noted_replicas = text.and_then(|text| text.trim().parse().ok()).unwrap_or(0);
        self.driver.noted_replicas
    }

    /// Replicas come back only to the same port.
    fn replicas_file(&self) -> Option<PathBuf> {
        let name = format!("replicas-of-{}", self.config.replication_port());
        self.config.has_dir().then(|| self.config.path(name))
    }

    /// Under Sentinel, a primary without persistence has no other file from which a restart could
    /// learn that it has replicas. This one only brings that news forward, so it is not synced, and
    /// a folder that cannot be written is no error.
    pub(crate) fn update_replicas_file(&mut self) {
        let machine = &self.driver.machine;
        let is_wanted = machine.is_watched() && !self.config.cluster_enabled;
        let count = if is_wanted { machine.replicas_to_await() } else { 0 };
        if machine.standing() == Standing::Settled
            && std::mem::replace(&mut self.driver.noted_replicas, count) != count
            && let Some(path) = self.replicas_file()
        {
            _ = if count == 0 {
                fs::remove_file(path)
            } else {
                fs::write(path, format!("{count}\n"))
            };
        }
    }

    /// An operator has named our primary again, so its data may replace what we were holding on to.
    pub(crate) fn release_held_replica(&mut self) {
        let machine = &self.driver.machine;
        if machine.is_ahead_of_primary() || machine.must_set_aside() {
            self.log.warning(
                "As an operator has asked, this replica gives up its data for its MASTER's.",
            );
            self.tell(Replication::release);
        }
    }
}
