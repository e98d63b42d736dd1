//! Redis's value types and their encodings.

pub mod number;

pub mod glob;
pub mod lzf;
