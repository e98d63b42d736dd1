//! Finds the last `FLUSHALL` or `FLUSHDB` of an AOF, and takes it out.

use std::fmt;
use std::io::{self, Read};
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use aof::disk::{Disk, Replacement, SystemDisk};
use aof::{ReadError, Reader, Record};

pub(super) struct Flush {
    pub(super) path: PathBuf,
    words: String,
    database: String,
    time: Option<u64>,
    command: Range<u64>,
    /// The checksum line that covers the command, and would be wrong without it.
    checksum: Option<Range<u64>>,
    /// Where it starts, or the transaction that it is in.
    pub(super) boundary: u64,
    pub(super) later_writes: u64,
}

impl fmt::Display for Flush {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { words, database, path, command, .. } = self;
        write!(
            out,
            "{words} in database {database}, at byte {} of {}",
            command.start,
            path.display()
        )?;
        self.time.map_or(Ok(()), |time| write!(out, ", at Unix time {time}"))
    }
}

impl Flush {
    /// Reads `range` of a file. `last` is what the files before it have left.
    pub(super) fn find_last(
        path: &Path,
        range: Range<u64>,
        last: &mut Option<Self>,
    ) -> Result<(), ReadError> {
        let mut reader = Reader::new(SystemDisk.read(path, range.start)?, range);
        let (mut database, mut time, mut transaction) = (String::from("0"), None, None);
        loop {
            let start = reader.offset();
            let Some(record) = reader.next_record()? else { return Ok(()) };
            let command = match record {
                Record::Command(command) => command,
                Record::Timestamp(seconds) => {
                    time = Some(seconds);
                    continue;
                }
                _ => {
                    let flush = last.as_mut().filter(|flush| flush.path == path);
                    if let Some(flush) = flush.filter(|_| record.is_checksum()) {
                        flush.checksum.get_or_insert(start..reader.offset());
                    }
                    continue;
                }
            };
            let is = |name: &str| command.name().eq_ignore_ascii_case(name.as_bytes());
            let words = || command.args().map(|word| word.escape_ascii().to_string());
            if is("flushall") || is("flushdb") {
                *last = Some(Self {
                    path: path.into(),
                    words: Vec::from_iter(words()).join(" "),
                    database: database.clone(),
                    time,
                    command: start..start + command.encoded().len() as u64,
                    checksum: None,
                    boundary: transaction.unwrap_or(start),
                    later_writes: 0,
                });
            } else if is("select") {
                database = words().nth(1).unwrap_or_default();
            } else if is("multi") || is("exec") {
                transaction = is("multi").then_some(start);
            } else if let Some(flush) = last {
                flush.later_writes += 1;
            }
        }
    }

    /// Replaces the file by one without the command. Returns where the old one is kept.
    pub(super) fn remove(&self) -> io::Result<PathBuf> {
        let disk: Arc<dyn Disk> = Arc::new(SystemDisk);
        let len = disk.size(&self.path)?;
        let suffixed = |suffix: &str| self.path.with_added_extension(suffix);
        let mut names = (1..).map(|number| suffixed(&format!("with-flush-{number}")));
        let old_path = names.find(|path| !path.exists()).expect("there is no end of names");
        let checksum = self.checksum.clone().unwrap_or(len..len);
        let kept = [0..self.command.start, self.command.end..checksum.start, checksum.end..len];
        for (ranges, path) in [(std::slice::from_ref(&(0..len)), &old_path), (&kept, &self.path)] {
            let mut file = Replacement::create(&disk, suffixed("tmp"))?;
            for range in ranges {
                io::copy(
                    &mut disk.read(&self.path, range.start)?.take(range.end - range.start),
                    &mut file,
                )?;
            }
            // The server's user has to go on appending to it, also if root runs this.
            #[cfg(unix)]
            if let (Some(new), Ok(old)) = (file.file().as_file(), self.path.metadata()) {
                use std::os::unix::fs::{MetadataExt, fchown};
                fchown(new, Some(old.uid()), Some(old.gid()))?;
                new.set_permissions(old.permissions())?;
            }
            file.commit(path)?;
        }
        Ok(old_path)
    }
}
