//! The hash commands.

pub(super) mod deadlines;
mod options;

use db::{Database, Edit};
use object::number::LongDouble;
use object::{Hash, Item, Kind, LiveFields};
use resp::Reply;

use super::picks::Picks;
use super::scan::scan_found;
use crate::prelude::*;

#[rustfmt::skip]
pub(super) const COMMANDS: &[Row] = &[
    Row::new("hset", -4, hset)
        .flags(flags!(WRITE | DENYOOM | FAST)).acl(categories!(HASH))
        .keys(&[KeySpec::at(1, access!(RW | UPDATE))]).members(2, 2)
        .docs("2.0.0", "key <field value>...", "Sets fields of a hash, and counts the new ones."),
    Row::new("hmset", -4, hmset)
        .flags(flags!(WRITE | DENYOOM | FAST)).acl(categories!(HASH))
        .keys(&[KeySpec::at(1, access!(RW | UPDATE))]).members(2, 2)
        .docs("2.0.0", "key <field value>...", "Sets fields of a hash, and answers OK."),
    Row::new("hsetnx", 4, hsetnx)
        .flags(flags!(WRITE | DENYOOM | FAST)).acl(categories!(HASH))
        .keys(&[KeySpec::at(1, access!(RW | INSERT))]).members(2, 2)
        .docs("2.0.0", "key field value", "Sets a field, only if the hash lacks it."),
    Row::new("hincrby", 4, hincrby)
        .flags(flags!(WRITE | DENYOOM | FAST)).acl(categories!(HASH))
        .keys(&[KeySpec::at(1, access!(RW | ACCESS | UPDATE))]).members(2, 2)
        .docs("2.0.0", "key field increment:int", "Adds an integer to a field, which starts at 0."),
    Row::new("hincrbyfloat", 4, hincrbyfloat)
        .flags(flags!(WRITE | DENYOOM | FAST)).acl(categories!(HASH))
        .keys(&[KeySpec::at(1, access!(RW | ACCESS | UPDATE))]).members(2, 2)
        .docs("2.6.0", "key field increment:double",
              "Adds a floating-point number to a field, which starts at 0."),
    Row::new("hget", 3, hget)
        .flags(flags!(READONLY | FAST)).acl(categories!(HASH))
        .keys(&[KeySpec::at(1, access!(RO | ACCESS))]).members(2, 1)
        .docs("2.0.0", "key field", "Reads one field."),
    Row::new("hmget", -3, hmget)
        .flags(flags!(READONLY | FAST)).acl(categories!(HASH))
        .keys(&[KeySpec::at(1, access!(RO | ACCESS))]).members(2, 1)
        .docs("2.0.0", "key field...", "Reads several fields."),
    Row::new("hdel", -3, hdel)
        .flags(flags!(WRITE | FAST)).acl(categories!(HASH))
        .keys(&[KeySpec::at(1, access!(RW | DELETE))]).members(2, 1)
        .docs("2.0.0", "key field...", "Removes fields from a hash."),
    Row::new("hlen", 2, hlen)
        .flags(flags!(READONLY | FAST)).acl(categories!(HASH)).keys(&[KeySpec::at(1, access!(RO))])
        .docs("2.0.0", "key", "Counts the fields of a hash."),
    Row::new("hstrlen", 3, hstrlen)
        .flags(flags!(READONLY | FAST)).acl(categories!(HASH)).keys(&[KeySpec::at(1, access!(RO))])
        .members(2, 1)
        .docs("3.2.0", "key field", "Measures the value of a field, in bytes."),
    Row::new("hkeys", 2, hkeys)
        .flags(flags!(READONLY)).acl(categories!(HASH))
        .keys(&[KeySpec::at(1, access!(RO | ACCESS))]).tips("nondeterministic_output_order")
        .docs("2.0.0", "key", "Lists the fields of a hash."),
    Row::new("hvals", 2, hvals)
        .flags(flags!(READONLY)).acl(categories!(HASH))
        .keys(&[KeySpec::at(1, access!(RO | ACCESS))]).tips("nondeterministic_output_order")
        .docs("2.0.0", "key", "Lists the values of a hash."),
    Row::new("hgetall", 2, hgetall)
        .flags(flags!(READONLY)).acl(categories!(HASH))
        .keys(&[KeySpec::at(1, access!(RO | ACCESS))]).tips("nondeterministic_output_order")
        .docs("2.0.0", "key", "Reads a whole hash."),
    Row::new("hexists", 3, hexists)
        .flags(flags!(READONLY | FAST)).acl(categories!(HASH)).keys(&[KeySpec::at(1, access!(RO))])
        .members(2, 1)
        .docs("2.0.0", "key field", "Says whether a hash has a field."),
    Row::new("hscan", -3, hscan)
        .flags(flags!(READONLY)).acl(categories!(HASH))
        .keys(&[KeySpec::at(1, access!(RO | ACCESS))]).tips("nondeterministic_output")
        .docs("2.8.0", "key cursor:int [MATCH pattern] [COUNT count:int] [NOVALUES]",
              "Walks through a hash a few fields at a time."),
    Row::new("hrandfield", -2, hrandfield)
        .flags(flags!(READONLY)).acl(categories!(HASH))
        .keys(&[KeySpec::at(1, access!(RO | ACCESS))]).tips("nondeterministic_output")
        .docs("6.2.0", "key [count:int [WITHVALUES]]", "Picks fields at random."),
];

