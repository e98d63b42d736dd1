//! Remembering across a restart that this replica has missed a write.
//!
//! A file beside the dump says so, for as long as the dump or the AOF may hold the damaged data. Its
//! first line is the kind of damage, and the rest is for whoever finds it.

use std::fs;
use std::io::{self, ErrorKind, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use aof::disk::{Disk, Replacement, SystemDisk};
use replication::Damage;

use super::{Driver, Replicator};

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

/// Puts a small file in place, durably.
fn replace_file(path: &Path, contents: &[u8]) -> io::Result<()> {
    let disk: Arc<dyn Disk> = Arc::new(SystemDisk);
    let mut file = Replacement::create(&disk, path.with_added_extension("tmp"))?;
    file.write_all(contents)?;
    file.commit(path)
}

impl Driver {
    /// The dump holds the data that is in memory, or that was since the last full sync.
    pub(crate) fn note_dump_replaced(&mut self) {
        if let Some(file) = &mut self.damage_file {
            file.is_dump_outdated = false;
        }
    }

    /// Whether the file is still there although the data in memory is whole again.
    pub(crate) fn is_damage_mended(&self) -> bool {
        self.damage_file.is_some() && self.machine.damage().is_none()
    }

    /// Whether the dump, if there is one, may still hold the damaged data.
    pub(crate) fn may_dump_be_damaged(&self) -> bool {
        self.damage_file.as_ref().is_some_and(|file| file.is_dump_outdated)
    }
}

impl Replicator<'_> {
    fn damage_file_path(&self) -> PathBuf {
        self.config.path(&self.config.dbfilename).with_added_extension("damaged")
    }

    /// Leaves the primary's stream, and asks for a full sync. The file is in place before the AOF
    /// is next written.
    #[cold]
    pub(super) fn stop_applying(&mut self, damage: Damage, reason: &str) {
        self.tell(|machine| machine.stop_applying(damage, reason));
        if !self.config.has_dir() {
            return;
        }
        let (path, text) = (self.damage_file_path(), format!("{}\n{reason}\n", name_of(damage)));
        if let Err(error) = replace_file(&path, text.as_bytes()) {
            self.log.warning(format_args!("Cannot write {}: {error}", path.display()));
        }
        self.driver.damage_file = Some(DamageFile { path, is_dump_outdated: true });
    }

    /// At start: returns whether the data that was loaded is damaged.
    pub(crate) fn take_up_damage_file(&mut self) -> bool {
        if !self.config.has_dir() {
            return false;
        }
        let path = self.damage_file_path();
        let damage = match fs::read_to_string(&path) {
            Err(error) if error.kind() == ErrorKind::NotFound => return false,
            Ok(text) if text.lines().next() == Some(MISSED_WRITE) => Damage::MissedWrite,
            _ => Damage::Inconsistent,
        };
        let outcome = match self.driver.primary() {
            Some(_) => "It is not to be promoted until it has had a full sync.",
            None => "It starts as a master without them, as its settings say.",
        };
        self.log.warning(format_args!(
            "{} says that this server missed writes as a replica. {outcome}",
            path.display()
        ));
        self.driver.damage_file = Some(DamageFile { path, is_dump_outdated: true });
        match self.driver.primary() {
            Some(_) => self.tell(|machine| machine.mark_damaged(damage)),
            None => self.remove_damage_file(),
        }
        true
    }

    pub(crate) fn remove_damage_file(&mut self) {
        if let Some(DamageFile { path, .. }) = self.driver.damage_file.take()
            && let Err(error) = fs::remove_file(&path)
            && error.kind() != ErrorKind::NotFound
        {
            self.log.warning(format_args!("Cannot remove {}: {error}", path.display()));
        }
    }
}
