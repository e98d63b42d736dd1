#![doc = include_str!("../README.md")]
#![forbid(unsafe_code)]

mod arg;
mod description;
mod error;
mod flags;
mod foreign;
mod help;
mod key_spec;
mod manual;
mod replies;
mod row;
pub mod syntax;
mod table;
mod visibility;

pub use arg::{Arg, OwnedArgs, request_len, request_len_max};
pub use description::{
    Channels, Command, DatabaseFinder, Host, HostFinder, KeyFinder, Members, SecretFinder,
    follows_option,
};
pub use error::{CommandError, Outcome};
pub use flags::{Categories, Flags};
pub use foreign::is_foreign;
pub use help::write_help;
pub use key_spec::{Access, Begin, Find, KeySpec};
pub use manual::{Manual, ManualEntry};
pub use replies::Replies;
pub use row::{Action, Row};
pub use table::{CommandRef, CommandTable};
pub use visibility::{KeyPermissions, VisibleKeys};
