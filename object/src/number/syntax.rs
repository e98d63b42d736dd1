//! The spellings of a floating-point number that C's `strtod` reads, at any precision.

use rustc_apfloat::Float;

/// A whole string that `strtod` reads as something other than NaN.
pub(super) struct Literal<'a> {
    text: &'a str,
    is_negative: bool,
    magnitude: Magnitude<'a>,
}

enum Magnitude<'a> {
    Infinite,
    Decimal(Parts<'a>),
    Hexadecimal(Parts<'a>),
}

/// The digits on each side of the point, and the exponent.
struct Parts<'a> {
    whole: &'a str,
    fraction: &'a str,
    exponent: i64,
}

/// An exponent that is out of range at every precision, and far from overflowing an `i32`.
const HUGE_EXPONENT: i64 = 20_000;

impl<'a> Literal<'a> {
    pub(super) fn scan(text: &'a [u8]) -> Option<Self> {
        let text = str::from_utf8(text).ok()?;
        let (is_negative, rest) = split_sign(text);
        let magnitude = if rest.eq_ignore_ascii_case("inf") || rest.eq_ignore_ascii_case("infinity")
        {
            Magnitude::Infinite
        } else if let Some(digits) = rest.strip_prefix("0x").or_else(|| rest.strip_prefix("0X")) {
            Magnitude::Hexadecimal(Parts::scan(digits, 16, ['p', 'P'])?)
        } else {
            Magnitude::Decimal(Parts::scan(rest, 10, ['e', 'E'])?)
        };
        Some(Self { text, is_negative, magnitude })
    }

    /// Whether the text itself says zero or infinity. If it does not and the value is one of the
    /// two, the number was out of range.
    pub(super) fn is_zero_or_infinite(&self) -> bool {
        match &self.magnitude {
            Magnitude::Infinite => true,
            Magnitude::Decimal(parts) | Magnitude::Hexadecimal(parts) => {
                parts.significant_digits().next().is_none()
            }
        }
    }

    pub(super) fn to_f64(&self) -> Option<f64> {
        if let Magnitude::Hexadecimal(_) = self.magnitude {
            let value: rustc_apfloat::ieee::Double = self.to_float()?;
            return Some(f64::from_bits(value.to_bits() as u64));
        }
        self.text.parse().ok()
    }

    pub(super) fn to_float<F: Float>(&self) -> Option<F> {
        let magnitude = match &self.magnitude {
            Magnitude::Infinite => F::INFINITY,
            _ if self.is_zero_or_infinite() => F::ZERO,
            Magnitude::Decimal(parts) => parts.plain_decimal().parse().ok()?,
            Magnitude::Hexadecimal(parts) => parts.plain_hexadecimal().parse().ok()?,
        };
        Some(if self.is_negative { -magnitude } else { magnitude })
    }
}

impl<'a> Parts<'a> {
    fn scan(text: &'a str, radix: u32, exponent_marks: [char; 2]) -> Option<Self> {
        let (digits, exponent) = match text.split_once(exponent_marks) {
            Some((digits, exponent)) => (digits, scan_exponent(exponent)?),
            None => (text, 0),
        };
        let (whole, fraction) = digits.split_once('.').unwrap_or((digits, ""));
        let mut all = whole.chars().chain(fraction.chars()).peekable();
        let is_valid = all.peek().is_some() && all.all(|digit| digit.is_digit(radix));
        is_valid.then_some(Self { whole, fraction, exponent })
    }

    fn significant_digits(&self) -> impl Iterator<Item = char> {
        self.whole.chars().chain(self.fraction.chars()).skip_while(|&digit| digit == '0')
    }

    /// The number as `<digits>e<exponent>`, with an exponent of modest size.
    fn plain_decimal(&self) -> String {
        let digits: String = self.significant_digits().collect();
        let exponent = self.exponent - self.fraction.len() as i64;
        format!("{digits}e{}", exponent.clamp(-HUGE_EXPONENT, HUGE_EXPONENT))
    }

    /// The number as `0x<digits>p<exponent>`, both of modest size.
    fn plain_hexadecimal(&self) -> String {
        let mut rest = self.significant_digits();
        let mut digits: String = rest.by_ref().take(24).collect();
        // Digits past the precision can only break a tie, and one digit does that for them all.
        let (dropped, breaks_tie) =
            rest.fold((0, false), |(count, any), digit| (count + 1, any || digit != '0'));
        digits.push(if breaks_tie { '1' } else { '0' });
        let exponent = self.exponent + 4 * (dropped - 1 - self.fraction.len() as i64);
        format!("0x{digits}p{}", exponent.clamp(-HUGE_EXPONENT, HUGE_EXPONENT))
    }
}

fn split_sign(text: &str) -> (bool, &str) {
    (text.starts_with('-'), text.strip_prefix(['-', '+']).unwrap_or(text))
}

fn scan_exponent(text: &str) -> Option<i64> {
    let (is_negative, digits) = split_sign(text);
    if digits.is_empty() {
        return None;
    }
    let size = digits.chars().try_fold(0i64, |size, digit| {
        Some((size * 10 + i64::from(digit.to_digit(10)?)).min(1 << 48))
    })?;
    Some(if is_negative { -size } else { size })
}
