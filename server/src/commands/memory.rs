//! `MEMORY`.

use super::prelude::*;
use crate::reports::{bytes_shared_by_replies, memory_use, rehashing};

#[rustfmt::skip]
pub(super) const COMMANDS: &[Row] = &[
    Row::container("memory", MEMORY).docs("4.0.0", "", "Tells where the memory goes."),
];

#[rustfmt::skip]
const MEMORY: &[Row] = &[
    Row::new("memory|usage", -3, usage)
        .flags(flags!(READONLY)).keys(&[KeySpec::at(2, access!(RO))])
        .docs("4.0.0", "key [SAMPLES count:int]",
              "Returns the bytes that a key and its value take."),
    Row::new("memory|stats", 2, stats)
        .tips("nondeterministic_output request_policy:all_shards response_policy:special")
        .docs("4.0.0", "", "Returns the memory in use, by purpose."),
    Row::new("memory|doctor", 2, doctor)
        .tips("nondeterministic_output request_policy:all_shards response_policy:special")
        .docs("4.0.0", "", "Points out what is unusual in the use of memory."),
    Row::new("memory|purge", 2, purge)
        .tips("request_policy:all_shards response_policy:all_succeeded")
        .docs("4.0.0", "", "Returns unused pages to the system."),
    Row::new("memory|malloc-stats", 2, malloc_stats)
        .tips("nondeterministic_output request_policy:all_shards response_policy:special")
        .docs("4.0.0", "", "Says that the allocator keeps no statistics."),
    Row::help("memory|help", "4.0.0"),
];

/// `SAMPLES` is checked and has no effect: each value estimates its size in its own way.
fn usage(server: &mut Server, call: &mut Call, args: &[Arg]) -> Outcome {
    for option in args[3..].chunks(2) {
        if !matches!(option, [name, count] if name.is("samples") && count.integer()? >= 0) {
            return Err(CommandError::SYNTAX);
        }
    }
    match server.keyspace.find(server.clients[call.client].db, args[2].key()) {
        Some(entry) => call.reply.count(entry.memory_usage() + size_of::<usize>()),
        None => call.reply.null(),
    }
    Ok(())
}

fn stats(server: &mut Server, call: &mut Call, _: &[Arg]) -> Outcome {
    let (memory, reply) = (memory_use(server), &mut *call.reply);
    let keys: usize = memory.databases.iter().map(|it| server.keyspace.key_count(it.db)).sum();
    let sizes = |reply: &mut resp::Reply, fields: &[(&str, usize)]| {
        fields.iter().for_each(|&(name, bytes)| reply.integer_field(name, bytes as i64));
    };
    let [shared, solely_held] = bytes_shared_by_replies(server);
    let (rehashing_count, rehashing_bytes) = rehashing(&server.keyspace);
    reply.map(36 + memory.databases.len());
    sizes(
        reply,
        &[
            ("peak.allocated", memory.peak),
            ("total.allocated", memory.used),
            ("startup.allocated", memory.startup),
            ("replication.backlog", memory.replication_backlog),
            ("replica.fullsync.buffer", 0),
            ("replicas.repl.buffer", 0),
            ("clients.slaves", memory.replica_clients),
            ("clients.normal", memory.normal_clients),
            ("clients.normal.shared", shared),
            ("clients.normal.unshared", solely_held),
            ("cluster.links", memory.cluster_links),
            ("aof.buffer", memory.aof_buffer),
            ("lua.caches", memory.scripts),
            ("functions.caches", memory.functions),
            ("script.VMs", memory.interpreters),
        ],
    );
    for &observe::DatabaseOverhead { db, tables: main, expiry_index: expires } in &memory.databases
    {
        reply.bulk(format!("db.{db}"));
        reply.map(2);
        sizes(reply, &[("overhead.hashtable.main", main), ("overhead.hashtable.expires", expires)]);
    }
    sizes(
        reply,
        &[
            ("overhead.db.hashtable.lut", memory.databases.iter().map(|it| it.tables).sum()),
            ("overhead.db.hashtable.rehashing", rehashing_bytes),
            ("overhead.total", memory.overhead()),
            ("db.dict.rehashing.count", rehashing_count),
            ("keys.count", keys),
            ("keys.bytes-per-key", memory.since_startup().checked_div(keys).unwrap_or(0)),
            ("dataset.bytes", memory.dataset()),
        ],
    );
    for (name, percent) in [("dataset", memory.dataset_percent()), ("peak", memory.peak_percent())]
    {
        reply.bulk(format!("{name}.percentage"));
        reply.double(percent);
    }
    sizes(
        reply,
        &[
            ("allocator.allocated", memory.used),
            ("allocator.active", memory.allocator_active),
            ("allocator.resident", memory.allocator_resident),
            ("allocator.muzzy", 0),
        ],
    );
    for layer in memory.layers() {
        let name = layer.stats_name;
        reply.bulk(if name == "fragmentation" { name.into() } else { format!("{name}.ratio") });
        reply.double(layer.ratio);
        reply.integer_field(&format!("{name}.bytes"), layer.excess_bytes);
    }
    Ok(())
}

fn doctor(server: &mut Server, call: &mut Call, _: &[Arg]) -> Outcome {
    call.reply.verbatim(*b"txt", memory_use(server).diagnosis());
    Ok(())
}

fn purge(_: &mut Server, call: &mut Call, _: &[Arg]) -> Outcome {
    zmalloc::release_all();
    call.reply.ok();
    Ok(())
}

fn malloc_stats(_: &mut Server, call: &mut Call, _: &[Arg]) -> Outcome {
    call.reply.bulk("Stats not supported for the current allocator");
    Ok(())
}
