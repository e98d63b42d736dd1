//! The array commands that go by index. Those that insert at the array's own cursor are in
//! [`insert`], `ARGREP` is in [`grep`] and `AROP` in [`aggregate`].

mod aggregate;
mod grep;
mod insert;
mod posix;

use aggregate::arop;
use grep::argrep;
use insert::{arinsert, arlastitems, arnext, arring, arseek};
use object::Array;
use resp::Reply;

use crate::prelude::*;

const READS: &[KeySpec] = &[KeySpec::at(1, access!(RO | ACCESS))];
const UPDATES: &[KeySpec] = &[KeySpec::at(1, access!(RW | UPDATE))];
const DELETES: &[KeySpec] = &[KeySpec::at(1, access!(RW | DELETE))];

#[rustfmt::skip]
pub(super) const COMMANDS: &[Row] = &[
    Row::new("arset", -4, arset)
        .flags(flags!(WRITE | DENYOOM | FAST)).acl(categories!(ARRAY)).keys(UPDATES)
        .docs("8.8.0", "key index:int value...",
              "Writes elements from an index on, and counts the holes that it fills."),
    Row::new("armset", -4, armset)
        .flags(flags!(WRITE | DENYOOM | FAST)).acl(categories!(ARRAY)).keys(UPDATES)
        .docs("8.8.0", "key <index:int value>...",
              "Writes elements, each at its own index, and counts the holes that it fills."),
    Row::new("arget", 3, arget)
        .flags(flags!(READONLY | FAST)).acl(categories!(ARRAY)).keys(READS)
        .docs("8.8.0", "key index:int", "Reads the element at an index."),
    Row::new("armget", -3, armget)
        .flags(flags!(READONLY | FAST)).acl(categories!(ARRAY)).keys(READS)
        .docs("8.8.0", "key index:int...", "Reads the elements at several indexes."),
    Row::new("argetrange", 4, argetrange)
        .flags(flags!(READONLY)).acl(categories!(ARRAY)).keys(READS)
        .docs("8.8.0", "key start:int end:int",
              "Reads from one index to another, with a null for each hole."),
    Row::new("arscan", -4, arscan)
        .flags(flags!(READONLY)).acl(categories!(ARRAY)).keys(READS)
        .docs("8.8.0", "key start:int end:int [LIMIT limit:int]",
              "Lists the elements from one index to another, each with its index."),
    Row::new("argrep", -6, argrep)
        .flags(flags!(READONLY)).acl(categories!(ARRAY)).keys(READS)
        .docs("8.8.0",
              "key start end <EXACT string|MATCH string|GLOB pattern|RE regex>... [AND|OR] \
               [LIMIT limit:int] [WITHVALUES] [NOCASE]",
              "Finds the indexes of the elements that equal, contain or match something."),
    Row::new("arop", -5, arop)
        .flags(flags!(READONLY)).acl(categories!(ARRAY)).keys(READS)
        .docs("8.8.0", "key start:int end:int <SUM|MIN|MAX|AND|OR|XOR|MATCH value|USED>",
              "Reduces the elements between two indexes to one number."),
    Row::new("ardel", -3, ardel)
        .flags(flags!(WRITE | FAST)).acl(categories!(ARRAY)).keys(DELETES)
        .docs("8.8.0", "key index:int...", "Removes the elements at some indexes."),
    Row::new("ardelrange", -4, ardelrange)
        .flags(flags!(WRITE)).acl(categories!(ARRAY)).keys(DELETES)
        .docs("8.8.0", "key <start:int end:int>...",
              "Removes the elements between each pair of indexes."),
    Row::new("arlen", 2, arlen)
        .flags(flags!(READONLY | FAST)).acl(categories!(ARRAY)).keys(READS)
        .docs("8.8.0", "key", "Gives one more than the highest index that has an element."),
    Row::new("arcount", 2, arcount)
        .flags(flags!(READONLY | FAST)).acl(categories!(ARRAY)).keys(READS)
        .docs("8.8.0", "key", "Counts the elements of an array."),
    Row::new("arinfo", -2, arinfo)
        .flags(flags!(READONLY)).acl(categories!(ARRAY)).keys(READS)
        .docs("8.8.0", "key [FULL]", "Describes an array and its slices."),
    Row::new("arinsert", -3, arinsert)
        .flags(flags!(WRITE | DENYOOM | FAST)).acl(categories!(ARRAY)).keys(UPDATES)
        .docs("8.8.0", "key value...", "Writes elements at the array's cursor, which moves on."),
    Row::new("arring", -4, arring)
        .flags(flags!(WRITE | DENYOOM)).acl(categories!(ARRAY)).keys(UPDATES)
        .docs("8.8.0", "key size:int value...",
              "Writes elements at the cursor, which goes round in a ring of some size."),
    Row::new("arnext", 2, arnext)
        .flags(flags!(READONLY | FAST)).acl(categories!(ARRAY)).keys(READS)
        .docs("8.8.0", "key", "Tells where the cursor of an array is."),
    Row::new("arseek", 3, arseek)
        .flags(flags!(WRITE | FAST)).acl(categories!(ARRAY)).keys(UPDATES)
        .docs("8.8.0", "key index:int", "Moves the cursor of an array."),
    Row::new("arlastitems", -3, arlastitems)
        .flags(flags!(READONLY)).acl(categories!(ARRAY)).keys(READS)
        .docs("8.8.0", "key count:int [REV]", "Reads what lies just before the cursor."),
];

