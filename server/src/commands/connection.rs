//! Commands on the state of one's own connection.

use acl::DEFAULT_USER;
use command::follows_option;
use resp::Protocol;

use super::prelude::*;
use crate::clients::ClientFlags;

#[rustfmt::skip]
pub(super) const COMMANDS: &[Row] = &[
    Row::new("ping", -1, ping)
        .flags(flags!(FAST | SENTINEL | ALLOW_SUBSCRIBED | PROBES_HEALTH)).acl(categories!(CONNECTION))
        .tips("request_policy:all_shards response_policy:all_succeeded")
        .docs("1.0.0", "[message]", "Answers PONG, or with the message."),
    Row::new("echo", 2, echo)
        .flags(flags!(LOADING | STALE | FAST)).acl(categories!(CONNECTION))
        .docs("1.0.0", "message", "Answers with the message."),
    Row::new("select", 2, select)
        .flags(flags!(LOADING | STALE | FAST | SELECTS_DATABASE)).acl(categories!(CONNECTION))
        .databases(|_, at| at == 1)
        .docs("1.0.0", "index:int", "Chooses the database that later commands use."),
    Row::new("auth", -2, auth)
        .flags(flags!(NOSCRIPT | LOADING | STALE | FAST | NO_AUTH | SENTINEL | ALLOW_BUSY))
        .acl(categories!(CONNECTION))
        .secrets(|_, at| at >= 1)
        .docs("1.0.0", "[username] password", "Logs in."),
    Row::new("hello", -1, hello)
        .flags(flags!(NOSCRIPT | LOADING | STALE | FAST | NO_AUTH | SENTINEL | ALLOW_BUSY))
        .acl(categories!(CONNECTION))
        .secrets(|args, at| (1..=2).any(|distance| follows_option(args, at, "auth", distance)))
        .docs("6.0.0", "[protover:int [AUTH username password] [SETNAME clientname]]",
              "Chooses the protocol, optionally logs in, and describes the server."),
    Row::new("reset", 1, reset)
        .flags(flags!(NOSCRIPT | LOADING | STALE | FAST | NO_AUTH | ALLOW_BUSY))
        .acl(categories!(CONNECTION))
        .flags(flags!(ENDS_TRANSACTION | ALLOW_SUBSCRIBED))
        .docs("6.2.0", "", "Returns the connection to the state of a new one."),
    Row::new("quit", -1, quit)
        .flags(flags!(ALLOW_BUSY | NOSCRIPT | LOADING | STALE | FAST | NO_AUTH))
        .acl(categories!(CONNECTION))
        .flags(flags!(ENDS_TRANSACTION | ALLOW_SUBSCRIBED))
        .docs("1.0.0", "", "Closes the connection after its replies."),
];

fn ping(server: &mut Server, call: &mut Call, args: &[Arg]) -> Outcome {
    match &args[1..] {
        [_, _, ..] => return Err(CommandError::wrong_arity("ping")),
        // A RESP2 subscriber expects everything to look like a message.
        message
            if server.clients[call.client].has(ClientFlags::SUBSCRIBED)
                && !call.reply.is_resp3() =>
        {
            call.reply
                .bulks([&b"pong"[..], message.first().map_or(&[][..], |message| message.bytes)]);
        }
        [message] => call.reply.bulk(message),
        [] => call.reply.raw(b"+PONG\r\n"),
    }
    Ok(())
}

fn echo(_: &mut Server, call: &mut Call, args: &[Arg]) -> Outcome {
    call.reply.bulk(args[1]);
    Ok(())
}

fn select(server: &mut Server, call: &mut Call, args: &[Arg]) -> Outcome {
    if server.config.cluster_enabled && server.config.databases == 1 && args[1].integer()? != 0 {
        return Err(err!("SELECT is not allowed in cluster mode"));
    }
    server.clients[call.client].db = server.data_settings.database_index(&args[1])?;
    call.reply.ok();
    Ok(())
}

fn auth(server: &mut Server, call: &mut Call, args: &[Arg]) -> Outcome {
    match args {
        [_, _] if !server.acl.users().default_has_password() => {
            return Err(err!(
                "AUTH <password> called without any password configured for the default user. Are you sure your configuration is correct?"
            ));
        }
        [_, password] => server.logins().log_in(call.client, &args[0], DEFAULT_USER, password)?,
        [_, user, password] => server.logins().log_in(call.client, &args[0], user, password)?,
        _ => return Err(CommandError::SYNTAX),
    }
    call.reply.ok();
    Ok(())
}

