//! The interface between the formats and the file system, and the one safe way to replace a file.
//!
//! Everything that changes a file goes through [`Disk`], so that a test can stand in for it and
//! inject a short write, a full disk or a power cut.

use std::any::Any;
use std::fmt;
use std::fs::{self, File, OpenOptions, TryLockError};
use std::io::{self, ErrorKind, Read, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use crate::claim::Claim;
pub use crate::claim::remove_abandoned;
pub use crate::in_place::recover;
use crate::in_place::{self, is_fixed_name};

/// Names and folders. A change of names may be lost in a power cut until [`Disk::sync_folder`].
///
/// Each method fails as the system call would, and with [`ErrorKind::NotFound`] for a missing file.
pub trait Disk: Send + Sync {
    /// Opens a file for appending, and creates it if it is missing.
    fn append(&self, path: &Path) -> io::Result<Arc<dyn DiskFile>>;
    /// Opens a file for reading from `offset` on.
    fn read(&self, path: &Path, offset: u64) -> io::Result<Box<dyn Read + Send>>;
    /// The length of a file.
    fn size(&self, path: &Path) -> io::Result<u64>;
    /// Which file has this name, and its length. By default, files differ only in their lengths.
    fn status(&self, path: &Path) -> io::Result<FileStatus> {
        Ok(FileStatus { identity: (0, 0), len: self.size(path)? })
    }
    /// Gives a file another name in one step, replacing any file of that name.
    fn rename(&self, from: &Path, to: &Path) -> io::Result<()>;
    /// Removes a file.
    fn remove(&self, path: &Path) -> io::Result<()>;
    /// Creates a folder, unless it exists.
    fn create_folder(&self, path: &Path) -> io::Result<()>;
    /// Makes the names in a folder durable.
    fn sync_folder(&self, path: &Path) -> io::Result<()>;
    /// Takes a lock that lasts until the result is dropped or the process ends. Fails with
    /// [`ErrorKind::WouldBlock`] if somebody else holds it.
    fn lock(&self, path: &Path) -> io::Result<Box<dyn Any + Send + Sync>>;
    /// Makes a folder that only this user can change, for the copy of a file whose own folder is
    /// not writable. By default there is none.
    fn create_spare_folder(&self) -> io::Result<PathBuf> {
        Err(ErrorKind::Unsupported.into())
    }
    /// All the folders that [`Disk::create_spare_folder`] has made, also in earlier runs.
    fn spare_folders(&self) -> Vec<PathBuf> {
        Vec::new()
    }
}

/// What [`Disk::status`] tells. Two are equal if the file is the same, and has the same length.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct FileStatus {
    /// The device and the inode.
    identity: (u64, u64),
    pub(crate) len: u64,
}

impl FileStatus {
    pub(crate) fn of(metadata: &fs::Metadata) -> Self {
        #[cfg(unix)]
        let identity = {
            use std::os::unix::fs::MetadataExt;
            (metadata.dev(), metadata.ino())
        };
        #[cfg(not(unix))]
        let identity = (0, 0);
        Self { identity, len: metadata.len() }
    }
}

/// An open file. What is written may be lost in a power cut until [`DiskFile::sync`].
pub trait DiskFile: Send + Sync {
    /// Appends some of `bytes`, and returns how many.
    fn write(&self, bytes: &[u8]) -> io::Result<usize>;
    /// Makes the contents durable.
    fn sync(&self) -> io::Result<()>;
    /// Cuts the file to `len` bytes.
    fn truncate(&self, len: u64) -> io::Result<()>;
    /// The operating system's file, if there is one.
    fn as_file(&self) -> Option<&File> {
        None
    }
}

