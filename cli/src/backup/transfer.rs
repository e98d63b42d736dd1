//! Asks a server for a snapshot, and checks it on its way to a file.

use std::io::{self, ErrorKind, Read, Write};
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use crc_fast::{CrcAlgorithm, Digest};
use indicatif::ProgressBar;
use object::Limits;
use object::number::human_bytes;
use rdb::{Reader, Record};
use replication::Framing;

use crate::connection::INTERRUPTED;
use crate::servers::Server;

/// A server sends empty lines for as long as it prepares a snapshot.
const SILENCE_MAX: Duration = Duration::from_secs(60);
const LINE_LEN_MAX: usize = 4096;
const CHECKSUM_LEN: usize = 8;
/// The byte before a dump's checksum.
const END_OF_DUMP: u8 = 0xff;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Contents {
    All,
    Functions,
}

/// What has arrived whole.
#[derive(Default)]
pub(crate) struct Receipt {
    pub(crate) bytes: u64,
    pub(crate) keys: u64,
    pub(crate) libraries: u64,
    pub(crate) has_checksum: bool,
    /// What Kermes could not read in it. Then only the checksum vouches for it, and the counts are short.
    pub(crate) foreign: Option<String>,
}

/// `bar` counts the keys.
pub(crate) fn download(
    server: Server,
    contents: Contents,
    limits: &Limits,
    file: &mut dyn Write,
    bar: &ProgressBar,
) -> Result<Receipt> {
    let Server { mut connection, target } = server;
    connection.set_reply_timeout(Some(SILENCE_MAX));
    let refused = || format!("{target} refused REPLCONF");
    connection.call(&["REPLCONF", "capa", "eof"]).with_context(refused)?;
    if contents == Contents::Functions {
        connection.call(&["REPLCONF", "rdb-filter-only", "functions"]).with_context(refused)?;
    }
    // Not every server knows these. With the second, Kermes does not take us for a copy of its data,
    // and without the third, Valkey does not send the deadlines of hash fields.
    let offers = ["rdb-only 1", "follower 1", "version 9.0.0"].map(|offer| {
        Vec::from_iter(["REPLCONF"].into_iter().chain(offer.split(' ')).map(str::as_bytes))
    });
    connection.pipeline(offers)?;
    connection.send(&["SYNC"])?;
    bar.set_message("(waiting for the snapshot)");
    receive(connection.into_stream(), limits, file, bar).with_context(|| target.to_string())
}

fn receive(
    stream: impl Read,
    limits: &Limits,
    file: &mut dyn Write,
    bar: &ProgressBar,
) -> Result<Receipt> {
    let mut link = Link { stream, unread: Vec::new() };
    let header = link.line()?;
    if let Some(error) = header.strip_prefix(b"-") {
        bail!("SYNC failed: {}", String::from_utf8_lossy(error));
    }
    let framing = Framing::parse(&header)
        .with_context(|| format!("SYNC was answered with '{}'", header.escape_ascii()))?;
    let checksum = Digest::new(CrcAlgorithm::Crc64Redis);
    let mut snapshot =
        Snapshot { link, framing, ready: 0..0, file, checksum, tail: Vec::new(), bar };
    let mut receipt = Receipt::default();
    let outcome = check(&mut snapshot, limits, &mut receipt);
    match &outcome {
        Ok(()) => {}
        // A backup of a server with modules is a good backup, for that server.
        Err(error) => match error.kind() {
            rdb::ErrorKind::Unsupported(_) | rdb::ErrorKind::UnknownVersion(_) => {
                receipt.foreign = Some(error.kind().to_string());
            }
            rdb::ErrorKind::Io(cause) => bail!("{cause}"),
            _ => bail!("The dump is damaged {error}"),
        },
    }
    io::copy(&mut snapshot, &mut io::sink())?;
    let len = snapshot.framing.received_len();
    if receipt.foreign.is_some() {
        receipt.has_checksum = snapshot.check_end()?;
    } else {
        ensure!(
            len == receipt.bytes,
            "The dump is damaged: it ends at byte {} of {len}",
            receipt.bytes
        );
    }
    Ok(Receipt { bytes: len, ..receipt })
}

fn check(
    snapshot: &mut Snapshot<'_, impl Read>,
    limits: &Limits,
    receipt: &mut Receipt,
) -> Result<(), rdb::Error> {
    let bar = snapshot.bar;
    let mut reader = Reader::new(snapshot)?;
    reader.set_module_types(limits.module_types);
    while let Some(record) = reader.next_record()? {
        match record {
            Record::Key(_) => {
                receipt.keys += 1;
                bar.inc(1);
            }
            Record::Library(_) => receipt.libraries += 1,
            _ => {}
        }
    }
    (receipt.bytes, receipt.has_checksum) = (reader.offset(), reader.was_verified());
    Ok(())
}

struct Link<S> {
    /// Its reads time out often.
    stream: S,
    unread: Vec<u8>,
}

impl<S: Read> Link<S> {
    /// Waits until more bytes have come.
    fn fill(&mut self) -> io::Result<()> {
        let (start, mut buffer) = (Instant::now(), [0; 64 << 10]);
        let cause = loop {
            if INTERRUPTED.load(Relaxed) {
                break "Interrupted".into();
            }
            match self.stream.read(&mut buffer) {
                Ok(0) => break "The server closed the connection before the dump's end".into(),
                Ok(len) => {
                    self.unread.extend_from_slice(&buffer[..len]);
                    return Ok(());
                }
                Err(error)
                    if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) => {}
                Err(error) => {
                    break format!("The connection failed before the dump's end: {error}");
                }
            }
            if start.elapsed() >= SILENCE_MAX {
                break format!("Nothing has come for {} seconds", SILENCE_MAX.as_secs());
            }
        };
        Err(io::Error::other(cause))
    }

    /// The next line that is not empty.
    fn line(&mut self) -> Result<Vec<u8>> {
        loop {
            let Some(end) = self.unread.iter().position(|&byte| byte == b'\n') else {
                ensure!(self.unread.len() < LINE_LEN_MAX, "The answer to SYNC has no end");
                self.fill()?;
                continue;
            };
            let line: Vec<_> = self.unread.drain(..=end).collect();
            if !line.trim_ascii().is_empty() {
                return Ok(line.trim_ascii().into());
            }
        }
    }
}

