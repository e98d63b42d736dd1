//! An array's items, which unlike a module's do not say their types. `object::array` knows their order.
//!
//! An unsigned integer is stored as a length, and any other number in its little-endian bytes.

use std::io::{self, Read, Write};

use object::array::StoredElements;
use object::module::{LoadError, Loader, ModuleType, Saver};
use object::{Array, Limits, Value};

use crate::error::{ErrorKind, Outcome};
use crate::input::Input;
use crate::output::Output;
use crate::walk::{Part, Piece};

pub(crate) const ARRAY: ModuleType = ModuleType::of::<Array>();

pub(crate) fn load<R: Read>(input: &mut Input<R>, limits: &Limits) -> Outcome<Value> {
    with_loader(input, |loader| Ok(ARRAY.load(loader, 0, limits)?))
}

pub(crate) fn walk<R: Read>(
    input: &mut Input<R>,
    visit: &mut impl FnMut(Part<'_>) -> Outcome,
) -> Outcome {
    with_loader(input, |loader| {
        let mut elements = StoredElements::start(loader)?;
        while let Some((index, element)) = elements.read(loader)? {
            visit(Part::Piece(Piece::Element(index, element)))?;
        }
        visit(Part::Piece(Piece::NextIndex(elements.next_index())))
    })
}

fn with_loader<R: Read, T>(
    input: &mut Input<R>,
    read: impl FnOnce(&mut dyn Loader) -> Outcome<T>,
) -> Outcome<T> {
    let mut loader = BareLoader { input, failure: None };
    let outcome = read(&mut loader);
    loader.failure.map_or(outcome, Err)
}

struct BareLoader<'a, R> {
    input: &'a mut Input<R>,
    /// The read that failed, whose cause a [`LoadError`] cannot carry.
    failure: Option<ErrorKind>,
}

impl<R: Read> BareLoader<'_, R> {
    fn next<'a, T>(
        &'a mut self,
        read: impl FnOnce(&'a mut Input<R>) -> Outcome<T>,
    ) -> Result<T, LoadError> {
        read(self.input)
            .map_err(|failure| LoadError::Corrupt(self.failure.insert(failure).to_string()))
    }
}

impl<R: Read> Loader for BareLoader<'_, R> {
    fn unsigned(&mut self) -> Result<u64, LoadError> {
        self.next(Input::length)
    }

    fn signed(&mut self) -> Result<i64, LoadError> {
        self.next(Input::array).map(i64::from_le_bytes)
    }

    fn float(&mut self) -> Result<f32, LoadError> {
        self.next(Input::array).map(f32::from_le_bytes)
    }

    fn double(&mut self) -> Result<f64, LoadError> {
        self.next(Input::array).map(f64::from_le_bytes)
    }

    fn string(&mut self) -> Result<&[u8], LoadError> {
        self.next(Input::string)
    }

    fn capacity_for(&self, count: u64) -> usize {
        self.input.plausible(count, 1)
    }
}

pub(crate) struct BareSaver<'a, W>(pub(crate) &'a mut Output<W>);

impl<W: Write> Saver for BareSaver<'_, W> {
    fn unsigned(&mut self, number: u64) -> io::Result<()> {
        self.0.length(number);
        Ok(())
    }

    fn signed(&mut self, number: i64) -> io::Result<()> {
        self.0.bytes(&number.to_le_bytes())
    }

    fn float(&mut self, number: f32) -> io::Result<()> {
        self.0.bytes(&number.to_le_bytes())
    }

    fn double(&mut self, number: f64) -> io::Result<()> {
        self.0.bytes(&number.to_le_bytes())
    }

    fn string(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.0.string(bytes)
    }
}
