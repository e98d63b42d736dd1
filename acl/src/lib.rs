#![doc = include_str!("../README.md")]

mod checks;
mod denials;
mod selector;
mod storage;
mod user;
mod users;
mod visibility;

pub use checks::{ChannelName, Denial, Denied, Selected};
/// The crate that describes the commands which rules name.
pub use command;
pub use denials::{DenialLog, LoggedDenial, Place};
pub use selector::Selector;
pub use storage::Declarations;
pub use user::{BadRule, Grammar, User};
pub use users::{DEFAULT_USER, Users};
