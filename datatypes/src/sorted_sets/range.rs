//! Reading, counting, storing and removing a range of a sorted set.
//!
//! Whichever way a range is given, it is turned into ranks first. So `LIMIT` skips in O(log n), and
//! the length of the reply is known before its first member.

use std::ops::{Bound, Range};

use object::number::parse_double_leniently;
use object::sorted_set::{Builder, MemberBound};
use object::{End, SortedSet};

use super::{Layout, event};
use crate::indexes::resolve_range;
use crate::prelude::*;

/// What the ends of a range are.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum By {
    Rank,
    Score,
    Member,
}

enum Bounds<'a> {
    Ranks(i64, i64),
    Scores(Bound<f64>, Bound<f64>),
    Members(MemberBound<'a>, MemberBound<'a>),
}

fn score_bound(arg: &Arg) -> Outcome<Bound<f64>> {
    let bound = match arg.bytes {
        [b'(', score @ ..] => parse_double_leniently(score).map(Bound::Excluded),
        score => parse_double_leniently(score).map(Bound::Included),
    };
    bound.ok_or_else(|| err!("min or max is not a float"))
}

fn member_bound<'a>(arg: &Arg<'a>) -> Outcome<MemberBound<'a>> {
    match arg.bytes {
        b"-" => Ok(MemberBound::Lowest),
        b"+" => Ok(MemberBound::Highest),
        [b'[', member @ ..] => Ok(MemberBound::Included(member)),
        [b'(', member @ ..] => Ok(MemberBound::Excluded(member)),
        _ => Err(err!("min or max not valid string range item")),
    }
}

impl<'a> Bounds<'a> {
    fn parse(by: By, min: &Arg<'a>, max: &Arg<'a>) -> Outcome<Self> {
        Ok(match by {
            By::Rank => Self::Ranks(min.integer()?, max.integer()?),
            By::Score => Self::Scores(score_bound(min)?, score_bound(max)?),
            By::Member => Self::Members(member_bound(min)?, member_bound(max)?),
        })
    }

    fn ranks(&self, set: &SortedSet) -> Range<usize> {
        match *self {
            Self::Ranks(first, last) => resolve_range(first, last, set.len()),
            Self::Scores(min, max) => set.ranks_by_score((min, max)),
            Self::Members(min, max) => set.ranks_by_member(min, max),
        }
    }
}

/// All that `ZRANGE` can ask for.
struct Query<'a> {
    bounds: Bounds<'a>,
    from: End,
    offset: i64,
    count: i64,
    with_scores: bool,
}

impl<'a> Query<'a> {
    /// Parses `start stop option...`. The older commands have `by` and `from` in their names, and
    /// take no option for them.
    fn parse(
        args: &[Arg<'a>],
        mut by: Option<By>,
        mut from: Option<End>,
        takes_scores: bool,
    ) -> Outcome<Self> {
        let (mut offset, mut count, mut with_scores) = (0, -1, false);
        let mut options = &args[2..];
        while let Some(word) = options.split_off_first() {
            match options {
                [first, second, rest @ ..] if word.is("limit") => {
                    (offset, count, options) = (first.integer()?, second.integer()?, rest)
                }
                _ if word.is("withscores") && takes_scores => with_scores = true,
                _ if word.is("rev") && from.is_none() => from = Some(End::Back),
                _ if word.is("byscore") && by.is_none() => by = Some(By::Score),
                _ if word.is("bylex") && by.is_none() => by = Some(By::Member),
                _ => return Err(CommandError::SYNTAX),
            }
        }
        let (by, from) = (by.unwrap_or(By::Rank), from.unwrap_or(End::Front));
        if by == By::Rank && count != -1 {
            return Err(err!(
                "syntax error, LIMIT is only supported in combination with either BYSCORE or BYLEX"
            ));
        }
        if by == By::Member && with_scores {
            return Err(err!("syntax error, WITHSCORES not supported in combination with BYLEX"));
        }
        let bounds = match from == End::Back && by != By::Rank {
            true => Bounds::parse(by, &args[1], &args[0])?,
            false => Bounds::parse(by, &args[0], &args[1])?,
        };
        Ok(Self { bounds, from, offset, count, with_scores })
    }

    fn ranks(&self, set: &SortedSet) -> Range<usize> {
        let all = self.bounds.ranks(set);
        if let Bounds::Ranks(..) = self.bounds {
            return if self.from == End::Front {
                all
            } else {
                set.len() - all.end..set.len() - all.start
            };
        }
        // A negative offset skips everything, and a negative count keeps everything.
        let at_most = |number: i64, most: usize| {
            usize::try_from(number).map_or(most, |number| number.min(most))
        };
        let skipped = at_most(self.offset, all.len());
        let kept = at_most(self.count, all.len() - skipped);
        let start =
            if self.from == End::Front { all.start + skipped } else { all.end - skipped - kept };
        start..start + kept
    }
}

pub(super) fn read(cx: &mut Context, args: &[Arg], by: Option<By>, from: Option<End>) -> Outcome {
    let query = Query::parse(&args[2..], by, from, true)?;
    let layout = Layout::of(cx.reply, query.with_scores);
    match cx.db.read::<SortedSet>(args[1].key())? {
        Some(set) => layout.reply(cx.reply, set.range_by_rank(query.ranks(set)), query.from),
        None => cx.reply.array(0),
    }
    Ok(())
}

pub(super) fn zrangestore(cx: &mut Context, args: &[Arg]) -> Outcome {
    let query = Query::parse(&args[3..], None, None, false)?;
    let mut result = SortedSet::new();
    if let Some(set) = cx.db.read::<SortedSet>(args[2].key())? {
        let mut members = set.range_by_rank(query.ranks(set));
        let is_negative_zero = |(_, score): (_, f64)| score == 0.0 && score.is_sign_negative();
        if members.len() > cx.limits.zset_max_listpack_entries
            && !members.clone().any(is_negative_zero)
        {
            let mut builder = Builder::with_capacity(members.len(), cx.limits);
            members.for_each(|(member, score)| _ = builder.merge(&member.text(), score, |old| old));
            result = builder.finish();
        } else {
            // The set is filled as Redis fills it, which decides whether a score of -0 keeps its sign.
            if let Bounds::Ranks(..) = query.bounds {
                result.reserve(members.len(), cx.limits);
            }
            while let Some((member, score)) =
                if query.from == End::Front { members.next() } else { members.next_back() }
            {
                result.insert(&member.text(), score, cx.limits);
            }
        }
    }
    cx.reply.count(result.len());
    cx.db.put_result(args[1].key(), result, event("zrangestore"));
    Ok(())
}

pub(super) fn count(cx: &mut Context, args: &[Arg], by: By) -> Outcome {
    let bounds = Bounds::parse(by, &args[2], &args[3])?;
    cx.reply
        .count(cx.db.read::<SortedSet>(args[1].key())?.map_or(0, |set| bounds.ranks(set).len()));
    Ok(())
}

pub(super) fn remove(cx: &mut Context, args: &[Arg], by: By) -> Outcome {
    let bounds = Bounds::parse(by, &args[2], &args[3])?;
    let mut removed = 0;
    if let Some(mut set) = cx.db.edit::<SortedSet>(args[1].key())? {
        let ranks = bounds.ranks(&set);
        removed = set.remove_range_by_rank(ranks);
        if removed > 0 {
            set.changed(event(cx.command.name), removed);
        }
    }
    cx.reply.count(removed);
    Ok(())
}
