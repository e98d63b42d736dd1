#![doc = include_str!("../README.md")]
#![forbid(unsafe_code)]

mod action;
mod choice;
mod commands;
mod context;
mod describe;
mod election;
mod failover;
mod file;
mod group;
mod handover;
mod hello;
mod history;
mod instance;
mod link;
mod machine;
mod names;
mod placing;
mod report;
mod restart;
mod scripts;
mod settings;
mod watching;

pub use action::{Action, Disk, LinkId, LogLevel, ScriptId, Statement, Time};
pub use file::{HISTORY_STATEMENT, LoadError};
pub use handover::{CALL_FOR_INFO, LIBRARY_NAME};
pub use hello::HELLO_CHANNEL;
pub use machine::Sentinel;
pub use resp;
pub use scripts::Exit;
pub use settings::Settings;

/// A decimal number in a command, a reply or the file.
fn number<T: std::str::FromStr>(digits: impl AsRef<[u8]>) -> Option<T> {
    std::str::from_utf8(digits.as_ref()).ok()?.parse().ok()
}

/// A number from 0 up to the largest that the protocol can carry, so that two can be added.
fn natural(digits: impl AsRef<[u8]>) -> Option<u64> {
    number::<i64>(digits)?.try_into().ok()
}

fn text(bytes: &[u8]) -> String {
    String::from_utf8_lossy(bytes).into_owned()
}

/// The name of a command or an option, whose case does not matter.
fn keyword(bytes: &[u8]) -> String {
    text(bytes).to_ascii_lowercase()
}
