//! The 80-bit floating point that `INCRBYFLOAT` adds in.

use std::fmt;
use std::ops::{Add, Neg};

use rustc_apfloat::ieee::X87DoubleExtended as Extended;
use rustc_apfloat::{Float, Round};

use super::parse_integer;
use super::syntax::Literal;

/// C's `long double` on x86-64, computed in software so that every platform gives the same sums.
///
/// It is printed with at most 17 decimals and no exponent. The 11 bits that it has over a double
/// keep the error of a short sum out of those decimals:
///
/// ```
/// use kermes_object::number::LongDouble;
///
/// let sum = LongDouble::parse(b"0.1").unwrap() + LongDouble::parse(b"0.2").unwrap();
/// assert_eq!(sum.to_string(), "0.3");
/// ```
#[derive(Clone, Copy, Debug, Default, PartialEq, PartialOrd)]
pub struct LongDouble(Extended);

const LONGEST_TEXT: usize = 5 * 1024 - 1;
const DECIMALS: usize = 17;
const DECIMAL_UNIT: u128 = 10u128.pow(DECIMALS as u32);

impl LongDouble {
    /// Parses the spellings that [`parse_double`](super::parse_double) does, in fewer than 5 KB.
    pub fn parse(text: &[u8]) -> Option<Self> {
        if let Some(integer) = parse_integer(text) {
            return Some(integer.into());
        }
        if text.len() > LONGEST_TEXT {
            return None;
        }
        let literal = Literal::scan(text)?;
        let value: Extended = literal.to_float()?;
        (value.is_finite_non_zero() || literal.is_zero_or_infinite()).then_some(Self(value))
    }

    /// The highest finite number, about 1.19e4932.
    pub fn largest() -> Self {
        Self(Extended::largest())
    }

    /// Whether this is neither infinite nor NaN.
    pub fn is_finite(self) -> bool {
        self.0.is_finite()
    }

    /// Takes this as seconds and gives milliseconds, rounded up so that a short timeout does not
    /// become 0, which means for ever. `None` above `i64::MAX`; a value below `i64::MIN` saturates.
    pub fn seconds_to_milliseconds(self) -> Option<i64> {
        let milliseconds = (self.0 * Self::from(1000).0).value;
        let whole = || milliseconds.to_i128_r(64, Round::TowardPositive, &mut true).value as i64;
        (milliseconds <= Self::from(i64::MAX).0).then(whole)
    }
}

impl From<i64> for LongDouble {
    fn from(integer: i64) -> Self {
        Self(Extended::from_i128(integer.into()).value)
    }
}

impl Add for LongDouble {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self((self.0 + other.0).value)
    }
}

impl Neg for LongDouble {
    type Output = Self;

    fn neg(self) -> Self {
        Self(-self.0)
    }
}

impl fmt::Display for LongDouble {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.0.is_nan() {
            return formatter.write_str("nan");
        }
        let sign = if self.0.is_negative() { "-" } else { "" };
        if self.0.is_infinite() {
            return write!(formatter, "{sign}inf");
        }
        let bits = self.0.to_bits();
        let (mantissa, exponent) = (bits as u64, (bits >> 64 & 0x7fff) as i32 - 16383 - 63);
        if exponent >= 0 {
            formatter.write_str(sign)?;
            return write_shifted_left(formatter, mantissa, exponent as u32);
        }
        let units =
            shift_right_to_even(u128::from(mantissa) * DECIMAL_UNIT, exponent.unsigned_abs());
        if units == 0 {
            return formatter.write_str("0");
        }
        let text = format!("{sign}{}.{:0DECIMALS$}", units / DECIMAL_UNIT, units % DECIMAL_UNIT);
        formatter.write_str(text.trim_end_matches('0').trim_end_matches('.'))
    }
}

/// Divides by `2^shift`, rounding a tie to the even neighbour as `printf` does.
fn shift_right_to_even(value: u128, shift: u32) -> u128 {
    let Some(quotient) = value.checked_shr(shift) else { return 0 };
    let (remainder, half) = (value - (quotient << shift), 1 << (shift - 1));
    quotient + u128::from(remainder > half || (remainder == half && quotient % 2 == 1))
}

/// Writes `mantissa × 2^shift`, which can have thousands of digits, in groups of nine.
fn write_shifted_left(out: &mut impl fmt::Write, mantissa: u64, mut shift: u32) -> fmt::Result {
    const GROUP: u64 = 1_000_000_000;
    let mut groups = vec![mantissa % GROUP, mantissa / GROUP % GROUP, mantissa / GROUP / GROUP];
    while shift > 0 {
        let step = shift.min(29);
        let mut carry = 0;
        for group in &mut groups {
            let product = (*group << step) + carry;
            (*group, carry) = (product % GROUP, product / GROUP);
        }
        if carry > 0 {
            groups.push(carry);
        }
        shift -= step;
    }
    write!(out, "{}", groups.pop().unwrap_or_default())?;
    groups.iter().rev().try_for_each(|group| write!(out, "{group:09}"))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(text: &str) -> LongDouble {
        LongDouble::parse(text.as_bytes()).expect(text)
    }

    #[test]
    fn sums_are_printed_as_redis_prints_them() {
        for (left, right, sum) in [
            ("10.5", "0.1", "10.6"),
            ("5.0e3", "200", "5200"),
            ("1000", "1.8", "1001.79999999999999999"),
            ("0x10", "-.5", "15.5"),
            ("-1e-30", "0", "0"),
            ("0x1p-16445", "0", "0"),
            ("0x1p100", "0", "1267650600228229401496703205376"),
            ("-9223372036854775808", "-1", "-9223372036854775809"),
            ("1e4932", "1e4932", "inf"),
            ("inf", "-inf", "nan"),
        ] {
            assert_eq!((parse(left) + parse(right)).to_string(), sum);
        }
    }

    #[test]
    fn what_is_not_a_number_is_refused() {
        for text in ["", "1e", " 1", "nan", "1e5000", "1e-5000", "1e99999999999", &"0".repeat(5120)]
        {
            assert_eq!(LongDouble::parse(text.as_bytes()), None, "{text:?}");
        }
    }

    #[test]
    fn a_timeout_is_rounded_up() {
        for (seconds, milliseconds) in [
            ("0.0001", Some(1)),
            ("1.5", Some(1500)),
            ("-0.0001", Some(0)),
            ("-1", Some(-1000)),
            ("-inf", Some(i64::MIN)),
            ("1e16", None),
            ("inf", None),
        ] {
            assert_eq!(parse(seconds).seconds_to_milliseconds(), milliseconds, "{seconds}");
        }
    }
}
