#![doc = include_str!("../README.md")]

mod error;
mod item;
pub mod listpack;
pub mod ziplist;

pub use error::{Fault, FormatError};
pub use item::{Item, Text};
pub use listpack::{Listpack, ListpackView, Position};
pub use ziplist::Ziplist;
