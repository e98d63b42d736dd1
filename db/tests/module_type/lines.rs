//! A small value type as another crate would write it: numbered lines of text.

use std::collections::BTreeMap;
use std::{io, mem};

use object::frozen::{Charge, Contents, Freezable, Meter, Reader};
use object::module::{
    FrozenValue, LoadError, Loader, ModuleDigest, Origin, Saver, ValueType, WriteCommand,
};
use object::{Digest, Limits};

#[derive(Debug, Clone, Default, PartialEq)]
pub struct Lines(Freezable<Text>);

#[derive(Debug, Clone, Default, PartialEq)]
struct Text {
    lines: Vec<Box<[u8]>>,
    bytes: usize,
}

/// The lines that were replaced or removed while a snapshot still needed them.
struct OldLines {
    lines: BTreeMap<usize, Box<[u8]>>,
    charge: Charge,
}

impl OldLines {
    fn keep(&mut self, index: usize, line: Box<[u8]>) {
        if !self.lines.contains_key(&index) {
            self.charge.add(line.len());
            self.lines.insert(index, line);
        }
    }
}

impl Contents for Text {
    type Past = OldLines;

    fn held_bytes(&self) -> usize {
        self.bytes
    }
}

impl Lines {
    pub fn lines(&self) -> &[Box<[u8]>] {
        &self.0.lines
    }

    pub fn push(&mut self, line: &[u8]) {
        self.0.edit(|text, _| {
            text.bytes += line.len();
            text.lines.push(line.into());
        });
    }

    pub fn set(&mut self, index: usize, line: &[u8]) {
        self.0.edit(|text, past| {
            let old = mem::replace(&mut text.lines[index], line.into());
            text.bytes = text.bytes + line.len() - old.len();
            if let Some(past) = past {
                past.keep(index, old);
            }
        });
    }

    pub fn pop(&mut self) {
        self.0.edit(|text, past| {
            let Some(old) = text.lines.pop() else { return };
            text.bytes -= old.len();
            if let Some(past) = past {
                past.keep(text.lines.len(), old);
            }
        });
    }
}

impl ValueType for Lines {
    const NAME: &str = "lines-txt";
    const ORIGIN: Origin = Origin::Module { encoding_version: 2 };
    const MAY_BE_EMPTY: bool = false;

    fn element_count(&self) -> usize {
        self.lines().len()
    }

    fn memory_usage(&self) -> usize {
        self.0.bytes
    }

    fn free_effort(&self) -> usize {
        self.lines().len()
    }

    fn save(&self, saver: &mut dyn Saver) -> io::Result<()> {
        saver.unsigned(self.lines().len() as u64)?;
        self.lines().iter().try_for_each(|line| saver.string(line))
    }

    /// Version 1 held a single line and no count.
    fn load(loader: &mut dyn Loader, version: u16, _: &Limits) -> Result<Self, LoadError> {
        let count = if version == 1 { 1 } else { loader.unsigned()? };
        let mut lines = Self::default();
        lines.0.edit(|text, _| text.lines.reserve(loader.capacity_for(count)));
        for _ in 0..count {
            lines.push(loader.string()?);
        }
        Ok(lines)
    }

    fn rewrite(&self, key: &[u8], write: &mut WriteCommand<'_>) -> io::Result<()> {
        self.lines().iter().try_for_each(|line| write(&[b"LINES.PUSH", key, line]))
    }

    fn digest(&self, of_key: &mut Digest) {
        let mut digest = ModuleDigest::default();
        for line in self.lines() {
            digest.add_string(line);
        }
        digest.end_sequence();
        of_key.add(digest);
    }

    fn outline(&self) -> String {
        "a vector of boxes".into()
    }

    fn draw(&self, _: usize) -> String {
        format!("{self:?}\n")
    }

    fn relocate(&mut self, cursor: u64, should_move: &mut dyn FnMut(*const u8) -> bool) -> u64 {
        let Some(text) = self.0.unless_frozen() else { return 0 };
        let Some(line) = text.lines.get_mut(cursor as usize) else { return 0 };
        if should_move(line.as_ptr()) {
            *line = line.clone();
        }
        cursor + 1
    }

    fn freeze(&mut self, meter: &Meter) -> Option<Box<dyn FrozenValue>> {
        let len = self.lines().len();
        let past = OldLines { lines: BTreeMap::new(), charge: Charge::new(meter) };
        Some(Box::new(FrozenLines { reader: self.0.freeze(past, meter), len }))
    }
}

struct FrozenLines {
    reader: Reader<Text>,
    len: usize,
}

impl FrozenLines {
    fn line(&self, index: usize) -> io::Result<Box<[u8]>> {
        self.reader
            .read(|text, past| past.lines.get(&index).unwrap_or_else(|| &text.lines[index]).clone())
    }
}

impl FrozenValue for FrozenLines {
    fn save(self: Box<Self>, saver: &mut dyn Saver) -> io::Result<()> {
        saver.unsigned(self.len as u64)?;
        (0..self.len).try_for_each(|index| saver.string(&self.line(index)?))
    }

    fn rewrite(self: Box<Self>, key: &[u8], write: &mut WriteCommand<'_>) -> io::Result<()> {
        (0..self.len).try_for_each(|index| write(&[b"LINES.PUSH", key, &self.line(index)?]))
    }
}
