#![doc = include_str!("../README.md")]

mod key_index;
mod transaction;
mod watches;

pub use key_index::KeyIndex;
pub use transaction::Transaction;
pub use watches::{KeyState, Watches};
