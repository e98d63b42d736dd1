//! Rewrites a regular expression of `ARGREP` in the syntax of the `regex` crate, which then runs it.
//!
//! Redis takes POSIX's extended expressions over bytes, with the additions of the TRE library, such
//! as `\d`, `\<` and `(?i)`. The crate reads much of that otherwise: `[\d]` is a backslash or a `d`
//! here, and `[a&&b]` is no intersection. So every literal byte is written out as `\xNN`.

use command::{CommandError, Outcome, err};

const REPEATS_MAX: u32 = 255;
const CLASSES: &str = "alnum alpha cntrl digit graph lower print punct space upper xdigit";

/// The reasons are TRE's.
fn invalid(reason: &str) -> CommandError {
    err!("invalid regular expression: {reason}")
}

pub(super) fn translate(pattern: &[u8]) -> Outcome<String> {
    if pattern.is_empty() {
        return Err(err!("regular expression is empty"));
    }
    let mut translator = Translator { rest: pattern, ..Translator::default() };
    while let Some(byte) = translator.next() {
        translator.item(byte)?;
    }
    translator.finish()
}

#[derive(Default)]
struct Translator<'a> {
    rest: &'a [u8],
    output: String,
    /// The groups that have not ended yet.
    open: Vec<Group>,
    capture_count: usize,
    highest_backreference: Option<usize>,
}

#[derive(PartialEq)]
enum Group {
    Parenthesized,
    /// All that follows `(?i)`, up to the end of the group around it.
    AfterFlags,
}

impl<'a> Translator<'a> {
    fn next(&mut self) -> Option<u8> {
        self.rest.split_off_first().copied()
    }

    /// Passes over `prefix`, if that comes next.
    fn skip(&mut self, prefix: &str) -> bool {
        self.rest.strip_prefix(prefix.as_bytes()).map(|rest| self.rest = rest).is_some()
    }

