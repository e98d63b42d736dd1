//! The stream commands: their rows, what they share, and those that need no group.

mod add;
mod claim;
mod delete;
mod groups;
mod ids;
mod info;
mod producers;
mod read;
mod release;

use object::Stream;
use object::stream::{Entry, Pending, StreamId};
use resp::Reply;

use crate::prelude::*;

#[rustfmt::skip]
pub(super) const COMMANDS: &[Row] = &[
    Row::new("xadd", -5, add::xadd)
        .flags(flags!(WRITE | DENYOOM | FAST)).acl(categories!(STREAM))
        .keys(&[KeySpec::at(1, access!(RW | UPDATE))]).tips("nondeterministic_output")
        .docs(
            "5.0.0",
            "key [NOMKSTREAM] [KEEPREF|DELREF|ACKED] [IDMPAUTO pid|IDMP pid iid] [<MAXLEN|MINID> \
             [=|~] threshold [LIMIT count:int]] <*|id> <field value>...",
            "Appends an entry to a stream, and can trim it.",
        ),
    Row::new("xtrim", -4, add::xtrim)
        .flags(flags!(WRITE)).acl(categories!(STREAM))
        .keys(&[KeySpec::at(1, access!(RW | DELETE))]).tips("nondeterministic_output")
        .docs("5.0.0", "key <MAXLEN|MINID> [=|~] threshold [LIMIT count:int] [KEEPREF|DELREF|ACKED]",
              "Removes the oldest entries of a stream."),
    Row::new("xlen", 2, xlen)
        .flags(flags!(READONLY | FAST)).acl(categories!(STREAM))
        .keys(&[KeySpec::at(1, access!(RO))])
        .docs("5.0.0", "key", "Counts the entries of a stream."),
    Row::new("xrange", -4, xrange)
        .flags(flags!(READONLY)).acl(categories!(STREAM))
        .keys(&[KeySpec::at(1, access!(RO | ACCESS))])
        .docs("5.0.0", "key start end [COUNT count:int]", "Reads the entries between two ids."),
    Row::new("xrevrange", -4, xrevrange)
        .flags(flags!(READONLY)).acl(categories!(STREAM))
        .keys(&[KeySpec::at(1, access!(RO | ACCESS))])
        .docs("5.0.0", "key end start [COUNT count:int]",
              "Reads the entries between two ids, newest first."),
    Row::new("xdel", -3, delete::xdel)
        .flags(flags!(WRITE | FAST)).acl(categories!(STREAM))
        .keys(&[KeySpec::at(1, access!(RW | DELETE))])
        .docs("5.0.0", "key id...", "Deletes entries from a stream."),
    Row::new("xdelex", -5, delete::xdelex)
        .flags(flags!(WRITE | FAST)).acl(categories!(STREAM))
        .keys(&[KeySpec::at(1, access!(RW | DELETE))])
        .docs("8.2.0", "key [KEEPREF|DELREF|ACKED] IDS numids:int id...",
              "Deletes entries from a stream, with regard for its consumer groups."),
    Row::new("xcfgset", -2, producers::xcfgset)
        .flags(flags!(WRITE | FAST)).acl(categories!(STREAM))
        .keys(&[KeySpec::at(1, access!(RW | UPDATE))])
        .docs("8.6.0", "key [IDMP-DURATION idmp-duration:int] [IDMP-MAXSIZE idmp-maxsize:int]",
              "Sets how much a stream remembers of its idempotent producers."),
    Row::new("xidmprecord", 5, producers::xidmprecord)
        .flags(flags!(WRITE | DENYOOM | FAST)).acl(categories!(STREAM))
        .keys(&[KeySpec::at(1, access!(RW | UPDATE))])
        .docs("8.6.2", "key pid iid stream-id",
              "Notes that an entry is an idempotent producer's message. It is for the AOF and replicas."),
    Row::new("xsetid", -3, xsetid)
        .flags(flags!(WRITE | DENYOOM | FAST)).acl(categories!(STREAM))
        .keys(&[KeySpec::at(1, access!(RW | UPDATE))])
        .docs("5.0.0", "key last-id [ENTRIESADDED entries-added:int] [MAXDELETEDID max-deleted-id]",
              "Sets the last id and the counters of a stream."),
    Row::new("xread", -4, read::xread)
        .flags(flags!(READONLY | BLOCKING)).acl(categories!(STREAM))
        .keys(&[KeySpec::after("STREAMS", 1, access!(RO | ACCESS)).first_half()])
        .docs("5.0.0", "[COUNT count:int] [BLOCK milliseconds:int] STREAMS key... id...",
              "Reads the entries after given ids from several streams, and can wait for some."),
    Row::new("xreadgroup", -7, read::xreadgroup)
        .flags(flags!(BLOCKING | WRITE)).acl(categories!(STREAM))
        .keys(&[KeySpec::after("STREAMS", 4, access!(RO | ACCESS)).first_half()])
        .find_keys(read::find_keys)
        .docs(
            "5.0.0",
            "GROUP group consumer [COUNT count:int] [BLOCK milliseconds:int] [CLAIM \
             min-idle-time:int] [NOACK] STREAMS key... id...",
            "Hands a consumer its group's new and idle entries, or its own pending ones.",
        ),
    Row::new("xack", -4, groups::xack)
        .flags(flags!(WRITE | FAST)).acl(categories!(STREAM))
        .keys(&[KeySpec::at(1, access!(RW | UPDATE))])
        .docs("5.0.0", "key group id...", "Marks pending entries as dealt with."),
    Row::new("xackdel", -6, delete::xackdel)
        .flags(flags!(WRITE | FAST)).acl(categories!(STREAM))
        .keys(&[KeySpec::at(1, access!(RW | UPDATE | DELETE))])
        .docs("8.2.0", "key group [KEEPREF|DELREF|ACKED] IDS numids:int id...",
              "Marks pending entries as dealt with, and deletes them from the stream."),
    Row::new("xnack", -7, release::xnack)
        .flags(flags!(WRITE | FAST)).acl(categories!(STREAM))
        .keys(&[KeySpec::at(1, access!(RW | UPDATE))])
        .docs("8.8.0", "key group <SILENT|FAIL|FATAL> IDS numids:int id... [RETRYCOUNT count:int] [FORCE]",
              "Gives pending entries back to their group, for any consumer to claim at once."),
    Row::new("xpending", -3, groups::xpending)
        .flags(flags!(READONLY)).acl(categories!(STREAM))
        .keys(&[KeySpec::at(1, access!(RO | ACCESS))]).tips("nondeterministic_output")
        .docs("5.0.0", "key group [[IDLE min-idle-time:int] start end count:int [consumer]]",
              "Lists the entries that were delivered but not acknowledged."),
    Row::new("xclaim", -6, claim::xclaim)
        .flags(flags!(WRITE | FAST)).acl(categories!(STREAM))
        .keys(&[KeySpec::at(1, access!(RW | UPDATE))]).tips("nondeterministic_output")
        .docs(
            "5.0.0",
            "key group consumer min-idle-time id... [IDLE ms:int] [TIME \
             unix-time-milliseconds:time] [RETRYCOUNT count:int] [FORCE] [JUSTID] [LASTID lastid]",
            "Hands pending entries to another consumer.",
        ),
    Row::new("xautoclaim", -6, claim::xautoclaim)
        .flags(flags!(WRITE | FAST)).acl(categories!(STREAM))
        .keys(&[KeySpec::at(1, access!(RW | DELETE))]).tips("nondeterministic_output")
        .docs("6.2.0", "key group consumer min-idle-time start [COUNT count:int] [JUSTID]",
              "Finds entries that have been pending for long, and hands them to a consumer."),
    Row::container("xgroup", XGROUP).docs("5.0.0", "", "Manages consumer groups."),
    Row::container("xinfo", XINFO)
        .docs("5.0.0", "", "Describes streams, groups and consumers."),
];

