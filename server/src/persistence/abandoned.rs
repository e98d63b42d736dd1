//! Clearing up after a killed server: its temporary files, and a dump that it was writing in place.

use std::collections::BTreeSet;
use std::path::PathBuf;

use anyhow::Context;

use crate::server::Server;
use config::Config;

/// The folders in which this server replaces files.
fn folders(config: &Config) -> BTreeSet<PathBuf> {
    let mut folders = BTreeSet::new();
    if config.has_dir() {
        folders.extend([config.dir.clone(), config.path(&config.appenddirname)]);
    }
    let nodes = config.cluster_enabled.then_some(&config.cluster_config_file);
    for file in [config.origin.file.as_ref(), config.aclfile.as_ref(), nodes].into_iter().flatten()
    {
        // A link stays a link, so the temporary file is beside its target.
        let path = config.path(file);
        folders.extend(path.canonicalize().unwrap_or(path).parent().map(PathBuf::from));
    }
    folders
}

impl Server {
    /// Runs at the start.
    pub(crate) fn remove_abandoned_files(&self) {
        let spare_folders = self.persistence.disk.spare_folders();
        for folder in folders(&self.config).into_iter().chain(spare_folders) {
            for path in aof::disk::remove_abandoned(&folder).unwrap_or_default() {
                self.log.notice(format_args!("Removed the abandoned file {}", path.display()));
            }
        }
    }

    /// Runs before the dump is read.
    pub(super) fn recover_dump(&self) -> anyhow::Result<()> {
        let path = self.config.path(&self.config.dbfilename);
        let was_torn = aof::disk::recover(&self.persistence.disk, &path)
            .with_context(|| format!("Can't check {}", path.display()))?;
        if was_torn {
            self.log.warning(format_args!(
                "{} was half written, and is restored from its copy.",
                path.display()
            ));
        }
        Ok(())
    }
}
