//! What operators are told of atomic migrations, in Valkey's form and in Redis's.

use resp::Reply;

use super::{Migration, State};
use crate::{Cluster, NodeId};

impl Migration {
    /// Its state, as Valkey names it and as Redis does.
    fn state_names(&self) -> (&'static str, &'static str) {
        match self.state {
            State::Connecting => ("connecting", "connecting"),
            State::LoggingIn => ("reading-auth-response", "auth-reply"),
            State::Asking => ("reading-establish-response", "syncslots-reply"),
            State::AwaitingSnapshot => ("waiting-to-snapshot", "wait-bgsave-start"),
            State::Snapshotting => ("snapshotting", "send-bulk-and-stream"),
            State::Streaming => ("replicating", "send-stream"),
            State::AwaitingPause => ("waiting-to-pause", "send-stream"),
            State::Paused => ("failover-paused", "handoff"),
            State::Granted => ("failover-granted", "stream-eof"),
            State::AwaitingSource => ("waiting-for-source", "syncslots-reply"),
            State::AwaitingAck => ("waiting-for-ack", "accumulate-buffer"),
            State::Receiving => ("receiving-snapshot", "accumulate-buffer"),
            State::AwaitingPaused => ("waiting-for-paused", "wait-stream-eof"),
            State::AwaitingGrant => ("failover-requested", "takeover"),
            State::TakingOver => ("failover-granted", "takeover"),
            State::CleaningUp => ("cleaning-up", "failed"),
            State::Following => ("occurring-on-primary", "none"),
            State::Succeeded => ("success", "completed"),
            State::Cancelled => ("cancelled", "canceled"),
            State::Failed => ("failed", "failed"),
        }
    }

    fn has_ended(&self) -> bool {
        matches!(self.state, State::Succeeded | State::Cancelled | State::Failed)
    }
}

fn field(reply: &mut Reply, name: &str, value: impl AsRef<[u8]>) {
    reply.bulk(name);
    reply.bulk(value);
}

fn number(reply: &mut Reply, name: &str, value: i64) {
    reply.bulk(name);
    reply.integer(value);
}

impl Cluster {
    /// Newest first.
    fn all_migrations(&self) -> impl Iterator<Item = &Migration> {
        self.migrations.running.iter().rev().chain(&self.migrations.ended)
    }

    fn source_and_target(&self, migration: &Migration) -> Option<(NodeId, NodeId)> {
        let (me, peer) = (self.myself().id, migration.peer?);
        Some(if migration.is_import { (peer, me) } else { (me, peer) })
    }

    /// Writes the reply to `CLUSTER GETSLOTMIGRATIONS`.
    pub fn write_migrations(&self, reply: &mut Reply) {
        reply.array(self.all_migrations().count());
        for migration in self.all_migrations() {
            let ends = self.source_and_target(migration);
            reply.map(if ends.is_some() { 12 } else { 10 });
            field(reply, "name", migration.name);
            field(reply, "operation", if migration.is_import { "IMPORT" } else { "EXPORT" });
            field(reply, "slot_ranges", migration.slots.to_string());
            if let Some((source, target)) = ends {
                field(reply, "target_node", target);
                field(reply, "source_node", source);
            }
            for (name, time_ms) in [
                ("create_time", migration.created_ms),
                ("last_update_time", migration.changed_ms),
                ("last_ack_time", migration.acknowledged_ms),
            ] {
                number(reply, name, self.unix_ms(Some(time_ms)) / 1000);
            }
            field(reply, "state", migration.state_names().0);
            field(reply, "message", &migration.message);
            number(reply, "cow_size", migration.copied_bytes as i64);
            number(reply, "remaining_repl_size", migration.unsent_len as i64);
        }
    }

    /// Writes the reply to `CLUSTER MIGRATION STATUS`, for the tasks whose id `is_meant` picks.
    pub fn write_migration_tasks(&self, reply: &mut Reply, is_meant: impl Fn(NodeId) -> bool) {
        let tasks = self.all_migrations().filter(|migration| is_meant(migration.task));
        let tasks: Vec<_> =
            tasks.filter_map(|it| Some((it, self.source_and_target(it)?))).collect();
        reply.array(tasks.len());
        for (migration, (source, target)) in tasks {
            let end_ms = migration.has_ended().then_some(migration.changed_ms);
            let paused_ms = migration.paused_ms.zip(end_ms).map_or(0, |(from, to)| to - from);
            reply.map(12);
            field(reply, "id", migration.task);
            field(reply, "slots", migration.slots.to_string());
            field(reply, "source", source);
            field(reply, "dest", target);
            field(reply, "operation", if migration.is_import { "import" } else { "migrate" });
            field(reply, "state", migration.state_names().1);
            field(reply, "last_error", &migration.message);
            // A migration that fails is not tried again.
            number(reply, "retries", 0);
            number(reply, "create_time", self.unix_ms(Some(migration.created_ms)));
            number(reply, "start_time", self.unix_ms(Some(migration.created_ms)));
            number(reply, "end_time", end_ms.map_or(-1, |_| self.unix_ms(end_ms)));
            number(reply, "write_pause_ms", paused_ms);
        }
    }
}
