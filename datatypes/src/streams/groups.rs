//! `XGROUP`, `XACK` and `XPENDING`.

use db::{Database, Edit};
use object::Stream;
use object::stream::{Group, Pending, StreamId};
use resp::Reply;

use super::{
    BOOKKEEPING, NEW_CONSUMER, event, idle_ms, ids, no_group, no_key_or_group, write_array,
};
use crate::Effects;
use crate::prelude::*;

const NO_STREAM: CommandError = CommandError::new(
    "ERR The XGROUP subcommand requires the key to exist. Note that for CREATE you may want to use \
     the MKSTREAM option to create an empty stream automatically.",
);

/// The stream of an `XGROUP` subcommand.
fn open<'a>(db: &'a mut Database, args: &[Arg<'a>]) -> Outcome<Edit<'a, Stream>> {
    db.edit::<Stream>(args[2].key())?.ok_or(NO_STREAM)
}

/// The options of `XGROUP CREATE` and `XGROUP SETID`.
struct Options {
    entries_read: Option<u64>,
    makes_stream: bool,
}

impl Options {
    /// A group cannot have read more entries than `stream` has had. A count that is replayed stands,
    /// since it may come from a group that had read them before `XSETID` lowered that number.
    fn limit_to(&mut self, stream: &Stream, is_replay: bool, effects: &mut Effects, args: &[Arg]) {
        if is_replay || self.entries_read.is_none_or(|read| read <= stream.entries_added()) {
            return;
        }
        self.entries_read = Some(stream.entries_added());
        let read = stream.entries_added().to_string();
        let mut effect =
            [&args[..5], &[Arg::new(b"ENTRIESREAD"), Arg::new(read.as_bytes())]].concat();
        if self.makes_stream {
            effect.push(Arg::new(b"MKSTREAM"));
        }
        effects.propagate(&effect);
    }
}

fn parse_options(cx: &Context, args: &[Arg], takes_mkstream: bool) -> Outcome<Options> {
    let (mut entries_read, mut makes_stream, mut words) = (None, false, &args[5..]);
    while let Some(word) = words.split_off_first() {
        if word.is("mkstream") && takes_mkstream {
            makes_stream = true;
            continue;
        }
        let value = words.split_off_first().filter(|_| word.is("entriesread"));
        entries_read = match value.ok_or_else(|| CommandError::bad_subcommand(args))?.integer()? {
            // An AOF may hold a count that had overflowed.
            read @ ..-1 if cx.is_replay() => Some(read as u64),
            ..-1 => return Err(err!("value for ENTRIESREAD must be positive or -1")),
            read => read.try_into().ok(),
        };
    }
    Ok(Options { entries_read, makes_stream })
}

pub(super) fn create(cx: &mut Context, args: &[Arg]) -> Outcome {
    let (mut options, is_replay) = (parse_options(cx, args, true)?, cx.is_replay());
    let is_new_key = cx.db.peek_as::<Stream>(args[2].key())?.is_none();
    if is_new_key && !options.makes_stream {
        return Err(NO_STREAM);
    }
    if args.len() > 8 {
        return Err(CommandError::bad_subcommand(args));
    }
    let mut stream = cx.db.edit_or_create::<Stream>(args[2].key())?;
    let id = if args[4].bytes == b"$" { stream.last_id() } else { ids::exact(&args[4])? };
    if stream.group(&args[3]).is_some() {
        return Err(CommandError::new("BUSYGROUP Consumer Group name already exists"));
    }
    options.limit_to(&stream, is_replay, &mut cx.effects, args);
    stream.insert_group(&args[3], Group::new(id, options.entries_read));
    stream.inherit_window(cx.limits);
    let created = event("xgroup-create");
    stream.changed(if is_new_key { created } else { created.quiet() }, 1);
    cx.reply.ok();
    Ok(())
}

pub(super) fn set_id(cx: &mut Context, args: &[Arg]) -> Outcome {
    let (mut options, is_replay) = (parse_options(cx, args, false)?, cx.is_replay());
    let mut stream = open(&mut cx.db, args)?;
    stream.group(&args[3]).ok_or_else(|| no_group(&args[2], &args[3]))?;
    if args.len() > 7 {
        return Err(CommandError::bad_subcommand(args));
    }
    let id = if args[4].bytes == b"$" { stream.last_id() } else { ids::or_extreme(&args[4], 0)? };
    options.limit_to(&stream, is_replay, &mut cx.effects, args);
    stream.group_mut(&args[3]).expect("it was just found").seek(id, options.entries_read);
    stream.changed(event("xgroup-setid").quiet(), 1);
    cx.reply.ok();
    Ok(())
}

pub(super) fn destroy(cx: &mut Context, args: &[Arg]) -> Outcome {
    let mut stream = open(&mut cx.db, args)?;
    let was_there = stream.remove_group(&args[3]).is_some();
    if was_there {
        stream.changed(event("xgroup-destroy").quiet(), 1);
    }
    cx.reply.count(was_there.into());
    Ok(())
}

pub(super) fn create_consumer(cx: &mut Context, args: &[Arg]) -> Outcome {
    let now_ms = cx.now_ms();
    let mut stream = open(&mut cx.db, args)?;
    let mut group = stream.group_mut(&args[3]).ok_or_else(|| no_group(&args[2], &args[3]))?;
    let is_new = group.consumer(&args[4]).is_none() && group.touch_consumer(&args[4], now_ms);
    if is_new {
        stream.changed(NEW_CONSUMER, 1);
    }
    cx.reply.count(is_new.into());
    Ok(())
}

pub(super) fn delete_consumer(cx: &mut Context, args: &[Arg]) -> Outcome {
    let mut stream = open(&mut cx.db, args)?;
    let mut group = stream.group_mut(&args[3]).ok_or_else(|| no_group(&args[2], &args[3]))?;
    let pending = group.remove_consumer(&args[4]);
    if pending.is_some() {
        stream.changed(event("xgroup-delconsumer").quiet(), 1);
    }
    cx.reply.count(pending.unwrap_or(0));
    Ok(())
}

pub(super) fn xack(cx: &mut Context, args: &[Arg]) -> Outcome {
    let mut acknowledged = 0;
    if let Some(mut stream) = cx.db.edit::<Stream>(args[1].key())?
        && let Some(mut group) = stream.group_mut(&args[2])
    {
        acknowledged =
            ids::all_exact(&args[3..])?.into_iter().filter(|&id| group.acknowledge(id)).count();
        if acknowledged > 0 {
            stream.changed(BOOKKEEPING, acknowledged);
        }
    }
    cx.reply.count(acknowledged);
    Ok(())
}

/// The pending entries that the long form of `XPENDING` asks for.
struct Selection<'a> {
    min_idle_ms: i64,
    start: StreamId,
    end: StreamId,
    count: usize,
    consumer: Option<&'a Arg<'a>>,
}

