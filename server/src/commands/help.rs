//! The `HELP` subcommand of every container, written from the command table.

use resp::Reply;

use super::prelude::*;
use crate::command::syntax::without_types;

pub(crate) fn help(server: &mut Server, call: &mut Call, _: &[Arg]) -> Outcome {
    let containers = server.commands.all()[..call.command.index].iter();
    let container = containers
        .rev()
        .find(|command| !command.subcommands.is_empty())
        .ok_or(CommandError::SYNTAX)?;
    let (name, subcommands) = (container.name, container.subcommands);
    if name == "cluster" {
        server.cluster_machine()?;
    }
    write_help(call.reply, name, subcommands);
    Ok(())
}

pub(super) fn write_help(reply: &mut Reply, container: &str, subcommands: &[Command]) {
    reply.array(1 + 2 * subcommands.len());
    let container = container.to_uppercase();
    reply.simple(format!("{container} <subcommand> [<arg> [value] [opt] ...]. Subcommands are:"));
    for command in subcommands {
        let name = command.short_name().to_uppercase();
        reply.simple(format!("{name} {}", without_types(command.syntax)).trim_end());
        reply.simple(format!("    {}", command.summary));
    }
}
