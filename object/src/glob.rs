//! The glob patterns of `KEYS`, `SCAN`, `PSUBSCRIBE`, `CONFIG GET` and ACL rules.
//!
//! Everything but `*` matches exactly one byte. So after a mismatch it is enough to let the latest
//! star take one more byte: an earlier star could only move the same problem to the right. That
//! bounds the work by pattern length times text length, with no recursion.

/// Redis refuses to match a pattern with more runs of stars than this.
const STAR_RUNS_MAX: usize = 1000;

/// Whether all of `text` matches `pattern`, which may hold `*`, `?`, `[a-z]`, `[^abc]` and `\x`.
///
/// As in Redis, only the empty pattern matches the empty text; `KEYS` and `SCAN` treat a lone `*`
/// as no pattern at all.
///
/// ```
/// use kermes_object::glob::matches;
/// assert!(matches(b"user:[0-9]*", b"user:42"));
/// assert!(!matches(b"h?llo", b"HELLO"));
/// ```
#[doc(alias = "stringmatchlen")]
pub fn matches(pattern: &[u8], text: &[u8]) -> bool {
    match_all(pattern, text, false)
}

/// Like [`matches()`], but an ASCII letter matches in either case.
pub fn matches_ignoring_case(pattern: &[u8], text: &[u8]) -> bool {
    match_all(pattern, text, true)
}

fn match_all(mut pattern: &[u8], mut text: &[u8], ignore_case: bool) -> bool {
    if text.is_empty() {
        return pattern.is_empty();
    }
    let mut after_latest_star = None;
    let mut star_runs = 0;
    while let Some(&byte) = text.first() {
        if pattern.first() == Some(&b'*') {
            pattern = skip_stars(pattern);
            star_runs += 1;
            if pattern.is_empty() || star_runs > STAR_RUNS_MAX {
                return pattern.is_empty();
            }
            after_latest_star = Some((pattern, text));
        } else if let Some(rest) = match_one(pattern, byte, ignore_case) {
            (pattern, text) = (rest, &text[1..]);
        } else if let Some((retry_pattern, retry_text)) = &mut after_latest_star {
            *retry_text = &retry_text[1..];
            if let [first, ..] = **retry_pattern
                && !ignore_case
                && !b"?[\\".contains(&first)
            {
                let skipped = retry_text.iter().take_while(|&&byte| byte != first).count();
                *retry_text = &retry_text[skipped..];
            }
            (pattern, text) = (*retry_pattern, *retry_text);
        } else {
            return false;
        }
    }
    skip_stars(pattern).is_empty()
}

fn skip_stars(pattern: &[u8]) -> &[u8] {
    &pattern[pattern.iter().take_while(|&&byte| byte == b'*').count()..]
}

fn fold(byte: u8, ignore_case: bool) -> u8 {
    if ignore_case { byte.to_ascii_lowercase() } else { byte }
}

/// The rest of `pattern`, if its first item accepts `byte`.
#[inline]
fn match_one(pattern: &[u8], byte: u8, ignore_case: bool) -> Option<&[u8]> {
    let (accepted, rest) = match pattern {
        [] => return None,
        [b'?', rest @ ..] => (true, rest),
        [b'[', b'^', class @ ..] => {
            let (listed, rest) = class_lists(class, byte, ignore_case);
            (!listed, rest)
        }
        [b'[', class @ ..] => class_lists(class, byte, ignore_case),
        [b'\\', literal, rest @ ..] | [literal, rest @ ..] => {
            (fold(*literal, ignore_case) == fold(byte, ignore_case), rest)
        }
    };
    accepted.then_some(rest)
}

/// Whether the class lists `byte`, and the pattern after it. An unclosed class runs to the end.
fn class_lists(mut class: &[u8], byte: u8, ignore_case: bool) -> (bool, &[u8]) {
    // Redis compares ranges as C's `char`, which is signed on x86.
    let signed = |byte: u8| fold(byte, ignore_case) as i8;
    let mut listed = false;
    loop {
        let (hit, rest) = match class {
            [] => return (listed, class),
            [b'\\', literal, rest @ ..] => (*literal == byte, rest),
            [b']', rest @ ..] => return (listed, rest),
            [one, b'-', other, rest @ ..] => {
                let (low, high) =
                    if (*one as i8) <= (*other as i8) { (*one, *other) } else { (*other, *one) };
                ((signed(low)..=signed(high)).contains(&signed(byte)), rest)
            }
            [literal, rest @ ..] => (signed(*literal) == signed(byte), rest),
        };
        listed |= hit;
        class = rest;
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    #[test]
    fn classes_escapes_and_odd_endings() {
        for (pattern, text, expected) in [
            ("h[ae]llo", "hello", true),
            ("h[^e]llo", "hello", false),
            ("[z-a]", "m", true),
            ("[a-]", "^", true),
            ("[ab", "b", true),
            ("[]", "a", false),
            ("[^", "a", true),
            (r"[\]]", "]", true),
            (r"a\*", "ab", false),
            (r"a\", r"a\", true),
            ("a**", "a", true),
            ("*", "", false),
            ("", "", true),
        ] {
            assert_eq!(matches(pattern.as_bytes(), text.as_bytes()), expected, "{pattern}");
        }
        assert!(matches_ignoring_case(b"M[A-C]x*", b"maXmemory"));
    }

    #[test]
    fn many_stars_cost_little() {
        let text = [b'a'; 2000];
        assert!(!matches(("a*".repeat(500) + "b").as_bytes(), &text));
        assert!(matches("*?".repeat(STAR_RUNS_MAX).as_bytes(), &text));
        assert!(!matches("*?".repeat(STAR_RUNS_MAX + 1).as_bytes(), &text));
    }

    fn try_every_split(pattern: &[u8], text: &[u8]) -> bool {
        match (pattern, text) {
            ([b'*', rest @ ..], _) => (0..=text.len()).any(|at| try_every_split(rest, &text[at..])),
            ([item, rest @ ..], [byte, text @ ..]) => {
                (*item == b'?' || item == byte) && try_every_split(rest, text)
            }
            _ => pattern.is_empty() && text.is_empty(),
        }
    }

    proptest! {
        #[test]
        fn agrees_with_full_backtracking(pattern in "[ab*?]{0,7}", text in "[ab]{1,8}") {
            let (pattern, text) = (pattern.as_bytes(), text.as_bytes());
            prop_assert_eq!(matches(pattern, text), try_every_split(pattern, text));
        }
    }
}
