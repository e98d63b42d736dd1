//! What a snapshot holds, and how it is written in each of the two formats.

use std::borrow::Borrow;
use std::io::{self, Write};
use std::sync::Arc;
use std::sync::atomic::AtomicI32;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use db::{Entry, Keyspace, UsageMeasure};
use object::Release;
use object::frozen::Frozen;

use crate::exporting::StringBatch;
use crate::{Host, Persister, Settings};

/// How many keys pass between two reports of progress.
const KEYS_PER_REPORT: u64 = 256;

/// The format of a snapshot, with its options.
#[derive(Debug, Clone, Copy)]
pub(crate) enum Format {
    Rdb {
        compression: bool,
        checksum: bool,
        /// Whether each key carries how recently or often it was used.
        usage: bool,
    },
    Commands {
        checksums: bool,
        timestamp: bool,
    },
}

/// One key of a snapshot.
pub(crate) struct Saved<E> {
    pub(crate) db: usize,
    pub(crate) entry: E,
    /// Its value, if that is not in the entry.
    pub(crate) frozen: Option<Box<Frozen>>,
}

/// Everything that a snapshot saves, but for the entries themselves.
pub(crate) struct Contents {
    /// For each database that is saved, its number of keys and of those with a deadline.
    pub(crate) databases: Vec<(usize, usize)>,
    /// The cluster slots that are saved, unless all keys are.
    pub(crate) slots: Option<Vec<u16>>,
    /// The oldest release of Redis that can hold the values, which decides a dump's version.
    pub(crate) needs: Release,
    pub(crate) now_ms: i64,
    pub(crate) usage_measure: UsageMeasure,
    /// The source code of each library of functions.
    pub(crate) libraries: Vec<Vec<u8>>,
    /// The auxiliary fields of a dump.
    pub(crate) aux: Vec<(&'static str, String)>,
    pub(crate) format: Format,
    /// `rdb-key-save-delay`, which a thread follows while it writes.
    pub(crate) key_delay_us: Arc<AtomicI32>,
}

/// Pauses after a key for `delay_us`, with which a save or a load is made to last. A negative delay
/// of -N stands for one microsecond every N keys. A change of the delay ends the pause.
#[inline]
pub(crate) fn pause_after(keys_done: u64, delay_us: impl Fn() -> i32) {
    let delay = delay_us();
    let amount = u64::from(delay.unsigned_abs());
    let mut left_us = if delay < 0 { keys_done.is_multiple_of(amount).into() } else { amount };
    while left_us > 0 && delay_us() == delay {
        let part_us = left_us.min(10_000);
        std::thread::sleep(Duration::from_micros(part_us));
        left_us -= part_us;
    }
}

impl Contents {
    pub(crate) fn key_count(&self) -> u64 {
        self.databases.iter().map(|&(keys, _)| keys as u64).sum()
    }

    /// The entries for [`write`](Self::write), from a keyspace that has not changed.
    pub(crate) fn entries_of<'a>(
        &self,
        keyspace: &'a Keyspace,
    ) -> impl Iterator<Item = Saved<&'a Entry>> + use<'a> {
        let slots = self.slots.clone();
        let of = move |db| {
            let tables = keyspace.tables(db);
            let saved: Vec<_> = match &slots {
                Some(slots) => slots.iter().map(|&slot| &tables[usize::from(slot)]).collect(),
                None => tables.iter().collect(),
            };
            saved.into_iter().flatten().map(move |entry| Saved { db, entry, frozen: None })
        };
        (0..self.databases.len()).flat_map(of)
    }

