//! Folders for the copy of a file whose own folder is not writable.
//!
//! A torn configuration cannot say where its copy is, so they are at fixed places. Other users may
//! write there, and could plant a copy. So a folder counts only if it is ours alone.

use std::fs::{self, DirBuilder};
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::{env, io};

use rustix::fs::{Access, access};
use rustix::process::geteuid;

use crate::disk::{Disk, SystemDisk, folder_of};

/// The best first: `/tmp` may not outlast a reboot.
fn places() -> impl Iterator<Item = PathBuf> {
    let parents = [
        env::var_os("TMPDIR").map(PathBuf::from).filter(|it| it.is_absolute()),
        Some("/var/tmp".into()),
        env::current_dir().ok(),
        Some("/tmp".into()),
    ];
    let name = format!("kermes-copies-{}", geteuid().as_raw());
    parents.into_iter().flatten().map(move |parent| parent.join(&name))
}

fn is_ours(folder: &Path) -> bool {
    fs::symlink_metadata(folder)
        .is_ok_and(|it| it.is_dir() && it.uid() == geteuid().as_raw() && it.mode() & 0o022 == 0)
}

pub(crate) fn existing() -> Vec<PathBuf> {
    let mut folders = Vec::new();
    for folder in places().filter(|folder| is_ours(folder)) {
        if !folders.contains(&folder) {
            folders.push(folder);
        }
    }
    folders
}

pub(crate) fn create() -> io::Result<PathBuf> {
    for folder in places() {
        if DirBuilder::new().mode(0o700).create(&folder).is_ok() {
            SystemDisk.sync_folder(folder_of(&folder))?;
        }
        if is_ours(&folder) && access(&folder, Access::WRITE_OK).is_ok() {
            return Ok(folder);
        }
    }
    Err(io::Error::other(
        "neither is /var/tmp, /tmp or the working directory. Set TMPDIR to a folder that is",
    ))
}
