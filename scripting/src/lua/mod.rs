//! A safe wrapper around Lua's C API. All the crate's `unsafe` is in this folder.
//!
//! Lua raises an error with `longjmp`, which must not skip a Rust frame that owns anything. So Lua
//! never raises while Rust code is running:
//!
//! - [`Stack`] offers raw operations only, which run no metamethod, and checks their arguments.
//! - An allocation for Rust code does not fail: the memory limit is checked when that code returns.
//! - Lua raises when a table outgrows 2^26 entries, so whoever fills one from input asks [`table_len`].
//! - Scripts cannot make userdata, so the collector has no finalisers to run.
//! - Rust calls Lua only in protected mode. A Rust function fails by returning a [`Fault`], which is
//!   raised from a frame that owns nothing.

mod heap;
mod native;
mod protected;
mod stack;
mod state;
mod sweep;

pub(crate) use native::{Fault, Results};
pub(crate) use stack::{Index, Stack, Value, table_len};
pub(crate) use state::{Lua, Slot};
