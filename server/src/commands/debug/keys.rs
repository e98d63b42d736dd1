//! The subcommands of `DEBUG` that look at the data, or make some up.

use datatypes::Propagate;
use db::{Deadline, Entry, Event, Key};
use object::{StrRef, ValueRef};

use crate::commands::prelude::*;

/// The entry even if it has expired, since these commands must not change what they look at.
pub(super) fn find<'a>(server: &'a Server, call: &Call, key: &Arg) -> Outcome<&'a Entry> {
    let entry = server.keyspace.find(server.clients[call.client].db, key.key());
    entry.ok_or(CommandError::NO_SUCH_KEY)
}

pub(super) fn digest(server: &mut Server, call: &mut Call, _: &[Arg]) -> Outcome {
    call.reply.simple(server.keyspace.digest().to_string());
    Ok(())
}

pub(super) fn digest_value(server: &mut Server, call: &mut Call, args: &[Arg]) -> Outcome {
    call.reply.array(args.len() - 2);
    for key in &args[2..] {
        let digest = find(server, call, key).map(Entry::digest);
        call.reply.simple(digest.unwrap_or_default().to_string());
    }
    Ok(())
}

pub(super) fn object(server: &mut Server, call: &mut Call, args: &[Arg]) -> Outcome {
    let entry = find(server, call, &args[2])?;
    let (encoding, now_ms) = (entry.value().encoding(), server.keyspace.now_ms());
    let serialized_len =
        rdb::payload::serialized_len(entry.value(), server.config.rdbcompression.into());
    let idle_seconds = entry.usage().idle_seconds(now_ms);
    call.reply.simple(format!(
        "Value at:{:p} refcount:1 encoding:{encoding} serializedlength:{serialized_len} lru:{} \
         lru_seconds_idle:{idle_seconds}{}",
        entry.key().as_ptr(),
        entry.usage().bits(),
        super::lists::node_fields(entry.value(), &server.limits),
    ));
    Ok(())
}

pub(super) fn populate(server: &mut Server, call: &mut Call, args: &[Arg]) -> Outcome {
    if args.len() > 5 {
        return Err(CommandError::bad_subcommand(args));
    }
    let (count, prefix) = (args[2].count()?, args.get(3).map_or(&b"key"[..], |arg| arg.bytes));
    let size = args.get(4).map(Arg::count).transpose()?.filter(|&size| size > 0);
    if size > Some(server.config.proto_max_bulk_len) {
        return Err(err!("string exceeds maximum allowed size (proto-max-bulk-len)"));
    } else if count as u64 > crate::system::total_memory_bytes() / 32 {
        return Err(CommandError::new("OOM in dictTryExpand"));
    }
    let mut cx = server.context(call);
    cx.effects.verdict.propagate = Propagate::Never;
    cx.db.reserve(count);
    for number in 0..count {
        let key = [prefix, format!(":{number}").as_bytes()].concat();
        let mut value = format!("value:{number}").into_bytes();
        value.resize(size.unwrap_or(value.len()), 0);
        let key = Key::from(&key[..]);
        if cx.db.peek(key).is_none() {
            cx.db.put_string(key, StrRef::new(&value), Deadline::Clear, Event::UNPUBLISHED);
        }
    }
    cx.reply.ok();
    Ok(())
}

fn describe_table(stats: dict::Stats) -> String {
    let arrays = match stats.old_chains.is_empty() {
        true => vec![("0 stats (main hash table)", stats.chains)],
        false => vec![
            ("0 stats (main hash table)", stats.old_chains),
            ("1 stats (rehashing target)", stats.chains),
        ],
    };
    let describe = |(title, chains): (_, Vec<usize>)| {
        let (size, elements) = (chains.len(), chains.iter().sum::<usize>());
        let used = chains.iter().filter(|&&len| len > 0).count();
        let longest = chains.iter().max().unwrap_or(&0);
        format!(
            "Hash table {title}:\n table size: {size}\n number of elements: {elements}\n \
             different slots: {used}\n max chain length: {longest}\n"
        )
    };
    arrays.into_iter().map(describe).collect()
}

pub(super) fn htstats(server: &mut Server, call: &mut Call, args: &[Arg]) -> Outcome {
    let tables = server.keyspace.tables(server.data_settings.database_index(&args[2])?);
    let shown = tables.iter().filter(|table| tables.len() == 1 || !table.is_empty());
    let text: String = shown.map(|table| describe_table(table.stats())).collect();
    call.reply.verbatim(*b"txt", format!("[Dictionary HT]\n{text}"));
    Ok(())
}

pub(super) fn htstats_key(server: &mut Server, call: &mut Call, args: &[Arg]) -> Outcome {
    let stats = match find(server, call, &args[2])?.value() {
        ValueRef::Hash(hash) => hash.table_stats(),
        ValueRef::Set(set) => set.table_stats(),
        ValueRef::SortedSet(set) => set.table_stats(),
        _ => None,
    };
    let stats = stats.ok_or_else(|| {
        err!("The value stored at the specified key is not represented using an hash table")
    })?;
    call.reply.verbatim(*b"txt", describe_table(stats));
    Ok(())
}
