//! An import as the state of a whole shard.
//!
//! The target puts `ESTABLISH` and `FINISH` into its stream and its AOF, and names a running import in
//! its dumps. So whoever holds the keys knows that they are not the shard's yet, and whoever finds
//! itself the primary with such keys, after a promotion or a restart, ends the import.

use super::{Migration, State};
use crate::topology::{ME, Transfer};
use crate::{Action, Cluster, NodeId, SlotSet};

impl Cluster {
    /// Our primary, or a file that is being loaded, says that an import has begun.
    pub fn follow_import(&mut self, name: NodeId, slots: SlotSet) {
        if self.place_of(name).is_none() {
            let mut import = Migration::new(name, slots, None, State::Following, self.now_ms);
            import.is_restored = !self.nodes[ME].is_replica();
            self.begin_migration(import);
        }
    }

    /// It says that the import has ended, and why if it has failed. Its keys are dealt with already.
    pub fn follow_end_of_import(&mut self, name: NodeId, failure: Option<&str>) {
        let is_followed = |&at: &usize| !self.migrations.running[at].has_link;
        if let Some(at) = self.place_of(name).filter(is_followed) {
            if failure.is_none() {
                let slots = self.migrations.running[at].slots.clone();
                slots.iter().for_each(|slot| self.note_import_ended(slot));
            }
            self.migrations.running[at].message = failure.unwrap_or_default().into();
            self.end_migration(at, failure.map_or(State::Succeeded, |_| State::Failed));
        }
    }

    /// The data is being replaced by a snapshot, which names its own imports.
    pub fn forget_imports(&mut self) {
        for at in (0..self.migrations.running.len()).rev() {
            let migration = &mut self.migrations.running[at];
            if migration.state == State::Following {
                migration.message = "Full resynchronization occurred".into();
                self.end_migration(at, State::Failed);
            }
        }
    }

    /// Ends an import that nothing will complete. A replica leaves that to its primary.
    pub(super) fn clean_up(&mut self, at: usize) {
        if self.nodes[ME].is_replica() {
            let migration = &mut self.migrations.running[at];
            (migration.state, migration.bad_end) = (State::Following, State::Failed);
            (migration.peer, migration.is_restored) = (None, false);
            return migration.message.clear();
        }
        let is_at_rest = !self.progress.is_paused && !self.progress.is_incomplete;
        if !self.migrations.is_resumed || self.is_in_doubt() || !is_at_rest {
            return;
        }
        let migration = &mut self.migrations.running[at];
        let mut foreign = migration.slots.without(&self.nodes[ME].slots);
        if migration.state == State::Following {
            migration.message = match migration.is_restored {
                true => "Process restarted".into(),
                false => "A failover occurred during slot import".into(),
            };
            if foreign.is_empty() {
                return self.end_import(at, State::Succeeded);
            }
            // If the source has given slots up, our former primary took them, and its claim has not
            // reached us. These keys are then the only copy, and the slots are taken as after `MIGRATE`.
            let unclaimed = foreign.without(&self.nodes.disowned);
            for slot in foreign.without(&unclaimed).iter() {
                self.set_transfer(slot, self.nodes.owner(slot).map(Transfer::From));
            }
            foreign = unclaimed;
        }
        self.actions.push_back(Action::DropKeys(foreign));
        self.end_import(at, self.migrations.running[at].bad_end);
    }

    pub(super) fn end_import(&mut self, at: usize, end: State) {
        let Migration { name, ref message, .. } = self.migrations.running[at];
        let (name, state) =
            (name.to_string(), if end == State::Succeeded { "SUCCESS" } else { "FAILED" });
        let mut words = vec!["CLUSTER", "SYNCSLOTS", "FINISH", "STATE", state, "NAME", &name];
        if end == State::Failed {
            words.extend(["MESSAGE", message]);
        }
        self.actions.push_back(Action::ShareImport(words.into_iter().map(String::from).collect()));
        self.end_migration(at, end);
    }
}
