//! The sorted set commands: their rows, and those that deal with single members.

mod add;
mod algebra;
mod pop;
mod range;

pub(super) use add::zadd;
use algebra::Operation;
use object::number::{format_double, format_double_to_17_digits};
use object::{End, Item, SortedSet};
use range::By;
use resp::Reply;

use super::picks::Picks;
use super::scan::scan_collection;
use crate::prelude::*;

#[rustfmt::skip]
pub(super) const COMMANDS: &[Row] = &[
    Row::new("zadd", -4, zadd)
        .flags(flags!(WRITE | DENYOOM | FAST)).acl(categories!(SORTEDSET))
        .keys(&[KeySpec::at(1, access!(RW | UPDATE))]).members(3, 2)
        .docs("1.2.0", "key [NX|XX] [GT|LT] [CH] [INCR] <score:double member>...",
              "Adds members to a sorted set, or changes their scores."),
    Row::new("zincrby", 4, add::zincrby)
        .flags(flags!(WRITE | DENYOOM | FAST)).acl(categories!(SORTEDSET))
        .keys(&[KeySpec::at(1, access!(RW | ACCESS | UPDATE))]).members(3, 1)
        .docs("1.2.0", "key increment:int member",
              "Adds to the score of a member, which starts at 0."),
    Row::new("zrem", -3, zrem)
        .flags(flags!(WRITE | FAST)).acl(categories!(SORTEDSET))
        .keys(&[KeySpec::at(1, access!(RW | DELETE))]).members(2, 1)
        .docs("1.2.0", "key member...", "Removes members from a sorted set."),
    Row::new("zcard", 2, zcard)
        .flags(flags!(READONLY | FAST)).acl(categories!(SORTEDSET))
        .keys(&[KeySpec::at(1, access!(RO))])
        .docs("1.2.0", "key", "Counts the members of a sorted set."),
    Row::new("zscore", 3, zscore)
        .flags(flags!(READONLY | FAST)).acl(categories!(SORTEDSET))
        .keys(&[KeySpec::at(1, access!(RO | ACCESS))]).members(2, 1)
        .docs("1.2.0", "key member", "Reads the score of a member."),
    Row::new("zmscore", -3, zmscore)
        .flags(flags!(READONLY | FAST)).acl(categories!(SORTEDSET))
        .keys(&[KeySpec::at(1, access!(RO | ACCESS))]).members(2, 1)
        .docs("6.2.0", "key member...", "Reads the scores of several members."),
    Row::new("zrank", -3, |cx, args| rank(cx, args, End::Front))
        .flags(flags!(READONLY | FAST)).acl(categories!(SORTEDSET))
        .keys(&[KeySpec::at(1, access!(RO | ACCESS))]).members(2, 2)
        .docs("2.0.0", "key member [WITHSCORE]",
              "Finds the rank of a member, counting from the lowest score."),
    Row::new("zrevrank", -3, |cx, args| rank(cx, args, End::Back))
        .flags(flags!(READONLY | FAST)).acl(categories!(SORTEDSET))
        .keys(&[KeySpec::at(1, access!(RO | ACCESS))]).members(2, 2)
        .docs("2.0.0", "key member [WITHSCORE]",
              "Finds the rank of a member, counting from the highest score."),
    Row::new("zrandmember", -2, zrandmember)
        .flags(flags!(READONLY)).acl(categories!(SORTEDSET))
        .keys(&[KeySpec::at(1, access!(RO | ACCESS))]).tips("nondeterministic_output")
        .docs("6.2.0", "key [count:int [WITHSCORES]]", "Picks members of a sorted set at random."),
    Row::new("zscan", -3, zscan)
        .flags(flags!(READONLY)).acl(categories!(SORTEDSET))
        .keys(&[KeySpec::at(1, access!(RO | ACCESS))]).tips("nondeterministic_output")
        .docs("2.8.0", "key cursor:int [MATCH pattern] [COUNT count:int] [NOSCORES]",
              "Walks through a sorted set a few members at a time."),
    Row::new("zrange", -4, |cx, args| range::read(cx, args, None, None))
        .flags(flags!(READONLY)).acl(categories!(SORTEDSET))
        .keys(&[KeySpec::at(1, access!(RO | ACCESS))])
        .docs(
            "1.2.0",
            "key start stop [BYSCORE|BYLEX] [REV] [LIMIT offset:int count:int] [WITHSCORES]",
            "Reads the members in a range of ranks, scores or names.",
        ),
    Row::new(
        "zrevrange",
        -4,
        |cx,
        args| range::read(cx, args, Some(By::Rank), Some(End::Back)),
    )
        .flags(flags!(READONLY)).acl(categories!(SORTEDSET))
        .keys(&[KeySpec::at(1, access!(RO | ACCESS))])
        .docs("1.2.0", "key start:int stop:int [WITHSCORES]",
              "Reads the members in a range of ranks, highest score first."),
    Row::new(
        "zrangebyscore",
        -4,
        |cx,
        args| range::read(cx, args, Some(By::Score), Some(End::Front)),
    )
        .flags(flags!(READONLY)).acl(categories!(SORTEDSET))
        .keys(&[KeySpec::at(1, access!(RO | ACCESS))])
        .docs("1.0.5", "key min:double max:double [WITHSCORES] [LIMIT offset:int count:int]",
              "Reads the members in a range of scores."),
    Row::new(
        "zrevrangebyscore",
        -4,
        |cx,
        args| range::read(cx, args, Some(By::Score), Some(End::Back)),
    )
        .flags(flags!(READONLY)).acl(categories!(SORTEDSET))
        .keys(&[KeySpec::at(1, access!(RO | ACCESS))])
        .docs("2.2.0", "key max:double min:double [WITHSCORES] [LIMIT offset:int count:int]",
              "Reads the members in a range of scores, highest first."),
    Row::new(
        "zrangebylex",
        -4,
        |cx,
        args| range::read(cx, args, Some(By::Member), Some(End::Front)),
    )
        .flags(flags!(READONLY)).acl(categories!(SORTEDSET))
        .keys(&[KeySpec::at(1, access!(RO | ACCESS))])
        .docs("2.8.9", "key min max [LIMIT offset:int count:int]",
              "Reads the members in a range of names, where all scores are equal."),
    Row::new(
        "zrevrangebylex",
        -4,
        |cx,
        args| range::read(cx, args, Some(By::Member), Some(End::Back)),
    )
        .flags(flags!(READONLY)).acl(categories!(SORTEDSET))
        .keys(&[KeySpec::at(1, access!(RO | ACCESS))])
        .docs("2.8.9", "key max min [LIMIT offset:int count:int]",
              "Reads the members in a range of names, last first."),
    Row::new("zrangestore", -5, range::zrangestore)
        .flags(flags!(WRITE | DENYOOM)).acl(categories!(SORTEDSET))
        .keys(&[KeySpec::at(1, access!(OW | UPDATE)), KeySpec::at(2, access!(RO | ACCESS))])
        .docs("6.2.0", "dst:key src:key min max [BYSCORE|BYLEX] [REV] [LIMIT offset:int count:int]",
              "Stores the members in a range of ranks, scores or names."),
    Row::new("zcount", 4, |cx, args| range::count(cx, args, By::Score))
        .flags(flags!(READONLY | FAST)).acl(categories!(SORTEDSET))
        .keys(&[KeySpec::at(1, access!(RO | ACCESS))])
        .docs("2.0.0", "key min:double max:double", "Counts the members in a range of scores."),
    Row::new("zlexcount", 4, |cx, args| range::count(cx, args, By::Member))
        .flags(flags!(READONLY | FAST)).acl(categories!(SORTEDSET))
        .keys(&[KeySpec::at(1, access!(RO | ACCESS))])
        .docs("2.8.9", "key min max", "Counts the members in a range of names."),
    Row::new("zremrangebyrank", 4, |cx, args| range::remove(cx, args, By::Rank))
        .flags(flags!(WRITE)).acl(categories!(SORTEDSET))
        .keys(&[KeySpec::at(1, access!(RW | DELETE))])
        .docs("2.0.0", "key start:int stop:int", "Removes the members in a range of ranks."),
    Row::new("zremrangebyscore", 4, |cx, args| range::remove(cx, args, By::Score))
        .flags(flags!(WRITE)).acl(categories!(SORTEDSET))
        .keys(&[KeySpec::at(1, access!(RW | DELETE))])
        .docs("1.2.0", "key min:double max:double", "Removes the members in a range of scores."),
    Row::new("zremrangebylex", 4, |cx, args| range::remove(cx, args, By::Member))
        .flags(flags!(WRITE)).acl(categories!(SORTEDSET))
        .keys(&[KeySpec::at(1, access!(RW | DELETE))])
        .docs("2.8.9", "key min max", "Removes the members in a range of names."),
    Row::new("zunion", -3, |cx, args| algebra::read(cx, args, Operation::Union))
        .flags(flags!(READONLY)).acl(categories!(SORTEDSET))
        .keys(&[KeySpec::at(1, access!(RO | ACCESS)).counted()])
        .docs(
            "6.2.0",
            "numkeys:int key... [WEIGHTS weight:int...] [AGGREGATE <SUM|MIN|MAX|COUNT>] [WITHSCORES]",
            "Lists the members that are in any of the sets, with their scores combined.",
        ),
    Row::new("zinter", -3, |cx, args| algebra::read(cx, args, Operation::Intersection))
        .flags(flags!(READONLY)).acl(categories!(SORTEDSET))
        .keys(&[KeySpec::at(1, access!(RO | ACCESS)).counted()])
        .docs(
            "6.2.0",
            "numkeys:int key... [WEIGHTS weight:int...] [AGGREGATE <SUM|MIN|MAX|COUNT>] [WITHSCORES]",
            "Lists the members that are in all of the sets, with their scores combined.",
        ),
    Row::new("zdiff", -3, |cx, args| algebra::read(cx, args, Operation::Difference))
        .flags(flags!(READONLY)).acl(categories!(SORTEDSET))
        .keys(&[KeySpec::at(1, access!(RO | ACCESS)).counted()])
        .docs("6.2.0", "numkeys:int key... [WITHSCORES]",
              "Lists the members that only the first sorted set has."),
    Row::new("zunionstore", -4, |cx, args| algebra::store(cx, args, Operation::Union))
        .flags(flags!(WRITE | DENYOOM)).acl(categories!(SORTEDSET))
        .keys(&[
            KeySpec::at(1, access!(OW | UPDATE)),
            KeySpec::at(2, access!(RO | ACCESS)).counted(),
        ])
        .docs(
            "2.0.0",
            "destination:key numkeys:int key... [WEIGHTS weight:int...] \
             [AGGREGATE <SUM|MIN|MAX|COUNT>]",
            "Stores the members that are in any of the sets, with their scores combined.",
        ),
    Row::new("zinterstore", -4, |cx, args| algebra::store(cx, args, Operation::Intersection))
        .flags(flags!(WRITE | DENYOOM)).acl(categories!(SORTEDSET))
        .keys(&[
            KeySpec::at(1, access!(OW | UPDATE)),
            KeySpec::at(2, access!(RO | ACCESS)).counted(),
        ])
        .docs(
            "2.0.0",
            "destination:key numkeys:int key... [WEIGHTS weight:int...] \
             [AGGREGATE <SUM|MIN|MAX|COUNT>]",
            "Stores the members that are in all of the sets, with their scores combined.",
        ),
    Row::new("zdiffstore", -4, |cx, args| algebra::store(cx, args, Operation::Difference))
        .flags(flags!(WRITE | DENYOOM)).acl(categories!(SORTEDSET))
        .keys(&[
            KeySpec::at(1, access!(OW | UPDATE)),
            KeySpec::at(2, access!(RO | ACCESS)).counted(),
        ])
        .docs("6.2.0", "destination:key numkeys:int key...",
              "Stores the members that only the first sorted set has."),
    Row::new("zintercard", -3, algebra::zintercard)
        .flags(flags!(READONLY)).acl(categories!(SORTEDSET))
        .keys(&[KeySpec::at(1, access!(RO | ACCESS)).counted()])
        .docs("7.0.0", "numkeys:int key... [LIMIT limit:int]",
              "Counts the members that are in all of the sorted sets."),
    Row::new("zpopmin", -2, |cx, args| pop::one_key(cx, args, End::Front))
        .flags(flags!(WRITE | FAST)).acl(categories!(SORTEDSET))
        .keys(&[KeySpec::at(1, access!(RW | ACCESS | DELETE))])
        .docs("5.0.0", "key [count:int]", "Takes the members with the lowest scores."),
    Row::new("zpopmax", -2, |cx, args| pop::one_key(cx, args, End::Back))
        .flags(flags!(WRITE | FAST)).acl(categories!(SORTEDSET))
        .keys(&[KeySpec::at(1, access!(RW | ACCESS | DELETE))])
        .docs("5.0.0", "key [count:int]", "Takes the members with the highest scores."),
    Row::new("bzpopmin", -3, |cx, args| pop::one_member(cx, args, End::Front))
        .flags(flags!(WRITE | FAST | BLOCKING)).acl(categories!(SORTEDSET))
        .keys(&[KeySpec::at(1, access!(RW | ACCESS | DELETE)).range(-2, 1)])
        .docs("5.0.0", "key... timeout:double",
              "Takes the lowest member of one of several sorted sets, waiting until there is one."),
    Row::new("bzpopmax", -3, |cx, args| pop::one_member(cx, args, End::Back))
        .flags(flags!(WRITE | FAST | BLOCKING)).acl(categories!(SORTEDSET))
        .keys(&[KeySpec::at(1, access!(RW | ACCESS | DELETE)).range(-2, 1)])
        .docs(
            "5.0.0",
            "key... timeout:double",
            "Takes the highest member of one of several sorted sets, waiting until there is one.",
        ),
    Row::new("zmpop", -4, pop::zmpop)
        .flags(flags!(WRITE)).acl(categories!(SORTEDSET))
        .keys(&[KeySpec::at(1, access!(RW | ACCESS | DELETE)).counted()])
        .docs("7.0.0", "numkeys:int key... <MIN|MAX> [COUNT count:int]",
              "Takes members from the first of several sorted sets that exists."),
    Row::new("bzmpop", -5, pop::bzmpop)
        .flags(flags!(WRITE | BLOCKING)).acl(categories!(SORTEDSET))
        .keys(&[KeySpec::at(2, access!(RW | ACCESS | DELETE)).counted()])
        .docs("7.0.0", "timeout:double numkeys:int key... <MIN|MAX> [COUNT count:int]",
              "Takes members from one of several sorted sets, waiting until there are some."),
];

