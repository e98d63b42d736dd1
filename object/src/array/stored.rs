//! An array as a dump holds it, and as the commands of an AOF rewrite.
//!
//! ```text
//! array:    count  (0 | 1 index-inserted-last)  element*
//! element:  index  (0 string | 1 integer | 2 double | 3 string of up to 7 bytes)
//! ```
//!
//! The four forms are those that Redis has in memory. We write only the first, from which it
//! chooses again.

use std::io;

use super::Array;
use super::slice::Slice;
use crate::Item;
use crate::module::{LoadError, Loader, Saver, WriteCommand};
use crate::number::{format_double, parse_double};

const STRING: u64 = 0;
const INTEGER: u64 = 1;
const DOUBLE: u64 = 2;
const SHORT_STRING: u64 = 3;

/// Takes the number of each slice, and the slice.
pub(super) type SliceVisitor<'a> = dyn FnMut(u64, &Slice) -> io::Result<()> + 'a;

/// What is stored beside the elements. Its methods get the slices through `for_each_slice`, from an
/// array that is live or frozen.
#[derive(Clone, Copy)]
pub(super) struct Header {
    count: usize,
    next_index: u64,
}

impl Array {
    pub(super) fn header(&self) -> Header {
        Header { count: self.count(), next_index: self.next_index }
    }

    pub(super) fn try_for_each_slice(&self, visit: &mut SliceVisitor<'_>) -> io::Result<()> {
        self.slices.by_number.iter().try_for_each(|(&number, slice)| visit(number, slice))
    }
}

impl Header {
    pub(super) fn save(
        self,
        saver: &mut dyn Saver,
        for_each_slice: impl FnOnce(&mut SliceVisitor<'_>) -> io::Result<()>,
    ) -> io::Result<()> {
        saver.unsigned(self.count as u64)?;
        saver.unsigned((self.next_index > 0).into())?;
        if self.next_index > 0 {
            saver.unsigned(self.next_index - 1)?;
        }
        for_each_slice(&mut |number, slice| {
            slice.elements(number).try_for_each(|(index, element)| {
                saver.unsigned(index)?;
                saver.unsigned(STRING)?;
                saver.string(element)
            })
        })
    }

    /// Writes one `ARMSET` for each slice.
    pub(super) fn rewrite(
        self,
        key: &[u8],
        write: &mut WriteCommand<'_>,
        for_each_slice: impl FnOnce(&mut SliceVisitor<'_>) -> io::Result<()>,
    ) -> io::Result<()> {
        let mut digits = [itoa::Buffer::new(); Array::SLICE_LEN as usize];
        for_each_slice(&mut |number, slice| {
            let mut words = vec![b"ARMSET", key];
            for ((index, element), digits) in slice.elements(number).zip(&mut digits) {
                words.extend([digits.format(index).as_bytes(), element]);
            }
            write(&words)
        })?;
        if self.next_index > 0 {
            write(&[b"ARSEEK", key, self.next_index.to_string().as_bytes()])?;
        }
        Ok(())
    }
}

/// Reads an array from a dump one element at a time, for a reader that does not keep them.
#[derive(Debug)]
pub struct StoredElements {
    unread_count: u64,
    next_index: u64,
    /// The latest element, if it was stored as a number.
    text: Vec<u8>,
}

impl StoredElements {
    /// Reads what comes before the elements.
    ///
    /// # Errors
    /// Those of `loader`, or if that is not the start of an array.
    pub fn start(loader: &mut dyn Loader) -> Result<Self, LoadError> {
        let unread_count = loader.unsigned()?;
        let next_index = match loader.unsigned()? {
            0 => 0,
            1 => read_index(loader)? + 1,
            _ => return Err(LoadError::Corrupt("an array has unknown flags".into())),
        };
        Ok(Self { unread_count, next_index, text: Vec::new() })
    }

    /// See [`Array::next_index`].
    pub fn next_index(&self) -> u64 {
        self.next_index
    }

    /// Reads the next element with its index, or gives `None` after the last.
    ///
    /// # Errors
    /// Those of `loader`, or if the index or the element's form is not valid.
    pub fn read<'a>(
        &'a mut self,
        loader: &'a mut dyn Loader,
    ) -> Result<Option<(u64, &'a [u8])>, LoadError> {
        if self.unread_count == 0 {
            return Ok(None);
        }
        self.unread_count -= 1;
        self.text.clear();
        let index = read_index(loader)?;
        match loader.unsigned()? {
            STRING | SHORT_STRING => return Ok(Some((index, loader.string()?))),
            INTEGER => self.text.extend_from_slice(&Item::Int(loader.signed()?).text()),
            DOUBLE => {
                let text = format_double(loader.double()?);
                self.text.extend(text.iter().chain(missing_fraction(&text)));
            }
            _ => return Err(LoadError::Corrupt("an array's element has an unknown form".into())),
        }
        Ok(Some((index, &self.text)))
    }
}

fn read_index(loader: &mut dyn Loader) -> Result<u64, LoadError> {
    match loader.unsigned()? {
        index @ ..=Array::INDEX_MAX => Ok(index),
        _ => Err(LoadError::Corrupt("an array's index is out of range".into())),
    }
}

/// A double in an array never looks like an integer.
fn missing_fraction(text: &[u8]) -> &'static [u8] {
    if text.iter().all(|byte| matches!(byte, b'-' | b'0'..=b'9')) { b".0" } else { b"" }
}

/// The double that Redis keeps in the place of this element, if it keeps one.
///
/// It does so for a decimal fraction that is printed back the same, and whose two lowest bits are
/// free for a tag. That shows in the last digits of `AROP`, which reads any other with more precision.
pub fn parse_stored_double(element: &[u8]) -> Option<f64> {
    if !element.iter().all(|byte| matches!(byte, b'-' | b'.' | b'0'..=b'9')) {
        return None;
    }
    let double = parse_double(element).filter(|double| double.to_bits() % 4 == 0)?;
    let text = format_double(double);
    (element.strip_prefix(&*text) == Some(missing_fraction(&text))).then_some(double)
}