#[rustfmt::skip]
const XGROUP: &[Row] = &[
    Row::new("xgroup|create", -5, groups::create)
        .flags(flags!(WRITE | DENYOOM)).acl(categories!(STREAM))
        .keys(&[KeySpec::at(2, access!(RW | INSERT))])
        .docs("5.0.0", "key group <id|$> [MKSTREAM] [ENTRIESREAD entries-read:int]",
              "Creates a consumer group."),
    Row::new("xgroup|setid", -5, groups::set_id)
        .flags(flags!(WRITE)).acl(categories!(STREAM))
        .keys(&[KeySpec::at(2, access!(RW | UPDATE))])
        .docs("5.0.0", "key group <id|$> [ENTRIESREAD entries-read:int]",
              "Sets the id after which a group goes on reading."),
    Row::new("xgroup|destroy", 4, groups::destroy)
        .flags(flags!(WRITE)).acl(categories!(STREAM))
        .keys(&[KeySpec::at(2, access!(RW | DELETE))])
        .docs("5.0.0", "key group", "Removes a group with its consumers and pending entries."),
    Row::new("xgroup|createconsumer", 5, groups::create_consumer)
        .flags(flags!(WRITE | DENYOOM)).acl(categories!(STREAM))
        .keys(&[KeySpec::at(2, access!(RW | INSERT))])
        .docs("6.2.0", "key group consumer", "Adds a consumer to a group."),
    Row::new("xgroup|delconsumer", 5, groups::delete_consumer)
        .flags(flags!(WRITE)).acl(categories!(STREAM))
        .keys(&[KeySpec::at(2, access!(RW | DELETE))])
        .docs("5.0.0", "key group consumer", "Removes a consumer with its pending entries."),
    Row::help("xgroup|help", "5.0.0").acl(categories!(STREAM)),
];

