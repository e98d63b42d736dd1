//! The `HELP` subcommand of every container, written from the command table.

use super::prelude::*;

pub(crate) fn help(server: &mut Server, call: &mut Call, _: &[Arg]) -> Outcome {
    let containers = server.commands.all()[..call.command.index].iter();
    let container = containers
        .rev()
        .find(|command| !command.subcommands.is_empty())
        .ok_or(CommandError::SYNTAX)?;
    call.reply.array(1 + 2 * container.subcommands.len());
    call.reply.simple(format!(
        "{} <subcommand> [<arg> [value] [opt] ...]. Subcommands are:",
        container.name.to_uppercase()
    ));
    for command in container.subcommands {
        call.reply.simple(
            format!("{} {}", command.short_name().to_uppercase(), without_types(command.syntax))
                .trim_end(),
        );
        call.reply.simple(format!("    {}", command.summary));
    }
    Ok(())
}

/// A row's syntax as people read it: `count:int` becomes `count`.
pub(crate) fn without_types(syntax: &str) -> String {
    let mut pieces = syntax.split(':');
    let first = pieces.next().unwrap_or_default().to_owned();
    pieces.fold(first, |text, piece| {
        text + piece.trim_start_matches(|letter: char| letter.is_ascii_lowercase())
    })
}
