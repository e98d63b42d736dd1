#![doc = include_str!("../README.md")]
#![forbid(unsafe_code)]

mod arrays;
mod bits;
mod context;
mod deadlines;
mod executor;
mod geo;
mod hashes;
mod hyperloglog;
mod indexes;
mod keys;
mod lcs;
mod lists;
mod multi_pop;
mod payloads;
mod picks;
mod propagation;
mod repeats;
mod scan;
mod sets;
mod settings;
mod sort;
mod sorted_sets;
mod streams;
mod strings;
mod waiting;

/// What a command is: its row, its arguments and its errors.
pub use command;
pub use context::{Caller, Context, Effects, Propagate, Verdict, below};
/// The keyspace that commands run on.
pub use db;
pub use executor::Executor;
pub use propagation::{Effect, Propagation, Targets};
pub use repeats::Repeats;
/// The protocol that replies are written in.
pub use resp;
pub use scan::{check_scan_options, scan_part};
pub use settings::Settings;
pub use waiting::KeyWait;

/// The code of a data command. Its arguments start with the command's name, and fit its arity.
pub type Handler = fn(&mut Context<'_>, &[command::Arg<'_>]) -> command::Outcome;

/// A data command's row of the command table.
pub type Row = command::Row<Handler>;

/// Every family's rows, under the group that `COMMAND DOCS` puts them in.
pub const FAMILIES: &[(&str, &[Row])] = &[
    ("string", strings::COMMANDS),
    ("string", strings::ranges::COMMANDS),
    ("string", strings::counters::COMMANDS),
    ("string", strings::bounded::COMMANDS),
    ("string", strings::conditions::COMMANDS),
    ("string", lcs::COMMANDS),
    ("bitmap", bits::COMMANDS),
    ("hyperloglog", hyperloglog::COMMANDS),
    ("list", lists::COMMANDS),
    ("hash", hashes::COMMANDS),
    ("hash", hashes::deadlines::COMMANDS),
    ("set", sets::COMMANDS),
    ("sorted-set", sorted_sets::COMMANDS),
    ("geo", geo::COMMANDS),
    ("stream", streams::COMMANDS),
    ("array", arrays::COMMANDS),
    ("generic", sort::COMMANDS),
    ("generic", keys::COMMANDS),
    ("generic", deadlines::COMMANDS),
    ("generic", scan::COMMANDS),
    ("generic", payloads::COMMANDS),
    ("server", scan::SIZES),
];

/// What nearly every family needs.
mod prelude {
    pub(crate) use command::{
        Arg, CommandError, KeySpec, Outcome, Replies, access, categories, err, flags,
    };
    pub(crate) use db::{Class, Deadline, Event};

    pub(crate) use crate::repeats::has_duplicates;
    pub(crate) use crate::{Context, Repeats, Row, below};
}
