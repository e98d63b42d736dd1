//! Taking items from the end of a list: the pops, the moves, and their blocking forms.
//!
//! A blocking command is its plain form with a wait in place of the null reply. It is propagated as
//! the plain form too, since a replica must never block.

use object::{End, Item, Kind, List};
use resp::Reply;

use super::{event, push_event};
use crate::KeyWait;
use crate::multi_pop::MultiPop;
use crate::prelude::*;

const ENDS: &[(&str, End)] = &[("left", End::Front), ("right", End::Back)];

fn pop_event(end: End) -> Event {
    event(if end == End::Front { "lpop" } else { "rpop" })
}

fn parse_end(word: &Arg) -> Outcome<End> {
    word.one_of(ENDS).ok_or(CommandError::SYNTAX)
}

/// What to take from a list: one item, or with a count an array of them.
#[derive(Clone, Copy)]
struct Pop {
    end: End,
    count: Option<usize>,
}

impl Pop {
    /// If there is a list at `key`, replies with what `preamble` writes and then the items, and
    /// returns how many they were.
    #[inline]
    fn run(
        self,
        cx: &mut Context,
        key: &Arg,
        preamble: impl FnOnce(&mut Reply),
    ) -> Outcome<Option<usize>> {
        let Some(mut list) = cx.db.edit::<List>(key.key())? else { return Ok(None) };
        let count = self.count.unwrap_or(1).min(list.len());
        preamble(cx.reply);
        if self.count.is_some() {
            cx.reply.array(count);
        }
        if count > 0 {
            list.pop(self.end, count, cx.limits, |item| cx.reply.item(item));
            list.changed(pop_event(self.end), count);
        }
        Ok(Some(count))
    }

    /// Pops from the first of `keys` that exists and names it in the reply. Says whether one did.
    fn run_on_first(self, cx: &mut Context, keys: &[Arg]) -> Outcome<bool> {
        for key in keys {
            let name_the_key = |reply: &mut Reply| {
                reply.array(2);
                reply.bulk(key);
            };
            if let Some(count) = self.run(cx, key, name_the_key)? {
                let count = Item::Int(count as i64).text();
                let plain: [&[u8]; 3] =
                    [if self.end == End::Front { b"LPOP" } else { b"RPOP" }, key, &count];
                cx.effects.propagate(if self.count.is_some() { &plain } else { &plain[..2] });
                return Ok(true);
            }
        }
        Ok(false)
    }

    fn run_or_wait(self, cx: &mut Context, keys: &[Arg], timeout: &Arg) -> Outcome {
        let timeout_ms = timeout.timeout_in_seconds(cx.now_ms())?;
        if !self.run_on_first(cx, keys)? {
            match cx.can_block() {
                true => cx.block(KeyWait::new(keys, Kind::List, timeout_ms)),
                false => cx.reply.null_array(),
            }
        }
        Ok(())
    }
}

pub(super) fn lpop(cx: &mut Context, args: &[Arg]) -> Outcome {
    pop(cx, args, End::Front)
}

pub(super) fn rpop(cx: &mut Context, args: &[Arg]) -> Outcome {
    pop(cx, args, End::Back)
}

#[inline]
fn pop(cx: &mut Context, args: &[Arg], end: End) -> Outcome {
    if args.len() > 3 {
        return Err(CommandError::wrong_arity(cx.command.name));
    }
    let count = args.get(2).map(Arg::count).transpose()?;
    match (Pop { end, count }.run(cx, &args[1], |_| ())?, count) {
        (Some(_), _) => {}
        (None, Some(_)) => cx.reply.null_array(),
        (None, None) => cx.reply.null(),
    }
    Ok(())
}

pub(super) fn blpop(cx: &mut Context, args: &[Arg]) -> Outcome {
    let last = args.len() - 1;
    Pop { end: End::Front, count: None }.run_or_wait(cx, &args[1..last], &args[last])
}