pub(super) const fn event(name: &'static str) -> Event {
    Event::new(Class::SortedSet, name)
}

/// How an array shows members.
#[derive(Clone, Copy, PartialEq)]
enum Layout {
    Members,
    /// Each member is followed by its score.
    Flat,
    /// Each member is in an array with its score.
    Pairs,
}

impl Layout {
    /// The layout that `WITHSCORES` stands for depends on the protocol.
    fn of(reply: &Reply, with_scores: bool) -> Self {
        match (with_scores, reply.is_resp3()) {
            (false, _) => Self::Members,
            (true, false) => Self::Flat,
            (true, true) => Self::Pairs,
        }
    }

    /// Replies with an array of `members`, starting at their end `from`.
    #[inline]
    fn reply(self, reply: &mut Reply, members: object::sorted_set::Iter, from: End) {
        reply.array(if self == Self::Flat { 2 * members.len() } else { members.len() });
        match from {
            End::Front => members.for_each(|member| self.write(reply, member)),
            End::Back => members.rev().for_each(|member| self.write(reply, member)),
        }
    }

    #[inline]
    fn write(self, reply: &mut Reply, (member, score): (Item, f64)) {
        if self == Self::Pairs {
            reply.array(2);
        }
        reply.item(member);
        if self != Self::Members {
            reply.double(score);
        }
    }
}