/// The bytes of the dump. All that is read from it has been written to `file`.
struct Snapshot<'a, S> {
    link: Link<S>,
    framing: Framing,
    /// The part of the link's bytes that is the dump's, and is yet to be read.
    ready: std::ops::Range<usize>,
    file: &'a mut dyn Write,
    /// Of all but `tail`, which is the latest bytes.
    checksum: Digest,
    tail: Vec<u8>,
    bar: &'a ProgressBar,
}

impl<S: Read> Snapshot<'_, S> {
    fn take_more(&mut self) -> io::Result<()> {
        self.link.unread.drain(..self.ready.end);
        self.ready = 0..self.framing.unframe(&self.link.unread).snapshot_len;
        if self.ready.is_empty() && !self.framing.has_ended() {
            return self.link.fill();
        }
        let bytes = &self.link.unread[self.ready.clone()];
        let written = self.file.write_all(bytes);
        written.map_err(|error| io::Error::other(format!("Cannot write the dump: {error}")))?;
        self.tail.extend_from_slice(bytes);
        let settled_len = self.tail.len().saturating_sub(1 + CHECKSUM_LEN);
        self.checksum.update(&self.tail[..settled_len]);
        self.tail.drain(..settled_len);
        self.bar.set_message(format!("({})", human_bytes(self.framing.received_len())));
        Ok(())
    }

    /// Checks a dump without reading its records. Returns whether it has a checksum.
    fn check_end(&mut self) -> Result<bool> {
        let [END_OF_DUMP, stored @ ..] = &self.tail[..] else {
            bail!("The dump is damaged: it has no end")
        };
        if stored == [0; CHECKSUM_LEN] {
            return Ok(false);
        }
        self.checksum.update(&[END_OF_DUMP]);
        let is_right = stored == self.checksum.finalize().to_le_bytes();
        ensure!(is_right, "The dump is damaged: the checksum is wrong");
        Ok(true)
    }
}

impl<S: Read> Read for Snapshot<'_, S> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while self.ready.is_empty() && !self.framing.has_ended() {
            self.take_more()?;
        }
        let len = (&self.link.unread[self.ready.clone()]).read(buffer)?;
        self.ready.start += len;
        Ok(len)
    }
}

#[cfg(test)]
mod tests {
    use object::{StrRef, ValueRef};

    use super::*;

    /// Gives so many bytes at a time.
    struct Trickle<'a>(&'a [u8], usize);

    impl Read for Trickle<'_> {
        fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
            self.0.read(&mut buffer[..self.1])
        }
    }

    fn dump() -> Vec<u8> {
        let mut writer = rdb::Writer::new(Vec::new());
        writer.library(b"code").unwrap();
        writer.key(0, b"key", ValueRef::String(StrRef::new(b"value")), Default::default()).unwrap();
        writer.finish().unwrap()
    }

    /// The same from a server of the future.
    fn foreign_dump() -> Vec<u8> {
        let mut dump = [b"REDIS0070", &dump()[9..dump().len() - CHECKSUM_LEN]].concat();
        dump.extend(crc_fast::checksum(CrcAlgorithm::Crc64Redis, &dump).to_le_bytes());
        dump
    }

    fn framings(dump: &[u8]) -> [Vec<u8>; 2] {
        let mark = "m".repeat(40);
        [
            [format!("\n\n${}\r\n", dump.len()).as_bytes(), dump].concat(),
            [format!("\n$EOF:{mark}\r\n").as_bytes(), dump, mark.as_bytes()].concat(),
        ]
    }

    fn received(sent: &[u8], step: usize) -> Result<(Receipt, Vec<u8>)> {
        let (mut file, bar) = (Vec::new(), ProgressBar::hidden());
        Ok((receive(Trickle(sent, step), &Limits::default(), &mut file, &bar)?, file))
    }

    #[test]
    fn a_dump_arrives_whole_however_it_is_cut() {
        for (dump, keys) in [(dump(), 1), (foreign_dump(), 0)] {
            for (sent, step) in
                framings(&dump).iter().flat_map(|it| [1, 7, 999].map(|step| (it, step)))
            {
                let (receipt, file) = received(sent, step).unwrap();
                assert_eq!((&file, receipt.keys, receipt.has_checksum), (&dump, keys, true));
                assert_eq!(
                    (receipt.bytes, receipt.foreign.is_some()),
                    (dump.len() as u64, keys == 0)
                );
            }
        }
    }

    #[test]
    fn no_short_long_or_damaged_transfer_passes() {
        for dump in [dump(), foreign_dump()] {
            for sent in framings(&dump) {
                (0..sent.len())
                    .for_each(|len| assert!(received(&sent[..len], 9).is_err(), "{len}"));
            }
            let mut spoiled = vec![[&dump[..], b"x"].concat()];
            for at in 0..dump.len() {
                spoiled.push(dump[..at].into());
                for bit in 0..8 {
                    spoiled.push(dump.clone());
                    spoiled.last_mut().unwrap()[at] ^= 1 << bit;
                }
            }
            for sent in spoiled.iter().flat_map(|dump| framings(dump)) {
                assert!(received(&sent, 9).is_err(), "{}", sent.escape_ascii());
            }
        }
    }
}
