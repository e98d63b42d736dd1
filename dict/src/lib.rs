#![doc = include_str!("../README.md")]

#[allow(unsafe_code)]
mod bucket;
mod forward;
mod level;
pub mod map;
#[allow(unsafe_code)]
mod prefetch;
mod seed;
#[cfg(feature = "serde")]
mod serde;
pub mod set;
pub mod table;

pub use map::Dict;
pub use prefetch::prefetch;
pub use seed::{Seed, SeededHasher};
pub use set::DictSet;
pub use table::{Element, Stats, Table};

const _: () = {
    const fn is_send_and_sync<T: Send + Sync>() {}
    is_send_and_sync::<(Table<u8>, table::Iter<u8>, table::IterMut<u8>, table::IntoIter<u8>)>();
    is_send_and_sync::<(Dict<u8, u8>, map::Entry<u8, u8>, DictSet<u8>, Seed, SeededHasher)>();
};
