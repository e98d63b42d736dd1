//! The answer to a container's `HELP`, which is written from its subcommands' rows.

use resp::Reply;

use crate::Command;
use crate::syntax::without_types;

/// Writes the help of the container called `container`.
pub fn write_help<'a>(
    reply: &mut Reply,
    container: &str,
    subcommands: impl ExactSizeIterator<Item = &'a Command>,
) {
    reply.array(1 + 2 * subcommands.len());
    let container = container.to_uppercase();
    reply.simple(format!("{container} <subcommand> [<arg> [value] [opt] ...]. Subcommands are:"));
    for command in subcommands {
        let name = command.short_name().to_uppercase();
        reply.simple(format!("{name} {}", without_types(command.syntax)).trim_end());
        reply.simple(format!("    {}", command.summary));
    }
}
