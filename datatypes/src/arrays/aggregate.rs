//! `AROP`, which reduces a range of an array to one number. It passes over what is not a number.

use std::ops::{Add, BitAnd, BitOr, BitXor};

use object::Array;
use object::array::parse_stored_double;
use object::number::{LongDouble, parse_integer};

use super::{parse_index, scan};
use crate::prelude::*;

#[derive(Clone, Copy)]
enum Operation {
    /// How two numbers are combined, and the same for many small integers.
    Arithmetic(fn(Number, Number) -> Number, fn(&[u32]) -> Option<i64>),
    Bitwise(fn(i64, i64) -> i64),
    CountEqual,
    CountAll,
}

const OPERATIONS: &[(&str, Operation)] = &[
    (
        "sum",
        Operation::Arithmetic(Number::plus, |all| all.iter().map(|&it| it.into()).reduce(i64::add)),
    ),
    ("min", Operation::Arithmetic(Number::min, |all| all.iter().copied().min().map(i64::from))),
    ("max", Operation::Arithmetic(Number::max, |all| all.iter().copied().max().map(i64::from))),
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

    fn min(self, other: Self) -> Self {
        if other.is_below(self) { other } else { self }
    }

    fn max(self, other: Self) -> Self {
        if self.is_below(other) { other } else { self }
    }

    fn to_text(self) -> String {
        match self {
            Self::Integer(integer) if integer.unsigned_abs() < 10u64.pow(17) => integer.to_string(),
            _ => self.to_real().to_17_digits(),
        }
    }
}

/// Combines the numbers from `from` to `to`. Their order shows only once a sum is rounded, so until
/// then a slice of small integers is combined at once.
fn reduce(
    array: &Array,
    (from, to): (u64, u64),
    combine: fn(Number, Number) -> Number,
    combine_all: fn(&[u32]) -> Option<i64>,
) -> Option<Number> {
    let mut slices = array.scan_by_slices(from.min(to), from.max(to));
    let (mut result, mut room) = (None, [0; 64]);
    while let Some(mut slice) = if from <= to { slices.next() } else { slices.next_back() } {
        let is_exact =
            result.is_none_or(|it| matches!(it, Number::Integer(..0x4000_0000_0000_0000)));
        let mut add =
            |number| result = Some(result.map_or(number, |so_far| combine(so_far, number)));
        if is_exact && let Some(integers) = slice.to_small_integers(&mut room) {
            combine_all(integers).map(Number::Integer).into_iter().for_each(add);
            continue;
        }
        while let Some((_, element)) = if from <= to { slice.next() } else { slice.next_back() } {
            Number::parse(element).into_iter().for_each(&mut add);
        }
    }
    result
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
        Operation::Arithmetic(combine, combine_all) => {
            match array.and_then(|array| reduce(array, (from, to), combine, combine_all)) {
                Some(number) => cx.reply.bulk(number.to_text()),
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
