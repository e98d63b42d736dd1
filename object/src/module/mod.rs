//! Value types beyond the book: the [`Array`](crate::Array), and those from other crates, such as
//! the ones that Redis ships as modules.
//!
//! A new type is one implementation of [`ValueType`]. No method of that trait has a default, so a
//! type that lacks a piece does not compile. The type is then a [`Collection`] like the built-in
//! ones: it converts into a [`Value`], and a keyspace stores, copies, saves and frees it. To load
//! it again, list its [`ModuleType`] in [`Limits::module_types`].
//!
//! ```
//! use std::io;
//!
//! use kermes_object::frozen::Meter;
//! use kermes_object::module::{
//!     FrozenValue, LoadError, Loader, ModuleDigest, ModuleType, Origin, Saver, ValueType,
//!     WriteCommand,
//! };
//! use kermes_object::{Collection, Digest, Limits, Value};
//!
//! #[derive(Debug, Clone, Default, PartialEq)]
//! struct Gauge(i64);
//!
//! impl ValueType for Gauge {
//!     const NAME: &str = "gauge-i64";
//!     const ORIGIN: Origin = Origin::Module { encoding_version: 0 };
//!     const MAY_BE_EMPTY: bool = false;
//!
//!     fn element_count(&self) -> usize { 1 }
//!     fn memory_usage(&self) -> usize { 0 }
//!     fn free_effort(&self) -> usize { 1 }
//!
//!     fn save(&self, saver: &mut dyn Saver) -> io::Result<()> {
//!         saver.signed(self.0)
//!     }
//!
//!     fn load(loader: &mut dyn Loader, _: u16, _: &Limits) -> Result<Self, LoadError> {
//!         Ok(Self(loader.signed()?))
//!     }
//!
//!     fn rewrite(&self, key: &[u8], write: &mut WriteCommand<'_>) -> io::Result<()> {
//!         write(&[b"GAUGE.SET", key, self.0.to_string().as_bytes()])
//!     }
//!
//!     fn digest(&self, digest: &mut Digest) {
//!         let mut sequences = ModuleDigest::default();
//!         sequences.add_integer(self.0);
//!         sequences.end_sequence();
//!         digest.add(sequences);
//!     }
//!
//!     fn outline(&self) -> String { "one word".into() }
//!     fn draw(&self, _: usize) -> String { format!("The gauge is at {}.\n", self.0) }
//!
//!     // A gauge has no allocation to move, and is quicker to copy than to freeze.
//!     fn relocate(&mut self, _: u64, _: &mut dyn FnMut(*const u8) -> bool) -> u64 { 0 }
//!     fn freeze(&mut self, _: &Meter) -> Option<Box<dyn FrozenValue>> { None }
//! }
//!
//! const TYPES: &[ModuleType] = &[ModuleType::of::<Gauge>()];
//! let mut limits = Limits::default();
//! limits.module_types = TYPES;
//!
//! let value = Value::from(Gauge(7));
//! assert_eq!(value.kind().name(), "gauge-i64");
//! assert_eq!(Gauge::of(&value), Some(&Gauge(7)));
//! ```

mod descriptor;
mod storage;
mod value;

use std::{fmt, io};

pub use self::descriptor::{ModuleType, Origin, name_in_id};
pub use self::storage::{LoadError, Loader, Saver, WriteCommand};
pub use self::value::{FrozenModuleValue, ModuleValue};
pub use crate::digest::ModuleDigest;
use crate::frozen::Meter;
use crate::value::sealed::Sealed;
use crate::{Collection, Digest, Kind, Limits, Value};