const fn event(name: &'static str) -> Event {
    Event::new(Class::Hash, name)
}

/// Opens the hash at `key`, if there is one, to change `fields`. None of them has expired then.
#[inline]
fn edit_fields<'a>(
    db: &'a mut Database<'_>,
    key: &Arg<'a>,
    fields: &[Arg],
) -> Outcome<Option<Edit<'a, Hash>>> {
    db.expire_fields(key.key(), fields.iter().map(|field| field.bytes));
    Ok(db.edit(key.key())?)
}

/// The same for a hash that may be new, and fields that are each followed by a value.
#[inline]
fn edit_or_create_fields<'a>(
    db: &'a mut Database<'_>,
    key: &Arg<'a>,
    pairs: &[Arg],
) -> Outcome<Edit<'a, Hash>> {
    db.expire_fields(key.key(), pairs.iter().step_by(2).map(|field| field.bytes));
    Ok(db.edit_or_create(key.key())?)
}

fn hset(cx: &mut Context, args: &[Arg]) -> Outcome {
    let added = set_fields(cx, args)?;
    cx.reply.count(added);
    Ok(())
}

fn hmset(cx: &mut Context, args: &[Arg]) -> Outcome {
    set_fields(cx, args)?;
    cx.reply.ok();
    Ok(())
}

/// Returns how many of the fields are new.
#[inline]
fn set_fields(cx: &mut Context, args: &[Arg]) -> Outcome<usize> {
    let (pairs, []) = args[2..].as_chunks::<2>() else {
        return Err(CommandError::wrong_arity(cx.command.name));
    };
    let mut hash = edit_or_create_fields(&mut cx.db, &args[1], &args[2..])?;
    let added =
        hash.insert_many(pairs.iter().map(|[field, value]| (field.bytes, value.bytes)), cx.limits);
    hash.changed_fields(event("hset"), pairs.len(), pairs.iter().map(|[field, _]| field.bytes));
    Ok(added)
}

fn hsetnx(cx: &mut Context, args: &[Arg]) -> Outcome {
    let mut hash = edit_or_create_fields(&mut cx.db, &args[1], &args[2..])?;
    let is_new = hash.get(&args[2]).is_none();
    if is_new {
        hash.insert(&args[2], &args[3], cx.limits);
        hash.changed_fields(event("hset"), 1, [args[2].bytes]);
    }
    cx.reply.count(is_new.into());
    Ok(())
}

fn hincrby(cx: &mut Context, args: &[Arg]) -> Outcome {
    let increment = args[3].integer()?;
    let mut hash = edit_or_create_fields(&mut cx.db, &args[1], &args[2..])?;
    let old = hash.get(&args[2]).map_or(Some(0), Item::to_int);
    let old = old.ok_or_else(|| err!("hash value is not an integer"))?;
    let new = old.checked_add(increment).ok_or(CommandError::OVERFLOW)?;
    hash.insert_keeping_deadline(&args[2], &Item::Int(new).text(), cx.limits);
    hash.changed_fields(event("hincrby"), 1, [args[2].bytes]);
    cx.reply.integer(new);
    Ok(())
}

fn hincrbyfloat(cx: &mut Context, args: &[Arg]) -> Outcome {
    let increment = LongDouble::parse(&args[3]).ok_or(CommandError::NOT_A_FLOAT)?;
    if !increment.is_finite() {
        return Err(err!("value is NaN or Infinity"));
    }
    let mut hash = edit_or_create_fields(&mut cx.db, &args[1], &args[2..])?;
    let old = LongDouble::parse(&hash.get(&args[2]).unwrap_or(Item::Int(0)).text());
    let new = old.ok_or_else(|| err!("hash value is not a float"))? + increment;
    if !new.is_finite() {
        return Err(err!("increment would produce NaN or Infinity"));
    }
    let new = new.to_string().into_bytes();
    hash.insert_keeping_deadline(&args[2], &new, cx.limits);
    hash.changed_fields(event("hincrbyfloat"), 1, [args[2].bytes]);
    // The result is propagated, because another machine might round differently.
    if cx.effects.are_wanted() {
        let deadline = hash.deadline_ms(&args[2]).map_or(Deadline::Clear, Deadline::At);
        deadlines::propagate_set(&mut cx.effects, &args[1], &[&args[2], &new], deadline);
    }
    cx.reply.bulk(new);
    Ok(())
}

