//! Turning a dump's records into entries, on this thread or ahead of it on another.

use std::io::Read;
use std::ops::RangeInclusive;
use std::sync::mpsc;
use std::thread;

use anyhow::bail;
use db::{Entry, UsageMeasure};
use object::{Limits, StrRef};
use rdb::{Loaded, Reader, Record};

/// The other thread hands its work over once it has read this much more.
const BATCH_BYTES: u64 = 256 << 10;
const BATCHES_AHEAD: usize = 8;

/// One record, which no longer needs the reader. A number is that of a database.
pub(crate) enum Decoded {
    Key(usize, Entry),
    /// The name of a key whose deadline has passed.
    Expired(usize, Box<[u8]>),
    /// The name of a collection without elements.
    Empty(Box<[u8]>),
    /// About how many keys will come.
    SizeHint(usize, usize),
    Aux(Box<(Vec<u8>, Vec<u8>)>),
    Library(Box<[u8]>),
    /// The name of the module.
    ModuleMetadata(Box<str>),
    /// The name of the import, and its slots.
    SlotImport(Box<(Vec<u8>, Vec<RangeInclusive<u16>>)>),
}

/// A record, and the offset at which it ends.
pub(crate) type Step = anyhow::Result<(Decoded, u64)>;

pub(crate) struct Decoder<'a, R> {
    pub(crate) reader: &'a mut Reader<R>,
    pub(crate) limits: Limits,
    pub(crate) measure: UsageMeasure,
    pub(crate) now_ms: i64,
    pub(crate) keeps_expired: bool,
}

impl<R: Read> Decoder<'_, R> {
    #[inline]
    fn decode(&mut self) -> anyhow::Result<Option<Decoded>> {
        let key = match self.reader.next_record()? {
            None => return Ok(None),
            Some(Record::Key(key)) => key,
            Some(Record::SizeHint { database, keys, .. }) => {
                return Ok(Some(Decoded::SizeHint(database, keys)));
            }
            Some(Record::Aux(name, value)) => {
                self.keeps_expired |= name == crate::position::MAY_BE_REPLACED.as_bytes();
                return Ok(Some(Decoded::Aux((name, value).into())));
            }
            Some(Record::Library(code)) => return Ok(Some(Decoded::Library(code.into()))),
            Some(Record::ModuleMetadata(name)) => {
                return Ok(Some(Decoded::ModuleMetadata(name.into())));
            }
            Some(Record::SlotImport { name, ranges, .. }) => {
                return Ok(Some(Decoded::SlotImport((name, ranges).into())));
            }
            Some(_) => bail!("it holds a kind of record that this server does not load"),
        };
        let (db, deadline_ms) = (key.database(), key.metadata().deadline_ms);
        if !self.keeps_expired && deadline_ms.is_some_and(|time| time < self.now_ms) {
            return Ok(Some(Decoded::Expired(db, key.name().into())));
        }
        let usage = self.measure.restore(
            key.metadata().idle_seconds,
            key.metadata().frequency,
            self.now_ms,
        );
        Ok(Some(match key.load(&self.limits)? {
            (name, Loaded::String(text)) => {
                Decoded::Key(db, Entry::string(name, StrRef::new(text), deadline_ms, usage))
            }
            (name, Loaded::Collection(value)) => {
                Decoded::Key(db, Entry::new(name, value, deadline_ms, usage))
            }
            (name, Loaded::Empty) => Decoded::Empty(name.into()),
        }))
    }
}

impl<R: Read> Iterator for Decoder<'_, R> {
    type Item = Step;

    #[inline]
    fn next(&mut self) -> Option<Step> {
        Some(self.decode().transpose()?.map(|decoded| (decoded, self.reader.offset())))
    }
}

impl<R: Read + Send> Decoder<'_, R> {
    /// Gives `store` the steps while a second thread decodes them, if there is a core for one.
    pub(crate) fn run_ahead_of(
        mut self,
        store: impl FnOnce(&mut dyn Iterator<Item = Step>) -> anyhow::Result<()>,
    ) -> anyhow::Result<()> {
        if !thread::available_parallelism().is_ok_and(|cores| cores.get() > 1) {
            return store(&mut self);
        }
        thread::scope(|scope| {
            let (sender, receiver) = mpsc::sync_channel(BATCHES_AHEAD);
            let builder = thread::Builder::new().name("decode".into());
            let decoding = builder.spawn_scoped(scope, move || {
                while let Some(batch) = self.next_batch()
                    && sender.send(batch).is_ok()
                {}
            })?;
            let outcome = store(&mut receiver.into_iter().flatten());
            // Steps that stop because of a panic must not be taken for a whole dump.
            decoding.join().map_or_else(|_| bail!("its decoding failed"), |()| outcome)
        })
    }

    fn next_batch(&mut self) -> Option<Vec<Step>> {
        let (mut batch, end) = (Vec::new(), self.reader.offset() + BATCH_BYTES);
        while batch.last().is_none_or(|last| matches!(last, Ok((_, offset)) if *offset < end))
            && let Some(step) = self.next()
        {
            batch.push(step);
        }
        (!batch.is_empty()).then_some(batch)
    }
}
