//! `CLIENT`: looking at connections, and steering them.

use super::caching;
use super::client_filter::Filter;
use super::connection::label;
use super::prelude::*;
use crate::clients::{ClientFlags, ClientId, Reason};
use crate::pauses::{Pause, PausedFor};

#[rustfmt::skip]
pub(super) const COMMANDS: &[Row] = &[
    Row::container("client", CLIENT)
        .flags(flags!(SENTINEL))
        .flags(flags!(KEEPS_CACHING))
        .docs("2.4.0", "", "Looks at connections, and steers them."),
];

#[rustfmt::skip]
const CLIENT: &[Row] = &[
    Row::new("client|id", 2, id)
        .flags(flags!(NOSCRIPT | LOADING | STALE | SENTINEL)).acl(categories!(CONNECTION))
        .docs("5.0.0", "", "Returns the number of this connection."),
    Row::new("client|info", 2, info)
        .flags(flags!(NOSCRIPT | LOADING | STALE | SENTINEL)).acl(categories!(CONNECTION))
        .tips("nondeterministic_output")
        .docs("6.2.0", "", "Describes this connection."),
    Row::new("client|list", -2, list)
        .flags(flags!(ADMIN | NOSCRIPT | LOADING | STALE | SENTINEL)).acl(categories!(CONNECTION))
        .tips("nondeterministic_output")
        .docs(
            "2.4.0",
            "[<[ID client-id:int...]|[TYPE <NORMAL|MASTER|SLAVE|REPLICA|PUBSUB>]|[USER \
             username]|[ADDR ip:port]|[LADDR ip:port]|[SKIPME <YES|NO>]|[MAXAGE seconds:int]|[IDLE \
             seconds:int]|[NAME name]|[FLAGS flags]|[LIB-NAME name]|[LIB-VER version]|[DB \
             db:int]|[CAPA capa]|[IP ip]>...]",
            "Describes the connections that match all the filters. `NOT-` before one turns it round.",
        ),
    Row::new("client|getname", 2, getname)
        .flags(flags!(NOSCRIPT | LOADING | STALE | SENTINEL)).acl(categories!(CONNECTION))
        .docs("2.6.9", "", "Returns the name of this connection."),
    Row::new("client|setname", 3, setname)
        .flags(flags!(NOSCRIPT | LOADING | STALE | SENTINEL)).acl(categories!(CONNECTION))
        .tips("request_policy:all_nodes response_policy:all_succeeded")
        .docs("2.6.9", "connection-name", "Names this connection."),
    Row::new("client|setinfo", 4, setinfo)
        .flags(flags!(NOSCRIPT | LOADING | STALE | SENTINEL)).acl(categories!(CONNECTION))
        .tips("request_policy:all_nodes response_policy:all_succeeded")
        .docs("7.2.0", "<LIB-NAME libname|LIB-VER libver>",
              "Records the client library of this connection."),
    Row::new("client|capa", -3, capa)
        .flags(flags!(NOSCRIPT | LOADING | STALE | ALLOW_BUSY)).acl(categories!(CONNECTION))
        .docs("8.0.0", "capability...",
              "With `redirect`, has a replica send this connection's data commands to its primary."),
    Row::new("client|kill", -3, kill)
        .flags(flags!(ADMIN | NOSCRIPT | LOADING | STALE | SENTINEL)).acl(categories!(CONNECTION))
        .docs(
            "2.4.0",
            "<ip:port|<[ID client-id:int...]|[TYPE <NORMAL|MASTER|SLAVE|REPLICA|PUBSUB>]|[USER \
             username]|[ADDR ip:port]|[LADDR ip:port]|[SKIPME <YES|NO>]|[MAXAGE seconds:int]|[IDLE \
             seconds:int]|[NAME name]|[FLAGS flags]|[LIB-NAME name]|[LIB-VER version]|[DB \
             db:int]|[CAPA capa]|[IP ip]>...>",
            "Closes the connections that match all the filters. `NOT-` before one turns it round.",
        ),
    Row::new("client|reply", 3, reply)
        .flags(flags!(NOSCRIPT | LOADING | STALE | SENTINEL)).acl(categories!(CONNECTION))
        .docs("3.2.0", "<ON|OFF|SKIP>", "Turns replies off or on, or skips the next."),
    Row::new("client|unblock", -3, unblock)
        .flags(flags!(ADMIN | NOSCRIPT | LOADING | STALE | SENTINEL)).acl(categories!(CONNECTION))
        .docs("5.0.0", "client-id:int [TIMEOUT|ERROR]",
              "Ends another connection's blocking command."),
    Row::new("client|pause", -3, pause)
        .flags(flags!(ADMIN | NOSCRIPT | LOADING | STALE | SENTINEL)).acl(categories!(CONNECTION))
        .docs("3.0.0", "timeout:int [WRITE|ALL]",
              "Holds back all commands, or all writes, for a time."),
    Row::new("client|unpause", 2, unpause)
        .flags(flags!(ADMIN | NOSCRIPT | LOADING | STALE | SENTINEL)).acl(categories!(CONNECTION))
        .docs("6.2.0", "", "Ends a pause."),
    Row::new("client|no-evict", 3, no_evict)
        .flags(flags!(ADMIN | NOSCRIPT | LOADING | STALE | SENTINEL)).acl(categories!(CONNECTION))
        .docs("7.0.0", "<ON|OFF>", "Exempts this connection from maxmemory-clients."),
    Row::new("client|no-touch", 3, no_touch)
        .flags(flags!(NOSCRIPT | LOADING | STALE)).acl(categories!(CONNECTION))
        .docs("7.2.0", "<ON|OFF>",
              "Keeps this connection's commands from counting as uses of keys."),
    Row::new("client|import-source", 3, import_source)
        .flags(flags!(NOSCRIPT | LOADING | STALE)).acl(categories!(CONNECTION))
        .docs("8.1.0", "<ON|OFF>", "Under `import-mode`, has this connection see expired keys as alive."),
    Row::new("client|tracking", -3, caching::tracking)
        .flags(flags!(NOSCRIPT | LOADING | STALE | SENTINEL)).acl(categories!(CONNECTION))
        .docs(
            "6.0.0",
            "<ON|OFF> [REDIRECT client-id:int] [<PREFIX prefix>...] [BCAST] [OPTIN] [OPTOUT] \
             [NOLOOP]",
            "Asks to be told when keys change, for a cache in the client.",
        ),
    Row::new("client|caching", 3, caching::caching)
        .flags(flags!(NOSCRIPT | LOADING | STALE | SENTINEL)).acl(categories!(CONNECTION))
        .docs("6.0.0", "<YES|NO>",
              "Makes an exception from the tracking mode for the next command."),
    Row::new("client|getredir", 2, caching::getredir)
        .flags(flags!(NOSCRIPT | LOADING | STALE | SENTINEL)).acl(categories!(CONNECTION))
        .docs("6.0.0", "", "Returns the connection that gets this one's invalidations."),
    Row::new("client|trackinginfo", 2, caching::trackinginfo)
        .flags(flags!(NOSCRIPT | LOADING | STALE | SENTINEL)).acl(categories!(CONNECTION))
        .docs("6.2.0", "", "Returns this connection's tracking options."),
    Row::help("client|help", "5.0.0").flags(flags!(SENTINEL)).acl(categories!(CONNECTION)),
];