fn reply_with_score(reply: &mut Reply, score: Option<f64>) {
    match score {
        Some(score) => reply.double(score),
        None => reply.null(),
    }
}

fn zrem(cx: &mut Context, args: &[Arg]) -> Outcome {
    let mut removed = 0;
    if let Some(mut set) = cx.db.edit::<SortedSet>(args[1].key())? {
        removed = args[2..].iter().filter_map(|member| set.remove(member)).count();
        if removed > 0 {
            set.changed(event("zrem"), removed);
        }
    }
    cx.reply.count(removed);
    Ok(())
}

fn zcard(cx: &mut Context, args: &[Arg]) -> Outcome {
    cx.reply.count(cx.db.read::<SortedSet>(args[1].key())?.map_or(0, SortedSet::len));
    Ok(())
}

fn zscore(cx: &mut Context, args: &[Arg]) -> Outcome {
    let set = cx.db.read::<SortedSet>(args[1].key())?;
    for member in &args[2..] {
        reply_with_score(cx.reply, set.and_then(|set| set.score(member)));
    }
    Ok(())
}

fn zmscore(cx: &mut Context, args: &[Arg]) -> Outcome {
    cx.reply.array(args.len() - 2);
    zscore(cx, args)
}

fn rank(cx: &mut Context, args: &[Arg], from: End) -> Outcome {
    let with_score = match &args[3..] {
        [] => false,
        [option] if option.is("withscore") => true,
        [_] => return Err(CommandError::SYNTAX),
        _ => return Err(CommandError::wrong_arity(cx.command.name)),
    };
    let found = cx.db.read::<SortedSet>(args[1].key())?.and_then(|set| {
        let (rank, score) = set.rank_and_score(&args[2])?;
        Some((if from == End::Front { rank } else { set.len() - 1 - rank }, score))
    });
    match (found, with_score) {
        (Some((rank, score)), true) => {
            cx.reply.array(2);
            cx.reply.count(rank);
            cx.reply.double(score);
        }
        (Some((rank, _)), false) => cx.reply.count(rank),
        (None, true) => cx.reply.null_array(),
        (None, false) => cx.reply.null(),
    }
    Ok(())
}