/// `ARGETRANGE` answers for holes too, so the data does not bound its reply.
const RANGE_LEN_MAX: u64 = 1_000_000;

const BAD_INDEX: CommandError = CommandError::new("ERR invalid array index");

const fn event(name: &'static str) -> Event {
    Event::new(Class::Array, name)
}

/// Redis refuses a negative integer, and hands anything else to C's `strtoull`. We take all that it
/// takes, since a primary passes an index on as it came.
fn parse_unsigned(arg: &Arg) -> Option<u64> {
    if let Some(integer) = arg.to_integer() {
        return integer.try_into().ok();
    }
    let text = str::from_utf8(arg.split(|&byte| byte == 0).next()?).ok()?;
    let text = text.trim_start_matches([' ', '\t', '\n', '\x0b', '\x0c', '\r']);
    match text.strip_prefix('-') {
        Some(digits) if !digits.starts_with('+') => digits.parse().ok().map(u64::wrapping_neg),
        _ => text.parse().ok(),
    }
}

fn parse_index(arg: &Arg) -> Outcome<u64> {
    parse_unsigned(arg).filter(|&index| index <= Array::INDEX_MAX).ok_or(BAD_INDEX)
}

/// Lets a command fail before it has changed or answered anything.
fn check_indexes<'a>(args: impl IntoIterator<Item = &'a Arg<'a>>) -> Outcome {
    args.into_iter().try_for_each(|arg| parse_index(arg).map(drop))
}

fn parse_limit(arg: &Arg) -> Outcome<usize> {
    match arg.integer()? {
        ..=0 => Err(err!("LIMIT must be positive")),
        limit => Ok(limit.try_into().unwrap_or(usize::MAX)),
    }
}

/// The index of the last of `count` elements that start at `first`, if there is such an index.
fn last_index(first: u64, count: usize) -> Option<u64> {
    Some(first.checked_add(count as u64)? - 1)
}

/// An integer of the protocol has a sign, so a higher index is sent as its digits.
fn reply_index(reply: &mut Reply, index: u64) {
    match i64::try_from(index) {
        Ok(index) => reply.integer(index),
        Err(_) => reply.big_number(itoa::Buffer::new().format(index).as_bytes()),
    }
}

fn reply_element(reply: &mut Reply, element: Option<&[u8]>) {
    match element {
        Some(element) => reply.bulk(element),
        None => reply.null(),
    }
}

