//! The folder of a multi-part AOF, and the order of steps that keeps it loadable at every moment.
//!
//! Only the manifest says which files count. New files are made durable first, then the manifest is
//! replaced in one rename, and only then are the old files deleted. `switch.rs` has the one exception.

use std::any::Any;
use std::fmt;
use std::io::{self, ErrorKind, Read, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use crate::appender::Appender;
use crate::disk::{
    Disk, FileStatus, Replacement, create_anew, recover, remove_if_present, set_aside, unused_path,
};
use crate::fingerprint::Fingerprint;
use crate::manifest::{Manifest, ManifestError, Part};

/// Why an AOF cannot be opened.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum OpenError {
    /// Another server is using the AOF with this manifest.
    #[error("{} is in use by another server", .0.display())]
    Locked(PathBuf),
    /// No manifest could hold this name: it is a path, or far too long.
    #[error("{0:?} cannot be the name of an AOF")]
    InvalidName(String),
    /// The manifest at this path is wrong.
    #[error("{}, {}", .0.display(), .1)]
    Manifest(PathBuf, ManifestError),
    /// The folder at this path cannot be read or written.
    #[error("{}: {}", .0.display(), .1)]
    Io(PathBuf, io::Error),
}

/// How a base file is written.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum BaseFormat {
    /// As a dump.
    Rdb,
    /// As commands.
    Commands,
}

/// A rewrite in progress. Dropping it leaves the AOF as it was.
#[derive(Debug)]
pub struct Rewrite {
    base: Replacement,
    format: BaseFormat,
    /// How many increments the new base makes obsolete.
    replaced_increments: usize,
    /// The increment that takes writes meanwhile, if the manifest does not list it yet.
    unlisted_increment: Option<Replacement>,
}

impl Rewrite {
    /// The new base file, to be filled with the data as it was when the rewrite began.
    pub fn base(&self) -> &Replacement {
        &self.base
    }

    /// The same, as something to [`Write`] to.
    pub fn base_mut(&mut self) -> &mut Replacement {
        &mut self.base
    }
}

/// An AOF's folder, locked against other servers for as long as this exists.
pub struct Log {
    pub(crate) disk: Arc<dyn Disk>,
    pub(crate) folder: PathBuf,
    /// The folder that has ours, until the name of ours is durable there.
    unsynced_parent: Option<PathBuf>,
    pub(crate) name: String,
    pub(crate) manifest: Manifest,
    pub(crate) is_manifest_behind: bool,
    lock: Arc<dyn Any + Send + Sync>,
    lock_file: KnownFile,
    /// The manifest and then the files that it lists, as this `Log` left them.
    known_files: Vec<KnownFile>,
}

#[derive(Clone)]
struct KnownFile {
    path: PathBuf,
    status: Option<FileStatus>,
}

impl KnownFile {
    fn at(disk: &dyn Disk, path: PathBuf) -> Self {
        Self { status: disk.status(&path).ok(), path }
    }
}

impl Log {
    /// Opens the AOF called `name` in `parent/folder_name`, which is created if it is missing.
    /// The single file `parent/name` of Redis 6 and earlier is moved in as the base.
    ///
    /// # Errors
    /// If the name is unusable, another server has the AOF, its manifest is wrong, or the disk
    /// fails.
    pub fn open(
        disk: Arc<dyn Disk>,
        parent: &Path,
        folder_name: &str,
        name: &str,
    ) -> Result<Self, OpenError> {
        if !Manifest::can_list_files_of(name) {
            return Err(OpenError::InvalidName(name.to_owned()));
        }
        let folder = parent.join(folder_name);
        let manifest_path = folder.join(format!("{name}.manifest"));
        let failed = |error: io::Error| match error.kind() {
            ErrorKind::WouldBlock => OpenError::Locked(manifest_path.clone()),
            _ => OpenError::Io(folder.clone(), error),
        };
        disk.create_folder(&folder).map_err(failed)?;
        let lock_path = folder.join(format!("{name}.lock"));
        let lock = disk.lock(&lock_path).map_err(failed)?.into();
        let lock_file = KnownFile::at(&*disk, lock_path);

        recover(&disk, &manifest_path).map_err(failed)?;
        let mut text = Vec::new();
        let read = disk.read(&manifest_path, 0).and_then(|mut file| file.read_to_end(&mut text));
        let manifest = match read {
            Ok(_) => Manifest::parse(&text)
                .map_err(|error| OpenError::Manifest(manifest_path.clone(), error))?,
            Err(error) if error.kind() == ErrorKind::NotFound => Manifest::default(),
            Err(error) => return Err(OpenError::Io(manifest_path, error)),
        };
        let mut log = Self {
            disk,
            folder: folder.clone(),
            unsynced_parent: Some(parent.to_owned()),
            name: name.to_owned(),
            manifest,
            is_manifest_behind: false,
            lock,
            lock_file,
            known_files: Vec::new(),
        };
        log.recover_switch().map_err(failed)?;
        log.upgrade_single_file(parent).map_err(failed)?;
        for kind in ["base", "incr"] {
            remove_if_present(&*log.disk, &log.temporary_path(kind)).map_err(failed)?;
        }
        Ok(log)
    }