#[rustfmt::skip]
const XINFO: &[Row] = &[
    Row::new("xinfo|stream", -3, info::stream)
        .flags(flags!(READONLY)).acl(categories!(STREAM))
        .keys(&[KeySpec::at(2, access!(RO | ACCESS))])
        .docs("5.0.0", "key [FULL [COUNT count:int]]", "Describes a stream."),
    Row::new("xinfo|groups", 3, info::groups)
        .flags(flags!(READONLY)).acl(categories!(STREAM))
        .keys(&[KeySpec::at(2, access!(RO | ACCESS))])
        .docs("5.0.0", "key", "Describes the groups of a stream."),
    Row::new("xinfo|consumers", 4, info::consumers)
        .flags(flags!(READONLY)).acl(categories!(STREAM))
        .keys(&[KeySpec::at(2, access!(RO | ACCESS))]).tips("nondeterministic_output")
        .docs("5.0.0", "key group", "Describes the consumers of a group."),
    Row::help("xinfo|help", "5.0.0").acl(categories!(STREAM)),
];

/// A change of a group's pending entries or position, which is saved but which neither subscribers nor `WATCH` see.
const BOOKKEEPING: Event = Event::UNPUBLISHED.quiet();
const NEW_CONSUMER: Event = event("xgroup-createconsumer").quiet();

const fn event(name: &'static str) -> Event {
    Event::new(Class::Stream, name)
}

/// `place` ends the message.
fn no_key_or_group(key: &[u8], group: &[u8], place: &str) -> CommandError {
    let parts =
        [b"NOGROUP No such key '", key, b"' or consumer group '", group, b"'", place.as_bytes()];
    CommandError::from_parts(&parts)
}

fn no_group(key: &[u8], group: &[u8]) -> CommandError {
    CommandError::from_parts(&[
        b"NOGROUP No such consumer group '",
        group,
        b"' for key name '",
        key,
        b"'",
    ])
}

/// A count in which 0, or less, means all.
fn count_or_all(count: i64) -> usize {
    usize::try_from(count).ok().filter(|&count| count > 0).unwrap_or(usize::MAX)
}

fn idle_ms(pending: &Pending, now_ms: i64) -> i64 {
    now_ms.saturating_sub(pending.delivered_at_ms()).max(0)
}