/// [`Array::scan`] of a key that may not exist.
fn scan(array: Option<&Array>, from: u64, to: u64) -> impl Iterator<Item = (u64, &[u8])> {
    array.into_iter().flat_map(move |array| array.scan(from, to))
}

/// Writes an element or a null for each index from `from` to `to`, without a header.
fn reply_positions(reply: &mut Reply, array: Option<&Array>, from: u64, to: u64) {
    let mut elements = scan(array, from, to).peekable();
    for distance in 0..=from.abs_diff(to) {
        let found = elements.next_if(|(index, _)| index.abs_diff(from) == distance);
        reply_element(reply, found.map(|(_, element)| element));
    }
}

/// Answers with the index of each element, or with pairs of both.
fn reply_found<'a>(
    reply: &mut Reply,
    elements: impl Iterator<Item = (u64, &'a [u8])>,
    with_values: bool,
) {
    let (mark, mut count) = (reply.mark(), 0);
    for (index, element) in elements {
        count += 1;
        if with_values {
            reply.array(2);
            reply_index(reply, index);
            reply.bulk(element);
        } else {
            reply_index(reply, index);
        }
    }
    reply.insert_at(mark, |reply| reply.array(count));
}

fn arset(cx: &mut Context, args: &[Arg]) -> Outcome {
    let (first, elements) = (parse_index(&args[2])?, &args[3..]);
    let last = last_index(first, elements.len()).ok_or_else(|| err!("array index overflow"))?;
    let mut array = cx.db.edit_or_create::<Array>(args[1].key())?;
    let old_count = array.count();
    for (index, element) in (first..=last).zip(elements) {
        array.set(index, element);
    }
    array.changed(event("arset"), elements.len());
    cx.reply.count(array.count() - old_count);
    Ok(())
}

fn armset(cx: &mut Context, args: &[Arg]) -> Outcome {
    let (pairs, []) = args[2..].as_chunks::<2>() else {
        return Err(CommandError::wrong_arity("armset"));
    };
    check_indexes(pairs.iter().map(|[index, _]| index))?;
    let mut array = cx.db.edit_or_create::<Array>(args[1].key())?;
    let old_count = array.count();
    for [index, element] in pairs {
        array.set(parse_index(index)?, element);
    }
    array.changed(event("armset"), pairs.len());
    cx.reply.count(array.count() - old_count);
    Ok(())
}

fn arget(cx: &mut Context, args: &[Arg]) -> Outcome {
    let (array, index) = (cx.db.read::<Array>(args[1].key())?, parse_index(&args[2])?);
    reply_element(cx.reply, array.and_then(|array| array.get(index)));
    Ok(())
}

fn armget(cx: &mut Context, args: &[Arg]) -> Outcome {
    let (array, indexes) = (cx.db.read::<Array>(args[1].key())?, &args[2..]);
    check_indexes(indexes)?;
    let does_repeat = || has_duplicates(indexes.iter().map(parse_unsigned));
    let mut repeats = Repeats::watch(cx.reply, does_repeat);
    cx.reply.array(indexes.len());
    for index in indexes {
        let index = parse_index(index)?;
        reply_element(cx.reply, array.and_then(|array| array.get(index)));
        if repeats.must_stop(cx.reply, &mut cx.effects)? {
            break;
        }
    }
    Ok(())
}

fn argetrange(cx: &mut Context, args: &[Arg]) -> Outcome {
    let (from, to) = (parse_index(&args[2])?, parse_index(&args[3])?);
    let (array, len) = (cx.db.read::<Array>(args[1].key())?, from.abs_diff(to) + 1);
    if len > RANGE_LEN_MAX {
        return Err(err!("range exceeds maximum of {RANGE_LEN_MAX} items"));
    }
    cx.reply.array(len as usize);
    reply_positions(cx.reply, array, from, to);
    Ok(())
}

