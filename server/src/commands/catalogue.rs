//! `COMMAND`: the command table, as clients see it.

use command::syntax::{self, Argument};
use command::{Access, Begin, Categories, CommandRef, CommandTable, Find, Flags};
use datatypes::Repeats;
use object::glob;
use resp::Reply;

use super::prelude::*;

#[rustfmt::skip]
pub(super) const COMMANDS: &[Row] = &[
    Row::new("command", -1, info)
        .subcommands(COMMAND).flags(flags!(LOADING | STALE | SENTINEL))
        .acl(categories!(CONNECTION)).tips("nondeterministic_output_order")
        .docs("2.8.13", "", "Describes every command."),
];

#[rustfmt::skip]
const COMMAND: &[Row] = &[
    Row::new("command|count", 2, count)
        .flags(flags!(LOADING | STALE | SENTINEL)).acl(categories!(CONNECTION))
        .docs("2.8.13", "", "Returns the number of commands."),
    Row::new("command|list", -2, list)
        .flags(flags!(LOADING | STALE | SENTINEL)).acl(categories!(CONNECTION))
        .tips("nondeterministic_output_order")
        .docs("7.0.0", "[FILTERBY <MODULE module-name|ACLCAT category|PATTERN pattern>]",
              "Returns the names of commands and subcommands."),
    Row::new("command|info", -2, info)
        .flags(flags!(LOADING | STALE | SENTINEL)).acl(categories!(CONNECTION))
        .tips("nondeterministic_output_order")
        .docs("2.8.13", "[command-name...]", "Returns the arity, flags and keys of commands."),
    Row::new("command|docs", -2, docs)
        .flags(flags!(LOADING | STALE | SENTINEL)).acl(categories!(CONNECTION))
        .tips("nondeterministic_output_order")
        .docs("7.0.0", "[command-name...]", "Returns the summaries and arguments of commands."),
    Row::new("command|getkeys", -3, getkeys)
        .flags(flags!(LOADING | STALE | SENTINEL)).acl(categories!(CONNECTION))
        .docs("2.8.13", "command [arg...]", "Returns the keys of a request."),
    Row::new("command|getkeysandflags", -3, getkeysandflags)
        .flags(flags!(LOADING | STALE | SENTINEL)).acl(categories!(CONNECTION))
        .docs("7.0.0", "command [arg...]",
              "Returns the keys of a request, and what it does with each."),
    Row::help("command|help", "5.0.0").flags(flags!(SENTINEL)).acl(categories!(CONNECTION)),
];

fn count(server: &mut Server, call: &mut Call, _: &[Arg]) -> Outcome {
    call.reply.count(server.commands.callable().len());
    Ok(())
}

fn list(server: &mut Server, call: &mut Call, args: &[Arg]) -> Outcome {
    let mut commands: Vec<_> = server.commands.callable_with_subcommands().collect();
    match &args[2..] {
        [] => {}
        [by, kind, value] if by.is("filterby") => match kind {
            _ if kind.is("module") => commands.clear(),
            _ if kind.is("aclcat") => {
                let category = Categories::named(value).unwrap_or(Categories::empty());
                commands.retain(|command| command.all_categories().intersects(category));
            }
            _ if kind.is("pattern") => commands
                .retain(|command| glob::matches_ignoring_case(value, command.name.as_bytes())),
            _ => return Err(CommandError::SYNTAX),
        },
        _ => return Err(CommandError::SYNTAX),
    }
    call.reply.bulks(commands.iter().map(|command| command.name));
    Ok(())
}

/// The commands that the arguments name, or all if they name none.
fn chosen(table: &CommandTable, args: &[Arg]) -> Vec<Option<CommandRef>> {
    match args.get(2..).unwrap_or_default() {
        [] => table.callable().map(Some).collect(),
        names => names.iter().map(|name| table.get_by_full_name(name)).collect(),
    }
}

/// A short name asks for a long description, and can be repeated.
fn write_each<T>(
    server: &mut Server,
    call: &mut Call,
    commands: Vec<T>,
    write: impl Fn(&Server, &mut Reply, T),
) -> Outcome {
    let mut repeats = Repeats::watch(call.reply, || true);
    for command in commands {
        write(server, call.reply, command);
        let mut cx = server.context(call);
        if repeats.must_stop(cx.reply, &mut cx.effects)? {
            break;
        }
    }
    Ok(())
}

