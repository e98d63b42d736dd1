//! The ziplist and the listpack: lists packed into one buffer.

mod error;
mod item;
pub mod listpack;

pub use error::{Fault, FormatError};
pub use item::{Item, Text};
pub use listpack::{Listpack, ListpackView, Position};
