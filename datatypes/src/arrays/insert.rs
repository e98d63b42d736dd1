//! The commands that go by an array's cursor, which is the index that is written next.

use std::num::NonZeroU64;

use object::Array;

use super::{BAD_INDEX, event, last_index, parse_unsigned, reply_index, reply_positions};
use crate::prelude::*;

/// The cursor, unless it has passed the highest index.
pub(super) fn next_index(array: &Array) -> Option<u64> {
    Some(array.next_index()).filter(|&index| index <= Array::INDEX_MAX)
}

pub(super) fn arinsert(cx: &mut Context, args: &[Arg]) -> Outcome {
    let mut array = cx.db.edit_or_create::<Array>(args[1].key())?;
    let (first, elements) = (array.next_index(), &args[2..]);
    let last = last_index(first, elements.len()).ok_or_else(|| err!("insert index overflow"))?;
    for (index, element) in (first..=last).zip(elements) {
        array.set(index, element);
    }
    array.seek(last + 1);
    array.changed(event("arinsert"), elements.len());
    reply_index(cx.reply, last);
    Ok(())
}

pub(super) fn arring(cx: &mut Context, args: &[Arg]) -> Outcome {
    let size = args[2].to_integer().ok_or_else(|| err!("invalid size"))?;
    let size = u64::try_from(size).ok().and_then(NonZeroU64::new);
    let size = size.ok_or_else(|| err!("size must be positive"))?;
    let mut array = cx.db.edit_or_create::<Array>(args[1].key())?;
    array.push_in_ring(size, args[3..].iter().map(|element| element.bytes));
    array.changed(event("arring"), args.len() - 3);
    reply_index(cx.reply, array.next_index() - 1);
    Ok(())
}

pub(super) fn arnext(cx: &mut Context, args: &[Arg]) -> Outcome {
    match cx.db.read::<Array>(args[1].key())?.map_or(Some(0), next_index) {
        Some(index) => reply_index(cx.reply, index),
        None => cx.reply.null(),
    }
    Ok(())
}

/// It takes one more than the highest index, so that a rewritten AOF can put the cursor there.
pub(super) fn arseek(cx: &mut Context, args: &[Arg]) -> Outcome {
    let index = parse_unsigned(&args[2]).ok_or(BAD_INDEX)?;
    let Some(mut array) = cx.db.edit::<Array>(args[1].key())? else {
        cx.reply.count(0);
        return Ok(());
    };
    array.seek(index);
    array.changed(event("arseek"), 1);
    cx.reply.count(1);
    Ok(())
}

/// It goes back from the cursor, and from index 0 on to the array's end. It answers for holes too,
/// but for no more indexes than the array has elements.
pub(super) fn arlastitems(cx: &mut Context, args: &[Arg]) -> Outcome {
    let count = args[2].to_integer().ok_or_else(|| err!("invalid COUNT"))?;
    // As in Redis, a count of nothing hides a bad option and a key of another type.
    let Ok(count @ 1..) = u64::try_from(count) else {
        cx.reply.array(0);
        return Ok(());
    };
    let is_newest_first = match &args[3..] {
        [] => false,
        [option] if option.is("rev") => true,
        [_] => return Err(CommandError::SYNTAX),
        _ => return Err(CommandError::wrong_arity("arlastitems")),
    };
    let Some(array) = cx.db.read::<Array>(args[1].key())? else {
        cx.reply.array(0);
        return Ok(());
    };
    let (count, cursor, span) = (count.min(array.count() as u64), array.next_index(), array.span());
    let newer = cursor.saturating_sub(count)..cursor;
    let older = span - count.saturating_sub(cursor)..span;
    cx.reply.array(count as usize);
    let runs = if is_newest_first { [newer, older] } else { [older, newer] };
    for run in runs.into_iter().filter(|run| !run.is_empty()) {
        let (low, high) = (run.start, run.end - 1);
        let (from, to) = if is_newest_first { (high, low) } else { (low, high) };
        reply_positions(cx.reply, Some(array), from, to);
    }
    Ok(())
}