fn info(server: &mut Server, call: &mut Call, args: &[Arg]) -> Outcome {
    let commands = chosen(&server.commands, args);
    call.reply.array(commands.len());
    write_each(server, call, commands, |server, reply, command| match command {
        Some(command) => write_info(reply, &server.commands, command),
        None => reply.null(),
    })
}

fn write_words(reply: &mut Reply, words: impl Iterator<Item = String>) {
    let words: Vec<_> = words.collect();
    reply.set(words.len());
    words.iter().for_each(|word| reply.simple(word));
}

fn write_access(reply: &mut Reply, access: Access) {
    let spelled = |name: &str| if name.len() == 2 { name.into() } else { name.to_lowercase() };
    write_words(reply, access.iter_names().map(|(name, _)| spelled(name)));
}

fn write_info(reply: &mut Reply, table: &CommandTable, command: CommandRef) {
    let (range, is_whole) = key_range(command.key_specs);
    let mut flags = command.flags & Flags::LISTED;
    flags.set(Flags::MOVABLEKEYS, !is_whole);
    reply.array(10);
    reply.bulk(command.name);
    reply.integer(command.arity.into());
    write_words(reply, flags.iter_names().map(|(name, _)| name.to_lowercase()));
    range.into_iter().for_each(|number| reply.integer(number as i64));
    write_words(reply, command.all_categories().names().map(|name| format!("@{name}")));
    reply.set(command.tips.split_whitespace().count());
    command.tips.split_whitespace().for_each(|tip| reply.bulk(tip));
    reply.set(command.key_specs.len());
    command.key_specs.iter().for_each(|spec| write_key_spec(reply, spec));
    let subcommands = table.subcommands(command);
    match subcommands.len() {
        0 => reply.set(0),
        count => reply.array(count),
    }
    subcommands.iter().for_each(|&subcommand| write_info(reply, table, subcommand));
}

/// The first key, the last and the step, by which older clients route, and whether those tell all.
fn key_range(specs: &[KeySpec]) -> ([isize; 3], bool) {
    let (mut range, mut is_whole) = ([0; 3], true);
    for spec in specs {
        let (Begin::Index(first), Find::Range { last, step, .. }) = (spec.begin, spec.find) else {
            is_whole = false;
            continue;
        };
        let (first, step) = (first as isize, step as isize);
        let last = if last < 0 { last } else { first + last };
        match range {
            [0, ..] => range = [first, last, step],
            [_, end, 1] if end + 1 == first && step == 1 => range[1] = last,
            _ => is_whole = false,
        }
        is_whole &= !spec.access.contains(Access::INCOMPLETE);
    }
    (range, is_whole)
}

fn write_key_spec(reply: &mut Reply, spec: &KeySpec) {
    let write_step =
        |reply: &mut Reply, step, kind, keyword: Option<&str>, numbers: &[(_, isize)]| {
            reply.bulk(step);
            reply.map(2);
            ["type", kind, "spec"].into_iter().for_each(|word| reply.bulk(word));
            reply.map(numbers.len() + usize::from(keyword.is_some()));
            if let Some(keyword) = keyword {
                reply.text_field("keyword", keyword);
            }
            numbers.iter().for_each(|&(name, number)| reply.integer_field(name, number as i64));
        };
    reply.map(3);
    reply.bulk("flags");
    write_access(reply, spec.access);
    let (kind, keyword, numbers) = match spec.begin {
        Begin::Index(index) => ("index", None, vec![("index", index as isize)]),
        Begin::Keyword(keyword, from) => ("keyword", Some(keyword), vec![("startfrom", from)]),
        Begin::Unknown => ("unknown", None, vec![]),
    };
    write_step(reply, "begin_search", kind, keyword, &numbers);
    let (kind, numbers) = match (spec.begin, spec.find) {
        (Begin::Unknown, _) => ("unknown", vec![]),
        (_, Find::Range { last, step, limit }) => (
            "range",
            vec![("lastkey", last), ("keystep", step as isize), ("limit", limit as isize)],
        ),
        (_, Find::Counted { step }) => {
            ("keynum", vec![("keynumidx", 0), ("firstkey", 1), ("keystep", step as _)])
        }
    };
    write_step(reply, "find_keys", kind, None, &numbers);
}

