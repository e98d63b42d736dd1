//! The administrative commands, whose handlers get the whole server. The data commands are in the
//! `datatypes` crate. There is a file for each family, which starts with its rows of the table.

mod acl;
mod caching;
mod catalogue;
mod client_filter;
mod clients;
mod cluster;
mod command_logs;
mod configuration;
mod connection;
mod databases;
mod debug;
mod explain;
mod functions;
mod hot_keys;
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
    ("server", command_logs::COMMANDS),
    ("server", hot_keys::COMMANDS),
    ("server", acl::COMMANDS),
    ("server", memory::COMMANDS),
    ("server", explain::COMMANDS),
    ("server", debug::COMMANDS),
    ("connection", clients::COMMANDS),
    ("transactions", transactions::COMMANDS),
    ("pubsub", pubsub::COMMANDS),
    ("cluster", cluster::COMMANDS),
    ("sentinel", sentinel::COMMANDS),
];

/// A command table, and the action of each command, by its index.
#[derive(Default)]
pub(crate) struct Commands {
    pub(crate) table: CommandTable,
    pub(crate) actions: Vec<Action<Handler>>,
}

impl Commands {
    pub(crate) fn of_server() -> Self {
        Self::matching(|command| !command.has(Flags::ONLY_SENTINEL))
    }

    /// It names no data command, so the `redis-sentinel` binary does not contain them.
    pub(crate) fn of_sentinel() -> Self {
        let mut commands = Self::default();
        commands.add(FAMILIES, Handler::Admin, |command| command.has(Flags::SENTINEL));
        commands
    }

    /// The data commands and the administrative ones that `include` accepts.
    pub(crate) fn matching(include: fn(&Command) -> bool) -> Self {
        let mut commands = Self::default();
        commands.add(datatypes::FAMILIES, Handler::Data, include);
        commands.add(FAMILIES, Handler::Admin, include);
        for command in commands.table.all().iter().filter(|command| command.has(Flags::ASKING)) {
            if let Action::Run(handler) = &mut commands.actions[command.index()]
                && let Handler::Data(restore) = *handler
            {
                *handler = Handler::Import(restore);
            }
        }
        commands
    }

    fn add<H: Copy>(
        &mut self,
        families: &[(&'static str, &'static [command::Row<H>])],
        handler: fn(H) -> Handler,
        include: fn(&Command) -> bool,
    ) {
        for &(family, rows) in families {
            let added = self.table.add_family(family, rows, include);
            self.actions.extend(added.into_iter().map(|action| action.map(handler)));
        }
    }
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
    for command in Commands::matching(|_| true).table.all() {
        assert!(command::syntax::arguments(command.syntax).is_some(), "{}", command.name);
        assert!(command.summary.ends_with('.'), "{}", command.name);
    }
}
