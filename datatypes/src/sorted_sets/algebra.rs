//! Unions, intersections and differences of sorted sets. A plain set counts as one whose scores are 1.

use db::Database;
use object::sorted_set::Builder;
use object::{End, Item, Limits, Set, SortedSet, ValueRef};

use super::{Layout, event};
use crate::prelude::*;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Operation {
    Union,
    Intersection,
    Difference,
}

/// What becomes of the result, which decides the options that a command takes.
#[derive(Clone, Copy, PartialEq)]
enum Purpose {
    Reply,
    Store,
    Count,
}

/// How the scores of a member in several sets become one.
#[derive(Clone, Copy, PartialEq)]
enum Aggregate {
    Sum,
    /// The sum of the weights of the sets that have the member.
    Count,
    Min,
    Max,
}

impl Aggregate {
    fn combine(self, so_far: f64, score: f64) -> f64 {
        match self {
            Self::Sum | Self::Count => zero_if_nan(so_far + score),
            Self::Min if score < so_far => score,
            Self::Max if score > so_far => score,
            _ => so_far,
        }
    }
}

/// Zero times infinity, and the sum of opposite infinities, are 0.
fn zero_if_nan(score: f64) -> f64 {
    if score.is_nan() { 0.0 } else { score }
}

#[derive(Clone, Copy)]
enum Members<'a> {
    None,
    Plain(&'a Set),
    Sorted(&'a SortedSet),
    /// A sorted set whose scores all count as 1.
    Unscored(&'a SortedSet),
}

#[derive(Clone, Copy)]
struct Input<'a> {
    members: Members<'a>,
    weight: f64,
}

impl<'a> Input<'a> {
    fn read(db: &'a Database, key: &Arg) -> Outcome<Self> {
        let members = match db.read_entry(key.key()).map(|entry| entry.value()) {
            None => Members::None,
            Some(ValueRef::Set(set)) => Members::Plain(set),
            Some(ValueRef::SortedSet(set)) => Members::Sorted(set),
            Some(_) => return Err(CommandError::WRONG_TYPE),
        };
        Ok(Self { members, weight: 1.0 })
    }

    fn len(&self) -> usize {
        match self.members {
            Members::None => 0,
            Members::Plain(set) => set.len(),
            Members::Sorted(set) | Members::Unscored(set) => set.len(),
        }
    }

    /// The members, with their weighted scores.
    fn iter(self) -> Box<dyn Iterator<Item = (Item<'a>, f64)> + 'a> {
        match self.members {
            Members::None => Box::new(std::iter::empty()),
            Members::Plain(set) => Box::new(set.iter().map(move |member| (member, self.weight))),
            Members::Unscored(set) => {
                Box::new(set.iter().map(move |(member, _)| (member, self.weight)))
            }
            Members::Sorted(set) => Box::new(
                set.iter().map(move |(member, score)| (member, zero_if_nan(score * self.weight))),
            ),
        }
    }

    /// A member's weighted score, which may be NaN.
    fn score(&self, member: &[u8]) -> Option<f64> {
        match self.members {
            Members::None => None,
            Members::Plain(set) => set.contains(member).then_some(self.weight),
            Members::Unscored(set) => set.score(member).map(|_| self.weight),
            Members::Sorted(set) => Some(set.score(member)? * self.weight),
        }
    }
}

struct Request<'a> {
    operation: Operation,
    inputs: Vec<Input<'a>>,
    aggregate: Aggregate,
    with_scores: bool,
    /// Where `ZINTERCARD` stops counting; 0 for nowhere.
    limit: usize,
}

impl<'a> Request<'a> {
    /// Parses `numkeys key... option...` for the command `name`.
    fn parse(
        db: &'a Database,
        name: &str,
        args: &[Arg],
        operation: Operation,
        purpose: Purpose,
    ) -> Outcome<Self> {
        const AGGREGATES: &[(&str, Aggregate)] = &[
            ("sum", Aggregate::Sum),
            ("min", Aggregate::Min),
            ("max", Aggregate::Max),
            ("count", Aggregate::Count),
        ];
        let Ok(key_count @ 1..) = usize::try_from(args[0].integer()?) else {
            return Err(err!("at least 1 input key is needed for '{name}' command"));
        };
        let (keys, mut options) =
            args[1..].split_at_checked(key_count).ok_or(CommandError::SYNTAX)?;
        let inputs = keys.iter().map(|key| Input::read(db, key)).collect::<Outcome<_>>()?;
        let mut request =
            Self { operation, inputs, aggregate: Aggregate::Sum, with_scores: false, limit: 0 };

        let combines = operation != Operation::Difference && purpose != Purpose::Count;
        while let Some(word) = options.split_off_first() {
            let mut values = |count| options.split_off(..count).ok_or(CommandError::SYNTAX);
            if word.is("weights") && combines {
                for (input, weight) in request.inputs.iter_mut().zip(values(key_count)?) {
                    input.weight =
                        weight.double().map_err(|_| err!("weight value is not a float"))?;
                }
            } else if word.is("aggregate") && combines {
                request.aggregate = values(1)?[0].one_of(AGGREGATES).ok_or(CommandError::SYNTAX)?;
            } else if word.is("withscores") && purpose == Purpose::Reply {
                request.with_scores = true;
            } else if word.is("limit") && purpose == Purpose::Count {
                request.limit = values(1)?[0].at_least(0, "LIMIT can't be negative")?;
            } else {
                return Err(CommandError::SYNTAX);
            }
        }
        if request.aggregate == Aggregate::Count {
            for input in &mut request.inputs {
                if let Members::Sorted(set) = input.members {
                    input.members = Members::Unscored(set);
                }
            }
        }
        // The smallest set has the fewest candidates for an intersection. A union adds in the same
        // order as Redis does, since the order of a sum shows in its last digit.
        if operation != Operation::Difference {
            request.inputs.sort_by_key(Input::len);
        }
        Ok(request)
    }

    fn intersection(&self) -> impl Iterator<Item = (Item<'a>, f64)> {
        self.inputs[0].iter().filter_map(|(member, score)| {
            let text = member.text();
            let combine =
                |so_far, input: &Input| Some(self.aggregate.combine(so_far, input.score(&text)?));
            Some((member, self.inputs[1..].iter().try_fold(score, combine)?))
        })
    }

    /// In the order of one table's buckets, those of another come in order too, and so from the cache.
    fn count_intersection(&self, limit: usize) -> usize {
        let Members::Sorted(smallest) = self.inputs[0].members else {
            return self.intersection().take(limit).count();
        };
        let (mut cursor, mut count) = (0, 0);
        loop {
            cursor = smallest.scan(cursor, |member, _| {
                let member = member.text();
                count += usize::from(self.inputs[1..].iter().all(|it| it.score(&member).is_some()));
            });
            if cursor == 0 || count >= limit {
                return count.min(limit);
            }
        }
    }

    fn difference(&self, limits: &Limits) -> impl Iterator<Item = (Item<'a>, f64)> {
        let (first, mut others) = (self.inputs[0], self.inputs[1..].to_vec());
        // Sets much smaller than the first are joined, so that many of them cost one look-up.
        let small = others.extract_if(.., |other| other.len() * 8 <= first.len());
        let joined =
            Set::from_members(small.flat_map(Input::iter).map(|(member, _)| member), limits);
        first.iter().filter(move |(member, _)| {
            let member = member.text();
            !joined.contains(&member) && others.iter().all(|other| other.score(&member).is_none())
        })
    }

    fn run<'l>(&self, limits: &'l Limits) -> Builder<'l> {
        let (members, capacity): (&mut dyn Iterator<Item = _>, _) = match self.operation {
            Operation::Union => (
                &mut self.inputs.iter().flat_map(|input| input.iter()),
                self.inputs.last().map_or(0, Input::len),
            ),
            Operation::Intersection => (&mut self.intersection(), 0),
            Operation::Difference => (&mut self.difference(limits), 0),
        };
        let mut result = Builder::with_capacity(capacity, limits);
        for (member, score) in members {
            result.merge(&member.text(), score, |so_far| self.aggregate.combine(so_far, score));
        }
        result
    }
}

pub(super) fn read(cx: &mut Context, args: &[Arg], operation: Operation) -> Outcome {
    let request = Request::parse(&cx.db, cx.command.name, &args[1..], operation, Purpose::Reply)?;
    let result = request.run(cx.limits).finish_unpacked();
    Layout::of(cx.reply, request.with_scores).reply(cx.reply, result.iter(), End::Front);
    Ok(())
}

pub(super) fn store(cx: &mut Context, args: &[Arg], operation: Operation) -> Outcome {
    let request = Request::parse(&cx.db, cx.command.name, &args[2..], operation, Purpose::Store)?;
    let result = request.run(cx.limits).finish();
    cx.reply.count(result.len());
    cx.db.put_result(args[1].key(), result, event(cx.command.name));
    Ok(())
}

pub(super) fn zintercard(cx: &mut Context, args: &[Arg]) -> Outcome {
    let request = Request::parse(
        &cx.db,
        cx.command.name,
        &args[1..],
        Operation::Intersection,
        Purpose::Count,
    )?;
    let limit = if request.limit == 0 { usize::MAX } else { request.limit };
    cx.reply.count(request.count_intersection(limit));
    Ok(())
}
