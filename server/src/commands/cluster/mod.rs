//! `CLUSTER`, and the commands by which a client says how it wants to be routed (book chapter 17).

mod emptying;
mod migrations;
mod scan;
mod slots;
mod stats;

use cluster::{Cluster, Failover, Refusal, Reset};

pub(super) use self::slots::follow_getack;
pub(super) use self::slots::slot as parse_slot;
use super::prelude::*;
use crate::clients::ClientFlags;
use crate::roles::cluster::{BUS_PORT_OFFSET, transport_of};

#[rustfmt::skip]
pub(super) const COMMANDS: &[Row] = &[
    Row::new("asking", 1, asking)
        .flags(flags!(FAST | STARTS_ASKING)).acl(categories!(CONNECTION))
        .docs("3.0.0", "", "Lets the next command use a slot that this node is importing."),
    Row::new("readonly", 1, |server, call, _| set_reads_replicas(server, call, true))
        .flags(flags!(FAST | LOADING | STALE)).acl(categories!(CONNECTION))
        .docs("3.0.0", "", "Lets this connection read from a replica, in a cluster or after CLIENT CAPA."),
    Row::new("readwrite", 1, |server, call, _| set_reads_replicas(server, call, false))
        .flags(flags!(FAST | LOADING | STALE)).acl(categories!(CONNECTION))
        .docs("3.0.0", "", "Undoes READONLY."),
    Row::new("clusterscan", -2, scan::clusterscan)
        .flags(flags!(READONLY | TOUCHES_ARBITRARY_KEYS)).acl(categories!(KEYSPACE))
        .keys(&[KeySpec::at(1, access!(NOT_KEY))])
        .tips("nondeterministic_output request_policy:special response_policy:special")
        .docs("9.1.0", "cursor [MATCH pattern] [COUNT count:int] [TYPE type] [SLOT slot:int]",
              "Returns some keys of the cluster, and a cursor that leads to the node of the next."),
    Row::new("trimslots", -5, emptying::trimslots)
        .flags(flags!(WRITE | ALL_DATABASES)).acl(categories!(KEYSPACE | DANGEROUS))
        .docs("8.4.0", "RANGES numranges:int <start-slot:int end-slot:int>...",
              "Deletes the keys of slots that this shard does not serve."),
    Row::container("cluster", CLUSTER).flags(flags!(ONLY_CLUSTER))
        .docs("3.0.0", "", "Inspects and changes the cluster."),
];

