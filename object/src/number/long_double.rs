//! The 80-bit floating point that `INCRBYFLOAT` and `AROP` add in.

use std::fmt;
use std::ops::{Add, Neg};

use rustc_apfloat::ieee::{Double, X87DoubleExtended as Extended};
use rustc_apfloat::{Float, FloatConvert, Round};

use super::digits::shift_right_to_even;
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
const DIGITS: usize = 17;
const DECIMALS: usize = 17;
const DECIMAL_UNIT: u128 = 10u128.pow(DECIMALS as u32);

impl LongDouble {
    /// Parses the spellings that [`parse_double`](super::parse_double) does, in fewer than 5 KB.
    pub fn parse(text: &[u8]) -> Option<Self> {
        if let Some(integer) = parse_integer(text) {
            return Some(integer.into());
        }
        Self::parse_plain_decimal(text).or_else(|| Self::parse_any(text))
    }

    /// The quick way for digits around a point, which is how sums are stored.
    fn parse_plain_decimal(text: &[u8]) -> Option<Self> {
        let unsigned = text.strip_prefix(b"-").unwrap_or(text);
        let (whole, fraction) = unsigned.split_at(unsigned.iter().position(|&byte| byte == b'.')?);
        // 128 bits hold 38 digits, and 63 bits the 27th power of five.
        let places = (fraction.len() - 1) as u32;
        if unsigned.len() > 39 || places > 27 {
            return None;
        }
        let digits = whole.iter().chain(&fraction[1..]).try_fold(0u128, |number, byte| {
            byte.is_ascii_digit().then(|| number * 10 + u128::from(byte - b'0'))
        });
        // To divide by ten is to divide by five and lower the exponent. The quotient has more than
        // 64 bits, and its remainder can only break a tie.
        let (digits, divisor) = (digits.filter(|&digits| digits > 0)?, 5u128.pow(places));
        let (dividend, raised) = (digits << digits.leading_zeros(), digits.leading_zeros());
        let quotient = dividend / divisor;
        let widening = quotient.leading_zeros();
        let wide = quotient << widening | u128::from(quotient * divisor != dividend);
        let mantissa = shift_right_to_even(wide, 64);
        let carry = (mantissa >> 64) as u32;
        let exponent = 16383 + 127 + carry - raised - widening - places;
        let size = Self(Extended::from_bits(u128::from(exponent) << 64 | mantissa >> carry));
        Some(if unsigned.len() < text.len() { -size } else { size })
    }

