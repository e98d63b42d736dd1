//! A value as it was at one instant, which another thread can read while the value goes on changing.
//!
//! Freezing copies no element. The reader walks the live structure a piece at a time, and a write
//! to a part that it has not reached first sets that part aside: a member, a list's node, a stream's
//! block or 4 KB of a string. So a write costs what it touches, whatever the size of the value.
//! A [module's type](crate::module) can do the same by keeping its structure in a [`Freezable`].
//!
//! ```
//! use kermes_object::frozen::{Frozen, Meter};
//! use kermes_object::{Limits, Set, Value};
//!
//! let mut value = Value::Set(Set::from_iter((0..1000).map(|n| format!("member {n}"))));
//! let Some(Frozen::Set(frozen)) = value.freeze(&Meter::default()) else { unreachable!() };
//!
//! let Value::Set(set) = &mut value else { unreachable!() };
//! set.remove(b"member 7");
//! set.insert(b"newcomer", &Limits::default());
//!
//! let mut members = Vec::new();
//! frozen.try_for_each(|member| Ok(members.push(member.to_vec())))?;
//! assert!(members.contains(&b"member 7".to_vec()) && !members.contains(&b"newcomer".to_vec()));
//! # Ok::<(), std::io::Error>(())
//! ```

pub(crate) mod freezable;
pub(crate) mod members;
mod meter;

use std::fmt;

pub use self::freezable::{Contents, Freezable, Reader};
pub use self::meter::{Charge, Meter};
use crate::Value;
pub use crate::hash::frozen::FrozenHash;
pub use crate::list::nodes::FrozenList;
use crate::module::FrozenModuleValue;
pub use crate::set::frozen::FrozenSet;
pub use crate::sorted_set::frozen::FrozenSortedSet;
pub use crate::stream::frozen::{FrozenConsumer, FrozenGroup, FrozenStream};
pub use crate::string::long::FrozenStr;

/// A collection of fewer bytes is quicker to copy than to freeze.
const COLLECTION_BYTES_MIN: usize = 2 << 10;

/// What [`Value::freeze`] gives.
///
/// A value has one reader at a time. If it is frozen again, reading the older one fails.
#[derive(Debug)]
#[non_exhaustive]
pub enum Frozen {
    /// A string.
    String(FrozenStr),
    /// A list.
    List(FrozenList),
    /// A set.
    Set(FrozenSet),
    /// A hash.
    Hash(FrozenHash),
    /// A sorted set.
    SortedSet(FrozenSortedSet),
    /// A stream.
    Stream(FrozenStream),
    /// A value of a [module's type](crate::module).
    Module(FrozenModuleValue),
}

impl Value {
    /// The value as it is now, whatever is done to it later, even if it is dropped. `meter` counts
    /// the memory that this comes to cost. A value that is small or is one listpack gives `None`,
    /// and is better cloned.
    ///
    /// It takes O(1), but for a step for each node of a list and each consumer of a stream.
    #[doc(alias = "copy-on-write")]
    pub fn freeze(&mut self, meter: &Meter) -> Option<Frozen> {
        if self.memory_usage() < COLLECTION_BYTES_MIN {
            return None;
        }
        match self {
            Self::String(string) => string.freeze(meter).map(Frozen::String),
            Self::List(list) => list.freeze(meter).map(Frozen::List),
            Self::Set(set) => set.freeze(meter).map(Frozen::Set),
            Self::Hash(hash) => hash.freeze(meter).map(Frozen::Hash),
            Self::SortedSet(set) => set.freeze(meter).map(Frozen::SortedSet),
            Self::Stream(stream) => Some(Frozen::Stream(stream.freeze(meter))),
            Self::Module(value) => value.freeze(meter).map(Frozen::Module),
        }
    }
}

/// Showing the contents would use them up.
macro_rules! debug_by_name {
    ($($type:ident),*) => {$(
        impl fmt::Debug for $type {
            fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
                formatter.debug_struct(stringify!($type)).finish_non_exhaustive()
            }
        }
    )*};
}

debug_by_name!(FrozenStr, FrozenList, FrozenSet, FrozenHash, FrozenSortedSet);
debug_by_name!(FrozenStream, FrozenGroup, FrozenConsumer, FrozenModuleValue);