#[rustfmt::skip]
const CLUSTER: &[Row] = &[
    Row::new("cluster|addslots", -3, slots::addslots)
        .flags(flags!(NO_ASYNC_LOADING | ADMIN | STALE))
        .docs("3.0.0", "slot:int...", "Takes slots that have no owner."),
    Row::new("cluster|addslotsrange", -4, slots::addslotsrange)
        .flags(flags!(NO_ASYNC_LOADING | ADMIN | STALE))
        .docs("7.0.0", "<start-slot:int end-slot:int>...",
              "Takes ranges of slots that have no owner."),
    Row::new("cluster|bumpepoch", 2, bumpepoch)
        .flags(flags!(NO_ASYNC_LOADING | ADMIN | STALE)).tips("nondeterministic_output")
        .docs("3.0.0", "", "Takes a config epoch above all others, without a vote."),
    Row::new("cluster|cancelslotmigrations", 2, migrations::cancelslotmigrations)
        .flags(flags!(NO_ASYNC_LOADING | ADMIN | STALE | ALL_DATABASES))
        .docs("9.0.0", "", "Cancels the atomic migrations of this node's slots."),
    Row::new("cluster|count-failure-reports", 3, count_failure_reports)
        .flags(flags!(ADMIN | LOADING | STALE)).tips("nondeterministic_output")
        .docs("3.0.0", "node-id", "Returns how many primaries have lately missed a node."),
    Row::new("cluster|countkeysinslot", 3, slots::countkeysinslot)
        .flags(flags!(STALE))
        .docs("3.0.0", "slot:int", "Returns the number of this node's keys in a slot."),
    Row::new("cluster|delslots", -3, slots::delslots)
        .flags(flags!(NO_ASYNC_LOADING | ADMIN | STALE))
        .docs("3.0.0", "slot:int...", "Forgets who owns some slots."),
    Row::new("cluster|delslotsrange", -4, slots::delslotsrange)
        .flags(flags!(NO_ASYNC_LOADING | ADMIN | STALE))
        .docs("7.0.0", "<start-slot:int end-slot:int>...", "Forgets who owns ranges of slots."),
    Row::new("cluster|failover", -2, failover)
        .flags(flags!(NO_ASYNC_LOADING | ADMIN | STALE))
        .docs("3.0.0", "[FORCE|TAKEOVER]", "Makes this replica take its primary's place."),
    Row::new("cluster|flushslot", -3, emptying::flushslot)
        .flags(flags!(WRITE | ADMIN | NO_ASYNC_LOADING | ALL_DATABASES)).acl(categories!(KEYSPACE))
        .docs("9.0.0", "slot:int [ASYNC|SYNC]", "Deletes this node's keys in a slot."),
    Row::new("cluster|flushslots", 2, slots::flushslots)
        .flags(flags!(NO_ASYNC_LOADING | ADMIN | STALE))
        .docs("3.0.0", "", "Gives up all slots of an empty node."),
    Row::new("cluster|forget", 3, forget)
        .flags(flags!(NO_ASYNC_LOADING | ADMIN | STALE))
        .docs("3.0.0", "node-id", "Removes a node from the cluster."),
    Row::new("cluster|getkeysinslot", 4, slots::getkeysinslot)
        .flags(flags!(STALE | LISTS_ALL_KEYS)).tips("nondeterministic_output")
        .docs("3.0.0", "slot:int count:int", "Returns some of this node's keys in a slot."),
    Row::new("cluster|getslotmigrations", 2, migrations::getslotmigrations)
        .flags(flags!(NO_ASYNC_LOADING | ADMIN | STALE))
        .docs("9.0.0", "", "Describes the running and the latest atomic slot migrations."),
    Row::new("cluster|info", 2, info)
        .flags(flags!(LOADING | STALE)).tips("nondeterministic_output")
        .docs("3.0.0", "", "Returns the cluster's health and the counts of bus messages."),
    Row::new("cluster|keyslot", 3, slots::keyslot)
        .flags(flags!(LOADING | STALE))
        .docs("3.0.0", "key", "Returns the slot of a key."),
    Row::new("cluster|links", 2, links)
        .flags(flags!(LOADING | STALE)).tips("nondeterministic_output")
        .docs("7.0.0", "", "Describes the bus connections."),
    Row::new("cluster|meet", -4, meet)
        .flags(flags!(NO_ASYNC_LOADING | ADMIN | STALE))
        .docs("3.0.0", "ip port:int [cluster-bus-port:int]",
              "Joins the node at an address, and all that it knows."),
    Row::new("cluster|migrateslots", -4, migrations::migrateslots)
        .flags(flags!(NO_ASYNC_LOADING | ADMIN | STALE | ALL_DATABASES))
        .docs("9.0.0", "<SLOTSRANGE <start-slot:int end-slot:int>... NODE node-id>...",
              "Begins to move slots of this node to others, atomically."),
    Row::new("cluster|migration", -4, migrations::migration)
        .flags(flags!(NO_ASYNC_LOADING | ADMIN | STALE | ALL_DATABASES))
        .docs("8.4.0",
              "<IMPORT <start-slot:int end-slot:int>...|CANCEL <ID task-id|ALL>|STATUS <ID task-id|ALL>>",
              "Begins to move slots to this node atomically, or cancels or describes such moves."),
    Row::new("cluster|myid", 2, myid)
        .flags(flags!(LOADING | STALE))
        .docs("3.0.0", "", "Returns this node's id."),
    Row::new("cluster|myshardid", 2, myshardid)
        .flags(flags!(LOADING | STALE)).tips("nondeterministic_output")
        .docs("7.2.0", "", "Returns the id of this node's shard."),
    Row::new("cluster|nodes", 2, nodes)
        .flags(flags!(LOADING | STALE)).tips("nondeterministic_output")
        .docs("3.0.0", "", "Returns a line for each known node."),
    Row::new("cluster|replicas", 3, replicas)
        .flags(flags!(ADMIN | LOADING | STALE)).tips("nondeterministic_output")
        .docs("5.0.0", "node-id", "Returns a line for each replica of a node."),
    Row::new("cluster|replicate", -3, replicate)
        .flags(flags!(NO_ASYNC_LOADING | ADMIN | STALE))
        .docs("3.0.0", "<node-id|NO ONE>", "Becomes a replica of a node, or an empty primary."),
    Row::new("cluster|reset", -2, reset)
        .flags(flags!(ADMIN | STALE | NOSCRIPT))
        .docs("3.0.0", "[HARD|SOFT]",
              "Forgets all other nodes and all slots; HARD also takes a new id."),
    Row::new("cluster|saveconfig", 2, saveconfig)
        .flags(flags!(NO_ASYNC_LOADING | ADMIN | STALE))
        .docs("3.0.0", "", "Writes the node's view of the cluster to its file."),
    Row::new("cluster|set-config-epoch", 3, set_config_epoch)
        .flags(flags!(NO_ASYNC_LOADING | ADMIN | STALE))
        .docs("3.0.0", "config-epoch:int", "Sets the config epoch of a new node."),
    Row::new("cluster|setslot", -4, slots::setslot)
        .flags(flags!(NO_ASYNC_LOADING | ADMIN | STALE | MAY_REPLICATE))
        .docs("3.0.0",
              "slot:int <IMPORTING node-id|MIGRATING node-id|NODE node-id|STABLE> [TIMEOUT timeout:int]",
              "Starts, ends or abandons the move of a slot."),
    Row::new("cluster|shards", 2, shards)
        .flags(flags!(LOADING | STALE)).tips("nondeterministic_output")
        .docs("7.0.0", "", "Returns each shard's slots and nodes."),
    Row::new("cluster|slaves", 3, replicas)
        .flags(flags!(ADMIN | LOADING | STALE)).tips("nondeterministic_output")
        .docs("3.0.0", "node-id", "The old name of CLUSTER REPLICAS."),
    Row::new("cluster|slot-stats", -4, stats::slot_stats)
        .flags(flags!(LOADING | STALE)).tips("nondeterministic_output request_policy:all_shards")
        .docs(
            "8.2.0",
            "<SLOTSRANGE start-slot:int end-slot:int|ORDERBY metric [LIMIT limit:int] [ASC|DESC]>",
            "Returns the keys of this shard's slots, and their memory, time and traffic if those \
             are counted.",
        ),
    Row::new("cluster|slots", 2, slot_ranges)
        .flags(flags!(LOADING | STALE)).tips("nondeterministic_output")
        .docs("3.0.0", "", "Returns each range of slots with the nodes that serve it."),
    Row::new("cluster|syncslots", -3, migrations::syncslots)
        .flags(flags!(ADMIN | STALE | NO_ASYNC_LOADING)).tips("nondeterministic_output")
        .docs("8.4.0", "subcommand [argument...]",
              "Carries an atomic slot migration between nodes. It is not for clients."),
    Row::help("cluster|help", "5.0.0"),
];