fn id(server: &mut Server, call: &mut Call, _: &[Arg]) -> Outcome {
    call.reply.integer(server.clients[call.client].number as i64);
    Ok(())
}

fn describe(server: &Server, call: &mut Call, clients: &[ClientId]) -> Outcome {
    let lines: String =
        clients.iter().map(|&id| server.clients.describe(id, &server.clock) + "\n").collect();
    call.reply.verbatim(*b"txt", lines);
    Ok(())
}

fn info(server: &mut Server, call: &mut Call, _: &[Arg]) -> Outcome {
    describe(server, call, &[call.client])
}

fn list(server: &mut Server, call: &mut Call, args: &[Arg]) -> Outcome {
    let clients = match &args[2..] {
        // Ids alone are listed in the order in which they are given.
        [option, numbers @ ..]
            if option.is("id") && !numbers.is_empty() && Filter::has_no_name(numbers) =>
        {
            let mut clients = Vec::new();
            for number in numbers {
                let number = number.to_integer().ok_or_else(|| err!("Invalid client ID"))?;
                clients.extend(server.clients.by_number(number as u64));
            }
            clients
        }
        words => Filter::default().with(server, words)?.clients(server, call.client),
    };
    describe(server, call, &clients)
}

fn getname(server: &mut Server, call: &mut Call, _: &[Arg]) -> Outcome {
    match server.clients[call.client].name.as_str() {
        "" => call.reply.null(),
        name => call.reply.bulk(name),
    }
    Ok(())
}

fn setname(server: &mut Server, call: &mut Call, args: &[Arg]) -> Outcome {
    server.clients[call.client].name = label(&args[2], "Client names")?;
    call.reply.ok();
    Ok(())
}

fn setinfo(server: &mut Server, call: &mut Call, args: &[Arg]) -> Outcome {
    let client = &mut server.clients[call.client];
    let field = match &args[2] {
        name if name.is("lib-name") => &mut client.library_name,
        name if name.is("lib-ver") => &mut client.library_version,
        name => return Err(err!("Unrecognized option '{name}'")),
    };
    *field = label(&args[3], &args[2].to_string())?;
    call.reply.ok();
    Ok(())
}