/// Text that can stand in a line of `CLIENT LIST`: printable ASCII without spaces.
pub(super) fn label(text: &Arg, what: &str) -> Outcome<String> {
    let is_plain = text.iter().all(u8::is_ascii_graphic);
    is_plain
        .then(|| text.to_string())
        .ok_or_else(|| err!("{what} cannot contain spaces, newlines or special characters."))
}

/// Both the running reply and the client's own output must know, since messages from others go there.
fn set_protocol(server: &mut Server, call: &mut Call, protocol: Protocol) {
    call.reply.set_protocol(protocol);
    server.clients[call.client].output.set_protocol(protocol);
}

fn hello(server: &mut Server, call: &mut Call, args: &[Arg]) -> Outcome {
    let protocol = match args.get(1).map(|version| version.to_integer()) {
        None => call.reply.protocol(),
        Some(Some(2)) => Protocol::Resp2,
        Some(Some(3)) => Protocol::Resp3,
        Some(Some(_)) => return Err(CommandError::new("NOPROTO unsupported protocol version")),
        Some(None) => return Err(err!("Protocol version is not an integer or out of range")),
    };
    let (mut credentials, mut name, mut words) = (None, None, args.get(2..).unwrap_or_default());
    loop {
        words = match words {
            [] => break,
            [option, user, password, rest @ ..] if option.is("auth") => {
                credentials = Some((user, password));
                rest
            }
            [option, given, rest @ ..] if option.is("setname") => {
                name = Some(label(given, "Client names")?);
                rest
            }
            [option, ..] => return Err(err!("Syntax error in HELLO option '{option}'")),
        };
    }
    if let Some((user, password)) = credentials {
        server.logins().log_in(call.client, &args[0], user, password)?;
    }
    if server.acl.must_authenticate(server.clients[call.client].flags) {
        return Err(CommandError::new(
            "NOAUTH HELLO must be called with the client already authenticated, otherwise the HELLO <proto> AUTH <user> <pass> option can be used to authenticate the client and select the RESP protocol version at the same time",
        ));
    }
    if let Some(name) = name {
        server.clients[call.client].name = name;
    }
    set_protocol(server, call, protocol);
    describe_server(server, call);
    Ok(())
}

fn describe_server(server: &Server, call: &mut Call) {
    let (reply, is_sentinel) = (&mut *call.reply, server.config.origin.sentinel_mode);
    let zone = &server.config.availability_zone;
    reply.map(6 + usize::from(!is_sentinel) + usize::from(zone.is_some()));
    ["server", "redis", "version", &server.config.redis_version, "proto"]
        .into_iter()
        .for_each(|word| reply.bulk(word));
    reply.integer(if reply.is_resp3() { 3 } else { 2 });
    reply.bulk("id");
    reply.integer(server.clients[call.client].number as i64);
    reply.bulk("mode");
    reply.bulk(server.config.mode());
    if !is_sentinel {
        reply.bulk("role");
        reply.bulk(if server.replication.is_replica() { "replica" } else { "master" });
    }
    reply.bulk("modules");
    reply.array(0);
    if let Some(zone) = zone {
        reply.bulk("availability_zone");
        reply.bulk(zone);
    }
}

fn reset(server: &mut Server, call: &mut Call, _: &[Arg]) -> Outcome {
    if server.clients[call.client].has(ClientFlags::REPLICA | ClientFlags::REPLAYS) {
        return Err(err!("can only reset normal client connections"));
    }
    server.clients.end_transaction(call.client);
    server.messaging.forget(&mut server.clients, call.client);
    set_protocol(server, call, Protocol::Resp2);
    server.acl.log_out(&mut server.clients, call.client);
    let client = &mut server.clients[call.client];
    (client.db, client.name) = (0, String::new());
    client.flags -= ClientFlags::REPLY_OFF
        | ClientFlags::REPLY_SKIP_NEXT
        | ClientFlags::READS_REPLICAS
        | ClientFlags::NO_TOUCH
        | ClientFlags::IMPORTS
        | ClientFlags::NO_EVICT;
    call.reply.simple("RESET");
    Ok(())
}

fn quit(server: &mut Server, call: &mut Call, _: &[Arg]) -> Outcome {
    server.clients.close_after_reply(call.client);
    call.reply.ok();
    Ok(())
}