/// Runs an operator's command on the state machine, and answers `OK` or its refusal.
fn order(
    server: &mut Server,
    call: &mut Call,
    tell: impl FnOnce(&mut Cluster) -> Result<(), Refusal>,
) -> Outcome {
    server.with_cluster(tell)?.map_err(CommandError::from_display)?;
    call.reply.ok();
    Ok(())
}

/// Fails if cluster mode is off. That error comes before any about the arguments.
fn require_cluster(server: &mut Server) -> Outcome {
    server.cluster_machine().map(drop)
}

fn total_key_count(server: &Server) -> usize {
    (0..server.keyspace.database_count()).map(|db| server.keyspace.key_count(db)).sum()
}

/// Parses the optional word after the subcommand, which must be one of `choices`.
fn mode<T: Copy>(args: &[Arg], choices: &[(&str, T)]) -> Outcome<Option<T>> {
    match &args[2..] {
        [] => Ok(None),
        [word] => word.one_of(choices).map(Some).ok_or(CommandError::SYNTAX),
        _ => Err(CommandError::bad_subcommand(args)),
    }
}

fn asking(server: &mut Server, call: &mut Call, _: &[Arg]) -> Outcome {
    require_cluster(server)?;
    server.clients[call.client].flags.insert(ClientFlags::ASKING);
    call.reply.ok();
    Ok(())
}

fn set_reads_replicas(server: &mut Server, call: &mut Call, reads: bool) -> Outcome {
    if !server.clients[call.client].has(ClientFlags::FOLLOWS_REDIRECTS) {
        require_cluster(server)?;
    }
    server.clients[call.client].flags.set(ClientFlags::READS_REPLICAS, reads);
    call.reply.ok();
    Ok(())
}

fn meet(server: &mut Server, call: &mut Call, args: &[Arg]) -> Outcome {
    require_cluster(server)?;
    if args.len() > 5 {
        return Err(CommandError::bad_subcommand(args));
    }
    let number = |arg: &Arg, kind| {
        arg.to_integer().ok_or_else(|| err!("Invalid {kind} port specified: {arg}"))
    };
    let port = number(&args[3], "base")?;
    let usual_bus_port = port.saturating_add(BUS_PORT_OFFSET.into());
    let bus_port = args.get(4).map_or(Ok(usual_bus_port), |arg| number(arg, "bus"))?;
    let (Ok(ip), Ok(port @ 1..), Ok(bus_port @ 1..)) =
        (args[2].to_string().parse(), u16::try_from(port), u16::try_from(bus_port))
    else {
        return Err(err!("Invalid node address specified: {}:{}", args[2], args[3]));
    };
    server.with_cluster(|machine| machine.meet(ip, port, bus_port))?;
    call.reply.ok();
    Ok(())
}

fn forget(server: &mut Server, call: &mut Call, args: &[Arg]) -> Outcome {
    order(server, call, |machine| machine.forget(&args[2]))
}

