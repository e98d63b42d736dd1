//! `XINFO`.

use db::Database;
use object::Stream;
use object::stream::{Consumer, Group};
use resp::Reply;

use super::{count_or_all, no_group, write_array, write_entries, write_entry};
use crate::prelude::*;

/// How many entries `FULL` shows of each list, unless it is told.
const FULL_COUNT: usize = 10;

fn read<'a>(db: &'a Database, args: &[Arg]) -> Outcome<&'a Stream> {
    db.read::<Stream>(args[2].key())?.ok_or(CommandError::NO_SUCH_KEY)
}

/// Writes the name of a map's field, so that its value can follow.
fn field<'a>(reply: &'a mut Reply, name: &str) -> &'a mut Reply {
    reply.bulk(name);
    reply
}

fn write_optional(reply: &mut Reply, number: Option<i64>) {
    match number {
        Some(number) => reply.integer(number),
        None => reply.null(),
    }
}

pub(super) fn stream(cx: &mut Context, args: &[Arg]) -> Outcome {
    let (stream, reply) = (read(&cx.db, args)?, &mut *cx.reply);
    let full_count = match &args[3..] {
        [] => None,
        [full] if full.is("full") => Some(FULL_COUNT),
        [full, name, count] if full.is("full") && name.is("count") => match count.integer()? {
            ..0 => Some(FULL_COUNT),
            count => Some(count_or_all(count)),
        },
        _ => return Err(CommandError::bad_subcommand(args)),
    };
    reply.map(if full_count.is_some() { 15 } else { 16 });
    field(reply, "length").count(stream.len());
    // The index is a B-tree and not a radix tree. Both figures count the blocks that it holds.
    field(reply, "radix-tree-keys").count(stream.blocks().len());
    field(reply, "radix-tree-nodes").count(stream.blocks().len());
    field(reply, "last-generated-id").bulk(stream.last_id().text());
    field(reply, "max-deleted-entry-id").bulk(stream.max_deleted_id().text());
    field(reply, "entries-added").integer(stream.entries_added() as i64);
    field(reply, "recorded-first-entry-id").bulk(stream.first_id().text());
    let (window, producers) = (stream.window(), stream.producer_counters());
    field(reply, "idmp-duration").integer(window.duration_seconds() as i64);
    field(reply, "idmp-maxsize").integer(window.size() as i64);
    field(reply, "pids-tracked").count(producers.producers);
    field(reply, "iids-tracked").count(producers.receipts);
    field(reply, "iids-added").integer(producers.added as i64);
    field(reply, "iids-duplicates").integer(producers.duplicates as i64);
    if let Some(count) = full_count {
        write_entries(field(reply, "entries"), stream.iter().take(count));
        field(reply, "groups").array(stream.groups().len());
        for (name, group) in stream.groups() {
            write_full_group(reply, stream, name, group, count);
        }
        return Ok(());
    }
    field(reply, "groups").count(stream.groups().len());
    for (name, entry) in
        [("first-entry", stream.iter().next()), ("last-entry", stream.iter().next_back())]
    {
        match entry {
            Some(entry) => write_entry(field(reply, name), &entry),
            None => field(reply, name).null(),
        }
    }
    Ok(())
}

/// The three fields that say how far a group has come.
fn write_progress(reply: &mut Reply, stream: &Stream, group: &Group) {
    field(reply, "last-delivered-id").bulk(group.last_id().text());
    write_optional(field(reply, "entries-read"), group.entries_read().map(|read| read as i64));
    write_optional(field(reply, "lag"), stream.lag(group));
}

fn write_full_group(reply: &mut Reply, stream: &Stream, name: &[u8], group: &Group, count: usize) {
    reply.map(8);
    field(reply, "name").bulk(name);
    write_progress(reply, stream, group);
    field(reply, "pel-count").count(group.pending().len());
    field(reply, "nacked-count").count(group.released_count());
    write_array(field(reply, "pending"), group.pending().take(count), |reply, (id, pending)| {
        reply.array(4);
        reply.bulk(id.text());
        reply.bulk(pending.consumer());
        reply.integer(pending.delivered_at_ms());
        reply.integer(pending.delivery_count() as i64);
    });
    field(reply, "consumers").array(group.consumers().len());
    for consumer in group.consumers() {
        write_full_consumer(reply, group, consumer, count);
    }
}

fn write_full_consumer(reply: &mut Reply, group: &Group, consumer: &Consumer, count: usize) {
    reply.map(5);
    field(reply, "name").bulk(consumer.name());
    field(reply, "seen-time").integer(consumer.seen_at_ms());
    field(reply, "active-time").integer(consumer.active_at_ms().unwrap_or(-1));
    field(reply, "pel-count").count(consumer.pending_ids().len());
    let own = consumer.pending_ids().filter_map(|id| Some((id, group.pending_entry(id)?)));
    write_array(field(reply, "pending"), own.take(count), |reply, (id, pending)| {
        reply.array(3);
        reply.bulk(id.text());
        reply.integer(pending.delivered_at_ms());
        reply.integer(pending.delivery_count() as i64);
    });
}

pub(super) fn groups(cx: &mut Context, args: &[Arg]) -> Outcome {
    let (stream, reply) = (read(&cx.db, args)?, &mut *cx.reply);
    reply.array(stream.groups().len());
    for (name, group) in stream.groups() {
        reply.map(6);
        field(reply, "name").bulk(name);
        field(reply, "consumers").count(group.consumers().len());
        field(reply, "pending").count(group.pending().len());
        write_progress(reply, stream, group);
    }
    Ok(())
}

pub(super) fn consumers(cx: &mut Context, args: &[Arg]) -> Outcome {
    let group = read(&cx.db, args)?.group(&args[3]).ok_or_else(|| no_group(&args[2], &args[3]))?;
    let (since, reply) = (|time_ms| cx.db.now_ms().saturating_sub(time_ms), &mut *cx.reply);
    reply.array(group.consumers().len());
    for consumer in group.consumers() {
        reply.map(4);
        field(reply, "name").bulk(consumer.name());
        field(reply, "pending").count(consumer.pending_ids().len());
        field(reply, "idle").integer(since(consumer.seen_at_ms()).max(0));
        field(reply, "inactive").integer(consumer.active_at_ms().map_or(-1, since));
    }
    Ok(())
}
