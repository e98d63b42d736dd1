//! `ZADD` and `ZINCRBY`.

use object::SortedSet;

use super::{event, reply_with_score};
use crate::prelude::*;

bitflags::bitflags! {
    #[derive(Clone, Copy)]
    struct Options: u8 {
        const NX = 1;
        const XX = 1 << 1;
        const GT = 1 << 2;
        const LT = 1 << 3;
        const CH = 1 << 4;
        const INCR = 1 << 5;
    }
}

impl Options {
    /// Adds the options at the start of `words`, and returns the scores and members that follow.
    fn parse<'a>(&mut self, mut words: &'a [Arg<'a>]) -> Outcome<&'a [[Arg<'a>; 2]]> {
        const WORDS: &[(&str, Options)] = &[
            ("nx", Options::NX),
            ("xx", Options::XX),
            ("gt", Options::GT),
            ("lt", Options::LT),
            ("ch", Options::CH),
            ("incr", Options::INCR),
        ];
        while let Some(option) = words.first().and_then(|word| word.one_of(WORDS)) {
            *self |= option;
            words = &words[1..];
        }
        let (pairs @ [_, ..], []) = words.as_chunks() else { return Err(CommandError::SYNTAX) };
        if self.contains(Self::NX | Self::XX) {
            Err(err!("XX and NX options at the same time are not compatible"))
        } else if (*self & (Self::NX | Self::GT | Self::LT)).bits().count_ones() > 1 {
            Err(err!("GT, LT, and/or NX options at the same time are not compatible"))
        } else if self.contains(Self::INCR) && pairs.len() > 1 {
            Err(err!("INCR option supports a single increment-element pair"))
        } else {
            Ok(pairs)
        }
    }

    /// The score for a member that has `old`, unless the options leave it alone. It may be NaN.
    #[inline]
    fn decide(self, old: Option<f64>, given: f64) -> Option<f64> {
        let Some(old) = old else { return (!self.contains(Self::XX)).then_some(given) };
        let new = if self.contains(Self::INCR) { old + given } else { given };
        let is_refused = self.contains(Self::NX)
            || (self.contains(Self::GT) && new <= old)
            || (self.contains(Self::LT) && new >= old);
        (!is_refused).then_some(new)
    }
}

pub(crate) fn zadd(cx: &mut Context, args: &[Arg]) -> Outcome {
    add(cx, args, Options::empty())
}

pub(super) fn zincrby(cx: &mut Context, args: &[Arg]) -> Outcome {
    add(cx, args, Options::INCR)
}

fn add(cx: &mut Context, args: &[Arg], mut options: Options) -> Outcome {
    let pairs = options.parse(&args[2..])?;
    // All scores are read before any is set. A single one, which is usual, needs no allocation.
    let first = pairs[0][0].double()?;
    let others = pairs[1..].iter().map(|[score, _]| score.double()).collect::<Outcome<Vec<_>>>()?;

    let mut set = cx.db.edit_or_create::<SortedSet>(args[1].key())?;
    set.reserve(pairs.len(), cx.limits);
    let (mut added, mut updated, mut new) = (0, 0, None);
    for (given, [_, member]) in [first].into_iter().chain(others).zip(pairs) {
        let old = set.update(member, cx.limits, |old| {
            new = options.decide(old, given);
            new.filter(|new| !new.is_nan())
        });
        match (old, new) {
            (_, Some(new)) if new.is_nan() => {
                return Err(err!("resulting score is not a number (NaN)"));
            }
            (None, Some(_)) => added += 1,
            (Some(old), Some(new)) if old != new => updated += 1,
            _ => {}
        }
    }

    let increments = options.contains(Options::INCR);
    if added + updated > 0 {
        set.changed(event(if increments { "zincr" } else { "zadd" }), added + updated);
    }
    match increments {
        true => reply_with_score(cx.reply, new),
        false => {
            cx.reply.count(if options.contains(Options::CH) { added + updated } else { added })
        }
    }
    Ok(())
}
