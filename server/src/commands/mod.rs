//! The administrative commands, whose handlers get the whole server. The data commands are in the
//! `datatypes` crate. There is a file for each family, which starts with its rows of the table.

mod acl;
mod caching;
mod catalogue;
mod clients;
mod cluster;
mod configuration;
mod connection;
mod databases;
mod debug;
mod functions;
mod memory;
mod operations;
mod persistence;
mod pubsub;
mod replication;
mod scripts;
mod sentinel;
mod transactions;
mod transfer;

use command::{Action, Command, CommandTable, Flags};

use crate::server::{AdminHandler, Handler};

pub(crate) type Row = command::Row<AdminHandler>;

/// Every family's rows, under the group that `COMMAND DOCS` puts them in.
pub(crate) const FAMILIES: &[(&str, &[Row])] = &[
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

/// The table of a server or of a sentinel, and the action of each command, by its index.
pub(crate) fn table(is_sentinel: bool) -> (CommandTable, Vec<Action<Handler>>) {
    let include = |command: &Command| match is_sentinel {
        true => command.has(Flags::SENTINEL),
        false => !command.has(Flags::ONLY_SENTINEL),
    };
    table_of(include)
}

/// The same with the commands that `include` accepts.
pub(crate) fn table_of(include: impl Fn(&Command) -> bool) -> (CommandTable, Vec<Action<Handler>>) {
    let (mut table, mut actions) = (CommandTable::default(), Vec::new());
    for &(family, rows) in datatypes::FAMILIES {
        let added = table.add_family(family, rows, &include);
        actions.extend(added.into_iter().map(|action| action.map(Handler::Data)));
    }
    for &(family, rows) in FAMILIES {
        let added = table.add_family(family, rows, &include);
        actions.extend(added.into_iter().map(|action| action.map(Handler::Admin)));
    }
    (table, actions)
}

/// What nearly every family needs.
mod prelude {
    pub(super) use command::{
        Arg, CommandError, KeySpec, Outcome, Replies, access, categories, err, flags,
    };

    pub(super) use super::Row;
    pub(super) use crate::server::{Call, Server};
}

#[test]
fn every_row_has_a_well_formed_syntax_and_a_summary() {
    for command in table_of(|_| true).0.all() {
        assert!(command::syntax::arguments(command.syntax).is_some(), "{}", command.name);
        assert!(command.summary.ends_with('.'), "{}", command.name);
    }
}
