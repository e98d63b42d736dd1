//! The list commands. Those that take items from an end, and may block for them, are in [`pop`].

mod pop;

use std::ops::ControlFlow;

use object::{End, Item, List};
use pop::{blmove, blmpop, blpop, brpop, brpoplpush, lmove, lmpop, lpop, rpop, rpoplpush};

use super::indexes::{resolve_index, resolve_range};
use crate::prelude::*;

#[rustfmt::skip]
pub(super) const COMMANDS: &[Row] = &[
    Row::new("lpush", -3, lpush)
        .flags(flags!(WRITE | DENYOOM | FAST)).acl(categories!(LIST))
        .keys(&[KeySpec::at(1, access!(RW | INSERT))])
        .docs("1.0.0", "key element...",
              "Adds items at the front of a list, which is created if need be."),
    Row::new("rpush", -3, rpush)
        .flags(flags!(WRITE | DENYOOM | FAST)).acl(categories!(LIST))
        .keys(&[KeySpec::at(1, access!(RW | INSERT))])
        .docs("1.0.0", "key element...",
              "Adds items at the back of a list, which is created if need be."),
    Row::new("lpushx", -3, lpushx)
        .flags(flags!(WRITE | DENYOOM | FAST)).acl(categories!(LIST))
        .keys(&[KeySpec::at(1, access!(RW | INSERT))])
        .docs("2.2.0", "key element...", "Adds items at the front of a list, only if it exists."),
    Row::new("rpushx", -3, rpushx)
        .flags(flags!(WRITE | DENYOOM | FAST)).acl(categories!(LIST))
        .keys(&[KeySpec::at(1, access!(RW | INSERT))])
        .docs("2.2.0", "key element...", "Adds items at the back of a list, only if it exists."),
    Row::new("linsert", 5, linsert)
        .flags(flags!(WRITE | DENYOOM)).acl(categories!(LIST))
        .keys(&[KeySpec::at(1, access!(RW | INSERT))])
        .docs("2.2.0", "key <BEFORE|AFTER> pivot element",
              "Puts an item next to the first one that equals a pivot."),
    Row::new("llen", 2, llen)
        .flags(flags!(READONLY | FAST)).acl(categories!(LIST)).keys(&[KeySpec::at(1, access!(RO))])
        .docs("1.0.0", "key", "Counts the items of a list."),
    Row::new("lindex", 3, lindex)
        .flags(flags!(READONLY)).acl(categories!(LIST))
        .keys(&[KeySpec::at(1, access!(RO | ACCESS))])
        .docs("1.0.0", "key index:int", "Reads the item at an index."),
    Row::new("lset", 4, lset)
        .flags(flags!(WRITE | DENYOOM)).acl(categories!(LIST))
        .keys(&[KeySpec::at(1, access!(RW | UPDATE))])
        .docs("1.0.0", "key index:int element", "Overwrites the item at an index."),
    Row::new("lpop", -2, lpop)
        .flags(flags!(WRITE | FAST)).acl(categories!(LIST))
        .keys(&[KeySpec::at(1, access!(RW | ACCESS | DELETE))])
        .docs("1.0.0", "key [count:int]", "Takes items from the front of a list."),
    Row::new("rpop", -2, rpop)
        .flags(flags!(WRITE | FAST)).acl(categories!(LIST))
        .keys(&[KeySpec::at(1, access!(RW | ACCESS | DELETE))])
        .docs("1.0.0", "key [count:int]", "Takes items from the back of a list."),
    Row::new("lrange", 4, lrange)
        .flags(flags!(READONLY)).acl(categories!(LIST))
        .keys(&[KeySpec::at(1, access!(RO | ACCESS))])
        .docs("1.0.0", "key start:int stop:int", "Reads the items between two indexes."),
    Row::new("ltrim", 4, ltrim)
        .flags(flags!(WRITE)).acl(categories!(LIST)).keys(&[KeySpec::at(1, access!(RW | DELETE))])
        .docs("1.0.0", "key start:int stop:int", "Keeps only the items between two indexes."),
    Row::new("lpos", -3, lpos)
        .flags(flags!(READONLY)).acl(categories!(LIST))
        .keys(&[KeySpec::at(1, access!(RO | ACCESS))])
        .docs("6.0.6", "key element [RANK rank:int] [COUNT num-matches:int] [MAXLEN len:int]",
              "Finds the indexes at which an item occurs."),
    Row::new("lrem", 4, lrem)
        .flags(flags!(WRITE)).acl(categories!(LIST)).keys(&[KeySpec::at(1, access!(RW | DELETE))])
        .docs("1.0.0", "key count:int element",
              "Removes occurrences of an item, starting at either end."),
    Row::new("lmove", 5, lmove)
        .flags(flags!(WRITE | DENYOOM)).acl(categories!(LIST))
        .keys(&[
            KeySpec::at(1, access!(RW | ACCESS | DELETE)),
            KeySpec::at(2, access!(RW | INSERT)),
        ])
        .docs("6.2.0", "source:key destination:key <LEFT|RIGHT> <LEFT|RIGHT>",
              "Moves one item from an end of a list to an end of another."),
    Row::new("rpoplpush", 3, rpoplpush)
        .flags(flags!(WRITE | DENYOOM)).acl(categories!(LIST))
        .keys(&[
            KeySpec::at(1, access!(RW | ACCESS | DELETE)),
            KeySpec::at(2, access!(RW | INSERT)),
        ])
        .docs("1.2.0", "source:key destination:key",
              "Moves the last item of a list to the front of another."),
    Row::new("lmpop", -4, lmpop)
        .flags(flags!(WRITE)).acl(categories!(LIST))
        .keys(&[KeySpec::at(1, access!(RW | ACCESS | DELETE)).counted()])
        .docs("7.0.0", "numkeys:int key... <LEFT|RIGHT> [COUNT count:int]",
              "Takes items from the first of several lists that exists."),
    Row::new("blpop", -3, blpop)
        .flags(flags!(WRITE | BLOCKING)).acl(categories!(LIST))
        .keys(&[KeySpec::at(1, access!(RW | ACCESS | DELETE)).range(-2, 1)])
        .docs("2.0.0", "key... timeout:double",
              "Takes the first item of one of several lists, waiting until there is one."),
    Row::new("brpop", -3, brpop)
        .flags(flags!(WRITE | BLOCKING)).acl(categories!(LIST))
        .keys(&[KeySpec::at(1, access!(RW | ACCESS | DELETE)).range(-2, 1)])
        .docs("2.0.0", "key... timeout:double",
              "Takes the last item of one of several lists, waiting until there is one."),
    Row::new("blmove", 6, blmove)
        .flags(flags!(WRITE | DENYOOM | BLOCKING)).acl(categories!(LIST))
        .keys(&[
            KeySpec::at(1, access!(RW | ACCESS | DELETE)),
            KeySpec::at(2, access!(RW | INSERT)),
        ])
        .docs("6.2.0", "source:key destination:key <LEFT|RIGHT> <LEFT|RIGHT> timeout:double",
              "Moves one item between lists, waiting until there is one."),
    Row::new("brpoplpush", 4, brpoplpush)
        .flags(flags!(WRITE | DENYOOM | BLOCKING)).acl(categories!(LIST))
        .keys(&[
            KeySpec::at(1, access!(RW | ACCESS | DELETE)),
            KeySpec::at(2, access!(RW | INSERT)),
        ])
        .docs("2.2.0", "source:key destination:key timeout:double",
              "Moves the last item of a list to the front of another, waiting until there is one."),
    Row::new("blmpop", -5, blmpop)
        .flags(flags!(WRITE | BLOCKING)).acl(categories!(LIST))
        .keys(&[KeySpec::at(2, access!(RW | ACCESS | DELETE)).counted()])
        .docs("7.0.0", "timeout:double numkeys:int key... <LEFT|RIGHT> [COUNT count:int]",
              "Takes items from one of several lists, waiting until there are some."),
];