    fn parse_any(text: &[u8]) -> Option<Self> {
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

    /// The whole part, if the number is within the range of an `i64`.
    pub fn truncated(self) -> Option<i64> {
        let whole = || self.0.to_i128_r(64, Round::TowardZero, &mut true).value as i64;
        (Self::from(i64::MIN)..=Self::from(i64::MAX)).contains(&self).then(whole)
    }

    /// Prints it as C's `%.17Lg` does: with at most 17 digits, and an exponent if it is far from 1.
    pub fn to_17_digits(self) -> String {
        let sign = if self.0.is_negative() { "-" } else { "" };
        if self.0.is_zero() {
            return format!("{sign}0");
        } else if !self.is_finite() {
            return self.to_string();
        }
        // To divide by 2 is to multiply by 5 and move the point, so these digits are exact.
        let (mantissa, shift) = self.mantissa_and_exponent();
        let exact =
            digits_of_product(mantissa, if shift < 0 { 5 } else { 2 }, shift.unsigned_abs());
        let (kept, dropped) = exact.split_at(exact.len().min(DIGITS));
        let (kept, dropped_len) = (kept.parse::<u64>().expect("17 digits fit"), dropped.len());
        let rounds_up = match dropped.trim_end_matches('0') {
            "5" => kept % 2 == 1,
            dropped => dropped > "5",
        };
        let rounded = (kept + u64::from(rounds_up)).to_string();
        let exponent = (rounded.len() + dropped_len) as i32 - 1 + shift.min(0);
        let with_point = |whole_len: usize| {
            let digits = format!("{:0<whole_len$}", rounded.trim_end_matches('0'));
            let (whole, fraction) = digits.split_at(whole_len);
            format!("{whole}{}{fraction}", if fraction.is_empty() { "" } else { "." })
        };
        match exponent {
            -4..0 => {
                let zeros = "0".repeat(exponent.unsigned_abs() as usize - 1);
                format!("{sign}0.{zeros}{}", rounded.trim_end_matches('0'))
            }
            0..17 => format!("{sign}{}", with_point(exponent as usize + 1)),
            _ => format!("{sign}{}e{exponent:+03}", with_point(1)),
        }
    }

    /// Without its sign, a finite number is `mantissa × 2^exponent`.
    fn mantissa_and_exponent(self) -> (u64, i32) {
        let bits = self.0.to_bits();
        // A subnormal number has the exponent of the smallest normal one.
        (bits as u64, (bits >> 64 & 0x7fff).max(1) as i32 - 16383 - 63)
    }
}

impl From<f64> for LongDouble {
    fn from(double: f64) -> Self {
        Self(Double::from_bits(double.to_bits().into()).convert(&mut false).value)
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
        let (mantissa, exponent) = self.mantissa_and_exponent();
        if exponent >= 0 {
            return write!(formatter, "{sign}{}", digits_of_product(mantissa, 2, exponent as u32));
        }
        let units =
            shift_right_to_even(u128::from(mantissa) * DECIMAL_UNIT, exponent.unsigned_abs());
        if units == 0 {
            return formatter.write_str("0");
        }
        let whole = units / DECIMAL_UNIT;
        // A leading 1 keeps the fraction's leading zeros.
        let (mut buffer, fraction) =
            (itoa::Buffer::new(), units - whole * DECIMAL_UNIT + DECIMAL_UNIT);
        let fraction = buffer.format(fraction as u64)[1..].trim_end_matches('0');
        let point = if fraction.is_empty() { "" } else { "." };
        formatter
            .write_str(&[sign, itoa::Buffer::new().format(whole as u64), point, fraction].concat())
    }
}

/// The digits of `mantissa × base^power`, for a base up to 5. There can be thousands, so they are
/// computed in groups of nine.
fn digits_of_product(mantissa: u64, base: u64, mut power: u32) -> String {
    const GROUP: u64 = 1_000_000_000;
    let mut groups = vec![mantissa % GROUP, mantissa / GROUP % GROUP, mantissa / GROUP / GROUP];
    while power > 0 {
        let step = power.min(GROUP.ilog(base));
        let factor = base.pow(step);
        let mut carry = 0;
        for group in &mut groups {
            let product = *group * factor + carry;
            (*group, carry) = (product % GROUP, product / GROUP);
        }
        if carry > 0 {
            groups.push(carry);
        }
        power -= step;
    }
    let digits: String = groups.iter().rev().map(|group| format!("{group:09}")).collect();
    digits.trim_start_matches('0').into()
}

#[cfg(test)]
mod tests {
    use proptest::strategy::Strategy;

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
            ("0.999999999999999999999", "0", "1"),
            ("9223372036854775808.5", "0", "9223372036854775808"),
            ("9223372036854775808.5000000000001", "0", "9223372036854775809"),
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
    fn numbers_beyond_a_double_are_printed_to_17_digits() {
        for (number, text) in [
            ("100000000000000015", "1.0000000000000002e+17"),
            ("100000000000000025", "1.0000000000000002e+17"),
            ("99999999999999999.9", "1e+17"),
            ("0.1", "0.1"),
            ("-0", "-0"),
            ("1e4000", "1e+4000"),
            ("1e-4940", "9.9999999999605325e-4941"),
        ] {
            assert_eq!(parse(number).to_17_digits(), text);
        }
    }

    proptest::proptest! {
        #[test]
        fn a_plain_decimal_is_read_as_any_other(
            parts in [0..22usize, 0..30].map(|len| proptest::collection::vec(
                proptest::prop_oneof![b'0'..=b'9', b'9'..=b'9', b'0'..=b'0'], len,
            )),
            is_negative: bool,
        ) {
            let text = [&b"-"[..is_negative.into()], &parts[0], b".", &parts[1]].concat();
            proptest::prop_assert_eq!(LongDouble::parse(&text), LongDouble::parse_any(&text));
        }

        #[test]
        fn a_double_is_printed_to_the_same_17_digits(
            digits in proptest::prop_oneof![-1e17..1e17, (-999..999i32).prop_map(f64::from)],
            exponent in proptest::prop_oneof![-25..20, -330..280],
        ) {
            let double: f64 = digits * 10f64.powi(exponent);
            let expected = crate::number::format_double_to_17_digits(double);
            proptest::prop_assert_eq!(LongDouble::from(double).to_17_digits(), expected);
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
