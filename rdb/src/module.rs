//! What a module stores: items that each start with their type, so that they can be skipped unread.
//!
//! ```text
//! value:  id  item*  00
//! item:   02 length | 03 f32 | 04 f64 | 05 string          (floating point is little-endian)
//! ```

use std::io::{self, Read, Write};

use object::module::{LoadError, Loader, ModuleType, Saver};
use object::{Limits, Value};

use crate::array::{ARRAY, BareSaver};
use crate::error::{ErrorKind, Outcome, corrupt};
use crate::input::Input;
use crate::output::Output;

const END: u64 = 0;
/// Redis defines this, but writes a signed integer as an unsigned one.
const SIGNED: u64 = 1;
const UNSIGNED: u64 = 2;
const FLOAT: u64 = 3;
const DOUBLE: u64 = 4;
const STRING: u64 = 5;
/// The shortest item is its type and one more byte.
const ITEM_LEN_MIN: u64 = 2;

/// One of the items in which a module has stored a value.
#[derive(Debug, Clone, Copy, PartialEq)]
#[non_exhaustive]
pub enum ModuleItem<'a> {
    /// An integer. Only the module knows whether it is signed.
    Integer(u64),
    /// A number of 32 bits with a floating point.
    Float(f32),
    /// A number of 64 bits with a floating point.
    Double(f64),
    /// A string of bytes.
    String(&'a [u8]),
}

/// The next item, or `None` after the last.
pub(crate) fn read_item<R: Read>(input: &mut Input<R>) -> Outcome<Option<ModuleItem<'_>>> {
    Ok(Some(match input.length()? {
        END => return Ok(None),
        SIGNED | UNSIGNED => ModuleItem::Integer(input.length()?),
        FLOAT => ModuleItem::Float(f32::from_le_bytes(input.array()?)),
        DOUBLE => ModuleItem::Double(f64::from_le_bytes(input.array()?)),
        STRING => ModuleItem::String(input.string()?),
        _ => return Err(corrupt("unknown type of item in a module's data")),
    }))
}

/// Has `module_type` read the items after an id, and checks that it has read them all.
pub(crate) fn load<R: Read>(
    input: &mut Input<R>,
    module_type: ModuleType,
    encoding_version: u16,
    limits: &Limits,
) -> Outcome<Value> {
    let mut loader = ItemLoader { input, failure: None };
    let value = module_type.load(&mut loader, encoding_version, limits);
    if let Some(failure) = loader.failure {
        return Err(failure);
    }
    let value = value?;
    if read_item(input)?.is_some() {
        return Err(corrupt("a module's value has more items than its type reads"));
    }
    Ok(value)
}

struct ItemLoader<'a, R> {
    input: &'a mut Input<R>,
    /// The first read that failed. It is the load's error, whatever the type makes of it.
    failure: Option<ErrorKind>,
}

impl<R: Read> ItemLoader<'_, R> {
    /// The next item, if `accept` finds it to be of the type that is wanted.
    fn next<'a, T>(
        &'a mut self,
        accept: impl FnOnce(ModuleItem<'a>) -> Option<T>,
    ) -> Result<T, LoadError> {
        let failure = match read_item(self.input) {
            Ok(item) => match item.and_then(accept) {
                Some(wanted) => return Ok(wanted),
                None => corrupt("a module's value lacks an item that its type needs"),
            },
            Err(failure) => failure,
        };
        Err(LoadError::Corrupt(self.failure.get_or_insert(failure).to_string()))
    }
}

impl<R: Read> Loader for ItemLoader<'_, R> {
    fn unsigned(&mut self) -> Result<u64, LoadError> {
        self.next(|item| if let ModuleItem::Integer(number) = item { Some(number) } else { None })
    }

    fn float(&mut self) -> Result<f32, LoadError> {
        self.next(|item| if let ModuleItem::Float(number) = item { Some(number) } else { None })
    }

    fn double(&mut self) -> Result<f64, LoadError> {
        self.next(|item| if let ModuleItem::Double(number) = item { Some(number) } else { None })
    }

    fn string(&mut self) -> Result<&[u8], LoadError> {
        self.next(|item| if let ModuleItem::String(bytes) = item { Some(bytes) } else { None })
    }

    fn capacity_for(&self, count: u64) -> usize {
        self.input.plausible(count, ITEM_LEN_MIN)
    }
}

impl<W: Write> Output<W> {
    /// Writes the id of `module_type`, the items that `save` gives, and their end. An array has
    /// only its items.
    pub(crate) fn module_value(
        &mut self,
        module_type: ModuleType,
        save: impl FnOnce(&mut dyn Saver) -> io::Result<()>,
    ) -> io::Result<()> {
        if module_type == ARRAY {
            return save(&mut BareSaver(self));
        }
        self.length(module_type.id());
        save(&mut ItemSaver(self))?;
        self.length(END);
        Ok(())
    }
}

struct ItemSaver<'a, W>(&'a mut Output<W>);

impl<W: Write> ItemSaver<'_, W> {
    /// The type goes through [`Output::bytes`], so that a long run of numbers flushes the buffer
    /// too.
    fn start(&mut self, item_type: u64) -> io::Result<()> {
        self.0.bytes(&[item_type as u8])
    }
}

impl<W: Write> Saver for ItemSaver<'_, W> {
    fn unsigned(&mut self, number: u64) -> io::Result<()> {
        self.start(UNSIGNED)?;
        self.0.length(number);
        Ok(())
    }

    fn float(&mut self, number: f32) -> io::Result<()> {
        self.start(FLOAT)?;
        self.0.bytes(&number.to_le_bytes())
    }

    fn double(&mut self, number: f64) -> io::Result<()> {
        self.start(DOUBLE)?;
        self.0.bytes(&number.to_le_bytes())
    }

    fn string(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.start(STRING)?;
        self.0.string(bytes)
    }
}
