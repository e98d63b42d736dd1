//! `INCREX`: a counter with bounds and a deadline, which is a rate limiter in one command.

use object::StrRef;
use object::number::{LongDouble, parse_integer};
use resp::Reply;

use super::{positive_deadline, propagate_store};
use crate::deadlines::{Lifetime, PERSIST, TimeUnit, expire_at};
use crate::prelude::*;

#[rustfmt::skip]
pub(crate) const COMMANDS: &[Row] = &[
    Row::new("increx", -2, increx)
        .flags(flags!(WRITE | DENYOOM | FAST)).acl(categories!(STRING))
        .keys(&[KeySpec::at(1, access!(RW | ACCESS | UPDATE))])
        .docs(
            "8.8.0",
            "key [BYFLOAT float:double|BYINT integer:int] [SATURATE] [LBOUND lowerbound] [UBOUND \
             upperbound] [EX seconds:int|PX milliseconds:int|EXAT unix-time-seconds:time|PXAT \
             unix-time-milliseconds:time|PERSIST] [ENX]",
            "Adds to a number within bounds, and sets its deadline. Returns it, and what was added.",
        ),
];

/// An integer or a decimal number.
trait Number: Copy + PartialOrd + From<i64> {
    /// How an error says that a text is not one.
    const IS_NOT: &str;
    const EVENT: Event;

    fn parse(text: &[u8]) -> Option<Self>;
    fn of_value(value: StrRef) -> Outcome<Self>;
    /// The bounds that hold if none are given.
    fn limits() -> (Self, Self);
    /// The sum, which may lie beyond the limits.
    fn plus(self, increment: Self) -> Self;
    /// What was added to `old` to make this.
    fn gain_over(self, old: Self) -> Outcome<Self>;
    fn with_value(self, take: impl FnOnce(StrRef));
    fn write(self, reply: &mut Reply);
}

/// A counter has 64 bits, and the sum of two is exact in 128.
impl Number for i128 {
    const IS_NOT: &str = "is not an integer or out of range";
    const EVENT: Event = Event::new(Class::String, "incrby");

    fn parse(text: &[u8]) -> Option<Self> {
        parse_integer(text).map(Self::from)
    }

    fn of_value(value: StrRef) -> Outcome<Self> {
        value.to_int().map(Self::from).ok_or(CommandError::NOT_AN_INTEGER)
    }

    fn limits() -> (Self, Self) {
        (i64::MIN.into(), i64::MAX.into())
    }

    fn plus(self, increment: Self) -> Self {
        self + increment
    }

    fn gain_over(self, old: Self) -> Outcome<Self> {
        let gain = i64::try_from(self - old).map_err(|_| err!("applied increment would overflow"));
        gain.map(Self::from)
    }

    fn with_value(self, take: impl FnOnce(StrRef)) {
        take(StrRef::Int(self as i64));
    }

    fn write(self, reply: &mut Reply) {
        reply.integer(self as i64);
    }
}

impl Number for LongDouble {
    const IS_NOT: &str = "is not a valid float";
    const EVENT: Event = Event::new(Class::String, "incrbyfloat");

    fn parse(text: &[u8]) -> Option<Self> {
        Self::parse(text)
    }

    fn of_value(value: StrRef) -> Outcome<Self> {
        let number = Self::parse(&value.text()).ok_or(CommandError::NOT_A_FLOAT)?;
        if number.is_finite() { Ok(number) } else { Err(err!("value cannot be Infinity")) }
    }

    fn limits() -> (Self, Self) {
        (-Self::largest(), Self::largest())
    }

    fn plus(self, increment: Self) -> Self {
        self + increment
    }

    fn gain_over(self, old: Self) -> Outcome<Self> {
        let gain = self + -old;
        if gain.is_finite() { Ok(gain) } else { Err(err!("applied increment would be Infinity")) }
    }

    fn with_value(self, take: impl FnOnce(StrRef)) {
        take(StrRef::Fixed(self.to_string().as_bytes()));
    }

    fn write(self, reply: &mut Reply) {
        reply.double_text(self.to_string().as_bytes());
    }
}

fn parse_number<N: Number>(arg: &Arg, name: &str) -> Outcome<N> {
    N::parse(arg).ok_or_else(|| err!("{name} {}", N::IS_NOT))
}

#[derive(Clone, Copy)]
enum Increment {
    Integer(i128),
    Decimal(LongDouble),
}

/// None of these may be given twice.
#[derive(Default)]
struct Options<'a> {
    increment: Option<Increment>,
    lower: Option<&'a Arg<'a>>,
    upper: Option<&'a Arg<'a>>,
    /// A sum beyond a bound becomes that bound. Otherwise it changes nothing.
    saturates: bool,
    time: Option<(TimeUnit, &'a Arg<'a>)>,
    persists: bool,
    /// `ENX`: a key that has a deadline keeps it.
    keeps_deadline: bool,
}