pub(super) fn brpop(cx: &mut Context, args: &[Arg]) -> Outcome {
    let last = args.len() - 1;
    Pop { end: End::Back, count: None }.run_or_wait(cx, &args[1..last], &args[last])
}

pub(super) fn lmpop(cx: &mut Context, args: &[Arg]) -> Outcome {
    let MultiPop { keys, end, count } = MultiPop::parse(&args[1..], ENDS)?;
    let pop = Pop { end, count: Some(count) };
    if !pop.run_on_first(cx, keys)? {
        cx.reply.null_array();
    }
    Ok(())
}

pub(super) fn blmpop(cx: &mut Context, args: &[Arg]) -> Outcome {
    let MultiPop { keys, end, count } = MultiPop::parse(&args[2..], ENDS)?;
    let pop = Pop { end, count: Some(count) };
    pop.run_or_wait(cx, keys, &args[1])
}

/// From which end of the list at `args[1]` an item goes to which end of that at `args[2]`.
#[derive(Clone, Copy)]
struct Move {
    from: End,
    to: End,
}

impl Move {
    const BACK_TO_FRONT: Self = Self { from: End::Back, to: End::Front };

    fn parse(args: &[Arg]) -> Outcome<Self> {
        Ok(Self { from: parse_end(&args[3])?, to: parse_end(&args[4])? })
    }

    /// Replies with the item, or with a null if there is no source.
    fn run(self, cx: &mut Context, args: &[Arg]) -> Outcome {
        let (source_key, destination_key) = (args[1].key(), args[2].key());
        let destination_check = cx.db.peek_as::<List>(destination_key).map(drop);
        let Some(mut source) = cx.db.edit::<List>(source_key)? else {
            cx.reply.null();
            return Ok(());
        };
        destination_check?;
        let mut moved = Vec::new();
        let mut destination = if args[1].bytes == args[2].bytes {
            moved = source.rotate(self.from, self.to, cx.limits).unwrap_or_default();
            source
        } else {
            source.pop(self.from, 1, cx.limits, |item| moved = item.to_vec());
            drop(source);
            let mut destination = cx.db.edit_or_create::<List>(destination_key)?;
            destination.push(self.to, &moved, cx.limits);
            destination
        };
        destination.changed(push_event(self.to), 1);
        drop(destination);
        // Redis tells of the push first.
        cx.db.announce(source_key, pop_event(self.from));
        cx.reply.bulk(moved);
        Ok(())
    }

    /// The last of `args` is the timeout. The others are those of the command `plain_name`.
    fn run_or_wait(self, cx: &mut Context, args: &[Arg], plain_name: &[u8]) -> Outcome {
        let last = args.len() - 1;
        let timeout_ms = args[last].timeout_in_seconds(cx.now_ms())?;
        if cx.db.peek(args[1].key()).is_some() {
            self.run(cx, args)?;
            if cx.effects.are_wanted() {
                cx.effects.propagate(&[&[Arg::new(plain_name)], &args[1..last]].concat());
            }
        } else if cx.can_block() {
            cx.block(KeyWait::new(&args[1..2], Kind::List, timeout_ms));
        } else {
            cx.reply.null();
        }
        Ok(())
    }
}

pub(super) fn lmove(cx: &mut Context, args: &[Arg]) -> Outcome {
    Move::parse(args)?.run(cx, args)
}

pub(super) fn rpoplpush(cx: &mut Context, args: &[Arg]) -> Outcome {
    Move::BACK_TO_FRONT.run(cx, args)
}

pub(super) fn blmove(cx: &mut Context, args: &[Arg]) -> Outcome {
    Move::parse(args)?.run_or_wait(cx, args, b"LMOVE")
}

pub(super) fn brpoplpush(cx: &mut Context, args: &[Arg]) -> Outcome {
    Move::BACK_TO_FRONT.run_or_wait(cx, args, b"RPOPLPUSH")
}