    /// Takes what comes before `end`, and passes over that too. Without an `end` it takes nothing.
    fn take_until(&mut self, end: &str) -> Option<&'a [u8]> {
        let (taken, rest) = self.rest.split_at(memchr::memmem::find(self.rest, end.as_bytes())?);
        self.rest = &rest[end.len()..];
        Some(taken)
    }

    /// Takes up to `digits_max` digits. There is no number without any.
    fn number(&mut self, radix: u32, digits_max: usize) -> Option<u32> {
        let mut number = None;
        for _ in 0..digits_max {
            let digit = self.rest.first().and_then(|&byte| char::from(byte).to_digit(radix));
            let Some(digit) = digit else { break };
            number = Some(number.unwrap_or(0u32).saturating_mul(radix).saturating_add(digit));
            self.next();
        }
        number
    }

    fn literal(&mut self, byte: u8) {
        self.output += &format!("\\x{byte:02x}");
    }

    fn item(&mut self, byte: u8) -> Outcome {
        match byte {
            b'.' | b'^' | b'$' | b'|' => self.output.push(byte.into()),
            b'*' | b'+' | b'?' => self.repetition(&char::from(byte).to_string())?,
            b'{' => self.bounds()?,
            b'[' => self.bracket()?,
            b'\\' => self.escape()?,
            b'(' => self.open_group()?,
            b')' if self.open.contains(&Group::Parenthesized) => {
                while let Some(group) = self.open.pop() {
                    self.output.push(')');
                    if group == Group::Parenthesized {
                        break;
                    }
                }
            }
            _ => self.literal(byte),
        }
        Ok(())
    }

    /// Whether a repetition is greedy does not change whether there is a match. Each is written as
    /// lazy, so that a further `?` is a repetition of its own.
    fn repetition(&mut self, operator: &str) -> Outcome {
        if self.output.is_empty() || self.output.ends_with([':', '|']) {
            self.output += "(?:)";
        }
        if !self.skip("?") && matches!(self.rest, [b'*' | b'+', ..]) {
            return Err(invalid("Invalid use of repetition operators"));
        }
        self.output += operator;
        self.output.push('?');
        Ok(())
    }

    fn bounds(&mut self) -> Outcome {
        let min = self.number(10, usize::MAX);
        let has_comma = self.skip(",");
        let max = if has_comma { self.number(10, usize::MAX) } else { min };
        if max.is_some_and(|max| min > Some(max)) {
            return Err(invalid("Invalid contents of {}"));
        }
        if min.max(max) > Some(REPEATS_MAX) {
            return Err(invalid(&format!("Maximum repetition in {{}} larger than {REPEATS_MAX}")));
        }
        match self.next() {
            None => Err(invalid("Missing '}'")),
            Some(b'}') if min.is_some() || has_comma => {
                let max = max.map(|max| max.to_string()).unwrap_or_default();
                self.repetition(&format!("{{{},{max}}}", min.unwrap_or(0)))
            }
            Some(_) => Err(invalid("Invalid contents of {}")),
        }
    }

    fn open_group(&mut self) -> Outcome {
        let bad_flags = || invalid("Invalid regexp");
        let (mut flags, mut group) = ("", Group::Parenthesized);
        if self.skip("?#") {
            return self.take_until(")").map(drop).ok_or_else(bad_flags);
        } else if self.skip("?") {
            flags = ["i", "-i"].into_iter().find(|flags| self.skip(flags)).unwrap_or_default();
            match self.next() {
                Some(b':') => {}
                Some(b')') => group = Group::AfterFlags,
                _ => return Err(bad_flags()),
            }
        } else {
            self.capture_count += 1;
        }
        self.output += &format!("(?{flags}:");
        self.open.push(group);
        Ok(())
    }

    fn escape(&mut self) -> Outcome {
        match self.next().ok_or_else(|| invalid("Trailing backslash"))? {
            byte if b"afnrtdDsSwWbB<>".contains(&byte) => {
                // Parentheses keep `\b` and a `{` after it from being read as one.
                self.output += &format!("(?:\\{})", char::from(byte));
            }
            b'e' => self.literal(0x1b),
            b'x' => {
                let has_braces = self.skip("{");
                let code = self.number(16, if has_braces { usize::MAX } else { 2 }).unwrap_or(0);
                if has_braces && !self.skip("}") {
                    return Err(invalid("Missing '}'"));
                }
                self.literal(code.try_into().map_err(|_| invalid("Invalid regexp"))?);
            }
            b'Q' => {
                let quoted = self.take_until("\\E");
                for &byte in quoted.unwrap_or_else(|| std::mem::take(&mut self.rest)) {
                    self.literal(byte);
                }
            }
            digit @ b'0'..=b'9' => {
                let group = Some(usize::from(digit - b'0'));
                self.highest_backreference = self.highest_backreference.max(group);
            }
            byte => self.literal(byte),
        }
        Ok(())
    }

    /// What follows a `[`. A `]` stands for itself at the start, and a `-` at either end.
    fn bracket(&mut self) -> Outcome {
        let start = if self.skip("^") { "[^" } else { "[" };
        self.output += start;
        let mut is_first = true;
        while is_first || !self.skip("]") {
            match *self.rest {
                [] => return Err(invalid("Missing ']'")),
                [low, b'-', high, ..] if high != b']' => {
                    if low > high {
                        return Err(invalid("Invalid character range"));
                    }
                    self.literal(low);
                    self.output.push('-');
                    self.literal(high);
                    self.rest = &self.rest[3..];
                }
                [b'[', b'.' | b'=', ..] => return Err(invalid("Unknown collating element")),
                [b'[', b':', ..] => {
                    let mut names = CLASSES.split(' ').map(|name| format!("[:{name}:]"));
                    let class = names.find(|class| self.skip(class));
                    self.output += &class.ok_or_else(|| invalid("Unknown character class name"))?;
                }
                [b'-', next, ..] if !is_first && next != b']' => {
                    return Err(invalid("Invalid character range"));
                }
                [byte, ..] => {
                    self.literal(byte);
                    self.next();
                }
            }
            is_first = false;
        }
        self.output.push(']');
        Ok(())
    }

    fn finish(self) -> Outcome<String> {
        if self.open.contains(&Group::Parenthesized) {
            return Err(invalid("Missing ')'"));
        }
        match self.highest_backreference {
            Some(group) if group > self.capture_count => Err(invalid("Invalid back reference")),
            Some(_) => Err(err!("regular expression backreferences are not supported")),
            None => Ok(self.output + &")".repeat(self.open.len())),
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig::with_cases(2000))]

        #[test]
        fn what_is_translated_is_valid_for_the_crate(
            pattern in r"(\(\?i\)|\(\?:|\[:alpha:\]|\{2,\}|\\[bQEx<]|[\[\]\\(){}|*+?^$.,:&a1é-]){1,8}",
        ) {
            if let Ok(translated) = translate(pattern.as_bytes()) {
                let compiled = regex::bytes::RegexBuilder::new(&translated).unicode(false).build();
                prop_assert!(compiled.is_ok(), "{translated}: {compiled:?}");
            }
        }
    }
}
