//! Numbers as text: what Redis accepts in an argument, and what it prints in a reply.

mod digits;
mod double;
mod long_double;
mod syntax;

use crate::Item;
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
    Item::Bytes(text).to_int()
}

/// A size as `INFO` prints it for people.
///
/// ```
/// use kermes_object::number::human_bytes;
///
/// assert_eq!([1023, 1536, 5 << 30].map(human_bytes), ["1023B", "1.50K", "5.00G"]);
/// ```
pub fn human_bytes(bytes: u64) -> String {
    match (bytes | 1).ilog2() as usize / 10 {
        unit @ 1..=5 => {
            let cents =
                digits::shift_right_to_even(u128::from(bytes) * 100, 10 * unit as u32) as u64;
            format!("{}.{:02}{}", cents / 100, cents % 100, &"KMGTP"[unit - 1..unit])
        }
        _ => format!("{bytes}B"),
    }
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