fn docs(server: &mut Server, call: &mut Call, args: &[Arg]) -> Outcome {
    let commands: Vec<_> = chosen(&server.commands, args).into_iter().flatten().collect();
    call.reply.map(commands.len());
    write_each(server, call, commands, |server, reply, command| {
        write_docs(reply, &server.commands, command)
    })
}

fn write_docs(reply: &mut Reply, table: &CommandTable, command: CommandRef) {
    let subcommands = table.subcommands(command);
    let arguments = syntax::arguments(command.syntax).unwrap_or_default();
    reply.bulk(command.name);
    reply.map(3 + usize::from(!arguments.is_empty()) + usize::from(!subcommands.is_empty()));
    reply.text_field("summary", command.summary);
    reply.text_field("since", command.since);
    reply.text_field("group", table.family(command));
    let last_spec = command.key_specs.len().saturating_sub(1);
    write_arguments(reply, &arguments, &mut (0..).map(|spec| last_spec.min(spec)));
    if !subcommands.is_empty() {
        reply.bulk("subcommands");
        reply.map(subcommands.len());
        subcommands.iter().for_each(|&subcommand| write_docs(reply, table, subcommand));
    }
}

/// Writes the field `arguments`, unless there are none. `specs` numbers the keys.
fn write_arguments(reply: &mut Reply, all: &[Argument], specs: &mut impl Iterator<Item = usize>) {
    if all.is_empty() {
        return;
    }
    reply.bulk("arguments");
    reply.array(all.len());
    for argument in all {
        let Argument { name, kind, token, parts, .. } = argument;
        let flags = [
            ("optional", argument.is_optional),
            ("multiple", argument.repeats),
            ("multiple_token", argument.repeats_token),
        ];
        let flags: Vec<_> = flags.iter().filter(|flag| flag.1).map(|flag| flag.0.into()).collect();
        let spec = if *kind == "key" { specs.next() } else { None };
        let extras = [spec.is_some(), token.is_some(), !flags.is_empty()];
        reply.map(3 + extras.into_iter().filter(|&is_there| is_there).count());
        reply.text_field("name", name);
        reply.text_field("type", kind);
        if parts.is_empty() {
            reply.text_field("display_text", name);
        }
        if let Some(spec) = spec {
            reply.integer_field("key_spec_index", spec as i64);
        }
        if let Some(token) = token {
            reply.text_field("token", token);
        }
        if !flags.is_empty() {
            reply.bulk("flags");
            write_words(reply, flags.into_iter());
        }
        write_arguments(reply, parts, specs);
    }
}

fn getkeys(server: &mut Server, call: &mut Call, args: &[Arg]) -> Outcome {
    write_keys(server, call, args, false)
}

fn getkeysandflags(server: &mut Server, call: &mut Call, args: &[Arg]) -> Outcome {
    write_keys(server, call, args, true)
}

fn write_keys(server: &Server, call: &mut Call, args: &[Arg], with_flags: bool) -> Outcome {
    let request = &args[2..];
    let command = server.commands.resolve(request).or(Err(err!("Invalid command specified")))?;
    if command.key_specs.iter().all(|spec| spec.access.contains(Access::NOT_KEY)) {
        return Err(err!("The command has no key arguments"));
    } else if !command.accepts_count(request.len()) {
        return Err(err!("Invalid number of arguments specified for command"));
    }
    let keys = command.key_positions(request);
    if keys.is_empty() && !command.has(Flags::NO_MANDATORY_KEYS) {
        return Err(err!("Invalid arguments specified for command"));
    }
    call.reply.array(keys.len());
    for (position, access) in keys {
        if with_flags {
            call.reply.array(2);
            call.reply.bulk(request[position]);
            write_access(call.reply, access);
        } else {
            call.reply.bulk(request[position]);
        }
    }
    Ok(())
}
