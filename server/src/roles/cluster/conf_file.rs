//! The file in which a node keeps its identity, its view of the cluster and its last vote.

use std::fs::{self, File, TryLockError};
use std::io::{self, Read, Write};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, bail};
use aof::disk::{Disk, Replacement, SystemDisk};

/// `nodes.conf`. It is locked for as long as the node runs, since two nodes with one id could vote twice.
pub(super) struct ConfFile {
    path: PathBuf,
    locked: File,
}

impl ConfFile {
    /// Opens and locks the file, and returns it with its text. The text is empty for a new node.
    pub(super) fn open(path: PathBuf) -> anyhow::Result<(Self, String)> {
        let name = path.display().to_string();
        let opened =
            File::options().read(true).write(true).create(true).truncate(false).open(&path);
        let mut locked =
            opened.with_context(|| format!("Can't open {name} in order to acquire a lock"))?;
        // A running node may have replaced the file since we opened it, and unlocked the old one.
        match locked.try_lock() {
            Ok(()) if is_at(&locked, &path)? => {}
            Ok(()) | Err(TryLockError::WouldBlock) => bail!(
                "Sorry, the cluster configuration file {name} is already used by a different Redis \
                 Cluster node. Each node needs a file of its own."
            ),
            Err(TryLockError::Error(error)) => bail!("Impossible to lock {name}: {error}"),
        }
        let (path, disk): (_, Arc<dyn Disk>) = (path.canonicalize()?, Arc::new(SystemDisk));
        aof::disk::recover(&disk, &path).with_context(|| format!("Cannot read {name}"))?;
        let mut text = Vec::new();
        locked.read_to_end(&mut text).with_context(|| format!("Cannot read {name}"))?;
        Ok((Self { path, locked }, String::from_utf8_lossy(&text).into_owned()))
    }

    pub(super) fn path(&self) -> &Path {
        &self.path
    }

    /// Replaces the file durably. A lock belongs to a file and not to its name, so the new file is
    /// locked before it is renamed.
    pub(super) fn replace(&mut self, text: &str) -> io::Result<()> {
        let disk: Arc<dyn Disk> = Arc::new(SystemDisk);
        let temporary_path = self.path.with_added_extension("tmp");
        let mut replacement = Replacement::create_for(&disk, temporary_path, &self.path)?;
        // Over NFS, only a descriptor that is open for writing can take this lock.
        let new = replacement.file().as_file().ok_or(io::ErrorKind::Unsupported)?.try_clone()?;
        new.try_lock()?;
        replacement.write_all(text.as_bytes())?;
        let outcome = replacement.commit(&self.path);
        // A file that cannot be renamed over is written in place, and then keeps its old lock.
        if is_at(&new, &self.path).unwrap_or(outcome.is_ok()) {
            self.locked = new;
        }
        outcome
    }
}

fn is_at(file: &File, path: &Path) -> io::Result<bool> {
    let (opened, named) = (file.metadata()?, fs::metadata(path)?);
    Ok((opened.dev(), opened.ino()) == (named.dev(), named.ino()))
}