fn hdel(cx: &mut Context, args: &[Arg]) -> Outcome {
    let mut removed = 0;
    if let Some(mut hash) = edit_fields(&mut cx.db, &args[1], &args[2..])? {
        let (mut names, keeps_names) = (Vec::new(), hash.records_fields());
        for field in &args[2..] {
            if hash.remove(field) {
                removed += 1;
                if keeps_names {
                    names.push(field.bytes);
                }
            }
        }
        if removed > 0 {
            hash.changed_fields(event("hdel"), removed, names);
        }
    }
    cx.reply.count(removed);
    Ok(())
}

/// The value that `key field` names.
#[inline]
fn read_field<'a>(db: &'a Database<'_>, args: &[Arg]) -> Outcome<Option<Item<'a>>> {
    Ok(db.read_fields(args[1].key())?.and_then(|hash| hash.get(&args[2])))
}

fn hget(cx: &mut Context, args: &[Arg]) -> Outcome {
    cx.reply.optional_item(read_field(&cx.db, args)?);
    Ok(())
}

fn hexists(cx: &mut Context, args: &[Arg]) -> Outcome {
    cx.reply.count(read_field(&cx.db, args)?.is_some().into());
    Ok(())
}

fn hstrlen(cx: &mut Context, args: &[Arg]) -> Outcome {
    cx.reply.count(read_field(&cx.db, args)?.map_or(0, Item::text_len));
    Ok(())
}

fn hmget(cx: &mut Context, args: &[Arg]) -> Outcome {
    let hash = cx.db.read_fields(args[1].key())?;
    cx.reply.array(args.len() - 2);
    let mut repeats =
        Repeats::watch(cx.reply, || has_duplicates(args[2..].iter().map(|it| it.bytes)));
    for field in &args[2..] {
        cx.reply.optional_item(hash.and_then(|hash| hash.get(field)));
        if repeats.must_stop(cx.reply, &mut cx.effects)? {
            break;
        }
    }
    Ok(())
}

fn hlen(cx: &mut Context, args: &[Arg]) -> Outcome {
    cx.reply.count(cx.db.read_fields(args[1].key())?.map_or(0, LiveFields::len));
    Ok(())
}

fn hkeys(cx: &mut Context, args: &[Arg]) -> Outcome {
    reply_with_all(cx, args, Reply::array, |reply, field, _| reply.item(field))
}

fn hvals(cx: &mut Context, args: &[Arg]) -> Outcome {
    reply_with_all(cx, args, Reply::array, |reply, _, value| reply.item(value))
}

fn hgetall(cx: &mut Context, args: &[Arg]) -> Outcome {
    reply_with_all(cx, args, Reply::map, |reply, field, value| {
        reply.item(field);
        reply.item(value);
    })
}

#[inline]
fn reply_with_all(
    cx: &mut Context,
    args: &[Arg],
    header: impl FnOnce(&mut Reply, usize),
    element: impl Fn(&mut Reply, Item<'_>, Item<'_>),
) -> Outcome {
    let hash = cx.db.read_fields(args[1].key())?;
    header(cx.reply, hash.map_or(0, LiveFields::len));
    if let Some(hash) = hash {
        hash.iter().for_each(|(field, value)| element(cx.reply, field, value));
    }
    Ok(())
}

fn hscan(cx: &mut Context, args: &[Arg]) -> Outcome {
    let read = || cx.db.read_fields(args[1].key());
    scan_found(cx.reply, args, Kind::Hash, read, |hash, cursor, page| {
        hash.scan(cursor, |field, value| {
            if page.offer(&field.text()) && page.has_values {
                page.value(&value.text());
            }
        })
    })
}

fn hrandfield(cx: &mut Context, args: &[Arg]) -> Outcome {
    let Some(count) = args.get(2) else {
        let pick = cx.db.read_fields(args[1].key())?.and_then(|hash| hash.random(below(cx.rng)));
        cx.reply.optional_item(pick.map(|(field, _)| field));
        return Ok(());
    };
    let picks = Picks::parse(count, &args[3..], "withvalues")?;
    let Some(hash) = cx.db.read_fields(args[1].key())? else {
        cx.reply.array(0);
        return Ok(());
    };
    let picked: &mut dyn Iterator<Item = _> = match picks.may_repeat {
        true => &mut hash.random_repeated(below(cx.rng)),
        false => &mut hash.random_distinct(picks.count, below(cx.rng)).into_iter(),
    };
    picks.reply(cx.reply, &mut cx.effects, hash.len(), picked, Reply::item)
}
