//! Replacing a file whose name cannot be given to another, because it is mounted on its own or its
//! folder is not writable.
//!
//! The new contents are first made durable as a copy, `.<name>.kermes-copy` beside the file or else
//! in a spare folder. Then the file is emptied, filled and synced, and the copy is removed. So after a
//! crash the file is the old one, or else a torn beginning of a copy that is whole.

use std::ffi::OsString;
use std::io::{self, BufRead, BufReader, BufWriter, ErrorKind, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use crate::claim::Claim;
use crate::disk::{Disk, DiskFile, folder_of};

const BUFFER_LEN: usize = 1 << 20;

/// Whether a rename has failed because of where the file is, so that trying again would not help.
pub(crate) fn is_fixed_name(error: &io::Error) -> bool {
    use ErrorKind::{CrossesDevices, PermissionDenied, ReadOnlyFilesystem, ResourceBusy};
    matches!(error.kind(), ResourceBusy | CrossesDevices | PermissionDenied | ReadOnlyFilesystem)
}

/// A name for `path` in a folder that files from many folders share.
pub(crate) fn unique_name(path: &Path) -> OsString {
    let folder = folder_of(path);
    let mut digest = crc64fast::Digest::new();
    digest.write(folder.canonicalize().as_deref().unwrap_or(folder).as_os_str().as_encoded_bytes());
    let mut name = OsString::from(format!("{:016x}-", digest.sum64()));
    name.push(path.file_name().unwrap_or_default());
    name
}

/// Where a copy of `path` may be: beside it, and then in each spare folder.
fn copy_paths(disk: &dyn Disk, path: &Path) -> Vec<PathBuf> {
    let mut hidden = OsString::from(".");
    hidden.push(path.file_name().unwrap_or_default());
    let spare = disk.spare_folders().into_iter().map(|folder| folder.join(unique_name(path)));
    let places = [path.with_file_name(hidden)].into_iter().chain(spare);
    places.map(|place| place.with_added_extension("kermes-copy")).collect()
}

/// Opens a file that exists, for writing.
pub(crate) fn open(disk: &dyn Disk, path: &Path) -> io::Result<Arc<dyn DiskFile>> {
    disk.size(path)?;
    disk.append(path)
}

/// Appends all that is at `from` to `file`, durably.
pub(crate) fn copy(disk: &dyn Disk, from: &Path, file: &dyn DiskFile) -> io::Result<()> {
    let mut writer = BufWriter::with_capacity(BUFFER_LEN, file);
    io::copy(&mut disk.read(from, 0)?, &mut writer)?;
    writer.flush()?;
    file.sync()
}

/// The sync keeps a power cut from mixing old blocks with new ones.
fn empty(file: &dyn DiskFile) -> io::Result<()> {
    file.truncate(0)?;
    file.sync()
}

/// Gives `path` the contents of the synced file at `temporary_path`, which is used up.
pub(crate) fn replace(disk: &Arc<dyn Disk>, temporary_path: &Path, path: &Path) -> io::Result<()> {
    let (file, places) = (open(&**disk, path)?, copy_paths(&**disk, path));
    let copy_path = places.iter().find(|place| folder_of(place) == folder_of(temporary_path));
    let copy_path = copy_path.unwrap_or(&places[0]);
    let _claim = claim(disk, copy_path)?;
    // An earlier attempt may have failed half way. Its remains must pass for the beginning of either
    // copy, since there is no moment at which both the file and the copy change.
    let earlier: Vec<_> = places.iter().filter(|place| disk.size(place).is_ok()).collect();
    for place in &earlier {
        if is_torn_copy(&**disk, path, place)? {
            empty(&*file)?;
        }
    }
    disk.rename(temporary_path, copy_path)?;
    disk.sync_folder(folder_of(copy_path))?;
    for place in earlier.into_iter().filter(|&place| place != copy_path) {
        disk.remove(place)?;
        disk.sync_folder(folder_of(place))?;
    }
    fill(&**disk, &*file, copy_path)
}

/// Keeps a server that is starting from recovering a file that another is still writing. The claim is
/// on a name of its own, since a file whose claim is abandoned gets removed.
fn claim(disk: &Arc<dyn Disk>, copy_path: &Path) -> io::Result<Claim> {
    Claim::take(disk, &copy_path.with_added_extension("use"))
}

fn fill(disk: &dyn Disk, file: &dyn DiskFile, copy_path: &Path) -> io::Result<()> {
    empty(file)?;
    copy(disk, copy_path, file)?;
    // The file is safe. A copy that stays is dropped by the next `recover`.
    let _ = disk.remove(copy_path);
    Ok(())
}

/// Whether the file is what a crash can leave of writing the copy into it: a beginning of it, with
/// zeros where blocks were lost. Any other is the old file, or one that an operator has put there.
fn is_torn_copy(disk: &dyn Disk, path: &Path, copy_path: &Path) -> io::Result<bool> {
    let reader = |path| disk.read(path, 0).map(|it| BufReader::with_capacity(BUFFER_LEN, it));
    let (mut file, mut copy) = (reader(path)?, reader(copy_path)?);
    loop {
        let (found, wanted) = (file.fill_buf()?, copy.fill_buf()?);
        let len = found.len().min(wanted.len());
        if len == 0 {
            return Ok(found.is_empty());
        }
        if found.iter().zip(wanted).any(|(found, wanted)| found != wanted && *found != 0) {
            return Ok(false);
        }
        file.consume(len);
        copy.consume(len);
    }
}

/// Completes a [`Replacement`](crate::disk::Replacement) of `path` that was writing in place when it
/// failed or its process ended. Returns whether there was one.
///
/// # Errors
/// If the file is torn and cannot be written. The message names its copy.
pub fn recover(disk: &Arc<dyn Disk>, path: &Path) -> io::Result<bool> {
    let mut was_torn = false;
    for copy_path in copy_paths(&**disk, path) {
        if disk.size(&copy_path).is_err() || disk.size(path).is_err() {
            continue;
        }
        let _claim = claim(disk, &copy_path)?;
        if disk.size(&copy_path).is_ok() && is_torn_copy(&**disk, path, &copy_path)? {
            open(&**disk, path).and_then(|file| fill(&**disk, &*file, &copy_path)).map_err(
                |error| {
                    let copy = copy_path.display();
                    let message =
                        format!("it is half written, and cannot be restored from {copy}: {error}");
                    io::Error::new(error.kind(), message)
                },
            )?;
            was_torn = true;
        } else {
            let _ = disk.remove(&copy_path);
        }
    }
    Ok(was_torn)
}
