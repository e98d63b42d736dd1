//! Telling whether a file, or a whole AOF, is still the one that was seen before.

use std::io::{self, ErrorKind, Read};
use std::num::ParseIntError;
use std::path::Path;
use std::{fmt, str};

use crc64fast::Digest;

use crate::disk::Disk;
use crate::manifest::Manifest;
use crate::switch::unlisted_increment;

/// How much of each end of a file is read.
const END_LEN: u64 = 4096;

/// A hash of a file's length and of its two ends, where dumps and AOFs have their checksums.
///
/// It takes the same time for a file of any size. It does not depend on times or inodes, so a copy
/// of the file has the same one.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Fingerprint(u64);

impl Fingerprint {
    /// The fingerprint of the file at `path`.
    ///
    /// # Errors
    /// Those of the disk.
    pub fn of_file(disk: &dyn Disk, path: &Path) -> io::Result<Self> {
        let len = disk.size(path)?;
        let mut bytes = len.to_le_bytes().to_vec();
        for offset in [0, len.saturating_sub(END_LEN)] {
            disk.read(path, offset)?.take(END_LEN).read_to_end(&mut bytes)?;
        }
        let mut digest = Digest::new();
        digest.write(&bytes);
        Ok(Self(digest.sum64()))
    }

    /// The fingerprint of the AOF which [`Log::open`](crate::Log::open) would find with these
    /// arguments. Nothing is created, moved or locked.
    ///
    /// # Errors
    /// If there is no AOF, its manifest is wrong, or one of its files cannot be read.
    pub fn of_aof(
        disk: &dyn Disk,
        parent: &Path,
        folder_name: &str,
        name: &str,
    ) -> io::Result<Self> {
        let (folder, mut text) = (parent.join(folder_name), Vec::new());
        match disk.read(&folder.join(format!("{name}.manifest")), 0) {
            Ok(mut file) => file.read_to_end(&mut text)?,
            Err(error) if error.kind() == ErrorKind::NotFound => {
                return Self::of_files(disk, parent, [name]);
            }
            Err(error) => return Err(error),
        };
        let mut manifest = Manifest::parse(&text).map_err(io::Error::other)?;
        let unlisted = unlisted_increment(disk, &folder, name, &manifest)?;
        manifest.increments.extend(unlisted);
        Self::of_files(disk, &folder, manifest.files())
    }

    pub(crate) fn of_files<'a>(
        disk: &dyn Disk,
        folder: &Path,
        names: impl IntoIterator<Item = &'a str>,
    ) -> io::Result<Self> {
        let mut digest = Digest::new();
        for name in names {
            digest.write(name.as_bytes());
            digest.write(&Self::of_file(disk, &folder.join(name))?.0.to_le_bytes());
        }
        Ok(Self(digest.sum64()))
    }
}

impl fmt::Display for Fingerprint {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{:016x}", self.0)
    }
}

impl str::FromStr for Fingerprint {
    type Err = ParseIntError;

    fn from_str(text: &str) -> Result<Self, ParseIntError> {
        u64::from_str_radix(text, 16).map(Self)
    }
}
