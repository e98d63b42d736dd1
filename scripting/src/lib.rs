#![doc = include_str!("../README.md")]
#![cfg_attr(not(feature = "lua"), allow(dead_code))]

#[cfg(not(feature = "lua"))]
mod absent;
#[cfg(feature = "lua")]
mod cache;
#[cfg(feature = "lua")]
mod convert;
mod digest;
mod error;
mod flags;
#[cfg(feature = "lua")]
mod functions;
mod host;
#[cfg(feature = "lua")]
mod libraries;
mod library;
#[cfg(feature = "lua")]
#[allow(unsafe_code)]
mod lua;
#[cfg(feature = "lua")]
mod run;
#[cfg(feature = "lua")]
mod sandbox;
#[cfg(feature = "lua")]
mod script;

#[cfg(not(feature = "lua"))]
use absent::{self as cache, self as functions, self as script};
pub use cache::ScriptCache;
pub use digest::Digest;
pub use error::LoadError;
pub use flags::ScriptFlags;
pub use functions::Libraries;
pub use host::{Host, LogLevel};
pub use library::{Function, Library, RestorePolicy};
pub use resp;
pub use script::Script;

/// Checks that this build can run scripts.
///
/// # Errors
/// Without the `lua` feature, with the error that loading any script or library then gives.
#[inline]
pub fn require_lua() -> Result<(), LoadError> {
    if cfg!(feature = "lua") { Ok(()) } else { Err(LoadError::no_lua()) }
}

/// What an interpreter may allocate unless it is told otherwise.
const MEMORY_LIMIT_DEFAULT: usize = 2 << 30;
/// How deep a reply, JSON or MessagePack may nest. Each level is a frame of the thread's stack.
const NESTING_MAX: usize = 2000;
