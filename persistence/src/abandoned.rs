//! Clearing up after a killed server: its temporary files, and a dump that it was writing in place.

use std::path::PathBuf;

use anyhow::Context;

use crate::{Host, Persister};

impl<H: Host> Persister<'_, H> {
    /// Removes the temporary files that a killed server has left in `folders`. Call it at the start.
    pub fn remove_abandoned_files(&self, folders: impl IntoIterator<Item = PathBuf>) {
        let spare_folders = self.persistence.disk.spare_folders();
        for folder in folders.into_iter().chain(spare_folders) {
            for path in aof::disk::remove_abandoned(&folder).unwrap_or_default() {
                self.host.notice(format_args!("Removed the abandoned file {}", path.display()));
            }
        }
    }

    /// Runs before the dump is read.
    pub(crate) fn recover_dump(&self) -> anyhow::Result<()> {
        let path = self.persistence.settings.dump_path();
        let was_torn = aof::disk::recover(&self.persistence.disk, &path)
            .with_context(|| format!("Can't check {}", path.display()))?;
        if was_torn {
            self.host.warning(format_args!(
                "{} was half written, and is restored from its copy.",
                path.display()
            ));
        }
        Ok(())
    }
}
