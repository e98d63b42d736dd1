#![doc = include_str!("../README.md")]

mod bucket;
mod iter;
mod level;
pub mod map;
mod prefetch;
mod seed;
pub mod set;
pub mod table;

pub use map::Dict;
pub use prefetch::prefetch;
pub use seed::{Seed, SeededHasher};
pub use set::DictSet;
pub use table::{Element, Stats, Table};
