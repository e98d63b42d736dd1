//! Numbers as text: what Redis accepts in an argument, and what it prints in a reply.

mod digits;
mod double;
mod long_double;
mod syntax;

pub use double::{
    DoubleText, format_double, format_double_compactly, format_double_to_17_digits, parse_double,
    parse_double_leniently,
};
pub use long_double::LongDouble;

/// Parses an integer that is written the one way it would be printed.
///
/// A plus sign, a leading zero, `-0` and spaces are all refused. So a string that parses can be
/// stored as its number, and comes back unchanged.
///
/// ```
/// use kermes_object::number::parse_integer;
///
/// assert_eq!(parse_integer(b"-120"), Some(-120));
/// assert_eq!(parse_integer(b"007"), None);
/// ```
#[inline]
pub fn parse_integer(text: &[u8]) -> Option<i64> {
    match text {
        [b'0'] => Some(0),
        [b'-', digits @ ..] => 0i64.checked_sub_unsigned(parse_magnitude(digits)?),
        digits => i64::try_from(parse_magnitude(digits)?).ok(),
    }
}

#[inline]
fn parse_magnitude(digits: &[u8]) -> Option<u64> {
    // Nineteen digits hold every `i64` and cannot overflow a `u64`.
    if digits.len() > 19 || !matches!(digits.first(), Some(b'1'..=b'9')) {
        return None;
    }
    digits.iter().try_fold(0, |value, byte| {
        let digit = byte.wrapping_sub(b'0');
        (digit < 10).then(|| value * 10 + u64::from(digit))
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    #[test]
    fn integers_stop_at_the_ends_of_64_bits() {
        assert_eq!(parse_integer(b"9223372036854775807"), Some(i64::MAX));
        assert_eq!(parse_integer(b"-9223372036854775808"), Some(i64::MIN));
        for text in ["9223372036854775808", "-9223372036854775809", "18446744073709551617"] {
            assert_eq!(parse_integer(text.as_bytes()), None, "{text}");
        }
    }

    proptest! {
        #[test]
        fn only_the_printed_form_of_an_integer_parses(text in "[-+ 0-2]{0,4}|-?[0-9]{17,21}") {
            let expected = text.parse::<i64>().ok().filter(|value| value.to_string() == text);
            prop_assert_eq!(parse_integer(text.as_bytes()), expected);
        }
    }
}
