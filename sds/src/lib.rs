#![doc = include_str!("../README.md")]
#![allow(unsafe_code)]

mod cell;
mod string;

pub use cell::{Cell, CellPtr};
pub use string::Sds;
