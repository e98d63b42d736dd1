//! A file that takes its name only when all of it is on the disk.

use std::fs::File;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use tempfile::NamedTempFile;

/// It is deleted if it is dropped.
pub(crate) struct Staged {
    file: NamedTempFile,
    path: PathBuf,
}

fn folder_of(path: &Path) -> &Path {
    path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

impl Staged {
    /// Only its owner can read it, unless it replaces a file with other permissions.
    pub(crate) fn new(path: &Path) -> Result<Self> {
        // A symbolic link stays one.
        let path = path.canonicalize().unwrap_or_else(|_| path.into());
        let file = tempfile::Builder::new().prefix(".kermes-cli-").tempfile_in(folder_of(&path));
        let file = file.with_context(|| format!("Cannot write beside {}", path.display()))?;
        if let Ok(old) = path.metadata() {
            file.as_file().set_permissions(old.permissions())?;
        }
        Ok(Self { file, path })
    }

    pub(crate) fn file(&mut self) -> &mut File {
        self.file.as_file_mut()
    }

    pub(crate) fn commit(self) -> Result<()> {
        let Self { file, path } = self;
        let commit = || {
            file.as_file().sync_all()?;
            file.persist(&path)?;
            File::open(folder_of(&path))?.sync_all()
        };
        commit().with_context(|| format!("Cannot write {}", path.display()))
    }
}
