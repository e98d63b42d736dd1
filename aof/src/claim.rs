//! Telling our abandoned temporary files from those in use, and from other programs'.
//!
//! Names cannot tell: Redis calls its files `temp-<pid>.rdb` too, and a process id means nothing in
//! a folder that containers share. So beside each temporary file of ours lies an empty file,
//! `.<name>.kermes-lock`, which its writer keeps locked. The system drops the lock however the
//! writer ends.

use std::any::Any;
use std::ffi::OsString;
use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use crate::disk::{Disk, SystemDisk, remove_if_present};

const SUFFIX: &str = ".kermes-lock";

/// The lock file of one temporary file. Take it before creating that, and drop it afterwards.
pub(crate) struct Claim {
    disk: Arc<dyn Disk>,
    path: PathBuf,
    _lock: Option<Box<dyn Any + Send + Sync>>,
}

impl Claim {
    /// Fails only if somebody else is writing a file of this name.
    pub(crate) fn take(disk: &Arc<dyn Disk>, temporary_path: &Path) -> io::Result<Self> {
        let mut name = OsString::from(".");
        name.push(temporary_path.file_name().unwrap_or_default());
        name.push(SUFFIX);
        let path = temporary_path.with_file_name(name);
        let lock = match disk.lock(&path) {
            Ok(lock) => Some(lock),
            Err(error) if error.kind() == ErrorKind::WouldBlock => {
                let message = format!("another server is writing {}", temporary_path.display());
                return Err(io::Error::new(ErrorKind::ResourceBusy, message));
            }
            // Saving matters more than tidiness. Without a lock file, nobody removes the file.
            Err(_) => {
                let _ = disk.remove(&path);
                None
            }
        };
        Ok(Self { disk: disk.clone(), path, _lock: lock })
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        let _ = self.disk.remove(&self.path);
    }
}

/// Removes the temporary files in `folder` whose [`Replacement`](crate::disk::Replacement) was never
/// committed or dropped, because its process was killed. Returns their paths.
///
/// # Errors
/// If the folder cannot be listed. A file that cannot be removed is left for the next time.
pub fn remove_abandoned(folder: &Path) -> io::Result<Vec<PathBuf>> {
    let mut removed = Vec::new();
    for entry in fs::read_dir(folder)? {
        let entry = entry?;
        let lock_name = entry.file_name();
        let name = lock_name.to_str().and_then(|name| name.strip_prefix('.')?.strip_suffix(SUFFIX));
        let Some(name) = name else { continue };
        // Over NFS, only a file that is open for writing can be locked.
        let Ok(lock) = File::options().write(true).open(entry.path()) else { continue };
        if lock.try_lock().is_err() || !is_still_at(&lock, &entry.path()) {
            continue;
        }
        let path = folder.join(name);
        let was_there = path.exists();
        if remove_if_present(&SystemDisk, &path).is_ok() {
            let _ = fs::remove_file(entry.path());
            if was_there {
                removed.push(path);
            }
        }
    }
    Ok(removed)
}

/// A writer that has just finished may be on its next file of the same name, under a new lock.
fn is_still_at(file: &File, path: &Path) -> bool {
    let opened = file.metadata().map(|metadata| crate::disk::FileStatus::of(&metadata));
    opened.is_ok_and(|opened| SystemDisk.status(path).is_ok_and(|named| named == opened))
}
