//! What a module's type is saved to, loaded from and rewritten to. The file formats implement
//! these.

use std::io;

/// Takes the items of one value. The methods are those of `RedisModule_SaveUnsigned` and its kin,
/// and each fails if the file or socket behind it does.
pub trait Saver {
    /// Writes an unsigned integer.
    fn unsigned(&mut self, number: u64) -> io::Result<()>;

    /// Writes a signed integer. Redis stores its bits as an unsigned one.
    fn signed(&mut self, number: i64) -> io::Result<()> {
        self.unsigned(number.cast_unsigned())
    }

    /// Writes a number of 32 bits with a floating point.
    fn float(&mut self, number: f32) -> io::Result<()>;

    /// Writes a number of 64 bits with a floating point.
    fn double(&mut self, number: f64) -> io::Result<()>;

    /// Writes a string of bytes.
    fn string(&mut self, bytes: &[u8]) -> io::Result<()>;
}

/// Gives back the items that a [`Saver`] took, in the same order. A read fails if the next item is
/// of another type, or if there is none.
pub trait Loader {
    /// Reads an unsigned integer.
    fn unsigned(&mut self) -> Result<u64, LoadError>;

    /// Reads a signed integer.
    fn signed(&mut self) -> Result<i64, LoadError> {
        self.unsigned().map(u64::cast_signed)
    }

    /// Reads a number of 32 bits with a floating point.
    fn float(&mut self) -> Result<f32, LoadError>;

    /// Reads a number of 64 bits with a floating point.
    fn double(&mut self) -> Result<f64, LoadError>;

    /// Reads a string of bytes, which is lent until the next read.
    fn string(&mut self) -> Result<&[u8], LoadError>;

    /// How many elements it is safe to make room for, when the data announces `count` of them.
    /// Damaged data can announce far more than it holds.
    fn capacity_for(&self, count: u64) -> usize;
}

/// Why a module's value cannot be loaded.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum LoadError {
    /// The items break a rule of the type. The text says which.
    #[error("{0}")]
    Corrupt(String),
    /// The items are sound, but hold something that the type cannot. The text names it.
    #[error("{0} cannot be loaded")]
    Unsupported(String),
}

/// Takes one command of an AOF rewrite: its name, and then its arguments.
pub type WriteCommand<'a> = dyn FnMut(&[&[u8]]) -> io::Result<()> + 'a;
