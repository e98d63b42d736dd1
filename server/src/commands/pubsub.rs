//! Publishing and subscribing (book chapter 18).

use command::Channels;
use config::SlotStatistics;
use datatypes::{Propagate, Targets};
use object::glob;
use pubsub::Topic::{self, Channel, Pattern, ShardChannel};

use super::prelude::*;
use crate::clients::ClientFlags;

#[rustfmt::skip]
pub(super) const COMMANDS: &[Row] = &[
    Row::new("subscribe", -2, |server, call, args| subscribe(server, call, args, Channel))
        .flags(flags!(PUBSUB | NOSCRIPT | LOADING | STALE | SENTINEL | CHANGES_SUBSCRIPTIONS))
        .channels(Channels::All)
        .docs("2.0.0", "channel...", "Listens to channels."),
    Row::new("psubscribe", -2, |server, call, args| subscribe(server, call, args, Pattern))
        .flags(flags!(PUBSUB | NOSCRIPT | LOADING | STALE | SENTINEL | CHANGES_SUBSCRIPTIONS))
        .channels(Channels::AllPatterns)
        .docs("2.0.0", "pattern...", "Listens to the channels that match patterns."),
    Row::new("ssubscribe", -2, |server, call, args| subscribe(server, call, args, ShardChannel))
        .flags(flags!(PUBSUB | NOSCRIPT | LOADING | STALE | CHANGES_SUBSCRIPTIONS))
        .keys(&[KeySpec::at(1, access!(NOT_KEY)).range(-1, 1)])
        .channels(Channels::All)
        .docs("7.0.0", "shardchannel...", "Listens to shard channels."),
    Row::new("unsubscribe", -1, |server, call, args| unsubscribe(server, call, args, Channel))
        .flags(flags!(PUBSUB | NOSCRIPT | LOADING | STALE | SENTINEL | CHANGES_SUBSCRIPTIONS))
        .docs("2.0.0", "[channel...]", "Stops listening to some channels, or to all."),
    Row::new("punsubscribe", -1, |server, call, args| unsubscribe(server, call, args, Pattern))
        .flags(flags!(PUBSUB | NOSCRIPT | LOADING | STALE | SENTINEL | CHANGES_SUBSCRIPTIONS))
        .docs("2.0.0", "[pattern...]", "Stops listening to some patterns, or to all."),
    Row::new("sunsubscribe", -1, |server, call, args| unsubscribe(server, call, args, ShardChannel))
        .flags(flags!(PUBSUB | NOSCRIPT | LOADING | STALE | CHANGES_SUBSCRIPTIONS))
        .keys(&[KeySpec::at(1, access!(NOT_KEY)).range(-1, 1)])
        .docs("7.0.0", "[shardchannel...]", "Stops listening to some shard channels, or to all."),
    Row::new("publish", 3, |server, call, args| publish(server, call, args, Channel))
        .flags(flags!(PUBSUB | LOADING | STALE | FAST | MAY_REPLICATE | SENTINEL))
        .channels(Channels::First)
        .docs("2.0.0", "channel message", "Sends a message to a channel's listeners."),
    Row::new("spublish", 3, |server, call, args| publish(server, call, args, ShardChannel))
        .flags(flags!(PUBSUB | LOADING | STALE | FAST | MAY_REPLICATE))
        .keys(&[KeySpec::at(1, access!(NOT_KEY))])
        .channels(Channels::First)
        .docs("7.0.0", "shardchannel message", "Sends a message to a shard channel's listeners."),
    Row::container("pubsub", PUBSUB).docs("2.8.0", "", "Tells who listens to what."),
];