fn zrandmember(cx: &mut Context, args: &[Arg]) -> Outcome {
    let picks =
        args.get(2).map(|count| Picks::parse(count, &args[3..], "withscores")).transpose()?;
    match (cx.db.read::<SortedSet>(args[1].key())?, picks) {
        (set, None) => {
            let pick = set.and_then(|set| set.random(below(cx.rng)));
            cx.reply.optional_item(pick.map(|(member, _)| member));
        }
        (None, Some(_)) => cx.reply.array(0),
        (Some(set), Some(picks)) => {
            let picked: &mut dyn Iterator<Item = _> = match picks.may_repeat {
                true => &mut set.random_repeated(below(cx.rng)),
                false => &mut set.random_distinct(picks.count, below(cx.rng)).into_iter(),
            };
            picks.reply(cx.reply, &mut cx.effects, set.len(), picked, Reply::double)?;
        }
    }
    Ok(())
}

fn zscan(cx: &mut Context, args: &[Arg]) -> Outcome {
    scan_collection(cx, args, |set: &SortedSet, cursor, page| {
        set.scan(cursor, |member, score| {
            if page.offer(&member.text()) && page.has_values {
                match set.as_listpack() {
                    Some(_) => page.value(&format_double(score)),
                    None => page.value(format_double_to_17_digits(score).as_bytes()),
                }
            }
        })
    })
}
