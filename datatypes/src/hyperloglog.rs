//! The HyperLogLog commands. A counter is a string, so each of them checks what it finds.

use db::{Database, Edit};
use object::hyperloglog::{HyperLogLog, Registers, self_test};
use object::{StrRef, Text};
use sds::Sds;

use crate::prelude::*;

#[rustfmt::skip]
pub(super) const COMMANDS: &[Row] = &[
    Row::new("pfadd", -2, pfadd)
        .flags(flags!(WRITE | DENYOOM | FAST)).acl(categories!(HYPERLOGLOG))
        .keys(&[KeySpec::at(1, access!(RW | INSERT))])
        .docs("2.8.9", "key [element...]",
              "Shows elements to a HyperLogLog, and says whether its count may have changed."),
    Row::new("pfcount", -2, pfcount)
        .flags(flags!(READONLY | MAY_REPLICATE)).acl(categories!(HYPERLOGLOG))
        .keys(&[KeySpec::at(1, access!(RW | ACCESS)).range(-1, 1)])
        .docs("2.8.9", "key...",
              "Estimates how many distinct elements some HyperLogLogs have seen."),
    Row::new("pfmerge", -2, pfmerge)
        .flags(flags!(WRITE | DENYOOM)).acl(categories!(HYPERLOGLOG))
        .keys(&[
            KeySpec::at(1, access!(RW | ACCESS | INSERT)),
            KeySpec::at(2, access!(RO | ACCESS)).range(-1, 1),
        ])
        .docs("2.8.9", "destkey:key [sourcekey:key...]",
              "Makes a HyperLogLog count the elements of others too."),
    Row::new("pfdebug", 3, pfdebug)
        .flags(flags!(WRITE | DENYOOM | ADMIN)).acl(categories!(HYPERLOGLOG))
        .keys(&[KeySpec::at(2, access!(RW | ACCESS))])
        .docs("2.8.9", "subcommand key", "Shows or converts the encoding of a HyperLogLog."),
    Row::new("pfselftest", 1, pfselftest)
        .flags(flags!(ADMIN)).acl(categories!(HYPERLOGLOG))
        .docs("2.8.9", "", "Checks the encodings and the accuracy of HyperLogLogs."),
];

const PFADD: Event = Event::new(Class::String, "pfadd");

fn view(string: Option<StrRef<'_>>) -> Outcome<Option<HyperLogLog<Text<'_>>>> {
    Ok(string.map(|string| HyperLogLog::open(string.text())).transpose()?)
}

/// The string of the counter at `key`, and whether it had to be created.
fn edit<'a>(db: &'a mut Database, key: &Arg<'a>) -> Outcome<(Edit<'a, Sds>, bool)> {
    let is_new = view(db.peek_string(key.key())?)?.is_none();
    let mut string = db.edit_string(key.key())?;
    if is_new {
        HyperLogLog::create(string.bytes_mut()).forget_count();
    }
    Ok((string, is_new))
}

/// The union of the counters at `keys`, and whether any of them is dense.
fn union(db: &Database, keys: &[Arg]) -> Outcome<(Registers, bool)> {
    let (mut registers, mut has_dense) = (Registers::default(), false);
    for key in keys {
        if let Some(counter) = view(db.read_string(key.key())?)? {
            registers.merge(&counter)?;
            has_dense |= counter.is_dense();
        }
    }
    Ok((registers, has_dense))
}

fn pfadd(cx: &mut Context, args: &[Arg]) -> Outcome {
    let (mut string, is_new) = edit(&mut cx.db, &args[1])?;
    let (mut counter, mut changes) = (HyperLogLog::open(string.bytes_mut())?, usize::from(is_new));
    let outcome = args[2..].iter().try_for_each(|element| {
        counter.add(element, cx.limits).map(|is_raised| changes += usize::from(is_raised))
    });
    // Damage may show only after some registers have changed, and those must be recorded.
    if changes > 0 {
        string.changed(if outcome.is_ok() { PFADD } else { Event::UNPUBLISHED }, changes);
    }
    cx.reply.count((changes > 0).into());
    Ok(outcome?)
}

fn pfcount(cx: &mut Context, args: &[Arg]) -> Outcome {
    let count = match args {
        [_, key] => count_and_cache(&mut cx.db, key)?,
        _ => union(&cx.db, &args[1..])?.0.count(),
    };
    cx.reply.integer(count as i64);
    Ok(())
}

/// The cached count is part of the string, so caching it is a write that replicas must repeat.
fn count_and_cache(db: &mut Database, key: &Arg) -> Outcome<u64> {
    let cached =
        view(db.read_string(key.key())?)?.map_or(Some(0), |counter| counter.cached_count());
    if let Some(count) = cached {
        return Ok(count);
    }
    let mut string = db.edit_string(key.key())?;
    let count = HyperLogLog::open(string.bytes_mut())?.count()?;
    string.changed(Event::UNPUBLISHED, 1);
    Ok(count)
}

fn pfmerge(cx: &mut Context, args: &[Arg]) -> Outcome {
    let (registers, has_dense) = union(&cx.db, &args[1..])?;
    let (mut string, _) = edit(&mut cx.db, &args[1])?;
    let mut counter = HyperLogLog::open(string.bytes_mut())?;
    match has_dense {
        true => counter.assign(&registers),
        false => counter.merge(&registers, cx.limits)?,
    }
    string.changed(PFADD, 1);
    cx.reply.ok();
    Ok(())
}

fn pfdebug(cx: &mut Context, args: &[Arg]) -> Outcome {
    let (action, key) = (&args[1], &args[2]);
    let counter = view(cx.db.peek_string(key.key())?)?;
    let counter = counter.ok_or_else(|| err!("The specified key does not exist"))?;
    if action.is("encoding") {
        cx.reply.simple(if counter.is_dense() { "dense" } else { "sparse" });
    } else if action.is("decode") {
        let runs = counter.runs().ok_or_else(|| err!("HLL encoding is not sparse"))?;
        let words = runs.map(|run| match (run.value, run.size) {
            (0, 1) => format!("z:{}", run.len),
            (0, _) => format!("Z:{}", run.len),
            (value, _) => format!("v:{value},{}", run.len),
        });
        cx.reply.bulk(words.collect::<Vec<_>>().join(" "));
    } else if action.is("getreg") {
        let values = counter.registers()?.values();
        make_dense(&mut cx.db, key)?;
        cx.reply.array(values.len());
        for value in values {
            cx.reply.integer(value.into());
        }
    } else if action.is("todense") {
        cx.reply.count(make_dense(&mut cx.db, key)?.into());
    } else {
        return Err(err!("Unknown PFDEBUG subcommand '{action}'"));
    }
    Ok(())
}

fn make_dense(db: &mut Database, key: &Arg) -> Outcome<bool> {
    let mut string = db.edit_string(key.key())?;
    let is_converted = HyperLogLog::open(string.bytes_mut())?.make_dense()?;
    if is_converted {
        string.changed(Event::UNPUBLISHED, 1);
    }
    Ok(is_converted)
}

fn pfselftest(cx: &mut Context, _: &[Arg]) -> Outcome {
    self_test(below(cx.rng), cx.limits)
        .map_err(|problem| CommandError::from_text(format!("TESTFAILED {problem}")))?;
    cx.reply.ok();
    Ok(())
}