fn arscan(cx: &mut Context, args: &[Arg]) -> Outcome {
    let (from, to) = (parse_index(&args[2])?, parse_index(&args[3])?);
    let limit = match &args[4..] {
        [] => usize::MAX,
        [name, limit] if name.is("limit") => parse_limit(limit)?,
        [_, _] => return Err(CommandError::SYNTAX),
        _ => return Err(CommandError::wrong_arity("arscan")),
    };
    let array = cx.db.read::<Array>(args[1].key())?;
    reply_found(cx.reply, scan(array, from, to).take(limit), true);
    Ok(())
}

fn ardel(cx: &mut Context, args: &[Arg]) -> Outcome {
    remove(cx, args, 1, event("ardel"))
}

fn ardelrange(cx: &mut Context, args: &[Arg]) -> Outcome {
    if !args.len().is_multiple_of(2) {
        return Err(CommandError::wrong_arity("ardelrange"));
    }
    remove(cx, args, 2, event("ardelrange"))
}

/// Each range is given by `words_a_range` arguments, of which the first and the last are its ends.
fn remove(cx: &mut Context, args: &[Arg], words_a_range: usize, event: Event) -> Outcome {
    check_indexes(&args[2..])?;
    let mut removed = 0;
    if let Some(mut array) = cx.db.edit::<Array>(args[1].key())? {
        for ends in args[2..].chunks(words_a_range) {
            let (one, other) = (parse_index(&ends[0])?, parse_index(&ends[words_a_range - 1])?);
            removed += array.remove(one.min(other)..=one.max(other));
        }
        if removed > 0 {
            array.changed(event, removed);
        }
    }
    cx.reply.count(removed);
    Ok(())
}

fn arlen(cx: &mut Context, args: &[Arg]) -> Outcome {
    reply_index(cx.reply, cx.db.read::<Array>(args[1].key())?.map_or(0, Array::span));
    Ok(())
}

fn arcount(cx: &mut Context, args: &[Arg]) -> Outcome {
    cx.reply.count(cx.db.read::<Array>(args[1].key())?.map_or(0, Array::count));
    Ok(())
}

/// The fields are Redis's, and tell of our own slices. The tree is their one directory.
fn arinfo(cx: &mut Context, args: &[Arg]) -> Outcome {
    let is_full = match &args[2..] {
        [] => false,
        [option] if option.is("full") => true,
        _ => return Err(CommandError::SYNTAX),
    };
    let array = cx.db.read::<Array>(args[1].key())?.ok_or(CommandError::NO_SUCH_KEY)?;
    let slice_count = array.slice_counts().len() as u64;
    cx.reply.map(if is_full { 12 } else { 7 });
    for (name, number) in [
        ("count", array.count() as u64),
        ("len", array.span()),
        ("next-insert-index", insert::next_index(array).unwrap_or(0)),
        ("slices", slice_count),
        ("directory-size", slice_count),
        ("super-dir-entries", 0),
        ("slice-size", Array::SLICE_LEN),
    ] {
        cx.reply.bulk(name);
        reply_index(cx.reply, number);
    }
    if is_full {
        reply_densities(cx.reply, array);
    }
    Ok(())
}

/// A slice counts as dense if it has no hole.
fn reply_densities(reply: &mut Reply, array: &Array) {
    let slice_len = Array::SLICE_LEN as usize;
    let dense = array.slice_counts().filter(|&count| count == slice_len).count();
    let sparse = array.slice_counts().len() - dense;
    reply.integer_field("dense-slices", dense as i64);
    reply.integer_field("sparse-slices", sparse as i64);
    for (name, sum, slices) in [
        ("avg-dense-size", dense * slice_len, dense),
        ("avg-dense-fill", dense, dense),
        ("avg-sparse-size", array.count() - dense * slice_len, sparse),
    ] {
        reply.bulk(name);
        reply.double(sum as f64 / slices.max(1) as f64);
    }
}
