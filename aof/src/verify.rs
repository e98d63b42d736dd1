//! Finds how much of an AOF file is sound, and whether the rest is a crash's work or damage.
//!
//! A crash can only spoil what was not yet synced, and only in two ways: the file ends early, or
//! sectors that never reached the disk read as zeros. Such a tail may be cut. Anything else means
//! that data which was once safe has changed, and a person has to decide.

use std::io::{self, Read};
use std::ops::Range;
use std::path::Path;

use crc64fast::Digest;

use crate::checksum_line::{self, ChecksumLine};
use crate::disk::Disk;
use crate::reader::{ReadError, Reader, Record};

const SECTOR_LEN: u64 = 512;
const CHUNK_LEN: u64 = 256 << 10;

/// What [`verify`] does with the checksum lines.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash)]
pub enum Checksums {
    /// It compares each with its batch.
    #[default]
    Verify,
    /// It passes over them, as Redis and Valkey do.
    Ignore,
}

/// The meaning of the directive `aof-checksum`.
impl From<bool> for Checksums {
    fn from(verifies: bool) -> Self {
        if verifies { Self::Verify } else { Self::Ignore }
    }
}

/// What [`verify`] found.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Verdict {
    /// The length of the file.
    pub len: u64,
    /// Up to here the file is sound, and holds whole commands and whole transactions.
    pub sound_len: u64,
    /// What is wrong after that, if anything.
    pub fault: Option<Fault>,
}

/// The first thing that is wrong in a file.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[error("at byte {offset}: {kind}")]
#[non_exhaustive]
pub struct Fault {
    /// Where it is. For a wrong checksum, where its batch starts.
    pub offset: u64,
    /// What it is.
    pub kind: FaultKind,
}

/// The ways in which a file can be wrong.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, thiserror::Error)]
#[non_exhaustive]
pub enum FaultKind {
    /// The file ends inside a command or an annotation.
    #[error("the last command is cut short")]
    ShortTail,
    /// The file ends inside a transaction.
    #[error("a MULTI has no EXEC")]
    UnfinishedTransaction,
    /// Sectors that were never synced read as zeros.
    #[error("writes that had not been synced read as zeros")]
    LostSectors,
    /// Bytes that are neither a command nor an annotation.
    #[error("this is not a command")]
    BadSyntax,
    /// A command reaches past the end of the file, although later batches are in it.
    #[error("a length in this command is wrong")]
    BadLength,
    /// A batch is not what it was when it was written.
    #[error("the commands that start here do not match their checksum")]
    BadChecksum,
}

impl FaultKind {
    /// Whether a crash explains this, so that cutting the file loses nothing that was synced.
    pub fn is_torn_tail(self) -> bool {
        matches!(self, Self::ShortTail | Self::UnfinishedTransaction | Self::LostSectors)
    }
}

/// Checks the commands of the file at `path` from `start` on, which is past any RDB preamble.
///
/// # Errors
/// Only if the file cannot be read. What is wrong in it is in the [`Verdict`].
#[doc(alias = "aof_load_truncated")]
pub fn verify(
    disk: &dyn Disk,
    path: &Path,
    start: u64,
    checksums: Checksums,
) -> io::Result<Verdict> {
    let checksums = checksums == Checksums::Verify;
    let file = AofFile { disk, path, len: disk.size(path)? };
    let mut scan =
        Scan { file, verified_len: start, expects_checksum: false, transaction: None, checksums };
    let (sound_len, fault) = scan.run()?;
    Ok(Verdict { len: file.len, sound_len, fault })
}

#[derive(Clone, Copy)]
struct AofFile<'a> {
    disk: &'a dyn Disk,
    path: &'a Path,
    len: u64,
}

struct Scan<'a> {
    file: AofFile<'a>,
    /// The end of the last good checksum line.
    verified_len: u64,
    /// That line ended a batch with commands, so what follows is most likely our own next batch.
    expects_checksum: bool,
    /// Where the transaction starts that was open at `verified_len`.
    transaction: Option<u64>,
    checksums: bool,
}