impl<'a> Selection<'a> {
    /// Parses `[IDLE ms] start end count [consumer]`.
    fn parse(words: &'a [Arg<'a>]) -> Outcome<Self> {
        let (min_idle_ms, words) = match words {
            _ if !(3..=6).contains(&words.len()) => return Err(CommandError::SYNTAX),
            [name, idle, rest @ ..] if name.is("idle") => (idle.integer()?, rest),
            _ => (0, words),
        };
        let [start, end, count, rest @ ..] = words else { return Err(CommandError::SYNTAX) };
        let count = count.integer()?.try_into().unwrap_or(0);
        let (start, end) = (ids::range_start(start)?, ids::range_end(end)?);
        Ok(Self { min_idle_ms, start, end, count, consumer: rest.first() })
    }

    fn write(&self, reply: &mut Reply, group: &Group, now_ms: i64) {
        let from_start: &mut dyn Iterator<Item = (StreamId, &Pending)> = match self.consumer {
            None => &mut group.pending_from(self.start),
            Some(name) => &mut (group.consumer(name).into_iter())
                .flat_map(|consumer| consumer.pending_ids_from(self.start))
                .filter_map(|id| Some((id, group.pending_entry(id)?))),
        };
        let selected = from_start
            .take_while(|(id, _)| *id <= self.end)
            .filter(|(_, pending)| pending.is_idle_for(self.min_idle_ms, now_ms));
        write_array(reply, selected.take(self.count), |reply, (id, pending)| {
            reply.array(4);
            reply.bulk(id.text());
            reply.bulk(pending.consumer());
            reply.integer(if pending.is_released() { -1 } else { idle_ms(pending, now_ms) });
            reply.integer(pending.delivery_count() as i64);
        });
    }
}

fn write_summary(reply: &mut Reply, group: &Group) {
    reply.array(4);
    reply.count(group.pending().len());
    let (Some((first, _)), Some((last, _))) = (group.pending().next(), group.pending().next_back())
    else {
        reply.null();
        reply.null();
        return reply.null_array();
    };
    reply.bulk(first.text());
    reply.bulk(last.text());
    let busy = group.consumers().filter(|consumer| consumer.pending_ids().len() > 0);
    write_array(reply, busy, |reply, consumer| {
        reply.array(2);
        reply.bulk(consumer.name());
        reply.bulk_integer(consumer.pending_ids().len() as i64);
    });
}

pub(super) fn xpending(cx: &mut Context, args: &[Arg]) -> Outcome {
    let selection = (args.len() > 3).then(|| Selection::parse(&args[3..])).transpose()?;
    let group = cx.db.read::<Stream>(args[1].key())?.and_then(|stream| stream.group(&args[2]));
    let group = group.ok_or_else(|| no_key_or_group(&args[1], &args[2], ""))?;
    match selection {
        Some(selection) => selection.write(cx.reply, group, cx.db.now_ms()),
        None => write_summary(cx.reply, group),
    }
    Ok(())
}
