//! The descriptions of the commands, without their handlers.

use command::{Manual, ManualEntry};

use crate::{REDIS_VERSION, commands};

const LEN: usize = ManualEntry::count(datatypes::FAMILIES) + ManualEntry::count(commands::FAMILIES);

static ENTRIES: [ManualEntry; LEN] = {
    let mut entries = [ManualEntry::BLANK; LEN];
    let rest = ManualEntry::fill(&mut entries, datatypes::FAMILIES);
    ManualEntry::fill(rest, commands::FAMILIES);
    entries
};

/// Every command and subcommand that a server or a sentinel has, for a client's help and completion.
///
/// It is worked out by the compiler and names no handler. So a program that uses nothing else of
/// this library, as `kermes-cli` does, does not contain the server.
///
/// ```
/// let entry = kermes_server::MANUAL.find(&["CONFIG", "GET", "port"]).unwrap();
/// assert_eq!((entry.command().name, entry.family()), ("config|get", "server"));
/// ```
pub static MANUAL: Manual = Manual::new(REDIS_VERSION, &ENTRIES);

#[test]
fn the_manual_lists_the_command_table() {
    let table = commands::Commands::matching(|_| true).table;
    let in_table = table.all().iter().map(|&command| (command.name, table.family(command)));
    let in_manual = MANUAL.entries().iter().map(|entry| (entry.command().name, entry.family()));
    assert_eq!(in_manual.collect::<Vec<_>>(), in_table.collect::<Vec<_>>());
}