const fn event(name: &'static str) -> Event {
    Event::new(Class::List, name)
}

fn push_event(end: End) -> Event {
    event(if end == End::Front { "lpush" } else { "rpush" })
}

fn lpush(cx: &mut Context, args: &[Arg]) -> Outcome {
    push(cx, args, End::Front)
}

fn rpush(cx: &mut Context, args: &[Arg]) -> Outcome {
    push(cx, args, End::Back)
}

fn lpushx(cx: &mut Context, args: &[Arg]) -> Outcome {
    push_if_present(cx, args, End::Front)
}

fn rpushx(cx: &mut Context, args: &[Arg]) -> Outcome {
    push_if_present(cx, args, End::Back)
}

#[inline]
fn push(cx: &mut Context, args: &[Arg], end: End) -> Outcome {
    let mut list = cx.db.edit_or_create::<List>(args[1].key())?;
    match &args[2..] {
        [item] => list.push(end, item, cx.limits),
        items => list.push_many(end, items.iter().map(|item| item.bytes), cx.limits),
    }
    list.changed(push_event(end), args.len() - 2);
    cx.reply.count(list.len());
    Ok(())
}

fn push_if_present(cx: &mut Context, args: &[Arg], end: End) -> Outcome {
    if cx.db.peek(args[1].key()).is_some() {
        return push(cx, args, end);
    }
    cx.reply.count(0);
    Ok(())
}

fn linsert(cx: &mut Context, args: &[Arg]) -> Outcome {
    let side = args[2]
        .one_of(&[("before", End::Front), ("after", End::Back)])
        .ok_or(CommandError::SYNTAX)?;
    let Some(mut list) = cx.db.edit::<List>(args[1].key())? else {
        cx.reply.count(0);
        return Ok(());
    };
    if list.insert_beside(&args[3], side, &args[4], cx.limits) {
        list.changed(event("linsert"), 1);
        cx.reply.count(list.len());
    } else {
        cx.reply.integer(-1);
    }
    Ok(())
}

fn llen(cx: &mut Context, args: &[Arg]) -> Outcome {
    cx.reply.count(cx.db.read::<List>(args[1].key())?.map_or(0, List::len));
    Ok(())
}

