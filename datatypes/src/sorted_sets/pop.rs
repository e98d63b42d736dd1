//! Taking the lowest or highest members of a sorted set, at once or when there are some.

use object::sorted_set::Iter;
use object::{End, Item, Kind, SortedSet};
use resp::Reply;

use super::{Layout, event};
use crate::KeyWait;
use crate::multi_pop::MultiPop;
use crate::prelude::*;

const ENDS: &[(&str, End)] = &[("min", End::Front), ("max", End::Back)];

/// If there is a sorted set at `key`, shows `write` up to `count` members at its `end`, removes
/// them, and returns how many they were.
fn pop(
    cx: &mut Context,
    key: &Arg,
    end: End,
    count: usize,
    write: impl FnOnce(&mut Reply, Iter),
) -> Outcome<Option<usize>> {
    let Some(mut set) = cx.db.edit::<SortedSet>(key.key())? else { return Ok(None) };
    let count = count.min(set.len());
    let ranks = if end == End::Front { 0..count } else { set.len() - count..set.len() };
    write(cx.reply, set.range_by_rank(ranks.clone()));
    if count > 0 {
        set.remove_range_by_rank(ranks);
        set.changed(event(if end == End::Front { "zpopmin" } else { "zpopmax" }), count);
    }
    Ok(Some(count))
}

/// Pops from the first of `keys` that exists and names it in the reply. Says whether one did. It is
/// propagated as a plain pop of that key, since a replica must never block.
fn pop_first(cx: &mut Context, keys: &[Arg], end: End, count: Option<usize>) -> Outcome<bool> {
    for key in keys {
        let write = |reply: &mut Reply, members: Iter| {
            reply.array(if count.is_some() { 2 } else { 3 });
            reply.bulk(key);
            match count {
                Some(_) => Layout::Pairs.reply(reply, members, end),
                None => members.for_each(|member| Layout::Flat.write(reply, member)),
            }
        };
        if let Some(popped) = pop(cx, key, end, count.unwrap_or(1), write)? {
            let popped = Item::Int(popped as i64).text();
            let plain: [&[u8]; 3] =
                [if end == End::Front { b"ZPOPMIN" } else { b"ZPOPMAX" }, key, &popped];
            cx.effects.propagate(if count.is_some() { &plain } else { &plain[..2] });
            return Ok(true);
        }
    }
    Ok(false)
}

fn pop_or_wait(
    cx: &mut Context,
    keys: &[Arg],
    end: End,
    count: Option<usize>,
    timeout: &Arg,
) -> Outcome {
    let timeout_ms = timeout.timeout_in_seconds(cx.now_ms())?;
    if !pop_first(cx, keys, end, count)? {
        match cx.can_block() {
            true => cx.block(KeyWait::new(keys, Kind::SortedSet, timeout_ms)),
            false => cx.reply.null_array(),
        }
    }
    Ok(())
}

/// `ZPOPMIN` and `ZPOPMAX`.
pub(super) fn one_key(cx: &mut Context, args: &[Arg], end: End) -> Outcome {
    let (count, layout) = match &args[2..] {
        [] => (1, Layout::Flat),
        [count] => (count.count()?, Layout::of(cx.reply, true)),
        _ => return Err(CommandError::SYNTAX),
    };
    if pop(cx, &args[1], end, count, |reply, members| layout.reply(reply, members, end))?.is_none()
    {
        cx.reply.array(0);
    }
    Ok(())
}

/// `BZPOPMIN` and `BZPOPMAX`.
pub(super) fn one_member(cx: &mut Context, args: &[Arg], end: End) -> Outcome {
    let last = args.len() - 1;
    pop_or_wait(cx, &args[1..last], end, None, &args[last])
}

pub(super) fn zmpop(cx: &mut Context, args: &[Arg]) -> Outcome {
    let MultiPop { keys, end, count } = MultiPop::parse(&args[1..], ENDS)?;
    if !pop_first(cx, keys, end, Some(count))? {
        cx.reply.null_array();
    }
    Ok(())
}

pub(super) fn bzmpop(cx: &mut Context, args: &[Arg]) -> Outcome {
    let MultiPop { keys, end, count } = MultiPop::parse(&args[2..], ENDS)?;
    pop_or_wait(cx, keys, end, Some(count), &args[1])
}