#[rustfmt::skip]
const PUBSUB: &[Row] = &[
    Row::new("pubsub|channels", -2,
             |server, call, args| channels(server, call, args, Channel))
        .flags(flags!(PUBSUB | LOADING | STALE))
        .docs("2.8.0", "[pattern]", "Returns the channels that have a listener."),
    Row::new("pubsub|shardchannels", -2,
             |server, call, args| channels(server, call, args, ShardChannel))
        .flags(flags!(PUBSUB | LOADING | STALE))
        .docs("7.0.0", "[pattern]", "Returns the shard channels that have a listener."),
    Row::new("pubsub|numsub", -2,
             |server, call, args| numsub(server, call, args, Channel))
        .flags(flags!(PUBSUB | LOADING | STALE))
        .docs("2.8.0", "[channel...]", "Returns the number of listeners of each channel."),
    Row::new("pubsub|shardnumsub", -2,
             |server, call, args| numsub(server, call, args, ShardChannel))
        .flags(flags!(PUBSUB | LOADING | STALE))
        .docs("7.0.0", "[shardchannel...]",
              "Returns the number of listeners of each shard channel."),
    Row::new("pubsub|numpat", 2, numpat)
        .flags(flags!(PUBSUB | LOADING | STALE))
        .docs("2.8.0", "", "Returns the number of patterns that have a listener."),
    Row::help("pubsub|help", "6.2.0"),
];

fn subscribe(server: &mut Server, call: &mut Call, args: &[Arg], topic: Topic) -> Outcome {
    let client = &server.clients[call.client];
    // Redis has always let a transaction subscribe, but not to shard channels.
    let is_excused = client.has(ClientFlags::IN_EXEC) && topic != ShardChannel;
    if client.has(ClientFlags::NEVER_BLOCKS) && !is_excused {
        let name = call.command.name.to_uppercase();
        return Err(err!("{name} isn't allowed for a DENY BLOCKING client"));
    }
    for name in &args[1..] {
        server.messaging.subscribe(&mut server.clients, call.client, topic, name).write(call.reply);
    }
    Ok(())
}

fn unsubscribe(server: &mut Server, call: &mut Call, args: &[Arg], topic: Topic) -> Outcome {
    let names: Vec<_> = match &args[1..] {
        [] => server
            .messaging
            .subscriptions()
            .names_of(call.client, topic)
            .map(<[u8]>::to_vec)
            .collect(),
        names => names.iter().map(|name| name.to_vec()).collect(),
    };
    for name in &names {
        server
            .messaging
            .unsubscribe(&mut server.clients, call.client, topic, Some(name))
            .write(call.reply);
    }
    if names.is_empty() {
        server
            .messaging
            .unsubscribe(&mut server.clients, call.client, topic, None)
            .write(call.reply);
    }
    Ok(())
}

fn publish(server: &mut Server, call: &mut Call, args: &[Arg], topic: Topic) -> Outcome {
    if server.config.origin.sentinel_mode {
        return super::sentinel::publish(server, call, args);
    }
    let receivers = server.messaging.publish(&mut server.clients, topic, &args[1], &args[2]);
    call.reply.count(receivers);
    if let Some(cluster) = &mut server.cluster {
        let counts_traffic = server.config.cluster_slot_stats_enabled.contains(SlotStatistics::NET);
        if counts_traffic && topic == ShardChannel {
            // `smessage` is as long as `SPUBLISH`, so a message is as long as this request.
            cluster
                .count_sent(db::slot_of(&args[1]), receivers * command::request_len(args) as usize);
        }
        return server.with_cluster(|machine| match topic {
            ShardChannel => machine.publish_to_shard(&args[1], &args[2]),
            _ => machine.publish(&args[1], &args[2]),
        });
    }
    call.verdict.propagate = Propagate::Always(Targets::REPLICAS);
    Ok(())
}

#[doc(alias = "pubsubCommand")]
fn channels(server: &mut Server, call: &mut Call, args: &[Arg], topic: Topic) -> Outcome {
    if args.len() > 3 {
        return Err(CommandError::bad_subcommand(args));
    }
    let names = server.messaging.subscriptions().names(topic);
    let is_wanted = |name: &&[u8]| args.get(2).is_none_or(|pattern| glob::matches(pattern, name));
    call.reply.bulks(names.filter(is_wanted).collect::<Vec<_>>());
    Ok(())
}

fn numsub(server: &mut Server, call: &mut Call, args: &[Arg], topic: Topic) -> Outcome {
    call.reply.array(2 * (args.len() - 2));
    for name in &args[2..] {
        call.reply.bulk(name);
        call.reply.count(server.messaging.subscriptions().subscribers(topic, name).count());
    }
    Ok(())
}

fn numpat(server: &mut Server, call: &mut Call, _: &[Arg]) -> Outcome {
    call.reply.count(server.messaging.subscriptions().names(Pattern).len());
    Ok(())
}