impl<'a> Options<'a> {
    fn parse(words: &'a [Arg<'a>]) -> Outcome<Self> {
        let (mut options, mut words) = (Self::default(), words.iter());
        while let Some(word) = words.next() {
            let mut value = || words.next().ok_or(CommandError::SYNTAX);
            let has_lifetime = options.time.is_some() || options.persists;
            if word.is("byint") && options.increment.is_none() {
                options.increment = Some(Increment::Integer(parse_number(value()?, "Increment")?));
            } else if word.is("byfloat") && options.increment.is_none() {
                let increment: LongDouble = parse_number(value()?, "Increment")?;
                if !increment.is_finite() {
                    return Err(err!("BYFLOAT increment cannot be Infinity"));
                }
                options.increment = Some(Increment::Decimal(increment));
            } else if word.is("lbound") && options.lower.is_none() {
                options.lower = Some(value()?);
            } else if word.is("ubound") && options.upper.is_none() {
                options.upper = Some(value()?);
            } else if word.is("saturate") && !options.saturates {
                options.saturates = true;
            } else if word.is("enx") && !options.keeps_deadline && !options.persists {
                options.keeps_deadline = true;
            } else if word.is("persist") && !has_lifetime && !options.keeps_deadline {
                options.persists = true;
            } else if let (Some(Lifetime::Given(unit)), false) =
                (Lifetime::named(word), has_lifetime)
            {
                options.time = Some((unit, value()?));
            } else {
                return Err(CommandError::SYNTAX);
            }
        }
        Ok(options)
    }

    fn bounds<N: Number>(&self) -> Outcome<(N, N)> {
        let (lowest, highest) = N::limits();
        let lower = self.lower.map_or(Ok(lowest), |arg| parse_number(arg, "LBOUND"))?;
        let upper = self.upper.map_or(Ok(highest), |arg| parse_number(arg, "UBOUND"))?;
        if lower > upper {
            return Err(err!("LBOUND can't be greater than UBOUND"));
        }
        Ok((lower, upper))
    }

    fn deadline(&self, cx: &Context) -> Outcome<Deadline> {
        match self.time {
            Some((unit, time)) => positive_deadline(cx, unit, time).map(Deadline::At),
            None if self.keeps_deadline => Err(err!("ENX flag requires an expiration")),
            None if self.persists => Ok(Deadline::Clear),
            None => Ok(Deadline::Keep),
        }
    }
}

fn increx(cx: &mut Context, args: &[Arg]) -> Outcome {
    let options = Options::parse(&args[2..])?;
    match options.increment.unwrap_or(Increment::Integer(1)) {
        Increment::Integer(increment) => add(cx, &args[1], increment, &options),
        Increment::Decimal(increment) => add(cx, &args[1], increment, &options),
    }
}

fn add<N: Number>(cx: &mut Context, key: &Arg, increment: N, options: &Options) -> Outcome {
    let ((lower, upper), deadline) = (options.bounds::<N>()?, options.deadline(cx)?);
    let old = cx.db.peek_string(key.key())?.map_or(Ok(0.into()), N::of_value)?;
    let sum = old.plus(increment);
    let (lowest, highest) = N::limits();
    let new = if (lower..=upper).contains(&sum) && (lowest..=highest).contains(&sum) {
        Some(sum)
    } else if options.saturates {
        Some(if sum < lower || sum < lowest { lower } else { upper })
    } else {
        None
    };
    let gain = new.unwrap_or(old).gain_over(old)?;
    cx.reply.array(2);
    new.unwrap_or(old).write(cx.reply);
    gain.write(cx.reply);
    if let Some(new) = new {
        let had_deadline = cx.db.peek(key.key()).is_some_and(|it| it.deadline_ms().is_some());
        let deadline =
            if had_deadline && options.keeps_deadline { Deadline::Keep } else { deadline };
        store(cx, key, new, deadline, had_deadline);
    }
    Ok(())
}

fn store<N: Number>(cx: &mut Context, key: &Arg, new: N, deadline: Deadline, had_deadline: bool) {
    if let Deadline::At(deadline_ms) = deadline
        && cx.is_already_due(deadline_ms)
    {
        if cx.db.peek(key.key()).is_some() {
            expire_at(cx, key, deadline_ms);
        }
        return;
    }
    new.with_value(|value| {
        cx.db.update_string(key.key(), value, deadline, N::EVENT);
        propagate_store(cx, key, &value.text(), deadline);
    });
    match deadline {
        Deadline::At(_) => cx.db.announce(key.key(), Event::EXPIRE.quiet()),
        Deadline::Clear if had_deadline => cx.db.announce(key.key(), PERSIST.quiet()),
        _ => {}
    }
}