    /// A copy for another thread. That may replace or delete any file but the newest, so this one
    /// stops watching the others.
    pub(crate) fn lend(&mut self) -> Self {
        let known_files = self.known_files.clone();
        self.known_files.drain(..known_files.len().saturating_sub(1));
        Self {
            disk: self.disk.clone(),
            folder: self.folder.clone(),
            unsynced_parent: self.unsynced_parent.clone(),
            name: self.name.clone(),
            manifest: self.manifest.clone(),
            is_manifest_behind: self.is_manifest_behind,
            lock: self.lock.clone(),
            lock_file: self.lock_file.clone(),
            known_files,
        }
    }

    /// Opening leaves this until something in the folder is to be relied on.
    fn sync_parent(&mut self) -> io::Result<()> {
        if let Some(parent) = &self.unsynced_parent {
            self.disk.sync_folder(parent)?;
        }
        self.unsynced_parent = None;
        Ok(())
    }

    /// The manifest goes first, so that an interrupted upgrade is recognised and completed.
    fn upgrade_single_file(&mut self, parent: &Path) -> io::Result<()> {
        let (old_path, new_path) = (parent.join(&self.name), self.path(&self.name));
        let base = Some(Part { name: self.name.clone(), sequence: 1 });
        let upgraded = Manifest { base, ..Manifest::default() };
        let was_interrupted = self.manifest == upgraded && self.disk.size(&new_path).is_err();
        if (self.is_new() || was_interrupted) && self.disk.size(&old_path).is_ok() {
            self.set_stray_aside(&new_path)?;
            self.store(upgraded)?;
            self.disk.rename(&old_path, &new_path)?;
            self.disk.sync_folder(&self.folder)?;
            self.disk.sync_folder(parent)?;
        }
        Ok(())
    }

    /// The files that make up the AOF now.
    pub fn manifest(&self) -> &Manifest {
        &self.manifest
    }

    /// Whether the AOF has no files yet.
    pub fn is_new(&self) -> bool {
        self.manifest.files().next().is_none()
    }