    /// Writes the snapshot. `report` is told now and then how many keys are done, and can fail it.
    pub(crate) fn write(
        &self,
        entries: impl Iterator<Item = Saved<impl Borrow<Entry>>>,
        sink: impl Write,
        report: &mut dyn FnMut(u64) -> io::Result<()>,
    ) -> io::Result<()> {
        match self.format {
            Format::Rdb { compression, checksum, usage } => {
                let mut writer = rdb::Writer::for_release(sink, self.needs);
                writer.set_compression(compression.into());
                writer.set_checksum(checksum);
                for (name, value) in &self.aux {
                    writer.aux(name.as_bytes(), value.as_bytes())?;
                }
                self.libraries.iter().try_for_each(|code| writer.library(code))?;
                let mut unannounced: Vec<_> = self.databases.iter().copied().map(Some).collect();
                self.for_each_entry(entries, report, |db, entry, frozen| {
                    if let Some((keys, with_deadline)) = unannounced[db].take() {
                        writer.size_hint(db, keys, with_deadline);
                    }
                    let (key, metadata) = (entry.key(), self.metadata(entry, usage));
                    match frozen {
                        Some(value) => writer.frozen_key(db, key, *value, metadata),
                        None => writer.key(db, key, entry.value(), metadata),
                    }
                })?;
                writer.finish().map(drop)
            }
            Format::Commands { checksums, timestamp } => {
                let mut writer = aof::CommandWriter::new(sink);
                writer.set_checksum(checksums);
                if timestamp {
                    writer.timestamp(self.now_ms as u64 / 1000);
                }
                self.libraries.iter().try_for_each(|code| writer.library(code))?;
                let mut strings = StringBatch::default();
                self.for_each_entry(entries, report, |db, entry, frozen| match frozen {
                    Some(value) => writer.frozen_key(db, entry.key(), *value, entry.deadline_ms()),
                    None if self.slots.is_some() => strings.write(&mut writer, db, entry),
                    None => writer.key(db, entry.key(), entry.value(), entry.deadline_ms()),
                })?;
                strings.flush(&mut writer)?;
                writer.finish().map(drop)
            }
        }
    }

    fn for_each_entry(
        &self,
        entries: impl Iterator<Item = Saved<impl Borrow<Entry>>>,
        report: &mut dyn FnMut(u64) -> io::Result<()>,
        mut write: impl FnMut(usize, &Entry, Option<Box<Frozen>>) -> io::Result<()>,
    ) -> io::Result<()> {
        let mut keys_done = 0;
        for Saved { db, entry, frozen } in entries {
            let is_big = frozen.is_some();
            write(db, entry.borrow(), frozen)?;
            keys_done += 1;
            if is_big || keys_done % KEYS_PER_REPORT == 0 || self.key_delay_us.load(Relaxed) != 0 {
                report(keys_done)?;
                pause_after(keys_done, || self.key_delay_us.load(Relaxed));
            }
        }
        report(keys_done)?;
        // Whatever went wrong, a file that lacks keys must not be given its ending.
        if keys_done != self.key_count() {
            return Err(io::Error::other(format!("got {keys_done} keys of {}", self.key_count())));
        }
        Ok(())
    }

    #[inline]
    fn metadata(&self, entry: &Entry, with_usage: bool) -> rdb::Metadata {
        let (mut metadata, now_ms) = (rdb::Metadata::default(), self.now_ms);
        metadata.deadline_ms = entry.deadline_ms();
        match self.usage_measure {
            _ if !with_usage => {}
            UsageMeasure::Frequency { decay_minutes, .. } => {
                metadata.frequency = Some(entry.usage().frequency(now_ms, decay_minutes));
            }
            _ => metadata.idle_seconds = Some(entry.usage().idle_seconds(now_ms)),
        }
        metadata
    }
}

impl Format {
    /// A dump with the options that the settings ask for.
    pub(crate) fn of_dump(settings: &Settings) -> Self {
        let Settings { rdbcompression, rdbchecksum, saves_usage, .. } = *settings;
        Self::Rdb { compression: rdbcompression, checksum: rdbchecksum, usage: saves_usage }
    }
}

impl<H: Host> Persister<'_, H> {
    /// The data as it is now, for a dump, a base file or a replica.
    pub(crate) fn contents(&self, format: Format) -> Contents {
        let mut aux = vec![
            ("redis-ver", self.persistence.settings.redis_version.to_owned()),
            ("redis-bits", usize::BITS.to_string()),
            ("ctime", self.host.unix_seconds().to_string()),
            ("used-mem", self.host.used_memory().to_string()),
            ("kermes-ver", env!("CARGO_PKG_VERSION").to_owned()),
        ];
        aux.extend(self.host.fields());
        let keyspace = &self.keyspace;
        let size = |db| (keyspace.key_count(db), keyspace.deadline_count(db));
        Contents {
            databases: (0..keyspace.database_count()).map(size).collect(),
            slots: None,
            needs: keyspace.needs(),
            now_ms: keyspace.now_ms(),
            usage_measure: keyspace.usage_measure(),
            libraries: self.host.libraries(),
            aux,
            format,
            key_delay_us: self.persistence.key_delay_us.clone(),
        }
    }
}
