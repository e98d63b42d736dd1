//! Doubles (scores, weights, coordinates) to and from text.

use std::fmt;
use std::ops::Deref;

use super::digits::{decimal_of, shift_right_to_even};
use super::parse_integer;
use super::syntax::Literal;

/// Parses a score: decimal, hexadecimal or `inf`, with nothing before or after it.
///
/// NaN is refused, and so is a number that a double can only hold as zero or infinity.
#[inline]
pub fn parse_double(text: &[u8]) -> Option<f64> {
    parse_ordinary(text).or_else(|| parse_in_range(text))
}

/// The quick way, for a decimal number that is far from the ends of a double's range.
#[inline]
fn parse_ordinary(text: &[u8]) -> Option<f64> {
    match parse_integer(text) {
        Some(integer) => Some(integer as f64),
        None => str::from_utf8(text).ok()?.parse().ok().filter(|value: &f64| value.is_normal()),
    }
}

fn parse_in_range(text: &[u8]) -> Option<f64> {
    let literal = Literal::scan(text)?;
    let value = literal.to_f64()?;
    (value != 0.0 && value.is_finite() || literal.is_zero_or_infinite()).then_some(value)
}

/// Parses a double as Redis does for the ends of a score range.
///
/// Unlike [`parse_double`], it skips leading white space, stops at a zero byte, reads an empty
/// string as 0, and lets a number out of range become zero or infinity.
pub fn parse_double_leniently(text: &[u8]) -> Option<f64> {
    if let Some(value) = parse_ordinary(text) {
        return Some(value);
    }
    let text = text.split(|&byte| byte == 0).next()?;
    if text.is_empty() {
        return Some(0.0);
    }
    let start = text.iter().position(|byte| !matches!(byte, b' ' | b'\t'..=b'\r'))?;
    Literal::scan(&text[start..])?.to_f64()
}

/// The text of a double, held on the stack. It dereferences to bytes.
#[derive(Clone, Copy)]
pub struct DoubleText {
    bytes: [u8; 31],
    len: u8,
}

/// Prints a double exactly as Redis 7.2 does in a reply.
///
/// ```
/// use kermes_object::number::format_double;
///
/// assert_eq!(&*format_double(3.0), b"3");
/// assert_eq!(&*format_double(0.1), b"0.1");
/// assert_eq!(&*format_double(1e30), b"1e+30");
/// ```
pub fn format_double(value: f64) -> DoubleText {
    format_with_plain_integers_to(value, (1u64 << 62) as f64)
}

/// Like [`format_double`], but an integer with many zeros gets an exponent too, as in a digest.
pub fn format_double_compactly(value: f64) -> DoubleText {
    format_with_plain_integers_to(value, 0.0)
}

/// Prints a double as C's `%.17g` does, which is how `ZSCAN` shows the scores of a large set.
pub fn format_double_to_17_digits(value: f64) -> String {
    if value != 0.0 && value.abs() < 1e17 && value.fract() == 0.0 {
        return itoa::Buffer::new().format(value as i64).to_owned();
    }
    let sign = if value.is_sign_negative() && !value.is_nan() { "-" } else { "" };
    if !value.is_finite() {
        return format!("{sign}{}", value.abs());
    }
    let (digits, exponent) = round_to_17_digits(value.abs());
    let mut buffer = itoa::Buffer::new();
    let digits = buffer.format(digits);
    let with_point = |whole_len: usize, ending: &str| {
        let (whole, fraction) = digits.split_at(whole_len);
        let fraction = fraction.trim_end_matches('0');
        [sign, whole, if fraction.is_empty() { "" } else { "." }, fraction, ending].concat()
    };
    match exponent {
        -4..0 => [sign, &"0.000"[..(1 - exponent) as usize], digits.trim_end_matches('0')].concat(),
        0..17 => with_point(exponent as usize + 1, ""),
        _ => with_point(1, &format!("e{exponent:+03}")),
    }
}

/// The digits of a finite number that is not negative, and the power of ten of the first.
fn round_to_17_digits(size: f64) -> (u64, i32) {
    // In this range the number times a power of ten is exact in 128 bits.
    if (1e-4..1e15).contains(&size) {
        let mantissa = u128::from(size.to_bits() % (1 << 52) + (1 << 52));
        let shift = 1075 - (size.to_bits() >> 52) as u32;
        // This estimate from the binary exponent is right, or one too low.
        let lowest = ((52 - shift as i32) * 1233) >> 12;
        for exponent in [lowest, lowest + 1] {
            let digits = shift_right_to_even(mantissa * 10u128.pow((16 - exponent) as u32), shift);
            if digits < 10u128.pow(17) {
                return (digits as u64, exponent);
            }
        }
    }
    round_slowly(size)
}

fn round_slowly(size: f64) -> (u64, i32) {
    let scientific = format!("{size:.16e}").replace('.', "");
    let parts = scientific.split_once('e').and_then(|it| it.0.parse().ok().zip(it.1.parse().ok()));
    parts.expect("a finite number has digits and an exponent")
}

