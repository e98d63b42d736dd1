//! `ACL`.

use std::path::PathBuf;

use acl::{DEFAULT_USER, Selector, User};
use command::Categories;
use config::Config;
use rand::TryRngCore;
use resp::Reply;

use super::prelude::*;

#[rustfmt::skip]
pub(super) const COMMANDS: &[Row] = &[
    Row::container("acl", ACL)
        .flags(flags!(SENTINEL))
        .docs("6.0.0", "", "Manages users and what they may do."),
];

#[rustfmt::skip]
const ACL: &[Row] = &[
    Row::new("acl|setuser", -3, setuser)
        .flags(flags!(ADMIN | NOSCRIPT | LOADING | STALE | SENTINEL))
        .tips("request_policy:all_nodes response_policy:all_succeeded")
        .secrets(|_, at| at >= 2)
        .docs("6.0.0", "username [rule...]",
              "Creates a user, or applies rules to one: all of them, or none."),
    Row::new("acl|getuser", 3, getuser)
        .flags(flags!(ADMIN | NOSCRIPT | LOADING | STALE | SENTINEL))
        .secrets(|_, at| at >= 2)
        .docs("6.0.0", "username", "Returns a user's flags, password hashes and permissions."),
    Row::new("acl|deluser", -3, deluser)
        .flags(flags!(ADMIN | NOSCRIPT | LOADING | STALE | SENTINEL))
        .tips("request_policy:all_nodes response_policy:all_succeeded")
        .secrets(|_, at| at >= 2)
        .docs("6.0.0", "username...", "Deletes users, and closes their connections."),
    Row::new("acl|list", 2, list)
        .flags(flags!(ADMIN | NOSCRIPT | LOADING | STALE | SENTINEL))
        .docs("6.0.0", "", "Returns each user as a line of an ACL file."),
    Row::new("acl|users", 2, users)
        .flags(flags!(ADMIN | NOSCRIPT | LOADING | STALE | SENTINEL))
        .docs("6.0.0", "", "Returns the users' names."),
    Row::new("acl|whoami", 2, whoami)
        .flags(flags!(NOSCRIPT | LOADING | STALE | SENTINEL))
        .docs("6.0.0", "", "Returns this connection's user."),
    Row::new("acl|cat", -2, cat)
        .flags(flags!(NOSCRIPT | LOADING | STALE | SENTINEL))
        .docs("6.0.0", "[category]", "Returns the categories, or the commands of one."),
    Row::new("acl|dryrun", -4, dryrun)
        .flags(flags!(ADMIN | NOSCRIPT | LOADING | STALE | SENTINEL))
        .docs("7.0.0", "username command [arg...]", "Says whether a user could run a command."),
    Row::new("acl|log", -2, log)
        .flags(flags!(ADMIN | NOSCRIPT | LOADING | STALE | SENTINEL))
        .docs("6.0.0", "[count:int|RESET]", "Returns the latest denials, or forgets them."),
    Row::new("acl|load", 2, load)
        .flags(flags!(ADMIN | NOSCRIPT | LOADING | STALE | SENTINEL))
        .docs("6.0.0", "", "Replaces the users with those of the ACL file."),
    Row::new("acl|save", 2, save)
        .flags(flags!(ADMIN | NOSCRIPT | LOADING | STALE | SENTINEL))
        .tips("request_policy:all_nodes response_policy:all_succeeded")
        .docs("6.0.0", "", "Writes the users to the ACL file."),
    Row::new("acl|genpass", -2, genpass)
        .flags(flags!(NOSCRIPT | LOADING | STALE | SENTINEL))
        .docs("6.0.0", "[bits:int]", "Returns a random password."),
    Row::help("acl|help", "6.0.0").flags(flags!(SENTINEL)),
];

fn setuser(server: &mut Server, call: &mut Call, args: &[Arg]) -> Outcome {
    let (name, grammar) = (&args[2], crate::logins::grammar(&server.commands, &server.config));
    if name.is_empty() {
        return Err(err!("Usernames can't be empty"));
    }
    let user = server
        .acl
        .users()
        .get(name)
        .map(|user| User::clone(user))
        .or_else(|| User::new(name, grammar));
    let user = user
        .ok_or_else(|| err!("Usernames can't contain spaces or null characters"))?
        .with_rules(&args[3..], grammar)
        .map_err(|bad| err!("{}", bad.message("ACL SETUSER modifier")))?;
    server.logins().set_user(user);
    call.reply.ok();
    Ok(())
}

/// Only a user with rules for databases has a field for them, so any other is shown as in Redis.
fn write_selector(reply: &mut Reply, user: &User, selector: &Selector) {
    reply.text_field("commands", selector.command_rules().join(&b' '));
    reply.text_field("keys", selector.key_rules().join(&b' '));
    reply.text_field("channels", selector.channel_rules().join(&b' '));
    if user.has_database_rules() {
        reply.text_field("databases", selector.database_rule().unwrap_or_default());
    }
}

fn getuser(server: &mut Server, call: &mut Call, args: &[Arg]) -> Outcome {
    let reply = &mut *call.reply;
    let Some(user) = server.acl.users().get(&args[2]) else {
        reply.null();
        return Ok(());
    };
    let selector_len = 3 + usize::from(user.has_database_rules());
    reply.map(3 + selector_len);
    reply.bulk("flags");
    reply.set(user.flags().len());
    user.flags().into_iter().for_each(|flag| reply.bulk(flag));
    reply.bulk("passwords");
    reply.bulks(user.passwords());
    write_selector(reply, user, &user.selectors()[0]);
    reply.bulk("selectors");
    reply.array(user.selectors().len() - 1);
    for selector in &user.selectors()[1..] {
        reply.map(selector_len);
        write_selector(reply, user, selector);
    }
    Ok(())
}