fn replicate(server: &mut Server, call: &mut Call, args: &[Arg]) -> Outcome {
    match &args[2..] {
        [_] => {}
        [no, one] if no.is("no") && one.is("one") => {
            return order(server, call, |machine| {
                machine.stop_replicating();
                Ok(())
            });
        }
        _ => return Err(CommandError::wrong_arity(call.command.name)),
    }
    let key_count = total_key_count(server);
    order(server, call, |machine| machine.replicate(&args[2], key_count))?;
    server.with_replicator(|it| it.release_held_replica());
    Ok(())
}

fn failover(server: &mut Server, call: &mut Call, args: &[Arg]) -> Outcome {
    require_cluster(server)?;
    if let [_, _, force, word, name] = args
        && force.is("force")
        && word.is("replicaid")
        && server.clients[call.client].has(ClientFlags::PRIMARY)
    {
        server.with_cluster(|machine| machine.follow_failover_order(name))?;
        call.reply.ok();
        return Ok(());
    }
    let how = mode(args, &[("force", Failover::Force), ("takeover", Failover::Takeover)])?;
    order(server, call, |machine| machine.start_failover(how.unwrap_or(Failover::Agreed)))
}

fn reset(server: &mut Server, call: &mut Call, args: &[Arg]) -> Outcome {
    require_cluster(server)?;
    let how = mode(args, &[("hard", Reset::Hard), ("soft", Reset::Soft)])?.unwrap_or(Reset::Soft);
    // The keys in view are not those that the load will leave.
    if server.persistence.is_loading_aside() {
        return Err(CommandError::LOADING);
    }
    let key_count = total_key_count(server);
    order(server, call, |machine| machine.reset(how, key_count))
}

fn bumpepoch(server: &mut Server, call: &mut Call, _: &[Arg]) -> Outcome {
    let (is_new, epoch) =
        server.with_cluster(|machine| (machine.bump_epoch(), machine.myself().config_epoch()))?;
    call.reply.simple(format!("{} {epoch}", if is_new { "BUMPED" } else { "STILL" }));
    Ok(())
}

fn set_config_epoch(server: &mut Server, call: &mut Call, args: &[Arg]) -> Outcome {
    require_cluster(server)?;
    let epoch = args[2].integer()?;
    let epoch = epoch.try_into().map_err(|_| err!("Invalid config epoch specified: {epoch}"))?;
    order(server, call, |machine| machine.set_config_epoch(epoch))
}

fn saveconfig(server: &mut Server, call: &mut Call, _: &[Arg]) -> Outcome {
    server
        .cluster_driver()?
        .save_config()
        .map_err(|error| err!("error saving the cluster node config: {error}"))?;
    call.reply.ok();
    Ok(())
}

fn count_failure_reports(server: &mut Server, call: &mut Call, args: &[Arg]) -> Outcome {
    call.reply.count(
        server.cluster_machine()?.failure_reports(&args[2]).map_err(CommandError::from_display)?,
    );
    Ok(())
}

fn info(server: &mut Server, call: &mut Call, _: &[Arg]) -> Outcome {
    call.reply.verbatim(*b"txt", server.cluster_machine()?.info());
    Ok(())
}

fn nodes(server: &mut Server, call: &mut Call, _: &[Arg]) -> Outcome {
    let transport = transport_of(&server.clients[call.client], &server.config);
    call.reply.verbatim(*b"txt", server.cluster_machine()?.describe_nodes(transport));
    Ok(())
}

fn replicas(server: &mut Server, call: &mut Call, args: &[Arg]) -> Outcome {
    let transport = transport_of(&server.clients[call.client], &server.config);
    call.reply.bulks(
        server
            .cluster_machine()?
            .describe_replicas(&args[2], transport)
            .map_err(CommandError::from_display)?,
    );
    Ok(())
}

fn myid(server: &mut Server, call: &mut Call, _: &[Arg]) -> Outcome {
    call.reply.bulk(server.cluster_machine()?.myself().id());
    Ok(())
}

fn myshardid(server: &mut Server, call: &mut Call, _: &[Arg]) -> Outcome {
    call.reply.bulk(server.cluster_machine()?.myself().shard());
    Ok(())
}

fn slot_ranges(server: &mut Server, call: &mut Call, _: &[Arg]) -> Outcome {
    let transport = transport_of(&server.clients[call.client], &server.config);
    server.cluster_machine()?.write_slots(call.reply, transport);
    Ok(())
}

fn shards(server: &mut Server, call: &mut Call, _: &[Arg]) -> Outcome {
    let transport = transport_of(&server.clients[call.client], &server.config);
    server.cluster_machine()?.write_shards(call.reply, transport);
    Ok(())
}

fn links(server: &mut Server, call: &mut Call, _: &[Arg]) -> Outcome {
    server.cluster_driver()?.write_links(call.reply);
    Ok(())
}
