#![doc = include_str!("../README.md")]

pub mod bits;
pub mod geo;
pub mod glob;
pub mod hyperloglog;
pub mod lcs;
pub mod lzf;
pub mod number;
pub mod sorted_set;
pub mod stream;

mod cells;
mod hash;
mod limits;
mod list;
mod packed;
mod picks;
mod relocation;
mod set;
mod string;
mod value;

pub use hash::{Hash, HashIter, LiveFields};
pub use limits::Limits;
pub use list::{End, List, ListNode};
pub use packed::ContentError;
pub use set::{Set, SetIter};
pub use sorted_set::SortedSet;
pub use stream::Stream;
pub use string::{Str, StrRef};
pub use value::{Collection, Kind, Value, ValueRef};
pub use ziplist::{Item, Text};
