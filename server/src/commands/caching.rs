//! The subcommands of `CLIENT` for client-side caching.

use pubsub::{TrackingMode, TrackingOptions};

use super::prelude::*;

/// The options as they were given, before they are checked against one another.
#[derive(Default)]
struct Request<'a> {
    redirect: Option<u64>,
    prefixes: Vec<&'a [u8]>,
    broadcast: bool,
    opt_in: bool,
    opt_out: bool,
    no_loop: bool,
}

fn parse<'a>(server: &Server, words: &[Arg<'a>]) -> Outcome<Request<'a>> {
    let (mut request, mut words) = (Request::default(), words.iter());
    while let Some(option) = words.next() {
        let mut value = || words.next().ok_or(CommandError::SYNTAX);
        match option.to_ascii_lowercase().as_slice() {
            b"bcast" => request.broadcast = true,
            b"optin" => request.opt_in = true,
            b"optout" => request.opt_out = true,
            b"noloop" => request.no_loop = true,
            b"prefix" => request.prefixes.push(value()?.bytes),
            b"redirect" => {
                let number = value()?;
                if request.redirect.is_some() {
                    return Err(err!("A client can only redirect to a single other client"));
                }
                let number = *request.redirect.insert(number.integer()? as u64);
                if server.clients.by_number(number).is_none() {
                    return Err(err!("The client ID you want redirect to does not exist"));
                }
            }
            _ => return Err(CommandError::SYNTAX),
        }
    }
    Ok(request)
}

fn choose_mode(request: &Request, old: Option<TrackingMode>) -> Outcome<TrackingMode> {
    use TrackingMode::*;
    let switching = |what| {
        Err(err!(
            "You can't switch {what} before disabling tracking for this client, and then \
             re-enabling it with a different mode."
        ))
    };
    match (request.broadcast, request.opt_in, request.opt_out, old) {
        (false, ..) if !request.prefixes.is_empty() => {
            Err(err!("PREFIX option requires BCAST mode to be enabled"))
        }
        (broadcast, .., Some(old)) if broadcast != (old == Broadcast) => {
            switching("BCAST mode on/off")
        }
        (true, false, false, _) => Ok(Broadcast),
        (true, ..) => Err(err!("OPTIN and OPTOUT are not compatible with BCAST")),
        (_, true, true, _) => Err(err!("You can't specify both OPTIN mode and OPTOUT mode")),
        (_, true, _, Some(OptOut)) | (_, _, true, Some(OptIn)) => switching("OPTIN/OPTOUT mode"),
        (_, true, ..) => Ok(OptIn),
        (_, _, true, _) => Ok(OptOut),
        _ => Ok(Reads),
    }
}

/// A key under two of a client's prefixes would be reported twice.
fn check_overlaps(new: &[&[u8]], old: Option<&TrackingOptions>) -> Outcome {
    for (at, prefix) in new.iter().enumerate() {
        let existing =
            old.into_iter().flat_map(TrackingOptions::prefixes).map(|it| ("an existing", it));
        let mut others = existing.chain(new[at + 1..].iter().map(|&it| ("another provided", it)));
        if let Some((which, other)) =
            others.find(|it| it.1.starts_with(prefix) || prefix.starts_with(it.1))
        {
            let [prefix, other] = [prefix, other].map(Arg::new);
            return Err(err!(
                "Prefix '{prefix}' overlaps with {which} prefix '{other}'. Prefixes for a single \
                 client must not overlap."
            ));
        }
    }
    Ok(())
}

pub(super) fn tracking(server: &mut Server, call: &mut Call, args: &[Arg]) -> Outcome {
    let mut request = parse(server, &args[3..])?;
    if args[2].is("off") {
        server.messaging.stop_tracking(&mut server.clients, call.client);
    } else if args[2].is("on") {
        let old = server.clients[call.client].tracking.as_deref();
        let mode = choose_mode(&request, old.map(|old| old.mode))?;
        check_overlaps(&request.prefixes, old)?;
        if mode == TrackingMode::Broadcast && request.prefixes.is_empty() {
            request.prefixes.push(b"");
        }
        let options =
            server.messaging.start_tracking(&mut server.clients, call.client, &request.prefixes);
        options.start(mode, request.redirect, request.no_loop);
    } else {
        return Err(CommandError::SYNTAX);
    }
    call.reply.ok();
    Ok(())
}

pub(super) fn caching(server: &mut Server, call: &mut Call, args: &[Arg]) -> Outcome {
    let options = server.clients[call.client].tracking.as_mut().ok_or_else(|| {
        err!(
            "CLIENT CACHING can be called only when the client is in tracking mode with OPTIN or \
             OPTOUT mode enabled"
        )
    })?;
    let (answer, mode_name, mode) = match args[2].yes_or_no()? {
        true => ("YES", "OPTIN", TrackingMode::OptIn),
        false => ("NO", "OPTOUT", TrackingMode::OptOut),
    };
    if options.mode != mode {
        return Err(err!(
            "CLIENT CACHING {answer} is only valid when tracking is enabled in {mode_name} mode."
        ));
    }
    options.has_exception = true;
    call.reply.ok();
    Ok(())
}

pub(super) fn getredir(server: &mut Server, call: &mut Call, _: &[Arg]) -> Outcome {
    call.reply.integer(server.clients[call.client].redirect_number());
    Ok(())
}

pub(super) fn trackinginfo(server: &mut Server, call: &mut Call, _: &[Arg]) -> Outcome {
    let (client, reply) = (&server.clients[call.client], &mut *call.reply);
    let off = TrackingOptions::default();
    let options = client.tracking.as_deref().unwrap_or(&off);
    let is = |mode| options.mode == mode;
    let flags = [
        (if client.tracking.is_some() { "on" } else { "off" }, true),
        ("bcast", is(TrackingMode::Broadcast)),
        ("optin", is(TrackingMode::OptIn)),
        ("caching-yes", is(TrackingMode::OptIn) && options.has_exception),
        ("optout", is(TrackingMode::OptOut)),
        ("caching-no", is(TrackingMode::OptOut) && options.has_exception),
        ("noloop", options.no_loop),
        ("broken_redirect", options.is_redirect_broken),
    ];
    let flags: Vec<_> =
        flags.into_iter().filter_map(|(flag, holds)| holds.then_some(flag)).collect();
    reply.map(3);
    reply.bulk("flags");
    reply.set(flags.len());
    flags.into_iter().for_each(|flag| reply.bulk(flag));
    reply.integer_field("redirect", client.redirect_number());
    reply.bulk("prefixes");
    reply.bulks(options.prefixes());
    Ok(())
}
