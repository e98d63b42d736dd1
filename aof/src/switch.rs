//! Moving on to a new increment without waiting for the disk.
//!
//! The manifest may list the new increment only when the old one is durable, since a power cut must not
//! leave later writes behind a gap. But writes go to the new one at once, and a killed process must lose
//! none of them. So until it is listed, a *marker*, `<name>.next`, holds the fingerprint of the files
//! before it. None of that is synced. A start believes it only if those files are whole:
//!
//! | A start finds | After | The new increment |
//! | --- | --- | --- |
//! | The marker, and the files that it describes | a kill, or a lucky power cut | is listed, and loaded |
//! | No marker, or an old increment that is short or torn | a power cut | is left out; no write in it had counted as durable |

use std::io::{self, ErrorKind, Read, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::{fmt, mem};

use crate::appender::Appender;
use crate::disk::{Disk, DiskFile, Replacement, create_anew};
use crate::fingerprint::Fingerprint;
use crate::log::{BaseFormat, Log, Rewrite};
use crate::manifest::{Manifest, Part};
use crate::verify::{Checksums, verify};

const MARKER_LEN_MAX: u64 = 64;

/// What is left to do of a move to a new increment. Give it to [`Log::list`].
pub struct Listing {
    old: Appender,
    manifest: Replacement,
    marker: Arc<dyn DiskFile>,
}

impl fmt::Debug for Listing {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("Listing").field("old", &self.old).finish_non_exhaustive()
    }
}

/// Why a new increment is not in the manifest.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum ListingError {
    /// The manifest cannot be replaced. The marker is durable instead, so appending may go on.
    #[error(transparent)]
    Manifest(io::Error),
    /// As for [`FlushError::Sync`](crate::FlushError::Sync).
    #[error(transparent)]
    Sync(io::Error),
}

fn marker_path(folder: &Path, name: &str) -> PathBuf {
    folder.join(format!("{name}.next"))
}

/// The increment that follows the files of `manifest`, if a marker proves that there is one.
pub(crate) fn unlisted_increment(
    disk: &dyn Disk,
    folder: &Path,
    name: &str,
    manifest: &Manifest,
) -> io::Result<Option<Part>> {
    let find = || {
        let mut marker = Vec::new();
        disk.read(&marker_path(folder, name), 0)?.take(MARKER_LEN_MAX).read_to_end(&mut marker)?;
        let Some(old) = manifest.increments.last() else { return Ok(None) };
        let new = manifest.next_increment(name);
        disk.size(&folder.join(&new.name))?;
        if marker != Fingerprint::of_files(disk, folder, manifest.files())?.to_string().as_bytes() {
            return Ok(None);
        }
        // A fingerprint does not show the sectors that were lost in the middle of a file.
        let fault = verify(disk, &folder.join(&old.name), 0, Checksums::Verify)?.fault;
        io::Result::Ok(fault.is_none_or(|fault| !fault.kind.is_torn_tail()).then_some(new))
    };
    match find() {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        outcome => outcome,
    }
}

impl Log {
    /// Like [`Log::begin_rewrite_while_appending`], but the syncs are left for [`Log::list`], which
    /// can be an [errand](Log::start_errand). Until that has ended, what `appender` writes outlives the
    /// process, but no sync of it makes it durable, and nothing else may change the folder.
    ///
    /// # Errors
    /// Those of the disk, and if [the manifest is behind](Log::is_manifest_behind). The AOF can still
    /// be loaded, and `appender` goes on in its old file.
    pub fn begin_rewrite_without_syncing(
        &mut self,
        format: BaseFormat,
        appender: &mut Appender,
    ) -> io::Result<(Rewrite, Listing)> {
        if self.is_manifest_behind {
            return Err(io::Error::other("the manifest does not list the newest file yet"));
        }
        let rewrite = self.begin_rewrite(format)?;
        appender.close().map_err(io::Error::other)?;
        let (mut manifest, part) = (self.manifest.clone(), self.next_increment());
        let path = self.path(&part.name);
        manifest.increments.push(part);
        let draft = self.draft_manifest(&manifest)?;
        // After a power cut, the marker must not vouch for a file that was in the way.
        if self.set_stray_aside(&path)? {
            self.disk.sync_folder(&self.folder)?;
        }
        let file = create_anew(&*self.disk, &path)?;
        let marker = create_anew(&*self.disk, &marker_path(&self.folder, &self.name))?;
        Write::write_all(&mut &*marker, self.fingerprint()?.to_string().as_bytes())?;

        (self.manifest, self.is_manifest_behind) = (manifest, true);
        self.note_files();
        let old = mem::replace(appender, Appender::new(file, 0));
        Ok((rewrite, Listing { old, manifest: draft, marker }))
    }

    /// Makes the old increment durable, and then lists the new one.
    ///
    /// # Errors
    /// Those of the disk. [`ListingError`] says whether appending may go on.
    pub fn list(&mut self, listing: Listing) -> Result<(), ListingError> {
        let Listing { mut old, manifest, marker } = listing;
        old.finish().map_err(|error| ListingError::Sync(io::Error::other(error)))?;
        self.disk.sync_folder(&self.folder).map_err(ListingError::Sync)?;
        if let Err(error) = self.store_draft(manifest, self.manifest.clone()) {
            self.note_files();
            let synced = marker.sync().and_then(|()| self.disk.sync_folder(&self.folder));
            return Err(synced.map_or_else(ListingError::Sync, |()| ListingError::Manifest(error)));
        }
        // One that stays describes files that are no longer all of the AOF, so it proves nothing.
        let _ = self.disk.remove(&marker_path(&self.folder, &self.name));
        Ok(())
    }

    /// Whether the manifest on the disk may lack the newest increment. Any change of the manifest
    /// ends that.
    pub fn is_manifest_behind(&self) -> bool {
        self.is_manifest_behind
    }

    /// Completes or gives up a move that a crash has interrupted.
    pub(crate) fn recover_switch(&mut self) -> io::Result<()> {
        let marker = marker_path(&self.folder, &self.name);
        if self.disk.size(&marker).is_err() {
            return Ok(());
        }
        // The marker may go only when the names that we see are durable.
        self.disk.sync_folder(&self.folder)?;
        let mut manifest = self.manifest.clone();
        if let Some(new) = unlisted_increment(&*self.disk, &self.folder, &self.name, &manifest)? {
            if let Some(old) = manifest.increments.last() {
                self.disk.append(&self.path(&old.name))?.sync()?;
            }
            manifest.increments.push(new);
            self.store(manifest)?;
        }
        self.disk.remove(&marker)?;
        self.disk.sync_folder(&self.folder)
    }
}
