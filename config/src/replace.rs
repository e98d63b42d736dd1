//! Replacing a file that people also edit: the configuration, or the ACL file.

use std::fs;
use std::io::{self, Write};
use std::os::unix::fs::{MetadataExt, fchown};
use std::path::Path;
use std::sync::Arc;

use aof::disk::{Disk, Replacement, SystemDisk};

/// Completes a replacement that had to write in place, and was cut short. Call it before reading.
pub(super) fn recover_file(path: &Path) -> io::Result<()> {
    let disk: Arc<dyn Disk> = Arc::new(SystemDisk);
    aof::disk::recover(&disk, &path.canonicalize().unwrap_or_else(|_| path.into())).map(drop)
}

/// Who owns a file after it has been replaced.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Ownership {
    /// Its former owner, if this process may give files away.
    Keep,
    /// This process's user. A seccomp filter may kill a process that calls `fchown`.
    Take,
}

/// Puts `text` at `path`, whole or not at all. A link to the file stays a link, and the file keeps
/// its permissions, since it may hold passwords.
pub fn replace_file(path: &Path, text: &[u8], ownership: Ownership) -> io::Result<()> {
    let path = path.canonicalize().unwrap_or_else(|_| path.into());
    let disk: Arc<dyn Disk> = Arc::new(SystemDisk);
    let temporary_path = path.with_added_extension(format!("tmp-{}", std::process::id()));
    let mut replacement = Replacement::create_for(&disk, temporary_path, &path)?;
    if let (Ok(old), Some(new)) = (fs::metadata(&path), replacement.file().as_file()) {
        // Only root may give a file away; for anybody else it is right that it becomes theirs.
        let owner = |file: &fs::Metadata| (file.uid(), file.gid());
        if owner(&new.metadata()?) != owner(&old) && ownership == Ownership::Keep {
            let _ = fchown(new, Some(old.uid()), Some(old.gid()));
        }
        new.set_permissions(old.permissions())?;
    }
    replacement.write_all(text)?;
    replacement.commit(&path)
}
