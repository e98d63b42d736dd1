//! The disk of a server that was given no folder: it has no files, and takes none.

use std::any::Any;
use std::io::{self, ErrorKind, Read};
use std::path::Path;
use std::sync::Arc;

use aof::disk::{Disk, DiskFile};
use config::NO_DIR;

pub(crate) struct NoDisk;

fn absent<T>() -> io::Result<T> {
    Err(io::Error::new(ErrorKind::NotFound, NO_DIR))
}

impl Disk for NoDisk {
    fn append(&self, _: &Path) -> io::Result<Arc<dyn DiskFile>> {
        absent()
    }

    fn read(&self, _: &Path, _: u64) -> io::Result<Box<dyn Read + Send>> {
        absent()
    }

    fn size(&self, _: &Path) -> io::Result<u64> {
        absent()
    }

    fn rename(&self, _: &Path, _: &Path) -> io::Result<()> {
        absent()
    }

    fn remove(&self, _: &Path) -> io::Result<()> {
        absent()
    }

    fn create_folder(&self, _: &Path) -> io::Result<()> {
        absent()
    }

    fn sync_folder(&self, _: &Path) -> io::Result<()> {
        absent()
    }

    fn lock(&self, _: &Path) -> io::Result<Box<dyn Any + Send + Sync>> {
        absent()
    }
}
