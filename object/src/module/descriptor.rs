//! A module's type without a value: its name, its id in a dump, and the way to load it.
//!
//! ```text
//! id:  │ nine characters of the name, 6 bits each │ encoding version, 10 bits │
//! ```

use std::any::TypeId;
use std::fmt;
use std::hash::{Hash, Hasher};

use super::{LoadError, Loader, ValueType};
use crate::{Limits, Release, Value};

const ALPHABET: &[u8; 64] = b"ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789-_";
const NAME_LEN: usize = 9;
const VERSION_BITS: u32 = 10;
const VERSION_MASK: u64 = (1 << VERSION_BITS) - 1;

/// Where Redis has a type.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Origin {
    /// In a module. A dump holds the type's id, and then items that each say what they are.
    Module {
        /// The version of what [`ValueType::save`] writes, from 0 to 1023.
        encoding_version: u16,
    },
    /// In its core. The dump format has a layout for each such type, so no other crate can add one.
    #[non_exhaustive]
    Core {
        /// The release that added it.
        since: Release,
        /// The number that `DEBUG DIGEST` starts a value with.
        type_number: u32,
        /// What `OBJECT ENCODING` answers.
        encoding: &'static str,
    },
}

/// Stands for one implementation of [`ValueType`], in a [`Kind`](crate::Kind) or in a list of
/// types.
#[derive(Clone, Copy)]
pub struct ModuleType(&'static Descriptor);

struct Descriptor {
    rust_type: TypeId,
    name: &'static str,
    origin: Origin,
    id: u64,
    may_be_empty: bool,
    load: fn(&mut dyn Loader, u16, &Limits) -> Result<Value, LoadError>,
}

impl ModuleType {
    /// The type `T`. This is where a bad name or encoding version fails to compile.
    pub const fn of<T: ValueType>() -> Self {
        Self(
            &const {
                Descriptor {
                    rust_type: TypeId::of::<T>(),
                    name: T::NAME,
                    origin: T::ORIGIN,
                    id: match T::ORIGIN {
                        Origin::Module { encoding_version } => id_of(T::NAME, encoding_version),
                        Origin::Core { .. } => 0,
                    },
                    may_be_empty: T::MAY_BE_EMPTY,
                    load: |loader, version, limits| Ok(T::load(loader, version, limits)?.into()),
                }
            },
        )
    }

    /// See [`ValueType::NAME`].
    pub fn name(self) -> &'static str {
        self.0.name
    }

    /// See [`ValueType::MAY_BE_EMPTY`].
    pub fn may_be_empty(self) -> bool {
        self.0.may_be_empty
    }

    /// See [`ValueType::ORIGIN`].
    pub fn origin(self) -> Origin {
        self.0.origin
    }

    /// See [`Origin::Module`]. A type of Redis's core has only version 0.
    pub fn encoding_version(self) -> u16 {
        (self.0.id & VERSION_MASK) as u16
    }

    /// The id that a dump holds before each value of this type, or 0 if it is no module's.
    pub fn id(self) -> u64 {
        self.0.id
    }

    /// The encoding version in `id`, if that id has this type's name.
    pub fn version_in_id(self, id: u64) -> Option<u16> {
        let has_our_name = id >> VERSION_BITS == self.0.id >> VERSION_BITS;
        has_our_name.then_some((id & VERSION_MASK) as u16)
    }

    /// Reads a value with [`ValueType::load`].
    ///
    /// # Errors
    /// Those of that method, or if `encoding_version` is newer than the type's own.
    pub fn load(
        self,
        loader: &mut dyn Loader,
        encoding_version: u16,
        limits: &Limits,
    ) -> Result<Value, LoadError> {
        if encoding_version > self.encoding_version() {
            let what = format!("version {encoding_version} of the type '{}'", self.name());
            return Err(LoadError::Unsupported(what));
        }
        (self.0.load)(loader, encoding_version, limits)
    }
}

const fn id_of(name: &str, encoding_version: u16) -> u64 {
    assert!(name.len() == NAME_LEN, "the name of a module's type has nine characters");
    assert!(encoding_version as u64 <= VERSION_MASK, "an encoding version is at most 1023");
    let (mut id, mut rest) = (0, name.as_bytes());
    while let [character, others @ ..] = rest {
        let mut code = 0;
        while ALPHABET[code] != *character {
            code += 1;
            assert!(code < ALPHABET.len(), "a type's name has only letters, digits, '-' and '_'");
        }
        id = id << 6 | code as u64;
        rest = others;
    }
    id << VERSION_BITS | encoding_version as u64
}

/// The name that is spelled in the id of a module's type, whether or not we know that type.
pub fn name_in_id(id: u64) -> String {
    let character = |place: usize| char::from(ALPHABET[(id >> (64 - 6 * place)) as usize & 63]);
    (1..=NAME_LEN).map(character).collect()
}

impl PartialEq for ModuleType {
    fn eq(&self, other: &Self) -> bool {
        self.0.rust_type == other.0.rust_type
    }
}

impl Eq for ModuleType {}

impl Hash for ModuleType {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.0.rust_type.hash(state);
    }
}

impl fmt::Debug for ModuleType {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_tuple("ModuleType").field(&self.name()).finish()
    }
}