impl Scan<'_> {
    fn run(&mut self) -> io::Result<(u64, Option<Fault>)> {
        let mut reader = self.file.reader(self.verified_len..self.file.len)?;
        let mut transaction = None;
        loop {
            let start = reader.offset();
            let (fault, spoiled) = match reader.next_record() {
                Ok(Some(Record::Annotation(line)))
                    if self.checksums && line.starts_with(checksum_line::PREFIX) =>
                {
                    let checksum = ChecksumLine::parse(line);
                    let batch = checksum.and_then(|checksum| self.batch_of(checksum, start));
                    if let (Some(checksum), Some(batch)) = (checksum, &batch)
                        && checksum.matches(self.file.digest(batch, reader.buffered(batch))?)
                    {
                        (self.verified_len, self.expects_checksum) =
                            (reader.offset(), checksum.batch_len > 0);
                        self.transaction = transaction;
                        continue;
                    }
                    let offset = batch.map_or(self.verified_len, |batch| batch.start);
                    (Fault { offset, kind: FaultKind::BadChecksum }, offset..start)
                }
                Ok(Some(record)) => {
                    follow_transaction(&mut transaction, &record, start);
                    continue;
                }
                Ok(None) => {
                    let kind = FaultKind::UnfinishedTransaction;
                    let fault = transaction.map(|offset| Fault { offset, kind });
                    return Ok((transaction.unwrap_or(start), fault));
                }
                Err(ReadError::Unfinished) => {
                    (Fault { offset: start, kind: FaultKind::ShortTail }, start..start)
                }
                Err(ReadError::Unexpected(offset)) => {
                    (Fault { offset, kind: FaultKind::BadSyntax }, start..offset + 1)
                }
                Err(ReadError::Io(error)) => return Err(error),
            };
            return self.judge(fault, spoiled);
        }
    }

    /// The batch of the checksum line at `offset`, unless it would reach back over an earlier
    /// checksum line.
    fn batch_of(&self, checksum: ChecksumLine, offset: u64) -> Option<Range<u64>> {
        let start = offset.checked_sub(checksum.batch_len)?;
        (start >= self.verified_len).then_some(start..offset)
    }

    /// Decides what `fault` is, given that it lies somewhere in `spoiled`, and where to cut.
    fn judge(&self, mut fault: Fault, spoiled: Range<u64>) -> io::Result<(u64, Option<Fault>)> {
        let ahead = self.look_ahead(spoiled.start)?;
        if fault.kind == FaultKind::ShortTail {
            if ahead.has_checksum {
                fault.kind = FaultKind::BadLength;
            }
        } else if let Some(offset) = self.file.first_zero_sector(spoiled.clone())?
            && offset >= ahead.synced_len
        {
            fault = Fault { offset, kind: FaultKind::LostSectors };
        }
        let mut limit = spoiled.start;
        if self.expects_checksum || ahead.has_checksum {
            // The whole commands of a torn batch are kept, but its checksum can no longer confirm
            // them, and a lost sector may hide inside one of their values.
            limit = self.file.first_zero_sector(self.verified_len..limit)?.unwrap_or(limit);
        }
        Ok((self.last_boundary(limit)?, Some(fault)))
    }

    /// The last offset up to `limit` that is between commands and outside a transaction.
    fn last_boundary(&self, limit: u64) -> io::Result<u64> {
        let mut reader = self.file.reader(self.verified_len..limit)?;
        let mut transaction = self.transaction;
        loop {
            let start = reader.offset();
            match reader.next_record() {
                Ok(Some(record)) => follow_transaction(&mut transaction, &record, start),
                Err(ReadError::Io(error)) => return Err(error),
                _ => return Ok(transaction.unwrap_or(start)),
            }
        }
    }

    /// Searches for checksum lines after `from` as plain text, since the commands there cannot be
    /// followed.
    fn look_ahead(&self, from: u64) -> io::Result<Ahead> {
        let mut ahead = Ahead::default();
        if !self.checksums {
            return Ok(ahead);
        }
        // Genuine batches do not overlap, which keeps this linear whatever the values hold.
        let mut checked_to = from;
        for chunk_start in (from..self.file.len).step_by(CHUNK_LEN as usize) {
            let chunk =
                self.file.bytes(chunk_start, CHUNK_LEN + checksum_line::LINE_LEN_MAX as u64)?;
            for index in memchr::memmem::find_iter(&chunk, checksum_line::PREFIX) {
                let offset = chunk_start + index as u64;
                let line = &chunk[index..chunk.len().min(index + checksum_line::LINE_LEN_MAX)];
                let Some(checksum) = ChecksumLine::parse(line) else { continue };
                let Some(batch) = self.batch_of(checksum, offset) else { continue };
                // The checksum line of the spoiled batch itself cannot match, but it shows that the
                // batch was written to its end.
                ahead.has_checksum |= batch.start <= from;
                if batch.start >= checked_to {
                    checked_to = offset;
                    let in_chunk = index.checked_sub(checksum.batch_len as usize);
                    let bytes = in_chunk.map(|start| &chunk[start..index]);
                    if checksum.matches(self.file.digest(&batch, bytes)?) {
                        let synced_len = offset.saturating_sub(checksum.unsynced_len);
                        ahead = Ahead {
                            has_checksum: true,
                            synced_len: synced_len.max(ahead.synced_len),
                        };
                    }
                }
            }
        }
        Ok(ahead)
    }
}

