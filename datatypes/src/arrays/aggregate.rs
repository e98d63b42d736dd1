//! `AROP`, which reduces a range of an array to one number. It passes over what is not a number.

use std::ops::{BitAnd, BitOr, BitXor};

use object::Array;
use object::array::parse_stored_double;
use object::number::{LongDouble, parse_integer};

use super::{parse_index, scan};
use crate::prelude::*;

#[derive(Clone, Copy)]
enum Operation {
    Arithmetic(fn(Number, Number) -> Number),
    Bitwise(fn(i64, i64) -> i64),
    CountEqual,
    CountAll,
}

const OPERATIONS: &[(&str, Operation)] = &[
    ("sum", Operation::Arithmetic(Number::plus)),
    ("min", Operation::Arithmetic(|least, new| if new.is_below(least) { new } else { least })),
    ("max", Operation::Arithmetic(|most, new| if most.is_below(new) { new } else { most })),
    ("and", Operation::Bitwise(i64::bitand)),
    ("or", Operation::Bitwise(i64::bitor)),
    ("xor", Operation::Bitwise(i64::bitxor)),
    ("match", Operation::CountEqual),
    ("used", Operation::CountAll),
];

/// Redis computes in `long double`, which we do in software. An integer is exact in it, so integers
/// give the same result by the quicker way.
#[derive(Clone, Copy)]
enum Number {
    Integer(i64),
    Real(LongDouble),
}

impl Number {
    fn parse(element: &[u8]) -> Option<Self> {
        if let Some(integer) = parse_integer(element) {
            return Some(Self::Integer(integer));
        }
        let stored = parse_stored_double(element).map(LongDouble::from);
        stored.or_else(|| LongDouble::parse(element)).map(Self::Real)
    }

    fn to_real(self) -> LongDouble {
        match self {
            Self::Integer(integer) => integer.into(),
            Self::Real(real) => real,
        }
    }

    fn truncated(self) -> Option<i64> {
        match self {
            Self::Integer(integer) => Some(integer),
            Self::Real(real) => real.truncated(),
        }
    }

    fn plus(self, other: Self) -> Self {
        if let (Self::Integer(one), Self::Integer(other)) = (self, other)
            && let Some(sum) = one.checked_add(other)
        {
            return Self::Integer(sum);
        }
        Self::Real(self.to_real() + other.to_real())
    }

    fn is_below(self, other: Self) -> bool {
        match (self, other) {
            (Self::Integer(one), Self::Integer(other)) => one < other,
            _ => self.to_real() < other.to_real(),
        }
    }
}

pub(super) fn arop(cx: &mut Context, args: &[Arg]) -> Outcome {
    let (from, to) = (parse_index(&args[2])?, parse_index(&args[3])?);
    let operation = args[4].one_of(OPERATIONS).ok_or_else(|| err!("unknown operation"))?;
    match (operation, &args[5..]) {
        (Operation::CountEqual, [_]) => {}
        (Operation::CountEqual, _) => return Err(err!("MATCH requires a value argument")),
        (_, []) => {}
        (_, _) => return Err(CommandError::wrong_arity("arop")),
    }
    let array = cx.db.read::<Array>(args[1].key())?;
    let elements = scan(array, from, to).map(|(_, element)| element);
    match operation {
        Operation::CountAll => cx.reply.count(elements.count()),
        Operation::CountEqual => cx.reply.count(elements.filter(|&it| it == args[5].bytes).count()),
        Operation::Arithmetic(combine) => {
            match elements.filter_map(Number::parse).reduce(combine) {
                Some(number) => cx.reply.bulk(number.to_real().to_17_digits()),
                None => cx.reply.null(),
            }
        }
        Operation::Bitwise(combine) => {
            match elements.filter_map(|it| Number::parse(it)?.truncated()).reduce(combine) {
                Some(bits) => cx.reply.integer(bits),
                None => cx.reply.null(),
            }
        }
    }
    Ok(())
}