    /// The path of a file that the manifest names.
    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.join(name)
    }

    /// The fingerprint of the files that make up the AOF.
    ///
    /// # Errors
    /// If one of them cannot be read.
    pub fn fingerprint(&self) -> io::Result<Fingerprint> {
        Fingerprint::of_files(&*self.disk, &self.folder, self.manifest.files())
    }

    /// The fingerprint of all but the newest file, which stays the same while that is appended to.
    ///
    /// # Errors
    /// If one of them cannot be read.
    pub fn fingerprint_before_newest(&self) -> io::Result<Fingerprint> {
        let count = self.manifest.files().count().saturating_sub(1);
        Fingerprint::of_files(&*self.disk, &self.folder, self.manifest.files().take(count))
    }

    /// A file that somebody else has deleted, replaced, cut or added to, if there is one. Then a
    /// restart would not find what is appended, and the folder has to be opened and rewritten anew.
    ///
    /// `appender` is that of the newest increment. Without one, this only checks that the folder is
    /// the one that was opened. It costs a system call for each file.
    pub fn changed_file(&self, appender: Option<&Appender>) -> Option<&Path> {
        let has_changed = |path: &Path, expected| match self.disk.status(path) {
            Ok(status) => Some(status) != expected,
            Err(error) => matches!(
                error.kind(),
                ErrorKind::NotFound | ErrorKind::NotADirectory | ErrorKind::StaleNetworkFileHandle
            ),
        };
        if let (Some(appender), Some((newest, others))) = (appender, self.known_files.split_last())
        {
            if let Some(file) = others.iter().find(|file| has_changed(&file.path, file.status)) {
                return Some(&file.path);
            }
            let mut expected = newest.status;
            if let Some(status) = &mut expected {
                status.len = appender.len();
            }
            if has_changed(&newest.path, expected) {
                return Some(&newest.path);
            }
        }
        let KnownFile { path, status } = &self.lock_file;
        (status.is_some() && has_changed(path, *status)).then_some(path)
    }

    pub(crate) fn note_files(&mut self) {
        let paths = self.manifest.files().map(|name| self.path(name));
        let paths = [self.manifest_path()].into_iter().chain(paths);
        self.known_files = paths.map(|path| KnownFile::at(&*self.disk, path)).collect();
    }

    /// Goes on appending to the newest increment, or to a first one. Load the AOF before this.
    ///
    /// # Errors
    /// Those of the disk. The AOF can still be loaded.
    pub fn resume(&mut self) -> io::Result<Appender> {
        let Some(last) = self.manifest.increments.last() else { return self.add_increment() };
        let path = self.path(&last.name);
        let (len, file) = (self.disk.size(&path)?, self.disk.append(&path)?);
        // The previous server may have been killed with writes or names that only the system's cache has.
        file.sync()?;
        self.disk.sync_folder(&self.folder)?;
        self.sync_parent()?;
        self.note_files();
        Ok(Appender::new(file, len))
    }

    /// Begins a rewrite of an AOF that nothing is being appended to.
    ///
    /// # Errors
    /// Those of the disk. The AOF can still be loaded.
    #[doc(alias("aof_rewrite_buf_blocks", "aofRewriteBufferAppend", "rewrite buffer"))]
    pub fn begin_rewrite(&mut self, format: BaseFormat) -> io::Result<Rewrite> {
        let base = Replacement::create(&self.disk, self.temporary_path("base"))?;
        let replaced_increments = self.manifest.increments.len();
        Ok(Rewrite { base, format, replaced_increments, unlisted_increment: None })
    }

    /// Begins a rewrite of a live AOF, and moves `appender` on to a new increment. That is listed
    /// at once, so the old files and it hold everything even if the rewrite never ends.
    ///
    /// # Errors
    /// Those of the disk. The AOF can still be loaded.
    pub fn begin_rewrite_while_appending(
        &mut self,
        format: BaseFormat,
        appender: &mut Appender,
    ) -> io::Result<Rewrite> {
        let rewrite = self.begin_rewrite(format)?;
        // Only the last file may ever have a torn tail.
        appender.finish().map_err(io::Error::other)?;
        *appender = self.add_increment()?;
        Ok(rewrite)
    }

    /// Begins the rewrite that turns the AOF on for data that the old files do not hold. What is
    /// appended meanwhile makes sense only on top of the new base, so it is listed only with it.
    ///
    /// # Errors
    /// Those of the disk. The AOF can still be loaded.
    pub fn begin_first_rewrite(&mut self, format: BaseFormat) -> io::Result<(Rewrite, Appender)> {
        let rewrite = self.begin_rewrite(format)?;
        let increment = Replacement::create(&self.disk, self.temporary_path("incr"))?;
        let appender = Appender::new(increment.file().clone(), 0);
        Ok((Rewrite { unlisted_increment: Some(increment), ..rewrite }, appender))
    }

    /// Makes the rewrite's base the AOF's. The replaced files stay until [`Log::delete_history`].
    ///
    /// # Errors
    /// Those of the disk. The AOF can still be loaded.
    #[doc(alias = "backgroundRewriteDoneHandler")]
    pub fn finish_rewrite(&mut self, rewrite: Rewrite) -> io::Result<()> {
        let manifest = self.commit_rewrite(rewrite)?;
        self.store(manifest)
    }

    /// Like [`Log::finish_rewrite`], for old files that may hold data which the new base lacks.
    /// They are moved, with their manifest, to a new folder inside this one, which is returned.
    ///
    /// # Errors
    /// Those of the disk. The AOF can still be loaded.
    pub fn finish_rewrite_keeping_old(&mut self, rewrite: Rewrite) -> io::Result<PathBuf> {
        let old = Manifest { history: Vec::new(), ..self.manifest.clone() };
        let kept = unused_path(&*self.disk, &self.path(&self.name), "replaced");
        let mut manifest = self.commit_rewrite(rewrite)?;
        manifest.history.retain(|part| old.files().all(|name| name != part.name));
        self.disk.create_folder(&kept)?;
        self.draft_manifest(&old)?.commit(&kept.join(format!("{}.manifest", self.name)))?;
        self.store(manifest)?;
        // No manifest here lists them any more, so one that cannot be moved is safe where it is.
        for name in old.files().filter(|&name| self.manifest.files().all(|live| live != name)) {
            let _ = self.disk.rename(&self.path(name), &kept.join(name));
        }
        Ok(kept)
    }

    /// Gives a rewrite's files their names, and returns the manifest that lists them.
    fn commit_rewrite(&self, rewrite: Rewrite) -> io::Result<Manifest> {
        let suffix = if rewrite.format == BaseFormat::Rdb { "base.rdb" } else { "base.aof" };
        let base = self.manifest.next_part(self.manifest.base.as_ref(), &self.name, suffix);
        self.commit_part(rewrite.base, &base)?;

        let mut manifest = self.manifest.clone();
        if let Some(increment) = rewrite.unlisted_increment {
            let part = self.next_increment();
            self.commit_part(increment, &part)?;
            manifest.increments.push(part);
        }
        let replaced = manifest.increments.drain(..rewrite.replaced_increments);
        manifest.history.splice(0..0, replaced.chain(manifest.base.replace(base)));
        Ok(manifest)
    }

    /// Deletes the files that rewrites have replaced, and returns their names.
    ///
    /// # Errors
    /// Those of the disk. The AOF can still be loaded.
    pub fn delete_history(&mut self) -> io::Result<Vec<String>> {
        let mut manifest = self.manifest.clone();
        let names: Vec<String> = manifest.history.drain(..).map(|part| part.name).collect();
        for name in names.iter().filter(|name| manifest.files().all(|live| live != *name)) {
            remove_if_present(&*self.disk, &self.path(name))?;
        }
        if !names.is_empty() {
            self.store(manifest)?;
        }
        Ok(names)
    }

    pub(crate) fn next_increment(&self) -> Part {
        self.manifest.next_increment(&self.name)
    }

    fn add_increment(&mut self) -> io::Result<Appender> {
        let part = self.next_increment();
        let path = self.path(&part.name);
        self.set_stray_aside(&path)?;
        let file = create_anew(&*self.disk, &path)?;
        self.disk.sync_folder(&self.folder)?;
        let mut manifest = self.manifest.clone();
        manifest.increments.push(part);
        self.store(manifest)?;
        Ok(Appender::new(file, 0))
    }

    fn commit_part(&self, file: Replacement, part: &Part) -> io::Result<()> {
        let path = self.path(&part.name);
        self.set_stray_aside(&path)?;
        file.commit(&path)
    }

    /// A file that is in the way may be all that is left of an AOF whose manifest was lost.
    /// Returns whether there was one.
    pub(crate) fn set_stray_aside(&self, path: &Path) -> io::Result<bool> {
        let is_in_way = self.disk.size(path).is_ok_and(|len| len > 0);
        if is_in_way {
            set_aside(&*self.disk, path)?;
        }
        Ok(is_in_way)
    }

    pub(crate) fn store(&mut self, manifest: Manifest) -> io::Result<()> {
        self.store_draft(self.draft_manifest(&manifest)?, manifest)
    }

    /// `file` has the text of `manifest`.
    pub(crate) fn store_draft(&mut self, file: Replacement, manifest: Manifest) -> io::Result<()> {
        self.sync_parent()?;
        let path = self.manifest_path();
        if let Err(error) = file.commit(&path) {
            // The rename may have happened though the sync after it failed. The caller goes on
            // under the old manifest, so try to put that back.
            if !self.is_new() {
                self.draft_manifest(&self.manifest)?.commit(&path)?;
                self.note_files();
            }
            return Err(error);
        }
        (self.manifest, self.is_manifest_behind) = (manifest, false);
        self.note_files();
        Ok(())
    }

    pub(crate) fn draft_manifest(&self, manifest: &Manifest) -> io::Result<Replacement> {
        let mut file = Replacement::create(&self.disk, self.temporary_path("manifest"))?;
        file.write_all(manifest.to_string().as_bytes())?;
        Ok(file)
    }

    fn manifest_path(&self) -> PathBuf {
        self.path(&format!("{}.manifest", self.name))
    }

    fn temporary_path(&self, kind: &str) -> PathBuf {
        self.path(&format!("temp-{}.{kind}", self.name))
    }
}

impl fmt::Debug for Log {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("Log")
            .field("folder", &self.folder)
            .field("manifest", &self.manifest)
            .finish_non_exhaustive()
    }
}