#[inline]
fn format_with_plain_integers_to(value: f64, largest: f64) -> DoubleText {
    let mut text = DoubleText { bytes: [0; 31], len: 0 };
    if value.is_sign_negative() && !value.is_nan() {
        text.push(b"-");
    }
    let size = value.abs();
    if size <= largest && size as i64 as f64 == size {
        text.push(itoa::Buffer::new().format(size as i64).as_bytes());
    } else if size.is_finite() {
        let decimal = decimal_of(size);
        text.push_decimal(itoa::Buffer::new().format(decimal.digits).as_bytes(), decimal.exponent);
    } else {
        text.push(if size.is_nan() { b"nan" } else { b"inf" });
    }
    text
}

impl DoubleText {
    fn push(&mut self, bytes: &[u8]) {
        self.bytes[usize::from(self.len)..][..bytes.len()].copy_from_slice(bytes);
        self.len += bytes.len() as u8;
    }

    fn push_zeros(&mut self, count: i32) {
        self.push(&b"0000000"[..count as usize]);
    }

    /// Lays out `digits × 10^exponent`: plainly if that takes few zeros, else with an exponent.
    fn push_decimal(&mut self, digits: &[u8], exponent: i32) {
        let point = digits.len() as i32 + exponent;
        if (0..8).contains(&exponent) {
            self.push(digits);
            self.push_zeros(exponent);
        } else if exponent > 0 || (exponent <= -7 && (point - 1).abs() >= 4) {
            self.push_with_point(digits, 1);
            self.push(if point > 0 { b"e+" } else { b"e" });
            self.push(itoa::Buffer::new().format(point - 1).as_bytes());
        } else if point > 0 {
            self.push_with_point(digits, point as usize);
        } else {
            self.push(b"0.");
            self.push_zeros(-point);
            self.push(digits);
        }
    }

    fn push_with_point(&mut self, digits: &[u8], point: usize) {
        let (whole, fraction) = digits.split_at(point);
        self.push(whole);
        if !fraction.is_empty() {
            self.push(b".");
            self.push(fraction);
        }
    }
}

impl Deref for DoubleText {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        &self.bytes[..usize::from(self.len)]
    }
}

impl AsRef<[u8]> for DoubleText {
    #[inline]
    fn as_ref(&self) -> &[u8] {
        self
    }
}

impl fmt::Display for DoubleText {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.pad(&String::from_utf8_lossy(self))
    }
}

impl fmt::Debug for DoubleText {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, formatter)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    #[test]
    fn scores_are_printed_as_redis_prints_them() {
        for (input, printed) in [
            ("-0", "-0"),
            ("+INF", "inf"),
            ("-Infinity", "-inf"),
            ("0x1.8", "1.5"),
            ("0X.1P4", "1"),
            ("0x1.00000000000008000000000000000001", "1.0000000000000002"),
            ("5.", "5"),
            (".000001", "0.000001"),
            ("1e-7", "1e-7"),
            ("0.001234567", "0.001234567"),
            ("12345.1234567", "1.23451234567e+4"),
            ("4611686018427387904", "4611686018427387904"),
            ("9223372036854775808", "9223372036854776000"),
            ("1e23", "99999999999999990000000"),
            ("4.9e-324", "5e-324"),
            ("0e99999999999999999999", "0"),
            ("1.7976931348623157e308", "1.7976931348623157e+308"),
        ] {
            let value = parse_double(input.as_bytes()).expect(input);
            assert_eq!(format_double(value).to_string(), printed);
        }
    }

    #[test]
    fn what_is_not_a_score_is_refused() {
        let refused = "|nan| 1|1 |1\0|1e|.|-|0x|0x1p|--1|1e999|1e-999|0x1p99999999999|infi|1_0";
        for text in refused.split('|') {
            assert_eq!(parse_double(text.as_bytes()), None, "{text:?}");
        }
    }

    #[test]
    fn the_end_of_a_range_is_read_leniently() {
        for (text, value) in [("", 0.0), (" \t1", 1.0), ("2\0x", 2.0), ("1e999", f64::INFINITY)] {
            assert_eq!(parse_double_leniently(text.as_bytes()), Some(value), "{text:?}");
        }
        for text in ["nan", " ", "1 ", "x"] {
            assert_eq!(parse_double_leniently(text.as_bytes()), None, "{text:?}");
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig::with_cases(20_000))]
        #[test]
        fn the_quick_rounding_agrees_with_the_slow(
            digits in prop_oneof![0.0..10.0, Just(1.0), (1..999u32).prop_map(f64::from)],
            exponent in -6..17,
            nudge in -2..3i64,
        ) {
            let near: f64 = digits * 10f64.powi(exponent);
            let size = f64::from_bits(near.to_bits().saturating_add_signed(nudge));
            prop_assert_eq!(round_to_17_digits(size), round_slowly(size));
        }

        #[test]
        fn a_printed_double_reads_back_the_same(bits in any::<u64>(), shift in 0..2u32) {
            let value = f64::from_bits(bits >> (shift * 13));
            let expected = (!value.is_nan()).then_some(value.to_bits());
            prop_assert_eq!(parse_double(&format_double(value)).map(f64::to_bits), expected);
        }
    }
}
