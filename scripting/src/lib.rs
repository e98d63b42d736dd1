#![doc = include_str!("../README.md")]

mod cache;
mod convert;
mod flags;
mod functions;
mod host;
mod libraries;
#[allow(unsafe_code)]
mod lua;
mod run;
mod sandbox;
mod script;

pub use cache::{Digest, ScriptCache};
pub use flags::ScriptFlags;
pub use functions::{Function, Libraries, Library, RestorePolicy};
pub use host::{Host, LogLevel};
pub use script::{LoadError, Script};

/// What an interpreter may allocate unless it is told otherwise.
const MEMORY_LIMIT_DEFAULT: usize = 2 << 30;
/// How deep a reply, JSON or MessagePack may nest. Each level is a frame of the thread's stack.
const NESTING_MAX: usize = 2000;
