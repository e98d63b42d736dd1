#![doc = include_str!("../README.md")]

#[allow(unsafe_code)]
mod buffer;
#[allow(unsafe_code)]
mod cell;
mod draw;
mod iter;
#[cfg(feature = "serde")]
mod serde;
mod string;
mod traits;

pub use cell::{Cell, CellPtr};
pub use draw::{draw_field, excerpt};
pub use iter::IntoIter;
pub use string::Sds;

const _: () = {
    const fn is_send_and_sync<T: Send + Sync>() {}
    is_send_and_sync::<(Sds, IntoIter, Cell<u64, String>)>();
    assert!(size_of::<Option<Sds>>() == size_of::<usize>());
    assert!(size_of::<Option<Cell<u64, String>>>() == size_of::<usize>());
};