fn write_entry(reply: &mut Reply, entry: &Entry) {
    reply.array(2);
    write_id_and_fields(reply, entry);
}

fn write_id_and_fields(reply: &mut Reply, entry: &Entry) {
    reply.bulk(entry.id().text());
    let fields = entry.fields();
    reply.array(2 * fields.len());
    for (field, value) in fields {
        reply.item(field);
        reply.item(value);
    }
}

/// Writes an array whose length is not known beforehand, and returns that length.
fn write_array<T>(
    reply: &mut Reply,
    elements: impl Iterator<Item = T>,
    mut write: impl FnMut(&mut Reply, T),
) -> usize {
    let start = reply.mark();
    let len = elements.map(|element| write(reply, element)).count();
    reply.insert_at(start, |reply| reply.array(len));
    len
}

fn write_entries<'a>(reply: &mut Reply, entries: impl Iterator<Item = Entry<'a>>) -> usize {
    write_array(reply, entries, |reply, entry| write_entry(reply, &entry))
}

fn xlen(cx: &mut Context, args: &[Arg]) -> Outcome {
    cx.reply.count(cx.db.read::<Stream>(args[1].key())?.map_or(0, Stream::len));
    Ok(())
}

fn xrange(cx: &mut Context, args: &[Arg]) -> Outcome {
    range(cx, args, ids::range_start(&args[2])?, ids::range_end(&args[3])?, false)
}

fn xrevrange(cx: &mut Context, args: &[Arg]) -> Outcome {
    range(cx, args, ids::range_start(&args[3])?, ids::range_end(&args[2])?, true)
}

fn range(
    cx: &mut Context,
    args: &[Arg],
    start: StreamId,
    end: StreamId,
    newest_first: bool,
) -> Outcome {
    let mut count = usize::MAX;
    for option in args[4..].chunks(2) {
        match option {
            [name, value] if name.is("count") => count = value.integer()?.try_into().unwrap_or(0),
            _ => return Err(CommandError::SYNTAX),
        }
    }
    match cx.db.read::<Stream>(args[1].key())?.map(|stream| stream.range(start..=end)) {
        None => cx.reply.array(0),
        Some(_) if count == 0 => cx.reply.null_array(),
        Some(entries) if newest_first => _ = write_entries(cx.reply, entries.rev().take(count)),
        Some(entries) => _ = write_entries(cx.reply, entries.take(count)),
    }
    Ok(())
}

fn xsetid(cx: &mut Context, args: &[Arg]) -> Outcome {
    let (id, mut entries_added, mut max_deleted_id) = (ids::exact(&args[2])?, None, StreamId::MIN);
    for option in args[3..].chunks(2) {
        match option {
            [name, value] if name.is("entriesadded") => {
                let added = u64::try_from(value.integer()?);
                entries_added = Some(added.map_err(|_| err!("entries_added must be positive"))?);
            }
            [name, value] if name.is("maxdeletedid") => max_deleted_id = ids::exact(value)?,
            _ => return Err(CommandError::SYNTAX),
        }
        if id < max_deleted_id {
            return Err(err!(
                "The ID specified in XSETID is smaller than the provided max_deleted_entry_id"
            ));
        }
    }
    let is_replay = cx.is_replay();
    let mut stream = cx.db.edit::<Stream>(args[1].key())?.ok_or(CommandError::NO_SUCH_KEY)?;
    let max_deleted_id = Some(max_deleted_id).filter(|&id| id != StreamId::MIN);
    stream.set_last_id(id, entries_added, max_deleted_id).map_err(|error| err!("{error}"))?;
    if args[3..].iter().map(|arg| arg.bytes).eq(delete::NONE_DELETED) {
        match is_replay {
            true => stream.clear_max_deleted_id(),
            false => cx.effects.propagate(&args[..3]),
        }
    }
    stream.changed(event("xsetid").quiet(), 1);
    cx.reply.ok();
    Ok(())
}
