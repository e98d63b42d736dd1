//! What a command is: its row in the table, its arguments, and what its handler is handed.

mod arg;
mod context;
mod error;
mod foreign;
mod key_spec;
mod repeats;
mod replies;
mod row;
pub(crate) mod syntax;
mod table;

pub(crate) use arg::{Arg, OwnedArgs};
pub(crate) use context::{Call, Context, Effects, Propagate, Verdict, below};
pub(crate) use error::{CommandError, Outcome, err};
pub(crate) use foreign::is_foreign;
pub(crate) use key_spec::{Access, Begin, Find, KeySpec, access};
pub(crate) use repeats::{REPEATED_BYTES_MAX, Repeats, has_duplicates};
pub(crate) use replies::Replies;
pub(crate) use row::{Categories, Command, Flags, Handler, categories, flags};
pub(crate) use table::{CommandRef, CommandTable};
