#![doc = include_str!("../README.md")]

pub mod array;
pub mod bits;
pub mod frozen;
pub mod geo;
pub mod glob;
pub mod hyperloglog;
pub mod lcs;
pub mod lzf;
pub mod module;
pub mod number;
pub mod sorted_set;
pub mod stream;

mod bounds;
mod by_type;
mod cells;
mod digest;
mod draw;
mod hash;
mod limits;
mod list;
mod packed;
mod picks;
mod release;
mod relocation;
#[cfg(feature = "serde")]
mod serde;
mod set;
mod shorthands;
mod string;
mod value;
mod vector;
mod weighed;

pub use array::Array;
pub use by_type::ByType;
pub use bytes::Bytes;
pub use dict::Seed;
pub use digest::Digest;
pub use hash::{Hash, HashIter, LiveFields, NameCache};
pub use limits::Limits;
pub use list::{End, List, ListIter, ListNode};
pub use packed::ContentError;
pub use release::Release;
pub use relocation::RelocationCursor;
pub use sds::Sds;
pub use set::{Set, SetIter};
pub use sorted_set::SortedSet;
pub use stream::Stream;
pub use string::{Str, StrRef};
pub use value::{Collection, Kind, Value, ValueRef};
pub use ziplist::{Item, Text};