/// What the checksum lines after a fault tell.
#[derive(Default)]
struct Ahead {
    has_checksum: bool,
    /// The file was once durable up to here.
    synced_len: u64,
}

fn follow_transaction(transaction: &mut Option<u64>, record: &Record<'_>, offset: u64) {
    let Record::Command(command) = record else { return };
    let is = |name: &[u8]| command.name().eq_ignore_ascii_case(name);
    if is(b"multi") {
        transaction.get_or_insert(offset);
    } else if is(b"exec") || is(b"discard") {
        *transaction = None;
    }
}

impl AofFile<'_> {
    fn reader(&self, range: Range<u64>) -> io::Result<Reader<Box<dyn Read>>> {
        Ok(Reader::new(self.disk.read(self.path, range.start)?, range))
    }

    fn bytes(&self, offset: u64, len_max: u64) -> io::Result<Vec<u8>> {
        let mut bytes = Vec::with_capacity(len_max as usize);
        self.disk.read(self.path, offset)?.take(len_max).read_to_end(&mut bytes)?;
        Ok(bytes)
    }

    /// The digest of `range`, which is read again unless its `bytes` are at hand.
    fn digest(&self, range: &Range<u64>, bytes: Option<&[u8]>) -> io::Result<Digest> {
        let mut digest = Digest::new();
        if let Some(bytes) = bytes {
            digest.write(bytes);
        } else {
            for offset in range.clone().step_by(CHUNK_LEN as usize) {
                digest.write(&self.bytes(offset, CHUNK_LEN.min(range.end - offset))?);
            }
        }
        Ok(digest)
    }

    /// The first offset in `range` from which a sector is all zeros. The first sector counts from
    /// the range's start, since an earlier write may have filled it that far.
    fn first_zero_sector(&self, range: Range<u64>) -> io::Result<Option<u64>> {
        let mut source = io::BufReader::new(self.disk.read(self.path, range.start)?);
        let (mut offset, mut sector) = (range.start, [0; SECTOR_LEN as usize]);
        while offset < range.end {
            let end = (offset + 1).next_multiple_of(SECTOR_LEN).min(self.len);
            let sector = &mut sector[..(end - offset) as usize];
            source.read_exact(sector)?;
            if sector.iter().all(|&byte| byte == 0) {
                return Ok(Some(offset));
            }
            offset = end;
        }
        Ok(None)
    }
}