/// All that the keyspace, the RDB format and the AOF need of a value type.
///
/// [`Clone`] is what `COPY` does, and how a snapshot keeps a value that it cannot freeze.
/// [`Default`] is the value that a write finds under a key that did not exist.
pub trait ValueType: Clone + Default + PartialEq + fmt::Debug + Send + Sync + 'static {
    /// What `TYPE` answers. It also identifies a module's type in a dump, and so has nine letters,
    /// digits, `-` or `_`, such as `ReJSON-RL`. Any other name of a module's type does not compile.
    const NAME: &'static str;

    /// Where Redis has the type, which decides how a dump and a digest mark it.
    const ORIGIN: Origin;

    /// Whether the key stays when its last element is removed, as a stream does.
    const MAY_BE_EMPTY: bool;

    /// The number of elements. A value with none is empty. It must take constant time.
    fn element_count(&self) -> usize;

    /// About how many bytes the value holds on the heap. It should take constant time.
    fn memory_usage(&self) -> usize;

    /// About how many allocations dropping the value frees. With many, a helper thread drops it.
    fn free_effort(&self) -> usize;

    /// Writes the value for a dump or for `DUMP`, item for item as Redis or its module does.
    ///
    /// # Errors
    /// Only those of `saver`.
    fn save(&self, saver: &mut dyn Saver) -> io::Result<()>;

    /// Reads what was saved under `encoding_version`, which is never above that of
    /// [`ORIGIN`](Self::ORIGIN). The items may come from any client.
    ///
    /// # Errors
    /// Those of `loader`, or if the items make no value of this type.
    fn load(
        loader: &mut dyn Loader,
        encoding_version: u16,
        limits: &Limits,
    ) -> Result<Self, LoadError>;

    /// Writes the commands that build the value again under `key`, for an AOF rewrite.
    ///
    /// # Errors
    /// Only those of `write`.
    fn rewrite(&self, key: &[u8], write: &mut WriteCommand<'_>) -> io::Result<()>;

    /// Gives `digest` the value's part in `DEBUG DIGEST`. A module's type adds a [`ModuleDigest`], or
    /// nothing if its Redis module has no digest, so that the two servers agree.
    fn digest(&self, digest: &mut Digest);

    /// What the value is kept in, in a few words for `EXPLAIN`, such as `3 slices`.
    fn outline(&self) -> String;

    /// See [`Value::draw`].
    fn draw(&self, items_max: usize) -> String;

    /// Takes one short step of active defragmentation. It shows `should_move` the addresses of some
    /// of the value's allocations, and replaces those that it accepts with copies.
    ///
    /// As in `SCAN`, the first `cursor` is 0, and the result is the next one, or 0 at the end. The
    /// value may change or be replaced between two steps, so any cursor must be harmless.
    fn relocate(&mut self, cursor: u64, should_move: &mut dyn FnMut(*const u8) -> bool) -> u64;

    /// The value as it is now, for a snapshot to read on another thread while this one changes.
    /// Only a big value is asked. A [`Freezable`](crate::frozen::Freezable) lets each write
    /// preserve just the piece that it changes, and `meter` counts those pieces.
    ///
    /// With `None`, the first write during a snapshot clones the whole value.
    fn freeze(&mut self, meter: &Meter) -> Option<Box<dyn FrozenValue>>;
}

/// What [`ValueType::freeze`] gives. A snapshot calls one of the two methods, once.
pub trait FrozenValue: Send + Sync {
    /// Writes what [`ValueType::save`] would have written when the value was frozen.
    ///
    /// # Errors
    /// Those of `saver`, or if the value has been frozen again.
    fn save(self: Box<Self>, saver: &mut dyn Saver) -> io::Result<()>;

    /// Writes what [`ValueType::rewrite`] would have written when the value was frozen.
    ///
    /// # Errors
    /// Those of `write`, or if the value has been frozen again.
    fn rewrite(self: Box<Self>, key: &[u8], write: &mut WriteCommand<'_>) -> io::Result<()>;
}

impl<T: ValueType> From<T> for Value {
    fn from(value: T) -> Self {
        Self::Module(ModuleValue::new(value))
    }
}

impl<T: ValueType> Sealed for T {}

impl<T: ValueType> Collection for T {
    const KIND: Kind = Kind::Module(ModuleType::of::<T>());

    fn of(value: &Value) -> Option<&Self> {
        if let Value::Module(value) = value { value.downcast_ref() } else { None }
    }

    fn of_mut(value: &mut Value) -> Option<&mut Self> {
        if let Value::Module(value) = value { value.downcast_mut() } else { None }
    }
}