impl Write for &dyn DiskFile {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        DiskFile::write(*self, bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// The operating system's file system. What it creates is closed to users outside the owner's group.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct SystemDisk;

fn open_to_append(path: &Path) -> io::Result<File> {
    let mut options = OpenOptions::new();
    #[cfg(unix)]
    std::os::unix::fs::OpenOptionsExt::mode(&mut options, 0o660);
    options.append(true).create(true).open(path)
}

impl Disk for SystemDisk {
    fn append(&self, path: &Path) -> io::Result<Arc<dyn DiskFile>> {
        Ok(Arc::new(open_to_append(path)?))
    }

    fn read(&self, path: &Path, offset: u64) -> io::Result<Box<dyn Read + Send>> {
        let mut file = File::open(path)?;
        io::Seek::seek(&mut file, io::SeekFrom::Start(offset))?;
        Ok(Box::new(file))
    }

    fn size(&self, path: &Path) -> io::Result<u64> {
        Ok(fs::metadata(path)?.len())
    }

    fn status(&self, path: &Path) -> io::Result<FileStatus> {
        Ok(FileStatus::of(&fs::metadata(path)?))
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        freeing_in_background(to, || fs::rename(from, to))
    }

    fn remove(&self, path: &Path) -> io::Result<()> {
        freeing_in_background(path, || fs::remove_file(path))
    }

    fn create_folder(&self, path: &Path) -> io::Result<()> {
        let mut builder = fs::DirBuilder::new();
        #[cfg(unix)]
        std::os::unix::fs::DirBuilderExt::mode(&mut builder, 0o770);
        builder.recursive(true).create(path)
    }

    fn sync_folder(&self, path: &Path) -> io::Result<()> {
        if cfg!(not(unix)) {
            return Ok(());
        }
        match File::open(path)?.sync_all() {
            // Some file systems cannot sync a folder, and say so in this way.
            Err(error) if error.kind() == ErrorKind::InvalidInput => Ok(()),
            result => result,
        }
    }

    fn lock(&self, path: &Path) -> io::Result<Box<dyn Any + Send + Sync>> {
        let file = open_to_append(path)?;
        // A server that was just killed may take a moment to let go.
        for _ in 0..50 {
            match file.try_lock() {
                Err(TryLockError::WouldBlock) => std::thread::sleep(Duration::from_millis(10)),
                Err(TryLockError::Error(error)) if error.kind() != ErrorKind::Unsupported => {
                    return Err(error);
                }
                _ => return Ok(Box::new(file)),
            }
        }
        Err(ErrorKind::WouldBlock.into())
    }

    #[cfg(unix)]
    fn create_spare_folder(&self) -> io::Result<PathBuf> {
        crate::spare::create()
    }

    #[cfg(unix)]
    fn spare_folders(&self) -> Vec<PathBuf> {
        crate::spare::existing()
    }
}

/// Freeing a big file's blocks can take seconds, and is done by whoever lets go of it last. So
/// hold it open while `unlink` takes its name away, and close it on another thread.
fn freeing_in_background(path: &Path, unlink: impl FnOnce() -> io::Result<()>) -> io::Result<()> {
    let is_big = fs::metadata(path).is_ok_and(|metadata| metadata.len() > 1 << 20);
    let held = is_big.then(|| File::open(path));
    unlink()?;
    if let Some(Ok(file)) = held {
        // If no thread can be started, the file is closed here.
        let _ = std::thread::Builder::new().name("close-file".into()).spawn(|| drop(file));
    }
    Ok(())
}

impl DiskFile for File {
    fn write(&self, bytes: &[u8]) -> io::Result<usize> {
        Write::write(&mut &*self, bytes)
    }

    fn sync(&self) -> io::Result<()> {
        self.sync_data()
    }

    fn truncate(&self, len: u64) -> io::Result<()> {
        self.set_len(len)
    }

    fn as_file(&self) -> Option<&File> {
        Some(self)
    }
}

/// A file being written under a temporary name. It takes its real name whole or not at all:
/// write, sync, rename, sync the folder. Dropping it removes the temporary file, and after a crash
/// [`remove_abandoned`] does.
///
/// A file that cannot be renamed over, such as one that is mounted into a container, is written in
/// place once a synced copy exists. So call [`recover`] before reading a file that is replaced.
#[doc(alias("tmpfile", "rdbRemoveTempFile"))]
pub struct Replacement {
    disk: Arc<dyn Disk>,
    temporary_path: PathBuf,
    file: Option<Arc<dyn DiskFile>>,
    claim: Claim,
}

impl Replacement {
    /// Starts an empty file at `temporary_path`.
    ///
    /// # Errors
    /// Those of the disk, and if another replacement is using that path.
    pub fn create(disk: &Arc<dyn Disk>, temporary_path: PathBuf) -> io::Result<Self> {
        let claim = Claim::take(disk, &temporary_path)?;
        let file = create_anew(&**disk, &temporary_path)?;
        Ok(Self { disk: disk.clone(), temporary_path, file: Some(file), claim })
    }

    /// Starts the file that is to replace `path`. It is at `temporary_path`, unless that folder is
    /// not writable and `path` itself is. Then it is in a [spare folder](Disk::create_spare_folder).
    ///
    /// # Errors
    /// As for [`create`](Self::create).
    pub fn create_for(
        disk: &Arc<dyn Disk>,
        temporary_path: PathBuf,
        path: &Path,
    ) -> io::Result<Self> {
        let is_closed =
            |kind| matches!(kind, ErrorKind::PermissionDenied | ErrorKind::ReadOnlyFilesystem);
        match Self::create(disk, temporary_path.clone()) {
            Err(error) if is_closed(error.kind()) && in_place::open(&**disk, path).is_ok() => {
                let folder = disk.create_spare_folder().map_err(|cause| {
                    let folder = folder_of(path).display();
                    io::Error::new(error.kind(), format!("{folder} is not writable, and {cause}"))
                })?;
                Self::create(disk, folder.join(in_place::unique_name(&temporary_path)))
            }
            outcome => outcome,
        }
    }

    /// The file to write to.
    pub fn file(&self) -> &Arc<dyn DiskFile> {
        self.file.as_ref().expect("only `commit` and `drop` take the file")
    }

    /// Opens what has been written so far.
    ///
    /// # Errors
    /// Those of the disk.
    pub fn read(&self) -> io::Result<Box<dyn Read + Send>> {
        self.disk.read(&self.temporary_path, 0)
    }

    /// Moves the file to another temporary name.
    ///
    /// # Errors
    /// Those of the disk.
    pub fn rename(&mut self, temporary_path: PathBuf) -> io::Result<()> {
        if temporary_path != self.temporary_path {
            let claim = Claim::take(&self.disk, &temporary_path)?;
            self.disk.rename(&self.temporary_path, &temporary_path)?;
            (self.temporary_path, self.claim) = (temporary_path, claim);
        }
        Ok(())
    }

    /// Puts the file at `path`, durably.
    ///
    /// # Errors
    /// Those of the disk. `path` then has either its old contents or all of the new, at the
    /// latest after [`recover`].
    pub fn commit(mut self, path: &Path) -> io::Result<()> {
        self.file().sync()?;
        match self.disk.rename(&self.temporary_path, path) {
            Ok(()) => self.file = None,
            Err(error) if is_fixed_name(&error) && self.disk.size(path).is_ok() => {
                return in_place::replace(&self.disk, &self.temporary_path, path);
            }
            Err(error) => return Err(error),
        }
        self.disk.sync_folder(folder_of(path))
    }
}

impl fmt::Debug for Replacement {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("Replacement")
            .field("temporary_path", &self.temporary_path)
            .finish_non_exhaustive()
    }
}

impl Write for Replacement {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.file().write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Drop for Replacement {
    fn drop(&mut self) {
        if self.file.take().is_some() {
            let _ = self.disk.remove(&self.temporary_path);
        }
    }
}

/// Cuts the file at `path` to `len` bytes, after copying the rest to a new file beside it.
/// Returns the path of that copy.
///
/// # Errors
/// Those of the disk.
pub fn cut_keeping_copy(disk: &Arc<dyn Disk>, path: &Path, len: u64) -> io::Result<PathBuf> {
    let copy_path = unused_path(&**disk, path, &format!("cut-at-{len}"));
    let mut copy = Replacement::create(disk, with_suffix(&copy_path, "tmp"))?;
    io::copy(&mut disk.read(path, len)?, &mut copy)?;
    copy.commit(&copy_path)?;
    let file = disk.append(path)?;
    file.truncate(len)?;
    file.sync()?;
    Ok(copy_path)
}

/// Renames a file that is in the way to `<path>.stray`, with a number after that if need be.
/// Returns its new path. A file that is mounted cannot be moved, so it stays, and is copied.
///
/// # Errors
/// Those of the disk.
pub fn set_aside(disk: &dyn Disk, path: &Path) -> io::Result<PathBuf> {
    let new_path = unused_path(disk, path, "stray");
    match disk.rename(path, &new_path) {
        Err(error) if error.kind() == ErrorKind::ResourceBusy => {
            in_place::copy(disk, path, &*disk.append(&new_path)?)?;
            disk.sync_folder(folder_of(path))?;
        }
        outcome => outcome?,
    }
    Ok(new_path)
}

/// Removing the old file, not truncating it, leaves a process that still writes to it harmless.
pub(crate) fn create_anew(disk: &dyn Disk, path: &Path) -> io::Result<Arc<dyn DiskFile>> {
    remove_if_present(disk, path)?;
    disk.append(path)
}

pub(crate) fn remove_if_present(disk: &dyn Disk, path: &Path) -> io::Result<()> {
    match disk.remove(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
        result => result,
    }
}

/// `path.suffix`, with a number after it if that is taken.
pub(crate) fn unused_path(disk: &dyn Disk, path: &Path, suffix: &str) -> PathBuf {
    let (mut candidate, mut number) = (with_suffix(path, suffix), 1);
    while disk.size(&candidate).is_ok() {
        number += 1;
        candidate = with_suffix(path, &format!("{suffix}.{number}"));
    }
    candidate
}

fn with_suffix(path: &Path, suffix: &str) -> PathBuf {
    let mut text = path.as_os_str().to_owned();
    text.push(format!(".{suffix}"));
    text.into()
}

pub(crate) fn folder_of(path: &Path) -> &Path {
    path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."))
}