fn lindex(cx: &mut Context, args: &[Arg]) -> Outcome {
    // As in Redis, a missing key hides a bad index.
    if let Some(list) = cx.db.read::<List>(args[1].key())?
        && let Some(index) = resolve_index(args[2].integer()?, list.len())
        && list.get(index, |item| cx.reply.item(item)).is_some()
    {
        return Ok(());
    }
    cx.reply.null();
    Ok(())
}

fn lset(cx: &mut Context, args: &[Arg]) -> Outcome {
    let mut list = cx.db.edit::<List>(args[1].key())?.ok_or(CommandError::NO_SUCH_KEY)?;
    let index = resolve_index(args[2].integer()?, list.len());
    if !list.set(index.unwrap_or(usize::MAX), &args[3], cx.limits) {
        return Err(err!("index out of range"));
    }
    list.changed(event("lset"), 1);
    cx.reply.ok();
    Ok(())
}

fn lrange(cx: &mut Context, args: &[Arg]) -> Outcome {
    let (first, last) = (args[2].integer()?, args[3].integer()?);
    let list = cx.db.read::<List>(args[1].key())?;
    let range = resolve_range(first, last, list.map_or(0, List::len));
    cx.reply.array(range.len());
    if let Some(list) = list {
        list.walk(range, End::Front, |item| cx.reply.item(item));
    }
    Ok(())
}

fn ltrim(cx: &mut Context, args: &[Arg]) -> Outcome {
    let (first, last) = (args[2].integer()?, args[3].integer()?);
    if let Some(mut list) = cx.db.edit::<List>(args[1].key())? {
        let kept = resolve_range(first, last, list.len());
        let removed = list.len() - kept.len();
        list.trim(kept, cx.limits);
        list.changed(event("ltrim"), removed);
    }
    cx.reply.ok();
    Ok(())
}

fn lrem(cx: &mut Context, args: &[Arg]) -> Outcome {
    let (from, count_max) = match args[2].integer_in(-i64::MAX..=i64::MAX)? {
        0 => (End::Front, usize::MAX),
        count => direction_and_size(count),
    };
    let mut removed = 0;
    if let Some(mut list) = cx.db.edit::<List>(args[1].key())? {
        removed = list.remove(&args[3], from, count_max, cx.limits);
        if removed > 0 {
            list.changed(event("lrem"), removed);
        }
    }
    cx.reply.count(removed);
    Ok(())
}

/// A negative count or rank starts at the back.
fn direction_and_size(signed: i64) -> (End, usize) {
    let size = usize::try_from(signed.unsigned_abs()).unwrap_or(usize::MAX);
    (if signed < 0 { End::Back } else { End::Front }, size)
}

/// The options of `LPOS`. A count or a length of 0 is no limit.
struct Search {
    rank: i64,
    count: Option<usize>,
    length_max: usize,
}

impl Search {
    fn parse(options: &[Arg]) -> Outcome<Self> {
        let mut search = Self { rank: 1, count: None, length_max: 0 };
        for option in options.chunks(2) {
            match option {
                [name, rank] if name.is("rank") => {
                    search.rank = rank.integer_in(-i64::MAX..=i64::MAX)?
                }
                [name, count] if name.is("count") => {
                    search.count = Some(count.at_least(0, "COUNT can't be negative")?)
                }
                [name, length] if name.is("maxlen") => {
                    search.length_max = length.at_least(0, "MAXLEN can't be negative")?
                }
                _ => return Err(CommandError::SYNTAX),
            }
            if search.rank == 0 {
                return Err(CommandError::new(
                    "ERR RANK can't be zero: use 1 to start from the first match, 2 from the second ... \
                     or use negative to start from the end of the list",
                ));
            }
        }
        Ok(search)
    }

    fn run(&self, list: &List, wanted: Item<'_>) -> Vec<usize> {
        let ((from, rank), len) = (direction_and_size(self.rank), list.len());
        let searched = if self.length_max == 0 { len } else { len.min(self.length_max) };
        let range = if from == End::Front { 0..searched } else { len - searched..len };
        let (mut indexes, mut seen, mut matches) = (Vec::new(), 0, 0);
        let _ = list.try_walk(range, from, |item| {
            seen += 1;
            if item == wanted {
                matches += 1;
                if matches >= rank {
                    indexes.push(if from == End::Front { seen - 1 } else { len - seen });
                    if indexes.len() == self.count.unwrap_or(1) {
                        return ControlFlow::Break(());
                    }
                }
            }
            ControlFlow::Continue(())
        });
        indexes
    }
}

fn lpos(cx: &mut Context, args: &[Arg]) -> Outcome {
    let search = Search::parse(&args[3..])?;
    let list = cx.db.read::<List>(args[1].key())?;
    let indexes = list.map_or(Vec::new(), |list| search.run(list, Item::new(&args[2])));
    if search.count.is_some() {
        cx.reply.array(indexes.len());
    } else if indexes.is_empty() {
        cx.reply.null();
    }
    for index in indexes {
        cx.reply.count(index);
    }
    Ok(())
}
