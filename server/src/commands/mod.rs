//! The commands, a file a family. Each file starts with its rows of the command table.

mod acl;
mod bits;
mod caching;
mod catalogue;
mod clients;
mod cluster;
mod configuration;
mod connection;
mod databases;
mod deadlines;
mod debug;
mod functions;
mod geo;
mod hashes;
mod help;
mod hyperloglog;
mod indexes;
mod keys;
mod lcs;
mod lists;
mod memory;
mod multi_pop;
mod operations;
mod persistence;
mod picks;
mod pubsub;
mod replication;
mod scan;
mod scripts;
mod sentinel;
mod sets;
mod sort;
mod sorted_sets;
mod streams;
mod strings;
mod transactions;
mod transfer;

pub(crate) use help::help;
pub(crate) use sentinel::SENTINEL_FAMILIES;

use crate::command::Command;

/// Every family's rows, under the group that `COMMAND DOCS` puts them in.
pub(crate) const FAMILIES: &[(&str, &[Command])] = &[
    ("string", strings::COMMANDS),
    ("string", strings::ranges::COMMANDS),
    ("string", strings::counters::COMMANDS),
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
    ("generic", sort::COMMANDS),
    ("generic", keys::COMMANDS),
    ("generic", deadlines::COMMANDS),
    ("generic", scan::COMMANDS),
    ("scripting", scripts::COMMANDS),
    ("scripting", functions::COMMANDS),
    ("connection", connection::COMMANDS),
    ("generic", transfer::COMMANDS),
    ("generic", replication::WAITS),
    ("server", replication::COMMANDS),
    ("server", persistence::COMMANDS),
    ("server", databases::COMMANDS),
    ("server", configuration::COMMANDS),
    ("server", catalogue::COMMANDS),
    ("server", operations::COMMANDS),
    ("server", acl::COMMANDS),
    ("server", memory::COMMANDS),
    ("server", debug::COMMANDS),
    ("connection", clients::COMMANDS),
    ("transactions", transactions::COMMANDS),
    ("pubsub", pubsub::COMMANDS),
    ("cluster", cluster::COMMANDS),
    ("sentinel", sentinel::COMMANDS),
];

/// What nearly every family needs.
mod prelude {
    pub(super) use db::{Class, Deadline, Event};

    pub(super) use crate::command::{
        Arg, Call, Command, CommandError, Context, KeySpec, Outcome, Repeats, Replies, access,
        below, categories, err, flags, has_duplicates,
    };
    pub(super) use crate::server::Server;
}
