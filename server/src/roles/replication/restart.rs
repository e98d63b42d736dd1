//! Taking up the restored history at start, and holding clients back while it is in doubt.

use std::fs;
use std::path::PathBuf;

use replication::{Replication, Restored, Standing};

use crate::pauses::{Pause, PausedFor};
use crate::persistence::LoadedDump;
use crate::server::Server;
use datatypes::Targets;
use pubsub::Topic;

/// Every sentinel subscribes to this on the servers that it watches.
const HELLO_CHANNEL: &[u8] = b"__sentinel__:hello";

/// A sentinel's subscription is closed in each failover, so a short absence means nothing.
const SENTINEL_ABSENCE_MAX_MS: i64 = 10_000;

impl Server {
    /// Takes up the role that the settings give, and the history of what was loaded.
    pub(crate) fn start_replication(&mut self, loaded: &LoadedDump) {
        if let Some(primary) = self.config.replicaof.clone() {
            self.follow_primary(&primary.host, primary.port);
        }
        let mut restored =
            if self.take_up_damage_file() { Restored::default() } else { loaded.restored };
        restored.is_believed |= self.config.restored_data_wins;
        restored.has_data = self.holds_data();
        let noted = self.replicas_file().and_then(|path| fs::read_to_string(path).ok());
        self.replication.noted_replicas =
            noted.and_then(|text| text.trim().parse().ok()).unwrap_or(0);
        restored.replicas = restored.replicas.max(self.replication.noted_replicas);
        self.replication.dirty_at_start = self.keyspace.dirty();
        self.note_watchers();
        self.with_replication(|machine| machine.start(restored));
        // Replicas still hold the keys that expired while we were down.
        for (db, key) in &loaded.expired_keys {
            self.effects.pending.push(Some(*db), Targets::REPLICAS, &[&b"DEL"[..], key]);
            self.publish_effects(false);
        }
        self.with_replication(Replication::trim_backlog);
    }

    /// Tells the machine what it judges a restart by, and cannot see.
    pub(super) fn note_watchers(&mut self) {
        if self.config.replicaof.is_some() && !self.is_loading && !self.holds_data() {
            self.replication.machine.note_empty();
        }
        let (driver, now_ms) = (&mut self.replication, self.clock.uptime_ms());
        if self
            .messaging
            .subscriptions()
            .subscribers(Topic::Channel, HELLO_CHANNEL)
            .next()
            .is_some()
        {
            driver.sentinel_seen_ms = Some(now_ms);
        }
        let has_sentinel = driver
            .sentinel_seen_ms
            .is_some_and(|seen_ms| now_ms - seen_ms < SENTINEL_ABSENCE_MAX_MS);
        driver.machine.set_watched(has_sentinel || self.config.cluster_enabled);
        if self.keyspace.dirty() != driver.dirty_at_start {
            driver.machine.data_has_changed();
        }
    }

    /// Replicas come back only to the same port.
    fn replicas_file(&self) -> Option<PathBuf> {
        let name = format!("replicas-of-{}", self.config.replication_port());
        self.config.has_dir().then(|| self.config.path(name))
    }

    /// Under Sentinel, a primary without persistence has no other file from which a restart could
    /// learn that it has replicas. This one only brings that news forward, so it is not synced, and
    /// a folder that cannot be written is no error.
    pub(super) fn note_replicas_for_restart(&mut self) {
        let machine = &self.replication.machine;
        let is_wanted = machine.is_watched() && !self.config.cluster_enabled;
        let count = if is_wanted { machine.replicas_to_await() } else { 0 };
        if machine.standing() == Standing::Settled
            && std::mem::replace(&mut self.replication.noted_replicas, count) != count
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
        let machine = &self.replication.machine;
        if machine.is_ahead_of_primary() || machine.must_set_aside() {
            self.log.warning(
                "As an operator has asked, this replica gives up its data for its MASTER's.",
            );
            self.with_replication(Replication::release);
        }
    }

    pub(super) fn hold_clients_while_in_doubt(&mut self) {
        let machine = &self.replication.machine;
        let hold = (machine.standing() != Standing::Settled).then(|| machine.must_hold_reads());
        if std::mem::replace(&mut self.replication.hold, hold) != hold {
            match hold {
                Some(_) => {
                    self.pauses.pause(PausedFor::Restart, Pause::Changes, i64::MAX, &self.clock);
                    self.apply_pauses();
                }
                None => {
                    self.pauses.unpause(PausedFor::Restart);
                    self.apply_pauses();
                }
            }
        }
    }
}
