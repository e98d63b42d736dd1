//! Remembering across a restart that this replica has missed a write.
//!
//! A file beside the dump says so, for as long as the dump or the AOF may hold the damaged data. Its
//! first line is the kind of damage, and the rest is for whoever finds it.

use std::fs;
use std::io::ErrorKind;
use std::path::PathBuf;

use replication::Damage;

use crate::server::Server;

const MISSED_WRITE: &str = "missed-write";
const INCONSISTENT: &str = "inconsistent";

/// The name of a kind of damage, in the file and in `INFO`.
pub(super) fn name_of(damage: Damage) -> &'static str {
    if damage == Damage::MissedWrite { MISSED_WRITE } else { INCONSISTENT }
}

pub(super) struct DamageFile {
    path: PathBuf,
    /// No dump has been written since the data became whole.
    is_dump_outdated: bool,
}

impl Server {
    fn damage_file_path(&self) -> PathBuf {
        self.config.path(&self.config.dbfilename).with_added_extension("damaged")
    }

    /// Leaves the primary's stream, and asks for a full sync. The file is in place before the AOF
    /// is next written.
    #[cold]
    pub(super) fn stop_applying(&mut self, damage: Damage, reason: &str) {
        self.with_replication(|machine| machine.stop_applying(damage, reason));
        if !self.config.has_dir() {
            return;
        }
        let (path, text) = (self.damage_file_path(), format!("{}\n{reason}\n", name_of(damage)));
        if let Err(error) = self.replace_file(&path, text.as_bytes()) {
            self.log.warning(format_args!("Cannot write {}: {error}", path.display()));
        }
        self.replication.damage_file = Some(DamageFile { path, is_dump_outdated: true });
    }

    /// At start: returns whether the data that was loaded is damaged.
    pub(super) fn take_up_damage_file(&mut self) -> bool {
        if !self.config.has_dir() {
            return false;
        }
        let path = self.damage_file_path();
        let damage = match fs::read_to_string(&path) {
            Err(error) if error.kind() == ErrorKind::NotFound => return false,
            Ok(text) if text.lines().next() == Some(MISSED_WRITE) => Damage::MissedWrite,
            _ => Damage::Inconsistent,
        };
        let outcome = match self.config.replicaof {
            Some(_) => "It is not to be promoted until it has had a full sync.",
            None => "It starts as a master without them, as its settings say.",
        };
        self.log.warning(format_args!(
            "{} says that this server missed writes as a replica. {outcome}",
            path.display()
        ));
        self.replication.damage_file = Some(DamageFile { path, is_dump_outdated: true });
        match self.config.replicaof {
            Some(_) => self.with_replication(|machine| machine.mark_damaged(damage)),
            None => self.remove_damage_file(),
        }
        true
    }

    /// The dump holds the data that is in memory, or that was since the last full sync.
    pub(super) fn note_dump_replaced(&mut self) {
        if let Some(file) = &mut self.replication.damage_file {
            file.is_dump_outdated = false;
        }
    }

    /// After a full sync the file goes, once a restart would no longer load the damaged data.
    pub(super) fn remove_damage_file_if_outdated(&mut self) {
        let Some(file) = &mut self.replication.damage_file else { return };
        if self.replication.machine.damage().is_some() {
            return;
        }
        if file.is_dump_outdated && self.config.path(&self.config.dbfilename).exists() {
            if !self.persistence.is_taking_snapshot() {
                self.persistence.schedule_save();
            }
        } else if !self.is_aof_outdated() {
            self.remove_damage_file();
        }
    }

    pub(super) fn remove_damage_file(&mut self) {
        if let Some(DamageFile { path, .. }) = self.replication.damage_file.take()
            && let Err(error) = fs::remove_file(&path)
            && error.kind() != ErrorKind::NotFound
        {
            self.log.warning(format_args!("Cannot remove {}: {error}", path.display()));
        }
    }
}