fn deluser(server: &mut Server, call: &mut Call, args: &[Arg]) -> Outcome {
    if args[2..].iter().any(|name| name.bytes == DEFAULT_USER) {
        return Err(err!("The 'default' user cannot be removed"));
    }
    call.reply.count(args[2..].iter().filter(|name| server.logins().remove_user(name)).count());
    Ok(())
}

fn list(server: &mut Server, call: &mut Call, _: &[Arg]) -> Outcome {
    call.reply.bulks(server.acl.users().iter().map(|user| user.declaration().join(&b' ')));
    Ok(())
}

fn users(server: &mut Server, call: &mut Call, _: &[Arg]) -> Outcome {
    call.reply.bulks(server.acl.users().iter().map(|user| user.name()));
    Ok(())
}

fn whoami(server: &mut Server, call: &mut Call, _: &[Arg]) -> Outcome {
    call.reply.optional_item(server.clients[call.client].user_name().map(Into::into));
    Ok(())
}

fn cat(server: &mut Server, call: &mut Call, args: &[Arg]) -> Outcome {
    let names: Vec<String> = match &args[2..] {
        [] => Categories::all().names().collect(),
        [name] => {
            let category =
                Categories::named(name).ok_or_else(|| err!("Unknown category '{name:.128}'"))?;
            let commands = server.commands.all().iter();
            let members = commands.filter(|command| command.all_categories().contains(category));
            members.map(|command| command.name.into()).collect()
        }
        _ => return Err(CommandError::bad_subcommand(args)),
    };
    call.reply.bulks(names);
    Ok(())
}

fn dryrun(server: &mut Server, call: &mut Call, args: &[Arg]) -> Outcome {
    let (name, request) = (&args[2], &args[3..]);
    let user = server.acl.users().get(name).ok_or_else(|| err!("User '{name}' not found"))?;
    let command =
        server.commands.resolve(request).or(Err(err!("Command '{}' not found", request[0])))?;
    if !command.accepts_count(request.len()) {
        return Err(CommandError::wrong_arity(command.name));
    }
    let selected = crate::logins::selected(&server.keyspace, server.clients[call.client].db);
    match user.check_in(selected, command, request) {
        Ok(()) => call.reply.ok(),
        Err(denial) => call.reply.bulk(denial.full_message()),
    }
    Ok(())
}

fn log(server: &mut Server, call: &mut Call, args: &[Arg]) -> Outcome {
    let (entries, reply) = (&mut server.acl.denials, &mut *call.reply);
    let count = match &args[2..] {
        [] => 10,
        [word] if word.is("reset") => {
            entries.clear();
            reply.ok();
            return Ok(());
        }
        [count] => count.integer()?.max(0) as usize,
        _ => return Err(CommandError::bad_subcommand(args)),
    };
    reply.array(count.min(entries.iter().len()));
    for entry in entries.iter().take(count) {
        reply.map(10);
        reply.integer_field("count", entry.count as i64);
        reply.text_field("reason", entry.denial.what.name());
        reply.text_field("context", entry.place.name());
        reply.text_field("object", &entry.denial.object);
        reply.text_field("username", &entry.denial.user);
        reply.bulk("age-seconds");
        reply.double((server.clock.unix_ms() - entry.last_unix_ms) as f64 / 1000.0);
        reply.text_field("client-info", &entry.client);
        reply.integer_field("entry-id", entry.number as i64);
        reply.integer_field("timestamp-created", entry.first_unix_ms);
        reply.integer_field("timestamp-last-updated", entry.last_unix_ms);
    }
    Ok(())
}

fn load(server: &mut Server, call: &mut Call, _: &[Arg]) -> Outcome {
    let path = acl_file(&server.config)?;
    server.logins().load_file(&path).map_err(|errors| err!("{errors}"))?;
    call.reply.ok();
    Ok(())
}

fn save(server: &mut Server, call: &mut Call, _: &[Arg]) -> Outcome {
    let path = acl_file(&server.config)?;
    config::replace_file(&path, &server.acl.users().to_file(), crate::sandbox::ownership()).map_err(|error| {
        server.log.warning(format_args!("Saving the ACL file {}: {error}", path.display()));
        err!("There was an error trying to save the ACLs. Please check the server logs for more information")
    })?;
    call.reply.ok();
    Ok(())
}

fn genpass(_: &mut Server, call: &mut Call, args: &[Arg]) -> Outcome {
    let bits = match &args[2..] {
        [] => 256,
        [bits] => bits.integer()?,
        _ => return Err(CommandError::bad_subcommand(args)),
    };
    if !(1..=4096).contains(&bits) {
        return Err(err!(
            "ACL GENPASS argument must be the number of bits for the output password, a positive number up to 4096"
        ));
    }
    let mut digits = vec![0; (bits as usize).div_ceil(4)];
    rand::rngs::OsRng
        .try_fill_bytes(&mut digits)
        .map_err(|error| err!("No randomness: {error}"))?;
    digits.iter_mut().for_each(|digit| *digit = b"0123456789abcdef"[usize::from(*digit & 15)]);
    call.reply.bulk(digits);
    Ok(())
}

fn acl_file(config: &Config) -> Outcome<PathBuf> {
    config.aclfile.as_ref().map(|path| config.path(path)).ok_or_else(|| {
        err!(
            "This Redis instance is not configured to use an ACL file. You may want to specify users \
             via the ACL SETUSER command and then issue a CONFIG REWRITE (assuming you have a Redis \
             configuration file set) in order to store users in the Redis configuration."
        )
    })
}