fn capa(server: &mut Server, call: &mut Call, args: &[Arg]) -> Outcome {
    // A client may name capabilities that only later servers know.
    if args[2..].iter().any(|name| name.is("redirect")) {
        server.clients[call.client].flags.insert(ClientFlags::FOLLOWS_REDIRECTS);
    }
    call.reply.ok();
    Ok(())
}

fn kill(server: &mut Server, call: &mut Call, args: &[Arg]) -> Outcome {
    let filter = match &args[2..] {
        [peer] => Filter::of_peer(peer),
        words => Filter::sparing_caller().with(server, words)?,
    };
    let doomed = filter.clients(server, call.client);
    match args.len() {
        3 if doomed.is_empty() => return Err(err!("No such client")),
        3 => call.reply.ok(),
        _ => call.reply.count(doomed.len()),
    }
    for id in doomed {
        server.clients.dismiss(id, Some(call.client), &mut server.links);
    }
    Ok(())
}

fn reply(server: &mut Server, call: &mut Call, args: &[Arg]) -> Outcome {
    let flags = &mut server.clients[call.client].flags;
    match &args[2] {
        mode if mode.is("on") => {
            flags.remove(ClientFlags::MUTED);
            call.reply.ok();
        }
        mode if mode.is("off") => flags.insert(ClientFlags::REPLY_OFF),
        mode if mode.is("skip") && flags.contains(ClientFlags::REPLY_OFF) => {}
        mode if mode.is("skip") => flags.insert(ClientFlags::REPLY_SKIP_NEXT),
        _ => return Err(CommandError::SYNTAX),
    }
    Ok(())
}

fn unblock(server: &mut Server, call: &mut Call, args: &[Arg]) -> Outcome {
    let error = match &args[3..] {
        [] => None,
        [how] if how.is("timeout") => None,
        [how] if how.is("error") => {
            Some(CommandError::new("UNBLOCKED client unblocked via CLIENT UNBLOCK"))
        }
        [_] => return Err(err!("CLIENT UNBLOCK reason should be TIMEOUT or ERROR")),
        _ => return Err(CommandError::bad_subcommand(args)),
    };
    let is_waiting = |&id: &ClientId| {
        let blocked = server.clients[id].blocked.as_ref();
        blocked.is_some_and(|blocked| {
            !matches!(blocked.reason, Reason::Postponed | Reason::Shutdown | Reason::Freeing(_))
        })
    };
    let target = server.clients.by_number(args[2].integer()? as u64).filter(is_waiting);
    call.reply.count(target.is_some().into());
    if let Some(id) = target {
        server.end_wait(id, error);
    }
    Ok(())
}

fn pause(server: &mut Server, call: &mut Call, args: &[Arg]) -> Outcome {
    let what = match &args[3..] {
        [] => Pause::All,
        [mode] => mode
            .one_of(&[("write", Pause::Writes), ("all", Pause::All)])
            .ok_or_else(|| err!("CLIENT PAUSE mode must be WRITE or ALL"))?,
        _ => return Err(CommandError::bad_subcommand(args)),
    };
    let duration_ms = args[2].timeout_in_milliseconds(server.clock.unix_ms())?;
    server.pauses.pause(PausedFor::Command, what, duration_ms.unwrap_or(0), &server.clock);
    server.apply_pauses();
    call.reply.ok();
    Ok(())
}

fn unpause(server: &mut Server, call: &mut Call, _: &[Arg]) -> Outcome {
    server.pauses.unpause(PausedFor::Command);
    server.apply_pauses();
    call.reply.ok();
    Ok(())
}

fn switch(server: &mut Server, call: &mut Call, flag: ClientFlags, word: &Arg) -> Outcome {
    let is_on = word.one_of(&[("on", true), ("off", false)]).ok_or(CommandError::SYNTAX)?;
    server.clients[call.client].flags.set(flag, is_on);
    call.reply.ok();
    Ok(())
}

fn no_evict(server: &mut Server, call: &mut Call, args: &[Arg]) -> Outcome {
    switch(server, call, ClientFlags::NO_EVICT, &args[2])?;
    server.clients.count_memory(call.client);
    Ok(())
}

fn no_touch(server: &mut Server, call: &mut Call, args: &[Arg]) -> Outcome {
    switch(server, call, ClientFlags::NO_TOUCH, &args[2])
}

fn import_source(server: &mut Server, call: &mut Call, args: &[Arg]) -> Outcome {
    if !server.config.import_mode && !args[2].is("off") {
        return Err(err!("Server is not in import mode"));
    }
    switch(server, call, ClientFlags::IMPORTS, &args[2])
}
